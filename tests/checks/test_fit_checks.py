"""The checks of a fit, on trials and posteriors that are made up from Gaussians."""

from dataclasses import replace

import getdist
import numpy as np
import pytest
from scipy import stats

from cmbmaster.checks import fits
from cmbmaster.checks.catalogue import FitEvidence, fit_checks
from cmbmaster.formats.chains import write_chain
from cmbmaster.likelihood.results import BestFit, Posterior
from cmbmaster.likelihood.sampling import Convergence
from cmbmaster.likelihood.trial import Trial
from cmbmaster.spectra.averages import Draws
from cmbmaster.store.fits import put_record, read_record
from cmbmaster.store.stores import Store, write_store
from report.made_up import tt_bands

NAMES = "r", "dust.amplitude"
COUNTS = {"signal": 0, "noise": 100}
CONVERGED = Convergence(128, 200, 5.0, 0.05, "r", 2500)
BANDS = tt_bands(np.ones(3), np.ones(3))


def posterior_of(r=5.0, upper=np.inf, pte=0.5):
    """A posterior with σ = 1 whose priors start at 0."""
    samples = np.random.default_rng(0).normal([r, 10], 1, (20_000, 2))
    samples = samples[(samples[:, 0] > 0) & (samples[:, 0] < upper)]
    best = BestFit(NAMES, np.array([r, 10]), np.eye(2), np.zeros(2), *np.ones((3, 3)), 3.0, 1.0, pte)
    log_posterior, limits = -np.sum((samples - best.point) ** 2, axis=1) / 2, (np.zeros(2), np.array([upper, np.inf]))
    return Posterior(NAMES, ("r",), samples, np.ones(len(samples)), log_posterior, *limits, best, CONVERGED)


POSTERIOR = posterior_of()


def trial_of(misses, dust=10.0):
    """The trial whose best fits miss the truth by `misses` (realisation, parameter), with errors of 1."""
    truth, ones = np.array([0.0, dust]), np.ones(len(misses))
    best = truth + misses
    return Trial(NAMES, ("r",), truth, best, best, np.ones_like(best), stats.norm.cdf(-misses), ones, ones)


def verdicts(misses, bands=BANDS, **truth):
    return [check.passed for check in fits.trial_checks(trial_of(misses, **truth), POSTERIOR, bands, COUNTS)]


@pytest.mark.parametrize("count", [8, 300])
def test_chance_does_not_fail_a_trial(count):
    """Each trial also has the shift that its mean noise gives. Two checks of 1e-3 fail over 4 of 300 once in 2500."""
    rng = np.random.default_rng(0)
    trials = rng.normal(size=(300, count, 2)) + rng.normal(size=(300, 1, 2)) / np.sqrt(COUNTS["noise"])
    assert sum(not all(verdicts(misses)) for misses in trials) <= 4


def test_a_bias_and_narrow_intervals_are_found():
    misses = stats.norm.ppf((np.arange(300)[:, None] + np.full(2, 0.5)) / 300)  # a Gaussian with no chance in it
    assert verdicts(misses) == [True, True]
    assert verdicts(misses + 0.8)[0] is False
    assert verdicts(1.5 * misses) == [True, False]
    assert verdicts(0.5 * misses) == [True, True]  # as when a prior bounds the parameter
    assert verdicts(misses + np.array([0, 2])) == [True, True]  # only the cosmology is judged


def test_siblings_count_for_what_they_are_worth():
    """Six draws whose siblings repeat each other, with a mean that six independent ones often have."""
    misses = np.repeat([[2.2], [1.3], [1.2], [1.1], [-0.2], [-0.5]], 50, axis=0) * np.ones(2)
    draws = Draws(np.arange(300) // 50, np.arange(300) % 50, np.full(300, 1 / 50))
    siblings = replace(BANDS, draws=draws)
    assert verdicts(misses) == [False, False]
    assert verdicts(misses, siblings) == [True, True]
    errors = [fits.trial_columns(trial_of(misses), bands)["bias_error"] for bands in (BANDS, siblings)]
    np.testing.assert_allclose(errors[1], np.sqrt(50) * errors[0])


def test_a_trial_is_not_judged_by_a_sky_on_the_edge_of_a_foregrounds_prior():
    misses = np.random.default_rng(0).normal(-0.9, 1, (300, 2))
    bias, _ = fits.trial_checks(trial_of(misses, dust=0.0), POSTERIOR, BANDS, COUNTS)
    assert verdicts(misses)[0] is False
    assert bias.passed is None
    assert "dust.amplitude cannot be told from 0" in bias.text


@pytest.mark.parametrize(
    ("posterior", "failed"),
    [
        (POSTERIOR, []),
        (posterior_of(r=0.0), []),  # an upper limit
        (posterior_of(upper=5.5), ["Edges of the priors"]),
        (posterior_of(pte=1e-4), ["Goodness of fit"]),
        (posterior_of(pte=np.nan), []),
        (replace(POSTERIOR, convergence=replace(CONVERGED, steps=50)), ["Convergence"]),
    ],
)
def test_each_fault_of_a_posterior_fails_its_own_check(posterior, failed):
    checks = fit_checks(FitEvidence(posterior, BANDS, COUNTS, None))
    assert [check.name for check in checks if check.passed is False] == failed


def test_a_posterior_comes_back_from_its_store(tmp_path):
    posterior = posterior_of(pte=np.nan)
    with write_store(tmp_path / "fit.zarr") as store:
        put_record(store, posterior)
    found = read_record(Store(tmp_path / "fit.zarr"), Posterior)
    assert (found.names, found.convergence) == (NAMES, CONVERGED)
    np.testing.assert_equal(vars(found.best), vars(posterior.best))
    np.testing.assert_equal(found.columns, posterior.columns)


def test_getdist_opens_a_weighted_chain_whatever_the_maps_are_called(tmp_path):
    names = ["r", "W band*.gain", "W_band_.gain", "#1 é.gain"]
    rng = np.random.default_rng(0)
    samples, weights = rng.random((500, 4)), rng.random(500)
    limits = np.array([0, -np.inf, 0, 0]), np.array([3, 1, np.inf, 1])
    write_chain(tmp_path / "chain.txt", names, samples, weights, -samples[:, 0], limits)
    chain = getdist.loadMCSamples(str(tmp_path / "chain"), no_cache=True)
    found = chain.getParamNames().list()
    assert found == ["r", "W_band_.gain_", "W_band_.gain", "_1__.gain"]
    np.testing.assert_allclose(chain.getMeans(), np.average(samples, axis=0, weights=weights), rtol=1e-7)
    np.testing.assert_allclose(chain.loglikes, samples[:, 0], rtol=1e-7)
    assert [(chain.getLower(name), chain.getUpper(name)) for name in found[:3]] == [(0, 3), (None, 1), (0, None)]
