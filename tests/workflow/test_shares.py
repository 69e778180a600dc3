"""Data in shares: the same result however they are cut, and more observations rerun only their own."""

import contextlib
from collections import Counter

import h5py
import numpy as np
import pytest

from arrays import array_config, horns, opened, write_files
from cmbmaster.errors import InputWarning
from cmbmaster.inputs.streams import shares as cutting
from cmbmaster.pipeline import division, resources
from cmbmaster.pipeline import shares as planning
from cmbmaster.pipeline.job_files import describe
from cmbmaster.pipeline.request import save_request
from robustness.studies import numbers, remade, stores
from support import jobs_in, merged, request_for, run_here, tiny_config

ARRAY = [{"kind": "pair_difference"}, {"kind": "common_mode", "order": 1, "fields": "T"}, {"kind": "polynomial"}]
FEW = {"signal": 4, "noise": 4, "signal_noise": 8, "ranges": 0, "tilted": 0, "fiducial": "theory", "per_job": 64}
NOISE = {"net_uk_sqrt_s": 130, "knee_hz": 0.02}


def flight(folder, **changes):
    """Twelve short segments."""
    parts = {"1dps": {"segments": 6}, "2dps": {"segments": 6}}
    scan = {"segment_samples": 8000, "parts": parts}
    return merged(
        tiny_config(folder, data={"simulate": {"scan": scan}}, monte_carlo=FEW, windows={"w": {"min_hits": 1}}), changes
    )


def files(folder, **changes):
    mock = array_config(folder, detectors=horns(5))
    write_files(mock, folder, np.random.default_rng(1).normal(0, 3, (3, 12 * 32**2)), noise_uk=10)
    detectors = {name: merged(each, {"offset_deg": None}) for name, each in mock["detectors"].items()}
    return merged(mock | {"data": {"tod": {"file": str(folder / "day*.h5")}}, "detectors": detectors}, changes)


def estimated(folder):
    actual = {"detectors": {name: {"noise": NOISE} for name in "AB"}}
    detectors = {name: {"noise": {"estimate": True, "per_segment": name == "B"}} for name in "AB"}
    return flight(folder, data={"simulate": {"actual": actual}}) | {"detectors": detectors}


STUDIES = {
    "siblings and splits": lambda folder: flight(
        folder,
        detectors={name: {"beam": {"fwhm_arcmin": 80}, "noise": NOISE} for name in "ABCD"},
        splits={"even": {"time": "even"}, "late": {"time": "second_half"}},
        monte_carlo={"siblings": True, "noise": 24, "signal_noise": 24, "ranges": 2, "tilted": 2},
    ),
    "an array with a plate": lambda folder: array_config(
        folder, filters=ARRAY, atmosphere={"rms_uk": 300}, data={"simulate": {"hwp_hz": 0.011}}
    ),
    "files": lambda folder: files(folder, filters=ARRAY, atmosphere={"rms_uk": 300}),
    "car": lambda folder: array_config(
        folder,
        sky={"nside": None, "car": {"resolution_arcmin": 90, "lon_deg": [45, 125], "lat_deg": [-66, 45]}},
        filters=[*ARRAY, {"kind": "kspace", "lx": 6}],
        windows={"w": {"disc": {"radius_deg": 16}}},
    ),
    "no stored maps": lambda folder: flight(folder, monte_carlo={"store_maps": False}),
    "gls": lambda folder: flight(folder, mapmaker={"kind": "gls"}, filters=[]),
    "estimated noise": estimated,
    "sign flips": lambda folder: flight(
        folder,
        sign_flips={"groups": 16},
        data={
            "simulate": {
                "scan": {
                    "segment_samples": 25000,
                    "sample_rate_hz": 3.1,
                    "parts": {"1dps": {"segments": 12}, "2dps": {"segments": 12}},
                }
            }
        },
        windows={"w": {"ellipse": {"a_deg": 10, "b_deg": 6}}},
        binnings={"b": {"edges": [30, 70, 110]}},
    ),
}
QUICK = ("siblings and splits", "an array with a plate")


def result(config, folder, name, **changes):
    (folder / name).mkdir()
    stages, _ = run_here(merged(config, changes), folder / name)
    return Counter(stages), numbers(folder / name), opened(folder / name, "setup/coverage")


