"""Stretches of endless noise from white draws and a recursive filter, for a stream of vectors.

In t = tan(π f / rate), the spectrum is fitted by a constant and signed Lorentzians 1 / (1 + (t / corner)²) with
log-spaced corners. That is the power of a filter with a real pole for each corner. Corners above 1 are negative poles,
which shape the spectrum next to the Nyquist frequency. Corners are added where the fit is worst until it is close.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument import noise
from cmbmaster.instrument.noise import NoiseModel, ParametricNoise, TabulatedNoise

SLOW_TOLERANCE = 0.01  # relative error allowed in the variances of the offset and the drift
_RUNG = 0.325  # in ln t, between the corners that a fit may use
_COARSE = 4  # rungs between the corners that it starts with
_HIGHEST_CORNER = 20.0
_MOST_POLES = 32
_STEP = 0.02  # in ln t, between the frequencies that are checked
_FITTED = slice(None, None, 5)
_UNRESOLVED_WEIGHT = 0.003  # enough to keep the fit positive
_ROUNDING = 2.0**-24 / 2  # the relative rms error of a float32 operation, at most


@dataclass(frozen=True, eq=False)
class RecursiveNoise:
    """A sample in µK is direct · w + gains · states, for a unit white draw w. Then states += w − decays · states.

    `start` (poles, poles) is the Cholesky factor of the stationary covariance of the states. All are float32.
    """

    direct: np.float32
    decays: NDArray
    gains: NDArray
    start: NDArray

    def add_to(self, tod: NDArray, keys: Sequence[int]) -> None:
        """Add to float32 (samples, WIDTH), with a `Seed.key` for each of the first lanes."""
        from cmbmaster.instrument import recursive_noise_kernels as kernels  # Numba is slow to import

        if tod.shape[1:] != (kernels.WIDTH,) or not 1 <= len(keys) <= kernels.WIDTH:
            raise ValueError(f"a stream of vectors cannot have the shape {tod.shape} and {len(keys)} keys")
        kernels.add_filtered(np.array(keys, np.uint64), self.direct, self.decays, self.gains, self.start, tod)


@dataclass(frozen=True, eq=False)
class _Band:
    """What the fits of one length and rate share.

    `cycles` (n,) are rising frequencies per sample, and `moments` (2, n) sum power to the slow offset and drift.
    Each of the falling `corners` has a row in `terms`, its Lorentzian, and in `responses`, that of its state.
    """

    cycles: NDArray
    resolved: NDArray
    moments: NDArray
    corners: NDArray
    terms: NDArray
    responses: NDArray


@lru_cache(maxsize=8)
def _band(length: int, sample_rate_hz: float) -> _Band:
    first = np.tan(np.pi * 0.5 / max(length, 16))
    level = min(np.pi * noise.LOWEST_HZ / sample_rate_hz, first / 4)
    logs = np.arange(-np.ceil(np.log(300 * first / level) / _STEP), np.log(300 / first) / _STEP) * _STEP
    tangents = first * np.exp(logs)
    cycles = np.arctan(tangents) / np.pi
    widths = np.gradient(cycles) * np.exp(-((cycles * length) ** 2))
    widths[0] += cycles[0]
    corners = np.exp(np.arange(np.log(_HIGHEST_CORNER), np.log(level / 4), -_RUNG))
    decays = (2 * corners / (1 + corners)).astype(np.float32).astype(float)
    corners = decays / (2 - decays)
    terms = 1 / (1 + (tangents / corners[:, None]) ** 2)
    responses = 1 / (np.expm1(2j * np.pi * cycles) + decays[:, None])
    return _Band(cycles, logs >= 0, np.array([widths, widths * cycles**2]), corners, terms, responses)


def _fit(band: _Band, used: NDArray, power: NDArray) -> tuple[NDArray, NDArray]:
    """The weights (1 + poles,) of the constant and the `used` terms, and the relative errors where resolved (n,)."""
    terms = np.vstack([np.ones(len(power)), band.terms[used]])
    scale = np.where(band.resolved, 1, _UNRESOLVED_WEIGHT)[_FITTED]
    slow = terms @ band.moments.T / (band.moments @ power)
    design = np.hstack([terms[:, _FITTED] * (scale / power[_FITTED]), slow]).T
    norms = np.linalg.norm(design, axis=0)
    weights = np.linalg.lstsq(design / norms, np.append(scale, [1, 1]))[0] / norms
    return weights, np.abs(weights @ terms / power - 1) * band.resolved


def _close_fits(band: _Band, power: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """Which corners are used and the weights, for fits within the tolerance that have ever more poles."""
    rungs = np.arange(len(band.corners))
    used = (rungs % _COARSE == 0) & (band.corners < 2)
    while used.sum() <= _MOST_POLES and not used.all():
        weights, errors = _fit(band, used, power)
        if errors.max() <= noise.PERIODIC_TOLERANCE:
            yield used, weights
        away = np.abs(np.log(band.corners / np.tan(np.pi * band.cycles[errors.argmax()]))) / _RUNG
        for _ in range(2):  # wide gaps are halved before narrow ones
            gaps = np.minimum(np.abs(rungs[:, None] - rungs[used]).min(axis=1), _COARSE)
            used = used | (rungs == np.argmax(gaps**2 / (away + 2)))


def _stationary_start(decays: NDArray) -> NDArray:
    """The Cholesky factor of 1 / (1 − pole_j · pole_k), in a closed form that stays exact for close poles."""
    covariance = 1 / (decays[:, None] + decays - decays[:, None] * decays)
    factors = (decays - decays[:, None]) * covariance
    products = np.cumprod(np.column_stack([np.ones(len(decays)), factors[:, :-1]]), axis=1)
    return products * covariance / np.sqrt(np.diag(covariance))


def _factorise(corners: NDArray, weights: NDArray) -> RecursiveNoise:
    """The filter of minimum phase whose power is the sum of the terms, provided that this is positive."""
    coupled = np.diag(corners**2) + np.outer(weights[1:] / weights[0] * corners, corners)
    roots = np.sqrt(np.linalg.eigvals(coupled).astype(complex))  # the power vanishes at t = ±i · root
    ratios = (roots - corners[:, None]) / (corners - corners[:, None] + np.diag(corners))
    decays = 2 * corners / (1 + corners)
    passed = np.sqrt(weights[0]) * ratios.prod(axis=1).real * decays / 2
    arrays = decays, passed * (2 - decays), _stationary_start(decays)
    return RecursiveNoise(np.float32(np.sqrt(weights[0]) + passed.sum()), *(a.astype(np.float32) for a in arrays))


def _drawn_power(responses: NDArray, drawn: RecursiveNoise) -> NDArray:
    """The power of the filter on the band, with what rounding adds to its states and to their sum."""
    gains, start = drawn.gains.astype(float), drawn.start.astype(float)
    in_states = (gains**2 * np.sum(start**2, axis=1)) @ np.abs(responses) ** 2
    in_sum = np.sum(np.cumsum(gains[:, None] * start, axis=0) ** 2)
    return np.abs(drawn.direct + gains @ responses) ** 2 + _ROUNDING**2 * (in_states + in_sum)


def _close(found: NDArray, wanted: NDArray, tolerance: float) -> bool:
    return bool(np.all(np.abs(found - wanted) <= tolerance * wanted))


def _close_between(model: NoiseModel, length: int, sample_rate_hz: float, band: _Band, found: NDArray) -> bool:
    """Whether the model has no narrow feature between the frequencies of the band."""
    if isinstance(model, ParametricNoise):
        return True
    step_hz = sample_rate_hz / length
    if isinstance(model, TabulatedNoise):
        checked_hz = model.frequency_hz[(2 * model.frequency_hz >= step_hz) & (2 * model.frequency_hz < sample_rate_hz)]
    else:
        checked_hz = np.arange(1, length + 1) * (step_hz / 2)
    between = np.exp(np.interp(np.log(checked_hz / sample_rate_hz), np.log(band.cycles), np.log(found)))
    return _close(between, model.power(checked_hz, step_hz) * sample_rate_hz, noise.PERIODIC_TOLERANCE)


@lru_cache(maxsize=16384)
def recursive_noise(model: NoiseModel, length: int, sample_rate_hz: float) -> RecursiveNoise | None:
    """None unless a filter has the model's power from half a cycle per stretch on, and its slower offset and drift."""
    if isinstance(model, ParametricNoise) and model.lines:
        return None
    band = _band(length, sample_rate_hz)
    power = model.power(band.cycles * sample_rate_hz) * sample_rate_hz
    if noise.is_white(model) or (isinstance(model, ParametricNoise) and model.net_uk_sqrt_s == 0):
        nothing = np.zeros(0, np.float32)
        return RecursiveNoise(np.float32(np.sqrt(power[-1])), nothing, nothing, nothing.reshape(0, 0))
    if not np.all(power > 0):
        return None
    for used, weights in _close_fits(band, power):
        drawn = _factorise(band.corners[used], weights)
        found = _drawn_power(band.responses[used], drawn)
        if (
            _close(found[band.resolved], power[band.resolved], noise.PERIODIC_TOLERANCE)
            and _close(band.moments @ found, band.moments @ power, SLOW_TOLERANCE)
            and _close_between(model, length, sample_rate_hz, band, found)
        ):
            return drawn
    return None
