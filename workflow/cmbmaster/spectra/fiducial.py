"""The fiducial sky: a smooth, positive curve through the estimate, for which the errors are computed.

The errors of bandpowers depend on the true spectrum, so Hivon et al. (2002, section 3.5) draw their signal+noise
realisations from a smooth version of the estimate. Here each auto-spectrum is the theory times exp(s), with s linear
between *knots* at the centres of the bins. A random-walk prior on s lets noisy, negative and unconstrained bins follow
their neighbours. The data choose the size of its steps, so a theory of the right shape is only rescaled, and one of the
wrong shape is bent to the data.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.bins import Bins, narrowest_width
from cmbmaster.spectra.components import THEORY, auto_index, dl_factor, theory_auto_index
from cmbmaster.spectra.estimator import BinnedEstimator

_STEPS = (0.01, 0.03, 0.1, 0.3, 1.0)  # the rms changes of s from knot to knot that are tried
_GENTLE_STEPS = _STEPS[:3]
_LEVEL_PRIOR = 30.0  # rms of ln(amplitude) at each knot, which bounds it where there is no power at all
_SCORING_STEPS = 60

# A bin is starved if its own power is under this fraction of what leaks in from the others. It would seem exact, and
# the whole curve could bend to fit it. If that moves another bin by _BENT, it is given the scatter of what leaks in.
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


def smooth_fiducial(
    estimator: BinnedEstimator, estimate: NDArray, theory: NDArray, used: NDArray | None = None
) -> NDArray:
    """Return the fiducial C_ell (theory spectrum, ell) in µK²: the theory, bent to fit an estimate.

    TT, EE and BB are fitted. TE, TB and EB keep the theory's correlation coefficients.

    Parameters
    ----------
    estimator, estimate
        The estimator, and the Dl (pair, spectrum, bin) in µK² that it gave for the data.
    theory
        C_ell (theory spectrum, ell) in µK².
    used
        (pair,): which pairs of maps see this sky. By default all do.
    """
    if used is None:
        used = np.ones(len(estimate), bool)

    fitted = theory.copy()
    gains = {}
    for field in range(estimator.calibration.coupling.nfields):
        row = theory_auto_index(field)
        fitted[row] = _fit_field(estimator, estimate, field, theory[row], used)
        gains["TEB"[field]] = np.sqrt(fitted[row] / np.where(theory[row] > 0, theory[row], np.inf))

    for row, name in enumerate(THEORY[: len(theory)]):
        if name[0] != name[1]:
            fitted[row] *= gains[name[0]] * gains[name[1]]
    return fitted


def _fit_field(estimator: BinnedEstimator, estimate: NDArray, field: int, theory: NDArray, used: NDArray) -> NDArray:
    """Return the fiducial C_ell (ell,) of one `field`'s auto-spectrum, whose theory is `theory` (ell,)."""
    spectrum = auto_index(field, estimator.calibration.coupling.nfields)
    template = _template(theory)
    keep = estimator.constrained[:, spectrum] & used[:, None]
    if not keep.any():
        return template

    # What leaks in from other spectra scatters a band as noise does.
    from_spectra, from_bins = _leakage(estimator, estimate, spectrum)
    noise = np.maximum(estimator.held_noise[:, spectrum], 0) + from_spectra
    pairs = estimator.calibration.pairs
    noise_of_first = noise[[pairs.index((a, a)) for a, _ in pairs]]
    noise_of_second = noise[[pairs.index((b, b)) for _, b in pairs]]
    noises = noise_of_first[keep], noise_of_second[keep], noise[keep]

    data = estimate[:, spectrum][keep]
    bandpower_windows = estimator.windows[:, spectrum, :, theory_auto_index(field)][keep]
    dof = estimator.dof[:, spectrum][keep] / used.sum()  # the pairs see one sky, so they are not independent
    steps = _STEPS if theory.any() else _GENTLE_STEPS  # where no power is expected, only a gentle curve is believed

    def curve(floor: NDArray | float) -> NDArray:
        return smooth_curve(data, bandpower_windows, template, noises, dof, estimator.bins.centres, floor, steps)

    plain = curve(0.0)
    starved = data + noise[keep] < _STARVED * from_bins[keep]
    if not starved.any():
        return plain

    guarded = curve(starved * from_bins[keep])
    change = np.abs(bandpower_windows @ (plain - guarded))
    bent = change > _BENT * (np.abs(bandpower_windows @ guarded) + noise[keep])
    return guarded if (bent & ~starved).any() else plain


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
    floor: NDArray | float = 0.0,
    steps: Sequence[float] = _STEPS,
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
    floor
        The least Dl of signal plus noise that is taken to scatter each band.
    steps
        The rms steps between knots of the priors to try. The one with the highest evidence is used.
    """
    fit = _CurveFit(data, bandpower_windows * template, noise, floor, dof, centres)
    solutions = [fit.solve(step) for step in steps]
    _, knots = max(solutions, key=lambda solution: solution[0])
    return template * np.exp(fit.basis @ knots)


class _CurveFit:
    """Fits the knots of `smooth_curve` by Fisher scoring, as the variance of each band depends on the model.

    The arguments are those of `smooth_curve`, but `responses` (band, ell) is the bandpower windows times the template.
    `basis` (ell, knot) interpolates between the knots.
    """

    def __init__(
        self,
        data: NDArray,
        responses: NDArray,
        noise: tuple[NDArray, ...],
        floor: NDArray | float,
        dof: NDArray,
        centres: NDArray,
    ) -> None:
        self._data = data
        self._responses = responses
        self._noise = noise
        self._floor = floor
        self._dof = dof
        ell = np.arange(responses.shape[1])
        self.basis = np.array([np.interp(ell, centres, unit) for unit in np.eye(len(centres))]).T
        self._level = np.log(np.median(np.abs(data / responses.sum(axis=1))) + 1e-30)  # where every knot starts

    def solve(self, step: float) -> tuple[float, NDArray]:
        """Return the log-evidence, by Laplace's method, and the best knots, for a prior with this rms `step`."""
        count = self.basis.shape[1]
        differences = np.diff(np.eye(count), axis=0) / step
        prior = differences.T @ differences + np.eye(count) / (count * _LEVEL_PRIOR**2)  # an inverse covariance

        offsets = np.zeros(count)
        for _ in range(_SCORING_STEPS):
            contributions = self._responses * np.exp(self._level + self.basis @ offsets)
            model = contributions.sum(axis=1)
            slopes = contributions @ self.basis
            variance = self._variance(model)
            curvature = slopes.T @ (slopes / variance[:, None]) + prior
            gradient = slopes.T @ ((self._data - model) / variance) - prior @ offsets
            change = np.linalg.solve(curvature, gradient)
            offsets += 0.5 * change / max(1.0, np.abs(change).max())  # damped, as the model is an exponential

        misfit = np.sum((self._data - model) ** 2 / variance + np.log(variance)) + offsets @ prior @ offsets
        volume = np.linalg.slogdet(curvature)[1] - np.linalg.slogdet(prior)[1]
        return -0.5 * float(misfit + volume), self._level + offsets

    def _variance(self, model: NDArray) -> NDArray:
        """Return the variance (band,) of bands whose signal is `model`: the paper's eq. 36, for a cross-spectrum."""
        first, second, cross = (np.maximum(np.abs(model) + noise, self._floor) for noise in self._noise)
        return (first * second + cross**2) / self._dof + 1e-300
