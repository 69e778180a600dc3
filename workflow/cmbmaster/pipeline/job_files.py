"""A job file holds what a rule declares for one task, and is all that a stage's process is told.

Its folder's name has a digest of its content. So runs with different configs never share one, and editing the config
does not reach jobs that have started. Many detectors are written once, into a file that the job files name.
"""

import importlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, get_type_hints

from pydantic import TypeAdapter

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.load import as_json
from cmbmaster.errors import InputError
from cmbmaster.formats.user_files import UserFiles, digest
from cmbmaster.job import Inputs, Output, StageSettings, Upstream, batch_range
from cmbmaster.pipeline.batches import overlapping

if TYPE_CHECKING:
    from cmbmaster.pipeline.jobs import Link, Task

SHARED = "detectors"  # the folder, beside those of the job files
_MOST_WITHIN = 100  # detectors that a job file, or a store's record of its settings, lists itself
_ELSEWHERE = "\0file"


def stage_module(stage: str) -> ModuleType:
    """The module that does the work of the rule of this name."""
    return importlib.import_module(f"cmbmaster.stages.{stage}")


def describe(task: "Task") -> dict[str, Any]:
    """The content of a task's job file."""
    jobs, rule = task.jobs, task.rule
    files = jobs.request.files.only({name for supplied in task.supplied.values() for name in supplied.names})
    for supplied in task.supplied.values():
        files = files.narrowed(supplied.chosen)
    return {
        "stage": rule.stage,
        "fingerprint": task.fingerprint,
        "root": str(jobs.root),
        "settings": {key: _plain(task, value) for key, value in vars(task.settings).items()},
        "stores": {name: [_plain_link(task, link) for link in links] for name, links in task.links.items()},
        "files": files.found,
        "folders": files.folders,
        "outputs": {name: [each.format(**task.wildcards) for each in paths] for name, paths in rule.files.items()},
        "identity": _abridged(task.identity, len(jobs.config.detectors)),
        "seed": jobs.config.seed,
    }


def _plain_link(task: "Task", link: "Link") -> dict[str, Any]:
    return {
        "path": link.task.store,
        "fingerprint": link.task.fingerprint,
        "wildcards": link.task.wildcards,
        "batches": task.batches_of(link),
        "gathered": link.count is not None,
    }


def _plain(task: "Task", value: Any) -> Any:
    """One of a task's settings as JSON. The experiment is converted once, as it is long if its detectors are many."""
    if isinstance(value, Experiment):  # it is kept with its JSON, so that no other takes its id
        return task.jobs.once(id(value), lambda: (value, as_json(value, exclude_unset=True)))[1]
    return as_json(value, exclude_unset=True)


def _abridged(identity: Any, detectors: int) -> Any:
    """An identity as stores record it: a digest stands for whatever has an entry for each of many detectors."""
    if detectors <= _MOST_WITHIN or not isinstance(identity, dict | list):
        return identity
    if len(identity) == detectors:
        return f"{detectors} entries with the digest {digest(identity)}"
    if isinstance(identity, dict):
        return {key: _abridged(part, detectors) for key, part in identity.items()}
    return identity


def set_apart(settings: Mapping[str, Any], shared: dict[int, tuple[str, Any]]) -> dict[str, Any]:
    """A job file's `settings` with the name of a file in place of each long list of detectors.

    Each such list is added to `shared` under its id, as the pair of that file's name and the list.
    """
    kept = dict(settings)
    for key, value in settings.items():
        if key in ("experiment", "config"):
            kept[key] = set_apart(value, shared)
        elif key in ("detectors", "observers") and len(value) > _MOST_WITHIN:
            if id(value) not in shared:
                shared[id(value)] = f"{digest(value)}.json", value
            kept[key] = {_ELSEWHERE: shared[id(value)][0]}
    return kept


@dataclass(frozen=True)
class Call:
    """A stage's module, with the arguments of its `run`."""

    module: ModuleType
    inputs: Inputs
    settings: StageSettings
    output: Output
    root: Path


def read_job_file(path: Path, store: Path) -> Call:
    """The call of the job that makes `store`, from its task's job file."""

    def with_lists_read(part: dict[str, Any]) -> Any:
        if _ELSEWHERE in part:
            return _read(path.parents[1] / SHARED / part[_ELSEWHERE])
        return part

    return call_of(_read(path, object_hook=with_lists_read), store, path.parent.name)


def _read(path: Path, **options: Any) -> Any:
    try:
        return json.loads(path.read_bytes(), **options)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}. Delete it, and run the same command again.") from None


def call_of(content: Mapping[str, Any], store: Path, name: str = "") -> Call:
    """The call of the job that makes `store`, from a job file's `content`. That store records the file's `name`."""
    module = stage_module(content["stage"])
    root = Path(content["root"])
    files = UserFiles(content["files"], content["folders"])
    hints = get_type_hints(module.Settings)
    settings = {key: _adapter(hints[key]).validate_python(value) for key, value in content["settings"].items()}

    stores: dict[str, list[Upstream]] = {}
    for key, links in content["stores"].items():
        stores[key] = [upstream for link in links for upstream in _upstream_stores(link, root, store.stem)]
    upstream = {each.path.relative_to(root).as_posix(): each.fingerprint for group in stores.values() for each in group}
    provenance = {
        "stage": content["stage"],
        "revision": module.REVISION,
        "fingerprint": content["fingerprint"],
        "settings": content["identity"],
        "seed": content["seed"],
        "input_checksums": {key: found["checksum"] for key, found in files.found.items()},
        "upstream": upstream,
        "job_file": name,
    }
    outputs = {key: [root / each for each in paths] for key, paths in content["outputs"].items()}
    output = Output(store, outputs, provenance, files)
    return Call(module, Inputs(stores, files), module.Settings(**settings), output, root)


def _upstream_stores(link: Mapping[str, Any], root: Path, own_batch: str) -> list[Upstream]:
    """The stores that one job takes through a link of its job file."""
    if link["batches"] is None:
        batches = [own_batch]
    elif link["gathered"]:
        batches = link["batches"]
    else:
        batches = overlapping(link["batches"], batch_range(own_batch))
    return [
        Upstream(root / link["path"].format(batch=batch), link["fingerprint"], {**link["wildcards"], "batch": batch})
        for batch in batches
    ]


@cache
def _adapter(hint: Any) -> TypeAdapter[Any]:
    return TypeAdapter(hint)
