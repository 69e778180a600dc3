"""The optimal map (`eq:optimal_map`) by preconditioned conjugate gradients, for a batch of realisations.

Flagged samples point at extra pixels of their own, which are solved for and dropped. That marginalises
over them, so a gap does not break the noise's stationarity.
"""

import logging
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.instrument.noise import NoiseModel, is_white, mode_power, white_level
from cmbmaster.instrument.runs import Pointing, to_runs
from cmbmaster.mapmaking import kernels
from cmbmaster.mapmaking.chains import FilterChain
from cmbmaster.mapmaking.coverage import invert, multiply
from cmbmaster.mapmaking.gls_terms import Chunk, Term, Terms, Weighting
from cmbmaster.mapmaking.splines import SplineKernel, project_samples
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics import fourier
from cmbmaster.numerics.compiled import kernel
from cmbmaster.numerics.simd import WIDTH

log = logging.getLogger(__name__)

BUDGET_BYTES = 400_000_000
_COLOURED = 1.2  # noise above this multiple of the white level is worth weighting down
_MIN_SPACING = 6  # samples per knot; with fewer, the splines' overlaps are too far from a convolution


@lru_cache(maxsize=8)
def noise_weighting(models: tuple[NoiseModel, ...], length: int, sample_rate_hz: float, exact: bool) -> Weighting:
    """The weighting of a stream whose noise is the sum of `models`. Coloured noise has no weight at 0 Hz.

    The stream has `length` samples. Unless `exact`, splines stand in for the convolution where they can.
    """
    white = sum(white_level(model, sample_rate_hz) for model in models)
    weight = 1 / (white * sample_rate_hz)
    if all(map(is_white, models)):
        return Weighting(weight)
    relative = np.maximum(np.sum([mode_power(each, length, sample_rate_hz) for each in models], axis=0) / white, 1e-3)
    removed = 1 - 1 / relative
    removed[0] = 1
    edges = np.unique(np.geomspace(1, len(relative), 80).astype(int))
    bands = pairwise(edges)
    highest = max((high for low, high in bands if np.median(relative[low:high]) > _COLOURED), default=0)
    nknots = fourier.longer_fast_length(max(16, int(2.5 * highest)))
    if exact or nknots * _MIN_SPACING > length:
        return Weighting(weight, removed)
    return Weighting(weight, splines=SplineKernel.passing(removed, length, nknots))


def _with_gap_pixels(pointing: Pointing, first_pixel: int, spacing: int) -> tuple[Pointing, int]:
    """Point every `spacing` flagged samples at a new unpolarised pixel. Also returns how many there are."""
    if not pointing.has_gaps:
        return pointing, 0
    pixels, bad = np.repeat(pointing.run_pixels, pointing.run_lengths), np.flatnonzero(~pointing.good)
    extra = np.cumsum((np.diff(bad, prepend=-2) > 1) | (bad % spacing == 0)) - 1
    pixels[bad] = first_pixel + extra
    response = pointing.response * pointing.good if len(pointing.response) else pointing.response
    return Pointing(pointing.sample_rate_hz, *to_runs(pixels), response), int(extra[-1]) + 1


