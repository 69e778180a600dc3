"""The spectra that are reported, each a linear combination of those that are estimated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.components import ordered_spectra, reported_spectra, theory_spectra
from cmbmaster.spectra.estimator import Calibration


@dataclass(frozen=True, eq=False)
class Combination:
    """A reported spectrum, as weights (pair, spectrum) on the estimated ones."""

    map_a: str
    map_b: str
    spectrum: str
    weights: NDArray


def _weights(calibration: Calibration, terms: Sequence[tuple[tuple[int, int], str, float]]) -> NDArray:
    spectra = ordered_spectra(calibration.coupling.nfields)
    weights = np.zeros((len(calibration.pairs), len(spectra)))
    for pair, spectrum, weight in terms:
        weights[calibration.pairs.index(pair), spectra.index(spectrum)] += weight
    return weights


def every_spectrum(calibration: Calibration) -> list[Combination]:
    """Each distinct spectrum of each pair of maps, as it is."""
    names = calibration.map_names
    return [
        Combination(names[a], names[b], spectrum, _weights(calibration, [((a, b), spectrum, 1)]))
        for a, b in calibration.pairs
        for spectrum in reported_spectra(calibration.coupling.nfields, same_map=a == b)
    ]


def cross_only(calibration: Calibration, pairs: Sequence[tuple[int, int]]) -> list[Combination]:
    """The plain mean over `pairs`, the indices of maps with independent noise."""
    combinations = []
    for spectrum in theory_spectra(calibration.coupling.nfields):
        terms = [(pair, each, 0.5 / len(pairs)) for pair in pairs for each in (spectrum, spectrum[::-1])]
        combinations.append(Combination("cross", "cross", spectrum, _weights(calibration, terms)))
    return combinations


def differences(calibration: Calibration, pairs: Sequence[tuple[int, int]]) -> list[Combination]:
    """The spectra of half the difference of each of `pairs`, the indices of maps. The sky cancels in them."""
    names, combinations = calibration.map_names, []
    for a, b in pairs:
        for spectrum in theory_spectra(calibration.coupling.nfields):
            terms = [((a, a), spectrum, 0.25), ((b, b), spectrum, 0.25)]
            terms += [((a, b), spectrum, -0.25), ((a, b), spectrum[::-1], -0.25)]
            combinations.append(Combination(names[a], names[b], spectrum, _weights(calibration, terms)))
    return combinations
