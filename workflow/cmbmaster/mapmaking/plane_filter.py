"""What is done to the whole of a CAR map: its pixel window is divided out, and Fourier modes are cut."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.car import Car

_DIRECTIONS = 16  # in a quadrant, over which the pixel window is averaged
_NODES = 65  # in the cosine of latitude


@dataclass(frozen=True, eq=False)
class PlaneFilter:
    """One Fourier filter on the whole rectangle, as pixell and pspy apply it.

    Attributes
    ----------
    pixel_window
        Whether that is divided out.
    lx, ly
        Modes with |lx| below the one, and those with |ly| below the other, are removed.
    mask
        (npix,): what the maps are multiplied by first.
    """

    car: Car
    pixel_window: bool
    lx: float = 0.0
    ly: float = 0.0
    mask: NDArray | None = None

    def __call__(self, maps: NDArray, pixels: NDArray | None = None, usable: NDArray | None = None) -> NDArray:
        """Filter `maps` (..., n) at the sorted `pixels` (n,), by default all. Values that are NaN stay so.

        These count as zero, like the other pixels and those that are not `usable`, which broadcasts to the maps.
        """
        car, result = self.car, np.empty_like(maps)
        where = slice(None) if pixels is None or len(pixels) == car.npix else pixels
        (ly, lx), window = car.wavenumbers(), car.window_factors() if self.pixel_window else (1.0, 1.0)
        factors = (ly >= self.ly) / window[0], (lx >= self.lx) / window[1]
        kept = np.broadcast_to(True if usable is None else usable, maps.shape)
        for index in np.ndindex(maps.shape[:-1]):
            missing, whole = np.isnan(maps[index]), np.zeros(car.npix, maps.dtype)
            whole[where] = np.where(kept[index] & ~missing, maps[index], 0)
            if self.mask is not None:
                whole *= self.mask
            result[index] = car.convolved(whole, *factors)[where]
            result[index][missing] = np.nan
        return result


def white_noise_gain(car: Car, pixels: NDArray, power: NDArray, lmax: int) -> NDArray:
    """By what (lmax + 1,) dividing out the pixel window multiplies the pseudo-spectrum of white noise.

    `power` (n,) is what each of the `pixels` (n,) adds to that. Near each the harmonics are waves in all directions.
    """
    angle = (np.arange(_DIRECTIONS) + 0.5) * np.pi / 2 / _DIRECTIONS
    cycles, cosine = np.arange(lmax + 1)[:, None] / 360, np.cos(np.radians(car.lat_deg))
    nodes, by_row = np.linspace(cosine.min(), cosine.max() + 1e-9, _NODES), np.bincount(pixels // car.columns, power)
    shares = [by_row @ np.interp(cosine[: len(by_row)], nodes, unit) for unit in np.eye(_NODES)]
    down = np.sinc(cycles * car.step_deg * np.sin(angle))
    gains = [np.mean((down * np.sinc(cycles * car.width_deg * each * np.cos(angle))) ** -2.0, axis=1) for each in nodes]
    return np.average(gains, axis=0, weights=shares) if by_row.any() else np.ones(lmax + 1)
