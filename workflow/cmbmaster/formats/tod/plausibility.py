"""The names, units and time stamps of time-ordered data, held against what they are read as."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats import coordinates
from cmbmaster.formats.column_names import plain, words
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.tod.recording import ANGLES, Label, Track
from cmbmaster.formats.units import DEGREES, angle_unit, doubt_thermodynamic, require_unscaled_angle, temperature_unit

COLATITUDE_KEY = "`colatitude` under `columns`"

# Words in the name of a column that marks samples to keep, to leave out, or either.
_GOOD = {"good", "valid", "ok", "keep", "use", "usable", "isgood", "isvalid", "weight", "weights"}
_BAD = {"flag", "flags", "flagged", "bad", "invalid", "cut", "cuts", "glitch", "glitches"}
_EITHER = {"mask", "quality"}
_NEGATIONS = {"not", "no", "non"}
_UNIT_WORDS = {"kcmb", "mk", "uk", "μk", "muk", "nk", "mkcmb", "ukcmb", "k"}
_SUGGESTS = {
    "psi": {"psi"},
    "azimuth": {"az", "azimuth"},
    "hwp": {"hwp", "chwp"},
    "signal": {"signal", "tod"},
    "flags": {"flag", "flags"},
    "time": {"time", "times", "timestamp"},
    "elevation": {"el", "elev", "elevation"},
    "position": {"ra", "dec", "lon", "lat", "glon", "glat", "theta"},
    "noise level": {"weight", "weights", "variance", "sigma", "err", "error"},
}

_SECONDS = {"ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60.0}
_SECONDS |= dict.fromkeys(("s", "sec", "second", "seconds"), 1.0)
_SECONDS |= dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0)
_SECONDS |= dict.fromkeys(("d", "day", "days", "mjd", "jd"), 86400.0)
_USUAL_SECONDS = (1.0, 1e-3, 1e-6, 1e-9, 3600.0, 86400.0, 2.0**-16)  # the last is Planck's on-board clock
_RATE_SLACK = 0.01


def degrees_per_unit(key: str, track: Track, angle_units: str) -> float:
    """The factor to degrees for the track's angle `key`: that of `angle_units`, unless it is a longitude in hours."""
    if key == "lon" and coordinates.in_hours(*track.labels[key]):
        return 15
    return DEGREES[angle_units]


def check_roles(path: Path, track: Track, *, frame: str, units: str, angle_units: str) -> None:
    """Hold a track's labels against the `frame`, the signal's `units` and the `angle_units` that it is read in."""
    labels = track.labels
    if not labels:
        return
    _check_angle_units(path, track, angle_units)

    lon = labels["lon"].name
    keys = "`lon` and `lat` under `columns`"
    if "lat" in labels:
        coordinates.check_names(path, lon, labels["lat"].name, keys, COLATITUDE_KEY)
    else:
        coordinates.check_names(path, lon, labels["colatitude"].name, keys, None)
    implied = coordinates.implied_frame(lon)
    if implied not in (None, frame):
        doubt(f"{path}: {lon} is named as {implied}, but is read as {frame}. Check `frame` and the file's header.")
    for key in sorted({"psi", "azimuth", "hwp", "signal"} & set(labels)):
        suggested = [role for role, names in _SUGGESTS.items() if words(labels[key].name) & names]
        if suggested and key not in suggested:
            doubt(f"{path}: {labels[key].name} is read as {key}, but is named as {suggested[0]}. Check `columns`.")
    _doubt_signal(path, labels["signal"].name, units)
    _doubt_flags(path, track)


def _check_angle_units(path: Path, track: Track, angle_units: str) -> None:
    for key, label in track.labels.items():
        if key not in ANGLES or (key == "lon" and coordinates.in_hours(*label)):
            continue
        require_unscaled_angle(path, label.name, label.unit)
        stated = angle_unit(str(label))
        if stated not in (None, angle_units):
            raise InputError(
                f"{path}: {label} is in {stated}, but `angle_units` is {angle_units}. "
                "All angles must be in `angle_units`, which is deg or rad."
            )
        coordinates.doubt_unit(path, label.name, label.unit, angle_units)


