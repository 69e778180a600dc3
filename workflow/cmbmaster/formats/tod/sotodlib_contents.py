"""What one of sotodlib's observations says besides its pointing and signal: flags, bands, and much that is not used."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from cmbmaster.errors import some
from cmbmaster.formats.column_names import words
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.tod.axis_manager import EACH, FIXED, RANGES, SHARED, AxisManager, SavedField
from cmbmaster.formats.tod.recording import doubt_unused, is_waived

CUTS = "flags.glitch_flags"  # those that sotodlib's map-makers apply
ROOT_CUTS = "glitch_flags"  # what they fall back on

_FLAG_WORDS = {"flag", "flags", "cut", "cuts", "glitch", "glitches", "turnarounds", "bad", "valid", "mask"}
_NOT_CUTS = ("*left_scan", "*right_scan", "*scan_left", "*scan_right", "*split_flags.*", "*subscan_flags")
_DEMODULATED = ("dsT", "demodQ", "demodU")
_BANDS = ("det_info.wafer.bandpass", "det_cal.bandpass", "det_info.bandpass", "det_info.band", "obs_info.bandpass")
_TYPE = "det_info.wafer.type"
_BLIND = {"DARK", "UNRT", "SQID", "BARE", "SLOT"}

# What would change the maps if it has not been applied yet, which a file does not record: the remedy, and the names.
_CORRECTIONS = {
    "Save the boresight with that correction made": (
        *("pointing_model", "pointing_correction", "boresight_offset", "wobble_params", "boresight_equ.roll"),
    ),
    "Save the signal calibrated, and with its time constants undone": ("det_cal", "abscal", "relcal"),
    "Save the angles as focal_plane.gamma": ("gamma_cal", "focal_plane.pol_ang*"),
    "Save it as focal_plane.P or focal_plane.T": ("focal_plane.*eff*", "focal_plane.*leak*", "focal_plane.gain"),
}
_TRACES_OF_FILTERS = ("*hwpss_*", "*azss_*", "*.t2p", "*.frequency_cutoffs")


def cuts(path: Path, root: Any, manager: AxisManager, columns: Mapping[str, Sequence[str]]) -> Sequence[str]:
    """The fields that mark bad samples: those in the config's `columns`, or else the glitch flags."""
    if "flags" in columns:
        return columns["flags"]
    if CUTS in manager.fields:
        return [CUTS]
    if ROOT_CUTS in manager.fields and manager.fields[ROOT_CUTS].is_set(path, root):
        return [ROOT_CUTS]
    return []


def _marks_samples(field: SavedField) -> bool:
    """Whether a `field` seems to be flags, wherever it stands."""
    if field.encoding == RANGES or field.name.startswith("flags."):
        return True
    return field.axes in (EACH, SHARED, FIXED) and bool(words(field.name.rpartition(".")[2]) & _FLAG_WORDS)


def doubt_flags(path: Path, root: Any, manager: AxisManager, used: Sequence[str], ignore: Sequence[str]) -> None:
    """Warn of flags that are set, and are neither `used` nor fit a pattern to `ignore`."""
    in_front: list[str] = []
    deeper: list[str] = []
    for name, field in manager.fields.items():
        if name in used or not _marks_samples(field) or is_waived(name, (*_NOT_CUTS, *ignore)):
            continue
        if field.is_set(path, root):
            is_in_front = "." not in name.removeprefix("flags.")
            (in_front if is_in_front else deeper).append(name)
    if not in_front and not deeper:
        return
    applied = ROOT_CUTS if ROOT_CUTS in used else CUTS
    message = (
        f"Of sotodlib's flags only {applied} are applied, and not {', '.join(in_front) or some(deeper)}. "
        "List all that mark bad samples as `flags` under `columns`, and any that mark good ones as `good`."
    )
    if in_front and deeper:  # a preprocessed file has dozens
        message += f" The files also have {some(deeper)}."
    doubt(message)


def doubt_other_signals(manager: AxisManager, ignore: Sequence[str]) -> None:
    """Warn of the streams that stand beside `signal`, for a config that does not say which it means."""
    if "demodQ" in manager.fields:
        doubt(
            "sotodlib's dsT, demodQ and demodU are not read. If `signal` still holds the data from before "
            "demodulation, say so with `signal: signal` under `columns`."
        )
    for name, field in manager.fields.items():
        is_known = name == "signal" or ("demodQ" in manager.fields and name in _DEMODULATED)
        if field.axes == EACH and "." not in name and not is_known and not _marks_samples(field):
            doubt_unused(name, "List the streams to add up as `signal` under `columns`", ignore)


def doubt_processing(manager: AxisManager, ignore: Sequence[str]) -> None:
    """Warn of corrections that the signal or the pointing may still need, and of filters that it may have passed."""
    for remedy, patterns in _CORRECTIONS.items():
        for name in _fitting(manager, patterns):
            doubt_unused(name, remedy, ignore, "is not applied")
    for name in _fitting(manager, _TRACES_OF_FILTERS):
        remedy = "Save the signal unfiltered, and give `filters`"
        doubt_unused(name, remedy, ignore, "tells of a filter, which the simulations would not repeat")


def _fitting(manager: AxisManager, patterns: Sequence[str]) -> list[str]:
    """The names of the outermost managers and fields that fit any of the `patterns`."""
    found: dict[str, None] = {}  # a set that keeps its order
    for name in manager.fields:
        parts = name.split(".")
        for depth in range(1, len(parts) + 1):
            outer = ".".join(parts[:depth])
            if any(fnmatchcase(outer, pattern) for pattern in patterns):
                found[outer] = None
                break
    return list(found)


def _labels(path: Path, root: Any, manager: AxisManager, name: str) -> dict[str, str]:
    """Each detector's text in the field `name`. Empty if the file has no such field, or one of numbers."""
    if isinstance(manager.scalars.get(name), str):
        return dict.fromkeys(manager.rows, manager.scalars[name])
    field = manager.fields.get(name)
    if field is None or field.axes != FIXED or field.encoding != "ndarray":
        return {}
    values = field.read(path, root)
    if values.dtype.kind not in "SO":
        return {}
    return dict(zip(field.rows, np.char.decode(values.astype(bytes), errors="replace").tolist(), strict=False))


def bands(path: Path, root: Any, manager: AxisManager) -> dict[str, str]:
    """The name of each detector's band, such as f150, if the file has one."""
    for name in _BANDS:
        labels = {detector: band for detector, band in _labels(path, root, manager, name).items() if band != "NC"}
        if labels:
            return labels
    return {}


def refusals(path: Path, root: Any, manager: AxisManager, ignore: Sequence[str]) -> dict[str, str]:
    """For each detector that does not see the sky, which sotodlib's map-makers leave out, the cause and the remedy."""
    if is_waived(_TYPE, ignore):
        return {}
    remedy = f"Remove it from `detectors`, or if it is meant, list {_TYPE} under `data.tod.ignore`"
    types = _labels(path, root, manager, _TYPE)
    return {
        name: f"{name} is of type {kind}, and sees no sky. {remedy}" for name, kind in types.items() if kind in _BLIND
    }
