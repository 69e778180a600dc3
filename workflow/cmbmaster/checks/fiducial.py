"""Whether the data know a fitted fiducial sky well enough for the error bars that it gives."""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.base import Check, band_name, verdict
from cmbmaster.spectra.bandpowers import Bandpowers, pairs_of
from cmbmaster.spectra.likely_skies import LikelySkies

TOLERANCE = 0.3  # the fraction by which an error bar may be off
MAX_CHANCE = 0.05  # that any is off by more
_NAMED = 6  # how many bands the text lists


def few_modes(result: Bandpowers, skies: LikelySkies, remedy: str) -> Check:
    """Check that the `skies` which the data allow would give a `result` about the errors that it has."""
    bands = result.select(pairs=[(a, b) for a, b in pairs_of(result) if a == b])
    is_off = np.abs(skies.error_ratios(bands) - 1) > TOLERANCE
    chance = is_off.any(axis=1).mean()
    text = (
        f"Among the skies that the data allow, {chance:.0%} would put some error bar over {TOLERANCE:.0%} off "
        f"(limit {MAX_CHANCE:.0%})."
    )
    if chance > MAX_CHANCE:
        by_band = is_off.mean(axis=0)
        doubtful = by_band >= min(MAX_CHANCE / 4, by_band.max())
        if doubtful.sum() > max(_NAMED, len(bands) / 2):
            text += f" The assumed sky may not suit this window, as that holds for {_listed(bands, doubtful)}."
        else:
            text += f" Too few modes fix those of {_listed(bands, doubtful)}."
    return verdict("Modes behind the error bars", chance <= MAX_CHANCE, chance, text, remedy)


def _listed(bands: Bandpowers, chosen: NDArray) -> str:
    """The names of the `chosen` bands (band,), the lowest first."""
    indices = sorted(np.flatnonzero(chosen), key=lambda index: bands.ell_min[index])
    names = ", ".join(band_name(bands, index) for index in indices[:_NAMED])
    if len(indices) > _NAMED:
        names += f" and {len(indices) - _NAMED} more up to ℓ = {bands.ell_max[chosen].max()}"
    return names
