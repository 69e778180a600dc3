"""What errors of the beams and of the calibration add to the covariance.

To first order, a map that is too large by a fraction δ(ell) moves each spectrum that it enters by δ C_ell, and twice
that if it is on both sides. That change goes through the bandpower windows like any other sky.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.combinations import Combination
from cmbmaster.spectra.components import ordered_spectra
from cmbmaster.spectra.estimator import BinnedEstimator


@dataclass(frozen=True, eq=False)
class MapError:
    """An uncertainty that scales some maps together, as independent modes.

    Attributes
    ----------
    maps
        The names of the maps.
    modes
        (mode, lmax + 1): the relative change of the maps at 1σ. It is δb/b for a beam, and a constant for a gain.
    polarisation_only
        Whether T is spared, as it is by an error of the polarisation efficiency.
    """

    maps: tuple[str, ...]
    modes: NDArray
    polarisation_only: bool = False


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
