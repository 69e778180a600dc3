"""The best fits of many sets of data at once, within the priors' ranges, by Levenberg and Marquardt's method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.likelihood.priors import Parameters

# Takes points (point, parameter), and the index (point,) of each one's data, to the misfit (point, n) of the bands and
# then of the Gaussian priors. The log-posterior is -|misfit|² / 2, and there is none where the misfit is NaN.
Misfit = Callable[[NDArray, NDArray], NDArray]

_MOST_STEPS = 100
_SETS_AT_ONCE = 32
# Each step tries these dampings, as multiples of the curvature's diagonal and of the precision of the flat priors.
_DAMPINGS = np.array([(1e-12, 0.01), (1e-8, 1), (1e-4, 3), (1e-2, 10), (0.3, 100), (10, 1e3), (1e3, 1e5)])


@dataclass(frozen=True, eq=False)
class Peaks:
    """The best fit of each set of data.

    Attributes
    ----------
    points
        (set, parameter).
    chi2
        (set,): -2 times the log-posterior. It is inf if no point was found that has one.
    gradient, curvature
        (set, parameter) and (set, parameter, parameter): the first derivatives of minus the log-posterior, and the
        second as Gauss and Newton have them.
    """

    points: NDArray
    chi2: NDArray
    gradient: NDArray
    curvature: NDArray


def chi_squared(misfit: NDArray) -> NDArray:
    """The sum of squares (...) of a `misfit` (..., n), or inf where that is NaN."""
    return np.nan_to_num(np.sum(misfit**2, axis=-1), nan=np.inf, posinf=np.inf)


def inverse(curvature: NDArray) -> NDArray:
    """The inverses of positive matrices (..., n, n) whose rows may differ in size by many orders."""
    scale = np.sqrt(np.maximum(np.diagonal(curvature, axis1=-2, axis2=-1), 1e-100))
    scales = scale[..., :, None] * scale[..., None, :]
    return np.linalg.inv(curvature / scales + 1e-13 * np.eye(scale.shape[-1])) / scales


def find_peaks(
    misfit: Misfit, parameters: Parameters, starts: NDArray, sets: NDArray, tolerance: float = 1e-5
) -> Peaks:
    """Climb from each of the `starts` (set, parameter), for the data with the indices `sets` (set,).

    A climb ends when a step gains less than `tolerance` in χ².
    """
    count, size = starts.shape
    points = starts.copy()
    chi2 = chi_squared(misfit(points, sets))
    gradient, curvature = np.zeros((count, size)), np.tile(np.eye(size), (count, 1, 1))
    usual = np.where(parameters.start != 0, np.abs(parameters.start), 1)  # a point near 0 is no guide to a step's size
    differences = 1e-5 * np.minimum(parameters.upper - parameters.lower, np.maximum(np.abs(points), usual))

    climbing = np.flatnonzero(np.isfinite(chi2))
    for _ in range(_MOST_STEPS):
        if not len(climbing):
            break
        gains = []
        for some in np.array_split(climbing, -(-len(climbing) // _SETS_AT_ONCE)):
            gradient[some], curvature[some] = _derivatives(
                misfit, parameters, points[some], sets[some], differences[some]
            )
            precision = np.diagonal(curvature[some], axis1=1, axis2=2) + parameters.flat_precision
            differences[some] = np.where(
                precision > 0, 1e-3 / np.sqrt(np.maximum(precision, 1e-100)), differences[some]
            )

            tried = _steps(parameters, points[some], gradient[some], curvature[some])
            found = chi_squared(misfit(tried.reshape(-1, size), np.repeat(sets[some], len(_DAMPINGS))))
            found = found.reshape(len(some), -1)
            gain = np.maximum(chi2[some] - found.min(axis=1), 0)
            points[some] = np.where(gain[:, None] > 0, tried[np.arange(len(some)), found.argmin(axis=1)], points[some])
            chi2[some] = np.minimum(chi2[some], found.min(axis=1))
            gains.append(gain)
        climbing = climbing[np.concatenate(gains) > tolerance]
    return Peaks(points, chi2, gradient, curvature)


def _derivatives(
    misfit: Misfit, parameters: Parameters, points: NDArray, sets: NDArray, differences: NDArray
) -> tuple[NDArray, NDArray]:
    """The gradient and the curvature at `points` (set, parameter), from `differences` of that shape."""
    count, size = points.shape
    differences = np.where(points + differences > parameters.upper, -differences, differences)
    moved = points[:, None] + np.eye(size + 1, size, -1) * differences[:, None]
    values = misfit(moved.reshape(-1, size), np.repeat(sets, size + 1)).reshape(count, size + 1, -1)
    slopes = np.nan_to_num((values[:, 1:] - values[:, :1]) / differences[..., None])
    return np.matvec(slopes, values[:, 0]), slopes @ slopes.mT


def _steps(parameters: Parameters, points: NDArray, gradient: NDArray, curvature: NDArray) -> NDArray:
    """Where each damping takes the `points`, as (set, damping, parameter).

    The first parameter that would leave its range is held at the edge, and the step of the others is found again.
    """
    size = points.shape[1]
    diagonal = np.diagonal(curvature, axis1=1, axis2=2)[:, None]
    damping = _DAMPINGS[:, :1] * diagonal + _DAMPINGS[:, 1:] * parameters.flat_precision
    damped = curvature[:, None] + damping[..., None] * np.eye(size)
    down, up = (parameters.lower - points)[:, None], (parameters.upper - points)[:, None]
    gradient = gradient[:, None]

    held = np.broadcast_to(((down == 0) & (gradient > 0)) | ((up == 0) & (gradient < 0)), damping.shape).copy()
    step = np.zeros(damping.shape)
    for _ in range(size):
        step = np.where(held, np.clip(step, down, up), 0)
        among_free = np.where(held[..., None] | held[..., None, :], np.eye(size), damped)
        step -= np.matvec(inverse(among_free), np.where(held, 0, gradient + np.matvec(damped, step)))
        leaves = ~held & ((step < down) | (step > up))
        if not leaves.any():
            break
        reached = np.where(leaves, np.clip(step, down, up) / np.where(leaves, step, 1), np.inf)
        held |= leaves & (reached == reached.min(axis=-1, keepdims=True))
    return np.clip(points[:, None] + step, parameters.lower, parameters.upper)


def log_posterior_of(misfit: Misfit, parameters: Parameters) -> Callable[[NDArray], NDArray]:
    """The log-posterior (point,) of the first set of data, as a function of points (point, parameter)."""

    def log_posterior(points: NDArray) -> NDArray:
        allowed = parameters.allows(points)
        values = np.full(len(points), -np.inf)
        if allowed.any():
            values[allowed] = -chi_squared(misfit(points[allowed], np.zeros(allowed.sum(), int))) / 2
        return values

    return log_posterior
