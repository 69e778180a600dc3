"""Stretches of endless noise from white draws and a recursive filter, for `simd.WIDTH` realisations at once.

In t = tan(π f / rate), the spectrum is fitted by a constant and signed Lorentzians 1 / (1 + (t / corner)²) with
log-spaced corners. That is the power of a filter with a real pole for each corner. Corners above 1 are negative poles,
which shape the spectrum next to the Nyquist frequency. Corners are added where the fit is worst until it is close.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument import noise
from cmbmaster.instrument.noise import NoiseModel, ParametricNoise, TabulatedNoise
from cmbmaster.numerics.draws import complex_normal

SLOW_TOLERANCE = 0.01  # relative error allowed in the variances of the offset and the drift
_RUNG = 0.325  # in ln t, between the corners that a fit may use
_COARSE = 4  # rungs between the corners that it starts with
_HIGHEST_CORNER = 20.0
_MOST_POLES = 32
_STEP = 0.02  # in ln t, between the frequencies that are checked
_FITTED = slice(None, None, 5)  # those of them that are fitted
_UNRESOLVED_WEIGHT = 0.003  # enough to keep the fit positive
_ROUNDING = 2.0**-24 / 2  # the relative rms error of a float32 operation, at most


@dataclass(frozen=True, eq=False)
class RecursiveNoise:
    """A recursive filter that turns white draws into coloured noise. All its numbers are float32.

    For a unit white draw w, a sample in µK is direct · w + gains · states. Then states += w − decays · states.

    Attributes
    ----------
    direct
        The factor on the newest draw.
    decays, gains
        (poles,): the fraction of each state that is lost in a sample, and the state's factor in the output.
    start
        (poles, poles): the Cholesky factor of the states' stationary covariance, from which the first are drawn.
    """

    direct: np.float32
    decays: NDArray
    gains: NDArray
    start: NDArray

    def add_to(self, tod: NDArray, keys: Sequence[int], base: NDArray | None = None) -> None:
        """Add noise in µK to `tod`, float32 (samples, WIDTH), with a `Seed.key` for each of its first lanes.

        For one key it may be (samples, 1), which gets the same noise to rounding, for a fraction of the work. With a
        `base` of the same shape, the noise is added to that instead, and the sum overwrites `tod`.
        """
        from cmbmaster.instrument import recursive_noise_kernels as kernels  # Numba is slow to import

        if base is None:
            base = tod
        if tod.shape[1] == len(keys) == 1:
            half = kernels.BLOCK // 2
            blocks = 1 + math.ceil(len(tod) / kernels.BLOCK)
            pairs = complex_normal(keys[0], np.full(blocks * half, np.sqrt(2), np.float32)).reshape(blocks, half)
            draws = np.hstack([pairs.real, pairs.imag]).ravel()  # in the order of `box_muller.fill_lanes`
            kernels.add_series(draws, self.direct, self.decays, self.gains, self.start, base, tod)
            return
        if tod.shape[1:] != (kernels.WIDTH,) or not 1 <= len(keys) <= kernels.WIDTH:
            raise ValueError(f"a stream of vectors cannot have the shape {tod.shape} and {len(keys)} keys")
        kernels.add_filtered(np.array(keys, np.uint64), self.direct, self.decays, self.gains, self.start, base, tod)


@lru_cache(maxsize=16384)
def recursive_noise(model: NoiseModel, length: int, sample_rate_hz: float) -> RecursiveNoise | None:
    """Return a filter that draws stretches of `length` samples of a model's noise, or None if none is close enough.

    The filter must have the model's power from half a cycle per stretch on, and the offset and the drift that slower
    noise causes.
    """
    is_parametric = isinstance(model, ParametricNoise)
    if isinstance(model, ParametricNoise) and model.lines:  # real poles cannot make a line
        return None

    ladder = _ladder(length, sample_rate_hz)
    power = model.power(ladder.cycles * sample_rate_hz) * sample_rate_hz
    is_silent = isinstance(model, ParametricNoise) and model.net_uk_sqrt_s == 0
    if noise.is_white(model) or is_silent:
        no_poles = np.zeros(0, np.float32)
        return RecursiveNoise(np.float32(np.sqrt(power[-1])), no_poles, no_poles, no_poles.reshape(0, 0))
    if not np.all(power > 0):
        return None

    for used, weights in _close_fits(ladder, power):
        candidate = _factorise(ladder.corners[used], weights)
        drawn = _drawn_power(ladder.responses[used], candidate)
        if (
            _close(drawn[ladder.resolved], power[ladder.resolved], noise.PERIODIC_TOLERANCE)
            and _close(ladder.moments @ drawn, ladder.moments @ power, SLOW_TOLERANCE)
            and (is_parametric or _close_between(model, length, sample_rate_hz, ladder, drawn))
        ):
            return candidate
    return None


@dataclass(frozen=True, eq=False)
class _Ladder:
    """The frequencies and the possible corners that all fits of one length and rate have in common.

    Attributes
    ----------
    cycles
        (n,): rising frequencies, in cycles per sample.
    resolved
        (n,): true from half a cycle per stretch on.
    moments
        (2, n): weights that sum the power to the variances of a stretch's offset and of its drift.
    corners
        (corners,): falling values of t.
    terms, responses
        (corners, n): each corner's Lorentzian, and the complex response of its state to the draws.
    """

    cycles: NDArray
    resolved: NDArray
    moments: NDArray
    corners: NDArray
    terms: NDArray
    responses: NDArray


@lru_cache(maxsize=8)
def _ladder(length: int, sample_rate_hz: float) -> _Ladder:
    # Values of t: where a stretch starts to resolve frequencies, and where the models level off.
    first = np.tan(np.pi * 0.5 / max(length, 16))
    level = min(np.pi * noise.LOWEST_HZ / sample_rate_hz, first / 4)

    logs = np.arange(-np.ceil(np.log(300 * first / level) / _STEP), np.log(300 / first) / _STEP) * _STEP
    tangents = first * np.exp(logs)
    cycles = np.arctan(tangents) / np.pi

    slow_widths = np.gradient(cycles) * np.exp(-((cycles * length) ** 2))
    slow_widths[0] += cycles[0]
    moments = np.array([slow_widths, slow_widths * cycles**2])

    # The corners are moved to where float32 decays put them, so that the fit is of the filter that will run.
    corners = np.exp(np.arange(np.log(_HIGHEST_CORNER), np.log(level / 4), -_RUNG))
    decays = (2 * corners / (1 + corners)).astype(np.float32).astype(float)
    corners = decays / (2 - decays)

    terms = 1 / (1 + (tangents / corners[:, None]) ** 2)
    responses = 1 / (np.expm1(2j * np.pi * cycles) + decays[:, None])
    return _Ladder(cycles, logs >= 0, moments, corners, terms, responses)


def _close_fits(ladder: _Ladder, power: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield fits within the tolerance, with ever more poles: which corners each uses, and its weights."""
    rungs = np.arange(len(ladder.corners))
    used = (rungs % _COARSE == 0) & (ladder.corners < 2)
    while used.sum() <= _MOST_POLES and not used.all():
        weights, errors = _fit(ladder, used, power)
        if errors.max() <= noise.PERIODIC_TOLERANCE:
            yield used, weights

        # Add two corners near the worst error. Wide gaps are halved before narrow ones.
        worst = np.tan(np.pi * ladder.cycles[errors.argmax()])
        rungs_away = np.abs(np.log(ladder.corners / worst)) / _RUNG
        for _ in range(2):
            gaps = np.minimum(np.abs(rungs[:, None] - rungs[used]).min(axis=1), _COARSE)
            used = used | (rungs == np.argmax(gaps**2 / (rungs_away + 2)))


