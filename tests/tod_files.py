"""Small files in sotodlib's and litebird_sim's layouts, written with h5py, and a plain binned map of any source."""

import itertools
import json
from dataclasses import dataclass

import h5py
import healpy as hp
import numpy as np

from cmbmaster.sphere.frames import rotate


def normal_equations(source, nside, frame=None):
    """Of T, Q and U in each pixel, by the convention that `Samples` states."""
    matrix, vector = np.zeros((12 * nside**2, 3, 3)), np.zeros((12 * nside**2, 3))
    for segment in source.segments:
        for detector in source.detectors(segment):
            samples, efficiency = source.read(segment, detector), source.efficiency(segment, detector)
            lon, lat, psi = rotate(
                samples.lon_deg, samples.lat_deg, samples.psi_deg, source.frame, frame or source.frame
            )
            good = ~samples.flags
            twice = 2 * np.radians(psi + (0 if samples.hwp_deg is None else 2 * samples.hwp_deg))[good]
            weights = np.stack([np.ones(twice.size), efficiency * np.cos(twice), efficiency * np.sin(twice)], axis=1)
            pixels = hp.ang2pix(nside, lon[good], lat[good], lonlat=True)
            np.add.at(matrix, pixels, weights[:, :, None] * weights[:, None, :])
            np.add.at(vector, pixels, weights * samples.signal[good, None])
    return matrix, vector


def binned_map(source, nside, frame=None):
    """The pixels in which T, Q and U can be told apart, and those three there."""
    matrix, vector = normal_equations(source, nside, frame)
    eigenvalues = np.linalg.eigvalsh(matrix)
    solved = eigenvalues[:, 0] > 0.02 * eigenvalues[:, 2]
    return solved, np.linalg.solve(matrix[solved], vector[solved, :, None])[..., 0].T


def on_the_sky(rotations):
    """Longitude, latitude and psi in degrees of scipy's `rotations`, from where they take the z and x axes."""
    sight, axis = rotations.apply([0, 0, 1]), rotations.apply([1, 0, 0])
    east = np.cross([0, 0, 1], sight)
    psi = np.arctan2(np.sum(axis * east, axis=1), np.sum(axis * np.cross(east, sight), axis=1))
    return *hp.vec2ang(sight, lonlat=True), np.degrees(psi)


def assert_same_angles(found, expected, atol=1e-8, period=360):
    np.testing.assert_allclose((np.subtract(found, expected) + period / 2) % period - period / 2, 0, atol=atol)


@dataclass
class Ranges:
    mask: np.ndarray


@dataclass
class Quantity:
    values: np.ndarray
    unit: str


def write_axis_manager(group, fields, dets, samples, offset=0):
    """A dict becomes a manager of its own, whose axes it may change under the key `axes`."""
    schema, scalars, units = [], {}, {}
    for name, value in fields.items():
        array = np.asarray(
            getattr(value, "mask", getattr(value, "values", value)) if not isinstance(value, dict) else 0
        )
        item = {"name": name, "axes": ["dets" if size == len(dets) else "samps" for size in array.shape]}
        if isinstance(value, dict):
            inner, axes = dict(value), {"dets": dets, "samples": samples, "offset": offset}
            axes |= inner.pop("axes", {})
            write_axis_manager(group.create_group(name), inner, **axes)
            schema.append(item | {"encoding": "axisman", "subclass": "AxisManager"})
        elif isinstance(value, Ranges):
            edges = [np.flatnonzero(np.diff(row, prepend=False, append=False)) for row in np.atleast_2d(array)]
            group[f"{name}/shape"], group[f"{name}/ends"] = array.shape, np.cumsum([len(row) for row in edges])
            group[f"{name}/intervals"] = np.concatenate(edges).astype(np.int32)
            schema.append(item | {"encoding": "rangesmatrix"})
        elif array.ndim:
            group[name] = array
            units |= {name: value.unit} if isinstance(value, Quantity) else {}
            schema.append(item | {"encoding": "quantity" if name in units else "ndarray"})
        else:
            scalars[name] = getattr(value, "values", value)
            units |= {name: value.unit} if isinstance(value, Quantity) else {}
            schema.append(item | {"encoding": "scalar_quantity" if name in units else "scalar"})
    schema.append({"name": "dets", "encoding": "axis", "type": "label", "args": ["dets", list(dets)]})
    schema.append({"name": "samps", "encoding": "axis", "type": "offset", "args": ["samps", samples, offset, None]})
    group.attrs["_axisman"] = json.dumps({"version": 0, "schema": schema})
    group.attrs.update({key: json.dumps(each) for key, each in (("_scalars", scalars), ("_units", units)) if each})


def write_sotodlib(path, fields, dets, group="/"):
    with h5py.File(path, "a") as file:
        write_axis_manager(file.require_group(group), fields, dets, len(fields["timestamps"]))
    return path


def run_lengths(flags, dtype=np.uint32):
    runs = [(len(list(run)), value) for value, run in itertools.groupby(flags)]
    return np.minimum(np.transpose(runs), np.iinfo(dtype).max).astype(dtype)


def write_litebird(path, components, detectors, arrays, attributes):
    """`attributes` are those of the components, and `arrays` holds the other datasets, each with its own or none."""
    with h5py.File(path, "w") as file:
        file.attrs.update(mpi_rank=0, mpi_size=1, global_index=0, local_index=0)
        for name, values in components.items():
            file.create_dataset(name, data=values).attrs.update(attributes, detectors=json.dumps(detectors))
        for name, value in arrays.items():
            values, own = value if isinstance(value, tuple) else (value, {})
            file.create_dataset(name, data=values, dtype=float if values is None else None).attrs.update(own)
    return path
