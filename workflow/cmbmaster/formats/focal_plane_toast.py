"""The focal plane of TOAST 3's observations as a table, with their beams and noise."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.opening import existing, open_group
from cmbmaster.formats.tables import Table
from cmbmaster.formats.tod.recording import scalar
from cmbmaster.formats.tod.toast import DETECTOR_MASK
from cmbmaster.instrument.noise import ParametricNoise

_MODEL = "metadata/noise_model"
_NOISE = {"psd_net": "uK s(1/2)", "psd_fknee": "Hz", "psd_alpha": "", "psd_fmin": "Hz"}
_USUAL = {
    **{key: key for key in ("name", "along_deg", "across_deg", "angle_deg")},
    **{"leakage": "pol_leakage", "efficiency": "pol_efficiency", "fwhm_arcmin": "fwhm"},
    **dict(zip(("net_uk_sqrt_s", "knee_hz", "slope", "plateau_hz"), _NOISE, strict=True)),
}
_ALIKE = 0.1  # the relative difference in noise power that passes without a word


@dataclass(frozen=True)
class _Observation:
    """The `columns` and `units` of its focal plane by name, for the detectors that it has data of."""

    columns: dict[str, NDArray]
    units: dict[str, str]
    samples: int


def is_hdf5(path: Path) -> bool:
    """Whether a file starts as HDF5 does."""
    with existing(path).open("rb") as file:
        return file.read(8) == b"\x89HDF\r\n\x1a\n"


def usual_columns(table: Table) -> dict[str, str]:
    """The column of each key that a table from `read_table` has."""
    spelt = {name.lower(): name for name in table.names}
    found = {key: spelt[name] for key, name in _USUAL.items() if name in spelt}
    return {key: name for key, name in found.items() if key != "efficiency" or "leakage" not in found}


def read_table(paths: Sequence[Path]) -> Table:
    """Each detector as the first observation that has it gives it, but with the rms of its NET over all samples."""
    observations = [_observation(path) for path in paths]
    first = observations[0]
    shared = [name for name in first.columns if all(each.units.get(name) == first.units[name] for each in observations)]
    for name in (name for name in first.columns if name.lower() in _USUAL.values() and name not in shared):
        raise InputError(f"{paths[0]} has {name}, which other observations lack or have in another unit. Name one.")
    columns = {name: np.concatenate([each.columns[name] for each in observations]) for name in shared}
    if not len(columns["name"]):
        raise InputError(f"{paths[0]}: every detector is cut. Name another observation.")
    _, firsts, detector = np.unique(columns["name"], return_index=True, return_inverse=True)
    if "psd_net" in columns and len(paths) > 1:
        samples = np.concatenate([np.full(len(each.columns["name"]), each.samples) for each in observations])
        power = columns["psd_net"] ** 2
        mean = (np.bincount(detector, samples * power) / np.bincount(detector, samples))[detector]
        if np.any(np.abs(power - mean) > _ALIKE * mean):
            doubt(
                f"{paths[0]} and the others differ in their noise, and each detector is given its mean white power. "
                "To follow the changes, use `noise: {estimate: true, per_segment: true}`."
            )
        columns["psd_net"] = np.sqrt(mean)
    if "psd_net" in columns:
        columns["psd_net"] = np.array([float(f"{each:.9g}") for each in columns["psd_net"]])
    arrays = tuple(column[np.sort(firsts)] for column in columns.values())
    return Table(paths[0], tuple(columns), tuple(first.units[name] for name in columns), arrays=arrays)


def _observation(path: Path) -> _Observation:
    """A file that holds only a focal plane counts as one too."""
    from astropy.io.misc.hdf5 import read_table_hdf5

    with open_group(path) as root:
        group = root.get("instrument", root)
        if "focalplane" not in group or not {"name", "quat"} <= set(group["focalplane"].dtype.names or ()):
            raise InputError(f"{path} is HDF5, but has no focal plane of TOAST 3. Give a CSV or FITS table.")
        table = read_table_hdf5(group, path="focalplane")
        table = table[_in_use(root, [scalar(name) for name in table["name"]])]
        columns = {name: np.asarray(table[name]) for name in table.colnames if table[name].ndim == 1}
        columns["name"] = np.array([scalar(name) for name in columns["name"]], str)
        columns |= _geometry(np.asarray(table["quat"], float))
        noise = _noise(path, root, table, columns["name"])
        units = {name: str(table[name].unit or "") if name in table.colnames else "" for name in columns}
        samples = int(scalar(root.attrs.get("observation_samples", 1)))
    return _Observation(columns | noise, units | {name: _NOISE[name] for name in noise}, samples)


def _in_use(root: Any, names: Sequence[str]) -> NDArray:
    listed = set(json.loads(root.attrs["observation_detectors"]) if "observation_detectors" in root.attrs else names)
    cuts = json.loads(root.attrs.get("observation_detector_flags", "{}"))
    return np.array([name in listed and not cuts.get(name, 0) & DETECTOR_MASK for name in names], bool)


def _geometry(quaternions: NDArray) -> dict[str, NDArray]:
    """From Rz(phi) Ry(theta) Rz(psi) as (x, y, z, w). TOAST's x axis is our `across`, and its y axis is −`along`."""
    x, y, z, w = quaternions.T
    half_sum, half_difference = np.arctan2(z, w), np.arctan2(-x, y)
    theta, phi = 2 * np.arctan2(np.hypot(x, y), np.hypot(z, w)), half_sum + half_difference
    radians = {"along_deg": -theta * np.sin(phi), "across_deg": theta * np.cos(phi), "angle_deg": 2 * half_sum}
    degrees = {key: np.round(np.degrees(values), 10) + 0.0 for key, values in radians.items()}
    return degrees | {"angle_deg": np.round((degrees["angle_deg"] + 90) % 180, 10)}


