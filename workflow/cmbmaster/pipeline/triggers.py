"""Tells Snakemake which jobs are out of date, through the inputs that it is given for them.

Snakemake reruns a job when an input is newer than its outputs, is missing, or is about to be made again. So a job
that is done lists only inputs that are done too, all as `ancient`. Any other job lists all of its inputs, and its job
file is newer than whatever it has left behind. That holds for every target, a single file or a user's rule too.
"""

import json
import os
import shutil
import sys
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from pydantic_core import to_json
from snakemake.io import ancient

from cmbmaster.atomic import write_bytes
from cmbmaster.formats.user_files import digest
from cmbmaster.pipeline.batches import MANY_BATCHES
from cmbmaster.pipeline.declarations import Deferred
from cmbmaster.pipeline.job_files import SHARED, describe, set_apart
from cmbmaster.pipeline.jobs import Job, Task
from cmbmaster.pipeline.made_files import is_plain
from cmbmaster.store.manifest import read_attributes

JOB_FILE = "job"  # the name of that input in every rule
Listed = dict[str, list[str] | str]  # a job's inputs, by their names in its rule


class Triggers:
    """The inputs of one invocation's jobs.

    Parameters
    ----------
    folder
        For the job files.
    declaration
        A digest of what else Snakemake records of a job: the text of the rules, and the software.
    forced
        Whether the command line forces a job.
    forget
        Drops Snakemake's records of some outputs.
    trusts_records
        Whether a record may be kept if its job ran from today's job file.
    whole
        Whether jobs that are done must show all that they were made from, even many batches.
    """

    def __init__(
        self,
        folder: Path,
        declaration: str,
        forced: Callable[[Job], bool] | None,
        forget: Callable[[Sequence[Path]], None],
        *,
        trusts_records: bool,
        whole: bool,
    ) -> None:
        self._folder = folder
        self._declaration = declaration
        self._forced = forced
        self._forget = forget
        self._trusts_records = trusts_records
        self._whole = whole
        self.tasks: dict[str, Task] = {}  # by job file
        self.pending: dict[str, Job] = {}  # the jobs that will run, by store

        # Snakemake asks about each job several times.
        self.job_file = cache(self._write_job_file)
        self._listed = cache(self._list_supplied)
        self._ran_from = cache(self._read_job_file_name)
        self._follows_forced = cache(self._is_or_follows_forced)
        self._touched: dict[Path, float] = {}  # the times of the job files that were made newer
        self._detector_lists: dict[int, tuple[str, Any]] = {}  # by id: the name of a file, and its content
        self._written_lists: set[str] = set()
        self._digests: dict[int, str] = {}  # of the rules' params, by their ids

    def is_kept(self, job: Job) -> bool:
        """Whether a job is done and not forced."""
        return self._ran_from(job) is not None and not (self._forced and self._follows_forced(job))

    def _read_job_file_name(self, job: Job) -> str | None:
        """The name of the job file that a job ran from, or None if it is not done."""
        if not os.path.isdir(job.store):
            return None
        if read_attributes(job.store) is None:  # as when a run is killed while it removes one
            print(f"Warning: the store {job.store} has no zarr.json, so it counts as not made.", file=sys.stderr)
        stores = job.made_stores()
        return stores[job.store].get("job_file", "") if stores else None

    def _is_or_follows_forced(self, job: Job) -> bool:
        if self._forced and self._forced(job):
            return True
        return any(self._follows_forced(need) for need in job.needs)

    def inputs(self, job: Job) -> Listed:
        """The inputs to show Snakemake, so that it runs the job if and only if it is not kept."""
        if self.is_kept(job):
            return self._inputs_of_kept(job)
        self.pending[str(job.store)] = job
        job_file = self.job_file(job.task)
        is_done = self._ran_from(job) is not None  # and so forced
        left_behind = [path for path in job.outputs if os.path.lexists(path)]
        if left_behind:
            self._forget(left_behind)
            if not is_done:
                self._outdate(left_behind, job_file)
        return self.all_inputs(job) | {JOB_FILE: ancient(job_file) if is_done else job_file}

    def all_inputs(self, job: Job) -> Listed:
        """All that a job needs in order to run."""
        stores = {name: [str(need.store) for need in job.inputs(name)] for name in job.task.links}
        return {**stores, **self._supplied(job), JOB_FILE: self.job_file(job.task)}

    def _inputs_of_kept(self, job: Job) -> Listed:
        task = job.task
        if not self._whole and task.gathered > MANY_BATCHES * task.jobs.config.monte_carlo.per_job:
            self._forget(job.outputs)  # and its many batches stay out of the graph
            return {}
        job_file = self.job_file(task)
        unchanged = self._ran_from(job) == Path(job_file).parent.name and all(map(self.is_kept, job.needs))
        if not (unchanged and self._trusts_records):
            self._forget(job.outputs)
        stores = {
            name: [ancient(str(need.store)) for need in job.inputs(name) if self.is_kept(need)] for name in task.links
        }
        return {**stores, **self._supplied(job), JOB_FILE: ancient(job_file)}

    def _supplied(self, job: Job) -> dict[str, list[str]]:
        """The user's files that a job reads, all `ancient`: their contents are in the fingerprint, not their times."""
        numbers = job.realisations
        listed = {}
        for name, lists in self._listed(job.task).items():
            if job.task.supplied[name].per_realisation:
                lists = [paths[numbers.start : numbers.stop] for paths in lists]
            listed[name] = [ancient(path) for paths in lists for path in paths if path]
        return listed

    def _list_supplied(self, task: Task) -> dict[str, list[list[str]]]:
        listed = {}
        for name, supplied in task.supplied.items():
            files = task.jobs.request.files.narrowed(supplied.chosen)
            listed[name] = [
                [_as_input(path, task.jobs.root) for path in files.paths(names)] for names in supplied.lists
            ]
        return listed

    def _write_job_file(self, task: Task) -> str:
        """Write a task's job file if it is not there, and return its path."""
        params = [self._digest_of(param) for param in task.rule.params.values() if not isinstance(param, Deferred)]
        content = describe(task)
        content["recorded"] = digest([self._declaration, params, self._listed(task)])
        content["settings"] = set_apart(content["settings"], self._detector_lists)
        for name, detectors in self._detector_lists.values():
            if name not in self._written_lists:
                _write_if_other(self._folder / SHARED / name, json.dumps(detectors, separators=(",", ":")))
                self._written_lists.add(name)
        # In a folder of its own, as Snakemake lists a folder once and would miss a file that came later.
        path = self._folder / f"{task.rule.stage}-{digest(content)}" / "settings.json"
        _write_if_other(path, json.dumps(content, indent=1))
        self.tasks[str(path)] = task
        return str(path)

    def _digest_of(self, param: Any) -> str:
        """The digest of a rule's param. Each is worked out once, as many rules have the same long experiment."""
        if id(param) not in self._digests:
            self._digests[id(param)] = digest(to_json(param, fallback=repr).decode())
        return self._digests[id(param)]

    def _outdate(self, outputs: Collection[Path], job_file: str) -> None:
        """Make the job file newer than a job's old outputs, even if they came from a clock that is ahead."""
        path = Path(job_file)
        if path not in self._touched:
            path.touch()
            self._touched[path] = path.stat().st_mtime
        touched = self._touched[path]
        for output in outputs:
            for dated in (output, output / ".snakemake_timestamp"):
                with suppress(FileNotFoundError, NotADirectoryError):
                    if dated.lstat().st_mtime >= touched:
                        os.utime(dated, (touched - 2, touched - 2), follow_symlinks=False)

    def sweep(self) -> None:
        """Remove the job files of other configs."""
        for path in self._folder.glob("*/settings.json"):
            if str(path) not in self.tasks:
                shutil.rmtree(path.parent, ignore_errors=True)
        for path in self._folder.glob(f"{SHARED}/*.json"):
            if path.name not in self._written_lists:
                path.unlink(missing_ok=True)


def _write_if_other(path: Path, text: str) -> None:
    with suppress(OSError):
        if path.read_bytes() == text.encode():
            return
    write_bytes(path, text.encode())


def _as_input(path: Path, root: Path) -> str:
    """A user's file as Snakemake should know it, or nothing if it would stumble over it."""
    name = os.path.relpath(path) if path.is_relative_to(Path.cwd()) else os.path.normpath(path)
    with suppress(OSError):
        # It fails a job whose input is from the future, and would find a cycle in the run.
        plain = is_plain(name) and path.stat().st_mtime <= time.time() and not Path(name).is_relative_to(root)
        if plain and os.path.samefile(name, path):
            return name
    return ""
