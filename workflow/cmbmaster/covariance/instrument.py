"""What errors of the beams and of the calibration add to the covariance.

To first order, a map that is too large by a fraction δ(ell) moves each spectrum that it enters by δ C_ell, and twice
that if it is on both sides. That change goes through the bandpower windows like any other sky.

Where two maps err differently that is not enough. The sky cancels in a - b, whose spectrum δ² C_ell is of second order,
and which scatters as the sky does. So the term then holds the second moments of both. A fit does better to take the
errors as parameters: see `spectra.map_errors`.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.combinations import Combination
from cmbmaster.spectra.components import auto_slice, ordered_spectra, outer, theory_spectra
from cmbmaster.spectra.estimator import BinnedEstimator
from cmbmaster.spectra.map_errors import MapError


def instrument_covariance(
    errors: Sequence[MapError],
    estimator: BinnedEstimator,
    combinations: Sequence[Combination],
    cl: NDArray,
    statistical: NDArray,
) -> NDArray:
    """Return what errors of the beams and of the calibration add to the covariance (band, band), in µK⁴.

    Parameters
    ----------
    errors
        They are independent of each other.
    combinations
        The spectra whose reported bins are the bands.
    cl
        The sky's C_ell in µK²: (theory spectrum, ell), or (pair, spectrum, ell) for several frequencies. A smooth one
        keeps the data's scatter out of their covariance.
    statistical
        The covariance (band, band) of the sky and the noise, in µK⁴.
    """
    bins = estimator.bins
    weights = np.array([combination.weights for combination in combinations])

    def in_bands(values: NDArray) -> NDArray:
        return np.tensordot(weights, values[..., bins.reported], axes=2).ravel()

    sides = [_scaled_sides(error, estimator) for error in errors]
    of_errors = zip(errors, sides, strict=True)
    shifts = np.array([in_bands(n * estimator.predict(cl * mode)) for error, n in of_errors for mode in error.modes])
    term = shifts.T @ shifts
    if not any(error.separates(estimator.calibration.map_names) for error in errors):
        return term

    powers = np.array([in_bands(each) for each in sides])
    shifts = _second_order(powers, [error.modes for error in errors], by_multipole(estimator, combinations, cl))
    term += shifts.T @ shifts

    # The errors scale the sky's scatter too. For that, each is as a gain with the rms that it has in each bin.
    rms = np.sqrt([bins.mean[bins.reported] @ np.sum(error.modes**2, axis=0) for error in errors])
    by_bin = in_bands(_sky_fractions(estimator, cl))[:, None] * np.tile(np.eye(rms.shape[1]), (len(weights), 1))
    factors = np.concatenate([powers * (rms @ by_bin.T), _second_order(powers, list(rms[:, None]), by_bin)])
    mean = factors[-1]
    return term + statistical * (factors.T @ factors + mean + mean[:, None])


def _scaled_sides(error: MapError, estimator: BinnedEstimator) -> NDArray:
    """Return how many (pair, spectrum, bin) of each band's two sides an `error` scales."""
    calibration = estimator.calibration
    maps, spectra = calibration.map_names, ordered_spectra(calibration.coupling.nfields)
    counts = [
        [error.scales(maps[a], name[0]) + error.scales(maps[b], name[1]) for name in spectra]
        for a, b in calibration.pairs
    ]
    return np.broadcast_to(np.array(counts, float)[..., None], estimator.constrained.shape)


def _second_order(powers: NDArray, modes: Sequence[NDArray], parts: NDArray) -> NDArray:
    """Return changes (change, band) whose products add up to the second moments of the terms in θ θ'.

    Each error has `modes` (mode, part) with unit Gaussian amplitudes θ, and multiplies the `parts` (band, part) of each
    band by 1 + θ · modes, to its `powers` (error, band). The changes go with each θ θ', each θ² - 1, and the mean.
    """
    error_of = np.repeat(np.arange(len(modes)), [len(each) for each in modes])
    sizes = np.concatenate(modes)
    changes = []
    mean = np.zeros(len(parts))
    for mode, error in enumerate(error_of):
        others = error_of[mode:]
        curvature = powers[error] * (powers[others] - (others == error)[:, None])
        derivatives = curvature * (sizes[mode] * sizes[mode:] @ parts.T)
        mean += derivatives[0] / 2
        derivatives[0] /= np.sqrt(2)
        changes.append(derivatives)
    return np.concatenate([*changes, [mean]])


def _sky_fractions(estimator: BinnedEstimator, cl: NDArray) -> NDArray:
    """Return the share (pair, spectrum, bin) of each band's scatter that is the sky's. The noise is not scaled."""
    calibration = estimator.calibration
    power = estimator.with_leakage(cl)
    fractions = np.clip(1 - estimator.held_noise / np.where(power > 0, power, np.inf), 0, 1)
    autos = auto_slice(calibration.coupling.nfields)
    of_maps = {a: np.sqrt(fractions[pair, autos]) for pair, (a, b) in enumerate(calibration.pairs) if a == b}
    return np.array([outer(of_maps[a], of_maps[b]) for a, b in calibration.pairs])


def by_multipole(estimator: BinnedEstimator, combinations: Sequence[Combination], cl: NDArray) -> NDArray:
    """Return what each multipole of the sky `cl` gives to each reported band of the `combinations`: (band, ell) in µK².

    The windows do not tell ET from TE. Between two frequencies, a band takes all three such spectra its own way round.
    """
    nfields = estimator.calibration.coupling.nfields
    names, distinct = ordered_spectra(nfields), theory_spectra(nfields)
    skies = estimator.calibration.sky_spectra(cl)
    parts = np.zeros((len(combinations), np.count_nonzero(estimator.bins.reported), skies.shape[-1]))
    for part, combination in zip(parts, combinations, strict=True):
        for pair, spectrum in np.argwhere(combination.weights):
            way = 1 if names[spectrum] in distinct else -1
            sky = skies[pair, [names.index(name[::way]) for name in distinct]]
            windows = estimator.windows[pair, spectrum, estimator.bins.reported]
            part += combination.weights[pair, spectrum] * np.einsum("btl,tl->bl", windows, sky)
    return parts.reshape(-1, skies.shape[-1])


def crossed_pairs(estimator: BinnedEstimator, combination: Combination) -> list[tuple[str, str]]:
    """Return the names of the pairs of maps that a cross-only `combination` averages, or none for any other."""
    calibration = estimator.calibration
    names = calibration.map_names
    if (combination.map_a, combination.map_b) != ("cross", "cross"):
        return []
    used = zip(calibration.pairs, combination.weights, strict=True)
    return [(names[a], names[b]) for (a, b), weights in used if weights.any() and a != b]
