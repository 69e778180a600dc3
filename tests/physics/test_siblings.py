"""Sibling realisations against independent ones, through the workflow."""

import re
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy import stats

from cmbmaster.checks.realisations import sibling_worth
from cmbmaster.config.experiment import Experiment
from cmbmaster.config.scans import SatelliteScan
from cmbmaster.errors import InputWarning
from cmbmaster.inputs import batch_sizes
from cmbmaster.inputs.streams import siblings
from cmbmaster.instrument.scans import make_scan
from cmbmaster.likelihood.forms import Gaussian
from cmbmaster.pipeline import request
from cmbmaster.store.stores import Store
from support import FALSE_ALARM, assert_consistent, bias_in_sigma, merged, result_of, run_here, threshold
from surveys import EDGES, SCAN, survey
from validation import claims

NOISY = {
    "beam": {"fwhm_arcmin": 150},
    "noise": {"net_uk_sqrt_s": 400, "knee_hz": 0.03},
}  # so that noise makes the errors
SHORT = {**SCAN, "segment_samples": 2400, "duration_days": 0.25, "year_days": 0.125, "precession_period_days": 0.013}


@pytest.fixture(scope="module", autouse=True)
def dear_draws():
    """So few samples are drawn too quickly to be worth sharing."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(siblings, "draw_cost", lambda *_: 10)
        yield


def study(folder, counts, **changes):
    base = survey(folder, data={"simulate": {"scan": SHORT}}, detectors={"A": NOISY})
    monte_carlo = {"signal": 16, "ranges": 0, "per_job": 400, "siblings": True, **counts}
    return merged(base, {"monte_carlo": monte_carlo, **changes})


def flags(folder):
    source, rng = (
        make_scan(SatelliteScan(**SHORT).model_dump(mode="json"), {"A": (0, 0)}, "ecliptic"),
        np.random.default_rng(0),
    )
    with h5py.File(folder / "flight.h5", "w") as file:
        file.attrs.update(sample_rate_hz=SHORT["sample_rate_hz"], frame="ecliptic", units="uK")
        for segment in source.segments:
            read = source.read(segment, "A")
            gaps = np.convolve(rng.random(len(read.lon_deg)) < 0.005, np.ones(10), "same") > 0
            columns = {"lon_deg": read.lon_deg, "lat_deg": read.lat_deg, "signal": rng.normal(0, 560, len(gaps))}
            for name, values in (columns | {"flags": gaps}).items():
                file[f"{segment}/A/{name}"] = values
    return {"data": {"simulate": None, "tod": {"file": str(folder / "flight.h5")}}}


CASES = {
    "flags": flags,
    "splits and shared noise": lambda folder: {
        "data": {"simulate": {"scan": {"duration_days": 0.5}}},
        "detectors": {"B": NOISY},
        "correlated_noise": {"air": {"noise": {"net_uk_sqrt_s": 300, "knee_hz": 0.05, "slope": 2}}},
        "splits": {"a": {"detectors": ["A"], "time": "first_half"}, "b": {"detectors": ["B"]}},
    },
    "glitches": lambda folder: {
        "detectors": {"A": {"glitches": {"rate_hz": 0.01, "amplitude_uk": 4000, "decay_s": 2}}}
    },
    "gls": lambda folder: {"mapmaker": {"kind": "gls", "tolerance": 1e-3}, "filters": []},
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_bias_and_covariance_are_those_of_independent_draws(case, tmp_path):
    config = study(tmp_path, {"noise": 128, "signal_noise": 320}, **CASES[case](tmp_path))
    shared = result_of(config, tmp_path).select()
    run_here(merged(config, {"name": "alone", "seed": 2, "monte_carlo": {"siblings": False}}), tmp_path)
    alone = claims.bandpowers(tmp_path / "results/alone", "w", EDGES, tmp_path / "results/survey").select()  # one F
    assert alone.draws is None
    assert len(shared.draws.starts) < 170  # two to a draw, in a split of few segments
    assert shared.noise_worth.draws < 80
    assert 0.8 * 320 < shared.worth <= len(shared.realisations) == 320

    assert_consistent(bias_in_sigma(shared))
    assert_consistent((shared.noise - alone.noise) / np.hypot(shared.error_noise, alone.error_noise))
    # Whitened by their mean, the two covariances differ element by element as two Wishart draws do.
    whiten = np.linalg.inv(np.linalg.cholesky((shared.covariance + alone.covariance) / 2))
    difference, size = whiten @ (shared.covariance - alone.covariance) @ whiten.T, len(shared)
    chi2 = np.sum(difference**2) / 2 / (1 / shared.worth + 1 / alone.worth)
    assert stats.chi2.sf(chi2, size * (size + 1) / 2) > FALSE_ALARM
    # As accurate as asked: each variance has 31 degrees of freedom, and pairs of maps may share their scatter.
    ratio = np.mean(np.log(shared.error_noise / alone.error_noise)[alone.error_noise > 0])
    assert ratio < threshold(1) * np.sqrt(1 / 31 / 4)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("siblings")
    config = study(folder, {"signal": 4, "noise": 60, "signal_noise": 70})
    return config, folder, result_of(config, folder)


def test_the_jobs_their_order_and_stored_maps_change_only_rounding(small, tmp_path, caplog):
    config, _, expected = small
    caplog.set_level("INFO")
    changed = merged(config, {"monte_carlo": {"per_job": 25, "store_maps": False}})
    run_here(changed, tmp_path, order=lambda store: store[::-1])
    found = result_of(changed, tmp_path)
    assert re.search(
        r"the sky without samples in 18 streams; .*25 siblings of \d draws, signed in the maps", caplog.text
    )
    for name in ("Dl", "error", "error_noise", "realisations"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-5 * expected.noise.max())


def test_the_worth_is_stored_shown_and_used(small):
    _, folder, result = small
    batch = Store(folder / "results/survey/realisations/noise/000000-000059.zarr")
    assert batch.shape("maps")[0] == result.noise_worth.siblings > 60 > result.noise_worth.draws
    assert set(batch["realisation"]) == set(range(60))
    noise, ensemble = sibling_worth(result.select(), {"noise": 60})
    assert f"from {result.noise_worth.draws} draws stand for 60" in noise.text
    assert f"worth {result.worth} for the covariance" in ensemble.text

    copies = replace(result, realisations=result.realisations[np.searchsorted(result.draws.draw, result.draws.draw)])
    assert copies.worth < 35
    dof = copies.worth - len(copies)
    student = stats.multivariate_t(copies.Dl, copies.covariance * (copies.worth - 1) / dof, df=dof)
    assert Gaussian(copies)(3 * copies.fiducial) == pytest.approx(student.logpdf(3 * copies.fiducial))


def test_a_new_window_or_more_realisations_repeat_nothing(small, tmp_path):
    config, folder, _ = small
    shutil.copytree(folder / "results", tmp_path / "results")
    changes = {"windows": {"v": {**config["windows"]["w"], "apodise_deg": 10}}, "monte_carlo": {"noise": 65}}
    ran, _ = run_here(merged(config, changes), tmp_path)
    assert [stage for stage in ran if stage in ("siblings", "signal", "noise", "signal_noise")] == ["noise"]


def test_a_folder_of_independent_realisations_keeps_them_unless_siblings_are_asked_for(tmp_path, monkeypatch):
    config = study(tmp_path, {"signal": 4, "noise": 20, "signal_noise": 0})
    unset = merged(config, {"monte_carlo": {"siblings": None}})
    assert "siblings" not in run_here(unset, tmp_path)[0]  # so few samples are drawn as release 1.0 drew them
    monkeypatch.setattr(request, "_SAMPLES_FOR_SIBLINGS", 0)
    assert run_here(unset, tmp_path)[0] == []
    shutil.rmtree(tmp_path / "results/survey/realisations")
    assert run_here(unset, tmp_path)[0] == []
    assert {"siblings", "noise"} <= set(run_here(config, tmp_path)[0])
    assert run_here(unset, tmp_path)[0] == []


def test_siblings_are_kept_once_the_data_are_deleted(tmp_path, monkeypatch):
    monkeypatch.setattr(request, "_SAMPLES_FOR_SIBLINGS", 1)
    config = study(tmp_path, {"signal": 4, "noise": 20, "signal_noise": 0, "siblings": None}, **flags(tmp_path))
    assert "siblings" in run_here(config, tmp_path)[0]
    (tmp_path / "flight.h5").unlink()
    with pytest.warns(InputWarning, match="is not here"):
        assert run_here(config, tmp_path)[0] == []


def test_many_beams_stay_on_the_fast_path_and_give_the_maps_of_one_pass(tmp_path, monkeypatch, caplog):
    detectors = {name: merged(NOISY, {"beam": {"fwhm_arcmin": 150 + 9 * n}}) for n, name in enumerate("ABCDEF")}
    config = study(tmp_path, {"signal": 2, "noise": 2, "signal_noise": 8, "siblings": False}, detectors=detectors)
    config["data"]["simulate"]["scan"]["segment_samples"] = 21600
    caplog.set_level("INFO")
    monkeypatch.setattr(batch_sizes, "BATCH_BYTES", 4 * 60 * 12 * 32**2)  # room for four skies of two beams
    maps = []
    for name in ("in_turn", "at_once"):
        caplog.clear()
        run_here(config | {"name": name}, tmp_path, until=["signal_noise"])
        maps.append(Store(tmp_path / f"results/{name}/realisations/signal_noise/000000-000007.zarr")["maps"])
        assert ("the sky without samples in 12 streams" in caplog.text) == (name == "in_turn")
        monkeypatch.setattr(Experiment, "maps_add_up", False)
    assert np.std(maps[0] - maps[1]) < 1e-5 * maps[1].std()
