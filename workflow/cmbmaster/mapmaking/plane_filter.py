"""Fourier filters on a CAR map, taken as a flat rectangle: its pixel window is divided out, and modes are cut."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.car import Car

_DIRECTIONS = 16  # in a quadrant, over which the pixel window is averaged
_NODES = 65  # in the cosine of latitude


@dataclass(frozen=True, eq=False)
class PlaneFilter:
    """One Fourier filter on the whole rectangle of a CAR map, as pixell and pspy apply it.

    Attributes
    ----------
    car
        The rectangle.
    pixel_window
        Whether the pixel window is divided out.
    lx, ly
        Modes are removed if their wavenumber along the rows is below `lx`, or that along the columns is below `ly`.
    mask
        (npix,): what the maps are multiplied by first.
    """

    car: Car
    pixel_window: bool
    lx: float = 0.0
    ly: float = 0.0
    mask: NDArray | None = None

    def __call__(self, maps: NDArray, pixels: NDArray | None = None, usable: NDArray | None = None) -> NDArray:
        """Return the filtered maps, in the same shape.

        Parameters
        ----------
        maps
            (..., n). Values that are NaN count as zero in the filter, and stay NaN.
        pixels
            (n,), sorted: where the values are, by default everywhere. The other pixels count as zero.
        usable
            Broadcasts to the maps. Values count as zero where it is false.
        """
        where: NDArray | slice = slice(None)
        if pixels is not None and len(pixels) != self.car.npix:
            where = pixels
        kept = np.broadcast_to(True if usable is None else usable, maps.shape)
        down, along = self._gains()

        filtered = np.empty_like(maps)
        for index in np.ndindex(maps.shape[:-1]):
            missing = np.isnan(maps[index])
            whole = np.zeros(self.car.npix, maps.dtype)
            whole[where] = np.where(kept[index] & ~missing, maps[index], 0)
            if self.mask is not None:
                whole *= self.mask
            filtered[index] = self.car.convolved(whole, down, along)[where]
            filtered[index][missing] = np.nan
        return filtered

    def transposed(self, maps: NDArray, pixels: NDArray, usable: NDArray) -> NDArray:
        """Return the transpose of the filter times finite `maps`. The arguments are those of a call."""
        filtered = replace(self, mask=None)(maps, pixels) * usable
        return filtered if self.mask is None else filtered * self.mask[pixels]

    def _gains(self) -> tuple[NDArray, NDArray]:
        """Return the factors on the modes down the columns and along the rows, whose product is the filter."""
        ly, lx = self.car.wavenumbers()
        window_y, window_x = self.car.window_factors() if self.pixel_window else (1.0, 1.0)
        return (ly >= self.ly) / window_y, (lx >= self.lx) / window_x


def white_noise_gain(car: Car, pixels: NDArray, power: NDArray, lmax: int) -> NDArray:
    """Return the factor (lmax + 1,) by which dividing out the pixel window raises the pseudo-spectrum of white noise.

    Parameters
    ----------
    car
        The rectangle.
    pixels, power
        (n,): some of its pixels, and what the noise in each adds to the pseudo-spectrum, in any unit.
    lmax
        The last multipole.
    """
    power_by_row = np.bincount(pixels // car.columns, power)
    if not power_by_row.any():
        return np.ones(lmax + 1)

    # Pixels narrow with the cosine of latitude. The gain is found at some nodes of that, and interpolated linearly.
    cosine = np.cos(np.radians(car.lat_deg))
    nodes = np.linspace(cosine.min(), cosine.max() + 1e-9, _NODES)
    power_by_node = [power_by_row @ np.interp(cosine[: len(power_by_row)], nodes, hat) for hat in np.eye(_NODES)]

    # Near any one pixel, the harmonics of a multipole are plane waves in all directions.
    direction = (np.arange(_DIRECTIONS) + 0.5) * np.pi / 2 / _DIRECTIONS
    cycles_per_deg = np.arange(lmax + 1)[:, None] / 360
    window_y = np.sinc(cycles_per_deg * car.step_deg * np.sin(direction))
    gains = []
    for node in nodes:
        window_x = np.sinc(cycles_per_deg * car.width_deg * node * np.cos(direction))
        gains.append(np.mean((window_y * window_x) ** -2.0, axis=1))
    return np.average(gains, axis=0, weights=power_by_node)
