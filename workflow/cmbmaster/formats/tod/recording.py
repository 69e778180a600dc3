"""What every format of time-ordered data provides about one file: its tracks, and the facts in its headers."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.coordinates import frame_name
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.tables import plain
from cmbmaster.formats.units import angle_unit, is_stated, unit_name

REQUIRED = ("lon", "lat", "signal")
ANGLES = ("lon", "lat", "colatitude", "psi", "azimuth", "hwp")
QUANTITIES = (*REQUIRED, "flags", "psi", "azimuth", "hwp", "colatitude", "good", "time")

TIME_NAMES = (
    *("time", "times", "time_s", "time_sec", "time_ms", "timestamp", "timestamps"),
    *("ctime", "unix_time", "utc", "mjd", "jd", "obt", "t"),
)

RATE_TOLERANCE = 1e-4  # rates measured from time stamps differ a little from file to file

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
    """One detector in one segment, as the file describes it: `length` samples, whose signal is in `units`."""

    length: int
    units: str | None
    labels: Mapping[str, Label] = field(default_factory=dict)  # of the quantities that come as the user wrote them
    unused: tuple[str, ...] = ()  # the names of its other columns
    packed: bool = False  # attributes give a factor or an offset for some of its values
    efficiency: float | None = None  # given if the file has a focal plane, whose angle is then part of psi
    start_s: float | None = None  # the time of the first sample, from an origin that all files of its format share
    no_angles: str | None = None  # why psi and hwp cannot be known, and the remedy


class Recording(Protocol):
    """One file. It is opened anew for each read, so that nothing stays in memory or holds a handle."""

    path: Path
    sample_rate_hz: object  # these three as the file states them, or None
    frame: object
    convention: object
    tracks: dict[tuple[str, str], Track]  # by (segment, detector), in time order

    def load(self, segment: str, detector: str) -> dict[str, NDArray]:
        """Those of QUANTITIES that the file has for one track, each (length,) in the file's own units."""


def quantities(columns: Mapping[str, str]) -> list[str]:
    """Those to look for, given the config's `columns`.

    A colatitude replaces the latitude, and it and `good` are read only when named.
    """
    absent = {"lat" if "colatitude" in columns else "colatitude"} | ({"good"} - set(columns))
    return [key for key in QUANTITIES if key not in absent]


def convention_name(text: object) -> str | None:
    """COSMO or IAU, if a header's `text` spells one."""
    return {"IAU": "IAU", "COSMO": "COSMO", "HEALPIX": "COSMO"}.get(str(text).strip().upper())


def _meaning(key: str, value: object) -> object:
    """None if the value is not understood."""
    with suppress(ValueError):
        if key == "sample_rate_hz":
            return float(str(value))
        if key in ("frame", "units"):
            return frame_name(str(value)) if key == "frame" else unit_name(str(value))
        return convention_name(value) if key == "convention" else angle_unit(str(value))
    return None


def _differ(key: str, first: object, second: object) -> bool:
    a, b = _meaning(key, first), _meaning(key, second)
    if isinstance(a, float) and isinstance(b, float):
        return not math.isclose(a, b, rel_tol=RATE_TOLERANCE)
    return a is not None and b is not None and a != b


def facts(path: str | Path, header: Mapping[str, Any]) -> dict[str, Any]:
    """What one `header` of the file at `path` states, under any of the usual spellings, by the config's key."""
    values = {plain(name): (name, value) for name, value in header.items() if is_stated(value)}
    found: dict[str, Any] = {}
    for key, usual in _SPELLINGS.items():
        given = [values[name] for name in usual if name in values]
        given += [values[name] for name in _RARER[key] if name in values and _meaning(key, values[name][1])]
        for name, value in given:
            if _differ(key, found.setdefault(key, value), value):
                doubt(f"{path} has {name} = {value}, but `{key}` is taken from {given[0][0]}. Remove one.")
    return found


def together(path: str | Path, outer: Mapping[str, Any], inner: Mapping[str, Any], where: str) -> dict[str, Any]:
    """The `facts` of a file, `outer`, joined with those of its part `where`, `inner`. They must agree."""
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
