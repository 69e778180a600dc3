"""The fiducial sky: a smooth, positive curve through the estimate, for which the errors are computed.

The errors of bandpowers depend on the true spectrum, so Hivon et al. (2002, section 3.5) draw their signal+noise
realisations from a smooth version of the estimate. Here each auto-spectrum is the theory times exp(s), with s linear
between *knots* at the centres of the bins. A random-walk prior on s lets noisy, negative and unconstrained bins follow
their neighbours. The data choose the size of its steps, so a theory of the right shape is only rescaled, and one of the
wrong shape is bent to the data.

That *plain* fit goes astray in two ways. Under a wide beam the last bins hold only the scatter of what the window leaks
into them, often a million times the sky, and it bends the first bins to explain that. And where modes are few it
follows their scatter. So there is also a *careful* fit, which counts the leak as noise and tries the likeliest skies.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.bins import Bins, narrowest_width
from cmbmaster.spectra.components import THEORY, auto_index, dl_factor, theory_auto_index
from cmbmaster.spectra.estimator import BinnedEstimator

FEW_MODES = 16  # degrees of freedom, with which a band's power is uncertain by 35%, and far from Gaussian

_STEPS = (0.01, 0.03, 0.1, 0.3, 1.0)  # the rms changes of s from knot to knot that are tried
_GENTLE_STEPS = _STEPS[:3]
_LEVEL_PRIOR = 30.0  # rms of ln(amplitude) at each knot, which bounds it where there is no power at all
_TILT_PRIOR = 0.5  # rms of the slope of s against ln(ell)
_SCORING_STEPS = 60
_SETTLED = 0.01  # the change of s at which a careful fit stops
_EDGE_SCATTER = 2.0  # how much more than its source a leak from afar is taken to scatter

# In the plain fit a bin is starved if its own power is under this fraction of what leaks in from the others. It would
# seem exact. If fitting it moves another bin by _BENT, it is given the scatter of what leaks in.
_STARVED = 0.25
_BENT = 0.2


def fiducial_bins(coupling: NDArray, width: int | None = None) -> Bins:
    """Return the equal bins in which the fiducial is fitted. They do not depend on any of the user's binnings.

    Unless a `width` is given, they are wide enough for the window's TT `coupling` matrix (lmax + 1, lmax + 1).
    """
    lmax = len(coupling) - 1
    if not width:
        width = max(4, lmax // 26, narrowest_width(coupling, limit=5))
    count = max(1, (lmax - 1) // width)
    return Bins.covering(np.linspace(2, lmax + 1, count + 1).round().tolist(), lmax)


@dataclass(frozen=True, eq=False)
class Target:
    """What a fiducial is fitted to: the `estimate`, Dl (pair, spectrum, bin) in µK², that an `estimator` gave.

    The fit is `careful`, or else plain.
    """

    estimator: BinnedEstimator
    estimate: NDArray
    careful: bool = True

    @cached_property
    def noise(self) -> NDArray:
        """The Dl (pair, spectrum, bin) of the maps' noise. A careful fit adds noise that scatters as the leak does.

        A leak scatters as its source does, however many modes the bin has that it lands in. What leaks from afar
        scatters the more, as it comes from only those of the source's modes that lie along the window's edges.
        """
        estimator = self.estimator
        if not self.careful:
            return estimator.held_noise

        # The estimate is wild in just the bands that matter, so the sources are the measured pseudo-spectra.
        sources = estimator.with_leakage(self.estimate @ estimator.bins.Q.T)

        def leak(between: NDArray, power: NDArray) -> NDArray:
            return np.einsum("psbtc,bc,ptc->psb", estimator.kernel, between, power)

        dof = estimator.dof
        variation = np.sqrt(2 / dof)
        scatter = leak(self._distance == 1, sources * variation)
        scatter += leak(self._distance > 1, sources * np.minimum(_EDGE_SCATTER * variation, 1))
        own = np.where(estimator.constrained, np.einsum("psbsb->psb", estimator.kernel), np.inf)
        return estimator.held_noise + scatter / own * np.sqrt(dof / 2)

    @property
    def _distance(self) -> NDArray:
        """How many bins (bin, bin) each is from each other."""
        number = np.arange(len(self.estimator.bins))
        return np.abs(number[:, None] - number)

    def windows(self, field: int) -> NDArray:
        """The bandpower windows (pair, bin, ell) of one `field`'s auto-spectrum.

        In a careful fit they end with the next bin, so that what leaks from afar says nothing about its source.
        """
        estimator = self.estimator
        spectrum = auto_index(field, estimator.calibration.coupling.nfields)
        windows = estimator.windows[:, spectrum, :, theory_auto_index(field)]
        if not self.careful:
            return windows
        return windows * ((self._distance <= 1) @ estimator.bins.members)


@dataclass(frozen=True, eq=False)
class Curve:
    """One model of an auto-spectrum, fitted: a `base` C_ell (ell,) in µK² times a smooth `factor`.

    Attributes
    ----------
    evidence
        The logarithm of the data's probability in this model, but for a constant.
    basis, curvature
        How ln(factor) follows from the knots (ell, knot), and their inverse covariance. None if nothing was fitted.
    """

    evidence: float
    base: NDArray
    factor: NDArray | float = 1.0
    basis: NDArray | None = None
    curvature: NDArray | None = None

    @property
    def cl(self) -> NDArray:
        """The best C_ell (ell,) in µK²."""
        return self.base * self.factor


def smooth_fiducial(
    target: Target, theory: NDArray, used: NDArray | None = None, *, template: NDArray | None = None
) -> NDArray:
    """Return the fiducial C_ell (theory spectrum, ell) in µK²: the theory, bent to fit a `target`.

    TT, EE and BB are fitted. TE, TB and EB keep the theory's correlation coefficients.

    Parameters
    ----------
    theory
        C_ell (theory spectrum, ell) in µK².
    used
        (pair,): which pairs of maps see this sky. By default all do.
    template
        The theory with any foregrounds added, which is then what is bent.
    """
    if used is None:
        used = np.ones(len(target.estimate), bool)
    if template is None:
        template = theory

    fitted = template.copy()
    gains = {}
    for field, curves in enumerate(fitted_curves(target, theory, template, used)):
        row, best = theory_auto_index(field), _likeliest(curves)
        fitted[row] = best.cl
        unbent = best.base if np.array_equal(best.base, theory[row]) else template[row]
        gains["TEB"[field]] = np.sqrt(fitted[row] / np.where(unbent > 0, unbent, np.inf))

    for row, name in enumerate(THEORY[: len(theory)]):
        if name[0] != name[1]:
            fitted[row] *= gains[name[0]] * gains[name[1]]
    return fitted


def fitted_curves(
    target: Target, theory: NDArray, template: NDArray, used: NDArray, trust: float = 0.0
) -> Iterator[list[Curve]]:
    """Yield the models that compete for TT, for EE and for BB. The arguments are those of `smooth_fiducial`.

    In a careful fit the first is what the theory and the other fields expect, and the last is the freest. `trust` is
    the logarithm of the prior odds on each model that has nothing to fit, against each of the others.
    """
    before = None
    for field in range(target.estimator.calibration.coupling.nfields):
        row = theory_auto_index(field)
        # Where modes are few or power is hidden, a model with nothing to fit scatters far less than a free curve.
        # A wrong gain, beam or primordial spectrum bends every field alike. It comes first, so that it wins a tie.
        fixed = [Curve(trust, theory[row])]
        if before is not None:
            fixed.insert(0, replace(before, evidence=trust, base=theory[row]))
        curves = _fit_field(target, field, template[row], used, fixed)
        before = _likeliest(curves) if theory[row].any() else None
        yield curves


def _fit_field(target: Target, field: int, theory: NDArray, used: NDArray, fixed: Sequence[Curve]) -> list[Curve]:
    """Return the models of one `field`'s auto-spectrum: its `theory` (ell,) bent, and in a careful fit the `fixed`."""
    estimator, estimate = target.estimator, target.estimate
    spectrum = auto_index(field, estimator.calibration.coupling.nfields)
    template = _template(theory)
    keep = estimator.constrained[:, spectrum] & used[:, None]
    if not keep.any():
        return [Curve(0.0, template)]

    # What leaks in from other spectra scatters a band as noise does.
    from_spectra, from_bins = _leakage(estimator, estimate, spectrum)
    noise = np.maximum(target.noise[:, spectrum], 0) + from_spectra
    pairs = estimator.calibration.pairs
    noise_of_first = noise[[pairs.index((a, a)) for a, _ in pairs]]
    noise_of_second = noise[[pairs.index((b, b)) for _, b in pairs]]
    noises = noise_of_first[keep], noise_of_second[keep], noise[keep]

    data = estimate[:, spectrum][keep]
    bandpower_windows = target.windows(field)[keep]
    dof = estimator.dof[:, spectrum][keep] / used.sum()  # the pairs see one sky, so they are not independent
    steps = _STEPS if theory.any() else _GENTLE_STEPS  # where no power is expected, only a gentle curve is believed

    def fit_with(floor: NDArray | float) -> _CurveFit:
        return _CurveFit(data, bandpower_windows, template, noises, dof, estimator.bins.centres, floor)

    fit = fit_with(0.0)
    if target.careful:
        curves = [
            replace(each, evidence=each.evidence + fit.skewed_log_likelihood(bandpower_windows @ each.cl))
            for each in fixed
        ]
        return curves + [fit.solve(step, tilt, _SETTLED) for tilt in (0.0, _TILT_PRIOR) for step in steps]

    plain = _likeliest([fit.solve(step) for step in steps])
    starved = data + noise[keep] < _STARVED * from_bins[keep]
    if not starved.any():
        return [plain]

    fit = fit_with(starved * from_bins[keep])
    guarded = _likeliest([fit.solve(step) for step in steps])
    change = np.abs(bandpower_windows @ (plain.cl - guarded.cl))
    bent = change > _BENT * (np.abs(bandpower_windows @ guarded.cl) + noise[keep])
    return [guarded if (bent & ~starved).any() else plain]


