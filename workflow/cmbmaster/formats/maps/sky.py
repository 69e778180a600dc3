"""HEALPix maps of the sky, in and out: which columns hold T, Q and U, and what must be done to their values."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.column_names import plain
from cmbmaster.formats.coordinates import frame_name
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.choosing import Columns, Hdu, choose, sky_columns, stokes_tables, table_at
from cmbmaster.formats.maps.column_meaning import USUAL, Meaning
from cmbmaster.formats.maps.healpix_table import Column, MapTable, map_tables
from cmbmaster.formats.maps.keywords import check_layout, check_temperature, convention_of, frame_of
from cmbmaster.formats.maps.variance import PAIRS, element, inverse
from cmbmaster.formats.tables import column_index, listing
from cmbmaster.formats.units import file_units, temperature_power
from cmbmaster.sphere.healpix import Healpix

UNSEEN = -1.6375e30
_COORDSYS = {"equatorial": "C", "galactic": "G", "ecliptic": "E"}


@dataclass(frozen=True)
class SkyMap:
    """Whole maps as they were read from a file.

    Attributes
    ----------
    values
        (components, npix), float64, NaN where missing. Temperatures are in µK, and U is COSMO.
    nside
        None for CAR.
    frame
        None if neither the file nor the config states it.
    units
        The file's own, as they were understood.
    """

    values: NDArray
    nside: int | None
    frame: str | None
    units: str


def unit_names(scales: Sequence[tuple[str, float]]) -> str:
    """The distinct units among a layout's `scales`, as `SkyMap.units` has them."""
    return ", ".join(dict.fromkeys(name for name, _ in scales))


@dataclass(frozen=True)
class SkyLayout:
    """What the headers say of a HEALPix map of the sky.

    Attributes
    ----------
    columns
        The columns of T, or of T, Q and U.
    scales
        For each of those, its unit and the factor to µK.
    frame, convention
        None where neither the file nor the config states them.
    weights
        The columns of the weights by element, such as TQ, if the file holds the weights times the sky. Else empty.
    weighted
        The columns of that product: all three if the weights mix them, even to find T alone.
    """

    columns: list[Column]
    scales: list[tuple[str, float]]
    nside: int
    frame: str | None
    convention: str | None
    weights: dict[str, Column]
    weighted: list[Column]

    def read(self) -> SkyMap:
        """Read the map's values. The file must still be open."""
        values = np.empty((len(self.columns), Healpix(self.nside).npix))
        maps = self._unweighted() if self.weights else map(Column.ring_map, self.columns)
        for row, column, (_, factor) in zip(values, self.columns, self.scales, strict=True):
            np.multiply(next(maps), factor, out=row)
            if np.isnan(row).all():
                raise InputError(f"{column} is all UNSEEN or NaN. Check `columns`.")
        if self.convention == "IAU":
            values[2] *= -1
        return SkyMap(values, self.nside, self.frame, unit_names(self.scales))

    def _unweighted(self) -> Iterator[NDArray]:
        """The map of each field in turn, with the weights divided out."""
        covariance = inverse({pair: column.ring_map() for pair, column in self.weights.items()})
        sums = dict(zip("TQU", map(Column.ring_map, self.weighted), strict=False))
        for field in sums:
            yield np.sum([element(covariance, field, other) * sums[other] for other in sums], axis=0)


def _stokes_columns(table: MapTable, fields: str, columns: Columns) -> list[Column]:
    """The column of each of `fields` in one table: as the config gives them, or by name, or in order."""
    if columns is not None:
        chosen = [column_index(table.path, table.names, column, "columns") for column in columns]
        if len(set(chosen)) != len(chosen) or len(chosen) not in (len(fields), 3):
            raise InputError(f"{table.path}: `columns` must name one column for each of {', '.join(fields)}.")
        return [table.columns[index] for index in chosen[: len(fields)]]
    if all(map(table.named, fields)):
        return [table.named(field)[0] for field in fields]
    if not any(map(table.named, USUAL)) and len(table.names) in (len(fields), 3):
        return table.columns[: len(fields)]
    if all(len(table.holding(field)) == 1 for field in fields):
        return [table.holding(field)[0] for field in fields]
    remedy = "Set `columns`"
    if fields == "TQU":
        remedy += ", or use `fields: T` if it is not polarised"
    raise InputError(
        f"{table.path}: cannot tell which columns hold {', '.join(fields)}. It has {listing(table.names)}. {remedy}."
    )


