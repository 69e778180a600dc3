"""Warnings of what a TOAST observation holds that could change the maps, and that is not used.

They name no file, so that each is given once for thousands of observations.
"""

import json
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.formats.column_names import words
from cmbmaster.formats.tod.recording import doubt_unused, is_array, scalar
from cmbmaster.formats.tod.toast_contents import BORESIGHT, METADATA, Masks, column_in, factors_named, in_intervals

_SUN_CLOSE = 32
_SUN_UP = 16  # of the shared flags. Like the direction of the scan, it says nothing against a sample
_HARMLESS_INTERVALS = re.compile(r"throw|sun_up|(throw|scan|turn)_(leftright|rightleft)")
_CUTS = {"flag", "flags", "cut", "cuts", "bad", "good", "valid", "mask", "glitch", "glitches"}
_GAINS = {"gain", "gains", "cal", "calib", "calibration", "relcal", "abscal"}
_CUT_REMEDY = "To leave its samples out, add it to `flags` under `columns`; to keep only those, to `good`"
_COMPARED = 256  # samples of a detector's stored pointing
_TOLERANCE = 1e-4  # of a Stokes weight or a quaternion, which may be in single precision


def plates(root: Any) -> list[str]:
    """The shared fields that are named as the state of a half-wave plate."""
    names = [name for name in root["shared"] if "hwp" in words(name) and words(name) & {"angle", "mueller"}]
    return [f"shared/{name}" for name in (*names, "hwp") if name in root["shared"]]


def doubt_bits(name: str, kept: NDArray, masks: Masks, ignore: Sequence[str]) -> None:
    """Warn if the flags `name` have bits set in the samples that are `kept`."""
    key = "shared" if name.startswith("shared/") else "detector"
    bits = int(np.bitwise_or.reduce(kept.astype(np.int64)))
    if name == "shared/flags":
        bits &= ~_SUN_UP
    if bits:
        mask = getattr(masks, key)
        remedy = f"To leave out what they mark, add them to `flag_masks.{key}`"
        doubt_unused(name, remedy, ignore, f"has bits outside the mask {mask}, which are not used")


def doubt_fields(root: Any, used: Collection[str], flags: NDArray, ignore: Sequence[str]) -> None:
    """Warn of the fields and intervals that are not `used`. `flags` (samples,) are those of all detectors."""
    for name, node in root["detdata"].items():
        name = f"detdata/{name}"
        remedy = None if name in used else _detdata_remedy(name, node)
        if remedy:
            doubt_unused(name, remedy, ignore)

    unread_plates = [] if set(plates(root)) & set(used) else plates(root)
    for name, node in root["shared"].items():
        name = f"shared/{name}"
        if name in used:
            continue
        if name in unread_plates:
            doubt_unused(name, "If it is the half-wave plate's angle, name it as `hwp` under `columns`", ignore)
        elif words(name) & _CUTS and np.any(node[:]):
            doubt_unused(name, _CUT_REMEDY, ignore)
        elif BORESIGHT in used and "boresight" in name and not re.search(r"azel|_[CEG]2[CEG]$", name):
            doubt_unused(name, "To point with it, name it as `boresight` under `columns`", ignore)

    for name in root.get("intervals", ()):
        if f"intervals/{name}" not in used and _parts_kept_samples(root, name, flags):
            doubt_unused(f"intervals/{name}", _CUT_REMEDY, ignore)


def _detdata_remedy(name: str, node: Any) -> str | None:
    """How to use a field of detdata. None for expanded pointing, which is neither a signal nor a flag."""
    if is_array(node):
        dtype, is_scalar = node.dtype, node.ndim == 2
    else:
        dtype = np.dtype(scalar(node.attrs.get("dtype", "d")))
        is_scalar = len(re.findall(r"\d+", str(node.attrs.get("detector_shape", "")))) < 2
    if not is_scalar or words(name) & {"pixels", "weights"}:
        return None
    if dtype.itemsize == 1 or words(name) & _CUTS:
        return _CUT_REMEDY
    return "If it is part of the signal, list all the parts as `signal` under `columns`"


def _parts_kept_samples(root: Any, name: str, flags: NDArray) -> bool:
    """Whether the intervals `name` hold some, but not all, of the samples that `flags` keep."""
    if _HARMLESS_INTERVALS.fullmatch(name):
        return False
    if name == "sun_close" and "shared/flags" in root and np.any(root["shared/flags"][:] & _SUN_CLOSE):
        return False  # its bit is pointed out
    inside = in_intervals(root, f"intervals/{name}")[~flags]
    if name in ("turnaround", "elnod", "sun_close") or words(name) & (_CUTS - {"good", "valid"}):
        disputed = np.count_nonzero(inside)
    else:
        disputed = min(np.count_nonzero(~inside), np.count_nonzero(inside))
    # Flags that were made from intervals may differ from them by a sample at each end.
    return bool(disputed > 2 * root["intervals"][name].shape[1])


