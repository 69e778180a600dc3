"""The library's CAR maps: images with a WCS, such as pixell's, turned into whole maps and back."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.base import Check
from cmbmaster.checks.rectangles import sharp_border
from cmbmaster.errors import InputError
from cmbmaster.formats.maps.wcs import ImageGrid
from cmbmaster.library.arguments import plain
from cmbmaster.mapmaking.plane_filter import PlaneFilter
from cmbmaster.spectra.cleaning import clean_weights
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.regridding import from_healpix


def _axes(given: Any) -> int:
    """Of an array, or of lists of them, which are not copied into one."""
    return 1 + _axes(given[0]) if isinstance(given, list | tuple) and given else np.ndim(given)


def _grid(image: Any, wcs: Any, what: str) -> ImageGrid:
    header = wcs.to_header() if hasattr(wcs, "to_header") else wcs
    if not hasattr(header, "get") or np.ndim(image) < 2:
        raise InputError(f"with a wcs, which is astropy's or a FITS header, {what} must be an image (ny, nx)")
    return ImageGrid.of(header, (np.shape(image)[-2], np.shape(image)[-1]), what)


class Images:
    """Maps that are laid out like `example`, whose `wcs` is given. `pixel_window` is whether they have that."""

    def __init__(self, example: Any, wcs: Any, *, pixel_window: bool) -> None:
        self._grid, self._type = _grid(example, wcs, "the map"), type(example) if hasattr(example, "wcs") else None
        self._wcs, self.car = wcs, self._grid.car
        self.plane = PlaneFilter(self.car, pixel_window=True) if pixel_window else None
        if self.car.columns < self._grid.shape[1]:
            raise InputError(f"the map goes round the sphere more than once. Keep {self.car.columns} of its columns.")

    @classmethod
    def of(cls, sky_map: Any, mask: Any, wcs: Any, *, pixel_window: bool) -> "Images | None":
        """The map's own WCS counts first, then `wcs`, then the mask's. None if there is none, as for HEALPix."""
        while isinstance(sky_map, list | tuple) and _axes(sky_map) > 2:
            sky_map = sky_map[0]
        given = getattr(sky_map, "wcs", None), wcs, getattr(mask, "wcs", None)
        found = next((each for each in given if each is not None), None)
        if found is not None and given[0] is given[1] is None and np.shape(sky_map)[-2:] != np.shape(mask):
            raise InputError("the mask has a WCS, but the map has none and another shape. Give it a CAR map's `wcs`.")
        if found is None and isinstance(mask, np.ndarray) and mask.ndim == 2 and min(mask.shape) > 3:
            raise InputError(f"the mask has shape {np.shape(mask)}, which is not a HEALPix map's. For CAR, give wcs.")
        return None if found is None else cls(sky_map, found, pixel_window=pixel_window)

    def flat(self, given: Any, what: str) -> Any:
        """Images (..., ny, nx), or lists of them, as whole maps (..., npix). One with a WCS may be another cut-out."""
        if isinstance(given, list | tuple) and _axes(given) > 2:
            return [self.flat(each, what) for each in given]
        if hasattr(given, "wcs"):
            grid, given = _grid(given, given.wcs, what), np.asarray(given)
            kind = np.result_type(given, np.float32).type
            placed = [grid.placed(each, self.car, kind) for each in given.reshape(-1, *grid.shape)]
            return np.reshape(placed, (*given.shape[:-2], -1))
        if np.shape(given)[-2:] != self._grid.shape:
            raise InputError(f"{what} has shape {np.shape(given)}; give images of the map's shape, {self._grid.shape}")
        return self._grid.turned(np.asanyarray(given)).reshape(*np.shape(given)[:-2], -1)

    def shaped(self, sky: NDArray) -> NDArray:
        """A `sky` (..., npix) at the pixels' centres, as the user's maps would have it."""
        seen = self.car.convolved(sky, *self.car.window_factors()) if self.plane else sky
        image = self._grid.turned(seen.reshape(*sky.shape[:-1], *self._grid.shape)).copy()
        if self._type is not None and issubclass(self._type, np.ndarray):
            image = image.view(self._type)
            vars(image)["wcs"] = self._wcs
        return image

    def window(self, mask: Any) -> Window:
        """From an image like the maps, any CAR or CEA one with a WCS, or a HEALPix map in the maps' frame."""
        frame, weights = self._grid.frame, plain(np.asarray(mask) if hasattr(mask, "wcs") else mask, "", "the mask")
        if weights.ndim == 1 and (source := Healpix.with_npix(len(weights))):
            weights = from_healpix(clean_weights(weights, "the mask"), source, self.car, (frame, frame))
        elif weights.ndim == 2 and hasattr(mask, "wcs"):
            grid = _grid(mask, mask.wcs, "the mask")
            weights = grid.as_mask(weights, self.car, (grid.frame, frame))
        else:
            weights = self.flat(weights, "the mask")
        return Window.from_map(clean_weights(weights, "the mask"), self.car)

    def without_window(self, values: NDArray, *, keep_zeros: bool = True) -> NDArray:
        """Whole maps (ncomp, npix) with their pixel window divided out. Empty pixels stay 0, for the checks to find."""
        if self.plane is None:
            return values
        result = self.plane(values)
        if keep_zeros:
            result[:, ~values.any(axis=0)] = 0
        return result

    def checks(self, windows: list[Window], first: Any) -> list[Check]:
        """Of the `windows` against the pixels that the `first` row (npix,) of a map has."""
        observed = np.nan_to_num(plain(first, "any", "the map")) != 0
        return [sharp_border("the mask", each, observed) for each in windows] if self.plane else []
