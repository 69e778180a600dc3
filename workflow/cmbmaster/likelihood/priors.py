"""The parameters of a fit and their priors.

A prior is given as plain data. A number fixes a parameter, and the name of another ties it to that one. A mapping has
any of `min`, `max`, `mean` and `sigma`: it is flat between the first two, times a Gaussian if it has the last two.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError, about

Values = Mapping[str, NDArray]  # each parameter's value (point,) at some points, by its name
_FORM = "give a number, another parameter's name, or any of min, max, mean, sigma and start"


@dataclass(frozen=True)
class Prior:
    """Flat from `min` to `max`, times a Gaussian if there is a `sigma`. A search for the best fit begins at `start`."""

    min: float = -math.inf
    max: float = math.inf
    mean: float | None = None
    sigma: float | None = None
    start: float | None = None

    def __post_init__(self) -> None:
        if not self.min < self.max:
            raise InputError(f"min is {self.min:g} and max is {self.max:g}. Give a range, or one number to fix it.")
        if (self.mean is None) != (self.sigma is None):
            raise InputError("a Gaussian needs both mean and sigma")
        if self.sigma is not None and not 0 < self.sigma < math.inf:
            raise InputError(f"sigma is {self.sigma:g}. Give a positive one, or one number to fix the parameter.")
        if any(value is not None and not math.isfinite(value) for value in (self.mean, self.start)):
            raise InputError("mean and start must be finite")

    @property
    def first_guess(self) -> float:
        """A value inside the range."""
        for value in (self.start, self.mean, (self.min + self.max) / 2, self.min + 1, self.max - 1):
            if value is not None and self.min < value < self.max:
                return value
        return 0.0


@dataclass(frozen=True)
class Held:
    """The default of a parameter that keeps a `value` unless it is given a prior, and the `limits` that it then has."""

    value: float | str
    limits: Prior


def prior_of(given: Any, default: Any = None) -> Prior | float | str:
    """The prior that is `given` as plain data. A mapping keeps those limits of the `default` that it does not set."""
    if isinstance(given, Held):
        return given.value
    if isinstance(given, Prior | str):
        return given
    if _is_number(given) and math.isfinite(given):
        return float(given)
    is_mapping = isinstance(given, Mapping) and set(given) <= set(Prior.__annotations__)
    if not is_mapping or not all(map(_is_number, given.values())):
        raise InputError(f"{given!r} is not a prior: {_FORM}")

    limits = default.limits if isinstance(default, Held) else prior_of(Prior() if default is None else default)
    if not isinstance(limits, Prior):
        limits = Prior(start=limits if isinstance(limits, float) else None)
    start = given.get("mean", limits.start if limits.start is not None else limits.mean)
    prior = replace(limits, **{"mean": None, "sigma": None, "start": start, **given})
    if prior.mean is not None and not prior.min <= prior.mean <= prior.max:
        raise InputError(f"its mean is outside the range from {prior.min:g} to {prior.max:g}. Set min and max too.")
    return prior


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


class Parameters:
    """All the parameters of a fit. A point is the values (parameter,) of the free ones, in the order of `names`.

    `correlations` has, for pairs of names, the correlation coefficient of their Gaussian priors.
    """

    def __init__(
        self, priors: Mapping[str, Prior | float | str], correlations: Mapping[tuple[str, str], float] | None = None
    ) -> None:
        self.priors = dict(priors)
        self.correlations = dict(correlations or {})
        self.free = {name: prior for name, prior in priors.items() if isinstance(prior, Prior)}
        self.names = tuple(self.free)
        self.lower = np.array([prior.min for prior in self.free.values()], float)
        self.upper = np.array([prior.max for prior in self.free.values()], float)
        self.start = np.array([prior.first_guess for prior in self.free.values()], float)
        self._sources = {name: self._source(name) for name in priors}

        gaussian = {name: prior for name, prior in self.free.items() if prior.sigma is not None}
        self.gaussian = np.array([name in gaussian for name in self.names], bool)
        self.means = np.array([prior.mean for prior in gaussian.values()], float)
        sigmas = np.array([prior.sigma for prior in gaussian.values()], float)
        self.root = sigmas[:, None] * _correlation_root(list(gaussian), self.correlations)
        self._whiten = np.linalg.inv(self.root)

    @classmethod
    def of(cls, defaults: Mapping[str, Any], given: Mapping[str, Any], correlations: Any = None) -> Self:
        """The parameters with these `defaults`, of which the user has `given` some other priors."""
        if not isinstance(given, Mapping):
            raise InputError("priors: give a mapping from the names of parameters to their priors")
        for name in given:
            if name not in defaults:
                raise InputError(f"priors: {_unknown(name, list(defaults))}")
        priors = {}
        for name, default in defaults.items():
            with about(f"priors: {name}"):
                priors[name] = prior_of(given[name], default) if name in given else prior_of(default)
        return cls(priors, correlations)

    def __len__(self) -> int:
        return len(self.names)

    def _source(self, name: str) -> str:
        """The name of the free or fixed parameter whose value the parameter `name` takes."""
        chain = [name]
        while isinstance(other := self.priors[chain[-1]], str):
            if other not in self.priors:
                raise InputError(f"priors: {chain[-1]}: {_unknown(other, list(self.priors))}")
            if other in chain:
                raise InputError(f"priors: {' and '.join(chain)} can only equal each other. Give one of them a prior.")
            chain.append(other)
        return chain[-1]

    def values(self, points: NDArray) -> dict[str, NDArray]:
        """The value (point,) of every parameter, free or not, at some `points` (point, parameter)."""
        free = dict(zip(self.names, points.T, strict=True))
        return {
            name: free[source] if source in free else np.full(len(points), self.priors[source])
            for name, source in self._sources.items()
        }

    def pulls(self, points: NDArray, means: NDArray | None = None) -> NDArray:
        """How far (point, Gaussian) the `points` are from the Gaussian priors' means, or from other `means`, in σ."""
        return (points[:, self.gaussian] - (self.means if means is None else means)) @ self._whiten.T

    def allows(self, points: NDArray) -> NDArray:
        """Whether each of the `points` (..., parameter) is within the priors' ranges."""
        return np.all((points >= self.lower) & (points <= self.upper), axis=-1)

    @property
    def flat_precision(self) -> NDArray:
        """The inverse variance (parameter,) of a flat distribution over each range. It is 0 for an open one."""
        return 12 / (self.upper - self.lower) ** 2


def _unknown(name: Any, known: Sequence[str]) -> str:
    """The message for a `name` that is not among the `known` ones."""
    close = get_close_matches(str(name), known, 1)
    hint = f"Did you mean {close[0]}? " if close else ""
    return f"this fit has no parameter {name!r}. {hint}It has {', '.join(known)}."


def _correlation_root(names: list[str], correlations: Mapping[Any, Any]) -> NDArray:
    """The triangular root of the matrix of the `correlations` between the Gaussian priors with these `names`."""
    matrix = np.eye(len(names))
    for pair, value in correlations.items():
        if np.shape(pair) != (2,) or pair[0] == pair[1] or not set(pair) <= set(names) or not _is_number(value):
            raise InputError(f"prior_correlations: give {pair!r} a number, and two of the Gaussian priors {names}")
        i, j = map(names.index, pair)
        matrix[i, j] = matrix[j, i] = value
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError("prior_correlations: no distribution has these coefficients. Make them smaller.") from None
