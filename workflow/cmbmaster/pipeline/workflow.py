"""What the Snakefile needs: each rule's inputs, outputs, command and resources, from the plan.

This is the only module that touches Snakemake's objects, and it reaches past their public interface in one
place, `_adopt`. Snakemake's own tests for a rerun are wrong for this workflow in both directions: they repeat
hours of simulation after a copy or a rebuilt input, and without their records they miss a changed setting.
"""

import atexit
import os
import shlex
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from cmbmaster.config.load import warn_about
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.io.yaml_files import read_yaml
from cmbmaster.pipeline import layout, resources
from cmbmaster.pipeline.plan import Job, Plan
from cmbmaster.pipeline.request import plan_run, request_path, save_request


class Jobs:
    """The plan of the config, as the rules see it. `folder` is the one that holds `rules/` and `scripts/`."""

    def __init__(self, workflow: Any, config: Mapping[str, Any], folder: Path, default_config: Path) -> None:
        self._workflow, self._script = workflow, folder / "scripts" / "run_stage.py"
        self._began, self._adopted = time.time(), False
        try:
            self.plan = self._load(config, default_config)
            self._done = {job: job.is_done for job in self.plan.all_jobs()}
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr, flush=True)
            os._exit(1)  # Snakemake would print an exception, or even an exit, as a traceback
        self._request = request_path(self.plan)

    def _load(self, config: Mapping[str, Any], default_config: Path) -> Plan:
        files = [Path(file).absolute() for file in self._workflow.configfiles]
        if not files and "data" not in config:
            files = [default_config]  # only now, so that a user's config inherits nothing from it
            config = _merged(read_yaml(default_config), config)
        for file in files:
            read_yaml(file)  # Snakemake's own reader lets a repeated key pass
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            folders = [Path.cwd(), *(file.parent for file in files)]
            plan = plan_run(config, folders, Path(".snakemake", "cmbmaster-checksums.json"))
            warn_about(plan.config)
        for warning in caught:
            print(f"Warning: {warning.message}", file=sys.stderr)
        return plan

    def _job(self, stage: str, wildcards: Any) -> Job:
        return self.plan.job(stage, **dict(wildcards.items()))

    def store(self, stage: str) -> str:
        return str(self.plan.root / layout.STORES[stage])

    def files(self, stage: str) -> list[str]:
        """A stage's outputs besides its store."""
        if stage == "covariance":
            return [str(self.plan.root / name) for name in self.plan.binned_files]
        return [str(path) for path in self.plan.job(stage).files]

    def log(self, stage: str) -> str:
        wildcards = [part.partition("}")[0] for part in layout.STORES[stage].split("{")[1:]]
        return str(self.plan.root / "logs" / f"{'~'.join([stage, *(f'{{{name}}}' for name in wildcards)])}.log")

    def targets(self) -> list[str]:
        """Everything that a user reads. Realisations are made only when one of these needs them."""
        stages = {
            "data_maps",
            "coupling",
            "data_spectra",
            "transfer",
            "noise_spectrum",
            "ensemble",
            "fiducial",
        }
        stages |= {
            "sky",
            "coverage",
            "noise_model",
            "validate",
            "estimator",
            "covariance",
            "figures",
            "report",
        }
        jobs = [job for job in self._done if job.stage in stages]
        return [str(path) for job in jobs for path in (job.store, *job.files)]

    def inputs(self, stage: str) -> Callable[[Any], list[str]]:
        def needed(wildcards: Any) -> list[str]:
            self._adopt()
            job = self._job(stage, wildcards)
            if not self._done.get(job, False):
                self._workflow.dag.forcefiles.add(str(job.store))
            elif self._is_plain_run():
                return []  # nothing upstream can make a finished job stale
            return [str(need.store) for need in job.needs]

        return needed

    def _is_plain_run(self) -> bool:
        """Forced runs, graphs and Snakemake's report need every dependency."""
        settings = self._workflow.dag_settings
        forced = settings.forceall or settings.forcerun or settings.forcetargets
        return self._workflow.execution_settings is not None and not forced

    def _adopt(self) -> None:
        """Make the fingerprints the only judge of our outputs. Other rules of a larger workflow are untouched."""
        if self._adopted:
            return
        self._adopted = True
        workflow, prefix = self._workflow, f"{self.plan.root}{os.sep}"
        persistence, ours = workflow.persistence, {str(job.store) for job in self._done}

        def is_ours(job: Any) -> bool:
            return any(str(path) in ours for path in job.output if str(path).startswith(prefix))

        def ignoring(test: Callable[..., Any]) -> Callable[..., Any]:
            return lambda job, *rest, **more: () if is_ours(job) else test(job, *rest, **more)

        async def incomplete(job: Any, original: Any = persistence.incomplete) -> Any:
            return [] if is_ours(job) else await original(job)  # a store appears only once it is whole

        for name in ("input_changed", "code_changed", "software_stack_changed"):
            setattr(persistence, name, ignoring(getattr(persistence, name)))
        persistence.incomplete = incomplete
        if workflow.execution_settings is not None and not workflow.dryrun and workflow.is_main_process:
            atexit.register(self._conclude, Path.cwd())

    def command(self, stage: str) -> Callable[[Any, Any], str]:
        def line(wildcards: Any, output: Any) -> str:  # taking `output` keeps the line out of Snakemake's records
            workflow = self._workflow
            if workflow.execution_settings is not None and not workflow.dryrun:
                save_request(self.plan, self._request)
            conda = any(method.name == "CONDA" for method in workflow.deployment_settings.deployment_method)
            words = ["python" if conda else sys.executable, self._script, self._request, stage]
            return shlex.join([*map(str, words), *(f"{name}={value}" for name, value in wildcards.items())])

        return line

    def memory(self, stage: str) -> Callable[[Any, int], int]:
        return lambda wildcards, attempt: resources.memory_mb(self.plan, self._job(stage, wildcards), attempt)

    def runtime(self, stage: str) -> Callable[[Any, int], int]:
        return lambda wildcards, attempt: resources.runtime_minutes(self.plan, self._job(stage, wildcards), attempt)

    def _conclude(self, workdir: Path) -> None:
        """The last lines in the terminal: what went wrong, or where the results are."""
        os.chdir(workdir)
        logs = [path for path in self.plan.root.glob("logs/*.log") if path.stat().st_mtime >= self._began]
        texts = [path.read_text(errors="replace") for path in logs]
        for message in dict.fromkeys(text[text.index("Error: ") :] for text in texts if _has_message(text)):
            print(message.rstrip(), file=sys.stderr)
        if self.plan.job("report").is_done:
            tables = [workdir / job.files[0] for job in self.plan.per_binning("covariance")]
            where = tables[0] if len(tables) == 1 else workdir / self.plan.root / layout.BINNED / tables[0].name
            print(
                f"Bandpowers: {where} (and .zarr); plot: {workdir / self.plan.root / 'spectrum.png'}; "
                f"report: {workdir / self.plan.root / 'report.html'}",
                file=sys.stderr,
            )


def _has_message(log: str) -> bool:
    return log.startswith("Error: ") or "\nError: " in log


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = _merged(base[key], value) if nested else value
    return merged
