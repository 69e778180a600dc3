"""The rows of a text table, and the lines above them. pandas splits the rows; `headings` tells what the lines mean.

Cells stay text until a reader asks for a column's numbers, so that the other columns may hold anything.
"""

import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile
from pathlib import Path

from cmbmaster.errors import InputError
from cmbmaster.formats.column_names import is_setting, is_units_row
from cmbmaster.formats.opening import read_text

SPACES = " "  # as a separator, any run of spaces and tabs
Cells = tuple[str, ...]

_SAMPLE = 200  # the last lines of a table, from which its separator is found
_END = "\x01"  # marks the end of a line for pandas. No text holds it
# Fortran writes D for double precision, and drops the letter when the exponent needs three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SPREADSHEET_ERROR = r"#(?:N/A|VALUE!|DIV/0!|REF!|NUM!|NAME\?)"
_COMMENT = re.compile(rf'\s*"?(?!{_SPREADSHEET_ERROR})(?:[#%!]+|//)')
_TRAILING_COMMENT = re.compile(rf"\s(?!{_SPREADSHEET_ERROR})[#!](?=[^\"]*$).*")
_RULE = re.compile(r"[-:=\s]*|```\w*")
_WORD = re.compile(r"(?!(?i:nan|inf|infinity|null|none|na)$)[^\W\d]{2,}.*")


@dataclass(frozen=True)
class Line:
    """One line of a file that is not blank.

    Attributes
    ----------
    number
        Its place in the file, from 1.
    text
        The line without the mark that makes it a comment, or without a comment at its end.
    note
        The same, but with any comment at its end.
    is_comment
        Whether the whole line is a comment.
    """

    number: int
    text: str
    note: str
    is_comment: bool


@dataclass(frozen=True)
class TextTable:
    """Rows of equal width, and what stands above them.

    Attributes
    ----------
    rows
        The cells of each row, by its line's number.
    preamble
        The titles, comments and headings above the first row.
    separator
        What stands between the cells of a row.
    slots
        The number of cells in a row, with the empty ones at its end.
    names, units
        Of the columns, if the file's format declares them.
    """

    rows: dict[int, Cells]
    preamble: Sequence[Line]
    separator: str
    slots: int
    names: Cells = ()
    units: Cells = ()

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(next(iter(self.rows.values())))

    @property
    def has_decimal_comma(self) -> bool:
        """True only if some comma cannot be a thousands separator, and commas outnumber points."""
        cells = [cell for row in self.rows.values() for cell in row]
        commas = [cell for cell in cells if "," in cell and is_number(cell)]
        if all(_MAYBE_THOUSANDS.fullmatch(cell) for cell in commas):
            return False
        return len(commas) > sum("." in cell and is_number(cell) for cell in cells)


def is_number(cell: str) -> bool:
    """Whether a cell is a number in some notation."""
    return bool(_NUMBER.fullmatch(cell))


def number(cell: str, decimal_comma: bool = False) -> float:
    """A cell's value, correctly rounded. NaN if it is not a number with the table's decimal mark."""
    match = _NUMBER.fullmatch(cell)
    other_mark = "." if decimal_comma else ","
    if not match or other_mark in cell:
        return float("nan")
    digits, exponent, bare_exponent = match.groups()
    if bare_exponent and digits.lstrip("+-").isdigit():  # a range or a name, such as 10-100
        return float("nan")
    return float(f"{digits.replace(',', '.')}e{exponent or bare_exponent or 0}")


def read_lines(path: str | Path) -> list[Line]:
    """The lines of a text file, but for those that are blank or only draw a rule."""
    content = re.sub(r"[^\S\t\n]", " ", read_text(path))
    content = re.sub("[\u2212\u2013]", "-", content)
    lines = []
    for place, line in enumerate(content.split("\n"), start=1):
        if not re.search(r"[^\s,;|\"=+-]", line):
            continue
        mark = _COMMENT.match(line)
        if mark:
            lines.append(Line(place, line[mark.end() :], line[mark.end() :], is_comment=True))
        else:
            lines.append(Line(place, _TRAILING_COMMENT.sub("", line), line, is_comment=False))
    return lines


