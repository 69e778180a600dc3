"""Declared errors of gain, efficiency and beam, which are parameters of the likelihood and of the null tests."""

import shutil
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import cmbmaster
from cmbmaster import InputWarning, Likelihood
from cmbmaster.spectra.map_errors import DeclaredErrors, MapError, Scaling
from cmbmaster.store.bandpowers import put_bandpowers, read_bandpowers
from cmbmaster.store.stores import Store, write_store
from likelihood.mock_experiments import Experiment
from likelihood.test_kinds import modelled
from likelihood.test_likelihood import ELL, LEVEL, sky
from map_files import map_run, table, write
from support import FALSE_ALARM, request_for, run_here, threshold

QUIET = Experiment(nside=16, beam=0.02)


def assert_right(fits):
    """The pulls of the amplitude are unit Gaussians, and the χ² have their degrees of freedom."""
    best, error, chi2, dof = np.transpose(fits)
    pulls, limit = best / error, threshold(3)
    assert abs(pulls.mean()) < limit / np.sqrt(len(pulls))
    assert abs(pulls.var() - 1) < limit * np.sqrt(2 / len(pulls))
    assert abs(chi2.sum() - dof.sum()) < limit * np.sqrt(2 * dof.sum())


@pytest.mark.parametrize(
    ("experiment", "forms"),
    [
        (QUIET, ["gaussian", "lognormal"]),
        (Experiment(nside=16, maps=1, noise=0, gain=0.1, beam=0.04, masked=False), ["chi2"]),
        pytest.param(Experiment(nside=16, noise=0), ["gaussian"], marks=pytest.mark.slow),
        pytest.param(Experiment(polarised=True, efficiency=0.05, beam=0.02), ["gaussian"], marks=pytest.mark.slow),
        pytest.param(replace(QUIET, covariance="hybrid", realisations=100), ["gaussian"], marks=pytest.mark.slow),
    ],
)
def test_mock_experiments_give_unbiased_fits_and_the_right_chi_squared(experiment, forms):
    rng = np.random.default_rng(1)
    results = [experiment.analyse(experiment.observe(rng)).bandpowers for _ in range(25)]
    warnings.simplefilter("error", InputWarning)  # such maps must not be taken for different frequencies
    for form in forms:
        assert_right([experiment.fit(Likelihood(result, form=form)) for result in results])


def test_the_covariance_holds_the_second_moments_of_quiet_maps():
    """The spectra of a and b with the gain g are (1, g, g²) times one sky's. Quadrature over g gives their moments."""
    ell, gain = np.arange(33), 0.05
    cl = (ell > 1) / (ell + 1.0) ** 2
    values = np.random.default_rng(0).normal(size=12 * 16**2)
    fields = [
        cmbmaster.Field(values, np.ones_like(values), name=name, gain_error=error, pixel_window=False)
        for name, error in (("a", 0), ("b", gain))
    ]
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        result = cmbmaster.Workspace(fields, theory={"TT": cl}).bandpowers([8, 16, 24])
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    factors = np.repeat((1 + gain * nodes[:, None]) ** np.arange(3), 2, axis=1)
    expected = sum(
        weight * (np.outer(f, f) * result.modelled_covariance + np.outer(*[(f - 1) * result.fiducial] * 2))
        for weight, f in zip(weights / weights.sum(), factors, strict=True)
    )
    # These are a, the part of b that is of first order in g - 1, and (a - b)². The first order gives the last none.
    parts = np.kron([[1, 0, 0], [-1, 1, 0], [1, -2, 1]], np.eye(2))
    found, expected = (parts @ each @ parts.T for each in (result.covariance, expected))
    scale = np.sqrt(np.diag(expected))
    np.testing.assert_allclose((found - expected) / np.outer(scale, scale), 0, atol=1e-4)


