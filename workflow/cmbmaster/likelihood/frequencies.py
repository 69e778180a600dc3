"""Whether bands that are all compared with one CMB spectrum can be of one sky."""

import numpy as np

from cmbmaster.covariance.relative import comparable, flat_shares, scaling_of, statistical_covariance
from cmbmaster.spectra.bandpowers import Bandpowers, has_declared, pairs_of

# Two bands are not of one sky if they differ by so many σ, and by this fraction: their windows are not quite the same.
_SIGMA = 6.0
_FRACTION = 0.03
_REMEDY = (
    "The likelihood compares them all with one CMB and has no foregrounds, which bias the fit. Choose the cleanest "
    "frequency with pairs, or fit foregrounds with cmbmaster.Fit, mflike or BBPower."
)


def has_several_frequencies(bands: Bandpowers) -> bool:
    """Whether `bands` are known to hold the spectra of more than one pair of frequencies."""
    sky_of = bands.sky_of or {}
    return len({frozenset((sky_of.get(a), sky_of.get(b))) for a, b in pairs_of(bands)}) > 1


def foreground_warning(bands: Bandpowers) -> str | None:
    """A message if constrained `bands` are of several frequencies: by their labels, or else because they disagree."""
    if has_several_frequencies(bands):
        return f"These bands are of several frequencies. {_REMEDY}"

    first, second, _ = comparable(bands, np.ones(len(bands), bool))
    covariance = statistical_covariance(bands)
    if bands.added_covariance is not None and not has_declared(bands):
        covariance = covariance + bands.added_covariance
    variance = covariance[first, first] + covariance[second, second] - 2 * covariance[first, second]
    a, b = bands.Dl[first], bands.Dl[second]
    fraction = np.full(len(first), _FRACTION)
    if has_declared(bands):  # they scale what this sky has, which in EB is far from its fiducial of zero
        scaling = scaling_of(bands)
        _, slopes = scaling(np.zeros(len(scaling)), flat_shares(bands))
        fraction += _SIGMA * np.linalg.norm(slopes[first] - slopes[second], axis=1)
    limit = _SIGMA * np.sqrt(np.maximum(variance, 0)) + fraction * np.maximum(np.abs(a), np.abs(b))
    apart = np.flatnonzero(np.abs(a - b) > limit)
    if not len(apart):
        return None
    i, j = first[apart[0]], second[apart[0]]
    return (
        f"These maps do not see one sky: from ell {bands.ell_min[i]}, {bands.spectrum[i]} is {bands.Dl[i]:.4g} µK² in "
        f"{bands.map_a[i]} × {bands.map_b[i]} and {bands.Dl[j]:.4g} in {bands.map_a[j]} × {bands.map_b[j]}. If they "
        f"are at one frequency, check their calibration and beams, or declare the errors of those. {_REMEDY}"
    )
