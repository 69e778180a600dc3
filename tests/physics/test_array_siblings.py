"""An array's sibling realisations against independent ones, through the workflow."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from arrays import array_config, horns, opened
from cmbmaster.inputs.streams import shares, siblings, thinning
from cmbmaster.inputs.streams.processing import streams_to_map
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument.siblings import worth_for_mean
from cmbmaster.pipeline import request
from cmbmaster.store.draws import read_draws
from support import FALSE_ALARM, assert_consistent, merged, request_for, run_here

NOISE = {"net_uk_sqrt_s": 30, "knee_hz": 0.01}
FILTERS = [{"kind": "pair_difference"}, {"kind": "common_mode", "fields": "T"}, {"kind": "polynomial", "order": 1}]


@pytest.fixture(autouse=True)
def dear_draws(monkeypatch):
    """So few samples are drawn too quickly to be worth sharing."""
    monkeypatch.setattr(siblings, "draw_cost", lambda *_: 1000)


def study(folder, noise, detectors, **changes):
    counts = {"signal": 2, "ranges": 0, "noise": noise, "signal_noise": 0, "per_job": noise, "siblings": True}
    config = array_config(folder, filters=FILTERS, atmosphere={"rms_uk": 1000}, monte_carlo=counts)
    return merged(merged(config | {"detectors": detectors}, {"windows": {"w": {"min_hits": 1}}}), changes)


def made(config, folder, until="noise"):
    """The store of all the noise realisations, or that of their spectra."""
    folder.mkdir(exist_ok=True)
    run_here(config, folder, until=[until])
    kind = "noise" if until == "noise" else "spectra/w/noise"
    return opened(folder, f"realisations/{kind}/000000-{config['monte_carlo']['noise'] - 1:06d}")


@pytest.mark.parametrize("scatter", [0, pytest.param(1e-7, marks=pytest.mark.slow)], ids=["mapped once", "in each"])
def test_siblings_are_the_same_in_shares_and_their_pickup_has_no_sign(scatter, tmp_path):
    config = study(tmp_path, 10, horns(3, noise=NOISE))
    whole = made(config, tmp_path / "whole")
    usable = opened(tmp_path / "whole", "setup/coverage")["usable"][0]
    maps = whole["maps"][..., usable]
    draws = read_draws(whole)
    assert len(draws.starts) < 10 <= len(maps)

    pickup = [{"amplitude_uk": 1e3, "period_deg": 10, "scatter": scatter}]
    config = study(tmp_path, 10, merged(horns(3, noise=NOISE), {"h1A": {"pickup": pickup}}), shares={"segments": 5})
    picked_up = made(config, tmp_path / "cut")["maps"][..., usable] - maps
    assert picked_up.std() > 0.1 * maps.std()
    assert np.abs(picked_up - picked_up[0]).max() < 1e-3 * maps.std()


@pytest.mark.slow
def test_a_folder_of_independent_realisations_is_kept_and_extended(tmp_path, monkeypatch):
    config = study(tmp_path, 6, horns(3, noise=NOISE), monte_carlo={"siblings": None}, shares={"segments": 5})
    assert "siblings" not in run_here(config, tmp_path, until=["noise"])[0]
    monkeypatch.setattr(request, "_ARRAY_SAMPLES_FOR_SIBLINGS", 0)
    assert run_here(config, tmp_path, until=["noise"])[0] == []
    more = merged(config, {"monte_carlo": {"noise": 8}})
    assert set(run_here(more, tmp_path, until=["noise"])[0]) <= {"validate", "realisation_share", "noise"}
    shutil.rmtree(tmp_path / "results")
    assert "siblings" in run_here(config, tmp_path, until=["noise"])[0]


@pytest.mark.slow
def test_large_data_are_planned_on_their_first_segments_and_keep_their_siblings(tmp_path, monkeypatch):
    """With a plate, a plugin, and no noise but the atmosphere."""
    monkeypatch.setattr(shares, "LARGE_SAMPLES", 1)
    monkeypatch.setattr(shares, "_ARRAY_PILOT_SEGMENTS", 8)
    shutil.copy(Path(__file__).with_name("user_plugins.py"), tmp_path)
    plugin = {"kind": "plugin", "plugin": "user_plugins:remove_running_mean", "options": {"seconds": 300}}
    detectors = horns(3, noise=None)
    config = study(tmp_path, 10, detectors, filters=[{"kind": "demodulate"}, plugin], shares={"segments": 2})
    config = merged(config, {"data": {"simulate": {"hwp_hz": 0.04, "scan": {"field": {"days": 3}}}}})
    assert read_draws(made(config, tmp_path)).are_shared
    assert len(set(opened(tmp_path, "setup/siblings").labels("segment"))) == 8

    longer = merged(config, {"data": {"simulate": {"scan": {"field": {"days": 4}}}}})
    stages, _ = run_here(longer, tmp_path, until=["noise"])
    assert "siblings" not in stages
    assert stages.count("realisation_share") <= stages.count("pointing_share") < 4


def test_the_pilots_few_detectors_have_the_weight_and_the_white_noise_of_all(tmp_path, monkeypatch):
    monkeypatch.setattr(thinning, "KEPT_ROUTES", 2)
    detectors = horns(7, noise=NOISE)
    splits = {"one": {"detectors": ["h0A", "h0B"]}}
    config = study(tmp_path, 10, detectors, filters=FILTERS[:1], splits=splits)
    run_here(config, tmp_path, until=["coverage", "noise_model"])
    request = request_for(config, tmp_path)
    timeline = Timeline(request.config, opened(tmp_path, "setup/pointing"), request.files)
    streams = streams_to_map(timeline, opened(tmp_path, "setup/coverage"), opened(tmp_path, "setup/noise_model"))
    scaled, indices = thinning.thinned(timeline, streams)
    chosen = [scaled[index] for index in indices]
    assert len(chosen) == len(streams) * 3 // 7
    for index in (0, 1):
        sums = [
            np.sum([[s.weight, s.weight**2 * s.noise.power(np.ones(1))[0]] for s in some if index in s.maps], axis=0)
            for some in (streams, chosen)
        ]
        np.testing.assert_allclose(*sums)


def band_powers(store):
    """(realisation, band): TT, EE and BB in wide bands of ell."""
    spectra = store["pseudo_cl_w"].reshape(len(store["pseudo_cl_w"]), -1, store["pseudo_cl_w"].shape[-1])[:, :3]
    return np.add.reduceat(spectra[..., :60], [12, 24, 36, 48], axis=-1).reshape(len(spectra), -1).astype(float)


@pytest.mark.slow
def test_a_family_is_worth_what_a_pilot_on_some_detectors_says(tmp_path, monkeypatch):
    monkeypatch.setattr(thinning, "KEPT_ROUTES", 8)
    config = study(tmp_path, 480, horns(12, noise=NOISE), data={"simulate": {"scan": {"segment_samples": 1200}}})
    store = made(config, tmp_path / "shared", "noise_spectrum")
    plan = opened(tmp_path / "shared", "setup/siblings")
    size, worth = plan.attrs["families"]["noise"][-1]
    independent = merged(config, {"monte_carlo": {"noise": 128, "siblings": False}})
    alone = band_powers(made(independent, tmp_path / "alone", "noise_spectrum"))

    shared = band_powers(store)
    families = [family for family in np.split(shared, read_draws(store).starts[1:]) if len(family) == size]
    means = np.mean(families, axis=1)
    error = np.sqrt(means.var(axis=0, ddof=1) / len(means) + alone.var(axis=0, ddof=1) / len(alone))
    assert_consistent((means.mean(axis=0) - alone.mean(axis=0)) / error)

    # The logarithm of a variance of n values scatters by sqrt(2 / (n - 1)). Neighbouring bands share some modes.
    found = np.log(alone.var(axis=0, ddof=1) / means.var(axis=0, ddof=1)).mean()
    margin = stats.norm.isf(FALSE_ALARM) * np.sqrt((2 / (len(means) - 1) + 2 / (len(alone) - 1)) / (alone.shape[1] / 2))
    predicted = np.log(worth_for_mean(plan["correlation"], size)).mean()
    assert abs(found - predicted) < margin
    assert np.log(worth) < found + margin < np.log(size)  # so a family that was taken at its size would fail
