import resource
import shutil
import subprocess

import pytest

from robustness.studies import TABLE, assert_fails, assert_identical, numbers, small_disk, stores
from support import merged, run_here, snakemake, snakemake_command

pytestmark = pytest.mark.slow


def test_a_full_disk_stops_the_run_and_loses_nothing(finished, tmp_path):
    """It holds the logs, the request and Snakemake's own files too."""
    config, roomy = finished
    config = merged(config, {"monte_carlo": {"signal_noise": 600, "per_job": 600}})
    with small_disk(tmp_path / "disk") as disk:
        folder = shutil.copytree(roomy, disk.folder / "run")
        command = snakemake_command(config, folder, TABLE)
        for free_kb, words in ((0, ["space"]), (32, ["space"]), (120, [".zarr could not be written", "space"])):
            disk.leave(1024 * free_kb)
            done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=300)
            assert_fails(done, *words)
        kept = {name: written for name, written in stores(folder).items() if name.startswith(("realis", "setup"))}
        disk.leave(10 << 20)
        snakemake(config, folder, TABLE)
        run_here(config, roomy)
        assert kept.items() <= stores(folder).items()
        assert_identical(numbers(folder), numbers(roomy))


def test_a_limit_on_file_size_names_the_store(finished):
    config, folder = finished
    done = subprocess.run(
        snakemake_command(merged(config, {"monte_carlo": {"signal_noise": 600, "per_job": 600}}), folder, TABLE),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=300,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000)),
    )
    assert_fails(done, "signal_noise/000012-000599.zarr could not be written")
    assert not (folder / "results/tiny/realisations/signal_noise/000012-000599.zarr").exists()
