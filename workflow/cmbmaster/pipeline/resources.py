"""What each job costs, and so what it asks a scheduler for."""

import math
from collections.abc import Hashable
from dataclasses import replace

from cmbmaster.pipeline.costs import Cost, cost
from cmbmaster.pipeline.jobs import Job, Jobs
from cmbmaster.pipeline.shares import part_of
from cmbmaster.pipeline.sizes import Size, foreseen_size, sharpened

MEMORY_MARGIN, TIME_MARGIN = 1.5, 4.0
WRAPPER_MB, WRAPPER_MINUTES = 300, 10  # Snakemake starts twice in a cluster job, maybe from a slow file system


def size_of(jobs: Jobs) -> Size:
    """An estimate, which sharpens once the set-up is stored."""
    size = foreseen_size(jobs.config, jobs.request.files)
    if shares := jobs.request.division.shares:
        samples, streams = sum(each.samples for each in shares), sum(each.streams for each in shares)
        runs, longest = size.runs * samples / max(size.samples, 1), max(each.longest for each in shares)
        size = replace(size, samples=samples, runs=runs, longest=longest, streams=streams, shares=len(shares))
    for job in _telling(jobs):
        size = sharpened(size, job.store) if job.is_done else size
    return size


def _telling(jobs: Jobs) -> list[Job]:
    return [jobs.job("sky"), jobs.job("coverage" if jobs.config.maps else "pointing")]


class Costs:
    """The costs of a run's jobs while it goes on. Batches of one length cost the same, as do like shares."""

    def __init__(self, jobs: Jobs) -> None:
        self._jobs = jobs
        self._size: Size | None = None
        self._known: dict[Hashable, Cost] = {}

    def finished(self, job: Job) -> None:
        """Take note of a job that may have told the run's true size."""
        if job in _telling(self._jobs):
            self._size, self._known = None, {}

    def of(self, job: Job) -> Cost:
        size = self._size = self._size or size_of(self._jobs)
        share = part_of(self._jobs.request, job.wildcards) if "share" in job.wildcards else None
        known, key = self._known, (job.task.kin, share and f"{share.samples:.1e}", len(job.realisations))
        if key not in known:
            known[key] = cost(job, size)
        return known[key]


def memory_mb(need: Cost, attempt: int = 1) -> int:
    """The request, which doubles with each retry."""
    return 100 * math.ceil((MEMORY_MARGIN * need.memory_bytes / 2**20 + WRAPPER_MB) / 100) << (attempt - 1)


def runtime_minutes(need: Cost, attempt: int = 1) -> int:
    """The request, which doubles with each retry."""
    return math.ceil(TIME_MARGIN * need.seconds / 60 + WRAPPER_MINUTES) << (attempt - 1)


def light_stages(jobs: Jobs) -> list[str]:
    """Those that are better run where Snakemake runs than sent through a queue, and welcome on a login node."""
    size, light = foreseen_size(jobs.config, jobs.request.files), dict[str, bool]()
    for job in jobs.unbatched:
        if light.setdefault(job.stage, getattr(job.task.rule.module, "OFTEN_LIGHT", False)):
            need = cost(job, size)
            light[job.stage] = need.seconds <= 30 and need.memory_bytes <= 1000 * 2**20
    return [stage for stage, is_light in light.items() if is_light]
