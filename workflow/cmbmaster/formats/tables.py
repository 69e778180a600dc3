"""Named columns of numbers, from a text file or from the extension of a FITS file that is meant."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.delimited_text import TextTable, read_text_records, read_text_table
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.opening import header_keywords, header_remarks, is_fits, numbered_tables, table_listing
from cmbmaster.formats.units import is_stated
from cmbmaster.sphere.healpix import Healpix

ELL_NAMES = frozenset({"l", "ell", "ells", "ls", "el", "multipole", "multipoles", "multipolel"})

_BRACKETED_UNIT = re.compile(r"(.*?)\s*(?:\[(.*)\]|\(([^+]*)\))")

T = TypeVar("T")
Known = Callable[[str], object]


@dataclass(frozen=True)
class Table:
    """The columns of the file at `path`, which the methods take by their position, counted from 0.

    They are converted on demand, so that those which nobody asks for may hold anything. A text file has `text`;
    a FITS table has `arrays`, one for each column, and its headers' `keywords`.
    """

    path: str | Path
    names: tuple[str, ...]  # empty strings if there is no header
    units: tuple[str, ...]
    notes: str = ""  # the titles and comments above a text table, or in a FITS header
    text: TextTable | None = None
    arrays: tuple[NDArray, ...] = ()
    keywords: Mapping[str, Any] = field(default_factory=dict)
    headed: bool = True  # false if the names may be just the words of a comment

    @property
    def keys(self) -> list[str]:
        """The names, made `plain`."""
        return [plain(name) for name in self.names]

    def label(self, column: int) -> str:
        """A column's heading, for messages and for looking into."""
        name, unit = self.names[column], self.units[column]
        return unicodedata.normalize("NFKC", f"{name} [{unit}]".strip() if unit else name)

    def mention(self, column: int) -> str:
        """A column's position and heading, for messages."""
        return f"column {column} ({self.label(column)})" if self.headed and self.label(column) else f"column {column}"

    def pair(self, first: int, second: int) -> tuple[NDArray, NDArray]:
        """The `numbers` of two columns that go together, row by row."""
        a, b = self.numbers(first), self.numbers(second)
        if a.size != b.size:
            raise InputError(
                f"{self.path}: {self.mention(first)} has {a.size} values and {self.mention(second)} has {b.size}. "
                "Write one number in each cell."
            )
        return a, b

    def place(self, row: int) -> str:
        """Where a row, counted from 0, is in the file, for messages."""
        return f"{self.path}, line {self.text.rows[row].line}" if self.text else f"{self.path}, row {row + 1}"

    def is_text(self, column: int) -> bool:
        """Whether a column holds no number at all, as one of remarks does."""
        if self.text:
            return all(self.text.number(row.cells[column]) is None for row in self.text.rows)
        return self.arrays[column].dtype.kind in "SU"

    def numbers(self, column: int) -> NDArray:
        """A column as finite float64 (rows,), in the file's units."""
        if self.text:
            cells: Any = [row.cells[column] for row in self.text.rows]
            values = np.array([self.text.number(cell) for cell in cells], dtype=float)
        else:
            cells = self.arrays[column]
            values = cells.astype(float) if cells.dtype.kind in "iuf" else np.full(len(cells), np.nan)
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(
                f"{self.place(row)}: {str(cells[row])!r} in column {self.names[column] or column} is not a "
                "finite, unambiguous number. Write it with a decimal point and no thousands separator or "
                "unit, or remove the row."
            )
        return values


def plain(name: str) -> str:
    """A column's name in lower case, without punctuation: D_ell^TT becomes delltt."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).lower())


def words(name: str) -> set[str]:
    """The runs of letters and of digits in a name, in lower case: RA_deg and raDeg both hold ra and deg."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return set(re.findall(r"[^\W\d_]+|\d+", spaced.lower()))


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


def read_table(path: str | Path, known: Callable[[str], object]) -> Table:
    """A text table. `known` recognises plain column names, which tells a header from other comments."""
    text = read_text_table(path)
    names, units = _header(path, text, known)
    headed = any(known(plain(name)) for name in names) or names in text.headings[-1:]
    return Table(path, names, units, text.notes, text, headed=headed)


