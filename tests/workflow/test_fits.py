"""From three mock frequencies to r, in the workflow."""

import contextlib
import re
import shutil
import sys

import healpy
import numpy as np
import pytest
import sacc
import xarray
import yaml

import cmbmaster
from cmbmaster.cli import main
from cmbmaster.pipeline import outcome
from cmbmaster.store.stores import Store
from fitted_runs import DUST_BB, DUST_BETA, DUST_SLOPE, GHZ, RMS_UK, three_frequencies
from likelihood.whole_skies import LENSING, TENSORS, THEORY, TO_CL
from support import ROOT, assert_consistent, jobs_in, merged, read_csv, run_here

pytestmark = pytest.mark.slow

R = 0.05
TRUTH = {"r": R, "dust.amplitude": DUST_BB, "dust.alpha": DUST_SLOPE, "dust.beta": DUST_BETA}
OF_ONE_FIT = {"fit_plan", "fit_chain", "fit_cmb", "fit_trial", "fit"}
DOCS = (ROOT / "docs/fits.md").read_text()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The config and the folder of a run that was finished without a fit, and was then given one."""
    folder = tmp_path_factory.mktemp("fits")
    config = three_frequencies(folder, R)
    run_here(merged(config, {"fits": None}), folder)
    stages, _ = run_here(config, folder, until=["report"])
    assert set(stages) == OF_ONE_FIT | {"estimator", "exports", "figures", "report"}
    return config, folder


@pytest.fixture
def copied(finished, tmp_path):
    config, folder = finished
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    return config, tmp_path


def pulls(folder, fit="r"):
    rows = read_csv(folder / "results/run/fits" / fit / "parameters.csv")
    return {row["parameter"]: (float(row["mean"]) - TRUTH[row["parameter"]]) / float(row["error"]) for row in rows}


def checks_of(store, fit="r"):
    return {check["name"]: check for check in Store(store).attrs["checks"] if check["binning"] == fit}


def test_r_and_the_dust_are_recovered_and_no_check_of_the_fit_fails(finished):
    _, folder = finished
    rows = read_csv(folder / "results/run/fits/r/parameters.csv")
    assert list(rows[0]) == ["parameter", "best", "mean", "error", "lower_95", "upper_95"]
    assert list(pulls(folder)) == list(TRUTH)
    assert_consistent(list(pulls(folder).values()))
    assert float(rows[0]["error"]) < R / 4  # so that r = 0 would have failed

    checks = checks_of(folder / "results/run/checks.zarr")
    assert len(checks) == 6
    assert all(check["passed"] for check in checks.values()), checks


def test_the_workflow_and_the_library_give_one_fit(finished):
    run = cmbmaster.load(finished[1] / "results/run")
    bands = [{"spectra": ["BB"], "lmin": 10}]
    fit = cmbmaster.Fit(run.bandpowers(), bands=bands, cosmology=["r"], foregrounds=["dust"], frequencies=GHZ, **THEORY)
    best, posterior = fit.best_fit(), run.posterior()
    assert run.fits == ["r"]
    assert np.abs((posterior.best.point - best.point) / posterior.error).max() < 0.02

    rows = read_csv(run.folder / "fits/r/best_fit.csv")
    np.testing.assert_allclose([float(row["Dl"]) for row in rows], fit.bandpowers.Dl, rtol=1e-8)
    assert np.abs(([float(row["residual"]) for row in rows] - best.residuals) / fit.bandpowers.error).max() < 0.02
    [summary] = read_csv(run.folder / "fits/r/summary.csv")
    assert float(summary["pte"]) == pytest.approx(best.pte, rel=0.01)


def test_the_cmb_only_bandpowers_have_no_dust(finished):
    run = cmbmaster.load(finished[1] / "results/run")
    cmb, truth = run.cmb_only(), {"BB": (LENSING + R * TENSORS) * TO_CL, "EE": THEORY["spectrum"]["EE"]}
    assert_consistent((cmb.Dl - cmb.predict(truth)) / cmb.error)
    dusty = run.bandpowers().select(spectra=["BB"], pairs=[("f150", "f150")])
    assert ((dusty.Dl - cmb.Dl) / cmb.error).min() > 5

    folder = run.folder / "fits/r"
    np.testing.assert_allclose([float(row["Dl"]) for row in read_csv(folder / "cmb_only.csv")], cmb.Dl, rtol=1e-8)
    np.testing.assert_allclose(sacc.Sacc.load_fits(str(folder / "cmb_only.sacc.fits")).covariance.dense, cmb.covariance)
    for store in folder.glob("*.zarr"):
        assert xarray.open_zarr(store).attrs["format_version"] == 1


def test_the_docs_open_the_results_and_getdist_agrees_with_the_table(copied):
    _, folder = copied
    names = {}
    with contextlib.chdir(folder):
        exec(re.search(r"```python\n(.*?)```", DOCS, re.S)[1], names)
    statistics = names["samples"].getMargeStats()
    for row in read_csv(folder / "results/run/fits/r/parameters.csv"):
        found = statistics.parWithName(row["parameter"])
        assert (found.mean, found.err) == pytest.approx((float(row["mean"]), float(row["error"])), rel=1e-6)


def test_the_page_and_the_last_lines_tell_of_the_fit(finished):
    config, folder = finished
    page = (folder / "results/run/report.html").read_text()
    for text in ("Fit r", "dust.beta", "flat from 0.8 to 2.4", "PTE", "Trial on 100 realisations", 'alt="triangle"'):
        assert text in page
    for link in re.findall(r'href="(fits/.*?)"', page):
        assert (folder / "results/run" / link).exists()
    with contextlib.chdir(folder):
        lines = outcome.results_of(jobs_in(config, folder), folder)
    assert lines[-2] == f"Parameters: {folder}/results/run/fits/r/parameters.csv"


def test_a_changed_prior_reruns_only_the_fit_and_one_that_cuts_the_posterior_is_found(copied):
    config, folder = copied
    narrow = merged(config, {"fits": {"r": {"priors": {"r": {"max": R / 4}}}}})
    stages, _ = run_here(narrow, folder, until=["validate", "report"])
    assert sorted(stages) == sorted(OF_ONE_FIT | {"report"})
    check = checks_of(folder / "results/run/checks.zarr")["Edges of the priors"]
    assert check["passed"] is False
    assert re.search(r"\br\b.*edge", check["text"])


def test_the_docs_fit_and_plugin_run_and_a_missing_foreground_is_found(copied, monkeypatch):
    config, folder = copied
    monkeypatch.setattr(sys, "path", list(sys.path))
    (folder / "my_sky.py").write_text(re.search(r"import numpy as np\n+class FreeFree.*?(?=\nfit =)", DOCS, re.S)[0])
    quick = {"templates": config["fits"]["r"]["templates"], "cmb_only": False, "trial": 0, "samples": 300}
    example = yaml.safe_load(re.search(r"```yaml\n(.*?)```", DOCS, re.S)[1])["fits"]["r"] | quick
    fits = {
        "own": example | {"foregrounds": ["dust", {"plugin": "my_sky:FreeFree"}]},
        "bare": example | {"foregrounds": [], "priors": {}},
    }
    _, warnings = run_here(config | {"fits": fits}, folder, until=["fit"])
    run = cmbmaster.load(folder / "results/run")
    own = run.posterior("own")
    assert own.names == ("r", "A_lens", "dust.amplitude", "dust.beta", "free_free.amplitude")
    assert own.best.pte > 1e-3
    assert checks_of(run.folder / "fits/bare/fit.zarr", "bare")["Goodness of fit"]["passed"] is False
    assert [text for text in warnings if "several frequencies" in text] == warnings
    assert [text[:11] for text in warnings] == ["fits.bare: "]
    with pytest.raises(cmbmaster.InputError, match="no CMB-only bandpowers"):
        run.cmb_only("own")


def test_a_foreground_of_the_cmbs_colour_leaves_a_note_and_no_cmb_only_bands(copied):
    config, folder = copied
    fit = {"bands": [{"spectra": ["TT"], "maps": ["f095"]}], "foregrounds": ["sources"], "trial": 0, "samples": 300}
    run_here(config | {"fits": {"tt": fit}}, folder, until=["report"])
    check = checks_of(folder / "results/run/checks.zarr", "tt")["CMB-only bandpowers"]
    assert check["passed"] is None
    assert "sources.amplitude" in check["text"]
    assert read_csv(folder / "results/run/fits/tt/cmb_only.csv") == []


def test_splits_with_bandpasses_and_a_declared_gain_give_r(tmp_path):
    config, rng = three_frequencies(tmp_path, R, seed=1), np.random.default_rng(2)
    for name, given in config["data"]["maps"].items():
        # Two splits whose mean is the map, and whose noise is independent.
        mean = healpy.read_map(tmp_path / given.pop("file"), field=None)
        half_difference = RMS_UK[name] * np.sqrt([[1], [2], [2]]) * rng.normal(size=mean.shape)
        given["splits"] = [f"{name}_{half}.fits" for half in "ab"]
        for file, values in zip(given["splits"], (mean + half_difference, mean - half_difference), strict=True):
            healpy.write_map(tmp_path / file, values, coord="G", column_units="uK", dtype=float)
        ghz = given.pop("frequency_ghz") * np.linspace(0.99, 1.01, 5)
        np.savetxt(tmp_path / f"{name}.txt", np.column_stack([ghz, [0, 1, 1, 1, 0]]))
        given["bandpass"] = {"file": f"{name}.txt"}
        del given["noise"]
    config["covariance"] = {"kind": "analytic", "instrument": [{"maps": ["f220"], "gain": 0.02}]}
    run_here(config, tmp_path, until=["fit"])

    posterior = cmbmaster.load(tmp_path / "results/run").posterior()
    assert posterior.names == (*TRUTH, "f220.gain")
    assert_consistent((posterior.mean - [*TRUTH.values(), 1]) / posterior.error)
    checks = checks_of(tmp_path / "results/run/fits/r/fit.zarr")
    assert "no signal+noise realisations" in checks["Bias of the fit"]["text"]
    assert False not in [check["passed"] for check in checks.values()]


def test_check_lists_the_fit_and_dust_with_one_frequency_stops_it_and_the_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    config = three_frequencies(tmp_path)
    (tmp_path / "good.yaml").write_text(yaml.safe_dump(config))
    assert main(["check", "good.yaml"]) == 0
    text = re.sub(" +", " ", capsys.readouterr().out)
    assert re.search(r"Fit r\n bands 30 bands of BB.*\n r flat from 0 to 3\n dust.amplitude.*\n time about", text, re.S)

    with monkeypatch.context() as patch:  # as for data that are too large to go through
        patch.setattr("cmbmaster.cli.check._obstacle", lambda plan, scratch: "too large")
        assert main(["check", "good.yaml"]) == 0
    assert "flat from 0 to 3" in capsys.readouterr().out

    config["fits"]["r"]["bands"] = [{"spectra": ["BB"], "maps": ["f150"]}]
    (tmp_path / "bad.yaml").write_text(yaml.safe_dump(config))
    assert main(["check", "bad.yaml"]) == 1
    assert "fits.r: foregrounds: dust cannot be told from the CMB with one frequency" in capsys.readouterr().err
    # The fit's check is done last of all the jobs that are ready.
    with pytest.raises(cmbmaster.InputError, match="one frequency"):
        run_here(config, tmp_path, until=["report"], order=lambda store: "fits" in store)
    assert not (tmp_path / "results/run/realisations").exists()
