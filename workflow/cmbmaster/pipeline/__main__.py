"""Runs one job: `python -m cmbmaster.pipeline REQUEST STAGE [WILDCARD=VALUE ...]`."""

import importlib
import logging
import resource
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.pipeline.plan import Job, Plan
from cmbmaster.pipeline.request import load_request
from cmbmaster.pipeline.task import Task

log = logging.getLogger("cmbmaster")

# Imported on demand: most stages need neither Numba nor matplotlib.
_MODULES = {
    "sky": "sky",
    "pointing": "pointing",
    "noise_model": "noise_model",
    "coverage": "coverage",
    "validate": "validate",
    "data_maps": "data",
    "coupling": "windows",
    "data_spectra": "measure",
    "spectra": "measure",
    "signal": "simulate",
    "noise": "simulate",
    "signal_noise": "simulate",
    "transfer": "calibrate",
    "noise_spectrum": "calibrate",
    "fiducial": "calibrate",
    "ensemble": "calibrate",
    "estimator": "estimate",
    "covariance": "estimate",
    "figures": "report",
    "report": "report",
}


def run_job(plan: Plan, job: Job) -> list[str]:
    """Run a job whose inputs are there, and return its warnings."""
    task = Task(plan, job)
    stage = getattr(importlib.import_module(f"cmbmaster.pipeline.stages.{_MODULES[job.stage]}"), job.stage)
    with warnings.catch_warnings():
        show = warnings.showwarning
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = lambda message, category, *rest: (  # type: ignore[assignment]
            task.warnings.append(str(message)) if category is InputWarning else show(message, category, *rest)
        )
        stage(task)
    return list(dict.fromkeys(task.warnings))


def _tell(message: str) -> None:
    """The log is standard output, and the user watches standard error."""
    print(message, file=sys.stderr, flush=True)
    print(message, flush=True)


def main(arguments: Sequence[str]) -> int:
    request, stage, *wildcards = arguments
    logging.basicConfig(stream=sys.stdout, format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    log.setLevel(logging.INFO)
    try:
        plan = load_request(Path(request))
        for message in run_job(plan, plan.job(stage, **dict(each.split("=", 1) for each in wildcards))):
            _tell(f"Warning: {message}")
    except InputError as error:
        _tell(f"Error: {error}")
        return 1
    except KeyboardInterrupt:
        return 130
    except Exception:
        log.exception("unexpected failure")
        raise
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    log.info("done: %.1f CPU s, peak memory %.0f MB", time.process_time(), peak_mb)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
