"""Fits of CAMB's parameters. The quick tests put a toy in CAMB's place, on which a chain can be run directly."""

import math

import numpy as np
import pytest
import yaml

from cmbmaster import Bandpowers, Fit, InputError, InputWarning
from cmbmaster.config.fits import OF_CAMB, OF_TEMPLATES, FitRecipe
from cmbmaster.likelihood.boltzmann import USUAL, Boltzmann
from cmbmaster.likelihood.theories import AMPLITUDES, PLANCK_2018
from support import threshold
from test_docs import blocks

LMAX = 600
ELL = np.arange(LMAX + 201)
TO_CL = np.where(ELL > 1, 2 * np.pi / np.maximum(ELL * (ELL + 1), 1), 0)
TRUTH = {"H0": 74.0, "omch2": 0.1, "logA": 3.2}  # several of `Boltzmann.steps` from where the search starts


def measured(cl, spectra=("TT", "EE", "TE"), fsky=0.3):
    """Bands that equal a sky's `cl`, with the variance of a fraction of the sky."""
    bins = np.array([(low, low + 29) for low in range(31, LMAX, 30)])
    inside = ((bins[:, :1] <= ELL) & (bins[:, 1:] >= ELL))[:, : LMAX + 1] / 30
    dl = {name: inside[:, 2:] @ (cl[name][2 : LMAX + 1] / TO_CL[2 : LMAX + 1]) for name in cl}
    variances = [(dl[x + x] * dl[y + y] + dl[x + y] ** 2) / (fsky * 30 * bins.sum(axis=1)) for x, y in spectra]
    return Bandpowers.from_arrays(
        [("a", "a", name) for name in spectra for _ in bins],
        np.concatenate([dl[name] for name in spectra]),
        np.diag(np.concatenate(variances)),
        np.tile(inside, (len(spectra), 1)),
        bins=np.tile(bins, (len(spectra), 1)),
        windows_on="Dl",
    )


class Toy:
    """Acoustic peaks that move and change their height with the parameters. `ripple` is what no polynomial follows."""

    ripple = 0.0
    calls = 0

    def scale(self, h0, omch2):
        return (h0 / 67) ** 0.2 * (omch2 / 0.12) ** 0.1

    def __call__(self, values):
        h0, omch2, log_a = (np.reshape(values[name], (-1, 1)) for name in TRUTH)
        x = ELL[2:] * self.scale(h0, omch2) / 95
        envelope = 80 * np.exp(log_a - (x * omch2) ** 2) * (1 + self.ripple * np.sin(40 * h0))
        height = 1 / (1 + 5 * omch2)
        dl = {"TT": 1 + height * np.cos(2 * x), "EE": 0.01 * x * (1.2 - np.cos(2 * x)), "BB": 1e-5 * x**2}
        dl["TE"] = 0.03 * height * np.sin(2 * x)
        return {name: np.pad(envelope * each * TO_CL[2:], ((0, 0), (2, 0))) for name, each in dl.items()}

    def bandpowers(self):
        return measured({name: cl[0] for name, cl in self(TRUTH).items()})


@pytest.fixture
def toy(monkeypatch):
    toy = Toy()

    def parts(camb, points, quickly=False):
        toy.calls += len(points)
        return np.stack(list(toy(dict(zip(camb.names, points.T, strict=True))).values()), axis=1)[:, None]

    monkeypatch.setattr(Boltzmann, "parts", parts)
    monkeypatch.setattr(Boltzmann, "log_acoustic_scale", lambda camb, points: np.log(toy.scale(*points.T[:2])))
    return toy


def test_the_posterior_is_that_of_the_exact_theory(toy):
    fit = Fit(toy.bandpowers(), cosmology=list(TRUTH))
    assert toy.calls == 0
    posterior = fit.sample(samples=500)
    assert posterior.exactness.holds
    assert toy.calls == fit.theory.calls < 60
    assert np.all(np.abs(posterior.best.point - list(TRUTH.values())) < 0.05 * posterior.error)

    some = posterior.samples[::10]
    change = fit.with_theory(toy).log_posterior(some) - fit.log_posterior(some)
    assert change.std() < 0.05  # so no mean is off by more σ


@pytest.mark.slow
def test_another_prior_needs_new_calls_only_if_it_leaves_the_expansion(toy):
    bands = toy.bandpowers()
    first = Fit(bands, cosmology=list(TRUTH))
    error = math.sqrt(first.best_fit().covariance[0, 0])
    calls = toy.calls
    for prior in ({"mean": TRUTH["H0"] + error, "sigma": error}, TRUTH["H0"]):
        near = Fit(bands, cosmology=first.theory, priors={"H0": prior})
        assert near.sample(samples=100).exactness.holds
        assert near.theory is first.theory
    assert toy.calls == calls

    far = Fit(bands, cosmology=first.theory, priors={"H0": 60.0})
    exact = far.with_theory(toy).best_fit()
    assert np.all(np.abs(far.best_fit().point - exact.point) < 0.1 * np.sqrt(np.diag(exact.covariance)))
    assert toy.calls > calls

    with pytest.warns(InputWarning) as warned:  # where the first expansion is forced on it
        assert far.with_theory(first.theory).sample(samples=100).exactness.outside > 0.9
    assert any("expansion of CAMB is not good enough" in str(each.message) for each in warned)


