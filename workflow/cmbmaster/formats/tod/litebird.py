"""litebird_sim's observations in HDF5, one segment a file."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.opening import open_group
from cmbmaster.formats.tod.compression import read_array
from cmbmaster.formats.tod.recording import Track, common_units, is_array, scalar
from cmbmaster.formats.tod.rotations import angles_deg, product

_KEYS = ("signal", "flags", "hwp")
_FLAGS = ("global_flags", "local_flags")
_BORESIGHT, _PLATE = "pointing_provider_rot_quaternion", "pointing_provider_hwp"
_IDEAL_PLATE = np.diag([1.0, 1.0, -1.0, -1.0])
_ROUNDING_S = 1e-3  # of the date of the first quaternion


def components(root: Any) -> list[str]:
    """The names of the arrays of time-ordered data, if an HDF5 file is litebird_sim's."""
    marks = ("detectors", "mjd_time")
    return [name for name, node in root.items() if is_array(node) and all(mark in node.attrs for mark in marks)]


class LitebirdRecording:
    """The Recording of one observation. `columns` may name the components to add as the signal, flags and hwp."""

    def __init__(self, path: Path, columns: Mapping[str, Sequence[str]]) -> None:
        for key in sorted(set(columns) - set(_KEYS)):
            raise InputError(f"{path}: `columns` cannot set {key} for litebird_sim, only {', '.join(_KEYS)}.")
        self.path = path
        self.frame: object = "ecliptic"
        self.convention: object = None
        with open_group(path) as root:
            self._signal = self._chosen(components(root), columns.get("signal"))
            self._flags = self._chosen_flags(root, columns.get("flags"))
            first = root[self._signal[0]]
            detectors = json.loads(first.attrs["detectors"])
            self._rate, self._length = float(first.attrs["sampling_rate_hz"]), first.shape[-1]
            self.sample_rate_hz: object = self._rate
            self._dated = bool(first.attrs["mjd_time"])
            self._start = self._time(first.attrs["start_time"])
            self._check_contents(root, detectors)
            units = common_units(path, {name: scalar(root[name].attrs.get("units")) for name in self._signal})
            self._plate = self._chosen_plate(root, columns.get("hwp"))
            self._doubt_plate(detectors)
            problem = None if "hwp" in columns else self._plate_problem(root, detectors)
        self._detectors = {each["name"]: (row, each["pol_angle_rad"]) for row, each in enumerate(detectors)}
        segment = self._start.isot[:19] if self._dated else f"t{self._start:.12g}"
        start_s = 86400 * float(self._start.mjd) if self._dated else self._start
        self.tracks = {
            (segment, each["name"]): Track(
                self._length, units, efficiency=float(each["pol_efficiency"]), start_s=start_s, no_angles=problem
            )
            for each in detectors
        }

    def _chosen(self, present: list[str], named: Sequence[str] | None) -> Sequence[str]:
        if named is None and len(present) > 1:
            raise InputError(
                f"{self.path} has the components {', '.join(present)}. Under `columns`, give as `signal` the one to "
                "read, or a list of those to add."
            )
        for name in (name for name in named or () if name not in present):
            raise InputError(
                f"{self.path} has no {name}, only: {', '.join(present)}. Correct `signal` under `columns`."
            )
        return named or present

    def _chosen_flags(self, root: Any, named: Sequence[str] | None) -> Sequence[str]:
        present = [kind for kind, name in zip(_FLAGS, ("global_flags", "flags_0000"), strict=True) if name in root]
        for name in (name for name in named or () if name not in present):
            raise InputError(f"{self.path} has no {name}. Under `columns`, `flags` may list: [{', '.join(present)}].")
        return present if named is None else named

    def _check_contents(self, root: Any, detectors: list[dict[str, Any]]) -> None:
        if any("pol_angle_rad" not in each for each in detectors):
            raise InputError(
                f"{self.path} is from litebird_sim before 0.14, whose angles mean something else. "
                "Write it with a later release."
            )
        names = [each.get("name") for each in detectors]
        if len(set(names)) < len(names) or not all(isinstance(name, str) for name in names):
            raise InputError(f"{self.path}: some detectors have no name, or share one. Give each its own.")
        if "pointings" not in root and _BORESIGHT not in root:
            raise InputError(f"{self.path} has no pointing. Call prepare_pointings() before writing the observations.")
        shapes = dict.fromkeys(self._signal, (len(names), self._length))
        for name, shape in (shapes | {"pointings": (len(names), self._length, 3)}).items():
            if name in root and root[name].shape != shape:
                raise InputError(f"{self.path}: {name} has the shape {root[name].shape}, not {shape}. Write it again.")

    def _chosen_plate(self, root: Any, named: Sequence[str] | None) -> str | None:
        present = [name for name in ("hwp_angle", _PLATE) if name in root]
        for name in (name for name in named or () if name not in present):
            raise InputError(
                f"{self.path} has no {name}. Under `columns`, `hwp` may be: {', '.join([*present, '[]'])}."
            )
        return next(iter(present if named is None else named), None)

    def _doubt_plate(self, detectors: list[dict[str, Any]]) -> None:
        """The file calls every plate ideal, so only the detectors' matrices tell."""
        if self._plate and not all(map(_sees_an_ideal_plate, detectors)):
            doubt("litebird_sim's half-wave plate is not ideal, but the maps are made, and simulated, as if it were.")

    def _plate_problem(self, root: Any, detectors: list[dict[str, Any]]) -> str | None:
        if self._plate is None and any(each.get("mueller_hwp") or each.get("jones_hwp") for each in detectors):
            return (
                "the detectors have a half-wave plate's matrix, but the file lacks its angle. Pass the plate to "
                "prepare_pointings(), or set `hwp: []` under `columns` if the data were made without it"
            )
        has_origin = "start_time_global" in root[self._signal[0]].attrs
        if self._plate == _PLATE and root.attrs.get("mpi_size", 1) > 1 and not has_origin:
            return (
                "several MPI processes wrote these files, which do not record when the half-wave plate started. "
                f"If n_blocks_time was 1, set `hwp: {_PLATE}` under `columns`; otherwise write them with "
                "write_full_pointings=True"
            )
        return None

    def _time(self, value: Any) -> Any:
        """Seconds, or a date. The files give no time scale, and only differences matter."""
        if not self._dated:
            return float(value)
        from astropy.time import Time

        text = str(scalar(value))
        return Time(text, scale="tai", format=None if "-" in text else "jd" if float(text) > 1e6 else "mjd")

    def _since(self, value: Any) -> float:
        """The seconds from a time in the file to the first sample."""
        elapsed = self._start - self._time(value)
        return float(elapsed.sec if self._dated else elapsed)

    def load(self, segment: str, detector: str) -> dict[str, NDArray]:
        row, angle = self._detectors[detector]
        with open_group(self.path) as root:
            values = self._pointing(root, row)
            values["psi"] += np.degrees(angle)
            if self._plate:  # it and `angle` are measured from the axis that litebird_sim's psi gives
                values["hwp"] = np.degrees(self._plate_angle(root) - angle)
            values["signal"] = np.sum([read_array(self.path, root[name], row) for name in self._signal], 0, float)
            values["flags"] = np.zeros(self._length, bool)
            for kind in self._flags:
                values["flags"] |= self._expanded(root, kind if kind == "global_flags" else f"flags_{row:04d}")
        return values

    def _pointing(self, root: Any, row: int) -> dict[str, NDArray]:
        """litebird_sim measures its x axis from the east, and then uses that as a COSMO angle: the axis is −y."""
        if "pointings" not in root:
            values = angles_deg(self._interpolated(root[_BORESIGHT], root[f"rot_quaternion_{row:04d}"]))
            return values | {"psi": values["psi"] - 90}
        colatitude, lon, psi = np.degrees(read_array(self.path, root["pointings"], row).astype(float)).T
        return {"lon": lon % 360, "lat": 90 - colatitude, "psi": psi}

    def _interpolated(self, boresight: Any, detector: Any) -> NDArray:
        """The quaternions are stored at a lower rate than the samples. A detector's may change with time too."""
        from ducc0.pointingprovider import PointingProvider

        if len(detector) not in (1, len(boresight)) or len(boresight) < 2:
            raise InputError(f"{self.path}: {detector.name[1:]} does not match the boresight's times. Write it again.")
        rate, first_s = float(boresight.attrs["sampling_rate_hz"]), self._since(boresight.attrs["start_time"])
        last_s = first_s + (self._length - 1) / self._rate
        if first_s < -_ROUNDING_S or last_s > (len(boresight) - 1) / rate + _ROUNDING_S:
            raise InputError(f"{self.path}: the boresight's quaternions do not cover all samples. Write it again.")
        rows = slice(max(int(first_s * rate) - 1, 0), int(last_s * rate) + 3)  # they may span the whole mission
        offset = read_array(self.path, detector, rows if len(detector) > 1 else 0)
        provider = PointingProvider(0.0, rate, product(read_array(self.path, boresight, rows), offset))
        first_s, unturned = max(first_s - rows.start / rate, 0.0), np.array([0.0, 0.0, 0.0, 1.0])
        return provider.get_rotated_quaternions(first_s, self._rate, unturned, self._length, rot_left=False)

    def _plate_angle(self, root: Any) -> NDArray:
        """In radians. Unless the file says otherwise, the plate starts anew in each observation."""
        if self._plate != _PLATE:
            return read_array(self.path, root[self._plate]).astype(float)
        plate, began = root[_PLATE].attrs, root[self._signal[0]].attrs.get("start_time_global")
        seconds = (0.0 if began is None else self._since(began)) + np.arange(self._length) / self._rate
        return (plate["start_angle_rad"] + plate["ang_speed_radpsec"] * seconds) % (2 * np.pi)

    def _expanded(self, root: Any, name: str) -> NDArray:
        """Flags are stored as the lengths of their runs, over the runs' values."""
        runs = read_array(self.path, root[name])
        if runs.ndim != 2 or len(runs) != 2 or runs[0].min() < 1 or runs[0].sum(dtype=np.int64) != self._length:
            raise InputError(
                f"{self.path}: the runs in {name} do not add up to its {self._length} samples. litebird_sim stores "
                f"their lengths in the flags' own type, here {runs.dtype}: write them again as uint32."
            )
        return np.repeat(runs[1] != 0, runs[0].astype(np.int64))


def _sees_an_ideal_plate(detector: Mapping[str, Any]) -> bool:
    mueller = detector.get("mueller_hwp") or _IDEAL_PLATE
    return not detector.get("jones_hwp") and np.shape(mueller) == (4, 4) and np.allclose(mueller, _IDEAL_PLATE)
