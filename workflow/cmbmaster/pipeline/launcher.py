"""The command that starts a job, and the life of the workers that it may hand the job to."""

import atexit
import os
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from functools import cache

from cmbmaster.paths import WORKFLOW

SCRIPT = WORKFLOW / "scripts" / "run_stage.py"


@cache
def start_dispatcher() -> "tuple[subprocess.Popen[bytes], str] | None":
    """Start this process's one dispatcher of jobs, and return it with the address of its socket.

    Returns None if it cannot be had, or if CMBMASTER_WORKERS is 0.
    """
    if os.environ.get("CMBMASTER_WORKERS") == "0":
        return None
    with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
        folder = tempfile.mkdtemp(prefix="cmbmaster-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        address = os.path.join(folder, "workers")
        listener.bind(address)
        listener.listen(socket.SOMAXCONN)
        process = subprocess.Popen(
            [sys.executable, str(SCRIPT), "--dispatch", str(listener.fileno())],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[listener.fileno()],
        )
        atexit.register(process.kill)  # if no job came
        return process, address
    return None


class Launcher:
    """The start of a job's shell command, which `str` gives. Being no string, it stays out of Snakemake's records.

    With `in_conda` the job runs in the environment that Snakemake activates for it, and otherwise in this Python.
    """

    def __init__(self, *, in_conda: bool) -> None:
        # Plain `python` would be that of .venv, if conda puts its environment where an active one stood on the PATH.
        self._python = '"$CONDA_PREFIX/bin/python"' if in_conda else shlex.quote(sys.executable)
        self._words = [str(SCRIPT), "--terminal", "3"]

    def __str__(self) -> str:
        return f"{self._python} {shlex.join(self._words)} 3>&2"

    def use_workers(self, at_exit: ExitStack) -> None:
        """Hand jobs over from now on. `at_exit` ends the workers, and waits for them."""
        if dispatcher := start_dispatcher():
            process, address = dispatcher
            at_exit.enter_context(process)
            self._words += ["--workers", address]
