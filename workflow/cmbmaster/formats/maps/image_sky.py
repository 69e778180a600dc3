"""CAR maps of the sky, in and out: which planes hold T, Q and U, and what must be done to their values."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.maps.choosing import Columns, Hdu
from cmbmaster.formats.maps.images import Image, Plane, image_convention, offered_planes, stokes_planes
from cmbmaster.formats.maps.sky import SkyMap, scale_of, unit_names
from cmbmaster.formats.maps.wcs import keywords_of
from cmbmaster.sphere.car import Car


@dataclass(frozen=True)
class ImageLayout:
    """What the headers say of a CAR map of the sky.

    Attributes
    ----------
    columns
        The planes of T, or of T, Q and U.
    scales
        For each of those, its unit and the factor to µK.
    car
        The file's own pixels.
    convention
        Of U: COSMO or IAU. None for T alone.
    """

    columns: list[Plane]
    scales: list[tuple[str, float]]
    car: Car
    frame: str
    convention: str | None

    def read(self, car: Car) -> SkyMap:
        """Read the map's values on `car`, a cut-out of the same grid. The file must still be open."""
        values = np.empty((len(self.columns), car.npix))
        for row, plane, (_, factor) in zip(values, self.columns, self.scales, strict=True):
            np.multiply(plane.on(car), factor, out=row)
            if np.isnan(row).all():
                raise InputError(
                    f"{plane} has no value in the run's pixels, {car}. Check `columns`, and where it lies."
                )
        if self.convention == "IAU":
            values[2] *= -1
        return SkyMap(values, None, self.frame, unit_names(self.scales))


def image_layout(
    images: Sequence[Image],
    *,
    fields: str = "T",
    units: str | None = None,
    columns: Columns = None,
    frame: str | None = None,
    convention: str | None = None,
    hdu: Hdu | Sequence[Hdu] | None = None,
) -> ImageLayout:
    """Everything that the headers of a file's `images` tell of its sky, with all their warnings and refusals.

    Parameters
    ----------
    fields
        T or TQU.
    units, frame, convention
        The config's, which must agree with the header's.
    columns
        One plane for each field, by its Stokes parameter or by number from 0.
    hdu
        The image, by number or EXTNAME, or one for each of T, Q and U.
    """
    chosen = stokes_planes(offered_planes(images, hdu), fields, columns)
    car = chosen[0].image.grid.car
    for image in dict.fromkeys(plane.image for plane in chosen):
        frame = image.frame(frame)
        if image.grid.car != car:
            raise InputError(f"{image.path}: the images of T, Q and U have different pixels. Check `hdu`.")
    scales = [scale_of(plane, chosen[0], units) for plane in chosen]
    convention = image_convention(chosen[2].image, convention) if fields == "TQU" else None
    return ImageLayout(chosen, scales, car, chosen[0].image.frame(frame), convention)


def write_image(
    path: str | Path,
    values: NDArray,
    pixels: NDArray,
    car: Car,
    *,
    frame: str | None,
    units: str = "uK",
    dtype: type[np.floating] = np.float64,
) -> None:
    """Write a CAR map as a FITS image, laid out as pixell's are. Where there is no finite value it is 0.

    Parameters
    ----------
    values
        (components, n), with U in the COSMO convention.
    pixels
        The number (n,) of each value's pixel in `car`.
    frame
        equatorial, galactic or ecliptic. None is written as equatorial.
    units
        The unit that the values are in.
    dtype
        The precision in the file.
    """
    from astropy.io import fits

    full = np.zeros((len(values), car.npix), dtype)
    full[:, pixels] = np.where(np.isfinite(values), values, 0)
    cube = full.reshape(-1, car.rows, car.columns)[:, ::-1, ::-1]  # pixell has south and east first
    polarised = len(cube) > 1

    hdu = fits.PrimaryHDU(np.ascontiguousarray(cube if polarised else cube[0]))
    hdu.header.update(keywords_of(car, frame), BUNIT=units)
    if polarised:
        hdu.header.update(CTYPE3="STOKES", CRPIX3=1.0, CRVAL3=1.0, CDELT3=1.0, POLCCONV="COSMO")
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        hdu.writeto(path, overwrite=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error}). Check the permissions and free space.") from None
