"""Whether a run of time-ordered data makes an observation matrix, and whether its skies go through it.

The choice follows from the config, the sizes of the data and what the folder holds, never from timings or the machine.
Both ways give the same realisations, so it is in no fingerprint.
"""

import math
import warnings
from dataclasses import replace

from cmbmaster.config.experiment import KINDS
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.inputs.batch_sizes import matrix_batch_size, skies_per_realisation
from cmbmaster.inputs.streams.shares import FAN
from cmbmaster.inputs.streams.survey import Survey, matrix_costs_of, survey
from cmbmaster.mapmaking.matrix.costs import MatrixCosts
from cmbmaster.pipeline.jobs import Jobs
from cmbmaster.pipeline.request import MatrixPlan, Request
from cmbmaster.pipeline.shares import groups_of
from cmbmaster.pipeline.sizes import foreseen_size

_SKY_KINDS = [kind for kind in KINDS if kind != "noise"]
_LEAST_SAVING_S = 20  # of CPU time: less is not worth further jobs
_FEWEST_SAMPLES = 1e9  # of all skies together: fewer never take that long
_MOST_SEGMENTS = 100_000  # of a mock scan that is surveyed unasked: listing more would hold up every plan
_OVERRUN = 1.5  # of the memory, that is allowed if the survey missed some pixels

# A share's matrix is nearly as large as the whole. So shares go together until a job's work outweighs storing it, and
# until all fit on a small disk, unless the jobs would then be long.
_WORK_PER_STORING = 40
_NEGLIGIBLE_S = 0.1
_SHARES_BYTES = 4e9
_LONG_JOB_S = 3600


def with_matrix_plan(jobs: Jobs) -> Jobs:
    """The `jobs` of time-ordered data with a plan for their matrix. One that the config wants in vain is refused."""
    if jobs.request.matrix.reason:
        return jobs
    return Jobs(jobs.rules, replace(jobs.request, matrix=_plan(jobs)), jobs.root)


def _plan(jobs: Jobs) -> MatrixPlan:
    config = jobs.config
    asked = config.observation_matrix
    demand = _demand(config)
    if obstacle := config.matrix_obstacle:
        if demand:
            raise InputError(f"{demand}: there is no observation matrix, as {obstacle}. Change that, or this key.")
        return MatrixPlan(reason=f"there is no observation matrix, as {obstacle}")
    if asked.use is False and not demand:
        return MatrixPlan(reason="observation_matrix.use is false")

    matrix = jobs.job("matrix")
    is_stored = matrix.store.exists() and matrix.is_done
    if not (demand or is_stored) and (reason := _at_a_glance(jobs.request)):
        return MatrixPlan(reason=reason)
    try:
        sizes = _sizes(jobs)
    except (InputError, OSError):  # the job that reads them will say why, unless all that needs them is done
        reason = "the data could not be read beforehand"
        return MatrixPlan(reason=reason, serves_skies=is_stored and asked.use is not False)

    costs = matrix_costs_of(config, sizes)
    limit = 1e9 * asked.memory_gb
    if costs.build_bytes > limit and not is_stored:
        if demand:
            raise InputError(
                f"{demand}: {_too_large(config, sizes, costs)}. Raise that key if a job can have so much, lower the "
                "resolution under `sky`, or leave out some splits. Or remove this key."
            )
        return MatrixPlan(reason=_too_large(config, sizes, costs))

    serves_skies, reason = _way_of_skies(jobs, sizes, costs, is_free=bool(demand) or is_stored)
    if not (serves_skies or demand):
        return MatrixPlan(reason=reason)
    return MatrixPlan(
        reason=reason,
        serves_skies=serves_skies,
        sizes=sizes,
        shares_together=_shares_together(jobs, costs),
        most_pixels=int(sizes.pixels * math.sqrt(_OVERRUN * max(1, limit / costs.build_bytes))),
    )


def _demand(config: Config) -> str | None:
    """The key for whose sake there must be a matrix, if any."""
    if config.needs_matrix and config.maps_need_matrices and not config.matrix_obstacle:
        return "windows: estimator"
    if config.observation_matrix.export:
        return "observation_matrix.export"
    return "observation_matrix.use" if config.observation_matrix.use else None


