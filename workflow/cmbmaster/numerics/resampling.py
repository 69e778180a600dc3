"""Slow signals, handled at a lower rate than that of the stream which holds them.

`NarrowConvolution` thins a stream to filter it, and `add_interpolated` brings a slow series up to a stream's rate.
`backward_by_halves` makes a stream from two of half its rate.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics import fourier
from cmbmaster.numerics.compiled import kernel
from cmbmaster.numerics.simd import WIDTH, add_scaled, load, store, zeros

THINNING = 6  # samples of the stream to one of the thinned stream
LENGTH_PER_MODE = 22  # at least, so that the aliases of every mode that passes are under 1e-6 of it
_TAPS_PER_VALUE = 8
_KAISER_BETA = 17.0


class NarrowConvolution:
    """A periodic convolution that passes only the lowest Fourier modes, for streams of vectors (length, WIDTH).

    It gives what `fourier.convolve` would with the gain padded by zeros. The stream is smoothed and thinned, so that
    the FFTs are short, and spread out again with the same taps.

    Parameters
    ----------
    gain
        (mode,): the factor on each of the lowest modes, which includes 1 / length. All higher modes are removed.
    length
        The number of samples: a multiple of THINNING, and at least LENGTH_PER_MODE times the last mode's number.
    """

    def __init__(self, gain: NDArray, length: int) -> None:
        assert length % THINNING == 0
        assert length >= LENGTH_PER_MODE * (len(gain) - 1)
        taps = np.kaiser(THINNING * _TAPS_PER_VALUE, _KAISER_BETA)
        self._taps = (taps / taps.sum()).astype(np.float32)

        # The taps weaken each mode twice, on the way down and on the way up. The gain makes up for that.
        droop = np.abs(np.fft.rfft(self._taps.astype(float), length)[: len(gain)]) ** 2
        self._gain = np.zeros(length // THINNING // 2 + 1, np.float32)
        self._gain[: len(gain)] = THINNING**2 * gain / droop

    def __call__(self, series: NDArray) -> None:
        """Convolve a float32 `series` (length, WIDTH) in place."""
        thinned = np.empty((len(series) // THINNING, WIDTH), np.float32)
        _thin(series, self._taps, thinned)
        _spread(np.ascontiguousarray(fourier.convolve(thinned, self._gain)), self._taps, series)


@kernel
def _thin(series: NDArray, taps: NDArray, thinned: NDArray) -> None:
    """Write every THINNING-th sample of `series`, smoothed periodically by the `taps`, to `thinned`."""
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
    """Overwrite `series` with `thinned`, interpolated by the `taps`. This is the transpose of `_thin`."""
    for index in range(len(thinned)):
        for phase in range(THINNING):
            total = zeros()
            for step in range(_TAPS_PER_VALUE):
                source = index - step + (len(thinned) if index < step else 0)
                total = add_scaled(total, taps[step * THINNING + phase], load(thinned, source * WIDTH))
            store(series, (index * THINNING + phase) * WIDTH, total)


@kernel
def add_interpolated(slow: NDArray, stretch: NDArray) -> None:
    """Add the linear interpolation of `slow` (rows + 1, lanes) to the float32 `stretch` (length, lanes).

    The rows of `slow` are evenly spaced. The first lies at the first sample, and the last just after the last sample.
    """
    rows, length = len(slow) - 1, len(stretch)
    for row in range(rows):
        start, stop = -(-row * length // rows), -(-(row + 1) * length // rows)
        for lane in range(stretch.shape[1]):
            rise = slow[row + 1, lane] - slow[row, lane]
            value, step = slow[row, lane] + rise * (start * rows / length - row), rise * rows / length
            for sample in range(np.uint32(start), np.uint32(stop)):
                stretch[sample, lane] += np.float32(value + step * (np.int32(sample) - np.int32(start)))


def backward_by_halves(modes: NDArray, length: int) -> NDArray:
    """Return `fourier.backward` of complex64 `modes` (lanes, length // 2 + 1), as (length, lanes).

    The even and the odd samples are transformed side by side, which fills the processor's vectors where the lanes alone
    are too few. `length` must be a multiple of 4.
    """
    lanes = len(modes)
    halves = np.empty((2, lanes, length // 4 + 1), np.complex64)
    for whole, even, odd in zip(modes.view(np.float32), *halves.view(np.float32), strict=True):
        _halve(whole, _one_sample_later(length).view(np.float32), even, odd)
    return fourier.backward(halves.reshape(2 * lanes, -1).T, length // 2).reshape(length, lanes)


@lru_cache(maxsize=4)
def _one_sample_later(length: int) -> NDArray:
    """Return the factors (length // 4 + 1,) by which the lower modes of a stream advance in one sample."""
    return np.exp(2j * np.pi / length * np.arange(length // 4 + 1)).astype(np.complex64)


@kernel
def _halve(modes: NDArray, advance: NDArray, even: NDArray, odd: NDArray) -> None:
    """Write the modes of a stream's `even` and `odd` samples, in which each high mode is aliased to a low one.

    All are complex, with real and imaginary parts in turn.
    """
    mirrored = modes[len(modes) - len(even) :]
    count = len(even) // 2
    for mode in range(count):
        re, im, high = 2 * mode, 2 * mode + 1, np.uint64(2 * (count - 1 - mode))
        high_re, high_im = mirrored[high], mirrored[high + np.uint64(1)]
        even[re], even[im] = modes[re] + high_re, modes[im] - high_im
        real, imaginary = modes[re] - high_re, modes[im] + high_im
        odd[re] = real * advance[re] - imaginary * advance[im]
        odd[im] = real * advance[im] + imaginary * advance[re]
