"""The checks of the realisations and the set-up. Thresholds follow from the numbers of realisations and of bands."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.checks.base import MAX_LEAK, Check, band_name, error_bar, in_sigma
from cmbmaster.errors import some
from cmbmaster.spectra.averages import MAX_GROUPS
from cmbmaster.spectra.bandpowers import Bandpowers, default_pairs, of_realisations
from cmbmaster.spectra.nulls import NullTest, ranked_among

FALSE_ALARM = 0.002  # the chance that a correct run fails one statistical check
NEGLIGIBLE_BIAS = 0.1  # in σ of one realisation: passes however well it is measured
ANALYTIC_ACCURACY = 0.15
MAX_LEAKED_SCATTER = 1.5
MAX_CONDITION = 10.0  # here neighbouring bins are anticorrelated by about a half
MAX_CALIBRATION_ERROR = 0.2  # in σ: it widens an error bar by 2%
MAX_ERROR_ON_ERROR = 0.1
REALISATIONS_PER_BAND = 6  # noise in the covariance then widens the scatter of fitted parameters by about 10%
MODELLED_MARGIN = 1.1  # on modelled errors: for their own error, and the tails of bands with few modes
MIN_SAMPLES = 8  # fewer cannot tell their own error

_NO_REALISATIONS = "Not tested: there are no signal+noise realisations."


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the checks of one window and binning look at."""

    window: str
    binning: str
    result: Bandpowers
    counts: Mapping[str, int]  # of the signal and the noise realisations
    condition: float
    beyond_lmax: NDArray  # (band,), in µK²
    nulls: Sequence[NullTest] | None  # None if no two maps or splits see one sky
    differences: Bandpowers | None = None  # those of the null tests


def run_checks(evidence: Evidence) -> list[Check]:
    """Every check of one window and binning, labelled with both."""
    result, counts = evidence.result, evidence.counts
    bands = result.select()
    checks = [
        bias(of_realisations(bands), counts),
        *(error_bars(of_realisations(bands)) if bands.modelled_covariance is None else []),
        conditioning(evidence.condition),
        unconstrained(result),
        *calibration_counts(bands, counts),
        *([covariance_count(bands)] if bands.modelled_covariance is None else []),
        *sibling_worth(bands, counts),
        leak_from_beyond(bands, evidence.beyond_lmax[result.constrained]),
        *([] if evidence.nulls is None else [null_tests(evidence.nulls, ranked_among(evidence.differences or bands))]),
    ]
    return [replace(check, window=evidence.window, binning=evidence.binning) for check in checks]


def error_of_mean(bands: Bandpowers) -> NDArray:
    """The Monte Carlo error of the realisations' mean, from all three kinds of realisation."""
    return np.sqrt(bands.error**2 / bands.worth_for_mean + bands.error_transfer**2 + bands.error_noise**2)


def _per_sample(bands: Bandpowers, kind: str) -> int:
    """With polarisation it takes two signal realisations to make one sample of the response."""
    return 2 if kind == "signal" and len(bands.theory_spectra) > 1 else 1


def bias(bands: Bandpowers, counts: Mapping[str, int]) -> Check:
    """Whether the realisations' mean is their input. `counts` holds the numbers of "signal" and "noise" ones."""
    count = len(bands.realisations)
    if count < 2 or not bands.error.any():
        return Check("Bias", None, None, _NO_REALISATIONS if count < 2 else "Not tested: no band has any scatter.")
    advice = "Try wider bins, a smoother window, a sky.spectrum closer to the data, or more monte_carlo.ranges."
    return _bias(bands, counts, bands.error, "realisations", advice)


def tilted_bias(tilted: Bandpowers | None, bands: Bandpowers, counts: Mapping[str, int]) -> list[Check]:
    """The response fits the theory by construction, so only another sky can show what it misses.

    `tilted` holds the bands of those skies, and `bands` the data's. `counts` is as for `bias`.
    """
    if tilted is None:
        text = (
            "Not tested on a sky unlike sky.spectrum: that needs monte_carlo.tilted, and processing that is ours. "
            "If it moves power far in ℓ, the result holds only for skies near sky.spectrum."
        )
        return [Check("Bias", None, None, text)] if counts["signal"] else []
    tilted = tilted.select()
    error = np.max([error_bar(bands), tilted.error, tilted.error_analytic], axis=0)
    advice = "The response misses some of how power moves in ℓ: raise monte_carlo.ranges, or widen the bins."
    return [_bias(tilted, counts, error, "skies unlike sky.spectrum", advice)]


