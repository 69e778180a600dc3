"""Compiled loops over samples.

Maps are (npix, ncomp, batch) and streams are (samples, lanes), so that realisations lie side by side in
memory. A stream holds the realisations from `first` on. Pixels below zero are flagged.
"""

import numpy as np

from cmbmaster.arrays import Array
from cmbmaster.compiled import kernel

LANES = 4  # streams of this width suit the FFT best, and have a loop of their own below
GAP_ANCHOR = 16


@kernel
def scan(sky: Array, first: int, pixels: Array, ends: Array, response: Array, tod: Array) -> None:
    """Add the sky to the samples (`eq:tod`)."""
    start = 0
    for run in range(len(pixels)):
        pixel = pixels[run]
        if pixel >= 0:
            for lane in range(tod.shape[1]):
                t = sky[pixel, 0, first + lane]
                if sky.shape[1] == 1:
                    for sample in range(start, ends[run]):
                        tod[sample, lane] += t
                else:
                    q, u = sky[pixel, 1, first + lane], sky[pixel, 2, first + lane]
                    for sample in range(start, ends[run]):
                        tod[sample, lane] += t + q * response[0, sample] + u * response[1, sample]
        start = ends[run]


@kernel
def _bin_any(tod: Array, pixels: Array, ends: Array, response: Array, weight: float, sums: Array, first: int) -> None:
    start = 0
    for run in range(len(pixels)):
        pixel = pixels[run]
        if pixel >= 0:
            for lane in range(tod.shape[1]):
                t = q = u = 0.0
                for sample in range(start, ends[run]):
                    t += tod[sample, lane]
                sums[pixel, 0, first + lane] += weight * t
                if sums.shape[1] == 3:
                    for sample in range(start, ends[run]):
                        q += tod[sample, lane] * response[0, sample]
                        u += tod[sample, lane] * response[1, sample]
                    sums[pixel, 1, first + lane] += weight * q
                    sums[pixel, 2, first + lane] += weight * u
        start = ends[run]


@kernel
def _bin_four(tod: Array, pixels: Array, ends: Array, response: Array, weight: float, sums: Array, first: int) -> None:
    start = np.uint32(0)
    for run in range(len(pixels)):
        end = np.uint32(ends[run])
        if pixels[run] >= 0:
            for component in range(sums.shape[1]):
                a = b = c = d = np.float32(0)
                sample = start
                while sample < end:  # runs are too short to repay the vectoriser's set-up of a range
                    factor = response[component - 1, sample] if component else np.float32(1)
                    a += factor * tod[sample, 0]
                    b += factor * tod[sample, 1]
                    c += factor * tod[sample, 2]
                    d += factor * tod[sample, 3]
                    sample = np.uint32(sample + np.uint32(1))
                pixel, lane = np.uint32(pixels[run]), np.uint64(first)
                sums[pixel, component, lane] += weight * a
                sums[pixel, component, lane + np.uint64(1)] += weight * b
                sums[pixel, component, lane + np.uint64(2)] += weight * c
                sums[pixel, component, lane + np.uint64(3)] += weight * d
        start = end


def bin_samples(
    tod: Array, pixels: Array, ends: Array, response: Array, weight: float, sums: Array, first: int
) -> None:
    """Add the weighted samples to their pixels: the transpose of `scan`."""
    loop = _bin_four if tod.shape[1] == LANES and tod.dtype == np.float32 else _bin_any
    loop(tod, pixels, ends, response, float(weight), sums, first)


@kernel
def add_weights(pixels: Array, ends: Array, response: Array, weight: float, matrices: Array) -> None:
    """Add PᵀP, which is (npix, ncomp, ncomp)."""
    start = 0
    for run in range(len(pixels)):
        pixel = pixels[run]
        if pixel >= 0:
            matrices[pixel, 0, 0] += weight * (ends[run] - start)
            if matrices.shape[1] == 3:
                c = s = cc = cs = ss = 0.0
                for sample in range(start, ends[run]):
                    cos, sin = np.float64(response[0, sample]), np.float64(response[1, sample])
                    c, s, cc, cs, ss = c + cos, s + sin, cc + cos * cos, cs + cos * sin, ss + sin * sin
                for row, column, value in ((0, 1, c), (0, 2, s), (1, 2, cs)):
                    matrices[pixel, row, column] += weight * value
                    matrices[pixel, column, row] += weight * value
                matrices[pixel, 1, 1] += weight * cc
                matrices[pixel, 2, 2] += weight * ss
        start = ends[run]


@kernel
def fill_gaps(tod: Array, good: Array) -> None:
    """Draw a line across each gap, between the means of the good samples next to it.

    This is linear in the data and needs no noise model, so the simulations undergo exactly the same.
    """
    length, start = len(good), 0
    while start < length:
        stop = start
        while stop < length and not good[stop]:
            stop += 1
        for lane in range(tod.shape[1] if stop > start else 0):
            left = right = 0.0
            nleft = nright = 0
            for offset in range(GAP_ANCHOR):
                if start - 1 - offset >= 0 and good[start - 1 - offset]:
                    left, nleft = left + tod[start - 1 - offset, lane], nleft + 1
                if stop + offset < length and good[stop + offset]:
                    right, nright = right + tod[stop + offset, lane], nright + 1
            left, right = left / max(nleft, 1), right / max(nright, 1)
            left, right = (left if nleft else right), (right if nright else left)
            for sample in range(start, stop):
                tod[sample, lane] = left + (right - left) * (sample - start + 1) / (stop - start + 1)
        start = stop + 1