class GlsMaps:
    """Accumulates streams, then solves for each map. A batch holds at most `simd.WIDTH` realisations.

    Parameters
    ----------
    shape
        (nmaps, npix, ncomp).
    batch
        The number of realisations.
    tolerance
        The preconditioned residual, over that of an empty map, at which a realisation stops.
    max_iterations
        Needing more is an `InputError`.
    exact
        Whether to weight by FFTs of every sample, and never through splines.
    budget_bytes
        The memory for the streams and their gaps. The rest go to a temporary file, which `solve` removes.
    """

    adds_up = False  # it must be given every stream

    def __init__(
        self,
        shape: tuple[int, int, int],
        batch: int,
        *,
        tolerance: float,
        max_iterations: int,
        exact: bool,
        budget_bytes: int = BUDGET_BYTES,
    ) -> None:
        nmaps, self._npix, self._ncomp = shape
        self._batch, self._tolerance, self._max_iterations, self._exact = batch, tolerance, max_iterations, exact
        self._terms = Terms(budget_bytes)
        self._white: NDArray = np.zeros((nmaps, self._npix, self._ncomp, self._ncomp))
        self._binned: NDArray = np.zeros((nmaps, self._npix, self._ncomp, WIDTH))
        self._removed: NDArray = np.zeros(self._binned.shape, np.float32)
        self._current: tuple[Pointing, Term, NDArray] | None = None

    @property
    def spilled_bytes(self) -> int:
        """The size that the temporary file has reached."""
        return self._terms.spilled_bytes

    def add_sky(self, stream: Stream, chain: FilterChain, sky: NDArray) -> bool:
        """Always false: unlike `BinnedMaps`, this needs the sky's samples."""
        return False

    def add_samples(self, stream: Stream, pointing: Pointing, tod: NDArray, first: int) -> None:
        """Add the filtered samples `tod` (samples, lanes), in µK, of the realisations from `first` on, in order."""
        if first == 0:
            self._begin(stream, pointing)
        assert self._current is not None
        extended, term, coefficients = self._current
        weighting, lanes = term.weighting, tod.shape[1]
        if weighting.splines or weighting.removed is not None:
            _centre(tod, pointing.good)  # the offset has no weight, and may be too large for float32
        if weighting.splines:
            coefficients[:, first : first + lanes] = project_samples(tod, weighting.splines.nknots)
        runs = extended.run_pixels, extended.run_ends, extended.response
        for index in stream.maps:
            kernels.bin_samples(tod, *runs, weighting.weight, self._binned[index], first)
            if weighting.removed is not None:
                term.subtract_exactly(tod, self._removed[index], first)
            elif term.splines and first + lanes == self._batch:
                term.splines.subtract(coefficients.copy(), weighting.weight, self._removed[index])

    def _begin(self, stream: Stream, pointing: Pointing) -> None:
        assert stream.weighting_noise
        self._finish()
        weighting = noise_weighting(stream.weighting_noise, len(pointing), pointing.sample_rate_hz, self._exact)
        extended, ngaps, nknots = pointing, 0, weighting.splines.nknots if weighting.splines else 0
        if nknots or weighting.removed is not None:
            extended, ngaps = _with_gap_pixels(pointing, self._npix, len(pointing) // nknots if nknots else 1)
            self._make_room(ngaps)
        for index in stream.maps:
            runs = extended.run_pixels, extended.run_ends, extended.response
            kernels.add_weights(*runs, weighting.weight, self._white[index])
        term = Term(extended, weighting, stream.maps, ngaps, self._batch)
        self._current = extended, term, np.zeros((nknots + 3, WIDTH), np.float32)

    def _make_room(self, ngaps: int) -> None:
        if (missing := self._npix + ngaps - self._white.shape[1]) > 0:
            room = ((0, 0), (0, missing + ngaps // 2), (0, 0), (0, 0))
            self._white, self._binned, self._removed = (
                np.pad(each, room) for each in (self._white, self._binned, self._removed)
            )

    def _finish(self) -> None:
        """Move the last stream's gap pixels into its term, and keep that. Their binned samples are zero."""
        if self._current is None:
            return
        term, self._current = self._current[1], None
        rows = np.s_[self._npix : self._npix + term.ngaps]
        for index in term.maps:
            term.gap_weights[:] = self._white[index, rows, 0, :1]
            term.gap_target[:] = self._removed[index, rows, 0, : self._batch]
            self._white[index, rows] = self._removed[index, rows] = 0
        if term.splines or term.weighting.removed is not None:
            self._terms.add(term)

    def solve(self, *, against_faintest: bool = False, at_worst: float = 0.0) -> NDArray:
        """The maps (nmaps, npix, ncomp, batch) in µK.

        `against_faintest` holds all to the tolerance of the faintest, so that one with a bright sky stops no sooner.
        A residual of `at_worst` will do once the iterations are spent.
        """
        try:
            self._finish()
            solved = (self._solve(index, against_faintest, at_worst) for index in range(len(self._white)))
            return np.stack([maps[..., : self._batch] for maps in solved])
        finally:
            self._terms.close()

    def _solve(self, index: int, against_faintest: bool, at_worst: float) -> NDArray:
        white, binned = self._white[index, : self._npix], self._binned[index, : self._npix]
        inverse = invert(white)
        maps = multiply(inverse, binned).astype(np.float32)  # the binned map is the first guess
        target = (binned + self._removed[index, : self._npix]).astype(np.float32)
        inverse = inverse.astype(np.float32)
        normal = _Normal(self._terms.chunks(index), index, white, self._white.shape[1], self._batch)
        applied, gap_scale, gap_size = normal.start(maps)
        scale = _dot(target, multiply(inverse, target)) + gap_scale
        if against_faintest:
            scale[:] = scale[: self._batch].min()
        residual = target - applied
        direction, turn = multiply(inverse, residual), np.zeros(WIDTH, np.float32)
        size = _dot(residual, direction) + gap_size
        for iteration in range(self._max_iterations + 1):
            relative = np.sqrt(np.abs(size) / np.where(scale > 0, scale, 1))
            active = ~(relative <= self._tolerance)  # each realisation stops by itself, whatever its batch
            if iteration % 10 == 0 or not active.any():
                log.info("map %d, iteration %d: residual %.2e", index, iteration, relative.max())
            if not active.any() or (iteration == self._max_iterations and relative.max() <= at_worst):
                return maps
            applied, gap_curvature = normal.apply(direction, turn)
            step = _ratio(size, _dot(direction, applied) + gap_curvature, active)
            maps += step * direction
            residual -= step * applied
            preconditioned = multiply(inverse, residual)
            size, previous = _dot(residual, preconditioned) + normal.advance(step), size
            turn = _ratio(size, previous, active)
            direction = preconditioned + turn * direction
        raise InputError(
            f"mapmaker: the GLS map did not converge: after {self._max_iterations} iterations the residual is "
            f"{relative.max():.1e}, above {self._tolerance:g}. Raise mapmaker.max_iterations or "
            "mapmaker.tolerance, or check the noise model."
        )


class _Normal:
    """Pᵀ N⁻¹ P of one map, for vectors (npix, ncomp, WIDTH) on the sky.

    The gap pixels take the same steps of conjugate gradients here, a chunk at a time, and return their part (WIDTH,) of
    each scalar product. Only their residual, their direction and its product are kept: their solution is not needed.
    """

    def __init__(self, chunks: list[Chunk], index: int, white: NDArray, rows: int, batch: int) -> None:
        self._chunks, self._index, self._white, self._batch = chunks, index, white.astype(np.float32), batch
        self._vectors, self._sums = (np.zeros((rows, white.shape[1], WIDTH), np.float32) for _ in range(2))

    def start(self, maps: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The product with `maps` and empty gaps, and the gaps' preconditioned squares of target and residual."""
        self._load(maps)
        scale, size = np.zeros((2, WIDTH))
        for chunk in self._chunks:
            terms = chunk.terms(self._index)
            with chunk.gaps((sum(term.ngaps for term in terms), self._batch)) as (weights, residual, zero, applied):
                np.concatenate([term.gap_weights for term in terms], out=weights)
                np.concatenate([term.gap_target for term in terms], out=residual)
                scale += _gap_dot(residual, residual / weights)
                self._subtract(terms, zero, applied)
                residual -= applied
                size += _gap_dot(residual, residual / weights)
        return self._product(maps), scale, size

    def apply(self, sky: NDArray, turn: NDArray) -> tuple[NDArray, NDArray]:
        """The product with a new direction, whose gaps keep `turn` (WIDTH,) of the last, and their part of pᵀAp."""
        self._load(sky)
        curvature = np.zeros(WIDTH)
        for chunk in self._chunks:
            with chunk.gaps() as (weights, residual, direction, applied):
                direction *= turn[: self._batch]
                direction += residual / weights
                self._subtract(chunk.terms(self._index), direction, applied)
                applied += weights * direction
                curvature += _gap_dot(direction, applied)
        return self._product(sky), curvature

    def advance(self, step: NDArray) -> NDArray:
        """Move the gaps by `step` (WIDTH,) along their direction. Returns their residual's preconditioned square."""
        size = np.zeros(WIDTH)
        for chunk in self._chunks:
            with chunk.gaps() as (weights, residual, _, applied):
                residual -= step[: self._batch] * applied
                size += _gap_dot(residual, residual / weights)
        return size

    def _load(self, sky: NDArray) -> None:
        self._vectors[: len(sky)], self._sums[: len(sky)] = sky, 0

    def _product(self, sky: NDArray) -> NDArray:
        return self._sums[: len(sky)] + multiply(self._white, sky)

    def _subtract(self, terms: list[Term], gaps: NDArray, gap_sums: NDArray) -> None:
        vectors, sums = (each[len(self._white) :, 0, : self._batch] for each in (self._vectors, self._sums))
        first = 0
        for term in terms:
            own, rows = np.s_[first : first + term.ngaps], np.s_[: term.ngaps]
            vectors[rows], sums[rows] = gaps[own], 0
            term.subtract(self._vectors, self._sums, self._batch)
            gap_sums[own], first = sums[rows], own.stop


def _gap_dot(a: NDArray, b: NDArray) -> NDArray:
    total = np.zeros(WIDTH)
    total[: a.shape[1]] = np.einsum("pl,pl->l", a, b, dtype=float)
    return total


def _ratio(top: NDArray, bottom: NDArray, active: NDArray) -> NDArray:
    return np.divide(top, bottom, out=np.zeros(WIDTH), where=active).astype(np.float32)


@kernel
def _dot(a: NDArray, b: NDArray) -> NDArray:
    total = np.zeros(WIDTH)
    for pixel in range(a.shape[0]):
        for component in range(a.shape[1]):
            for lane in range(WIDTH):
                total[lane] += np.float64(a[pixel, component, lane]) * b[pixel, component, lane]
    return total


@kernel
def _centre(tod: NDArray, good: NDArray) -> None:
    """Subtract the mean of the good samples, and zero the others."""
    for lane in range(tod.shape[1]):
        total = count = 0.0
        for sample in range(len(tod)):
            total += tod[sample, lane] if good[sample] else 0.0
            count += good[sample]
        mean = total / max(count, 1.0)
        for sample in range(len(tod)):
            tod[sample, lane] = tod[sample, lane] - mean if good[sample] else 0.0
