"""Periodograms in bands of frequency, and a noise spectrum in those bands."""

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
MODES_PER_BAND = 30


@dataclass(frozen=True)
class NoiseFit:
    """The parameters of the `ParametricNoise` that is nearest an estimate."""

    net_uk_sqrt_s: float
    knee_hz: float
    slope: float


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """A detector's noise power in µK² s, in bands centred on `frequency_hz` (frequency,)."""

    frequency_hz: NDArray
    power: NDArray  # (segment, frequency)
    modes: NDArray  # in each band, over all segments
    slowest: tuple[float, float] | None = None  # of steep noise: a lower frequency, and its power over the first band's

    def table(self) -> tuple[NDArray, NDArray]:
        """The frequencies and the power (segment, frequency) to simulate with."""
        if self.slowest is None:
            return self.frequency_hz, self.power
        hz, ratio = self.slowest
        return np.append(hz, self.frequency_hz), np.column_stack([ratio * self.power[:, 0], self.power])

    def models(self) -> list[TabulatedNoise]:
        """One for each segment. Equal ones are one object, and share all that is cached for it."""
        frequency_hz, power = self.table()
        distinct = {row.tobytes(): TabulatedNoise(frequency_hz, row.copy()) for row in power}
        return [distinct[row.tobytes()] for row in power]

    def fit(self) -> NoiseFit:
        """White and 1/f noise through the table, with little regard for lines. Simulations use the table."""
        from scipy.optimize import least_squares

        power, scatter = self.power.mean(axis=0), np.sqrt(1 / self.modes + 1e-4)

        def misfit(x: NDArray) -> NDArray:
            return np.log(ParametricNoise(*np.exp(x)).power(self.frequency_hz) / power) / scatter

        white = np.median(power[-8:])
        knee = self.frequency_hz[np.argmax(power < 2 * white)]
        bounds = np.array([[-np.inf, np.log(1e-6), np.log(0.3)], [np.inf, np.inf, np.log(6)]])
        best = least_squares(misfit, np.log([np.sqrt(white), knee, 1.5]), bounds=bounds, loss="soft_l1")
        return NoiseFit(*np.exp(best.x).tolist())


def merged(counts: NDArray, least: float) -> NDArray:
    """The starts of runs of bands that hold at least `least` modes."""
    starts, held = [0], 0
    for index, count in enumerate(counts):
        if held >= least and counts[index:].sum() >= least:
            starts.append(index)
            held = 0
        held += count
    return np.array(starts)


class Bands:
    def __init__(self, lengths: Sequence[int], sample_rate_hz: float) -> None:
        self.rate, self.lengths, longest = sample_rate_hz, lengths, max(lengths)
        count = int(_BANDS_PER_DECADE * np.log10(longest)) + 2
        edges = np.geomspace(0.999 * sample_rate_hz / longest, 0.501 * sample_rate_hz, count)[:-1]
        frequencies = ((n, fourier.frequencies(n, sample_rate_hz)) for n in set(lengths))
        firsts = {n: np.searchsorted(each, [*edges, np.inf]) for n, each in frequencies}
        kept = [*merged(np.sum([np.diff(firsts[n]) for n in lengths], axis=0), MODES_PER_BAND), -1]
        self._bounds = {n: each[kept] for n, each in firsts.items()}  # each band's first mode, and the end
        self.modes = np.array([np.diff(self._bounds[n]) for n in lengths], float)
        self._nodes = {n: self._quadrature(n) for n in firsts}
        logs = self._summed([np.log] * len(lengths))
        self.centres = np.exp(logs.sum(axis=0) / self.modes.sum(axis=0))

    def _quadrature(self, length: int) -> tuple[NDArray, NDArray, NDArray]:
        """The band, the number of modes and the geometric mean frequency of groups of modes under 1% wide."""
        bounds = self._bounds[length]
        starts = np.union1d(np.geomspace(1, bounds[-1], 2000).astype(int), bounds)
        starts = starts[starts < bounds[-1]]
        counts, logs = np.diff(starts, append=bounds[-1]), np.log(fourier.frequencies(length, self.rate)[1:])
        band = np.searchsorted(bounds, starts, side="right") - 1
        return band, counts, np.exp(np.add.reduceat(logs, starts - 1) / counts)

    def _summed(self, functions: Sequence[Callable[[NDArray], NDArray]]) -> NDArray:
        """A function of frequency for each segment, summed over the modes of its bands."""
        nodes = zip(functions, (self._nodes[n] for n in self.lengths), strict=True)
        return np.array([np.bincount(band, n * f(hz), self.modes.shape[1]) for f, (band, n, hz) in nodes])

    def models(self, power: NDArray) -> list[TabulatedNoise]:
        """A model for each row of `power` (segment, band)."""
        return self.estimate(power).models()

    def estimate(self, power: NDArray) -> NoiseEstimate:
        return NoiseEstimate(self.centres, power, self.modes.sum(axis=0))

    def expected(self, power: NDArray) -> NDArray:
        """The mean of `measured` (segment, band) for noise of this `power`, if none were lost and none leaked."""
        return self._summed([model.power for model in self.models(power)])

    def measured(self, residual: NDArray, pointing: Pointing, *, steep: bool = False) -> NDArray:
        """The periodogram of each lane of `residual`, which is overwritten, summed in the bands.

        For `steep` noise it is that of the samples' differences, in which the slowest modes do not swamp the next.
        """
        taper, norm = _taper(len(residual))
        if pointing.has_gaps:
            kernels.fill_gaps(residual, pointing.good)
        if steep:
            residual = np.diff(residual, axis=0, prepend=residual[:1])
        _centre_and_taper(residual, taper)
        modes = np.ascontiguousarray(fourier.forward(residual)).view(np.float32)
        return _sum_squares(modes, self._bounds[len(residual)]) / (self.rate * norm)


@lru_cache(maxsize=1)
def _taper(length: int) -> tuple[NDArray, float]:
    """It falls to zero over 5% at each end. Also returns the sum of its squares."""
    taper, rising = np.ones(length), np.sin(np.pi / 2 * 20 * np.arange(1, length // 20 + 1) / length) ** 2
    taper[: len(rising)], taper[length - len(rising) :] = rising, rising[::-1]
    return taper, float(taper @ taper)


@kernel
def _centre_and_taper(tod: NDArray, taper: NDArray) -> None:
    for lane in range(tod.shape[1]):
        total = 0.0
        for sample in range(len(tod)):
            total += tod[sample, lane]
        mean = total / len(tod)
        for sample in range(len(tod)):
            tod[sample, lane] = (tod[sample, lane] - mean) * taper[sample]


@kernel
def _sum_squares(parts: NDArray, bounds: NDArray) -> NDArray:
    """(lane, band), from the modes' real and imaginary parts (mode, 2 · lane)."""
    sums = np.zeros((parts.shape[1] // 2, len(bounds) - 1))
    for lane in range(len(sums)):
        for band in range(len(bounds) - 1):
            total = 0.0
            for mode in range(np.uint32(bounds[band]), np.uint32(bounds[band + 1])):
                total += np.float64(parts[mode, 2 * lane]) ** 2 + np.float64(parts[mode, 2 * lane + 1]) ** 2
            sums[lane, band] = total
    return sums
