import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from cmbmaster.checks import realisations as checks
from cmbmaster.checks.catalogue import EnsembleEvidence, ensemble_checks
from cmbmaster.config.analysis import MAX_REALISATIONS
from cmbmaster.spectra.bandpowers import PER_BAND, Bandpowers
from cmbmaster.spectra.nulls import NullTest, chi2_and_pte
from support import FALSE_ALARM

COUNTS = {"signal": 100, "noise": 100}


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def make(rng, count, size=10, spectrum="TT", **changes):
    """Bands of unit variance about zero."""
    starts = 2 + 10 * np.arange(size)
    values = dict.fromkeys(PER_BAND, 0.0) | {"map_a": "m", "map_b": "m", "spectrum": spectrum, "constrained": True}
    values |= {"ell_min": starts, "ell_max": starts + 9, "error_analytic": 1.0} | changes
    return Bandpowers(
        **{name: np.full(size, value) for name, value in values.items()},
        windows=np.zeros((size, 1, 1)),
        theory_spectra=("TT",),
        realisations=rng.normal(size=(count, size)),
    )


def assert_rare(failures, trials):
    assert stats.binomtest(failures, trials, checks.FALSE_ALARM, alternative="greater").pvalue > FALSE_ALARM


@pytest.mark.parametrize(("count", "calibrating"), [(16, 4), (300, 8)])
def test_a_correct_run_rarely_fails_the_bias_check(rng, count, calibrating):
    failures, trials = 0, 1000
    for _ in range(trials):
        noise = rng.normal(size=(calibrating, 10))
        bands = make(rng, count, fiducial=noise.mean(axis=0), error_noise=stats.sem(noise))
        failures += checks.bias(bands, {"signal": 0, "noise": calibrating}).passed is False
    assert_rare(failures, trials)


def test_a_biased_band_is_named_unless_the_transfer_functions_error_explains_it(rng):
    bands = make(rng, 400, fiducial=0.5 * (np.arange(10) == 3))
    check = checks.bias(bands, COUNTS)
    assert check.passed is False
    assert "TT ℓ = 32–41" in check.text
    assert check.value == pytest.approx(abs(stats.ttest_1samp(bands.realisations[:, 3], 0.5).statistic))
    assert checks.bias(replace(bands, error_transfer=np.full(10, 0.3)), COUNTS).passed is not False


def test_a_measurable_but_negligible_bias_passes(rng):
    check = checks.bias(make(rng, 100_000, fiducial=0.05), COUNTS)
    assert check.passed
    assert "negligible" in check.text


def test_error_bars_are_judged_in_temperature_only(rng):
    assert checks.error_bars(make(rng, 300))[0].passed is True
    assert checks.error_bars(make(rng, 300, error_analytic=0.6))[0].passed is False
    (note,) = checks.error_bars(make(rng, 300, spectrum="BB", error_analytic=0.25))
    assert note.passed is None
    assert note.value == pytest.approx(4, rel=0.1)


def test_the_realisations_that_are_lacking_are_counted(rng):
    bands = make(rng, 0, error_transfer=0.125, error_noise=0.5)
    signal, noise = checks.calibration_counts(bands, {"signal": 10, "noise": 10})
    assert signal.passed
    assert not noise.passed
    assert "Run 53 more: monte_carlo.noise: 63." in noise.text  # 10 · (0.5 / 0.2)²
    assert "Run 20 more" in checks.covariance_count(make(rng, 100, size=20)).text
    assert checks.covariance_count(make(rng, 120, size=20)).passed


def null_test(rng, count, offset=0.0):
    chi2, pte = chi2_and_pte(offset + rng.normal(size=5), rng.normal(size=(count, 5)))
    return NullTest("a", "b", "TT", chi2, 5, pte)


def test_null_tests_fail_rarely_when_clean_and_surely_when_not(rng):
    """With 30 realisations no PTE is under 0.03, and some one of six tests reaches that in every fifth run."""
    trials = 300
    failures = sum(checks.null_tests([null_test(rng, 30) for _ in range(6)], 30).passed is False for _ in range(trials))
    assert_rare(failures, trials)
    assert checks.null_tests([null_test(rng, 30), null_test(rng, 30, offset=6)], 30).text.startswith("1 of 2 fail")


