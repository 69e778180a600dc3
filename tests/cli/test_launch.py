import os
import subprocess
import sys
from pathlib import Path

import pytest
from snakemake.cli import parse_args
from snakemake.utils import available_cpu_count

from cmbmaster.cli import launch
from cmbmaster.cli.launch import CLUSTER_JOBS, choose_logger, fill_in, quicken, translate
from cmbmaster.paths import SNAKEFILE

ALL = available_cpu_count()


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SNAKEMAKE_PROFILE", raising=False)


def understood(*arguments):
    options = parse_args(translate(arguments))[1]
    fill_in(options)
    return options


@pytest.mark.parametrize(
    ("arguments", "cores", "jobs"),
    [
        ("", ALL, None),
        ("-n target", ALL, None),
        ("--cores 7", 7, None),
        ("-kc7", 7, None),
        ("--jobs=7", None, 7),
        ("--executor slurm -j 7", None, 7),
        ("--cluster qsub", None, CLUSTER_JOBS),
        ("-j7 --cluster=qsub", None, 7),
    ],
)
def test_limits_are_filled_in_only_where_none_is_given(arguments, cores, jobs):
    options = understood(*arguments.split())
    assert (options.cores, options.jobs) == (cores, jobs)


@pytest.mark.parametrize(("profile", "cores"), [("cores: 7", 7), ("keep-going: true", ALL), ("executor: slurm", None)])
def test_a_profile_counts_as_arguments(tmp_path, profile, cores):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "config.yaml").write_text(profile)
    assert understood("--profile", "mine").cores == cores


def test_the_old_cluster_options_reach_the_generic_executor():
    submit = "sbatch --mem={resources.mem_mb} -J 'my job'"
    options = understood(f"--cluster={submit}", "--cluster-cancel", "scancel", "--cluster-status=a b", "target")
    assert (options.executor, options.targets) == ("cluster-generic", ["target"])
    assert options.cluster_generic_submit_cmd == submit
    assert (options.cluster_generic_cancel_cmd, options.cluster_generic_status_cmd) == ("scancel", "a b")


def test_targets_are_not_translated():
    assert translate(["-n", "--", "--cluster"]) == ["-n", "--", "--cluster"]


@pytest.mark.parametrize(
    ("arguments", "scheduler"), [("", "greedy"), ("--scheduler=ilp", "ilp"), ("--executor slurm", "ilp")]
)
def test_local_runs_are_scheduled_greedily_unless_told_otherwise(arguments, scheduler):
    options = understood(*arguments.split())
    quicken(options, arguments.split())
    assert options.scheduler == scheduler


@pytest.mark.parametrize(
    ("arguments", "ours"), [("", True), ("-k", True), ("-p", False), ("--quiet", False), ("--verbose", False)]
)
def test_progress_is_shown_unless_the_arguments_say_what_to_print(arguments, ours):
    options = understood(*arguments.split())
    choose_logger(options, full_log=False)
    assert (options.logger == ["cmbmaster"]) == ours


@pytest.mark.slow
def test_plain_snakemake_says_so_too_if_it_cannot_write(tmp_path):
    """Root may write anywhere, so the permissions are a stand-in's."""
    code = "import os; os.access = lambda path, mode: not mode & os.W_OK; from snakemake.cli import main; main()"
    command = [sys.executable, "-c", code, "--snakefile", SNAKEFILE, "--cores", "1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert "not a folder that you can write to" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_working_folder_that_cannot_be_written_to_gets_a_message(tmp_path, monkeypatch, capsys):
    """Root may write anywhere, so the permissions are a stand-in's."""
    monkeypatch.setattr(sys, "argv", [])
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path) != tmp_path)
    for directory in (tmp_path, tmp_path / "new" / "folder"):
        assert launch.main(SNAKEFILE, "--dry-run", "--directory", str(directory)) == 1
        assert capsys.readouterr().err.startswith(f"Error: {tmp_path} is not a folder that you can write to")