def read_records(path: str | Path, is_key: Known, known: Known) -> Table | None:
    """A text table of named things, whose cells may be text or blank. None if no line heads a column `is_key`.

    `is_key` recognises the `plain` name of the column that names them, and `known` those of all the columns.
    """

    def merit(cells: tuple[str, ...]) -> float:
        keys = [plain(_name_and_unit(cell)[0]) for cell in cells]
        count = sum(bool(known(key)) for key in keys)
        return count + count / len(keys) if any(map(is_key, keys)) else 0

    if not (text := read_text_records(path, merit)):
        return None
    names, units = zip(*map(_name_and_unit, text.headings[-1]), strict=True)
    first = [cell.strip("[]") if cell[:1] != "(" else cell[1:-1] for cell in text.rows[0].cells]
    unnamed = all(not is_stated(cell) for name, cell in zip(names, first, strict=True) if is_key(plain(name)))
    if len(text.rows) > 1 and unnamed and all(text.number(cell) in (None, 1) for cell in first):  # a row of units
        units = tuple(unit or cell for unit, cell in zip(units, first, strict=True))
        text = replace(text, rows=text.rows[1:])
    return Table(path, names, units, text.notes, text)


def fits_table(path: str | Path, hdu: Any, primary: Any) -> Table:
    """The astropy table `hdu` of the open file at `path`, whose primary header is `primary`."""
    arrays = tuple(fits_column(hdu, i).ravel() for i in range(len(hdu.columns)))
    if not arrays or not arrays[0].size:
        raise InputError(f"{path} has an empty table. Write the file again.")
    return Table(
        path,
        tuple(column.name or "" for column in hdu.columns),
        tuple(column.unit or "" for column in hdu.columns),
        f"{header_remarks(primary)}\n{header_remarks(hdu.header)}",
        arrays=arrays,
        keywords=header_keywords(primary, hdu.header),
    )


def fits_column(hdu: Any, key: int | str, rows: slice = slice(None)) -> NDArray:
    """Those `rows` of the column `key` of an astropy table `hdu`, scaled by TSCAL and TZERO, with NaN for TNULL."""
    values, column = np.array(hdu.data[rows].field(key)), hdu.columns[key]
    if not isinstance(column.null, int) or values.dtype.kind not in "iuf":
        return values
    return np.where(values == column.null * (column.bscale or 1) + (column.bzero or 0), np.nan, values)


def _name_and_unit(cell: str) -> tuple[str, str]:
    cell = re.sub(r"^\d+:", "", cell)  # CLASS numbers its columns
    match = _BRACKETED_UNIT.fullmatch(cell)
    return (match[1], match[2] or match[3] or "") if match else (cell, "")


def _without_remarks(line: list[tuple[str, str]], width: int, known: Callable[[str], object]) -> list[tuple[str, str]]:
    """Only the names, from a line such as "columns: ell EE BB from my run"."""
    found = [i for i, (name, _) in enumerate(line) if known(plain(name))]
    together = len(found) == width > 1 and found[-1] - found[0] == width - 1
    return line[found[0] : found[-1] + 1] if together else line


