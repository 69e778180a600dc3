"""Which of the lines above a text table's rows names its columns, and which gives their units.

A title may have as many words as the table has columns, and some may be names of columns: `ACT PA5 beam`. A spreadsheet
may even have put each word in a cell. So a line is judged by its words, and then held against the numbers under it: an
axis must run as one, and errors are smaller than their values. A line that might be either is read in the likelier
way, and the other reading is kept, so that the user can be told if it matters.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.column_names import (
    ELL_NAMES,
    NameTest,
    Vocabulary,
    has_quantity,
    is_sentence,
    is_setting,
    is_units_row,
    name_and_unit,
    plain,
    unbracketed,
)
from cmbmaster.formats.delimited_text import SPACES, Cells, Line, TextTable, filled, is_number, number, split_lines
from cmbmaster.formats.doubts import doubt

_COLUMNS_LABEL = re.compile(r"\s*(columns?|cols|fields)\s*[:=]", re.IGNORECASE)
_TITLE_LABEL = re.compile(r"\s*title\s*[:=]", re.IGNORECASE)
_UNITS_LABEL = re.compile(r"\s*(units?\s*[:=]|units?\s|in\s)", re.IGNORECASE)
_SPACED_HEADING = re.compile(r"\S+(?:\s+(?:\[[^\]]*\]|\(\S*\)(?!\S)))?")
_SPACED_RECORD_HEADING = re.compile(r'"[^"]*"|[^\s\[(]+(?:\s*(?:\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\)))?')
_LINES_SEARCHED = 500  # for the header of a table of named things
_ERROR_SHARE = 1 / 3  # of a column's values, below which another column may be their error

# Names that a column of any table may have: those of a row's label, and others.
_COUNTER = re.compile(r"[xiknN]|(?i:idx|index|row|num|number|bin|mode)")
_LABEL = re.compile(rf"|{_COUNTER.pattern}|id|name|src|source|object|col(umn)?\d+")
_COMMON = re.compile(r"[yz]|values?|flux|snr|flags?|weight|std|sig(ma)?|unc(ertainty)?|var(iance)?|err(ors?)?\d*")
# Words that tell what a whole table is, and so stand in titles. The vague ones also head columns.
_OF_TITLES = re.compile(
    r"space|dependen(t|ce)|range|based|sorted|binned|averaged|scale|max|table|file|list|catalog(ue)?|positions"
    r"|coordinates|sources|best|[jb]\d{4}|galactic|equatorial|ecliptic"
)
_PROPER_NAME = re.compile(r"El\W(\d|[A-Z][a-z])")  # "El Gordo TT" only seems to begin with the axis
_VAGUE = re.compile(r"[cdn](l|ell)s?|beam|band|noise|power")


class Verdict(IntEnum):
    """What a line is taken for."""

    TITLE = 0
    LIKELY_TITLE = 1
    LIKELY_HEADINGS = 2
    HEADINGS = 3


@dataclass(frozen=True)
class Candidate:
    """A line above the rows, split as headings would be.

    Attributes
    ----------
    line
        The line itself.
    cells
        Its headings, each with any unit.
    separator
        What it was split at.
    """

    line: Line
    cells: Cells
    separator: str

    @property
    def names(self) -> Cells:
        """The headings without their units."""
        return tuple(name_and_unit(cell)[0] for cell in self.cells)

    @property
    def units(self) -> Cells:
        """The unit in each heading's brackets, or an empty string."""
        return tuple(name_and_unit(cell)[1] for cell in self.cells)

    @property
    def keys(self) -> list[str]:
        """The names, made `plain`."""
        return [plain(name) for name in self.names]


@dataclass(frozen=True)
class Header:
    """A reading of the lines above a table's rows.

    Attributes
    ----------
    names, units
        Of each column; empty strings where there are none.
    line
        The line of the names, if there is one.
    is_certain
        False if that line might be a title.
    common_unit
        What lines such as `unit: GHz` state without naming a column.
    """

    names: Cells
    units: Cells
    line: Line | None = None
    is_certain: bool = True
    common_unit: str = ""

    @classmethod
    def blank(cls, width: int, common_unit: str = "") -> Self:
        """The reading in which no line names the `width` columns."""
        return cls(("",) * width, ("",) * width, common_unit=common_unit)


