"""The checks of the realisations, and null tests. Thresholds follow from the numbers of realisations and of bands.

Few realisations make a threshold so wide that anything is within it. So a check passes only if it would also have seen
a fault that matters. Otherwise it is a note, which says what to run.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.checks.advice import WORKFLOW, Advice
from cmbmaster.checks.base import Check, band_name, error_bar, in_sigma, verdict
from cmbmaster.spectra.averages import MAX_GROUPS
from cmbmaster.spectra.bandpowers import Bandpowers, default_pairs
from cmbmaster.spectra.nulls import NullTest

FALSE_ALARM = 0.002  # the chance that a correct run fails one statistical check
MISSED = 0.025  # the chance that a fault which only just matters passes
NEGLIGIBLE_BIAS = 0.1  # in σ of one realisation: passes however well it is measured
SERIOUS_BIAS = 1.0  # in σ: passing rules this out
WANTED_ACCURACY = 0.1  # in σ, from each kind of realisation: enough to rule out a serious bias in thousands of bands
ANALYTIC_ACCURACY = 0.15
SERIOUS_INACCURACY = 0.5  # of the analytic errors: passing rules this out
MAX_NULL_DILUTION = 4.0  # the χ² that fails a null test, over that which would fail it if the covariance were known
MAX_CALIBRATION_ERROR = 0.2  # in σ: it widens an error bar by 2%
MAX_ERROR_ON_ERROR = 0.1
REALISATIONS_PER_BAND = 6  # noise in the covariance then widens the scatter of fitted parameters by about 10%
MODELLED_MARGIN = 1.1  # on modelled errors: for their own error, and the tails of bands with few modes
MIN_SAMPLES = 8  # fewer cannot tell their own error
MOST_REALISATIONS = 100_000  # of one kind, that a run accepts
LEAST_FOR_ERRORS = math.ceil(1 + 0.5 / MAX_ERROR_ON_ERROR**2)

_NO_REALISATIONS = "Not tested: there are no signal+noise realisations."
_TOO_MANY = " No number of realisations that can be run is enough: leave that band out, or widen it."


def error_of_mean(bands: Bandpowers) -> NDArray:
    """The Monte Carlo error (band,) of the realisations' mean in µK², from all three kinds of realisation."""
    return np.linalg.norm(_errors_by_kind(bands), axis=0)


def _per_sample(bands: Bandpowers, kind: str) -> int:
    """How many realisations of a `kind` make one sample. With polarisation, the response takes two."""
    return 2 if kind == "signal" and len(bands.theory_spectra) > 1 else 1


def bias(bands: Bandpowers, counts: Mapping[str, int], advice: Advice = WORKFLOW) -> Check:
    """Check that the realisations' mean is their input. `counts` holds the numbers of "signal" and "noise" ones."""
    if len(bands.realisations) < 2:
        return Check("Bias", None, None, _NO_REALISATIONS)
    if not bands.error.any():
        return Check("Bias", None, None, "Not tested: no band has any scatter.")
    remedy = advice.bias + advice.biased_response if counts["signal"] else advice.bias
    return _bias(bands, "signal_noise", counts, bands.error, remedy, advice)


def tilted_bias(
    tilted: Bandpowers | None, bands: Bandpowers, counts: Mapping[str, int], advice: Advice = WORKFLOW
) -> list[Check]:
    """Check the estimate of skies unlike the theory, which the response fits by construction.

    `tilted` holds the bands of those skies, and `bands` the data's. `counts` holds the numbers of "signal" and "noise"
    realisations. Returns no check if nothing alters the signal.
    """
    if tilted is None and not counts["signal"]:
        return []
    if tilted is None:
        text = (
            "Not tested on a sky unlike sky.spectrum: that needs monte_carlo.tilted, and processing that is ours. "
            "If it moves power far in ℓ, the result holds only for skies near sky.spectrum."
        )
        return [Check("Bias", None, None, text)]
    tilted = tilted.select()
    error = np.max([error_bar(bands), tilted.error, tilted.error_analytic], axis=0)
    remedy = f"The response misses some of how power moves in ℓ: raise {advice.ranges}, or widen the bins."
    return [_bias(tilted, "tilted", counts, error, remedy, advice)]


