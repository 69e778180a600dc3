"""The fiducial sky of maps at several frequencies: a smooth spectrum for each two, which together are a covariance.

Each frequency's sky is written as the cleanest one plus its *excess* over that. The CMB cancels in the excesses, so
their spectra are smooth and free of its sample variance. Fitting each pair alone would leave errors as large as the
excesses, and so misjudge how closely the bandpowers of two frequencies move together.

The *components* of the fit are the T, E and B of the cleanest sky, and then those of each excess. Each gets a smooth
auto-spectrum, and each two a smooth correlation coefficient.
"""

from collections.abc import Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.components import (
    auto_index,
    correlation_roots,
    dl_factor,
    joint_spectra,
    theory_auto_index,
    unfolding,
)
from cmbmaster.spectra.estimator import BinnedEstimator
from cmbmaster.spectra.fiducial import Target, smooth_curve, smooth_fiducial

_DUST_SLOPE = -0.5  # of Dl. It is only where the fits start from
_DETECTED = 3.0  # in σ: a fainter power law is left out of the cleanest sky's template
_MISSED = 16.0  # the gain in χ² for which a sky is fitted again to its own map

# The priors that are tried for the change of a correlation coefficient: its rms, and its length in ln(ell).
_AMPLITUDES = (0.03, 0.1, 0.3, 1.0)
_LENGTHS = (1.0, 10.0, 100.0)


class _Components(NamedTuple):
    """What is known of the n components before their correlations are fitted. Spectra are in µK²."""

    measured: NDArray  # (n, n, bin): the measured Dl
    clean: NDArray  # (n, n, ell): the fiducial C_ell of the cleanest sky, and 0 for the excesses
    power: NDArray  # (n, ell): the smooth C_ell of each with itself
    noise: NDArray  # (n, bin): the Dl of what else scatters each
    dof: NDArray  # (n, bin): the degrees of freedom, which are 0 where nothing is measured


def smooth_skies(target: Target, theory: NDArray, sky_of: Sequence[int]) -> NDArray:
    """Return the fiducial skies of all frequencies, as the root (sky, field, unit, ell) in µK that `SkyModel` takes.

    Parameters
    ----------
    target
        The data's estimate.
    theory
        The CMB's C_ell (theory spectrum, ell) in µK².
    sky_of
        For each map, the number of its frequency, which is its place on the result's `sky` axis.
    """
    calibration = target.estimator.calibration
    nfields = calibration.coupling.nfields
    maps = _best_maps(target, sky_of)

    sees_cleanest = np.array([sky_of[a] == sky_of[b] == sky_of[maps[0]] for a, b in calibration.pairs])
    template = with_dust(target, theory, maps[0])
    cleanest = smooth_fiducial(target, theory, sees_cleanest, template=template)

    to_excesses = np.eye(len(maps))
    to_excesses[1:, 0] = -1
    to_components = np.kron(to_excesses, np.eye(nfields))
    components = _fit_components(target, cleanest, maps, to_components)
    root = correlation_roots(_correlations(target.estimator, components)) * np.sqrt(components.power)[:, None]

    root = np.einsum("ij,jkl->ikl", np.linalg.inv(to_components), root)
    roots = root.reshape(len(maps), nfields, *root.shape[1:])
    for place in range(1, len(maps)):
        roots[place] = _refitted(target, roots[place], maps[place])
    return roots[np.argsort([sky_of[index] for index in maps])]


def pair_spectra(root: NDArray, pairs: Sequence[tuple[int, int]], sky_of: Sequence[int]) -> NDArray:
    """Return the fiducial C_ell (pair, spectrum, ell) in µK² of some `pairs` of maps.

    `root` is from `smooth_skies`, and `sky_of` has the number of each map's frequency.
    """
    spectra = np.array([np.einsum("xul,yul->xyl", root[sky_of[a]], root[sky_of[b]]) for a, b in pairs])
    return spectra.reshape(len(pairs), -1, root.shape[-1])


def _best_maps(target: Target, sky_of: Sequence[int]) -> list[int]:
    """Return, for each frequency, the index of the map that measures it best. The cleanest comes first.

    The cleanest is the one with the least power in the bands that all of them measure well.
    """
    estimator, estimate = target.estimator, target.estimate
    calibration = estimator.calibration
    nfields = calibration.coupling.nfields
    own_pairs = [calibration.pairs.index((a, a)) for a in range(len(sky_of))]
    autos = np.ix_(own_pairs, [auto_index(field, nfields) for field in range(nfields)])

    power = np.abs(estimate[autos]) + 1e-300
    noise_error = np.abs(target.noise[autos]) * np.sqrt(2 / estimator.dof[autos])
    noise_error = np.where(estimator.constrained[autos], noise_error, np.inf)
    quality = (power / (power + noise_error)) ** 2  # (map, field, bin), from 0 to 1

    best_of_sky: dict[int, int] = {}
    for index in np.argsort(-quality.sum(axis=(1, 2)), kind="stable").tolist():
        best_of_sky.setdefault(sky_of[index], index)
    maps = list(best_of_sky.values())

    weights = quality[maps].min(axis=0) / estimator.bins.centres
    return sorted(maps, key=lambda index: float(np.sum(weights * np.log(power[index]))))


