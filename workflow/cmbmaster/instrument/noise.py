"""Noise in time: its spectra, and realisations of them as arrays (samples, lanes) with one to a lane.

Power is in µK² s, such that white noise has the power NET². `length` is a stream's number of samples.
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


class NoiseModel(Protocol):
    """The spectrum of one source of noise. It is hashable, so that what is derived from it can be cached."""

    def __hash__(self) -> int: ...

    def power(self, frequency_hz: NDArray, resolution_hz: float = 0.0) -> NDArray:
        """The power (n,) at each frequency (n,). Lines narrower than the resolution are widened, keeping their area."""


@dataclass(frozen=True)
class ParametricNoise:
    """White noise, a power law and Gaussian lines, each (frequency_hz, width_hz, peak over white).

    The power law levels off below `plateau_hz`.
    """

    net_uk_sqrt_s: float
    knee_hz: float = 0.0
    slope: float = 1.0
    lines: tuple[tuple[float, float, float], ...] = ()
    plateau_hz: float = 0.0

    def power(self, frequency_hz: NDArray, resolution_hz: float = 0.0) -> NDArray:
        relative = 1 + (self.knee_hz / np.maximum(frequency_hz, LOWEST_HZ)) ** self.slope
        if self.plateau_hz and self.knee_hz:
            relative /= 1 + (self.plateau_hz / np.maximum(frequency_hz, LOWEST_HZ)) ** self.slope
        for centre, width, peak in self.lines:
            seen = max(width, 0.6 * resolution_hz)
            near = np.abs(frequency_hz - centre) < 8 * seen
            relative[near] += peak * width / seen * np.exp(-0.5 * ((frequency_hz[near] - centre) / seen) ** 2)
        return self.net_uk_sqrt_s**2 * relative


@dataclass(frozen=True, eq=False)
class TabulatedNoise:
    """The power `table` (n,) at increasing frequencies (n,), interpolated in the logarithms and level beyond them."""

    frequency_hz: NDArray
    table: NDArray

    def power(self, frequency_hz: NDArray, resolution_hz: float = 0.0) -> NDArray:
        wanted, known = (np.log(np.maximum(f, LOWEST_HZ)) for f in (frequency_hz, self.frequency_hz))
        return np.exp(np.interp(wanted, known, np.log(np.maximum(self.table, 1e-30 * self.table.max()))))


@dataclass(frozen=True, eq=False)
class CustomNoise:
    """A user's `function` from frequencies in Hz to power. `name` is for messages."""

    name: str
    function: Callable[[NDArray], NDArray]

    def power(self, frequency_hz: NDArray, resolution_hz: float = 0.0) -> NDArray:
        power = np.asarray(self.function(np.maximum(frequency_hz, LOWEST_HZ)), dtype=float)
        if power.shape != frequency_hz.shape or not np.all(np.isfinite(power) & (power >= 0)):
            raise InputError(f"the plugin {self.name} must return one finite power, 0 or more, per frequency")
        return power


def white_level(model: NoiseModel, sample_rate_hz: float) -> float:
    """The power of the white floor."""
    if isinstance(model, ParametricNoise):
        return model.net_uk_sqrt_s**2
    return float(np.median(model.power(np.linspace(0.1, 0.5, 401) * sample_rate_hz)))


def is_white(model: NoiseModel) -> bool:
    """Whether the model is known to have the same power at every frequency."""
    return isinstance(model, ParametricNoise) and model.knee_hz == 0 and not model.lines


def below_first_mode(model: NoiseModel, step_hz: float) -> tuple[float, float]:
    """The mean power within half a step of 0 Hz, and the variance of the drift (µK/s) that it causes."""
    edges = np.concatenate([[0], np.geomspace(min(LOWEST_HZ, step_hz / 200), step_hz / 2, 200)])
    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    variance = 2 * model.power(centres) * widths
    return variance.sum() / step_hz, float(variance @ (2 * np.pi * centres) ** 2)


def mode_power(model: NoiseModel, length: int, sample_rate_hz: float) -> NDArray:
    """The power (length // 2 + 1,) in each Fourier mode of a periodic stream."""
    step_hz = sample_rate_hz / length
    power = model.power(fourier.frequencies(length, sample_rate_hz), step_hz)
    power[0] = below_first_mode(model, step_hz)[0]
    return power


