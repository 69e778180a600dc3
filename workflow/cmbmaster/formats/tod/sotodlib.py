"""sotodlib's observations in HDF5. Each AxisManager, at the root or in a group of it, is one segment."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.opening import open_group
from cmbmaster.formats.tod import sotodlib_contents as contents
from cmbmaster.formats.tod.axis_manager import EACH, FIXED, MARK, SHARED, AxisManager, SavedField
from cmbmaster.formats.tod.horizon import Observatory
from cmbmaster.formats.tod.recording import (
    RATE_TOLERANCE,
    Track,
    common_units,
    doubt_unused,
    is_array,
    require_keys,
    stem,
)
from cmbmaster.formats.tod.sotodlib_pointing import Telescope, read_focal_plane

_KEYS = ("signal", "flags", "good", "hwp")
_PLATE = "hwp_angle"
_NAME_THE_PLATE = "Under `columns`, set `hwp: []` if there is no half-wave plate, or else name its angle as `hwp`"


def observations(root: Any) -> list[Any]:
    """The groups of an HDF5 file that hold an AxisManager, but for those that lie inside another."""
    if MARK in root.attrs:
        return [root]
    return [node for node in root.values() if MARK in getattr(node, "attrs", ())]


def _doubt_deeper(root: Any, ignore: Sequence[str]) -> None:
    """Warn of each plain group of a file that has AxisManagers in it, too deep to be among its `observations`."""
    if MARK in root.attrs:
        return
    for name, group in root.items():
        if group is None or is_array(group) or MARK in group.attrs:
            continue
        if group.visititems(lambda _, node: MARK in node.attrs or None):
            doubt_unused(name, "Save each observation in a group of the root", ignore, "has managers that are not read")


class SotodlibRecording:
    """The Recording of one of sotodlib's files. `columns` may name fields for signal, flags, good and hwp.

    `site` is needed if the boresight is only in azimuth and elevation. Fields that fit a pattern to `ignore` give no
    warning that they are not used.
    """

    def __init__(
        self, path: Path, columns: Mapping[str, Sequence[str]], site: Observatory | None, ignore: Sequence[str]
    ) -> None:
        require_keys(path, columns, _KEYS, "sotodlib")
        self.path = path
        self.frame: object = "equatorial"
        self.convention: object = None
        self.tracks: dict[tuple[str, str], Track] = {}
        self._observations: dict[str, _Observation] = {}
        with open_group(path) as root:
            found = [_Observation(path, group, columns, site, ignore) for group in observations(root)]
            _doubt_deeper(root, ignore)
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

    def __init__(
        self,
        path: Path,
        group: Any,
        columns: Mapping[str, Sequence[str]],
        site: Observatory | None,
        ignore: Sequence[str],
    ) -> None:
        self._path = path
        self.group = group.name[1:]
        root = group.file
        manager = AxisManager(path, group)
        if not manager.rows or manager.samples is None:
            raise InputError(f"{path}: {group.name} lacks the axis dets or samps, so it is no observation. Remove it.")
        self.name = str(manager.scalars.get("obs_info.obs_id") or manager.origin or self.group or stem(path))

        self._signal = [manager.require(name, EACH) for name in columns.get("signal", ["signal"])]
        cuts = contents.cuts(path, root, manager, columns)
        self._bad = [manager.require(name, EACH, SHARED, FIXED) for name in cuts]
        self._good = [manager.require(name, EACH, SHARED, FIXED) for name in columns.get("good", ())]

        plate = self._chosen_plate(manager, columns, ignore)
        self._telescope = Telescope(path, root, manager, site, plate)
        self._focal_plane = read_focal_plane(path, root, manager)
        self._bands = contents.bands(path, root, manager)
        self._refusals = contents.refusals(path, root, manager, ignore)
        self.rate_hz = self._telescope.rate_hz

        units = common_units(path, {field.name: field.unit for field in self._signal})
        self._track = Track(manager.samples[0], units, start_s=self._telescope.start_s)
        self._no_angles = self._signal_problem()
        if not self._no_angles and "hwp" not in columns:
            self._no_angles = self._plate_problem(root, manager)

        if "signal" not in columns:
            contents.doubt_other_signals(manager, ignore)
        if "flags" not in columns:
            contents.doubt_flags(path, root, manager, [*cuts, *columns.get("good", ())], ignore)
        contents.doubt_processing(manager, ignore)
        self._doubt_demodulation(manager, ignore)

    def _chosen_plate(
        self, manager: AxisManager, columns: Mapping[str, Sequence[str]], ignore: Sequence[str]
    ) -> SavedField | None:
        """The field with the half-wave plate's angle: the config's, or else the file's. None if there is no plate."""
        if "hwp" in columns:
            return manager.require(columns["hwp"][0], SHARED) if columns["hwp"] else None
        if _PLATE not in manager.fields:
            return None
        if manager.fields[_PLATE].value == 0:
            doubt_unused(_PLATE, _NAME_THE_PLATE, ignore, "is the number 0, which is taken to mean no plate")
            return None
        return manager.require(_PLATE, SHARED)

    def _doubt_demodulation(self, manager: AxisManager, ignore: Sequence[str]) -> None:
        """Warn of what demodulation may have done to the signal that is read, or to the detectors' angles."""
        for field in self._signal:
            if field.name.rpartition(".")[2] == "dsT":
                problem = "has been smoothed along the scan, which the simulations do not repeat"
                doubt_unused(field.name, "Use the signal before demodulation", ignore, problem)
        angles = {detector.gamma for detector in self._focal_plane.values()}
        if "demodQ" in manager.fields and len(self._focal_plane) > 1 and angles == {0}:
            problem = "is 0 for all detectors, as rotate_demodQU leaves it"
            doubt_unused("focal_plane.gamma", "Save the observation with their own angles", ignore, problem)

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
        plate = manager.fields.get(_PLATE)
        if plate and plate.is_set(self._path, root):
            return None
        if plate and plate.value is None:
            return f"{_PLATE} is zero throughout. {_NAME_THE_PLATE}"
        for name, field in manager.fields.items():
            if _PLATE in name and field.value is None:
                return f"{name} is not used. {_NAME_THE_PLATE}"
        return None

    def tracks(self) -> Iterator[tuple[str, Track]]:
        """The name and the track of each detector in the focal plane."""
        for name, detector in self._focal_plane.items():
            no_angles = self._no_angles
            if math.isnan(detector.gamma):
                no_angles = "its focal_plane.gamma is missing. Give it one"
            track = replace(self._track, efficiency=detector.efficiency, no_angles=no_angles)
            yield name, replace(track, band=self._bands.get(name), refusal=self._refusals.get(name))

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
