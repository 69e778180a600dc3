"""After any edits, a folder equals a fresh run of its last config, and no realisation was made again for nothing.

CMBMASTER_EDIT_SEEDS=10:50 tries the sequences of those seeds, for each of the studies in `edits.py`.
"""

import contextlib
import copy
import os
import random
import sys

import numpy as np
import pytest

from cmbmaster.atomic import write_bytes
from cmbmaster.pipeline import embedded, leftovers
from cmbmaster.report import style
from cmbmaster.stages import figures, report
from cmbmaster.store.manifest import read_attributes
from cmbmaster.store.stores import Store
from pipeline.edits import Binned, Fitted, Maps, Samples
from support import read_csv, request_for

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cmbmaster.InputWarning")]

SEEDS = range(*map(int, os.environ.get("CMBMASTER_EDIT_SEEDS", "0:2").split(":")))
RUNS = 3  # after the first, each with a few edits or with the last ones taken back
NO_RESULTS = ("realisations", "shares", "logs", "superseded", ".lock")
USERS_FILES = ("notes.txt", "maps/mine.fits", "bandpowers/v/b/fit.csv", "figures/paper.png", "fits/f/mine.csv")


@pytest.fixture(autouse=True)
def blank_pictures(monkeypatch):
    """Drawing would take most of the time, and only the pictures' names are compared."""

    def run(inputs, settings, output):
        for paths in output.files.values():
            for path in paths:
                write_bytes(path, b"")
        with output.write():
            pass

    def save(draw, path):
        for ending in (".png", ".pdf"):
            write_bytes(path.with_suffix(ending), b"")

    monkeypatch.setattr(style, "save", save)
    monkeypatch.setattr(figures, "run", run)
    monkeypatch.setattr(report, "run", run)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)


def run(study, folder):
    """Run a study as a new process would, and return the stages that ran."""
    path = list(sys.path)
    try:
        request = request_for(study.config, folder)
        with contextlib.chdir(folder):
            if (folder / "results/run/superseded").exists():
                leftovers.bring_back(embedded.jobs_of(request))
            progress = embedded.make(request, ["report"])
            leftovers.set_aside(progress.jobs, ran=progress.jobs)
    finally:
        sys.path[:] = path
        for module in ("edited_plugin", "edited_helper"):
            sys.modules.pop(module, None)
    return progress.stages


def results_in(root):
    """The stores and the files of a run that a user might read."""
    paths = (path.relative_to(root) for path in root.rglob("*") if path.is_file() or path.suffix == ".zarr")
    outermost = (path for path in paths if not any(folder.suffix == ".zarr" for folder in path.parents))
    return {path.as_posix() for path in outermost if path.parts[0] not in NO_RESULTS}


def assert_close(found, expected, where):
    found, expected = np.asarray(found), np.asarray(expected)
    if expected.dtype.kind not in "fc":
        np.testing.assert_array_equal(found, expected, err_msg=where)
    else:  # realisations are in single precision, and are rounded by the batch
        scale = np.abs(np.nan_to_num(expected)).max(initial=0)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3 * scale, err_msg=where)


def assert_equals_fresh(root, fresh):
    assert results_in(root) == results_in(fresh) | set(USERS_FILES)
    for name in sorted(results_in(fresh)):
        if name.endswith(("/fit.zarr", "/sampled.zarr", "/trial.zarr")):  # a rounding error sends a chain elsewhere
            found, expected = Store(root / name), Store(fresh / name)
            assert found.attrs["fingerprint"] == expected.attrs["fingerprint"], name
            array = "truth" if "truth" in expected else "best_point"
            assert_close(found[array], expected[array], name)
        elif name.endswith(".zarr") and not name.startswith("setup/"):
            found, expected = Store(root / name), Store(fresh / name)
            assert found.attrs["shapes"] == expected.attrs["shapes"], name
            for array in expected.attrs["shapes"]:
                assert_close(found[array], expected[array], f"{name}: {array}")
        elif name.endswith(("bandpowers.csv", "cross_only.csv")):
            found, expected = ([float(row["Dl"]) for row in read_csv(top / name)] for top in (root, fresh))
            assert_close(found, expected, name)

    for kind in fresh.glob("realisations/*/"):
        batches = (root / "realisations" / kind.name).glob("*.zarr")
        assert len({read_attributes(path)["fingerprint"] for path in batches}) <= 1, f"{kind.name} is of two configs"


def realisations(root):
    """When each realisation was made, by its kind and its number."""
    made = {}
    for path in root.glob("realisations/*/*.zarr"):
        if path.parent.name == "added_noise":  # a part of signal_noise, which is made when that needs it
            continue
        for number in Store(path)["realisation"]:
            made.setdefault((path.parent.name, int(number)), set()).add((path / "zarr.json").stat().st_mtime_ns)
    return made


def follow(study, rounds, tmp_path):
    """Run a study, and again after each of some `rounds` of edits. An empty round takes the last one back."""
    folder = tmp_path / "edited"
    root = folder / "results/run"
    for name in USERS_FILES:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("mine")
    study.write(folder)
    run(study, folder)

    previous, changed, waiting = study, set(), set()
    for number, edits in enumerate(rounds):
        print("round", number, edits or "back")
        if edits:
            edited = copy.deepcopy(study)
            changed = set().union(*(getattr(edited, edit)() for edit in edits))
        else:
            edited = previous
        edited.write(folder, study)
        previous, study = study, edited

        before = realisations(root)
        stages = run(study, folder)
        after = realisations(root)
        repeated = {kind for (kind, index), times in before.items() if after.get((kind, index)) != times}
        assert repeated <= changed | waiting
        # A kind that this config does not draw is replaced only when another does.
        waiting = (changed | waiting) - set(stages)

        fresh = tmp_path / f"fresh{number}"
        fresh.mkdir()
        study.write(fresh)
        waiting -= set(run(study, fresh))
        assert_equals_fresh(root, fresh / "results/run")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", [Maps, Samples, Binned])
def test_a_folder_equals_a_fresh_run_after_any_edits(tmp_path, kind, seed):
    study, rng = kind(), random.Random(seed)
    rounds = [rng.sample(study.edits, rng.randint(1, 4))]
    while len(rounds) < RUNS:
        goes_back = rounds[-1] and rng.random() < 0.4
        rounds.append([] if goes_back else rng.sample(study.edits, rng.randint(1, 3)))
    follow(study, rounds, tmp_path)


def test_the_matrix_and_its_export_are_set_aside_and_brought_back(tmp_path):
    study = Binned()
    study.edit_export()
    follow(study, [["edit_way", "edit_export"], [], ["edit_filter", "edit_shares"]], tmp_path)


def test_fits_are_changed_renamed_set_aside_and_brought_back(tmp_path):
    rounds = [["edit_prior", "edit_fit_outputs"], ["edit_fit_name", "edit_edges"], [], ["edit_fits"]]
    follow(Fitted(), rounds, tmp_path)
