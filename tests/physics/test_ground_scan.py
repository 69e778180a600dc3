"""Runs on a ground scan: its flags, its schedule as an input, and its bandpowers."""

import re

import healpy as hp
import numpy as np
import pytest
import yaml

from cmbmaster.cli import main
from cmbmaster.config.load import parse_config
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.inputs.streams.scans import open_samples
from cmbmaster.pipeline import resources
from cmbmaster.store.reduced_pointing import PointingReader
from cmbmaster.store.stores import Store
from support import (
    ROOT,
    assert_consistent,
    bias_in_sigma,
    jobs_in,
    merged,
    request_for,
    run_here,
    spectrum_file,
    tiny_config,
)
from surveys import analysed, unbinned

SCHEDULE = """Atacama SAT -22.958 -67.786 5200
2030-04-02 00:00:00 2030-04-02 03:00:00 0 deep 210 270 50 0 0
2030-04-02 18:00:00 2030-04-02 20:00:00 45 deep 100 160 50 1 0
2030-04-03 01:00:00 2030-04-03 02:00:00 90 north 330 30 50 0 0
"""
FILTERS = [{"kind": "polynomial", "order": 1}, {"kind": "azimuth_template", "width_deg": 3}]


def on_the_ground(folder, scan, **changes):
    config = merged(tiny_config(folder, filters=FILTERS) | {"windows": {"w": {}}}, changes)
    return config | {"data": {"simulate": {"scan": {"kind": "ground", "sample_rate_hz": 2.03, **scan}}}}