@pytest.mark.slow
def test_a_theory_that_no_polynomial_follows_is_reported(toy):
    bands, toy.ripple = toy.bandpowers(), 0.005
    fit = Fit(bands, cosmology=list(TRUTH))
    with pytest.warns(InputWarning, match="expansion of CAMB is not good enough"):
        posterior = fit.sample(samples=100)
    assert fit.theory.degree == 3
    assert posterior.exactness.scatter > 0.3


def test_the_weights_undo_an_error_that_the_exact_calls_find(toy, monkeypatch):
    bands, exact = toy.bandpowers(), Boltzmann.parts
    error = math.sqrt(Fit(bands, cosmology=list(TRUTH)).best_fit().covariance[2, 2])
    offset = 0.05 * error  # of logA, in the calls that the polynomial is fitted to
    monkeypatch.setattr(
        Boltzmann, "parts", lambda camb, points, quickly=False: exact(camb, points) * math.exp(offset * quickly)
    )
    fit = Fit(bands, cosmology=list(TRUTH))
    posterior = fit.sample(samples=1000)
    moved = posterior.mean[2] - posterior["logA"].mean()
    by_chance = threshold(1) * posterior.exactness.scatter * error * math.sqrt(2 / 1000)
    assert moved == pytest.approx(offset, abs=by_chance)
    assert by_chance < offset / 2


def test_the_trial_and_the_cmb_only_bands_use_the_expansion(toy):
    bands = toy.bandpowers()
    fit = Fit(bands, cosmology=list(TRUTH))
    np.testing.assert_allclose(np.sort(fit.cmb_only().bandpowers.Dl), np.sort(bands.Dl), rtol=1e-6)
    calls = toy.calls
    noise = np.random.default_rng(0).normal(size=(10, len(bands))) * bands.error
    trial = fit.trial(bands.Dl + np.vstack([noise, -noise]), TRUTH)
    assert np.abs(trial.bias).max() < 0.1  # in pairs of opposite noise only the model's curvature is left
    assert toy.calls == calls


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cosmology": ["H0", "omch"]}, "Did you mean omch2"),
        ({"cosmology": ["H0", "amplitude"]}, "Use logA"),
        ({"cosmology": ["As", "logA"]}, "set the same thing"),
        ({"cosmology": ["H0", "thetastar"]}, "set the same thing"),
        ({"cosmology": ["TCMB"], "priors": {"TCMB": {"min": 2}}}, "needs a min and a max"),
        ({"cosmology": ["hubble"], "priors": {"hubble": {"min": 2, "max": 3}}}, "CAMB refuses hubble = 2.5"),
        ({"cosmology": ["H0"], "camb": {"m_nu": 0.1}}, "CAMB refuses .*m_nu"),
        ({"cosmology": ["H0"], "camb": [0.1]}, "give a mapping"),
        ({"cosmology": ["H0"], "spectrum": {"TT": ELL}}, "Remove them"),
    ],
)
def test_bad_input_is_refused_before_any_spectrum_is_computed(options, message):
    with pytest.raises(InputError, match=message):
        Fit(Toy().bandpowers(), **options)


def test_camb_takes_every_usual_parameter_and_the_config_knows_them():
    assert (tuple(AMPLITUDES), tuple(USUAL)) == (OF_TEMPLATES, OF_CAMB)
    for name, (prior, _) in USUAL.items():
        Boltzmann.of({name: prior}, None, 100, ["TT"])


@pytest.mark.parametrize("camb", [None, {"lmax": 300}])
def test_camb_goes_far_enough_for_bb(camb):
    theory = Boltzmann.of({"ns": USUAL["ns"][0]}, camb, 100, ["BB"])
    assert theory.settings()["lmax"] == theory.settings(quickly=True)["lmax"] >= 2000


@pytest.mark.slow
def test_camb_itself_gives_back_the_parameters_of_a_sky():
    """The sky is from a plain call, which shares no transfer functions and has its own tensors."""
    import camb

    truth = {"H0": 71.0, "As": 2.0e-9, "r": 0.1, "A_lens": 1.0}
    sky = PLANCK_2018 | {"H0": 71.0, "As": 2.0e-9, "r": 0.1, "nt": 0, "WantTensors": True, "max_l_tensor": 1500}
    results = camb.get_results(camb.set_params(**sky, max_eta_k_tensor=3000, lmax=2500, lens_potential_accuracy=1))
    cl = results.get_total_cls(CMB_unit="muK", raw_cl=True).T
    bands = measured(dict(zip(("TT", "EE", "BB", "TE"), cl, strict=True)), ("TT", "EE", "TE", "BB"), fsky=0.1)
    posterior = Fit(bands, cosmology=list(truth)).sample(samples=500)
    assert posterior.exactness.holds
    assert posterior.best.chi2 < 0.01
    assert np.all(np.abs(posterior.best.point - list(truth.values())) < 0.1 * posterior.error)


def test_the_example_of_the_docs(toy):
    (example,) = (block for block in blocks("fits.md", "python") if "first.theory" in block)
    names = {"result": toy.bandpowers()}
    exec(example.replace(".sample()", ".sample(samples=100)"), names)
    assert names["second"].theory is names["first"].theory
    (config,) = (yaml.safe_load(block) for block in blocks("fits.md", "yaml") if "ombh2" in block)
    assert FitRecipe(**config["fits"]["lcdm"]).varies_camb
