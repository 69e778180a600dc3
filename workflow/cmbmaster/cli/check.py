"""`cmbmaster check`: run a config's set-up jobs in a scratch folder, and say what they found."""

import contextlib
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cmbmaster.cli import summary
from cmbmaster.config.instrument import Noise
from cmbmaster.config.load import parse_config, warn_about
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.inputs.streams.scans import open_source
from cmbmaster.pipeline import embedded, resources
from cmbmaster.pipeline.config_sources import Sources, read_config, snakemake_reading
from cmbmaster.pipeline.job_files import call_of, describe
from cmbmaster.pipeline.jobs import Jobs, upstream_of
from cmbmaster.pipeline.request import make_request
from cmbmaster.pipeline.stored import announce_corrections
from cmbmaster.stages.validate import check_set_up
from cmbmaster.store.manifest import read_attributes
from snakemake_logger_plugin_cmbmaster.progress import duration

PATIENCE_S = 1800  # a longer set-up is made only on request


def check(files: Sequence[Path], directory: Path, entries: Sequence[str] = (), *, full: bool = False) -> None:
    """Print the summary, and then the warnings. `directory` is the run's working directory."""
    sources = Sources([file.absolute() for file in files], entries)
    if not directory.is_dir():
        raise InputError(f"--directory {directory} is not a folder. Make it first, or correct the path.")
    with (
        contextlib.chdir(directory),
        tempfile.TemporaryDirectory(prefix="cmbmaster-check-") as scratch,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", InputWarning)
        try:
            plan = embedded.jobs_of(make_request(parse_config(read_config(sources)), [Path.cwd(), *sources.folders]))
            announce_corrections(plan)
            warn_about(plan.config)
            for file in (file for file in sources.files if snakemake_reading(file) is None):
                message = f"plain snakemake cannot read {file}, though ./run and `cmbmaster run` can."
                warnings.warn(f"{message} Save it as UTF-8 without tabs.", InputWarning, stacklevel=2)
            print(_description(plan, Path(scratch), full), flush=True)
        finally:
            for message in dict.fromkeys(str(each.message) for each in caught if each.category is InputWarning):
                print(f"Warning: {message}", file=sys.stderr)


def _description(plan: Jobs, scratch: Path, full: bool) -> str:
    try:
        if obstacle := None if full else _obstacle(plan, scratch):
            if plan.config.data.tod:
                open_source(plan.config, plan.request.files)  # its headers, and the limits on its lengths
            return summary.outline(plan, f"The samples, the coverage and the windows: {obstacle}. --full tries anyway.")
        return summary.describe(plan, *_set_up(plan, scratch))
    except MemoryError:
        keys = "sky.nside or sky.lmax" if plan.config.maps else "sky.nside, sky.lmax or the samples in a segment"
        if plan.config.data.simulate:
            keys += " (data.simulate.scan.segment_samples)"
        raise InputError(f"the check ran out of memory. Give it more, or lower {keys}.") from None


def _obstacle(plan: Jobs, scratch: Path) -> str | None:
    """Why time-ordered data are too much to go through here."""
    if plan.config.maps:
        return None
    size = resources.size_of(plan)
    set_up = upstream_of([plan.job("pointing"), plan.job("coverage")], pending=True)
    costs = [resources.cost(job, size) for job in set_up if job.stage.startswith(("pointing", "coverage"))]
    if (seconds := sum(cost.seconds for cost in costs)) > PATIENCE_S:
        return f"they would take {duration(seconds)}"
    if not plan.config.data.simulate:
        return None  # the sizes of unread files say too little about memory and disk
    if (disk := sum(cost.disk_bytes for cost in costs)) > shutil.disk_usage(scratch).free:
        return f"they would fill {scratch.parent} with {summary.size(disk)}; TMPDIR names another folder"
    memory = max((cost.memory_bytes for cost in costs), default=0)
    if memory > os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"):
        return f"they would need {summary.size(memory)} of memory"
    return None


def _set_up(plan: Jobs, scratch: Path) -> tuple[Jobs, list[str]]:
    """The run's twin in `scratch`, whose set-up jobs are done, and what was left out because it is slow."""
    request, omitted = plan.request, []
    if plan.config.estimated_detectors and not plan.job("noise_model").is_done:
        request = replace(request, config=_with_white_noise(plan.config))
        omitted.append("The noise was not estimated: weights that depend on it are provisional.")
    mapped = not (plan.config.data.tod and plan.config.mapmaker.kind == "gls") or plan.job("data_maps").is_done
    if not mapped:
        omitted.append("The GLS maps were not made: the data's power was not compared with the theory's.")
    for job in (job for job in upstream_of([plan.job("validate")]) if job.is_done):
        for path in (job.store, *job.files):
            (scratch / path).parent.mkdir(parents=True, exist_ok=True)
            (scratch / path).symlink_to(path.absolute())
    with contextlib.chdir(scratch):
        progress = embedded.Progress()
        try:
            embedded.make(request, ["validate"] if mapped else ["sky", "coupling"], progress)
        finally:
            _repeat_warnings(progress.jobs)
        assert progress.jobs is not None
        if not mapped:
            validation = progress.jobs.job("validate")
            check_set_up(call_of(describe(validation.task), validation.store).inputs, request.config)
    return Jobs(progress.jobs.rules, request, scratch / plan.root), omitted


def _repeat_warnings(trial: Jobs | None) -> None:
    for job in upstream_of([trial.job("validate")]) if trial else ():
        for message in (read_attributes(job.store) or {}).get("warnings", ()) if job.is_done else ():
            warnings.warn(message, InputWarning, stacklevel=2)


def _with_white_noise(config: Config) -> Config:
    """The config with white noise in place of every estimate, at the level of another detector if one has it."""
    levels = (each.noise.net_uk_sqrt_s for each in config.detectors.values() if each.noise)
    noise = Noise(net_uk_sqrt_s=next(filter(None, levels), 1.0))
    changed = {n: config.detectors[n].model_copy(update={"noise": noise}) for n in config.estimated_detectors}
    return config.model_copy(update={"detectors": config.detectors | changed})