def _dust(nell: int) -> NDArray:
    """Return the C_ell (nell,) of a power law like that of Galactic dust, with an arbitrary amplitude."""
    ell = np.arange(2.0, nell)
    return np.pad(ell**_DUST_SLOPE / dl_factor(ell), (2, 0))


def with_dust(target: Target, theory: NDArray, index: int) -> NDArray:
    """Return the `theory`, plus a power law in each auto-spectrum where the map `index` clearly has one."""
    estimator, estimate = target.estimator, target.estimate
    nfields = estimator.calibration.coupling.nfields
    pair = estimator.calibration.pairs.index((index, index))
    dust = _dust(theory.shape[1])

    template = theory.copy()
    for field in range(nfields):
        row = theory_auto_index(field)
        auto = pair, auto_index(field, nfields)
        keep = estimator.constrained[auto]
        if target.careful and keep.sum() < 3:  # too few bins to tell dust from the theory
            continue
        data = estimate[auto][keep]

        # A least-squares fit of the amplitudes of the dust and of the theory.
        shapes = target.windows(field)[pair, keep] @ np.array([dust, theory[row]]).T
        power = np.maximum(np.abs(data), shapes[:, 1]) + np.abs(target.noise[auto][keep])
        error = power * np.sqrt(2 / estimator.dof[auto][keep]) + 1e-150
        to_amplitude = np.linalg.pinv(shapes / error[:, None])[0]
        amplitude = to_amplitude @ (data / error)
        if amplitude > _DETECTED * np.linalg.norm(to_amplitude):
            template[row] += amplitude * dust
    return template


def _fit_components(target: Target, cleanest: NDArray, maps: Sequence[int], to_components: NDArray) -> _Components:
    """Measure the spectra between the components, and fit a smooth auto-spectrum to each field of each excess.

    `cleanest` (theory spectrum, ell) is the fiducial of `maps[0]`. `to_components` (n, n) takes the fields of all the
    `maps` to the components.
    """
    estimator, estimate = target.estimator, target.estimate
    pairs = estimator.calibration.pairs
    nfields = estimator.calibration.coupling.nfields
    bins = estimator.bins
    nell = cleanest.shape[1]

    def between_components(spectra: NDArray) -> NDArray:
        return np.einsum("ij,jkb,lk->ilb", to_components, joint_spectra(spectra, pairs, maps), to_components)

    def autos(values: NDArray) -> NDArray:
        return np.einsum("iib->ib", values)

    # The cleanest sky is subtracted through each pair's own bandpower windows, so it cancels even if those differ.
    clean = np.zeros((*to_components.shape, nell))
    clean[:nfields, :nfields] = (unfolding(nfields) @ cleanest).reshape(nfields, nfields, -1)
    measured = between_components(estimate - estimator.predict(cleanest))
    measured += clean @ bins.P.T

    power = autos(clean).copy()
    noise = np.maximum(autos(between_components(target.noise)), 0)
    dof = autos(joint_spectra(estimator.dof, pairs, maps))
    constrained = autos(joint_spectra(estimator.constrained, pairs, maps)).copy()
    for i in range(nfields, len(power)):
        place, field = divmod(i, nfields)
        index = maps[place]
        spectrum = auto_index(field, nfields)
        constrained[i] &= constrained[field]  # an excess needs the cleanest map too
        noise[i] += (power[field] @ bins.P.T) * _window_mismatch(estimator, maps[0], index, spectrum)

        keep = constrained[i]
        if keep.any():
            bandpower_windows = target.windows(field)[pairs.index((index, index)), keep]
            data = measured[i, i, keep]
            noises = (noise[i, keep],) * 3
            power[i] = smooth_curve(data, bandpower_windows, _dust(nell), noises, dof[i, keep], bins.centres)
    return _Components(measured, clean, power, noise, dof * constrained)


def _window_mismatch(estimator: BinnedEstimator, a: int, b: int, spectrum: int) -> float:
    """Return the fraction of a common sky that scatters the spectrum of a - b, because their windows differ."""
    pairs = estimator.calibration.pairs
    fractions = estimator.calibration.mode_fractions[:, spectrum]
    of_a = fractions[pairs.index((a, a))]
    of_b = fractions[pairs.index((b, b))]
    of_both = fractions[pairs.index((min(a, b), max(a, b)))]
    return float(np.sqrt(abs(1 + of_b / of_a - 2 * of_b / of_both)))


