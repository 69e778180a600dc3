"""A smooth, positive curve through the estimate, from which the signal+noise skies are drawn.

Each auto-spectrum is the theory times exp(s), with s linear between the centres of the bins. A random-walk
prior on s lets noisy, negative and unconstrained bins follow their neighbours. The data choose the size of
its steps, so a theory of the right shape is only rescaled, and one of the wrong shape is bent to the data.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.bins import Bins, narrowest_width
from cmbmaster.spectra.components import THEORY, dl_factor
from cmbmaster.spectra.estimator import Estimator

_STEPS = (0.01, 0.03, 0.1, 0.3, 1.0)
# A bin whose own power is under a fraction of what leaks in from the others would seem exact, and the whole curve
# could bend to fit it. If that moves another bin by _BENT, it is given the scatter of what leaks in.
_STARVED, _BENT = 0.25, 0.2
_LEVEL_PRIOR = 30.0  # rms of ln(amplitude) at each knot, which bounds it where there is no power at all


def fiducial_bins(coupling: NDArray, width: int | None = None) -> Bins:
    """Equal bins that do not depend on any of the user's binnings.

    Unless a `width` is given, they are wide enough for the temperature kernel `coupling` (lmax + 1, lmax + 1).
    """
    lmax = len(coupling) - 1
    width = width or max(4, lmax // 26, narrowest_width(coupling, limit=5))
    return Bins.covering(np.linspace(2, lmax + 1, max(1, (lmax - 1) // width) + 1).round().tolist(), lmax)


def smooth_fiducial(estimator: Estimator, estimate: NDArray, theory: NDArray, used: NDArray | None = None) -> NDArray:
    """C_ell like `theory` (theory spectrum, ell) that fit the Dl of `estimate` (pair, spectrum, bin), all in µK².

    Correlation coefficients are kept. `used` (pair,) says which pairs see this sky: by default all.
    """
    used = np.ones(len(estimate), bool) if used is None else used
    nfields = estimator.calibration.coupling.nfields
    fitted, gains = theory.copy(), {}
    for field, letter in enumerate("TEB"[:nfields]):
        row = THEORY.index(letter * 2)
        fitted[row] = _fit_field(estimator, estimate, field * (nfields + 1), row, theory[row], used)
        gains[letter] = np.sqrt(fitted[row] / np.where(theory[row] > 0, theory[row], np.inf))
    for row, name in enumerate(THEORY[: len(theory)]):
        if name[0] != name[1]:
            fitted[row] *= gains[name[0]] * gains[name[1]]
    return fitted


def _template(cl: NDArray) -> NDArray:
    """The theory, raised to a flat Dl wherever it is about zero."""
    factor = dl_factor(np.arange(2, len(cl)))
    dl = cl[2:] * factor
    return np.pad(np.maximum(dl, 1e-4 * dl.max() or 1e-3) / factor, (2, 0))


def _leakage(estimator: Estimator, estimate: NDArray, spectrum: int) -> tuple[NDArray, NDArray]:
    """The power (pair, bin) that other spectra and other bins put in. Its mean is removed, but its scatter stays."""
    kernel = np.abs(estimator.kernel[:, spectrum])
    own = np.einsum("pbb->pb", kernel[:, :, spectrum]) + 1e-300
    leaked = np.einsum("pbtc,ptc->tpb", kernel, np.abs(estimate)) / own
    return np.delete(leaked, spectrum, axis=0).sum(axis=0), leaked[spectrum] - np.abs(estimate[:, spectrum])


def _fit_field(
    estimator: Estimator, estimate: NDArray, spectrum: int, row: int, theory: NDArray, used: NDArray
) -> NDArray:
    template, keep = _template(theory), estimator.constrained[:, spectrum] & used[:, None]
    if not keep.any():
        return template
    pairs = estimator.calibration.pairs
    from_spectra, from_bins = _leakage(estimator, estimate, spectrum)
    noise = np.maximum(estimator.held_noise[:, spectrum], 0) + from_spectra
    own = np.array([[noise[pairs.index((each, each))] for each in pair] for pair in pairs])
    data, windows = estimate[:, spectrum][keep], estimator.windows[:, spectrum, :, row][keep]
    dof = estimator.dof[:, spectrum][keep] / used.sum()  # the pairs see one sky, so they are not independent
    steps = _STEPS if theory.any() else _STEPS[:3]  # where none is expected, only a gentle curve is believed

    def curve(floor: NDArray | float) -> NDArray:
        noises = own[:, 0][keep], own[:, 1][keep], noise[keep]
        return smooth_curve(data, windows, template, noises, dof, estimator.bins.centres, floor, steps)

    plain, starved = curve(0.0), data + noise[keep] < _STARVED * from_bins[keep]
    if not starved.any():
        return plain
    guarded = curve(starved * from_bins[keep])
    bent = np.abs(windows @ (plain - guarded)) > _BENT * (np.abs(windows @ guarded) + noise[keep])
    return guarded if (bent & ~starved).any() else plain


def smooth_curve(
    data: NDArray,
    windows: NDArray,
    template: NDArray,
    noise: tuple[NDArray, ...],
    dof: NDArray,
    centres: NDArray,
    floor: NDArray | float = 0.0,
    steps: Sequence[float] = _STEPS,
) -> NDArray:
    """The C_ell `template` (ell,), bent between knots at `centres` to fit the Dl `data` (band,).

    `windows` is (band, ell). `noise` has three Dl (band,): of one map, of the other, and of the two. `dof` (band,) are
    the degrees of freedom, `floor` is the least power that scatters a band, and `steps` are the priors to try.
    """
    fit = _Fit(data, windows * template, noise, floor, dof, centres)
    knots = max((fit.solve(step) for step in steps), key=lambda solution: solution[0])[1]
    return template * np.exp(fit.basis @ knots)


class _Fit:
    """Fisher scoring for bands whose variance is `eq:optim_error` at the model."""

    def __init__(
        self,
        data: NDArray,
        windows: NDArray,
        noise: tuple[NDArray, ...],
        floor: NDArray | float,
        dof: NDArray,
        centres: NDArray,
    ) -> None:
        self._data, self._windows, self._noise, self._floor, self._dof = data, windows, noise, floor, dof
        ell = np.arange(windows.shape[1])
        self.basis = np.array([np.interp(ell, centres, unit) for unit in np.eye(len(centres))]).T
        self._level = np.log(np.median(np.abs(data / windows.sum(axis=1))) + 1e-30)

    def _variance(self, model: NDArray) -> NDArray:
        a, b, cross = (np.maximum(np.abs(model) + each, self._floor) for each in self._noise)
        return (a * b + cross**2) / self._dof + 1e-300

    def solve(self, step: float) -> tuple[float, NDArray]:
        """The log-evidence, by Laplace's method, and the best knots, for a prior of this step size."""
        count = self.basis.shape[1]
        steps = np.diff(np.eye(count), axis=0) / step
        prior = steps.T @ steps + np.eye(count) / (count * _LEVEL_PRIOR**2)
        offsets = np.zeros(count)
        for _ in range(60):
            shaped = self._windows * np.exp(self._level + self.basis @ offsets)
            model, slopes = shaped.sum(axis=1), shaped @ self.basis
            variance = self._variance(model)
            curvature = slopes.T @ (slopes / variance[:, None]) + prior
            change = np.linalg.solve(curvature, slopes.T @ ((self._data - model) / variance) - prior @ offsets)
            offsets += 0.5 * change / max(1.0, np.abs(change).max())
        misfit = np.sum((self._data - model) ** 2 / variance + np.log(variance)) + offsets @ prior @ offsets
        volume = np.linalg.slogdet(curvature)[1] - np.linalg.slogdet(prior)[1]
        return -0.5 * float(misfit + volume), self._level + offsets
