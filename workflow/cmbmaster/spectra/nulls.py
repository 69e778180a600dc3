"""Null tests: is the spectrum of a difference of maps what its noise explains?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.components import outer
from cmbmaster.spectra.draws import Draws
from cmbmaster.spectra.ranges import range_profiles

_FALSE_ALARM = 1e-4


@dataclass(frozen=True)
class NullTest:
    """The χ² of one spectrum of the difference of two maps, over `dof` bins."""

    map_a: str
    map_b: str
    spectrum: str
    chi2: float
    dof: int
    pte: float  # the chance of a larger χ². From realisations it is never below 1 / (their number + 1)


@dataclass(frozen=True, eq=False)
class NullBands:
    """The null spectra of two splits, whose mean is zero. The arrays are (band,), as in `Bandpowers`."""

    map_a: str
    map_b: str
    spectrum: NDArray
    ell_min: NDArray
    ell_max: NDArray
    Dl: NDArray
    error: NDArray

    @classmethod
    def of(cls, bands: Bandpowers) -> "NullBands":
        """Without the windows, the realisations and the covariance."""
        error = bands.error if bands.has_covariance else bands.error_analytic
        names = str(bands.map_a[0]), str(bands.map_b[0])
        return cls(*names, bands.spectrum, bands.ell_min, bands.ell_max, bands.Dl, error)


def chi2_and_pte(data: NDArray, realisations: NDArray) -> tuple[float, float]:
    """The χ² of `data` (band,), and the fraction of `realisations` (realisation, band) that exceed it.

    Each realisation is scored against the mean and covariance of the others, as the data are.
    """
    count = len(realisations)
    mean, scale = realisations.mean(axis=0), realisations.std(axis=0, ddof=1)
    scatter, offset = (realisations - mean) / scale, (data - mean) / scale
    precision = np.linalg.inv(scatter.T @ scatter / (count - 1))
    within = np.einsum("ri,ij,rj->r", scatter, precision, scatter)
    left_out = (count - 2) * count**2 * within / ((count - 1) * ((count - 1) ** 2 - count * within))
    chi2 = float(offset @ precision @ offset)
    return chi2, (1 + int(np.sum(left_out >= chi2))) / (count + 1)


def ranked_among(bands: Bandpowers) -> int:
    """How many realisations a null test of these bands is ranked among, or are worth. 0 for a modelled covariance."""
    return bands.worth if bands.modelled_covariance is None else 0


def _against_the_covariance(bands: Bandpowers) -> tuple[float, float]:
    """The χ² and its tail. No realisations share the errors of F and of the mean noise, so those count too."""
    from scipy.special import chdtrc

    covariance = bands.modelled_covariance + np.diag(bands.error_transfer**2 + bands.error_noise**2)
    scale = np.sqrt(np.diag(covariance))
    offset = (bands.Dl - bands.fiducial) / scale
    chi2 = float(offset @ np.linalg.solve(covariance / np.outer(scale, scale), offset))
    return chi2, float(chdtrc(len(bands), chi2))


def null_tests(differences: Bandpowers) -> list[NullTest]:
    """One test for each pair of maps and spectrum that has constrained bins and some scatter."""
    tests = []
    for a, b, spectrum in dict.fromkeys(zip(differences.map_a, differences.map_b, differences.spectrum, strict=True)):
        part = differences.select(spectra=[spectrum], pairs=[(a, b)])
        if len(part) and part.modelled_covariance is not None and np.diag(part.modelled_covariance).all():
            chi2, pte = _against_the_covariance(part)
        elif 0 < len(part) <= ranked_among(part) - 3 and np.all(part.scatter > 0):
            chi2, pte = chi2_and_pte(part.Dl, part.realisations)
        else:
            continue
        tests.append(NullTest(str(a), str(b), str(spectrum), chi2, len(part), pte))
    return tests


def is_shared(noise: NDArray, pairs: Sequence[tuple[int, int]], pair: int, draws: Draws | None = None) -> bool:
    """Whether noise realisations (realisation, pair, spectrum, ell) show that the two maps of a pair share some.

    A t test of their correlation coefficient, in broad ranges of ell and over all.

    `pairs` holds the indices of the maps along that axis, and `pair` is the place on it to test.
    """
    from scipy.special import stdtrit

    count, nfields, nell = len(noise), round(noise.shape[2] ** 0.5), noise.shape[3]
    a, b = (noise[:, pairs.index((each, each)), :: nfields + 1].mean(axis=0, dtype=float) for each in pairs[pair])
    scale, profiles = np.sqrt(outer(a, b)), range_profiles(4, nell - 1)
    weights = np.vstack([profiles, profiles.sum(axis=0)]) * (2 * np.arange(nell) + 1)
    sums = noise[:, pair] / np.where(scale > 0, scale, np.inf) @ weights.T
    average = Average.of(sums, count, draws)
    dof = len(average.deviations) - 1 if draws is None else draws.dof
    return bool(np.any(np.abs(average.mean) > -stdtrit(dof, _FALSE_ALARM / 2 / sums[0].size) * average.error))