def _bias(bands: Bandpowers, counts: Mapping[str, int], error: NDArray, what: str, advice: str) -> Check:
    """A t test in each band, with Bonferroni's allowance for their number.

    The three variances are themselves estimates, so the limit is the mean of theirs by their shares (Cochran and
    Cox). Welch's pooled degrees of freedom give several times too many false alarms with few realisations.
    """
    count = len(bands.realisations)
    total = np.where(bands.error > 0, error_of_mean(bands), np.inf)
    shares = (
        np.array([bands.error / np.sqrt(bands.worth_for_mean), bands.error_transfer, bands.error_noise]) / total
    ) ** 2
    samples = counts["signal"] // _per_sample(bands, "signal"), counts["noise"]
    if bands.noise_worth:
        samples = samples[0], bands.noise_worth.groups
    dofs = [bands.draws.dof if bands.draws else count - 1, *(max(1, min(MAX_GROUPS, each) - 1) for each in samples)]
    limits = -scipy.special.stdtrit(dofs, FALSE_ALARM / 2 / len(bands))
    limit = np.where(bands.error > 0, limits @ shares, np.inf)
    offset = bands.realisations.mean(axis=0) - bands.fiducial
    pull, size = np.abs(offset) / total, in_sigma(offset, error)
    failing = (pull > limit) & (size > NEGLIGIBLE_BIAS)
    worst = np.argmax(np.where(failing, size, 0) if failing.any() else pull / limit)
    text = (
        f"The mean of {count} {what} is {pull[worst]:.1f} Monte Carlo errors from its input at worst "
        f"({band_name(bands, worst)}; limit {limit[worst]:.1f}). "
        f"The largest offset is {size.max():.2f} σ of one realisation."
    )
    if failing.any():
        text += f" Biased bands: {failing.sum()}. {advice}"
    elif pull[worst] > limit[worst]:
        text += f" What is measurable is under {NEGLIGIBLE_BIAS} σ, which is negligible."
    return Check("Bias", not failing.any(), float(pull[worst]), text)


def error_bars(bands: Bandpowers) -> list[Check]:
    """The analytic errors are a rule of thumb. In polarisation they leave out too much to be held to."""
    name, count = "Monte Carlo against analytic errors", bands.worth
    if count < 2:
        return [Check(name, None, None, f"{_NO_REALISATIONS} The error bars shown are analytic.")]
    usable = (bands.error > 0) & (bands.error_analytic > 0)
    ratios = {
        str(each): bands.error[chosen] / bands.error_analytic[chosen]
        for each in dict.fromkeys(bands.spectrum[usable])
        for chosen in [usable & (bands.spectrum == each)]
    }
    checks = []
    if (ratio := ratios.pop("TT", None)) is not None:
        bins = len(set(bands.ell_min[bands.spectrum == "TT"]))  # pairs of maps share the sky, so they add little
        scatter = np.sqrt(np.pi / 2 / bins) / np.sqrt(2 * (count - 1))
        limit, median = ANALYTIC_ACCURACY - scipy.special.ndtri(FALSE_ALARM / 2) * scatter, float(np.median(ratio))
        passed = bool(abs(median - 1) <= limit)
        text = f"TT: median ratio {median:.2f} (limit 1 ± {limit:.2f}), from {ratio.min():.2f} to {ratio.max():.2f}."
        advice = " Uneven noise or a steep spectrum does this: use the Monte Carlo errors, and not the χ² likelihood."
        checks.append(Check(name, passed, median, text + ("" if passed else advice)))
    if ratios:
        medians = {each: float(np.median(ratio)) for each, ratio in ratios.items()}
        text = (
            f"Median ratios: {', '.join(f'{each} {value:.2f}' for each, value in medians.items())}. The analytic "
            "errors leave out the variance that E leaks into B, so larger ratios are expected there."
        )
        checks.append(Check(name, None, max(medians.values()), text))
    return checks


