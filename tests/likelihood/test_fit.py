"""Fits of whole skies, whose exact likelihood is known."""

import re
from dataclasses import replace

import healpy
import numpy as np
import pytest
from scipy import stats

from cmbmaster import Field, Fit, InputError, InputWarning, Likelihood, Workspace
from cmbmaster.likelihood.sampling import convergence_of
from cmbmaster.spectra.map_errors import DeclaredErrors, MapError
from likelihood.mock_maps import gaussian_alm
from likelihood.whole_skies import ELL, LENSING, SIX_BANDS, TENSORS, THEORY, TO_CL, Sky
from support import FALSE_ALARM, ROOT, threshold

SKY = Sky()
ONE_MAP = Sky(ghz=(150,), noise=(2e-3,), dust=0)
# With these the model is linear in its parameters, and has no edge.
LINEAR = {"r": {"min": -9}, "dust.amplitude": {"min": -99}, "dust.alpha": -0.42, "dust.beta": 1.59}


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def test_hamimeche_lewis_is_exact_on_the_whole_sky(rng):
    measured = SKY.draw(rng, 1)[0]
    fit = SKY.fit(SKY.in_bands(measured - SKY.noise_power))
    assert fit.form == "hamimeche_lewis"

    def exact(sky):
        laws = map(stats.wishart, sky.modes, (sky.signal + sky.noise_power) / sky.modes[:, None, None])
        return sum(law.logpdf(matrix) for law, matrix in zip(laws, measured, strict=True))

    other = replace(SKY, r=0.2, dust=1.0)
    found = fit.log_likelihood(other.truth) - fit.log_likelihood(SKY.truth)
    assert found == pytest.approx(exact(other) - exact(SKY), rel=1e-5)


def test_crosses_of_splits_get_an_offset_that_keeps_the_form_right(rng):
    """Two splits of a noisy map. Their cross-spectrum plus the noise is often negative, and is hardly skewed."""
    sky = Sky(ghz=(150, 150), noise=(0.1, 0.1), dust=0, fsky=0.004)
    mocks = sky.draw(rng, 300)[..., 0, 1]
    signal, noise = sky.signal[:, 0, 0], sky.noise_power[:, 0, 0] / 2
    result = replace(
        replace(ONE_MAP, fsky=0.004).bandpowers(),
        noise=0 * noise,
        split_noise=noise,
        modelled_covariance=np.diag(2 * ((signal + noise) ** 2 + noise**2) / sky.modes),
    )
    fit = Fit(result, cosmology=["r"], **THEORY)
    (blocks,) = fit._form._blocks
    np.testing.assert_allclose(signal + blocks.offset.ravel(), np.hypot(signal + noise, noise))
    assert is_fair(fit.trial(mocks, {"r": 0.03}))


def test_hamimeche_lewis_is_unbiased_for_quiet_maps_with_different_masks(rng, recwarn):
    """Their spectra differ by far more than those of whole skies would, for which the published form is made."""
    nside, lmax, count, edges = 16, 40, 200, range(4, 35, 6)
    dl = {name: np.full(len(ELL), level) for name, level in {"TT": 1000, "EE": 0.5, "BB": 0.01, "TE": 8}.items()}
    cl = {name: values * TO_CL for name, values in dl.items()}
    x, _, z = healpy.pix2vec(nside, np.arange(12 * nside**2))
    masks = z > 0.3, 0.9 * z + 0.436 * x > 0.35

    def observe():
        sky = healpy.alm2map(gaussian_alm(rng, dl, lmax), nside)
        return [sky + 0.04 * np.sqrt([[1], [2], [2]]) * rng.normal(size=sky.shape) for _ in masks]

    options = {"rms_uk": 0.04, "apodise_deg": 20, "pixel_window": False}
    fields = [Field(values, 1.0 * mask, **options) for values, mask in zip(observe(), masks, strict=True)]
    workspace = Workspace(fields, lmax=lmax, theory=cl, realisations=(observe() for _ in range(count)))
    result = workspace.bandpowers(edges)
    fit = Fit(result, spectrum=cl, form="hamimeche_lewis")

    def bias():
        """The mean slope of χ² at the truth over its scatter, which is the amplitude's bias in σ."""
        skies = (np.tile(fit.predict({"amplitude": each}), (count, 1)) for each in (0.999, 1.001))
        below, above = (np.sum(fit._form.misfit(sky, result.realisations) ** 2, axis=1) for sky in skies)
        return np.mean(below - above) / np.std(below - above)

    limit = threshold(1) / np.sqrt(count)
    assert abs(bias()) < limit
    fit._form._shift[:] = 0
    assert abs(bias()) > limit


