"""The skies that the data allow, and the error bars that those would give.

A fitted fiducial sky is near the estimate by construction, so their distance cannot show that both are far from the
truth. Skies are therefore drawn from the posterior of the careful fit of `spectra.fiducial`: each of its models in
proportion to its evidence, and the knots of each as they scatter. A theory that fits the data has nothing to adjust, so
it takes nearly all the evidence, and vouches for the modes that are too few to measure.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.bandpowers import Bandpowers, error_bars
from cmbmaster.spectra.bins import Bins, narrowest_width
from cmbmaster.spectra.components import auto_slice, dl_factor, theory_spectra
from cmbmaster.spectra.estimator import BinnedEstimator
from cmbmaster.spectra.fiducial import Curve, Target, fitted_curves
from cmbmaster.spectra.frequencies import with_dust

_DRAWS = 1000
_GROWTH = 6  # a bin is no narrower than its first multipole over this
_TRUST = 4.0  # ln of the odds on a theory, without which it would not vouch for power that the data cannot show
_EXCESS = 2.0  # times the power that is expected
_LOW_ELL = 300  # these multipoles are enough to tell how narrow a bin a window resolves


def graded_bins(kernels: Sequence[NDArray]) -> Bins:
    """Return bins that start as narrow as all the `kernels` (ell, ell) resolve, and widen as the modes become many."""
    lmax = len(kernels[0]) - 1
    narrowest = max(4, *(narrowest_width(kernel[:_LOW_ELL, :_LOW_ELL], limit=5) for kernel in kernels))
    edges = [2]
    while edges[-1] + 2 * (width := max(narrowest, edges[-1] // _GROWTH)) <= lmax + 1:
        edges.append(edges[-1] + width)
    return Bins.covering([*edges, lmax + 1], lmax)


@dataclass(frozen=True, eq=False)
class LikelySkies:
    """The fiducial sky, and skies that are drawn from those that the data allow.

    Attributes
    ----------
    system
        The estimator in whose bins they are given.
    fiducial
        The fiducial's C_ell (pair, spectrum, ell) in µK².
    draws
        For each map, the Dl (draw, field, bin) of TT, EE and BB in µK².
    """

    system: BinnedEstimator
    fiducial: NDArray
    draws: Sequence[NDArray]

    @classmethod
    def of(cls, target: Target, theory: NDArray | None, fiducial: NDArray, sky_of: Sequence[int]) -> Self:
        """Draw the skies for a `target`. The `theory` is (theory spectrum, ell), and the `fiducial` may be each pair's.

        `sky_of` has the same number for the maps that see the same sky.
        """
        system = target.estimator
        calibration, nfields = system.calibration, system.calibration.coupling.nfields
        has_theory = theory is not None
        if theory is None:
            flat = 1 / dl_factor(np.maximum(np.arange(calibration.coupling.lmax + 1), 2))
            theory = np.outer([name[0] == name[1] for name in theory_spectra(nfields)], flat)

        by_sky = {}
        for sky in dict.fromkeys(sky_of):
            used = np.array([sky_of[a] == sky_of[b] == sky for a, b in calibration.pairs])
            template = with_dust(target, theory, list(sky_of).index(sky))
            rng = np.random.default_rng(0)  # alike for every frequency, as their sample variance largely is
            of_fields = []
            for field, curves in enumerate(fitted_curves(target, theory, template, used, _TRUST * has_theory)):
                has_any_shape = not has_theory or (field > 0 and _has_excess(curves, system.bins))
                of_fields.append(_drawn(curves, system.bins, rng, has_any_shape=has_any_shape))
            by_sky[sky] = np.stack(of_fields, axis=1)
        return cls(system, calibration.sky_spectra(fiducial), [by_sky[sky] for sky in sky_of])

    def error_ratios(self, bands: Bandpowers) -> NDArray:
        """Return the errors that the fiducial gives some `bands`, over those that each sky would: (draw, band).

        The bands are of maps with themselves. TE is not judged, as TT and EE bound it.
        """
        ratios = np.ones((_DRAWS, len(bands)))
        ell = np.arange(self.system.bins.edges[-1])
        within = (ell >= bands.ell_min[:, None]) & (ell <= bands.ell_max[:, None])
        # A band is a plain mean over ell. These (band, bin) take a product of two powers to its variance.
        fractions = bands.dof / (within @ (2 * ell + 1))
        weights = within / (2 * ell + 1) @ self.system.bins.members.T / (fractions * within.sum(axis=1) ** 2)[:, None]

        for name, (whole, own_b) in zip(self.system.calibration.map_names, self._powers(), strict=True):
            for field, spectrum in enumerate(("TT", "EE", "BB")[: whole.shape[1]]):
                rows = (bands.map_a == name) & (bands.spectrum == spectrum)
                ratios[:, rows] = _first_over_others(whole[:, field] ** 2 @ weights[rows].T)

            # What E leaks into B scatters TB and EB little, so their errors follow the B that the leak hides in BB.
            for field, spectrum in enumerate(("TB", "EB")[: whole.shape[1] - 1]):
                rows = (bands.map_a == name) & (bands.spectrum == spectrum)
                variances = whole[:, field] * own_b @ weights[rows].T
                rest = np.maximum(error_bars(bands)[rows] ** 2 - variances[0], 0)
                ratios[:, rows] = _first_over_others(variances + rest)
        return ratios

    def _powers(self) -> Iterator[tuple[NDArray, NDArray]]:
        """For each map, the power that scatters its bands: first for the fiducial, and then for each draw.

        One result (1 + draw, field, bin) has the noise and all that leaks in. The other (1 + draw, bin) is the last
        field's own power and noise. Both are Dl in µK².
        """
        system = self.system
        calibration, to_bins = system.calibration, system.bins.P.T
        autos = auto_slice(calibration.coupling.nfields)
        with_leakage = system.with_leakage(self.fiducial)
        for index, draws in enumerate(self.draws):
            pair = calibration.pairs.index((index, index))
            skies = np.concatenate([[self.fiducial[pair, autos] @ to_bins], draws])
            pseudo = np.tensordot(skies, system.kernel[pair, autos, :, autos], axes=([1, 2], [2, 3]))
            pseudo += calibration.held_noise[pair, autos] @ to_bins
            whole = with_leakage[pair, autos] * pseudo / np.where(pseudo[0] > 0, pseudo[0], np.inf)
            yield np.maximum(whole, 0), np.maximum(skies[:, -1] + system.held_noise[pair, -1], 0)


def _first_over_others(variances: NDArray) -> NDArray:
    """Return the ratios (draw, band) of errors, from `variances` (1 + draw, band). They are 1 where there is none."""
    first, others = variances[0], variances[1:]
    return np.sqrt(np.divide(first, others, out=np.ones_like(others), where=others > 0))


def _has_excess(curves: Sequence[Curve], bins: Bins) -> bool:
    """Whether the likeliest of one field's `curves` has far more power, in any of some `bins`, than was expected.

    In E or B that has a source of its own. Its shape where it is measured says little of its shape where it is not, as
    the B modes of inflation show, which rise again below ell 10.
    """
    likeliest = max(curves, key=lambda curve: curve.evidence)
    expected = np.maximum(curves[0].cl, curves[-1].base)  # the second has any dust
    return bool(np.any(bins.P @ likeliest.cl > _EXCESS * bins.P @ expected))


def _drawn(curves: Sequence[Curve], bins: Bins, rng: np.random.Generator, *, has_any_shape: bool) -> NDArray:
    """Return the Dl (draw, bin) of spectra from the posterior of one field's competing `curves`.

    If the spectrum may have any shape, half of them are of the freest curve, whatever its evidence.
    """
    evidence = np.array([curve.evidence for curve in curves])
    shares = np.exp(evidence - evidence.max())
    if has_any_shape:
        shares[-1] += shares.sum()
    shares /= shares.sum()
    chosen = np.searchsorted(np.cumsum(shares), (rng.permutation(_DRAWS) + 0.5) / _DRAWS)
    normal = rng.normal(size=(_DRAWS, len(bins)))

    draws = np.empty((_DRAWS, len(bins)))
    for number in np.unique(chosen):
        curve, rows = curves[number], chosen == number
        contributions = bins.P * curve.cl
        draws[rows] = best = contributions.sum(axis=1)
        if curve.basis is None or curve.curvature is None:
            continue
        values, vectors = np.linalg.eigh(curve.curvature)
        knots = normal[rows] @ (vectors / np.sqrt(np.maximum(values, 1e-15 * values[-1]))).T
        logs = knots @ (contributions @ curve.basis).T / np.where(best > 0, best, np.inf)
        # Power that is hidden has a vast range in its logarithm, but the data bound it as they would a linear change.
        draws[rows] *= np.exp(np.minimum(logs, 1)) * np.maximum(logs, 1)
    return draws
