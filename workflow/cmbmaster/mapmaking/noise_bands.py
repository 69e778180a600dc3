"""Periodograms in bands of frequency, and a noise spectrum in those bands: the parts that `noise_estimate` works with.

Power is in µK² s, as in `instrument.noise`. A *mode* is one Fourier frequency of one segment.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.noise import ParametricNoise, TabulatedNoise
from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking import kernels
from cmbmaster.numerics import fourier
from cmbmaster.numerics.compiled import kernel

_BANDS_PER_DECADE = 20
MODES_PER_BAND = 30  # at least, over all segments


@dataclass(frozen=True)
class NoiseFit:
    """The parameters of the `ParametricNoise` that is nearest an estimate."""

    net_uk_sqrt_s: float
    knee_hz: float
    slope: float


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """One detector's measured noise spectrum in each of its segments.

    Attributes
    ----------
    frequency_hz
        (band,): the centres of the bands.
    power
        (segment, band), in µK² s.
    modes
        (band,): the number of modes in each band, over all segments.
    slowest
        For noise so steep that its drift matters: a frequency in Hz below the first band, and the power there over
        that of the first band.
    """

    frequency_hz: NDArray
    power: NDArray
    modes: NDArray
    slowest: tuple[float, float] | None = None

    def table(self) -> tuple[NDArray, NDArray]:
        """Return the frequencies (n,) in Hz and the power (segment, n) to simulate with, `slowest` included."""
        if self.slowest is None:
            return self.frequency_hz, self.power
        slowest_hz, ratio = self.slowest
        return np.append(slowest_hz, self.frequency_hz), np.column_stack([ratio * self.power[:, 0], self.power])

    def models(self) -> list[TabulatedNoise]:
        """Return a noise model for each segment. Equal ones are one object, so that what is cached serves them all."""
        frequency_hz, power = self.table()
        distinct = {row.tobytes(): TabulatedNoise(frequency_hz, row.copy()) for row in power}
        return [distinct[row.tobytes()] for row in power]

    def fit(self) -> NoiseFit:
        """Fit white and 1/f noise to the mean spectrum, with little regard for lines. Simulations use the table."""
        from scipy.optimize import least_squares

        power = self.power.mean(axis=0)
        scatter = np.sqrt(1 / self.modes + 1e-4)  # no band counts as better than 1%

        def misfit(logarithms: NDArray) -> NDArray:
            model = ParametricNoise(*np.exp(logarithms))
            return np.log(model.power(self.frequency_hz) / power) / scatter

        # The unknowns are the logarithms of the NET, the knee and the slope.
        white = np.median(power[-8:])
        knee_hz = self.frequency_hz[np.argmax(power < 2 * white)]
        guess = np.log([np.sqrt(white), knee_hz, 1.5])
        bounds = np.array([[-np.inf, np.log(1e-6), np.log(0.3)], [np.inf, np.inf, np.log(6)]])
        best = least_squares(misfit, guess, bounds=bounds, loss="soft_l1")
        return NoiseFit(*np.exp(best.x).tolist())


def merged(counts: NDArray, least: float) -> NDArray:
    """Join neighbouring bands, which have `counts` (band,) of modes, into wider ones of at least `least` modes.

    Returns the index of the first band in each.
    """
    starts = [0]
    held = 0
    for index, count in enumerate(counts):
        if held >= least and counts[index:].sum() >= least:
            starts.append(index)
            held = 0
        held += count
    return np.array(starts)


class Bands:
    """Log-spaced bands of frequency, the same for all of one detector's segments.

    Parameters
    ----------
    lengths
        The number of samples in each segment.
    sample_rate_hz
        The rate of the samples.

    Attributes
    ----------
    modes
        (segment, band): the number of modes. A short segment has none in the lowest bands.
    centres
        (band,): the geometric mean frequency of each band's modes, in Hz.
    """

    def __init__(self, lengths: Sequence[int], sample_rate_hz: float) -> None:
        self.lengths = lengths
        self.sample_rate_hz = sample_rate_hz

        # Narrow bands from the first mode of the longest segment on. The last takes all that is left.
        longest = max(lengths)
        count = int(_BANDS_PER_DECADE * np.log10(longest)) + 2
        edges_hz = np.geomspace(0.999 * sample_rate_hz / longest, 0.501 * sample_rate_hz, count)
        edges_hz[-1] = np.inf
        narrow = {n: np.searchsorted(fourier.frequencies(n, sample_rate_hz), edges_hz) for n in set(lengths)}
        counts = np.sum([np.diff(narrow[n]) for n in lengths], axis=0)
        kept = [*merged(counts, MODES_PER_BAND), -1]

        # By the segment's length: each band's first mode, and then the end of the last.
        self._bounds = {n: bounds[kept] for n, bounds in narrow.items()}
        self._quadratures = {n: self._quadrature(n) for n in narrow}
        self.modes = np.array([np.diff(self._bounds[n]) for n in lengths], float)
        logarithms = self._summed([np.log] * len(lengths))
        self.centres = np.exp(logarithms.sum(axis=0) / self.modes.sum(axis=0))

    def _quadrature(self, length: int) -> tuple[NDArray, NDArray, NDArray]:
        """Group a segment's modes, under 1% wide, so that a smooth function need not be evaluated at every one.

        Returns each group's band, its number of modes and its geometric mean frequency in Hz.
        """
        bounds = self._bounds[length]
        starts = np.union1d(np.geomspace(1, bounds[-1], 2000).astype(int), bounds)
        starts = starts[starts < bounds[-1]]
        counts = np.diff(starts, append=bounds[-1])
        band = np.searchsorted(bounds, starts, side="right") - 1
        logarithms = np.log(fourier.frequencies(length, self.sample_rate_hz)[1:])
        return band, counts, np.exp(np.add.reduceat(logarithms, starts - 1) / counts)

    def _summed(self, functions: Sequence[Callable[[NDArray], NDArray]]) -> NDArray:
        """Return (segment, band): each segment's function of frequency, summed over the modes of each band."""
        sums = np.empty(self.modes.shape)
        for row, function, length in zip(sums, functions, self.lengths, strict=True):
            band, counts, frequency_hz = self._quadratures[length]
            row[:] = np.bincount(band, counts * function(frequency_hz), len(row))
        return sums

    def estimate(self, power: NDArray) -> NoiseEstimate:
        """Return the estimate that has this `power` (segment, band)."""
        return NoiseEstimate(self.centres, power, self.modes.sum(axis=0))

    def models(self, power: NDArray) -> list[TabulatedNoise]:
        """Return a noise model for each row of `power` (segment, band)."""
        return self.estimate(power).models()

    def expected(self, power: NDArray) -> NDArray:
        """Return the mean of `measured` for noise of this `power`, if none were lost and none leaked.

        Both are (segment, band).
        """
        return self._summed([model.power for model in self.models(power)])

    def measured(self, residual: NDArray, pointing: Pointing, *, steep: bool = False) -> NDArray:
        """Return one segment's periodogram (lane, band) in µK² s, summed over the modes of each band.

        Parameters
        ----------
        residual
            Float32 (samples, lanes), in µK. It is overwritten.
        pointing
            Gives the gaps, which are filled first.
        steep
            Whether to take the samples' differences, in which the slowest modes do not swamp the next.
        """
        if pointing.has_gaps:
            kernels.fill_gaps(residual, pointing.good)
        if steep:
            residual = np.diff(residual, axis=0, prepend=residual[:1])
        taper, taper_squares = _taper(len(residual))
        _centre_and_taper(residual, taper)
        parts = np.ascontiguousarray(fourier.forward(residual)).view(np.float32)
        return _sum_squares(parts, self._bounds[len(residual)]) / (self.sample_rate_hz * taper_squares)


