"""Small runs to disturb, and ways to watch them."""

import contextlib
import os
import re
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from cmbmaster.formats.maps import write_map
from cmbmaster.store.stores import Store
from support import snakemake_command, spectrum_file, tiny_config

NSIDE = 16
BINNED = Path("results/tiny/bandpowers/w/b")
TABLE = str(BINNED / "bandpowers.csv")  # as a target, it saves drawing the report
EVERYTHING = ("report",)


def write_sky(path, seed=0):
    pixels = np.arange(12 * NSIDE**2)
    write_map(path, np.random.default_rng(seed).normal(0, 60, (1, len(pixels))), pixels, NSIDE, frame="galactic")


def map_study(folder, labels=("m",), prefix=""):
    """The fewest jobs that still simulate. Its files are named relative to `folder`."""
    maps = {}
    for index, label in enumerate(labels):
        write_sky(folder / f"{prefix}map{index}.fits", index)
        maps[label] = {"file": f"{prefix}map{index}.fits", "noise": {"rms_uk": 20}}
    spectrum = spectrum_file(folder / f"{prefix}theory.txt") | {"file": f"{prefix}theory.txt"}
    return {
        "name": "tiny",
        "sky": {"nside": NSIDE, "spectrum": spectrum},
        "data": {"maps": maps},
        "windows": {"w": {"disc": {"lon_deg": 0, "lat_deg": 60, "radius_deg": 80}}},
        "binnings": {"b": {"edges": [4, 14, 24, 33]}},
        "monte_carlo": {"noise": 4, "signal_noise": 12, "per_job": 12, "fiducial": "theory", "store_maps": False},
    }


def flight_study(folder):
    """Time-ordered data, with one job for each kind of realisation."""
    return tiny_config(folder, monte_carlo={"signal_noise": 8, "fiducial": "theory", "store_maps": False})


def numbers(folder, binned=BINNED):
    """Every array of a result."""
    store = Store(folder / binned / "bandpowers.zarr")
    return {name: store[name] for name in store.attrs["shapes"]}


def assert_identical(found, expected):
    assert found.keys() == expected.keys()
    for name in expected:
        np.testing.assert_array_equal(found[name], expected[name], err_msg=name)


def stores(folder):
    """When each finished store was written."""
    roots = [path for path in (folder / "results").rglob("*.zarr/zarr.json") if ".partial-" not in str(path)]
    roots = [path for path in roots if "superseded" not in path.parts]
    return {str(root.parent.relative_to(folder / "results" / "tiny")): root.stat().st_mtime_ns for root in roots}


def remade(folder, before):
    return {name for name, written in stores(folder).items() if before.get(name) != written}


def rules_in(output):
    return set(re.findall(r"^(?:local)?rule (\w+):", output, re.MULTILINE)) - {"all", "default"}


def last_line(output):
    assert "Traceback" not in output, output[-4000:]
    assert '\n  File "' not in output, output[-4000:]
    return output.rstrip().splitlines()[-1]


def assert_fails(done, *words):
    """The run failed, its last line holds `words`, and no line claims success."""
    line = last_line(done.stdout)
    assert done.returncode != 0
    assert line.startswith("Error: "), done.stdout[-4000:]
    assert all(word in line for word in words), done.stdout[-4000:]
    assert "Bandpowers: " not in done.stdout


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


class Background:
    """A run in a process group of its own, as a terminal would start it."""

    def __init__(self, command, output, **options):
        self._output = output
        with open(output, "w") as file:
            self.process = subprocess.Popen(
                command,
                stdout=file,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
                **options,
            )

    @classmethod
    def of(cls, config, folder, *arguments):
        return cls(snakemake_command(config, folder, *arguments), folder / f"terminal-{time.monotonic_ns()}.txt")

    @property
    def stdout(self):
        return self._output.read_text()

    @property
    def returncode(self):
        return self.process.poll()

    def until(self, text, count=1):
        """Wait for some output, or for the end."""
        wait_for(lambda: self.stdout.count(text) >= count or self.returncode is not None)

    def send(self, number):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)

    def finish(self):
        self.process.wait(600)
        return self

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        self.send(signal.SIGKILL)
        self.process.wait()


class Disk:
    """A real file system whose size can be changed."""

    def __init__(self, folder):
        self.folder = folder

    def remount(self, options):
        subprocess.run(["mount", "-o", f"remount,{options}", self.folder], check=True)

    def leave(self, free_bytes):
        status = os.statvfs(self.folder)
        self.remount(f"size={max(4096, (status.f_blocks - status.f_bfree) * status.f_frsize + free_bytes)}")


@contextlib.contextmanager
def small_disk(folder):
    folder.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", folder], capture_output=True).returncode:
        pytest.skip("mounting a tmpfs needs root")
    try:
        yield Disk(folder)
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)
