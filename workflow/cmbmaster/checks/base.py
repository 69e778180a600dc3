"""What a check is, and what all of them share."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputWarning
from cmbmaster.spectra.bandpowers import Bandpowers

MAX_LEAK = 0.5  # in σ, for an upper estimate of the power from beyond lmax


@dataclass(frozen=True)
class Check:
    """One finding. `passed` is None for one that only informs, or that the run cannot make.

    `value` is the number that was judged, and `text` says what it means and what to do.
    """

    name: str
    passed: bool | None
    value: float | None
    text: str
    window: str | None = None
    binning: str | None = None

    @property
    def message(self) -> str:
        """One line with the name, the window and binning, and the text."""
        place = "/".join(filter(None, (self.window, self.binning)))
        return f"{self.name}{f' ({place})' if place else ''}: {self.text}"


def warn_of(checks: Iterable[Check], stacklevel: int = 3) -> None:
    """Give an `InputWarning` for each check that failed."""
    for check in checks:
        if check.passed is False:
            warnings.warn(check.message, InputWarning, stacklevel=stacklevel)


def band_name(bands: Bandpowers, index: int | np.integer) -> str:
    """The spectrum and multipoles of the band at `index`, and its maps if there are several."""
    several = len({*bands.map_a, *bands.map_b}) > 1
    pair = f"{bands.map_a[index]} × {bands.map_b[index]} " if several else ""
    return f"{pair}{bands.spectrum[index]} ℓ = {bands.ell_min[index]}–{bands.ell_max[index]}"


def error_bar(bands: Bandpowers) -> NDArray:
    """σ (band,) in µK²: from the covariance, or the paper's formula where there is none."""
    return bands.error if bands.has_covariance else bands.error_analytic


def in_sigma(values: NDArray, error: NDArray) -> NDArray:
    """Absolute values over the errors, and 0 for a band that has none."""
    return np.abs(values) / np.where(error > 0, error, np.inf)
