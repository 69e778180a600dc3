"""What a check is, and what all of them share."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputWarning
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.bins import Bins

MAX_LEAK = 0.5  # in σ, for an upper estimate of the power from beyond lmax


@dataclass(frozen=True)
class Check:
    """One finding about the data or the analysis.

    Attributes
    ----------
    name
        The check's title in the report.
    passed
        None for a check that only informs, or that the run cannot make.
    value
        The number that was judged.
    text
        What that number means and, after a failure, what to do.
    window, binning
        The names of those that the finding applies to, if it does not apply to all.
    """

    name: str
    passed: bool | None
    value: float | None
    text: str
    window: str | None = None
    binning: str | None = None

    @property
    def message(self) -> str:
        """The check as one line: its name, its window and binning, and its text."""
        place = "/".join(filter(None, (self.window, self.binning)))
        title = f"{self.name} ({place})" if place else self.name
        return f"{title}: {self.text}"


def verdict(name: str, passed: bool, value: float, text: str, remedy: str) -> Check:
    """A check whose `text` is followed by the `remedy` if it has not `passed`."""
    if not passed:
        text = f"{text} {remedy}"
    return Check(name, bool(passed), float(value), text)


def placed(checks: Iterable[Check], window: str | None, binning: str | None = None) -> list[Check]:
    """The `checks`, labelled with the `window` and the `binning` that they apply to."""
    return [replace(check, window=window, binning=binning) for check in checks]


def warn_of(checks: Iterable[Check]) -> None:
    """Give an `InputWarning` for each check that failed."""
    for check in checks:
        if check.passed is False:
            warnings.warn(check.message, InputWarning, stacklevel=3)


@dataclass(frozen=True, eq=False)
class Leak:
    """Power that the model lacks. It is measured once from a map, and can then be judged in any bins.

    Attributes
    ----------
    change, pseudo
        (ell,), in µK²: what is added to a pseudo-spectrum, and the pseudo-spectrum, whose scatter sets the errors.
    mode_fraction
        The fraction of the sky's modes that the window keeps.
    """

    change: NDArray
    pseudo: NDArray
    mode_fraction: float

    def in_sigma(self, binnings: Sequence[Bins]) -> tuple[float, str]:
        """The largest change over its error in any reported bin of the `binnings`, and that bin's multipoles."""
        return max(self._worst_bin(bins) for bins in binnings)

    def _worst_bin(self, bins: Bins) -> tuple[float, str]:
        error = np.abs(bins.P @ self.pseudo) * np.sqrt(2 / (bins.modes * self.mode_fraction))
        size = in_sigma(bins.reported * (bins.P @ self.change), error)
        worst = np.argmax(size)
        return float(size[worst]), f"ℓ = {bins.edges[worst]}–{bins.edges[worst + 1] - 1}"


def band_name(bands: Bandpowers, index: int | np.integer) -> str:
    """The spectrum and multipoles of the band at `index`, after its maps if there are several."""
    name = f"{bands.spectrum[index]} ℓ = {bands.ell_min[index]}–{bands.ell_max[index]}"
    if len({*bands.map_a, *bands.map_b}) > 1:
        return f"{bands.map_a[index]} × {bands.map_b[index]} {name}"
    return name


def error_bar(bands: Bandpowers) -> NDArray:
    """The bands' σ (band,) in µK²: from their covariance, or from the paper's formula if they have none."""
    return bands.error if bands.has_covariance else bands.error_analytic


def in_sigma(values: NDArray, error: NDArray) -> NDArray:
    """The absolute `values` over their `error`, and 0 where there is no error."""
    return np.abs(values) / np.where(error > 0, error, np.inf)
