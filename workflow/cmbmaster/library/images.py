"""The library's CAR maps: images with a WCS, such as pixell's, turned into whole maps and back."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.maps.wcs import ImageGrid
from cmbmaster.library.arguments import axes_of, plain, warn
from cmbmaster.mapmaking.plane_filter import PlaneFilter
from cmbmaster.spectra.cleaning import clean_weights
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.regridding import from_healpix


def _grid(image: Any, wcs: Any, what: str) -> ImageGrid:
    header = wcs.to_header() if hasattr(wcs, "to_header") else wcs
    if not hasattr(header, "get") or np.ndim(image) < 2:
        raise InputError(f"with a wcs, which is astropy's or a FITS header, {what} must be an image (ny, nx)")
    return ImageGrid.of(header, (np.shape(image)[-2], np.shape(image)[-1]), what)


class Images:
    """The layout of a user's CAR maps.

    Parameters
    ----------
    example, wcs
        One of the maps, and where its pixels lie.
    pixel_window
        Whether the maps are smoothed by their pixels.

    Attributes
    ----------
    car, frame, shape
        The pixels, their frame of coordinates, and (ny, nx).
    plane
        The filter that divides out the pixel window. None if there is none.
    """

    def __init__(self, example: Any, wcs: Any, *, pixel_window: bool) -> None:
        self._grid = _grid(example, wcs, "the map")
        self._wcs = wcs
        self._type = type(example) if hasattr(example, "wcs") else None
        self.car = self._grid.car
        self.frame = self._grid.frame
        self.shape = self._grid.shape
        self.plane = PlaneFilter(self.car, pixel_window=True) if pixel_window else None
        if self.car.columns < self.shape[1]:
            raise InputError(
                f"the map goes round the sphere more than once. Keep the {self.car.columns} columns that hold its data."
            )

    @classmethod
    def of(cls, sky_map: Any, mask: Any, wcs: Any, *, pixel_window: bool) -> Self | None:
        """The layout by the map's own WCS, else by `wcs`, else by the mask's. None if there is none, as for HEALPix."""
        while isinstance(sky_map, list | tuple) and axes_of(sky_map) > 2:
            sky_map = sky_map[0]
        if getattr(sky_map, "wcs", None) is not None:
            wcs = sky_map.wcs
        elif wcs is None and getattr(mask, "wcs", None) is not None:
            if np.shape(sky_map)[-2:] != np.shape(mask):
                raise InputError(
                    "the mask has a WCS, but the map has none and another shape. Give it a CAR map's `wcs`."
                )
            wcs = mask.wcs

        if wcs is not None:
            return cls(sky_map, wcs, pixel_window=pixel_window)
        if isinstance(mask, np.ndarray) and mask.ndim == 2 and min(mask.shape) > 3:
            raise InputError(f"the mask has shape {np.shape(mask)}, which is not a HEALPix map's. For CAR, give wcs.")
        return None

    def flat(self, given: Any, what: str) -> Any:
        """Images (..., ny, nx), or lists of them, as whole maps (..., npix). One with a WCS may be another cut-out."""
        if isinstance(given, list | tuple) and axes_of(given) > 2:
            return [self.flat(image, what) for image in given]
        if hasattr(given, "wcs"):
            return self._placed(given, what)
        if np.shape(given)[-2:] != self.shape:
            raise InputError(f"{what} has shape {np.shape(given)}; give images of the map's shape, {self.shape}")
        return self._grid.turned(np.asanyarray(given)).reshape(*np.shape(given)[:-2], -1)

    def _placed(self, given: Any, what: str) -> NDArray:
        grid = _grid(given, given.wcs, what)
        if grid.frame != self.frame:
            raise InputError(f"{what} is {grid.frame} and the map is {self.frame}. Give the two in one frame.")
        images = np.asarray(given)
        dtype = np.result_type(images, np.float32).type
        placed = [grid.placed(image, self.car, dtype) for image in images.reshape(-1, *grid.shape)]
        return np.reshape(placed, (*images.shape[:-2], -1))

    def shaped(self, values: NDArray) -> NDArray:
        """A copy of whole maps (..., npix) as images like the user's, of the same type."""
        image = self._grid.turned(values.reshape(*values.shape[:-1], *self.shape)).copy()
        if self._type is not None and issubclass(self._type, np.ndarray):
            image = image.view(self._type)
            vars(image)["wcs"] = self._wcs
        return image

    def window(self, mask: Any) -> Window:
        """The window of an image like the maps, of any CAR or CEA one with a WCS, or of a HEALPix map in this frame."""
        has_wcs = hasattr(mask, "wcs")
        weights = plain(np.asarray(mask) if has_wcs else mask, "", "the mask")
        healpix = Healpix.with_npix(len(weights)) if weights.ndim == 1 else None
        if healpix:
            weights = from_healpix(clean_weights(weights, "the mask"), healpix, self.car, (self.frame, self.frame))
        elif weights.ndim == 2 and has_wcs:
            grid = _grid(mask, mask.wcs, "the mask")
            if grid.frame != self.frame and "equatorial" in (grid.frame, self.frame) and grid.shares_grid(self.car):
                warn(
                    f"the mask is rotated from {grid.frame} to {self.frame}, though it lies on the map's grid. pixell "
                    "names the axes RA and DEC by default. If the two share a frame, give the mask as a plain array."
                )
            weights = grid.as_mask(weights, self.car, (grid.frame, self.frame))
        else:
            weights = self.flat(weights, "the mask")
        return Window.from_map(clean_weights(weights, "the mask"), self.car)

    def with_pixel_window(self, sky: NDArray) -> NDArray:
        """A `sky` (..., npix) at the pixels' centres, smoothed as the maps are."""
        return self.car.convolved(sky, *self.car.window_factors()) if self.plane else sky
