"""Fits of maps that went through the estimator: as they come, from each kind of file, and in Cobaya."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import sacc

from cmbmaster import Bandpowers, Fit, InputError, InputWarning, Likelihood
from cmbmaster.formats.sacc import write_sacc
from cmbmaster.spectra.components import ordered_spectra
from cmbmaster.store.bandpowers import put_bandpowers
from cmbmaster.store.stores import write_store
from likelihood import mock_experiments
from likelihood.mock_maps import GHZ, PERFECT, Experiment, truth_of
from likelihood.whole_skies import ELL, THEORY, Sky
from support import FALSE_ALARM, threshold

SMALL = Experiment(nside=16, edges=(8, 20, 32), radius_deg=110, noise=10)
OPTIONS = {"cosmology": ["r"], "foregrounds": ["dust"], **THEORY}
BB = {"bands": [{"spectra": ["BB"]}]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    SMALL.workspace.write_sacc(folder, SMALL.edges, frequencies=GHZ)
    with write_store(folder / "bandpowers.zarr", {}) as store:
        put_bandpowers(store, SMALL.result)
    return folder


def test_a_wrong_gain_efficiency_and_angle_are_found_in_maps():
    wrong = {"gain": 1.02, "polarisation_efficiency": 0.8, "angle_deg": 6.0}
    experiment = replace(SMALL, noise=0.5)
    (dl,) = experiment.mocks(np.random.default_rng(1), 1, calibration=wrong)
    fit = experiment.fit(replace(experiment.result, Dl=dl), calibration={"f150": list(PERFECT)})
    best = fit.best_fit()
    errors = dict(zip(fit.names, np.sqrt(np.diag(best.covariance)), strict=True))
    for name, truth in truth_of(fit, calibration=wrong).items():
        assert best.values[name] == pytest.approx(truth, abs=threshold(len(errors)) * errors[name]), name
    assert all(abs(wrong[kind] - PERFECT[kind]) > 10 * errors[f"f150.{kind}"] for kind in wrong)
    assert best.pte > FALSE_ALARM


def test_the_windows_tell_eb_from_be():
    """Against the estimator's own response to a sky whose nine spectra all differ."""
    system = SMALL.workspace._solve(SMALL.edges, None, None, "Dl")[1].system
    cl = np.random.default_rng(0).normal(size=(9, SMALL.lmax + 1))
    expected = system.predict(np.array([cl] * 6))[1][:, system.bins.reported]
    sky = dict(zip(ordered_spectra(3), cl, strict=True))
    for name, row in zip(sky, expected, strict=True):
        bands = SMALL.result.select(pairs=[("f095", "f150")], spectra=[name])
        excess = [sky[each] - sky[each[::-1]] for each in ("ET", "BT", "BE")]
        np.testing.assert_allclose(bands.predict(sky) + np.tensordot(bands.reversed_windows, excess), row)


@pytest.mark.parametrize("name", ["bandpowers.zarr", "bandpowers.sacc.fits"])
def test_a_file_with_every_window_gives_the_same_fit(folder, name):
    direct, loaded = SMALL.fit(cosmology=["r"]), Fit.load(folder / name, frequencies=GHZ, **OPTIONS)
    values = truth_of(direct, r=0.1)
    assert loaded.form == "hamimeche_lewis"
    assert loaded.log_likelihood(values) == pytest.approx(direct.log_likelihood(values), abs=1e-3)
    assert (loaded.bandpowers.reversed_windows is None) == name.endswith("fits")


