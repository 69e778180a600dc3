"""Masks and hit maps, in HEALPix tables and in CAR or CEA images."""

from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.choosing import Hdu, find_column, is_temperature, polarised_twin
from cmbmaster.formats.maps.healpix_table import Column, map_tables, mean_regrade
from cmbmaster.formats.maps.images import Plane, map_images, one_plane
from cmbmaster.formats.maps.keywords import frame_of
from cmbmaster.formats.maps.sky import SkyMap
from cmbmaster.formats.maps.variance import read_variance
from cmbmaster.spectra.cleaning import clean_weights
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.pixelisation import Pixelisation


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
    """Read a mask, a hit count or a variance (µK²) from a HEALPix FITS file. The values have the shape (1, npix).

    Parameters
    ----------
    nside
        To regrade to, if any. A mask keeps its mean and hits keep their sum; both are 0 where missing. A variance
        keeps the noise level, as in `read_variance`.
    column
        By name or by number from 0. By default, told by its name.
    units
        Of a variance. Like `frame`, it must agree with the header's.
    hdu
        The table, by number or EXTNAME.
    fields
        The fields that it is used for. With TQU, other weights that the file has for Q and U draw a warning.
    """
    if kind == "variance":
        noise = read_variance(path, nside=nside, column=column, units=units, frame=frame, hdu=hdu)
        return SkyMap(noise.elements["TT"][None], nside, noise.frame, noise.units)

    with map_tables(path) as tables:
        chosen = find_column(tables, kind, column, hdu)
        values = _column_weights(chosen, kind, several_tables=len(tables) > 1)
        if fields == "TQU" and column is None:
            twin = polarised_twin(chosen)
            if twin and not np.allclose(np.nan_to_num(twin.ring_map()), values, atol=0):
                doubt(
                    f"{chosen} is used for Q and U too, although the file has {twin.name}. Set `column` to say which."
                )

    own_nside = chosen.table.nside
    nside = nside or own_nside
    values = mean_regrade(path, values, own_nside, nside)
    if kind == "hits":
        values *= (own_nside / nside) ** 2
    return SkyMap(values[None], nside, frame_of(chosen.table, frame), "hits" if kind == "hits" else "")


def _column_weights(column: Column, kind: str, *, several_tables: bool) -> NDArray:
    """A column as weights (npix,), 0 where missing. One that looks like a map of the sky is refused or doubted."""
    keys = "`column` and `hdu`" if several_tables else "`column`"
    raw = column.ring_map()
    low = np.nanmin(raw, initial=0)
    high = np.nanmax(raw, initial=0)
    # Masks are often saved with the header of the map that they are for, so a unit alone proves nothing.
    if is_temperature(column) and low < -1e-3 * high and not 0.9 < high < 1.3:
        raise InputError(f"{column} is in {column.unit} and goes down to {low:g}: it is no {kind} map. Check {keys}.")

    try:
        values = clean_weights(raw, str(column))
    except InputError as error:
        raise InputError(f"{error} Check {keys} too.") from None
    if not values.any():
        raise InputError(f"{column} is nowhere above zero, so it cannot be a {kind} map. Check the file and {keys}.")
    if kind == "mask" and is_temperature(column) and not (values.min() == 0 and abs(values.max() - 1) < 0.01):
        doubt(
            f"{column} is given as a mask, but is in {column.unit} and runs from {values.min():g} to "
            f"{values.max():g}, like a map of the sky. Check `file` and {keys}."
        )
    return values


def mask_weights(plane: Plane, target: Pixelisation, frames: tuple[str, str]) -> NDArray:
    """The weights (npix,) on any `target` of a mask in CAR or CEA. `frames` are the mask's and the target's."""
    weights = _plane_weights(plane.image.grid.as_mask(plane.raw(), target, frames), plane, target)
    if is_temperature(plane) and abs(weights.max() - 1) > 0.01:
        doubt(f"{plane} is given as a mask, but is in {plane.unit}, like a map of the sky. Check `file`.")
    return weights


def read_image_hits(path: str | Path, car: Car, column: int | str | None, hdu: Hdu | None) -> tuple[NDArray, str]:
    """Read the hits (npix,) of a CAR file on `car`, a cut-out of its grid, 0 where missing. Returns their frame too."""
    with map_images(path) as images:
        plane = one_plane(images, column, hdu)
        return _plane_weights(plane.on(car), plane, car), plane.image.frame(None)


def _plane_weights(values: NDArray, plane: Plane, target: Pixelisation) -> NDArray:
    weights = clean_weights(values, str(plane))
    if not weights.any():
        raise InputError(f"{plane} is nowhere above zero in the run's pixels ({target}). Check the file and its frame.")
    return weights
