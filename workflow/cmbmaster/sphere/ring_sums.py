"""The Fourier sums of many maps along rings, which is the first half of finding their spectra.

A spectrum does not depend on where the pole is. A small patch crosses its own pixels' rings far from the pole, where
they hold nearly every order m. About a pole at its centre it has only a few. So there are two kinds of `RingSums`.
"""

import math
from functools import cached_property
from typing import Protocol

import ducc0
import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics import fourier
from cmbmaster.sphere.batched_analysis import ring_phases, sum_along_rings
from cmbmaster.sphere.legendre import highest_order
from cmbmaster.sphere.transforms import Patch

# How finely `CentredRings` samples the harmonics, against the least that would do, and how many points stand for one
# pixel. These give each harmonic to 1e-7, which is the rounding of float32.
_FINER_ACROSS = 1.6
_TAPS_ACROSS = 24
_FINER_ALONG = 1.5
_TAPS_ALONG = 9


class RingSums(Protocol):
    """Turns maps on a patch into sums along rings at the colatitudes `theta` (ring,), in radians.

    The sums are weighted by each pixel's area over the largest, which is near 1. Those of m > 0 are multiplied by √2,
    as they stand for -m too. `work` is about what the sums of one map cost, in multiplications of a matrix product.
    """

    theta: NDArray
    work: float

    def write(self, values: NDArray, modes: NDArray) -> None:
        """Write the sums of float32 `values` (map, npix) to `modes` (m, ring, 2 map): real parts, then imaginary."""


def centre_and_radius(patch: Patch) -> tuple[NDArray, float]:
    """Return a unit vector (3,) in the middle of a patch, and the arc in radians from there to the farthest pixel."""
    vectors = patch.pixelisation.centres(patch.pixels)
    mean = vectors.mean(axis=0)
    centre = mean / max(float(np.linalg.norm(mean)), 1e-300)
    return centre, float(np.arccos(np.clip((vectors @ centre).min(), -1, 1)))


def _both_signs(count: int) -> NDArray:
    """Return the factor on each of the first `count` orders that makes m stand for -m too."""
    return np.where(np.arange(count) > 0, np.sqrt(2), 1.0)


class OwnRings:
    """The `RingSums` up to `lmax` along the rings that a patch's pixels lie on."""

    def __init__(self, patch: Patch, lmax: int) -> None:
        self.theta = patch.rings.theta
        self.work = 140.0 * patch.rings.npix
        self._patch = patch
        self._lmax = lmax

    def write(self, values: NDArray, modes: NDArray) -> None:
        """See `RingSums.write`."""
        sum_along_rings(self._patch, values.T, self._phases, modes)

    @cached_property
    def _phases(self) -> list[NDArray]:
        patch = self._patch
        areas = patch.rings.area / patch.pixelisation.pixel_area
        phases = ring_phases(patch, highest_order(self._lmax, np.sin(self.theta)))
        by_ring = zip(areas, phases, strict=True)
        return [(area * _both_signs(len(phase)) * phase).astype(np.complex64) for area, phase in by_ring]


