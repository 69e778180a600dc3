"""The bands of the data, and of realisations that pass through the same estimator.

The scatter of the realisations' bands is the Monte Carlo covariance (Hivon et al. 2002, eqs. 28 and 29). `kinds` can
then put another in its place.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.covariance.analytic import analytic_variance
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.combinations import Combination
from cmbmaster.spectra.components import theory_spectra
from cmbmaster.spectra.estimator import BinnedEstimator


def bandpowers(
    estimator: BinnedEstimator,
    combinations: Sequence[Combination],
    data: NDArray,
    realisations: NDArray,
    theory: NDArray,
    fiducial: NDArray,
    *,
    subtract_noise: bool = True,
) -> Bandpowers:
    """Return the bands of the data and of each realisation, with their bandpower windows and their errors.

    Parameters
    ----------
    estimator
        It takes pseudo-spectra to the Dl of every bin.
    combinations
        The spectra to report. The bands are every reported bin of the first, then those of the second, and so on.
    data
        Pseudo-spectra (pair, spectrum, ell) in µK².
    realisations
        The pseudo-spectra (realisation, pair, spectrum, ell) of signal plus noise. There may be none.
    theory, fiducial
        C_ell in µK² of the sky to compare with, and of that of the realisations. Each is (theory spectrum, ell), or
        (pair, spectrum, ell) for several frequencies.
    subtract_noise
        False for spectra that hold no noise on average.
    """
    bins = estimator.bins
    calibration = estimator.calibration
    nbins = int(bins.reported.sum())
    weights = np.array([combination.weights for combination in combinations])
    relative_weights = np.abs(weights) / np.abs(weights).sum(axis=(1, 2), keepdims=True)

    # A band is constrained if every estimate that enters it is.
    unconstrained_weight = np.tensordot(np.abs(weights), ~estimator.constrained, axes=2)
    constrained = (unconstrained_weight == 0)[:, bins.reported].ravel()

    def combine(values: NDArray, by: NDArray = weights) -> NDArray:
        """Take `values` (..., pair, spectrum, bin) to (..., band)."""
        combined = np.einsum("cps,...psb->...cb", by, values[..., bins.reported])
        return combined.reshape(*values.shape[:-3], len(constrained))

    def blanked(values: NDArray) -> NDArray:
        """Put NaN in the bands (..., band) that are not constrained."""
        return np.where(constrained, values, np.nan)

    def bands(values: NDArray) -> NDArray:
        return blanked(combine(values))

    def error(deviations: NDArray) -> NDArray:
        """Take the deviations (group, pair, spectrum, bin) of an `Average` to the error of each band."""
        return blanked(np.linalg.norm(combine(deviations), axis=0))

    def of_bins(values: NDArray) -> NDArray:
        """Give each band the value (bin,) of its bin."""
        return np.tile(values[bins.reported], len(combinations))

    noise_factor = 1.0 if subtract_noise else 0.0
    noise = estimator.noise * noise_factor
    estimates = bands(estimator.decouple(realisations) - noise)

    total = estimator.predict(fiducial) + estimator.held_noise
    variances = [analytic_variance(estimator, total, row)[bins.reported] for row in weights]
    error_analytic = blanked(np.sqrt(np.concatenate(variances)))

    # A response from one sample has no scatter to give its error, which is that of one sky.
    if len(calibration.responses[0].transfer.deviations) != 1:
        error_transfer = error(estimator.transfer_deviations(fiducial))
    elif len(estimates) > 1:
        error_transfer = np.maximum(error_analytic, estimates.std(axis=0, ddof=1))
    else:
        error_transfer = error_analytic

    bandpower_windows = np.tensordot(weights, estimator.windows[:, :, bins.reported], axes=2)
    bandpower_windows = bandpower_windows.reshape(-1, *bandpower_windows.shape[2:])
    reversed_windows = None
    if calibration.coupling.nfields > 1 and any(each.map_a != each.map_b for each in combinations):
        reversed_windows = np.concatenate([estimator.reversed_windows(row)[bins.reported] for row in weights])
        reversed_windows[~constrained] = np.nan
    split_noise = None
    if calibration.split_noise is not None:
        split_noise = bands(estimator.decouple(calibration.split_noise))

    return Bandpowers(
        map_a=np.repeat([combination.map_a for combination in combinations], nbins),
        map_b=np.repeat([combination.map_b for combination in combinations], nbins),
        spectrum=np.repeat([combination.spectrum for combination in combinations], nbins),
        ell_min=of_bins(bins.edges[:-1]),
        ell_max=of_bins(bins.edges[1:] - 1),
        ell_eff=of_bins(bins.centres),
        constrained=constrained,
        Dl=bands(estimator.decouple(data) - noise),
        noise=bands(noise),
        theory=bands(estimator.predict(theory)),
        fiducial=bands(estimator.predict(fiducial)),
        error_analytic=error_analytic,
        error_transfer=error_transfer,
        error_noise=error(estimator.decouple(calibration.noise.deviations) * noise_factor),
        dof=combine(estimator.dof, relative_weights),
        transfer=combine(estimator.transfer, relative_weights),
        windows=np.where(constrained[:, None, None], bandpower_windows, np.nan),
        theory_spectra=tuple(theory_spectra(calibration.coupling.nfields)),
        realisations=estimates,
        split_noise=split_noise,
        reversed_windows=reversed_windows,
    )