def assert_same(found, expected):
    """To the rounding of single precision, in sums that are taken in another order."""
    known = np.isfinite(expected["error"])
    assert known.sum() >= 2
    for name in ("Dl", "error", "noise", "theory"):
        assert np.all(np.abs(found[name] - expected[name])[known] < 1e-3 * expected["error"][known]), name


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in STUDIES]
)
def test_the_result_is_the_same_however_the_data_are_cut(name, tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "FAN", 2)  # so that there are sums of sums
    config = STUDIES[name](tmp_path)
    stages, expected, coverage = result(config, tmp_path, "whole")
    assert not [stage for stage in stages if stage.endswith("_share")]
    stages, found, summed = result(config, tmp_path, "cut", shares={"segments": 3})
    assert stages["pointing_share"] >= 4 <= stages["coverage_share"]
    assert bool(stages["realisation_share"]) == (name != "gls")
    assert bool(stages["noise_share"]) == (name == "estimated noise")
    np.testing.assert_array_equal(summed["hits"], coverage["hits"])
    assert_same(found, expected)
    if name == "siblings and splits":
        assert "draw" in opened(tmp_path / "cut", "realisations/noise/000000-000023")
    left = list((tmp_path / "cut/results/tiny/shares").glob("*/signal_noise/*.zarr"))
    assert bool(left) == (name not in ("gls", "no stored maps"))


@pytest.fixture
def large(monkeypatch):
    """Data count as large, and siblings are planned on their first segments."""
    for name, value in (("LARGE_SAMPLES", 30_000), ("STRETCH_SAMPLES", 50_000), ("_PILOT_SEGMENTS", 8)):
        monkeypatch.setattr(cutting, name, value)
    monkeypatch.setattr(cutting, "_SAMPLES_PER_PIXEL", 0)
    monkeypatch.setattr(division, "LARGE_SAMPLES", 30_000)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["siblings and splits", "estimated noise"])
def test_large_data_are_cut_by_default_and_give_what_one_share_would(name, large, tmp_path):
    config = STUDIES[name](tmp_path)
    stages, found, _ = result(config, tmp_path, "cut")
    assert stages["pointing_share"] >= 4
    stages, expected, _ = result(config, tmp_path, "whole", shares={"samples": 1e9})
    assert not stages["pointing_share"]
    assert_same(found, expected)
    if name == "estimated noise":
        model = opened(tmp_path / "cut", "setup/noise_model")
        assert len(list((tmp_path / "cut/results/tiny/shares/noise").glob("*.zarr"))) == 2
        assert [len(model[f"estimate_{number}"]) for number in (0, 1)] == [2, 13]
        for fit in model.attrs["estimates"].values():
            assert fit["net_uk_sqrt_s"] == pytest.approx(130, rel=0.03)
    else:
        plan = opened(tmp_path / "cut", "setup/siblings")
        assert (plan.attrs["in_turn"], plan.shape("group")) == (True, (32,))
        assert plan.attrs["families"]["signal_noise"][0][0] > 1


def shares_remade(config, folder, before):
    run_here(config, folder)
    return {name.split("/")[1][:6] for name in remade(folder, before) if name.startswith("shares/")}


def test_more_days_of_a_mock_rerun_only_their_own_shares(tmp_path):
    config = array_config(tmp_path, filters=ARRAY, atmosphere={"rms_uk": 300}, shares={"segments": 4})
    config = merged(config, {"splits": {"odd": {"time": "odd"}}, "data": {"simulate": {"hwp_hz": 0.011}}})
    config["windows"]["w"]["min_hits"] = 1
    run_here(config, tmp_path)
    longer = merged(config, {"data": {"simulate": {"scan": {"field": {"days": 3}}}}})
    assert shares_remade(longer, tmp_path, stores(tmp_path)) == {"000002"}
    assert_same(numbers(tmp_path), result(longer, tmp_path, "afresh", shares=None)[1])


@pytest.mark.slow
def test_large_data_keep_their_siblings_when_more_come(large, tmp_path):
    config = flight(tmp_path, monte_carlo={"siblings": True, "noise": 24, "signal_noise": 24, "per_job": 16})
    run_here(merged(config, {"monte_carlo": {"noise": 16}}), tmp_path)  # these need no plan
    run_here(config, tmp_path)
    longer = merged(config, {"data": {"simulate": {"scan": {"parts": {"2dps": {"segments": 9}}}}}})
    assert shares_remade(longer, tmp_path, stores(tmp_path)) == {"000004"}
    assert_same(numbers(tmp_path), result(longer, tmp_path, "afresh")[1])


