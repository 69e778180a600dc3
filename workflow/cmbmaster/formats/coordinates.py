"""Frames, and what the names and units of columns of angles say, in catalogues and time-ordered data alike."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cmbmaster.errors import InputError
from cmbmaster.formats.column_names import plain, words
from cmbmaster.formats.doubts import agreed, doubt
from cmbmaster.formats.units import angle_unit, is_stated, understood

_FRAMES = {
    "equatorial": ("c", "q", "eq", "equ", "equatorial", "cel", "celestial", "icrs", "fk5", "j2000", "radec"),
    "galactic": ("g", "gal", "galactic"),
    "ecliptic": ("e", "ecl", "ecliptic"),
}

_LONGITUDES = {
    "equatorial": {"ra", "raj", "rab", "rah", "ascension", "alpha"},
    "galactic": {"glon", "glong", "lii"},
    "ecliptic": {"elon", "elong"},
    None: {"lon", "long", "longitude"},
}
_LATITUDES = {
    "equatorial": {"dec", "de", "dej", "deb", "decj", "decl", "declination", "delta"},
    "galactic": {"glat", "bii"},
    "ecliptic": {"elat"},
    None: {"lat", "latitude"},
}
_QUALIFIERS = {"galactic": {"gal", "galactic"}, "ecliptic": {"ecl", "ecliptic"}, "equatorial": {"equ", "equatorial"}}
_NOT_ON_THE_SKY = {"az", "azimuth", "el", "elev", "elevation", "alt", "altitude", "x", "y", "err", "error", "flux"}
_HOURS = {"h", "hr", "hrs", "hour", "hours", "hourangle"}


def frame_name(text: str) -> str:
    """The frame that `text` spells: equatorial, galactic or ecliptic. As in HEALPix, E is ecliptic and Q equatorial."""
    word = re.sub(r"[^a-z0-9]", "", text.lower())
    for name, spellings in _FRAMES.items():
        if word in spellings:
            return name
    raise InputError(f"`frame` {text!r} is not known. Use equatorial, galactic or ecliptic.")


def file_frame(path: str | Path, in_file: object, in_config: str | None) -> str | None:
    """A file's frame, from its spelling in the header or in the config, which must agree. None if neither has one."""
    return agreed(path, "frame", understood(path, frame_name, in_file), understood(path, frame_name, in_config))


def _axis(name: str) -> str | None:
    """longitude or latitude, if a column's `name` has a word for just one of the two."""
    found = words(name)
    is_longitude = any(found & names for names in _LONGITUDES.values())
    is_latitude = any(found & names for names in _LATITUDES.values())
    if is_longitude == is_latitude:
        return None
    return "longitude" if is_longitude else "latitude"


def implied_frame(name: str) -> str | None:
    """The frame that a column's name points to, if any: galactic for GLON."""
    found = words(name)
    for names in (_QUALIFIERS, _LONGITUDES, _LATITUDES):
        for frame, spellings in names.items():
            if frame and found & spellings:
                return frame
    return None


def in_hours(name: str, unit: str) -> bool:
    """Whether the `unit` of a column of longitudes, or failing that its `name`, gives it in hours."""
    if is_stated(unit):
        return plain(unit) in _HOURS
    return bool(words(name) & (_HOURS | {"rah"})) and _axis(name) == "longitude" and not angle_unit(name)


def doubt_unit(path: str | Path, name: str, unit: str, used: str) -> None:
    """Point out a column's `unit` that is not understood, or that its `name` contradicts. It is read as `used`."""
    if not is_stated(unit):
        return
    if angle_unit(unit) is None:
        doubt(f"{path}: the unit {unit!r} of {name} is not understood, and it is read as {used}. Check `angle_units`.")
    elif angle_unit(name) not in (None, angle_unit(unit)):
        doubt(f"{path}: {name} has the unit {unit}, against its name, and is read as {used}. Check `angle_units`.")


def check_names(path: str | Path, lon: str, lat: str, keys: str, colatitude_key: str | None) -> None:
    """Hold the names of the columns `lon` and `lat` against their roles.

    Parameters
    ----------
    path
        The file that has the columns.
    lon, lat
        The names of the columns that are read as longitude and latitude.
    keys
        The config's keys that choose the two, as messages name them.
    colatitude_key
        The key that chooses a colatitude, as messages name it. None if `lat` is already read as one.
    """
    if _axis(lon) == "latitude" and _axis(lat) == "longitude":
        raise InputError(f"{path}: {lon} is read as longitude and {lat} as latitude, so they are swapped. Set {keys}.")
    if colatitude_key and plain(lat).startswith("colat"):
        raise InputError(f"{path}: {lat} is a colatitude, not a latitude. Name it as {colatitude_key}.")
    for name, role in ((lon, "longitude"), (lat, "latitude" if colatitude_key else "colatitude")):
        known = _axis(name)
        if known not in (None, role) and not plain(name).startswith("colat"):
            doubt(f"{path}: {name} is read as a {role}, but is named as a {known}. Check {keys}.")
        elif not known and words(name) & _NOT_ON_THE_SKY:
            doubt(f"{path}: {name} is read as a {role} on the sky, which its name does not suggest. Check {keys}.")
    frames = implied_frame(lon), implied_frame(lat)
    if all(frames) and frames[0] != frames[1]:
        raise InputError(f"{path}: {lon} is {frames[0]}, but {lat} is {frames[1]}. Set {keys} to a pair.")


def doubt_theta(path: str | Path, lat: str, lowest: float, colatitude_key: str) -> None:
    """Point out a column of latitudes named `lat` that may be a colatitude. `lowest` is its minimum, in degrees."""
    if words(lat) & {"theta", "θ", "zenith"} and lowest >= 0:
        doubt(f"{path}: {lat} is read as a latitude. If it is measured from the pole, name it as {colatitude_key}.")


def doubt_equinox(path: str | Path, lon: str, keywords: Mapping[str, Any]) -> None:
    """Point out an equinox other than J2000 in the column's name `lon` or in the header's upper-case `keywords`.

    Positions for B1950 lie up to 0.7° away.
    """
    year = re.search(r"\d{4}", str(keywords.get("EQUINOX", "")))
    system = str(keywords.get("RADESYS", keywords.get("RADECSYS", ""))).strip().upper()
    if "1950" in lon or system.startswith("FK4"):
        old = "B1950"
    elif year and year[0] != "2000":
        old = year[0]
    else:
        return
    if "2000" not in lon and "icrs" not in lon.lower():
        doubt(f"{path}: {lon} is for the equinox {old}, but the equatorial `frame` is J2000. Precess the positions.")
