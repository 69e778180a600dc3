"""Noise in time: its spectra, and realisations of them by FFT.

Power is in µK² s, such that white noise has the power NET². `length` is a stream's number of samples. Realisations are
the columns, or *lanes*, of (samples, lanes), and each is drawn from its own `Seed.key`.

An inverse FFT gives *periodic* noise, whose ends join. Real noise is a stretch of *endless* noise, whose ends do not.
There are three ways to draw here, from the cheapest up:

- `periodic_noise`, where `periodic_is_enough` finds that the filters hide the difference;
- `two_rates`, for long stretches of endless noise;
- `stationary_noise`, for any stretch of endless noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.numerics import fourier
from cmbmaster.numerics.draws import complex_normal

LOWEST_HZ = 1e-5  # spectra level off here, which keeps the variance finite
PERIODIC_TOLERANCE = 0.003  # relative error allowed in the filtered power of any octave

TWO_RATES_LEAST_LENGTH = 1 << 16
_MARGIN = 1 / 16  # of the stretch: by how much the fast draw is longer
_CROSSOVER = 3.0  # cycles in the margin, where slow noise gives way to fast
_SLOW_LENGTH = 8192  # of the slow draw, which is interpolated linearly


class NoiseModel(Protocol):
    """The spectrum of one kind of noise in a stream. It is hashable, so that what is derived from it can be cached."""

    def __hash__(self) -> int: ...

    def power(self, frequency_hz: NDArray, resolution_hz: float = 0.0) -> NDArray:
        """Return the power (n,) in µK² s at each frequency (n,).

        Lines narrower than `resolution_hz` are widened, and keep their area.
        """


@dataclass(frozen=True)
class ParametricNoise:
    """White noise, a power law and Gaussian lines.

    Attributes
    ----------
    net_uk_sqrt_s
        The root of the white noise's power.
    knee_hz, slope
        The power law is (knee / f)^slope times the white power.
    lines
        Each is (frequency in Hz, deviation in Hz, peak power over the white power).
    plateau_hz
        The power law levels off below this frequency.
    """

    net_uk_sqrt_s: float
    knee_hz: float = 0.0
    slope: float = 1.0
    lines: tuple[tuple[float, float, float], ...] = ()
    plateau_hz: float = 0.0

    def power(self, frequency_hz: NDArray, resolution_hz: float = 0.0) -> NDArray:
        """Return the power (n,) in µK² s at each frequency (n,), with lines no narrower than `resolution_hz`."""
        relative = 1 + (self.knee_hz / np.maximum(frequency_hz, LOWEST_HZ)) ** self.slope
        if self.plateau_hz and self.knee_hz:
            relative /= 1 + (self.plateau_hz / np.maximum(frequency_hz, LOWEST_HZ)) ** self.slope

        for centre, width, peak in self.lines:
            widened = max(width, 0.6 * resolution_hz)  # or the line could fall between two modes
            near = np.abs(frequency_hz - centre) < 8 * widened
            relative[near] += peak * width / widened * np.exp(-0.5 * ((frequency_hz[near] - centre) / widened) ** 2)
        return self.net_uk_sqrt_s**2 * relative


@dataclass(frozen=True, eq=False)
class TabulatedNoise:
    """A noise spectrum from a `table` (n,) of power in µK² s, at increasing `frequency_hz` (n,)."""

    frequency_hz: NDArray
    table: NDArray

    def power(self, frequency_hz: NDArray, resolution_hz: float = 0.0) -> NDArray:
        """Return the power (n,) at each frequency (n,): interpolated in the logarithms, and level beyond the table."""
        wanted = np.log(np.maximum(frequency_hz, LOWEST_HZ))
        known = np.log(np.maximum(self.frequency_hz, LOWEST_HZ))
        log_power = np.log(np.maximum(self.table, 1e-30 * self.table.max()))
        return np.exp(np.interp(wanted, known, log_power))


@dataclass(frozen=True, eq=False)
class CustomNoise:
    """A noise spectrum from a user's `function` of frequencies in Hz. `name` is for messages."""

    name: str
    function: Callable[[NDArray], NDArray]

    def power(self, frequency_hz: NDArray, resolution_hz: float = 0.0) -> NDArray:
        """Return the power (n,) in µK² s that the function gives at each frequency (n,), once it is checked."""
        power = np.asarray(self.function(np.maximum(frequency_hz, LOWEST_HZ)), dtype=float)
        if power.shape != frequency_hz.shape or not np.all(np.isfinite(power) & (power >= 0)):
            raise InputError(f"the plugin {self.name} must return one finite power, 0 or more, per frequency")
        return power


def white_level(model: NoiseModel, sample_rate_hz: float) -> float:
    """Return the power of a model's white floor: unless it is a parameter, the median at high frequencies."""
    if isinstance(model, ParametricNoise):
        return model.net_uk_sqrt_s**2
    return float(np.median(model.power(np.linspace(0.1, 0.5, 401) * sample_rate_hz)))