def _too_large(config: Config, sizes: Survey, costs: MatrixCosts) -> str:
    return (
        f"the observation matrix of about {sizes.pixels:,} pixels would need {costs.build_bytes / 1e9:,.3g} GB, and "
        f"observation_matrix.memory_gb is {config.observation_matrix.memory_gb:g}"
    )


def _skies(request: Request) -> int:
    return sum(request.count(kind) * skies_per_realisation(request.config, kind) for kind in _SKY_KINDS)


def _at_a_glance(request: Request) -> str | None:
    """Why no matrix is worth making, if that is plain without reading any sample."""
    config = request.config
    size = foreseen_size(config, request.files)
    if size.samples * _skies(request) < _FEWEST_SAMPLES:
        return "they are too few for an observation matrix to pay"
    if not config.data.simulate:
        return None
    if size.streams > _MOST_SEGMENTS * len(config.detectors):
        return "the scan has too many segments to look over for a matrix; observation_matrix.use can ask for one"

    # The area of a mock scan is foreseen roughly, so the matrix is given the benefit of the doubt.
    sizes = Survey(
        pixels=size.pixels,
        samples=size.samples,
        segment_samples=int(size.longest),
        sample_rate_hz=config.data.simulate.scan.sample_rate_hz,
        runs_per_sample=size.runs / size.samples,
    )
    at_least = matrix_costs_of(config, sizes, pixels=size.pixels // 3 + 1)
    if at_least.build_bytes > 1e9 * config.observation_matrix.memory_gb:
        return _too_large(config, sizes, matrix_costs_of(config, sizes))
    return None


def _sizes(jobs: Jobs) -> Survey:
    """The sizes of the data: from the store of their pointing if it is made, and else from a look at a few streams."""
    config, files = jobs.config, jobs.request.files
    pointing = jobs.job("pointing")
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the jobs give them
        return survey(config, files, pointing.store if pointing.is_done else None, config.observation_matrix.memory_gb)


def _way_of_skies(jobs: Jobs, sizes: Survey, costs: MatrixCosts, *, is_free: bool) -> tuple[bool, str]:
    """Whether the skies go through a matrix that fits, and why. It `is_free` if it is stored, or made anyway."""
    request, config = jobs.request, jobs.config
    use = config.observation_matrix.use
    if use is not None:
        return use, f"observation_matrix.use is {str(use).lower()}"

    skies = _skies(request)
    reads = sum(math.ceil(request.count(kind) / matrix_batch_size(config, kind, sizes.pixels)) for kind in _SKY_KINDS)
    by_samples = skies * costs.sky_s
    by_matrix = skies * costs.apply_s + reads * costs.read_s
    if not is_free:
        by_matrix += costs.build_s + costs.store_s
    times = f"{skies:,} skies should take {by_samples:,.0f} CPU s through the samples, and {by_matrix:,.0f} s "
    times += "through the observation matrix" + ("" if is_free else ", with its making")
    if by_samples - by_matrix < (0 if is_free else _LEAST_SAVING_S):
        return False, times
    if not is_free and _has_shares_to_add(jobs):
        return False, "some shares of the data have already sent them through their samples"
    return True, times


def _has_shares_to_add(jobs: Jobs) -> bool:
    """Whether a batch of skies that is still to be made has been through the samples of the first share."""
    if not jobs.request.division.shares:
        return False
    for kind in _SKY_KINDS:
        for batch in jobs.batches(kind):
            first = batch
            while parts := first.inputs("shares"):
                first = parts[0]
            if first.store.exists() and first.is_done and not batch.is_done:
                return True
    return False


def _shares_together(jobs: Jobs, costs: MatrixCosts) -> int:
    """How many shares one job takes. It is a power of two, so that more observations seldom change it."""
    count = len(jobs.request.division.shares)
    share_s = costs.build_s / max(count, 1)
    powers = [2**power for power in range(count.bit_length() + 1) if count <= FAN * 2**power]
    for together in powers:
        groups = groups_of(count, together)
        if groups and (first := jobs.job("matrix_share", group=groups[0])).store.exists() and first.is_done:
            return together

    for together in powers:
        is_repaid = costs.store_s < _NEGLIGIBLE_S or together * share_s > _WORK_PER_STORING * costs.store_s
        has_room = math.ceil(count / together) * costs.stored_bytes < _SHARES_BYTES
        if is_repaid and (has_room or 2 * together * share_s > _LONG_JOB_S):
            return together
    return powers[-1]
