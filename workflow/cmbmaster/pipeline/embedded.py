"""The workflow inside another program, through `snakemake.api`. Its jobs run in that program's process, one by one."""

import signal
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from snakemake.api import SnakemakeApi, WorkflowApi
from snakemake.settings.types import (
    DAGSettings,
    ExecutionSettings,
    OutputSettings,
    ResourceSettings,
    SchedulingSettings,
)
from snakemake_interface_executor_plugins.executors.base import AbstractExecutor, SubmittedJobInfo
from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry
from snakemake_interface_executor_plugins.settings import CommonSettings
from snakemake_interface_scheduler_plugins.registry import SchedulerPluginRegistry

from cmbmaster.paths import SNAKEFILE
from cmbmaster.pipeline.execute import run_stage
from cmbmaster.pipeline.job_files import read_job_file
from cmbmaster.pipeline.jobs import Jobs
from cmbmaster.pipeline.request import Request
from cmbmaster.pipeline.rules import HOST, Host, Stop
from cmbmaster.pipeline.stored import keeping_what_is_stored

_SILENT = 100  # above every level of logging
_ALL_AT_ONCE = 10_000  # cores, so that the executor is given every job that is ready


@dataclass
class Progress:
    """How far an embedded run has come.

    Attributes
    ----------
    order
        A sort key on the paths of stores, for the jobs that are ready together.
    stages
        The stage of each job that has run.
    warnings
        The warnings of those jobs.
    jobs
        All the run's jobs, once they are planned.
    """

    order: Callable[[str], Any] = str
    stages: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    jobs: Jobs | None = None


_PROGRESS: ContextVar[Progress] = ContextVar("progress")


class _Executor(AbstractExecutor):
    """Runs each job at once, in this process."""

    def run_jobs(self, jobs: list[Any]) -> None:
        for job in sorted(jobs, key=lambda job: _PROGRESS.get().order(job.output.store)):
            self.run_job(job)

    def run_job(self, job: Any) -> None:
        progress = _PROGRESS.get()
        call = read_job_file(Path(job.input.job), Path(job.output.store))
        try:
            progress.warnings += run_stage(call)
        except BaseException as error:
            raise Stop from error
        progress.stages.append(job.name)
        self.report_job_submission(SubmittedJobInfo(job))
        self.report_job_success(SubmittedJobInfo(job))

    def _nothing(self, job: Any = None) -> None:
        pass

    shutdown = cancel = handle_job_success = handle_job_error = _nothing


def _register() -> str:
    """Make our executor known to Snakemake, and return its name."""
    plugin = ModuleType("snakemake_executor_plugin_cmbmaster")
    common = CommonSettings(non_local_exec=False, implies_no_shared_fs=False, job_deploy_sources=False)
    vars(plugin).update(Executor=_Executor, common_settings=common)
    ExecutorPluginRegistry().register_plugin(plugin.__name__, plugin)
    return "cmbmaster"


@contextmanager
def _opened(request: Request, workdir: Path | None) -> Iterator[tuple[WorkflowApi, Jobs]]:
    """The workflow with its rules read, and their jobs. What Snakemake changes in this process is undone after."""
    import_path = list(sys.path)
    on_terminate = signal.getsignal(signal.SIGTERM)
    host = Host(request)
    token = HOST.set(host)
    failure = None
    with SnakemakeApi(OutputSettings(log_level_override=_SILENT, enable_file_logging=False)) as api:
        try:
            workflow = api.workflow(ResourceSettings(cores=_ALL_AT_ONCE), snakefile=Path(SNAKEFILE), workdir=workdir)
            workflow.dag()  # reads the rules
            yield workflow, keeping_what_is_stored(host.rules, request)
        except Stop as stop:
            failure = stop.__cause__
        finally:
            HOST.reset(token)
            sys.path[:] = import_path
            signal.signal(signal.SIGTERM, on_terminate)
    if failure:
        raise failure


def jobs_of(request: Request) -> Jobs:
    """What the rules declare for a request. Nothing is written under the working directory."""
    with tempfile.TemporaryDirectory(prefix="cmbmaster-") as scratch, _opened(request, Path(scratch)) as (_, jobs):
        rules = jobs.rules
    return keeping_what_is_stored(rules, request)


def make(request: Request, stages: Collection[str], progress: Progress | None = None) -> Progress:
    """Bring the jobs of some stages up to date, under the working directory. A job's error is raised as it is."""
    progress = progress or Progress()
    _PROGRESS.set(progress)
    with _opened(request, None) as (workflow, jobs):
        progress.jobs = jobs
        targets = frozenset(str(job.store) for job in jobs if job.stage in stages)
        if targets:
            workflow.dag(DAGSettings(targets=targets)).execute_workflow(
                executor=_register(),
                execution_settings=ExecutionSettings(lock=False, keep_metadata=False),
                scheduling_settings=SchedulingSettings(scheduler="greedy", max_jobs_per_timespan=None),
                scheduler_settings=SchedulerPluginRegistry().get_plugin("greedy").settings_cls(),
            )
    return progress