def find_header(path: str | Path, text: TextTable, vocabulary: Vocabulary) -> tuple[Header, Header | None]:
    """The likeliest reading of what stands above the rows of `text`, and another if a line is ambiguous."""
    if text.names:
        return Header(text.names, text.units), None

    split = split_as_headings([_without_label(line, _COLUMNS_LABEL) for line in text.preamble], text)
    labelled = {line.number for line in text.preamble if _COLUMNS_LABEL.match(line.text)}
    judge = _Judge(text, vocabulary, labelled)
    judged = [judge.weigh(candidate) for candidate in split]
    untitled = Header.blank(text.width, _common_unit(text.preamble))
    verdict, best = max(judged, key=judge.rank, default=(Verdict.TITLE, None))

    if verdict < Verdict.LIKELY_HEADINGS:
        for candidate in split:
            judge.refuse_miscounted(path, candidate)
    if best is None or verdict == Verdict.TITLE:
        return untitled, None

    headed = replace(untitled, names=best.names, units=_units(best, text), line=best.line)
    if verdict == Verdict.LIKELY_TITLE:
        return untitled, headed
    uncut = next(candidate for candidate in split if candidate.line == best.line)
    _doubt_empty_columns(path, uncut, text, vocabulary)
    if verdict == Verdict.LIKELY_HEADINGS:
        return replace(headed, is_certain=False), untitled
    return headed, None


def _without_label(line: Line, label: re.Pattern[str]) -> Line:
    """`line` without the `label` that it may begin with."""
    match = label.match(line.text)
    return replace(line, text=line.text[match.end() :]) if match else line


def split_as_headings(lines: Sequence[Line], text: TextTable) -> list[Candidate]:
    """Each of `lines`, split so that it has a cell for each column of `text` if any separator does that.

    A commented header often has another separator than its table.
    """
    texts = [line.text.rstrip(",;") for line in lines]  # a spreadsheet pads a title to the table's width
    with_units = [tuple(_SPACED_HEADING.findall(each)) for each in texts]  # TT [uK^2] is one heading
    attempts = []
    if text.separator == SPACES:
        attempts.append((SPACES, with_units))
    else:
        attempts.append((text.separator, split_lines(texts, text.separator)))
    for separator in (",", "\t", SPACES):
        if any(separator in each for each in texts):
            attempts.append((separator, split_lines(texts, separator)))
    attempts.append((SPACES, with_units))

    candidates = []
    for index, line in enumerate(lines):
        readings = [Candidate(line, filled(split[index]), separator) for separator, split in attempts]
        fitting = [each for each in readings if text.width <= len(each.cells) <= max(text.width, text.slots)]
        candidates.append((fitting or readings)[0])
    return candidates


