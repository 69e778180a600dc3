"""The bands of the null spectra between the splits of a map, with their covariance.

A null spectrum is u × v, where u is half the difference of two splits and v is the rest of the map. u holds no sky, and
the noise of v is not correlated with it. If these have α and β times the noise N of the map, and S is the sky, the
null spectrum scatters as α N (S + β N). The covariance of the map's own spectrum, 2 (S + N)², has both terms, so they
are taken from that.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.covariance import kinds, monte_carlo
from cmbmaster.covariance.analytic import analytic_variance
from cmbmaster.covariance.gaussian import Scatter, gaussian_covariance
from cmbmaster.covariance.products import Products
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.combinations import Combination, cross_only
from cmbmaster.spectra.estimator import BinnedEstimator
from cmbmaster.spectra.splits import Splits, null_weights


@dataclass(frozen=True, eq=False)
class NullSpectra:
    """The null pseudo-spectra, in µK², between the splits of a run's maps.

    Attributes
    ----------
    splits
        How the maps are split. Its `nulls` are the `null` axis.
    noise_fractions
        (map, split): the fraction of a map's noise power that each split brings.
    data, realisations
        (null, spectrum, ell), and (realisation, null, spectrum, ell). There may be no realisations.
    """

    splits: Splits
    noise_fractions: NDArray
    data: NDArray
    realisations: NDArray


def split_nulls(
    estimator: BinnedEstimator, spectra: NullSpectra, fiducial: NDArray, errors: kinds.ErrorModel
) -> Iterator[Bandpowers]:
    """Yield the bands of each of `Splits.nulls`, whose two splits are named as in "f150[1]", counting from 1.

    Parameters
    ----------
    estimator
        That of all the run's maps.
    spectra
        The null pseudo-spectra.
    fiducial
        The sky's C_ell in µK²: (theory spectrum, ell), or (pair, spectrum, ell) for several frequencies.
    errors
        It gives the kind of covariance, and the windows' products for an analytic one.
    """
    for index, count in enumerate(spectra.splits.counts):
        if count > 1:
            yield from _nulls_of_map(estimator, index, spectra, fiducial, errors)


def _nulls_of_map(
    estimator: BinnedEstimator, index: int, spectra: NullSpectra, fiducial: NDArray, errors: kinds.ErrorModel
) -> Iterator[Bandpowers]:
    """Yield the bands of the null spectra of the map `index`."""
    calibration = estimator.calibration
    name = calibration.map_names[index]
    fractions = spectra.noise_fractions[index, : spectra.splits.counts[index]]
    sky = calibration.sky_spectra(fiducial)[[calibration.pairs.index((index, index))]]
    no_sky = 0 * sky

    alone = BinnedEstimator(calibration.alone(index), estimator.bins)
    symmetric = cross_only(alone.calibration, [(0, 0)])  # TE with ET, and so on
    variance_ns, variance_nn = _variance_terms(alone, symmetric, sky)
    if errors.kind != "monte_carlo":
        assert errors.products is not None
        covariance_ns, covariance_nn = _covariance_terms(alone, errors.products, index, sky)

    for row, null in enumerate(spectra.splits.nulls):
        if null.map != index:
            continue
        map_a = f"{name}[{null.first + 1}]"
        map_b = f"{name}[{null.second + 1}]"
        named = [replace(combination, map_a=map_a, map_b=map_b) for combination in symmetric]
        data = spectra.data[[row]]
        realisations = spectra.realisations[:, [row]]
        result = monte_carlo.bandpowers(alone, named, data, realisations, no_sky, no_sky, subtract_noise=False)

        # A split with the fraction p of the noise N of the mean has the noise n² p N.
        alpha, beta = len(fractions) ** 2 * null_weights(null, fractions) ** 2 @ fractions
        error = np.sqrt(alpha * np.maximum(variance_ns + beta * variance_nn, 0))
        error = np.where(result.constrained, error, np.nan)
        # With no sky the response makes no error. `error_noise` is zero too, in the same bands.
        result = replace(result, error_analytic=error, error_transfer=result.error_noise)

        if errors.kind != "monte_carlo":
            result = kinds.analytic(result, named, alone.bins, alpha * (covariance_ns + beta * covariance_nn))
        if errors.kind == "hybrid":
            result = kinds.hybrid(result)
        yield result


def _separate_terms(
    scatter_of: Callable[[NDArray, NDArray], NDArray], signal: NDArray, noise: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the terms N S and N², given a function of the signal and the noise that is 2 (S + N)²."""
    of_both = scatter_of(signal, noise)
    of_signal = scatter_of(signal, 0 * noise)
    of_noise = scatter_of(0 * signal, noise)
    return (of_both - of_signal - of_noise) / 4, of_noise / 2


def _variance_terms(alone: BinnedEstimator, combinations: list[Combination], sky: NDArray) -> tuple[NDArray, NDArray]:
    """Return the terms N S and N² of the variance (band,) of one map's spectra, from a count of modes."""

    def variance(signal: NDArray, noise: NDArray) -> NDArray:
        by_bin = [analytic_variance(alone, signal + noise, combination.weights) for combination in combinations]
        return np.array(by_bin)[:, alone.bins.reported].ravel()

    return _separate_terms(variance, alone.predict(sky), alone.held_noise)


def _covariance_terms(alone: BinnedEstimator, products: Products, index: int, sky: NDArray) -> tuple[NDArray, NDArray]:
    """Return the terms N S and N² of the Gaussian covariance of the map `index`, from the `products` of all maps."""
    own_products = replace(products, index=products.index[:, [index]][:, :, :, [index]], pure=products.pure[[index]])

    def covariance(signal: NDArray, noise: NDArray) -> NDArray:
        return gaussian_covariance(alone, Scatter(own_products, signal, noise, cross_factors=np.ones(1)))

    return _separate_terms(covariance, alone.calibration.signal(sky), alone.calibration.held_noise)
