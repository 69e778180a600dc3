"""The spectra that are reported, each a linear combination of those that are estimated.

The estimator solves for every spectrum of every pair of maps. A result reports those as they are, or their mean over
pairs with independent noise, or the spectra of differences of maps.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.components import ordered_spectra, reported_spectra, theory_spectra
from cmbmaster.spectra.estimator import Calibration


@dataclass(frozen=True, eq=False)
class Combination:
    """One reported spectrum.

    Attributes
    ----------
    map_a, map_b, spectrum
        The labels of its bands, such as "f090", "f150" and "TE".
    weights
        (pair, spectrum): its coefficient on each estimated spectrum.
    """

    map_a: str
    map_b: str
    spectrum: str
    weights: NDArray


def every_spectrum(calibration: Calibration) -> list[Combination]:
    """Return each distinct spectrum of each pair of maps, as it is estimated."""
    names = calibration.map_names
    combinations = []
    for a, b in calibration.pairs:
        for spectrum in reported_spectra(calibration.coupling.nfields, same_map=a == b):
            weights = _weights(calibration, [((a, b), spectrum, 1)])
            combinations.append(Combination(names[a], names[b], spectrum, weights))
    return combinations


def cross_only(calibration: Calibration, pairs: Sequence[tuple[int, int]]) -> list[Combination]:
    """Return the plain mean of each spectrum over `pairs`, the indices of maps with independent noise.

    TE is averaged with ET, TB with BT, and EB with BE.
    """
    combinations = []
    for spectrum in theory_spectra(calibration.coupling.nfields):
        terms = []
        for pair in pairs:
            terms.append((pair, spectrum, 0.5 / len(pairs)))
            terms.append((pair, spectrum[::-1], 0.5 / len(pairs)))
        combinations.append(Combination("cross", "cross", spectrum, _weights(calibration, terms)))
    return combinations


def differences(calibration: Calibration, pairs: Sequence[tuple[int, int]]) -> list[Combination]:
    """Return the spectra of (a - b) / 2, in which the sky cancels, for each of `pairs`, the indices of maps a and b."""
    names = calibration.map_names
    combinations = []
    for a, b in pairs:
        for spectrum in theory_spectra(calibration.coupling.nfields):
            terms = [
                ((a, a), spectrum, 0.25),
                ((b, b), spectrum, 0.25),
                ((a, b), spectrum, -0.25),
                ((a, b), spectrum[::-1], -0.25),
            ]
            combinations.append(Combination(names[a], names[b], spectrum, _weights(calibration, terms)))
    return combinations


def _weights(calibration: Calibration, terms: Sequence[tuple[tuple[int, int], str, float]]) -> NDArray:
    """Return the weights (pair, spectrum) of a sum of `terms`: each a pair of maps, a spectrum's name and a factor."""
    spectra = ordered_spectra(calibration.coupling.nfields)
    weights = np.zeros((len(calibration.pairs), len(spectra)))
    for pair, spectrum, factor in terms:
        weights[calibration.pairs.index(pair), spectra.index(spectrum)] += factor
    return weights
