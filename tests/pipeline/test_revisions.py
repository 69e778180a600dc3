"""A stage whose numbers change must raise its revision, or users would keep its stale results.

After raising one, record the new numbers: PYTHONPATH=workflow:tests python tests/pipeline/test_revisions.py
"""

import contextlib
import json
import tempfile
from pathlib import Path

import healpy
import numpy as np

from cmbmaster.io.store import Store
from cmbmaster.pipeline.plan import REVISIONS
from cmbmaster.pipeline.request import plan_run
from support import merged, run_here, spectrum_file, tiny_config

RECORD = Path(__file__).with_name("revisions.json")
TOLERANCE = 2e-3  # of an array's norm: above float32 rounding and the GLS tolerance on any processor


def configs(folder):
    base = tiny_config(folder, monte_carlo={"signal": 4, "noise": 4, "signal_noise": 8})
    detector = {"glitches": {"rate_hz": 0.01, "amplitude_uk": 500}, "pickup": [{"amplitude_uk": 20, "period_deg": 20}]}
    polarised = {"sky": {"fields": "TQU"}, "data": {"simulate": {"hwp_hz": 0.13}}, "detectors": {"A": detector}}
    healpy.write_map(folder / "map.fits", np.random.default_rng(0).normal(0, 50, 12 * 16**2), column_units="uK")
    return [
        base,
        merged(base, {"name": "polarised", "filters": [{"kind": "polynomial"}], **polarised}),
        merged(base, {"name": "gls", "mapmaker": {"kind": "gls"}, "filters": []}),
        {
            "name": "maps",
            "sky": {"nside": 16, "spectrum": spectrum_file(folder / "theory.txt")},
            "data": {"maps": {"m": {"file": "map.fits", "noise": {"rms_uk": 30}}}},
            "filters": [{"kind": "dipole"}],
            "binnings": {"b": {"edges": [2, 16, 32]}},
            "monte_carlo": base["monte_carlo"],
        },
    ]


def signature(values):
    """The logarithm of an array's norm, and a fixed random projection of its direction."""
    values = np.nan_to_num(values.astype(float)).ravel()
    norm = np.linalg.norm(values) + 1e-30
    return [round(float(x), 5) for x in (np.log(norm), values @ np.sin(np.arange(values.size) ** 2.0) / norm)]


def measure(folder):
    """For each store, the revisions of all that shapes it, and the signatures of its arrays."""
    found = {}
    for config in configs(folder):
        run_here(config, folder, until=("estimator", "covariance"))
        with contextlib.chdir(folder):
            stages = {}
            for job in plan_run(config, [folder]).all_jobs():
                stages[job] = {job.stage}.union(*(stages[need] for need in job.needs if need.stage != "validate"))
                if job.is_done and job.stage != "validate":
                    store = Store(job.store)
                    arrays = {name: store[name] for name in store.attrs["shapes"]}
                    found[job.store.as_posix()] = {
                        "revisions": sum(REVISIONS[stage] for stage in stages[job]) - len(stages[job]),
                        **{name: signature(each) for name, each in arrays.items() if each.dtype.kind == "f"},
                    }
    return found


def unannounced(recorded, found):
    return [
        f"{store}: {name}"
        for store, now in found.items()
        if store in recorded and now["revisions"] == recorded[store]["revisions"]
        for name in now.keys() & recorded[store].keys()
        if not np.allclose(now[name], recorded[store][name], rtol=0, atol=TOLERANCE)
    ]


def test_no_stage_changes_its_numbers_under_the_same_revision(tmp_path):
    recorded, found = json.loads(RECORD.read_text()), measure(tmp_path)
    assert unannounced(recorded, found) == [], "raise the first of these stages in REVISIONS"
    revisions = [{store: each["revisions"] for store, each in side.items()} for side in (recorded, found)]
    assert revisions[0] == revisions[1], __doc__


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        numbers = measure(Path(scratch))
    assert not unannounced(json.loads(RECORD.read_text()) if RECORD.exists() else {}, numbers), "raise a revision first"
    RECORD.write_text("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in numbers.items()) + "\n}\n")
