"""What every format of time-ordered data provides about one file: its tracks, and the facts in its headers."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.column_names import plain
from cmbmaster.formats.coordinates import frame_name
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.units import angle_unit, is_stated, unit_name

REQUIRED = ("lon", "lat", "signal")
ANGLES = ("lon", "lat", "colatitude", "psi", "azimuth", "hwp")
QUANTITIES = (*REQUIRED, "flags", "psi", "azimuth", "hwp", "colatitude", "good", "time")

TIME_NAMES = (
    *("time", "times", "time_s", "time_sec", "time_ms", "timestamp", "timestamps"),
    *("ctime", "unix_time", "utc", "mjd", "jd", "obt", "t"),
)

RATE_TOLERANCE = 1e-4  # rates measured from time stamps differ a little from file to file
_BAND_GAP = 1.08  # the least ratio between two bands' centres. Measured centres scatter by less

# In order of precedence. The rarer spellings may mean something else, and count only if their value makes sense.
_SPELLINGS = {
    "sample_rate_hz": ("sampleratehz", "samprate", "fsample", "fsamp"),
    "frame": ("frame", "coordsys"),
    "convention": ("polcconv", "convention"),
    "units": ("units", "bunit"),
    "angle_units": (),
}
_RARER = {
    "sample_rate_hz": ("samplerate", "samplingrate", "samplingratehz", "samplingfrequency", "sampfreq", "fs"),
    "frame": ("coord", "coords", "coordinates", "coordinatesystem"),
    "convention": ("polconv", "polconvention", "polarizationconvention", "polarisationconvention"),
    "units": ("unit", "signalunits", "signalunit"),
    "angle_units": ("angleunits", "angleunit", "angunit"),
}


class Label(NamedTuple):
    """A quantity's name and unit in the file."""

    name: str
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.name} {self.unit}".strip()


@dataclass(frozen=True)
class Track:
    """One detector in one segment, as the file describes it.

    Attributes
    ----------
    length
        The number of samples.
    units
        Of the signal, as the file spells them.
    labels
        The name and the unit of each quantity that comes as the user wrote it. Empty for other programs' formats.
    unused
        The names of the columns that are not read.
    packed
        Whether attributes give a factor or an offset for some of the values.
    efficiency
        The polarisation efficiency, if the file has a focal plane. The detector's angle is then part of psi.
    start_s
        The time of the first sample, from an origin that all files of the format share.
    no_angles
        Why psi and hwp cannot be known, and the remedy. None if they can.
    band
        The centre of the detector's band in GHz, or else the band's name, if the file has either.
    fwhm_arcmin
        The width of the detector's beam, if the file has one.
    refusal
        Why the track cannot be read at all, and the remedy. It stops only a run that uses the detector.
    """

    length: int
    units: str | None
    labels: Mapping[str, Label] = field(default_factory=dict)
    unused: tuple[str, ...] = ()
    packed: bool = False
    efficiency: float | None = None
    start_s: float | None = None
    no_angles: str | None = None
    band: float | str | None = None
    fwhm_arcmin: float | None = None
    refusal: str | None = None


class Recording(Protocol):
    """One file of time-ordered data. It is opened anew for each read, so nothing stays in memory or holds a handle.

    Attributes
    ----------
    sample_rate_hz, frame, convention
        As the file states them, or None.
    tracks
        By (segment, detector), in the file's order.
    """

    path: Path
    sample_rate_hz: object
    frame: object
    convention: object
    tracks: dict[tuple[str, str], Track]

    def load(self, segment: str, detector: str) -> dict[str, NDArray]:
        """Read the `QUANTITIES` that the file has for one track, each (length,) in the file's own units."""


def quantities(columns: Mapping[str, str]) -> list[str]:
    """The `QUANTITIES` to look for, given the config's `columns`.

    A colatitude and `good` are read only when they are named, and a colatitude then replaces the latitude.
    """
    absent = {"colatitude", "good"} - set(columns)
    if "colatitude" in columns:
        absent.add("lat")
    return [key for key in QUANTITIES if key not in absent]


def require_keys(path: Path, columns: Collection[str], allowed: Collection[str], program: str) -> None:
    """Refuse any key of the config's `columns` but those that are `allowed` for the files of a `program`."""
    others = sorted(set(columns) - set(allowed))
    if others:
        raise InputError(f"{path}: `columns` cannot set {others[0]} for {program}, only {', '.join(allowed)}.")


def is_waived(name: str, ignore: Sequence[str]) -> bool:
    """Whether a field's `name`, with or without the groups that it lies in, fits one of the patterns to `ignore`."""
    return any(fnmatchcase(each, pattern) for pattern in ignore for each in (name, name.rpartition("/")[2]))


