"""The only module that reaches into Snakemake's `workflow` object. It patches nothing, and checks each name.

It reads the settings that `snakemake.api` was given, and the names and outputs of the rules. `keep_local` is the
directive `localrules`, which cannot take a computed list. The one thing that has no public form in a Snakefile is
`forget`, which is `snakemake --cleanup-metadata`. Nothing else switches off the rerun triggers `code`, `input` and
`params`, or the refusal of outputs that are marked incomplete, for some rules alone.
"""

import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cmbmaster.errors import InputError

TESTED = "9.27"


def _reach(start: Any, names: str) -> Any:
    """The attribute of `start` that dotted `names` lead to, or None if one on the way is None."""
    found = start
    for name in names.split("."):
        if found is None:
            break
        try:
            found = getattr(found, name)
        except AttributeError:
            raise InputError(
                f"this version of Snakemake has no {type(start).__name__}.{names}, which cmbmaster needs. "
                f"Install snakemake {TESTED}, or upgrade cmbmaster."
            ) from None
    return found


class Invocation:
    """How Snakemake was called. Only the config and the mode are known while the Snakefile is read."""

    def __init__(self, workflow: Any) -> None:
        self._workflow = workflow
        self.config_files: list[Any] = _reach(workflow, "configfiles")
        self.config_settings = _reach(workflow, "config_settings")
        mode = _reach(workflow, "workflow_settings.exec_mode.name")
        self.is_main = mode == "DEFAULT"
        self.is_cluster_job = mode == "REMOTE"
        self.deployment = sorted(each.name for each in _reach(workflow, "deployment_settings.deployment_method"))

    def _executor(self, name: str) -> bool:
        return bool(_reach(self._workflow, f"executor_plugin.common_settings.{name}"))

    @property
    def schedules(self) -> bool:
        """Whether jobs are run or, in a dry run, listed. They are not for a graph, a report or a summary."""
        return _reach(self._workflow, "execution_settings") is not None

    @property
    def executes(self) -> bool:
        """Whether this is the main process of a run that really starts jobs."""
        return self.is_main and self.schedules and not self._executor("dryrun_exec")

    @property
    def submits(self) -> bool:
        """Whether jobs go to a cluster."""
        return self.schedules and self._executor("non_local_exec")

    @property
    def submits_arrays(self) -> bool:
        """Whether the SLURM executor is asked for job arrays. Other executors have no such setting."""
        return bool(getattr(_reach(self._workflow, "executor_settings"), "array_jobs", None))

    @property
    def submitted_paths(self) -> list[str]:
        """The paths that a cluster executor puts into its shell commands."""
        given = _reach(self.config_settings, "configfiles")
        return [
            os.getcwd(),
            str(_reach(self._workflow, "main_snakefile")),
            *map(os.path.abspath, given),
            sys.executable,
        ]

    @property
    def is_partial(self) -> bool:
        """Whether the command line leaves out some of what its targets need."""
        return any(_reach(self._workflow, f"dag_settings.{name}") for name in ("until", "omit_from", "batch"))

    @property
    def forces_all(self) -> bool:
        """Whether `--forceall` was given."""
        return bool(_reach(self._workflow, "dag_settings.forceall"))

    @property
    def forced(self) -> set[str]:
        """The rules and files that the command line forces: names, and paths from the working directory."""
        settings = _reach(self._workflow, "dag_settings")
        targets = _reach(settings, "targets") if _reach(settings, "forcetargets") else ()
        return {os.path.relpath(each) for each in (*_reach(settings, "forcerun"), *targets)}

    def name_of(self, rule: Any) -> str:
        """The name of one of a Snakefile's `rules`, after any renaming by `use rule`."""
        return str(_reach(rule, "rule.name"))

    def is_made(self, path: str) -> bool:
        """Whether any rule of the whole workflow has this output."""
        return any(_reach(rule, "is_producer")(path) for rule in _reach(self._workflow, "rules"))

    def keep_local(self, rules: Iterable[str]) -> None:
        """Run the jobs of some rules, given by name, where Snakemake runs."""
        _reach(self._workflow, "localrules")(*rules)

    def look_again(self) -> None:
        """Make Snakemake ask the disk for each file from now on. Otherwise it lists a folder only once."""
        _reach(self._workflow, "iocache.deactivate")()

    def forget(self, paths: Iterable[Path]) -> None:
        """Drop Snakemake's records of some outputs, and any marks that they are incomplete."""
        from snakemake.io import IOFile

        cleanup = _reach(self._workflow, "persistence.cleanup_metadata")
        for path in paths:
            cleanup(IOFile(str(path)))