def _noise(path: Path, root: Any, table: Any, names: NDArray) -> dict[str, NDArray]:
    """The observation's own noise model comes before the nominal one of its focal plane."""
    model = root.get(_MODEL)
    if model is not None and "analytic" in model:
        rows = {scalar(row[0]): (1e6 * row[5], row[3], row[4], row[2]) for row in model["analytic"][:]}
        values = np.array([rows.get(name, [np.nan] * 4) for name in names], float).reshape(-1, 4)
    elif "psd_net" in table.colnames or model is not None:
        defaults = dict(zip(_NOISE, (np.nan, 0.0, 1.0, 0.0), strict=True))
        values = np.transpose([_in_unit(path, table, name, default) for name, default in defaults.items()])
    else:
        return {}
    if model is not None and "mixing_matrix" in model:
        seconds = np.ptp(root["shared/times"][:]) if "shared/times" in root else 3600.0
        _follow(path, dict(_spectra(path, model)), names, values, 1 / seconds)
    return dict(zip(_NOISE, values.T, strict=True))


def _in_unit(path: Path, table: Any, name: str, default: float) -> NDArray:
    if name not in table.colnames:
        return np.full(len(table), default)
    unit = table[name].unit
    if _NOISE[name] and not (unit and unit.is_equivalent(_NOISE[name])):
        raise InputError(f"{path}: {name} is in {unit or 'no unit'}, not in one like {_NOISE[name]}. Correct it.")
    return np.asarray(table[name], float) * (unit.to(_NOISE[name]) if _NOISE[name] else 1.0)


def _spectra(path: Path, model: Any) -> Iterator[tuple[str, tuple[NDArray, NDArray]]]:
    """Each detector's frequencies in Hz and its own power in µK² s."""
    from astropy.units import Unit

    unit = Unit(scalar(model.attrs.get("psd_units", "K2 s")))
    if not unit.is_equivalent("K2 s"):
        raise InputError(f"{path}: its noise model is in {unit}, not in K2 s. Calibrate the observation first.")
    streams: dict[str, tuple[NDArray, NDArray]] = {}
    for name in (name.removesuffix("_keys") for name in model if name.endswith("_keys")):
        frequency, *powers = model[name][:].astype(float)
        streams |= {scalar(key): (frequency, row) for key, row in zip(model[f"{name}_keys"][:], powers, strict=True)}
    mixing = [(scalar(name), scalar(key), float(weight)) for name, key, weight in model["mixing_matrix"][:] if weight]
    if any(name != key for name, key, _ in mixing):
        doubt(f"{path}: the noise that its detectors share is not read. Give it under `correlated_noise`.")
    factor = unit.to("uK2 s")
    for name, key, weight in mixing:
        if name == key and key in streams:
            yield name, (streams[key][0], streams[key][1] * factor * weight**2)


def _follow(
    path: Path, spectra: Mapping[str, tuple[NDArray, NDArray]], names: NDArray, values: NDArray, lowest_hz: float
) -> None:
    """Scale the NET in each row of `values` to the stored spectrum, which has the effect of elevation and weather."""
    unlike = []
    for name, row in ((name, row) for name, row in zip(names, values, strict=True) if name in spectra):
        frequency, power = (each[spectra[name][0] >= min(lowest_hz, spectra[name][0][-1])] for each in spectra[name])
        ratio = power / ParametricNoise(1.0, row[1], row[2], (), row[3]).power(frequency)
        white = np.median(ratio[frequency >= frequency[-1] / 4])
        if not abs(white - row[0] ** 2) < 1e-5 * white:  # the spectra are stored in single precision
            row[0] = np.sqrt(white)
        unlike += [name] * bool(np.any(np.abs(ratio - white) > _ALIKE * white))
    if unlike:
        doubt(
            f"{path}: the stored noise spectra of {len(unlike)} detectors, such as {unlike[0]}, do not follow their "
            "knee and slope. Only their white level is taken: use `noise: {estimate: true}`, or give a `file`."
        )
