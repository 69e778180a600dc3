"""The positions of sources, from a catalogue."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats import coordinates
from cmbmaster.formats.coordinates import file_frame
from cmbmaster.formats.doubts import agreed, doubt
from cmbmaster.formats.tables import Table, column_index, from_table, listing, plain
from cmbmaster.formats.units import DEGREES, angle_unit

_SUFFIX = r"(j?2000|icrs)?(deg(rees?)?|rad)?"
_COORDINATES = (
    ("equatorial", rf"(ra|rightascension){_SUFFIX}", rf"(dec?|decl|declination){_SUFFIX}"),
    ("galactic", rf"(glong?|gall|l|lii){_SUFFIX}", rf"(glat|galb|b|bii){_SUFFIX}"),
    ("ecliptic", rf"elong?{_SUFFIX}", rf"elat{_SUFFIX}"),
    (None, rf"(long?|longitude){_SUFFIX}", rf"(lat|latitude){_SUFFIX}"),
)
_KEYS = "`lon_column` and `lat_column`"
_TELLING_COUNT = 8  # sources, from which a narrow range of positions is more than chance


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Positions (sources,) in `frame`, which is None if neither the file nor the config states it."""

    lon_deg: NDArray
    lat_deg: NDArray
    frame: str | None
    hours_by_name: bool  # the longitudes are in hours by their name, or by a rarer spelling of the unit


def _is_coordinate(key: str) -> bool:
    return any(re.fullmatch(pattern, key) for _, *patterns in _COORDINATES for pattern in patterns)


def _named_pairs(table: Table) -> list[tuple[str | None, int, int]]:
    """The frame and columns of every pair of coordinates that the header names."""
    pairs = []
    for frame, *patterns in _COORDINATES:
        lon, lat = ([i for i, key in enumerate(table.keys) if re.fullmatch(p, key)] for p in patterns)
        pairs += [(frame, i, j) for i in lon for j in lat]
    return pairs


def _position_columns(
    table: Table, lon_column: int | str | None, lat_column: int | str | None, frame: str | None
) -> tuple[str | None, int, int]:
    pairs = _named_pairs(table)
    if lon_column is not None and lat_column is not None:
        lon = column_index(table.path, table.names, lon_column, "lon_column")
        lat = column_index(table.path, table.names, lat_column, "lat_column")
        if lon == lat or any(pair[1:] == (lat, lon) for pair in pairs):
            raise InputError(f"{table.path}: `lon_column` and `lat_column` are equal or swapped. Correct them.")
        return next((pair for pair in pairs if pair[1:] == (lon, lat)), (None, lon, lat))
    if lon_column is None and lat_column is None:
        if pairs:
            return next((pair for pair in pairs if frame and pair[0] == frame), pairs[0])
        if len(table.names) == 2 and not {"theta", "phi"} & set(table.keys):
            return None, 0, 1
    raise InputError(
        f"{table.path}: cannot tell which columns hold longitude and latitude. Set both `lon_column` and "
        f"`lat_column` from these: {listing(table.names)}."
    )


def _degrees(table: Table, column: int, declared: str | None, *, longitude: bool) -> NDArray:
    name, unit = table.names[column], table.units[column]
    hours = longitude and coordinates.in_hours(name, unit)
    stated = "hours" if hours else angle_unit(table.label(column))
    declared = "deg" if declared == "hours" and not longitude else declared
    used = agreed(table.path, "angle_units", stated, declared) or "deg"
    if not hours:
        coordinates.doubt_unit(table.path, name, unit, used)
    return table.numbers(column) * (15 if used == "hours" else DEGREES[used])


def _refuse_sexagesimal(table: Table, lon: int, lat: int) -> None:
    for column in (lon, lat):
        parts = re.fullmatch(r"(ra|dec?)[hd]", table.keys[column])
        if parts and f"{parts[1]}m" in table.keys:
            raise InputError(
                f"{table.path}: {table.names[column]} holds only whole hours or degrees, with the minutes in another "
                f"column. Give decimal degrees, and set {_KEYS}."
            )


def _doubt_degrees(table: Table, lon: NDArray, lat: NDArray) -> None:
    """Positions that state no unit, and keep within the range of another or lie under a comment on one."""
    many, notes = lon.size >= _TELLING_COUNT, table.notes.lower()
    if np.abs(lon).max() <= 2 * np.pi and np.abs(lat).max() <= np.pi and (many or re.search(r"\brad(ians?)?\b", notes)):
        doubt(f"{table.path}: the positions are read as degrees, but fit the range of radians. Set `angle_units`.")
    elif lon.min() >= 0 and lon.max() <= 24 and (many or re.search(r"\b(hours?|hrs?)\b", notes)):
        doubt(f"{table.path}: the longitudes are read as degrees, but fit the range of hours. Set `angle_units`.")