def is_white(model: NoiseModel) -> bool:
    """Return whether a model is known to have the same power at every frequency."""
    return isinstance(model, ParametricNoise) and model.knee_hz == 0 and not model.lines


def below_first_mode(model: NoiseModel, step_hz: float) -> tuple[float, float]:
    """Sum up the noise that is too slow for Fourier modes `step_hz` apart.

    Returns
    -------
    tuple
        The mean power within half a step of 0 Hz, and the variance of the drift, in (µK/s)², that this noise causes.
    """
    edges = np.concatenate([[0], np.geomspace(min(LOWEST_HZ, step_hz / 200), step_hz / 2, 200)])
    centres = (edges[1:] + edges[:-1]) / 2
    variance = 2 * model.power(centres) * np.diff(edges)
    return variance.sum() / step_hz, float(variance @ (2 * np.pi * centres) ** 2)


def mode_power(model: NoiseModel, length: int, sample_rate_hz: float) -> NDArray:
    """Return the power (length // 2 + 1,) in each Fourier mode of a periodic stream."""
    step_hz = sample_rate_hz / length
    power = model.power(fourier.frequencies(length, sample_rate_hz), step_hz)
    power[0] = below_first_mode(model, step_hz)[0]
    return power


def mode_amplitudes(power: NDArray, length: int, sample_rate_hz: float) -> NDArray:
    """Return the float32 rms in µK with which `periodic_noise` draws each mode, from its power (length // 2 + 1,)."""
    amplitudes = np.sqrt(power * (sample_rate_hz / length))
    amplitudes[0] *= np.sqrt(2)  # only the real part of these modes counts
    if length % 2 == 0:
        amplitudes[-1] *= np.sqrt(2)
    return amplitudes.astype(np.float32)


def periodic_noise(amplitudes: NDArray, length: int, keys: Sequence[int]) -> NDArray:
    """Draw streams (length, len(keys)) in µK whose ends join, from `mode_amplitudes` and a key for each lane."""
    modes = np.empty((len(keys), len(amplitudes)), np.complex64)
    for lane, key in zip(modes, keys, strict=True):
        complex_normal(key, amplitudes, lane)
    if len(keys) > 1 and length % 4 == 0:
        from cmbmaster.numerics.resampling import backward_by_halves  # Numba is slow to import

        return backward_by_halves(modes, length)
    return fourier.backward(modes.T, length)


def stationary_noise(model: NoiseModel, length: int, sample_rate_hz: float, keys: Sequence[int]) -> NDArray:
    """Draw stretches (length, len(keys)) of endless noise in µK, with a `Seed.key` for each lane.

    Each is half of a periodic stream, plus the linear drift of what is slower still.
    """
    amplitudes, period, drift_variance = _long_draw(model, length, sample_rate_hz)
    noise = periodic_noise(amplitudes, period, keys)[:length]
    if drift_variance:
        from cmbmaster.numerics.resampling import add_interpolated

        slopes = np.sqrt(drift_variance) * np.array([np.random.default_rng(key).normal() for key in keys])
        add_interpolated(np.array([-slopes, slopes]) * (length / 2 / sample_rate_hz), noise)
    return noise


@lru_cache(maxsize=4)
def _long_draw(model: NoiseModel, length: int, sample_rate_hz: float) -> tuple[NDArray, int, float]:
    """Plan the periodic stream that a stretch is cut from: its amplitudes, its length and the drift's variance."""
    if is_white(model):  # it has no memory, so its ends may as well join
        period = fourier.longer_fast_length(length)
        drift_variance = 0.0
    else:
        period = fourier.longer_fast_length(2 * length)
        _, drift_variance = below_first_mode(model, sample_rate_hz / period)
    amplitudes = mode_amplitudes(mode_power(model, period, sample_rate_hz), period, sample_rate_hz)
    return amplitudes, period, drift_variance


def expected_periodogram(model: NoiseModel, length: int, sample_rate_hz: float) -> NDArray:
    """Return the mean power (length // 2 + 1,) in each mode of a stretch of endless noise, whose ends do not join."""
    period = 8 * length
    autocovariance = fourier.backward(mode_power(model, period, sample_rate_hz) + 0j, period)[:length] / period
    lag = np.arange(length)
    _, drift_variance = below_first_mode(model, sample_rate_hz / period)
    autocovariance -= 0.5 * drift_variance * lag**2 / sample_rate_hz**3

    # A stretch has length - lag pairs of samples at each lag.
    return 2 * fourier.forward(autocovariance * (1 - lag / length)).real - autocovariance[0]


