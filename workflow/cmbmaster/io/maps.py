"""HEALPix maps in FITS files."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import ducc0
import numpy as np

from cmbmaster.arrays import Array
from cmbmaster.errors import InputError
from cmbmaster.io.columns import column_index, listing, plain
from cmbmaster.io.fits_files import fits_tables
from cmbmaster.io.metadata import agreed
from cmbmaster.io.units import BLANK_ABOVE, file_frame, file_units, frame_name, is_stated

UNSEEN = -1.6375e30
MAX_NSIDE = 16384

_NAMES = {
    "T": r"(stokes)?[it](stokes|map)?|temp(erature)?|intensity|signal",
    "Q": r"(stokes)?q(stokes|map|polari[sz]ation|pol)?",
    "U": r"(stokes)?u(stokes|map|polari[sz]ation|pol)?",
    "mask": r"t?mask|weights?|window",
    "hits": r"n?hits?(count|map)?|nobs",
    "variance": r"(ii|tt)(cov)?|[it]?var(iance)?",
}


@dataclass(frozen=True)
class SkyMap:
    """Full-sky RING `values` (components, 12 nside²), float64. Temperatures are in µK, and U is COSMO."""

    values: Array
    nside: int
    frame: str | None  # None if neither the file nor the config states it
    units: str  # those of the file, as understood


class _MapTable:
    """An open HEALPix table: its geometry, and its columns other than the pixel index."""

    def __init__(self, path: str | Path, hdu: Any, keywords: Mapping[str, Any]) -> None:
        self.path, self.hdu, self.keywords = path, hdu, keywords
        self.nested = self._is_nested()
        self.columns = list(hdu.columns)
        self.pixels: Array | None = None
        if self._word("INDXSCHM") == "EXPLICIT" or self._word("OBJECT") == "PARTIAL" or self._has_index():
            self.pixels = self._raw(self.columns.pop(0))
        if not self.columns:
            raise InputError(f"{path} has no column of values. Write it again with healpy.write_map.")
        self.names = [column.name for column in self.columns]
        self.nside = self._nside()
        if self.pixels is not None:
            self._check_pixels(self.pixels)

    def _word(self, key: str) -> str:
        return str(self.keywords.get(key, "")).strip().upper()

    def _raw(self, column: Any) -> Array:
        values = np.array(self.hdu.data[column.name]).ravel()
        if values.dtype.kind not in "biuf":
            raise InputError(f"{self.path}: column {column.name} does not hold numbers. Choose another.")
        return values

    def _has_index(self) -> bool:
        return len(self.columns) > 1 and plain(self.columns[0].name) in ("pixel", "pix", "ipix")

    def _is_nested(self) -> bool:
        if self._word("ORDERING") not in ("RING", "NESTED", "NEST"):
            raise InputError(
                f"{self.path} does not say how its pixels are ordered. If it is a HEALPix map, set the "
                "keyword ORDERING in its header to RING or NESTED."
            )
        return self._word("ORDERING") != "RING"

    def _nside(self) -> int:
        size = self.hdu.data[self.names[0]].size
        stated = re.fullmatch(r"(\d+)(\.0*)?", self._word("NSIDE"))
        nside = int(stated[1]) if stated else math.isqrt(size // 12) if self.pixels is None else 0
        if nside < 1 or (self.pixels is None and size != 12 * nside**2):
            raise InputError(
                f"{self.path} has {size} pixels and NSIDE {self._word('NSIDE') or 'unset'}. A full-sky map "
                "needs 12 NSIDE² pixels, and a partial one NSIDE and a first column named PIXEL."
            )
        if nside > MAX_NSIDE:
            raise InputError(f"{self.path} has NSIDE {nside}, above the limit of {MAX_NSIDE}. Degrade it.")
        if self.nested and nside & (nside - 1):
            raise InputError(f"{self.path} is NESTED, but NSIDE {nside} is no power of 2. Correct its header.")
        return nside

    def _check_pixels(self, pixels: Array) -> None:
        inside = (pixels >= 0) & (pixels < 12 * self.nside**2) & (pixels == np.rint(pixels))
        if not inside.all() or (np.diff(np.sort(pixels)) == 0).any():
            raise InputError(
                f"{self.path} is a partial map, but its first column does not list distinct pixels of "
                f"NSIDE {self.nside}. Correct the column, or the keywords NSIDE and INDXSCHM."
            )

    def named(self, role: str) -> int | None:
        """The first column whose name is usual for a role."""
        return next((i for i, name in enumerate(self.names) if re.fullmatch(_NAMES[role], plain(name))), None)

    def unit(self, index: int) -> str | None:
        stated = (self.columns[index].unit, *(self.keywords.get(key) for key in ("BUNIT", "UNITS")))
        return next((str(unit) for unit in stated if is_stated(unit)), None)

    def frame(self, declared: str | None) -> str | None:
        return file_frame(self.path, self._word("COORDSYS") or self._word("SKYCOORD"), declared)

    def convention(self, declared: str | None) -> str:
        stated, declared = self._word("POLCCONV") or self._word("POL_CONV"), declared and declared.upper()
        convention = agreed(self.path, "convention", stated if is_stated(stated) else None, declared) or "COSMO"
        if convention not in ("COSMO", "IAU"):
            raise InputError(f"{self.path}: POLCCONV or `convention` is {convention!r}. Use COSMO or IAU.")
        return convention

    def ring_map(self, index: int) -> Array:
        """One column over the full sky, with NaN where it has no value."""
        column = self.columns[index]
        values = self._raw(column).astype(float)
        if values.size != (12 * self.nside**2 if self.pixels is None else self.pixels.size):
            raise InputError(f"{self.path}: column {column.name} has not one value a pixel. Choose another.")
        missing = ~(np.abs(values) < BLANK_ABOVE)
        for blank in (self.keywords.get("BAD_DATA"), column.null):
            if isinstance(blank, int | float):
                missing |= (values == blank) | (values == float(np.float32(blank)))
        values[missing] = np.nan
        if self.pixels is None and not self.nested:
            return values
        pixels = np.arange(values.size) if self.pixels is None else self.pixels.astype(np.int64)
        full = np.full(12 * self.nside**2, np.nan)
        full[_nested_grid(self.nside).nest2ring(pixels) if self.nested else pixels] = values
        return full


def _nested_grid(nside: int) -> Any:
    return ducc0.healpix.Healpix_Base(nside, "NEST")


def _stokes_columns(table: _MapTable, fields: str, columns: Sequence[int | str] | None) -> list[int]:
    if columns is not None:
        chosen = [column_index(table.path, table.names, column, "columns") for column in columns]
        if len(set(chosen)) != len(chosen) or len(chosen) not in (len(fields), 3):
            raise InputError(f"{table.path}: `columns` must name one column for each of {', '.join(fields)}.")
        return chosen[: len(fields)]
    named = [index for role in fields if (index := table.named(role)) is not None]
    if len(named) == len(fields):
        return named
    anonymous = all(table.named(role) is None for role in _NAMES)
    if anonymous and len(table.names) in (len(fields), 3):
        return list(range(len(fields)))
    raise InputError(
        f"{table.path}: cannot tell which columns hold {', '.join(fields)}. It has {listing(table.names)}. "
        "Set `columns`" + (", or use `fields: T` if it is not polarised." if fields == "TQU" else ".")
    )


def read_map(
    path: str | Path,
    *,
    fields: str = "T",
    units: str | None = None,
    columns: Sequence[int | str] | None = None,
    frame: str | None = None,
    convention: str | None = None,
) -> SkyMap:
    """A T or TQU map in µK, with NaN where the file has no value. Columns count from 0, without PIXEL."""
    if fields not in ("T", "TQU"):
        raise InputError(f"{path}: `fields` is {fields!r}. Use T or TQU.")
    with fits_tables(path) as (tables, keywords):
        table = _MapTable(path, tables[0], keywords)
        chosen = _stokes_columns(table, fields, columns)
        scales = [file_units(path, table.unit(i) or table.unit(chosen[0]), units) for i in chosen]
        values = np.empty((len(chosen), 12 * table.nside**2))
        for row, index, (_, factor) in zip(values, chosen, scales, strict=True):
            np.multiply(table.ring_map(index), factor, out=row)
            if np.isnan(row).all():
                raise InputError(f"{path}: column {table.names[index]} is all UNSEEN or NaN. Check `columns`.")
    if fields == "TQU" and table.convention(convention) == "IAU":
        values[2] *= -1
    understood = ", ".join(dict.fromkeys(name for name, _ in scales))
    return SkyMap(values, table.nside, table.frame(frame), understood)


def _weight_column(table: _MapTable, kind: str, column: int | str | None) -> int:
    if column is not None:
        return column_index(table.path, table.names, column, "column")
    index = 0 if len(table.names) == 1 else table.named(kind)
    if index is None and (kind == "mask" or len(table.names) == 3):  # one weight for each of T, Q and U
        index = table.named("T")
        if kind != "mask" and table.named("Q") is None:
            index = None
    if index is None:
        raise InputError(
            f"{table.path}: cannot tell which column holds the {kind}. Set `column` from these: {listing(table.names)}."
        )
    return index


def _mean_regrade(path: str | Path, values: Array, source: int, target: int) -> Array:
    """The mean over each target pixel, or the parent pixel's value."""
    if source == target:
        return values
    if source & (source - 1) or target & (target - 1):
        raise InputError(
            f"{path} has nside {source}, and only powers of 2 can be regraded. Supply it at nside {target}."
        )
    nested = values[_nested_grid(source).nest2ring(np.arange(values.size))]
    if source > target:
        nested = nested.reshape(12 * target**2, -1).mean(axis=1)
    else:
        nested = np.repeat(nested, (target // source) ** 2)
    return nested[_nested_grid(target).ring2nest(np.arange(nested.size))]


def read_weight_map(
    path: str | Path,
    *,
    nside: int,
    kind: Literal["mask", "hits", "variance"] = "mask",
    column: int | str | None = None,
    units: str | None = None,
    frame: str | None = None,
) -> SkyMap:
    """A mask, hit count or variance (µK²) regraded to `nside`, shape (1, 12 nside²).

    A mask keeps its mean and hits keep their sum; both are 0 where missing. A variance keeps the noise
    level, so a large pixel has the variance of the mean of its parts, or NaN if any is missing.
    """
    with fits_tables(path) as (tables, keywords):
        table = _MapTable(path, tables[0], keywords)
        index = _weight_column(table, kind, column)
        values = table.ring_map(index)
    if (values < 0).any() or not (values > 0).any():
        problem = f"goes down to {np.nanmin(values):g}" if (values < 0).any() else "is nowhere above zero"
        raise InputError(
            f"{path}: column {table.names[index]} {problem}, so it cannot be a {kind} map. "
            "Check the file and `column`, and set unused pixels to zero."
        )
    area_ratio = (table.nside / nside) ** 2
    if kind == "variance":
        understood, factor = file_units(path, table.unit(index), units, power=2)
        factor /= area_ratio
    else:
        values = np.nan_to_num(values)
        understood, factor = ("hits", area_ratio) if kind == "hits" else ("", 1.0)
    values = factor * _mean_regrade(path, values, table.nside, nside)
    return SkyMap(values[None], nside, table.frame(frame), understood)


def write_map(
    path: str | Path,
    values: Array,
    pixels: Array,
    nside: int,
    *,
    frame: str,
    units: str = "uK",
    names: Sequence[str] | None = None,
) -> None:
    """Write `values` (components, len(pixels)) as a full-sky RING map: UNSEEN elsewhere, or 0 for hits."""
    from astropy.io import fits

    values = np.atleast_2d(values)
    hits = units == "hits"
    whole = hits and np.array_equal(values, np.rint(values))
    full = np.full((len(values), 12 * nside**2), 0 if hits else UNSEEN, dtype=np.int64 if whole else float)
    full[:, pixels] = np.where(np.isfinite(values), values, 0 if hits else UNSEEN)
    if names is None:
        names = ("HITS",) if hits else ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION")[: len(values)]
    hdu = fits.BinTableHDU.from_columns(
        [
            fits.Column(name=name, format="K" if whole else "D", unit=units, array=row)
            for name, row in zip(names, full, strict=True)
        ]
    )
    hdu.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=int(nside), FIRSTPIX=0, LASTPIX=full.shape[1] - 1)
    coordsys = {"equatorial": "C", "galactic": "G", "ecliptic": "E"}[frame_name(frame)]
    hdu.header.update(INDXSCHM="IMPLICIT", OBJECT="FULLSKY", COORDSYS=coordsys, POLCCONV="COSMO", BAD_DATA=UNSEEN)
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        hdu.writeto(path, overwrite=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error}). Check the permissions and free space.") from None
