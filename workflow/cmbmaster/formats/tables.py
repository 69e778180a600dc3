"""Named columns of numbers, from a text file or from the extension of a FITS file that is meant."""

import unicodedata
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.column_names import NameTest, Vocabulary, plain, unbracketed
from cmbmaster.formats.delimited_text import (
    SPACES,
    TextTable,
    declared_table,
    number,
    read_lines,
    table_below,
    table_of_numbers,
)
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.headings import Header, find_header, find_record_header
from cmbmaster.formats.opening import header_keywords, header_remarks, is_fits, numbered_tables, table_listing
from cmbmaster.formats.units import is_stated
from cmbmaster.sphere.healpix import Healpix

T = TypeVar("T")


@dataclass(frozen=True)
class Table:
    """The columns of a file, which the methods take by their position, counted from 0.

    A column is converted on demand, so that those which nobody asks for may hold anything.

    Attributes
    ----------
    path
        The file.
    names, units
        Of each column; empty strings where the file gives none.
    arrays
        The values (rows,) of each column. Those of a text file are its cells, as text.
    notes
        The titles and comments above a text table, or in a FITS header.
    keywords
        Those of a FITS table's headers.
    lines
        The line of each row of a text file.
    decimal_comma
        Whether a text file's numbers have decimal commas.
    common_unit
        What a text file's lines such as `unit: GHz` state without naming a column.
    is_headed
        False if the names may be just the words of a title.
    """

    path: str | Path
    names: tuple[str, ...]
    units: tuple[str, ...]
    arrays: tuple[NDArray, ...]
    notes: str = ""
    keywords: Mapping[str, Any] = field(default_factory=dict)
    lines: tuple[int, ...] = ()
    decimal_comma: bool = False
    common_unit: str = ""
    is_headed: bool = True

    @property
    def from_text(self) -> bool:
        """Whether the table is from a text file."""
        return bool(self.lines)

    @property
    def keys(self) -> list[str]:
        """The names, made `plain`."""
        return [plain(name) for name in self.names]

    def columns_named(self, test: NameTest) -> list[int]:
        """The columns whose `plain` names pass a `test`."""
        return [column for column, key in enumerate(self.keys) if test(key)]

    def first_named(self, test: NameTest) -> int | None:
        """The first column whose `plain` name passes a `test`, if any does."""
        return next(iter(self.columns_named(test)), None)

    def label(self, column: int) -> str:
        """A column's name with its unit, as in `TT [uK2]`."""
        name, unit = self.names[column], self.units[column]
        return unicodedata.normalize("NFKC", f"{name} [{unit}]".strip() if unit else name)

    def mention(self, column: int) -> str:
        """A column's position and heading, for messages."""
        label = self.label(column)
        return f"column {column} ({label})" if label else f"column {column}"

    def place(self, row: int) -> str:
        """Where a row, counted from 0, is in the file, for messages."""
        if self.from_text:
            return f"{self.path}, line {self.lines[row]}"
        return f"{self.path}, row {row + 1}"

    def holds_words(self, column: int) -> bool:
        """Whether a column holds no number at all, as one of remarks does."""
        if self.from_text:
            return bool(np.isnan(self._converted(column)).all())
        return self.arrays[column].dtype.kind in "SU"

    def numbers(self, column: int) -> NDArray:
        """A column as finite float64 (rows,), in the file's units."""
        values = self._converted(column)
        row = first_true(~np.isfinite(values))
        if row is not None:
            raise InputError(
                f"{self.place(row)}: {str(self.arrays[column][row])!r} in column {self.names[column] or column} is "
                "not a finite, unambiguous number. Write it with a decimal point and no thousands separator or "
                "unit, or remove the row."
            )
        return values

    def pair(self, first: int, second: int) -> tuple[NDArray, NDArray]:
        """The `numbers` of two columns that go together, row by row."""
        a, b = self.numbers(first), self.numbers(second)
        if a.size != b.size:
            raise InputError(
                f"{self.path}: {self.mention(first)} has {a.size} values and {self.mention(second)} has {b.size}. "
                "Write one number in each cell."
            )
        return a, b

    def _converted(self, column: int) -> NDArray:
        """A column as float64 (rows,), with NaN where a cell is no number."""
        cells = self.arrays[column]
        if self.from_text:
            return np.array([number(cell, self.decimal_comma) for cell in cells])
        if cells.dtype.kind in "iuf":
            return cells.astype(float)
        return np.full(len(cells), np.nan)