def _likeliest(curves: Sequence[Curve]) -> Curve:
    """Return the first of the `curves` with the highest evidence."""
    return max(curves, key=lambda curve: curve.evidence)


def _template(cl: NDArray) -> NDArray:
    """Return a theory `cl` (ell,), raised to a flat Dl wherever it is about zero, so that a factor can fit it."""
    factor = dl_factor(np.arange(2, len(cl)))
    dl = cl[2:] * factor
    floor = 1e-4 * dl.max()
    if floor == 0:
        floor = 1e-3
    return np.pad(np.maximum(dl, floor) / factor, (2, 0))


def _leakage(estimator: BinnedEstimator, estimate: NDArray, spectrum: int) -> tuple[NDArray, NDArray]:
    """Return the Dl (pair, bin) that leaks into one `spectrum` from the other spectra, and from its other bins.

    The estimator removes the mean of that power, but its scatter stays.
    """
    kernel = np.abs(estimator.kernel[:, spectrum])
    diagonal = np.einsum("pbb->pb", kernel[:, :, spectrum]) + 1e-300
    by_source = np.einsum("pbtc,ptc->tpb", kernel, np.abs(estimate)) / diagonal
    from_spectra = np.delete(by_source, spectrum, axis=0).sum(axis=0)
    from_bins = by_source[spectrum] - np.abs(estimate[:, spectrum])
    return from_spectra, from_bins


