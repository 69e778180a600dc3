"""A smooth, positive curve through the estimate, from which the signal+noise skies are drawn.

Each auto-spectrum is the theory times exp(s), with s linear between the centres of the bins. A random-walk
prior on s lets noisy, negative and unconstrained bins follow their neighbours. The data choose the size of
its steps, so a theory of the right shape is only rescaled, and one of the wrong shape is bent to the data.
"""

import numpy as np

from cmbmaster.arrays import Array
from cmbmaster.spectra.bins import Bins, narrowest_width
from cmbmaster.spectra.estimator import Estimator
from cmbmaster.spectra.fields import THEORY, dl_factor

_STEPS = (0.01, 0.03, 0.1, 0.3, 1.0)
_LEVEL_PRIOR = 30.0  # rms of ln(amplitude) at each knot, which bounds it where there is no power at all


def fiducial_bins(coupling: Array, width: int | None = None) -> Bins:
    """Equal bins that do not depend on any of the user's binnings."""
    lmax = len(coupling) - 1
    width = width or max(4, lmax // 26, narrowest_width(coupling, limit=5))
    return Bins.covering(np.linspace(2, lmax + 1, max(1, (lmax - 1) // width) + 1).round().tolist(), lmax)


def smooth_fiducial(estimator: Estimator, estimate: Array, theory: Array) -> Array:
    """Spectra like `theory` that fit `estimate` (pair, spectrum, bin). Correlation coefficients are kept."""
    nfields = estimator.calibration.coupling.nfields
    fitted, gains = theory.copy(), {}
    for field, letter in enumerate("TEB"[:nfields]):
        row = THEORY.index(letter * 2)
        fitted[row] = _fit_field(estimator, estimate, field * (nfields + 1), row, theory[row])
        gains[letter] = np.sqrt(fitted[row] / np.where(theory[row] > 0, theory[row], np.inf))
    for row, name in enumerate(THEORY[: len(theory)]):
        if name[0] != name[1]:
            fitted[row] *= gains[name[0]] * gains[name[1]]
    return fitted


def _template(cl: Array) -> Array:
    """The theory, raised to a flat Dl wherever it is about zero."""
    factor = dl_factor(np.arange(2, len(cl)))
    dl = cl[2:] * factor
    return np.pad(np.maximum(dl, 1e-4 * dl.max() or 1e-3) / factor, (2, 0))


def _leakage(estimator: Estimator, estimate: Array, spectrum: int) -> Array:
    """The power (pair, bin) that other spectra put into this one. Its mean is removed, but its scatter stays."""
    kernel = np.abs(estimator.kernel[:, spectrum])
    others = np.abs(estimate) * (np.arange(estimate.shape[1]) != spectrum)[:, None]
    return np.einsum("pbtc,ptc->pb", kernel, others) / (np.einsum("pbb->pb", kernel[:, :, spectrum]) + 1e-300)


def _fit_field(estimator: Estimator, estimate: Array, spectrum: int, row: int, theory: Array) -> Array:
    template, keep = _template(theory), estimator.constrained[:, spectrum]
    if not keep.any():
        return template
    pairs = estimator.calibration.pairs
    noise = np.maximum(estimator.noise[:, spectrum], 0) + _leakage(estimator, estimate, spectrum)
    own = np.array([[noise[pairs.index((each, each))] for each in pair] for pair in pairs])
    fit = _Fit(
        estimate[:, spectrum][keep],
        estimator.windows[:, spectrum, :, row][keep] * template,
        (own[:, 0][keep], own[:, 1][keep], noise[keep]),
        estimator.dof[:, spectrum][keep] / len(pairs),  # the pairs see one sky, so they are not independent
        estimator.bins.centres,
    )
    steps = _STEPS if theory.any() else _STEPS[:3]  # where none is expected, only a gentle curve is believed
    knots = max((fit.solve(step) for step in steps), key=lambda solution: solution[0])[1]
    return template * np.exp(fit.basis @ knots)


class _Fit:
    """Fisher scoring for bands whose variance is `eq:optim_error` at the model."""

    def __init__(self, data: Array, windows: Array, noise: tuple[Array, ...], dof: Array, centres: Array) -> None:
        self._data, self._windows, self._noise, self._dof = data, windows, noise, dof
        ell = np.arange(windows.shape[1])
        self.basis = np.array([np.interp(ell, centres, unit) for unit in np.eye(len(centres))]).T
        self._level = np.log(np.median(np.abs(data / windows.sum(axis=1))) + 1e-30)

    def _variance(self, model: Array) -> Array:
        a, b, cross = (np.abs(model) + each for each in self._noise)
        return (a * b + cross**2) / self._dof + 1e-300

    def solve(self, step: float) -> tuple[float, Array]:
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