def test_a_fit_with_the_covariance_alone_is_unbiased():
    """Its χ² has a long tail, so the maps' errors are 1σ. To first order the amplitude would be near zero."""
    experiment, rng = Experiment(nside=16), np.random.default_rng(1)
    pulls, chi2 = [], []
    for _ in range(12):
        a, b = experiment.observe(rng, 0.0)
        result = experiment.analyse([a, (1 + np.hypot(0.01, 0.02)) * b]).bandpowers
        weights = np.linalg.solve(result.covariance, result.theory)
        pulls.append(weights @ (result.Dl - result.theory) / np.sqrt(weights @ result.theory))
        chi2.append((result.Dl - result.theory) @ np.linalg.solve(result.covariance, result.Dl - result.theory))
    assert abs(np.mean(pulls)) < threshold(1) / np.sqrt(len(pulls))
    assert stats.chi2.sf(sum(chi2), len(chi2) * len(result)) > FALSE_ALARM


def test_null_tests_and_the_reports_chi_squared_allow_for_what_is_declared_and_no_more():
    rng, count = np.random.default_rng(2), 20
    analyses = [QUIET.analyse(QUIET.observe(rng)) for _ in range(count)]
    nulls = [test for each in analyses for test in each.null_tests]
    assert stats.chi2.sf(sum(test.chi2 for test in nulls), sum(test.dof for test in nulls)) > FALSE_ALARM
    for each in analyses[:3]:
        (note,) = [check for check in each.model_checks() if check.name == "Data against the theory"]
        assert note.value == pytest.approx(Likelihood(each.bandpowers).chi_squared(QUIET.cl)[0], rel=1e-3)

    a, b = QUIET.observe(rng, 0.0)
    assert QUIET.analyse([a, 1.5 * b]).null_tests[0].pte < FALSE_ALARM


def with_gain(result, size):
    term = np.full((6, 6), (2 * size * LEVEL) ** 2)
    declared = DeclaredErrors([MapError(("m",), np.full((1, len(ELL)), size))], term)
    return replace(result.with_added(term), declared_errors=declared)


def test_the_likelihood_is_the_integral_over_a_gain():
    """The data are the fiducial, so the covariance stays as it is. Laplace's volume is that of the fiducial."""
    result = replace(modelled(), Dl=np.full(6, LEVEL))
    density = stats.multivariate_normal(result.Dl, result.covariance).pdf
    for amplitude in (0.8, 1.0, 1.3):
        expected, _ = integrate.quad(
            lambda g, a=amplitude: stats.norm.pdf(g) * density(np.full(6, a * LEVEL * (1 + 0.01 * g) ** 2)),
            -9,
            9,
            epsabs=0,
        )
        found = Likelihood(with_gain(result, 0.01)).log_likelihood(sky(amplitude))
        assert found == pytest.approx(np.log(expected), abs=0.04)


def test_other_added_terms_stay_in_the_covariance():
    result, other = replace(modelled(), Dl=np.full(6, LEVEL)), np.diag(np.arange(6.0) * 300)
    expected = Likelihood(with_gain(replace(result, modelled_covariance=result.covariance + other), 0.05))
    found = Likelihood(with_gain(result, 0.05).with_added(other))
    assert found.log_likelihood(sky(1.4)) == pytest.approx(expected.log_likelihood(sky(1.4)))


@pytest.mark.parametrize("form", ["gaussian", "lognormal"])
def test_a_theory_far_from_the_data_has_a_finite_likelihood_that_falls_away(form):
    likelihood = Likelihood(QUIET.analyse(QUIET.observe(np.random.default_rng(3))).bandpowers, form=form)
    for amplitudes in ([1, 0.5, 0.1, 0.01], [1, 2, 10, 100]):
        curve = [likelihood.log_likelihood({"TT": amplitude * QUIET.cl["TT"]}) for amplitude in amplitudes]
        assert np.isfinite(curve).all()
        assert (np.diff(curve) < 0).all()


