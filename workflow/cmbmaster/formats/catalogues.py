"""The positions of sources, from a catalogue."""

import re
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats import coordinates
from cmbmaster.formats.column_names import Vocabulary, plain
from cmbmaster.formats.coordinates import file_frame
from cmbmaster.formats.doubts import agreed, doubt
from cmbmaster.formats.tables import Table, column_index, first_true, from_table, listing
from cmbmaster.formats.units import DEGREES, angle_unit, require_unscaled_angle

_SUFFIX = r"(j?2000|icrs)?(deg(rees?)?|rad)?"
_COORDINATES = (
    ("equatorial", rf"(ra|rightascension){_SUFFIX}", rf"(dec?|decl|declination){_SUFFIX}"),
    ("galactic", rf"(glong?|gall|l|lii){_SUFFIX}", rf"(glat|galb|b|bii){_SUFFIX}"),
    ("ecliptic", rf"elong?{_SUFFIX}", rf"elat{_SUFFIX}"),
    (None, rf"(long?|longitude){_SUFFIX}", rf"(lat|latitude){_SUFFIX}"),
)
_OTHER_ANGLES = re.compile(r"theta|phi|colat(itude)?|alpha|delta|az(imuth)?|el(evation)?|(ra|dec?)([hdms]|[jb]\d{4})?")
_KEYS = "`lon_column` and `lat_column`"
_TELLING_COUNT = 8  # sources, from which a narrow range of positions is more than chance


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The positions of some sources.

    Attributes
    ----------
    lon_deg, lat_deg
        Their longitudes and latitudes (sources,).
    frame
        The frame of those, or None if neither the file nor the config states it.
    hours_by_name
        Whether the file's longitudes are in hours by their name, or by a rarer spelling of the unit.
    """

    lon_deg: NDArray
    lat_deg: NDArray
    frame: str | None
    hours_by_name: bool = field(compare=False)


def read_catalogue(path: str | Path, **options: Any) -> tuple[NDArray, NDArray, str | None]:
    """Longitudes and latitudes (sources,) in degrees, and their frame. `read_sources` describes the `options`."""
    sources = read_sources(path, **options)
    return sources.lon_deg, sources.lat_deg, sources.frame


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

    Parameters
    ----------
    path
        The file.
    lon_column, lat_column
        The columns of the positions, by name or by number from 0. By default, those named as a pair of coordinates.
    colatitude_column
        In place of `lat_column`, for angles from the north pole.
    frame
        The frame of the positions. It must agree with the file's, if that states one.
    angle_units
        deg, rad, or hours with latitudes in degrees. By default the header's, or else deg.
    hdu
        The FITS table, by number or EXTNAME.
    """
    if lat_column is not None and colatitude_column is not None:
        raise InputError(f"{path}: `lat_column` and `colatitude_column` exclude each other. Remove one.")
    if angle_units not in (None, "deg", "rad", "hours"):
        raise InputError(f"{path}: `angle_units` is {angle_units!r}. Use deg, rad or hours.")
    interpret = partial(
        sources_in,
        lon_column=lon_column,
        lat_column=lat_column,
        colatitude_column=colatitude_column,
        frame=frame,
        angle_units=angle_units,
    )
    return from_table(path, catalogue_vocabulary(lon_column, lat_column, colatitude_column), hdu, interpret)


def catalogue_vocabulary(*chosen: int | str | None) -> Vocabulary:
    """The names of a catalogue's columns, of which the config may have `chosen` those of the positions."""
    return Vocabulary(
        is_axis=_is_coordinate,
        is_related=_OTHER_ANGLES.fullmatch,
        keys=_KEYS,
        chosen=[column for column in chosen if column is not None],
        is_sorted=False,
    )


def sources_in(
    table: Table,
    *,
    lon_column: int | str | None,
    lat_column: int | str | None,
    colatitude_column: int | str | None,
    frame: str | None,
    angle_units: str | None,
) -> Catalogue:
    """The positions in a `table`. `read_sources` describes the parameters."""
    path, from_pole = table.path, colatitude_column is not None
    declared_frame = file_frame(path, None, frame)
    second_column = colatitude_column if from_pole else lat_column
    named_frame, x, y = _position_columns(table, lon_column, second_column, declared_frame)
    table.pair(x, y)
    _refuse_sexagesimal(table, x, y)
    coordinates.check_names(path, table.names[x], table.names[y], _KEYS, None if from_pole else "`colatitude_column`")

    in_hours = coordinates.in_hours(table.names[x], table.units[x])
    lon_has_unit = in_hours or angle_unit(table.label(x))
    if not (angle_units or lon_has_unit or angle_unit(table.label(y))) and angle_unit(table.common_unit) == "rad":
        angle_units = "rad"
    lon = _degrees(table, x, angle_units, is_longitude=True)
    lat = _degrees(table, y, angle_units, is_longitude=False)
    if not (angle_units or lon_has_unit):
        _doubt_degrees(table, lon, lat)
    if from_pole:
        lat = 90 - lat
    else:
        coordinates.doubt_theta(path, table.names[y], lat.min(), "`colatitude_column`")
    row = first_true((np.abs(lat) > 90 + 1e-5) | (np.abs(lon) > 360 + 1e-4))
    if row is not None:
        raise InputError(
            f"{table.place(row)}: longitude {lon[row]:g}° and latitude {lat[row]:g}° are not on the sphere. "
            f"Check `angle_units`, {_KEYS}; a colatitude goes in `colatitude_column`."
        )

    hours_by_name = in_hours and plain(table.units[x]) not in ("h", "hr", "hour", "hours", "hourangle")
    if hours_by_name and not named_frame:
        named_frame = coordinates.implied_frame(table.names[x])
    return Catalogue(lon, np.clip(lat, -90, 90), _frame(table, named_frame, x, declared_frame), hours_by_name)