def split_lines(lines: Sequence[str], separator: str) -> list[Cells]:
    """The cells of each of `lines`, without the spaces and quotes round them. Lines may differ in their number."""
    import pandas as pd

    if not lines:
        return []
    if separator == "|":
        lines = [line.strip().strip("|") for line in lines]
    # pandas pads short lines, so a last cell marks where each ends. Its quote closes any that a line leaves open.
    marked = [f'{line}{separator}{_END}"' for line in lines]
    if separator == SPACES:
        pattern, widest = r"\s+", max(len(line.split()) for line in marked)
    else:
        pattern, widest = separator, max(line.count(separator) for line in marked) + 1
    frame = pd.read_csv(
        io.StringIO("\n".join(marked)),
        sep=pattern,
        names=range(widest),
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
        low_memory=False,
    )
    return [_before_the_end(row, separator) for row in frame.to_numpy().tolist()]


def _before_the_end(row: list[str], separator: str) -> Cells:
    """The cells of a row from pandas that its line really had."""
    cells = []
    for cell in row:
        if cell.startswith(_END):
            break
        cells.append(cell.removesuffix(separator + _END).strip().strip("'"))
        if _END in cell:
            break
    return tuple(cells)


def filled(cells: Cells) -> Cells:
    """`cells` without the empty ones at their end."""
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells


def _padded(rows: dict[int, Cells], width: int) -> dict[int, Cells]:
    """Each row cut to `width` cells, or made up to that with empty ones."""
    return {place: (cells + ("",) * width)[:width] for place, cells in rows.items()}


def _split_rows(lines: Sequence[Line], separator: str) -> dict[int, Cells]:
    """The cells of each of `lines`, by its number."""
    split = split_lines([line.text for line in lines], separator)
    return {line.number: cells for line, cells in zip(lines, split, strict=True)}


# Tables of numbers, whose rows begin where the numbers do.


def table_of_numbers(path: str | Path, lines: Sequence[Line]) -> TextTable:
    """The table among the `lines` of the file at `path`, with or without a header."""
    body = [line for line in lines if not line.is_comment]
    separator = _separator([line.text.strip() for line in body if re.search(r"\d", line.text)][-_SAMPLE:])
    split = _split_rows(body, separator)
    rows = _data_rows(path, split)
    if separator == ",":
        _refuse_split_decimals(path, rows)
    first = min(rows)
    return TextTable(rows, [line for line in lines if line.number < first], separator, len(split[first]))


def _separator(lines: Sequence[str]) -> str:
    """The first separator with which pandas finds several cells in a typical line, and a number among them.

    Spaces come before commas only if they leave nothing but numbers, which may then have decimal commas.
    """
    for separator in (";", "|", SPACES, "\t", ","):
        if separator != SPACES and not any(separator in line for line in lines):
            continue
        cells = _typical(split_lines(lines, separator))
        if separator in (SPACES, "\t") and any(cell != cell.strip(",") for cell in cells[:2]):
            continue  # the white space only pads commas
        enough = all if separator == SPACES else any
        if len(cells) > 1 and enough(map(is_number, cells)):
            return separator
    return SPACES


def _typical(rows: Sequence[Cells]) -> Cells:
    """The last row of those whose numbers stand where most rows have theirs."""
    layouts = [_layout(cells) for cells in reversed(rows)]
    if not layouts:
        return ()
    commonest = Counter(layouts).most_common(1)[0][0]
    return rows[-1 - layouts.index(commonest)]


def _layout(cells: Cells) -> tuple[bool, ...]:
    """Which of a row's cells are numbers."""
    return tuple(map(is_number, cells))


