"""A mask on one grid, as weights on another."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.car import Car
from cmbmaster.sphere.frames import rotate
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.pixelisation import Pixelisation

Lookup = Callable[[NDArray, NDArray], NDArray]  # a mask's values at longitudes and latitudes in degrees
_CHUNK = 1 << 18
_MOST_SAMPLES = 8  # along each side of a pixel


def regridded(lookup: Lookup, spacing_rad: float, target: Pixelisation, frames: tuple[str, str]) -> NDArray:
    """The mean (npix,) over each pixel of a mask whose own are `spacing_rad` apart. `frames` are from and to."""
    height = math.radians(target.step_deg) if isinstance(target, Car) else target.pixel_rad
    count = min(_MOST_SAMPLES, max(1, round(height / spacing_rad)))
    offsets, weights = (np.arange(count) + 0.5) / count - 0.5, np.zeros(target.npix)
    for start in range(0, target.npix, _CHUNK):
        x, y, z = target.centres(np.arange(start, min(start + _CHUNK, target.npix))).T
        lon, lat = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
        width_deg = target.width_deg if isinstance(target, Car) else np.degrees(height / np.hypot(x, y))
        for north, east in ((a, b) for a in offsets for b in offsets):
            at = lon + east * width_deg, np.clip(lat + north * math.degrees(height), -90, 90)
            weights[start : start + _CHUNK] += lookup(*rotate(*at, None, frames[1], frames[0])[:2])
    return weights / count**2


def from_healpix(mask: NDArray, source: Healpix, target: Car, frames: tuple[str, str]) -> NDArray:
    """`regridded` for a RING `mask` (npix,). One that is tapered is interpolated, so that it gains no steps."""
    tapered = bool(((mask > 0) & (mask < mask.max())).any())

    def lookup(lon_deg: NDArray, lat_deg: NDArray) -> NDArray:
        nearest = mask[source.pixels_at(lon_deg, lat_deg)]
        return source.interpolated(mask, lon_deg, lat_deg) * (nearest > 0) if tapered else nearest

    return regridded(lookup, source.pixel_rad, target, frames)
