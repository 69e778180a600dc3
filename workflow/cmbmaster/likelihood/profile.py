"""A form of the likelihood, maximised over the parameters of the declared errors of beams and calibration.

As a term of the covariance those errors would hold only to first order, which is not enough for quiet maps: the
spectrum of a - b is of second order in their gains, and would get no variance at all.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.covariance.relative import (
    aligned,
    fitted_errors,
    flat_shares,
    scaling_of,
    scatter_within_bins,
    step_with_prior,
)
from cmbmaster.errors import InputError
from cmbmaster.likelihood.forms import Form, Gaussian
from cmbmaster.spectra.bandpowers import Bandpowers, error_bars, pairs_of, without_declared

_TOLERANCE = 1e-9  # of the log-likelihood: smooth enough for a minimiser's finite differences
_MOST_STEPS = 100
_PATIENCE = 3  # steps with no gain. Along a narrow, curved valley one step climbs the wall and the next comes down


def turned_to_the_data(result: Bandpowers, chosen: Bandpowers) -> tuple[NDArray, Bandpowers]:
    """The likely parameters (mode,) of a `result`'s declared errors, and its constrained bands as they then scatter.

    The errors' own term is gone from the covariance. `chosen` are the bands that will be fitted.
    """
    every = result.select()
    start, likely = fitted_errors(every)
    turned = aligned(every, start)
    if len(pairs_of(chosen)) > 1:  # it is nothing beside the sky's variance, and matters only where that cancels
        turned = turned.with_added(scatter_within_bins(every, likely))
    return start, turned


class Profile:
    """The likelihood of those constrained bands of a `result` that `Bandpowers.select` keeps with this `choice`.

    The result must have declared errors. The theory is given as `by_ell` (band, ell) in µK²: what each of its
    multipoles gives to each chosen band.
    """

    def __init__(self, result: Bandpowers, form: Callable[..., Form], **choice: Any) -> None:
        bands = result.select(**choice)
        self._start, turned = turned_to_the_data(result, bands)
        self._form = form(turned.select(**choice), fits_errors=True)

        # The volume that Laplace's method gives the parameters, at the fiducial sky. If it followed the theory, each
        # parameter that quiet maps measure would pull the amplitude down by its variance.
        self._scaling = scaling_of(bands)
        _, slopes = self._scaling(self._start, flat_shares(bands) * bands.fiducial[:, None])
        self.dof = self._form.dof(slopes)
        _, design = self._form.linearised(bands.Dl, slopes)
        self._log_volume = -np.log1p(np.linalg.svd(design, compute_uv=False) ** 2).sum() / 2

    def __call__(self, by_ell: NDArray) -> float:
        """The log-density of the bands, with the parameters at their best and their prior included."""
        theta, expected = self._best(by_ell)
        return float(self._form(expected) - theta @ theta / 2 + self._log_volume)

    def chi_squared(self, by_ell: NDArray) -> float:
        """The χ² of the bands and of the parameters' prior, with the parameters at their best."""
        theta, expected = self._best(by_ell)
        return float(self._form.chi_squared(expected) + theta @ theta)

    def _best(self, by_ell: NDArray) -> tuple[NDArray, NDArray]:
        """The best parameters (mode,) and the bands' expectation (band,) there, by Gauss and Newton's method."""
        theta = self._start
        best = theta, self._scaling(theta, by_ell)[0]
        highest, length, failures = -np.inf, 1.0, 0
        for _ in range(_MOST_STEPS):
            expected, slopes = self._scaling(theta, by_ell)
            value = self._form(expected) - theta @ theta / 2
            if value >= highest:
                best, highest, failures = (theta, expected), value, 0
            else:
                failures += 1
            if highest == -np.inf:
                break
            if failures == _PATIENCE or not np.isfinite(value):
                theta, length = best[0], length / 2
                continue

            misfit, design = self._form.linearised(expected, slopes)
            step = step_with_prior(design, misfit, theta)
            if length * (step @ step + np.sum((design @ step) ** 2)) < _TOLERANCE and not failures:
                break
            theta = theta + length * step
        return best


def chi_squared_of_theory(bands: Bandpowers, error: NDArray | None) -> tuple[float, int] | None:
    """The χ² of `bands` against their own theory with their declared errors fitted, and its degrees of freedom.

    With an `error` (band,) in µK², the bands are taken as independent. Without, their covariance is used, with the
    Monte Carlo errors of the response and the noise. Returns None if no errors are declared, or if the bands have no
    covariance that can be inverted.
    """
    declared = bands.declared_errors
    statistical = without_declared(bands)
    if declared is None or declared.theory is None or not error_bars(statistical).all():
        return None
    if error is not None:
        covariance = np.diag(error**2)
    elif statistical.added_covariance is not None:  # it holds the Monte Carlo errors
        covariance = statistical.covariance
    else:
        # Maps share the skies that measure their response, so those errors cancel between them as the sky does.
        relative = bands.error_transfer / statistical.error
        covariance = statistical.covariance * (1 + np.outer(relative, relative)) + np.diag(bands.error_noise**2)

    try:
        profile = Profile(replace(bands, modelled_covariance=covariance, added_covariance=declared.term), Gaussian)
    except InputError:
        return None
    by_ell = declared.theory.copy()
    by_ell += flat_shares(bands) * (bands.theory - by_ell.sum(axis=1))[:, None]
    return profile.chi_squared(by_ell), profile.dof
