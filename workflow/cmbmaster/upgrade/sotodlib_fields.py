"""Corrections to how sotodlib's observations are read: release 1.1 dropped their scalars and their topmost flags."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

from cmbmaster.config.model import Config
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.upgrade.base import Correction


def _dropped_in(path: Path, group: Any) -> set[str]:
    """Which of roll, gain, angle, hwp and flags release 1.1 took wrongly from the observation in a `group`."""
    from cmbmaster.formats.tod.axis_manager import AxisManager
    from cmbmaster.formats.tod.sotodlib_contents import ROOT_CUTS, cuts

    manager = AxisManager(path, group)

    def number(name: str, default: float) -> float:
        value = manager.fields[name].value if name in manager.fields else None
        return default if value is None else value

    roll = "boresight_equ.psi" if "boresight_equ.ra" in manager.fields else "boresight.roll"
    q = number("focal_plane.Q", 1)
    q_turns = q < 0 or (q != 1 and "focal_plane.U" in manager.fields)
    dropped = {
        "roll": number(roll, 0),
        "gain": number("focal_plane.T", 1) != 1,
        "angle": number("focal_plane.gamma", 0) or number("focal_plane.U", 0) or q_turns,
        "hwp": number("hwp_angle", 0),
        "flags": ROOT_CUTS in cuts(path, group.file, manager, {}),
    }
    return {kind for kind, matters in dropped.items() if matters}


@lru_cache(maxsize=1)  # each correction asks in turn
def _dropped_from(stamped_paths: tuple[tuple[Path, int], ...]) -> frozenset[str]:
    """What `_dropped_in` finds in any of some files, each given with the time of its last change."""
    import h5py

    from cmbmaster.formats.opening import open_group
    from cmbmaster.formats.tod.sotodlib import observations

    dropped: set[str] = set()
    for path, _ in stamped_paths:
        if not h5py.is_hdf5(path):
            continue
        with open_group(path) as root:
            for group in observations(root):
                dropped |= _dropped_in(path, group)
    return frozenset(dropped)


def _dropped(config: Config, files: UserFiles) -> set[str]:
    """What release 1.1 took wrongly from a run's files, but for what the config's `columns` had settled."""
    tod = config.data.tod
    if not tod:
        return set()
    paths = files.paths(tod.file)
    return set(_dropped_from(tuple((path.resolve(), path.stat().st_mtime_ns) for path in paths))) - set(
        tod.columns or ()
    )


def _was_dropped(kind: str) -> Callable[[Config, UserFiles], bool]:
    return lambda config, files: kind in _dropped(config, files)


def _angles_changed(config: Config, files: UserFiles) -> bool:
    dropped = _dropped(config, files)
    if not dropped or "roll" in dropped:
        return bool(dropped)
    extras = config.pointing_extras
    uses_axis = config.nfields == 3 or "position" in extras or "plate" in extras
    uses_plate = config.nfields == 3 or "plate" in extras
    return ("angle" in dropped and uses_axis) or ("hwp" in dropped and uses_plate)


_GAIN = "sotodlib's focal_plane.T is one number for all detectors, and the signal was not divided by it."
_OF_POINTING = ("pointing", "noise_model", "coverage")

CORRECTIONS = (
    Correction(
        "sotodlib_scalar_angles",
        _OF_POINTING,
        "An angle that sotodlib saved as one number, such as the boresight's roll, was left out of the pointing.",
        _angles_changed,
    ),
    Correction(
        "sotodlib_root_flags",
        _OF_POINTING,
        "sotodlib's glitch_flags stand outside its `flags`, and were not applied.",
        _was_dropped("flags"),
    ),
    Correction("sotodlib_scalar_gain", ("data_maps",), _GAIN, _was_dropped("gain")),
    Correction(
        "sotodlib_scalar_gain_in_noise",
        ("noise_model",),
        _GAIN,
        lambda config, files: bool(config.estimated_detectors) and "gain" in _dropped(config, files),
    ),
)
