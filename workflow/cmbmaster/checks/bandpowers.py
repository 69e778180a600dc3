"""The data's bandpowers against the model. The realisations cannot see these faults, because they share them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.checks.advice import WORKFLOW, Advice
from cmbmaster.checks.base import MAX_LEAK, Check, band_name, error_bar, in_sigma, verdict
from cmbmaster.likelihood.frequencies import has_several_frequencies
from cmbmaster.likelihood.profile import chi_squared_of_theory
from cmbmaster.spectra.bandpowers import Bandpowers, default_pairs, pairs_of

FALSE_ALARM = 0.001  # the chance that data which obey the model fail one of these checks
MAX_ERROR_MISMATCH = 0.25  # a fiducial sky may make an error bar wrong by this fraction
MAX_CONDITION = 10.0  # here neighbouring bins are anticorrelated by about a half
LEAST_NOISE = 1e-9  # of the sky's power. No instrument is so quiet; K for µK makes noise 1e-12 of itself
_ANALYTIC_MARGIN = 1.2  # the paper's errors leave out what decoupling adds, and the Gaussian ones can be low
_BANDS_FOR_DUST = 5  # with fewer, `_fit_noise` has no room for dust beside the theory
_TILTS = np.linspace(-1, 1, 41)
_NOISE_TITLE = "Noise against the data"


def against_the_model(result: Bandpowers, advice: Advice = WORKFLOW, *, has_theory: bool = True) -> list[Check]:
    """Check the data's bands for negative power, for the level of their noise, and against the fiducial and theory.

    Unless the result `has_theory`, its fiducial is the data themselves, and only the checks that need no sky are made.
    """
    spectra = ["TT", "EE", "BB"] if result.has_covariance else ["TT", "EE"]  # the paper's error of BB is too rough
    bands = result.select(spectra=spectra)
    bands = replace(bands, added_covariance=None)  # a gain moves no band below zero, and adds no noise

    checks = []
    if len(bands) and has_theory:
        checks.append(below_zero(bands, advice))
        checks += noise_in_kelvin(bands, advice) or noise_level(bands, advice)
        checks.append(fiducial_distance(bands, advice))
    elif len(bands):
        checks.append(below_zero(replace(bands, fiducial=np.zeros(len(bands))), advice))
        checks += noise_in_kelvin(bands, advice)
    if has_theory:
        checks.append(theory_chi2(result.select(pairs=default_pairs(result)), advice))
    return checks


def _error(bands: Bandpowers, margin: float | None = None) -> NDArray:
    """All that scatters an estimate about its sky, (band,) in µK². By default a formula's errors get a `margin`."""
    if margin is None:
        is_sampled = bands.has_covariance and bands.covariance_kind != "analytic"
        margin = 1.0 if is_sampled else _ANALYTIC_MARGIN
    return np.sqrt((margin * error_bar(bands)) ** 2 + bands.error_transfer**2 + bands.error_noise**2)


def _limit(bands: Bandpowers, tails: int) -> float:
    """The number of σ that chance passes in none of so many `tails`, when σ may itself be an estimate."""
    dof = 1e6
    if bands.modelled_covariance is None and bands.worth > 1:
        dof = bands.worth - 1
    return float(-scipy.special.stdtrit(dof, FALSE_ALARM / tails))


def below_zero(bands: Bandpowers, advice: Advice = WORKFLOW) -> Check:
    """Check that none of the `bands`, which are of TT, EE or BB, is more negative than chance allows."""
    depth = in_sigma(np.minimum(bands.Dl - np.minimum(bands.fiducial, 0), 0), _error(bands))
    worst = np.argmax(depth)
    limit = _limit(bands, len(bands))
    if depth[worst] <= limit:
        return Check("Negative power", True, float(depth[worst]), f"No band is more than {limit:.1f} σ below zero.")

    if bands.noise[worst] > -bands.Dl[worst] / 2:
        cause = f"More noise was subtracted than the data hold: check the level and the units of {advice.noise_keys}."
    else:
        cause = f"Power that the model lacks leaks through the window: {advice.leaked_power}"
    text = f"{band_name(bands, worst)} is {bands.Dl[worst]:.4g} µK², {depth[worst]:.1f} σ below zero. {cause}"
    return Check("Negative power", False, float(depth[worst]), text)


def _noisy_spectra(bands: Bandpowers) -> dict[str, Bandpowers]:
    """Each auto-spectrum from which noise was subtracted, by a label such as "f150 TT"."""
    noisy = {}
    for a, b in pairs_of(bands):
        if a != b:
            continue
        for spectrum in ("TT", "EE", "BB"):
            part = bands.select(spectra=[spectrum], pairs=[(a, b)])
            if len(part) and part.noise.max() > 0 and _error(part).all():
                noisy[f"{a} {spectrum}"] = part
    return noisy