def mode_amplitudes(power: NDArray, length: int, sample_rate_hz: float) -> NDArray:
    """The float32 rms in µK with which `periodic_noise` draws each mode, from its power (length // 2 + 1,)."""
    amplitudes = np.sqrt(power * (sample_rate_hz / length))
    amplitudes[0] *= np.sqrt(2)  # only the real part of these modes counts
    if length % 2 == 0:
        amplitudes[-1] *= np.sqrt(2)
    return amplitudes.astype(np.float32)


def periodic_noise(amplitudes: NDArray, length: int, keys: Sequence[int]) -> NDArray:
    """Streams (length, len(keys)) in µK whose ends join, from `mode_amplitudes` and a `Seed.key` for each lane."""
    modes = np.empty((len(keys), len(amplitudes)), np.complex64)
    for lane, key in zip(modes, keys, strict=True):
        complex_normal(key, amplitudes, lane)
    return fourier.backward(modes.T, length)


@lru_cache(maxsize=4)
def _long_draw(model: NoiseModel, length: int, sample_rate_hz: float) -> tuple[NDArray, int, float]:
    longer = fourier.longer_fast_length(length if is_white(model) else 2 * length)
    amplitudes = mode_amplitudes(mode_power(model, longer, sample_rate_hz), longer, sample_rate_hz)
    drift = 0.0 if is_white(model) else below_first_mode(model, sample_rate_hz / longer)[1]
    return amplitudes, longer, drift


def stationary_noise(model: NoiseModel, length: int, sample_rate_hz: float, keys: Sequence[int]) -> NDArray:
    """Stretches of endless noise: half of a periodic stream, plus the drift of what is slower still.

    They are (length, len(keys)) in µK, with a `Seed.key` for each lane.
    """
    amplitudes, longer, drift = _long_draw(model, length, sample_rate_hz)
    noise = periodic_noise(amplitudes, longer, keys)[:length]
    if drift:
        from cmbmaster.numerics.upsampling import add_interpolated  # Numba is slow to import

        ends = np.sqrt(drift) * np.array([np.random.default_rng(key).normal() for key in keys])
        add_interpolated(np.array([-ends, ends]) * (length / 2 / sample_rate_hz), noise)
    return noise


def expected_periodogram(model: NoiseModel, length: int, sample_rate_hz: float) -> NDArray:
    """The mean power (length // 2 + 1,) in each mode of a stretch of endless noise, whose ends do not join."""
    longer = 8 * length
    lagged = fourier.backward(mode_power(model, longer, sample_rate_hz) + 0j, longer)[:length] / longer
    lag = np.arange(length)
    lagged -= 0.5 * below_first_mode(model, sample_rate_hz / longer)[1] * lag**2 / sample_rate_hz**3
    return 2 * fourier.forward(lagged * (1 - lag / length)).real - lagged[0]


def periodic_is_enough(model: NoiseModel, gain: NDArray, length: int, sample_rate_hz: float) -> bool:
    """Whether periodic noise, filtered by `gain` (one value per mode), has the spectrum of real noise.

    The jump between the ends of a real stretch spreads slow power to all frequencies, past any filter.
    """
    if is_white(model):
        return True
    altered = np.flatnonzero(np.abs(gain - 1) > 1e-3)
    nmodes = max(4096, 4 * int(altered.max(initial=0)))
    if 2 * nmodes < length:  # well above the filter's band, that power only moves between neighbours
        nmodes = fourier.longer_fast_length(nmodes)
        sample_rate_hz, length = sample_rate_hz * 2 * nmodes / length, 2 * nmodes
    periodic = mode_power(model, length, sample_rate_hz)
    passed = gain[: len(periodic)] ** 2
    error = passed * (expected_periodogram(model, length, sample_rate_hz) - periodic)
    level = passed * periodic + 0.1 * np.median(periodic)
    octaves = np.concatenate([[0], 2 ** np.arange(int(np.log2(len(periodic) - 1)))])
    return bool(np.all(np.abs(np.add.reduceat(error, octaves)) <= PERIODIC_TOLERANCE * np.add.reduceat(level, octaves)))
