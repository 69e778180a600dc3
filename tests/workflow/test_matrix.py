"""The observation matrix in the workflow: when it is used, that it changes no realisation, and what it saves."""

import contextlib
import json
import re
import shutil
from collections import Counter
from types import SimpleNamespace

import healpy as hp
import numpy as np
import pytest
import yaml
from scipy import sparse

from arrays import array_config, horns, opened
from cmbmaster.cli import main
from cmbmaster.errors import InputError
from cmbmaster.inputs.streams import survey
from cmbmaster.job import batch_range
from cmbmaster.numerics.draws import Seed
from cmbmaster.pipeline import matrix as choosing
from cmbmaster.pipeline import request
from cmbmaster.pipeline import shares as planning
from cmbmaster.pipeline.jobs import upstream_of
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.sky.theory import spectrum_root
from cmbmaster.store.reduced_pointing import PointingReader
from cmbmaster.store.stores import Store
from released.test_study import unpack
from robustness.studies import remade, stores
from support import ROOT, jobs_in, merged, read_yaml, request_for, run_here, spectrum_file
from workflow.test_shares import ARRAY, STUDIES, files, flight

MATRIX = {"observation_matrix": {"use": True}}
SAMPLES = {"observation_matrix": {"use": False}}
SKIES = ("signal", "ranges", "tilted", "signal_noise")
NEW_STAGES = {"matrix", "matrix_share", "added_noise"}
EXAMPLE = merged(
    read_yaml(ROOT / "config/array.yaml"), {"focal_plane": {"file": str(ROOT / "config/array_focal_plane.csv")}}
)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path):
    with contextlib.chdir(tmp_path):
        yield


def pending(config, folder):
    return Counter(job.stage for job in upstream_of(jobs_in(config, folder).results, pending=True))


def maps_of(folder, kind, name="tiny"):
    batches = sorted((folder / "results" / name / "realisations" / kind).glob("*.zarr"))
    return np.concatenate([Store(batch)["maps"] for batch in batches])


def assert_same_maps(found, expected, usable):
    """To 1e-5 of the rms of each map's T, Q and U together."""
    for index, pixels in enumerate(usable):
        own, other = found[:, :, index][..., pixels], expected[:, :, index][..., pixels]
        assert np.std(own - other, dtype=float) < 1e-5 * np.std(other, dtype=float)


def dear_samples(*run, **changes):
    """The costs of a matrix, for data whose samples take ten seconds for each sky."""
    return survey.matrix_costs_of(*run, **changes)._replace(sky_s=10)


def unlike_beams(folder, **changes):
    detectors = horns(5)
    for number, detector in enumerate(detectors.values()):
        detector["beam"] = {"fwhm_arcmin": 145 + number}
    config = array_config(folder, filters=ARRAY, windows={"w": {"min_hits": 1}}) | {"detectors": detectors}
    return merged(config, changes)


# The plan.


def test_the_example_of_an_array_has_one_matrix_that_few_jobs_read(tmp_path):
    jobs = jobs_in(merged(EXAMPLE, {"monte_carlo": {"signal": 320, "noise": 640, "signal_noise": 1280}}), tmp_path)
    assert jobs.request.matrix.serves_skies
    stages = Counter(job.stage for job in jobs)
    assert (stages["matrix"], stages["matrix_share"]) == (1, 0)
    assert sum(stages[kind] for kind in SKIES) == 7
    assert [job.batch for job in jobs.batches("signal_noise")[:2]] == ["000000-000127", "000128-000639"]
    assert len(jobs.batches("noise")) == 1
    assert {job.wildcards["kind"] for job in jobs if job.stage == "realisation_share"} == {"noise", "added_noise"}