def _contradicted(chosen: Sequence[Column]) -> list[tuple[Column, str]]:
    """Each column that is `chosen` as T, Q or U but is said to hold something else, with that field."""
    roles = zip(chosen, "TQU", strict=False)
    return [(column, field) for column, field in roles if column.says not in (None, Meaning("sky", field))]


def _from_three_tables(tables: Sequence[MapTable], columns: Columns) -> list[Column]:
    """The columns of T, Q and U, one from each of `tables`."""
    path = tables[0].path
    if len(tables) != 3 or len(set(tables)) != 3:
        raise InputError(f"{path}: `hdu` must name one table, or one for each of T, Q and U.")
    if len({table.nside for table in tables}) > 1:
        raise InputError(f"{path}: the tables of T, Q and U differ in NSIDE. Check `hdu`.")
    if columns is not None and len(columns) not in (1, 3):
        raise InputError(f"{path}: `columns` must name one column for each of T, Q, U.")

    chosen = []
    for index, table in enumerate(tables):
        if columns is not None:
            chosen += _stokes_columns(table, "T", [columns[index % len(columns)]])
        elif len(sky_columns(table)) == 1:
            chosen += sky_columns(table)
        else:
            chosen += _stokes_columns(table, "T", None)
    return chosen


def _find(tables: Sequence[MapTable], fields: str, columns: Columns, hdu: Hdu | Sequence[Hdu] | None) -> list[Column]:
    """The column of each of `fields`, in one of a file's `tables` or in three."""
    if hdu is not None and not isinstance(hdu, int | str):
        listed = [table_at(tables, number) for number in hdu]
        if len(listed) > 1:
            return _from_three_tables(listed, columns)[: len(fields)]
        hdu = listed[0].number
    try:
        return choose(
            tables,
            hdu,
            pick=lambda table: _stokes_columns(table, fields, columns),
            fits_role=lambda chosen: not _contradicted(chosen),
        )
    except InputError:
        three = stokes_tables(tables)
        if hdu is None and fields == "TQU" and three:
            return _from_three_tables(three, columns)
        raise


def _check_guess(chosen: Sequence[Column]) -> None:
    """Warn if the columns that were `chosen` from one table without the config's help may not be T, Q and U."""
    table = chosen[0].table
    fields = "TQU"[: len(chosen)]
    polar = table.flag("POLAR")
    unnamed = all(re.fullmatch(r"(col(umn)?|field|f|unknown|map)?\d?", plain(name)) for name in table.names)
    plainly_polarised = polar or (unnamed and polar is None)
    taken_in_order = len(table.names) == 3 and not all(column.says for column in chosen)
    has_rivals = any(len(table.named(field)) > 1 for field in fields)

    if (taken_in_order and not plainly_polarised) or has_rivals:
        doubt(
            f"{table.path}: {', '.join(column.name for column in chosen)} taken as {', '.join(fields)}, "
            f"of the columns {listing(table.names)}. Set `columns` to say which are meant."
        )
    elif len(chosen) == 3 and polar is False:
        doubt(f"{table.path} has POLAR = F, but is read as T, Q and U. Check `columns`, or use `fields: T`.")


def scale_of(column: Column, first: Column, declared: str | None) -> tuple[str, float]:
    """The unit of a `column` of the sky, and its factor to µK.

    A column with no unit has that of the `first` field, or else the config's `declared` one.
    """
    unit = column.unit or first.unit
    temperature = temperature_power(unit)
    if temperature and temperature.power != 1:
        raise InputError(f"{column} is in {unit}, which is not a unit of temperature. Check `columns` and `units`.")
    check_temperature(column, declared)
    return file_units(column.table.path, unit, declared)


def _weighting(chosen: Sequence[Column]) -> tuple[dict[str, Column], list[Column]]:
    """The `weights` and the `weighted` columns of a `SkyLayout`."""
    table = chosen[0].table
    if not table.flag("WEIGHTED"):
        return {}, []
    weights = {column.says.pair: column for column in table.columns if column.is_weight and column.says}
    fields = "TQU" if "QQ" in weights else "T"
    weighted = [column for field in fields for column in table.holding(field)]
    complete = set(weights) in ({"TT"}, {"TT", "QQ", "UU"}, set(PAIRS))
    if not complete or len(weighted) != len(fields) or weighted[: len(chosen)] != list(chosen):
        raise InputError(
            f"{table.path} has WEIGHTED = T, so it holds the sky times its weights, and these cannot be undone for "
            f"{', '.join(column.name for column in chosen)} from the columns {listing(table.names)}. Check `columns`, "
            "save it with its weights or with them removed, or set WEIGHTED = F in its header if they have been."
        )
    return weights, weighted


