"""Linear filters on time-ordered data. Each stream is filtered on its own, by a `chains.FilterChain`.

There are three kinds:

- A *Fourier filter* has a `gain` at each frequency.
- A *template filter* subtracts a least-squares fit. Its `templates` method returns `labels` (samples,), which are
  integers from 0 on, and a `basis` (samples, k). The k templates are fitted apart to the samples of each label.
- A `Custom` filter is a user's function.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.instrument.runs import Pointing
from cmbmaster.numerics import fourier

Step = Callable[[NDArray], NDArray]  # a filter that is prepared for one stream, and takes (samples, lanes)
_EDGE = 1 - 1e-9  # a mode that sits on a sharp cut must not fall on either side by rounding


@dataclass(frozen=True)
class Highpass:
    """Removes frequencies below `cutoff_hz`.

    `shape` is "sharp", "gaussian" for 1 - exp(-f² / 2 cutoff²), or "knee" for 1 / (1 + (cutoff / f)^slope).
    """

    cutoff_hz: float
    shape: str = "sharp"
    slope: float = 2.0

    def gain(self, frequency_hz: NDArray) -> NDArray:
        """Return the factor (n,) on the amplitude at each frequency (n,)."""
        if self.shape == "sharp":
            return (frequency_hz >= self.cutoff_hz * _EDGE).astype(float)
        if self.shape == "knee":
            return 1 - 1 / (1 + (frequency_hz / self.cutoff_hz) ** self.slope)
        return -np.expm1(-0.5 * (frequency_hz / self.cutoff_hz) ** 2)


@dataclass(frozen=True)
class Lowpass:
    """Removes frequencies above `cutoff_hz`: it keeps what the `Highpass` with the same arguments removes."""

    cutoff_hz: float
    shape: str = "sharp"
    slope: float = 2.0

    def gain(self, frequency_hz: NDArray) -> NDArray:
        """Return the factor (n,) on the amplitude at each frequency (n,)."""
        return 1 - Highpass(self.cutoff_hz, self.shape, self.slope).gain(frequency_hz)


@dataclass(frozen=True)
class Notch:
    """Removes a band of full width `width_hz` about `frequency_hz`."""

    frequency_hz: float
    width_hz: float

    def gain(self, frequency_hz: NDArray) -> NDArray:
        """Return the factor (n,) on the amplitude at each frequency (n,): 0 in the band, and 1 outside."""
        return (np.abs(frequency_hz - self.frequency_hz) * _EDGE > self.width_hz / 2).astype(float)


@dataclass(frozen=True)
class Polynomial:
    """Removes a polynomial in time, up to and including `order`, `per` "sweep" or "segment"."""

    order: int
    per: str = "sweep"

    def templates(self, pointing: Pointing) -> tuple[NDArray, NDArray]:
        """Return each sample's sweep (samples,), and the Legendre polynomials (samples, order + 1) over that sweep."""
        turns = np.zeros(0)
        if self.per == "sweep" and pointing.turns is not None:
            turns = pointing.turns
        edges = np.concatenate([[0], turns, [len(pointing)]]).astype(int)
        lengths = np.diff(edges)
        sweep = np.repeat(np.arange(len(lengths)), lengths)
        x = (2 * (np.arange(len(pointing)) - edges[sweep]) + 1) / lengths[sweep] - 1  # from -1 to 1 in each sweep
        return sweep, np.polynomial.legendre.legvander(x, self.order)


@dataclass(frozen=True)
class AzimuthTemplate:
    """Removes the mean of each bin of azimuth, `width_deg` wide. With `per_direction`, each way has its own bins."""

    width_deg: float
    per_direction: bool = False

    def templates(self, pointing: Pointing) -> tuple[NDArray, NDArray]:
        """Return each sample's bin (samples,), and the one template (samples, 1), which is constant."""
        assert pointing.azimuth_deg is not None
        bins = np.floor(pointing.azimuth_deg % 360 / self.width_deg)
        bins -= bins.min()
        if self.per_direction:
            bins = 2 * bins + _towards_greater_azimuth(pointing)

        constant = np.ones((len(pointing), 1))
        if bins.max() < len(bins) / 8:  # then empty bins cost less than the sort that would leave them out
            return bins.astype(int), constant
        _, labels = np.unique(bins, return_inverse=True)
        return labels, constant


def _towards_greater_azimuth(pointing: Pointing) -> NDArray:
    """Return (samples,): true throughout the sweeps in which the azimuth grows."""
    assert pointing.azimuth_deg is not None
    assert pointing.turns is not None
    sweep = np.searchsorted(pointing.turns, np.arange(len(pointing)), side="right")
    steps_deg = (np.diff(pointing.azimuth_deg) + 180) % 360 - 180
    both_good = pointing.good[1:] & pointing.good[:-1]
    travelled_deg = np.bincount(sweep[1:], steps_deg * both_good, sweep[-1] + 1)
    return (travelled_deg > 0)[sweep]


@dataclass(frozen=True)
class PlateTemplate:
    """Removes the mean, and the cosine and sine of each multiple of the half-wave plate's angle up to `harmonics`."""

    harmonics: int

    def templates(self, pointing: Pointing) -> tuple[NDArray, NDArray]:
        """Return one label (samples,) for the whole segment, and the templates (samples, 2 harmonics + 1)."""
        assert pointing.plate_deg is not None
        phase = np.exp(1j * np.radians(pointing.plate_deg, dtype=float))
        powers = np.vander(phase, self.harmonics + 1, increasing=True)
        return np.zeros(len(pointing), int), np.hstack([powers.real, powers.imag[:, 1:]])


@dataclass(frozen=True, eq=False)
class Custom:
    """A user's `function` of one stream (samples,) and the sample rate in Hz. `name` is for messages."""

    name: str
    function: Callable[[NDArray, float], NDArray]

    def prepare(self, pointing: Pointing) -> Step:
        """Return a step that applies the function to each lane of a stream (samples, lanes), and checks the result."""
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
    """Return the product of the gains of the Fourier filters among `filters`, at each frequency."""
    gain = np.ones(frequency_hz.shape)
    for each in filters:
        if isinstance(each, FourierFilter):
            gain *= each.gain(frequency_hz)
    return gain


@lru_cache(maxsize=4)
def mode_gain(filters: tuple[Filter, ...], length: int, sample_rate_hz: float) -> NDArray:
    """Return the Fourier filters' gain (length // 2 + 1,) at each mode of a stream of `length` samples."""
    return combined_gain(filters, fourier.frequencies(length, sample_rate_hz))
