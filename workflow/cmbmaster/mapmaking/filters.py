"""Linear filters on time-ordered data (samples, lanes). Each segment is filtered on its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.instrument.runs import Pointing
from cmbmaster.numerics import fourier

Step = Callable[[NDArray], NDArray]
_EDGE = 1 - 1e-9  # a mode that sits on a sharp cut must not fall on either side by rounding


@dataclass(frozen=True)
class Highpass:
    """Removes frequencies below the cutoff.

    `shape` is "sharp", "gaussian" for 1 - exp(-f² / 2 cutoff²), or "knee" for 1 / (1 + (cutoff / f)^slope).
    """

    cutoff_hz: float
    shape: str = "sharp"
    slope: float = 2.0

    def gain(self, frequency_hz: NDArray) -> NDArray:
        """The factor on the amplitude at each frequency."""
        if self.shape == "sharp":
            return (frequency_hz >= self.cutoff_hz * _EDGE).astype(float)
        if self.shape == "knee":
            return 1 - 1 / (1 + (frequency_hz / self.cutoff_hz) ** self.slope)
        return -np.expm1(-0.5 * (frequency_hz / self.cutoff_hz) ** 2)


@dataclass(frozen=True)
class Lowpass:
    """Keeps what the `Highpass` with the same arguments removes."""

    cutoff_hz: float
    shape: str = "sharp"
    slope: float = 2.0

    def gain(self, frequency_hz: NDArray) -> NDArray:
        """The factor on the amplitude at each frequency."""
        return 1 - Highpass(self.cutoff_hz, self.shape, self.slope).gain(frequency_hz)


@dataclass(frozen=True)
class Notch:
    """Removes a band of full width `width_hz` about `frequency_hz`."""

    frequency_hz: float
    width_hz: float

    def gain(self, frequency_hz: NDArray) -> NDArray:
        """The factor on the amplitude at each frequency."""
        return (np.abs(frequency_hz - self.frequency_hz) * _EDGE > self.width_hz / 2).astype(float)


@dataclass(frozen=True)
class Polynomial:
    """Removes a polynomial in time, up to and including `order`, `per` "sweep" or "segment"."""

    order: int
    per: str = "sweep"

    def templates(self, pointing: Pointing) -> tuple[NDArray, NDArray]:
        """For each of a stream's samples, the number of the block that it is fitted in, and the templates' values."""
        turns = pointing.turns if self.per == "sweep" and pointing.turns is not None else np.zeros(0)
        edges = np.concatenate([[0], turns, [len(pointing)]]).astype(int)
        block = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        x = (2 * (np.arange(len(pointing)) - edges[block]) + 1) / np.diff(edges)[block] - 1
        return block, np.polynomial.legendre.legvander(x, self.order)


@dataclass(frozen=True)
class AzimuthTemplate:
    """Removes the mean of each bin of azimuth, `width_deg` wide: if asked, in each direction apart."""

    width_deg: float
    per_direction: bool = False

    def templates(self, pointing: Pointing) -> tuple[NDArray, NDArray]:
        """As `Polynomial.templates`."""
        assert pointing.azimuth_deg is not None
        bins = np.floor(pointing.azimuth_deg % 360 / self.width_deg)
        bins -= bins.min()
        if self.per_direction:
            bins = 2 * bins + _rising(pointing)
        return (bins.astype(int) if bins.max() < len(bins) / 8 else np.unique(bins, return_inverse=True)[1]), np.ones(
            (len(pointing), 1)
        )


def _rising(pointing: Pointing) -> NDArray:
    """(samples,): true in the sweeps towards greater azimuth."""
    assert pointing.azimuth_deg is not None
    assert pointing.turns is not None
    sweep = np.searchsorted(pointing.turns, np.arange(len(pointing)), side="right")
    steps = ((np.diff(pointing.azimuth_deg) + 180) % 360 - 180) * (pointing.good[1:] & pointing.good[:-1])
    return (np.bincount(sweep[1:], steps, sweep[-1] + 1) > 0)[sweep]


@dataclass(frozen=True)
class PlateTemplate:
    """Removes the mean, and the cosine and sine of each multiple of the plate's angle up to `harmonics`."""

    harmonics: int

    def templates(self, pointing: Pointing) -> tuple[NDArray, NDArray]:
        """As `Polynomial.templates`."""
        assert pointing.plate_deg is not None
        powers = np.vander(
            np.exp(1j * np.radians(pointing.plate_deg, dtype=float)), self.harmonics + 1, increasing=True
        )
        return np.zeros(len(pointing), int), np.hstack([powers.real, powers.imag[:, 1:]])


@dataclass(frozen=True, eq=False)
class Custom:
    """A user's `function` of one stream (samples,) and the sample rate in Hz. `name` is for messages."""

    name: str
    function: Callable[[NDArray, float], NDArray]

    def prepare(self, pointing: Pointing) -> Step:
        """The filter for one stream's samples (samples, lanes)."""
        return partial(self._apply, pointing.sample_rate_hz)

    def _apply(self, sample_rate_hz: float, tod: NDArray) -> NDArray:
        filtered = np.empty_like(tod)
        for lane in range(tod.shape[1]):
            result = np.asarray(self.function(tod[:, lane].astype(float), sample_rate_hz))
            if result.shape != (len(tod),) or np.iscomplexobj(result) or not np.isfinite(result).all():
                raise InputError(f"the plugin {self.name} must return one finite real value per sample")
            filtered[:, lane] = result
        return filtered


FourierFilter = Highpass | Lowpass | Notch
Filter = FourierFilter | Polynomial | AzimuthTemplate | PlateTemplate | Custom


def combined_gain(filters: Sequence[Filter], frequency_hz: NDArray) -> NDArray:
    """The product of the gains of the Fourier filters among `filters`."""
    gain = np.ones(frequency_hz.shape)
    for each in filters:
        if isinstance(each, FourierFilter):
            gain *= each.gain(frequency_hz)
    return gain


@lru_cache(maxsize=4)
def mode_gain(filters: tuple[Filter, ...], length: int, sample_rate_hz: float) -> NDArray:
    """`combined_gain` (length // 2 + 1,) at the Fourier modes of a stream of `length` samples."""
    return combined_gain(filters, fourier.frequencies(length, sample_rate_hz))
