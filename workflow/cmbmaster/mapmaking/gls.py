"""The optimal map (`eq:optimal_map`) by generalised least squares, for a batch of realisations.

The map m solves Pᵀ N⁻¹ P m = Pᵀ N⁻¹ d, where N is the covariance of the noise in time. We call the right-hand side the
*target*. The solver is conjugate gradients, preconditioned by the weight matrices of the white noise.

Flagged samples point at *gap pixels* of their own, which are solved for and dropped. That marginalises over them, so a
gap does not break the noise's stationarity.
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
from cmbmaster.mapmaking.gls_terms import Chunk, Term, Terms, Weighting
from cmbmaster.mapmaking.splines import SplineKernel, project_samples
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.mapmaking.weight_matrices import invert, multiply
from cmbmaster.numerics import fourier
from cmbmaster.numerics.compiled import kernel
from cmbmaster.numerics.simd import WIDTH

log = logging.getLogger(__name__)

BUDGET_BYTES = 400_000_000
_COLOURED = 1.2  # noise above this multiple of the white level is worth weighting down
_MIN_SPACING = 6  # samples per knot; with fewer, the splines' overlaps are too far from a convolution


@lru_cache(maxsize=8)
def noise_weighting(models: tuple[NoiseModel, ...], length: int, sample_rate_hz: float, exact: bool) -> Weighting:
    """Return N⁻¹ for a stream whose noise is the sum of `models`. Coloured noise has no weight at 0 Hz.

    The stream has `length` samples. Unless `exact`, splines stand in for the convolution where they can.
    """
    white = sum(white_level(model, sample_rate_hz) for model in models)
    weight = 1 / (white * sample_rate_hz)
    if all(map(is_white, models)):
        return Weighting(weight)

    power = np.sum([mode_power(model, length, sample_rate_hz) for model in models], axis=0)
    over_white = np.maximum(power / white, 1e-3)
    removed = 1 - 1 / over_white
    removed[0] = 1

    # The splines must follow every band that is coloured. Medians keep a narrow line from counting.
    edges = np.unique(np.geomspace(1, len(over_white), 80).astype(int))
    coloured_ends = [high for low, high in pairwise(edges) if np.median(over_white[low:high]) > _COLOURED]
    nknots = fourier.longer_fast_length(max(16, int(2.5 * max(coloured_ends, default=0))))
    if exact or nknots * _MIN_SPACING > length:
        return Weighting(weight, removed)
    return Weighting(weight, splines=SplineKernel.passing(removed, length, nknots))


def _with_gap_pixels(pointing: Pointing, first_pixel: int, spacing: int) -> tuple[Pointing, int]:
    """Point the flagged samples at new, unpolarised pixels, which are numbered from `first_pixel` on.

    Each gap starts a pixel, and so does every `spacing`th sample in it. Returns the pointing and the number of pixels.
    """
    if not pointing.has_gaps:
        return pointing, 0
    flagged = np.flatnonzero(~pointing.good)
    starts_pixel = (np.diff(flagged, prepend=-2) > 1) | (flagged % spacing == 0)
    gap_pixels = np.cumsum(starts_pixel) - 1
    pixels = np.repeat(pointing.run_pixels, pointing.run_lengths)
    pixels[flagged] = first_pixel + gap_pixels

    response = pointing.response
    if len(response):
        response = response * pointing.good
    return Pointing(pointing.sample_rate_hz, *to_runs(pixels), response), int(gap_pixels[-1]) + 1


class GlsMaps:
    """A map-maker that gathers streams, and in `solve` finds each map by generalised least squares.

    Parameters
    ----------
    shape
        The (nmaps, npix, ncomp) of the maps.
    batch
        The number of realisations, which is at most `simd.WIDTH`.
    tolerance
        The preconditioned residual, over that of an empty map, at which a realisation stops.
    max_iterations
        Needing more than these is an `InputError`.
    exact
        Whether to weight by FFTs of every sample, and never through splines.
    budget_bytes
        The memory for the streams and their gaps. The rest go to a temporary file, which `solve` removes.
    """

    adds_up = False  # the maps of some streams do not sum to the map of all, so it must be given every stream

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
        nmaps, self._npix, ncomp = shape
        self._batch = batch
        self._tolerance = tolerance
        self._max_iterations = max_iterations
        self._exact = exact
        self._terms = Terms(budget_bytes)

        # With N⁻¹ = weight · (1 - R), these sum weight · PᵀP, weight · Pᵀd and -weight · PᵀRd over the streams.
        # They grow rows beyond npix, for the gap pixels of the stream that is being added.
        self._white: NDArray = np.zeros((nmaps, self._npix, ncomp, ncomp))
        self._binned: NDArray = np.zeros((nmaps, self._npix, ncomp, WIDTH))
        self._removed: NDArray = np.zeros(self._binned.shape, np.float32)

        # That stream's pointing with its gap pixels, its term, and the spline coefficients of its lanes so far.
        self._current: tuple[Pointing, Term, NDArray] | None = None

    @property
    def spilled_bytes(self) -> int:
        """The size that the temporary file has reached."""
        return self._terms.spilled_bytes

    def add_sky(self, stream: Stream, chain: FilterChain, sky: NDArray) -> bool:
        """Return false: unlike `BinnedMaps`, this map-maker cannot add a sky without its samples."""
        return False

    def add_samples(self, stream: Stream, pointing: Pointing, tod: NDArray, first: int) -> None:
        """Add a stream's filtered samples `tod` (samples, lanes), in µK, to the realisations from `first` on.

        All realisations of one stream must be added, in order, before the next stream. `tod` may be overwritten.
        """
        if first == 0:
            self._finish_stream()
            self._begin_stream(stream, pointing)
        assert self._current is not None
        with_gaps, term, coefficients = self._current
        weighting = term.weighting
        stop = first + tod.shape[1]

        if not weighting.is_white:
            _centre(tod, pointing.good)  # the offset has no weight, and may be too large for float32
        if weighting.splines is not None:
            coefficients[:, first:stop] = project_samples(tod, weighting.splines.nknots)
        for index in stream.maps:
            kernels.bin_samples(tod, *with_gaps.runs, weighting.weight, self._binned[index], first)
            if weighting.removed is not None:
                term.subtract_exactly(tod, self._removed[index], first)
            elif term.splines is not None and stop == self._batch:  # the splines take all lanes at once
                term.splines.subtract(coefficients.copy(), weighting.weight, self._removed[index])

    def _begin_stream(self, stream: Stream, pointing: Pointing) -> None:
        """Make a stream's term, and add its white weights."""
        assert stream.weighting_noise
        weighting = noise_weighting(stream.weighting_noise, len(pointing), pointing.sample_rate_hz, self._exact)
        nknots = 0
        ngaps = 0
        if weighting.splines is not None:  # splines cannot see what changes between their knots
            nknots = weighting.splines.nknots
            pointing, ngaps = _with_gap_pixels(pointing, self._npix, spacing=len(pointing) // nknots)
        elif weighting.removed is not None:
            pointing, ngaps = _with_gap_pixels(pointing, self._npix, spacing=1)
        self._make_room(ngaps)

        for index in stream.maps:
            kernels.add_weights(*pointing.runs, weighting.weight, self._white[index])
        term = Term(pointing, weighting, stream.maps, ngaps, self._batch)
        self._current = pointing, term, np.zeros((nknots + 3, WIDTH), np.float32)

    def _make_room(self, ngaps: int) -> None:
        """Give the sums rows for `ngaps` gap pixels, and some to spare so that they seldom have to grow."""
        missing = self._npix + ngaps - self._white.shape[1]
        if missing > 0:
            room = ((0, 0), (0, missing + ngaps // 2), (0, 0), (0, 0))
            self._white = np.pad(self._white, room)
            self._binned = np.pad(self._binned, room)
            self._removed = np.pad(self._removed, room)

    def _finish_stream(self) -> None:
        """Move the last stream's gap pixels into its term, and keep that. Their binned samples are zero."""
        if self._current is None:
            return
        term = self._current[1]
        self._current = None
        rows = slice(self._npix, self._npix + term.ngaps)
        for index in term.maps:
            term.gap_weights[:] = self._white[index, rows, 0, :1]
            term.gap_target[:] = self._removed[index, rows, 0, : self._batch]
            self._white[index, rows] = 0
            self._removed[index, rows] = 0
        if not term.weighting.is_white:
            self._terms.add(term)

    def solve(self, *, against_faintest: bool = False, at_worst: float = 0.0) -> NDArray:
        """Return the maps (nmaps, npix, ncomp, batch) in µK. Call this once, after all streams are added.

        Parameters
        ----------
        against_faintest
            Whether to hold all realisations to the tolerance of the faintest, so that one with a bright sky stops no
            sooner.
        at_worst
            A residual that will do once the iterations are spent.
        """
        try:
            self._finish_stream()
            solved = [self._solve(index, against_faintest, at_worst) for index in range(len(self._white))]
            return np.stack([maps[..., : self._batch] for maps in solved])
        finally:
            self._terms.close()

    def _solve(self, index: int, against_faintest: bool, at_worst: float) -> NDArray:
        """Return one map (npix, ncomp, WIDTH) by conjugate gradients. Each scalar here is (WIDTH,), one for a lane."""
        white = self._white[index, : self._npix]
        binned = self._binned[index, : self._npix]
        preconditioner = invert(white)
        maps = multiply(preconditioner, binned).astype(np.float32)  # the binned map is the first guess
        target = (binned + self._removed[index, : self._npix]).astype(np.float32)
        preconditioner = preconditioner.astype(np.float32)

        # A square is a vector's product with itself through the preconditioner, over the sky and the gaps.
        matrix = _NormalMatrix(self._terms.chunks(index), index, white, self._white.shape[1], self._batch)
        product, gap_target_square, gap_residual_square = matrix.start(maps)
        target_square = _dot(target, multiply(preconditioner, target)) + gap_target_square
        if against_faintest:
            target_square[:] = target_square[: self._batch].min()
        residual = target - product
        direction = multiply(preconditioner, residual)
        residual_square = _dot(residual, direction) + gap_residual_square
        carried = np.zeros(WIDTH, np.float32)  # how much of the last direction is in the present one

        for iteration in range(self._max_iterations + 1):
            relative = np.sqrt(np.abs(residual_square) / np.where(target_square > 0, target_square, 1))
            # Each realisation stops by itself, whatever its batch. One that has become NaN never does.
            active = ~(relative <= self._tolerance)
            if iteration % 10 == 0 or not active.any():
                log.info("map %d, iteration %d: residual %.2e", index, iteration, relative.max())
            if not active.any() or (iteration == self._max_iterations and relative.max() <= at_worst):
                return maps

            product, gap_curvature = matrix.apply(direction, carried)
            step = _ratio(residual_square, _dot(direction, product) + gap_curvature, active)
            maps += step * direction
            residual -= step * product

            preconditioned = multiply(preconditioner, residual)
            previous_square = residual_square
            residual_square = _dot(residual, preconditioned) + matrix.advance(step)
            carried = _ratio(residual_square, previous_square, active)
            direction = preconditioned + carried * direction

        raise InputError(
            f"mapmaker: the GLS map did not converge: after {self._max_iterations} iterations the residual is "
            f"{relative.max():.1e}, above {self._tolerance:g}. Raise mapmaker.max_iterations or "
            "mapmaker.tolerance, or check the noise model."
        )


class _NormalMatrix:
    """Pᵀ N⁻¹ P of one map, which multiplies maps (npix, ncomp, WIDTH) of the sky and looks after the gap pixels.

    The gap pixels take the same steps of conjugate gradients here, a chunk at a time, and return their part (WIDTH,) of
    each scalar product. Only their residual, their direction and its product are kept: their solution is not needed.

    Parameters
    ----------
    chunks, index
        The chunks that hold the map's terms, and the map's index.
    white
        (npix, ncomp, ncomp): the weight matrices of the white noise.
    rows
        npix, plus at least the most gap pixels that any term has.
    batch
        The number of lanes in use.
    """

    def __init__(self, chunks: list[Chunk], index: int, white: NDArray, rows: int, batch: int) -> None:
        self._chunks = chunks
        self._index = index
        self._white = white.astype(np.float32)
        self._batch = batch

        # What the terms multiply, and what they subtract their products from: the sky, and then one term's gaps.
        self._operand = np.zeros((rows, white.shape[1], WIDTH), np.float32)
        self._sums = np.zeros(self._operand.shape, np.float32)

    def start(self, maps: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Begin from the first guess `maps`, with zeros in the gaps.

        Returns the matrix's product with that guess on the sky, and the gaps' parts of the preconditioned squares of
        the target and of the residual.
        """
        self._load(maps)
        target_square, residual_square = np.zeros((2, WIDTH))
        for chunk in self._chunks:
            terms = chunk.terms(self._index)
            ngaps = sum(term.ngaps for term in terms)
            with chunk.gaps((ngaps, self._batch)) as (weights, residual, zeros, product):
                np.concatenate([term.gap_weights for term in terms], out=weights)
                np.concatenate([term.gap_target for term in terms], out=residual)
                target_square += _gap_dot(residual, residual / weights)
                self._apply_terms(terms, zeros, product)
                residual -= product
                residual_square += _gap_dot(residual, residual / weights)
        return self._product_on_sky(maps), target_square, residual_square

    def apply(self, sky: NDArray, carried: NDArray) -> tuple[NDArray, NDArray]:
        """Multiply a new direction, which is `sky` on the sky. In the gaps it keeps `carried` (WIDTH,) of the last.

        Returns the product on the sky, and the gaps' part of the scalar product of the direction with it.
        """
        self._load(sky)
        curvature = np.zeros(WIDTH)
        for chunk in self._chunks:
            with chunk.gaps() as (weights, residual, direction, product):
                direction *= carried[: self._batch]
                direction += residual / weights
                self._apply_terms(chunk.terms(self._index), direction, product)
                product += weights * direction
                curvature += _gap_dot(direction, product)
        return self._product_on_sky(sky), curvature

    def advance(self, step: NDArray) -> NDArray:
        """Move the gaps by `step` (WIDTH,) along their direction, and return their residual's preconditioned square."""
        residual_square = np.zeros(WIDTH)
        for chunk in self._chunks:
            with chunk.gaps() as (weights, residual, _, product):
                residual -= step[: self._batch] * product
                residual_square += _gap_dot(residual, residual / weights)
        return residual_square

    def _load(self, sky: NDArray) -> None:
        self._operand[: len(sky)] = sky
        self._sums[: len(sky)] = 0

    def _product_on_sky(self, sky: NDArray) -> NDArray:
        return self._sums[: len(sky)] + multiply(self._white, sky)

    def _apply_terms(self, terms: list[Term], gaps: NDArray, gap_products: NDArray) -> None:
        """Multiply the loaded sky and the `gaps` (ngaps, batch) by each term, and fill `gap_products` likewise."""
        npix = len(self._white)
        operand = self._operand[npix:, 0, : self._batch]
        sums = self._sums[npix:, 0, : self._batch]
        first = 0
        for term in terms:
            own = slice(first, first + term.ngaps)
            operand[: term.ngaps] = gaps[own]
            sums[: term.ngaps] = 0
            term.subtract(self._operand, self._sums, self._batch)
            gap_products[own] = sums[: term.ngaps]
            first = own.stop


def _gap_dot(a: NDArray, b: NDArray) -> NDArray:
    """Return each lane's scalar product (WIDTH,) of values (ngaps, batch). Unused lanes get 0."""
    total = np.zeros(WIDTH)
    total[: a.shape[1]] = np.einsum("pl,pl->l", a, b, dtype=float)
    return total


def _ratio(top: NDArray, bottom: NDArray, active: NDArray) -> NDArray:
    """Return top / bottom as float32 (WIDTH,), with 0 in the lanes that have stopped."""
    return np.divide(top, bottom, out=np.zeros(WIDTH), where=active).astype(np.float32)


@kernel
def _dot(a: NDArray, b: NDArray) -> NDArray:
    """Return each lane's scalar product (WIDTH,) of maps (npix, ncomp, WIDTH), summed in float64."""
    total = np.zeros(WIDTH)
    for pixel in range(a.shape[0]):
        for component in range(a.shape[1]):
            for lane in range(WIDTH):
                total[lane] += np.float64(a[pixel, component, lane]) * b[pixel, component, lane]
    return total


@kernel
def _centre(tod: NDArray, good: NDArray) -> None:
    """Subtract the mean of the `good` samples from each lane of `tod` (samples, lanes), and zero the others."""
    for lane in range(tod.shape[1]):
        total = count = 0.0
        for sample in range(len(tod)):
            total += tod[sample, lane] if good[sample] else 0.0
            count += good[sample]
        mean = total / max(count, 1.0)
        for sample in range(len(tod)):
            tod[sample, lane] = tod[sample, lane] - mean if good[sample] else 0.0