@dataclass(frozen=True)
class _Judge:
    """Weighs the lines above the rows of `text`. The `labelled` ones, by number, call themselves columns."""

    text: TextTable
    vocabulary: Vocabulary
    labelled: set[int]

    def weigh(self, candidate: Candidate) -> tuple[Verdict, Candidate]:
        """What a line is taken for, and the line cut to one cell for each column if it may be headings."""
        width, cells = self.text.width, candidate.cells
        if _TITLE_LABEL.match(candidate.line.text):
            return Verdict.TITLE, candidate
        if candidate.line.number in self.labelled:  # as in "columns: [ell] [TT]", where brackets hold no units
            cells = tuple(map(unbracketed, cells))

        fits = width <= len(cells) <= max(width, self.text.slots)
        if fits or self._ends_in_a_remark(candidate):
            fitted = replace(candidate, cells=cells[:width])
            return self._verdict(fitted), fitted

        known = [place for place, key in enumerate(candidate.keys) if self.vocabulary.knows(key)]
        if len(known) == width > 1 and known[-1] - known[0] == width - 1:  # as in "my run: ell EE BB"
            before = cells[: known[0]]
            fitted = replace(candidate, cells=cells[known[0] : known[-1] + 1])
            if self._axes(fitted) and not is_number(cells[0]):
                is_set_off = not before or is_setting(before[-1:])
                at_best = Verdict.HEADINGS if is_set_off else Verdict.LIKELY_HEADINGS
                return min(self._verdict(fitted), at_best), fitted
        if len(known) == len(cells) == width - 1 and not self._axes(candidate):  # the axis may have no heading
            return Verdict.LIKELY_TITLE, replace(candidate, cells=("", *cells))
        if self._follows_row_numbers(candidate):
            fitted = replace(candidate, cells=("", *cells))
            return self._verdict(fitted), fitted
        return Verdict.TITLE, candidate

    def _follows_row_numbers(self, candidate: Candidate) -> bool:
        """Whether a line begins with the axis and lacks only a name for the rows' numbers, as pandas prints it."""
        if not 1 < len(candidate.cells) == self.text.width - 1 or 0 not in self._axes(candidate):
            return False
        counts_rows = np.array_equal(self._numbers(0), np.arange(len(self.text.rows)))
        return counts_rows and self._may_be_axis(replace(candidate, cells=("", *candidate.cells)), 1)

    def _ends_in_a_remark(self, candidate: Candidate) -> bool:
        """Whether a line has a name for each column, the axis first, and goes on with other words."""
        width = self.text.width
        if not 2 < width < len(candidate.cells) or 0 not in self._axes(candidate):
            return False
        return all(map(self._is_recognised, candidate.cells[:width])) and not self._is_recognised(
            candidate.cells[width]
        )

    def rank(self, judged: tuple[Verdict, Candidate]) -> tuple[int, ...]:
        """Orders the lines, so that the one to take for headings comes last."""
        verdict, candidate = judged
        recognised = sum(self._is_recognised(cell) for cell in candidate.cells if cell)
        return (
            min(verdict, Verdict.LIKELY_HEADINGS),
            not is_units_row(candidate.cells),
            bool(self._axes(candidate)) and self.text.width > 1,
            self._is_a_row(candidate) and not candidate.line.is_comment,
            recognised,
            candidate.line.number,
        )

    def _verdict(self, candidate: Candidate) -> Verdict:
        """What a line with one cell for each column is taken for."""
        vocabulary, cells, keys = self.vocabulary, candidate.cells, candidate.keys
        is_a_row = self._is_a_row(candidate)
        known = [column for column, key in enumerate(keys) if vocabulary.knows(key)]

        # The marks of a title: "unit: GHz", "radius 5 arcmin", "2018 beam", "beam for PA5".
        if is_setting(cells[:1]) or has_quantity(cells[:3]) or (not is_a_row and is_number(cells[0])):
            return Verdict.TITLE
        if not is_a_row and is_sentence(cells, vocabulary.knows):
            return Verdict.LIKELY_TITLE if len(known) > 2 else Verdict.TITLE

        # The config or the line itself says that these are names.
        chosen = {plain(each) for each in vocabulary.chosen if isinstance(each, str) and not each.isdecimal()}
        if chosen and chosen <= set(keys):
            return Verdict.HEADINGS
        if candidate.line.number in self.labelled:
            # "columns: ell Deproj-0 Deproj-1" tells a reader no more than the usual order does.
            tells_nothing = known == [0] and len(keys) > 2 and not any(candidate.units)
            return Verdict.TITLE if tells_nothing else Verdict.HEADINGS

        # The name of an axis may stand in a title by chance: "ell space beam", "L band beam", "high ell beam".
        has_title_word = any(_OF_TITLES.fullmatch(keys[column]) for column in self._unrecognised(candidate))
        names_a_band = len(keys) > 2 and len(keys[0]) == 1 and keys[1] == "band"
        if not is_a_row and (has_title_word or names_a_band):
            return Verdict.LIKELY_TITLE
        if self._misplaces_the_axis(candidate):
            return Verdict.LIKELY_TITLE
        if self._axes(candidate):
            return self._verdict_with_axis(candidate)
        return self._verdict_without_axis(candidate)

    def _verdict_with_axis(self, candidate: Candidate) -> Verdict:
        """What a line is taken for that names the axis. It is headings unless the numbers are firmly against it."""
        support = self._support(candidate)
        if support < -1:
            return Verdict.LIKELY_TITLE
        if support < 0 or (support == 0 and self._has_stray_word(candidate)):
            return Verdict.LIKELY_HEADINGS
        return Verdict.HEADINGS

    def _verdict_without_axis(self, candidate: Candidate) -> Verdict:
        """What a line is taken for that names no axis."""
        vocabulary, rest = self.vocabulary, candidate.keys[1:]
        unrecognised = self._unrecognised(candidate)
        first_has_unit = _has_unit(candidate.cells[0]) and not any(map(is_number, candidate.cells))
        if not unrecognised or first_has_unit:
            return Verdict.HEADINGS

        # A counter may stand for the axis. Titles mostly hold names, which have capitals or digits, unlike plain words.
        support, is_a_row = self._support(candidate), self._is_a_row(candidate)
        is_counted = _COUNTER.fullmatch(candidate.names[0])
        words = [candidate.cells[column] for column in (0, *unrecognised)]
        is_plain = all(re.fullmatch("[a-z_ ]*", word) and not _OF_TITLES.fullmatch(word) for word in words)
        if support < 0:
            is_spared = support == -1 and (is_counted or (is_plain and is_a_row))
            return Verdict.LIKELY_HEADINGS if is_spared else Verdict.LIKELY_TITLE
        if is_a_row:
            return Verdict.LIKELY_HEADINGS if support == 0 and any(map(vocabulary.knows, rest)) else Verdict.HEADINGS
        columns = self._passed_over(candidate)
        only_named_peaks = [_peaks_at_one(self._numbers(column)) for column in columns] == [False, True]
        if columns and (is_counted or is_plain or only_named_peaks):
            return Verdict.LIKELY_HEADINGS
        # As a title, "lensed TT EE" tells the same of its columns. "CMB Cl TT" does not: it is about one column.
        if len(rest) == 1:
            names_the_rest = vocabulary.is_value(rest[0]) or vocabulary.is_related(rest[0])
        else:
            names_the_rest = rest and all(map(vocabulary.is_value, rest)) and not _VAGUE.fullmatch(rest[0])
        if names_the_rest or support > 0:
            return Verdict.LIKELY_HEADINGS
        if any(map(self._is_recognised, candidate.cells)):
            return Verdict.LIKELY_TITLE
        return Verdict.TITLE

    def _passed_over(self, candidate: Candidate) -> tuple[int, ...]:
        """The column after the axis and the later one that a line names as the values, if an unknown word precedes."""
        usual = min(self._axes(candidate), default=0) + 1
        named = next((column for column, key in enumerate(candidate.keys) if self.vocabulary.is_value(key)), 0)
        first_unknown = min(self._unrecognised(candidate), default=named)
        return (usual, named) if named > max(usual, first_unknown) else ()

    def _support(self, candidate: Candidate) -> int:
        """The points in favour of a line that passes over a column to name the values. 0 if it passes over none.

        The column that peaks at 1, as beams and bandpasses do, gains a point. The named one loses a point if it is as
        small as an error of the other, and another if the line begins with a proper name.
        """
        columns = self._passed_over(candidate)
        if not columns:
            return 0
        usual, named = (np.abs(self._numbers(column)) for column in columns)
        is_name = bool(_PROPER_NAME.match(candidate.line.text.strip()))
        return _peaks_at_one(named) - _peaks_at_one(usual) - _may_be_error(named, usual) - is_name

    def _misplaces_the_axis(self, candidate: Candidate) -> bool:
        """Whether the first column rises as an axis does, and the line says otherwise where the numbers cannot.

        `high ell beam` puts ell over a column of fractions, and `beam error modes` puts the beam over ell.
        """
        first, axes = candidate.keys[0], self._axes(candidate)
        if not self.vocabulary.is_sorted or self.text.width == 1 or _LABEL.fullmatch(first) or 0 in axes:
            return False
        if axes:
            says_otherwise = not any(self._may_be_axis(candidate, column) for column in axes)
        else:
            says_otherwise = bool(self.vocabulary.is_value(first) or _COMMON.fullmatch(first))
        return says_otherwise and _rises(self._numbers(0))

    def _may_be_axis(self, candidate: Candidate, column: int) -> bool:
        """Whether the numbers of a `column` are those of the axis that a line names there."""
        values = self._numbers(column)
        is_wide_row = self._is_a_row(candidate) and self.text.width > 2
        if candidate.keys[column] in ELL_NAMES:
            return bool(np.all(values % 1 == 0)) and (is_wide_row or _rises(values))
        return _rises(values) or (is_wide_row and _rises(-values))

    def _is_a_row(self, candidate: Candidate) -> bool:
        """Whether a line is written as the rows of a delimited table are, and not as words with commas."""
        line = candidate.line
        if candidate.separator == SPACES:  # a table of numbers between tabs is split at white space
            return line.text.strip().count("\t") >= self.text.width - 1 > 0
        if candidate.separator == "," and ", " in line.text:
            return self.text.separator == "," and not line.is_comment and bool(self._axes(candidate))
        return candidate.separator == self.text.separator

    def _is_recognised(self, heading: str) -> bool:
        """Whether a heading is a name that a column may have, a compound with one, or has a unit."""
        if _has_unit(heading):
            return True
        name = name_and_unit(heading)[0]
        for key in {plain(name), *map(plain, re.findall(r"[^\s_^*/()]+", name))}:
            if self.vocabulary.knows(key) or self.vocabulary.is_related(key) or _COMMON.fullmatch(key):
                return True
        return bool(_LABEL.fullmatch(plain(name)))

    def _unrecognised(self, candidate: Candidate) -> list[int]:
        """The columns of numbers over which a line has a word that is no known name."""
        first_row = next(iter(self.text.rows.values()))
        numeric = [column for column, cell in enumerate(first_row) if is_number(cell)]
        return [column for column in numeric if not self._is_recognised(candidate.cells[column])]

    def _axes(self, candidate: Candidate) -> list[int]:
        """The columns that a line names as an axis: by the whole name, by its first word, or by the unit."""
        axes = []
        for column, (name, unit) in enumerate(zip(candidate.names, candidate.units, strict=True)):
            spellings = name, re.split(r"[\s_]", name)[0], unit
            if any(self.vocabulary.is_axis(plain(each)) for each in spellings):
                axes.append(column)
        return axes

    def _has_stray_word(self, candidate: Candidate) -> bool:
        """Whether an unknown word pushes a known name along, as in `ell raw beam`, which might be a title."""
        if self._is_a_row(candidate):
            return False
        for column in self._unrecognised(candidate):
            pushed = candidate.keys[column + 1 : column + 2]
            if column < 2 and any(map(self.vocabulary.knows, pushed)):
                return True
        return False

    def _numbers(self, column: int) -> NDArray:
        """The values (rows,) of a column, with NaN where a cell is no number."""
        return np.array([number(cells[column].replace(",", ".")) for cells in self.text.rows.values()])

    def refuse_miscounted(self, path: str | Path, candidate: Candidate) -> None:
        """Refuse a line that begins as headings do, but has too many or too few for the rows."""
        known = [self.vocabulary.knows(key) for key in candidate.keys]
        if len(known) == self.text.width or known[:2] != [True, True] or is_setting(candidate.cells):
            return
        begins_with_ell = candidate.keys[0] in ELL_NAMES
        is_delimited = candidate.separator != SPACES and self._is_a_row(candidate)
        if is_delimited:  # its rows may have been split at their decimal commas
            is_refused = begins_with_ell or known.count(False) <= 1
        else:
            is_refused = begins_with_ell and not self.vocabulary.chosen
        if not is_refused:
            return
        remedy = "begin it with `title:`"
        if self.vocabulary.keys and not is_delimited:
            remedy += f" or set {self.vocabulary.keys}"
        raise InputError(
            f"{path}, line {candidate.line.number}: the header names {len(known)} columns "
            f"({', '.join(candidate.names)}), but the rows have {self.text.width}. Give each column one name, and "
            f"use decimal points. If the line is no header, {remedy}."
        )