def _is_coordinate(key: str) -> bool:
    """Whether a `plain` column name is one for a longitude or a latitude."""
    return any(re.fullmatch(lon, key) or re.fullmatch(lat, key) for _, lon, lat in _COORDINATES)


def _named_pairs(table: Table) -> list[tuple[str | None, int, int]]:
    """The frame and columns of every pair of coordinates that the header names."""
    pairs = []
    for frame, lon_name, lat_name in _COORDINATES:
        for lon in table.columns_named(re.compile(lon_name).fullmatch):
            pairs += [(frame, lon, lat) for lat in table.columns_named(re.compile(lat_name).fullmatch)]
    return pairs


def _position_columns(
    table: Table, lon_column: int | str | None, lat_column: int | str | None, frame: str | None
) -> tuple[str | None, int, int]:
    """The frame that the names of the positions' columns state, if any, and those two columns.

    The config may choose the columns, or among several pairs the one in its `frame`.
    """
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


def _degrees(table: Table, column: int, declared: str | None, *, is_longitude: bool) -> NDArray:
    """A column of angles (rows,) in degrees. `declared` is the config's `angle_units`."""
    name, unit = table.names[column], table.units[column]
    require_unscaled_angle(table.path, name, unit)
    if declared == "hours" and not is_longitude:
        declared = "deg"
    if is_longitude and coordinates.in_hours(name, unit):
        used = agreed(table.path, "angle_units", "hours", declared) or "hours"
    else:
        used = agreed(table.path, "angle_units", angle_unit(table.label(column)), declared) or "deg"
        coordinates.doubt_unit(table.path, name, unit, used)
    return table.numbers(column) * (DEGREES | {"hours": 15})[used]


def _refuse_sexagesimal(table: Table, lon: int, lat: int) -> None:
    """Refuse a column such as RAh, whose minutes are in another."""
    for column in (lon, lat):
        parts = re.fullmatch(r"(ra|dec?)[hd]", table.keys[column])
        if parts and f"{parts[1]}m" in table.keys:
            raise InputError(
                f"{table.path}: {table.names[column]} holds only whole hours or degrees, with the minutes in another "
                f"column. Give decimal degrees, and set {_KEYS}."
            )


def _doubt_degrees(table: Table, lon: NDArray, lat: NDArray) -> None:
    """Point out positions with no unit that fit the range of another, if they are many or a comment names it."""
    many, notes = lon.size >= _TELLING_COUNT, table.notes.lower()
    fit_radians = np.abs(lon).max() <= 2 * np.pi and np.abs(lat).max() <= np.pi
    fit_hours = lon.min() >= 0 and lon.max() <= 24
    if fit_radians and (many or re.search(r"\brad(ians?)?\b", notes)):
        doubt(f"{table.path}: the positions are read as degrees, but fit the range of radians. Set `angle_units`.")
    elif fit_hours and (many or re.search(r"\b(hours?|hrs?)\b", notes)):
        doubt(f"{table.path}: the longitudes are read as degrees, but fit the range of hours. Set `angle_units`.")


def _frame(table: Table, named: str | None, lon: int, declared: str | None) -> str | None:
    """The frame that is `named` by the columns, stated by a keyword or `declared` in the config.

    Weaker signs of another frame, such as the name of the column `lon`, are pointed out.
    """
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
        sign = coordinates.implied_frame(table.names[lon]) or _mentioned_frame(table)
        if sign and sign != frame:
            read_as = frame or "being in the run's frame"
            doubt(f"{path}: the positions seem to be {sign}, but are read as {read_as}. Set `frame` to what they are.")
    if frame in ("equatorial", None):
        coordinates.doubt_equinox(path, table.names[lon], table.keywords)
    return frame


def _mentioned_frame(table: Table) -> str | None:
    """The frame that a table's comments and keywords speak of, if they speak of only one."""
    notes = table.notes.lower().replace("extragalactic", "")
    mentioned = set(re.findall("galactic|ecliptic|equatorial", notes))
    if {"RADESYS", "RADECSYS"} & set(table.keywords) or (table.from_text and re.search(r"\bra\W+dec\b", notes)):
        mentioned.add("equatorial")
    return mentioned.pop() if len(mentioned) == 1 else None