def _data_rows(path: str | Path, rows: dict[int, Cells]) -> dict[int, Cells]:
    """`rows` without the titles and headers above the numbers, their repeats, and a footer of words."""
    layouts = [_layout(filled(cells)) for cells in rows.values()]
    counts = Counter(layout for layout in reversed(layouts) if any(layout))
    if not counts:
        example = ""
        if rows:
            example = f" Line {max(rows)} reads {' '.join(rows[max(rows)])[:60]!r}."
        raise InputError(f"{path} has no rows of numbers.{example} Write plain decimal numbers in columns.")
    usual = counts.most_common(1)[0][0]

    above: set[Cells] = set()
    below_header = False
    for cells, layout in zip(rows.values(), layouts, strict=True):
        if layout == usual or _is_faulty_row(filled(cells), usual, below_header):
            break
        above.add(cells)
        below_header = layout == (False,) * len(usual)

    data = {place: cells for place, cells in rows.items() if cells not in above}
    while not re.search(r"\d", "".join(data[next(reversed(data))])):
        data.popitem()
    return _of_one_width(path, data, usual)


def _is_faulty_row(cells: Cells, usual: tuple[bool, ...], below_header: bool) -> bool:
    """Whether a line above the first sound row is data all the same, and must not be dropped as a title.

    `usual` is true for each column of numbers, and `below_header` if the line before has a word for each column.
    """
    numbers = [cell for cell in cells if is_number(cell)]
    meant_as_numbers = [cell for cell, is_numeric in zip(cells, usual, strict=False) if is_numeric]
    words = [cell for cell in meant_as_numbers if _WORD.fullmatch(cell)]
    fits = len(cells) == len(usual)

    if all(usual) and ((is_setting(cells[:2]) and not is_number(cells[0])) or len(words) > len(numbers)):
        return False
    if set(numbers) == {"1"} and is_units_row(cells):
        return False
    if words:  # a title may hold a year, and a header a band's frequency
        return fits and any(below_header or not each.isdigit() for each in numbers)
    begin_as_numbers = all(re.match(r"[-+.]?\d(?!\d*:[a-zA-Z])", cell) for cell in meant_as_numbers)
    return bool(numbers) or (fits and begin_as_numbers)


def _of_one_width(path: str | Path, rows: dict[int, Cells], usual: tuple[bool, ...]) -> dict[int, Cells]:
    """`rows` at one width. They may differ only in empty cells at their end, or in a last column of remarks."""
    slots = Counter(map(len, rows.values())).most_common(1)[0][0]
    allowed = {len(usual)}
    if not usual[-1]:
        allowed.add(len(usual) - 1)
    for place, cells in rows.items():
        has_every_slot = len(cells) == slots >= len(usual)
        if len(filled(cells)) not in allowed and not has_every_slot:
            raise InputError(
                f"{path}, line {place}: {len(cells)} values where the other rows have {len(usual)} "
                f"({' '.join(cells)[:60]!r}). Complete the row, or start it with # if it is not data."
            )
    return _padded(rows, max(len(filled(cells)) for cells in rows.values()))


def _refuse_split_decimals(path: str | Path, rows: dict[int, Cells]) -> None:
    """Refuse a table with commas both between and inside its numbers, which shows cells such as 048."""
    if any("." in "".join(cells) for cells in rows.values()):
        return
    for place, cells in rows.items():
        if any(re.fullmatch(r"0\d+([eE][+-]?\d+)?", cell) for cell in cells[1:]):
            raise InputError(
                f"{path}, line {place}: commas seem to mark both columns and decimals in "
                f"{','.join(cells)[:60]!r}. Save the file with decimal points."
            )


# Tables whose header is known, so that any cell may be text or blank.


def table_below(path: str | Path, lines: Sequence[Line], header: Line, width: int, likeliest: str) -> TextTable:
    """The rows under a `header` of `width` columns, split by the separator that fits them: `likeliest` in a tie."""
    body = [line for line in lines if line.number > header.number and not line.is_comment]
    body = [line for line in body if line.text.strip() != header.text.strip()]
    sample = [line.text for line in body[-_SAMPLE:]]

    def rows_that_fit(separator: str) -> int:
        return sum(len(filled(cells)) <= width <= len(cells) for cells in split_lines(sample, separator))

    separator = likeliest
    if rows_that_fit(likeliest) < len(sample):
        separator = max((likeliest, ";", "|", "\t", ",", SPACES), key=rows_that_fit)
    preamble = [line for line in lines if line.number < header.number]
    return TextTable(_as_wide_as(path, _split_rows(body, separator), width), preamble, separator, width)


