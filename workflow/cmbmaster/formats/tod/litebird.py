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
from cmbmaster.formats.tod.recording import Track, common_units, doubt_unused, is_array, require_keys, scalar
from cmbmaster.formats.tod.rotations import angles_deg, product
from cmbmaster.formats.units import understood, unit_name

_KEYS = ("signal", "flags", "hwp")
_FLAG_ARRAYS = {"global_flags": "global_flags", "local_flags": "flags_{row:04d}"}  # by the config's name
_BORESIGHT = "pointing_provider_rot_quaternion"
_PLATE = "pointing_provider_hwp"
_IDEAL_PLATE = np.diag([1.0, 1.0, -1.0, -1.0])
_DEFAULT_UNIT = "K_CMB"

# The properties of detectors that are not read: the values that mean no effect, and the remedy for any other.
_EFFECTS = {
    "ellipticity": ((0, 1), "If the sky was convolved with it, give each detector's `beam` that `ellipticity`"),
    "g_one_over_k": ((0,), "If the data have that non-linearity, correct them for it"),
    "amplitude_2f_k": ((0,), "If the data have that signal of the plate, remove it with the filter `hwp_synchronous`"),
}
_ROUNDING_S = 1e-3  # of the date of the first quaternion


def components(root: Any) -> list[str]:
    """The names of the arrays of time-ordered data, if an HDF5 file is litebird_sim's. Otherwise none."""
    marks = ("detectors", "mjd_time")
    return [name for name, node in root.items() if is_array(node) and all(mark in node.attrs for mark in marks)]


