"""A distribution that resembles a posterior, stays within the priors' ranges, and is easy to draw from."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.likelihood.priors import Parameters
from cmbmaster.likelihood.search import Peaks, inverse

_SCALE = 0.6  # of a logistic distribution that is a little wider than the unit Gaussian
_FARTHEST = 30.0  # in scales: an edge beyond this is in the exponential tail, whose shape no longer changes


@dataclass(frozen=True, eq=False)
class Proposal:
    """One distribution for each set of data, with about this `mean` (set, parameter) and `covariance`.

    Each parameter, given those before it, is logistic and is cut at the edges of its range. Its tails are so wider
    than a Gaussian's.
    """

    parameters: Parameters
    mean: NDArray
    covariance: NDArray

    @classmethod
    def about(cls, peaks: Peaks, parameters: Parameters) -> Self:
        """Laplace's approximation at some `peaks`, with a broad Gaussian in place of each flat prior."""
        precision = parameters.flat_precision / 2
        middle = np.where(precision > 0, parameters.lower, 0) / 2 + np.where(precision > 0, parameters.upper, 0) / 2
        covariance = inverse(peaks.curvature + np.diag(precision))
        mean = peaks.points - np.matvec(covariance, peaks.gradient + precision * (peaks.points - middle))
        return cls(parameters, np.clip(mean, parameters.lower, parameters.upper), covariance)

    def draw(self, uniform: NDArray) -> tuple[NDArray, NDArray]:
        """Points (set, point, parameter) from as many `uniform` numbers, and their log-density (set, point)."""
        return self._walk(uniform, is_drawn=True)

    def log_density(self, points: NDArray) -> NDArray:
        """The log-density (set, point) at `points` (set, point, parameter)."""
        return self._walk(points, is_drawn=False)[1]

    def _walk(self, given: NDArray, *, is_drawn: bool) -> tuple[NDArray, NDArray]:
        """Go through the parameters in turn, to draw points from the `given` uniform numbers, or to weigh points."""
        error = np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))[..., None]
        correlation = self.covariance / error / error.mT
        root = _SCALE * error * np.linalg.cholesky(correlation + 1e-12 * np.eye(given.shape[-1]))

        points, units = given.copy(), np.zeros(given.shape)
        log_density = np.zeros(given.shape[:2])
        for index, (lower, upper) in enumerate(zip(self.parameters.lower, self.parameters.upper, strict=True)):
            scale = root[:, index, index, None]
            centre = self.mean[:, index, None] + np.matvec(units, root[:, index])
            centre = np.clip(centre, lower - _FARTHEST / 2 * scale, upper + _FARTHEST / 2 * scale)
            low, high = (
                scipy.special.expit(np.clip((edge - centre) / scale, -_FARTHEST, _FARTHEST)) for edge in (lower, upper)
            )
            if is_drawn:
                drawn = centre + scale * scipy.special.logit(low + (high - low) * given[..., index])
                points[..., index] = np.clip(drawn, lower, upper)
            units[..., index] = (points[..., index] - centre) / scale
            distance = np.abs(units[..., index])
            log_density -= distance + 2 * np.log1p(np.exp(-distance)) + np.log(scale * (high - low))
        return points, log_density