def _rises(values: NDArray) -> bool:
    """Whether there are several `values`, each above the one before."""
    return len(values) > 1 and bool(np.all(np.diff(values) > 0))


def _peaks_at_one(values: NDArray) -> bool:
    """Whether the largest of some `values` is 1, to the few digits that a table may have."""
    return bool(abs(values.max() - 1) < 0.01)


def _may_be_error(errors: NDArray, values: NDArray) -> bool:
    """Whether some `errors` are far smaller than the `values` in their rows: at their peak, or in most rows."""
    limits = _ERROR_SHARE * values
    return bool(errors.max() < limits.max() or np.mean(errors < limits) > 0.5)


def _has_unit(heading: str) -> bool:
    """Whether a heading ends in a unit, as `centre [MHz]` and `centre_MHz` do."""
    name, unit = name_and_unit(heading)
    return is_units_row([unit or name.partition("_")[2]])


def _units(headings: Candidate, text: TextTable) -> Cells:
    """Each column's unit: from its heading, or else from a row of units under the `headings` or labelled `units:`."""
    below = [line for line in text.preamble if line.number > headings.line.number]
    labelled = [line for line in text.preamble if _UNITS_LABEL.match(line.text)]
    lines = [_without_label(line, _UNITS_LABEL) for line in labelled + below[:1]]
    for row in split_as_headings(lines, text):
        cells = row.cells
        if row.separator != SPACES:  # the last columns may have no unit
            cells += ("",) * (text.width - len(cells))
        is_whole = row.separator == SPACES or row.separator in row.line.text
        if is_whole and len(cells) == text.width and is_units_row(cells):
            return tuple(own or unbracketed(cell) for own, cell in zip(headings.units, cells, strict=True))
    return headings.units


