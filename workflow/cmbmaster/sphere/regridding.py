"""A mask on one grid, as weights on another."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.car import Car
from cmbmaster.sphere.frames import rotate
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.pixelisation import Pixelisation

Lookup = Callable[[NDArray, NDArray], NDArray]  # a mask's values at longitudes and latitudes in degrees
_CHUNK = 1 << 18  # pixels at a time, to bound the memory
_MOST_SAMPLES = 8  # along each side of a pixel


def regridded(lookup: Lookup, spacing_rad: float, target: Pixelisation, frames: tuple[str, str]) -> NDArray:
    """The mean (npix,) of a mask over each pixel of the `target`.

    Parameters
    ----------
    lookup
        Gives the mask's values at any positions in its own frame.
    spacing_rad
        Between the mask's own pixels, which sets how many points of each target pixel are looked up.
    frames
        The mask's frame and the target's.
    """
    mask_frame, target_frame = frames
    height = math.radians(target.step_deg) if isinstance(target, Car) else target.pixel_rad
    count = min(_MOST_SAMPLES, max(1, round(height / spacing_rad)))
    offsets = (np.arange(count) + 0.5) / count - 0.5  # from a pixel's centre, in pixels

    weights = np.zeros(target.npix)
    for start in range(0, target.npix, _CHUNK):
        x, y, z = target.centres(np.arange(start, min(start + _CHUNK, target.npix))).T
        lon_deg = np.degrees(np.arctan2(y, x))
        lat_deg = np.degrees(np.arctan2(z, np.hypot(x, y)))
        width_deg = target.width_deg if isinstance(target, Car) else np.degrees(height / np.hypot(x, y))
        for north, east in itertools.product(offsets, repeat=2):
            point_lon = lon_deg + east * width_deg
            point_lat = np.clip(lat_deg + north * math.degrees(height), -90, 90)
            mask_lon, mask_lat = rotate(point_lon, point_lat, None, target_frame, mask_frame)[:2]
            weights[start : start + _CHUNK] += lookup(mask_lon, mask_lat)
    return weights / count**2


def from_healpix(mask: NDArray, source: Healpix, target: Car, frames: tuple[str, str]) -> NDArray:
    """The weights (npix,) on a CAR `target` of a RING `mask` on `source`. `frames` are the mask's and the target's.

    A tapered mask is interpolated, so that it gains no steps.
    """
    tapered = bool(((mask > 0) & (mask < mask.max())).any())

    def lookup(lon_deg: NDArray, lat_deg: NDArray) -> NDArray:
        nearest = mask[source.pixels_at(lon_deg, lat_deg)]
        if not tapered:
            return nearest
        return source.interpolated(mask, lon_deg, lat_deg) * (nearest > 0)  # what is cut stays cut

    return regridded(lookup, source.pixel_rad, target, frames)
