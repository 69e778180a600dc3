"""An analytic covariance, corrected by too few realisations to give one of their own.

The realisations are whitened by the analytic matrix, so that their covariance is the identity if it is right. Only
what they can measure of the departure is kept: variances and near correlations that are smooth in ell, and single
modes that stand out of the sampling noise. The result is positive definite for any number of bands.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray

_AMPLITUDES = 0.02 * 2.0 ** np.arange(10)  # of the smooth departures that are considered
_LENGTHS = (0.1, 0.3, 1.0, 3.0, 30.0)  # their correlation lengths in ln(ell)
_FALLS = (0.0, 0.7, 1.5)  # the powers of ell by which they shrink
_LAGS = (1, 2)  # between the bins of one spectrum whose correlation is corrected
_LEAST_EIGENVALUE = 1e-9  # of the analytic correlations
_LEAST_SHARE = 0.05  # of a mode's variance, which the corrected correlations must leave
_ROUNDS = 4
_SPIKE_MARGIN = 3.0  # in Tracy-Widom units: chance passes it about twice in a thousand


def corrected(
    analytic: NDArray, realisations: NDArray, spectra: NDArray, ell: NDArray, worth: int | None = None
) -> NDArray:
    """The hybrid covariance (band, band).

    `analytic` is (band, band) and `realisations` is (realisation, band), all finite. `spectra` (band,) numbers the
    spectrum of a pair of maps to which each band belongs, and `ell` (band,) is the centre of its bin. `worth` is the
    number of independent realisations that they are worth, if they are siblings.
    """
    result, used = np.diag(realisations.var(axis=0, ddof=1)), np.diag(analytic) > 0
    if used.any():
        root = _triangular_root(analytic[np.ix_(used, used)])
        white = np.linalg.solve(root, (realisations - realisations.mean(axis=0))[:, used].T).T
        rows = [np.flatnonzero(spectra[used] == each) for each in np.unique(spectra[used])]
        root = root @ _departure_root(white, rows, ell[used], (worth or len(white)) - 1)
        result[np.ix_(used, used)] = root @ root.T
    return result


def _triangular_root(covariance: NDArray) -> NDArray:
    """Each whitened band is what the earlier ones leave of it. So maps that share a sky still do once corrected."""
    error = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(error, error))
    return error[:, None] * np.linalg.cholesky(vectors * np.maximum(np.abs(values), _LEAST_EIGENVALUE) @ vectors.T)


def _departure_root(white: NDArray, rows: Sequence[NDArray], ell: NDArray, dof: int) -> NDArray:
    """A root of the covariance of whitened realisations (realisation, band).

    A strong mode also looks like variances and near correlations. So those are fitted again once it is taken out.
    """
    rest = white
    for _ in range(_ROUNDS):
        scale = np.sqrt(_variances(rest, rows, ell, dof))
        root = scale[:, None] * _correlation_root(rest / scale, rows, ell, dof)
        unit = np.linalg.solve(root, white.T).T
        modes, seen, variances = _spikes(unit, dof)
        if not len(modes):
            break
        rest = (unit + unit @ modes.T * (seen**-0.5 - 1) @ modes) @ root.T
    return root + root @ modes.T * (np.sqrt(variances) - 1) @ modes


def _variances(white: NDArray, rows: Sequence[NDArray], ell: NDArray, dof: int) -> NDArray:
    logs = (
        np.log(np.maximum((white**2).sum(axis=0) / (len(white) - 1), 1e-12)) + 1 / dof
    )  # the logarithm is low by 1 / dof
    variances = np.empty(len(ell))
    for each in rows:
        variances[each] = np.exp(smooth(logs[None, each], ell[each], 2 / (dof - 1), chance=0.7)[0])
    return variances


def _correlation_root(white: NDArray, rows: Sequence[NDArray], ell: NDArray, dof: int) -> NDArray:
    """A root of the correlation matrix of realisations (realisation, band) whose variances are about 1."""
    correlation = np.eye(len(ell))
    unit = white / (np.linalg.norm(white, axis=0) + 1e-300)
    series = defaultdict(list)
    for each, lag in product(rows, _LAGS):
        series[0.5 / lag**2, *ell[each[lag:]]].append((each[:-lag], each[lag:]))
    for one, other in combinations(rows, 2):
        common, i, j = np.intersect1d(ell[one], ell[other], return_indices=True)
        series[0.1, *common].append((one[i], other[j]))
    for (chance, *centres), places in series.items():
        if centres:
            i, j = np.array(places).transpose(1, 0, 2)
            measured = np.array([np.einsum("rb,rb->b", unit[:, a], unit[:, b]) for a, b in places])
            fisher = np.arctanh(np.clip(measured, -1 + 1e-9, 1 - 1e-9))
            correlation[i, j] = correlation[j, i] = np.tanh(smooth(fisher, np.array(centres), 1 / (dof - 2), chance))
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, _LEAST_SHARE))
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def _spikes(unit: NDArray, dof: int) -> tuple[NDArray, NDArray, NDArray]:
    """The modes (mode, band) above the Marchenko-Pastur edge, their variances, and those that best fit the truth."""
    size = unit.shape[1]
    _, singular, modes = np.linalg.svd(unit / np.sqrt(len(unit) - 1), full_matrices=False)
    edge, ratio = np.sqrt(dof) + np.sqrt(size), size / dof
    real = singular**2 > (edge**2 + _SPIKE_MARGIN * edge * np.cbrt(dof**-0.5 + size**-0.5)) / dof
    seen = singular[real] ** 2
    excess = (seen + 1 - ratio + np.sqrt((seen + 1 - ratio) ** 2 - 4 * seen)) / 2 - 1
    overlap = (1 - ratio / excess**2) / (1 + ratio / excess)  # of the sample's mode with the true one, squared
    return modes[real], seen, 1 + excess * overlap


def smooth(series: NDArray, ell: NDArray, noise: float, chance: float) -> NDArray:
    """The posterior means of noisy `series` (series, point) at multipoles `ell` (point,), whose variance is `noise`.

    With probability `chance` a series is a Gaussian process in ln(ell) of unknown size and length, and otherwise 0.
    """
    x = np.log(ell / ell.min())
    prior = np.log(chance / (len(_AMPLITUDES) * len(_LENGTHS) * len(_FALLS)))
    evidence = np.log(1 - chance) - ((series**2).sum(axis=1) / noise + len(x) * np.log(noise)) / 2
    mean = np.zeros_like(series)
    for length, fall in product(_LENGTHS, _FALLS):
        distance = np.sqrt(3) * np.abs(x[:, None] - x) / length
        values, vectors = np.linalg.eigh((1 + distance) * np.exp(-distance - fall * (x[:, None] + x)))
        rotated = series @ vectors
        for amplitude in _AMPLITUDES:
            total = amplitude**2 * np.maximum(values, 0) + noise
            own = prior - ((rotated**2 / total).sum(axis=1) + np.log(total).sum()) / 2
            evidence = np.logaddexp(evidence, own)
            mean += np.exp(own - evidence)[:, None] * (rotated * (1 - noise / total) @ vectors.T - mean)
    return mean