def noise_in_kelvin(bands: Bandpowers, advice: Advice = WORKFLOW) -> list[Check]:
    """A failed check if the noise is so far below the data's power that its unit must be wrong, and otherwise none."""
    for label, part in _noisy_spectra(bands).items():
        fraction = part.noise.max() / np.abs(part.Dl).max()
        if fraction < LEAST_NOISE:
            text = f"{label}: the noise is {fraction:.1g} of the data's power, as if in K and taken for µK."
            return [Check(_NOISE_TITLE, False, float(fraction), f"{text} Check the units of {advice.noise_keys}.")]
    return []


def _fit_noise(part: Bandpowers) -> NDArray:
    """The weights on one spectrum's bands whose sum is the noise that is left, as a fraction of what was subtracted.

    The sky beside it is the theory with any amplitude and tilt, and in polarisation a dust-like term. With few
    bands it has fewer of these.
    """
    x = part.ell_eff / part.ell_eff.mean()
    error = _error(part)

    def fit(tilt: float) -> tuple[float, NDArray]:
        """The χ² at this tilt, and the weights."""
        shapes = [part.noise]
        if part.theory.any():
            shapes += [part.theory * x**tilt, part.theory * x**tilt * np.log(x)]
        if part.spectrum[0] != "TT":
            shapes.append(x**-0.5)
        design = np.array(shapes[: max(2, len(part) - 1)]).T / error[:, None]
        scale = np.linalg.norm(design, axis=0) + 1e-300
        inverse = np.linalg.pinv(design / scale, rcond=1e-8) / scale[:, None]
        rigid = design[:, :2] / scale[:2]  # the tilt is chosen without the term that varies it
        misfit = part.Dl / error - rigid @ np.linalg.lstsq(rigid, part.Dl / error)[0]
        return float(misfit @ misfit), inverse[0] / error

    tilts = _TILTS if len(part) > 3 else [0.0]
    return min(map(fit, tilts), key=lambda fitted: fitted[0])[1]


class _NoiseFit(NamedTuple):
    """How much noise one spectrum holds. The worst fit compares as the largest."""

    failed: bool
    may_be_dust: bool  # it would fail, but there are too few bands to allow for dust
    pull: float  # in σ
    label: str
    factor: float  # on the model's noise power
    error: float  # of the factor


def noise_level(bands: Bandpowers, advice: Advice = WORKFLOW) -> list[Check]:
    """Check that the data hold as much noise as was subtracted. Returns no check if none was.

    Noise rises with ell where the sky does not, so the data tell how much of it they hold.
    """
    noisy = _noisy_spectra(bands)
    fits = []
    for label, part in noisy.items():
        if len(part) < 2:
            continue
        weights = _fit_noise(part)
        excess = weights @ part.Dl
        variance = weights**2 @ _error(part) ** 2
        if part.has_covariance:  # neighbouring bands are correlated
            variance += weights @ part.covariance @ weights - weights**2 @ part.error**2
        if part.declared_errors is not None:  # an error of the beam can rise with ell as noise does
            variance += weights @ part.declared_errors.term @ weights
        matters = in_sigma(excess * part.noise, error_bar(part)).max() > 1
        pull = abs(excess) / np.sqrt(variance)
        is_far = matters and pull > _limit(part, 2 * len(noisy))
        lacks_dust = part.spectrum[0] != "TT" and part.theory.any() and len(part) < _BANDS_FOR_DUST
        failed, may_be_dust = bool(is_far and not lacks_dust), bool(is_far and lacks_dust)
        fits.append(_NoiseFit(failed, may_be_dust, float(pull), label, 1 + excess, np.sqrt(variance)))
    if not fits:
        return []

    worst = max(fits)
    if worst.may_be_dust:
        text = (
            f"{worst.label}: the data differ from the theory plus the model's noise, but with under {_BANDS_FOR_DUST} "
            f"bins they cannot tell wrong noise from dust. Use more bins, or check {advice.noise_keys}."
        )
        return [Check(_NOISE_TITLE, None, worst.pull, text)]
    if not worst.failed:
        text = "The data hold as much noise as the model, as far as they can tell."
        return [Check(_NOISE_TITLE, True, worst.pull, text)]
    text = (
        f"{worst.label}: the data hold {worst.factor:.3g} ± {worst.error:.2g} times the model's noise power. Check the "
        f"level and the units of {advice.noise_keys}. If those are right, {advice.other_than_noise}"
    )
    return [Check(_NOISE_TITLE, False, worst.pull, text)]


def power_over_fiducial(bands: Bandpowers) -> tuple[NDArray, NDArray]:
    """The data's power over the fiducial's (band,), noise and leakage included, and whether that is far from 1."""
    error = _error(bands)
    total = np.maximum(bands.fiducial + bands.noise, error * np.sqrt(bands.dof / 2))
    ratio = 1 + (bands.Dl - bands.fiducial) / np.where(error > 0, total, np.inf)
    # A band with few modes has a χ² tail above, whose cube root is Gaussian, and a Gaussian one below.
    skewed = np.where(ratio > 1, 3 * (np.cbrt(ratio) - 1), ratio - 1)
    if bands.declared_errors is not None and bands.added_covariance is None:
        # Where a declared error explains the distance, that error is most of the error bar.
        error = np.sqrt(error**2 + np.diag(bands.declared_errors.term))
    significant = in_sigma(skewed * total, error) > _limit(bands, 2 * len(bands))
    return ratio, significant & (np.abs(ratio - 1) > MAX_ERROR_MISMATCH) & (bands.map_a == bands.map_b)


