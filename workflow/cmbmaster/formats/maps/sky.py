"""Maps of the sky, in and out: which columns hold T, Q and U, and what must be done to their values."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.coordinates import frame_name
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.choosing import Hdu, choose, stokes_tables, table_at
from cmbmaster.formats.maps.column_meaning import USUAL, Meaning, temperature_power
from cmbmaster.formats.maps.healpix_table import Column, MapTable, map_tables
from cmbmaster.formats.maps.keywords import check_layout, check_temperature, convention_of, frame_of
from cmbmaster.formats.maps.variance import PAIRS, element, inverse
from cmbmaster.formats.tables import column_index, listing, plain
from cmbmaster.formats.units import file_units
from cmbmaster.sphere.healpix import Healpix

UNSEEN = -1.6375e30


@dataclass(frozen=True)
class SkyMap:
    """Whole maps `values` (components, npix), float64, NaN where missing. Temperatures are in µK, U is COSMO."""

    values: NDArray
    nside: int | None  # None for CAR
    frame: str | None  # None if neither the file nor the config states it
    units: str  # those of the file, as understood


@dataclass(frozen=True)
class SkyLayout:
    """What the headers say of a map. Its `columns` hold T, or T, Q and U."""

    columns: list[Column]
    scales: list[tuple[str, float]]  # each one's unit, and the factor to µK
    nside: int
    frame: str | None
    convention: str | None
    weights: dict[str, Column]  # if the columns hold the weights times the sky
    weighted: list[Column]  # those columns: all three if the weights mix them, even to find T

    def read(self) -> SkyMap:
        """The values. The file must still be open."""
        values = np.empty((len(self.columns), Healpix(self.nside).npix))
        maps = self._unweighted() if self.weights else map(Column.ring_map, self.columns)
        for row, column, (_, factor) in zip(values, self.columns, self.scales, strict=True):
            np.multiply(next(maps), factor, out=row)
            if np.isnan(row).all():
                raise InputError(f"{column} is all UNSEEN or NaN. Check `columns`.")
        if self.convention == "IAU":
            values[2] *= -1
        return SkyMap(values, self.nside, self.frame, ", ".join(dict.fromkeys(name for name, _ in self.scales)))

    def _unweighted(self) -> Iterator[NDArray]:
        undo = inverse({pair: column.ring_map() for pair, column in self.weights.items()})
        sums = dict(zip("TQU", map(Column.ring_map, self.weighted), strict=False))
        return (np.sum([element(undo, a, b) * sums[b] for b in sums], axis=0) for a in sums)


def _holding(table: MapTable, field: str) -> list[Column]:
    return [each for each in table.columns if each.says == Meaning("sky", field)]


def _stokes_columns(table: MapTable, fields: str, columns: Sequence[int | str] | None) -> list[Column]:
    if columns is not None:
        chosen = [column_index(table.path, table.names, column, "columns") for column in columns]
        if len(set(chosen)) != len(chosen) or len(chosen) not in (len(fields), 3):
            raise InputError(f"{table.path}: `columns` must name one column for each of {', '.join(fields)}.")
        return [table.columns[index] for index in chosen[: len(fields)]]
    if all(map(table.named, fields)):
        return [table.named(field)[0] for field in fields]
    if not any(map(table.named, USUAL)) and len(table.names) in (len(fields), 3):
        return table.columns[: len(fields)]
    if all(len(_holding(table, field)) == 1 for field in fields):
        return [_holding(table, field)[0] for field in fields]
    raise InputError(
        f"{table.path}: cannot tell which columns hold {', '.join(fields)}. It has {listing(table.names)}. "
        "Set `columns`" + (", or use `fields: T` if it is not polarised." if fields == "TQU" else ".")
    )


def _contradicted(chosen: Sequence[Column]) -> list[tuple[Column, str]]:
    return [(c, field) for c, field in zip(chosen, "TQU", strict=False) if c.says not in (None, Meaning("sky", field))]


def _from_three_tables(tables: Sequence[MapTable], columns: Sequence[int | str] | None) -> list[Column]:
    if len(tables) != 3 or len(set(tables)) != 3:
        raise InputError(f"{tables[0].path}: `hdu` must name one table, or one for each of T, Q and U.")
    if len({each.nside for each in tables}) > 1:
        raise InputError(f"{tables[0].path}: the tables of T, Q and U differ in NSIDE. Check `hdu`.")
    if columns is None:
        skies = [[c for c in each.columns if c.says and c.says.kind == "sky"] for each in tables]
        return [
            sky[0] if len(sky) == 1 else _stokes_columns(t, "T", None)[0] for t, sky in zip(tables, skies, strict=True)
        ]
    if len(columns) not in (1, 3):
        raise InputError(f"{tables[0].path}: `columns` must name one column for each of T, Q, U.")
    return [_stokes_columns(each, "T", [columns[i % len(columns)]])[0] for i, each in enumerate(tables)]


def _find(
    tables: Sequence[MapTable], fields: str, columns: Sequence[int | str] | None, hdu: Hdu | Sequence[Hdu] | None
) -> list[Column]:
    if hdu is not None and not isinstance(hdu, int | str):
        listed = [table_at(tables, each) for each in hdu]
        if len(listed) > 1:
            return _from_three_tables(listed, columns)[: len(fields)]
        hdu = listed[0].number
    try:
        return choose(tables, hdu, lambda t: _stokes_columns(t, fields, columns), lambda c: not _contradicted(c))
    except InputError:
        if hdu is None and fields == "TQU" and (three := stokes_tables(tables)):
            return _from_three_tables(three, columns)
        raise


def _check_roles(chosen: Sequence[Column], *, guessed: bool) -> None:
    for column, field in _contradicted(chosen):
        doubt(
            f"{column} is taken as {field}, but the file says that it holds {column.says}. "
            "Correct `columns` or `hdu`, or the names in the file."
        )
    table = chosen[0].table
    if not guessed or chosen[-1].table is not table:
        return
    unnamed = all(re.fullmatch(r"(col(umn)?|field|f|unknown|map)?\d?", plain(name)) for name in table.names)
    polar = table.flag("POLAR")
    in_order = (
        len(table.names) == 3 and not all(each.says for each in chosen) and not (polar or (unnamed and polar is None))
    )
    if in_order or any(len(table.named(field)) > 1 for field in "TQU"[: len(chosen)]):
        doubt(
            f"{table.path}: {', '.join(each.name for each in chosen)} taken as {', '.join('TQU'[: len(chosen)])}, "
            f"of the columns {listing(table.names)}. Set `columns` to say which are meant."
        )
    elif len(chosen) == 3 and polar is False:
        doubt(f"{table.path} has POLAR = F, but is read as T, Q and U. Check `columns`, or use `fields: T`.")


def scale_of(column: Column, first: Column, declared: str | None) -> tuple[str, float]:
    """The unit of a `column`, which may be the `first` field's or the config's `declared` one, and its factor to µK."""
    unit = column.unit or first.unit
    if (power := temperature_power(unit)) and power[1] != 1:
        raise InputError(f"{column} is in {unit}, which is not a unit of temperature. Check `columns` and `units`.")
    check_temperature(column, declared)
    return file_units(column.table.path, unit, declared)


def _weighting(chosen: Sequence[Column]) -> tuple[dict[str, Column], list[Column]]:
    table = chosen[0].table
    if not table.flag("WEIGHTED"):
        return {}, []
    weights = {each.says.pair: each for each in table.columns if each.is_weight and each.says}
    weighted = [each for field in ("TQU" if "QQ" in weights else "T") for each in _holding(table, field)]
    whole = set(weights) in ({"TT"}, {"TT", "QQ", "UU"}, set(PAIRS))
    if not whole or len(weighted) != min(len(weights), 3) or weighted[: len(chosen)] != list(chosen):
        raise InputError(
            f"{table.path} has WEIGHTED = T, so it holds the sky times its weights, and these cannot be undone for "
            f"{', '.join(each.name for each in chosen)} from the columns {listing(table.names)}. Check `columns`, save "
            "it with its weights or with them removed, or set WEIGHTED = F in its header if they have been."
        )
    return weights, weighted


def sky_layout(
    tables: Sequence[MapTable],
    *,
    fields: str = "T",
    units: str | None = None,
    columns: Sequence[int | str] | None = None,
    frame: str | None = None,
    convention: str | None = None,
    hdu: Hdu | Sequence[Hdu] | None = None,
) -> SkyLayout:
    """Everything that the headers of a file's `tables` can tell, with all their warnings and refusals.

    Args:
        fields: T or TQU.
        units: Of the file's values, such as mK. Like `frame` and `convention`, it must agree with the header's.
        columns: One for each field, by name or by number from 0, not counting PIXEL. By default, told by their names.
        frame: equatorial, galactic or ecliptic.
        convention: Of the file's U: COSMO, which is the default, or IAU.
        hdu: The table, by number or EXTNAME, or one for each of T, Q and U.
    """
    if fields not in ("T", "TQU"):
        raise InputError(f"{tables[0].path}: `fields` is {fields!r}. Use T or TQU.")
    chosen = _find(tables, fields, columns, hdu)
    scales = [scale_of(each, chosen[0], units) for each in chosen]
    _check_roles(chosen, guessed=columns is None)
    for table in dict.fromkeys(each.table for each in chosen):
        check_layout(table)
        frame = frame_of(table, frame)
        convention = convention_of(table, convention) if fields == "TQU" else None
    return SkyLayout(chosen, scales, chosen[0].table.nside, frame, convention, *_weighting(chosen))


def read_map(path: str | Path, **options: Any) -> SkyMap:
    """The sky in a HEALPix FITS file.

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

    Args:
        values: (components, n) or (n,), with U in the COSMO convention.
        pixels: Their RING numbers (n,) at `nside`.
        frame: equatorial, galactic or ecliptic; None states none.
        units: Those that the values are in, or `hits`.
        names: Of the columns. By default HEALPix's for T, Q and U, or HITS.
        dtype: The precision in the file.
    """
    from astropy.io import fits

    values = np.atleast_2d(values)
    hits = units == "hits"
    whole = hits and np.array_equal(values, np.rint(values))
    full = np.full((len(values), Healpix(nside).npix), 0 if hits else UNSEEN, dtype=np.int64 if whole else dtype)
    full[:, pixels] = np.where(np.isfinite(values), values, 0 if hits else UNSEEN)
    if names is None:
        names = ("HITS",) if hits else ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION")[: len(values)]
    form = "K" if whole else "E" if full.dtype == np.float32 else "D"
    hdu = fits.BinTableHDU()  # given its data at once, it would import astropy.table, which takes 0.2 s
    hdu.data = fits.FITS_rec.from_columns(
        [fits.Column(name=name, format=form, unit=units, array=row) for name, row in zip(names, full, strict=True)]
    )
    hdu.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=int(nside), FIRSTPIX=0, LASTPIX=full.shape[1] - 1)
    hdu.header.update(INDXSCHM="IMPLICIT", OBJECT="FULLSKY")
    if frame is not None:
        hdu.header["COORDSYS"] = {"equatorial": "C", "galactic": "G", "ecliptic": "E"}[frame_name(frame)]
    hdu.header.update(POLCCONV="COSMO", BAD_DATA=UNSEEN)
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        hdu.writeto(path, overwrite=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error}). Check the permissions and free space.") from None
