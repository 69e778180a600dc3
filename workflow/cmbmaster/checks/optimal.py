"""Notes on the optimal estimator: what it would gain in a window that lacks it, and what it did in one that has it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.base import Check, band_name, error_bar
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.components import dl_factor
from cmbmaster.spectra.optimal.forecast import fisher_errors

WORTHWHILE = 1.3  # times the least possible error
_TITLE = "Optimal estimator"
_CHANCE = 3.0  # in σ of an error bar from realisations
_NAMED = 6  # how many bands the text lists


def excess_over_bound(
    bands: Bandpowers, cl: NDArray, sky_fractions: NDArray, variances: NDArray | None = None
) -> NDArray:
    """Each band's error over about the least that is possible, (band,). It is 0 for all but TT, EE and BB.

    Parameters
    ----------
    bands
        The constrained bands of one map with itself.
    cl
        (field, ell): the TT, EE and BB in µK² of the sky whose errors they have.
    sky_fractions
        (field,): the fraction of the sky in which the window has any weight.
    variances
        (pixel,): the noise in each pixel of the window, over the mean that the window's weights take of it.
    """
    ell = np.arange(cl.shape[1])
    chosen = [bands.spectrum == name for name in ("TT", "EE", "BB")[: len(cl)]]
    held = bands.noise if bands.split_noise is None else bands.noise + bands.split_noise
    noise, transfer = np.zeros((2, *cl.shape))
    for field, own in enumerate(chosen):
        if own.any():
            centres = bands.ell_eff[own]
            levels = np.log(np.maximum(held[own] / dl_factor(centres), 1e-100))
            noise[field] = np.exp(np.interp(ell, centres, levels))
            transfer[field] = np.interp(ell, centres, bands.transfer[own])

    edges = np.unique([2, *bands.ell_min, *(bands.ell_max + 1), len(ell)])
    errors = error_bar(replace(bands, added_covariance=None))
    ratios = np.zeros(len(bands))
    for field, own in enumerate(chosen):
        least = fisher_errors(cl, noise, transfer, sky_fractions[field], edges, variances)[field]
        ratios[own] = errors[own] / least[np.searchsorted(edges, bands.ell_min[own])]
    return ratios


def optimal_gain(bands: Bandpowers, ratios: NDArray, top: int, *, has_matrix: bool) -> list[Check]:
    """A note of the `bands` that start below `top` and have large `ratios`, those of `excess_over_bound`, or none.

    `has_matrix` says whether the optimal weights would know the processing.
    """
    limit = WORTHWHILE
    if bands.has_covariance and bands.modelled_covariance is None:
        limit = max(limit, 1 + _CHANCE / np.sqrt(2 * max(bands.worth - 1, 1)))
    gaining = np.flatnonzero((ratios > limit) & (bands.ell_min < top))
    if len(gaining) == 0:
        return []

    gaining = gaining[np.argsort(-ratios[gaining])]
    listed = ", ".join(f"{band_name(bands, index)} by {ratios[index]:.1f}" for index in gaining[:_NAMED])
    if len(gaining) > _NAMED:
        listed += f", and {len(gaining) - _NAMED} more bands by over {limit:.1f}"
    text = f"By a count of modes, estimator: optimal on this window would divide the errors of {listed}."
    if not has_matrix:
        text += " It may gain less, as this processing has no observation matrix for its weights."
    return [Check(_TITLE, None, float(ratios[gaining[0]]), text)]


def hand_over(top: int, lmax: int, *, has_matrix: bool) -> Check:
    """A note of how far the optimal weights of a window go, and of what they know."""
    text = f"The maps have optimal weights up to ℓ = {top}"
    text += "." if top == lmax else ", and pseudo-spectra take over above that."
    if has_matrix:
        text += " The weights and their exact kernel hold all of the processing."
    else:
        text += " The processing has no observation matrix, so they lack it, and realisations measured their response."
    return Check(_TITLE, None, float(top), text)