@pytest.mark.slow
def test_the_layouts_of_mflike_and_bbpower_give_the_same_fit(folder):
    values = truth_of(SMALL.fit(cosmology=["r"]))
    loaded = Fit.load(folder / "mflike.sacc.fits", **OPTIONS)
    assert loaded.form == "gaussian"
    direct = SMALL.fit(cosmology=["r"], form="gaussian")
    assert loaded.log_likelihood(values) == pytest.approx(direct.log_likelihood(values), abs=1e-3)

    others = {name: folder / f"bbpower_{name}.sacc.fits" for name in ("noise", "fiducial")}
    loaded = Fit.load(folder / "bbpower.sacc.fits", sacc=others, **BB, **OPTIONS)
    direct = SMALL.fit(cosmology=["r"], **BB)
    assert loaded.form == "hamimeche_lewis"
    np.testing.assert_allclose(loaded.bandpowers.noise, direct.bandpowers.noise)
    values = truth_of(direct)
    residuals = [(fit.bandpowers.Dl - fit.predict(values)) / fit.bandpowers.error for fit in (loaded, direct)]
    np.testing.assert_allclose(*residuals, atol=1e-4)


def foreign_file(path, change=lambda file: None):
    """The C_ell of `Sky`, as another program might write them."""
    sky, file = Sky(), sacc.Sacc()
    bands = sky.bandpowers()
    for name, ghz in zip(sky.names, sky.ghz, strict=True):
        nu = ghz * np.array([0.999, 1, 1.001])
        file.add_tracer("NuMap", name, spin=2, nu=nu, bandpass=np.array([0, 1.0, 0]), ell=ELL, beam=1 + 0 * ELL)
    to_cl = 2 * np.pi / (bands.ell_eff * (bands.ell_eff + 1))
    for rows in np.arange(30).reshape(6, 5):
        window = sacc.BandpowerWindow(ELL, (bands.windows[rows, -1] * to_cl[rows, None]).T)
        pair = str(bands.map_a[rows[0]]), str(bands.map_b[rows[0]])
        file.add_ell_cl("cl_bb", *pair, bands.ell_eff[rows], (bands.Dl * to_cl)[rows], window=window)
    file.add_covariance(bands.covariance * np.outer(to_cl, to_cl))
    change(file)
    file.save_fits(str(path))
    return path


def test_another_programs_file_is_read_once_it_is_known_what_it_holds(tmp_path):
    path = foreign_file(tmp_path / "theirs.fits")
    with pytest.raises(InputError, match=r"theirs\.fits: SACC does not say"):
        Fit.load(path, **OPTIONS)
    fit = Fit.load(path, sacc={"holds": "Cl"}, **OPTIONS)
    assert fit.best_fit().values == pytest.approx(Sky().truth, rel=1e-3)
    assert np.array_equal(fit.bandpowers.ell_max, Sky().bandpowers().ell_max)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: setattr(file, "covariance", None), "it has no covariance"),
        (lambda file: [setattr(each, "map_unit", "K_CMB") for each in file.tracers.values()], "is in K_CMB"),
        (lambda file: [setattr(point, "data_type", "galaxy_density_cl") for point in file.data], "no CMB spectra"),
    ],
)
def test_a_file_that_cannot_be_fitted_is_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        Fit.load(foreign_file(tmp_path / "theirs.fits", change), sacc={"holds": "Cl"}, **OPTIONS)


def test_what_is_no_sacc_file_is_refused_and_a_sample_covariance_is_doubted(tmp_path):
    (tmp_path / "bands.csv").write_text("ell,Dl\n")
    with pytest.raises(InputError, match="cannot be read as a SACC file"):
        Fit.load(tmp_path / "bands.csv")
    sky = Sky()
    sampled = {"covariance_kind": "monte_carlo", "modelled_covariance": None}
    write_sacc(
        tmp_path / "few.fits",
        replace(sky.bandpowers(), **sampled, realisations=sky.mocks(np.random.default_rng(0), 60)),
    )
    with pytest.warns(InputWarning, match="60 realisations, and is taken as exact"):
        Fit.load(tmp_path / "few.fits", **sky.options)