def doubt_unused(name: str, remedy: str, ignore: Sequence[str], problem: str = "is not used") -> None:
    """Warn of the files' field `name`, unless the config's `ignore` lists it. The `remedy` says how to use it."""
    if not is_waived(name, ignore):
        doubt(f"The files' {name} {problem}. {remedy}. If it does not matter, list it under `data.tod.ignore`.")


def distinct_bands(bands: Iterable[float | str | None]) -> list[str]:
    """The names of the different bands among some tracks' `band`. Centres that lie close together count as one."""
    given = set(bands)
    groups: list[list[float]] = []
    for centre in sorted(each for each in given if isinstance(each, int | float) and each > 0):
        if not groups or centre > _BAND_GAP * groups[-1][-1]:
            groups.append([])
        groups[-1].append(centre)
    centres = [f"{np.median(group):.4g} GHz" for group in groups]
    return centres or sorted(each for each in given if isinstance(each, str) and each)


def even_rate_hz(times_s: NDArray) -> float | None:
    """The rate of some time stamps (samples,), to seven digits. None if they are not evenly spaced."""
    steps = np.diff(times_s)
    if not steps.size or not np.all(np.abs(steps - np.median(steps)) < 0.5 * np.median(steps)):
        return None
    return float(f"{steps.size / (times_s[-1] - times_s[0]):.7g}")


def convention_name(text: object) -> str | None:
    """COSMO or IAU, if a header's `text` spells one."""
    return {"IAU": "IAU", "COSMO": "COSMO", "HEALPIX": "COSMO"}.get(str(text).strip().upper())


_READERS: dict[str, Callable[[str], object]] = {
    "sample_rate_hz": float,
    "frame": frame_name,
    "convention": convention_name,
    "units": unit_name,
    "angle_units": angle_unit,
}


def _meaning(key: str, value: object) -> object:
    """What a header's `value` means for the config's `key`, however it is spelt. None if it is not understood."""
    try:
        return _READERS[key](str(value))
    except ValueError:
        return None


def _differ(key: str, first: object, second: object) -> bool:
    """Whether two values for the config's `key` are both understood, and mean different things."""
    a = _meaning(key, first)
    b = _meaning(key, second)
    if isinstance(a, float) and isinstance(b, float):
        return not math.isclose(a, b, rel_tol=RATE_TOLERANCE)
    return a is not None and b is not None and a != b


def facts(path: str | Path, header: Mapping[str, Any]) -> dict[str, Any]:
    """What one `header` of the file at `path` states, under any of the usual spellings, by the config's key."""
    cards = {plain(name): (name, value) for name, value in header.items() if is_stated(value)}
    stated = {}
    for key, usual in _SPELLINGS.items():
        given = [cards[name] for name in usual if name in cards]
        given += [cards[name] for name in _RARER[key] if name in cards and _meaning(key, cards[name][1])]
        if not given:
            continue
        first_name, stated[key] = given[0]
        for name, value in given:
            if _differ(key, stated[key], value):
                doubt(f"{path} has {name} = {value}, but `{key}` is taken from {first_name}. Remove one.")
    return stated


def together(path: str | Path, outer: Mapping[str, Any], inner: Mapping[str, Any], where: str) -> dict[str, Any]:
    """The `facts` of a file, `outer`, joined with those of its part `where`, `inner`. The two must agree."""
    for key in sorted(set(outer) & set(inner)):
        if _differ(key, outer[key], inner[key]):
            raise InputError(f"{path} gives `{key}` as both {outer[key]} and, in {where}, {inner[key]}. Correct one.")
    understood = {key: value for key, value in inner.items() if _meaning(key, value) is not None}
    for key in sorted(inner.keys() - understood.keys()):
        if inner[key] != outer.get(key):
            doubt(f"{path}: {inner[key]!r}, which {where} gives as its `{key}`, is not understood and not used.")
    return {**understood, **outer}


def scalar(value: Any) -> Any:
    """An attribute as a Python value, however it was wrapped in arrays or bytes."""
    if value is not None and np.size(value) == 1:
        value = np.asarray(value).item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def is_array(node: Any) -> bool:
    """Whether a `node` of an HDF5 file or a Zarr store is an array, and not a group."""
    return hasattr(node, "shape")


def stem(path: Path) -> str:
    """A file's name without the endings of its format."""
    return re.sub(r"\.(fits?|npz|h5|hdf5?|zarr)(\.gz)?$", "", path.name, flags=re.IGNORECASE)


def common_units(path: Path, units: Mapping[str, str | None]) -> str | None:
    """The one unit of the components that are added to make the signal. `units` has each one's by its name."""
    if len({_meaning("units", unit) or unit for unit in units.values()}) > 1:
        listed = ", ".join(f"{name} in {unit or 'no unit'}" for name, unit in units.items())
        raise InputError(f"{path} has {listed}, so they cannot be added. Convert them to one unit.")
    return next(iter(units.values()))