def test_a_run_with_everything_wrong_and_no_realisations(rng):
    lost = np.arange(10) == 0
    result = make(rng, 0, constrained=~lost, error_analytic=np.where(lost, np.nan, 1))
    evidence = EnsembleEvidence(result, {"signal": 0, "noise": 0}, 30.0, 0.1 * np.arange(10), [])
    found = {check.name: (check.passed, check.value) for check in ensemble_checks(evidence)}
    assert found == {
        "Bias": (None, None),
        "Monte Carlo against analytic errors": (None, None),
        "Conditioning of the kernel": (False, 30),
        "Unconstrained bins": (False, 1),
        "Enough signal+noise realisations": (None, 0),
        "Power from beyond lmax": (False, pytest.approx(0.9)),
        "Null tests": (None, None),
    }


def test_with_polarisation_signal_realisations_count_in_pairs(rng):
    bands = replace(make(rng, 0), theory_spectra=("TT", "TE", "TB", "EE", "EB", "BB"))
    (few,), (enough,) = (checks.calibration_counts(bands, {"signal": count, "noise": 0}) for count in (8, 16))
    assert (few.passed, enough.passed) == (False, True)
    assert "monte_carlo.signal: 16" in few.text


def test_a_bias_that_the_transfer_functions_error_hides_does_not_pass(rng):
    bands = make(rng, 100, fiducial=10.0 * (np.arange(10) == 3), error_transfer=3.0)
    for check in (checks.bias(bands, {"signal": 32, "noise": 0}), *checks.tilted_bias(bands, bands, COUNTS)):
        assert check.passed is None
        assert check.text.startswith("Cannot tell: TT ℓ = 32–41")
        assert "monte_carlo.signal: " in check.text
        assert "monte_carlo.noise" not in check.text
    hopeless = checks.bias(replace(bands, error_transfer=np.full(10, 30.0)), COUNTS)
    assert "leave that band out" in hopeless.text


def with_measured_noise(rng, count, calibrating, bias=0.0):
    """Bands whose mean noise, which is all their scatter, comes from `calibrating` realisations."""
    noise = rng.normal(size=(calibrating, 10))
    offset = noise.mean(axis=0) + bias * (np.arange(10) == 3)
    return make(rng, count, fiducial=offset, error_noise=stats.sem(noise)), {"signal": 0, "noise": calibrating}


@pytest.mark.parametrize(("count", "calibrating"), [(4, 100), (30, 30), (300, 8)])
def test_a_serious_bias_rarely_passes_however_few_the_realisations(rng, count, calibrating):
    trials = 200
    runs = (with_measured_noise(rng, count, calibrating, checks.SERIOUS_BIAS) for _ in range(trials))
    passes = sum(checks.bias(*run).passed is True for run in runs)
    assert stats.binomtest(passes, trials, checks.MISSED, alternative="greater").pvalue > FALSE_ALARM


def test_the_realisations_that_are_asked_for_settle_the_bias(rng):
    text = checks.bias(*with_measured_noise(rng, 6, 6)).text
    count, calibrating = (int(re.search(rf"monte_carlo.{kind}: (\d+)", text)[1]) for kind in ("signal_noise", "noise"))
    assert checks.bias(*with_measured_noise(rng, count, calibrating)).passed is True


def test_too_few_realisations_pass_neither_error_bars_nor_null_tests(rng):
    bands = make(rng, 4, size=2)
    (errors,) = checks.error_bars(replace(bands, error_analytic=bands.error / 1.8))
    nulls = checks.null_tests([NullTest("a", "b", "TT", 500.0, 5, 1 / 9)], 8)
    for check in (errors, nulls):
        assert check.passed is None
        assert "monte_carlo.signal_noise: 51" in check.text
    assert checks.null_tests([NullTest("a", "b", "TT", 5.0, 5, 0.4)], 51).passed is True


def test_no_more_realisations_are_asked_for_than_a_run_accepts():
    assert checks.MOST_REALISATIONS == MAX_REALISATIONS
