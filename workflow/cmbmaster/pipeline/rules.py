"""What the Snakefile holds: the config, and the functions through which Snakemake gets inputs and resources."""

import gc
import inspect
import logging
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NoReturn

import snakemake

from cmbmaster.atomic import require_writable, write_bytes
from cmbmaster.config.load import parse_config, references, warn_about
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.user_files import UserFiles, digest
from cmbmaster.paths import WORKFLOW
from cmbmaster.pipeline import leftovers, resources
from cmbmaster.pipeline.bin_files import with_bins_read
from cmbmaster.pipeline.config_sources import read_config, run_name, sources_of
from cmbmaster.pipeline.costs import START, Cost
from cmbmaster.pipeline.declarations import Input, NotInConfigError, Rule, Stores
from cmbmaster.pipeline.focal_plane_files import with_focal_plane_read
from cmbmaster.pipeline.invocation import Invocation
from cmbmaster.pipeline.jobs import Job, Jobs
from cmbmaster.pipeline.launcher import Launcher
from cmbmaster.pipeline.made_files import checkpoint_inputs, made_files
from cmbmaster.pipeline.request import (
    CHECKSUM_CACHE,
    Request,
    earlier,
    load_request,
    make_request,
    request_of,
    save_request,
)
from cmbmaster.pipeline.stored import announce_corrections, keeping_what_is_stored
from cmbmaster.pipeline.supervision import Plan, Supervisor, check_submission
from cmbmaster.pipeline.triggers import JOB_FILE, Triggers
from cmbmaster.store import layout
from cmbmaster.store.manifest import DamagedStoreError, store_fault


@dataclass
class Host:
    """A program that runs Snakemake inside itself. It has the request ready, and reports errors in its own way."""

    request: Request
    rules: dict[str, Rule] = field(default_factory=dict)


class Stop(BaseException):
    """Carries an error to the host. Snakemake would take an `Exception` to mean that the rule does not apply."""


HOST: ContextVar[Host | None] = ContextVar("host", default=None)


