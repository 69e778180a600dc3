"""Bandpowers whose covariance comes from realisations, which pass through the same estimator as the data."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.covariance.analytic import analytic_variance
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.combinations import Combination
from cmbmaster.spectra.components import theory_spectra
from cmbmaster.spectra.estimator import Estimator


def bandpowers(
    estimator: Estimator,
    combinations: Sequence[Combination],
    data: NDArray,
    realisations: NDArray,
    theory: NDArray,
    fiducial: NDArray,
    *,
    subtract_noise: bool = True,
) -> Bandpowers:
    """The bands of the data and of each realisation: every reported bin of each of `combinations`.

    Parameters
    ----------
    data
        Pseudo-spectra (pair, spectrum, ell) in µK².
    realisations
        Those of signal plus noise, (realisation, pair, spectrum, ell). There may be none.
    theory, fiducial
        C_ell (theory spectrum, ell) in µK²: the sky to compare with, and that of the realisations.
    subtract_noise
        False for spectra that hold none.
    """
    bins, calibration = estimator.bins, estimator.calibration
    weights = np.array([each.weights for each in combinations])
    nbins = int(bins.reported.sum())
    constrained = (np.tensordot(np.abs(weights), ~estimator.constrained, axes=2) == 0)[:, bins.reported].ravel()

    def combine(values: NDArray, by: NDArray = weights) -> NDArray:
        combined = np.einsum("cps,...psb->...cb", by, values[..., bins.reported])
        return combined.reshape(*values.shape[:-3], len(constrained))

    def bands(values: NDArray) -> NDArray:
        return np.where(constrained, combine(values), np.nan)

    def error(deviations: NDArray) -> NDArray:
        return np.where(constrained, np.linalg.norm(combine(deviations), axis=0), np.nan)

    def per_bin(values: NDArray) -> NDArray:
        return np.tile(values[bins.reported], len(combinations))

    noise = estimator.noise * subtract_noise
    total = estimator.predict(fiducial) + estimator.held_noise
    variance = np.concatenate([analytic_variance(estimator, total, each)[bins.reported] for each in weights])
    shares = np.abs(weights) / np.abs(weights).sum(axis=(1, 2), keepdims=True)
    windows = np.tensordot(weights, estimator.windows[:, :, bins.reported], axes=2)
    estimates = bands(estimator.decouple(realisations) - noise)
    analytic, transfer = (
        np.where(constrained, np.sqrt(variance), np.nan),
        error(estimator.transfer_deviations(fiducial)),
    )
    if len(calibration.responses[0].transfer.deviations) == 1:  # one sample has no scatter, and errs as one sky does
        transfer = np.maximum(analytic, estimates.std(axis=0, ddof=1)) if len(estimates) > 1 else analytic
    return Bandpowers(
        map_a=np.repeat([each.map_a for each in combinations], nbins),
        map_b=np.repeat([each.map_b for each in combinations], nbins),
        spectrum=np.repeat([each.spectrum for each in combinations], nbins),
        ell_min=per_bin(bins.edges[:-1]),
        ell_max=per_bin(bins.edges[1:] - 1),
        ell_eff=per_bin(bins.centres),
        constrained=constrained,
        Dl=bands(estimator.decouple(data) - noise),
        noise=bands(noise),
        theory=bands(estimator.predict(theory)),
        fiducial=bands(estimator.predict(fiducial)),
        error_analytic=analytic,
        error_transfer=transfer,
        error_noise=error(estimator.decouple(calibration.noise.deviations) * subtract_noise),
        dof=combine(estimator.dof, shares),
        transfer=combine(estimator.transfer, shares),
        windows=np.where(constrained[:, None, None], windows.reshape(-1, *windows.shape[2:]), np.nan),
        theory_spectra=tuple(theory_spectra(calibration.coupling.nfields)),
        realisations=estimates,
        split_noise=None if calibration.split_noise is None else bands(estimator.decouple(calibration.split_noise)),
    )
