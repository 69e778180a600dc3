"""Whole runs beside release 1.1, on an idle machine: against_release.py SCRATCH_FOLDER CLONE_OF_1.1 [PART ...].

Each checkout runs its own example. A run that is already in the scratch folder is not made again.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

from cmbmaster.store.bandpowers import read_bandpowers
from cmbmaster.store.stores import Store
from support import ROOT, bias_in_sigma, merged

FOLDER, RELEASE = (Path(path).resolve() for path in sys.argv[1:3])

ONE_WINDOW = {"windows": {"pure": None, "optimal": None}}  # as in release 1.1
TENFOLD = {"monte_carlo": {"signal": 320, "noise": 640, "signal_noise": 1280}}
PAIRS = {
    "sky": {"nside": 64, "lmax": 128},
    "data": {"simulate": {"scan": {"field": {"days": 3}}}},
    "focal_plane": {"select": {"name": [f"h{horn * 500 // 128:03d}?" for horn in range(128)]}},
    "binnings": {"dl35": {"start": 30, "width": 30, "stop": 120}},
    "monte_carlo": {"signal": 64, "noise": 128, "signal_noise": 384},
}


def example(root, name, *changes):
    config = yaml.safe_load((root / f"config/{name}.yaml").read_text())
    if "focal_plane" in config:
        config["focal_plane"]["file"] = str(root / "config" / config["focal_plane"]["file"])
    for change in changes:
        config = merged(config, change)
    return config


def timed(root, label, config):
    """The wall time of a run from nothing to its report. Prints what it cost, and what its realisations are worth."""
    folder = FOLDER / label
    record = folder / "times.json"
    if not record.exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        (folder / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        before = os.times()
        command = [root / "run", "--configfile", "config.yaml"]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        after = os.times()
        assert done.returncode == 0, done.stderr[-3000:]
        record.write_text(json.dumps([after.elapsed - before.elapsed, sum(after[2:4]) - sum(before[2:4])]))
    wall, cpu = json.loads(record.read_text())

    results = folder / "results" / config["name"]
    logs = "".join(path.read_text() for path in results.glob("logs/*.log"))
    peak = max(map(int, re.findall(r"peak memory (\d+) MB", logs)))
    disk = sum(path.stat().st_size for path in results.rglob("*") if path.is_file())
    failed = [check["name"] for check in Store(results / "checks.zarr").attrs["checks"] if check["passed"] is False]
    print(f"{label}: {wall:.0f} s, {cpu:.0f} CPU s, largest job {peak} MB, {disk / 1e9:.1f} GB left; fails {failed}")
    for path in sorted(results.glob("bandpowers/*/*/bandpowers.zarr")):
        bands = read_bandpowers(path)
        noise = f"{bands.noise_worth.typical:.0f}" if bands.noise_worth else "their number"
        pulls = bias_in_sigma(bands)
        print(
            f"  {path.parts[-3]}: noise worth {noise}, signal+noise worth {bands.worth}; "
            f"χ² of their mean {pulls @ pulls:.0f} in {len(pulls)} bands",
            flush=True,
        )
    return wall


def beside(label, name, *changes):
    theirs = timed(RELEASE, f"{label}-1.1", example(RELEASE, name, *changes))
    ours = timed(ROOT, label, example(ROOT, name, *changes))
    print(f"{label}: {theirs / ours:.2f}× release 1.1", flush=True)


def paper():
    beside("paper", "boomerang")


def array():
    beside("array", "array", ONE_WINDOW)


def shipped():
    timed(ROOT, "shipped", example(ROOT, "array"))


def tenfold():
    usual = timed(ROOT, "array", example(ROOT, "array", ONE_WINDOW))
    more = timed(ROOT, "tenfold", example(ROOT, "array", ONE_WINDOW, TENFOLD))
    print(f"ten times the realisations: {more / usual:.2f}× the time")


def pairs():
    beside("pairs", "array", ONE_WINDOW, PAIRS)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (paper, array, shipped, tenfold, pairs)}
    for chosen in sys.argv[3:] or parts:
        parts[chosen]()
