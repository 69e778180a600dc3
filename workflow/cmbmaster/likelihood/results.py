"""What a fit gives: its best point, and its posterior. Both are plain arrays and numbers."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from cmbmaster.likelihood.sampling import Convergence
from cmbmaster.likelihood.theories import AMPLITUDES

if TYPE_CHECKING:
    from pandas import DataFrame

COLUMNS = ("parameter", "best", "mean", "error", "lower_95", "upper_95")  # of parameters.csv
MOST_PRESSURE = 3.0  # in σ: how far the data may prefer a value beyond a prior's edge
LEAST_PTE = 1e-3
MOST_SHIFT, MOST_SCATTER, MOST_OUTSIDE = 0.1, 0.3, 0.02  # of an `Exactness`
INEXACT_REMEDY = "Fix or narrow the priors of parameters that the data hardly constrain, or use the Cobaya class."
_EDGE_DENSITY = 0.1465  # of the peak: that of a Gaussian at the ends of its 95% interval
_EDGE_WIDTH = 0.3  # in σ: the stretch over which a density is measured


@dataclass(frozen=True, eq=False)
class BestFit:
    """The point where a fit's posterior is highest.

    Attributes
    ----------
    names : tuple of str
        The free parameters.
    point : numpy.ndarray
        (parameter,): their values. `values` has them by name.
    covariance : numpy.ndarray
        (parameter, parameter), from the curvature there and the widths of the priors.
    pressure : numpy.ndarray
        (parameter,): for one that is at an edge of its prior, by how many σ the data prefer a value beyond it. It is
        negative at the lower edge, and 0 away from both.
    expected, cmb : numpy.ndarray
        (band,) in µK²: the Dl of the whole model in the bands of `Fit.bandpowers`, and of its CMB alone.
    residuals : numpy.ndarray
        (band,) in µK²: the data less `expected`.
    chi2, dof, pte : float
        The χ² of the bands and the Gaussian priors, their number less that of the parameters which they constrain,
        and the probability of a greater χ². That allows for the number of realisations behind the covariance.
    """

    names: tuple[str, ...]
    point: NDArray
    covariance: NDArray
    pressure: NDArray
    expected: NDArray
    cmb: NDArray
    residuals: NDArray
    chi2: float
    dof: float
    pte: float

    @property
    def values(self) -> dict[str, float]:
        """The value of each free parameter, by its name."""
        return dict(zip(self.names, self.point.tolist(), strict=True))


@dataclass(frozen=True)
class Exactness:
    """What exact calls of CAMB say of the expansion on which a chain was run.

    Attributes
    ----------
    exact_calls
        Their number. It is 0 if the theory was not an expansion.
    shift_sigma
        The most that their weights moved any parameter's mean.
    scatter
        The standard deviation of those weights. No weights that scatter so little can move a mean by more σ.
    outside
        The fraction of the samples that lie beyond the region where CAMB was called.
    """

    exact_calls: int = 0
    shift_sigma: float = 0.0
    scatter: float = 0.0
    outside: float = 0.0

    @property
    def holds(self) -> bool:
        """Whether the shift is under 0.1 σ, the scatter under 0.3, and under 2% of the samples are outside."""
        return self.shift_sigma < MOST_SHIFT and self.scatter < MOST_SCATTER and self.outside < MOST_OUTSIDE

    def __str__(self) -> str:
        return (
            f"{self.exact_calls} exact calls move no mean by more than {self.shift_sigma:.3f} σ ({MOST_SHIFT} is "
            f"allowed), their weights scatter by {self.scatter:.3f} ({MOST_SCATTER}), and {self.outside:.1%} of the "
            f"samples are beyond their reach ({MOST_OUTSIDE:.0%})"
        )


@dataclass(frozen=True, eq=False)
class Posterior:
    """Samples of a fit's posterior. `posterior["r"]` has those of one parameter.

    Attributes
    ----------
    names, cosmology : tuple of str
        The free parameters, and those of them that are the theory's.
    samples : numpy.ndarray
        (sample, parameter).
    weights, log_posterior : numpy.ndarray
        (sample,). The weights are 1 unless the samples were `reweighted`.
    lower, upper : numpy.ndarray
        (parameter,): the edges of the priors, which may be infinite.
    best : BestFit
        The best fit, with its residuals and PTE.
    convergence : Convergence
        Its `converged` says whether the chain passed the test, and its text gives the figures.
    exactness : Exactness
        With CAMB's parameters, its `holds` says whether the expansion of CAMB was good enough, and its text why.
    """

    names: tuple[str, ...]
    cosmology: tuple[str, ...]
    samples: NDArray
    weights: NDArray
    log_posterior: NDArray
    lower: NDArray
    upper: NDArray
    best: BestFit
    convergence: Convergence
    exactness: Exactness = Exactness()

    def __getitem__(self, name: str) -> NDArray:
        if name not in self.names:
            raise KeyError(f"{name!r} is not among the free parameters, which are {', '.join(self.names)}")
        return self.samples[:, self.names.index(name)]

    @property
    def mean(self) -> NDArray:
        """The mean (parameter,)."""
        return np.average(self.samples, axis=0, weights=self.weights)

    @property
    def error(self) -> NDArray:
        """The standard deviation (parameter,)."""
        return np.sqrt(np.average((self.samples - self.mean) ** 2, axis=0, weights=self.weights))

    def quantile(self, name: str, probability: float) -> float:
        """The value of the parameter `name` below which the posterior has this `probability`."""
        return float(np.quantile(self[name], probability, weights=self.weights, method="inverted_cdf"))

    @property
    def edges(self) -> dict[str, str]:
        """The parameters whose 95% interval reaches an edge of their prior, each with "lower", "upper" or "both"."""
        edges = {}
        for name, error, lower, upper in zip(self.names, self.error, self.lower, self.upper, strict=True):
            values, width = self[name], _EDGE_WIDTH * error
            if not width > 0:
                continue
            peak = np.bincount(((values - values.min()) / width).astype(int), self.weights).max()
            low, high = (
                self.weights[np.abs(values - edge) < width].sum() > _EDGE_DENSITY * peak for edge in (lower, upper)
            )
            if low or high:
                edges[name] = "both" if low and high else "lower" if low else "upper"
        return edges

    @property
    def columns(self) -> dict[str, NDArray]:
        """The columns of `summary`, each (parameter,)."""
        edges = self.edges
        intervals = []
        for name, lower, upper in zip(self.names, self.lower, self.upper, strict=True):
            if edges.get(name) == "lower":
                intervals.append((lower, self.quantile(name, 0.95)))
            elif edges.get(name) == "upper":
                intervals.append((self.quantile(name, 0.05), upper))
            else:
                intervals.append((self.quantile(name, 0.025), self.quantile(name, 0.975)))
        values = np.array(self.names), self.best.point, self.mean, self.error, *np.transpose(intervals)
        return dict(zip(COLUMNS, values, strict=True))

    def summary(self) -> "DataFrame":
        """A pandas table with the columns parameter, best, mean, error, lower_95 and upper_95.

        The interval has 2.5% of the posterior beyond each end. If it would reach one edge of the prior, it is a limit:
        it starts at that edge, and has 5% beyond its other end.
        """
        from pandas import DataFrame

        return DataFrame(self.columns)

    @property
    def leaning(self) -> dict[str, str]:
        """A message for each parameter that leans on an edge of its prior.

        One of the theory's does if its interval reaches an edge, unless that is the 0 of an amplitude such as r. Any
        does if the data prefer a value more than 3σ beyond an edge.
        """
        messages = {}
        for name, side in self.edges.items():
            is_natural = side == "lower" and name in AMPLITUDES and self.lower[self.names.index(name)] == 0
            if name in self.cosmology and not is_natural:
                where = "both edges" if side == "both" else f"the {side} edge"
                messages[name] = f"The posterior of {name} reaches {where} of its prior, which so sets its interval."
        for name, value, pressure in zip(self.names, self.best.point, self.best.pressure, strict=True):
            if abs(pressure) > MOST_PRESSURE:
                messages[name] = (
                    f"The data press {name} against its prior's edge at {value:g}, by {abs(pressure):.1f}σ."
                )
        return {name: f"{message} Widen the prior, or check the model." for name, message in messages.items()}

    @property
    def doubts(self) -> list[str]:
        """A message each for an unconverged chain, an inexact expansion, a `leaning` parameter and a poor fit."""
        doubts = []
        if not self.convergence.converged:
            doubts.append(
                f"The chain has not converged: {self.convergence}. Allow more steps, or fix or narrow the priors of "
                "parameters that the data hardly constrain."
            )
        if not self.exactness.holds:
            doubts.append(f"The expansion of CAMB is not good enough: {self.exactness}. {INEXACT_REMEDY}")
        doubts += self.leaning.values()
        if self.best.pte < LEAST_PTE:
            doubts.append(
                f"The model fits badly: χ² is {self.best.chi2:.1f} for {self.best.dof:.1f} degrees of freedom, a PTE "
                f"of {self.best.pte:.1g}. Look at the residuals for a missing foreground or a wrong calibration."
            )
        return doubts

    def reweighted(self, log_ratio: NDArray, among: NDArray | slice = slice(None)) -> Self:
        """The samples `among` these, for another posterior whose logarithm is greater by `log_ratio` (sample,)."""
        weights = self.weights[among] * np.exp(log_ratio - log_ratio.max())
        log_posterior = self.log_posterior[among] + log_ratio
        return replace(self, samples=self.samples[among], weights=weights / weights.mean(), log_posterior=log_posterior)
