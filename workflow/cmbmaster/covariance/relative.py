"""The errors by which maps of one sky differ, as far as the data show them, and what they do to the scatter.

Cosmic variance cancels in the difference of two quiet maps, so their covariance is nearly singular. If one map has 1%
more gain, it is a - b / 1.01 in which the sky cancels, and a covariance made for equal gains misjudges the data by many
σ. So the maps are first held against each other, which needs no theory, and the covariance is turned to match.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.bandpowers import Bandpowers, labels_of, own_index, pairs_of, total_noise, without_declared
from cmbmaster.spectra.components import dl_factor
from cmbmaster.spectra.map_errors import Scaling

ALLOWED_SIGMA = 4.0  # how far a null test follows a declared error. What lies beyond is left in, to fail it
_ROUGHEST_RATIO = 0.2  # the error of the ratio of two bands, beyond which its logarithm is of no use
_FINEST_RATIO = 1e-6  # float32 maps tell no smaller difference
_DRAWS = 16
_ITERATIONS = 8  # the logarithms are nearly linear in θ


def scaling_of(bands: Bandpowers) -> Scaling:
    """How the parameters of the declared errors of some `bands` change their expectation."""
    assert bands.declared_errors is not None
    return Scaling(bands.declared_errors, labels_of(bands))


def flat_shares(bands: Bandpowers) -> NDArray:
    """The fraction (band, ell) of each band that each multipole gives, if the band's own spectrum has a flat Dl."""
    own = [own_index(bands, str(name)) for name in bands.spectrum]
    ell = np.arange(bands.windows.shape[-1])
    shares = bands.windows[np.arange(len(bands)), own] / dl_factor(np.maximum(ell, 1))
    return shares / shares.sum(axis=1, keepdims=True)


def fitted_errors(bands: Bandpowers, *, relative_only: bool = False) -> tuple[NDArray, NDArray]:
    """The parameters θ (mode,) of the declared errors that best explain constrained `bands`, each over its fiducial.

    The bands of one spectrum and bin are compared with each other. Unless `relative_only`, what they have in common is
    fitted too, as far as the errors allow: whether that is the sky's or the instrument's, the scatter follows it.

    The second result (draw, mode) is other values that are as likely. The bins may be too few to tell how a beam's
    error changes across each.
    """
    assert bands.declared_errors is not None
    scaling, shares = scaling_of(bands), flat_shares(bands)
    usable = bands.Dl * bands.fiducial > 0
    fiducial = np.where(usable, bands.fiducial, np.inf)
    logs = np.log(np.where(usable, bands.Dl / fiducial, 1))
    covariance = statistical_covariance(bands) / np.outer(fiducial, fiducial)
    first, second, variance = _ratios(bands, usable, covariance, shares)

    alone = np.flatnonzero(usable & (np.diag(covariance) < _ROUGHEST_RATIO**2) & (not relative_only))
    limit = ALLOWED_SIGMA * np.sqrt(np.diag(bands.declared_errors.term))[alone] / np.abs(fiducial[alone])
    measured = np.concatenate([logs[first] - logs[second], np.clip(logs[alone], -limit, limit)])
    repeats = len(pairs_of(bands))  # they all see the same sky
    error = np.sqrt(np.concatenate([variance, repeats * np.diag(covariance)[alone]]) + _FINEST_RATIO**2)

    def compared(values: NDArray) -> NDArray:
        return np.concatenate([values[first] - values[second], values[alone]])

    theta = np.zeros(len(scaling))
    for _ in range(_ITERATIONS):
        factors, slopes = scaling(theta, shares)
        factors = np.abs(factors)
        misfit = (measured - compared(np.log(factors))) / error
        design = compared(slopes / factors[:, None]) / error[:, None]
        theta = theta + step_with_prior(design, misfit, theta)

    if not any(np.ptp(each.modes, axis=1).any() for each in bands.declared_errors.errors):
        return theta, theta[None]
    triangle = np.linalg.qr(np.vstack([design, np.eye(len(theta))]), mode="r")
    normal = np.random.default_rng(0).normal(size=(len(theta), _DRAWS))
    return theta, theta + np.linalg.solve(triangle, normal).T


