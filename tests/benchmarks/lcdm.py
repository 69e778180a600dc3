"""Times a posterior of ΛCDM on SPT-3G's bands against Cobaya with CAMB, and holds it against exact calls.

    OMP_NUM_THREADS=1 PYTHONPATH=workflow:tests python tests/benchmarks/lcdm.py REFERENCE-FOLDER [EXACT-CALLS]

Cobaya's chain would take days, so its time is scaled from a few steps. It has the same likelihood and the same settings
of CAMB. It is charged only for the steps that need new transfer functions, at the fewest that a Metropolis chain takes
with a perfect proposal: nothing for its burn-in, and nothing for steps in logA, ns or the 33 other parameters.
"""

import logging
import sys
import time
from pathlib import Path

import numpy as np
import scipy

from cmbmaster.likelihood.boltzmann import PRIMORDIAL
from cmbmaster.likelihood.cobaya import _plain
from likelihood.spt3g import LCDM, Spt

SLOW = [name for name in LCDM if name not in PRIMORDIAL]
TIMED_STEPS = 3


def metropolis_steps(size, chains=2000, steps=2000):
    """The steps for each independent sample of a unit Gaussian of this `size`, with the best Gaussian proposal."""
    rng = np.random.default_rng(0)
    points, total = rng.normal(size=(chains, size)), 0
    for _ in range(steps):
        tried = points + 2.4 / np.sqrt(size) * rng.normal(size=points.shape)
        accepted = np.sum(tried**2 - points**2, axis=1) / 2 < rng.exponential(size=chains)
        points = np.where(accepted[:, None], tried, points)
        total = total + points
    return np.mean(total**2) / steps


def cobaya_step_s(spt, fit, posterior):
    """The CPU time of a step in the slow parameters, and how far Cobaya's log-likelihood is from ours."""
    from cobaya.model import get_model

    settings = fit.theory.camb.settings()
    options = {key: value for key, value in spt.options().items() if key != "prior_correlations"}
    options |= {"bandpowers": spt.bandpowers(spt.covariance), "lmax_theory": settings.pop("lmax")}
    parameters = {name: {"prior": [prior.min, prior.max]} for name, prior in fit.theory.priors.items()}
    parameters["logA"]["drop"] = True
    parameters["As"] = {"value": "lambda logA: 1e-10 * np.exp(logA)"}
    model = get_model(
        {
            "likelihood": {"cmbmaster.likelihood.cobaya.Master": options},
            "theory": {"camb": {"path": "global", "extra_args": settings}},
            "params": parameters,
            "debug": logging.WARNING,
        }
    )
    times, differences = [], []
    for point in posterior.samples[:TIMED_STEPS]:
        values = dict(zip(fit.names, point, strict=True))
        began = time.process_time()
        found = model.loglike({_plain(name): value for name, value in values.items()}, return_derived=False)
        times.append(time.process_time() - began)
        differences.append(found - fit.log_likelihood(values))
    return min(times), np.abs(differences).max()


def against_exact_calls(fit, posterior, count):
    """Print how far new exact calls, at so many of the chain's own samples, could move a mean."""
    among = np.random.default_rng(0).choice(len(posterior.samples), count, replace=False)
    exact = fit.with_theory(fit.theory.camb).log_posterior(posterior.samples[among])
    change = exact - posterior.log_posterior[among]
    units = ((posterior.samples - posterior.mean) / posterior.error)[among]
    shifts = (change - change.mean()) @ units / (count - 1)
    scatter = change.std(ddof=1)
    most = scatter * np.sqrt((count - 1) / scipy.special.chdtri(count - 1, 0.95))
    print(f"{count} new exact calls change the log-posterior by {scatter:.3f} rms, or under {most:.3f} at 95%.")
    print(f"No mean can move by more σ than that. The most that one does is {np.abs(shifts).max():.3f} σ.")


def compare(spt, fit, posterior, ours_s, count):
    step_s, difference = cobaya_step_s(spt, fit, posterior)
    steps, samples = metropolis_steps(len(SLOW)), posterior.convergence.independent_samples
    theirs_s = step_s * steps * samples
    print(f"Cobaya: {step_s:.2f} CPU s a slow step × {steps:.1f} steps × {samples:.0f} samples = {theirs_s:.0f} CPU s,")
    print(f"which is {theirs_s / ours_s:.0f} times ours. Its log-likelihood is ours to {difference:.2f}.", flush=True)
    against_exact_calls(fit, posterior, count)


def main(reference, count=32):
    spt = Spt(Path(reference) / "spt3g_2018")
    began, began_cpu = time.perf_counter(), time.process_time()
    fit = spt.fit()
    calls = fit.theory.calls
    print(f"The expansion: {calls} calls of CAMB in {time.process_time() - began_cpu:.0f} CPU s.", flush=True)
    posterior = fit.sample()
    ours_s = time.process_time() - began_cpu
    print(f"The posterior: {ours_s:.0f} CPU s and {time.perf_counter() - began:.0f} s of wall time in all.")
    print(f"Converged: {posterior.convergence.converged}. {posterior.convergence}.\n{posterior.exactness}.", flush=True)
    compare(spt, fit, posterior, ours_s, int(count))


if __name__ == "__main__":
    main(*sys.argv[1:])
