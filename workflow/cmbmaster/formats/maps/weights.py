"""Masks and hit maps."""

from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.choosing import Hdu, find_column, is_temperature, polarised_twin
from cmbmaster.formats.maps.healpix_table import Column, map_tables, mean_regrade
from cmbmaster.formats.maps.keywords import frame_of
from cmbmaster.formats.maps.sky import SkyMap
from cmbmaster.formats.maps.variance import read_variance
from cmbmaster.spectra.cleaning import clean_weights


def read_weight_map(
    path: str | Path,
    *,
    nside: int | None,
    kind: Literal["mask", "hits", "variance"] = "mask",
    column: int | str | None = None,
    units: str | None = None,
    frame: str | None = None,
    hdu: Hdu | None = None,
    fields: str = "T",
) -> SkyMap:
    """A mask, hit count or variance (µK²) from a HEALPix FITS file, with the shape (1, npix).

    Args:
        nside: To regrade to, if any. A mask keeps its mean and hits keep their sum; both are 0 where missing. A
            variance keeps the noise level, as in `read_variance`.
        column: By name or by number from 0. By default, told by its name.
        units: Of a variance. Like `frame`, it must agree with the header's.
        hdu: The table, by number or EXTNAME.
        fields: Those that it is used for. With TQU, other weights that the file has for Q and U are pointed out.
    """
    if kind == "variance":
        noise = read_variance(path, nside=nside, column=column, units=units, frame=frame, hdu=hdu)
        return SkyMap(noise.elements["TT"][None], nside, noise.frame, noise.units)
    with map_tables(path) as tables:
        chosen = find_column(tables, kind, column, hdu)
        values = _weights(chosen, kind, several=len(tables) > 1)
        twin = polarised_twin(chosen) if fields == "TQU" and column is None else None
        if twin and not np.allclose(np.nan_to_num(twin.ring_map()), values, atol=0):
            doubt(f"{chosen} is used for Q and U too, although the file has {twin.name}. Set `column` to say which.")
    source = chosen.table.nside
    nside = nside or source
    understood, factor = ("hits", (source / nside) ** 2) if kind == "hits" else ("", 1.0)
    values = factor * mean_regrade(path, values, source, nside)
    return SkyMap(values[None], nside, frame_of(chosen.table, frame), understood)


def _weights(column: Column, kind: str, *, several: bool) -> NDArray:
    keys = "`column` and `hdu`" if several else "`column`"
    raw = column.ring_map()
    low, high = np.nanmin(raw, initial=0), np.nanmax(raw, initial=0)
    if is_temperature(column) and low < -1e-3 * high and not 0.9 < high < 1.3:
        raise InputError(f"{column} is in {column.unit} and goes down to {low:g}: it is no {kind} map. Check {keys}.")
    try:
        values = clean_weights(raw, str(column))
    except InputError as error:
        raise InputError(f"{error} Check {keys} too.") from None
    if not values.any():
        raise InputError(f"{column} is nowhere above zero, so it cannot be a {kind} map. Check the file and {keys}.")
    # Masks are often saved with the header of the map that they are for.
    if kind == "mask" and is_temperature(column) and not (values.min() == 0 and abs(values.max() - 1) < 0.01):
        doubt(
            f"{column} is given as a mask, but is in {column.unit} and runs from {values.min():g} to "
            f"{values.max():g}, like a map of the sky. Check `file` and {keys}."
        )
    return values