ARRAYS = {
    "labels": [("a", "a", "TT"), ("a", "b", "TE")],
    "Dl": [1, 2],
    "covariance": np.eye(2),
    "windows": np.ones((2, 9)),
    "bins": [(2, 8), (2, 8)],
    "windows_on": "Dl",
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"labels": ["TT", "TE"]}, "two maps and a spectrum"),
        ({"labels": [("a", "a", "tt"), ("a", "b", "TE")]}, "not among the spectra"),
        ({"labels": [("b", "a", "ET"), ("a", "b", "TE")]}, "is there twice"),
        ({"Dl": [1, np.nan]}, "Dl: it is not finite"),
        ({"covariance": [1, 1]}, "covariance: it has shape"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"windows": np.ones((9, 2))}, "windows: it has shape"),
        ({"windows": {"TT": np.eye(2, 9)}}, "is zero from ell 2"),
        ({"bins": [(8, 2), (2, 8)]}, "first and last multipoles"),
        ({"windows_on": "D"}, "'Dl' or 'Cl'"),
        ({"noise": 0}, "noise: it has shape"),
    ],
)
def test_arrays_that_do_not_go_together_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        Bandpowers.from_arrays(**ARRAYS | change)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["bandpowers.zarr", "bandpowers.sacc.fits", "arrays"])
def test_cobaya_has_the_same_posterior(folder, source, monkeypatch):
    pytest.importorskip("cobaya", reason="install the cobaya extra to run this test")
    from cobaya.model import get_model
    from cobaya.theory import Theory

    class Tensors(Theory):
        params = {"r": None}  # noqa: RUF012

        def get_Cl(self, **units):
            tensors = self.current_state["params"]["r"] * THEORY["templates"]["r"]["BB"]
            return {name.lower(): cl + (name == "BB") * tensors for name, cl in THEORY["spectrum"].items()}

    monkeypatch.setattr(logging.root, "handlers", list(logging.root.handlers))  # Cobaya adds one
    priors = {"dust.beta": {"mean": 1.59, "sigma": 0.1}, "f150.gain": {"mean": 1, "sigma": 0.02}}
    options = {"foregrounds": ["dust"], "frequencies": GHZ, "priors": priors, **BB}
    bandpowers = SMALL.result if source == "arrays" else str(folder / source)
    likelihood = {"cmbmaster.likelihood.cobaya.Master": {"bandpowers": bandpowers, **options}}
    model = get_model({"likelihood": likelihood, "theory": {"tensors": Tensors}, "params": {"r": {"prior": [0, 3]}}})

    fit = SMALL.fit(cosmology=["r"], **options)
    names = ["r", "dust_amplitude", "dust_alpha", "dust_beta", "f150_gain"]
    assert list(model.parameterization.sampled_params()) == names
    points = [[0.01, 4, -0.4, 1.6, 1.0], [0.2, 5, -0.6, 1.5, 1.03]]
    found = [model.logpost(dict(zip(names, point, strict=True))) for point in points]
    assert np.diff(found) == pytest.approx(np.diff(fit.log_posterior(points)), abs=1e-6)
    assert np.isfinite(model.logpost(model.prior.reference()))


@pytest.mark.parametrize("estimate", ["bandpowers", "cross_only"])
def test_declared_errors_give_the_amplitude_that_likelihood_gives(estimate):
    experiment = mock_experiments.Experiment(maps=3, noise=1e-3, beam=0.02, nside=16)
    result = getattr(experiment.analyse(experiment.observe(np.random.default_rng(2))), estimate)
    for form in ("gaussian", "hamimeche_lewis"):
        log, error, chi2, _ = experiment.fit(Likelihood(result, form=form))
        best = Fit(result, spectrum=experiment.cl, form=form).best_fit()
        assert best.names[:3] == ("amplitude", "m0.gain", "m1.gain")
        assert np.log(best.point[0]) == pytest.approx(log, abs=0.1 * error)
        assert np.sqrt(best.covariance[0, 0]) / best.point[0] == pytest.approx(error, rel=0.1)
        assert best.chi2 < chi2
        assert best.pte > FALSE_ALARM