@pytest.fixture
def scheduled(tmp_path, monkeypatch):
    """A quarter of its time goes on turning round."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plan.txt").write_text(SCHEDULE)
    config = on_the_ground(tmp_path, {"schedule": "plan.txt", "acceleration_deg_s2": 0.1})
    return config | {"binnings": {"b": {"edges": [20, 70, 120]}}}


def source_of(config, folder):
    request = request_for(config, folder)
    return open_samples(request.config, request.files)


def test_turnarounds_give_no_hits_and_part_the_sweeps(scheduled, tmp_path):
    run_here(scheduled, tmp_path, until=("coverage",))
    source, hits = source_of(scheduled, tmp_path), np.zeros(12 * 64**2, int)
    reader = PointingReader(Store(tmp_path / "results/tiny/setup/pointing.zarr"))
    assert source.segments == ("deep-000", "deep-001", "north-000")
    for index, segment in enumerate(source.segments):
        samples, stored = source.read(segment, "A"), reader.read(index)
        np.add.at(hits, hp.ang2pix(64, samples.lon_deg, samples.lat_deg, lonlat=True)[~samples.flags], 1)
        assert len(stored.turns) == round(len(stored) / 2.03 / 80)
        assert samples.flags[stored.turns].all()
    coverage = Store(tmp_path / "results/tiny/setup/coverage.zarr")
    np.testing.assert_array_equal(coverage["pixel"], np.flatnonzero(hits))
    np.testing.assert_array_equal(coverage["hits"][0], hits[hits > 0])


def test_check_counts_the_turnarounds(scheduled, tmp_path, capsys):
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(scheduled))
    assert main(["check", "config.yaml"]) == 0
    said = re.sub(" +", " ", capsys.readouterr().out)
    assert "a mock ground scan" in said
    assert float(re.search(r"flagged ([\d.]+)%", said)[1]) == pytest.approx(25, abs=0.1)


def test_the_schedules_contents_decide_what_reruns_and_its_name_does_not(scheduled, tmp_path):
    def fingerprints(config):
        jobs = jobs_in(config, tmp_path)
        return {
            name: jobs.job(name).fingerprint for name in ("sky", "pointing", "coverage", "data_maps", "signal", "noise")
        }

    assert jobs_in(scheduled, tmp_path).job("pointing").task.supplied["samples"].names == ["plan.txt"]
    before = fingerprints(scheduled)
    (tmp_path / "copy.txt").write_text(SCHEDULE)
    assert fingerprints(merged(scheduled, {"data": {"simulate": {"scan": {"schedule": "copy.txt"}}}})) == before
    (tmp_path / "plan.txt").write_text(SCHEDULE.replace(" 45 ", " 46 "))
    assert [name for name, each in fingerprints(scheduled).items() if each == before[name]] == ["sky"]


@pytest.mark.slow
@pytest.mark.parametrize("rate_hz", [2, 50], ids=["independent noise", "siblings"])
def test_a_finished_run_stands_when_its_schedule_is_gone(scheduled, tmp_path, rate_hz):
    changes = {"data": {"simulate": {"scan": {"sample_rate_hz": rate_hz}}}, "monte_carlo": {"noise": 40, "per_job": 40}}
    config = merged(scheduled, changes)
    assert "noise" in run_here(config, tmp_path, until=("noise_spectrum",))[0]
    (tmp_path / "plan.txt").unlink()
    with pytest.warns(InputWarning, match="plan.txt is not here"):
        assert run_here(config, tmp_path, until=("noise_spectrum",))[0] == []


def test_patches_are_chosen_by_name(scheduled, tmp_path):
    def choosing(patches):
        scan = {"schedule": {"file": "plan.txt", "patches": patches}}
        return source_of(merged(scheduled, {"data": {"simulate": {"scan": scan}}}), tmp_path).segments

    assert choosing("d*") == ("deep-000", "deep-001")
    with pytest.raises(InputError, match=r"^data.simulate.scan.schedule: no patch matches 'wide'.* deep, north"):
        choosing(["north", "wide"])


@pytest.mark.parametrize("scan", [{"schedule": "plan.txt"}, {"field": {"days": 2}, "segment_samples": 5000}])
def test_the_size_is_foreseen(scan, scheduled, tmp_path):
    config = on_the_ground(tmp_path, scan)
    source, size = source_of(config, tmp_path), resources.size_of(jobs_in(config, tmp_path))
    lengths = [source.length(segment, "A") for segment in source.segments]
    samples = [source.read(segment, "A") for segment in source.segments]
    pixels = len(np.unique(np.concatenate([hp.ang2pix(64, s.lon_deg, s.lat_deg, lonlat=True) for s in samples])))
    assert (size.samples, size.streams) == (sum(lengths), len(lengths))
    assert max(lengths) <= size.longest <= 1.5 * max(lengths)
    assert pixels <= size.pixels < 3 * pixels


@pytest.mark.parametrize(
    ("scan", "message"),
    [
        ({}, "scan: give exactly one of field, schedule"),
        ({"field": {}, "schedule": "plan.txt"}, "scan: give exactly one of field, schedule"),
        ({"field": {"start_utc": "02/04/2030"}}, "scan.field.start_utc: '02/04/2030' is not a date"),
        ({"field": {"start_utc": 2030}}, "scan.field.start_utc: '2030' is not a date"),
        ({"field": {"elevation_deg": 40}}, "did you mean 'elevations_deg'"),
        ({"field": {"elevations_deg": 80}}, "data.simulate.scan: field.elevations_deg: .* Choose"),
        ({"field": {}, "acceleration_deg_s2": 0}, "scan.acceleration_deg_s2"),
        ({"field": {}, "sample_rate_hz": 1e8, "segment_samples": 16}, "scan.segment_samples: .* above the limit"),
        ({"field": {"days": 100}, "sample_rate_hz": 1e9}, "scan.sample_rate_hz: .* above the limit"),
        ({"schedule": "absent.txt"}, "scan.schedule.file: absent.txt does not exist"),
        ({"schedule": "theory.txt"}, "scan.schedule: .*theory.txt"),
    ],
)
def test_a_bad_scan_is_refused_by_its_key(scan, message, scheduled, tmp_path):
    with pytest.raises(InputError, match=message):
        source_of(on_the_ground(tmp_path, scan), tmp_path)


def test_the_docs_examples_are_understood(tmp_path):
    field, scan, plan = re.findall(r"```\w+\n(.*?)```", (ROOT / "docs/scans.md").read_text(), re.S)
    (tmp_path / "season.txt").write_text(plan)
    config = yaml.safe_load(field)
    assert len(source_of(config, tmp_path).segments) == 8
    assert source_of(config | {"data": {"simulate": yaml.safe_load(scan)}}, tmp_path).segments == ("Tier1-deep-000",)


def test_a_date_that_yaml_has_parsed_is_taken(tmp_path):
    config = on_the_ground(tmp_path, yaml.safe_load("field: {start_utc: 2031-05-06 07:08:09}"))
    assert parse_config(config).data.simulate.scan.field.start_utc == "2031-05-06T07:08:09"


@pytest.mark.slow
def test_a_polarised_run_is_unbiased(tmp_path):
    """The sky of the data and of the covariance is not the one that measures the response."""
    place = {"lon_deg": 85, "lat_deg": -25, "radius_deg": 30}
    field = {"dec_deg": -25, "radius_deg": 34, "days": 4, "elevations_deg": [40, 50], "boresight_deg": [0, 45, 20, 65]}
    detector = {"beam": {"fwhm_arcmin": 150}, "noise": {"net_uk_sqrt_s": 4, "knee_hz": 0.03}}
    other = spectrum_file(tmp_path / "other.txt", tilt=0.2, bb=5)
    edges = [14, 28, 42, 56]
    config = on_the_ground(
        tmp_path,
        {"field": field, "sample_rate_hz": 0.7, "speed_deg_s": 1.5, "acceleration_deg_s2": 0.2},
        sky={"nside": 32, "lmax": 64, "fields": "TQU"},
        detectors={"A": detector | {"offset_deg": [2, 1]}, "B": detector | {"offset_deg": [-1, -2], "angle_deg": 90}},
        correlated_noise={"air": {"noise": {"net_uk_sqrt_s": 2, "knee_hz": 0.05, "slope": 2}}},
        windows={"w": {"disc": place, "apodise_deg": 10}},
        binnings={"b": {"edges": edges}},
        monte_carlo={"signal": 64, "noise": 64, "signal_noise": 256, "per_job": 256, "fiducial": {"spectrum": other}},
    )
    config["data"]["simulate"]["actual"] = {"spectrum": other}
    result = analysed(unbinned(config, tmp_path), edges=edges).select()
    assert set(result.spectrum) == {"TT", "TE", "TB", "EE", "EB", "BB"}
    assert result.transfer[0] < 0.85
    assert_consistent(np.append(bias_in_sigma(result), (result.Dl - result.fiducial) / result.error))