def _bias(
    bands: Bandpowers, kind: str, counts: Mapping[str, int], error: NDArray, remedy: str, advice: Advice
) -> Check:
    """A t test in each band of the mean of its realisations, which are of this `kind`.

    A bias that is negligible beside the `error` (band,) passes. A second test must rule out a serious one.
    """
    total = np.where(bands.error > 0, error_of_mean(bands), np.inf)
    limit = _t_limit(bands, counts, total, FALSE_ALARM / 2 / len(bands))
    offset = bands.realisations.mean(axis=0) - bands.fiducial
    pull = np.abs(offset) / total
    size = in_sigma(offset, error)
    failing = (pull > limit) & (size > NEGLIGIBLE_BIAS)

    badness = np.where(failing, size, 0) if failing.any() else pull / limit
    worst = np.argmax(badness)
    what = f"skies unlike {advice.theory}" if kind == "tilted" else "realisations"
    text = (
        f"The mean of {len(bands.realisations)} {what} is {pull[worst]:.1f} Monte Carlo errors from its input at worst "
        f"({band_name(bands, worst)}; limit {limit[worst]:.1f}). "
        f"The largest offset is {size.max():.2f} σ of one realisation."
    )
    if failing.any():
        return Check("Bias", False, float(pull[worst]), f"{text} Biased bands: {failing.sum()}. {remedy}")

    # Every band must rule it out, so a biased one is missed no more often for there being many.
    margin = np.where(bands.error > 0, _t_limit(bands, counts, total, MISSED) * total, 0)
    possible = size + in_sigma(margin, error)
    if possible.max() > SERIOUS_BIAS:
        doubt = (
            f"Cannot tell: {band_name(bands, np.argmax(possible))} may be biased by as much as "
            f"{possible.max():.1f} σ.{_for_a_sharper_mean(bands, kind, counts, error, advice)}"
        )
        return Check("Bias", None, float(pull[worst]), f"{doubt} {text}")

    text += f" A bias of over {possible.max():.2f} σ is ruled out."
    if pull[worst] > limit[worst]:
        text += f" What is measurable is under {NEGLIGIBLE_BIAS} σ, which is negligible."
    return Check("Bias", True, float(pull[worst]), text)


def _errors_by_kind(bands: Bandpowers) -> NDArray:
    """The parts (3, band) of `error_of_mean`: from the bands' own realisations, and from the signal and noise ones."""
    return np.array([bands.error / np.sqrt(bands.worth_for_mean), bands.error_transfer, bands.error_noise])


def _t_limit(bands: Bandpowers, counts: Mapping[str, int], total: NDArray, chance: float) -> NDArray:
    """The pull (band,) that is exceeded with this `chance`, when the error of the mean is `total` (band,).

    The three variances in it are themselves estimates, so the limit is the mean of theirs, weighted by their sizes
    (Cochran and Cox). Welch's pooled degrees of freedom give several times too many false alarms with few realisations.
    """
    fractions = (_errors_by_kind(bands) / total) ** 2

    signal_samples = counts["signal"] // _per_sample(bands, "signal")
    noise_samples = bands.noise_worth.groups if bands.noise_worth else counts["noise"]
    dofs = [bands.draws.dof if bands.draws else len(bands.realisations) - 1]
    dofs += [max(1, min(MAX_GROUPS, samples) - 1) for samples in (signal_samples, noise_samples)]

    limits = -scipy.special.stdtrit(dofs, chance)
    return np.where(bands.error > 0, limits @ fractions, np.inf)


def _for_a_sharper_mean(
    bands: Bandpowers, own_kind: str, counts: Mapping[str, int], error: NDArray, advice: Advice
) -> str:
    """A sentence on the realisations that would measure the mean of the `bands` well, beside their `error` (band,)."""
    parts = in_sigma(_errors_by_kind(bands), error).max(axis=1)
    wanted = min(WANTED_ACCURACY, parts.max() / math.sqrt(2))  # at the least, the noisiest kind is doubled
    have = {own_kind: len(bands.realisations), "signal": counts["signal"], "noise": counts["noise"]}
    needed = {}
    for (kind, count), part in zip(have.items(), parts, strict=True):
        enough = max(MIN_SAMPLES * _per_sample(bands, kind), math.ceil(count * (part / wanted) ** 2))
        if part > 0 and enough > count:
            needed[kind] = enough
    return _what_to_run(needed, advice)


def _what_to_run(needed: Mapping[str, int], advice: Advice) -> str:
    """A sentence that asks for the numbers of realisations that are `needed`, by their kinds."""
    if max(needed.values()) > MOST_REALISATIONS:
        return _TOO_MANY
    requests = [advice.more_realisations[kind].format(needed=count) for kind, count in needed.items()]
    return f" To find out: {' and '.join(requests)}."


