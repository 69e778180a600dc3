"""`cmbmaster check`: run a config's set-up jobs in a scratch folder, and say what they found."""

import contextlib
import os
import shutil
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cmbmaster.cli import summary
from cmbmaster.cli.working import working_in
from cmbmaster.config.instrument import Noise
from cmbmaster.config.load import parse_config, warn_about
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.pipeline import embedded, resources
from cmbmaster.pipeline.config_sources import Sources, read_config, snakemake_reading
from cmbmaster.pipeline.job_files import call_of, describe
from cmbmaster.pipeline.jobs import Job, Jobs, upstream_of
from cmbmaster.pipeline.request import make_request
from cmbmaster.pipeline.stored import announce_corrections
from cmbmaster.stages.validate import check_set_up
from cmbmaster.store.manifest import read_attributes
from snakemake_logger_plugin_cmbmaster.progress import duration

PATIENCE_S = 1800  # a longer set-up is made only on request


def check(files: Sequence[Path], directory: Path, entries: Sequence[str] = (), *, full: bool = False) -> None:
    """Print what a config's inputs were understood to be and what its run will cost, and then any warnings.

    Parameters
    ----------
    files, directory, entries
        The config's files, the run's working directory, and changes of the form KEY=VALUE.
    full
        Whether to build the coverage and the windows, however long that takes.
    """
    sources = Sources([file.absolute() for file in files], entries)
    with working_in(directory), tempfile.TemporaryDirectory(prefix="cmbmaster-check-") as scratch:
        config = parse_config(read_config(sources))
        plan = embedded.jobs_of(make_request(config, [Path.cwd(), *sources.folders]))
        announce_corrections(plan)
        warn_about(plan.config)
        for file in sources.files:
            if snakemake_reading(file) is None:
                message = f"plain snakemake cannot read {file}, though ./run and `cmbmaster run` can."
                warnings.warn(f"{message} Save it as UTF-8 without tabs.", InputWarning, stacklevel=2)
        print(_description(plan, Path(scratch), full), flush=True)


def _description(plan: Jobs, scratch: Path, full: bool) -> str:
    """The summary of a run, from a trial of its set-up in `scratch` unless that would be too much."""
    try:
        obstacle = None if full else _obstacle(plan, scratch)
        if obstacle:
            omitted_for = f"The samples, the coverage and the windows: {obstacle}. --full tries anyway."
            return summary.outline(plan, _with_fits_planned(plan, scratch), omitted_for)
        trial, omitted = _set_up(plan, scratch)
        return summary.describe(plan, trial, omitted)
    except MemoryError:
        keys = "sky.nside or sky.lmax" if plan.config.maps else "sky.nside, sky.lmax or the samples in a segment"
        if plan.config.data.simulate:
            keys += " (data.simulate.scan.segment_samples)"
        raise InputError(f"the check ran out of memory. Give it more, or lower {keys}.") from None


def _obstacle(plan: Jobs, scratch: Path) -> str | None:
    """Why a run's time-ordered data are too much to go through here, or None if they are not."""
    if plan.config.maps:
        return None
    size = resources.size_of(plan)
    set_up = upstream_of([plan.job("pointing"), plan.job("coverage")], pending=True)
    costs = [resources.cost(job, size) for job in set_up if job.stage.startswith(("pointing", "coverage"))]
    seconds = sum(cost.seconds for cost in costs)
    if seconds > PATIENCE_S:
        return f"they would take {duration(seconds)}"
    if not plan.config.data.simulate:
        return None  # the sizes of unread files say too little about memory and disk
    disk = sum(cost.disk_bytes for cost in costs)
    if disk > shutil.disk_usage(scratch).free:
        return f"they would fill {scratch.parent} with {summary.bytes_in_words(disk)}; TMPDIR names another folder"
    memory = max((cost.memory_bytes for cost in costs), default=0)
    if memory > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"):
        return f"they would need {summary.bytes_in_words(memory)} of memory"
    return None


def _set_up(plan: Jobs, scratch: Path) -> tuple[Jobs, list[str]]:
    """Do the set-up jobs of a copy of the run in `scratch`. Return its jobs, and what was left out as too slow."""
    config, request = plan.config, plan.request
    omitted = []
    if config.estimated_detectors and not plan.job("noise_model").is_done:
        request = replace(request, config=_with_white_noise(config))
        omitted.append("The noise was not estimated: weights that depend on it are provisional.")
    skips_maps = config.data.tod and config.mapmaker.kind == "gls" and not plan.job("data_maps").is_done
    if skips_maps:
        omitted.append("The GLS maps were not made: the data's power was not compared with the theory's.")

    _link_finished_jobs(plan, scratch)
    with contextlib.chdir(scratch):
        progress = embedded.Progress()
        try:
            embedded.make(request, ["fit_plan", *(["sky", "coupling"] if skips_maps else ["validate"])], progress)
        finally:
            if progress.jobs is not None:
                _repeat_warnings(progress.jobs)
        assert progress.jobs is not None
        if skips_maps:
            validation = progress.jobs.job("validate")
            check_set_up(call_of(describe(validation.task), validation.store).inputs, request.config)
    return Jobs(progress.jobs.rules, request, scratch / plan.root), omitted


def _with_fits_planned(plan: Jobs, scratch: Path) -> Jobs:
    """Check the fits of a copy of the run in `scratch`, which needs none of the data, and return its jobs."""
    if plan.config.fits:
        with contextlib.chdir(scratch):
            embedded.make(plan.request, ["fit_plan"])
    return Jobs(plan.rules, plan.request, scratch / plan.root)


def _finished_set_up(jobs: Jobs) -> list[Job]:
    return [job for job in upstream_of([jobs.job("validate")]) if job.is_done]


def _link_finished_jobs(plan: Jobs, scratch: Path) -> None:
    """Let the trial in `scratch` use the outputs of the set-up jobs that the user's run has already done."""
    for job in _finished_set_up(plan):
        for path in (job.store, *job.files):
            (scratch / path).parent.mkdir(parents=True, exist_ok=True)
            (scratch / path).symlink_to(path.absolute())


def _repeat_warnings(trial: Jobs) -> None:
    """Give again the warnings that the finished set-up jobs left in their stores."""
    for job in _finished_set_up(trial):
        attributes = read_attributes(job.store) or {}
        for message in attributes.get("warnings", ()):
            warnings.warn(message, InputWarning, stacklevel=2)


def _with_white_noise(config: Config) -> Config:
    """The config with white noise in place of every estimate, at the level of another detector if one has it."""
    levels = [detector.noise.net_uk_sqrt_s for detector in config.detectors.values() if detector.noise]
    noise = Noise(net_uk_sqrt_s=next((level for level in levels if level), 1.0))
    detectors = dict(config.detectors)
    for name in config.estimated_detectors:
        detectors[name] = detectors[name].model_copy(update={"noise": noise})
    return config.model_copy(update={"detectors": detectors})
