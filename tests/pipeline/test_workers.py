"""The dispatcher, with a stand-in for the stages."""

import os
import socket
import subprocess
import sys
import tempfile

import pytest

from cmbmaster.pipeline.launcher import Launcher
from support import ROOT

DISPATCHER = """
import os, socket, sys, time
from cmbmaster.pipeline import workers

def run(arguments, began):
    print(os.getpid(), os.getcwd(), os.environ["WORD"], *arguments, flush=True)
    if arguments == ["die"]:
        os.kill(os.getpid(), 9)
    while arguments[0] == "wait" and not os.path.exists(arguments[1]):
        time.sleep(0.01)
    return 3 * (arguments == ["fail"])

workers.dispatch(socket.socket(fileno=int(sys.argv[1])), run)
"""
JOB = "import sys; from cmbmaster.pipeline.workers import hand_over; s = hand_over(sys.argv[1], sys.argv[2:]); print(s)"
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT / "workflow")}


@pytest.fixture
def workers():
    with tempfile.TemporaryDirectory() as folder:
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(address := f"{folder}/workers")
            listener.listen()
            command = [sys.executable, "-c", DISPATCHER, str(listener.fileno())]
            dispatcher = subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[listener.fileno()], env=ENVIRONMENT)

        def start(*arguments, cwd=None, word="x"):
            command = [sys.executable, "-c", JOB, address, *map(str, arguments)]
            return subprocess.Popen(
                command, cwd=cwd, stdout=subprocess.PIPE, text=True, env=ENVIRONMENT | {"WORD": word}
            )

        with dispatcher:
            yield start, dispatcher


def said(job):
    return job.communicate(timeout=60)[0].split()


def test_one_worker_runs_successive_jobs_each_in_its_own_surroundings(workers, tmp_path):
    start, _ = workers
    first, second = said(start("a", cwd=tmp_path, word="one")), said(start("fail", cwd=tmp_path.parent, word="two"))
    assert first[1:] == [str(tmp_path), "one", "a", "0"]
    assert second == [first[0], str(tmp_path.parent), "two", "fail", "3"]


def test_a_worker_that_is_killed_fails_its_job_and_no_other(workers, tmp_path):
    start, _ = workers
    waiting = start("wait", tmp_path / "go")
    waiting.stdout.readline()
    assert said(start("die"))[-1] == "1"
    assert said(start("a"))[-1] == "0"
    (tmp_path / "go").touch()
    assert said(waiting) == ["0"]


def test_a_job_outlives_the_workflow_and_a_later_one_is_left_to_run_itself(workers, tmp_path):
    start, dispatcher = workers
    waiting = start("wait", tmp_path / "go")
    waiting.stdout.readline()
    dispatcher.stdin.close()
    assert said(start("a")) == ["None"]
    (tmp_path / "go").touch()
    assert said(waiting) == ["0"]
    assert dispatcher.wait(60) == 0


def test_a_job_in_conda_runs_in_that_environment_whichever_python_comes_first(tmp_path):
    python = tmp_path / "an environment/bin/python"
    python.parent.mkdir(parents=True)
    python.write_text("#!/bin/sh\necho conda\n")
    python.chmod(0o755)
    environment = {"CONDA_PREFIX": str(python.parents[1]), "PATH": f"{os.path.dirname(sys.executable)}:{python.parent}"}
    assert subprocess.check_output(str(Launcher(in_conda=True)), shell=True, env=environment) == b"conda\n"
