"""The mean of the statistic, exactly, for the weights as they are applied: of the sky, and of white noise.

A *response* is the matrix that takes the sky's alm to a map's weighted alm. It comes from `weights.solve`.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.optimal.matrices import ModeMatrix, order_diagonal, summed_products
from cmbmaster.spectra.optimal.model import PARTS, MapModel
from cmbmaster.spectra.optimal.weights import Weights


def kernel(a: ModeMatrix, b: ModeMatrix) -> NDArray:
    """Return the mean statistic of two maps for unit C_ell, (spectrum, ell, sky spectrum, ell), from their responses.

    It includes the beams and the processing. Pass one object twice for a map with itself, which halves the work.
    """
    sums = summed_products(a, b)
    nspectra, nell = a.nfields**2, sums.shape[2]
    return sums.reshape(nspectra, nell, nspectra, -1) / (2 * np.arange(nell) + 1)[:, None, None]


def white_noise(weights: Weights, model: MapModel) -> NDArray:
    """Return the mean statistic (spectrum, ell) of a `model`'s white noise, which need not be what was assumed."""
    means = np.zeros((model.ncomp, model.ncomp, weights.top + 1))
    for m in range(max(len(modes.tables) for modes in weights.modes)):
        taken = {}  # by each amplitude of this order, from each value of the noise
        for part, modes in enumerate(weights.modes):
            place, table = modes.order(m)
            if len(table) and (part, part) in weights.blocks:
                taken[part] = model.on_the_noise(weights.on_pixels(part, place)).reshape(2 * len(table), -1)
        for i, j in product(taken, repeat=2):
            block = taken[i] @ taken[j].T
            means[PARTS[i], PARTS[j], m:] += order_diagonal(weights.modes[i], weights.modes[j], m, block)
    return means.reshape(model.ncomp**2, -1)
