"""Errors from formulae, with no realisations."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.combinations import Combination
from cmbmaster.spectra.components import theory_spectra, unfolding
from cmbmaster.spectra.estimator import Estimator


def analytic_variance(estimator: Estimator, total: NDArray, weights: NDArray) -> NDArray:
    """`eq:optim_error` for any combination, by Wick's theorem: the variance (bin,) in µK⁴.

    `total` (pair, spectrum, bin) is the Dl of signal plus noise in µK², and `weights` is a `Combination`'s.
    """
    variance, lost = _wick(estimator, total, weights), estimator.calibration.cross_factors - 1
    if lost.any():  # cross-spectra of splits leave out some products of noise with noise
        variance += _wick(estimator, estimator.held_noise, weights * np.sqrt(np.maximum(lost, 0))[:, None])
        variance -= _wick(estimator, estimator.held_noise, weights * np.sqrt(np.maximum(-lost, 0))[:, None])
    return variance


def _wick(estimator: Estimator, total: NDArray, weights: NDArray) -> NDArray:
    calibration = estimator.calibration
    nfields, nmaps = calibration.coupling.nfields, len(calibration.map_names)
    power: NDArray = np.zeros((nmaps, nfields, nmaps, nfields, total.shape[-1]))
    form: NDArray = np.zeros_like(power)
    for pair, (a, b) in enumerate(calibration.pairs):
        block = total[pair].reshape(nfields, nfields, -1)
        power[a, :, b], power[b, :, a] = block, block.transpose(1, 0, 2)
        form[a, :, b] = (weights[pair][:, None] / np.sqrt(estimator.dof[pair])).reshape(block.shape)
    power, form = (each.reshape(nmaps * nfields, nmaps * nfields, -1).T for each in (power, form))
    product = (form + form.transpose(0, 2, 1)) @ power
    return np.maximum(np.einsum("bij,bji->b", product, product) / 2, 0)


def errors_with_leakage(estimator: Estimator, combinations: Sequence[Combination], cl: NDArray) -> NDArray:
    """The errors of the reported bands, with the scatter of the power that leaks into them from elsewhere.

    That is `eq:optim_error` for all the power in the pseudo-spectrum, and the sample variance of the multipoles
    outside each band that its window reaches.

    They are (band,) in µK², for a sky whose C_ell are `cl`, as `estimator.predict` takes them.
    """
    bins, total = estimator.bins, estimator.with_leakage(cl)
    calibration, errors = estimator.calibration, []
    names = theory_spectra(calibration.coupling.nfields)
    distinct = unfolding(calibration.coupling.nfields).argmax(axis=0)
    for each in combinations:
        sky = calibration.sky_spectra(cl)[np.abs(each.weights).sum(axis=1).argmax(), distinct]
        scatter = 2 * sky**2 / ((2 * np.arange(sky.shape[1]) + 1) * calibration.mode_fraction)
        own = np.isin(names, [each.spectrum, each.spectrum[::-1]])[:, None] * bins.members[:, None]
        outside = np.tensordot(each.weights, estimator.windows, axes=2) * (1 - own)
        variance = analytic_variance(estimator, total, each.weights) + (outside**2 * scatter).sum(axis=(1, 2))
        errors.append(np.sqrt(variance[bins.reported]))
    return np.concatenate(errors)
