"""What each job asks a scheduler for: its expected cost, with margins."""

import math
from collections.abc import Hashable
from dataclasses import replace

from cmbmaster.pipeline.costs import Cost, cost
from cmbmaster.pipeline.jobs import Job, Jobs
from cmbmaster.pipeline.shares import part_of
from cmbmaster.pipeline.sizes import Size, foreseen_size, sharpened

MEMORY_MARGIN = 1.5
TIME_MARGIN = 4.0
# Snakemake starts twice in a cluster job, maybe from a slow file system.
WRAPPER_MB = 300
WRAPPER_MINUTES = 10
_LIGHT = Cost(seconds=30, memory_bytes=1000 * 2**20)  # the most that is welcome on a login node


def size_of(jobs: Jobs) -> Size:
    """The size of a run: an estimate at first, and the true counts once its set-up is stored."""
    size = foreseen_size(jobs.config, jobs.request.files)
    if shares := jobs.request.division.shares:
        samples = sum(share.samples for share in shares)
        size = replace(
            size,
            samples=samples,
            runs=size.runs * samples / max(size.samples, 1),
            longest=max(share.longest for share in shares),
            streams=sum(share.streams for share in shares),
            shares=len(shares),
        )
    for job in _jobs_that_tell_the_size(jobs):
        if job.is_done:
            size = sharpened(size, job.store)
    return size


def _jobs_that_tell_the_size(jobs: Jobs) -> list[Job]:
    optimal = [jobs.job("coupling", window=name) for name, each in jobs.config.windows.items() if each.is_optimal]
    return [jobs.job("sky"), jobs.job("coverage" if jobs.config.maps else "pointing"), *optimal]


class Costs:
    """The costs of a run's jobs while it goes on. Batches of one length cost the same, as do like shares."""

    def __init__(self, jobs: Jobs) -> None:
        self._jobs = jobs
        self._size: Size | None = None
        self._known: dict[Hashable, Cost] = {}

    def finished(self, job: Job) -> None:
        """Take note of a finished job, which may have told the run's true size."""
        if job in _jobs_that_tell_the_size(self._jobs):
            self._size = None
            self._known = {}

    def of(self, job: Job) -> Cost:
        """The expected cost of a job."""
        size = self._size = self._size or size_of(self._jobs)
        known = self._known  # `finished` may replace both from another thread
        part = part_of(self._jobs.request, job.wildcards)
        rounded_samples = f"{part.samples:.1e}" if part else None
        key = (job.task.kin, rounded_samples, len(job.realisations))
        if key not in known:
            known[key] = cost(job, size)
        return known[key]


def memory_mb(need: Cost, attempt: int = 1) -> int:
    """The memory to ask for a job, in whole hundreds of MB. It doubles with each further `attempt`."""
    first = 100 * math.ceil((MEMORY_MARGIN * need.memory_bytes / 2**20 + WRAPPER_MB) / 100)
    return first << (attempt - 1)


def runtime_minutes(need: Cost, attempt: int = 1) -> int:
    """The time to ask for a job. It doubles with each further `attempt`."""
    first = math.ceil(TIME_MARGIN * need.seconds / 60 + WRAPPER_MINUTES)
    return first << (attempt - 1)


def light_stages(jobs: Jobs) -> list[str]:
    """The stages that are better run where Snakemake runs than sent through a queue, as all their jobs are light."""
    size = foreseen_size(jobs.config, jobs.request.files)
    is_light: dict[str, bool] = {}
    for job in jobs.unbatched:
        if is_light.setdefault(job.stage, getattr(job.task.rule.module, "OFTEN_LIGHT", False)):
            need = cost(job, size)
            is_light[job.stage] = need.seconds <= _LIGHT.seconds and need.memory_bytes <= _LIGHT.memory_bytes
    return [stage for stage, light in is_light.items() if light]
