"""Null tests: is the spectrum of a difference of maps what its noise explains?

Each test gives a χ² and its PTE, the probability that chance alone would exceed it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.averages import Average, Draws
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.components import auto_slice, outer
from cmbmaster.spectra.ranges import range_profiles

_FALSE_ALARM = 1e-4  # the chance that `is_shared` finds common noise in two independent maps
_SPARE_REALISATIONS = 3  # beyond one for each band, so that all but one of them still give an inverse covariance


@dataclass(frozen=True)
class NullTest:
    """The test of one `spectrum` of the difference of `map_a` and `map_b`.

    Attributes
    ----------
    chi2, dof
        The χ², and the number of bins in it.
    pte
        The chance of a larger χ². From realisations it is never below 1 / (their number + 1).
    """

    map_a: str
    map_b: str
    spectrum: str
    chi2: float
    dof: int
    pte: float


@dataclass(frozen=True, eq=False)
class NullBands:
    """The null spectra of the splits `map_a` and `map_b`, whose mean is zero.

    The arrays are (band,): each band's spectrum, its first and last multipole, and its Dl and error in µK².
    """

    map_a: str
    map_b: str
    spectrum: NDArray
    ell_min: NDArray
    ell_max: NDArray
    Dl: NDArray
    error: NDArray

    @classmethod
    def of(cls, bands: Bandpowers) -> "NullBands":
        """Return the values and errors of one pair's `bands`, without their bulky windows and realisations."""
        error = bands.error if bands.has_covariance else bands.error_analytic
        map_a = str(bands.map_a[0])
        map_b = str(bands.map_b[0])
        return cls(map_a, map_b, bands.spectrum, bands.ell_min, bands.ell_max, bands.Dl, error)


def null_tests(differences: Bandpowers) -> list[NullTest]:
    """Test each spectrum of each difference of two maps, against a modelled covariance or else the realisations.

    A spectrum is left out if it has no constrained bin, no scatter, or too few realisations for its number of bins.
    """
    tests = []
    labels = zip(differences.map_a, differences.map_b, differences.spectrum, strict=True)
    for a, b, spectrum in dict.fromkeys(labels):
        bands = differences.select(spectra=[spectrum], pairs=[(a, b)])
        if len(bands) == 0:
            continue
        if bands.modelled_covariance is not None and np.diag(bands.modelled_covariance).all():
            chi2, pte = _against_the_covariance(bands)
        elif len(bands) + _SPARE_REALISATIONS <= ranked_among(bands) and np.all(bands.scatter > 0):
            chi2, pte = chi2_and_pte(bands.Dl, bands.realisations)
        else:
            continue
        tests.append(NullTest(str(a), str(b), str(spectrum), chi2, len(bands), pte))
    return tests


def ranked_among(bands: Bandpowers) -> int:
    """Return how many independent realisations a null test of `bands` is ranked among: 0 if it uses a model instead."""
    return bands.worth if bands.modelled_covariance is None else 0


def chi2_and_pte(data: NDArray, realisations: NDArray) -> tuple[float, float]:
    """Return the χ² of `data` (band,), and the fraction of `realisations` (realisation, band) that exceed it.

    Each realisation is scored against the mean and covariance of the others, as the data are.
    """
    count = len(realisations)
    mean = realisations.mean(axis=0)
    scale = realisations.std(axis=0, ddof=1)
    pulls = (realisations - mean) / scale
    precision = np.linalg.inv(pulls.T @ pulls / (count - 1))

    offset = (data - mean) / scale
    chi2 = float(offset @ precision @ offset)

    # The Sherman-Morrison formula gives each realisation's χ² against the others from its χ² against all.
    within = np.einsum("ri,ij,rj->r", pulls, precision, pulls)
    left_out = (count - 2) * count**2 * within / ((count - 1) * ((count - 1) ** 2 - count * within))
    return chi2, (1 + int(np.sum(left_out >= chi2))) / (count + 1)


def _against_the_covariance(bands: Bandpowers) -> tuple[float, float]:
    """Return the χ² and the PTE of `bands` under their modelled covariance.

    The Monte Carlo errors of F and of the mean noise count too. Realisations would have had them in common with the
    data, but a model does not.
    """
    from scipy.special import chdtrc

    covariance = bands.modelled_covariance + np.diag(bands.error_transfer**2 + bands.error_noise**2)
    scale = np.sqrt(np.diag(covariance))
    offset = (bands.Dl - bands.fiducial) / scale
    chi2 = float(offset @ np.linalg.solve(covariance / np.outer(scale, scale), offset))
    return chi2, float(chdtrc(len(bands), chi2))


def is_shared(noise: NDArray, pairs: Sequence[tuple[int, int]], pair: int, draws: Draws | None = None) -> bool:
    """Return whether noise realisations show that the two maps of a pair have some noise in common.

    This is a t test of their correlation coefficient, in four broad ranges of ell and over all of them.

    Parameters
    ----------
    noise
        Pseudo-spectra (realisation, pair, spectrum, ell).
    pairs, pair
        The indices of the two maps of each pair, and the place among those of the pair to test.
    draws
        Which realisations are siblings, if any are.
    """
    from scipy.special import stdtrit

    count, _, nspectra, nell = noise.shape
    autos = auto_slice(round(nspectra**0.5))
    a, b = pairs[pair]
    power_a = noise[:, pairs.index((a, a)), autos].mean(axis=0, dtype=float)
    power_b = noise[:, pairs.index((b, b)), autos].mean(axis=0, dtype=float)
    scale = np.sqrt(outer(power_a, power_b))

    profiles = range_profiles(4, nell - 1)
    weights = np.vstack([profiles, profiles.sum(axis=0)]) * (2 * np.arange(nell) + 1)
    sums = noise[:, pair] / np.where(scale > 0, scale, np.inf) @ weights.T
    average = Average.of(sums, count, draws)

    dof = len(average.deviations) - 1 if draws is None else draws.dof
    threshold = -stdtrit(dof, _FALSE_ALARM / 2 / average.mean.size)  # for both signs of every sum
    return bool(np.any(np.abs(average.mean) > threshold * average.error))