def _header(
    path: str | Path, text: TextTable, known: Callable[[str], object]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names and units in the line above the data that has most known names; the lowest such line."""
    width = len(text.rows[0].cells)
    headings = [heading[:width] if len(heading) <= text.slots else heading for heading in text.headings]
    lines = [[_name_and_unit(cell) for cell in heading] for heading in headings]
    lines = [_without_remarks(line, width, known) for line in lines]
    scores = [sum(bool(known(plain(name))) for name, _ in line) for line in lines]
    fitting = [i for i, line in enumerate(lines) if len(line) == width]
    best = max(reversed(fitting), key=scores.__getitem__, default=None)
    if best is None or not scores[best]:
        for line, score in zip(lines, scores, strict=True):
            starts_like_header = score >= 2 and all(known(plain(name)) for name, _ in line[:2])
            if starts_like_header and (score >= len(line) - 1 or plain(line[0][0]) in ELL_NAMES):
                raise InputError(
                    f"{path}: the header names {len(line)} columns ({', '.join(name for name, _ in line)}), "
                    f"but the rows have {width}. Give each column one name, and use decimal points."
                )
    if best is None:
        return ("",) * width, ("",) * width
    for cell in text.headings[best][len(headings[best]) :]:
        if known(plain(_name_and_unit(cell)[0])):
            doubt(f"{path}: the column {cell} has no values, and is taken to be absent. Fill it in or remove it.")
    names, units = zip(*lines[best], strict=True)
    if best + 1 in fitting and not any(units):
        units = tuple(unit or name for name, unit in lines[best + 1])
    return names, units


def first_multipole(table: Table, column: int) -> int:
    """The ell of the first value of `column`, in a table that lists no ell: 0, unless a FITS header gives another."""
    lmin, lmax = (
        next((table.keywords[key] for key in keys if isinstance(table.keywords.get(key), int | float)), None)
        for keys in (("LMIN", "ELLMIN", "MIN-LPOL"), ("LMAX", "ELLMAX", "MAX-LPOL"))
    )
    if lmin is None or not 0 < lmin < 1e6:
        return 0
    values = table.numbers(column)
    if lmax is not None and values.size == lmax - lmin + 1:
        return int(lmin)
    if values.size - 1 != lmax and values[: int(lmin)].any():
        doubt(f"{table.path} has LMIN = {lmin}, but its rows are counted from ell 0. Add a column ELL to settle it.")
    return 0


def look_alikes(table: Table, column: int, others: Iterable[int]) -> list[int]:
    """Those columns of `others` that are mostly within a factor of 3 of `column`, and so may be of its kind."""
    values, alike = table.numbers(column)[:50], []
    for other in others:
        with suppress(InputError), np.errstate(all="ignore"):
            ratio = table.pair(column, other)[1][:50][values != 0] / values[values != 0]
            alike += [other] if 2 * np.count_nonzero((ratio > 1 / 3) & (ratio < 3)) > ratio.size else []
    return alike


def multipoles(table: Table, column: int, remedy: str) -> NDArray:
    """A column of increasing whole numbers from 0 up, as integers (rows,). `remedy` ends the message if it is not."""
    values = table.numbers(column)
    ell = np.rint(values)
    for row in np.flatnonzero((np.abs(values - ell) > 1e-6) | (ell < 0) | (ell > 1e9))[:1]:
        raise InputError(f"{table.place(row)}: {values[row]:g} is not a multipole. {remedy}")
    for row in np.flatnonzero(np.diff(ell) <= 0)[:1]:
        raise InputError(
            f"{table.place(row + 1)}: ell goes from {ell[row]:.0f} to {ell[row + 1]:.0f}. "
            f"Sort the rows by ell and give each once. {remedy}"
        )
    return ell.astype(np.int64)


def from_table(path: str | Path, known: Known, hdu: int | str | None, interpret: Callable[[Table], T]) -> T:
    """What a reader makes of the table in a text or FITS file.

    Args:
        known: Recognises the `plain` names of the columns that the reader wants.
        hdu: The FITS table, by number or EXTNAME. Without it the first is used if it can be, with a warning if
            another might be meant. Otherwise exactly one table must have such columns.
        interpret: The reader. It raises an InputError for a table that it cannot use.
    """
    if not is_fits(path):
        if hdu is not None:
            raise InputError(f"{path} is not a FITS file, so `hdu` does not apply. Remove it.")
        return interpret(read_table(path, known))
    with numbered_tables(path, hdu) as (tables, primary):
        others = {n: table for n, table in tables.items() if not _is_map(table)}
        if not others:
            raise InputError(f"{path}: table {table_listing(tables)} is a HEALPix map. Check the file and `hdu`.")
        named = {n: table for n, table in others.items() if _has_column(table, known)}
        first = min(tables)
        rivals = {n: table for n, table in (named or others).items() if n != first}
        usable = first in others and (tables[first].header["NAXIS2"] or not rivals)
        opening = fits_table(path, tables[first], primary) if usable else None
        only = fits_table(path, tables[min(rivals)], primary) if len(rivals) == 1 and first not in named else None
        choices = table_listing({n: table for n, table in others.items() if n == first or n in rivals})
    if opening:
        try:
            result = interpret(opening)
        except InputError as error:
            if not rivals:
                raise
            if first in named or not named:
                raise InputError(f"{error} If another table is meant, set `hdu` from these: {choices}.") from None
        else:
            if rivals:
                doubt(f"{path} has several tables, and the first is read. Set `hdu` to say which: {choices}.")
            return result
    if only is None:
        raise InputError(f"{path} has several tables that might be meant. Set `hdu` from these: {choices}.")
    return interpret(only)


def table_with(path: str | Path, key: str) -> Table | None:
    """The table of a FITS file that has a column with the `plain` name `key`, if exactly one does."""
    with numbered_tables(path) as (tables, primary):
        found = [table for table in tables.values() if _has_column(table, key.__eq__)]
        return fits_table(path, found[0], primary) if len(found) == 1 else None


def _has_column(hdu: Any, known: Known) -> bool:
    return any(known(plain(column.name or "")) for column in hdu.columns)


def _is_map(hdu: Any) -> bool:
    keywords = header_keywords(hdu.header)
    if "ORDERING" not in keywords or not isinstance(keywords.get("NSIDE"), int) or not hdu.columns:
        return False
    size = hdu.header["NAXIS2"] * np.prod(hdu.columns.dtype[0].shape)
    return bool(size == Healpix(keywords["NSIDE"]).npix or plain(hdu.columns[0].name or "") == "pixel")
