"""The cluster-generic profile's commands, with stand-ins for SLURM's."""

import os
import subprocess
from types import SimpleNamespace

import pytest
import yaml

from support import ROOT

PROFILE = yaml.safe_load((ROOT / "workflow/profiles/cluster-generic/config.yaml").read_text())


def call(folder, command, **stubs):
    for name, body in stubs.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    environment = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}"}
    return subprocess.run(command, shell=True, cwd=folder, env=environment, capture_output=True, text=True)


def submit(folder, sbatch):
    values = {"rule": "noise", "threads": 1, "resources": SimpleNamespace(mem_mb=100, runtime=1)}
    return call(folder, PROFILE["cluster-generic-submit-cmd"].format(**values) + " job", sbatch=sbatch, job="")


@pytest.mark.parametrize("printed", ["123", "123;north", "Your quota is 90% used\n123;north"])
def test_a_submission_prints_the_bare_id(tmp_path, printed):
    done = submit(tmp_path, f"echo '{printed}'")
    assert (done.returncode, done.stdout) == (0, "123\n")


def test_a_refused_submission_fails(tmp_path):
    assert submit(tmp_path, "exit 1").returncode != 0


@pytest.mark.parametrize(
    ("printed", "state"),
    [
        ("COMPLETED", "success"),
        ("CLUSTER: north\nCOMPLETED", "success"),
        ("PENDING", "running"),
        ("TIMEOUT", "failed"),
        ("", "failed"),
    ],
)
def test_a_state_is_one_of_snakemakes(tmp_path, printed, state):
    assert (
        call(tmp_path, PROFILE["cluster-generic-status-cmd"] + " 123", squeue=f"echo '{printed}'").stdout
        == f"{state}\n"
    )