def _fit(ladder: _Ladder, used: NDArray, power: NDArray) -> tuple[NDArray, NDArray]:
    """Fit a constant and the `used` Lorentzians to the power (n,) and to its two slow moments, in relative terms.

    Returns the weights (1 + poles,), and the relative errors (n,), which are 0 at unresolved frequencies.
    """
    terms = np.vstack([np.ones(len(power)), ladder.terms[used]])
    importance = np.where(ladder.resolved, 1, _UNRESOLVED_WEIGHT)[_FITTED]
    slow = terms @ ladder.moments.T / (ladder.moments @ power)
    design = np.hstack([terms[:, _FITTED] * (importance / power[_FITTED]), slow]).T
    target = np.append(importance, [1, 1])

    norms = np.linalg.norm(design, axis=0)  # the columns differ by many orders of magnitude
    weights = np.linalg.lstsq(design / norms, target)[0] / norms
    return weights, np.abs(weights @ terms / power - 1) * ladder.resolved


def _factorise(corners: NDArray, weights: NDArray) -> RecursiveNoise:
    """Return the filter of minimum phase whose power is the weighted sum of the terms, provided that is positive."""
    coupled = np.diag(corners**2) + np.outer(weights[1:] / weights[0] * corners, corners)
    roots = np.sqrt(np.linalg.eigvals(coupled).astype(complex))  # the power vanishes at t = ±i · root

    # Partial fractions of the product of (it + root) / (it + corner).
    ratios = (roots - corners[:, None]) / (corners - corners[:, None] + np.diag(corners))
    decays = 2 * corners / (1 + corners)
    residues = np.sqrt(weights[0]) * ratios.prod(axis=1).real * decays / 2
    return RecursiveNoise(
        direct=np.float32(np.sqrt(weights[0]) + residues.sum()),
        decays=decays.astype(np.float32),
        gains=(residues * (2 - decays)).astype(np.float32),
        start=_stationary_start(decays).astype(np.float32),
    )