def step_with_prior(design: NDArray, misfit: NDArray, theta: NDArray) -> NDArray:
    """The step (mode,) from `theta` that minimises |misfit - design step|² + |theta + step|²."""
    return np.linalg.lstsq(np.vstack([design, np.eye(len(theta))]), np.concatenate([misfit, -theta]))[0]


def comparable(bands: Bandpowers, among: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The indices of every two `bands` of one spectrum and bin `among` (band,) a mask, and how many bands that has."""
    groups: dict[tuple[int, frozenset[str]], list[int]] = {}
    for row in np.flatnonzero(among).tolist():
        groups.setdefault((bands.ell_min[row], frozenset(bands.spectrum[row])), []).append(row)
    found = [(*rows, len(group)) for group in groups.values() for rows in combinations(group, 2)]
    first, second, size = np.array(found, int).reshape(-1, 3).T
    return first, second, size


def _ratios(
    bands: Bandpowers, among: NDArray, covariance: NDArray, shares: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The indices of the `comparable` bands whose ratio is measured, and its variance, from a relative `covariance`."""
    assert bands.declared_errors is not None
    first, second, size = comparable(bands, among)
    variance = covariance[first, first] + covariance[second, second] - 2 * covariance[first, second]
    usable = variance < _ROUGHEST_RATIO**2

    # A beam's error varies within a bin, where the sky's Dl is not quite flat.
    modes = np.concatenate([error.modes for error in bands.declared_errors.errors])
    weights = np.abs(shares) / np.abs(shares).sum(axis=1, keepdims=True)
    spread = (weights @ modes.T**2 - (weights @ modes.T) ** 2).sum(axis=1)
    variance = np.maximum(variance + 0.1 * spread[first], 0)
    variance *= size / 2  # n bands give n (n - 1) / 2 ratios, of which n - 1 are independent
    return first[usable], second[usable], variance[usable]


def statistical_covariance(bands: Bandpowers) -> NDArray:
    """The covariance (band, band) of the sky and the noise in µK⁴, or the paper's variances if there is none."""
    if bands.has_covariance:
        return replace(bands, added_covariance=None).covariance
    return np.diag(bands.error_analytic**2)


def aligned(bands: Bandpowers, theta: NDArray) -> Bandpowers:
    """Constrained `bands` with the scatter that they have if their declared errors have the parameters `theta`.

    Dl is the same. The fiducial, the realisations and the covariance are scaled, and the errors' own term is gone.
    """
    factor = np.ones(len(bands))
    for rows, weights, by_ell in _factors_by_bin(bands, theta[None]):
        factor[rows] = by_ell @ weights

    bands = without_declared(bands)
    noise = total_noise(bands)
    changes = {
        "fiducial": factor * (bands.fiducial + noise) - noise,
        "realisations": factor * (bands.realisations + noise) - noise,
        "error_analytic": factor * bands.error_analytic,
    }
    for name in ("modelled_covariance", "added_covariance"):
        if getattr(bands, name) is not None:
            changes[name] = getattr(bands, name) * np.outer(factor, factor)
    return replace(bands, **changes)


def scatter_within_bins(bands: Bandpowers, thetas: NDArray) -> NDArray:
    """The covariance (band, band) in µK⁴ that `aligned` leaves out, on average over the `thetas` (draw, mode).

    A beam's error changes across a bin, so that two maps do not weigh its multipoles quite alike.
    """
    overlap = np.zeros((len(bands), len(bands)))
    for rows, weights, by_ell in _factors_by_bin(bands, thetas):
        varying = by_ell - (by_ell @ weights)[:, None]
        overlap[np.ix_(rows, rows)] += varying * weights @ varying.T / len(thetas)
    return statistical_covariance(bands) * overlap


def _factors_by_bin(bands: Bandpowers, thetas: NDArray) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
    """For each bin and θ: its bands' indices, the weights (ell,) of the scatter, and the factors (band, ell) on it."""
    scaling, shares, labels = scaling_of(bands), flat_shares(bands), labels_of(bands)
    sides = {side for a, b, name in labels for side in ((a, name[0]), (b, name[1]))}
    on_skies = [{side: scaling.of_map(theta, *side) for side in sides} for theta in thetas]

    # The noise is not scaled. The power that scatters a band includes what leaks into it, as E does into B.
    noise = total_noise(bands)
    power = np.maximum(bands.fiducial + noise, np.sqrt(np.diag(statistical_covariance(bands)) * bands.dof / 2))
    sky_fraction = np.clip(1 - noise / np.where(power > 0, power, np.inf), 0, 1)

    for start in np.unique(bands.ell_min):
        rows = np.flatnonzero(bands.ell_min == start)
        in_bin = [labels[row] for row in rows]
        fractions = dict(zip(in_bin, sky_fraction[rows], strict=True))
        weights = np.abs(shares[rows]).mean(axis=0)
        for on_sky in on_skies:
            amplitude = {}
            for (name, field), factor in on_sky.items():
                amplitude[name, field] = np.sqrt(1 + fractions.get((name, name, 2 * field), 1.0) * (factor**2 - 1))
            by_ell = np.array([amplitude[a, name[0]] * amplitude[b, name[1]] for a, b, name in in_bin])
            yield rows, weights / weights.sum(), by_ell


def recalibrated_differences(differences: Bandpowers, result: Bandpowers, fiducial: NDArray) -> Bandpowers:
    """The `differences` of maps once their relative errors are fitted and undone, as far as those are declared.

    Parameters
    ----------
    differences
        The spectra of (a - b) / 2 for maps of one sky.
    result
        Every spectrum of every pair of maps, with declared errors.
    fiducial
        (band of `result`, ell) in µK²: what each multipole of the fiducial sky gives to each band.
    """
    differences = without_declared(differences)
    bands, fiducial = result.select(), fiducial[result.constrained]
    theta, likely = fitted_errors(bands, relative_only=True)
    allowed = np.clip(theta, -ALLOWED_SIGMA, ALLOWED_SIGMA)
    likely = likely + allowed - theta
    scaling = scaling_of(bands)
    weights = _differencing(differences, bands, scaling(allowed, flat_shares(bands))[0])

    # The sky that stays in the differences, because a beam's error changes across a bin or is not well measured.
    left = np.array([weights @ (scaling(each, fiducial)[0] - fiducial.sum(axis=1) + bands.fiducial) for each in likely])
    # It is the square of what is uncertain, so it has a long tail: its scatter is counted twice over in each bin.
    cosmic_variance = np.mean((left - differences.fiducial) ** 2, axis=0) * 2 / differences.dof
    term = weights @ scatter_within_bins(bands, likely) @ weights.T + np.diag(cosmic_variance + 4 * left.var(axis=0))
    return _widened(replace(differences, Dl=differences.fiducial + weights @ bands.Dl - left.mean(axis=0)), term)


def _differencing(differences: Bandpowers, bands: Bandpowers, factor: NDArray) -> NDArray:
    """The matrix (difference, band) that undoes a `factor` (band,) on the `bands` and takes their `differences`."""
    rows = {key: row for row, key in enumerate(zip(labels_of(bands), bands.ell_min, strict=True))}
    noise = total_noise(bands)
    weights = np.zeros((len(differences), len(bands)))
    for row, (a, b, name) in enumerate(labels_of(differences)):
        if not differences.constrained[row]:
            continue
        start = differences.ell_min[row]
        for label, sign in (((a, a, name), 1), ((b, b, name), 1), ((a, b, name), -1), ((a, b, name[::-1]), -1)):
            column = rows[label, start]
            weights[row, column] += sign / 4 / factor[column]

        # Undoing a gain scales the noise too. The difference is scaled back to the noise of the realisations.
        for field in name:
            keys = [((each, each, 2 * field), start) for each in (a, b)]
            autos = [rows[key] for key in keys if key in rows]
            if noise[autos].any() and noise[autos].min() >= 0:
                weights[row] *= np.sqrt(noise[autos].sum() / (noise / factor)[autos].sum())
    return weights


def _widened(bands: Bandpowers, term: NDArray) -> Bandpowers:
    """The `bands` with a `term` (band, band) of scatter in their model, or else in their realisations."""
    if bands.modelled_covariance is not None:
        return replace(bands, modelled_covariance=bands.modelled_covariance + term)
    if not bands.has_covariance:
        return bands
    mean = bands.realisations.mean(axis=0)
    growth = np.sqrt(1 + np.maximum(np.diag(term), 0) / np.where(bands.scatter > 0, bands.scatter**2, np.inf))
    return replace(bands, realisations=mean + growth * (bands.realisations - mean))
