"""Choosing the table of a file of maps, and the column that holds a mask, hits or a variance."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.column_meaning import POWERS, counts_hits
from cmbmaster.formats.maps.healpix_table import Column, MapTable
from cmbmaster.formats.maps.keywords import check_layout
from cmbmaster.formats.tables import column_index, listing
from cmbmaster.formats.units import temperature_power

Hdu = int | str  # the config's `hdu`: a number or an EXTNAME
Columns = Sequence[int | str] | None  # the config's `columns`: numbers or names

# For each role, the kinds of column that can fill it. Any weight makes a valid window.
_FITTING = {"mask": ("mask", "hits", "inverse_variance"), "hits": ("hits",), "variance": tuple(POWERS)}
_OPPOSITES = (("hits", "variance"), ("hits", "rms"), ("variance", "hits"))  # role, and content
_NOUNS = {"mask": "a mask", "hits": "hits", "variance": "the noise of T"}


def hdu_listing(tables: Sequence[MapTable]) -> str:
    """The numbers and names of `tables`, for a message."""
    return ", ".join(map(str, tables))


def table_at(tables: Sequence[MapTable], hdu: Hdu) -> MapTable:
    """The table among `tables` whose EXTNAME, or else whose number, is `hdu`. The primary HDU is 0."""
    matches = []
    if isinstance(hdu, str):
        matches = [table for table in tables if table.name.upper() == hdu.strip().upper()]
    if not matches:
        matches = [table for table in tables if str(table.number) == str(hdu)]
    if len(matches) != 1:
        raise InputError(f"{tables[0].path} has no single table {hdu!r}. Set `hdu` from these: {hdu_listing(tables)}.")
    return matches[0]


def sky_columns(table: MapTable) -> list[Column]:
    """The columns of a `table` that are said to hold some field of the sky."""
    return [column for column in table.columns if column.says and column.says.kind == "sky"]


def stokes_tables(tables: Sequence[MapTable]) -> list[MapTable]:
    """The three `tables` that hold T, Q and U, if there is just one for each. Otherwise an empty list."""
    chosen = []
    for field in "TQU":
        holders = [table for table in tables if len(sky_columns(table)) == 1 and table.holding(field)]
        if len(holders) != 1:
            return []
        chosen.append(holders[0])
    return chosen


def choose(
    tables: Sequence[MapTable],
    hdu: Hdu | None,
    pick: Callable[[MapTable], list[Column]],
    fits_role: Callable[[list[Column]], bool],
) -> list[Column]:
    """The columns to read from a file's `tables`.

    Parameters
    ----------
    hdu
        The table to use. By default the first, or if that will not do, the only other that fits.
    pick
        Finds the columns in one table, or raises an InputError.
    fits_role
        Tells whether the columns found in a later table may be the ones meant.
    """

    def attempt(table: MapTable) -> list[Column]:
        _ = table.nside  # refuses a table that is no map
        return pick(table)

    if hdu is not None:
        return attempt(table_at(tables, hdu))

    path = tables[0].path
    rivals = {}
    for table in tables[1:]:
        with suppress(InputError):
            columns = attempt(table)
            if fits_role(columns):
                rivals[table] = columns

    try:
        columns = attempt(tables[0])
    except InputError as error:
        if len(rivals) == 1:
            return rivals.popitem()[1]
        if rivals:
            raise InputError(f"{path} has several tables that fit. Set `hdu`: {hdu_listing(list(rivals))}.") from None
        if len(tables) > 1:
            raise InputError(f"{error} If another table is meant, set `hdu`: {hdu_listing(tables)}.") from None
        raise
    if rivals:
        doubt(
            f"{path}: its first table, {tables[0]}, is read, but {hdu_listing(list(rivals))} may be meant. "
            "Set `hdu` to say which."
        )
    return columns


def _candidates(table: MapTable, kind: str) -> list[Column]:
    """The columns of a `table` that may hold `kind`, the likeliest first."""
    if len(table.columns) == 1:
        return table.columns
    if table.named(kind):
        return table.named(kind)
    one_for_each_field = len(table.names) == 3 and table.named("Q")
    if table.named("T") and (kind == "mask" or one_for_each_field):
        return table.named("T")
    kinds = _FITTING[kind] if kind == "variance" else (kind,)
    fitting = [
        column for column in table.columns if column.says and column.says.kind in kinds and column.says.pair == "TT"
    ]
    return fitting if len(fitting) == 1 else []


def _pick(table: MapTable, kind: str, column: int | str | None) -> list[Column]:
    if column is not None:
        return [table.columns[column_index(table.path, table.names, column, "column")]]
    candidates = _candidates(table, kind)
    if not candidates:
        raise InputError(
            f"{table.path}: cannot tell which column holds the {kind}. Set `column` from these: {listing(table.names)}."
        )
    return candidates


def _name_contradicts(column: Column, kind: str) -> bool:
    says = column.says
    if says is None:
        return False
    if says.kind == "sky":  # T is the name that writers give to anything
        return says.part != "T" and kind != "mask"
    return says.kind not in _FITTING[kind] or (kind != "mask" and says.pair != "TT")


def _unit_contradicts(unit: str | None, kind: str) -> bool:
    if kind == "variance":
        return counts_hits(unit)
    temperature = temperature_power(unit)
    return temperature is not None and (kind == "hits" or temperature.power == 2)


def _contradictions(column: Column, kind: str) -> list[str]:
    """What the column's name and unit say against its holding `kind`, as clauses for a message."""
    clauses = []
    if _name_contradicts(column, kind):
        clauses.append(f"holds {column.says}")
    unit = next((unit for key, unit in column.units if key.startswith("TUNIT")), None)  # BUNIT may be the sky's
    if _unit_contradicts(unit, kind):
        clauses.append(f"is in {unit}")
    return clauses


def is_temperature(column: Column) -> bool:
    """Whether a column is in a unit of temperature, and is not named as anything but the sky."""
    temperature = temperature_power(column.unit)
    if temperature is None or temperature.power != 1:
        return False
    return column.says is None or column.says.kind == "sky"


def find_column(tables: Sequence[MapTable], kind: str, column: int | str | None, hdu: Hdu | None) -> Column:
    """The column among a file's `tables` that holds `kind`: mask, hits or variance.

    `column` and `hdu` are the config's, by name or number. A name or a unit that contradicts the role draws a warning.
    The column is refused if both say the opposite.
    """

    def fits_role(columns: list[Column]) -> bool:
        return not _contradictions(columns[0], kind) and not is_temperature(columns[0])

    chosen, *others = choose(tables, hdu, lambda table: _pick(table, kind, column), fits_role)
    if others:
        doubt(f"{chosen} is taken as {_NOUNS[kind]}, but {others[0].name} may be meant. Set `column` to say which.")

    against = _contradictions(chosen, kind)
    if against:
        remedy = "Correct `column` or `hdu`"
        if kind != "mask":
            remedy += ", or the choice of `hits` or `variance`"
        message = f"{chosen} is given as {_NOUNS[kind]}, but the file says that it {' and '.join(against)}. {remedy}."
        if len(against) > 1 and chosen.says and (kind, chosen.says.kind) in _OPPOSITES:
            raise InputError(message)
        doubt(message)
    check_layout(chosen.table)
    return chosen


def polarised_twin(column: Column) -> Column | None:
    """The column of the same table and kind that is meant for polarisation, if `column` is meant for T. Else None."""
    if column.says is None or column.says.pair != "TT":
        return None
    for other in column.table.columns:
        if other.says and other.says.kind == column.says.kind and other.says.pair in ("QQ", "PP"):
            return other
    return None
