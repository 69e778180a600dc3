"""A table of detectors in a run: beside `detectors`, against a list by hand, and by the thousand."""

import contextlib
import json
import re

import numpy as np
import pytest
import yaml

from cmbmaster.cli import main
from cmbmaster.config.instrument import Detector
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.doubts import folded
from cmbmaster.pipeline.job_files import describe, read_job_file
from cmbmaster.pipeline.request import load_request, request_of, save_request
from cmbmaster.pipeline.triggers import Triggers
from focal_planes import config_of, detectors_of, documented
from support import ROOT, jobs_in, merged, own_snakemake, request_for, result_of, run_here, tiny_config

TABLE = (
    "name,along_deg,across_deg,angle_deg,fwhm_arcmin,net_uk_sqrt_s,knee_hz\nA,1,0,0,80,130,0.02\nB,0,-2,45,90,150,0\n"
)
BY_HAND = {
    "A": {"offset_deg": [1, 0], "beam": {"fwhm_arcmin": 80}, "noise": {"net_uk_sqrt_s": 130, "knee_hz": 0.02}},
    "B": {"offset_deg": [0, -2], "angle_deg": 45, "beam": {"fwhm_arcmin": 90}, "noise": {"net_uk_sqrt_s": 150}},
}
FILE = {"file": "plane.csv"}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "plane.csv").write_text(TABLE)
    with contextlib.chdir(tmp_path):
        yield tmp_path


def from_table(folder, **changes):
    return tiny_config(folder, detectors=None, focal_plane=FILE, **changes)


def by_hand(folder):
    return tiny_config(folder, detectors=None) | {"detectors": BY_HAND}


def fingerprints(config, folder):
    return {str(job.store): (job.stage, job.fingerprint) for job in jobs_in(config, folder)}


def write_array(folder, count):
    rng, k = np.random.default_rng(0), np.arange(count)
    columns = [k, *rng.uniform(-2, 2, (2, count)), 45 * (k % 4), 80 + 0 * k, rng.uniform(100, 200, count), 0.02 + 0 * k]
    np.savetxt(folder / "plane.csv", np.transpose(columns), "det%d" + ",%.5g" * 6, header=TABLE.split("\n")[0])


def test_the_documented_entries_change_and_add_to_the_rows(tmp_path):
    (tmp_path / "detectors.csv").write_text(documented("text")[0])
    first, second = map(yaml.safe_load, documented("yaml")[:2])
    assert len(detectors_of(tmp_path, **first)) == 4
    config = config_of(tmp_path, **second)
    assert list(config.detectors) == ["p0_A", "p0_B", "p1_A", "spare"]
    noise = {"net_uk_sqrt_s": 300, "knee_hz": 0.05, "slope": 2}
    assert config.detectors["p0_A"] == Detector(offset_deg=(-1, 0.5), beam={"fwhm_arcmin": 65}, noise=noise)
    assert config.detectors["spare"] == Detector(beam={"fwhm_arcmin": 60}, noise={"net_uk_sqrt_s": 400, "slope": 2})
    assert [split.detectors for split in config.splits.values()] == [["p0_A", "p1_A"], ["p0_B"]]


def test_a_name_beats_a_pattern_and_another_source_replaces_the_rows(folder):
    changes = {"A": {"angle_deg": 1, "beam": None}, "?": {"angle_deg": 2, "noise": {"estimate": True}}}
    actual = {"detectors": {"*": {"noise": {"net_uk_sqrt_s": 5}}, "B": {"gain": 2}}}
    config = config_of(
        folder, FILE, detectors=changes, data={"simulate": {"scan": {"kind": "raster"}, "actual": actual}}
    )
    assert config.detectors["A"] == Detector(offset_deg=(1, 0), angle_deg=1, noise={"estimate": True})
    assert (config.detectors["B"].angle_deg, config.mock_gains) == (2, {"A": 1, "B": 2})
    assert [each.noise.net_uk_sqrt_s for each in config.behaviours(actual=True).values()] == [5, 5]


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"detectors": {"A": {"noise": {"knee": 1}}}}, "line 2, with the changes.*did you mean 'knee_hz'"),
        ({"detectors": {"C*": {}}}, r"no detector matches 'C\*'. There are A, B"),
        ({"detectors": {"A": None}}, "use focal_plane.exclude"),
        ({"detectors": {"A": {}}, "focal_plane": FILE | {"exclude": {"name": "A"}}}, "leaves it out"),
        ({"detectors": {"A": {"weight": 1}}}, "weight for all of them or for none"),
        ({"splits": {"s": {"detectors": ["C"]}}}, "no detector 'C'"),
        ({"data": {"maps": {"m": {"file": "m.fits"}}}}, "focal_plane applies to time-ordered data"),
        ({"focal_plane": {"file": "absent.csv"}}, "focal_plane.file: absent.csv does not exist"),
        ({"focal_plane": FILE | {"colums": {}}}, "did you mean 'columns'"),
        ({"focal_plane": FILE | {"columns": {"slope": {"column": 1, "unit": "K"}}}}, "slope.unit: .*mean 'units'"),
    ],
)
def test_a_faulty_config_is_refused(folder, sections, message):
    with pytest.raises(InputError, match=message):
        config_of(folder, **({"focal_plane": FILE} | sections))