def _doubt_signal(path: Path, name: str, units: str) -> None:
    """Warn if the `name` of the signal's column mentions another unit than the `units` that it is read in."""
    doubt_thermodynamic(path, name)
    for word in words(name.replace("K", "k")) & _UNIT_WORDS:
        if word == "k" and not name.endswith("_K"):  # a lone K elsewhere may be a band or a detector
            continue
        if temperature_unit(word) != units:
            doubt(f"{path}: {name} is read as {units}, but its name gives {temperature_unit(word)}. Check `units`.")


def _doubt_flags(path: Path, track: Track) -> None:
    """Warn of flags whose name says the opposite of how they are read, and of flags that are not read."""
    flags = track.labels.get("flags")
    if flags and words(flags.name) & _GOOD and not words(flags.name) & _NEGATIONS:
        doubt(
            f"{path}: samples are left out where {flags.name} is not zero. If it marks those to keep, "
            "name it as `good` under `columns`, not as `flags`."
        )
    good = track.labels.get("good")
    if good and words(good.name) & (_BAD | _NEGATIONS) and not words(good.name) & _GOOD:
        doubt(f"{path}: samples are kept where {good.name} is not zero. If it marks bad ones, name it as `flags`.")
    for name in track.unused:
        if words(name) & (_GOOD | _BAD | _EITHER) or "flag" in plain(name):
            doubt(
                f"{path}: {name} is not used. To apply it, name it under `columns`: as `flags` if it is "
                "non-zero for bad samples, or as `good` if for those to keep."
            )


def unused_plate(track: Track) -> str | None:
    """The name of a column that seems to hold the half-wave plate's angle, if none is read. Otherwise None."""
    if "hwp" in track.labels:
        return None
    return next((name for name in track.unused if words(name) & _SUGGESTS["hwp"]), None)


def time_problems(times: NDArray, label: Label, rate_hz: float) -> dict[str, str]:
    """What speaks against even samples at `rate_hz`, as messages by kind: `jumps` and `rate`.

    `times` (samples,) are in the unit that `label` gives, or else in any usual one.
    """
    if times.dtype.kind == "M":
        times = (times - times[0]) / np.timedelta64(1, "s")
        label = Label(label.name, "s")
    if times.dtype.kind not in "iuf" or times.ndim != 1:
        return {}
    rows = np.flatnonzero(np.isfinite(times))
    if rows.size < 3:
        return {}

    if times.dtype.kind == "f":
        resolution = float(np.spacing(np.abs(times[rows]).max()))
        steps = np.diff(times[rows].astype(float))
    else:
        resolution = 1.0
        steps = np.diff((times - times.min()).astype(float))  # large integers would lose digits as floats
    if np.count_nonzero(steps < 0) > 0.2 * steps.size or not steps.any():  # the column is not a time
        return {}

    counts = np.diff(rows)  # of samples in each step
    usual = float(np.median(steps / counts))
    even = np.abs(steps - usual * counts) <= max(0.5 * usual, resolution)
    problems = {}
    if not even.all():
        problems["jumps"] = (
            f"{label.name} steps unevenly at {np.count_nonzero(~even)} places, first at sample "
            f"{rows[np.argmin(even) + 1]}, but filters and noise take the samples as evenly spaced. Fill and flag "
            "the gaps, or start a new `segment` at each."
        )
    span = steps[even].sum()
    if span > 0:
        problem = _rate_problem(span / counts[even].sum(), _RATE_SLACK + 2 * resolution / span, label, rate_hz)
        if problem:
            problems["rate"] = problem
    return problems


def stated_seconds(label: Label) -> float | None:
    """The seconds in the unit of some time stamps, if their `label` mentions one."""
    mentioned = [word for word in (plain(label.unit), *sorted(words(label.name))) if word in _SECONDS]
    return _SECONDS[mentioned[0]] if mentioned else None


def _rate_problem(step: float, slack: float, label: Label, rate_hz: float) -> str | None:
    """A message if the `step` between time stamps misses `rate_hz` by more than the fraction `slack`. Else None."""
    stated_s = stated_seconds(label)
    candidates_s = (stated_s,) if stated_s else _USUAL_SECONDS
    if any(abs(step * seconds * rate_hz - 1) <= slack for seconds in candidates_s):
        return None
    proviso = "" if stated_s else ", if it is in seconds"
    return (
        f"{label.name} gives {1 / (step * candidates_s[0]):.6g} samples a second{proviso}, "
        f"but `sample_rate_hz` is {rate_hz:g}. Check it."
    )