def first_true(flags: NDArray) -> int | None:
    """The position of the first of some `flags` (n,) that is true, if any is."""
    return int(np.argmax(flags)) if flags.any() else None


def column_index(path: str | Path, names: Sequence[str], column: int | str, key: str) -> int:
    """The position among `names` of a `column` given by name or by number, counted from 0, as the config's `key`."""
    if isinstance(column, str):
        for fold in (str.strip, plain):
            found = [i for i, name in enumerate(names) if name and fold(name) == fold(column)]
            if len(found) == 1:
                return found[0]
    if str(column).isdecimal() and int(column) < len(names):
        return int(column)
    raise InputError(f"{path} has no single column {column!r}. Set `{key}` from these: {listing(names)}.")


def listing(names: Sequence[str]) -> str:
    """The positions and `names` of columns, for a message."""
    return ", ".join(f"{i} ({name})" if name else str(i) for i, name in enumerate(names))


def multipoles(table: Table, column: int, remedy: str) -> NDArray:
    """A column of increasing whole numbers from 0 up, as integers (rows,). `remedy` ends the message if it is not."""
    values = table.numbers(column)
    row = first_true(~are_multipoles(values))
    if row is not None:
        raise InputError(f"{table.place(row)}: {values[row]:g} is not a multipole. {remedy}")
    ell = np.rint(values).astype(np.int64)
    row = first_true(np.diff(ell) <= 0)
    if row is not None:
        raise InputError(
            f"{table.place(row + 1)}: ell goes from {ell[row]} to {ell[row + 1]}. "
            f"Sort the rows by ell and give each once. {remedy}"
        )
    return ell


def are_multipoles(values: NDArray) -> NDArray:
    """Which of some `values` are whole numbers that ell can have, to within rounding."""
    whole = np.rint(values)
    return (np.abs(values - whole) <= 1e-6) & (whole >= 0) & (whole <= 1e9)


def first_multipole(table: Table, column: int) -> int:
    """The ell of the first value of `column`, in a table that lists no ell: 0, unless a FITS header gives another."""
    lmin = _numeric_keyword(table, "LMIN", "ELLMIN", "MIN-LPOL")
    lmax = _numeric_keyword(table, "LMAX", "ELLMAX", "MAX-LPOL")
    if lmin is None or not 0 < lmin < 1e6:
        return 0
    values = table.numbers(column)
    if lmax is not None and values.size == lmax - lmin + 1:
        return int(lmin)
    if values.size - 1 != lmax and values[: int(lmin)].any():
        doubt(f"{table.path} has LMIN = {lmin}, but its rows are counted from ell 0. Add a column ELL to settle it.")
    return 0


def _numeric_keyword(table: Table, *spellings: str) -> float | None:
    """The value of the first of these keywords that is a number."""
    for keyword in spellings:
        if isinstance(table.keywords.get(keyword), int | float):
            return table.keywords[keyword]
    return None


def look_alikes(table: Table, column: int, others: Iterable[int]) -> list[int]:
    """Those columns of `others` that are mostly within a factor of 3 of `column`, and so may be of its kind."""
    values = table.numbers(column)[:50]
    nonzero = values != 0
    alike = []
    for other in others:
        try:
            rival = table.pair(column, other)[1][:50]
        except InputError:
            continue
        with np.errstate(all="ignore"):
            ratio = rival[nonzero] / values[nonzero]
        if 2 * np.count_nonzero((ratio > 1 / 3) & (ratio < 3)) > ratio.size:
            alike.append(other)
    return alike


def from_table(path: str | Path, vocabulary: Vocabulary, hdu: int | str | None, interpret: Callable[[Table], T]) -> T:
    """What a reader makes of the table in a text or FITS file.

    Parameters
    ----------
    path
        The file.
    vocabulary
        The names of the columns that the reader wants.
    hdu
        The FITS table, by number or EXTNAME. Without it the first is used if it can be, with a warning if another
        might be meant. Otherwise exactly one table must have such columns.
    interpret
        The reader. It raises an InputError for a table that it cannot use.
    """
    if is_fits(path):
        return _from_fits(path, vocabulary.knows, hdu, interpret)
    if hdu is not None:
        raise InputError(f"{path} is not a FITS file, so `hdu` does not apply. Remove it.")
    return _from_text(path, vocabulary, interpret)