def error_bars(bands: Bandpowers, advice: Advice = WORKFLOW) -> list[Check]:
    """Check the realisations' scatter against the paper's errors in TT, and note their ratio in the other spectra.

    In polarisation the paper's formula leaves out too much to be held to.
    """
    title = "Monte Carlo against analytic errors"
    count = bands.worth
    if count < 2:
        return [Check(title, None, None, f"{_NO_REALISATIONS} The error bars shown are analytic.")]

    usable = (bands.error > 0) & (bands.error_analytic > 0)
    ratios = {}
    for spectrum in dict.fromkeys(bands.spectrum[usable]):
        chosen = usable & (bands.spectrum == spectrum)
        ratios[str(spectrum)] = bands.error[chosen] / bands.error_analytic[chosen]

    checks = []
    if "TT" in ratios:
        ratio = ratios.pop("TT")
        nbins = len(set(bands.ell_min[bands.spectrum == "TT"]))  # pairs of maps share the sky, so they add little
        scatter = np.sqrt(np.pi / 2 / nbins) / np.sqrt(2 * (count - 1))
        limit = ANALYTIC_ACCURACY - scipy.special.ndtri(FALSE_ALARM / 2) * scatter
        median = float(np.median(ratio))
        text = f"TT: median ratio {median:.2f} (limit 1 ± {limit:.2f}), from {ratio.min():.2f} to {ratio.max():.2f}."
        remedy = "Uneven noise or a steep spectrum does this: use the Monte Carlo errors, and not the χ² likelihood."
        check = verdict(title, abs(median - 1) <= limit, median, text, remedy)
        possible = abs(median - 1) - scipy.special.ndtri(MISSED) * scatter * max(median, 1)
        if check.passed and possible > SERIOUS_INACCURACY:
            more = _what_to_run({"signal_noise": max(LEAST_FOR_ERRORS, 2 * len(bands.realisations))}, advice)
            check = Check(title, None, median, f"Cannot tell: they may differ by {possible:.0%}.{more} {text}")
        checks.append(check)
    if ratios:
        medians = {spectrum: float(np.median(ratio)) for spectrum, ratio in ratios.items()}
        listed = ", ".join(f"{spectrum} {median:.2f}" for spectrum, median in medians.items())
        text = (
            f"Median ratios: {listed}. The analytic errors leave out the variance that E leaks into B, so larger "
            "ratios are expected there."
        )
        checks.append(Check(title, None, max(medians.values()), text))
    return checks


def _how_many_more(kind: str, count: int, needed: int, advice: Advice) -> str:
    """A sentence on how to go from `count` realisations of a `kind` to those `needed`. Empty if there are enough."""
    if needed <= count:
        return ""
    if needed > MOST_REALISATIONS:
        return _TOO_MANY
    return f" Run {needed - count} more: {advice.more_realisations[kind].format(needed=needed)}."


def calibration_counts(bands: Bandpowers, counts: Mapping[str, int], advice: Advice = WORKFLOW) -> list[Check]:
    """Check that the "signal" and "noise" realisations in `counts` are enough for their errors not to matter."""
    checks = []
    for kind, error, what in (("signal", bands.error_transfer, "F"), ("noise", bands.error_noise, "the mean noise")):
        count = counts[kind]
        if not count:
            continue
        sizes = in_sigma(error, error_bar(bands))
        worst = float(sizes.max())
        least = MIN_SAMPLES * _per_sample(bands, kind)
        needed = max(least, math.ceil(count * (worst / MAX_CALIBRATION_ERROR) ** 2))
        text = (
            f"With {count}, the error of {what} adds at most {worst:.2g} σ "
            f"({band_name(bands, np.argmax(sizes))}; limit {MAX_CALIBRATION_ERROR})."
        )
        if count < least:
            text += " So few cannot tell their own error."
        text += _how_many_more(kind, count, needed, advice)
        checks.append(Check(f"Enough {kind} realisations", needed <= count, worst, text))
    return checks