def fiducial_distance(bands: Bandpowers, advice: Advice = WORKFLOW) -> Check:
    """Check that the fiducial sky is near the estimate, as the error bars scale with its power."""
    ratio, far = power_over_fiducial(bands)
    if not far.any():
        text = "It is near the estimate in every band, so the error bars apply."
        return Check(advice.fiducial_name, True, 0.0, text)
    worst = np.argmax(far * np.abs(np.log(np.maximum(ratio, 1e-3))))
    text = advice.far_fiducial.format(
        count=far.sum(),
        worst=f"{band_name(bands, worst)} has {bands.Dl[worst]:.4g} µK² for its {bands.fiducial[worst]:.4g}",
        size="small" if ratio[worst] > 1 else "large",
    )
    return Check(advice.fiducial_name, False, float(far.sum()), text)


def theory_chi2(bands: Bandpowers, advice: Advice = WORKFLOW) -> Check:
    """A note of the data's χ² against the theory. It cannot fail, as the theory need not be the sky's."""
    if bands.has_covariance:
        bands = bands.select()
        margin = 1.0
    else:
        bands = bands.select(spectra=["TT", "TE", "EE"])
        margin = _ANALYTIC_MARGIN
    error = _error(bands, margin)
    pulls = (bands.Dl - bands.theory) / np.where(error > 0, error, np.inf)

    size = len(bands)
    count = bands.worth if bands.modelled_covariance is None else 10**9
    is_correlated = count > 2 * size and bands.error.all()
    method = "their covariance" if is_correlated else "their error bars alone"
    fitted = chi_squared_of_theory(
        bands, None if is_correlated else _error(replace(bands, added_covariance=None), margin)
    )
    if fitted is not None:
        chi2, size = fitted
        method += ", and the declared errors fitted"
    elif is_correlated:
        correlation = bands.covariance / np.outer(bands.error, bands.error)
        chi2 = float(pulls @ np.linalg.lstsq(correlation, pulls)[0])
    else:
        chi2 = float(pulls @ pulls)
    pte = scipy.special.chdtrc(size, chi2)
    if is_correlated:
        pte = scipy.special.fdtrc(size, count - size, chi2 * (count - size) / (size * (count - 1)))  # Hotelling's

    text = f"χ² = {chi2:.1f} against {advice.theory} for {size} bands, with {method}: PTE {pte:.2g}."
    if advice is WORKFLOW and has_several_frequencies(bands):
        text += " That is one CMB for several frequencies: a fit with foregrounds (docs/fits.md) tests them."
    if pte < FALSE_ALARM:
        text += " If the sky should follow it, check the units, the beam, the noise and the foregrounds."
    return Check("Data against the theory", None, chi2, text)


def conditioning(condition: float) -> Check:
    """Check that the window tells the bins apart, from their `bins.condition`."""
    text = f"Condition number {condition:.3g} (limit {MAX_CONDITION:g})."
    remedy = "The window barely tells neighbouring bins apart, so they are strongly anticorrelated: widen them."
    return verdict("Conditioning of the kernel", condition <= MAX_CONDITION, condition, text, remedy)


def unconstrained(result: Bandpowers) -> Check:
    """Check that the filters and the beam leave some signal in every band. Those with none hold NaN."""
    lost = np.flatnonzero(~result.constrained)
    bins = list(dict.fromkeys(f"{result.ell_min[band]}–{result.ell_max[band]}" for band in lost))
    if len(bins) > 6:
        bins = [*bins[:6], "…"]
    consequence = (
        f"The filters or the beam leave no signal at ℓ = {', '.join(bins)}. "
        "They are written as nan, and the other bands are unharmed."
    )
    return verdict("Unconstrained bins", not len(lost), len(lost), f"{len(lost)} of {len(result)} bands.", consequence)


def leak_from_beyond(bands: Bandpowers, beyond_lmax: NDArray, advice: Advice = WORKFLOW) -> Check:
    """Check the bias `beyond_lmax` (band,), in µK², that the theory would cause if it went on above lmax.

    The realisations stop at lmax and real skies do not, so the check of their bias cannot see this.
    """
    size = in_sigma(beyond_lmax, error_bar(bands))
    worst = np.argmax(size)
    text = f"It could add up to {size[worst]:.2g} σ ({band_name(bands, worst)}; limit {MAX_LEAK})."
    return verdict("Power from beyond lmax", size[worst] <= MAX_LEAK, size[worst], text, advice.bands_beyond_lmax)