def test_bb_alone_may_marginalise_a_maps_whole_calibration_and_is_told_what_it_cannot_measure():
    kinds = ["gain", "polarisation_efficiency", "angle_deg"]
    with pytest.warns(InputWarning) as said:
        fit = SKY.fit(calibration={"f150": kinds})
    product, sign = (str(each.message) for each in said)
    assert "only the product of f150.gain and f150.polarisation_efficiency" in product
    assert "f150.angle_deg, and cannot tell its sign" in sign
    best = fit.best_fit().values
    assert best["f150.gain"] * best["f150.polarisation_efficiency"] == pytest.approx(1, abs=1e-3)
    assert best["r"] == pytest.approx(SKY.r, abs=1e-3)


@pytest.mark.parametrize("form", ["gaussian", "lognormal", "chi2", "hamimeche_lewis"])
@pytest.mark.parametrize("covariance", ["exact", "realisations", "realisations and a term"])
def test_the_posterior_is_the_likelihood_that_likelihood_gives(form, covariance, rng, recwarn):
    result = ONE_MAP.bandpowers(ONE_MAP.mocks(rng, 1)[0])
    if covariance != "exact":
        result = replace(result, modelled_covariance=None, realisations=ONE_MAP.mocks(rng, 30))
    if covariance.endswith("term"):
        result = result.with_added(1e-3 * np.outer(result.Dl, result.Dl))
    grid = np.array([0.0, 0.03, 0.3])
    others = dict.fromkeys(("TT", "TE", "EE"), 0 * ELL)
    likelihood = Likelihood(result, form=form)
    expected = np.array([likelihood.log_likelihood(others | {"BB": (LENSING + r * TENSORS) * TO_CL}) for r in grid])
    fit = Fit(result, cosmology=["r"], form=form, **THEORY)
    np.testing.assert_allclose(np.diff(fit.log_posterior(grid[:, None])), np.diff(expected), rtol=1e-9)
    assert fit.log_likelihood({"r": 0.3}) == pytest.approx(expected[-1])


def linear_solution(fit, data):
    """The least-squares parameters of a linear fit for `data` (..., band), and their covariance."""
    origin = fit.predict(dict.fromkeys(fit.names, 0))
    design = np.transpose(
        [fit.predict(dict(zip(fit.names, row, strict=True))) - origin for row in np.eye(len(fit.names))]
    )
    weighted = np.linalg.solve(fit.bandpowers.covariance, design)
    covariance = np.linalg.inv(design.T @ weighted)
    return (data - origin) @ weighted @ covariance, covariance


def test_a_linear_fit_has_the_least_squares_solution(rng):
    data = SKY.mocks(rng, 1)[0]
    fit = SKY.fit(data, form="gaussian", priors=LINEAR)
    mean, covariance = linear_solution(fit, data)
    error = np.sqrt(np.diag(covariance))
    posterior = fit.sample()
    assert np.abs((posterior.best.point - mean) / error).max() < 1e-3
    assert posterior.best.pte == pytest.approx(stats.chi2.sf(posterior.best.chi2, len(data) - 2), abs=1e-4)
    np.testing.assert_allclose(posterior.best.residuals, data - fit.predict(posterior.best.values))

    table = posterior.summary()
    assert list(table) == ["parameter", "best", "mean", "error", "lower_95", "upper_95"]
    assert list(table.parameter) == ["r", "dust.amplitude"]
    unit = threshold(8) * error / np.sqrt(posterior.convergence.independent_samples)
    assert np.all(np.abs(table["mean"] - mean) < unit)
    assert np.all(np.abs(table.error - error) < unit)
    for column, sign in (("lower_95", -1), ("upper_95", 1)):  # such a quantile scatters 2.7 times as much as the mean
        assert np.all(np.abs(table[column] - mean - sign * 1.96 * error) < 2.7 * unit)
    assert (posterior.doubts, posterior.edges) == ([], {})


def test_a_seed_decides_the_chain_and_a_short_one_says_so():
    fit = ONE_MAP.fit(foregrounds=[])
    with pytest.warns(InputWarning, match="has not converged"):
        first, again, other = (fit.sample(seed=seed, most_steps=12) for seed in (3, 3, 4))
    assert np.array_equal(first.samples, again.samples)
    assert not np.array_equal(first.samples, other.samples)
    assert not first.convergence.converged


