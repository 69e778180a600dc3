"""The mean and the Gaussian covariance of the statistic, exactly, for the weights as they are applied.

A *response* is the matrix that takes the sky's alm to a map's weighted alm. It comes from `weights.solve`.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.optimal.matrices import ModeMatrix, order_diagonal, summed_products
from cmbmaster.spectra.optimal.model import PARTS, MapModel
from cmbmaster.spectra.optimal.modes import Modes
from cmbmaster.spectra.optimal.weights import BATCH, Weights, double_product

_PHASES = np.array([1, 1, 1j])  # modes hold iB
_TIMES_I = np.array([[0.0, -1.0], [1.0, 0.0]])  # on the two halves of a mode


def kernel(a: ModeMatrix, b: ModeMatrix) -> NDArray:
    """Return the mean statistic of two maps for unit C_ell, (spectrum, ell, sky spectrum, ell), from their responses.

    It includes the beams and the processing. Pass one object twice for a map with itself, which halves the work.
    """
    sums = summed_products(a, b)
    nspectra, nell = a.nfields**2, sums.shape[2]
    return sums.reshape(nspectra, nell, nspectra, -1) / _orders(nell)[:, None, None]


def mean_statistic(matrix: ModeMatrix) -> NDArray:
    """Return the mean statistic (spectrum, ell) of two maps, given the covariance `matrix` of their weighted alm."""
    return matrix.mean_diagonal()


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


def covariance(ac: ModeMatrix, bd: ModeMatrix, ad: ModeMatrix, bc: ModeMatrix) -> NDArray:
    """Return the covariance (spectrum, ell, spectrum, ell) of the statistic of the maps a and b with that of c and d.

    Each argument is the covariance of the weighted alm of two of the maps: a `signal_matrix` plus any `noise_matrix`.
    """
    direct = summed_products(ac, bd)
    crossed = direct if ad is ac and bc is bd else summed_products(ad, bc)
    nspectra, nell = ac.nfields**2, direct.shape[2]
    sums = (direct + crossed.swapaxes(3, 4)).reshape(nspectra, nell, nspectra, nell)
    return sums / (_orders(nell)[:, None, None] * _orders(nell))


def signal_matrix(a: ModeMatrix, c: ModeMatrix, cl: NDArray) -> ModeMatrix:
    """Return the covariance of two maps' weighted alm, from their responses and their sky's `cl` (spectrum, ell)."""
    spectra = cl.reshape(a.nfields, a.nfields, -1)
    blocks: dict[tuple[int, int], NDArray] = {}
    for ((i, sky_i), left), ((j, sky_j), right) in product(a.blocks.items(), c.blocks.items()):
        between = spectra[PARTS[sky_i], PARTS[sky_j]]
        if between.any():
            between = between * np.outer(_PHASES[PARTS[sky_i]], _PHASES[PARTS[sky_j]].conj())[..., None]
            block = _through_the_sky(left, a.columns[sky_i], between, c.columns[sky_j], right)
            blocks[i, j] = blocks.get((i, j), 0) + block
    return ModeMatrix(a.rows, c.rows, blocks)


def noise_matrix(weights: Weights, model: MapModel) -> ModeMatrix:
    """Return the covariance of the weighted alm of a `model`'s white noise, which need not be what was assumed.

    Its `noise_cl` is left out. That is like a sky with no beam, and so belongs in a `signal_matrix`.
    """
    taken = []  # by each amplitude of each part, from each value of the noise
    for part, modes in enumerate(weights.modes):
        sources = [source for target, source in weights.blocks if target == part]
        reached = [
            other
            for other in model.parts
            if other in sources or (model.noise_filtered and any(model.mixes(source, other) for source in sources))
        ]
        rows = {other: np.empty((len(modes), model.variance[PARTS[other]].size), np.float32) for other in reached}
        for first in range(0, len(modes), BATCH):
            batch = slice(first, first + BATCH)
            values = model.on_the_noise(weights.on_pixels(part, batch))
            for other, out in rows.items():
                out[batch] = values[:, PARTS[other]].reshape(len(values), -1)
        taken.append(rows)

    blocks: dict[tuple[int, int], NDArray] = {}
    for (i, left), (j, right) in product(enumerate(taken), repeat=2):
        for other in left.keys() & right.keys():
            blocks[i, j] = blocks.get((i, j), 0) + left[other] @ right[other].T
    return ModeMatrix(weights.modes, weights.modes, blocks)


def _through_the_sky(left: NDArray, modes: Modes, spectra: NDArray, other_modes: Modes, right: NDArray) -> NDArray:
    """Return left S rightᵀ, where S is the covariance of two sets of modes for the `spectra` (field, field, ell)."""
    covariances = []
    for m, other_place, other_table in other_modes.orders():
        place, table = modes.order(m)
        weighted = np.einsum("kxl,xyl->kyl", table, spectra[..., m:])
        between = np.tensordot(weighted, other_table, axes=((1, 2), (1, 2)))
        covariances.append((place, other_place, np.kron(between.real, np.eye(2)) + np.kron(between.imag, _TIMES_I)))

    # E is far above B and shares its modes, so the sums need double precision.
    result = np.empty((len(left), len(right)), np.float32)
    for first in range(0, len(left), 16 * BATCH):
        rows = left[first : first + 16 * BATCH]
        weighted = np.empty((len(rows), right.shape[1]))
        for place, other_place, between in covariances:
            weighted[:, other_place] = rows[:, place] @ between
        result[first : first + len(rows)] = double_product(right, weighted.T).T
    return result


def _orders(nell: int) -> NDArray:
    """Return 2 ell + 1 for so many multipoles."""
    return 2 * np.arange(nell) + 1
