"""The data's bandpowers against the model. The realisations cannot see these faults, because they share them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.checks.base import Check, band_name, error_bar, in_sigma
from cmbmaster.spectra.bandpowers import Bandpowers, default_pairs, pairs_of

FALSE_ALARM = 0.001  # the chance that data which obey the model fail one of these checks
MAX_ERROR_MISMATCH = 0.25  # a fiducial sky may make an error bar wrong by this fraction
LEAST_NOISE = 1e-9  # of the sky's power. No instrument is so quiet; K for µK makes noise 1e-12 of itself
_ANALYTIC_MARGIN = 1.2  # the paper's errors leave out what decoupling adds, and the Gaussian ones can be low
_TILTS = np.linspace(-1, 1, 41)
_NOISE_KEYS = "data.maps.<map>.noise or simulations.noise, or detectors.<name>.noise"


def against_the_model(result: Bandpowers) -> list[Check]:
    """All of these checks. Without a covariance BB has no error to judge by."""
    bands = result.select(spectra=["TT", "EE", "BB"] if result.has_covariance else ["TT", "EE"])
    bands = replace(bands, added_covariance=None)  # a gain moves no band below zero, and adds no noise
    found = [below_zero(bands), *noise_level(bands), fiducial_distance(bands)] if len(bands) else []
    return [*found, theory_chi2(result.select(pairs=default_pairs(result)))]


def _error(bands: Bandpowers, margin: float | None = None) -> NDArray:
    """All that scatters an estimate about its sky."""
    margin = margin or (1.0 if bands.has_covariance and bands.covariance_kind != "analytic" else _ANALYTIC_MARGIN)
    return np.sqrt((margin * error_bar(bands)) ** 2 + bands.error_transfer**2 + bands.error_noise**2)


def _limit(bands: Bandpowers, tails: int) -> float:
    """The number of σ that chance passes in none of so many tails, when σ is itself an estimate."""
    count = bands.worth if bands.modelled_covariance is None else 0
    return float(-scipy.special.stdtrit(count - 1 if count > 1 else 1e6, FALSE_ALARM / tails))


def below_zero(bands: Bandpowers) -> Check:
    """Whether any of these auto-spectra is more negative than chance allows."""
    depth = in_sigma(np.minimum(bands.Dl - np.minimum(bands.fiducial, 0), 0), _error(bands))
    worst, limit = np.argmax(depth), _limit(bands, len(bands))
    if depth[worst] <= limit:
        return Check("Negative power", True, float(depth[worst]), f"No band is more than {limit:.1f} σ below zero.")
    cause = (
        f"More noise was subtracted than the data hold: check the level and the units of {_NOISE_KEYS}."
        if bands.noise[worst] > -bands.Dl[worst] / 2
        else "Power that the model lacks leaks through the window: remove the monopole and dipole with filters: "
        "[{kind: dipole}], check the beam, or taper the window with apodise_deg."
    )
    text = f"{band_name(bands, worst)} is {bands.Dl[worst]:.4g} µK², {depth[worst]:.1f} σ below zero. {cause}"
    return Check("Negative power", False, float(depth[worst]), text)


def _noisy_spectra(bands: Bandpowers) -> Iterator[Bandpowers]:
    for a, b in pairs_of(bands):
        for spectrum in ("TT", "EE", "BB") if a == b else ():
            part = bands.select(spectra=[spectrum], pairs=[(a, b)])
            if len(part) and part.noise.max() > 0 and _error(part).all():
                yield part


def _fit_noise(part: Bandpowers) -> NDArray | None:
    """The weights on the bands whose sum is the noise that is left, as a fraction of what was subtracted.

    The sky beside it is the theory with any amplitude and tilt, and in polarisation a dust-like term. With few
    bands it has fewer of these.
    """
    x, error = part.ell_eff / part.ell_eff.mean(), _error(part)

    def fit(tilt: float) -> tuple[float, NDArray]:
        shapes = [part.theory * x**tilt, part.theory * x**tilt * np.log(x)] if part.theory.any() else []
        shapes += [] if part.spectrum[0] == "TT" else [x**-0.5]
        design = np.array([part.noise, *shapes][: max(2, len(part) - 1)]).T / error[:, None]
        scale = np.linalg.norm(design, axis=0) + 1e-300
        inverse = np.linalg.pinv(design / scale, rcond=1e-8) / scale[:, None]
        rigid = design[:, :2] / scale[:2]  # the tilt is chosen without the term that varies it
        misfit = part.Dl / error - rigid @ np.linalg.lstsq(rigid, part.Dl / error)[0]
        return float(misfit @ misfit), inverse[0] / error

    return None if len(part) < 2 else min(map(fit, _TILTS if len(part) > 3 else [0.0]), key=lambda x: x[0])[1]


def noise_level(bands: Bandpowers) -> list[Check]:
    """Noise rises with ell where the sky does not, so the data tell how much of it they hold."""
    name, parts, found = "Noise against the data", list(_noisy_spectra(bands)), []
    for part in parts:
        label = f"{part.map_a[0]} {part.spectrum[0]}"
        if (fraction := part.noise.max() / np.abs(part.Dl).max()) < LEAST_NOISE:
            text = f"{label}: the noise is {fraction:.1g} of the data's power, as if in K and taken for µK."
            return [Check(name, False, float(fraction), f"{text} Check the units of {_NOISE_KEYS}.")]
        if (weights := _fit_noise(part)) is not None:
            excess, variance = weights @ part.Dl, weights**2 @ _error(part) ** 2
            if part.has_covariance:  # neighbouring bands are correlated
                variance += weights @ part.covariance @ weights - weights**2 @ part.error**2
            matters = in_sigma(excess * part.noise, error_bar(part)).max() > 1
            pull = abs(excess) / np.sqrt(variance)
            found.append((matters and pull > _limit(part, 2 * len(parts)), pull, label, 1 + excess, np.sqrt(variance)))
    if not found:
        return []
    failed, pull, label, factor, error = max(found)
    if not failed:
        return [Check(name, True, float(pull), "The data hold as much noise as the model, as far as they can tell.")]
    text = (
        f"{label}: the data hold {factor:.3g} ± {error:.2g} times the model's noise power. Check the level and the "
        f"units of {_NOISE_KEYS}. If those are right, the beam or sky.pixel_window is wrong, or the sky has "
        "sources that sky.spectrum lacks."
    )
    return [Check(name, False, float(pull), text)]


def power_over_fiducial(bands: Bandpowers) -> tuple[NDArray, NDArray]:
    """The data's power over the fiducial's, noise and leakage included, and whether that is far from 1."""
    error = _error(bands)
    total = np.maximum(bands.fiducial + bands.noise, error * np.sqrt(bands.dof / 2))
    ratio = 1 + (bands.Dl - bands.fiducial) / np.where(error > 0, total, np.inf)
    # A band with few modes has a χ² tail above, whose cube root is Gaussian, and a Gaussian one below.
    skewed = np.where(ratio > 1, 3 * (np.cbrt(ratio) - 1), ratio - 1)
    far = in_sigma(skewed * total, error) > _limit(bands, 2 * len(bands))
    return ratio, far & (np.abs(ratio - 1) > MAX_ERROR_MISMATCH) & (bands.map_a == bands.map_b)


def fiducial_distance(bands: Bandpowers) -> Check:
    """The error bars are those of the fiducial sky, and scale with its power."""
    ratio, far = power_over_fiducial(bands)
    if not far.any():
        return Check("Fiducial sky", True, 0.0, "It is near the estimate in every band, so the error bars apply.")
    worst = np.argmax(far * np.abs(np.log(np.maximum(ratio, 1e-3))))
    text = (
        f"It is far from the estimate in {far.sum()} bands: {band_name(bands, worst)} has {bands.Dl[worst]:.4g} µK² "
        f"for its {bands.fiducial[worst]:.4g}, so its error bar is too {'small' if ratio[worst] > 1 else 'large'}. "
        "If the noise, the beam and the units are right, give a sky.spectrum nearer the data, or set "
        "monte_carlo.fiducial: estimate."
    )
    return Check("Fiducial sky", False, float(far.sum()), text)


def theory_chi2(bands: Bandpowers) -> Check:
    """A note: the theory need not be the sky's."""
    bands = bands.select(spectra=None if bands.has_covariance else ["TT", "TE", "EE"])
    error = _error(bands, 1.0 if bands.has_covariance else _ANALYTIC_MARGIN)
    count, size = bands.worth, len(bands)
    pulls = (bands.Dl - bands.theory) / np.where(error > 0, error, np.inf)
    if (count > 2 * size or bands.modelled_covariance is not None) and bands.error.all():
        count = count if bands.modelled_covariance is None else 10**9
        chi2 = float(pulls @ np.linalg.lstsq(bands.covariance / np.outer(bands.error, bands.error), pulls)[0])
        pte, how = (
            scipy.special.fdtrc(size, count - size, chi2 * (count - size) / (size * (count - 1))),
            "their covariance",
        )
    else:
        chi2 = float(pulls @ pulls)
        pte, how = scipy.special.chdtrc(size, chi2), "their error bars alone"
    text = f"χ² = {chi2:.1f} against sky.spectrum for {size} bands, with {how}: PTE {pte:.2g}."
    advice = " If the sky should follow it, check the units, the beam, the noise and the foregrounds."
    return Check("Data against the theory", None, chi2, text + advice * bool(pte < FALSE_ALARM))
