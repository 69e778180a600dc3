"""A slowly sampled stream at a higher rate."""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics.compiled import kernel


@kernel
def add_interpolated(slow: NDArray, stretch: NDArray) -> None:
    """The first row of `slow` lies at the first sample, and its last just after the last."""
    rows, length = len(slow) - 1, len(stretch)
    for row in range(rows):
        start, stop = -(-row * length // rows), -(-(row + 1) * length // rows)
        for lane in range(stretch.shape[1]):
            rise = slow[row + 1, lane] - slow[row, lane]
            value, step = slow[row, lane] + rise * (start * rows / length - row), rise * rows / length
            for sample in range(np.uint32(start), np.uint32(stop)):
                stretch[sample, lane] += np.float32(value + step * (np.int32(sample) - np.int32(start)))