@lru_cache(maxsize=1)
def _taper(length: int) -> tuple[NDArray, float]:
    """Return a taper (length,) that falls to zero over 5% at each end, and the sum of its squares."""
    rising = np.sin(np.pi / 2 * 20 * np.arange(1, length // 20 + 1) / length) ** 2
    taper = np.ones(length)
    taper[: len(rising)] = rising
    taper[length - len(rising) :] = rising[::-1]
    return taper, float(taper @ taper)


@kernel
def _centre_and_taper(tod: NDArray, taper: NDArray) -> None:
    """Subtract the mean from each lane of `tod` (samples, lanes), and multiply by `taper` (samples,), in place."""
    for lane in range(tod.shape[1]):
        total = 0.0
        for sample in range(len(tod)):
            total += tod[sample, lane]
        mean = total / len(tod)
        for sample in range(len(tod)):
            tod[sample, lane] = (tod[sample, lane] - mean) * taper[sample]


@kernel
def _sum_squares(parts: NDArray, bounds: NDArray) -> NDArray:
    """Return the squared modes (lane, band), summed between the `bounds` (band + 1,).

    `parts` (mode, 2 · lane) holds the real and the imaginary part of each lane in turn.
    """
    sums = np.zeros((parts.shape[1] // 2, len(bounds) - 1))
    for lane in range(len(sums)):
        for band in range(len(bounds) - 1):
            total = 0.0
            for mode in range(np.uint32(bounds[band]), np.uint32(bounds[band + 1])):
                total += np.float64(parts[mode, 2 * lane]) ** 2 + np.float64(parts[mode, 2 * lane + 1]) ** 2
            sums[lane, band] = total
    return sums
