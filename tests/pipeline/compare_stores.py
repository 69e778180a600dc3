"""Holds a change that should alter no number to the last bit, on one machine.

    PYTHONPATH=workflow:tests python tests/pipeline/compare_stores.py FOLDER [STUDY ...]

The first call, before the change, runs the recorded studies into FOLDER. A later call runs them anew and lists every
store, array, fingerprint, warning and table that differs from what FOLDER holds.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr

from pipeline.revision_studies import QUICK, SLOW
from support import run_here

# These name paths, versions or the scratch file that started the job, or are checksums of metadata that does.
UNCOMPARED = {"versions", "inputs", "folders", "config", "job_file", "metadata_checksum"}


def run(study, folder):
    folder.mkdir(parents=True)
    config = json.loads(json.dumps(study(folder)).replace(f"{folder}/", ""))  # so that no store names its folder
    run_here(config, folder, until=("estimator", "covariance"))
    (folder / "config.json").write_text(json.dumps(config))


def size_of_change(old, new):
    if old.shape != new.shape or old.dtype != new.dtype:
        return f"{old.dtype}{old.shape} became {new.dtype}{new.shape}"
    if old.dtype.kind not in "fc":
        return "differs"
    return f"differs by {np.nanmax(np.abs(old - new)) / np.nanmax(np.abs(old)):.1e} of its largest value"


def store_differences(old_path, new_path):
    old, new = zarr.open_group(old_path, mode="r"), zarr.open_group(new_path, mode="r")
    for key in sorted({*old.attrs, *new.attrs} - UNCOMPARED):
        before, after = json.dumps(old.attrs.get(key), sort_keys=True), json.dumps(new.attrs.get(key), sort_keys=True)
        if before != after:
            yield f"attribute {key}: {before[:300]} became {after[:300]}"
    for name in sorted({*old.array_keys(), *new.array_keys()}):
        if name not in old or name not in new:
            yield f"{name} is {'new' if name in new else 'gone'}"
            continue
        before, after = np.asarray(old[name][...]), np.asarray(new[name][...])
        if before.dtype != after.dtype or not np.array_equal(before, after, equal_nan=before.dtype.kind == "f"):
            yield f"{name} {size_of_change(before, after)}"


def differences(old, new):
    names = {path.relative_to(top) for top in (old, new) for end in ("zarr", "csv") for path in top.rglob(f"*.{end}")}
    for name in sorted(names):
        if not (old / name).exists() or not (new / name).exists():
            yield f"{name} is {'new' if (new / name).exists() else 'gone'}"
        elif name.suffix == ".zarr":
            yield from (f"{name}: {each}" for each in store_differences(old / name, new / name))
        elif (old / name).read_bytes() != (new / name).read_bytes():
            yield f"{name} differs"


def main(folder, *names):
    same = True
    for study in (*QUICK, *SLOW):
        if names and study.__name__ not in names:
            continue
        before = Path(folder, study.__name__).resolve()
        if not before.exists():
            run(study, before)
            print(f"{study.__name__}: recorded", flush=True)
            continue
        with tempfile.TemporaryDirectory() as scratch:
            run(study, Path(scratch, "run"))
            found = list(differences(before / "results", Path(scratch, "run", "results")))
        print(f"{study.__name__}: {'differs' if found else 'identical'}", *found[:25], sep="\n  ", flush=True)
        same = same and not found
    return 0 if same else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