def leaked_scatter(bands: Bandpowers, with_leakage: NDArray) -> Check:
    """For a run whose only errors are the analytic ones. `with_leakage` (band,) is from `errors_with_leakage`."""
    ratio = in_sigma(with_leakage, bands.error_analytic)
    worst = np.argmax(ratio)
    passed = bool(ratio[worst] <= MAX_LEAKED_SCATTER)
    text = (
        f"With the power that leaks in from other bands, {band_name(bands, worst)} scatters by {ratio[worst]:.2g} "
        f"times its analytic error (limit {MAX_LEAKED_SCATTER})."
    )
    advice = " Set monte_carlo.signal_noise to get its true error, or taper the window with apodise_deg."
    return Check("Analytic errors", passed, float(ratio[worst]), text + advice * (not passed))


def conditioning(condition: float) -> Check:
    """Whether the window tells the bins apart, from `bins.condition`."""
    passed = condition <= MAX_CONDITION
    text = f"Condition number {condition:.3g} (limit {MAX_CONDITION:g})."
    advice = " The window barely tells neighbouring bins apart, so they are strongly anticorrelated: widen them."
    return Check("Conditioning of the kernel", passed, condition, text + ("" if passed else advice))


def unconstrained(result: Bandpowers) -> Check:
    """It fails if any band holds NaN."""
    lost = np.flatnonzero(~result.constrained)
    text = f"{len(lost)} of {len(result)} bands."
    if len(lost):
        bins = list(dict.fromkeys(f"{result.ell_min[index]}–{result.ell_max[index]}" for index in lost))
        text += (
            f" The filters or the beam leave no signal at ℓ = {', '.join(bins[:6])}{', …' if len(bins) > 6 else ''}. "
            "They are written as nan, and the other bands are unharmed."
        )
    return Check("Unconstrained bins", not len(lost), float(len(lost)), text)


def _more(kind: str, count: int, needed: int) -> str:
    return f" Run {needed - count} more: monte_carlo.{kind}: {needed}." if needed > count else ""


def calibration_counts(bands: Bandpowers, counts: Mapping[str, int]) -> list[Check]:
    """Whether the "signal" and "noise" realisations in `counts` are enough for their errors not to matter."""
    checks = []
    for kind, error, what in (("signal", bands.error_transfer, "F"), ("noise", bands.error_noise, "the mean noise")):
        if count := counts[kind]:
            worst = float(in_sigma(error, error_bar(bands)).max())
            least = MIN_SAMPLES * _per_sample(bands, kind)
            needed = max(least, math.ceil(count * (worst / MAX_CALIBRATION_ERROR) ** 2))
            text = f"With {count}, the error of {what} adds at most {worst:.2g} σ (limit {MAX_CALIBRATION_ERROR})."
            text += " So few cannot tell their own error." * (count < least)
            checks.append(
                Check(f"Enough {kind} realisations", needed <= count, worst, text + _more(kind, count, needed))
            )
    return checks


