"""The checks of a fit: its chain, its priors' edges, its χ², and its trial on the run's realisations."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import scipy
from numpy.typing import NDArray

from cmbmaster.checks.base import Check, verdict
from cmbmaster.errors import some
from cmbmaster.spectra.bandpowers import Bandpowers

if TYPE_CHECKING:
    from cmbmaster.likelihood.results import BestFit, Exactness, Posterior
    from cmbmaster.likelihood.sampling import Convergence
    from cmbmaster.likelihood.trial import Trial

BIAS, COVERAGE, CMB_ONLY = "Bias of the fit", "Coverage of the fit", "CMB-only bandpowers"
HARMLESS_BIAS = 0.3  # in σ. The best fit of a skewed or curved posterior is not quite unbiased
HARMLESS_SHORTFALL = {0.68: 0.05, 0.95: 0.03}  # of the coverage of each interval
FALSE_ALARM = 1e-3  # of each check of a trial, beyond those allowances
_NEAR_AN_EDGE = 2.0  # in σ
_MOST_FAILED = 0.05  # of the realisations
_REMEDY = (
    "Look at the checks of the realisations. If those pass, try another form, more realisations for the covariance, or "
    "a higher lmin."
)


def convergence(found: "Convergence", name: str = "Convergence") -> Check:
    """Whether a chain passed its test."""
    remedy = "It has not converged. Raise most_steps, or fix or narrow the priors that the data hardly improve on."
    return verdict(name, found.converged, found.independent_samples, f"{found}.", remedy)


def exactness(found: "Exactness") -> Check:
    """Whether the expansion of CAMB, on which the chain was run, was good enough."""
    from cmbmaster.likelihood.results import INEXACT_REMEDY

    remedy = f"The expansion is not good enough. {INEXACT_REMEDY}"
    return verdict("Expansion of CAMB", found.holds, found.shift_sigma, f"{found}.", remedy)


def edges(posterior: "Posterior") -> Check:
    """Whether any parameter leans on an edge of its prior. The 0 of r or of an amplitude may bound it."""
    leaning = posterior.leaning
    text = " ".join(leaning.values()) or "No parameter leans on an edge of its prior."
    bounded = [name for name in posterior.edges if name not in leaning]
    if bounded:
        text += f" The 95% interval reaches an edge for {some(bounded, 8)}."
    return Check("Edges of the priors", not leaning, float(len(leaning)), text)


def goodness(best: "BestFit") -> Check:
    """Whether the best fit's χ² is one that the data could have."""
    from cmbmaster.likelihood.results import LEAST_PTE

    name = "Goodness of fit"
    if np.isnan(best.pte):
        return Check(name, None, None, "The model has as many parameters as there are bands, so χ² tests nothing.")
    text = f"χ² is {best.chi2:.1f} for {best.dof:.1f} degrees of freedom: a PTE of {best.pte:.2g}."
    remedy = "The model fits badly. Look at the residuals for a missing foreground or a wrong calibration."
    return verdict(name, best.pte >= LEAST_PTE, best.pte, text, remedy)


def trial_checks(
    trial: "Trial | None", posterior: "Posterior", bands: Bandpowers, counts: Mapping[str, int]
) -> list[Check]:
    """The bias of the cosmological parameters in a `trial`, and the coverage of their intervals.

    `bands` are those that were fitted, and `counts` the run's numbers of realisations by kind. The other parameters
    are not judged: one that its prior bounds has neither a small bias nor the stated coverage.
    """
    if trial is None:
        reason = "trial is 0" if len(bands.realisations) > 1 else "the run has no signal+noise realisations"
        return [Check(BIAS, None, None, f"The fit was not tried, as {reason}.")]
    tried = len(trial) + trial.failed
    if len(trial) < 2 or trial.failed > _MOST_FAILED * tried:
        text = f"{trial.failed} of {tried} realisations have no likelihood in this form. Use form: gaussian."
        return [Check(BIAS, False, float(trial.failed), text)]
    if not trial.cosmology:
        return [
            Check(BIAS, None, None, "The fit has no cosmological parameter. Its table has the trial of the others.")
        ]

    checks = [_bias(trial, bands, counts), _coverage(trial, bands, counts)]
    faint = _faint_amplitudes(trial, posterior)
    if not faint:
        return checks
    excuse = (
        f"In the realisations' sky {some(faint)} cannot be told from 0, where the prior ends. That moves the other "
        "parameters, so this is not judged."
    )
    return [
        check if check.passed else Check(check.name, None, check.value, check.text.replace(_REMEDY, excuse))
        for check in checks
    ]


