"""TOAST 3 observations in HDF5, one segment a file."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.column_names import words
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.opening import open_group
from cmbmaster.formats.tod.recording import Track, even_rate_hz, is_array, require_keys, scalar
from cmbmaster.formats.tod.rotations import angles_deg, product
from cmbmaster.formats.units import angle_unit, is_stated, require_unscaled_angle

# The bits that TOAST's map-making rejects by default.
SHARED_MASK = 0b1111  # invalid, processing, unstable scan rate, irregular
DETECTOR_MASK = 0b111  # invalid, processing, solar-system object

_OF_EACH_DETECTOR = ("signal", "flags")  # these lie in the group detdata, and the others in shared
_FIELDS = {"signal": "signal", "flags": "flags", "azimuth": "azimuth", "hwp": "hwp_angle"}


class ToastRecording:
    """The Recording of one of TOAST's observations. `columns` may name other fields for signal, flags, azimuth and hwp.

    Angles come from the quaternions, so they are in degrees and COSMO whatever the config says.
    """

    def __init__(self, path: Path, columns: Mapping[str, str]) -> None:
        self.path = path
        self.convention: object = None
        self._fields = _FIELDS | dict(columns)
        with open_group(path) as root:
            self._check_contents(root, columns)
            self._rows = {name: row for row, name in enumerate(json.loads(root.attrs["observation_detectors"]))}
            cuts = json.loads(root.attrs.get("observation_detector_flags", "{}"))
            self.sample_rate_hz: object = even_rate_hz(root["shared/times"][:])
            if self.sample_rate_hz is None:
                raise InputError(f"{path}: the times are not evenly spaced. Fill and flag the gaps, or split it.")
            # Satellite simulations write boresight_radec in any frame, and do not record which.
            self.frame: object = "equatorial" if "boresight_azel" in root["shared"] else None
            self._focal_plane = _focal_plane(root)

            signal = root["detdata"][self._fields["signal"]]
            track = Track(len(root["shared/times"]), scalar(signal.attrs.get("units")))
            segment = str(scalar(root.attrs["observation_name"]))
            efficiencies = _efficiencies(root)
            self.tracks = {
                (segment, name): replace(track, efficiency=efficiencies.get(name, 1.0))
                for name in self._rows
                if not cuts.get(name, 0) & DETECTOR_MASK
            }
            self._check_angles(root["shared"])

    def _check_angles(self, shared: Any) -> None:
        """Refuse shared angles that are not in radians, and warn of a half-wave plate that is not read."""
        for name in (self._fields["azimuth"], self._fields["hwp"]):
            unit = scalar(shared[name].attrs.get("units")) if name in shared else None
            if not is_stated(unit):
                continue
            require_unscaled_angle(self.path, name, str(unit))
            if angle_unit(str(unit)) != "rad":
                raise InputError(f"{self.path}: {name} is in {unit}, but TOAST's angles are radians. Convert it.")
        plates = [name for name in shared if words(name) >= {"hwp", "angle"} or name == "hwp"]
        if plates and self._fields["hwp"] not in shared:
            doubt(f"{self.path}: {plates[0]} is not used. To apply it, name it as `hwp` under `columns`.")

    def _check_contents(self, root: Any, columns: Mapping[str, str]) -> None:
        if "observation_detectors" not in root.attrs:
            raise InputError(f"{self.path} is not a TOAST 3 observation. Check `format`.")
        require_keys(self.path, columns, _FIELDS, "TOAST")
        needed = ["shared/times", "shared/boresight_radec", "instrument/focalplane"]
        for key in ("signal", *columns):
            group = "detdata" if key in _OF_EACH_DETECTOR else "shared"
            needed.append(f"{group}/{self._fields[key]}")
        for name in needed:
            if name not in root:
                others = ", ".join(root.get(name.split("/")[0], []))
                raise InputError(
                    f"{self.path} has no {name}, only: {others}. Save the observation with that field, "
                    "or name another under `columns`."
                )

    def _detector_row(self, node: Any, detector: str) -> NDArray:
        """A detector's samples in a `node` of detdata, which is an array, or a group that flacarray compressed."""
        row = self._rows[detector]
        if is_array(node):
            return np.asarray(node[row])
        remedy = "save the observation again without compression"
        if "stream_starts" not in node:
            raise InputError(f"{self.path} is compressed in an early TOAST format: {remedy}.")
        try:
            from flacarray.hdf5 import read_array
        except ImportError:
            raise InputError(
                f"{self.path} is compressed, and reading it needs TOAST's decoder: `pip install toast`, or {remedy}."
            ) from None
        return np.ravel(read_array(node, keep=np.arange(len(self._rows)) == row))

    def load(self, segment: str, detector: str) -> dict[str, NDArray]:
        if detector not in self._focal_plane:
            raise InputError(f"{self.path}: {detector} is not in the focal plane. Save the observation again.")
        quaternion, gamma = self._focal_plane[detector]
        fields = self._fields
        with open_group(self.path) as root:
            shared = root["shared"]
            detdata = root["detdata"]
            values = _pointing(shared["boresight_radec"][:], quaternion)
            values["signal"] = self._detector_row(detdata[fields["signal"]], detector)

            flags = np.zeros(values["signal"].shape, dtype=bool)
            if "flags" in shared:
                flags |= (shared["flags"][:] & SHARED_MASK) != 0
            if fields["flags"] in detdata:
                flags |= (self._detector_row(detdata[fields["flags"]], detector) & DETECTOR_MASK) != 0
            values["flags"] = flags

            if fields["azimuth"] in shared:
                values["azimuth"] = np.degrees(shared[fields["azimuth"]][:])
            if fields["hwp"] in shared:  # TOAST measures the plate and gamma from the focal plane's x axis
                values["hwp"] = np.degrees(shared[fields["hwp"]][:] - gamma)
        return values


def _focal_plane(root: Any) -> dict[str, tuple[NDArray, float]]:
    """Each detector's quaternion, and the angle gamma of its x axis in radians."""
    table = root["instrument/focalplane"][:]
    quaternions = np.asarray(table["quat"], dtype=float)
    gamma = 2 * np.arctan2(quaternions[:, 2], quaternions[:, 3])
    if "gamma" in table.dtype.names:
        from astropy.io.misc.hdf5 import read_table_hdf5

        unit = read_table_hdf5(root["instrument"], path="focalplane")["gamma"].unit
        gamma = table["gamma"] * (unit.to("rad") if unit else 1.0)
    return {scalar(name): (q, g) for name, q, g in zip(table["name"], quaternions, gamma, strict=True)}


def _efficiencies(root: Any) -> dict[str, float]:
    """Each detector's polarisation efficiency, from its cross-polar leakage, as in TOAST's Stokes weights."""
    table = root["instrument/focalplane"][:]
    if "pol_leakage" in table.dtype.names:
        values = (1 - table["pol_leakage"]) / (1 + table["pol_leakage"])
    elif "pol_efficiency" in table.dtype.names:
        values = table["pol_efficiency"]
    else:
        values = np.ones(len(table))
    return {scalar(name): float(value) for name, value in zip(table["name"], values, strict=True)}


def _pointing(boresight: NDArray, detector: NDArray) -> dict[str, NDArray]:
    """lon, lat and psi in degrees, from two quaternions (x, y, z, w) whose product is Rz(lon) Ry(90° - lat) Rz(psi)."""
    quaternions = product(boresight, np.asarray(detector, float))
    angles = angles_deg(quaternions)
    angles["lat"][~quaternions.any(axis=-1)] = np.nan  # a null quaternion points nowhere, so it is flagged
    return angles