def covariance_count(bands: Bandpowers) -> Check:
    """Whether the signal+noise realisations are enough for the error bars and the default likelihood."""
    name, count = "Enough signal+noise realisations", len(bands.realisations)
    size, worth = len(fitted := bands.select(pairs=default_pairs(bands))), fitted.worth
    needed = max(math.ceil(1 + 0.5 / MAX_ERROR_ON_ERROR**2), REALISATIONS_PER_BAND * size)
    if count < 2:
        return Check(name, None, 0.0, f"There are none, and so no covariance. For one, run {needed}.")
    text = (
        f"With {count}{f', which are worth {worth}' * (worth < count)}, "
        f"error bars are good to {1 / math.sqrt(2 * (worth - 1)):.0%}. "
        f"The default likelihood, of {size} band{'s' * (size > 1)}, wants {needed}."
    )
    return Check(name, worth >= needed, float(worth), text + _more("signal_noise", count, -(-needed * count // worth)))


def sibling_worth(bands: Bandpowers, counts: Mapping[str, int]) -> list[Check]:
    """Notes of what the realisations that share draws are worth, as the scatter between their draws shows."""
    name, notes = "Worth of the realisations", []
    if noise := bands.noise_worth:
        text = (
            f"Noise: {noise.siblings} from {noise.draws} draws stand for {counts['noise']}. For the mean they are "
            f"worth {noise.typical:.0f} independent ones in the median band, and {noise.lowest:.0f} at the lowest ℓ."
        )
        if noise.typical * (1 + 3 / math.sqrt(noise.draws)) < counts["noise"]:
            text += (
                " They were planned for other windows: raise monte_carlo.noise, or plan again with --forcerun siblings."
            )
        notes.append(Check(name, None, noise.typical, text))
    if bands.draws and len(bands):
        text = (
            f"Signal+noise: {len(bands.realisations)} from {len(bands.draws.starts)} draws of the noise are worth "
            f"{bands.worth} for the covariance, and {np.median(bands.worth_for_mean):.0f} for the median band's mean."
        )
        notes.append(Check(name, None, float(bands.worth), text))
    return notes


def leak_from_beyond(bands: Bandpowers, beyond_lmax: NDArray) -> Check:
    """The realisations stop at lmax and real skies do not, so the bias check cannot see this.

    `beyond_lmax` (band,) is the bias that it could cause, in µK².
    """
    size = in_sigma(beyond_lmax, error_bar(bands))
    worst = np.argmax(size)
    passed = bool(size[worst] <= MAX_LEAK)
    text = f"It could add up to {size[worst]:.2g} σ ({band_name(bands, worst)}; limit {MAX_LEAK})."
    advice = " Raise sky.lmax, stop the bins sooner, or apodise the window."
    return Check("Power from beyond lmax", passed, float(size[worst]), text + ("" if passed else advice))


def null_fails(test: NullTest, count: int, tests: int) -> bool:
    """`count` realisations give no PTE under 1 / (count + 1). Beyond them all, Hotelling's T² decides.

    `tests` is the number that share the chance of a false alarm. A `count` of 0 stands for a modelled covariance.
    """
    level = FALSE_ALARM / tests
    if count == 0:
        return bool(scipy.special.chdtrc(test.dof, test.chi2 / MODELLED_MARGIN**2) < level)
    statistic = test.chi2 * count * (count - test.dof) / (test.dof * (count**2 - 1))
    return bool(
        test.pte <= max(level, 1.5 / (count + 1)) and scipy.special.fdtrc(test.dof, count - test.dof, statistic) < level
    )


def null_tests(tests: Sequence[NullTest], count: int) -> Check:
    """One verdict on all the tests, each made against `count` realisations."""
    if not tests:
        text = "Not tested: no difference of maps has both noise and a covariance to compare it with."
        return Check("Null tests", None, None, text)
    failed = [test for test in tests if null_fails(test, count, len(tests))]
    worst = min(failed or tests, key=lambda test: (test.pte, -test.chi2 / test.dof))
    text = (
        f"{len(failed)} of {len(tests)} fail. The worst is {worst.map_a} − {worst.map_b} {worst.spectrum}: "
        f"χ² = {worst.chi2:.1f} for {worst.dof} bins, PTE {worst.pte:.2g}."
    )
    advice = " The maps differ by more than their noise: look at gains, beams, shared noise and the noise model."
    return Check("Null tests", not failed, worst.pte, text + (advice if failed else ""))


def warning_checks(messages: Sequence[str]) -> list[Check]:
    """A failed check for each of the run's warnings, or one that passes if there are none."""
    if not messages:
        return [Check("Warnings", True, 0.0, "There are none besides those of failed checks.")]
    return [Check("Warnings", False, float(len(messages)), message) for message in messages]


def noiseless(what: str, names: Sequence[str]) -> list[Check]:
    """A note of the `names` that have no noise, if there are any. `what` is "map" or "detector"."""
    text = (
        f"No noise is given for the {what}{'s' * (len(names) > 1)} {some(names)}: treated as noiseless. "
        "Any noise that is there stays in the auto-spectra, and is missing from the errors."
    )
    return [Check("Noise model", None, float(len(names)), text)] if names else []