def _common_unit(preamble: Sequence[Line]) -> str:
    """The units that lines such as `unit: GHz` or `in radians` state for no column in particular."""
    stated = []
    for line in preamble:
        label = _UNITS_LABEL.match(line.text)
        unit = line.text[label.end() :].strip(' \t,;."') if label else ""
        if unit and all(is_units_row([part]) for part in unit.split()):
            stated.append(unit)
    return " ".join(stated)


def _doubt_empty_columns(path: str | Path, headings: Candidate, text: TextTable, vocabulary: Vocabulary) -> None:
    """Point out the known names at the end of `headings` that have only empty cells under them."""
    if len(headings.cells) > text.slots:
        return
    for name in headings.names[text.width :]:
        if vocabulary.knows(plain(name)):
            doubt(f"{path}: the column {name} has no values, and is taken to be absent. Fill it in or remove it.")


def find_record_header(lines: Sequence[Line], is_label: NameTest, known: NameTest) -> Candidate | None:
    """The header of a table of named things, whose rows need hold no number. None if no line is one.

    Parameters
    ----------
    lines
        Those of the whole file.
    is_label
        Recognises the `plain` name of the column that names the things. The header must have it.
    known
        Recognises the `plain` names of all the columns that are read.
    """
    lines = [_without_label(line, _COLUMNS_LABEL) for line in lines[:_LINES_SEARCHED]]
    candidates = []
    for separator in ";|\t,":
        having = [line for line in lines if separator in line.text]
        split = split_lines([line.text for line in having], separator)
        candidates += [Candidate(line, filled(cells), separator) for line, cells in zip(having, split, strict=True)]
    for line in lines:
        spaced = tuple(word.strip('"') for word in _SPACED_RECORD_HEADING.findall(line.text))
        candidates.append(Candidate(line, spaced, SPACES))
    candidates = [each for each in candidates if any(map(is_label, each.keys)) and not _is_record_title(each, known)]

    def merit(candidate: Candidate) -> tuple[float, bool, int]:
        keys = candidate.keys
        count = 1 + sum(bool(known(key)) for key in keys if not is_label(key))
        return count + count / len(keys), not candidate.line.is_comment, -candidate.line.number

    # A title stands above the header, so the lines that could be either yield to one directly below them.
    body = [line.number for line in lines if not line.is_comment]
    best = max(candidates, key=merit, default=None)
    while best:
        following = next((place for place in body if place > best.line.number), None)
        below = [each for each in candidates if each.line.number == following and _is_all_names(each, best)]
        if not below:
            break
        best = max(below, key=merit)
    return best


def _is_record_title(candidate: Candidate, known: NameTest) -> bool:
    """Whether a line with the name of a column among its words is a sentence, or tells what the whole table is."""
    if is_setting(candidate.cells[:1]):
        return True
    unknown = [key for key in candidate.keys if not known(key)]
    known_count = len(candidate.cells) - len(unknown)
    if candidate.separator != SPACES or known_count > 2:
        return False
    return is_sentence(candidate.cells, known) or any(map(_OF_TITLES.fullmatch, unknown))


def _is_all_names(candidate: Candidate, above: Candidate) -> bool:
    """Whether a line under the header `above` could be the real header, and is not its first row."""
    if any(map(is_number, candidate.cells)):
        return False
    return above.line.is_comment or len(candidate.cells) > 1
