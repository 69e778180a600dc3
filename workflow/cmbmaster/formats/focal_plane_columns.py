"""Which column of a focal plane's table holds which key of a detector, in which unit, and with which values.

Each key ends in its own unit, if it has one: `knee_hz`, `net_uk_sqrt_s`.
"""

import difflib
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from cmbmaster.errors import InputError
from cmbmaster.formats.column_names import plain
from cmbmaster.formats.delimited_text import number
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.tables import Table, column_index
from cmbmaster.formats.units import (
    DEGREES,
    DIMENSIONLESS,
    MICROKELVIN,
    angle_unit,
    doubt_thermodynamic,
    is_stated,
    temperature_unit,
)

if TYPE_CHECKING:
    from pandas import DataFrame

Place = tuple[str, ...]  # of a key in a detector's section of the config, such as ("beam", "angle_deg")


def _unprefixed(section: str, keys: str) -> dict[str, Place]:
    """The places of some `keys` of a `section`, whose columns have the keys' own names."""
    return {key: (section, key) for key in keys.split()}


def _prefixed(section: str, keys: str) -> dict[str, Place]:
    """The places of some `keys` of a `section`, whose columns' names begin with the section's."""
    return {f"{section}_{key}": (section, key) for key in keys.split()}


# The columns, each with its place among a detector's keys. Those that have none go into others.
NUMBERS: dict[str, Place] = {
    **dict.fromkeys(("along_deg", "across_deg", "distance_deg", "bearing_deg", "leakage"), ()),
    **{key: (key,) for key in ("angle_deg", "efficiency", "weight")},
    **_unprefixed("beam", "fwhm_arcmin ellipticity"),
    **_prefixed("beam", "angle_deg"),
    **_unprefixed("noise", "net_uk_sqrt_s knee_hz slope plateau_hz"),
    **_prefixed("glitches", "rate_hz amplitude_uk decay_s"),
    **_prefixed("pickup", "amplitude_uk period_deg phase_deg scatter"),
    **_prefixed("pointing_error", "along_arcmin across_arcmin"),
}
TEXTS: dict[str, Place] = {
    "name": (),
    **_prefixed("beam", "file kind column hdu angle_units normalise"),
    **_prefixed("noise", "file quantity units hdu plugin estimate per_segment"),
}
PLACES = TEXTS | NUMBERS
_SYNONYMS = {
    "name": ("detector", "det", "detectorname", "detname"),
    "angle_deg": ("polangle", "polarisationangle", "polarizationangle"),
    "efficiency": ("polefficiency",),
    "leakage": ("polleakage",),
    "knee_hz": ("fknee", "kneefrequency"),
}
_TELLING = ("along_deg", "across_deg", "fwhm_arcmin", "net_uk_sqrt_s", "knee_hz")  # by their first word alone

_UNIT_ENDING = re.compile(r"(.*?)(?:_(deg|arcmin|hz|uk_sqrt_s|uk|s))?")
_ROOT_SECOND = re.compile(r"(?:sqrt|root|rt|√)s(?:ec(?:ond)?)?$|s(?:ec)?(?:1/?2|0?\.5|05)$|^s1/2")
_FACTORS = {
    "hz": {"hz": 1.0, "hertz": 1.0, "1/s": 1.0, "s-1": 1.0, "mhz": 1e-3, "uhz": 1e-6, "μhz": 1e-6, "khz": 1e3},
    "s": {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6},
    "": {DIMENSIONLESS: 1.0, "1": 1.0, "%": 0.01, "percent": 0.01},
}
_UNIT_CHOICES = {
    **dict.fromkeys(("deg", "arcmin"), "deg, arcmin, arcsec or rad"),
    "hz": "Hz or mHz",
    "s": "s or ms",
    "uk": "K, mK or uK",
    "uk_sqrt_s": "K, mK or uK, times sqrt(s) and thermodynamic",
    "": "% or none",
}


@dataclass(frozen=True)
class Source:
    """Where a key's values are: the sum of some `columns`, times a `factor`. The config may state their `units`."""

    columns: Sequence[int | str]
    units: str | None = None
    factor: float = 1.0


# Which column holds which key


@cache
def _keys_by_stem() -> dict[str, str]:
    """The key of each `plain` name that a column may have before its unit, longest first."""
    keys = {}
    for key, place in PLACES.items():
        with_section = "_".join(place) or key
        for stem in (_stem_and_unit(key)[0], _stem_and_unit(with_section)[0], *_SYNONYMS.get(key, ())):
            keys[plain(stem)] = key
    return {stem: keys[stem] for stem in sorted(keys, key=len, reverse=True)}


@cache
def recognised(heading: str) -> tuple[str, str] | None:
    """The key that a column's `plain` name stands for, and the unit that the name ends in, if any."""
    for stem, key in _keys_by_stem().items():
        if not heading.startswith(stem):
            continue
        unit = heading.removeprefix(stem)
        if not unit or (key in NUMBERS and unit != "1" and _conversion(unit, _stem_and_unit(key)[1])):
            return key, unit
    return None


