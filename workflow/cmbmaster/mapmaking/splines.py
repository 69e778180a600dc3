"""A quick form of filters that alter only low frequencies, through cubic B-splines.

Such a filter is the identity minus a low-pass, and the low-pass of a stream needs only a short series of spline
coefficients. So the low-pass is B g Bᵀ, where B (samples, knots) holds the splines at each sample and g is a
convolution over the knots. In the sums it becomes Pᵀ B g Bᵀ P. BᵀP is sparse, so a batch of maps is filtered without a
stream of samples ever being formed.

The knots are evenly spaced and periodic. Four splines overlap between two knots, so `coefficients` are
(nknots + 3, lanes): their last three rows stand for the first three again.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking.filters import Filter, mode_gain
from cmbmaster.mapmaking.kernels import GAP_ANCHOR
from cmbmaster.mapmaking.vectors import PIECE
from cmbmaster.numerics import fourier
from cmbmaster.numerics.compiled import inline, kernel
from cmbmaster.numerics.resampling import LENGTH_PER_MODE, THINNING, NarrowConvolution
from cmbmaster.numerics.simd import WIDTH, add_scaled, aligned, load, prefetch, store, zeros

MIN_SPACING = 3  # samples per knot below which the direct path is as quick
_ALIASING = 5e-6  # the error allowed in the gain of any mode
_FEW_KNOTS = 200  # their FFTs take no time
_AHEAD = 24  # entries. A scan crosses rings, so each pixel is far in memory from the last, and is fetched early


@dataclass(frozen=True, eq=False)
class SplineKernel:
    """The convolution g over the knots, for which B g Bᵀ is a low-pass of a stream.

    Attributes
    ----------
    nknots
        The number of knots in the stream.
    gain
        (nknots // 2 + 1,): the factor on each Fourier mode of the coefficients.
    narrow
        A quicker form of the same convolution, if few modes pass.
    """

    nknots: int
    gain: NDArray
    narrow: NarrowConvolution | None = None

    @classmethod
    def passing(cls, passed: NDArray, length: int, nknots: int) -> "SplineKernel":
        """Return the kernel for which B g Bᵀ multiplies mode k of `length` samples by `passed[k]`.

        That holds for the modes that are slow enough for `nknots` splines to follow.
        """
        # BᵀB is itself a convolution, with the B-spline of degree 7 at the knots. The gain undoes it.
        phase = 2 * np.pi * np.arange(nknots // 2 + 1) / nknots
        overlap = (2416 + 2382 * np.cos(phase) + 240 * np.cos(2 * phase) + 2 * np.cos(3 * phase)) / 5040
        return cls(nknots, (passed[: len(phase)] / (length * overlap)).astype(np.float32))

    def __call__(self, padded: NDArray) -> NDArray:
        """Convolve coefficients (nknots + 3, lanes) in place, and return them."""
        padded[:3] += padded[-3:]
        if self.narrow and padded.shape[1] == WIDTH:
            self.narrow(padded[:-3])
        else:
            padded[:-3] = fourier.convolve(padded[:-3], self.gain)
        padded[-3:] = padded[:3]
        return padded

    def subtract_from(self, tod: NDArray) -> NDArray:
        """Subtract the low-pass B g Bᵀ of `tod`, float32 (samples, WIDTH), in place, and return what is left."""
        coefficients = np.zeros((self.nknots + 3, WIDTH), np.float32)
        _vectors_to_knots(tod, coefficients)
        _subtract_from_vectors(self(coefficients), tod)
        return tod


@lru_cache(maxsize=64)
def lowpass_kernel(filters: tuple[Filter, ...], length: int, sample_rate_hz: float) -> SplineKernel | None:
    """Return the kernel of what Fourier `filters` remove from a stream of `length` samples.

    Returns None if that is not confined to low frequencies, so that splines would save nothing.
    """
    removed = 1 - mode_gain(filters, length, sample_rate_hz)
    modes = np.flatnonzero(np.abs(removed) > _ALIASING / 10)
    highest_mode = int(modes.max(initial=0))

    # Splines with n knots alias mode k by (k / (n - k))⁴.
    knots_needed = modes * (1 + np.maximum(1, (np.abs(removed[modes]) / _ALIASING) ** 0.25))
    least_knots = int(knots_needed.max(initial=16)) + 2

    # The narrow convolution needs a multiple of THINNING.
    nknots = THINNING * fourier.longer_fast_length(math.ceil(least_knots / THINNING))
    if _FEW_KNOTS < nknots <= length / MIN_SPACING and nknots >= LENGTH_PER_MODE * highest_mode:
        plain = SplineKernel.passing(removed, length, nknots)
        return replace(plain, narrow=NarrowConvolution(plain.gain[: highest_mode + 1], nknots))

    nknots = fourier.longer_fast_length(least_knots)
    if nknots * MIN_SPACING > length:
        return None
    return SplineKernel.passing(removed, length, nknots)


class SplineOperator:
    """The low-pass of one stream as an operator on maps: Pᵀ B g Bᵀ P, which is `project` and then `subtract`.

    BᵀP is held as an *entry* for each component in each stretch of samples that stays in one pixel and between two
    knots. An entry is that component's row in the maps, and the four weights with which it goes to the splines there.
    """

    def __init__(self, pointing: Pointing, convolution: SplineKernel) -> None:
        self._convolution = convolution
        ncomp = 1 + len(pointing.response)
        most_entries = ncomp * (len(pointing.run_pixels) + convolution.nknots)
        self._rows = np.zeros(most_entries + _AHEAD, np.int32)
        self._weights = np.empty((most_entries, 4), np.float32)
        self._ends = np.empty(convolution.nknots, np.uint32)  # one past each knot's last entry
        _build(*pointing.runs, self._rows, self._weights, self._ends)

    @property
    def nbytes(self) -> int:
        """The memory of the entries."""
        return self._rows.nbytes + self._weights.nbytes + self._ends.nbytes

    def project(self, maps: NDArray) -> NDArray:
        """Return the coefficients BᵀP · maps (nknots + 3, WIDTH), for float32 `maps` (npix, ncomp, WIDTH)."""
        coefficients = aligned((len(self._ends) + 3, WIDTH), zeroed=False)
        _to_knots(maps, self._rows, self._weights, self._ends, coefficients)
        return coefficients

    def subtract(self, coefficients: NDArray, weight: float, sums: NDArray) -> None:
        """Subtract weight · Pᵀ B g · coefficients from `sums` (npix, ncomp, WIDTH), overwriting the coefficients."""
        convolved = self._convolution(coefficients)
        _from_knots(convolved, np.float32(-weight), self._rows, self._weights, self._ends, sums)


def add_filled_gaps(maps: NDArray, pointing: Pointing, coefficients: NDArray) -> None:
    """Add to `coefficients` Bᵀ of the lines that `kernels.fill_gaps` would draw across a stream's gaps.

    The stream is what a detector with this `pointing` reads of `maps` (npix, ncomp, WIDTH).
    """
    gaps = np.flatnonzero(pointing.run_pixels < 0)
    _gaps_to_knots(maps, *pointing.runs, gaps, coefficients)


def project_samples(tod: NDArray, nknots: int) -> NDArray:
    """Return the float64 coefficients Bᵀ · tod (nknots + 3, lanes) of a stream (samples, lanes)."""
    coefficients = np.zeros((nknots + 3, tod.shape[1]))
    _samples_to_knots(tod, coefficients)
    return coefficients


@inline
def _splines(x: float) -> tuple[float, float, float, float]:
    """Return the four splines that overlap at the fraction `x` of the way from one knot to the next."""
    y = 1 - x
    return y * y * y / 6, 2 / 3 - x * x * (1 - x / 2), 2 / 3 - y * y * (1 - y / 2), x * x * x / 6


@kernel
def _build(
    run_pixels: NDArray, run_ends: NDArray, response: NDArray, rows: NDArray, weights: NDArray, ends: NDArray
) -> None:
    """Fill the `rows`, `weights` and `ends` of a `SplineOperator` from the three parts of `Pointing.runs`."""
    length, nknots, ncomp = np.int64(run_ends[-1]), len(ends), 1 + len(response)
    step = nknots / length
    entry = run = sample = 0
    for knot in range(nknots):
        boundary = ((knot + 1) * length + nknots - 1) // nknots
        while sample < boundary:
            stop = min(boundary, np.int64(run_ends[run]))
            for component in range(ncomp if run_pixels[run] >= 0 else 0):
                a = b = c = d = 0.0
                index = sample
                while index < stop:
                    factor = response[component - 1, index] if component else 1.0
                    s0, s1, s2, s3 = _splines(index * step - knot)
                    a, b, c, d = a + factor * s0, b + factor * s1, c + factor * s2, d + factor * s3
                    index += 1
                rows[entry] = run_pixels[run] * ncomp + component
                weights[entry, 0], weights[entry, 1], weights[entry, 2], weights[entry, 3] = a, b, c, d
                entry += 1
            if stop == run_ends[run]:
                run += 1
            sample = int(stop)
        ends[knot] = entry


@kernel
def _to_knots(maps: NDArray, rows: NDArray, weights: NDArray, ends: NDArray, coefficients: NDArray) -> None:
    """Overwrite `coefficients` with BᵀP · maps, from the entries of a `SplineOperator`."""
    start, later_rows = np.uint32(0), rows[_AHEAD:]
    a = b = c = d = zeros()
    for knot in range(len(ends)):
        for entry in range(start, ends[knot]):
            prefetch(maps, later_rows[entry] * WIDTH)
            values = load(maps, rows[entry] * WIDTH)
            a, b = add_scaled(a, weights[entry, 0], values), add_scaled(b, weights[entry, 1], values)
            c, d = add_scaled(c, weights[entry, 2], values), add_scaled(d, weights[entry, 3], values)
        store(coefficients, knot * WIDTH, a)
        a, b, c, d, start = b, c, d, zeros(), ends[knot]
    store(coefficients, len(ends) * WIDTH, a)
    store(coefficients, (len(ends) + 1) * WIDTH, b)
    store(coefficients, (len(ends) + 2) * WIDTH, c)


@kernel
def _from_knots(
    coefficients: NDArray, scale: float, rows: NDArray, weights: NDArray, ends: NDArray, sums: NDArray
) -> None:
    """Add scale · Pᵀ B · coefficients to `sums`, from the entries of a `SplineOperator`."""
    start, later_rows = np.uint32(0), rows[_AHEAD:]
    for knot in range(len(ends)):
        a, b = load(coefficients, knot * WIDTH), load(coefficients, (knot + 1) * WIDTH)
        c, d = load(coefficients, (knot + 2) * WIDTH), load(coefficients, (knot + 3) * WIDTH)
        for entry in range(start, ends[knot]):
            prefetch(sums, later_rows[entry] * WIDTH)
            value = add_scaled(add_scaled(zeros(), weights[entry, 0], a), weights[entry, 1], b)
            value = add_scaled(add_scaled(value, weights[entry, 2], c), weights[entry, 3], d)
            offset = rows[entry] * WIDTH
            store(sums, offset, add_scaled(load(sums, offset), scale, value))
        start = ends[knot]


@inline
def _add_at(coefficients: NDArray, knot: int, weight: float, values: Any) -> None:
    """Add `weight` times the vector `values` to the coefficients of one knot."""
    store(coefficients, knot * WIDTH, add_scaled(load(coefficients, knot * WIDTH), np.float32(weight), values))


@inline
def _mean_of(maps: NDArray, pixels: NDArray, ends: NDArray, response: NDArray, run: int, first: int, stop: int) -> Any:
    """Return the mean of what the good samples from `first` up to `stop` read of `maps`, and their number.

    The search for their pixels starts at the given `run`.
    """
    ncomp, total, count = maps.shape[1], zeros(), 0
    for sample in range(first, stop):
        if sample >= ends[run]:
            run += 1
        if pixels[run] >= 0:
            count += 1
            for component in range(ncomp):
                factor = response[component - 1, sample] if component else np.float32(1)
                total = add_scaled(total, factor, load(maps, (pixels[run] * ncomp + component) * WIDTH))
    return add_scaled(zeros(), np.float32(1 / max(count, 1)), total), count


@kernel
def _gaps_to_knots(
    maps: NDArray, pixels: NDArray, ends: NDArray, response: NDArray, gaps: NDArray, coefficients: NDArray
) -> None:
    """Do `add_filled_gaps`. `gaps` are the indices of the flagged runs."""
    length, nknots = np.int64(ends[-1]), len(coefficients) - 3
    for gap in gaps:
        start, stop, run = np.int64(ends[gap - 1] if gap else 0), np.int64(ends[gap]), gap
        while run and ends[run - 1] > start - GAP_ANCHOR:
            run -= 1
        left, nleft = _mean_of(maps, pixels, ends, response, run, max(0, start - GAP_ANCHOR), start)
        right, nright = _mean_of(maps, pixels, ends, response, gap, stop, min(length, stop + GAP_ANCHOR))
        left, right = (left if nleft else right), (right if nright else left)
        sample = start
        while sample < stop:
            knot = sample * nknots // length
            a = b = c = d = e = f = g = h = 0.0
            for index in range(sample, min(stop, ((knot + 1) * length + nknots - 1) // nknots)):
                s0, s1, s2, s3 = _splines(index * (nknots / length) - knot)
                along = (index - start + 1) / (stop - start + 1)
                a, b, c, d = a + s0, b + s1, c + s2, d + s3
                e, f, g, h = e + along * s0, f + along * s1, g + along * s2, h + along * s3
                sample = np.int64(index + 1)
            for offset, whole, later in ((0, a, e), (1, b, f), (2, c, g), (3, d, h)):
                _add_at(coefficients, knot + offset, whole - later, left)
                _add_at(coefficients, knot + offset, later, right)


@kernel
def _vectors_to_knots(tod: NDArray, coefficients: NDArray) -> None:
    """Add Bᵀ of a stream of vectors (samples, WIDTH) to `coefficients`."""
    length, nknots = len(tod), len(coefficients) - 3
    step, start = nknots / length, 0
    while start < length:
        knot = start * nknots // length
        stop = min(start + PIECE, ((knot + 1) * length + nknots - 1) // nknots)
        a = b = c = d = zeros()
        for sample in range(start, stop):
            s0, s1, s2, s3 = _splines(sample * step - knot)
            value = load(tod, sample * WIDTH)
            a, b = add_scaled(a, np.float32(s0), value), add_scaled(b, np.float32(s1), value)
            c, d = add_scaled(c, np.float32(s2), value), add_scaled(d, np.float32(s3), value)
        _add_at(coefficients, knot, 1.0, a)
        _add_at(coefficients, knot + 1, 1.0, b)
        _add_at(coefficients, knot + 2, 1.0, c)
        _add_at(coefficients, knot + 3, 1.0, d)
        start = stop


@kernel
def _subtract_from_vectors(coefficients: NDArray, tod: NDArray) -> None:
    """Subtract B · coefficients from a stream of vectors (samples, WIDTH)."""
    length, nknots = len(tod), len(coefficients) - 3
    step, start = nknots / length, 0
    for knot in range(nknots):
        stop = ((knot + 1) * length + nknots - 1) // nknots
        a, b = load(coefficients, knot * WIDTH), load(coefficients, (knot + 1) * WIDTH)
        c, d = load(coefficients, (knot + 2) * WIDTH), load(coefficients, (knot + 3) * WIDTH)
        for sample in range(start, stop):
            s0, s1, s2, s3 = _splines(sample * step - knot)
            value = add_scaled(add_scaled(load(tod, sample * WIDTH), np.float32(-s0), a), np.float32(-s1), b)
            store(tod, sample * WIDTH, add_scaled(add_scaled(value, np.float32(-s2), c), np.float32(-s3), d))
        start = stop


@kernel
def _samples_to_knots(tod: NDArray, coefficients: NDArray) -> None:
    """Add Bᵀ of a stream (samples, lanes) of any width to `coefficients`, summing in float64."""
    length, nknots = len(tod), len(coefficients) - 3
    step, start = nknots / length, 0
    for knot in range(nknots):
        stop = ((knot + 1) * length + nknots - 1) // nknots
        for lane in range(tod.shape[1]):
            a = b = c = d = 0.0
            for sample in range(np.uint32(start), np.uint32(stop)):
                s0, s1, s2, s3 = _splines(sample * step - knot)
                value = tod[sample, lane]
                a, b, c, d = a + value * s0, b + value * s1, c + value * s2, d + value * s3
            coefficients[knot, lane] += a
            coefficients[knot + 1, lane] += b
            coefficients[knot + 2, lane] += c
            coefficients[knot + 3, lane] += d
        start = stop
