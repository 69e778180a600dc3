"""The words above a table's rows: how names are compared, and what marks a sentence or a row of units."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

ELL_NAMES = frozenset({"l", "ell", "ells", "ls", "el", "multipole", "multipoles", "multipolel"})

NameTest = Callable[[str], object]

_BRACKETED_UNIT = re.compile(r"(.*?)\s*(?:\[(.*)\]|\(([^+]*)\))")
_GRAMMAR = re.compile(
    r"the|an|of|for|from|to|in|on|at|by|with|without|and|or|vs\.?|versus|against|is|are|was|will|may|not|&"
)
_NO_UNIT = re.compile(r"[-:]*|1|none|n/a")
_UNIT = re.compile(
    r"(?<![a-z])("
    r"(u|μ|mu|micro|m|n)?k(_?(cmb|rj))?(2s?)?|[mkgt]?hz|i?cm|[mk]?jy|mag|dbi?|s|h|hrs?|hours?|hourangle"
    r"|deg(ree)?s?|rad(ian)?s?|arcmin(ute)?s?|arcsec(ond)?s?|mas|dimensionless|unitless|arb|percent"
    r")(?![a-z])|[%°]"
)


def _never(name: str) -> bool:
    return False


@dataclass(frozen=True)
class Vocabulary:
    """What a reader knows of its columns' names. Each test takes a `plain` name.

    Attributes
    ----------
    is_axis
        Recognises the columns that say where a row lies: ell, a frequency, a coordinate.
    is_value
        Recognises the columns of the values that the reader wants.
    is_related
        Recognises further names that such tables have.
    keys
        The config's keys that choose columns, as a message names them. Empty if there are none.
    chosen
        The columns that the config chooses, by name or by number.
    is_sorted
        Whether such tables usually run up their axis.
    """

    is_axis: NameTest
    is_value: NameTest = _never
    is_related: NameTest = _never
    keys: str = ""
    chosen: Sequence[int | str] = ()
    is_sorted: bool = True

    def knows(self, key: str) -> bool:
        """Whether a `plain` name is that of an axis or of values."""
        return bool(self.is_axis(key) or self.is_value(key))


def plain(name: str) -> str:
    """A column's name in lower case, without punctuation: D_ell^TT becomes delltt."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).lower())


def words(name: str) -> set[str]:
    """The runs of letters and of digits in a name, in lower case: RA_deg and raDeg both hold ra and deg."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return set(re.findall(r"[^\W\d_]+|\d+", spaced.lower()))


def name_and_unit(heading: str) -> tuple[str, str]:
    """TT and uK^2 for the heading `TT [uK^2]`. The unit is empty if no brackets give one."""
    heading = re.sub(r"^\d+:", "", heading)  # CLASS numbers its columns
    match = _BRACKETED_UNIT.fullmatch(heading)
    if not match:
        return heading, ""
    return match[1], match[2] or match[3] or ""


def unbracketed(unit: str) -> str:
    """A cell of a row of units, without any brackets that enclose all of it."""
    outside, inside = name_and_unit(unit)
    return unit if outside else inside


def is_setting(cells: Sequence[str]) -> bool:
    """Whether the cells of a line state something, as `unit: GHz` and `fsky = 0.4` do."""
    names = [name_and_unit(cell)[0] for cell in cells]
    if names and re.search("[:=]", names[0]):
        return True
    return any(name.endswith((":", "=")) for name in names)


def has_quantity(cells: Sequence[str]) -> bool:
    """Whether a number is followed by its unit among the cells of a line, as in `radius 5 arcmin`."""
    for first, second in pairwise(cells):
        if re.fullmatch(r"\d+\.?\d*", first) and _UNIT.fullmatch(second.lower()):
            return True
    return False


def is_sentence(cells: Sequence[str], known: NameTest = _never) -> bool:
    """Whether the cells of a line are a setting, or hold a word of grammar that is not a `known` name."""
    grammar = [cell for cell in cells if _GRAMMAR.fullmatch(cell.lower()) and not known(plain(cell))]
    return bool(grammar) or is_setting(cells)


def is_units_row(cells: Sequence[str]) -> bool:
    """Whether the cells of a line are mostly units, as in `deg deg mJy`, or blanks that stand for none."""
    cells = [unicodedata.normalize("NFKC", cell).lower() for cell in cells]
    stated = [cell for cell in cells if not _NO_UNIT.fullmatch(cell)]
    units = [cell for cell in stated if cell[0] in "[(" or _UNIT.match(cell.lstrip("1/\\$"))]
    if not units or is_sentence(stated):
        return False
    others = len(stated) - len(units)
    return others < len(units) or (others == len(units) and cells[0] in units)
