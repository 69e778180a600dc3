"""Gaussian draws: the Box-Muller transform of SplitMix64 (Steele, Lea & Flood 2014), written so that it vectorises.

NumPy's generators draw one number at a time, which would be a third of the cost of a realisation. Here draw i is a
function of key + i · STRIDE alone, so any stretch of a key's series can be made by itself. The logarithm, the sine and
the cosine are polynomials, since calls to the C library would stop the loops from vectorising.
"""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics.compiled import inline, kernel
from cmbmaster.numerics.simd import WIDTH

STRIDE = 0x9E3779B97F4A7C15  # of the state, from one draw to the next
_BLOCK = 1024  # draws at a time, whose intermediate values stay in the processor's cache


@inline
def _mix(state: np.uint64) -> np.uint64:
    """Return 64 random bits for a `state`: SplitMix64's output function."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@inline
def _minus_log(count: np.int32) -> np.float32:
    """Return -ln((count + 1/2) / 2^31), from the exponent and the series of artanh in the mantissa."""
    f = np.float32
    # 0x3F3504F3 is the float32 √½. Measuring from it puts the mantissa between √½ and √2, where the series is short.
    bits = np.int32(f(f(count) + f(0.5)).view(np.int32) - np.int32(0x3F3504F3))
    mantissa = np.int32((bits & np.int32(0x7FFFFF)) + np.int32(0x3F3504F3)).view(np.float32)
    s = (mantissa - f(1)) / (mantissa + f(1))
    s2 = s * s
    series = s * (f(2) + s2 * (f(2 / 3) + s2 * (f(2 / 5) + s2 * f(2 / 7))))
    return f(abs(f(np.int32(np.int32(31) - np.int32(bits >> np.int32(23)))) * f(0.6931471805599453) - series))


@inline
def _phasor(turn: np.int32) -> tuple[np.float32, np.float32]:
    """Return the cosine and sine of 2π · turn / 2^32, from the series of the half angle."""
    f = np.float32
    half = f(turn) * f(np.pi / 2**32)
    x = half * half
    sin = f(1 / 120) + x * (f(-1 / 5040) + x * (f(1 / 362880) + x * f(-1 / 39916800)))
    sin = half * (f(1) + x * (f(-1 / 6) + x * sin))
    cos = f(-1 / 720) + x * (f(1 / 40320) + x * (f(-1 / 3628800) + x * f(1 / 479001600)))
    cos = f(1) + x * (f(-1 / 2) + x * (f(1 / 24) + x * cos))
    return cos * cos - sin * sin, f(2) * sin * cos


@kernel
def fill(key: np.uint64, amplitude: NDArray, out: NDArray) -> None:
    """Write the first n complex Gaussians of the series of a `key` to `out`.

    Their mean squares are `amplitude`² (n,). `out` (2 n,) takes real and imaginary parts in turn. Both are float32.
    """
    # One loop would be a single chain of dependent steps; three short ones keep the processor busy.
    counts, turns, radii = np.empty(_BLOCK, np.int32), np.empty(_BLOCK, np.int32), np.empty(_BLOCK, np.float32)
    for start in range(0, len(amplitude), _BLOCK):
        scale, pairs = amplitude[start : start + _BLOCK], out[2 * start : 2 * (start + _BLOCK)]
        for index in range(len(scale)):
            bits = _mix(key + np.uint64(start + index) * np.uint64(STRIDE))
            counts[index], turns[index] = np.int32(bits >> np.uint64(33)), np.int32(bits & np.uint64(0xFFFFFFFF))
        for index in range(len(scale)):
            radii[index] = scale[index] * np.sqrt(_minus_log(counts[index]))
        for index in range(len(scale)):
            cos, sin = _phasor(turns[index])
            pairs[2 * index], pairs[2 * index + 1] = radii[index] * cos, radii[index] * sin


@inline
def fill_lanes(states: NDArray, words: NDArray, radii: NDArray, out: NDArray) -> None:
    """Write the next 2 n real Gaussians of unit variance for each of WIDTH lanes, which have a key each.

    Parameters
    ----------
    states
        (n WIDTH,), uint64: they start as key + row · STRIDE, and are advanced for the next call.
    words, radii
        Scratch space: int32 (2 n WIDTH,) and float32 (n WIDTH,).
    out
        (2 n WIDTH,), float32: row i takes the real part of `fill`'s draw i, and row n + i its imaginary part.
    """
    size = len(states)
    counts, turns, real, imaginary = words[:size], words[size:], out[:size], out[size:]
    advance = np.uint64(size // WIDTH) * np.uint64(STRIDE)
    for index in range(size):
        bits = _mix(states[index])
        states[index] += advance
        counts[index], turns[index] = np.int32(bits >> np.uint64(33)), np.int32(bits & np.uint64(0xFFFFFFFF))
    for index in range(size):
        radii[index] = np.sqrt(np.float32(2) * _minus_log(counts[index]))
    for index in range(size):
        cos, sin = _phasor(turns[index])
        real[index], imaginary[index] = radii[index] * cos, radii[index] * sin