def periodic_is_enough(model: NoiseModel, gain: NDArray, length: int, sample_rate_hz: float) -> bool:
    """Return whether periodic noise, filtered by `gain` (length // 2 + 1,), has the spectrum of filtered real noise.

    It may not, as the jump between the ends of a real stretch spreads slow power to all frequencies, past any filter.
    """
    if is_white(model):
        return True

    # Well above the filter's band that power only moves between neighbours, so a lower sample rate shows all.
    altered = np.flatnonzero(np.abs(gain - 1) > 1e-3)
    nmodes = max(4096, 4 * int(altered.max(initial=0)))
    if 2 * nmodes < length:
        nmodes = fourier.longer_fast_length(nmodes)
        sample_rate_hz = sample_rate_hz * 2 * nmodes / length
        length = 2 * nmodes

    periodic = mode_power(model, length, sample_rate_hz)
    passed = gain[: len(periodic)] ** 2
    error = passed * (expected_periodogram(model, length, sample_rate_hz) - periodic)
    level = passed * periodic + 0.1 * np.median(periodic)  # with a floor, for octaves that the filter removes

    octaves = np.concatenate([[0], 2 ** np.arange(int(np.log2(len(periodic) - 1)))])
    allowed = PERIODIC_TOLERANCE * np.add.reduceat(level, octaves)
    return bool(np.all(np.abs(np.add.reduceat(error, octaves)) <= allowed))


@dataclass(frozen=True, eq=False)
class TwoRates:
    """Draws stretches of endless noise for half the work of `stationary_noise`.

    Only slow noise needs a draw that is twice as long as the stretch, and that can be made at a low rate. The rest
    forgets its past within a small margin, so a periodic draw that is longer by that margin will do.

    Attributes
    ----------
    length, period
        The numbers of samples in a stretch, and in the periodic draw of its fast noise.
    fast, slow
        The `mode_amplitudes` of that draw, and of the slow one that lasts twice as long as the stretch.
    drift
        The rms change in µK over the stretch, from what is slower still.
    """

    length: int
    period: int
    fast: NDArray
    slow: NDArray
    drift: float

    def __call__(self, keys: Sequence[int]) -> NDArray:
        """Draw float32 (length, len(keys)) in µK, with a `Seed.key` for each lane."""
        from cmbmaster.numerics.resampling import add_interpolated

        stretch = periodic_noise(self.fast, self.period, keys)[: self.length]

        # The slow modes take each key's next random numbers, and the drift is drawn as one mode more.
        amplitudes = np.append(self.slow, np.sqrt(2) * self.drift)
        modes = np.transpose([complex_normal(key, amplitudes, first=len(self.fast)) for key in keys]).astype(complex)
        nodes = _SLOW_LENGTH // 2 + 1
        slow = fourier.backward(modes[:-1], _SLOW_LENGTH)[:nodes]
        drift = np.linspace(-0.5, 0.5, nodes)[:, None] * modes[-1].real
        add_interpolated(slow + drift, stretch)
        return stretch


@lru_cache(maxsize=64)
def two_rates(model: NoiseModel, length: int, sample_rate_hz: float) -> TwoRates | None:
    """Return the `TwoRates` that draws stretches of a model's noise, or None where that method does not suit.

    It does not suit a short stream, white noise, or a narrow line that would remember its phase across the margin.
    """
    if length < TWO_RATES_LEAST_LENGTH or is_white(model):
        return None

    def fast_fraction(frequency_hz: NDArray) -> NDArray:
        return (-np.expm1(-((frequency_hz * length * _MARGIN / sample_rate_hz / _CROSSOVER) ** 2))) ** 3

    period = fourier.longer_fast_length(int(length * (1 + _MARGIN)))
    power = mode_power(model, period, sample_rate_hz)
    fast = power * fast_fraction(fourier.frequencies(period, sample_rate_hz))

    # What the fast noise's autocovariance holds at lags beyond the margin would join the stretch's ends.
    remembered = fourier.backward(fast + 0j, period) / period
    remembered[: period - length] = 0
    remembered[length + 1 :] = 0
    if np.any(np.abs(fourier.forward(remembered)) > PERIODIC_TOLERANCE * power):
        return None

    slow_rate_hz = sample_rate_hz * _SLOW_LENGTH / (2 * length)
    slow = mode_power(model, _SLOW_LENGTH, slow_rate_hz)
    slow *= 1 - fast_fraction(fourier.frequencies(_SLOW_LENGTH, slow_rate_hz))
    _, drift_variance = below_first_mode(model, slow_rate_hz / _SLOW_LENGTH)
    return TwoRates(
        length,
        period,
        fast=mode_amplitudes(fast, period, sample_rate_hz),
        slow=mode_amplitudes(slow, _SLOW_LENGTH, slow_rate_hz),
        drift=float(np.sqrt(drift_variance) * length / sample_rate_hz),
    )
