"""Keeps the results of releases 1.0 and 1.1, whose checksums left out linked files and the names of segments.

If those are as they were when the results were made, the folder goes on with the old checksum until they change.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.store.manifest import read_attributes

Entry = Mapping[str, Any]  # of `UserFiles.found`
_FIRST_READERS = ("setup/*.zarr", "maps/*.zarr", "realisations/*/000000-*.zarr")
_AGAIN = "So what depends on it will be made again. To keep the old results too, give the run another name."


def with_released_checksums(files: UserFiles, remembered: Mapping[str, Entry], root: Path) -> UserFiles:
    """The `files`, each with its `direct` checksum if the results in `root` have that and are still right.

    The entry's `released` then records the pair of the whole checksum and the direct one, for later runs. `remembered`
    has the entries of the last run.
    """
    pairs = dict(entry["released"] for entry in remembered.values() if "released" in entry)
    by_checksum = {entry["checksum"]: entry for entry in remembered.values()}
    found = dict(files.found)
    for name, entry in files.found.items():
        if "stamps" not in entry:  # it is gone, and has the checksum of the last run
            continue
        whole, direct = entry["checksum"], entry["direct"]
        is_undecided = whole != direct and direct in by_checksum and direct not in pairs.values()
        if whole in pairs or (is_undecided and _still_stands(name, entry, by_checksum[direct], root)):
            found[name] = {**entry, "checksum": direct, "released": [whole, direct]}
        elif "released" in remembered.get(name, ()):  # the change may yet be taken back
            found[name] = {**entry, "released": remembered[name]["released"]}
    return replace(files, found=found)


def _still_stands(name: str, entry: Entry, earlier: Entry, root: Path) -> bool:
    """Whether the results that have the direct checksum of an `entry` were made from what it reaches today."""
    if entry["linked"] and "direct" in earlier:  # this release saw it without links, so they are new
        return False
    readers = list(_readers(root, entry["direct"]))
    if not readers:
        return False

    if "segments" in entry:
        is_named_alike = all(Path(name).name in names for _, names in readers)
        if not is_named_alike or _tails(entry["paths"]) != _tails(earlier["paths"]):
            doubt(f"{name} had another name when {root} was made, and the names of files name segments. {_AGAIN}")
            return False

    if entry["linked"]:
        newest, (_, changed) = next(iter(entry["linked"].items()))
        unwatched = f"{name} needs {newest}, which the release that made {root} did not watch."
        if changed > min(made for made, _ in readers):
            doubt(f"{unwatched} That file is newer than the results. {_AGAIN}")
            return False
        doubt(f"{unwatched} It is older than the results, so they are kept. If it did change, run with --forceall.")
    return True


def _readers(root: Path, checksum: str) -> Iterator[tuple[int, set[str]]]:
    """Yield when each early store was made from a file with this `checksum`, and the names that the file had."""
    for pattern in _FIRST_READERS:
        for store in root.glob(pattern):
            with suppress(InputError, OSError):
                inputs = (read_attributes(store) or {}).get("input_checksums", {})
                names = {Path(name).name for name, found in inputs.items() if found == checksum}
                if names:
                    yield (store / "zarr.json").stat().st_mtime_ns, names


def _tails(paths: Sequence[str]) -> list[str]:
    """The `paths` from the deepest folder that holds them all."""
    shared = os.path.commonpath([os.path.dirname(path) for path in paths])
    return [os.path.relpath(path, shared) for path in paths]