def test_the_cross_only_estimate_is_scaled_by_the_mean_over_its_pairs():
    errors = [MapError(("a",), np.full((1, 3), 0.1)), MapError(("a", "b"), np.full((1, 3), 0.2), True)]
    declared = DeclaredErrors(errors, np.zeros((1, 1)), [("a", "b"), ("a", "c")])
    scaling, by_ell = Scaling(declared, [("cross", "cross", "TE")]), np.full((1, 3), 1 / 3)
    expected, slopes = scaling(np.ones(2), by_ell)
    assert expected == pytest.approx(1.1 * (3 * 1.2 + 1) / 4)  # only T of a with E of c escapes the efficiency
    assert slopes[0] == pytest.approx([0.1 * (3 * 1.2 + 1) / 4, 1.1 * 3 * 0.2 / 4])


def test_the_lognormal_form_warns_of_quiet_maps_with_no_declared_errors():
    result = replace(QUIET.analyse(QUIET.observe(np.random.default_rng(3), 0.0)).bandpowers, added_covariance=None)
    with pytest.warns(InputWarning, match="so quiet that the sky cancels"):
        Likelihood(result, form="lognormal")


def as_release_1_1_wrote(path, monte_carlo_errors=False):
    """Rewrite a store of bandpowers without what later releases added to it."""
    result, attrs = replace(read_bandpowers(path), declared_errors=None, sky_of=None), Store(path).attrs
    shutil.rmtree(path)
    with write_store(path, {}) as store:
        put_bandpowers(store, result)
        store.attrs.update(upstream=attrs["upstream"], monte_carlo_errors=monte_carlo_errors)


@pytest.mark.slow
def test_a_runs_stores_hold_its_errors_and_those_of_1_1_find_them(tmp_path):
    experiment = Experiment(nside=16)
    ell, values = np.arange(33), experiment.observe(np.random.default_rng(4), 0.0)
    np.savetxt(tmp_path / "true.txt", np.column_stack([ell, experiment.cl["TT"]]), header="ell TT")
    maps = {
        name: {"file": write(tmp_path / f"{name}.fits", table({"T": gain * each}, "uK"))}
        | {"noise": {"rms_uk": float(experiment.rms)}}
        for name, gain, each in zip("ab", (1, 1.03), values, strict=True)
    }
    covariance = {"kind": "analytic", "instrument": [{"maps": "b", "gain": 0.02}]}
    config = map_run(tmp_path, maps, 16, "T", covariance=covariance, binnings={"b": {"edges": [8, 14, 20, 26]}})
    config["sky"]["spectrum"] = {"file": str(tmp_path / "true.txt"), "quantity": "Cl", "units": "uK2"}
    config["sky"]["pixel_window"] = False
    assert "declared_errors_fitted" in request_for(config, tmp_path).corrected
    run_here(config, tmp_path)

    folder = tmp_path / "results/maps/bandpowers/w/b"
    paths = [folder / "bandpowers.zarr", folder / "cross_only.zarr"]
    chi2, dof = Likelihood.load(paths[0]).chi_squared(experiment.cl)
    assert stats.chi2.sf(chi2, dof) > FALSE_ALARM
    assert float((folder / "null_tests.csv").read_text().split(",")[-1]) > FALSE_ALARM
    rebinned = cmbmaster.load(tmp_path / "results/maps").rebin([8, 14, 20, 26])
    assert Likelihood(rebinned).chi_squared(experiment.cl)[0] == pytest.approx(chi2)

    for path in paths:
        expected = Likelihood.load(path).log_likelihood(experiment.cl)
        as_release_1_1_wrote(path)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert Likelihood.load(path).log_likelihood(experiment.cl) == pytest.approx(expected)
    with pytest.warns(InputWarning, match="only as a first-order term"):
        Likelihood.load(shutil.copytree(paths[0], tmp_path / "moved.zarr"))
    as_release_1_1_wrote(paths[0], monte_carlo_errors=True)
    with pytest.warns(InputWarning, match="only as a first-order term"):
        Likelihood.load(paths[0])


def test_a_declared_gain_does_not_put_the_fiducial_far_from_the_data():
    experiment = Experiment(maps=1, noise=0, gain=0.3)
    (values,) = experiment.observe(np.random.default_rng(5), 0.0)
    for gain, passes in ((1.3, True), (3, False)):
        checks = experiment.analyse([gain * values]).model_checks()
        assert [check.passed for check in checks if check.name == "Fiducial sky"] == [passes]
