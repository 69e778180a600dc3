"""An analytic covariance, corrected by too few realisations to give one of their own.

The realisations are *whitened* by the analytic matrix, so that their covariance is the identity if it is right. Only
what they can measure of the departure is kept: variances and near correlations that are smooth in ell, and *spikes*,
which are single modes that stand out of the sampling noise. The result is positive definite for any number of bands.

A *root* of a covariance is a matrix R for which that is R Rᵀ. An argument `spectra` has the indices of the bands of
each spectrum, `ell` (band,) the centres of their bins, and `dof` the number of independent realisations less 1.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray

# The smooth departures that are considered: their sizes, their correlation lengths in ln(ell), and the powers of ell by
# which they shrink.
_AMPLITUDES = 0.02 * 2.0 ** np.arange(10)
_LENGTHS = (0.1, 0.3, 1.0, 3.0, 30.0)
_FALLS = (0.0, 0.7, 1.5)

# The prior chances of a departure: in a spectrum's variances, in the correlations of its bins by how far apart they
# are, and in the correlations of two spectra in the same bin.
_CHANCE_IN_VARIANCES = 0.7
_CHANCE_BY_LAG = {1: 0.5, 2: 0.125}
_CHANCE_BETWEEN_SPECTRA = 0.1

_LEAST_EIGENVALUE = 1e-9  # of the analytic correlations
_LEAST_FRACTION = 0.05  # of a mode's variance, which the corrected correlations must leave
_ROUNDS = 4  # of fitting the smooth departures and the spikes in turn
_SPIKE_MARGIN = 3.0  # in Tracy-Widom units: chance passes it about twice in a thousand


def corrected(
    analytic: NDArray, realisations: NDArray, spectra: NDArray, ell: NDArray, worth: int | None = None
) -> NDArray:
    """Return the hybrid covariance (band, band): an analytic one, corrected as far as some realisations can tell.

    Parameters
    ----------
    analytic
        (band, band). A band to which it gives no variance gets that of the realisations, and no correlations.
    realisations
        (realisation, band), all finite.
    spectra
        (band,): a number for the spectrum, of one pair of maps, to which each band belongs.
    ell
        (band,): the centre of each band's bin.
    worth
        The number of independent realisations that would be as accurate, if these are siblings from common draws.
    """
    covariance = np.diag(realisations.var(axis=0, ddof=1))
    used = np.diag(analytic) > 0
    if not used.any():
        return covariance

    root = _triangular_root(analytic[np.ix_(used, used)])
    offsets = (realisations - realisations.mean(axis=0))[:, used]
    white = np.linalg.solve(root, offsets.T).T

    bands_of_spectra = [np.flatnonzero(spectra[used] == number) for number in np.unique(spectra[used])]
    dof = (worth or len(white)) - 1
    root = root @ _departure_root(white, bands_of_spectra, ell[used], dof)
    covariance[np.ix_(used, used)] = root @ root.T
    return covariance


def _triangular_root(covariance: NDArray) -> NDArray:
    """Return the Cholesky root of a `covariance`, once any eigenvalues that are not positive have been made so.

    With a triangular root each whitened band is what the earlier ones leave unexplained. So maps that see one sky stay
    as closely correlated when their variances are corrected.
    """
    error = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(error, error))
    correlation = vectors * np.maximum(np.abs(values), _LEAST_EIGENVALUE) @ vectors.T
    return error[:, None] * np.linalg.cholesky(correlation)


def _departure_root(white: NDArray, spectra: Sequence[NDArray], ell: NDArray, dof: int) -> NDArray:
    """Return a root (band, band) of the covariance of the whitened realisations `white` (realisation, band).

    A spike also looks like variances and near correlations. So those are fitted again once it is taken out.
    """
    without_spikes = white
    for _ in range(_ROUNDS):
        scale = np.sqrt(_variances(without_spikes, spectra, ell, dof))
        root = scale[:, None] * _correlation_root(without_spikes / scale, spectra, ell, dof)

        unit = np.linalg.solve(root, white.T).T
        modes, seen_variances, best_variances = _spikes(unit, dof)
        if len(modes) == 0:
            break
        without_spikes = (unit + unit @ modes.T * (seen_variances**-0.5 - 1) @ modes) @ root.T
    return root + root @ modes.T * (np.sqrt(best_variances) - 1) @ modes


def _variances(white: NDArray, spectra: Sequence[NDArray], ell: NDArray, dof: int) -> NDArray:
    """Return the variances (band,) of realisations (realisation, band), smoothed in ell within each spectrum."""
    measured = np.maximum((white**2).sum(axis=0) / (len(white) - 1), 1e-12)
    logs = np.log(measured) + 1 / dof  # the logarithm of a sample's variance is low by that much on average

    variances = np.empty(len(ell))
    for bands in spectra:
        variances[bands] = np.exp(smooth(logs[None, bands], ell[bands], 2 / (dof - 1), _CHANCE_IN_VARIANCES)[0])
    return variances


def _correlation_root(white: NDArray, spectra: Sequence[NDArray], ell: NDArray, dof: int) -> NDArray:
    """Return a root of the smoothed correlation matrix of realisations (realisation, band) with variances near 1."""
    unit = white / (np.linalg.norm(white, axis=0) + 1e-300)
    correlation = np.eye(len(ell))
    for (chance, centres), diagonals in _diagonals(spectra, ell).items():
        if not centres:
            continue
        measured = np.array([np.einsum("rb,rb->b", unit[:, one], unit[:, other]) for one, other in diagonals])

        # Fisher's transformation makes the scatter of a correlation coefficient Gaussian, and independent of its value.
        transformed = np.arctanh(np.clip(measured, -1 + 1e-9, 1 - 1e-9))
        smoothed = np.tanh(smooth(transformed, np.array(centres), 1 / (dof - 2), chance))
        for (one, other), coefficients in zip(diagonals, smoothed, strict=True):
            correlation[one, other] = correlation[other, one] = coefficients

    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, _LEAST_FRACTION))
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def _diagonals(
    spectra: Sequence[NDArray], ell: NDArray
) -> dict[tuple[float, tuple[float, ...]], list[tuple[NDArray, NDArray]]]:
    """Return the diagonals of the correlation matrix that are corrected, each as the indices of its rows and columns.

    They are keyed by their prior chance of a departure and by their multipoles, as those alike are smoothed together.
    """
    diagonals = defaultdict(list)
    for bands in spectra:
        for lag, chance in _CHANCE_BY_LAG.items():
            diagonals[chance, tuple(ell[bands[lag:]])].append((bands[:-lag], bands[lag:]))
    for one, other in combinations(spectra, 2):
        common, in_one, in_other = np.intersect1d(ell[one], ell[other], return_indices=True)
        diagonals[_CHANCE_BETWEEN_SPECTRA, tuple(common)].append((one[in_one], other[in_other]))
    return diagonals


def _spikes(unit: NDArray, dof: int) -> tuple[NDArray, NDArray, NDArray]:
    """Find the modes with too much variance in realisations (realisation, band) whose covariance should be 1.

    Sampling noise alone spreads the eigenvalues up to the Marchenko-Pastur edge, so only those above it are real.

    Returns
    -------
    tuple
        The modes (mode, band), their variances in this sample, and the true variances that are expected along them.
    """
    nbands = unit.shape[1]
    _, singular, modes = np.linalg.svd(unit / np.sqrt(len(unit) - 1), full_matrices=False)
    edge = np.sqrt(dof) + np.sqrt(nbands)
    threshold = (edge**2 + _SPIKE_MARGIN * edge * np.cbrt(dof**-0.5 + nbands**-0.5)) / dof
    real = singular**2 > threshold
    seen = singular[real] ** 2

    # A true mode of variance 1 + excess is seen with more, and in a direction that only partly overlaps its own.
    ratio = nbands / dof
    excess = (seen + 1 - ratio + np.sqrt((seen + 1 - ratio) ** 2 - 4 * seen)) / 2 - 1
    squared_overlap = (1 - ratio / excess**2) / (1 + ratio / excess)
    return modes[real], seen, 1 + excess * squared_overlap


def smooth(series: NDArray, ell: NDArray, noise: float, chance: float) -> NDArray:
    """Return the posterior means (series, point) of some noisy series that may be smooth functions of ell, or zero.

    Parameters
    ----------
    series, ell
        The measurements (series, point), and their multipoles (point,).
    noise
        The variance of each measurement.
    chance
        The prior probability that a series is a Gaussian process in ln(ell), of unknown size and length, and not zero.
    """
    x = np.log(ell / ell.min())
    log_prior = np.log(chance / (len(_AMPLITUDES) * len(_LENGTHS) * len(_FALLS)))

    # A running mean over the models, weighted by their evidence. The first model is that the series is zero.
    log_total = np.log(1 - chance) - ((series**2).sum(axis=1) / noise + len(x) * np.log(noise)) / 2
    mean = np.zeros_like(series)
    for length, fall in product(_LENGTHS, _FALLS):
        distance = np.sqrt(3) * np.abs(x[:, None] - x) / length
        kernel = (1 + distance) * np.exp(-distance - fall * (x[:, None] + x))  # Matérn 3/2, shrinking with ell
        values, vectors = np.linalg.eigh(kernel)
        rotated = series @ vectors
        for amplitude in _AMPLITUDES:
            variances = amplitude**2 * np.maximum(values, 0) + noise
            log_evidence = log_prior - ((rotated**2 / variances).sum(axis=1) + np.log(variances).sum()) / 2
            log_total = np.logaddexp(log_total, log_evidence)
            filtered = rotated * (1 - noise / variances) @ vectors.T
            mean += np.exp(log_evidence - log_total)[:, None] * (filtered - mean)
    return mean
