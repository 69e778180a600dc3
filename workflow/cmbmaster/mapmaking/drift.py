"""Noise that is slower than a segment, measured from the step that it makes between the segment's ends.

No band of a periodogram measures such a drift. But a Fourier filter joins the ends, and the step then has power at
every frequency: as much as the noise itself for a slope of 2, and more for steeper noise.

This stands apart from `noise_estimate` so that planning a run need not import Numba.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.noise import NoiseModel, below_first_mode

_END = 200  # each end is the mean of one part in so many


def is_steep(slope: float, peak_over_white: float) -> bool:
    """Return whether a noise spectrum's drift matters, from its slope and its highest power over the white level."""
    return slope > 1.5 and peak_over_white > 500


def step_of(samples: NDArray, good: NDArray) -> float:
    """Return the rise in µK from the start of a stream (samples,) to its end, where `good` (samples,) is true."""
    index = np.flatnonzero(good)
    count = len(samples) // _END + 1
    return float(samples[index[-count:]].mean(dtype=float) - samples[index[:count]].mean(dtype=float))


def expected_steps(models: Sequence[NoiseModel], durations_s: Sequence[float]) -> float:
    """Return the mean of the squared `step_of` in µK², summed over segments, as `stationary_noise` draws them.

    Each segment has one of the `models` and one of the `durations_s`.
    """
    return sum(_expected_step(model, duration_s) for model, duration_s in zip(models, durations_s, strict=True))


def _expected_step(model: NoiseModel, duration_s: float) -> float:
    cycles = np.arange(0.5, _END / 4)  # a mode with a whole number of them in the segment makes no step
    from_modes = 4 * float(model.power(cycles / duration_s).sum()) / duration_s
    _, drift_variance = below_first_mode(model, 0.5 / duration_s)
    return from_modes + drift_variance * duration_s**2
