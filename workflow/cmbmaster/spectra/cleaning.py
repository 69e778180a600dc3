"""Tidies maps and masks as people make them: with marks for missing pixels, and with zeros that are not quite zero."""

import warnings

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError, InputWarning

BLANK_ABOVE = 1e20  # HEALPix's UNSEEN, -1.6375e30, is still recognised after a change of units or a taper
ROUNDING = 1e-6  # of the largest weight, in single precision
DEEPEST_RIPPLE = 0.3  # of the largest weight. A sharp edge that is cut off in ell undershoots by 0.1 to 0.25
MOST_RIPPLE = 0.1  # the negative weights' sum over the positive ones'. WMAP's W band, Galaxy and all, has 0.16


def missing_as_nan(values: NDArray) -> NDArray:
    """Return a float64 copy of `values` with NaN wherever one is masked, not finite, or UNSEEN times some factor."""
    clean = np.array(np.ma.getdata(values), dtype=np.float64)
    missing = ~(np.abs(clean) < BLANK_ABOVE) | np.ma.getmask(values)  # NaN fails every comparison
    clean[missing] = np.nan
    return clean


def clean_weights(full: NDArray, what: str) -> NDArray:
    """Return a float64 copy of a mask, with 0 where it is missing or negative.

    Rounding and smoothing leave ripples of both signs where a mask should be zero. If there are negative ones, the
    positive ones of their size go too, so that what was cut stays cut. Ripples above rounding give a warning. A mask
    that is too negative for ripples, such as a sky map given by mistake, is refused.

    Parameters
    ----------
    full
        The mask's weight at every pixel, in any shape.
    what
        Names the mask in messages.
    """
    weights = np.nan_to_num(missing_as_nan(full), copy=False)
    peak = weights.max(initial=0)
    depth = -weights.min(initial=0)
    if depth == 0:
        return weights

    if depth > DEEPEST_RIPPLE * peak or -weights[weights < 0].sum() > MOST_RIPPLE * weights[weights > 0].sum():
        raise InputError(
            f"{what} goes down to {-depth:g} and up to {peak:g}, so it cannot be a map of weights. "
            "Check that it is the one meant, and set unused pixels to zero."
        )

    floor = min(2 * depth, 0.01 * peak)
    if depth > ROUNDING * peak:
        warnings.warn(
            f"{what} goes down to {-depth:.2g}, as a mask does after smoothing in harmonic space. Its weights "
            f"below {floor:.2g} are taken as zero. To avoid this, clip it, or taper the sharp mask with `apodise_deg`.",
            InputWarning,
            stacklevel=2,
        )
    weights[weights < floor] = 0
    return weights