# Text files


def read_rows(path: str | Path) -> TextTable:
    """The rows of a text table of numbers, and the lines above them."""
    lines = read_lines(path)
    return declared_table(path, lines) or table_of_numbers(path, lines)


def text_table(path: str | Path, text: TextTable, header: Header) -> Table:
    """The table of the file at `path`, which has the rows `text` and this `header`."""
    return Table(
        path,
        header.names,
        header.units,
        arrays=tuple(np.array(list(text.rows.values()), dtype=object).T),
        notes="\n".join(line.note for line in text.preamble),
        lines=tuple(text.rows),
        decimal_comma=text.has_decimal_comma,
        common_unit=header.common_unit,
        is_headed=header.is_certain,
    )


def _from_text(path: str | Path, vocabulary: Vocabulary, interpret: Callable[[Table], T]) -> T:
    """What `interpret` makes of a text table. If a line might be a title or headings and that matters, it is said."""
    text = read_rows(path)
    header, other = find_header(path, text, vocabulary)
    try:
        result = interpret(text_table(path, text, header))
    except InputError as error:
        if other is not None:
            raise InputError(f"{error} {_ambiguity(header, other)}.") from None
        if header.line and quietly(interpret, text_table(path, text, Header.blank(text.width))) is not None:
            raise InputError(f"{error} If line {header.line.number} is a title, begin it with `title:`.") from None
        raise
    if other is None or vocabulary.chosen:
        return result

    other_result = quietly(interpret, text_table(path, text, other))
    if other_result is not None:
        # `wavenumber total Cl` gives the same either way, but as headings it points to a column that is not read.
        named = [column for column, name in enumerate(other.names) if vocabulary.is_value(plain(name))]
        points_further = bool(vocabulary.keys) and min(named, default=0) > 1
        depends_on_it = points_further or not same_values(result, other_result)
    elif header.line:  # headings that a reader cannot do without, such as `bright ra dec`, may be a title just the same
        depends_on_it = text.width > 2
    else:  # headings such as `radius raw beam` may be refused only for want of a key
        depends_on_it = bool(vocabulary.is_axis(plain(other.names[0])))
    if depends_on_it:
        by_config = f", or set {vocabulary.keys}" if vocabulary.keys else ""
        ambiguity = _ambiguity(header, other)
        doubt(f"{path}: which columns are read depends on a line that is ambiguous. {ambiguity}{by_config}.")
    return result


def _ambiguity(header: Header, other: Header) -> str:
    """For messages: how the line is read on which `header` and the `other` differ, and how to settle it."""
    line = header.line or other.line
    assert line is not None
    reading = "headings, but may be a title" if header.line else "a title, but may be headings"
    return (
        f"Line {line.number} ({line.text.strip()[:60]!r}) is taken for {reading}. "
        "To say which, begin it with `title:` or `columns:`"
    )