def test_a_misspelt_name_warns_that_it_adds_a_detector(folder):
    with pytest.warns(InputWarning, match="a: not in the focal plane's table, so added with no noise"):
        detectors_of(folder, FILE, detectors={"a": {"angle_deg": 3}})


def test_the_fingerprints_are_those_of_a_list_and_an_edit_changes_what_it_reaches(folder):
    listed = fingerprints(by_hand(folder), folder)

    def changed(table):
        (folder / "plane.csv").write_text(table)
        now = fingerprints(from_table(folder), folder)
        assert now.keys() == listed.keys()
        return {stage for store, (stage, value) in now.items() if value != listed[store][1]}

    assert (
        changed(
            "# In degrees\n"
            + TABLE.replace("arcmin", "deg").replace(",80,", ",1.3333333333333333,").replace(",90,", ",1.5,")
        )
        == set()
    )
    beam, knee = changed(TABLE.replace(",80,", ",85,")), changed(TABLE.replace("0.02", "0.03"))
    assert {"sky", "signal", "signal_noise"} <= beam
    assert not beam & {"pointing", "coverage", "noise_model", "noise", "coupling"}
    assert {"noise_model", "noise", "signal_noise"} <= knee
    assert not knee & {"pointing", "coverage", "sky", "signal", "coupling"}


def test_the_table_is_an_input_and_a_cluster_job_does_not_read_it(folder):
    jobs = jobs_in(from_table(folder), folder)
    assert "plane.csv" in jobs.job("validate").task.supplied["files"].names
    save_request(jobs.request)
    (folder / "plane.csv").unlink()
    assert load_request(request_of("tiny")).config == jobs.config


@pytest.mark.slow
def test_job_files_do_not_grow_with_the_detectors(folder):
    write_array(folder, 1000)
    jobs = jobs_in(from_table(folder), folder)
    triggers = Triggers(folder / "jobs", "", None, lambda paths: None, trusts_records=True, whole=True)
    files = {job: folder / triggers.job_file(job.task) for job in jobs}
    assert max(path.stat().st_size for path in files.values()) < 10_000  # a list of the names alone is longer
    assert len(json.dumps(describe(jobs.job("pointing").task)["identity"])) < 2000
    for stage in ("sky", "pointing", "validate"):
        job = jobs.job(stage)
        assert read_job_file(files[job], job.store).settings == job.task.settings
    (stale := folder / "jobs/detectors/other.json").write_text("{}")
    triggers.sweep()
    assert len(list(stale.parent.iterdir())) == 2  # the detectors, and their optics


def test_a_warning_about_every_detector_is_given_once():
    many = [f"detectors.d{n}.efficiency is 1, but the file's focal plane gives 0.9{n}." for n in range(50)]
    few = [f"detectors.d{n}.angle_deg is added." for n in range(2)]
    assert folded([*many, "Other.", *few, "Other."]) == [
        f"{many[0]} Likewise for d1, d2, d3 and 46 more.",
        "Other.",
        *few,
    ]


@pytest.mark.slow
def test_the_bandpowers_are_those_of_a_list(folder):
    (folder / "listed").mkdir()
    read, listed = result_of(from_table(folder), folder), result_of(by_hand(folder), folder / "listed")
    np.testing.assert_array_equal(read.Dl, listed.Dl)
    np.testing.assert_array_equal(read.error, listed.error)
    assert run_here(by_hand(folder), folder)[0] == []


@pytest.mark.slow
def test_check_and_the_report_sum_up_an_array(folder, capsys):
    write_array(folder, 120)
    scan = {"segment_samples": 1000, "elevations_deg": [42], "parts": {"2dps": None}}
    config = from_table(
        folder, data={"simulate": {"scan": scan}}, windows=None, binnings={"b": {"edges": [20, 70, 120]}}
    )
    config = merged(config, {"monte_carlo": {"signal": 2, "noise": 2, "signal_noise": 0, "ranges": 0, "tilted": 0}})
    (folder / "my.yaml").write_text(yaml.safe_dump(config))
    assert main(["check", "my.yaml"]) == 0
    run_here(config, folder, until=("report",))
    page = re.sub(r'base64,[^"]*', "", (folder / "results/tiny/report.html").read_text())
    together = sum(each.noise.net_uk_sqrt_s**-2 for each in request_for(config, folder).config.detectors.values())
    for text in (capsys.readouterr().out, page):
        assert len(re.findall(r"det\d", text)) == 3
        assert f"together {together**-0.5:.4g}" in text
    assert 'alt="focal plane"' in page


@pytest.mark.slow
def test_a_table_that_another_rule_changes_is_not_used_stale(folder):
    (folder / "config.yaml").write_text(yaml.safe_dump(from_table(folder), sort_keys=False))
    (folder / "newer.csv").write_text(TABLE.replace(",80,", ",85,"))
    (folder / "Snakefile").write_text(
        f'configfile: "config.yaml"\ninclude: "{ROOT}/workflow/Snakefile"\n'
        'rule plane:\n    input: "newer.csv"\n    output: "plane.csv"\n    shell: "cp {input} {output}"\n'
    )
    target = "results/tiny/setup/sky.zarr"
    assert "another rule has just changed its table" in own_snakemake(folder, target, status=1)
    own_snakemake(folder, target)
    assert jobs_in(from_table(folder), folder).job("sky").is_done
