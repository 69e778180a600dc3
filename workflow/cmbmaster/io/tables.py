"""Detector noise spectra and source catalogues."""

import re
import unicodedata
from pathlib import Path
from typing import Literal

import numpy as np

from cmbmaster.arrays import Array
from cmbmaster.errors import InputError
from cmbmaster.io.columns import Table, column_index, listing, plain, read_table
from cmbmaster.io.metadata import agreed
from cmbmaster.io.units import DEGREES, angle_unit, file_frame, file_units

_FREQUENCY = re.compile(r"(f|nu|freqs?|frequency|frequencies)(in)?(?P<unit>[mk]?hz)?")
_LEVEL = re.compile(r"(noise)?(psd|asd|net|power|amplitude|noise).*")
_HERTZ = {"": 1.0, "hz": 1.0, "1s": 1.0, "s1": 1.0, "mhz": 1e-3, "khz": 1e3}
_KELVIN = re.compile(r"(?<![a-zμ])((?:u|μ|mu|micro|m|n)?k(?:_?(?:cmb|rj))?)(?:\)?(?:\^|\*\*)?(2))?(?![a-qt-z])")

_SUFFIX = r"(j?2000|icrs)?(deg(rees?)?|rad)?"
_COORDINATES = (
    ("equatorial", rf"(ra|rightascension){_SUFFIX}", rf"(dec?|decl|declination){_SUFFIX}"),
    ("galactic", rf"(glong?|gall|l|lii){_SUFFIX}", rf"(glat|galb|b|bii){_SUFFIX}"),
    ("ecliptic", rf"elong?{_SUFFIX}", rf"elat{_SUFFIX}"),
    (None, rf"(long?|longitude){_SUFFIX}", rf"(lat|latitude){_SUFFIX}"),
)


def _noise_columns(table: Table, quantity: str) -> tuple[int, int]:
    frequency = next((i for i, key in enumerate(table.keys) if _FREQUENCY.fullmatch(key)), 0)
    others = [i for i in range(len(table.keys)) if i != frequency]
    named = [i for i in others if _LEVEL.fullmatch(table.keys[i])]
    for candidates in (others, [i for i in named if quantity in table.keys[i]], named):
        if len(candidates) == 1:
            return frequency, candidates[0]
    raise InputError(
        f"{table.path} has the columns {listing(table.names)}. Keep two, frequency in Hz and then the "
        f"noise, or head them `frequency` and `{quantity}`."
    )


def _hertz(table: Table, column: int) -> float:
    match = _FREQUENCY.fullmatch(table.keys[column])
    unit = plain(table.units[column]) or (match and match["unit"]) or ""
    if unit not in _HERTZ:
        raise InputError(f"{table.path}: the frequencies are in {table.units[column]!r}. Give them in Hz.")
    return _HERTZ[unit]


def read_noise_table(
    path: str | Path, *, quantity: Literal["psd", "asd"], units: str | None = "uK"
) -> tuple[Array, Array]:
    """Ascending frequencies in Hz, and the noise power in µK² s, which is NET² for white noise.

    The file gives that power (psd) in `units`² s, or its square root (asd) in `units` √s. A file that calls
    itself one-sided has twice that power; one headed "per Hz" must say which it is. 0 Hz is dropped.
    """
    if quantity not in ("psd", "asd"):
        raise InputError(f"{path}: `quantity` is {quantity!r}. Use psd for a power or asd for its square root.")
    table = read_table(path, lambda key: _FREQUENCY.fullmatch(key) or _LEVEL.fullmatch(key))
    x, y = _noise_columns(table, quantity)
    label = unicodedata.normalize("NFKC", f"{table.names[y]} {table.units[y]}").lower()
    factor = _microkelvin(path, label, quantity, units)
    frequency, level = table.numbers(x) * _hertz(table, x), table.numbers(y)
    for row in np.flatnonzero((frequency < 0) | ((level <= 0) & (frequency > 0)))[:1]:
        raise InputError(
            f"{table.place(row)}: the noise is {level[row]:g} at {frequency[row]:g} Hz. "
            "Both must be positive: give linear values, not logarithms."
        )
    order = np.argsort(frequency)[np.count_nonzero(frequency == 0) :]
    if order.size < 2 or np.any(np.diff(frequency[order]) == 0):
        raise InputError(f"{path} needs two or more frequencies, each once. Check the order of its columns.")
    power = factor**2 * level[order] ** (1 if quantity == "psd" else 2)
    return frequency[order], power / _sides(table, label)


def _microkelvin(path: str | Path, label: str, quantity: str, units: str | None) -> float:
    """The factor to µK, once the column's heading is found to agree with `quantity` and `units`."""
    named, kelvin = re.search(r"[pa]sd", label), _KELVIN.search(label)
    if units and quantity == "psd":
        units = re.sub(r"(\^|\*\*)?[2²]$", "", units)
    factor = file_units(path, kelvin[1] if kelvin else None, units)[1]
    agreed(path, "quantity", named[0] if named else None, quantity)
    agreed(path, "quantity", ("psd" if kelvin[2] else "asd") if kelvin else None, quantity)
    return factor


def _sides(table: Table, label: str) -> int:
    """2 for a one-sided density, which holds the power of the negative frequencies too."""
    stated = set(re.findall(r"(one|single|two|double)[ _-]?sided", f"{label} {table.notes.lower()}"))
    one, two = bool(stated & {"one", "single"}), bool(stated & {"two", "double"})
    if one == two and (one or "hz" in label):
        raise InputError(
            f"{table.path} gives the noise per Hz, which is 2 NET² if one-sided (as from scipy.signal.welch) "
            "and NET² if two-sided. Say which in a first line, `# one-sided` or `# two-sided`."
        )
    return 2 if one else 1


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


def _degrees(table: Table, column: int) -> Array:
    label = f"{table.names[column]} {table.units[column]}"
    if plain(table.units[column]) in ("h", "hr", "hour", "hours", "hourangle"):
        return 15 * table.numbers(column)
    return table.numbers(column) * DEGREES[angle_unit(label) or "deg"]


def read_catalogue(
    path: str | Path,
    *,
    lon_column: int | str | None = None,
    lat_column: int | str | None = None,
    frame: str | None = None,
) -> tuple[Array, Array, str | None]:
    """Longitudes and latitudes in degrees, and their frame if the file or `frame` states it."""
    table = read_table(path, _is_coordinate)
    frame = file_frame(path, None, frame)
    named, x, y = _position_columns(table, lon_column, lat_column, frame)
    lon, lat = _degrees(table, x), _degrees(table, y)
    for row in np.flatnonzero((np.abs(lat) > 90 + 1e-5) | (np.abs(lon) > 360 + 1e-4))[:1]:
        raise InputError(
            f"{table.place(row)}: longitude {lon[row]:g}° and latitude {lat[row]:g}° are not on the sphere. "
            "Give degrees, and check `lon_column` and `lat_column`."
        )
    return lon, np.clip(lat, -90, 90), file_frame(path, named or table.keywords.get("COORDSYS"), frame)
