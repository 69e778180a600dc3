"""The forms of the likelihood. Each gives the log-density of the measured bandpowers, given their expectation.

A form is made from the bands that it describes, and called with their expected Dl (band,) in µK². `fits_errors`
tells it that errors of beams and calibration are fitted around it, by `profile.Profile` or by a `Fit`.
"""

import warnings
from dataclasses import replace
from typing import Protocol

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.spectra.bandpowers import Bandpowers, labels_of, total_noise

SPARE_REALISATIONS = 3  # with fewer beyond the number of bands, the distribution has no variance
MIN_EIGENVALUE = 1e-10  # of the correlation matrix; float32 realisations resolve nothing smaller
MUTED_EIGENVALUE = 1e-4  # takes the place of those: far above rounding, and far below any declared error
MAX_ERROR_RATIO = 1.3  # between Monte Carlo and analytic errors, beyond which the χ² form is in doubt
MAX_SCATTER = 2.0  # times the scatter of a χ² with the same mean: a band that scatters more is not made a logarithm
TIED = 0.5  # the squared correlation of two maps above which their cross-spectrum is as skewed as their own
_DEEPEST = 20.0  # e-folds that the mixture's scale covers: enough for a χ² of 1e7 times the number of realisations


class Form(Protocol):
    """A form of the likelihood."""

    def __call__(self, expected: NDArray) -> float:
        """The log-density of the bands, given their expectation (band,) in µK²."""

    def chi_squared(self, expected: NDArray) -> float:
        """The χ² of the bands about their expectation (band,) in µK²."""

    def dof(self, slopes: NDArray) -> int:
        """The mean χ² of the true theory, once parameters with these `slopes` (band, parameter) are fitted.

        Their priors are unit Gaussians, and count in χ². It is the number of bands, unless some only repeat others.
        """

    def linearised(self, expected: NDArray, slopes: NDArray) -> tuple[NDArray, NDArray]:
        """A misfit (band,) and a design (band, parameter), for the `slopes` (band, parameter) of the expectation.

        After a small step of the parameters, the log-density is -|misfit - design step|² / 2 and a constant.
        """

    def misfit(self, expected: NDArray, data: NDArray, left_out: NDArray | None = None) -> NDArray:
        """The misfit (point, band) of any `data` about their expectation, both (point or 1, band) in µK².

        The log-density is exactly -|misfit|² / 2 and a constant. It is NaN where the form has none. If the data are
        among the realisations that made the covariance, `left_out` (point,) has their indices there.
        """

    def carried(self, realisations: NDArray, sky: NDArray) -> NDArray:
        """The `realisations` (realisation, band) as they would be of a `sky` (band,) that is near the fiducial one."""