def test_the_test_of_convergence_measures_the_autocorrelation_and_sees_a_drift(rng):
    chain = rng.normal(size=(1000, 256, 1))
    for step in range(1, len(chain)):
        chain[step] = 0.9 * chain[step - 1] + np.sqrt(1 - 0.9**2) * chain[step]
    found = convergence_of(chain, ("x",), 1000)
    assert found.autocorrelation_steps == pytest.approx(19, rel=threshold(1) * np.sqrt(2 / 255))
    assert found.converged
    assert not convergence_of(chain + np.linspace(0, 0.5, 1000)[:, None, None], ("x",), 1000).converged
    assert not convergence_of(chain[:200], ("x",), 1000).converged


@pytest.mark.parametrize(
    ("sky", "priors", "message"),
    [
        (SKY, {"r": {"max": 0.04}, "dust.beta": 1.59}, "The posterior of r reaches the upper edge"),
        (SKY, {"dust.amplitude": {"max": 1}, "dust.beta": 1.59}, "press dust.amplitude against its prior's edge at 1"),
    ],
)
def test_a_fit_that_leans_on_an_edge_says_so(sky, priors, message):
    with pytest.warns(InputWarning) as caught:
        sky.fit(priors=priors | {"dust.alpha": -0.42}, form="gaussian").sample()
    assert any(message in str(each.message) for each in caught)


def test_an_upper_limit_on_r_is_no_doubt():
    posterior = replace(ONE_MAP, r=0).fit(foregrounds=[], form="gaussian").sample()
    sigma = np.sqrt(posterior.best.covariance[0, 0])
    assert (posterior.doubts, posterior.edges, posterior.columns["lower_95"][0]) == ([], {"r": "lower"}, 0)
    assert posterior.columns["upper_95"][0] == pytest.approx(1.96 * sigma, abs=threshold(1) * 1.9 * sigma / 50)


def test_an_amplitude_that_is_not_detected_keeps_its_flat_prior():
    """The walkers move in its root. Without the Jacobian its mean would be 0.48 σ, and not 0.80."""
    known = {"dust.alpha": -0.42, "dust.beta": 1.59}
    fit = replace(SKY, dust=0).fit(cosmology=[], priors=known | {"r": 0.03}, form="gaussian")
    posterior = fit.sample()
    sigma = np.sqrt(posterior.best.covariance[0, 0])
    assert posterior.mean[0] / sigma == pytest.approx(np.sqrt(2 / np.pi), abs=threshold(1) * 0.6 / 50)
    np.testing.assert_allclose(posterior.log_posterior[:9], fit.log_posterior(posterior.samples[:9]), atol=1e-9)


def test_a_declared_gain_is_counted_once():
    result = ONE_MAP.bandpowers()
    term = 4 * 0.05**2 * np.outer(result.Dl, result.Dl)
    declared = DeclaredErrors([MapError(("f150",), np.full((1, len(ELL)), 0.05))], term)
    spectrum = {"BB": (LENSING + 0.03 * TENSORS) * TO_CL}
    statistical = Fit(result, spectrum=spectrum).best_fit().covariance[0, 0]
    for calibration in (None, {"f150": ["gain"]}):
        fit = Fit(
            replace(result.with_added(term), declared_errors=declared), spectrum=spectrum, calibration=calibration
        )
        assert fit.names == ("amplitude", "f150.gain")
        assert fit.best_fit().covariance[0, 0] == pytest.approx(statistical + 4 * 0.05**2, rel=0.01)


def test_priors_can_be_tied_and_correlated():
    gain = {"mean": 1, "sigma": 0.02}
    priors = LINEAR | {"f095.gain": gain, "f150.gain": gain, "f220.gain": "f150.gain"}
    fit = SKY.fit(priors=priors, prior_correlations={("f095.gain", "f150.gain"): 0.8})
    values = {"r": 0.03, "dust.amplitude": 4, "f095.gain": 1.01, "f150.gain": 0.98}
    np.testing.assert_allclose(fit.predict(values)[-5:], 0.98**2 * fit.bandpowers.Dl[-5:], rtol=1e-6)
    law = stats.multivariate_normal([1, 1], 0.02**2 * np.array([[1, 0.8], [0.8, 1]]))
    points = [[0.03, 4, 1.01, 0.98], [0.03, 4, 1, 1]]
    sums = [fit.log_likelihood(dict(zip(fit.names, point, strict=True))) + law.logpdf(point[2:]) for point in points]
    assert np.diff(fit.log_posterior(points)) == pytest.approx(np.diff(sums))
    assert SKY.fit(priors=fit.priors).priors == fit.priors


def is_fair(trial, index=0):
    """Whether a parameter's bias and coverage in a `trial` are within what its number of realisations allows."""
    limit = threshold(3)
    for probability in (0.68, 0.95):
        error = np.sqrt(probability * (1 - probability) / len(trial))
        if abs(trial.coverage(probability)[index] - probability) > limit * error:
            return False
    return abs(trial.bias[index]) < limit * trial.bias_error[index]