def _worth(trial: "Trial", bands: Bandpowers) -> float:
    """The number of independent realisations that those of a `trial` stand for. Siblings count for less than one."""
    if bands.draws is None:
        return len(trial)
    return len(trial) * float(bands.draws.weight[: len(trial) + trial.failed].mean())


def _shared_error(bands: Bandpowers, counts: Mapping[str, int]) -> float:
    """The most, in σ, that the errors of the mean noise and of the transfer function move all realisations alike."""
    noise = counts["noise"] if bands.noise_worth is None else bands.noise_worth.lowest
    return float(np.sqrt(sum(1 / count for count in (noise, counts["signal"]) if count)))


def trial_columns(trial: "Trial", bands: Bandpowers) -> dict[str, NDArray]:
    """The columns (parameter,) of `Trial.summary`, with an error of the bias that allows for siblings."""
    columns = {name: values.to_numpy() for name, values in trial.summary().items()}
    return columns | {"bias_error": _bias_errors(trial, bands)}


def _bias_errors(trial: "Trial", bands: Bandpowers) -> NDArray:
    """The error (parameter,) of a `trial`'s bias, in σ, from the number of its independent realisations."""
    return trial.bias_error * np.sqrt(len(trial) / _worth(trial, bands))


def _bias(trial: "Trial", bands: Bandpowers, counts: Mapping[str, int]) -> Check:
    judged = np.isin(trial.names, trial.cosmology)
    bias, error = trial.bias[judged], np.hypot(_bias_errors(trial, bands)[judged], _shared_error(bands, counts))
    by_chance = -scipy.special.stdtrit(max(_worth(trial, bands) - 1, 1), FALSE_ALARM / 2 / len(bias))
    figures = zip(trial.cosmology, bias, error, strict=True)
    listed = ", ".join(f"{name} by {value:+.2f} ± {size:.2f} σ" for name, value, size in figures)
    text = f"In {len(trial)} realisations the mean best fit misses {listed}."
    passed = bool(np.all(np.abs(bias) < HARMLESS_BIAS + by_chance * error))
    return verdict(BIAS, passed, np.abs(bias).max(), text, _REMEDY)


def _coverage(trial: "Trial", bands: Bandpowers, counts: Mapping[str, int]) -> Check:
    """Intervals fail only if they are too narrow. A prior that bounds them makes them hold the truth more often."""
    judged = np.isin(trial.names, trial.cosmology)
    worth, shift = _worth(trial, bands), 3 * _shared_error(bands, counts)
    least_chance, sentences = 1.0, []
    for probability, shortfall in HARMLESS_SHORTFALL.items():
        covered = trial.coverage(probability)[judged]
        half_width = scipy.special.ndtri((1 + probability) / 2)
        expected = scipy.special.ndtr(half_width - shift) - scipy.special.ndtr(-half_width - shift) - shortfall
        # The binomial probability of so few, for a number of realisations that need not be whole.
        missed = np.maximum(worth * (1 - covered), 1e-9)
        chances = scipy.special.betainc(missed, worth * covered + 1, 1 - max(expected, 0))
        least_chance = min(least_chance, chances.min())
        listed = ", ".join(f"{value:.0%} for {name}" for name, value in zip(trial.cosmology, covered, strict=True))
        error = np.sqrt(probability * (1 - probability) / worth)
        sentences.append(f"The {probability:.0%} intervals hold the truth in {listed} (± {error:.0%}).")
    passed = least_chance > FALSE_ALARM / 2 / judged.sum()
    return verdict(COVERAGE, passed, trial.coverage(0.68)[judged].min(), " ".join(sentences), _REMEDY)


def _faint_amplitudes(trial: "Trial", posterior: "Posterior") -> list[str]:
    """The foregrounds' amplitudes whose truth in a `trial` is near the 0 at which their priors end."""
    is_faint = (posterior.lower == 0) & (trial.truth < _NEAR_AN_EDGE * trial.sigma)
    return [name for name, faint in zip(trial.names, is_faint, strict=True) if faint and "amplitude" in name[1:]]
