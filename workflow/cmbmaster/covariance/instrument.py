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
from cmbmaster.spectra.estimator import Estimator


@dataclass(frozen=True, eq=False)
class MapError:
    """Independent errors, each of which scales all of some maps together.

    Attributes
    ----------
    maps
        Their names.
    modes
        (mode, lmax + 1): the relative change of the maps at 1σ. It is δb/b for a beam, and a constant for a gain.
    polarisation_only
        Whether T is spared, as it is by an error of the polarisation efficiency.
    """

    maps: tuple[str, ...]
    modes: NDArray
    polarisation_only: bool = False


def shifts(errors: Sequence[MapError], estimator: Estimator, cl: NDArray) -> NDArray:
    """The change (mode, pair, spectrum, bin) of Dl in µK² that each mode of `errors` makes at 1σ.

    `cl` is the sky, as `estimator.predict` takes it. A smooth one keeps the data's scatter out of their covariance.
    """
    calibration = estimator.calibration
    spectra = ordered_spectra(round(np.sqrt(estimator.constrained.shape[1])))
    moved = []
    for error in errors:
        chosen = np.isin(calibration.map_names, error.maps)[np.array(calibration.pairs)]
        scaled = np.array([[field != "T" or not error.polarisation_only for field in name] for name in spectra])
        sides = chosen.astype(float) @ scaled.T
        moved += [sides[..., None] * estimator.predict(cl * mode) for mode in error.modes]
    return np.reshape(moved, (len(moved), *estimator.constrained.shape))


def instrument_covariance(
    errors: Sequence[MapError], estimator: Estimator, combinations: Sequence[Combination], cl: NDArray
) -> NDArray:
    """The term (band, band) in µK⁴ for the reported bins of each of `combinations`. The rest is as for `shifts`."""
    weights = np.array([each.weights for each in combinations])
    moved = np.einsum("cps,mpsb->cbm", weights, shifts(errors, estimator, cl)[..., estimator.bins.reported])
    by_band = moved.reshape(moved.shape[0] * moved.shape[1], -1)
    return by_band @ by_band.T
