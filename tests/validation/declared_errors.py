"""Fits of mock experiments whose gains, efficiencies and beams are drawn from the errors that they declare.

Usage: PYTHONPATH=workflow:tests python tests/validation/declared_errors.py [mocks [case ...]]

For each case and form it prints the mean and the rms of the pulls of ln(amplitude), the mean and the rms of χ² over
those of its distribution, and the share of null tests with a PTE under 5%. "perfect" is the same skies with no errors,
drawn or declared, and "covariance" takes the errors as a term of that.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np

from cmbmaster import InputError, Likelihood
from likelihood.mock_experiments import Experiment

ALL = {"polarised": True, "efficiency": 0.05, "beam": 0.02}
CASES = {
    "one": Experiment(maps=1, noise=0, gain=0.1, beam=0.04),
    "one-tqu": Experiment(maps=1, noise=0, **ALL),
    "noisy": Experiment(noise=1, gain=0.1, beam=0.04),
    "quiet": Experiment(),
    "quiet-beams": Experiment(maps=3, beam=0.02),
    "quiet-tqu": Experiment(**ALL),
    "realisations": Experiment(beam=0.02, covariance="monte_carlo", realisations=300),
    "quieter": Experiment(noise=1e-7, beam=0.02),
    "many-modes": Experiment(noise=1e-5, beam=0.02, modes=10),
    "noiseless": Experiment(noise=0),
    "noiseless-tqu": Experiment(noise=0, **ALL),
}


def likelihoods(experiment, result, perfect):
    yield "perfect", perfect, {}
    yield "covariance", replace(result, declared_errors=None), {}
    yield "gaussian", result, {}
    yield "lognormal", result, {"form": "lognormal"}
    if experiment.maps == 1:
        yield "chi2", result, {"form": "chi2", "spectra": ["TT"]}


def validate(name, count):
    experiment = CASES[name]
    fits, ptes = {}, []
    for seed in range(1, count + 1):
        binned = experiment.analyse(experiment.observe(np.random.default_rng(seed)))
        ptes += [test.pte for test in binned.null_tests]
        flawless = experiment.observe(np.random.default_rng(seed), 0.0)
        dl = experiment.workspace.bandpowers(experiment.edges, maps=flawless, covariance=None).Dl
        perfect = replace(binned.bandpowers, Dl=dl, added_covariance=None, declared_errors=None)
        for label, result, options in likelihoods(experiment, binned.bandpowers, perfect):
            try:
                fits.setdefault(label, []).append(experiment.fit(Likelihood(result, **options)))
            except InputError:
                continue
    for label, rows in fits.items():
        if not rows:
            print(f"{name:14}{label:12} refused")
            continue
        best, error, chi2, dof = np.transpose(rows)
        pulls = best / error
        print(
            f"{name:14}{label:12} pull {np.mean(pulls):+.2f} rms {np.std(pulls):.2f}   dof {dof.mean():.0f}: "
            f"mean {np.mean(chi2 / dof):.2f} rms {np.std((chi2 - dof) / np.sqrt(2 * dof)):.2f} "
            f"median {np.median(chi2 / dof):.2f} 95% {np.percentile(chi2 / dof, 95):.2f}"
        )
    if ptes:
        low, lowest = (np.mean(np.array(ptes) < level) for level in (0.05, 0.001))
        print(f"{name:14}null tests   of {len(ptes)}, {low:.1%} are under 5% and {lowest:.1%} under 0.1%", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for case in sys.argv[2:] or CASES:
        validate(case, int(sys.argv[1]) if len(sys.argv) > 1 else 200)
