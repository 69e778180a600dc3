"""The config's files that other rules of a larger workflow make.

Fingerprints need those files' contents, so every job waits for a checkpoint that has them as its input. If they are
up to date, Snakemake passes it while it builds the graph. A workflow without such files never meets it.
"""

import glob
import os
import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from cmbmaster.atomic import write_bytes
from cmbmaster.config.load import references
from cmbmaster.config.model import Config
from cmbmaster.formats.user_files import find_files


def is_plain(path: str) -> bool:
    """Whether Snakemake takes a `path` as it stands, and without a warning: with no {wildcard} or <pathvar> in it."""
    return path.isprintable() and path == path.strip() and not re.search(r"\{|<\w+>", path)


def made_files(config: Config, folders: Sequence[Path], is_made: Callable[[str], bool]) -> list[str]:
    """The config's files that some rule makes, each spelt as that rule spells it.

    Files are looked for in each of `folders`. `is_made` tells whether any rule has a path as its output.
    """
    own_results = Path("results", config.name).absolute()
    made = []
    for _, role, name in references(config):
        if role == "plugin":
            module = name.partition(":")[0]
            name = f"{module.replace('.', '/')}.py"
        paths = find_files(name, folders, pattern=role == "pattern")
        has_wildcards = role == "pattern" and glob.escape(name) != name
        if not paths and not has_wildcards:  # it may be yet to be made
            candidates = [folder / Path(name).expanduser() for folder in folders]
            paths = [path for path in candidates if _as_output(path, is_made)][:1]
        made += [_as_output(path, is_made) for path in paths if not path.is_relative_to(own_results)]
    return list(dict.fromkeys(filter(None, made)))


def _as_output(path: Path, is_made: Callable[[str], bool]) -> str | None:
    """The relative or the absolute spelling of `path`, whichever a rule makes, or None."""
    for spelling in (os.path.relpath(path), os.path.abspath(path)):
        if is_plain(spelling) and is_made(spelling):
            return spelling
    return None


def checkpoint_inputs(made: Sequence[str], marker: Path) -> list[str]:
    """The inputs of the checkpoint whose output is `marker`.

    Snakemake passes over a missing file if what follows from it is there, and would then never ask for fingerprints.
    So the marker is there while all the files are, and otherwise one more input is newer than any result.
    """
    alarm = marker.with_name("wanted")
    any_missing = not all(os.path.exists(path) for path in made)
    if any_missing:
        marker.unlink(missing_ok=True)
    if any_missing or not alarm.exists():
        write_bytes(alarm, str(time.time_ns()).encode())
    if not any_missing and not marker.exists():
        marker.touch()
    return [*made, str(alarm)]