class Gaussian:
    """A Gaussian, marginalised over its covariance where that is known only from realisations.

    An analytic or hybrid covariance is taken as it is. That of realisations gives a multivariate t distribution
    (Sellentin & Heavens 2016), which is a mixture of Gaussians whose covariance is scaled by (n - 1) / χ²(n - p).
    Known terms, such as beam errors, are added to each of those Gaussians unscaled.
    """

    def __init__(self, bands: Bandpowers, *, fits_errors: bool = False) -> None:
        self._data = bands.Dl
        self._fiducial = bands.fiducial
        self._count = bands.worth
        self._log_jacobian = 0.0
        self._deviations: NDArray | None = None  # of the realisations from their mean, if they are the covariance
        # The Gaussians of a mixture: their precisions (Gaussian, band) once whitened, and their log-weights.
        self._mixture: tuple[NDArray, NDArray] | None = None
        size = len(bands)
        self._added = np.zeros(size)  # the known terms' variances (band,), once whitened
        if bands.modelled_covariance is not None:
            covariance = bands.modelled_covariance if fits_errors else bands.covariance
            self._whiten, log_determinant, self._muted = whitening(covariance, fits_errors)
            if fits_errors and bands.added_covariance is not None:
                self._diagonalise(bands.added_covariance)
            log_norm = -(size * np.log(2 * np.pi) + log_determinant + np.log1p(self._added).sum()) / 2
            self._mixture = 1 / (1 + self._added[None]), np.array([log_norm])
            return

        count = self._count
        dof = count - size
        if dof < SPARE_REALISATIONS:
            raise InputError(_too_few_realisations(bands, count))
        covariance = np.atleast_2d(np.cov(bands.realisations, rowvar=False))
        self._deviations = bands.realisations - bands.realisations.mean(axis=0)
        self._whiten, log_determinant, self._muted = whitening(covariance, fits_errors)
        volume = size * np.log(np.pi * (count - 1)) + log_determinant
        self._constant = scipy.special.gammaln(count / 2) - scipy.special.gammaln(dof / 2) - volume / 2

        if bands.added_covariance is not None:
            self._diagonalise(bands.added_covariance)
            chi2, log_weights = _chi2_nodes(dof, count)
            variances = ((count - 1) / chi2)[:, None] + self._added
            volumes = np.log(2 * np.pi * variances).sum(axis=1) + log_determinant
            self._mixture = 1 / variances, log_weights - volumes / 2

    def _diagonalise(self, added_covariance: NDArray) -> None:
        """Turn to the basis in which the known terms are diagonal too, so that every Gaussian of the mixture is."""
        added, vectors = np.linalg.eigh(self._whiten @ added_covariance @ self._whiten.T)
        self._whiten = vectors.T @ self._whiten
        self._added = np.maximum(added, 0)

    def residual(self, expected: NDArray, data: NDArray) -> NDArray:
        """What is taken as Gaussian (..., band), in µK². Other forms differ from this one only here."""
        return data - expected

    def of_residual(self, residual: NDArray) -> float:
        """The log-density of a difference (band,) from the expectation, in µK²."""
        return float(self._log_density((self._whiten @ residual) ** 2))

    def _log_density(self, squares: NDArray) -> NDArray:
        """The log-density (...) of whitened residuals with these `squares` (..., band)."""
        if self._mixture is None:
            return self._constant - self._count / 2 * np.log1p(squares.sum(axis=-1) / (self._count - 1))
        precisions, constants = self._mixture
        terms = constants - squares @ precisions.T / 2
        largest = terms.max(axis=-1)
        return largest + np.log(np.exp(terms - largest[..., None]).sum(axis=-1))

    def chi_squared_of(self, residual: NDArray) -> float:
        """The χ² of a difference (band,) from the expectation, in µK²."""
        return float(np.sum((self._whiten @ residual) ** 2 / (1 + self._added)))

    def weighted(self, residual: NDArray, slopes: NDArray) -> tuple[NDArray, NDArray]:
        """`Form.linearised` for a difference (band,) from the expectation. A worse fit has lower weights."""
        misfit = self._whiten @ residual
        if self._mixture is None:
            precision = np.full(len(misfit), self._count / (self._count - 1 + misfit @ misfit))
        else:
            precisions, constants = self._mixture
            precision = scipy.special.softmax(constants - precisions @ misfit**2 / 2) @ precisions
        root = np.sqrt(precision)
        return root * misfit, root[:, None] * (self._whiten @ slopes)

    def __call__(self, expected: NDArray) -> float:
        residual = self.residual(expected, self._data)
        return -np.inf if np.isnan(residual).any() else self.of_residual(residual) + self._log_jacobian

    def chi_squared(self, expected: NDArray) -> float:
        residual = self.residual(expected, self._data)
        return np.inf if np.isnan(residual).any() else self.chi_squared_of(residual)

    def dof(self, slopes: NDArray) -> int:
        whiten = self._whiten / np.sqrt(1 + self._added)[:, None]
        muted = whiten @ self._muted
        directions, sizes, _ = np.linalg.svd(whiten @ slopes, full_matrices=False)
        to_the_priors = sizes**2 / (1 + sizes**2) @ np.sum((directions.T @ muted) ** 2, axis=1)
        return round(len(whiten) - np.sum(muted**2) + to_the_priors)

    def linearised(self, expected: NDArray, slopes: NDArray) -> tuple[NDArray, NDArray]:
        return self.weighted(self._data - expected, slopes)

    def misfit(self, expected: NDArray, data: NDArray, left_out: NDArray | None = None) -> NDArray:
        whitened = self.residual(expected, data) @ self._whiten.T
        if left_out is not None and self._deviations is not None:
            whitened = self._without_own_part(whitened, self._deviations[left_out] @ self._whiten.T)
        loss = self._log_density(np.zeros(len(self._whiten))) - self._log_density(whitened**2)
        misfit = whitened / np.sqrt(1 + self._added)
        chi2 = np.maximum(np.sum(misfit**2, axis=-1), 1e-300)
        return misfit * np.sqrt(2 * np.maximum(loss, 0) / chi2)[..., None]

    def _without_own_part(self, whitened: NDArray, own: NDArray) -> NDArray:
        """Residuals (point, band), whitened by the covariance of the realisations less the one that deviates by `own`.

        A realisation fits a covariance that it helped to make better than the data do.
        """
        assert self._deviations is not None
        count = len(self._deviations)
        length = np.maximum(np.sum(own**2, axis=-1, keepdims=True), 1e-300)
        stretch = 1 / np.sqrt(1 - length * count / (count - 1) ** 2) - 1
        along = own * np.sum(own * whitened, axis=-1, keepdims=True) / length
        return (whitened + stretch * along) * np.sqrt((count - 2) / (count - 1))

    def carried(self, realisations: NDArray, sky: NDArray) -> NDArray:
        return realisations + sky - self._fiducial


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


