"""What the method needs to know of a map's pixels. `transforms.Patch` builds the harmonic transforms on it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Rings:
    """Whole rings of latitude, stored one after another from north to south. Each array is (nrings,)."""

    theta: NDArray  # colatitude in radians
    phi0: NDArray  # the first pixel's longitude in radians
    nphi: NDArray  # uint64: the number of pixels, evenly spaced to the east
    ringstart: NDArray  # uint64: where the first pixel is stored
    area: NDArray  # of each pixel in steradians, which is its weight in a transform

    @property
    def npix(self) -> int:
        """The number of pixels on all these rings."""
        return int(self.nphi.sum())

    @property
    def geometry(self) -> dict[str, NDArray]:
        """The keyword arguments that describe these rings to ducc0."""
        return {"theta": self.theta, "phi0": self.phi0, "nphi": self.nphi, "ringstart": self.ringstart}


def unit_vectors(lon_deg: NDArray, lat_deg: NDArray) -> NDArray:
    """Return unit vectors (..., 3) towards some longitudes and latitudes (...), which are in degrees."""
    lon = np.radians(lon_deg)
    lat = np.radians(lat_deg)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


class Pixelisation(ABC):
    """The sphere, or part of it, in pixels that lie on rings of latitude, numbered from 0 in the order of `rings`.

    Areas may differ between rings. Arguments named `pixels` are int64 arrays (n,) of those numbers.
    Two pixelisations compare equal if their pixels are the same.
    """

    @property
    @abstractmethod
    def npix(self) -> int:
        """The number of pixels in a whole map."""

    @property
    @abstractmethod
    def pixel_area(self) -> float:
        """The area of the largest pixel, in steradians."""

    @property
    @abstractmethod
    def max_radius_rad(self) -> float:
        """The longest arc from a pixel's centre to one of its corners."""

    @property
    @abstractmethod
    def nyquist_ell(self) -> int:
        """The first multipole that the pixels cannot resolve."""

    @abstractmethod
    def rings(self) -> Rings:
        """Return every ring that has pixels, each taken all the way round the sphere."""

    @abstractmethod
    def centres(self, pixels: NDArray) -> NDArray:
        """Return unit vectors (n, 3) to the centres of some `pixels` (n,)."""

    @abstractmethod
    def pixels_at(self, lon_deg: NDArray, lat_deg: NDArray) -> NDArray:
        """Return the pixels that hold some positions, in the shape of the arguments, with -1 where there is none."""

    @abstractmethod
    def pixels_towards(self, vectors: NDArray) -> NDArray:
        """Return the pixels (...) in the directions of `vectors` (..., 3), which may have any length."""

    @abstractmethod
    def neighbours(self, pixels: NDArray) -> NDArray:
        """Return the pixels (n, 8) that touch each of `pixels` (n,), with -1 where there are fewer than eight."""

    @abstractmethod
    def disc(self, lon_deg: float, lat_deg: float, radius_rad: float) -> NDArray:
        """Return the sorted pixels whose centres lie within an arc of `radius_rad` of a position."""

    @abstractmethod
    def pixel_window(self, lmax: int) -> NDArray:
        """Return the factors (2, lmax + 1) by which averaging over pixels scales the alm of spin 0 and of spin 2."""

    @property
    def pixel_rad(self) -> float:
        """The side, in radians, of a square with the largest pixel's area."""
        return math.sqrt(self.pixel_area)

    @property
    def pixel_arcmin(self) -> float:
        """The side, in arcminutes, of a square with the largest pixel's area."""
        return 60 * math.degrees(self.pixel_rad)

    @property
    def has_equal_areas(self) -> bool:
        """Whether all pixels have one area, so that noise which is even in the pixels is even on the sky."""
        return False

    def relative_sides(self, pixels: NDArray) -> NDArray | float:
        """Return the root (n,) of each pixel's area over the largest area, or the number 1 if all areas are equal.

        The depth of white noise, as in µK arcmin, is proportional to its rms in a pixel times this.
        """
        if self.has_equal_areas:
            return 1.0
        return np.sqrt(self.areas(pixels) / self.pixel_area).astype(np.float32)

    def border(self) -> tuple[NDArray, NDArray]:
        """Return the pixels (n,) at the edge of the grid, and unit vectors (n, 3) to where the next ones would lie.

        Both are empty if the grid covers the sphere.
        """
        return np.empty(0, np.int64), np.empty((0, 3))

    def areas(self, pixels: NDArray) -> NDArray:
        """Return the areas (n,) of some `pixels` in steradians. The result may be read-only."""
        rings = self.rings()
        return rings.area[np.searchsorted(rings.ringstart.astype(np.int64), pixels, side="right") - 1]

    def sky_fraction(self, pixels: NDArray) -> float:
        """Return the fraction of the sphere that some distinct `pixels` cover."""
        return float(self.areas(pixels).sum() / (4 * np.pi))

    def rings_of(self, pixels: NDArray) -> tuple[Rings, NDArray]:
        """Return the rings that hold the sorted `pixels`, and each pixel's position (n,) in those rings end to end."""
        sky = self.rings()
        starts = sky.ringstart.astype(np.int64)
        counts = np.diff(np.searchsorted(pixels, starts), append=len(pixels))
        used = counts > 0

        # Leaving out the empty rings moves each of the others forward, with its pixels.
        nphi = sky.nphi[used]
        packed = np.cumsum(nphi) - nphi
        positions = pixels - np.repeat(starts[used] - packed.astype(np.int64), counts[used])
        return Rings(sky.theta[used], sky.phi0[used], nphi, packed, sky.area[used]), positions
