"""The fiducial sky of maps at several frequencies: a smooth spectrum for each two, which together are a covariance.

Each sky is written as the cleanest one plus its excess over that. The CMB cancels in the excesses, so their spectra
are smooth and free of its sample variance. Fitting each pair alone would leave errors as large as the excesses, and
so misjudge how closely the bandpowers of two frequencies move together.
"""

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.components import THEORY, dl_factor, joint_spectra, unfolding
from cmbmaster.spectra.estimator import Estimator
from cmbmaster.spectra.fiducial import smooth_curve, smooth_fiducial
from cmbmaster.spectra.measured_noise import correlation_roots

_DUST_SLOPE = -0.5  # of Dl. It is only where the fits start from
_DETECTED = 3.0  # in σ
_MISSED = 16.0  # in χ²
_AMPLITUDES, _LENGTHS = (0.03, 0.1, 0.3, 1.0), (1.0, 10.0, 100.0)  # of a correlation coefficient, and in ln(ell)


def smooth_skies(estimator: Estimator, estimate: NDArray, theory: NDArray, sky_of: Sequence[int]) -> NDArray:
    """The root (sky, field, unit, ell) in µK of all the skies' spectra, as `SkyModel` takes it.

    `estimate` (pair, spectrum, bin) is Dl and `theory` (theory spectrum, ell) is C_ell, in µK². `sky_of` has the
    number of each map's frequency.
    """
    pairs, nfields, bins = estimator.calibration.pairs, estimator.calibration.coupling.nfields, estimator.bins
    maps = _best_maps(estimator, estimate, sky_of)
    own = np.array([sky_of[a] == sky_of[b] == sky_of[maps[0]] for a, b in pairs])
    clean = smooth_fiducial(estimator, estimate, _with_dust(estimator, estimate, theory, maps[0]), own)
    to_excesses = np.eye(len(maps))
    to_excesses[1:, 0] = -1
    mixing = np.kron(to_excesses, np.eye(nfields))
    measured, noise = (
        np.einsum("ij,jkb,lk->ilb", mixing, joint_spectra(each, pairs, maps), mixing)
        for each in (estimate - estimator.predict(clean), estimator.held_noise)
    )
    start = np.zeros((*mixing.shape, theory.shape[1]))
    start[:nfields, :nfields] = (unfolding(nfields) @ clean).reshape(nfields, nfields, -1)
    measured += start @ bins.P.T
    power, blur = np.einsum("iil->il", start).copy(), np.maximum(np.einsum("iib->ib", noise), 0)
    dof = np.einsum("iib->ib", joint_spectra(estimator.dof, pairs, maps))
    known = np.einsum("iib->ib", joint_spectra(estimator.constrained, pairs, maps)).copy()
    for i, (index, field) in list(enumerate(product(maps, range(nfields))))[nfields:]:
        spectrum, pair = field * (nfields + 1), pairs.index((index, index))
        known[i] &= known[field]
        blur[i] += (power[field] @ bins.P.T) * _mismatch(estimator, maps[0], index, spectrum)
        if (keep := known[i]).any():
            windows = estimator.windows[pair, spectrum, keep, THEORY.index(2 * "TEB"[field])]
            fitted = measured[i, i, keep], windows, _dust(windows.shape[1]), (blur[i, keep],) * 3
            power[i] = smooth_curve(*fitted, dof[i, keep], bins.centres)
    correlations = _correlations(estimator, measured, start, power, blur, dof * known)
    root = np.einsum("ij,jkl->ikl", np.linalg.inv(mixing), correlation_roots(correlations) * np.sqrt(power)[:, None])
    roots = root.reshape(len(maps), nfields, *root.shape[1:])
    for own_root, index in zip(roots[1:], maps[1:], strict=True):
        own_root[:] = _refitted(estimator, estimate, own_root, index)
    return roots[np.argsort([sky_of[index] for index in maps])]


def pair_spectra(root: NDArray, pairs: Sequence[tuple[int, int]], sky_of: Sequence[int]) -> NDArray:
    """C_ell (pair, spectrum, ell) in µK², from the result of `smooth_skies`."""
    spectra = np.array([np.einsum("xul,yul->xyl", root[sky_of[a]], root[sky_of[b]]) for a, b in pairs])
    return spectra.reshape(len(pairs), -1, root.shape[-1])


def _best_maps(estimator: Estimator, estimate: NDArray, sky_of: Sequence[int]) -> list[int]:
    """For each sky the map that measures it best. The first has the least power where all measure it well."""
    calibration = estimator.calibration
    pairs = [calibration.pairs.index((a, a)) for a in range(len(sky_of))]
    autos = np.ix_(pairs, range(0, estimate.shape[1], calibration.coupling.nfields + 1))
    power, kept = np.abs(estimate[autos]) + 1e-300, estimator.constrained[autos]
    error = np.where(kept, np.abs(estimator.held_noise[autos]) * np.sqrt(2 / estimator.dof[autos]), np.inf)
    quality = (power / (power + error)) ** 2
    order = np.argsort(-quality.sum(axis=(1, 2)), kind="stable").tolist()
    maps = [index for place, index in enumerate(order) if sky_of[index] not in (sky_of[i] for i in order[:place])]
    weights = quality[maps].min(axis=0) / estimator.bins.centres
    return sorted(maps, key=lambda index: float(np.sum(weights * np.log(power[index]))))


