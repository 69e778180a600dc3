"""The forms of the likelihood. Each gives the log-density of the measured bandpowers, given their expectation.

A form is made from the bands that it describes, and called with their expected Dl (band,) in µK².
"""

import warnings
from dataclasses import replace

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.spectra.bandpowers import Bandpowers

SPARE_REALISATIONS = 3  # with fewer beyond the number of bands, the distribution has no variance
MIN_EIGENVALUE = 1e-10  # of the correlation matrix; float32 realisations resolve nothing smaller
MAX_ERROR_RATIO = 1.3  # between Monte Carlo and analytic errors, beyond which the χ² form is in doubt
MAX_SCATTER = 2.0  # times the scatter of a χ² with the same mean: a band that scatters more is not made a logarithm
_DEEPEST = 20.0  # e-folds that the mixture's scale covers: enough for a χ² of 1e7 times the number of realisations


class Gaussian:
    """A Gaussian, marginalised over its covariance where that is known only from realisations.

    An analytic or hybrid covariance is taken as it is. That of realisations gives a multivariate t distribution
    (Sellentin & Heavens 2016), which is a mixture of Gaussians whose covariance is scaled by (n - 1) / χ²(n - p).
    Known terms, such as beam errors, are added to each of those Gaussians unscaled.
    """

    def __init__(self, bands: Bandpowers) -> None:
        self._data = bands.Dl
        self._count = bands.worth
        # The Gaussians of a mixture: their precisions (Gaussian, band) once whitened, and their log-weights.
        self._mixture: tuple[NDArray, NDArray] | None = None
        size = len(bands)
        if bands.modelled_covariance is not None:
            self._whiten, log_determinant = _whitening(bands.covariance)
            log_norm = -(size * np.log(2 * np.pi) + log_determinant) / 2
            self._mixture = np.ones((1, size)), np.array([log_norm])
            return

        count = self._count
        dof = count - size
        if dof < SPARE_REALISATIONS:
            raise InputError(_too_few_realisations(bands, count))
        self._whiten, log_determinant = _whitening(np.atleast_2d(np.cov(bands.realisations, rowvar=False)))
        volume = size * np.log(np.pi * (count - 1)) + log_determinant
        self._constant = scipy.special.gammaln(count / 2) - scipy.special.gammaln(dof / 2) - volume / 2

        if bands.added_covariance is not None:
            # In this basis both terms are diagonal, so every Gaussian of the mixture is.
            added, vectors = np.linalg.eigh(self._whiten @ bands.added_covariance @ self._whiten.T)
            self._whiten = vectors.T @ self._whiten
            chi2, log_weights = _chi2_nodes(dof, count)
            variances = ((count - 1) / chi2)[:, None] + np.maximum(added, 0)
            volumes = np.log(2 * np.pi * variances).sum(axis=1) + log_determinant
            self._mixture = 1 / variances, log_weights - volumes / 2

    def of_residual(self, residual: NDArray) -> float:
        """The log-density of a difference (band,) from the expectation, in µK²."""
        squares = (self._whiten @ residual) ** 2
        if self._mixture is None:
            return float(self._constant - self._count / 2 * np.log1p(squares.sum() / (self._count - 1)))
        precisions, constants = self._mixture
        return float(np.logaddexp.reduce(constants - precisions @ squares / 2))

    def __call__(self, expected: NDArray) -> float:
        return self.of_residual(self._data - expected)


def _too_few_realisations(bands: Bandpowers, count: int) -> str:
    """The message for `bands` whose realisations, worth `count` independent ones, give no usable covariance."""
    size = len(bands)
    kind = "independent signal+noise" if bands.draws else "signal+noise"
    return (
        f"{count} {kind} realisations are too few for the covariance of {size} bands. Raise "
        f"monte_carlo.signal_noise to {size + SPARE_REALISATIONS} at the very least, and better to "
        f"{6 * size}, set covariance.kind to hybrid or analytic, or choose fewer bands with spectra, pairs, "
        "lmin and lmax. The form 'chi2' needs none."
    )


def _whitening(covariance: NDArray) -> tuple[NDArray, float]:
    """The matrix that takes residuals to independent ones of unit variance, and the covariance's log-determinant."""
    error = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(error > 0, error, np.inf)
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    if eigenvalues[0] < -MIN_EIGENVALUE:
        raise InputError(
            "the covariance of these bands has a negative eigenvalue. An analytic one can, for maps that differ by "
            "little but their windows: make it hybrid, or choose fewer bands with spectra and pairs."
        )
    if eigenvalues[0] < MIN_EIGENVALUE:
        raise InputError(
            "the covariance of these bands is singular: some have no scatter, or repeat others, as a coadd "
            "and its splits or two noiseless maps do. Choose fewer with spectra and pairs."
        )
    whiten = (vectors / np.sqrt(eigenvalues)).T / error
    log_determinant = np.log(eigenvalues).sum() + 2 * np.log(error).sum()
    return whiten, float(log_determinant)


