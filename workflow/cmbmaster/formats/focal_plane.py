"""A focal plane from text or FITS tables or from TOAST's observations, with a row for each detector."""

import difflib
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cmbmaster.errors import InputError, some
from cmbmaster.formats import focal_plane_toast as toast
from cmbmaster.formats.column_names import Vocabulary, plain
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.focal_plane_columns import (
    PLACES,
    Source,
    cells_of,
    is_ignored,
    matches,
    recognised,
    sources_in,
    tidied,
    values_of,
)
from cmbmaster.formats.opening import is_fits
from cmbmaster.formats.tables import Table, column_index, from_table, listing, read_records
from cmbmaster.formats.tod.toast_contents import Masks

if TYPE_CHECKING:
    from pandas import DataFrame, Series

_TRUTH = dict.fromkeys(("true", "t", "yes", "y", "1"), True) | dict.fromkeys(("false", "f", "no", "n", "0"), False)
# Pairs of ways to say the same thing.
_RIVALS = (({"along_deg", "across_deg"}, {"distance_deg", "bearing_deg"}), ({"efficiency"}, {"leakage"}))
_SUMMARIES = {"total", "totals", "grandtotal", "sum", "mean", "average", "median"}
_LOWEST_NET_UK_SQRT_S = 0.01


@dataclass(frozen=True)
class Layout:
    """How to read the tables. Each attribute is the key of the same name under the config's `focal_plane`.

    `detector_mask` is `data.tod.flag_masks.detector`.
    """

    hdu: int | str | None = None
    columns: Mapping[str, Source] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    select: Mapping[str, Sequence[str]] = field(default_factory=dict)
    exclude: Mapping[str, Sequence[str]] = field(default_factory=dict)
    noise_model: str | None = None
    rotation_deg: float = 0.0
    detector_mask: int = Masks.detector


@dataclass(frozen=True)
class Row:
    """A detector's `keys` as the config would list them, from a `place` in the file at `path`.

    `blanks` are the columns in which the detector has no value.
    """

    keys: dict[str, Any]
    path: Path
    place: str
    blanks: tuple[str, ...]


@dataclass(frozen=True)
class Rows:
    """The detectors that are `kept`, by name and in order, and the names of those that are `left_out`.

    `bands` names the different bands of the kept ones, if they are from TOAST.
    """

    kept: dict[str, Row]
    left_out: set[str]
    from_toast: bool
    bands: list[str] = field(default_factory=list)


def read_focal_plane(paths: Sequence[Path], layout: Layout) -> Rows:
    """The detectors of the tables at `paths`, one after another, or of TOAST's observations there."""
    _require_known_keys(layout.columns)
    from_toast = toast.is_hdf5(paths[0])
    if from_toast and layout.hdu is not None:
        raise InputError(f"{paths[0]} is not a FITS file, so `hdu` does not apply. Remove it.")
    if from_toast:
        tables = [toast.read_table(paths, layout.noise_model, layout.detector_mask)]
    elif layout.noise_model is not None:
        raise InputError(f"{paths[0]} is not one of TOAST's observations, so `noise_model` does not apply. Remove it.")
    else:
        tables = [_read_table(path, layout) for path in paths]

    rows = Rows({}, set(), from_toast)
    selection = _Selection(layout.select, layout.exclude)
    for table in tables:
        _add_detectors(rows, table, layout, selection)
    selection.conclude(paths[0], len(rows.kept))
    return rows