def _refitted(estimator: Estimator, estimate: NDArray, root: NDArray, index: int) -> NDArray:
    """The `root` (field, unit, ell) of the sky of the map `index`, bent to that map's own spectra if it misses them.

    An excess is measured no better than the cleanest sky, which may have much the more noise.
    """
    pair, root = estimator.calibration.pairs.index((index, index)), root.copy()
    for field, row in enumerate(root):
        at, power = (pair, field * (len(root) + 1)), (row**2).sum(axis=0)
        keep = estimator.constrained[at]
        windows = estimator.windows[at][keep, THEORY.index(2 * "TEB"[field])]
        data, noise, dof = estimate[at][keep], np.abs(estimator.held_noise[at][keep]), estimator.dof[at][keep]
        if keep.any() and (windows @ power).all():
            fitted = smooth_curve(data, windows, power, (noise,) * 3, dof, estimator.bins.centres)
            models = np.array([power, fitted]) @ windows.T
            before, after = (data - models) ** 2 / (np.abs(models) + noise) ** 2 @ dof / 2
            if before - after > _MISSED:
                row *= np.sqrt(fitted / np.where(power > 0, power, np.inf))
    return root


def _dust(nell: int) -> NDArray:
    ell = np.arange(2.0, nell)
    return np.pad(ell**_DUST_SLOPE / dl_factor(ell), (2, 0))


def _with_dust(estimator: Estimator, estimate: NDArray, theory: NDArray, index: int) -> NDArray:
    """The theory, plus a power law in each auto-spectrum where the map `index` clearly has one."""
    nfields, pair = estimator.calibration.coupling.nfields, estimator.calibration.pairs.index((index, index))
    template, dust = theory.copy(), _dust(theory.shape[1])
    for field, letter in enumerate("TEB"[:nfields]):
        row, at = THEORY.index(2 * letter), (pair, field * (nfields + 1))
        keep = estimator.constrained[at]
        shapes = estimator.windows[at][keep, row] @ np.array([dust, theory[row]]).T
        power = np.maximum(np.abs(estimate[at][keep]), shapes[:, 1]) + np.abs(estimator.held_noise[at][keep])
        error = power * np.sqrt(2 / estimator.dof[at][keep]) + 1e-150
        weights = np.linalg.pinv(shapes / error[:, None])[0]
        if (amplitude := weights @ (estimate[at][keep] / error)) > _DETECTED * np.linalg.norm(weights):
            template[row] += amplitude * dust
    return template


def _mismatch(estimator: Estimator, a: int, b: int, spectrum: int) -> float:
    """How much of a common sky scatters the spectrum of the difference of two maps, as their windows differ."""
    calibration = estimator.calibration
    one, other, both = (
        calibration.mode_fractions[calibration.pairs.index(pair), spectrum]
        for pair in ((a, a), (b, b), (min(a, b), max(a, b)))
    )
    return float(np.sqrt(abs(1 + other / one - 2 * other / both)))


def _correlations(
    estimator: Estimator, measured: NDArray, start: NDArray, power: NDArray, blur: NDArray, dof: NDArray
) -> NDArray:
    """Smooth correlation coefficients (ell, n, n) between the n fields, which are those of `start` unless measured.

    `measured` (n, n, bin) and the noise `blur` (n, bin) are Dl. `start` (n, n, ell) and the fitted `power` (n, ell)
    are C_ell. `dof` (n, bin) is 0 where nothing is measured.
    """
    bins, ell = estimator.bins, np.arange(power.shape[1])
    fitted = power @ bins.P.T
    # Where it is well above its noise a band's own power is used, as sample variance then cancels in the ratio.
    trust = (fitted / (fitted + blur + 1e-300)) ** 2
    seen = np.maximum(fitted + trust * (np.einsum("iib->ib", measured) - fitted), 0.1 * fitted)
    result = np.tile(np.eye(len(power)), (len(ell), 1, 1))
    for i, j in combinations(range(len(power)), 2):
        scale = np.sqrt(power[i] * power[j])
        result[:, i, j] = start[i, j] / np.where(scale > 0, scale, np.inf)
        modes, both = np.minimum(dof[i], dof[j]), fitted[i] * fitted[j]
        if (keep := (modes > 0) & (both > 0)).any():
            modes, both, size = modes[keep], both[keep], (scale @ bins.P.T)[keep]
            expected = (start[i, j] @ bins.P.T)[keep] / size
            found = measured[i, j, keep] / size * np.sqrt(both / (seen[i] * seen[j])[keep])
            noisy, change = ((fitted[i] + blur[i]) * (fitted[j] + blur[j]))[keep] / both - 1, np.zeros(len(found))
            for _ in range(3):
                variance = (np.maximum(1 - (expected + change) ** 2, 1e-3) ** 2 + noisy) / modes
                change = _smooth(found - expected, variance, bins.centres[keep])
            result[:, i, j] += np.interp(ell, bins.centres[keep], change)
        result[:, j, i] = result[:, i, j] = np.clip(result[:, i, j], -1, 1)
    return result


def _smooth(values: NDArray, variance: NDArray, ell: NDArray) -> NDArray:
    """The mean of the Gaussian process in ln(ell), or of none, that best explains noisy `values`."""
    distance = np.abs(np.log(ell[:, None] / ell))

    def solved(prior: NDArray) -> tuple[float, NDArray]:
        total = prior + np.diag(variance)
        weights = np.linalg.solve(total, values)
        return float(values @ weights + np.linalg.slogdet(total)[1]), prior @ weights

    priors = [size**2 * np.exp(-distance / length) for size, length in product(_AMPLITUDES, _LENGTHS)]
    return min(map(solved, [0 * distance, *priors]), key=lambda solution: solution[0])[1]