def _frame(table: Table, named: str | None, lon: int, declared: str | None) -> str | None:
    """The frame that is stated. Weaker signs of another one are pointed out."""
    path, keyword = table.path, table.keywords.get("COORDSYS")
    frame = file_frame(path, named or keyword, declared)
    if named and keyword:
        try:
            other = file_frame(path, keyword, None)
        except InputError:
            other = None
        if other not in (None, named, *(pair[0] for pair in _named_pairs(table))):
            doubt(f"{path} has COORDSYS = {keyword}, but {table.names[lon]} is read as {named}. Check its `frame`.")
    elif not named and not keyword:
        mentioned = set(re.findall("galactic|ecliptic|equatorial", table.notes.lower().replace("extragalactic", "")))
        mentioned |= {"equatorial"} if {"RADESYS", "RADECSYS"} & set(table.keywords) else set()
        sign = coordinates.implied_frame(table.names[lon]) or (mentioned.pop() if len(mentioned) == 1 else None)
        if sign and sign != frame:
            read_as = frame or "being in the run's frame"
            doubt(f"{path}: the positions seem to be {sign}, but are read as {read_as}. Set `frame` to what they are.")
    if frame in ("equatorial", None):
        coordinates.doubt_equinox(path, table.names[lon], table.keywords)
    return frame


def read_sources(
    path: str | Path,
    *,
    lon_column: int | str | None = None,
    lat_column: int | str | None = None,
    colatitude_column: int | str | None = None,
    frame: str | None = None,
    angle_units: str | None = None,
    hdu: int | str | None = None,
) -> Catalogue:
    """The positions in a text or FITS table.

    Args:
        lon_column, lat_column: By name or by number from 0. By default, those named as a pair of coordinates.
        colatitude_column: In place of `lat_column`, for angles from the north pole.
        frame: Of the positions. It must agree with the file's, if that states one.
        angle_units: deg, rad, or hours with latitudes in degrees. By default the header's, or else deg.
        hdu: The FITS table, by number or EXTNAME.
    """
    if lat_column is not None and colatitude_column is not None:
        raise InputError(f"{path}: `lat_column` and `colatitude_column` exclude each other. Remove one.")
    if angle_units not in (None, "deg", "rad", "hours"):
        raise InputError(f"{path}: `angle_units` is {angle_units!r}. Use deg, rad or hours.")
    declared, from_pole = file_frame(path, None, frame), colatitude_column is not None

    def interpret(table: Table) -> Catalogue:
        named, x, y = _position_columns(table, lon_column, colatitude_column if from_pole else lat_column, declared)
        table.pair(x, y)
        _refuse_sexagesimal(table, x, y)
        coordinates.check_names(
            path, table.names[x], table.names[y], _KEYS, None if from_pole else "`colatitude_column`"
        )
        lon, lat = _degrees(table, x, angle_units, longitude=True), _degrees(table, y, angle_units, longitude=False)
        hours = coordinates.in_hours(table.names[x], table.units[x])
        if not (angle_units or hours or angle_unit(table.label(x))):
            _doubt_degrees(table, lon, lat)
        if from_pole:
            lat = 90 - lat
        else:
            coordinates.doubt_theta(path, table.names[y], lat.min(), "`colatitude_column`")
        for row in np.flatnonzero((np.abs(lat) > 90 + 1e-5) | (np.abs(lon) > 360 + 1e-4))[:1]:
            raise InputError(
                f"{table.place(row)}: longitude {lon[row]:g}° and latitude {lat[row]:g}° are not on the sphere. "
                f"Check `angle_units`, {_KEYS}; a colatitude goes in `colatitude_column`."
            )
        by_name = hours and plain(table.units[x]) not in ("h", "hr", "hour", "hours", "hourangle")
        named = named or (coordinates.implied_frame(table.names[x]) if by_name else None)
        return Catalogue(lon, np.clip(lat, -90, 90), _frame(table, named, x, declared), by_name)

    return from_table(path, _is_coordinate, hdu, interpret)


def read_catalogue(path: str | Path, **options: Any) -> tuple[NDArray, NDArray, str | None]:
    """Longitudes and latitudes (sources,) in degrees, and their frame. The `options` are those of `read_sources`."""
    sources = read_sources(path, **options)
    return sources.lon_deg, sources.lat_deg, sources.frame
