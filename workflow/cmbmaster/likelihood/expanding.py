"""Where a fit expands CAMB, and the test of the result.

Linear expansions lead to the best fit. There a quadratic one is fitted to calls that are spread wider than the
posterior, and exact calls within the posterior measure its errors. If those matter, a cubic one takes its place. An
expansion that was made for another fit is kept if it holds for this one too.
"""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.likelihood.boltzmann import PRIMORDIAL, Boltzmann
from cmbmaster.likelihood.expansion import Expansion, Region, coordinates
from cmbmaster.likelihood.proposals import Proposal
from cmbmaster.likelihood.results import MOST_OUTSIDE, MOST_SCATTER, Exactness, Posterior

if TYPE_CHECKING:
    from cmbmaster.likelihood.fit import Fit

_MOST_LINEAR, _MOST_CURVED = 6, 3  # expansions of each sort
_LINEAR_REACH = 3.0  # in `Boltzmann.steps`: how far a linear expansion tells where the posterior is
_LEAST_WIDTH = 0.2  # of a region in any direction, in those steps
_BENDING = 0.1  # of each parameter's σ. It is added to a region, as a long posterior is seldom straight
_SPREAD = 1.3  # of the calls that a polynomial is fitted to, in σ of the region
_CALLS_PER_TERM = 1.7
_DRAWS = 512


def expansion_for(fit: "Fit", given: Boltzmann | Expansion) -> Expansion:
    """An expansion that holds in the posterior of a `fit`: the `given` one, if it is one and does."""
    fit._require_free()
    camb, wanted = given.camb if isinstance(given, Expansion) else given, fit.requirements
    if max(wanted.values(), default=0) > camb.lmax or not set(wanted) <= set(camb.needed):
        given = replace(camb, lmax=max(wanted.values()), needed=tuple(wanted))
    if isinstance(given, Expansion):
        found = _Guess.of(fit, given)
        if found.is_covered and found.is_accurate:
            return given
        if found.is_covered:
            return _curved(fit, found)
        return _curved(fit, _approached(fit, given.camb, found.best, given.calls))
    values = fit._parameters.values(fit._parameters.start[None])
    return _curved(fit, _approached(fit, given, np.array([values[name][0] for name in given.names]), 0))


def reweighted(fit: "Fit", expansion: Expansion, posterior: Posterior) -> Posterior:
    """A `posterior` that was sampled on an `expansion`, weighted by what its exact calls say of its errors."""
    corrected = fit.with_theory(replace(expansion, is_corrected=True))
    log_ratio = corrected.log_posterior(posterior.samples) - posterior.log_posterior
    result = posterior.reweighted(log_ratio)
    exactness = Exactness(
        exact_calls=len(expansion.tested),
        shift_sigma=float(np.max(np.abs(result.mean - posterior.mean) / np.maximum(posterior.error, 1e-300))),
        scatter=float(result.weights.std()),
        outside=_outside(expansion.region, _of_camb(fit, expansion.camb, posterior.samples)),
    )
    return replace(result, exactness=exactness)


@dataclass(frozen=True, eq=False)
class _Guess:
    """What an `expansion` says of the posterior of a `fit`, with no chain.

    `best` has CAMB's parameters at the best fit, and `draws` (draw, parameter) has all the free ones about it.
    """

    fit: "Fit"
    expansion: Expansion
    best: NDArray
    draws: NDArray

    @classmethod
    def of(cls, fit: "Fit", expansion: Expansion) -> "_Guess":
        fit = fit.with_theory(expansion)
        # Probabilities that make the proposal's logistic draws Gaussian.
        uniform = scipy.special.expit(_normal(_DRAWS, len(fit.names), seed=0) / 0.6)
        draws = Proposal.about(fit._peak, fit._parameters).draw(uniform[None])[0][0]
        return cls(fit, expansion, _of_camb(fit, expansion.camb, fit._peak.points)[0], draws)

    @property
    def points(self) -> NDArray:
        """CAMB's parameters (draw, parameter) in the `draws`."""
        return _of_camb(self.fit, self.expansion.camb, self.draws)

    @property
    def is_covered(self) -> bool:
        """Whether the posterior is within the expansion's region."""
        return _outside(self.expansion.region, self.points) < MOST_OUTSIDE / 2

    @property
    def is_accurate(self) -> bool:
        """Whether the expansion's errors hardly change the posterior."""
        corrected = self.fit.with_theory(replace(self.expansion, is_corrected=True))
        plain, changed = (each.log_posterior(self.draws) for each in (self.fit, corrected))
        # Where the posterior bends, many draws miss it, and would make too much of the errors.
        likely = np.isfinite(plain) & (plain >= np.median(plain))
        return bool(np.std(changed[likely] - plain[likely]) < MOST_SCATTER / 2)

    @property
    def region(self) -> Region:
        """The region that an expansion for this posterior should have."""
        camb, points = self.expansion.camb, coordinates(self.expansion.camb.names, self.points)
        covariance = np.atleast_2d(np.cov(points.T))
        least = (_LEAST_WIDTH * _steps(camb, self.best)) ** 2 + _BENDING**2 * np.diag(covariance)
        return Region(camb.names, points.mean(axis=0), np.linalg.cholesky(covariance + np.diag(least)))