def test_a_trial_has_the_posteriors_of_a_linear_fit(rng):
    mocks = SKY.mocks(rng, 100)
    fit = SKY.fit(form="gaussian", priors=LINEAR)
    trial = fit.trial(mocks, {"r": 0.03, "dust.amplitude": 4})
    means, covariance = linear_solution(fit, mocks)
    error = np.sqrt(np.diag(covariance))
    assert np.abs((trial.best - means) / error).max() < 0.01
    worth = trial.independent_samples[:, None]
    assert np.abs((trial.mean - means) / error * np.sqrt(worth)).max() < threshold(means.size)
    assert np.abs(trial.rank - stats.norm.cdf(trial.truth, means, error)).max() < threshold(means.size) * 0.05
    np.testing.assert_allclose(trial.sigma, error, rtol=0.04)


def test_a_trial_of_a_results_own_realisations_finds_what_is_wrong_with_them(rng):
    sky = replace(ONE_MAP, r=0.0)
    mocks = sky.mocks(rng, 300)

    def trial(realisations):
        result = replace(sky.bandpowers(), realisations=realisations)
        return Fit(result, cosmology=["r"], priors={"f150.gain": {"mean": 1, "sigma": 0.1}}, **THEORY).trial()

    mean = sky.bandpowers().Dl
    assert is_fair(trial(mocks))
    assert not is_fair(trial(mocks + 0.004 * sky.tophats @ TENSORS))
    assert not is_fair(trial(mean + 1.7 * (mocks - mean)))


def test_a_realisation_is_tried_against_the_covariance_of_the_others(rng):
    result = replace(ONE_MAP.bandpowers(), modelled_covariance=None, realisations=ONE_MAP.mocks(rng, 12))
    form = Fit(result, cosmology=["r"], form="gaussian", **THEORY)._form
    residual = result.realisations[4] - result.fiducial
    chi2 = residual @ np.linalg.solve(np.cov(np.delete(result.realisations, 4, axis=0).T), residual)
    misfit = form.misfit(result.fiducial[None], result.realisations[[4]], np.array([4]))
    assert np.sum(misfit**2) == pytest.approx(12 * np.log1p(chi2 / 11))


@pytest.mark.slow
def test_a_trial_agrees_with_chains(rng):
    sky = replace(SKY, synchrotron=1.0)  # too faint to measure, so that the posterior is far from Gaussian
    mocks, priors = sky.mocks(rng, 3), {"r": {"min": -3}, "synchrotron.beta": -3.1}
    truth = sky.truth | {"synchrotron.amplitude": 1, "synchrotron.alpha": -0.6, "dust_synchrotron.correlation": 0}
    trial = sky.fit(priors=priors).trial(np.repeat(mocks, 8, axis=0), truth)
    for index, mock in enumerate(mocks):
        posterior, same = sky.fit(mock, priors=priors).sample(), slice(8 * index, 8 * index + 8)
        unit = threshold(9) * np.sqrt(1 / trial.independent_samples[same].sum() + 1 / 2500)
        assert trial.mean[same, 0].mean() == pytest.approx(posterior.mean[0], abs=unit * posterior.error[0])
        assert trial.error[same, 0].mean() == pytest.approx(posterior.error[0], rel=unit)
        assert trial.rank[same, 0].mean() == pytest.approx(np.mean(posterior["r"] < sky.r), abs=unit / 2)


@pytest.mark.slow
def test_six_bands_converge(rng):
    posterior = SIX_BANDS.fit(SIX_BANDS.mocks(rng, 1)[0], cosmology=["r", "A_lens"]).sample()
    assert posterior.convergence.converged
    assert posterior.convergence.steps < 1000
    assert posterior.best.pte > FALSE_ALARM


def test_cmb_only_bands_are_those_of_a_joint_linear_fit(rng):
    data = SKY.mocks(rng, 1)[0]
    fit = SKY.fit(data, priors=LINEAR)
    found = fit.cmb_only()
    of_dust = fit.predict({"r": 0, "dust.amplitude": 1}) - fit.predict({"r": 0, "dust.amplitude": 0})
    design = np.column_stack([np.tile(np.eye(5), (6, 1)), of_dust])
    weighted = np.linalg.solve(fit.bandpowers.covariance, design)
    covariance = np.linalg.inv(design.T @ weighted)
    expected, error = (covariance @ weighted.T @ data)[:5], np.sqrt(np.diag(covariance))[:5]

    bands, unit = found.bandpowers, threshold(10) / np.sqrt(found.convergence.independent_samples)
    assert np.abs((bands.Dl - expected) / error).max() < unit
    assert np.abs((bands.covariance - covariance[:5, :5]) / np.outer(error, error)).max() < 1.5 * unit
    np.testing.assert_allclose(bands.predict({"BB": TENSORS * TO_CL}), SKY.tophats @ TENSORS)
    lite = Fit(bands, cosmology=["r"], priors={"r": {"min": -9}}, **THEORY).best_fit()
    whole = SKY.fit(data, priors=LINEAR, form="gaussian").best_fit()
    assert lite.point[0] == pytest.approx(whole.point[0], abs=unit * np.sqrt(whole.covariance[0, 0]))