def _chi2_nodes(dof: int, count: int) -> tuple[NDArray, NDArray]:
    """A quadrature over χ² with `dof` degrees of freedom: nodes evenly spaced in ln χ², and their log-weights.

    For `count` realisations the integrand is at least √(2 / count) wide in ln χ². It moves to lower χ² as the theory
    fits worse.
    """
    step = np.sqrt(2 / count) / 1.5
    logs = np.log(count) + np.arange(8 * np.sqrt(2 / count), -_DEEPEST, -step)
    halves = np.exp(logs) / 2
    log_weights = dof / 2 * np.log(halves) - halves - scipy.special.gammaln(dof / 2) + np.log(step)
    return 2 * halves, log_weights


def _is_auto(bands: Bandpowers) -> NDArray:
    """A mask (band,) of the bands that are TT, EE or BB of one map with itself."""
    one_map = (bands.map_a == bands.map_b) & (bands.map_a != "cross")  # the name of the cross-only estimate
    return one_map & np.isin(bands.spectrum, ["TT", "EE", "BB"])


def _total_noise(bands: Bandpowers) -> NDArray:
    """The noise (band,) that scatters the bands: what was subtracted, and that of splits, which was not."""
    if bands.split_noise is None:
        return bands.noise
    return bands.noise + bands.split_noise


class OffsetLognormal:
    """The Gaussian form in ln(Dl + noise) (Bond, Jaffe & Knox 2000), or in Dl where that sum can be negative.

    The covariance is carried over to the logarithms at the fiducial sky, which is where it was measured.
    """

    def __init__(self, bands: Bandpowers) -> None:
        self._gaussian = Gaussian(bands)
        self._data = bands.Dl
        noise = _total_noise(bands)
        lowest = np.vstack([bands.Dl, bands.fiducial, bands.realisations]).min(axis=0)
        self._logged = _is_auto(bands) & (lowest + noise > 0)  # the bands whose logarithm is taken
        if bands.modelled_covariance is not None:  # there may be no realisations to show that the sum can be negative
            error_of_chi2 = (bands.fiducial + noise) * np.sqrt(2 / bands.dof)
            self._logged &= np.sqrt(np.diag(bands.modelled_covariance)) < MAX_SCATTER * error_of_chi2
        if not self._logged.any():
            warnings.warn(
                "None of these bands is a positive auto-spectrum, so the form 'lognormal' equals 'gaussian'.",
                InputWarning,
                stacklevel=3,
            )
        self._noise = noise[self._logged]
        self._measured = bands.Dl[self._logged] + self._noise
        self._scale = bands.fiducial[self._logged] + self._noise
        self._log_jacobian = float(np.log(self._scale / self._measured).sum())

    def __call__(self, expected: NDArray) -> float:
        total = expected[self._logged] + self._noise
        if np.any(total <= 0):
            return -np.inf
        residual = self._data - expected
        residual[self._logged] = self._scale * np.log(self._measured / total)
        return self._gaussian.of_residual(residual) + self._log_jacobian


class ChiSquared:
    """The paper's form: each Dl + noise is an independent, scaled χ² with the ν of `eq:approx_nutrans`."""

    def __init__(self, bands: Bandpowers) -> None:
        spectra = set(zip(bands.map_a, bands.spectrum, strict=True))
        if not _is_auto(bands).all() or len(spectra) > 1:
            raise InputError(
                "the form 'chi2' takes bands as independent and positive, so it describes one auto-spectrum "
                "(TT, EE or BB) of one map. Choose one with spectra and pairs, or use 'lognormal'."
            )
        self._noise = _total_noise(bands)
        self._measured = bands.Dl + self._noise
        negative = self._measured <= 0
        if negative.any():
            raise InputError(
                f"the form 'chi2' needs positive power before the noise is subtracted, which the bin from ell "
                f"{bands.ell_min[negative][0]} lacks. Leave it out with lmin or lmax, or use 'lognormal'."
            )
        for doubt in _doubts_about_chi2(bands):
            warnings.warn(doubt, InputWarning, stacklevel=3)

        half_dof = bands.dof / 2
        if bands.split_noise is not None:  # the products that are left out take degrees of freedom with them
            half_dof = ((bands.fiducial + self._noise) / bands.error_analytic) ** 2
        self._half_dof = half_dof
        self._constant = np.sum(half_dof * np.log(half_dof) - scipy.special.gammaln(half_dof) - np.log(self._measured))

    def __call__(self, expected: NDArray) -> float:
        total = expected + self._noise
        if np.any(total <= 0):
            return -np.inf
        ratio = self._measured / total
        return float(self._constant + self._half_dof @ (np.log(ratio) - ratio))


def _doubts_about_chi2(bands: Bandpowers) -> list[str]:
    """A message for each way in which the covariance of `bands` is unlike that which the χ² form assumes."""
    doubts = []
    if bands.added_covariance is not None:
        doubts.append("The form 'chi2' leaves out the errors that were added to the covariance. Use 'lognormal'.")
    if bands.has_covariance:
        ratio = np.median(replace(bands, added_covariance=None).error / bands.error_analytic)
        by_chance = 0.0
        if bands.modelled_covariance is None:
            by_chance = 3 / np.sqrt(bands.worth * len(bands))
        if abs(np.log(ratio)) > np.log(MAX_ERROR_RATIO) + by_chance:
            doubts.append(
                f"The bands scatter {ratio:.2g} times as much as the form 'chi2' assumes, so its "
                "parameter errors are off by about that factor. Use 'lognormal'."
            )
    return doubts
