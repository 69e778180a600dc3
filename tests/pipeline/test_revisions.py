"""A stage whose numbers change must say so, by a revision or a correction, or users would keep its stale results.

After adding either, or a stage, record the new numbers:
    PYTHONPATH=workflow:tests python tests/pipeline/test_revisions.py [STUDY ...]
After changing a study itself, delete its record first.
"""

import contextlib
import itertools
import json
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cmbmaster import upgrade
from cmbmaster.config.experiment import KINDS
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.pipeline import embedded
from cmbmaster.store.manifest import read_root
from cmbmaster.store.stores import Store, write_store
from cmbmaster.upgrade.base import Correction
from pipeline.revision_studies import QUICK, SLOW, maps
from support import request_for, run_here

RECORDS = Path(__file__).with_name("revisions")
TOLERANCE = 2e-3  # of a part's norm: above float32 rounding and the GLS tolerance on any processor
NUDGE = 2e-7  # a float32's rounding
AXES = ("spectrum", "component", "block", "sky", "pair", "map")  # parts along these have scales of their own


def jobs_of(config, folder):
    """The jobs, with fingerprints that take files by name: the last digits in a file depend on the processor."""
    request = request_for(config, folder)
    found = {name: {**each, "checksum": Path(name).name} for name, each in request.files.found.items()}
    with contextlib.chdir(folder):
        return list(embedded.jobs_of(replace(request, files=UserFiles(found, request.files.folders))))


def states(jobs):
    """For each store, its fingerprint, and the revisions and corrections of its stage and of those before it."""
    notes = {}
    for job in jobs:
        revision = job.task.rule.module.REVISION
        own = {*job.task.identity.get("corrections", ()), *[f"{job.stage} {revision}"][: revision - 1]}
        notes[job] = own.union(*(notes[need] for need in job.needs if need.stage != "validate"))
    return {name_of(job): {"fingerprint": job.fingerprint[:12], "announced": sorted(notes[job])} for job in jobs}


def name_of(job):
    return "/".join(job.store.parts[2:])


def split(store, name, dims):
    """An array's parts: one for each spectrum, field and map, so that TT hides no change in BB."""
    values, choices = np.nan_to_num(store[name].astype(float)), []
    for dim, size in zip(dims, values.shape, strict=True):
        if dim.startswith("band") and "spectrum" in store and store.shape("spectrum") == (size,):
            labels = store["spectrum"]
            choices.append([np.flatnonzero(labels == each) for each in dict.fromkeys(labels)])
        elif dim.removesuffix("_2").endswith(AXES):
            choices.append([[index] for index in range(size)])
        else:
            choices.append([range(size)])
    return [values[np.ix_(*choice)].ravel() for choice in itertools.product(*choices)]


def parts_of(path):
    store, arrays = Store(path), read_root(path)["consolidated_metadata"]["metadata"]
    floats = {name: each for name, each in sorted(arrays.items()) if str(each["data_type"]).startswith("float")}
    return {name: split(store, name, each.get("dimension_names") or ()) for name, each in floats.items()}


def run(study, folder):
    """The state of each store, and the parts of its arrays."""
    config = study(folder)
    run_here(config, folder, until=("estimator", "covariance"))
    jobs = [job for job in jobs_of(config, folder) if (folder / job.store).exists()]
    parts = {name_of(job): parts_of(folder / job.store) for job in jobs if job.stage != "validate"}
    return {name: state for name, state in states(jobs).items() if name in parts}, parts


def signature(values):
    """The logarithm of a part's norm, and a fixed random projection of its direction."""
    norm = np.linalg.norm(values) + 1e-300
    return [round(float(x), 4) for x in (np.log(norm), values @ np.sin(np.arange(1.0, values.size + 1) ** 2) / norm)]


def recordable(parts, nudged):
    """The signatures of an array's parts, with None for those that rounding decides."""
    floor = 1e-12 * max(map(np.linalg.norm, parts), default=0)
    return [
        signature(part) if max(floor, 10 / TOLERANCE * np.linalg.norm(part - other)) < np.linalg.norm(part) else None
        for part, other in zip(parts, nudged, strict=True)
    ]


