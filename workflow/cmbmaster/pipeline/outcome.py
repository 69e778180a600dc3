"""What the terminal is told of a run. Its last line is where the results are, or what went wrong."""

import shutil
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from cmbmaster.checks.base import Check
from cmbmaster.config.experiment import SUPPLIED
from cmbmaster.inputs import source_for
from cmbmaster.inputs.description import listed
from cmbmaster.pipeline.jobs import Job, Jobs
from cmbmaster.store import layout
from cmbmaster.store.manifest import read_attributes

AGAIN = "run the same command again: finished jobs are kept."
MOST_CHECKS = 10
_NEARLY_FULL_BYTES = 100_000


def understood(jobs: Jobs) -> list[str]:
    """A few lines on what the config asks for."""
    config, sky = jobs.config, jobs.config.sky
    filters = dict.fromkeys(step.kind for step in config.filters)
    count = jobs.request.count
    counts = [f"{count(kind)} {kind.replace('_', '+')}" for kind in SUPPLIED if count(kind)]
    fits = f"; {listed('fit', config.fits)}" if config.fits else ""
    return [
        f"Run {config.name}: {source_for(config).wording.summary}",
        f"  {sky.fields} at {sky.pixels_name} to lmax {config.lmax}; {listed('filter', filters)}",
        f"  {listed('window', config.windows)}; {listed('binning', config.all_binnings)}{fits}",
        f"  realisations: {', '.join(counts) or 'none'}",
    ]


def _any_of(names: Collection[str]) -> str:
    """The only name, or all in braces as a shell expands them."""
    joined = ",".join(names)
    return f"{{{joined}}}" if len(names) > 1 else joined


def warnings_of(job: Job) -> list[str]:
    """The warnings that a finished job left in its store, as lines for the terminal."""
    return [f"Warning: {message}" for message in (read_attributes(job.store) or {}).get("warnings", ())]


def errors_of(failed: Sequence[Job]) -> list[str]:
    """Each distinct message of the failed jobs. Those that left none come first, as they tell less."""
    said = {job: _error_in(job.log) for job in failed}
    silent = [_unexplained(job) for job, message in said.items() if message is None]
    return list(dict.fromkeys([*silent, *filter(None, said.values())]))


def _error_in(log: Path) -> str | None:
    with suppress(OSError):
        _, found, message = f"\n{log.read_text(errors='replace')}".rpartition("\nError: ")
        if found and message.endswith("\n"):  # a full disk cuts it short
            return f"Error: {message.rstrip()}".replace("Its log has", f"Its log {log} has")
    return None


def _unexplained(job: Job) -> str:
    with suppress(OSError):
        if shutil.disk_usage(job.task.jobs.root).free < _NEARLY_FULL_BYTES:
            return f"Error: {job.store} could not be written: the disk is full. Free some space, then {AGAIN}"
    return (
        f"Error: the job that makes {job.store} ended without a word in {job.log}. It was killed or never started: "
        f"see the messages above, check its memory and time limits and the disk's space, then {AGAIN}"
    )


def results_of(jobs: Jobs, workdir: Path, said: Collection[str] = ()) -> list[str]:
    """The failed checks that are not among the warnings already `said`, and where the results are."""
    root = workdir / jobs.root
    missing = sum(not job.is_done for job in jobs.results)
    if missing:
        return [f"What was asked for is in {root}. {missing} more results remain: run without targets to make them."]
    checks = (read_attributes(root / layout.CHECKS) or {}).get("checks", ())
    failed = [Check(**check) for check in checks if check["passed"] is False]
    unsaid = [check for check in failed if {f"Warning: {check.message}", f"Warning: {check.text}"}.isdisjoint(said)]
    lines = [f"{len(failed)} of the report's {len(checks)} checks failed." if failed else "No check failed."]
    lines += [f"Failed check: {check.message}" for check in unsaid[:MOST_CHECKS]]
    stores = layout.BANDPOWERS.format(window=_any_of(jobs.config.windows), binning=_any_of(jobs.config.all_binnings))
    table = (root / stores).with_suffix(".csv")
    if jobs.config.fits:
        lines.append(f"Parameters: {root / layout.FITTED.format(fit=_any_of(jobs.config.fits)) / 'parameters.csv'}")
    return [*lines, f"Bandpowers: {table} (and .zarr); plot: {root / 'spectrum.png'}; report: {root / 'report.html'}"]