class CentredRings:
    """The `RingSums` up to `lmax` along new rings about a patch's `centre`, for a `radius` under 90°.

    A harmonic at a pixel can be interpolated from its values on a grid. So each pixel is spread over the points round
    it with the weights of that interpolation, which leaves its products with all harmonics as they were. Across the
    rings the weights are a tapered sinc. Along them a bare taper does, as its transform can be divided out of each m.
    """

    def __init__(self, patch: Patch, lmax: int, centre: NDArray, radius: float) -> None:
        self._patch = patch
        self._centre = centre
        self._spacing = np.pi / (_FINER_ACROSS * (lmax + 1))
        nrings = math.ceil(radius / self._spacing) + _TAPS_ACROSS // 2
        self.theta = (np.arange(nrings) + 0.5) * self._spacing

        self._orders = highest_order(lmax, np.minimum(np.sin(np.minimum(self.theta, np.pi / 2)), np.sin(radius)))
        half = max(math.ceil(_FINER_ALONG * (self._orders.max() + 1)), _TAPS_ALONG)
        self._length = 2 * fourier.longer_fast_length(half)
        self.work = 100.0 * nrings * self._length + 4.0 * _TAPS_ACROSS * _TAPS_ALONG * len(patch.pixels)

    def write(self, values: NDArray, modes: NDArray) -> None:
        """See `RingSums.write`."""
        from cmbmaster.numerics.simd import WIDTH, aligned  # Numba is slow to import
        from cmbmaster.sphere import ring_kernels

        order, first_rings, across, first_points, along = self._spreading
        count = len(values)
        columns = aligned((len(order), WIDTH * math.ceil(count / WIDTH)))
        columns[:, :count] = values.T[order]

        length = self._length
        row = aligned((length + _TAPS_ALONG, columns.shape[1]))
        opposite_points = (first_points + length // 2) % length
        for ring, highest in enumerate(self._orders):
            row[:] = 0
            # Ring -1 - i, beyond the pole, is ring i turned half round.
            for number, points in ((ring, first_points), (-1 - ring, opposite_points)):
                start, stop = np.searchsorted(first_rings, [number - _TAPS_ACROSS + 1, number + 1]).tolist()
                ring_kernels.spread(columns, start, stop, number, first_rings, across, points, along, row)
            row[:_TAPS_ALONG] += row[length:]
            sums = np.ascontiguousarray(ducc0.fft.r2c(row[:length, :count], axes=(0,), nthreads=1))
            ring_kernels.unfold(sums.view(np.float32), length, self._factors[: highest + 1], modes, ring)

    @cached_property
    def _spreading(self) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]:
        """The order of the pixels from the centre outward, and where each in that order is spread.

        That is its first ring and its weights (pixel, tap) across the rings, and its first point and its weights along.
        """
        pixelisation, pixels = self._patch.pixelisation, self._patch.pixels
        axes = np.linalg.svd(self._centre[None])[2][1:]  # two that are square to the centre
        vectors = pixelisation.centres(pixels)
        x, y = axes @ vectors.T
        theta = np.arctan2(np.hypot(x, y), vectors @ self._centre)
        phi = np.arctan2(y, x)
        first_rings, offsets = _nearest(theta / self._spacing - 0.5, _TAPS_ACROSS)
        order = np.lexsort((phi, first_rings))  # so that the points of a ring are visited in order
        first_rings, offsets = first_rings[order], offsets[order]
        steepness = np.pi * _TAPS_ACROSS * (1 - 1 / _FINER_ACROSS) / 2
        areas = pixelisation.areas(pixels[order]) / pixelisation.pixel_area
        across = areas[:, None] * np.sinc(offsets) * _taper(offsets / _TAPS_ACROSS, steepness)

        first_points, offsets = _nearest(phi[order] * self._length / (2 * np.pi), _TAPS_ALONG)
        along = _along(offsets)
        return order, first_rings, across.astype(np.float32), first_points % self._length, along.astype(np.float32)

    @cached_property
    def _factors(self) -> NDArray:
        """What each order's sum is multiplied by, as complex64 (m,). They undo the spreading along the rings."""
        nodes, weights = np.polynomial.legendre.leggauss(4 * _TAPS_ALONG)
        offsets = nodes * _TAPS_ALONG / 2
        m = np.arange(self._orders.max() + 1)
        waves = np.cos(2 * np.pi / self._length * np.outer(m, offsets))
        transform = waves @ (weights * _along(offsets)) * _TAPS_ALONG / 2
        return (_both_signs(len(m)) / transform).astype(np.complex64)


def _nearest(positions: NDArray, taps: int) -> tuple[NDArray, NDArray]:
    """Return the first of the `taps` whole numbers nearest to each position, and the offsets (position, tap) of all."""
    first = np.ceil(positions - taps / 2).astype(np.int64)
    return first, (first - positions)[:, None] + np.arange(taps)


def _along(offsets: NDArray) -> NDArray:
    """Return the weights of the points at some `offsets` from a pixel along a ring."""
    return _taper(offsets / _TAPS_ALONG, 0.97 * np.pi * _TAPS_ALONG * (1 - 0.5 / _FINER_ALONG))


def _taper(x: NDArray, steepness: float) -> NDArray:
    """Return the exponential of a semicircle between -1/2 and 1/2 (Barnett, Magland & af Klinteberg 2019)."""
    return np.exp(steepness * (np.sqrt(np.maximum(1 - 4 * x * x, 0)) - 1))
