"""Follows a run that executes, through the events that Snakemake logs, and has the last word."""

import atexit
import logging
import os
import re
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from snakemake.logging import logger
from snakemake_interface_logger_plugins.common import LogEvent

from cmbmaster.atomic import sweep
from cmbmaster.errors import InputError
from cmbmaster.pipeline import outcome
from cmbmaster.pipeline.invocation import Invocation
from cmbmaster.pipeline.jobs import Job, Jobs
from cmbmaster.pipeline.locks import holding
from cmbmaster.pipeline.resources import Costs
from cmbmaster.pipeline.triggers import Triggers

_FULL_DISK = re.compile(r"\[Errno (27|28|122)\]")
_UNSAFE_UNQUOTED = re.compile(r"[^\w@%+=:,./~-]")
_UNSAFE_IN_QUOTES = re.compile(r"""["'`$\\\n]""")
_UNPLANNED = (
    "Error: the run ended before the files that its config names were all there, so any results may be out of date. "
    "Ask Snakemake for those files, to see why."
)


class Plan(NamedTuple):
    """A run's jobs, which of them will run, and what they cost."""

    jobs: Jobs
    triggers: Triggers
    costs: Costs


def check_submission(invocation: Invocation) -> None:
    """Warn of job arrays, and refuse paths that cluster executors would put into shell commands half quoted."""
    if invocation.submits_arrays:
        logger.warning(
            "Warning: with --slurm-array-jobs, version 2.8.0 of Snakemake's SLURM executor submits nothing, and waits "
            "for ever, when a rule has more jobs than --jobs allows at once. Leave that option out, and raise "
            "monte_carlo.per_job for fewer jobs."
        )
    for path in invocation.submitted_paths:
        unsafe = _UNSAFE_UNQUOTED if path == sys.executable else _UNSAFE_IN_QUOTES
        if found := unsafe.search(path):
            raise InputError(
                f"the path {path} holds {found[0]!r}, which Snakemake would hand to the cluster's shell. "
                "Move or rename it, or run without a cluster."
            )


class Supervisor(logging.Filter):
    """Follows Snakemake's log, holds the run's lock until Python exits, and then says how the run ended.

    The file `unfinished` is there while a job may be cut short. `is_partial` says that the command line leaves out
    some jobs on purpose.
    """

    def __init__(self, unfinished: Path, *, is_partial: bool) -> None:
        super().__init__()
        self.at_exit = ExitStack()
        self._workdir = Path.cwd()
        self._unfinished = unfinished
        self._is_partial = is_partial
        self._held = False
        self._planned: Plan | None = None
        self._started: dict[int, Job] = {}
        self._failed: dict[Job, None] = {}
        self._said: set[str] = set()
        self._error: str | None = None  # the kind of the last one, unless a job has finished since
        logger.addFilter(self)
        atexit.register(self._conclude)

    def follow(self, plan: Plan) -> None:
        """Take the run's lock, once its jobs are known. A second call does nothing."""
        if self._planned:
            return
        root = plan.jobs.root
        self._held = self.at_exit.enter_context(holding(root, "run", lambda: self._refuse(root)))
        self._planned = plan

    def _refuse(self, root: Path) -> None:
        raise InputError(
            f"another run is working on {self._workdir / root}. Wait for it, or give this one another name."
        )

    def filter(self, record: logging.LogRecord) -> bool:
        """See each record of Snakemake's log before its handlers do."""
        event = getattr(record, "event", None)
        fields = vars(record)
        if event == LogEvent.ERROR:
            self._error = "disk" if _FULL_DISK.search(record.getMessage()) else fields.get("exception", "")
            return self._error != "disk"  # that comes as a traceback
        if str(record.msg).startswith("Terminating processes"):  # Ctrl-C, which also ends the jobs that are running
            self._started.clear()
        with suppress(InputError):  # the job that reads a damaged store reports it
            if event == LogEvent.JOB_INFO:
                self._on_start(fields["jobid"], fields["output"])
            elif event == LogEvent.JOB_ERROR and fields["jobid"] in self._started:
                self._failed[self._started[fields["jobid"]]] = None
            elif event == LogEvent.JOB_FINISHED:
                self._on_finish(fields["job_id"])
        return True

    def _on_start(self, number: int, outputs: list[str]) -> None:
        if self._planned is None:
            return
        jobs, triggers, costs = self._planned
        stores = [output for output in outputs if output in triggers.pending]
        if not stores:  # a job of the user's own rules
            return
        if not self._started:
            work = {store: costs.of(job).seconds for store, job in triggers.pending.items()}
            logger.info("\n".join(outcome.understood(jobs)), extra={"expected_seconds": work})
        self._started[number] = triggers.pending[stores[0]]

    def _on_finish(self, number: int) -> None:
        self._error = None
        job = self._started.get(number)
        if self._planned and job:
            self._failed.pop(job, None)
            self._planned.costs.finished(job)
            for line in outcome.warnings_of(job):
                if line not in self._said:
                    self._said.add(line)
                    logger.warning(line)

    def _conclude(self) -> None:
        """Print the last lines, and release the lock and the workers."""
        # Snakemake reports success if it cannot make an input, but finds old results.
        unplanned = self._planned is None and self._error is None and not self._is_partial
        with suppress(OSError, InputError):
            os.chdir(self._workdir)
            try:
                lines = [_UNPLANNED] if unplanned else self._errors() or self._results()
            finally:
                self.at_exit.close()
            sys.stderr.write("".join(f"{line}\n" for line in lines))
            sys.stderr.flush()
        if unplanned:
            os._exit(1)

    def _errors(self) -> list[str]:
        if self._failed:
            return outcome.errors_of(list(self._failed))
        if self._error == "LockException":
            cause = "An earlier run was killed:" if self._held else "If no other run is working here,"
            return [f"Error: {self._workdir} is locked. {cause} run the same command with --unlock, then without."]
        if self._error == "disk":
            return [f"Error: the disk of {self._workdir} is full. Free some space, then {outcome.AGAIN}"]
        if self._error is not None:
            return [f"Error: the run was interrupted, or stopped for the reason above. To go on, {outcome.AGAIN}"]
        return []

    def _results(self) -> list[str]:
        if self._planned is None:
            return []
        jobs, triggers, _ = self._planned
        with suppress(OSError):
            folders = {job.store.parent for job in (*jobs.results, *triggers.pending.values())}
            for folder in {jobs.root, *folders}:
                sweep(folder)
            triggers.sweep()
            self._unfinished.unlink(missing_ok=True)
        return outcome.results_of(jobs, self._workdir, self._said)
