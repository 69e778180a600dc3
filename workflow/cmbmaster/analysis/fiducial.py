"""The sky whose errors are given, when it is taken from the data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.protocol import Pairs, Solution, Statistics
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.components import TT, auto_slice, outer, unfolding
from cmbmaster.spectra.estimator import BinnedEstimator
from cmbmaster.spectra.fiducial import FEW_MODES, Target, fiducial_bins, smooth_fiducial
from cmbmaster.spectra.frequencies import pair_spectra, smooth_skies, with_dust
from cmbmaster.spectra.likely_skies import LikelySkies, graded_bins
from cmbmaster.spectra.transfer import running_mean

if TYPE_CHECKING:
    from cmbmaster.analysis.master import Analysis

_WIDTHS = 24, 60  # in ell: narrow enough for the troughs of EE, and on a small patch wider, for more modes
_SAME_POWER = 0.25  # two skies whose power differs by less than this fraction give as good errors
_LEAKY = 3.0  # all the power in a band over its own

# A trend misses a spectrum if over a few multipoles it is off by this fraction, and by so many σ.
_MISSED_FRACTION = 0.15
_MISSED_SIGMAS = 4.0
_NARROWEST = 6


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
    careful
        Whether it is the careful fit of `spectra.fiducial`.
    """

    cl: NDArray
    root: NDArray | None = None
    pair_cl: NDArray | None = None
    careful: bool = False

    @property
    def spectra(self) -> NDArray:
        """The sky as a `BinnedEstimator` takes it."""
        return self.cl if self.pair_cl is None else self.pair_cl


def fitted_sky(solution: Solution, theory: NDArray, sky_of: Sequence[int] | None) -> FittedSky:
    """Bend the `theory` (theory spectrum, ell) to a `solution`. `sky_of` numbers the maps' frequencies, if several."""
    system = solution.system
    plain = fit_sky(Target(system, solution.estimate, careful=False), theory, sky_of)
    careful = fit_sky(Target(system, solution.estimate), theory, sky_of)

    # The plain fit stands if it is as good, because stored runs drew their realisations from it.
    skies = plain.spectra, careful.spectra
    is_unlike = unlike_bins(system, *skies, _SAME_POWER).any() or _unlike_together(system, *skies)
    return careful if is_unlike or _unlike_under_a_wide_beam(system, *skies) else plain


def unlike_bins(system: BinnedEstimator, cl: NDArray, reference: NDArray, tolerance: float) -> NDArray:
    """The bins (bin,) in which the sky `cl` gives some map's TT, EE or BB another error than a `reference` does.

    An error goes as all the power in its band: the sky's, the noise's and what leaks in. That must differ by more than
    the fraction `tolerance`. Where modes are few it must also differ by more than their sample variance.
    """
    return np.any(_differ(*_auto_powers(system, cl, reference), tolerance), axis=(0, 1))


def _unlike_together(system: BinnedEstimator, cl: NDArray, reference: NDArray) -> bool:
    """Whether the bins with few modes, which each may differ by much, are unlike as the one band that they make."""
    power, expected, dof = _auto_powers(system, cl, reference)
    weights = np.where((dof < FEW_MODES) & (expected > 0), dof, 0)
    total = weights.sum(axis=-1) + 1e-100
    excess = np.sum(weights * (power - expected) / np.where(weights > 0, expected, 1), axis=-1) / total
    return bool(_differ(1 + excess, np.ones_like(excess), total, _SAME_POWER).any())


def _unlike_under_a_wide_beam(system: BinnedEstimator, cl: NDArray, reference: NDArray) -> bool:
    """Whether some bin of TT holds mostly leaked power, and the skies differ at all much.

    Decoupling then magnifies the scatter, and an error may change by twice as much as the power in its band.
    """
    power, expected, _ = _auto_powers(system, cl, reference)
    own_power = system.predict(reference) + system.held_noise
    is_leaky = system.with_leakage(reference)[:, TT] > _LEAKY * own_power[:, TT]
    return bool(is_leaky.any() and np.any(np.abs(power - expected) > _SAME_POWER / 2 * expected))


