"""Noise that is slower than a segment, from the step that it makes between the segment's ends.

No band of a periodogram measures it. But a Fourier filter joins the ends, and the step then has power at every
frequency: as much as the noise itself for a slope of 2, and more for steeper noise.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.noise import NoiseModel, below_first_mode

_END = 200  # each end is the mean of one part in so many


def is_steep(slope: float, peak_over_white: float) -> bool:
    """Whether the step matters, from the slope that fits an estimate and its highest power over the white level."""
    return slope > 1.5 and peak_over_white > 500


def step_of(samples: NDArray, good: NDArray) -> float:
    """The rise in µK from the first good `samples` (samples,) to the last."""
    index, count = np.flatnonzero(good), len(samples) // _END + 1
    return float(samples[index[-count:]].mean(dtype=float) - samples[index[:count]].mean(dtype=float))


def expected_steps(models: Sequence[NoiseModel], durations_s: Sequence[float]) -> float:
    """The sum over segments of the mean squared step in µK², as `stationary_noise` draws it."""
    cycles = np.arange(0.5, _END / 4)  # a mode with a whole number of them in the segment makes no step
    return sum(
        4 * float(model.power(cycles / seconds).sum()) / seconds
        + below_first_mode(model, 0.5 / seconds)[1] * seconds**2
        for model, seconds in zip(models, durations_s, strict=True)
    )