def smooth_curve(
    data: NDArray,
    bandpower_windows: NDArray,
    template: NDArray,
    noise: tuple[NDArray, ...],
    dof: NDArray,
    centres: NDArray,
) -> NDArray:
    """Return the C_ell (ell,) that is a `template` times the smooth positive factor which best fits some bands.

    Parameters
    ----------
    data
        (band,): the measured Dl.
    bandpower_windows
        (band, ell): they take a C_ell to the bands' Dl.
    template
        (ell,): a positive C_ell.
    noise
        Three Dl (band,): the noise of the first map of each band, that of the second, and that common to both.
    dof
        (band,): the degrees of freedom.
    centres
        The multipoles of the knots, between which the logarithm of the factor is linear.
    """
    fit = _CurveFit(data, bandpower_windows, template, noise, dof, centres)
    return _likeliest([fit.solve(step) for step in _STEPS]).cl


class _CurveFit:
    """Fits the knots of `smooth_curve` by Fisher scoring, as the variance of each band depends on the model.

    The arguments are those of `smooth_curve`, and the `floor`: the least Dl of signal plus noise that is taken to
    scatter each band.
    """

    def __init__(
        self,
        data: NDArray,
        bandpower_windows: NDArray,
        template: NDArray,
        noise: tuple[NDArray, ...],
        dof: NDArray,
        centres: NDArray,
        floor: NDArray | float = 0.0,
    ) -> None:
        self._data = data
        self._template = template
        self._responses = responses = bandpower_windows * template
        self._noise = noise
        self._floor = floor
        self._dof = dof
        self._centres = centres
        ell = np.arange(responses.shape[1])
        self._basis = np.array([np.interp(ell, centres, unit) for unit in np.eye(len(centres))]).T  # (ell, knot)
        self._level = np.log(np.median(np.abs(data / responses.sum(axis=1))) + 1e-30)  # where every knot starts

    def solve(self, step: float, tilt: float = 0.0, settled: float = 0.0) -> Curve:
        """Return the best curve, with its evidence by Laplace's method, for a prior with this rms `step`.

        The prior may also allow a power law, whose index has the rms `tilt`. The fit ends early once no knot would
        change by as much as `settled`.
        """
        count = self._basis.shape[1]
        differences = np.diff(np.eye(count), axis=0) / step
        prior = differences.T @ differences + np.eye(count) / (count * _LEVEL_PRIOR**2)  # an inverse covariance
        if tilt:
            power_law = tilt * (np.log(self._centres) - np.log(self._centres).mean())
            prior = np.linalg.inv(np.linalg.inv(prior) + np.outer(power_law, power_law))

        offsets = np.zeros(count)
        for _ in range(_SCORING_STEPS):
            contributions = self._responses * np.exp(self._level + self._basis @ offsets)
            model = contributions.sum(axis=1)
            slopes = contributions @ self._basis
            variance = self._variance(model)
            curvature = slopes.T @ (slopes / variance[:, None]) + prior
            gradient = slopes.T @ ((self._data - model) / variance) - prior @ offsets
            change = np.linalg.solve(curvature, gradient)
            offsets += 0.5 * change / max(1.0, np.abs(change).max())  # damped, as the model is an exponential
            if np.abs(change).max() < settled:
                break

        volume = np.linalg.slogdet(curvature)[1] - np.linalg.slogdet(prior)[1]
        evidence = self.log_likelihood(model) - 0.5 * float(offsets @ prior @ offsets + volume)
        return Curve(evidence, self._template, np.exp(self._basis @ (self._level + offsets)), self._basis, curvature)

    def log_likelihood(self, model: NDArray) -> float:
        """Return that of the data, but for a constant, if their mean is the Dl `model` (band,)."""
        variance = self._variance(model)
        return -0.5 * float(np.sum((self._data - model) ** 2 / variance + np.log(variance)))

    def skewed_log_likelihood(self, model: NDArray) -> float:
        """Return the same with the long upper tail of a χ² in bands of few modes, for a `model` not bent to meet them.

        The cube root of a χ² is nearly Gaussian, and the logarithm is the Jacobian of that change of variable.
        """
        excess = np.maximum(self._data - model, 0) / np.sqrt(self._variance(model) * self._dof / 2)
        gaussian = self._dof / 2 * excess**2
        skewed = 9 * self._dof / 2 * (np.cbrt(1 + excess) - 1) ** 2 + 4 / 3 * np.log1p(excess)
        return self.log_likelihood(model) + 0.5 * float(np.sum(gaussian - skewed, where=self._dof < FEW_MODES))

    def _variance(self, model: NDArray) -> NDArray:
        """Return the variance (band,) of bands whose signal is `model`: the paper's eq. 36, for a cross-spectrum."""
        first, second, cross = (np.maximum(np.abs(model) + noise, self._floor) for noise in self._noise)
        return (first * second + cross**2) / self._dof + 1e-300
