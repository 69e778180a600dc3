"""Draws of the noise of maps in splits."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.spectra.splits import mean_and_differences
from cmbmaster.sphere.transforms import Patch


class SplitNoise:
    """The noise of one instrument's maps: in each split a stationary field, times a map of its rms.

    Parameters
    ----------
    white, root
        From `measured_noise.stationary_noise`, for the means of the splits.
    shapes
        For each map the rms (nfields, npix) at the patch's pixels, in the units that `white` and `root` assume.
    shares
        (map, split), as in `SplitSpectra`.
    """

    def __init__(self, white: NDArray, root: NDArray, shapes: Sequence[NDArray], shares: NDArray, patch: Patch) -> None:
        self._model, self._patch = SkyModel(root.reshape(len(shapes), -1, *root.shape[1:])), patch
        self._levels, self._shapes = np.sqrt(white).astype(np.float32).reshape(len(shapes), -1, 1), shapes
        self._sides = np.sqrt(patch.areas).astype(np.float32)
        self._amplitudes = (shares.shape[1] * np.sqrt(shares)).astype(np.float32)

    def draw(self, seed: Seed, name: str) -> list[NDArray]:
        """For each map the `mean_and_differences` (split, nfields, npix) in µK. Each `name` gives other draws."""
        splits = np.empty((*self._amplitudes.shape, *self._shapes[0].shape), np.float32)
        for split in range(splits.shape[1]):
            purpose = "splits", name, str(split)
            noise = self._patch.synthesise(self._model.draw([seed], *purpose), self._model.lmax)
            noise += seed.rng(*purpose).standard_normal(noise.shape, np.float32) * self._levels / self._sides
            for index, shape in enumerate(self._shapes):
                splits[index, split] = noise[index] * shape * self._amplitudes[index, split]
        return [mean_and_differences(each) for each in splits]