def _as_wide_as(path: str | Path, rows: dict[int, Cells], width: int) -> dict[int, Cells]:
    """`rows` at the header's `width`. A row may stop short only of columns that hold no number, such as remarks."""
    rows = {place: cells for place, cells in rows.items() if not all(map(_RULE.fullmatch, cells))}
    if not rows:
        raise InputError(f"{path} has a header but no rows. Write the file again.")
    padded = _padded(rows, width)
    needed = 1
    for count, column in enumerate(zip(*padded.values(), strict=True), start=1):
        if any(map(is_number, column)):
            needed = count
    for place, cells in rows.items():
        if len(cells) < needed or len(filled(cells)) > width:
            raise InputError(
                f"{path}, line {place}: {len(cells)} values where the header names {width} "
                f"({' '.join(cells)[:60]!r}). Give each column one, with decimal points, or start the line "
                "with # if it is not data."
            )
    return padded


def declared_table(path: str | Path, lines: Sequence[Line]) -> TextTable | None:
    """The table of an ECSV or IPAC file, with the names and units that it declares. None for other files."""
    body = [line for line in lines if not line.is_comment and not line.text.startswith("\\")]
    if not body:
        return None
    if lines[0].is_comment and lines[0].text.strip().startswith("%ECSV"):
        return _ecsv_table(path, lines, body[0])
    barred = list(takewhile(lambda line: line.text.lstrip().startswith("|"), body))
    if barred and len(barred) <= 4 and "|" not in body[-1].text and not re.search(r"\|\s*-?\d", barred[-1].text):
        return _ipac_table(path, lines, barred, body[len(barred) :])
    return None


def _ecsv_table(path: str | Path, lines: Sequence[Line], header: Line) -> TextTable:
    """astropy's ECSV, whose comments describe the columns in YAML."""
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    try:
        described = get_header_from_yaml([line.text[1:] for line in lines[1:] if line.number < header.number])
        names = tuple(str(column["name"]) for column in described["datatype"])
        units = tuple(str(column.get("unit", "")) for column in described["datatype"])
    except (YamlParseError, KeyError, TypeError):
        raise InputError(
            f"{path} is ECSV, but its comments do not describe its columns. Write it again, or remove them."
        ) from None
    separator = "," if described.get("delimiter") == "," else SPACES
    return replace(table_below(path, lines, header, len(names), separator), names=names, units=units)


def _ipac_table(path: str | Path, lines: Sequence[Line], header: Sequence[Line], body: Sequence[Line]) -> TextTable:
    """IPAC's format, whose `header` has up to four lines between bars: names, types, units and what marks a blank."""
    import pandas as pd

    # A line of units that are all blank is not among the `header`, so the others are told by their numbers.
    split, top = _split_rows(header, "|"), header[0].number
    described = {place: tuple(cell.strip("- ") for cell in split.get(place, ())) for place in range(top, top + 4)}
    width = len(described[top])
    names, _, units, blanks = _padded(described, width).values()

    bars = [match.start() for match in re.finditer(r"\|", header[0].text)]
    under_bars = "".join(line.text[bar : bar + 1] for line in body for bar in bars)
    if len(bars) > width and not under_bars.strip():  # the bars bound the cells, which may then hold spaces
        content = io.StringIO("\n".join(line.text for line in body))
        frame = pd.read_fwf(content, colspecs=list(pairwise(bars)), header=None, dtype=object, na_filter=False)
        rows = dict(zip([line.number for line in body], map(tuple, frame.to_numpy()), strict=True))
    else:
        rows = _split_rows(body, SPACES)

    rows = _as_wide_as(path, rows, width)
    for place, cells in rows.items():
        rows[place] = tuple("" if cell == blank else cell for cell, blank in zip(cells, blanks, strict=True))
    preamble = [line for line in lines if line.number < top]
    return TextTable(rows, preamble, SPACES, width, names, units)
