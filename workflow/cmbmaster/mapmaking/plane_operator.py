"""All that makes a CAR map of the sky at the pixels' centres, as one operator with a transpose."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.mapmaking.matrix.operator import ObservationMatrix
from cmbmaster.mapmaking.plane_filter import PlaneFilter

_MARGIN = 8  # pixels. The mean over a pixel takes under 1e-3 of its value from further away


@dataclass(frozen=True, eq=False)
class PlaneOperator:
    """The sky is averaged over the pixels, goes through any `matrix`, and then through a `plane` filter.

    Attributes
    ----------
    pixels
        (pixel,), sorted: where the map has values. They are the rows and the columns of the `matrix`.
    usable
        (component, pixel): the values that the filter takes. The others count as zero.
    """

    plane: PlaneFilter
    pixels: NDArray
    usable: NDArray
    matrix: ObservationMatrix | None = None

    @cached_property
    def sky_pixels(self) -> NDArray:
        """The sorted pixels of the sky that reach the map."""
        from scipy import ndimage

        car = self.plane.car
        inside = np.zeros(car.npix, bool)
        inside[self.pixels[self.usable.any(axis=0)] if self.matrix is None else self.matrix.sky_pixels] = True
        reach = 2 * _MARGIN + 1 if self.plane.pixel_window else 1
        return np.flatnonzero(ndimage.maximum_filter(inside.reshape(car.rows, car.columns), reach, mode="wrap"))

    def __call__(self, skies: NDArray) -> NDArray:
        """Return the maps (..., component, pixel) of `skies` (..., component, sky pixel)."""
        values = self._averaged(skies, self.sky_pixels, self.pixels)
        if self.matrix is not None:
            values = self.matrix(values)
        return self.plane(values, self.pixels, self.usable)

    def transposed(self, maps: NDArray) -> NDArray:
        """Return the transpose times `maps` (..., component, pixel), as (..., component, sky pixel)."""
        values = self.plane.transposed(maps, self.pixels, self.usable)
        if self.matrix is not None:
            values = self.matrix.transposed(values)
        return self._averaged(values, self.pixels, self.sky_pixels)

    def mixes(self, row_component: int, column_component: int) -> bool:
        """Return whether a component of the sky reaches a component of the map."""
        if self.matrix is None:
            return row_component == column_component
        return self.matrix.mixes(row_component, column_component)

    def _averaged(self, values: NDArray, pixels: NDArray, onto: NDArray) -> NDArray:
        """Return `values` (..., pixel) through any pixel window, which is its own transpose, at other pixels."""
        car = self.plane.car
        result = np.zeros((*values.shape[:-1], len(onto)), values.dtype)
        for index in np.ndindex(values.shape[:-1]):
            if values[index].any():  # weights are of T, or of Q and U, and seldom of both
                whole = np.zeros(car.npix, values.dtype)
                whole[pixels] = values[index]
                if self.plane.pixel_window:
                    whole = car.convolved(whole, *car.window_factors())
                result[index] = whole[onto]
        return result
