"""Both profiles, and `./run --cluster`, on a real SLURM."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from arrays import small_example
from robustness.studies import TABLE, Background, assert_fails, assert_identical, flight_study, numbers, wait_for
from support import ROOT, merged, run_here, snakemake_command

CLUSTER = Path(__file__).with_name("cluster")
NOT_OURS = 3
QUICK = "--seconds-between-status-checks", "1", "--latency-wait", "5"


@pytest.fixture(scope="module")
def slurm():
    if not all(shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") for name in ("slurmd", "sbatch", "munged")):
        pytest.skip("install slurm-wlm and munge to run this test")
    if os.geteuid() != 0:
        pytest.skip("starting SLURM needs root")
    started = subprocess.run([CLUSTER, "start"], stderr=subprocess.PIPE, text=True, timeout=200)
    if started.returncode == NOT_OURS:
        pytest.skip(started.stderr)
    assert started.returncode == 0, started.stderr
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("SLURM_CONF", raising=False)
        yield
    subprocess.run([CLUSTER, "stop"], check=True, timeout=200)


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    config = flight_study(folder)
    run_here(config, folder)
    return config, folder


def queue(folder):
    """The id, state, memory, time limit, partition, account and node of each job of a run, in order."""
    command = ["squeue", "--noheader", "--states=all", "--sort=i", "--format=%i|%T|%m|%l|%P|%a|%N|%Z"]
    rows = [line.split("|") for line in subprocess.check_output(command, text=True).splitlines()]
    return [row[:-1] for row in rows if row[-1] == str(folder)]


@pytest.mark.parametrize("action", ["start", "stop"])
def test_a_configuration_that_is_not_ours_is_left_alone(tmp_path, action):
    theirs = tmp_path / "slurm.conf"
    theirs.write_text("ClusterName=theirs\n")
    done = subprocess.run([CLUSTER, action], env=os.environ | {"CMBMASTER_SLURM_CONF": str(theirs)})
    assert (done.returncode, theirs.read_text()) == (NOT_OURS, "ClusterName=theirs\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("profile", "options", "account"),
    [
        ("slurm", ["--slurm-init-seconds-before-status-checks", "6"], "(null)"),  # it checks accounts with sacctmgr
        ("cluster-generic", ["slurm_account=cmb"], "cmb"),
    ],
)
def test_a_study_survives_scancel_and_gets_the_local_bandpowers(slurm, local, tmp_path, profile, options, account):
    config, reference = local
    folder = tmp_path / "a folder"
    folder.mkdir()
    arguments = TABLE, "--profile", f"profiles/{profile}", *QUICK, "--default-resources", "slurm_partition=other"
    command = snakemake_command(config, folder, *arguments, *options, "--cores", "4")
    with Background(command, tmp_path / "terminal.txt", cwd=ROOT / "workflow") as run:
        wait_for(lambda: run.returncode is not None or any(job[1] == "RUNNING" for job in queue(folder)))
        assert run.returncode is None, run.stdout[-4000:]
        subprocess.run(["scancel", queue(folder)[0][0]], check=True)
        (folder / "config.yaml").write_text(yaml.safe_dump(config | {"seed": 2}))  # too late to count
        assert run.finish().returncode == 0, run.stdout[-4000:]
    assert_identical(numbers(folder), numbers(reference))
    assert "Error: " not in run.stdout.splitlines()[-1]

    cancelled, retry, *others = queue(folder)
    assert (cancelled[1], retry[1]) == ("CANCELLED", "COMPLETED")
    for column in (2, 3):
        first, second = (int(re.match(r"\d+", job[column])[0]) for job in (cancelled, retry))
        assert second == 2 * first
    assert len(others) == 9  # coverage, coupling, the data, and six batches of realisations; the rest ran locally
    assert {tuple(job[4:]) for job in others} == {("other", account, node) for node in ("node1", "node2")}


@pytest.mark.slow
def test_a_small_array_in_shares_gets_the_local_bandpowers(slurm, tmp_path):
    config, reference, folder = small_example(tmp_path), tmp_path / "local", tmp_path / "cluster"
    config = merged(config, {"monte_carlo": {"signal": 4, "noise": 4, "signal_noise": 8, "ranges": 0, "tilted": 0}})
    reference.mkdir()
    folder.mkdir()
    run_here(config, reference)
    command = snakemake_command(config, folder, TABLE, "--profile", "profiles/cluster-generic", *QUICK, "--cores", "4")
    with Background(command, tmp_path / "terminal.txt", cwd=ROOT / "workflow") as run:
        assert run.finish().returncode == 0, run.stdout[-4000:]
    assert_identical(numbers(folder), numbers(reference))
    assert len(list(folder.glob("results/tiny/shares/*/signal_noise/*.zarr"))) == 2
    assert len([job for job in queue(folder) if job[1] == "COMPLETED"]) >= 12  # six for each share
    assert {job[6] for job in queue(folder)} == {"node1", "node2"}


@pytest.mark.slow
def test_the_old_cluster_option_works_and_errors_reach_the_terminal(slurm, local, tmp_path):
    config, reference = local
    folder = shutil.copytree(reference, tmp_path / "run")

    def run(config, target):
        (folder / "config.yaml").write_text(yaml.safe_dump(config))
        submit = "sbatch --mem {resources.mem_mb} --time {resources.runtime}"
        command = [ROOT / "run", target, "--cluster", submit, *QUICK, "--configfile", "config.yaml"]
        with Background(command, tmp_path / "terminal.txt", cwd=folder) as running:
            return running.finish()

    unobserved = merged(config, {"windows": {"x": {"disc": {"lon_deg": 0, "lat_deg": 60, "radius_deg": 9}}}})
    assert_fails(run(unobserved, "results/tiny/coupling/x.zarr"), "windows.x", "unobserved")

    for name in ("realisations/signal_noise", "signal_noise", "bandpowers"):
        shutil.rmtree(folder / "results/tiny" / name)
    done = run(config, TABLE)
    assert done.returncode == 0, done.stdout[-4000:]
    assert [job[1] for job in queue(folder)] == ["FAILED", "COMPLETED"]
    assert_identical(numbers(folder), numbers(reference))
