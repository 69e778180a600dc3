"""Periodic convolutions that pass only the lowest modes, for streams of vectors (length, WIDTH).

The stream is smoothed and thinned, so that the FFTs are short, and spread out again with the same taps.
"""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics import fourier
from cmbmaster.numerics.compiled import kernel
from cmbmaster.numerics.simd import WIDTH, add_scaled, load, store, zeros

THINNING = 6
LENGTH_PER_MODE = 22  # at least, so that the aliases of every mode that passes are under 1e-6 of it
_TAPS_PER_VALUE, _KAISER_BETA = 8, 17.0


class NarrowConvolution:
    """As `fourier.convolve` with a `gain` that stops short. `length` is a multiple of THINNING."""

    def __init__(self, gain: NDArray, length: int) -> None:
        assert length % THINNING == 0
        assert length >= LENGTH_PER_MODE * (len(gain) - 1)
        taps = np.kaiser(THINNING * _TAPS_PER_VALUE, _KAISER_BETA)
        self._taps = (taps / taps.sum()).astype(np.float32)
        droop = np.abs(np.fft.rfft(self._taps.astype(float), length)[: len(gain)]) ** 2
        self._gain = np.zeros(length // THINNING // 2 + 1, np.float32)
        self._gain[: len(gain)] = THINNING**2 * gain / droop

    def __call__(self, series: NDArray) -> None:
        """Convolve float32 (length, WIDTH) in place."""
        thinned = np.empty((len(series) // THINNING, WIDTH), np.float32)
        _thin(series, self._taps, thinned)
        _spread(np.ascontiguousarray(fourier.convolve(thinned, self._gain)), self._taps, series)


@kernel
def _thin(series: NDArray, taps: NDArray, thinned: NDArray) -> None:
    for index in range(len(thinned)):
        first = second = zeros()
        for step in range(_TAPS_PER_VALUE):
            start = (index + step - (len(thinned) if index + step >= len(thinned) else 0)) * THINNING
            for phase in range(0, THINNING, 2):
                first = add_scaled(first, taps[step * THINNING + phase], load(series, (start + phase) * WIDTH))
                second = add_scaled(
                    second, taps[step * THINNING + phase + 1], load(series, (start + phase + 1) * WIDTH)
                )
        store(thinned, index * WIDTH, add_scaled(first, np.float32(1), second))


@kernel
def _spread(thinned: NDArray, taps: NDArray, series: NDArray) -> None:
    for index in range(len(thinned)):
        for phase in range(THINNING):
            total = zeros()
            for step in range(_TAPS_PER_VALUE):
                source = index - step + (len(thinned) if index < step else 0)
                total = add_scaled(total, taps[step * THINNING + phase], load(thinned, source * WIDTH))
            store(series, (index * THINNING + phase) * WIDTH, total)
