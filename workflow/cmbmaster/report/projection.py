"""Images of maps. Their cost is set by the image, not by the number of pixels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.pixelisation import Pixelisation

MAX_PATCH_DEG = 80.0  # pixels further than this from their centre are shown on the whole sky
COLUMNS = 440


@dataclass(frozen=True, eq=False)
class Projection:
    """An equal-area view, with longitude growing to the left."""

    pixel: NDArray  # (row, column): the pixel seen there; -1 off the sphere, and npix beyond a cut-out
    extent_deg: tuple[float, float, float, float]
    centre_deg: tuple[float, float] | None  # of a Lambert view; None for Mollweide's

    def image(self, pixels: NDArray, values: NDArray) -> NDArray:
        """An image (row, column) of `values` (pixel,) at the sorted `pixels` (pixel,), with NaN elsewhere."""
        index = np.minimum(np.searchsorted(pixels, self.pixel), len(pixels) - 1)
        return np.where(pixels[index] == self.pixel, values[index], np.nan)


def projection_of(pixelisation: Pixelisation, pixels: NDArray) -> Projection:
    """The view that shows all the `pixels` (pixel,) of a map."""
    vectors = pixelisation.centres(np.array(pixels[:: 1 + len(pixels) // 50_000], np.int64))
    mean = vectors.mean(axis=0)
    if (vectors @ mean).min() <= np.cos(np.radians(MAX_PATCH_DEG)) * np.linalg.norm(mean) + 1e-9:
        return _mollweide(pixelisation)
    return _lambert(pixelisation, vectors, mean / np.linalg.norm(mean))


def _mollweide(pixelisation: Pixelisation) -> Projection:
    x, y = np.meshgrid(_centres(1, -1, 3 * COLUMNS // 2), _centres(-1, 1, 3 * COLUMNS // 4))
    angle = np.arcsin(y)
    lat, lon = np.arcsin((2 * angle + np.sin(2 * angle)) / np.pi), np.pi * x / np.cos(angle)
    pixel = pixelisation.pixels_at(np.degrees(lon) % 360, np.degrees(lat)) % (pixelisation.npix + 1)
    return Projection(np.where(np.abs(lon) <= np.pi, pixel, -1), (180, -180, -90, 90), None)


def _lambert(pixelisation: Pixelisation, vectors: NDArray, centre: NDArray) -> Projection:
    lon, lat = np.arctan2(centre[1], centre[0]), np.arcsin(centre[2])
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    frame = np.array([east, np.cross(centre, east), centre])
    local = vectors @ frame.T
    plane = local[:, :2] * np.sqrt(2 / (1 + local[:, 2:]))
    middle, half = (plane.max(axis=0) + plane.min(axis=0)) / 2, 0.52 * np.ptp(plane, axis=0) + pixelisation.pixel_rad
    half = np.maximum(half, half[::-1] * [4 / 3, 3 / 4])
    (right, bottom), (left, top) = middle - half, middle + half
    x, y = np.meshgrid(_centres(left, right, COLUMNS), _centres(bottom, top, 3 * COLUMNS // 4))
    squared = x**2 + y**2
    shrink = np.sqrt(np.maximum(1 - squared / 4, 0))
    pixel = pixelisation.pixels_towards(np.stack([x * shrink, y * shrink, 1 - squared / 2], axis=-1) @ frame)
    pixel %= pixelisation.npix + 1
    extent = tuple(np.degrees([left, right, bottom, top]))
    return Projection(np.where(squared < 4, pixel, -1), extent, (float(np.degrees(lon) % 360), float(np.degrees(lat))))


def _centres(start: float, stop: float, count: int) -> NDArray:
    return start + (stop - start) * (np.arange(count) + 0.5) / count
