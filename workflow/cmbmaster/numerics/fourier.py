"""Real FFTs along the first axis, through ducc0. Both directions are unnormalised."""

import ducc0
import numpy as np
from numpy.typing import NDArray


def forward(series: NDArray) -> NDArray:
    """Return the unnormalised Fourier modes (length // 2 + 1, ...) of a real `series` (length, ...)."""
    return ducc0.fft.r2c(series, axes=(0,), nthreads=1)


def backward(modes: NDArray, length: int, out: NDArray | None = None) -> NDArray:
    """Return the real series (length, ...) that sums `modes` (length // 2 + 1, ...) and their conjugates.

    It is written to `out` if that is given.
    """
    return ducc0.fft.c2r(modes, axes=(0,), lastsize=length, forward=False, out=out, nthreads=1)


def convolve(series: NDArray, gain: NDArray) -> NDArray:
    """Return `series` (length, lanes) with each Fourier mode multiplied by a real `gain` (length // 2 + 1,).

    The transforms are unnormalised, so the gain must include the factor 1 / length.
    """
    modes = forward(series)
    parts = modes.view(series.dtype)  # real and imaginary, which spares a complex product
    parts *= gain.astype(series.dtype, copy=False)[:, None]
    return backward(modes, len(series))


def frequencies(length: int, sample_rate_hz: float) -> NDArray:
    """Return the frequency in Hz of each Fourier mode (length // 2 + 1,) of a series of `length` samples."""
    return np.arange(length // 2 + 1) * (sample_rate_hz / length)


def longer_fast_length(length: int) -> int:
    """Return the shortest length from `length` on whose real FFT is quick."""
    return int(ducc0.fft.good_size(length, True))


def shorter_fast_length(length: int) -> int:
    """Return the longest even length up to `length` with no prime factor above 11, whose FFT is quick.

    If that would lose 1% or more, return `length` itself.
    """
    half = length // 2
    for candidate in range(half, int(half * 0.99), -1):
        if ducc0.fft.good_size(candidate, False) == candidate:
            return 2 * candidate
    return length
