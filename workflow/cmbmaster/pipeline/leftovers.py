"""Results of earlier configs are moved to `superseded/<number>/`, and brought back if a config has them again.

Nothing is deleted, and only what the workflow itself wrote is moved.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from cmbmaster.errors import InputError, some
from cmbmaster.pipeline.jobs import Job, Jobs, Task
from cmbmaster.store import layout
from cmbmaster.store.manifest import read_attributes, store_fault

_MOST_NAMED = 30


def set_aside(jobs: Jobs, asked: Iterable[Task] = (), ran: Iterable[Job] = ()) -> list[str]:
    """Move away what could be taken for a result of these `jobs`, and return the lines that tell the user.

    `asked` are the tasks that the run's targets named or needed, and `ran` the jobs that have just finished.
    """
    is_complete = all(job.is_done for job in jobs.results)
    unbatched = [task.job() for task in {*_tasks(jobs), *asked} if _is_unshared(task) and not task.rule.is_batched]
    current = {path for job in unbatched for path in _kept_by(job, is_complete=is_complete)}
    inputs = {Path(path).resolve() for found in jobs.request.files.found.values() for path in found["paths"]}
    leftovers = [path for path in _results_in(jobs) if path not in current and path.resolve() not in inputs]
    if is_complete:
        for task in filter(_is_unshared, dict.fromkeys(job.task for job in ran if job.batch)):
            leftovers += _outdated_batches(task)
    if not leftovers:
        return []

    shelf = _new_shelf(jobs.root)
    moved = [path for path in leftovers if _move(path, jobs.root, shelf)]
    stuck = [path for path in leftovers if path not in moved]
    lines = []
    if moved:
        lines.append(f"Results of an earlier config were moved to {shelf}: {_listing(moved, jobs.root)}.")
    if stuck:
        lines.append(
            f"Warning: these results in {jobs.root} are of an earlier config, and could not be moved to {shelf}: "
            f"{_listing(stuck, jobs.root)}. Move or delete them."
        )
    return lines


def _is_unshared(task: Task) -> bool:
    return not task.store.startswith(layout.SHARES)


def _tasks(jobs: Jobs) -> list[Task]:
    """The tasks of a run, but for those on shares of the data, whose stores nobody takes for results."""
    tasks = [job.task for job in jobs.results if _is_unshared(job.task)]
    seen = set(tasks)
    for task in tasks:  # the list grows
        needed = [link.task for link in task.all_links if link.task not in seen and _is_unshared(link.task)]
        tasks += dict.fromkeys(needed)
        seen.update(needed)
    return tasks


def _kept_by(job: Job, *, is_complete: bool) -> list[Path]:
    """The outputs of a job that stay in place. Until a run `is_complete`, an outdated store may wait to be replaced."""
    attributes = _attributes(job.store)
    if attributes.get("fingerprint") == job.fingerprint:
        return [*job.outputs, *(job.store.parent / name for name in attributes.get("further_stores", ()))]
    return [] if job.files or is_complete else [job.store]


def _results_in(jobs: Jobs) -> list[Path]:
    """All that the workflow wrote in the run's folder for any config, but for realisations, shares and logs."""
    root = jobs.root
    patterns = {rule.store for rule in jobs.rules.values() if not rule.is_batched} | set(layout.FURTHER_STORES)
    stores = [path for pattern in patterns if not pattern.startswith(layout.SHARES) for path in _matches(root, pattern)]
    found = [path for path in stores if "fingerprint" in _attributes(path)]
    found += [path for pattern in layout.FILES for path in _matches(root, pattern)]
    for hits in root.glob("maps/*_hits.fits"):  # a map alone may be the user's
        sky = hits.with_name(f"{hits.name.removesuffix('_hits.fits')}.fits")
        if sky.exists():
            found += [sky, hits]
    return sorted(set(found))


def _matches(root: Path, pattern: str) -> Iterator[Path]:
    """The paths below `root` that a pattern with wildcards in braces stands for, but for hidden ones."""
    return root.glob(re.sub(r"\{\w+\}", "[!.]*", pattern))


def _attributes(store: Path) -> dict[str, Any]:
    """A store's attributes. There are none if it is missing, damaged or of a newer format."""
    with suppress(InputError):
        return read_attributes(store) or {}
    return {}


def _outdated_batches(task: Task) -> list[Path]:
    """The batches that other settings left among those of a `task`."""
    stores = sorted(_matches(task.jobs.root, task.store))
    return [path for path in stores if _attributes(path).get("fingerprint", task.fingerprint) != task.fingerprint]


def _shelves(root: Path) -> list[Path]:
    """The numbered folders of superseded results, the latest first."""
    numbered = [path for path in (root / layout.SUPERSEDED).glob("*") if path.name.isdecimal()]
    return sorted(numbered, key=lambda path: int(path.name), reverse=True)


def _new_shelf(root: Path) -> Path:
    number = max((int(shelf.name) for shelf in _shelves(root)), default=0) + 1
    return root / layout.SUPERSEDED / str(number)


def _move(path: Path, origin: Path, destination: Path) -> bool:
    """Move a `path` below `origin` to the same place below `destination`, and return whether it could be moved.

    Folders that this empties are removed.
    """
    try:
        os.renames(path, destination / path.relative_to(origin))
    except OSError:
        return False
    return True


def _listing(paths: list[Path], root: Path) -> str:
    """The names of some `paths` from the `root`. A folder that is gone with them stands for all that it held."""
    names: dict[str, None] = {}
    for path in paths:
        while path.parent != root and not path.parent.exists():
            path = path.parent
        names[path.relative_to(root).as_posix()] = None
    return some(names, _MOST_NAMED)


def returning(jobs: Jobs) -> dict[Job, Path]:
    """The `jobs` that are not done, but whose outputs were set aside whole. Each has the folder that holds them."""
    found: dict[Job, Path] = {}
    shelves = _shelves(jobs.root)
    for task in _tasks(jobs) if shelves else ():
        for shelf in shelves:
            for store in _matches(shelf, task.store):
                job = task.job(store.stem)
                if _attributes(store).get("fingerprint") != job.fingerprint or job in found:
                    continue
                outputs = _shelved_outputs(job, shelf)
                is_whole = all(path.exists() for path in outputs) and not store_fault(store)
                if is_whole and not job.is_done:
                    found[job] = shelf
    return found


def _shelved_outputs(job: Job, shelf: Path) -> list[Path]:
    """The paths of a job's outputs on a `shelf`. Its store comes last, as that vouches for the others."""
    store, *files = (shelf / path.relative_to(job.task.jobs.root) for path in job.outputs)
    further = [store.parent / name for name in _attributes(store).get("further_stores", ())]
    return [*files, *further, store]


def bring_back(jobs: Jobs) -> list[Path]:
    """Put the outputs of the `returning` jobs in their places, and return these. What lies there is set aside."""
    root = jobs.root
    displaced = _new_shelf(root)
    restored = []
    for job, shelf in returning(jobs).items():
        outputs = _shelved_outputs(job, shelf)
        places = [root / path.relative_to(shelf) for path in outputs]
        # The store goes first and comes last, so that a kill never leaves it beside another config's files.
        if not all(_move(place, root, displaced) for place in reversed(places) if place.exists()):
            continue
        for path, place in zip(outputs, places, strict=True):
            if not _move(path, shelf, root):
                break
            restored.append(place)
            # As if it were just made, so that the user's own rules follow.
            for dated in (place, place / ".snakemake_timestamp"):
                with suppress(OSError):
                    os.utime(dated)
    return restored
