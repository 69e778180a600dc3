"""What errors of the beams and of the calibration add to the covariance.

To first order, a map that is too large by a fraction δ(ell) moves each spectrum that it enters by δ C_ell, and twice
that if it is on both sides. That change goes through the bandpower windows like any other sky. It gives error
bars. A fit takes the errors as parameters instead: see `spectra.map_errors`.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.combinations import Combination
from cmbmaster.spectra.components import ordered_spectra, theory_spectra
from cmbmaster.spectra.estimator import BinnedEstimator
from cmbmaster.spectra.map_errors import MapError


def shifts(errors: Sequence[MapError], estimator: BinnedEstimator, cl: NDArray) -> NDArray:
    """Return the change (mode, pair, spectrum, bin) of Dl in µK² that each mode of the `errors` makes at 1σ.

    `cl` is the sky's C_ell in µK²: (theory spectrum, ell), or (pair, spectrum, ell) for several frequencies. A smooth
    one keeps the data's scatter out of their covariance.
    """
    calibration = estimator.calibration
    names = ordered_spectra(round(np.sqrt(estimator.constrained.shape[1])))
    is_polarised = np.array([[name[0] != "T", name[1] != "T"] for name in names])

    changes = []
    for error in errors:
        # A spectrum has two sides. Each is scaled if both its map and its field are.
        map_is_scaled = np.isin(calibration.map_names, error.maps)[np.array(calibration.pairs)]  # (pair, side)
        field_is_scaled = is_polarised if error.polarisation_only else np.ones_like(is_polarised)  # (spectrum, side)
        scaled_sides = map_is_scaled.astype(float) @ field_is_scaled.T
        for mode in error.modes:
            changes.append(scaled_sides[..., None] * estimator.predict(cl * mode))
    return np.reshape(changes, (len(changes), *estimator.constrained.shape))


def instrument_covariance(
    errors: Sequence[MapError], estimator: BinnedEstimator, combinations: Sequence[Combination], cl: NDArray
) -> NDArray:
    """Return what errors of the beams and of the calibration add to the covariance (band, band), in µK⁴.

    Parameters
    ----------
    errors
        They are independent of each other.
    combinations
        The spectra whose reported bins are the bands.
    cl
        A smooth sky's C_ell in µK²: (theory spectrum, ell), or (pair, spectrum, ell) for several frequencies.
    """
    weights = np.array([combination.weights for combination in combinations])
    reported = shifts(errors, estimator, cl)[..., estimator.bins.reported]
    changes = np.einsum("cps,mpsb->cbm", weights, reported)
    by_band = changes.reshape(changes.shape[0] * changes.shape[1], -1)
    return by_band @ by_band.T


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
