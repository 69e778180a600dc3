"""The sky whose errors are given, when it is taken from the data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.protocol import Pairs, Solution
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.components import outer, unfolding
from cmbmaster.spectra.fiducial import fiducial_bins, smooth_fiducial
from cmbmaster.spectra.frequencies import pair_spectra, smooth_skies
from cmbmaster.spectra.transfer import running_mean

_WIDTHS = 24, 60  # in ell: narrow enough for the troughs of EE, and on a small patch wider, for more modes


def broad_bins(kernels: Iterable[NDArray], width: int | None = None) -> Bins:
    """Equal bins that depend on none of the user's: of this `width`, or wide enough for all `kernels` (ell, ell)."""
    return min((fiducial_bins(kernel, width) for kernel in kernels), key=len)


@dataclass(frozen=True, eq=False)
class FittedSky:
    """Smooth spectra through an estimate.

    Attributes
    ----------
    cl
        (theory spectrum, ell), in µK²: the sky of the first map.
    root, pair_cl
        With several frequencies, a root (sky, field, unit, ell) in µK of the spectra between their skies, and each
        pair of maps' spectra (pair, spectrum, ell) in µK². None with one.
    """

    cl: NDArray
    root: NDArray | None = None
    pair_cl: NDArray | None = None


def fitted_sky(solution: Solution, theory: NDArray, sky_of: Sequence[int] | None) -> FittedSky:
    """Bend the `theory` (theory spectrum, ell) to a `solution`. `sky_of` numbers the maps' frequencies, if several."""
    system = solution.system
    if sky_of is None:
        return FittedSky(smooth_fiducial(system, solution.estimate, theory))
    root = smooth_skies(system, solution.estimate, theory, sky_of)
    pair_cl = pair_spectra(root, system.calibration.pairs, sky_of)
    distinct = unfolding(system.calibration.coupling.nfields).argmax(axis=0)
    return FittedSky(pair_cl[0, distinct], root, pair_cl)


def stepped_sky(solution: Solution) -> NDArray:
    """The first map's estimate as a sky (theory spectrum, ell) in µK², which steps from bin to bin."""
    folding = np.linalg.pinv(unfolding(solution.system.calibration.coupling.nfields))
    return folding @ solution.estimate[0] @ solution.system.bins.Q.T


def smoothed_spectra(spectra: NDArray, total: NDArray, pairs: Pairs, mode_fraction: float) -> NDArray:
    """Unbinned `spectra` (pair, spectrum, ell) with most of their scatter taken out. It needs no theory.

    They are averaged relative to the trend of the auto-spectra in `total`, which has the same shape. That follows a
    steep spectrum, and keeps the matrix of all maps and fields positive if it was.
    """
    width = round(np.clip(20 / np.sqrt(mode_fraction), *_WIDTHS))

    def triangle(values: NDArray) -> NDArray:
        return running_mean(running_mean(values, width), width)

    nfields = round(spectra.shape[1] ** 0.5)
    amplitudes = {}
    for (a, b), of_pair in zip(pairs, total, strict=True):
        if a == b:
            power = of_pair[:: nfields + 1]
            floor = 1e-12 * power.max(axis=1, keepdims=True) + 1e-100
            amplitudes[a] = np.exp(triangle(np.log(np.maximum(power, floor))) / 2)
    trend = np.array([outer(amplitudes[a], amplitudes[b]) for a, b in pairs])
    return triangle(spectra / trend) * trend