@pytest.mark.parametrize("name", ["config", "boomerang"])
def test_small_runs_and_large_maps_have_no_new_job(name, tmp_path):
    jobs = jobs_in(read_yaml(ROOT / f"config/{name}.yaml"), tmp_path)
    assert not NEW_STAGES & {job.stage for job in jobs}
    assert jobs.request.batching("signal_noise") == (jobs.config.monte_carlo.per_job, 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observation_matrix": {"memory_gb": 1e-4}}, r"about [\d,]+ pixels would need .* GB.*Raise that key"),
        ({"mapmaker": {"kind": "gls"}}, "no observation matrix, as GLS"),
        ({"detectors": {"A": {"beam": {"ellipticity": 1.2}}}}, "no observation matrix, as a shaped beam"),
    ],
)
def test_a_matrix_that_cannot_be_is_refused_before_any_job(changes, message, tmp_path):
    with pytest.raises(InputError, match=f"^observation_matrix.use: .*{message}"):
        run_here(merged(flight(tmp_path, **MATRIX), changes), tmp_path)
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("R.npz", "file goes under data.maps"),
        ({"file": "R.npz", "ordering": "nested"}, "file goes under data.maps"),
        ({"memory_gb": 4e9}, "memory_gb: should be"),  # in bytes, which would lift the limit
    ],
)
def test_a_mistaken_section_is_refused(section, message, tmp_path):
    with pytest.raises(InputError, match=message):
        request_for(flight(tmp_path, observation_matrix=section), tmp_path)


@pytest.mark.parametrize(
    ("count", "share_s", "stored_gb", "together"),
    [
        (5, 20, 1.5, 8),  # no part would repay storing it
        (16, 60, 0.1, 2),
        (16, 60, 1.5, 8),  # two parts fit on the disk
        (16, 1000, 1.5, 2),  # more together would take over an hour
        (1000, 1000, 0.01, 32),  # one job adds them all up
    ],
)
def test_shares_go_together_until_their_parts_are_affordable(count, share_s, stored_gb, together, tmp_path):
    costs = SimpleNamespace(build_s=count * share_s, store_s=2, stored_bytes=1e9 * stored_gb)
    unstored = SimpleNamespace(store=tmp_path / "none")
    division = SimpleNamespace(shares=range(count))
    jobs = SimpleNamespace(request=SimpleNamespace(division=division), job=lambda *stage, **wildcards: unstored)
    assert choosing._shares_together(jobs, costs) == together
    groups = planning.groups_of(count, together)
    assert [number for group in groups for number in batch_range(group)] == list(range(count)) * (count > together)


def test_the_jobs_on_a_cluster_get_the_plan_from_the_saved_request(tmp_path):
    planned = jobs_in(flight(tmp_path, shares={"segments": 3}, **MATRIX), tmp_path).request
    request.save_request(planned)
    assert planned.matrix.sizes
    assert request.load_request(request.request_of("tiny")).matrix == planned.matrix


# The realisations.