def matches(text: str, pattern: str) -> bool:
    """Whether a text is the `pattern` itself, or fits it as a file's name would."""
    return text == pattern or fnmatchcase(text, pattern)


def is_ignored(name: str, ignore: Sequence[str]) -> bool:
    """Whether a column's name fits one of the patterns to `ignore`, in either case."""
    return any(matches(name.lower(), pattern.lower()) for pattern in ignore)


def sources_in(
    table: Table, named: Mapping[str, Source], ignore: Sequence[str], used: Collection[int]
) -> dict[str, Source]:
    """The source of each key that a table has.

    Parameters
    ----------
    table
        The focal plane's table.
    named
        The sources that the config names. The others are found by their headings.
    ignore
        Patterns for the names of columns to pass over.
    used
        The columns that have another purpose, and so are not pointed out as unread.
    """
    taken: set[int] = set()
    for key, source in named.items():
        taken.update(_indices(table, key, source))
    headings = {plain(name) for name in table.names if not is_ignored(name, ignore)}

    sources, unknown = dict(named), []
    for index, name in enumerate(table.names):
        if index in taken or is_ignored(name, ignore):
            continue
        key, unit = recognised(plain(name)) or ("", "")
        yields_to_exact_name = plain(name) != plain(key) and plain(key) in headings
        if not key or key in named or yields_to_exact_name:
            if index not in used:
                unknown.append(index)
            continue
        if key in sources:
            rival = table.mention(int(sources[key].columns[0]))
            raise InputError(f"{table.path}: {rival} and {table.mention(index)} both give {key}. `ignore` one.")
        if is_stated(table.units[index]):
            sources[key] = Source([index])
        else:
            _require_unit(table, index, key, unit)
            sources[key] = Source([index], unit or None)

    if "name" not in sources:
        raise InputError(f"{table.path}: `ignore` leaves out the detectors' names. Set `columns.name`.")
    _check_unknown(table, unknown, sources)
    return sources


def _indices(table: Table, key: str, source: Source) -> list[int]:
    """The positions of the columns of a key's `source`, which may give a heading with or without its unit."""
    with_units = {plain(table.label(index)): index for index in range(len(table.names))}
    indices = []
    for column in source.columns:
        heading = plain(column) if isinstance(column, str) else ""
        if heading and heading in with_units and heading not in table.keys:
            indices.append(with_units[heading])
        else:
            indices.append(column_index(table.path, table.names, column, f"columns.{key}"))
    return indices


def _require_unit(table: Table, index: int, key: str, in_name: str) -> None:
    """Refuse the column of a `key` that needs a unit, unless there is one `in_name`."""
    if key in NUMBERS and _stem_and_unit(key)[1] and not in_name:
        raise InputError(
            f"{table.path}: {table.mention(index)} does not state its unit. Head it {key}, or set "
            f"`columns: {{{key}: {{column: {table.names[index]}, units: ...}}}}`."
        )


def _check_unknown(table: Table, unknown: Sequence[int], found: Collection[str]) -> None:
    """Refuse the `unknown` columns that look like a misspelt key that is not `found`, and point out the others."""
    wanted = {plain(key): key for key in PLACES if key not in found}
    for index in unknown:
        first_word = re.split(r"[\W_]", table.names[index].lower())[0]
        close = [plain(key) for key in _TELLING if key not in found and key.startswith(f"{first_word}_")]
        close += difflib.get_close_matches(plain(table.label(index)), wanted, n=1, cutoff=0.86)
        if close:
            raise InputError(
                f"{table.path}: {table.mention(index)} is unknown; did you mean {wanted[close[0]]}? Correct it, or "
                "name it under `columns` or `ignore`."
            )
    numeric = [table.names[index] or str(index) for index in unknown if not table.holds_words(index)]
    if numeric:
        doubt(f"{table.path}: these columns are not read: {', '.join(numeric)}. Name them under `columns` or `ignore`.")


# Values


def cells_of(table: Table, index: int) -> "DataFrame":
    """A column's cells as `text`, which is empty for a blank, and as a `number`, which is NaN unless it is finite."""
    import pandas as pd

    values = table.arrays[index]
    if values.size != min(each.size for each in table.arrays) or values.dtype.kind not in "OSUbiuf":
        raise InputError(f"{table.path}: {table.mention(index)} has several values in a row. Give each its column.")
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    text = pd.Series(values.astype(str), dtype=object).str.strip()

    if values.dtype.kind == "b":
        numbers = pd.Series(values.astype(float))
    else:  # by way of the text, so that 0.1 in single precision is as it was typed, and not 0.100000001
        numbers = text.map(lambda cell: number(cell, table.decimal_comma)).astype(float)
    if values.dtype.kind == "f":
        text = text.str.removesuffix(".0").mask(np.isnan(values), "")
    return pd.DataFrame({"text": text, "number": numbers.where(np.isfinite(numbers))})


