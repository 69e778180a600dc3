"""sotodlib's observations in HDF5. Each AxisManager, at the root or in a group of it, is one segment."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.opening import open_group
from cmbmaster.formats.tod.axis_manager import EACH, FIXED, MARK, SHARED, AxisManager
from cmbmaster.formats.tod.horizon import Observatory
from cmbmaster.formats.tod.recording import RATE_TOLERANCE, Track, common_units, require_keys, stem
from cmbmaster.formats.tod.sotodlib_pointing import Telescope, read_focal_plane

_KEYS = ("signal", "flags", "good", "hwp")
_PLATE = "hwp_angle"
_CUTS = "flags.glitch_flags"  # those that sotodlib's map-makers apply
_NOT_CUTS = ("flags.left_scan", "flags.right_scan")


def observations(root: Any) -> list[Any]:
    """The groups of an HDF5 file that hold an AxisManager, but for those that lie inside another."""
    if MARK in root.attrs:
        return [root]
    return [node for node in root.values() if MARK in getattr(node, "attrs", ())]


class SotodlibRecording:
    """The Recording of one of sotodlib's files. `columns` may name fields for signal, flags, good and hwp.

    `site` is needed if the boresight is only in azimuth and elevation.
    """

    def __init__(self, path: Path, columns: Mapping[str, Sequence[str]], site: Observatory | None) -> None:
        require_keys(path, columns, _KEYS, "sotodlib")
        self.path = path
        self.frame: object = "equatorial"
        self.convention: object = None
        self.tracks: dict[tuple[str, str], Track] = {}
        self._observations: dict[str, _Observation] = {}
        with open_group(path) as root:
            found = [_Observation(path, group, columns, site) for group in observations(root)]
        rate_hz = found[0].rate_hz
        self.sample_rate_hz: object = rate_hz

        names = [observation.name for observation in found]
        for observation in found:
            if not math.isclose(observation.rate_hz, rate_hz, rel_tol=RATE_TOLERANCE):
                raise InputError(f"{path} has observations at {rate_hz:g} and {observation.rate_hz:g} Hz. Resample.")
            segment = observation.name if names.count(observation.name) == 1 else observation.group
            self._observations[segment] = observation
            for detector, track in observation.tracks():
                self.tracks[segment, detector] = track

    def load(self, segment: str, detector: str) -> dict[str, NDArray]:
        return self._observations[segment].load(detector)


class _Observation:
    """The observation in one `group` of a file. Of its fields, which may be many, it keeps only those that are read."""

    def __init__(self, path: Path, group: Any, columns: Mapping[str, Sequence[str]], site: Observatory | None) -> None:
        self._path = path
        self.group = group.name[1:]
        root = group.file
        manager = AxisManager(path, group)
        if not manager.rows or manager.samples is None:
            raise InputError(f"{path}: {group.name} lacks the axis dets or samps, so it is no observation. Remove it.")
        self.name = str(manager.scalars.get("obs_info.obs_id") or manager.origin or self.group or stem(path))

        self._signal = [manager.require(name, EACH) for name in columns.get("signal", ["signal"])]
        if "demodQ" in manager.fields and "signal" not in columns:
            doubt(
                "sotodlib's dsT, demodQ and demodU are not read. If `signal` still holds the data from before "
                "demodulation, say so with `signal: signal` under `columns`."
            )
        self._bad = [manager.require(name, EACH, SHARED, FIXED) for name in self._cuts(root, manager, columns)]
        self._good = [manager.require(name, EACH, SHARED, FIXED) for name in columns.get("good", ())]

        plates = columns.get("hwp", [_PLATE] if _PLATE in manager.fields else [])
        plate = manager.require(plates[0], SHARED) if plates else None
        self._telescope = Telescope(path, root, manager, site, plate)
        self._focal_plane = read_focal_plane(path, root, manager)
        self.rate_hz = self._telescope.rate_hz

        units = common_units(path, {field.name: field.unit for field in self._signal})
        self._track = Track(manager.samples[0], units, start_s=self._telescope.start_s)
        self._no_angles = self._signal_problem()
        if not self._no_angles and "hwp" not in columns:
            self._no_angles = self._plate_problem(root, manager)

    def _cuts(self, root: Any, manager: AxisManager, columns: Mapping[str, Sequence[str]]) -> Sequence[str]:
        """The fields that mark bad samples: the config's, or else the glitch flags, with a warning of any others."""
        if "flags" in columns:
            return columns["flags"]
        known = (_CUTS, *_NOT_CUTS, *columns.get("good", ()))
        unused = []
        for name, field in manager.fields.items():
            if name.split(".")[0] == "flags" and name not in known and field.is_set(self._path, root):
                unused.append(name)
        if unused:
            doubt(
                f"Of sotodlib's flags only {_CUTS} are applied, and not {', '.join(unused)}. "
                "List all that mark bad samples as `flags` under `columns`."
            )
        return [_CUTS] if _CUTS in manager.fields else []

    def _signal_problem(self) -> str | None:
        """Why the signal has no polarisation, and the remedy; or None. One that has no T is refused."""
        names = {field.name.rpartition(".")[2] for field in self._signal}
        remedy = "Use the signal before demodulation"
        for name in ("demodQ", "demodU"):
            if name in names:
                raise InputError(f"{self._path}: {name} is demodulated, and has no T. {remedy}.")
        return f"dsT has no polarisation left in it. {remedy}" if "dsT" in names else None

    def _plate_problem(self, root: Any, manager: AxisManager) -> str | None:
        """Why it is not known whether there is a half-wave plate, and the remedy; or None.

        A plate mirrors each detector's angle, so even one that stands at zero differs from none.
        """
        remedy = "Under `columns`, set `hwp: []` if there is no half-wave plate, or else name its angle as `hwp`"
        if _PLATE in manager.fields:
            if manager.fields[_PLATE].is_set(self._path, root):
                return None
            return f"{_PLATE} is zero throughout. {remedy}"
        for name in manager.fields:
            if _PLATE in name:
                return f"{name} is not used. {remedy}"
        return None

    def tracks(self) -> Iterator[tuple[str, Track]]:
        """The name and the track of each detector in the focal plane."""
        for name, detector in self._focal_plane.items():
            no_angles = self._no_angles
            if math.isnan(detector.gamma):
                no_angles = "its focal_plane.gamma is missing. Give it one"
            yield name, replace(self._track, efficiency=detector.efficiency, no_angles=no_angles)

    def load(self, name: str) -> dict[str, NDArray]:
        """Read the quantities of the detector called `name`, as `Recording.load` gives them."""
        path = self._path
        detector = self._focal_plane[name]
        flags = np.zeros(self._track.length, bool)
        with open_group(path) as root:
            signal = np.sum([field.read(path, root, name) for field in self._signal], axis=0, dtype=float)
            for field in self._bad:
                flags |= field.read(path, root, name) != 0
            for field in self._good:
                flags |= ~(np.abs(field.read(path, root, name)) > 0)
        return self._telescope.angles(detector) | {"signal": signal / detector.gain, "flags": flags}
