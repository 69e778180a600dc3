"""From an estimator's covariance and known errors to those of the bands that are reported."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.covariance.gaussian import Scatter, gaussian_covariance
from cmbmaster.covariance.hybrid import corrected
from cmbmaster.covariance.instrument import MapError, instrument_covariance
from cmbmaster.covariance.products import Products
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.combinations import Combination
from cmbmaster.spectra.estimator import Estimator


@dataclass(eq=False)
class ErrorModel:
    """What a run's errors are made of, besides realisations. `products` are needed unless `kind` is monte_carlo.

    `signal` (pair, spectrum, ell) is the mean pseudo-spectra of the sky, if they are not those of the fiducial.
    """

    kind: str = "monte_carlo"
    monte_carlo_errors: bool = False
    products: Products | None = None
    instrument: Sequence[MapError] = ()
    signal: NDArray | None = None
    _last: tuple[Estimator, NDArray] | None = field(default=None, init=False, repr=False)

    def applied(
        self,
        result: Bandpowers,
        combinations: Sequence[Combination],
        estimator: Estimator,
        fiducial: NDArray,
        *,
        subtract_noise: bool = True,
    ) -> Bandpowers:
        """The `result` of `monte_carlo.bandpowers` for the same arguments, with this covariance."""
        if self.kind != "monte_carlo":
            result = analytic(result, combinations, estimator.bins, self._gaussian(estimator, fiducial))
        if self.kind == "hybrid":
            result = hybrid(result)
        if self.monte_carlo_errors:
            noise = estimator.decouple(estimator.calibration.noise.deviations) * subtract_noise
            shifts = np.concatenate([estimator.transfer_deviations(fiducial), noise])
            result = with_shifts(result, combinations, estimator.bins, shifts)
        if self.instrument:
            term = instrument_covariance(self.instrument, estimator, combinations, fiducial)
            result = result.with_added(_blanked(term, result))
        return result

    def _gaussian(self, estimator: Estimator, fiducial: NDArray) -> NDArray:
        """Several results are combinations of one estimator's."""
        if self._last is None or self._last[0] is not estimator:
            assert self.products is not None
            calibration = estimator.calibration
            signal = calibration.signal(fiducial) if self.signal is None else self.signal
            scatter = Scatter(self.products, signal, calibration.held_noise, calibration.cross_factors)
            self._last = estimator, gaussian_covariance(estimator, scatter)
        return self._last[1]


def _in_bands(values: NDArray, combinations: Sequence[Combination], bins: Bins) -> NDArray:
    """(..., band) from (..., pair, spectrum, bin)."""
    weights = np.array([each.weights for each in combinations])
    combined = np.einsum("cps,...psb->...cb", weights, values[..., bins.reported], optimize=True)
    return combined.reshape(*values.shape[:-3], len(weights) * np.count_nonzero(bins.reported))


def _blanked(matrix: NDArray, result: Bandpowers) -> NDArray:
    return np.where(np.outer(result.constrained, result.constrained), matrix, np.nan)


def analytic(result: Bandpowers, combinations: Sequence[Combination], bins: Bins, covariance: NDArray) -> Bandpowers:
    """The bands of these `combinations`, with the `covariance` that `gaussian_covariance` gives their estimator."""
    matrix = _in_bands(np.moveaxis(_in_bands(covariance, combinations, bins), -1, 0), combinations, bins)
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, np.maximum(np.diag(matrix), 0))  # where the sky cancels and there is no noise
    return replace(result, covariance_kind="analytic", modelled_covariance=_blanked(matrix, result))


def hybrid(result: Bandpowers) -> Bandpowers:
    """Bands that have an analytic covariance, with that corrected by their realisations."""
    bands, matrix = result.select(), np.full((len(result),) * 2, np.nan)
    assert bands.modelled_covariance is not None
    labels = np.column_stack([bands.map_a, bands.map_b, bands.spectrum])
    spectra = np.cumsum((labels != np.roll(labels, 1, axis=0)).any(axis=1))
    kept = np.ix_(result.constrained, result.constrained)
    matrix[kept] = corrected(bands.modelled_covariance, bands.realisations, spectra, bands.ell_eff, bands.worth)
    return replace(result, covariance_kind="hybrid", modelled_covariance=matrix)


def with_shifts(result: Bandpowers, combinations: Sequence[Combination], bins: Bins, shifts: NDArray) -> Bandpowers:
    """The same with independent errors added, each of which `shifts` (error, pair, spectrum, bin) the Dl by 1σ."""
    moved = _in_bands(shifts, combinations, bins)
    return result.with_added(_blanked(moved.T @ moved, result)) if len(moved) else result
