"""Skies through many beams, as sums of a few: an array's detectors all need theirs at once."""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking import vectors
from cmbmaster.mapmaking.skies import Skies
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.simd import WIDTH, aligned

TOLERANCE = 1e-5  # of each beam, against the mean beam at that ell
_FAINTEST = 1e-3  # of its peak: where the mean beam is below this, the tolerance is against this


def beam_basis(beams: NDArray) -> tuple[NDArray, NDArray]:
    """The factors (beam, k) and the functions (k, field, ell) whose products give `beams` (beam, field, ell)."""
    mean = np.abs(beams).mean(axis=0)
    scale = np.maximum(mean, _FAINTEST * mean.max())
    left = (beams / scale).reshape(len(beams), -1)
    factors, sizes, functions = np.linalg.svd(left, full_matrices=False)
    for count in range(1, len(beams)):
        left = left - np.outer(factors[:, count - 1] * sizes[count - 1], functions[count - 1])
        if np.abs(left).max() < TOLERANCE:
            return factors[:, :count] * sizes[:count], functions[:count].reshape(count, *scale.shape) * scale
    return np.eye(len(beams)), beams


class MixedSkies:
    """The pixelised `skies` through each of their beams."""

    def __init__(self, skies: Skies) -> None:
        factors, functions = beam_basis(np.array([each.bl for each in skies.optics]))
        self._factors = factors.astype(np.float32)
        for number, function in enumerate(functions):
            blocks = vectors.to_vectors(skies.smoothed(0) if len(factors) == 1 else skies.through(function))
            if number == 0:
                self._maps = aligned((*blocks.shape[:3], len(functions), WIDTH), zeroed=False)
            self._maps[:, :, :, number] = blocks

    def scan(self, stream: Stream, pointing: Pointing, block: int, tod: NDArray) -> None:
        """Overwrite `tod` (samples, WIDTH) with what a detector reads of one block of the skies."""
        factors = self._factors[stream.beam] * np.float32(stream.gain)
        vectors.scan(self._maps[block], pointing.run_pixels, pointing.run_ends, pointing.response, factors, tod)