def _auto_powers(system: BinnedEstimator, cl: NDArray, reference: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """All the power (map, field, bin) of two skies in TT, EE and BB, and the degrees of freedom."""
    calibration = system.calibration
    own_pairs = [place for place, (a, b) in enumerate(calibration.pairs) if a == b]
    autos = own_pairs, auto_slice(calibration.coupling.nfields)
    return system.with_leakage(cl)[autos], system.with_leakage(reference)[autos], system.dof[autos]


def _differ(power: NDArray, expected: NDArray, dof: NDArray, tolerance: float) -> NDArray:
    allowed = np.where(dof < FEW_MODES, np.sqrt(2 / dof), tolerance)
    return np.abs(power - expected) > allowed * np.abs(expected)


def fit_sky(target: Target, theory: NDArray, sky_of: Sequence[int] | None) -> FittedSky:
    """The one fit, plain or careful, that a `target` asks for. The other arguments are those of `fitted_sky`."""
    system = target.estimator
    if sky_of is None:
        template = with_dust(target, theory, 0) if target.careful else theory
        return FittedSky(smooth_fiducial(target, theory, template=template), careful=target.careful)
    root = smooth_skies(target, theory, sky_of)
    pair_cl = pair_spectra(root, system.calibration.pairs, sky_of)
    distinct = unfolding(system.calibration.coupling.nfields).argmax(axis=0)
    return FittedSky(pair_cl[0, distinct], root, pair_cl, target.careful)


def likely_skies(analysis: "Analysis", statistics: Statistics) -> LikelySkies:
    """The skies that the data's `statistics` allow, beside the fiducial that an `analysis` takes from those."""
    solution = analysis.estimator.solve(statistics, graded_bins(analysis.kernels))
    system, fiducial = solution.system, analysis.fiducial
    if fiducial is None:
        assert statistics.smoothed_sky is not None
        fiducial = system.decouple(statistics.smoothed_sky) @ system.bins.Q.T
    return LikelySkies.of(Target(system, solution.estimate), analysis.theory, fiducial, analysis.sky_of)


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
    nfields = round(spectra.shape[1] ** 0.5)
    amplitudes = {}
    for (a, b), of_pair in zip(pairs, total, strict=True):
        if a == b:
            power = of_pair[:: nfields + 1]
            floor = 1e-12 * power.max(axis=1, keepdims=True) + 1e-100
            amplitudes[a] = np.sqrt([_trend(row, width, mode_fraction) for row in np.maximum(power, floor)])
    trend = np.array([outer(amplitudes[a], amplitudes[b]) for a, b in pairs])
    return _triangle(spectra / trend, width) * trend


def _triangle(values: NDArray, width: int) -> NDArray:
    return running_mean(running_mean(values, width), width)


def _trend(power: NDArray, width: int, mode_fraction: float) -> NDArray:
    """The running geometric mean of a positive `power` (ell,), over a `width` or as much less as it needs.

    A wide beam bends a spectrum too sharply for the whole width, most of all where it falls to the noise or the leak.
    """
    modes = (2 * np.arange(len(power)) + 1) * mode_fraction * _NARROWEST
    allowed = np.maximum(_MISSED_FRACTION, _MISSED_SIGMAS * np.sqrt(2 / modes))
    narrower = width
    while True:
        trend = np.exp(_triangle(np.log(power), narrower))
        smoothed = _triangle(power / trend, width) * trend
        misfit = np.log(_triangle(power / np.where(smoothed > 0, smoothed, 1), _NARROWEST)[2:])
        if narrower <= _NARROWEST or np.all(np.abs(misfit) < allowed[2:]):
            return trend
        narrower //= 2