def whitening(covariance: NDArray, mute_repeats: bool) -> tuple[NDArray, float, NDArray]:
    """The matrix that takes residuals to independent ones of unit variance, and the covariance's log-determinant.

    Noiseless maps of one sky repeat each other, which is refused. But they do tell their relative gain, so with
    `mute_repeats` what has no scatter is given enough to add nothing to χ². The third result is the root (band, repeat)
    of the covariance that this adds.
    """
    error = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(error > 0, error, np.inf)
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    if eigenvalues[0] < -MIN_EIGENVALUE:
        raise InputError(
            "the covariance of these bands has a negative eigenvalue. An analytic one can, for maps that differ by "
            "little but their windows: make it hybrid, or choose fewer bands with spectra and pairs."
        )
    repeats = eigenvalues < MIN_EIGENVALUE
    if mute_repeats and error.all():
        eigenvalues[repeats] = MUTED_EIGENVALUE
    elif repeats.any():
        raise InputError(
            "the covariance of these bands is singular: some have no scatter, or repeat others, as a coadd "
            "and its splits or two noiseless maps do. Choose fewer with spectra and pairs."
        )
    whiten = (vectors / np.sqrt(eigenvalues)).T / error
    log_determinant = np.log(eigenvalues).sum() + 2 * np.log(error).sum()
    return whiten, float(log_determinant), error[:, None] * vectors[:, repeats] * np.sqrt(MUTED_EIGENVALUE)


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


class OffsetLognormal(Gaussian):
    """The Gaussian form in ln(Dl + noise) (Bond, Jaffe & Knox 2000), or in Dl where that sum can be negative.

    The covariance is carried over to the logarithms at the fiducial sky, which is where it was measured.
    """

    def __init__(self, bands: Bandpowers, *, fits_errors: bool = False) -> None:
        super().__init__(bands, fits_errors=fits_errors)
        noise = total_noise(bands)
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
        tied = _tied_to(bands, self._logged) & (lowest + noise > 0)
        if fits_errors:
            self._logged |= tied
        elif _loses_cancellation(bands, tied):
            warnings.warn(
                "These maps are so quiet that the sky cancels between their spectra, which it does not in the form "
                "'lognormal': its fit can be off by many σ. Use 'gaussian', or choose one pair of maps with pairs.",
                InputWarning,
                stacklevel=3,
            )
        self._noise = noise[self._logged]
        self._scale = bands.fiducial[self._logged] + self._noise
        self._log_jacobian = float(np.log(self._scale / (bands.Dl[self._logged] + self._noise)).sum())

    def residual(self, expected: NDArray, data: NDArray) -> NDArray:
        residual = data - expected
        measured, total = (_positive(each[..., self._logged] + self._noise) for each in (data, expected))
        residual[..., self._logged] = self._scale * np.log(measured / total)
        return residual

    def linearised(self, expected: NDArray, slopes: NDArray) -> tuple[NDArray, NDArray]:
        slopes = slopes.copy()
        slopes[self._logged] *= (self._scale / (expected[self._logged] + self._noise))[:, None]
        return self.weighted(self.residual(expected, self._data), slopes)

    def carried(self, realisations: NDArray, sky: NDArray) -> NDArray:
        factor = np.ones(len(sky))
        factor[self._logged] = (sky[self._logged] + self._noise) / self._scale
        return sky + factor * (realisations - self._fiducial)