def _require_known_keys(columns: Mapping[str, Source]) -> None:
    """Refuse a key under the config's `columns` that no detector has."""
    for key in columns:
        if key in PLACES:
            continue
        close = [each for each in PLACES if each.startswith(f"{key}_")] + difflib.get_close_matches(key, PLACES, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"the keys here are {', '.join(PLACES)}."
        raise InputError(f"`columns` has the unknown key {key!r}; {hint}")


def _read_table(path: Path, layout: Layout) -> Table:
    """The text or FITS table at `path`, which must have a column of the detectors' names."""
    given: dict[str, set[str]] = {}  # the plain headings that the config gives for each key
    for key, source in layout.columns.items():
        given[key] = {plain(column) for column in source.columns if isinstance(column, str)}

    def is_name(heading: str) -> bool:
        if given.get("name"):
            return heading in given["name"]
        return recognised(heading) == ("name", "")

    def is_known(heading: str) -> bool:
        return bool(recognised(heading)) or any(heading in each for each in given.values())

    def with_names(table: Table) -> Table:
        if "name" not in given and not any(map(is_name, table.keys)):
            raise InputError(
                f"{path} has no column `name`. Head the detectors' names so, or set `columns.name` from these: "
                f"{listing(table.names)}."
            )
        return table

    if layout.hdu is not None or is_fits(path):
        return from_table(path, Vocabulary(is_name), layout.hdu, with_names)
    # With the names in a column that is given by number, any known heading marks the header.
    marks_header = is_known if given.get("name") == set() else is_name
    headed = read_records(path, marks_header, is_known)
    if headed:
        return with_names(headed)
    chosen = [column for source in layout.columns.values() for column in source.columns]
    return from_table(path, Vocabulary(is_known, chosen=chosen, is_sorted=False), None, with_names)


def _add_detectors(rows: Rows, table: Table, layout: Layout, selection: "_Selection") -> None:
    """Add to `rows` the detectors of one `table` that the `selection` keeps."""
    named, ignore = layout.columns, layout.ignore
    if rows.from_toast:
        named, ignore = _toast_sources(table, layout), ["*"]
    sources = sources_in(table, named, ignore, selection.columns(table).values())
    _check_together(table, sources)

    count = min(column.size for column in table.arrays)
    names = values_of(table, "name", sources.pop("name"), range(count))
    kept = selection.rows(table, names)
    rows.left_out.update(set(names) - {names[row] for row in kept})
    if rows.from_toast:
        rows.bands.extend(toast.bands_of(table, kept))
    values = {key: values_of(table, key, source, kept) for key, source in sources.items()}
    highest_net = max(filter(None, values.get("net_uk_sqrt_s", ())), default=0)
    if 0 < highest_net < _LOWEST_NET_UK_SQRT_S:
        doubt(f"{table.path}: the NETs are read as uK sqrt(s), but are as small as if in K. Check their `units`.")

    for position, row in enumerate(kept):
        name = names[row]
        place = str(table.path) if rows.from_toast else table.place(row)
        if name is None:
            raise InputError(f"{place}: the detector has no name. Give it one, or remove the row.")
        if table.from_text and row == count - 1 and plain(name) in _SUMMARIES:
            raise InputError(f"{place}: {name} seems to sum up the rows above. Remove it, or start the line with #.")
        if name in rows.kept:
            raise InputError(f"{place}: {name} is also in {rows.kept[name].place}. Give each detector one row.")
        given = {key: column[position] for key, column in values.items() if column[position] is not None}
        blanks = tuple(key for key in values if key not in given)
        rows.kept[name] = Row(_keys(given, layout.rotation_deg, place), Path(table.path), place, blanks)


def _toast_sources(table: Table, layout: Layout) -> dict[str, Source]:
    """TOAST's usual columns, less those that the config ignores or says otherwise, and the config's own."""
    overruled: set[str] = set()
    for one, other in _RIVALS:
        if one & set(layout.columns):
            overruled |= other
        if other & set(layout.columns):
            overruled |= one
    sources = {}
    for key, name in toast.usual_columns(table).items():
        if key not in overruled and not is_ignored(name, layout.ignore):
            sources[key] = Source([name])
    return sources | dict(layout.columns)


def _check_together(table: Table, sources: Mapping[str, Source]) -> None:
    """Refuse `sources` for two keys that say the same thing, or for only one of two that go together."""
    for one, other in _RIVALS:
        if one & set(sources) and other & set(sources):
            both = " and ".join(min(each & set(sources)) for each in (one, other))
            raise InputError(f"{table.path} gives both {both}, which say the same thing. `ignore` one.")
    if ("distance_deg" in sources) != ("bearing_deg" in sources):
        raise InputError(f"{table.path}: distance_deg and bearing_deg go together. Name both under `columns`.")


def _keys(values: dict[str, Any], rotation_deg: float, place: str) -> dict[str, Any]:
    """A detector's section of the config, from the `values` by column of the row at `place`."""
    if "leakage" in values:
        leakage = values["leakage"]
        if not 0 <= leakage <= 1:
            raise InputError(f"{place}: a leakage lies between 0 and 1, not at {leakage:g}. Correct it.")
        values["efficiency"] = tidied((1 - leakage) / (1 + leakage))
    if rotation_deg:
        values["angle_deg"] = tidied(values.get("angle_deg", 0.0) + rotation_deg)
        if values.get("ellipticity", 1) != 1:
            values["beam_angle_deg"] = tidied(values.get("beam_angle_deg", 0.0) + rotation_deg)

    keys: dict[str, Any] = {}
    offset = _offset(values, rotation_deg)
    if offset:
        keys["offset_deg"] = offset
    for column, value in values.items():
        match PLACES[column]:
            case (section, key):
                keys.setdefault(section, {})[key] = _typed(key, value)
            case (key,):
                keys[key] = value
    if "pickup" in keys:  # a detector may have several
        keys["pickup"] = [keys["pickup"]]
    return keys


def _typed(key: str, value: Any) -> Any:
    """A cell's `value` as the config has that of `key`: a truth value or a whole number, where it spells one."""
    if key in ("estimate", "per_segment", "normalise"):
        return _TRUTH.get(value.lower(), value)
    if key in ("column", "hdu") and value.isdecimal():
        return int(value)
    return value


def _offset(values: Mapping[str, Any], rotation_deg: float) -> list[float] | None:
    """A row's offset along and across the scan, in degrees. The offset's length is the angle from the boresight."""
    if "distance_deg" in values:
        along, across = values["distance_deg"], 0.0
        rotation_deg += values.get("bearing_deg", 0.0)
    elif values.keys() & {"along_deg", "across_deg"}:
        along, across = values.get("along_deg", 0.0), values.get("across_deg", 0.0)
    else:
        return None
    if not rotation_deg:
        return [along, across]
    cos, sin = math.cos(math.radians(rotation_deg)), math.sin(math.radians(rotation_deg))
    turned = along * cos - across * sin, along * sin + across * cos
    return [round(each, 10) + 0.0 for each in turned]


class _Selection:
    """The config's `select` and `exclude`, for one table after another. Their `name` is the detectors' in any table."""

    def __init__(self, select: Mapping[str, Sequence[str]], exclude: Mapping[str, Sequence[str]]) -> None:
        self._sections = {"select": select, "exclude": exclude}
        self._met: set[tuple[str, str]] = set()  # each column and value that some row has
        self._seen: dict[str, dict[str, None]] = {}  # all the values of each column, in order

    def columns(self, table: Table) -> dict[str, int]:
        """The position of each column that rows are chosen by, besides the detectors' names."""
        positions = {}
        for key, chosen in self._sections.items():
            for column in chosen:
                if column != "name":
                    positions[column] = column_index(table.path, table.names, column, key)
        return positions

    def rows(self, table: Table, names: Sequence[str | None]) -> list[int]:
        """The rows that are kept, of a table whose detectors have these `names`."""
        import pandas as pd

        cells = {column: cells_of(table, index) for column, index in self.columns(table).items()}
        cells["name"] = pd.DataFrame({"text": [name or "" for name in names]})
        kept = pd.Series(True, index=cells["name"].index)
        for key, chosen in self._sections.items():
            for column, values in chosen.items():
                self._seen.setdefault(column, {}).update(dict.fromkeys(cells[column]["text"]))
                has_any = pd.Series(False, index=kept.index)
                for value in values:
                    has_value = _have(cells[column], value)
                    if has_value.any():
                        self._met.add((column, value))
                    has_any |= has_value
                kept &= has_any if key == "select" else ~has_any
        return kept.index[kept].tolist()

    def conclude(self, path: Path, kept: int) -> None:
        """Point out the values that no row had. `kept` is the number of rows that all the tables gave."""
        unmet = []
        for key, chosen in self._sections.items():
            for column, values in chosen.items():
                there = some(self._seen[column])
                for value in values:
                    if (column, value) not in self._met:
                        unmet.append(f"no row has {value!r}, which `{key}` gives for {column}. There are {there}.")
        if not kept:
            raise InputError(" ".join([f"{path}:", *unmet[:1], "No detector is left: correct `select` or `exclude`."]))
        for message in unmet:
            doubt(f"{path}: {message}")


def _have(cells: "DataFrame", value: str) -> "Series":
    """Which `cells` have a `value` or fit it as a pattern. Except among names, 150 is 150.0, and true is TRUE or 1."""
    found = cells["text"].map(lambda text: matches(text, value)).astype(bool)
    if "number" not in cells:
        return found
    with suppress(ValueError):
        found |= cells["number"] == float(value)
    is_letter = len(value) == 1 and value.isalpha()  # T or N may be a label as well as a truth value
    if value.lower() in _TRUTH and not is_letter:
        found |= cells["text"].str.lower().map(_TRUTH) == _TRUTH[value.lower()]
    return found