def _stationary_start(decays: NDArray) -> NDArray:
    """Return the Cholesky factor of 1 / (1 − pole_j · pole_k), in a closed form that stays exact for close poles."""
    covariance = 1 / (decays[:, None] + decays - decays[:, None] * decays)
    factors = (decays - decays[:, None]) * covariance
    products = np.cumprod(np.column_stack([np.ones(len(decays)), factors[:, :-1]]), axis=1)
    return products * covariance / np.sqrt(np.diag(covariance))


def _drawn_power(responses: NDArray, candidate: RecursiveNoise) -> NDArray:
    """Return the power (n,) that a filter draws, with what float32 rounding adds to its states and to their sum."""
    gains = candidate.gains.astype(float)
    start = candidate.start.astype(float)
    in_states = (gains**2 * np.sum(start**2, axis=1)) @ np.abs(responses) ** 2
    in_sum = np.sum(np.cumsum(gains[:, None] * start, axis=0) ** 2)
    return np.abs(candidate.direct + gains @ responses) ** 2 + _ROUNDING**2 * (in_states + in_sum)


def _close(drawn: NDArray, wanted: NDArray, tolerance: float) -> bool:
    return bool(np.all(np.abs(drawn - wanted) <= tolerance * wanted))


def _close_between(model: NoiseModel, length: int, sample_rate_hz: float, ladder: _Ladder, drawn: NDArray) -> bool:
    """Return whether the `drawn` power holds between the ladder's frequencies too, where a narrow feature may hide."""
    step_hz = sample_rate_hz / length
    if isinstance(model, TabulatedNoise):
        resolved = (2 * model.frequency_hz >= step_hz) & (2 * model.frequency_hz < sample_rate_hz)
        checked_hz = model.frequency_hz[resolved]
    else:
        checked_hz = np.arange(1, length + 1) * (step_hz / 2)
    between = np.exp(np.interp(np.log(checked_hz / sample_rate_hz), np.log(ladder.cycles), np.log(drawn)))
    return _close(between, model.power(checked_hz, step_hz) * sample_rate_hz, noise.PERIODIC_TOLERANCE)