def doubt_properties(root: Any, table: Any, used: Collection[str], masks: Masks, ignore: Sequence[str]) -> None:
    """Warn of the detectors' properties, in the focal plane's `table` or the metadata, that are not `used`."""
    cuts = np.array(list(json.loads(root.attrs.get("observation_detector_flags", "{}")).values()), np.int64)
    doubt_bits("observation_detector_flags", cuts[cuts & masks.detector == 0], masks, ignore)

    for name in (*table.colnames, *root.get(METADATA, ())):
        is_gain = words(name) & _GAINS
        is_lag = "tau" in words(name) or words(name) >= {"time", "constant"}
        if name in used or not (is_gain or is_lag or words(name) & _CUTS):
            continue
        values = set((factors_named(root, table, name) or {}).values())
        if is_gain and values - {1}:
            remedy = "To multiply the signal by it, name it as `calibration` under `columns`; to divide, as `gain`"
            doubt_unused(name, remedy, ignore)
        elif is_lag and values - {0}:
            doubt_unused(name, "If the signal still lags by it, deconvolve that before saving the observations", ignore)
        elif not is_gain and len(values) > 1:
            doubt_unused(name, "Leave out any bad detectors by `focal_plane.exclude` or `detectors`", ignore)

    # TOAST's own Stokes weights take the angle from the quaternion too.
    quaternions = np.asarray(table["quat"], float)
    stated = np.array(column_in(table, "pol_angle", "rad"), float)
    if np.any(np.abs(np.sin(stated - 2 * np.arctan2(quaternions[:, 2], quaternions[:, 3]))) > 0.01):
        remedy = "If the quaternions lack the polarisation angle, give each detector the rest as `angle_deg`"
        doubt_unused("pol_angle", remedy, ignore, "differs from the angle of `quat`, and is not used")


def doubt_expanded(
    root: Any, row: int, quaternions: NDArray, values: Mapping[str, NDArray], response: NDArray, ignore: Sequence[str]
) -> None:
    """Warn if the pointing or the Stokes weights that TOAST stored for a detector are not those that are used.

    Parameters
    ----------
    row
        The detector's row in detdata.
    quaternions, values
        Its pointing (samples, 4), and its quantities as `Recording.load` gives them.
    response
        Its response to T, and its greatest to Q and U, in the stored signal (3,).
    """
    some = slice(None, None, max(len(quaternions) // _COMPARED, 1))

    def stored(name: str, width: int) -> tuple[NDArray, NDArray]:
        """Some rows of a field, and which of them count. TOAST leaves zeros outside the view that it worked on."""
        node = root.get(name)
        if not is_array(node) or node.shape[1:] != (len(quaternions), width):
            return np.zeros((*values["flags"][some].shape, width)), np.zeros_like(values["flags"][some])
        rows = node[row, some]
        return rows, rows.any(axis=1) & ~values["flags"][some]

    theirs, counts = stored("detdata/quats", 4)
    ours = quaternions[some]
    distance = np.minimum(np.abs(theirs - ours).max(axis=1), np.abs(theirs + ours).max(axis=1))
    if np.any(distance[counts] > _TOLERANCE):
        remedy = (
            "If it is the same pointing in another frame, no harm is done. Otherwise check `boresight` in `columns`"
        )
        doubt_unused("detdata/quats", remedy, ignore, "differs from the boresight and focal plane, and is not used")
        return

    theirs, counts = stored("detdata/weights", 3)
    twice = 2 * np.radians(values["psi"][some] + 2 * values["hwp"][some] if "hwp" in values else values["psi"][some])
    ours = response * np.column_stack([np.ones_like(twice), np.cos(twice), np.sin(twice)])
    # Weights for IAU maps have the other sign of U, and describe the same detector.
    if all(np.any(np.abs(theirs - ours * [1, 1, sign])[counts] > _TOLERANCE) for sign in (1, -1)):
        remedy = "Under `columns`, set `hwp: []` if the signal was made with no half-wave plate, and name any `gain`"
        doubt_unused("detdata/weights", remedy, ignore, "differs from the detectors' response, and is not used")
