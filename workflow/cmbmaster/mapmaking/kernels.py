"""Compiled loops over samples: the pointing matrix P, its transpose, and the filling of gaps.

The loops take these arguments:

tod
    (samples, lanes), in µK: a stream, with a realisation in each lane.
sky, sums
    (npix, ncomp, batch): maps, so that realisations lie side by side in memory here too.
first
    The realisation of the batch that lane 0 of the stream holds.
pixels, ends, response
    The three parts of `Pointing.runs`. A run is consecutive samples in one pixel, which is below zero if they are
    flagged.
"""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics.compiled import inline, kernel
from cmbmaster.numerics.simd import WIDTH, add_first, add_quarters, load, scale_quarters, zeros

LANES = 4  # streams of this width suit the FFT best, and have a loop of their own below
GAP_ANCHOR = 16  # samples on either side of a gap, whose mean the line across it starts from
_BLOCK = 12  # samples


def divided(lanes: range, size: int) -> list[range]:
    """Cut a range of realisations into ranges of `size`. The last takes what is left."""
    return [lanes[first : first + size] for first in range(0, len(lanes), size)]


def is_wide(tod: NDArray) -> bool:
    """Return whether samples (samples, lanes) are a stream of vectors, which the loops of `vectors` take."""
    return tod.shape[1] == WIDTH and tod.dtype == np.float32


@kernel
def scan(sky: NDArray, first: int, pixels: NDArray, ends: NDArray, response: NDArray, tod: NDArray) -> None:
    """Add P · sky to the stream `tod` (`eq:tod`). Flagged samples are left as they are."""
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
def scan_mixture(
    maps: NDArray, pixels: NDArray, ends: NDArray, response: NDArray, factors: NDArray, tod: NDArray
) -> None:
    """Add what a detector reads of the sum of k `maps` (npix, ncomp, k), with `factors` (k,), to `tod` (samples, 1)."""
    polarised, start = maps.shape[1] == 3, 0
    for run in range(len(pixels)):
        t = q = u = np.float32(0)
        for term in range(len(factors) if pixels[run] >= 0 else 0):
            t += factors[term] * maps[pixels[run], 0, term]
            if polarised:
                q += factors[term] * maps[pixels[run], 1, term]
                u += factors[term] * maps[pixels[run], 2, term]
        for sample in range(np.uint32(start), np.uint32(ends[run] if pixels[run] >= 0 else start)):
            tod[sample, 0] += t + q * response[0, sample] + u * response[1, sample] if polarised else t
        start = ends[run]


@inline
def _bin_run(
    tod: NDArray, pixel: int, start: int, end: int, response: NDArray, weight: float, sums: NDArray, first: int
) -> None:
    """Add the weighted samples from `start` up to `end` to the sums of one pixel."""
    for lane in range(tod.shape[1]):
        t = q = u = 0.0
        for sample in range(start, end):
            t += tod[sample, lane]
        sums[pixel, 0, first + lane] += weight * t
        if sums.shape[1] == 3:
            for sample in range(start, end):
                q += np.float64(tod[sample, lane]) * response[0, sample]
                u += np.float64(tod[sample, lane]) * response[1, sample]
            sums[pixel, 1, first + lane] += weight * q
            sums[pixel, 2, first + lane] += weight * u


@kernel
def _bin_any(
    tod: NDArray, pixels: NDArray, ends: NDArray, response: NDArray, weight: float, sums: NDArray, first: int
) -> None:
    """Do `bin_samples` for a stream of any width and type."""
    start = 0
    for run in range(len(pixels)):
        if pixels[run] >= 0:
            _bin_run(tod, pixels[run], start, ends[run], response, weight, sums, first)
        start = ends[run]


@kernel
def _bin_four(
    tod: NDArray, pixels: NDArray, ends: NDArray, response: NDArray, weight: float, sums: NDArray, first: int
) -> None:
    """Do `bin_samples` for a contiguous float32 stream of LANES lanes.

    Runs are short and of random length, so they are summed in fixed blocks with a mask, and no branch.
    """
    length, (_, ncomp, batch), start = len(tod), sums.shape, 0
    for run in range(len(pixels)):
        end = ends[run]
        if pixels[run] >= 0 and end + _BLOCK <= length:
            t = q = u = zeros()
            while start < end:
                for part in range(_BLOCK * LANES // WIDTH):
                    sample = start + part * (WIDTH // LANES)
                    values, count = load(tod, sample * LANES), (end - sample) * LANES
                    t = add_first(t, values, count)
                    if ncomp == 3:
                        q = add_first(q, scale_quarters(response, sample, values), count)
                        u = add_first(u, scale_quarters(response, length + sample, values), count)
                start += _BLOCK
            offset = pixels[run] * ncomp * batch + first
            add_quarters(sums, offset, weight, t)
            if ncomp == 3:
                add_quarters(sums, offset + batch, weight, q)
                add_quarters(sums, offset + 2 * batch, weight, u)
        elif pixels[run] >= 0:  # a block would reach past the end of the stream
            _bin_run(tod, pixels[run], start, end, response, weight, sums, first)
        start = end


def bin_samples(
    tod: NDArray, pixels: NDArray, ends: NDArray, response: NDArray, weight: float, sums: NDArray, first: int
) -> None:
    """Add weight · Pᵀ · tod to `sums`: each good sample goes to its pixel. This is the transpose of `scan`."""
    if tod.shape[1] == LANES and tod.dtype == np.float32 and tod.flags.c_contiguous and sums.dtype == np.float64:
        _bin_four(tod, pixels, ends, response, float(weight), sums, first)
    else:
        _bin_any(tod, pixels, ends, response, float(weight), sums, first)


@kernel
def add_weights(pixels: NDArray, ends: NDArray, response: NDArray, weight: float, matrices: NDArray) -> None:
    """Add a stream's weight · PᵀP to the weight `matrices` (npix, ncomp, ncomp)."""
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
def add_products(matrices: NDArray, maps: NDArray, sums: NDArray) -> None:
    """Add each pixel's matrix (npix, ncomp, ncomp) times its values in `maps` to `sums`, both (npix, ncomp, batch)."""
    for pixel in range(len(sums)):
        for row in range(sums.shape[1]):
            for column in range(sums.shape[1]):
                factor, source, target = matrices[pixel, row, column], maps[pixel, column], sums[pixel, row]
                for lane in range(len(target)):
                    target[lane] += factor * source[lane]


@kernel
def fill_gaps(tod: NDArray, good: NDArray) -> None:
    """Draw a line across each gap of `tod`, in place, between the means of the good samples next to the gap.

    A gap is where `good` (samples,) is false. The filling is linear in the data and needs no noise model, so the
    simulations undergo exactly the same.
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
