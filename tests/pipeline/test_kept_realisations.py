"""Realisations are kept through a first window of a field's own, and through the checksums of a new release."""

import os
import shutil
import sys
import warnings

import numpy as np
import pytest

from cmbmaster import InputWarning
from cmbmaster.pipeline import request
from cmbmaster.store.stores import Store, write_store
from map_files import table, write
from pipeline.edits import NSIDE, Maps, Samples
from support import jobs_in, request_for, run_here


@pytest.mark.filterwarnings("ignore::cmbmaster.InputWarning")
@pytest.mark.parametrize(("starts_with_it", "pixels_differ"), [(False, False), (True, False), (False, True)])
def test_a_window_of_a_fields_own_keeps_the_coverage_unless_it_adds_pixels(
    tmp_path, monkeypatch, starts_with_it, pixels_differ
):
    monkeypatch.chdir(tmp_path)
    study = Maps()
    if pixels_differ:
        study.edit_pixels()
    if starts_with_it:
        study.edit_own_window()
    study.write(tmp_path)
    run_here(study.config, tmp_path, ["coverage"])
    study.edit_own_window()
    assert jobs_in(study.config, tmp_path).job("coverage").is_done != pixels_differ


@pytest.mark.filterwarnings("ignore::cmbmaster.InputWarning")
@pytest.mark.slow
@pytest.mark.parametrize("in_splits", [False, True])
def test_new_values_in_a_map_repeat_no_realisation(tmp_path, monkeypatch, in_splits):
    monkeypatch.chdir(tmp_path)
    study = Maps()
    del study.maps["b"]
    if in_splits:
        study.maps["a"] = {"splits": ["a.fits", "b.fits"]}
    study.config["monte_carlo"] |= {"fiducial": "theory"}
    study.write(tmp_path)
    run_here(study.config, tmp_path)
    before = Store("results/run/bandpowers/w/b/bandpowers.zarr")["Dl"]

    study.write_file(tmp_path / "a.fits", (2, 8))
    ran = set(run_here(study.config, tmp_path)[0])
    assert ran & {"coverage", "coupling", "signal", "noise", "signal_noise"} == (
        {"signal_noise"} if in_splits else set()
    )
    assert not np.allclose(Store("results/run/bandpowers/w/b/bandpowers.zarr")["Dl"], before)

    # A split that repeats another is still refused, and other pixels still reach the coverage.
    for version in ((1, 8), (2, 14))[not in_splits :]:
        study.write_file(tmp_path / "a.fits", version)
        assert not jobs_in(study.config, tmp_path).job("coverage").is_done


@pytest.mark.filterwarnings("ignore::cmbmaster.InputWarning")
@pytest.mark.parametrize("noise", [{"variance": "a.fits"}, {"hits": "a.fits", "rms_uk": 3}])
def test_the_noise_in_a_maps_own_file_is_kept_unless_it_changes(tmp_path, monkeypatch, noise):
    monkeypatch.chdir(tmp_path)
    study = Maps()
    del study.maps["b"]
    study.config["sky"]["fields"] = "T"
    study.maps["a"]["noise"] = noise | {"column": "N"}
    study.write(tmp_path)

    def is_kept_with(seed, level):
        values = np.random.default_rng(seed).normal(0, 30, 12 * NSIDE**2)
        write(
            tmp_path / "a.fits",
            table({"T": values, "N": np.full_like(values, level)}, ["uK", "uK2" if "variance" in noise else None]),
        )
        jobs = jobs_in(study.config, tmp_path)
        return jobs.job("coverage").is_done, jobs.job("noise_model").is_done

    is_kept_with(0, 4.0)
    run_here(study.config, tmp_path, ["noise_model"])
    assert is_kept_with(1, 4.0) == (True, True)
    assert is_kept_with(1, 5.0) == (True, False)


def checksums(study, folder):
    """The checksums of a study's files, and the warnings about them. The run is then on record as the last one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        asked = request_for(study.config, folder)
    request.save_request(asked)
    return {name: entry["checksum"] for name, entry in asked.files.found.items()}, " ".join(map(str, caught))


@pytest.fixture
def released(tmp_path, monkeypatch):
    """A study whose folder has what release 1.1 recorded: checksums of the named files' own bytes."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    study = Samples()
    study.write(tmp_path)
    for name in study.files:
        os.utime(name, (1e9, 1e9))
    found = request_for(study.config, tmp_path).files.found
    sums = {name: entry["direct"] for name, entry in found.items()}
    inputs = {name: {"paths": entry["paths"], "checksum": sums[name]} for name, entry in found.items()}
    with write_store("results/run/setup/validated.zarr", {"inputs": inputs, "input_checksums": sums}):
        pass
    os.utime("results/run/setup/validated.zarr/zarr.json", (1.1e9, 1.1e9))
    return study, sums


def test_a_released_run_keeps_its_checksums_until_what_they_left_out_changes(released, tmp_path):
    study, sums = released
    found, said = checksums(study, tmp_path)
    assert found == sums
    assert "raw.h5" in said
    assert "--forceall" in said
    shutil.rmtree("results/run/setup/validated.zarr")
    os.utime("raw.h5")
    assert checksums(study, tmp_path) == (sums, "")

    for content, is_kept in (("SHARE = 0.3", False), (study.files["edited_helper.py"], True)):
        (tmp_path / "edited_helper.py").write_text(content)
        assert (checksums(study, tmp_path)[0] == sums) == is_kept


def test_a_released_run_whose_linked_file_is_newer_is_made_again(released, tmp_path):
    study, sums = released
    study.write_file(tmp_path / "raw.h5", 4)
    found, said = checksums(study, tmp_path)
    assert {name for name in sums if found[name] != sums[name]} == {"night.h5"}
    assert "newer than the results" in said


def test_a_released_run_whose_file_was_renamed_is_made_again(released, tmp_path):
    study, sums = released
    study.edit_name()
    os.rename("day2.npz", "night0.npz")
    found, said = checksums(study, tmp_path)
    assert found["night0.npz"] != sums["day2.npz"]
    assert "had another name" in said


@pytest.mark.parametrize(
    ("before", "after", "matters"),
    [
        (["a.npz"], ["b.npz"], True),
        (["x/a.npz", "y/a.npz"], ["x/a.npz", "z/a.npz"], True),
        (["x/a.npz", "x/b.npz"], ["y/a.npz", "y/b.npz"], False),
        (["a.npz", "raw1.h5"], ["a.npz", "raw2.h5"], False),
    ],
)
def test_a_files_name_matters_only_if_it_names_segments(tmp_path, before, after, matters):
    study, sums = Samples(), []
    study.config["filters"] = []
    for number, names in enumerate((before, after)):
        folder = tmp_path / str(number)
        for version, name in enumerate(names):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            study.write_file(folder / name, version)
        (folder / "theory.txt").touch()
        study.listed[:] = names
        files = request_for(study.config, folder).files
        sums.append([files.checksum("pattern", name) for name in names])
    assert (sums[0] != sums[1]) == matters


def test_files_that_cannot_be_opened_keep_their_checksums_and_leave_the_error_to_the_job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = Samples()
    study.config["filters"] = []
    study.write(tmp_path)
    before = checksums(study, tmp_path)
    del study.config["data"]["tod"]["sample_rate_hz"]
    assert checksums(study, tmp_path) == before
