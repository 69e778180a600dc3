"""Unwanted signals that add to one detector's samples."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import Pointing


class Systematic(Protocol):
    """A signal that is drawn afresh for each realisation, detector and segment."""

    def samples(self, pointing: Pointing, *, rng: np.random.Generator) -> NDArray:
        """One realisation (samples,) in µK."""


@dataclass(frozen=True)
class Glitches:
    """Spikes at random times, with heights drawn from an exponential of mean `amplitude_uk`.

    Each falls by e in `decay_s`, or lasts one sample if that is 0.
    """

    rate_hz: float
    amplitude_uk: float
    decay_s: float = 0.0

    def samples(self, pointing: Pointing, *, rng: np.random.Generator) -> NDArray:
        length, decay = len(pointing), self.decay_s * pointing.sample_rate_hz
        count = rng.poisson(self.rate_hz * length / pointing.sample_rate_hz)
        spikes = np.bincount(rng.integers(length, size=count), rng.exponential(self.amplitude_uk, count), length)
        return _with_tails(spikes, decay) if decay else spikes


def _with_tails(spikes: NDArray, decay: float) -> NDArray:
    """Each spike followed by a tail that falls by e in `decay` samples."""
    starts = np.union1d([0], np.flatnonzero(spikes))
    lengths, levels = np.diff(starts, append=len(spikes)), spikes[starts].astype(float)
    for index, left in enumerate(np.exp(-lengths[:-1] / decay)):
        levels[index + 1] += left * levels[index]
    tail = np.exp(-np.arange(lengths.max()) / decay)
    return np.repeat(levels, lengths) * tail[np.arange(len(spikes)) - np.repeat(starts, lengths)]


@dataclass(frozen=True)
class Pickup:
    """A cosine in azimuth that peaks at `phase_deg`. Its height varies between draws by the fraction `scatter`."""

    amplitude_uk: float
    period_deg: float = 360.0
    phase_deg: float = 0.0
    scatter: float = 0.0

    def samples(self, pointing: Pointing, *, rng: np.random.Generator) -> NDArray:
        assert pointing.azimuth_deg is not None
        offset = (pointing.azimuth_deg - self.phase_deg + 180) % 360 - 180
        height = self.amplitude_uk * (1 + self.scatter * rng.normal())
        return height * np.cos(offset * (2 * np.pi / self.period_deg))


@dataclass(frozen=True)
class PlateSignal:
    """A cosine of `harmonic` times the plate's angle, which peaks at `phase_deg`."""

    harmonic: int
    amplitude_uk: float
    phase_deg: float = 0.0

    def samples(self, pointing: Pointing, *, rng: np.random.Generator) -> NDArray:
        assert pointing.plate_deg is not None
        return self.amplitude_uk * np.cos(self.harmonic * np.radians(pointing.plate_deg - self.phase_deg))