def test_a_new_or_changed_file_reruns_only_its_share_and_a_job_opens_only_its_files(tmp_path):
    config = files(tmp_path, shares={"segments": 2}, monte_carlo={"siblings": False})
    for number in (6, 7):
        (tmp_path / f"day{number}.h5").rename(tmp_path / f"later{number}.h5")
    for number in (2, 3):  # a share with no good sample
        with h5py.File(tmp_path / f"day{number}.h5", "r+") as file:
            for stream in next(iter(file.values())).values():
                stream["flags"][:] = 1
    run_here(config, tmp_path)
    for number in (6, 7):
        (tmp_path / f"later{number}.h5").rename(tmp_path / f"day{number}.h5")
    assert shares_remade(config, tmp_path, stores(tmp_path)) == {"000003"}
    with h5py.File(tmp_path / "day1.h5", "r+") as file:
        next(iter(file.values()))["h0A/signal"][:] += 1
    assert shares_remade(config, tmp_path, stores(tmp_path)) == {"000000"}
    assert_same(numbers(tmp_path), result(config, tmp_path, "afresh", shares=None)[1])
    with contextlib.chdir(tmp_path):
        named = describe(jobs_in(config, tmp_path).job("data_share", share="000002-000002").task)["files"]
    assert named[config["data"]["tod"]["file"]]["paths"] == [str(tmp_path / f"day{number}.h5") for number in (4, 5)]


@pytest.mark.slow
def test_shares_outlast_their_files_being_renamed_or_deleted(tmp_path):
    names = [tmp_path / f"day{number}.h5" for number in range(8)]
    config = files(
        tmp_path, shares={"segments": 3}, splits={"a": {"segments": "day[0-5]*"}}, windows={"w": {"min_hits": 1}}
    )
    for path in names:
        with h5py.File(path, "r+") as file:
            file.move(next(iter(file)), "scan")
    run_here(merged(config, {"data": {"tod": {"file": list(map(str, names))}}}), tmp_path)
    names[7] = names[7].rename(tmp_path / "day7_v2.h5")
    config = merged(config, {"data": {"tod": {"file": list(map(str, names))}}, "monte_carlo": {"noise": 6}})
    assert "noise" in run_here(config, tmp_path)[0]
    with contextlib.chdir(tmp_path):
        save_request(request_for(config, tmp_path))  # as a run from the command line does
    for path in names:
        path.unlink()
    with pytest.warns(InputWarning, match="is not here|earlier shares are kept"):
        stages, _ = run_here(merged(config, {"shares": {"segments": 4}, "monte_carlo": {"noise": 8}}), tmp_path)
    assert Counter(stages)["realisation_share"] == 3


def test_another_cut_keeps_the_realisations(tmp_path):
    config = flight(tmp_path)
    run_here(config, tmp_path)
    for shares in ({"segments": 5}, {"samples": 30_000}, None):
        before = stores(tmp_path)
        run_here(merged(config, {"shares": shares}), tmp_path)
        assert not [name for name in remade(tmp_path, before) if name.startswith(("realisations", "maps"))]


def test_no_job_grows_with_the_data(tmp_path):
    """By the costs that the requests to a scheduler come from. Sums of sums keep each job's inputs few.

    The pilot of siblings is left out: it grows until the data count as large, which these do not.
    """
    largest = []
    for days in (80, 800):
        config = array_config(tmp_path, filters=ARRAY, shares={"segments": 8}, monte_carlo={"siblings": False})
        with contextlib.chdir(tmp_path):
            jobs = jobs_in(merged(config, {"data": {"simulate": {"scan": {"field": {"days": days}}}}}), tmp_path)
            costs = list(map(resources.Costs(jobs).of, jobs))
            assert max(len(job.needs) for job in jobs) < planning.FAN + 10
        largest.append([max(each.seconds for each in costs), max(each.memory_bytes for each in costs)])
    np.testing.assert_allclose(*largest, rtol=0.05)