def _positive(values: NDArray) -> NDArray:
    """The `values`, with NaN for those that have no logarithm."""
    return np.where(values > 0, values, np.nan)


def deviance(ratio: NDArray) -> NDArray:
    """sign(x - 1) √(2 (x - 1 - ln x)), for the `ratio` x of a measured power to its mean. NaN unless x is positive."""
    excess = _positive(ratio) - 1
    return np.sign(excess) * np.sqrt(2 * np.maximum(excess - np.log1p(excess), 0))


def _tied_to(bands: Bandpowers, logged: NDArray) -> NDArray:
    """A mask (band,) of the cross-spectra that scatter nearly as one with both their `logged` auto-spectra.

    The sky cancels between those three only if all are logarithms or none is.
    """
    keys = list(zip(labels_of(bands), bands.ell_min, strict=True))
    power = dict(zip(keys, np.where(logged, bands.fiducial + total_noise(bands), np.inf), strict=True))
    tied = np.zeros(len(bands), bool)
    for row, ((a, b, name), start) in enumerate(keys):
        autos = [power.get(((each, each, name), start), np.inf) for each in (a, b)]
        tied[row] = a != b and bands.fiducial[row] ** 2 > TIED * np.prod(autos)
    return tied


def _loses_cancellation(bands: Bandpowers, tied: NDArray) -> bool:
    """Whether leaving the `tied` cross-spectra out of the logarithms adds more to χ² than χ² scatters by.

    A band's logarithm departs from a line by about S / ν, and the spectrum of a - b scatters by (N_a + N_b) √(2 / ν).
    """
    excess = 0.0
    noise = total_noise(bands)
    for row in np.flatnonzero(tied):
        autos = _is_auto(bands) & (bands.spectrum == bands.spectrum[row]) & (bands.ell_min == bands.ell_min[row])
        held = noise[autos & np.isin(bands.map_a, [bands.map_a[row], bands.map_b[row]])].sum()
        excess += 6 * bands.fiducial[row] ** 2 / (bands.dof[row] * held**2) if held > 0 else np.inf
    return excess > np.sqrt(2 * len(bands))


class ChiSquared:
    """The paper's form: each Dl + noise is an independent, scaled χ² with the ν of `eq:approx_nutrans`."""

    def __init__(self, bands: Bandpowers, *, fits_errors: bool = False) -> None:
        spectra = set(zip(bands.map_a, bands.spectrum, strict=True))
        if not _is_auto(bands).all() or len(spectra) > 1:
            raise InputError(
                "the form 'chi2' takes bands as independent and positive, so it describes one auto-spectrum "
                "(TT, EE or BB) of one map. Choose one with spectra and pairs, or use 'lognormal'."
            )
        self._noise = total_noise(bands)
        self._measured = bands.Dl + self._noise
        self._fiducial = bands.fiducial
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

    def chi_squared(self, expected: NDArray) -> float:
        return 2 * (self(self._measured - self._noise) - self(expected))

    def dof(self, slopes: NDArray) -> int:
        return len(self._measured)

    def linearised(self, expected: NDArray, slopes: NDArray) -> tuple[NDArray, NDArray]:
        total, root = expected + self._noise, np.sqrt(self._half_dof)
        return root * (self._measured / total - 1), (root / total)[:, None] * slopes

    def misfit(self, expected: NDArray, data: NDArray, left_out: NDArray | None = None) -> NDArray:
        return np.sqrt(self._half_dof) * deviance((data + self._noise) / _positive(expected + self._noise))

    def carried(self, realisations: NDArray, sky: NDArray) -> NDArray:
        return (realisations + self._noise) * (sky + self._noise) / (self._fiducial + self._noise) - self._noise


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