def _correlations(estimator: BinnedEstimator, components: _Components) -> NDArray:
    """Return smooth correlation coefficients (ell, n, n) between the components.

    They start as those of the cleanest sky, and change as far as the measurements ask for.
    """
    measured, clean, power, noise, dof = components
    bins = estimator.bins
    ell = np.arange(power.shape[1])
    fitted = power @ bins.P.T

    # Where it is well above its noise a band's own power is used, as sample variance then cancels in the ratio.
    trust = (fitted / (fitted + noise + 1e-300)) ** 2
    seen = np.maximum(fitted + trust * (np.einsum("iib->ib", measured) - fitted), 0.1 * fitted)

    correlations = np.tile(np.eye(len(power)), (len(ell), 1, 1))
    for i, j in combinations(range(len(power)), 2):
        scale = np.sqrt(power[i] * power[j])
        correlation = clean[i, j] / np.where(scale > 0, scale, np.inf)

        modes = np.minimum(dof[i], dof[j])
        signal_product = fitted[i] * fitted[j]
        keep = (modes > 0) & (signal_product > 0)
        if keep.any():
            binned_scale = (scale @ bins.P.T)[keep]
            expected = (clean[i, j] @ bins.P.T)[keep] / binned_scale
            found = measured[i, j, keep] / binned_scale * np.sqrt(signal_product[keep] / (seen[i] * seen[j])[keep])
            total_product = (fitted[i] + noise[i]) * (fitted[j] + noise[j])
            from_noise = total_product[keep] / signal_product[keep] - 1
            change = _correlation_change(found, expected, from_noise, modes[keep], bins.centres[keep])
            correlation += np.interp(ell, bins.centres[keep], change)
        correlations[:, i, j] = correlations[:, j, i] = np.clip(correlation, -1, 1)
    return correlations


def _correlation_change(
    found: NDArray, expected: NDArray, from_noise: NDArray, modes: NDArray, ell: NDArray
) -> NDArray:
    """Return the smooth part of the difference between `found` and `expected` correlation coefficients, all (bin,).

    A measured coefficient r has the variance ((1 - r²)² + `from_noise`) / `modes`. As that depends on the answer, the
    fit is repeated.
    """
    change = np.zeros(len(found))
    for _ in range(3):
        variance = (np.maximum(1 - (expected + change) ** 2, 1e-3) ** 2 + from_noise) / modes
        change = _smooth(found - expected, variance, ell)
    return change


def _smooth(values: NDArray, variance: NDArray, ell: NDArray) -> NDArray:
    """Return the posterior mean of noisy `values` under the Gaussian process in ln(ell) that best explains them.

    One of the candidates has no amplitude, and gives zeros.
    """
    distance = np.abs(np.log(ell[:, None] / ell))
    priors = [np.zeros_like(distance)]
    for amplitude, length in product(_AMPLITUDES, _LENGTHS):
        priors.append(amplitude**2 * np.exp(-distance / length))

    misfits = []
    means = []
    for prior in priors:
        total = prior + np.diag(variance)
        weights = np.linalg.solve(total, values)
        misfits.append(float(values @ weights + np.linalg.slogdet(total)[1]))
        means.append(prior @ weights)
    return means[misfits.index(min(misfits))]


def _refitted(target: Target, root: NDArray, index: int) -> NDArray:
    """Return the `root` (field, unit, ell) of the sky of the map `index`, bent to that map's spectra if it misses them.

    An excess is measured no better than the cleanest sky, which may have much the more noise.
    """
    estimator, estimate = target.estimator, target.estimate
    pair = estimator.calibration.pairs.index((index, index))
    root = root.copy()
    for field, row in enumerate(root):
        auto = pair, auto_index(field, len(root))
        power = (row**2).sum(axis=0)
        keep = estimator.constrained[auto]
        bandpower_windows = target.windows(field)[pair, keep]
        if not (keep.any() and (bandpower_windows @ power).all()):
            continue

        data = estimate[auto][keep]
        noise = np.abs(target.noise[auto][keep])
        dof = estimator.dof[auto][keep]
        fitted = smooth_curve(data, bandpower_windows, power, (noise,) * 3, dof, estimator.bins.centres)
        models = np.array([power, fitted]) @ bandpower_windows.T
        chi2_before, chi2_after = (data - models) ** 2 / (np.abs(models) + noise) ** 2 @ dof / 2
        if chi2_before - chi2_after > _MISSED:
            row *= np.sqrt(fitted / np.where(power > 0, power, np.inf))
    return root