class LitebirdRecording:
    """The Recording of one of litebird_sim's observations. `columns` may name the arrays for signal, flags and hwp.

    `units` and `ignore` are the config's.
    """

    def __init__(
        self, path: Path, columns: Mapping[str, Sequence[str]], units: str | None, ignore: Sequence[str]
    ) -> None:
        require_keys(path, columns, _KEYS, "litebird_sim")
        self.path = path
        self.frame: object = "ecliptic"
        self.convention: object = None
        with open_group(path) as root:
            self._signal = self._chosen_signal(components(root), columns.get("signal"))
            self._flags = self._chosen_flags(root, columns.get("flags"))
            first = root[self._signal[0]]
            detectors = json.loads(first.attrs["detectors"])
            self._length = first.shape[-1]
            self._rate_hz = float(first.attrs["sampling_rate_hz"])
            self._dated = bool(first.attrs["mjd_time"])
            self._start = self._time(first.attrs["start_time"])
            self._check_contents(root, detectors)
            units = common_units(path, {name: self._unit(root[name], units) for name in self._signal})
            self._plate = self._chosen_plate(root, columns.get("hwp"))
            self._doubt_plate(detectors)
            problem = None if "hwp" in columns else self._plate_problem(root, detectors)
        self.sample_rate_hz: object = self._rate_hz
        for key, (neutral, remedy) in _EFFECTS.items():
            if any((each.get(key) or 0) not in neutral for each in detectors):
                doubt_unused(key, remedy, ignore)

        if self._dated:
            segment = self._start.isot[:19]
            start_s = 86400 * float(self._start.mjd)
        else:
            segment = f"t{self._start:.12g}"
            start_s = self._start
        self._rows_and_angles: dict[str, tuple[int, float]] = {}
        self.tracks: dict[tuple[str, str], Track] = {}
        for row, detector in enumerate(detectors):
            self._rows_and_angles[detector["name"]] = row, detector["pol_angle_rad"]
            self.tracks[segment, detector["name"]] = Track(
                self._length,
                units,
                efficiency=float(detector["pol_efficiency"]),
                start_s=start_s,
                no_angles=problem,
                band=detector.get("bandcenter_ghz") or detector.get("channel"),
                fwhm_arcmin=detector.get("fwhm_arcmin") or None,
            )

    def _unit(self, component: Any, declared: str | None) -> str | None:
        """A `component`'s unit. The one that litebird_sim writes unasked yields to the config's `declared` one."""
        stated: str | None = scalar(component.attrs.get("units"))
        if stated != _DEFAULT_UNIT or understood(self.path, unit_name, declared) in (None, "K"):
            return stated
        doubt(
            f"`units: {declared}` is used, though the files say {_DEFAULT_UNIT}, as litebird_sim does by default. "
            "If they are right, remove `units`."
        )
        return declared

    def _chosen_signal(self, present: list[str], named: Sequence[str] | None) -> Sequence[str]:
        """The components that add up to the signal: those `named` in the config, or else the only one `present`."""
        if named is None and len(present) > 1:
            raise InputError(
                f"{self.path} has the components {', '.join(present)}. Under `columns`, give as `signal` the one to "
                "read, or a list of those to add."
            )
        for name in named or ():
            if name not in present:
                raise InputError(
                    f"{self.path} has no {name}, only: {', '.join(present)}. Correct `signal` under `columns`."
                )
        return named or present

    def _chosen_flags(self, root: Any, named: Sequence[str] | None) -> Sequence[str]:
        """The kinds of flags to apply: those `named` in the config, or else all that the file has."""
        present = [kind for kind, array in _FLAG_ARRAYS.items() if array.format(row=0) in root]
        for name in named or ():
            if name not in present:
                raise InputError(
                    f"{self.path} has no {name}. Under `columns`, `flags` may list: [{', '.join(present)}]."
                )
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
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(self._signal, (len(names), self._length))
        shapes["pointings"] = (len(names), self._length, 3)
        for name, shape in shapes.items():
            if name in root and root[name].shape != shape:
                raise InputError(f"{self.path}: {name} has the shape {root[name].shape}, not {shape}. Write it again.")

    def _chosen_plate(self, root: Any, named: Sequence[str] | None) -> str | None:
        """What gives the half-wave plate's angle: the one `named` in the config, or else the file's. Or None."""
        present = [name for name in ("hwp_angle", _PLATE) if name in root]
        chosen = present if named is None else named
        if not chosen:
            return None
        if chosen[0] not in present:
            choices = ", ".join([*present, "[]"])
            raise InputError(f"{self.path} has no {chosen[0]}. Under `columns`, `hwp` may be: {choices}.")
        return chosen[0]

    def _doubt_plate(self, detectors: list[dict[str, Any]]) -> None:
        """Warn of a plate that is not ideal. The file calls every one ideal, so only the detectors' matrices tell."""
        if self._plate and not all(map(_sees_an_ideal_plate, detectors)):
            doubt("litebird_sim's half-wave plate is not ideal, but the maps are made, and simulated, as if it were.")

    def _plate_problem(self, root: Any, detectors: list[dict[str, Any]]) -> str | None:
        """Why the half-wave plate's angle cannot be known, and the remedy. None if it can."""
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
        """A time in the file, as seconds or as a date. The files give no time scale, and only differences matter."""
        if not self._dated:
            return float(value)
        from astropy.time import Time

        text = str(scalar(value))
        if "-" in text:
            return Time(text, scale="tai")
        return Time(text, scale="tai", format="jd" if float(text) > 1e6 else "mjd")

    def _since(self, value: Any) -> float:
        """The seconds from a time in the file to the first sample."""
        elapsed = self._start - self._time(value)
        return float(elapsed.sec if self._dated else elapsed)

    def load(self, segment: str, detector: str) -> dict[str, NDArray]:
        row, angle = self._rows_and_angles[detector]
        with open_group(self.path) as root:
            values = self._pointing(root, row)
            values["psi"] += np.degrees(angle)
            if self._plate:  # it and `angle` are measured from the axis that litebird_sim's psi gives
                values["hwp"] = np.degrees(self._plate_angle(root) - angle)
            parts = [read_array(self.path, root[name], row) for name in self._signal]
            values["signal"] = np.sum(parts, axis=0, dtype=float)
            values["flags"] = np.zeros(self._length, bool)
            for kind in self._flags:
                values["flags"] |= self._expanded_flags(root, _FLAG_ARRAYS[kind].format(row=row))
        return values

    def _pointing(self, root: Any, row: int) -> dict[str, NDArray]:
        """lon, lat and psi in degrees of the detector in a `row`, without its polarisation angle.

        litebird_sim measures its x axis from the east, and then uses that as a COSMO angle: so the axis is −y.
        """
        if "pointings" not in root:
            values = angles_deg(self._interpolated(root[_BORESIGHT], root[f"rot_quaternion_{row:04d}"]))
            return values | {"psi": values["psi"] - 90}
        colatitude, lon, psi = np.degrees(read_array(self.path, root["pointings"], row).astype(float)).T
        return {"lon": lon % 360, "lat": 90 - colatitude, "psi": psi}

    def _interpolated(self, boresight: Any, detector: Any) -> NDArray:
        """A detector's quaternions (samples, 4), from the `boresight`'s and its own, which are at a lower rate."""
        from ducc0.pointingprovider import PointingProvider

        if len(detector) not in (1, len(boresight)) or len(boresight) < 2:
            raise InputError(f"{self.path}: {detector.name[1:]} does not match the boresight's times. Write it again.")
        rate_hz = float(boresight.attrs["sampling_rate_hz"])
        first_s = self._since(boresight.attrs["start_time"])
        last_s = first_s + (self._length - 1) / self._rate_hz
        if first_s < -_ROUNDING_S or last_s > (len(boresight) - 1) / rate_hz + _ROUNDING_S:
            raise InputError(f"{self.path}: the boresight's quaternions do not cover all samples. Write it again.")

        # The quaternions may span the whole mission, so only those round the samples are read.
        rows = slice(max(int(first_s * rate_hz) - 1, 0), int(last_s * rate_hz) + 3)
        offset = read_array(self.path, detector, rows if len(detector) > 1 else 0)
        provider = PointingProvider(0.0, rate_hz, product(read_array(self.path, boresight, rows), offset))
        into_rows_s = max(first_s - rows.start / rate_hz, 0.0)
        unturned = np.array([0.0, 0.0, 0.0, 1.0])
        return provider.get_rotated_quaternions(into_rows_s, self._rate_hz, unturned, self._length, rot_left=False)

    def _plate_angle(self, root: Any) -> NDArray:
        """The half-wave plate's angle (samples,) in radians. By default it starts anew in each observation."""
        if self._plate != _PLATE:
            return read_array(self.path, root[self._plate]).astype(float)
        plate = root[_PLATE].attrs
        began = root[self._signal[0]].attrs.get("start_time_global")
        first_s = 0.0 if began is None else self._since(began)
        seconds = first_s + np.arange(self._length) / self._rate_hz
        return (plate["start_angle_rad"] + plate["ang_speed_radpsec"] * seconds) % (2 * np.pi)

    def _expanded_flags(self, root: Any, name: str) -> NDArray:
        """The flags (samples,) in the array `name`, which has the lengths of their runs over the runs' values."""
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
