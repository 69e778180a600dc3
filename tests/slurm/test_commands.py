"""The profiles' commands, with stand-ins for SLURM's."""

import os
import shlex
import shutil
import subprocess
from types import SimpleNamespace

import pytest
import yaml
from snakemake.cli import parse_args

from support import ROOT, snakemake_command, tiny_config

NO_WAIT = "--slurm-init-seconds-before-status-checks", "1", "--seconds-between-status-checks", "1"
PROFILE = yaml.safe_load((ROOT / "workflow/profiles/cluster-generic/config.yaml").read_text())


def call(folder, command, **stubs):
    for name, body in stubs.items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    environment = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}"}
    return subprocess.run(command, shell=True, cwd=folder, env=environment, capture_output=True, text=True)


def submit(folder, sbatch, job=""):
    values = {"rule": "noise", "threads": 1, "resources": SimpleNamespace(mem_mb=100, runtime=1)}
    return call(folder, PROFILE["cluster-generic-submit-cmd"].format(**values) + ' "$PWD/job"', sbatch=sbatch, job=job)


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


def test_a_job_that_slurm_has_forgotten_is_judged_by_how_it_ended(tmp_path):
    folder = tmp_path / "a folder & 100%"
    folder.mkdir()
    runs_it = 'for script; do :; done; sh "$script"; echo $? >status; echo 123'
    forgotten = "echo 'slurm_load_jobs error: Invalid job id specified' >&2; exit 1"
    # Each has the script's name and the id of the one before, whose mark must not count.
    for sbatch, job, status, state in [
        (runs_it, "true && exit 0 || exit 1", "0", "success"),
        ("echo 123", "exit 0", "0", "failed"),  # cancelled in the queue
        (runs_it, "false && exit 0 || exit 1", "1", "failed"),
    ]:
        assert submit(folder, sbatch, job).stdout == "123\n"
        assert (folder / "status").read_text() == f"{status}\n"
        assert call(folder, PROFILE["cluster-generic-status-cmd"] + " 123", squeue=forgotten).stdout == f"{state}\n"


@pytest.mark.parametrize(("sacct", "chosen"), [("exit 0", "sacct"), ("echo 'storage is disabled'; exit 1", "squeue")])
def test_the_slurm_profile_asks_the_accounting_if_there_is_any(tmp_path, monkeypatch, sacct, chosen):
    call(tmp_path, "true", sacct=sacct)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    _, options = parse_args(["--profile", str(ROOT / "workflow/profiles/slurm")])
    assert options.slurm_status_command == chosen


@pytest.mark.slow
def test_job_arrays_draw_a_warning(tmp_path):
    stubs = dict.fromkeys(("sbatch", "squeue", "sinfo", "scancel", "scontrol", "srun", "sacct", "sacctmgr"), "")
    options = "--profile", ROOT / "workflow/profiles/slurm", "--slurm-no-account", *NO_WAIT
    command = snakemake_command(tiny_config(tmp_path), tmp_path, "results/tiny/setup/sky.zarr", *options)
    for arrays, is_warned in (([], False), (["--slurm-array-jobs", "all"], True)):
        shutil.rmtree(tmp_path / "results", ignore_errors=True)
        done = call(tmp_path, shlex.join(map(str, [*command, *arrays])), **stubs)
        assert done.returncode == 0, done.stderr
        assert ("Warning: with --slurm-array-jobs" in done.stdout + done.stderr) == is_warned
