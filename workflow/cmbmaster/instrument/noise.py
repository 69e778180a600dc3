"""Noise spectra. The power is in µK² s, such that white noise has the power NET²."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cmbmaster.arrays import Array
from cmbmaster.errors import InputError

LOWEST_HZ = 1e-5  # spectra level off here, which keeps the variance finite


class NoiseModel(Protocol):
    def __hash__(self) -> int: ...

    def power(self, frequency_hz: Array, resolution_hz: float = 0.0) -> Array:
        """The power at each frequency. Lines narrower than the resolution are widened, keeping their area."""


@dataclass(frozen=True)
class ParametricNoise:
    """White noise, a power law and Gaussian lines, each (frequency_hz, width_hz, peak over white)."""

    net_uk_sqrt_s: float
    knee_hz: float = 0.0
    slope: float = 1.0
    lines: tuple[tuple[float, float, float], ...] = ()

    def power(self, frequency_hz: Array, resolution_hz: float = 0.0) -> Array:
        relative = 1 + (self.knee_hz / np.maximum(frequency_hz, LOWEST_HZ)) ** self.slope
        for centre, width, peak in self.lines:
            seen = max(width, 0.6 * resolution_hz)
            near = np.abs(frequency_hz - centre) < 8 * seen
            relative[near] += peak * width / seen * np.exp(-0.5 * ((frequency_hz[near] - centre) / seen) ** 2)
        return self.net_uk_sqrt_s**2 * relative


@dataclass(frozen=True, eq=False)
class TabulatedNoise:
    """A table, interpolated in the logarithms and level beyond its ends."""

    frequency_hz: Array
    table: Array

    def power(self, frequency_hz: Array, resolution_hz: float = 0.0) -> Array:
        wanted, known = (np.log(np.maximum(f, LOWEST_HZ)) for f in (frequency_hz, self.frequency_hz))
        return np.exp(np.interp(wanted, known, np.log(np.maximum(self.table, 1e-30 * self.table.max()))))


@dataclass(frozen=True, eq=False)
class CustomNoise:
    """A user's function of frequency."""

    name: str
    function: Callable[[Array], Array]

    def power(self, frequency_hz: Array, resolution_hz: float = 0.0) -> Array:
        power = np.asarray(self.function(np.maximum(frequency_hz, LOWEST_HZ)), dtype=float)
        if power.shape != frequency_hz.shape or not np.all(np.isfinite(power) & (power >= 0)):
            raise InputError(f"the plugin {self.name} must return one finite power, 0 or more, per frequency")
        return power


def white_level(model: NoiseModel, sample_rate_hz: float) -> float:
    """The power of the white floor."""
    if isinstance(model, ParametricNoise):
        return model.net_uk_sqrt_s**2
    return float(np.median(model.power(np.linspace(0.1, 0.5, 401) * sample_rate_hz)))


def is_white(model: NoiseModel) -> bool:
    return isinstance(model, ParametricNoise) and model.knee_hz == 0 and not model.lines
