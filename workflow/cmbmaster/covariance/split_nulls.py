"""The bands of the null spectra between the splits of a map, with their covariance.

A null spectrum is u × v, where u holds no sky and the noise of v is not correlated with it. If these have α and β
times the noise N of the map, it scatters as α N (S + β N). The covariance of the map's own spectrum, 2 (S + N)², has
both terms.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.covariance import kinds, monte_carlo
from cmbmaster.covariance.analytic import analytic_variance
from cmbmaster.covariance.gaussian import Scatter, gaussian_covariance
from cmbmaster.covariance.products import Products
from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.combinations import Combination, cross_only
from cmbmaster.spectra.estimator import Calibration, Estimator
from cmbmaster.spectra.splits import Splits, null_weights


@dataclass(frozen=True, eq=False)
class NullSpectra:
    """`SplitSpectra.nulls` of the `data` and of the `realisations` (realisation, null, spectrum, ell), if any."""

    splits: Splits
    shares: NDArray
    data: NDArray
    realisations: NDArray


def split_nulls(
    estimator: Estimator, spectra: NullSpectra, fiducial: NDArray, errors: kinds.ErrorModel
) -> Iterator[Bandpowers]:
    """One result for each of `Splits.nulls`, whose two splits are named as in "f150[1]", counting from 1.

    `fiducial` is the sky as `estimator.predict` takes it. The kind of covariance is that of `errors`.
    """
    calibration, splits = estimator.calibration, spectra.splits
    for index in (index for index, count in enumerate(splits.counts) if count > 1):
        pair, name = calibration.pairs.index((index, index)), calibration.map_names[index]
        alone = Estimator(_alone(calibration, index), estimator.bins)
        sky, shares = calibration.sky_spectra(fiducial)[[pair]], spectra.shares[index, : splits.counts[index]]
        symmetric = cross_only(alone.calibration, [(0, 0)])
        rough = _terms(*(_variances(alone, symmetric, *each) for each in _cases(alone.predict(sky), alone.held_noise)))
        exact = None if errors.kind == "monte_carlo" else _gaussian_terms(alone, errors.products, index, sky)
        for row, null in ((row, null) for row, null in enumerate(splits.nulls) if null.map == index):
            alpha, beta = len(shares) ** 2 * null_weights(null, shares) ** 2 @ shares
            named = [
                replace(x, map_a=f"{name}[{null.first + 1}]", map_b=f"{name}[{null.second + 1}]") for x in symmetric
            ]
            measured = spectra.data[[row]], spectra.realisations[:, [row]]
            result = monte_carlo.bandpowers(alone, named, *measured, 0 * sky, 0 * sky, subtract_noise=False)
            error = np.sqrt(alpha * np.maximum(rough[0] + beta * rough[1], 0))
            result = replace(
                result, error_analytic=np.where(result.constrained, error, np.nan), error_transfer=result.error_noise
            )
            if exact:
                result = kinds.analytic(result, named, alone.bins, alpha * (exact[0] + beta * exact[1]))
            yield kinds.hybrid(result) if errors.kind == "hybrid" else result


def _alone(calibration: Calibration, index: int) -> Calibration:
    """That of one map."""
    pair = calibration.pairs.index((index, index))
    noise = calibration.held_noise[[pair]]
    return Calibration(
        (calibration.map_names[index],),
        ((0, 0),),
        calibration.couplings[pair],
        float(calibration.mode_fractions[pair, 0]),
        calibration.beams[[index]],
        (calibration.responses[pair],),
        Average.exact(0 * noise),
        own_mode_fractions=calibration.mode_fractions[[pair]],
        split_noise=noise,
    )


def _cases(signal: NDArray, noise: NDArray) -> list[tuple[NDArray, NDArray]]:
    return [(signal, noise), (signal, 0 * noise), (0 * signal, noise)]


def _terms(both: NDArray, of_signal: NDArray, of_noise: NDArray) -> tuple[NDArray, NDArray]:
    """The terms in N S and in N², from the covariances of a map's own spectrum in the three `_cases`."""
    return (both - of_signal - of_noise) / 4, of_noise / 2


def _variances(alone: Estimator, combinations: list[Combination], signal: NDArray, noise: NDArray) -> NDArray:
    variances = [analytic_variance(alone, signal + noise, each.weights) for each in combinations]
    return np.array(variances)[:, alone.bins.reported].ravel()


def _gaussian_terms(alone: Estimator, products: Products | None, index: int, sky: NDArray) -> tuple[NDArray, NDArray]:
    assert products is not None
    own = replace(products, index=products.index[:, [index]][:, :, :, [index]], pure=products.pure[[index]])
    cases = _cases(alone.calibration.signal(sky), alone.calibration.held_noise)
    return _terms(*(gaussian_covariance(alone, Scatter(own, *each, np.ones(1))) for each in cases))
