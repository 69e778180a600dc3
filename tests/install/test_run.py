"""`./run` itself. Its set-up is tested on a copy with no requirements, in which a stub stands for Snakemake."""

import json
import os
import shutil
import signal
import subprocess
import time

import pytest
import yaml

from support import ROOT, tiny_config

STUB = "import json, os, sys; print(json.dumps([os.getpid(), sys.prefix, *sys.argv[2:]]))"


def start(script, *arguments, cwd=None, **variables):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"} | variables
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([script, *arguments], cwd=cwd, env=environment, start_new_session=True, **pipes)


def finish(process, status=0):
    out, err = process.communicate(timeout=900)
    assert process.returncode == status, err
    return out, err


@pytest.fixture
def checkout(tmp_path):
    root = tmp_path / "my checkout"
    shutil.copytree(ROOT / "envs", root / "envs")
    shutil.copy(ROOT / "run", root)
    (root / "envs" / "requirements.txt").write_text("pip\n")
    (root / "workflow" / "cmbmaster" / "cli").mkdir(parents=True)
    for name in ("cli/launch.py", "__main__.py"):
        (root / "workflow" / "cmbmaster" / name).write_text(STUB)
    return root


def test_without_a_suitable_python_the_message_says_what_to_do(checkout):
    out, err = finish(start(checkout / "run", CMBMASTER_PYTHON="false"), status=1)
    assert out == ""
    assert err.startswith("Error: cmbmaster needs Python 3.11 or later")


@pytest.mark.slow
def test_the_set_up_survives_a_kill_and_a_race_and_follows_the_requirements(checkout, tmp_path):
    killed = start(checkout / "run")
    while not (checkout / ".venv" / "bin" / "python").exists() and killed.poll() is None:
        time.sleep(0.01)
    os.killpg(killed.pid, signal.SIGKILL)
    finish(killed, status=-signal.SIGKILL)

    racers = [start(checkout / "run", "two words", "$(x)", cwd=tmp_path) for _ in range(2)]
    outputs = [finish(each) for each in racers]
    assert sum("Installing" in err for _, err in outputs) == 1
    for racer, (out, _) in zip(racers, outputs, strict=True):
        assert json.loads(out) == [racer.pid, str(checkout / ".venv"), "two words", "$(x)"]  # one pid: it was exec
    assert finish(start(checkout / "run"))[1] == ""
    assert json.loads(finish(start(checkout / ".venv" / "bin" / "cmbmaster"))[0])[1] == str(checkout / ".venv")

    (checkout / "envs" / "requirements.txt").write_text("not a requirement!\n")
    out, err = finish(start(checkout / "run"), status=1)
    assert out == ""
    assert "Error: the packages could not be installed" in err
    assert "Traceback" not in err


@pytest.mark.slow
def test_relative_paths_start_where_the_user_is_and_the_graph_is_alone_on_standard_output(tmp_path):
    (tmp_path / "my config.yaml").write_text(yaml.safe_dump(tiny_config(tmp_path, name="mine")))
    arguments = ["--configfile", "my config.yaml", "--directory", "some where"]
    graph, _ = finish(start(ROOT / "run", *arguments, "--dag", cwd=tmp_path))
    assert graph.startswith("digraph")
    assert graph.rstrip().endswith("}")
    finish(start(ROOT / "run", *arguments, "results/mine/setup/sky.zarr", cwd=tmp_path))
    assert [path.name for path in tmp_path.glob("some where/results/mine/*/*.zarr")] == ["sky.zarr"]
