"""Runs one job. Its log is standard output."""

import gc
import importlib
import logging
import os
import resource
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.pipeline.job_files import Call, read_job_file
from cmbmaster.pipeline.locks import holding
from cmbmaster.sphere.transforms import use_threads
from cmbmaster.store.stores import package_versions

log = logging.getLogger("cmbmaster")


def run_stage(call: Call) -> list[str]:
    """Run a job whose inputs are there, and return its warnings."""
    said = call.output.warnings
    show = warnings.showwarning

    def keep_or_show(message: Warning | str, category: type[Warning], *rest: Any) -> None:
        if category is InputWarning:
            said.append(str(message))
        else:
            show(message, category, *rest)

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = keep_or_show  # type: ignore[assignment]
        call.module.run(call.inputs, call.settings, call.output)
    return list(dict.fromkeys(said))


def _write(message: str, *, to_terminal: bool = False) -> None:
    """Write a line into the job's log, or to the terminal if the log cannot take it. `to_terminal` writes to both.

    The workflow repeats a job's warnings and errors from its log.
    """
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.write(f"{message}\n")
            stream.flush()
            if not to_terminal:
                return


def _peak_memory_mb() -> float:
    with suppress(OSError, IndexError):  # getrusage would count the parent's memory at the fork too
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _run(job_file: Path, store: Path, began: float) -> None:
    call = read_job_file(job_file, store)
    waiting = f"Waiting for a job of an earlier run, which is still making {store}."
    with holding(call.root, str(store), lambda: _write(waiting, to_terminal=True)):
        given = os.environ.get("CMBMASTER_JOB_THREADS", "")
        threads = use_threads(max(1, int(given)) if given.isdecimal() else 1)
        log.info("started after %.2f CPU s, with threads: %d", time.process_time() - began, threads)
        for message in run_stage(call):
            _write(f"Warning: {message}")


def main(arguments: Sequence[str], began: float = 0.0) -> int:
    """Run one job, and return its exit status.

    `arguments` are a job file and the store to make. `began` is the CPU time that this process gave to earlier jobs.
    """
    job_file, store = map(Path, arguments)
    logging.basicConfig(stream=sys.stdout, format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    logging.raiseExceptions = False
    log.setLevel(logging.INFO)
    try:
        _run(job_file, store, began)
    except InputError as error:
        _write(f"Error: {error}")
        return 1
    except KeyboardInterrupt:
        return 130
    except MemoryError:
        _write(f"Error: the job that makes {store} ran out of memory. Run fewer jobs at once, or give it more.")
        return 1
    except Exception as error:
        log.exception("unexpected failure")
        _write(f"Error: the job that makes {store} failed unexpectedly with {error!r}. Its log has the details.")
        return 1
    log.info("done: %.1f CPU s, peak memory %.0f MB", time.process_time() - began, _peak_memory_mb())
    return 0


def preload() -> None:
    """Import once, before the workers are forked, what nearly every run needs."""
    for name in (
        "zarr",
        "scipy.special",
        "cmbmaster.formats.sacc",
        "cmbmaster.stages.covariance",
        "cmbmaster.report.style",
        "matplotlib.backends.backend_pdf",
    ):
        importlib.import_module(name)
    package_versions()
    gc.freeze()