@contextlib.contextmanager
def rounding_otherwise():
    """Stands for another processor: whatever a stage reads from a store is off in its last float32 digit."""
    read, rng = Store.read, np.random.default_rng(0)

    def nudged(store, name, where):
        values = read(store, name, where)
        return (
            (values * rng.normal(1, NUDGE, values.shape)).astype(values.dtype) if values.dtype.kind == "f" else values
        )

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Store, "read", nudged)
        yield


def differs(recorded, parts):
    if len(recorded) != len(parts):
        return True
    pairs = zip(recorded, map(signature, parts), strict=True)
    return any(old and not np.allclose(old, new, rtol=0, atol=TOLERANCE) for old, new in pairs)


def stale(recorded, now, parts):
    """The arrays that have changed in stores that would not be made again."""
    return [
        f"{store}: {name}"
        for store, state in now.items()
        if store in recorded and state["fingerprint"] == recorded[store]["fingerprint"]
        for name, old in recorded[store]["arrays"].items()
        if name in parts[store] and differs(old, parts[store][name])
    ]


def discarded(recorded, now):
    """The realisations that would be made again, though no revision or correction asks for it."""
    return [
        store
        for store, state in now.items()
        if store in recorded and Path(store).parent.as_posix() in [f"realisations/{kind}" for kind in KINDS]
        if state["fingerprint"] != recorded[store]["fingerprint"] and state["announced"] == recorded[store]["announced"]
    ]


def record_of(study):
    path = RECORDS / f"{study.__name__}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def require_announced(recorded, now, parts):
    assert (found := stale(recorded, now, parts)) == [], f"add a correction or a revision that reaches {found}"
    assert (found := discarded(recorded, now)) == [], f"users would lose {found} for no stated reason"


@pytest.mark.parametrize("study", [*QUICK, *(pytest.param(each, marks=pytest.mark.slow) for each in SLOW)])
def test_no_stage_changes_its_numbers_unannounced(study, tmp_path):
    recorded, (now, parts) = record_of(study), run(study, tmp_path)
    require_announced(recorded, now, parts)
    assert {store: {key: each[key] for key in each.keys() - {"arrays"}} for store, each in recorded.items()} == now, (
        __doc__
    )


def test_a_correction_announces_a_change_in_its_stage_and_after_it(tmp_path, monkeypatch):
    config = maps(tmp_path)
    before = states(jobs_of(config, tmp_path))
    monkeypatch.setitem(upgrade.ALL, "new", Correction("new", ("noise",), "", lambda config, inputs: True))
    now = states(jobs_of(config, tmp_path))
    recorded = {store: {**state, "arrays": {"x": [signature(np.ones(3))]}} for store, state in before.items()}
    found = stale(recorded, now, {store: {"x": [np.full(3, 1.01)]} for store in now})
    assert "setup/sky.zarr: x" in found
    assert not [line for line in found if line.startswith(("realisations/noise", "noise/", "bandpowers/"))]
    assert discarded(recorded, now) == []
    assert discarded(recorded, states(jobs_of({**config, "seed": 2}, tmp_path)))


def test_a_faint_spectrum_is_guarded_and_rounding_is_not(tmp_path):
    def parts(bb, rounding):
        with write_store(tmp_path / "a.zarr") as store:
            store.put("cl", "spectrum ell", np.outer([1e3, bb, rounding], np.arange(9)))
        return parts_of(tmp_path / "a.zarr")["cl"]

    recorded = recordable(parts(1e-4, 1e-6), parts(1e-4, 2e-6))
    assert not differs(recorded, parts(1e-4, -3e-6))
    assert differs(recorded, parts(1.01e-4, 1e-6))


def record(study):
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        now, parts = run(study, Path(first))
        require_announced(record_of(study), now, parts)
        with rounding_otherwise():
            nudged = run(study, Path(second))[1]
    lines = []
    for store, state in now.items():
        arrays = {name: recordable(each, nudged[store][name]) for name, each in parts[store].items()}
        kept = {name: each for name, each in arrays.items() if any(each)}
        lines.append(f"{json.dumps(store)}: {json.dumps({**state, 'arrays': kept}, separators=(',', ':'))}")
    (RECORDS / f"{study.__name__}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    for each in (*QUICK, *SLOW):
        if each.__name__ in (sys.argv[1:] or [each.__name__]):
            record(each)
