"""Unwanted signals that add to one detector's samples: glitches, ground pickup and the half-wave plate's own signal."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import Pointing


class Systematic(Protocol):
    """A signal that is drawn afresh for each realisation, detector and segment."""

    def samples(self, pointing: Pointing, *, rng: np.random.Generator) -> NDArray:
        """Return one realisation (samples,) of the signal in µK."""


@dataclass(frozen=True)
class Glitches:
    """Spikes at random times, `rate_hz` a second, with heights drawn from an exponential of mean `amplitude_uk`.

    Each falls by e in `decay_s`, or lasts one sample if that is 0.
    """

    rate_hz: float
    amplitude_uk: float
    decay_s: float = 0.0

    def samples(self, pointing: Pointing, *, rng: np.random.Generator) -> NDArray:
        """Return one realisation (samples,) of the glitches in µK."""
        length = len(pointing)
        count = rng.poisson(self.rate_hz * length / pointing.sample_rate_hz)
        times = rng.integers(length, size=count)
        heights = rng.exponential(self.amplitude_uk, count)
        spikes = np.bincount(times, heights, length)
        if not self.decay_s:
            return spikes
        return _with_tails(spikes, self.decay_s * pointing.sample_rate_hz)


def _with_tails(spikes: NDArray, decay: float) -> NDArray:
    """Return the stream (samples,) in which each spike is followed by a tail that falls by e in `decay` samples."""
    starts = np.union1d([0], np.flatnonzero(spikes))
    lengths = np.diff(starts, append=len(spikes))

    # From one spike to the next the stream is one exponential, which starts from the spike and what is left before it.
    levels = spikes[starts].astype(float)
    for index, surviving in enumerate(np.exp(-lengths[:-1] / decay)):
        levels[index + 1] += surviving * levels[index]

    tail = np.exp(-np.arange(lengths.max()) / decay)
    since_spike = np.arange(len(spikes)) - np.repeat(starts, lengths)
    return np.repeat(levels, lengths) * tail[since_spike]


@dataclass(frozen=True)
class Pickup:
    """Ground pickup: a cosine in azimuth that peaks at `phase_deg`.

    Its height varies between draws, with an rms of the fraction `scatter`.
    """

    amplitude_uk: float
    period_deg: float = 360.0
    phase_deg: float = 0.0
    scatter: float = 0.0

    def samples(self, pointing: Pointing, *, rng: np.random.Generator) -> NDArray:
        """Return one realisation (samples,) of the pickup in µK."""
        assert pointing.azimuth_deg is not None
        offset = (pointing.azimuth_deg - self.phase_deg + 180) % 360 - 180
        height = self.amplitude_uk * (1 + self.scatter * rng.normal())
        return height * np.cos(offset * (2 * np.pi / self.period_deg))


@dataclass(frozen=True)
class PlateSignal:
    """A half-wave plate's own signal: a cosine of `harmonic` times the plate's angle, which peaks at `phase_deg`."""

    harmonic: int
    amplitude_uk: float
    phase_deg: float = 0.0

    def samples(self, pointing: Pointing, *, rng: np.random.Generator) -> NDArray:
        """Return the plate's signal (samples,) in µK, which is the same in every realisation."""
        assert pointing.plate_deg is not None
        return self.amplitude_uk * np.cos(self.harmonic * np.radians(pointing.plate_deg - self.phase_deg))