WAYS = {
    "an array whose beams differ": lambda folder: unlike_beams(
        folder,
        atmosphere={"rms_uk": 30},
        splits={"odd": {"time": "odd"}},
        shares={"segments": 3},
        monte_carlo={"siblings": True, "signal_noise": 24, "ranges": 2, "tilted": 2},
    ),
    "lone detectors with siblings": lambda folder: (
        merged(STUDIES["siblings and splits"](folder), {"splits": None, "sky": {"nside": 32, "lmax": 64}})
        | {"binnings": {"b": {"edges": [20, 60]}}}
    ),
    "car": STUDIES["car"],
    "sign flips": lambda folder: merged(STUDIES["sign flips"](folder), {"filters": [{"kind": "polynomial"}]}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WAYS)
def test_both_ways_give_the_same_realisations_and_either_keeps_the_others(name, tmp_path):
    config = WAYS[name](tmp_path)
    matrix, samples = tmp_path / "matrix", tmp_path / "samples"
    for folder, way in ((matrix, MATRIX), (samples, SAMPLES)):
        folder.mkdir()
        stages, _ = run_here(config | way, folder, SKIES)
        assert ("matrix" in stages) == (way is MATRIX)
    usable = opened(matrix, "setup/coverage")["usable"]
    for kind in SKIES:
        if config["monte_carlo"][kind]:
            assert_same_maps(maps_of(matrix, kind), maps_of(samples, kind), usable)
    for folder, way in ((matrix, SAMPLES), (samples, MATRIX)):
        assert run_here(config | way, folder, SKIES)[0] == []


@pytest.mark.parametrize(
    "changes",
    [
        {},
        pytest.param({"shares": {"segments": 3}, "monte_carlo": {"store_maps": False}}, marks=pytest.mark.slow),
    ],
)
def test_a_new_theory_or_fiducial_reads_no_sample(changes, tmp_path, monkeypatch):
    config = merged(files(tmp_path, filters=ARRAY, **MATRIX), changes)
    run_here(config, tmp_path, SKIES)
    monkeypatch.delattr(PointingReader, "read")
    shutil.rmtree(tmp_path / "results/tiny/shares", ignore_errors=True)

    steeper = {"spectrum": spectrum_file(tmp_path / "steeper.txt", tilt=0.5, bb=5)}
    config = merged(config, {"monte_carlo": {"fiducial": steeper}})
    assert set(run_here(config, tmp_path, SKIES)[0]) == {"fiducial", "validate", "signal_noise"}
    config = merged(config, {"sky": steeper})
    assert set(run_here(config, tmp_path, SKIES)[0]) == {"sky", "validate", "signal", "signal_noise"}

    # So small a run would make no matrix unasked, but it takes a stored one if that is quicker.
    del config["observation_matrix"]
    monkeypatch.setattr(choosing, "matrix_costs_of", dear_samples)
    assert jobs_in(config, tmp_path).request.matrix.serves_skies
    shutil.rmtree(tmp_path / "results/tiny/setup/matrix.zarr")
    assert not jobs_in(config, tmp_path).request.matrix.serves_skies


@pytest.mark.slow
def test_more_days_make_only_their_own_part_of_the_matrix(tmp_path):
    config = unlike_beams(tmp_path, shares={"segments": 4}, **MATRIX)
    run_here(config, tmp_path, SKIES)
    before = stores(tmp_path)
    longer = merged(config, {"data": {"simulate": {"scan": {"field": {"days": 3}}}}})
    run_here(longer, tmp_path, SKIES)
    again = {name for name in remade(tmp_path, before) if name.startswith("shares/")}
    assert {name.split("/")[1] for name in again} == {"000002-000002"}
    assert any("matrix" in name for name in again)

    (afresh := tmp_path / "afresh").mkdir()
    run_here(longer | SAMPLES, afresh, ["signal"])
    assert_same_maps(maps_of(tmp_path, "signal"), maps_of(afresh, "signal"), opened(afresh, "setup/coverage")["usable"])


@pytest.mark.slow
def test_a_folder_of_1_1_makes_a_matrix_only_for_new_realisations_and_extends_its_own(tmp_path, monkeypatch):
    unpack("1.1", tmp_path)
    monkeypatch.setattr(request, "_ARRAY_SAMPLES_FOR_SIBLINGS", 0)  # a new folder would have them
    config = yaml.safe_load((tmp_path / "array.yaml").read_text()) | MATRIX
    assert not {*NEW_STAGES, *SKIES, "noise", "realisation_share"} & set(pending(config, tmp_path))

    old = maps_of(tmp_path, "signal_noise", "array")
    more = merged(config, {"monte_carlo": {"signal_noise": 24}})
    stages, _ = run_here(more, tmp_path, SKIES)
    assert Counter(stages)["signal_noise"] == Counter(stages)["matrix"] == 1
    extended = maps_of(tmp_path, "signal_noise", "array")
    np.testing.assert_array_equal(extended[: len(old)], old)

    (afresh := tmp_path / "afresh").mkdir()
    shutil.copy(tmp_path / "theory.txt", afresh)
    run_here(merged(more | SAMPLES, {"monte_carlo": {"siblings": False}}), afresh, ["signal_noise"])
    usable = Store(afresh / "results/array/setup/coverage.zarr")["usable"]
    assert_same_maps(extended, maps_of(afresh, "signal_noise", "array"), usable)


@pytest.mark.slow
def test_an_interrupted_folder_of_1_1_finishes_from_the_sums_of_its_shares(tmp_path, monkeypatch):
    unpack("1.1", tmp_path)
    config = yaml.safe_load((tmp_path / "array.yaml").read_text())
    for name in ("realisations", "noise", "signal_noise", "transfer", "bandpowers"):
        shutil.rmtree(tmp_path / "results/array" / name)
    # A new folder would now have siblings and a matrix.
    monkeypatch.setattr(request, "_ARRAY_SAMPLES_FOR_SIBLINGS", 0)
    monkeypatch.setattr(choosing, "_FEWEST_SAMPLES", 0)
    monkeypatch.setattr(choosing, "matrix_costs_of", dear_samples)
    left = pending(config, tmp_path)
    assert left["signal"] == left["noise"] == 1
    assert not {*NEW_STAGES, "siblings"} & set(left)
    assert left["realisation_share"] <= 2  # those of signal_noise, if its fiducial is made anew

    shutil.rmtree(tmp_path / "results")
    assert {"matrix", "added_noise", "siblings"} <= set(pending(config, tmp_path))


@pytest.mark.slow
def test_a_survey_that_missed_most_pixels_stops_the_matrix_and_the_next_plan_knows(tmp_path, monkeypatch):
    config = array_config(tmp_path, observation_matrix={"use": True, "memory_gb": 1e3})
    guessed = jobs_in(config, tmp_path).request.matrix.sizes
    run_here(config, tmp_path, ["pointing"])
    true = jobs_in(config, tmp_path).request.matrix.sizes
    assert true.pixels == opened(tmp_path, "setup/pointing").shape("pixel")[0]
    assert guessed.pixels == pytest.approx(true.pixels, rel=0.1)
    assert guessed.samples == pytest.approx(true.samples, rel=0.1)

    shutil.rmtree(tmp_path / "results")
    few = guessed.model_copy(update={"pixels": 10})
    monkeypatch.setattr(survey, "_of_streams", lambda *arguments: few)
    needed = survey.matrix_costs_of(request_for(config, tmp_path).config, few).build_bytes
    config["observation_matrix"]["memory_gb"] = 1.001e-9 * needed
    with pytest.raises(InputError, match="far more than a few of their streams showed"):
        run_here(config, tmp_path, ["matrix"])
    with pytest.raises(InputError, match=f"about {true.pixels:,} pixels would need"):
        run_here(config, tmp_path, ["matrix"])


def test_check_says_which_way_the_skies_take_and_why(tmp_path, capsys):
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(flight(tmp_path)))
    assert main(["check", "config.yaml"]) == 0
    assert re.search(r"skies +through the samples: they are too few", capsys.readouterr().out)