class Pipeline:
    """One use of the workflow. Nothing is read but the config until Snakemake asks for the first job's inputs."""

    def __init__(self, workflow: Any, config: Mapping[str, Any], default_config: Path) -> None:
        logging.raiseExceptions = False  # or a full disk gives a traceback for each line of Snakemake's own log
        self._host = HOST.get()
        if not self._host:
            gc.set_threshold(100_000)  # a large graph is many objects and no garbage
        self._request = self._host.request if self._host else None
        self._rules = self._host.rules if self._host else {}
        self._folders: list[Path] = []
        with self._guarded():
            invocation = Invocation(workflow)
            self._invocation = invocation
            if not self._host and not Path(".snakemake").exists():  # which even a dry run makes
                require_writable(Path.cwd())
            if self._request is None:
                sources = sources_of(config, invocation.config_files, invocation.config_settings, default_config)
                self._folders = [Path.cwd(), *sources.folders]
                if invocation.is_cluster_job and (saved := request_of(run_name(config, sources))).exists():
                    self._request = load_request(saved)
            self._written = self._request.config if self._request else parse_config(read_config(sources, config))
            self.config = with_bins_read(with_focal_plane_read(self._written, self._folders), self._folders)
        self.is_main = invocation.is_main
        self.root = Path("results", self.config.name)
        self.scratch = Path(".snakemake", "cmbmaster", self.config.name)
        self._unfinished = self.scratch / "unfinished"
        self.command = Launcher(in_conda="CONDA" in invocation.deployment)
        self._names: dict[str, str] = {}  # of the rules by their stages, after any renaming by a module
        self._made: list[str] | None = None
        self._supervisor: Supervisor | None = None
        self._planned: Plan | None = None
        self._last: tuple[Job, Mapping[str, Any]] | None = None
        self._is_under_way = False

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Print warnings plainly, and stop at an error."""
        try:
            if self._host:
                yield
                return
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", InputWarning)
                yield
            if self._invocation.is_main:
                for warning in caught:
                    print(f"Warning: {warning.message}", file=sys.stderr)
        except Exception as error:
            self._stop(error)

    def _stop(self, error: Exception) -> NoReturn:
        if self._host:
            raise Stop from error
        if not isinstance(error, InputError | OSError):
            traceback.print_exception(error)
        print(f"Error: {error}", file=sys.stderr, flush=True)
        os._exit(1)  # Snakemake would print an exception, or even an exit, as a traceback

    def declare(self, stage: str, **inputs: Input) -> dict[str, Callable[[Any], Any]]:
        """The inputs of the rule `stage`, each under its name, and its job file under the name `job`."""
        for name, given in inputs.items():
            if isinstance(given, Stores):
                inputs[name] = replace(given, pattern=self._relative(given.pattern))
        self._rules[stage] = Rule(stage, inputs)
        present = [name for name, given in inputs.items() if given]
        return {name: self._input(stage, name) for name in (*present, JOB_FILE)}

    def _relative(self, path: str) -> str:
        if not str(path).startswith(f"{self.root}/"):
            raise InputError(
                "cmbmaster writes to results/<name>. Remove the module's prefix, and set name in its config."
            )
        return str(path).removeprefix(f"{self.root}/")

    def complete(self, rules: Any, checkpoints: Any) -> None:
        """Take the outputs, logs and params from the Snakefile's `rules`, once it has declared them all."""
        self._checkpoints = checkpoints
        with self._guarded():
            for stage, rule in self._rules.items():
                given = getattr(rules, stage)
                outputs = {name: [each] if isinstance(each, str) else each for name, each in given.output.items()}
                rule.files = {name: list(map(self._relative, paths)) for name, paths in outputs.items()}
                rule.store = rule.files.pop("store")[0]
                rule.log = self._relative(given.log[0])
                rule.params = {name: value for name, value in given.params.items() if name != "command"}
                self._names[stage] = self._invocation.name_of(given)
            self._invocation.keep_local(self._light_rules())

    def results(self) -> list[str]:
        """The paths of everything that a user reads, which are the inputs of the rule `all`."""
        jobs = Jobs(self._rules, Request(self.config, UserFiles({}, [])))
        return [str(path) for job in jobs.results for path in job.outputs]

    def _light_rules(self) -> list[str]:
        """The names of the rules to keep off a cluster. There are none while a file's size is still unknown."""
        with suppress(InputError, OSError), warnings.catch_warnings(action="ignore"):
            if self.is_main and not self._host:
                files = UserFiles.locate(references(self.config), self._folders, None, earlier(self.config.name)[0])
                jobs = Jobs(self._rules, Request(self.config, files))
                return [self._names[stage] for stage in resources.light_stages(jobs)]
        return []

    def made_inputs(self, wildcards: Any) -> list[str]:
        """The inputs of the checkpoint `made_inputs`: the config's files that other rules make."""
        if self._made is None:
            self._made = []
            if self.is_main and not self._host:
                with self._guarded():
                    self._begin()
        return self._made

    def _begin(self) -> None:
        """Start to follow the run and look for files that other rules make, now that all rules are known."""
        if self._invocation.executes:
            self._supervisor = Supervisor(self._unfinished, is_partial=self._invocation.is_partial)
        if made := made_files(self.config, self._folders, self._invocation.is_made):
            self._made = checkpoint_inputs(made, self.scratch / "made")
            if self._unfinished.exists():  # Snakemake looks for incomplete outputs before the checkpoint
                self._invocation.forget(map(Path, self.results()))

    def _input(self, stage: str, name: str) -> Callable[[Any], Any]:
        """The function from a job's wildcards to one of its inputs, which Snakemake calls."""

        def listed(wildcards: Any) -> Any:
            if self._planned is None and self.made_inputs(None):
                self._checkpoints.made_inputs.get()
            try:
                return self._inputs_of(stage, dict(wildcards.items())).get(name, [])
            except NotInConfigError:
                raise
            except Exception as error:
                self._stop(error)

        vars(listed)["__signature__"] = inspect.signature(listed)  # Snakemake asks for it at every call
        return listed

    def _inputs_of(self, stage: str, wildcards: dict[str, str]) -> Mapping[str, Any]:
        jobs, triggers, _ = self._planned or self._plan()
        job = jobs.job(stage, **wildcards)
        if self._last is None or self._last[0] is not job:  # Snakemake asks for a job's inputs one by one
            self._last = job, triggers.inputs(job) if self.is_main else triggers.all_inputs(job)
            if self._supervisor and triggers.pending and not self._is_under_way:
                self._get_under_way(self._supervisor, jobs.request)
        return self._last[1]

    def _plan(self) -> Plan:
        """Find the user's files, and work out the jobs."""
        invocation = self._invocation
        self._require_same_focal_plane()
        with self._guarded():
            if self._supervisor:
                require_writable(Path.cwd())
            if self._request is None:
                self._request = make_request(self.config, self._folders, CHECKSUM_CACHE)
                warn_about(self.config)
            jobs = keeping_what_is_stored(self._rules, self._request)
            texts = [path.read_text() for path in sorted([*WORKFLOW.glob("rules/*.smk"), *WORKFLOW.glob("envs/*")])]
            cut_short = self._unfinished.exists()
            triggers = Triggers(
                self.scratch,
                digest([texts, snakemake.__version__, invocation.deployment]),
                self._forcing(),
                invocation.forget,
                trusts_records=not (cut_short or invocation.deployment),
                whole=not invocation.schedules,
            )
            plan = Plan(jobs, triggers, resources.Costs(jobs))
            if self.is_main:
                self._bring_back(plan)
                announce_corrections(jobs)
                _require_whole([job for job in jobs.results if triggers.is_kept(job)])
            if self._supervisor:  # only now, so that a folder that is refused is not written to
                self._supervisor.follow(plan)
                self._supervisor.at_exit.callback(self._set_aside, plan)
        self._planned = plan
        if cut_short and self.is_main:
            invocation.forget(path for job in jobs for path in job.outputs)
        return self._planned

    def _bring_back(self, plan: Plan) -> None:
        """Restore the results that were set aside and are wanted again, and have Snakemake take them as they are."""
        returning = leftovers.returning(plan.jobs)
        if not returning:
            return
        if self._supervisor:
            self._supervisor.follow(plan)  # nothing is moved without the run's lock
            restored = leftovers.bring_back(plan.jobs)
            self._invocation.look_again()
            self._invocation.forget(restored)
        elif not self._host:
            doubt(f"a real run would not repeat {len(returning)} jobs, whose results are in {layout.SUPERSEDED}/.")

    def _set_aside(self, plan: Plan) -> None:
        """Move earlier configs' results away once a run has ended well, while it still holds the folder's lock."""
        if self._unfinished.exists():
            return
        with suppress(InputError, OSError):
            for line in leftovers.set_aside(plan.jobs, plan.triggers.tasks.values(), plan.triggers.pending.values()):
                print(line, file=sys.stderr)

    def _require_same_focal_plane(self) -> None:
        """Stop if another rule has changed the focal plane's table, from which our rules were built."""
        if self._made and self._written.awaits_focal_plane:
            with self._guarded(), warnings.catch_warnings(action="ignore"):
                now = with_focal_plane_read(self._written, self._folders).detectors
            if list(now.items()) != list(self.config.detectors.items()):
                message = "Error: focal_plane: another rule has just changed its table. Run the same command again."
                print(message, file=sys.stderr, flush=True)
                raise SystemExit(1)  # and not `_stop`, which would leave the folder locked

    def _forcing(self) -> Callable[[Job], bool] | None:
        """A test of whether the command line forces a job, or None if it forces none."""
        if self._invocation.forces_all:
            return lambda job: True
        if forced := self._invocation.forced:
            return lambda job: not forced.isdisjoint(map(str, (self._names[job.stage], *job.outputs)))
        return None

    def _get_under_way(self, supervisor: Supervisor, request: Request) -> None:
        """Prepare for the first job, once it is known that one will run."""
        self._is_under_way = True
        if self._invocation.submits:
            check_submission(self._invocation)
        save_request(request)
        write_bytes(self._unfinished, b"")
        if not self._invocation.deployment:
            self.command.use_workers(supervisor.at_exit)

    def _cost(self, wildcards: Any, inputs: Any) -> Cost:
        if self._planned and (task := self._planned.triggers.tasks.get(str(inputs.get(JOB_FILE)))):
            return self._planned.costs.of(task.job(wildcards.get("batch")))
        return START

    def mem_mb(self, wildcards: Any, input: Any, attempt: int) -> int:
        """The memory that a job asks for. The job is known by its job file among the `input`."""
        return resources.memory_mb(self._cost(wildcards, input), attempt)

    def runtime(self, wildcards: Any, input: Any, attempt: int) -> int:
        """The minutes that a job asks for. The job is known by its job file among the `input`."""
        return resources.runtime_minutes(self._cost(wildcards, input), attempt)


def _require_whole(kept: list[Job]) -> None:
    """Refuse kept results that lack a file, as no job will read them again and notice."""
    for job in kept:
        for store in job.made_stores():
            if fault := store_fault(store):
                raise DamagedStoreError(store, fault)