def values_of(table: Table, key: str, source: Source, rows: Sequence[int]) -> list[Any]:
    """A `key`'s value in some `rows`, from its `source` and in the unit that it ends in. None stands for a blank."""
    indices = _indices(table, key, source)
    if key in TEXTS:
        if len(indices) > 1 or source.factor != 1:
            raise InputError(f"{table.path}: {key} is text, so `columns.{key}` takes one column and no `factor`.")
        return [text or None for text in cells_of(table, indices[0])["text"].iloc[rows]]

    factors = [source.factor * _to_unit(table, index, key, source.units) for index in indices]
    terms = [_numbers(table, index, rows) for index in indices]
    values = terms[0]
    if factors != [1]:
        values = [tidied(float(np.dot(factors, row))) for row in zip(*terms, strict=True)]
    return [None if np.isnan(value) else value for value in values]


def tidied(value: float) -> float:
    """A `value` without the last bits of a conversion, so that 1.3e-4 K is the 130 µK that one would type."""
    return float(f"{value:.12g}") + 0.0  # adding 0 turns −0 into 0


def _numbers(table: Table, index: int, rows: Sequence[int]) -> list[float]:
    """A column's numbers in some `rows`, with NaN for a blank."""
    cells = cells_of(table, index).iloc[rows]
    faulty = cells["text"][cells["number"].isna() & (cells["text"] != "")]
    if not faulty.empty:
        raise InputError(
            f"{table.place(faulty.index[0])}: {faulty.iloc[0]!r} in {table.mention(index)} is not a finite, "
            "unambiguous number. Write it with a decimal point and no thousands separator or unit, or `exclude` "
            "the row."
        )
    return cells["number"].tolist()


# Units


def _to_unit(table: Table, index: int, key: str, declared: str | None) -> float:
    """The factor that turns a column into the unit of its `key`. One that is not understood yields to the config's."""
    wanted, where = _stem_and_unit(key)[1], f"{table.path}: {table.mention(index)}"
    stated = [unit for unit in (table.units[index], _unit_in_name(table.names[index], wanted)) if is_stated(unit)]
    if declared and not _conversion(declared, wanted):
        raise InputError(f"{where}: `units: {declared}` does not fit {key}. Use {_UNIT_CHOICES[wanted]}.")

    factors = {}
    for unit in filter(None, (*stated, declared)):
        factor = _conversion(unit, wanted)
        if factor:
            factors[unit] = factor
        elif not declared and key != "weight":  # weights are relative, so any unit will do
            remedy = f"Convert it, or say what it means with `units` under `columns.{key}`."
            if key == "net_uk_sqrt_s" and "hz" in unit.lower():
                remedy += " If it is one-sided, give `factor: 0.70711` too."
            raise InputError(f"{where} is in {unit}, but {key} takes {_UNIT_CHOICES[wanted]}. {remedy}")
    if len(set(factors.values())) > 1:
        raise InputError(f"{where} is said to be in both {' and '.join(factors)}. Correct its heading, or `units`.")
    if wanted.startswith("uk") and not declared:
        doubt_thermodynamic(table.path, f"{table.names[index]}\n{table.notes}")
    return next(iter(factors.values()), 1.0)


def _stem_and_unit(key: str) -> tuple[str, str]:
    """A key without its unit, and that unit: knee and hz for knee_hz. The unit is empty for a pure number."""
    match = _UNIT_ENDING.fullmatch(key)
    assert match is not None
    return match[1], match[2] or ""


def _conversion(spelt: str, wanted: str) -> float | None:
    """The factor from the unit that is `spelt` to the one that a key ends in, or None if it is not of that kind."""
    text = re.sub(r"[\s_*^·×()\[\]{}$\\]", "", unicodedata.normalize("NFKC", spelt).lower()).replace("⁄", "/")
    if wanted in DEGREES:
        unit = angle_unit(spelt)
        if unit and re.fullmatch(r"(in)?(arc-?)?(deg|rad|a?min|a?sec|°)[a-z]{0,4}", text):
            return DEGREES[unit] / DEGREES[wanted]
        return None
    if wanted in _FACTORS:
        return _FACTORS[wanted].get(text)
    if wanted == "uk_sqrt_s":
        text = _ROOT_SECOND.sub("", text).rstrip(".-")
    try:
        return MICROKELVIN[temperature_unit(text)]
    except InputError:
        return None


def _unit_in_name(name: str, wanted: str) -> str | None:
    """The longest ending of a column's `name`, after its first word, that is a unit of the `wanted` kind."""
    for gap in re.finditer(r"[\s_/.]+", name):
        if _conversion(name[gap.end() :], wanted):
            return name[gap.end() :]
    return None