def sky_layout(
    tables: Sequence[MapTable],
    *,
    fields: str = "T",
    units: str | None = None,
    columns: Columns = None,
    frame: str | None = None,
    convention: str | None = None,
    hdu: Hdu | Sequence[Hdu] | None = None,
) -> SkyLayout:
    """Everything that the headers of a file's `tables` tell of its sky, with all their warnings and refusals.

    Parameters
    ----------
    fields
        T or TQU.
    units
        Of the file's values, such as mK. Like `frame` and `convention`, it must agree with the header's.
    columns
        One for each field, by name or by number from 0, not counting PIXEL. By default, told by their names.
    frame
        equatorial, galactic or ecliptic.
    convention
        Of the file's U: COSMO, which is the default, or IAU.
    hdu
        The table, by number or EXTNAME, or one for each of T, Q and U.
    """
    if fields not in ("T", "TQU"):
        raise InputError(f"{tables[0].path}: `fields` is {fields!r}. Use T or TQU.")
    chosen = _find(tables, fields, columns, hdu)
    scales = [scale_of(column, chosen[0], units) for column in chosen]

    for column, field in _contradicted(chosen):
        doubt(
            f"{column} is taken as {field}, but the file says that it holds {column.says}. "
            "Correct `columns` or `hdu`, or the names in the file."
        )
    if columns is None and chosen[-1].table is chosen[0].table:
        _check_guess(chosen)

    for table in dict.fromkeys(column.table for column in chosen):
        check_layout(table)
        frame = frame_of(table, frame)
        convention = convention_of(table, convention) if fields == "TQU" else None
    weights, weighted = _weighting(chosen)
    return SkyLayout(chosen, scales, chosen[0].table.nside, frame, convention, weights, weighted)


def read_map(path: str | Path, **options: Any) -> SkyMap:
    """Read the sky in a HEALPix FITS file, as whole RING maps in µK.

    The `options` are those of `sky_layout`: `fields`, `units`, `columns`, `frame`, `convention` and `hdu`.
    """
    with map_tables(path) as tables:
        return sky_layout(tables, **options).read()


def write_map(
    path: str | Path,
    values: NDArray,
    pixels: NDArray,
    nside: int,
    *,
    frame: str | None,
    units: str = "uK",
    names: Sequence[str] | None = None,
    dtype: type[np.floating] = np.float64,
) -> None:
    """Write a whole RING map as HEALPix FITS. Where there is no finite value it is UNSEEN, or 0 for hits.

    Parameters
    ----------
    values
        (components, n) or (n,), with U in the COSMO convention.
    pixels
        The RING number (n,) of each value, at `nside`.
    frame
        equatorial, galactic or ecliptic; None states none.
    units
        The unit that the values are in, or `hits`.
    names
        Of the columns. By default HEALPix's for T, Q and U, or HITS.
    dtype
        The precision in the file. Whole numbers of hits are written as integers.
    """
    import healpy  # slow to import, so only now

    values = np.atleast_2d(values)
    stored: type[np.number] = dtype
    if units == "hits":
        blank = 0.0
        usual_names = ["HITS"]
        if np.array_equal(values, np.rint(values)):
            stored = np.int64
    else:
        blank = UNSEEN
        usual_names = ["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"][: len(values)]
    full = np.full((len(values), Healpix(nside).npix), blank, dtype=stored)
    full[:, pixels] = np.where(np.isfinite(values), values, blank)

    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        healpy.write_map(
            path,
            full,
            dtype=full.dtype,
            fits_IDL=False,  # one pixel a row
            coord=None if frame is None else _COORDSYS[frame_name(frame)],
            column_names=usual_names if names is None else names,
            column_units=units,
            extra_header=[("POLCCONV", "COSMO"), ("BAD_DATA", UNSEEN)],
            overwrite=True,
        )
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error}). Check the permissions and free space.") from None