def test_bands_without_noise_are_gaussian_and_other_forms_are_refused():
    result = replace(SKY.bandpowers(), noise=np.full(30, np.nan))
    assert Fit(result, **SKY.options).form == "gaussian"
    with pytest.raises(InputError, match="needs the noise of the bands"):
        Fit(result, **SKY.options, form="hamimeche_lewis")
    crosses = [{"pairs": [["f095", "f150"], ["f150", "f220"], ["f095", "f220"]]}]
    assert SKY.fit(bands=crosses).form == "gaussian"
    with pytest.raises(InputError, match="the auto-spectra and every cross-spectrum"):
        SKY.fit(bands=crosses, form="hamimeche_lewis")


def test_a_foreground_of_the_cmbs_colour_needs_a_closed_prior_for_cmb_only_bands():
    class Grey:
        def priors(self, survey):
            return {"grey.amplitude": {"min": 0}}

        def terms(self, values, survey):
            yield "BB", values["grey.amplitude"][:, None, None], 1e-3 * survey.ell / 80

    for fit in (SKY.fit(foregrounds=["dust", Grey()]), ONE_MAP.fit(foregrounds=[Grey()])):
        with pytest.raises(InputError, match=r"cannot be told from grey\.amplitude"):
            fit.cmb_only()
    known = {"grey.amplitude": {"min": -99, "mean": 0, "sigma": 5}}
    bands = ONE_MAP.fit(foregrounds=[Grey()], priors=known).cmb_only().bandpowers
    added = np.diag(bands.covariance - ONE_MAP.bandpowers().covariance)
    np.testing.assert_allclose(added, (5e-3 * bands.ell_eff / 80) ** 2, rtol=threshold(1) * np.sqrt(2 / 2500))


def test_a_theory_of_ones_own_can_be_exchanged_for_another():
    class Tensors:
        priors = {"ratio": {"min": -1, "max": 1}}  # noqa: RUF012

        def __init__(self, lensing):
            self.lensing = lensing

        def __call__(self, values):
            return {"BB": (self.lensing * LENSING + values["ratio"][:, None] * TENSORS) * TO_CL}

    rough = Fit(ONE_MAP.bandpowers(), cosmology=Tensors(0.9), form="gaussian")
    posterior, exact = rough.sample(), rough.with_theory(Tensors(1))
    weighted = posterior.reweighted(exact.log_posterior(posterior.samples) - posterior.log_posterior)
    limit = threshold(1) * posterior.error[0] * np.sqrt(np.mean(weighted.weights**2) / 2500)
    assert abs(weighted.mean[0] - 0.03) < 2 * limit < abs(posterior.mean[0] - 0.03)
    assert exact.best_fit().values == pytest.approx({"ratio": 0.03}, rel=1e-3)


@pytest.mark.slow
def test_the_examples_run_with_cambs_templates(reference, capsys):
    sky = replace(SKY, edges=(30, 65, 100, 135, 170))
    result = replace(sky.bandpowers(), realisations=sky.mocks(np.random.default_rng(0), 20))
    names = {"result": result, "frequencies": sky.options["frequencies"]}
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs/fits.md").read_text(), re.S)
    for example in examples:
        if "cmbmaster.Fit(" in example:
            exec(example, names)
    assert "coverage_95" in capsys.readouterr().out
    assert "free_free.amplitude" in names["fit"].names

    theory, ell = names["fit"].theory, np.arange(30, 170)
    lensing = np.loadtxt(reference / "spectra/planck2018_bestfit.theory_cl")[ell - 2, 4]
    np.testing.assert_allclose(theory.lensing["BB"][ell], lensing * TO_CL[ell], rtol=0.02)
    tensors = np.loadtxt(reference / "bkp/bkp_templates.txt")[ell, 2]  # of a slightly different cosmology
    np.testing.assert_allclose(theory.tensors["BB"][ell], tensors * TO_CL[ell], rtol=0.05)
