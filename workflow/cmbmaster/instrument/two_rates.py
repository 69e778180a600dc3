"""Stretches of endless noise for half the work of `noise.stationary_noise`.

Only slow noise needs a draw that is twice as long as the stretch, and that can be made at a low rate. The rest forgets
its past within a small margin, so a periodic draw that is longer by that margin will do.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument import noise
from cmbmaster.instrument.noise import NoiseModel
from cmbmaster.numerics import fourier
from cmbmaster.numerics.draws import complex_normal

LEAST_LENGTH = 1 << 16
_MARGIN = 1 / 16  # of the stretch
_CROSSOVER = 3.0  # cycles in the margin
_SLOW_LENGTH = 8192  # of the slow draw, which is interpolated linearly


@dataclass(frozen=True, eq=False)
class TwoRates:
    """Draws stretches of `length` samples.

    `fast` and `slow` are the amplitudes of periodic draws of `period` samples and of twice the length, and `drift` is
    the rms change in µK over the stretch from what is slower still.
    """

    length: int
    period: int
    fast: NDArray
    slow: NDArray
    drift: float

    def __call__(self, keys: Sequence[int]) -> NDArray:
        """Float32 (length, len(keys)) in µK, with a `Seed.key` for each lane."""
        from cmbmaster.numerics.upsampling import add_interpolated  # Numba is slow to import

        stretch, half = noise.periodic_noise(self.fast, self.period, keys)[: self.length], _SLOW_LENGTH // 2
        amplitudes = np.append(self.slow, np.sqrt(2) * self.drift)
        modes = np.transpose([complex_normal(key, amplitudes, first=len(self.fast)) for key in keys]).astype(complex)
        slow = fourier.backward(modes[:-1], _SLOW_LENGTH)[: half + 1]
        add_interpolated(slow + np.linspace(-0.5, 0.5, half + 1)[:, None] * modes[-1].real, stretch)
        return stretch


@lru_cache(maxsize=64)
def two_rates(model: NoiseModel, length: int, sample_rate_hz: float) -> TwoRates | None:
    """None for a short stream, for white noise, or if a narrow line would remember its phase across the margin."""
    if length < LEAST_LENGTH or noise.is_white(model):
        return None
    period = fourier.longer_fast_length(int(length * (1 + _MARGIN)))

    def fast_share(frequency_hz: NDArray) -> NDArray:
        return (-np.expm1(-((frequency_hz * length * _MARGIN / sample_rate_hz / _CROSSOVER) ** 2))) ** 3

    power = noise.mode_power(model, period, sample_rate_hz)
    fast = power * fast_share(fourier.frequencies(period, sample_rate_hz))
    remembered = fourier.backward(fast + 0j, period) / period
    remembered[: period - length] = remembered[length + 1 :] = 0
    if np.any(np.abs(fourier.forward(remembered)) > noise.PERIODIC_TOLERANCE * power):
        return None
    slow_rate_hz = sample_rate_hz * _SLOW_LENGTH / (2 * length)
    slow = noise.mode_power(model, _SLOW_LENGTH, slow_rate_hz)
    slow *= 1 - fast_share(fourier.frequencies(_SLOW_LENGTH, slow_rate_hz))
    drift = np.sqrt(noise.below_first_mode(model, slow_rate_hz / _SLOW_LENGTH)[1]) * length / sample_rate_hz
    amplitudes = (
        noise.mode_amplitudes(fast, period, sample_rate_hz),
        noise.mode_amplitudes(slow, _SLOW_LENGTH, slow_rate_hz),
    )
    return TwoRates(length, period, *amplitudes, float(drift))