def quietly(interpret: Callable[[Table], T], table: Table) -> T | None:
    """What `interpret` makes of a table, without its warnings. None if it refuses the table."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return interpret(table)
        except InputError:
            return None


def same_values(first: Any, second: Any) -> bool:
    """Whether two results of one reader, which may be dataclasses, dicts or tuples of arrays, are equal."""
    if is_dataclass(first):
        compared = [each.name for each in fields(first) if each.compare]
        return all(same_values(getattr(first, name), getattr(second, name)) for name in compared)
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(same_values(first[key], second[key]) for key in first)
    return np.array_equal(first, second)


def read_records(path: str | Path, is_label: NameTest, known: NameTest) -> Table | None:
    """A text table of named things, whose cells may be text or blank. None if it has no header.

    `is_label` recognises the `plain` name of the column that names the things, and `known` those of all the columns.
    """
    lines = read_lines(path)
    text = declared_table(path, lines)
    if text:
        return text_table(path, text, Header(text.names, text.units))
    headings = find_record_header(lines, is_label, known)
    if headings is None:
        return None

    likeliest = headings.separator
    if likeliest == SPACES and (headings.line.is_comment or ", " in lines[-1].text):
        likeliest = ","
    text = table_below(path, lines, headings.line, len(headings.cells), likeliest)

    (_, first_row), *others = text.rows.items()
    cells = [unbracketed(cell) for cell in first_row]
    has_label = any(is_stated(cell) for key, cell in zip(headings.keys, cells, strict=True) if is_label(key))
    has_number = any(np.isfinite(number(cell.replace(",", "."))) and cell != "1" for cell in cells)
    if not others or has_label or has_number:
        return text_table(path, text, Header(headings.names, headings.units))
    units = tuple(own or cell for own, cell in zip(headings.units, cells, strict=True))  # the first row has the units
    return text_table(path, replace(text, rows=dict(others)), Header(headings.names, units))


# FITS files


def fits_table(path: str | Path, hdu: Any, primary: Any) -> Table:
    """The astropy table `hdu` of the open file at `path`, whose primary header is `primary`."""
    arrays = tuple(fits_column(hdu, i).ravel() for i in range(len(hdu.columns)))
    if not arrays or not arrays[0].size:
        raise InputError(f"{path} has an empty table. Write the file again.")
    return Table(
        path,
        names=tuple(column.name or "" for column in hdu.columns),
        units=tuple(column.unit or "" for column in hdu.columns),
        arrays=arrays,
        notes=f"{header_remarks(primary)}\n{header_remarks(hdu.header)}",
        keywords=header_keywords(primary, hdu.header),
    )


def fits_column(hdu: Any, key: int | str, rows: slice = slice(None)) -> NDArray:
    """Those `rows` of the column `key` of an astropy table `hdu`, scaled by TSCAL and TZERO, with NaN for TNULL."""
    values, column = np.array(hdu.data[rows].field(key)), hdu.columns[key]
    if not isinstance(column.null, int) or values.dtype.kind not in "iuf":
        return values
    missing = column.null * (column.bscale or 1) + (column.bzero or 0)
    return np.where(values == missing, np.nan, values)


def table_with(path: str | Path, key: str) -> Table | None:
    """The table of a FITS file that has a column with the `plain` name `key`, if exactly one does."""
    with numbered_tables(path) as (tables, primary):
        found = [table for table in tables.values() if _has_column(table, lambda name: name == key)]
        return fits_table(path, found[0], primary) if len(found) == 1 else None


def _from_fits(path: str | Path, known: NameTest, hdu: int | str | None, interpret: Callable[[Table], T]) -> T:
    """What `interpret` makes of the first table of a FITS file, or else of the only other that has `known` columns."""
    first_table = only_rival = None
    with numbered_tables(path, hdu) as (tables, primary):
        not_maps = [n for n, table in tables.items() if not _is_map(table)]
        if not not_maps:
            raise InputError(f"{path}: table {table_listing(tables)} is a HEALPix map. Check the file and `hdu`.")
        first = min(tables)
        named = [n for n in not_maps if _has_column(tables[n], known)]
        rivals = [n for n in named or not_maps if n != first]
        if first in not_maps and (tables[first].header["NAXIS2"] or not rivals):
            first_table = fits_table(path, tables[first], primary)
        if len(rivals) == 1 and first not in named:
            only_rival = fits_table(path, tables[rivals[0]], primary)
        choices = table_listing({n: tables[n] for n in not_maps if n == first or n in rivals})

    if first_table:
        try:
            result = interpret(first_table)
        except InputError as error:
            if not rivals:
                raise
            if first in named or not named:
                raise InputError(f"{error} If another table is meant, set `hdu` from these: {choices}.") from None
        else:
            if rivals:
                doubt(f"{path} has several tables, and the first is read. Set `hdu` to say which: {choices}.")
            return result
    if only_rival is None:
        raise InputError(f"{path} has several tables that might be meant. Set `hdu` from these: {choices}.")
    return interpret(only_rival)


def _has_column(hdu: Any, known: NameTest) -> bool:
    """Whether an astropy table has a column whose `plain` name is `known`."""
    return any(known(plain(column.name or "")) for column in hdu.columns)


def _is_map(hdu: Any) -> bool:
    """Whether an astropy table is a HEALPix map, whole or partial."""
    keywords = header_keywords(hdu.header)
    if "ORDERING" not in keywords or not isinstance(keywords.get("NSIDE"), int) or not hdu.columns:
        return False
    size = hdu.header["NAXIS2"] * np.prod(hdu.columns.dtype[0].shape)
    return bool(size == Healpix(keywords["NSIDE"]).npix or plain(hdu.columns[0].name or "") == "pixel")
