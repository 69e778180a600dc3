"""A fit's posterior for each of many sets of data whose truth is known, which gives its bias and its coverage.

No chain is run. All the sets climb to their best fits together. Points are then drawn about each, weighted by the exact
posterior, and drawn again from their own mean and covariance until they are worth enough independent samples.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from cmbmaster.likelihood.priors import Parameters
from cmbmaster.likelihood.proposals import Proposal
from cmbmaster.likelihood.search import Misfit, chi_squared, find_peaks

if TYPE_CHECKING:
    from pandas import DataFrame

_WANTED = 100  # independent samples of each posterior
_DRAWS = 128  # in a round
_MOST_ROUNDS = 10
_SETS_AT_ONCE = 16
_TOLERANCE = 2e-3  # of χ²


@dataclass(frozen=True, eq=False)
class Trial:
    """The fits of some realisations of a known sky.

    Attributes
    ----------
    names, cosmology : tuple of str
        The free parameters, and those of them that are the theory's.
    truth : numpy.ndarray
        (parameter,).
    best, mean, error : numpy.ndarray
        (realisation, parameter): the best fit, and the posterior's mean and standard deviation.
    rank : numpy.ndarray
        (realisation, parameter): the posterior's probability below the truth, which should be uniform from 0 to 1.
    chi2 : numpy.ndarray
        (realisation,): -2 ln of the posterior at the best fit, relative to that of a perfect fit.
    independent_samples : numpy.ndarray
        (realisation,): what the weighted samples of each posterior are worth.
    failed : int
        How many more realisations had no likelihood in this form, and are left out.
    """

    names: tuple[str, ...]
    cosmology: tuple[str, ...]
    truth: NDArray
    best: NDArray
    mean: NDArray
    error: NDArray
    rank: NDArray
    chi2: NDArray
    independent_samples: NDArray
    failed: int = 0

    def __len__(self) -> int:
        return len(self.chi2)

    @property
    def sigma(self) -> NDArray:
        """The rms (parameter,) of the posteriors' standard deviations."""
        return np.sqrt(np.mean(self.error**2, axis=0))

    @property
    def bias(self) -> NDArray:
        """The mean (parameter,) of the best fits less the truth, in units of `sigma`."""
        return (self.best.mean(axis=0) - self.truth) / self.sigma

    @property
    def bias_error(self) -> NDArray:
        """The error (parameter,) of `bias` from the number of realisations, if they are independent."""
        return self.best.std(axis=0, ddof=1) / np.sqrt(len(self)) / self.sigma

    def coverage(self, probability: float) -> NDArray:
        """The fraction (parameter,) of the central intervals of this `probability` that hold the truth."""
        return np.mean(np.abs(self.rank - 0.5) < probability / 2, axis=0)

    def summary(self) -> "DataFrame":
        """A pandas table with the columns parameter, truth, sigma, bias, bias_error, coverage_68 and coverage_95."""
        from pandas import DataFrame

        columns = {name: getattr(self, name) for name in ("truth", "sigma", "bias", "bias_error")}
        coverages = {"coverage_68": self.coverage(0.68), "coverage_95": self.coverage(0.95)}
        return DataFrame({"parameter": self.names, **columns, **coverages})


def fit_all(
    misfit: Misfit,
    parameters: Parameters,
    cosmology: tuple[str, ...],
    truth: NDArray,
    count: int,
    rng: np.random.Generator,
) -> Trial:
    """Fit `count` sets of data, which `misfit` knows by their indices, that were made at the point `truth`."""
    # A start on an edge would hide the parameters that act only through that one.
    start = truth + 0.01 * (parameters.start - truth) * ((truth <= parameters.lower) | (truth >= parameters.upper))
    peaks = find_peaks(misfit, parameters, np.tile(start, (count, 1)), np.arange(count), _TOLERANCE)
    laplace = Proposal.about(peaks, parameters)
    mean, covariance = laplace.mean, laplace.covariance

    # Each round gives an estimate of 1, x, x² and x < truth, and counts as much as its samples are worth.
    sums = np.zeros((4, count, len(parameters)))
    unfinished = np.flatnonzero(np.isfinite(peaks.chi2))
    for _ in range(_MOST_ROUNDS):
        if not len(unfinished):
            break
        for some in np.array_split(unfinished, -(-len(unfinished) // _SETS_AT_ONCE)):
            proposal = Proposal(parameters, mean[some], covariance[some])
            points, log_density = proposal.draw(rng.random((len(some), _DRAWS, len(parameters))))
            chi2 = chi_squared(misfit(points.reshape(-1, len(parameters)), np.repeat(some, _DRAWS)))
            weights = _worth(-chi2.reshape(len(some), -1) / 2 - log_density)
            offsets = points - truth
            for total, values in zip(sums, (np.ones_like(offsets), offsets, offsets**2, offsets < 0), strict=True):
                total[some] += np.einsum("sp,spk->sk", weights, values)
            mean[some], covariance[some] = _adapted(proposal, points, weights)
        unfinished = unfinished[sums[0, unfinished, 0] < _WANTED]

    kept = sums[0, :, 0] > 0
    offset, square, rank = sums[1:, kept] / sums[0, kept]
    error = np.sqrt(np.maximum(square - offset**2, 0))
    fits = peaks.points[kept], truth + offset, error, rank, peaks.chi2[kept], sums[0, kept, 0]
    return Trial(parameters.names, cosmology, truth, *fits, int(np.sum(~kept)))


def _worth(log_weights: NDArray) -> NDArray:
    """Weights (set, point) that sum to the number of independent samples that each set is worth."""
    weights = np.exp(log_weights - np.maximum(log_weights.max(axis=1, keepdims=True), -1e300))
    return weights * weights.sum(axis=1, keepdims=True) / np.maximum(np.sum(weights**2, axis=1, keepdims=True), 1)


def _adapted(proposal: Proposal, points: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """The mean and the covariance of a `proposal`, moved towards those of `points` as far as their `weights` bear."""
    inertia = 10.0 + 2 * points.shape[-1]
    total = inertia + weights.sum(axis=1)[:, None]
    offsets = points - proposal.mean[:, None]
    weighted = offsets * weights[..., None]
    shift = weighted.sum(axis=1) / total
    covariance = (inertia * proposal.covariance + weighted.mT @ offsets) / total[..., None]
    return proposal.mean + shift, covariance - shift[:, :, None] * shift[:, None]
