"""From an estimator's covariance and known errors to those of the bands that are reported."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.covariance.hybrid import corrected
from cmbmaster.covariance.instrument import by_multipole, crossed_pairs, instrument_covariance
from cmbmaster.covariance.products import Products
from cmbmaster.covariance.relative import statistical_covariance
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.combinations import Combination
from cmbmaster.spectra.estimator import BinnedEstimator
from cmbmaster.spectra.map_errors import DeclaredErrors, MapError


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """What a result's errors are made of, besides realisations.

    Attributes
    ----------
    kind
        "monte_carlo", "analytic" or "hybrid".
    monte_carlo_errors
        Whether the errors of the response and of the mean noise are added.
    products
        The spectra of the windows' products, which every `kind` but "monte_carlo" needs.
    instrument
        The errors of the beams and of the calibration.
    """

    kind: str = "monte_carlo"
    monte_carlo_errors: bool = False
    products: Products | None = None
    instrument: Sequence[MapError] = ()

    def applied(
        self,
        result: Bandpowers,
        combinations: Sequence[Combination],
        estimator: BinnedEstimator,
        fiducial: NDArray,
        gaussian: NDArray | None,
        *,
        theory: NDArray | None = None,
        subtract_noise: bool = True,
    ) -> Bandpowers:
        """Give this covariance to a `result` that `monte_carlo.bandpowers` made from the same arguments.

        `gaussian` is the formula's covariance of all the estimator's bands, or None if the `kind` needs none.
        """
        if gaussian is not None:
            result = analytic(result, combinations, estimator.bins, gaussian)
        if self.kind == "hybrid":
            result = hybrid(result)
        if self.monte_carlo_errors:
            noise = estimator.decouple(estimator.calibration.noise.deviations) * subtract_noise
            shifts = np.concatenate([estimator.transfer_deviations(fiducial), noise])
            result = with_shifts(result, combinations, estimator.bins, shifts)
        if self.instrument:
            term = instrument_covariance(
                self.instrument, estimator, combinations, fiducial, statistical_covariance(result)
            )
            term = _blanked(term, result)
            by_ell = None if theory is None else by_multipole(estimator, combinations, theory)
            declared = DeclaredErrors(self.instrument, term, crossed_pairs(estimator, combinations[0]), by_ell)
            result = replace(result.with_added(term), declared_errors=declared)
        return result


def _in_bands(values: NDArray, combinations: Sequence[Combination], bins: Bins) -> NDArray:
    """The reported bands (..., band) of the `combinations`, from `values` (..., pair, spectrum, bin)."""
    weights = np.array([combination.weights for combination in combinations])
    combined = np.einsum("cps,...psb->...cb", weights, values[..., bins.reported], optimize=True)
    return combined.reshape(*values.shape[:-3], len(weights) * np.count_nonzero(bins.reported))


def _blanked(matrix: NDArray, result: Bandpowers) -> NDArray:
    """A `matrix` (band, band) with NaN for the bands that the `result` does not constrain."""
    return np.where(np.outer(result.constrained, result.constrained), matrix, np.nan)


def analytic(result: Bandpowers, combinations: Sequence[Combination], bins: Bins, covariance: NDArray) -> Bandpowers:
    """The bands of these `combinations`, with the `covariance` that `gaussian_covariance` gives their estimator."""
    one_side = _in_bands(covariance, combinations, bins)
    matrix = _in_bands(np.moveaxis(one_side, -1, 0), combinations, bins)
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, np.maximum(np.diag(matrix), 0))  # where the sky cancels and there is no noise
    return replace(result, covariance_kind="analytic", modelled_covariance=_blanked(matrix, result))


def hybrid(result: Bandpowers) -> Bandpowers:
    """Correct the analytic covariance of a `result` by its realisations, and return the result with that."""
    bands = result.select()
    assert bands.modelled_covariance is not None
    labels = np.column_stack([bands.map_a, bands.map_b, bands.spectrum])
    starts_a_spectrum = (labels != np.roll(labels, 1, axis=0)).any(axis=1)
    spectra = np.cumsum(starts_a_spectrum)

    matrix = np.full((len(result), len(result)), np.nan)
    kept = np.ix_(result.constrained, result.constrained)
    matrix[kept] = corrected(bands.modelled_covariance, bands.realisations, spectra, bands.ell_eff, bands.worth)
    return replace(result, covariance_kind="hybrid", modelled_covariance=matrix)


def with_shifts(result: Bandpowers, combinations: Sequence[Combination], bins: Bins, shifts: NDArray) -> Bandpowers:
    """The `result` with independent errors added, each of which `shifts` (error, pair, spectrum, bin) Dl by 1σ."""
    moved = _in_bands(shifts, combinations, bins)
    if not len(moved):
        return result
    return result.with_added(_blanked(moved.T @ moved, result))
