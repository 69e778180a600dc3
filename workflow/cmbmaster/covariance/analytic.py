"""The error of each band from a count of its modes, with no realisations and no correlations between bins.

For one map's auto-spectrum the error is (C + N) √(2 / ν), with ν the degrees of freedom (Hivon et al. 2002, eqs. 35 and
36). Wick's theorem extends that to any combination of spectra and maps. `gaussian` has the full covariance.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.combinations import Combination
from cmbmaster.spectra.components import theory_spectra, unfolding
from cmbmaster.spectra.estimator import BinnedEstimator


def analytic_variance(estimator: BinnedEstimator, total: NDArray, weights: NDArray) -> NDArray:
    """Return the variance (bin,) in µK⁴ of one combination of spectra, from the degrees of freedom of each bin.

    Parameters
    ----------
    total
        (pair, spectrum, bin): the Dl of signal plus noise, in µK².
    weights
        (pair, spectrum): those of a `Combination`.
    """
    variance = _wick(estimator, total, weights)

    # Cross-spectra of splits leave out some products of noise with noise, which changes that term's variance. Weights
    # enter squared, so gains and losses are taken separately.
    change = estimator.calibration.cross_factors - 1
    if change.any():
        variance += _wick(estimator, estimator.held_noise, weights * np.sqrt(np.maximum(change, 0))[:, None])
        # Where the sky's band or the noise's is negative, the noise would seem to scatter more than the total does.
        lost = weights * np.sqrt(np.maximum(-change, 0))[:, None]
        variance -= np.minimum(_wick(estimator, estimator.held_noise, lost), _wick(estimator, total, lost))
    return np.maximum(variance, 0)


def _wick(estimator: BinnedEstimator, total: NDArray, weights: NDArray) -> NDArray:
    """Return the variance (bin,) of a quadratic form A in Gaussian fields of covariance S: tr[((A + Aᵀ) S)²] / 2.

    S holds the spectra `total` between all fields of all maps. A holds the `weights` over √ν.
    """
    calibration = estimator.calibration
    nfields = calibration.coupling.nfields
    nmaps = len(calibration.map_names)
    power: NDArray = np.zeros((nmaps, nfields, nmaps, nfields, total.shape[-1]))
    form: NDArray = np.zeros_like(power)
    for pair, (a, b) in enumerate(calibration.pairs):
        block = total[pair].reshape(nfields, nfields, -1)
        power[a, :, b] = block
        power[b, :, a] = block.transpose(1, 0, 2)
        form[a, :, b] = (weights[pair][:, None] / np.sqrt(estimator.dof[pair])).reshape(block.shape)

    # One matrix for each bin.
    size = nmaps * nfields
    power = power.reshape(size, size, -1).T
    form = form.reshape(size, size, -1).T
    product = (form + form.transpose(0, 2, 1)) @ power
    return np.maximum(np.einsum("bij,bji->b", product, product) / 2, 0)


def errors_with_leakage(estimator: BinnedEstimator, combinations: Sequence[Combination], cl: NDArray) -> NDArray:
    """Return the errors (band,) in µK² of the reported bands, with the scatter of the power that leaks into them.

    They have two parts: `analytic_variance` for all the power in the pseudo-spectrum, and the sample variance of the
    multipoles and spectra outside each band that its bandpower window reaches.

    Parameters
    ----------
    combinations
        The spectra that are reported.
    cl
        The sky's C_ell in µK²: (theory spectrum, ell), or (pair, spectrum, ell) for several frequencies.
    """
    bins = estimator.bins
    calibration = estimator.calibration
    names = theory_spectra(calibration.coupling.nfields)
    theory_rows = unfolding(calibration.coupling.nfields).argmax(axis=0)  # their places on a `spectrum` axis
    total = estimator.with_leakage(cl)

    errors = []
    for combination in combinations:
        main_pair = np.abs(combination.weights).sum(axis=1).argmax()
        sky = calibration.sky_spectra(cl)[main_pair, theory_rows]
        modes = (2 * np.arange(sky.shape[1]) + 1) * calibration.mode_fraction
        sample_variance = 2 * sky**2 / modes

        # These are (bin, theory spectrum, ell).
        bandpower_windows = np.tensordot(combination.weights, estimator.windows, axes=2)
        is_own_spectrum = np.isin(names, [combination.spectrum, combination.spectrum[::-1]])
        inside = is_own_spectrum[:, None] * bins.members[:, None]
        outside = bandpower_windows * (1 - inside)

        leaked = (outside**2 * sample_variance).sum(axis=(1, 2))
        variance = analytic_variance(estimator, total, combination.weights) + leaked
        errors.append(np.sqrt(variance[bins.reported]))
    return np.concatenate(errors)