@pytest.mark.slow
@pytest.mark.parametrize("beams_differ", [False, True])
def test_the_exported_matrices_make_the_map_of_a_sky_that_went_through_the_samples(beams_differ, tmp_path):
    """The files are read by SciPy and healpy alone."""
    config = unlike_beams(tmp_path, observation_matrix={"use": False, "export": True})
    for detector in config["detectors"].values():
        del detector["noise"]
        if not beams_differ:
            detector["beam"] = {"fwhm_arcmin": 150}
    run_here(config, tmp_path, ["matrix_export", "signal_noise"])
    folder = tmp_path / "results/tiny/observation_matrix"
    about = json.loads((folder / "about.json").read_text())
    assert (about["ordering"], about["frame"], about["convention"]) == ("nested", "equatorial", "COSMO")
    names = about["maps"]["coadd"]
    assert (names == ["coadd.npz"]) != beams_differ

    model = SkyModel.correlated(spectrum_root(opened(tmp_path, "fiducial")["cl"]))
    (alm,) = model.draw([Seed(1, "signal_noise", 0)], "sky").astype(complex)
    beams = np.genfromtxt(folder / "beams.csv", delimiter=",", names=True)
    total = 0
    for term, name in enumerate(names):
        smoothed = [hp.almxfl(each, beams[f"{field}_{term}"]) for each, field in zip(alm, "TEB", strict=True)]
        total += sparse.load_npz(folder / name) @ hp.reorder(hp.alm2map(smoothed, 32), r2n=True).ravel()
    coverage = opened(tmp_path, "setup/coverage")
    found = hp.reorder(total.reshape(3, -1), n2r=True)[:, coverage["pixel"]]
    assert_same_maps(found[None, None, None], maps_of(tmp_path, "signal_noise")[:1], coverage["usable"])