def _approached(fit: "Fit", camb: Boltzmann, point: NDArray, calls: int) -> _Guess:
    """The posterior, by linear expansions from a `point` on, after so many `calls`."""
    size = len(camb.names)
    lower, upper = _limits(fit, camb)
    for _ in range(_MOST_LINEAR):
        region = Region(camb.names, coordinates(camb.names, point[None])[0], np.diag(_steps(camb, point)))
        # Each step leads away from the nearer limit. The primordial ones come first, to share the point's transfers.
        steps = np.diag(np.where(upper - point > point - lower, 0.3, -0.3))[::-1]
        points = np.clip(region.points(np.vstack([np.zeros(size), steps])), lower, upper)
        many = _within(region.points(0.5 * _normal(3 * _terms(size, 2), size, seed=1)), lower, upper)
        linear = Expansion.through(camb, region, 1, points, many)
        calls += linear.calls
        found = _Guess.of(fit, replace(linear, calls=calls))
        move = region.units(found.best[None])
        if np.abs(move).max() < _LINEAR_REACH:
            break
        point = np.clip(region.points(move * min(1, 3 * _LINEAR_REACH / np.abs(move).max()))[0], lower, upper)
    return found


def _curved(fit: "Fit", found: _Guess) -> Expansion:
    """A tested expansion about the posterior that was `found`. If none holds it is the last, and the chain says so."""
    camb, degree = found.expansion.camb, 2
    size = len(camb.names)
    for attempt in range(1, _MOST_CURVED + 1):
        region, limits = found.region, _limits(fit, camb)
        points = _within(region.points(_SPREAD * _design(camb, degree)), *limits)
        many = _within(region.points(_SPREAD * _normal(3 * _terms(size, degree + 1), size, seed=1)), *limits)
        expansion = Expansion.through(camb, region, degree, points, many).anchored()
        found = _Guess.of(fit, replace(expansion, calls=expansion.calls + found.expansion.calls))
        if not found.is_covered and attempt < _MOST_CURVED:
            continue
        found = replace(found, expansion=found.expansion.tested_at(found.points[: 2 * size + 4]))
        if found.is_accurate or degree == 3:
            break
        degree = 3
    return found.expansion


def _design(camb: Boltzmann, degree: int) -> NDArray:
    """Where (call, parameter) to call CAMB for a polynomial of this `degree`, in σ.

    If there are primordial parameters, pairs of calls differ only in those, as the region's root is triangular.
    """
    size, slow = len(camb.names), sum(name not in PRIMORDIAL for name in camb.names)
    units = _normal(2 * math.ceil(_CALLS_PER_TERM * _terms(size, degree) / 2 + 1), size, seed=2)
    if len(units) / 2 >= 1.5 * _terms(slow, degree) and slow:
        units[:, :slow] = np.repeat(_normal(len(units) // 2, slow, seed=3), 2, axis=0)
    return units


def _terms(size: int, degree: int) -> int:
    """The number of monomials of so many variables, up to a `degree`."""
    return math.comb(size + degree, degree)


def _normal(count: int, size: int, *, seed: int) -> NDArray:
    """Points (count, size) of a unit Gaussian, spread more evenly than by chance. So are the first few of them."""
    return scipy.special.ndtri(scipy.stats.qmc.Sobol(size, rng=seed).random_base2(count.bit_length())[:count])


def _within(points: NDArray, lower: NDArray, upper: NDArray) -> NDArray:
    """Some `points`, with those beyond a limit mirrored in it."""
    return np.clip(points + 2 * (np.clip(points, lower, upper) - points), lower, upper)


def _steps(camb: Boltzmann, point: NDArray) -> NDArray:
    """`Boltzmann.steps` at a `point`, in the expansion's coordinates."""
    return np.diff(coordinates(camb.names, np.array([point, point + camb.steps])), axis=0)[0]


def _limits(fit: "Fit", camb: Boltzmann) -> tuple[NDArray, NDArray]:
    """The range (parameter,) in which CAMB may be called: that of the default prior, or the fit's if it is wider."""
    parameters = fit._parameters
    ends = _of_camb(fit, camb, np.array([parameters.lower, parameters.upper]))
    defaults = np.array([(camb.priors[name].min, camb.priors[name].max) for name in camb.names])
    return np.minimum(ends[0], defaults[:, 0]), np.maximum(ends[1], defaults[:, 1])


def _of_camb(fit: "Fit", camb: Boltzmann, points: NDArray) -> NDArray:
    """CAMB's parameters (point, parameter), free or not, at some `points` of a `fit`."""
    values = fit._parameters.values(points)
    return np.transpose([values[name] for name in camb.names])


def _outside(region: Region, points: NDArray) -> float:
    """The fraction of some `points` that are farther from a `region`'s centre than any call is likely to have been."""
    farthest = _SPREAD**2 * scipy.special.chdtri(len(region.names), 0.005)
    return float(np.mean(np.sum(region.units(points) ** 2, axis=1) > farthest))