def covariance_count(bands: Bandpowers, advice: Advice = WORKFLOW) -> Check:
    """Check that the signal+noise realisations are enough for the error bars and the default likelihood."""
    title = "Enough signal+noise realisations"
    count = len(bands.realisations)
    fitted = bands.select(pairs=default_pairs(bands))
    needed = max(LEAST_FOR_ERRORS, REALISATIONS_PER_BAND * len(fitted))
    if count < 2:
        return Check(title, None, 0.0, f"There are none, and so no covariance. For one, run {needed}.")

    worth = fitted.worth
    text = f"With {count}, "
    if worth < count:
        text += f"which are worth {worth}, "
    noun = "bands" if len(fitted) > 1 else "band"
    text += f"error bars are good to {1 / math.sqrt(2 * (worth - 1)):.0%}. "
    text += f"The default likelihood, of {len(fitted)} {noun}, wants {needed}."
    text += _how_many_more("signal_noise", count, math.ceil(needed * count / worth), advice)
    return Check(title, worth >= needed, float(worth), text)


def sibling_worth(bands: Bandpowers, counts: Mapping[str, int]) -> list[Check]:
    """Notes of what the realisations that share draws are worth, as the scatter between their draws shows."""
    title = "Worth of the realisations"
    notes = []
    noise = bands.noise_worth
    if noise:
        text = (
            f"Noise: {noise.siblings} from {noise.draws} draws stand for {counts['noise']}. For the mean they are "
            f"worth {noise.typical:.0f} independent ones in the median band, and {noise.lowest:.0f} at the lowest ℓ."
        )
        if noise.typical * (1 + 3 / math.sqrt(noise.draws)) < counts["noise"]:
            text += (
                " They were planned for other windows: raise monte_carlo.noise, or plan again with --forcerun siblings."
            )
        notes.append(Check(title, None, noise.typical, text))
    if bands.draws and len(bands):
        text = (
            f"Signal+noise: {len(bands.realisations)} from {len(bands.draws.starts)} draws of the noise are worth "
            f"{bands.worth} for the covariance, and {np.median(bands.worth_for_mean):.0f} for the median band's mean."
        )
        notes.append(Check(title, None, float(bands.worth), text))
    return notes


def null_fails(test: NullTest, count: int, tests: int) -> bool:
    """Whether a null `test` fails, when so many `tests` share the chance of a false alarm.

    The test was ranked among `count` realisations, or for a `count` of 0 held against a modelled covariance. Ranks give
    no PTE under 1 / (count + 1), so for data beyond them all Hotelling's T² decides.
    """
    level = FALSE_ALARM / tests
    if count == 0:
        return bool(scipy.special.chdtrc(test.dof, test.chi2 / MODELLED_MARGIN**2) < level)
    if test.pte > max(level, 1.5 / (count + 1)):
        return False
    return _hotelling_pte(test.chi2, test.dof, count) < level


def _hotelling_pte(chi2: float, dof: int, count: int) -> float:
    """The PTE of a χ² of `dof` bands whose mean and covariance come from `count` realisations."""
    statistic = chi2 * count * (count - dof) / (dof * (count**2 - 1))
    return float(scipy.special.fdtrc(dof, count - dof, statistic))


def null_tests(tests: Sequence[NullTest], count: int, advice: Advice = WORKFLOW) -> Check:
    """One verdict on all the null `tests`, each ranked among `count` realisations. 0 is for a modelled covariance."""
    if not tests:
        text = "Not tested: no difference of maps has both noise and a covariance to compare it with."
        return Check("Null tests", None, None, text)
    failed = [test for test in tests if null_fails(test, count, len(tests))]
    worst = min(failed or tests, key=lambda test: (test.pte, -test.chi2 / test.dof))
    text = (
        f"{len(failed)} of {len(tests)} fail. The worst is {worst.map_a} − {worst.map_b} {worst.spectrum}: "
        f"χ² = {worst.chi2:.1f} for {worst.dof} bins, PTE {worst.pte:.2g}."
    )
    dof = max(test.dof for test in tests)
    level = FALSE_ALARM / len(tests)
    serious = MAX_NULL_DILUTION * scipy.special.chdtri(dof, level)
    if count and not failed and _hotelling_pte(serious, dof, count) > level:
        more = _what_to_run({"signal_noise": max(LEAST_FOR_ERRORS, REALISATIONS_PER_BAND * dof)}, advice)
        doubt = f"Cannot tell: with {count} realisations, even a χ² of {serious:.0f} for {dof} bins would not fail."
        return Check("Null tests", None, worst.pte, f"{doubt}{more} {text}")
    remedy = "The maps differ by more than their noise: look at gains, beams, shared noise and the noise model."
    return verdict("Null tests", not failed, worst.pte, text, remedy)
