"""The files and plugins that a config names: where they are, and a checksum of each."""

import glob
import importlib
import importlib.util
import re
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cmbmaster.errors import InputError
from cmbmaster.formats.checksums import Checksums as Checksums
from cmbmaster.formats.checksums import Contents
from cmbmaster.formats.checksums import digest as digest
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.plugin_files import plugin_files

_MOST_WATCHED = 64  # of the files that one name links to. Every job that reads it lists them, and looks at each


def natural_key(name: str) -> tuple[list[int | str], str]:
    """A key for sorting names by the numbers in them: scan2 comes before scan10."""
    parts: list[Any] = re.split(r"(\d+)", name)
    parts[1::2] = map(int, parts[1::2])
    return parts, name


def find_files(name: str, folders: Sequence[Path], *, pattern: bool) -> list[Path]:
    """What a `name` stands for in the first of `folders` that has it. As a `pattern` it may match many files."""
    expanded = Path(name).expanduser()
    for folder in folders:
        if (folder / expanded).exists():
            return [(folder / expanded).absolute()]
        matches = glob.glob(str(expanded), root_dir=folder) if pattern else []
        if matches:
            return [(folder / match).absolute() for match in sorted(matches, key=natural_key)]
    return []


def _find_module(name: str, folders: Sequence[Path]) -> list[Path]:
    """The file of the plugin `name`, module:function, if it has one. The `folders` join Python's path."""
    sys.path.extend(str(folder) for folder in folders if str(folder) not in sys.path)
    try:
        spec = importlib.util.find_spec(name.partition(":")[0])
    except (ImportError, ValueError):
        return []
    if spec and spec.has_location and spec.origin:
        return [Path(spec.origin)]
    return []


def _stamp(path: Path) -> list[int] | None:
    """A file's size and time of change. None if it is gone."""
    try:
        status = path.stat()
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


def _combined(key: str, role: str, paths: Sequence[Path], sums: list[str]) -> str:
    """One checksum for the `paths` that the config's `key` stands for, from the `sums` of each."""
    if role != "pattern":
        return sums[0]
    if key.startswith("data.tod") and len(paths) > 1:  # these files' names go into those of their segments
        return digest([(path.name, each) for path, each in zip(paths, sums, strict=True)])
    return digest(sums)


def _summed(key: str, role: str, paths: Sequence[Path], contents: Sequence[Contents]) -> dict[str, Any]:
    """The part of an entry of `UserFiles.found` that comes from the `contents` of its `paths`."""
    stamps = {str(path): _stamp(path) or [0, 0] for each in contents for path in each.linked}
    newest = sorted(stamps, key=lambda path: stamps[path][1], reverse=True)[:_MOST_WATCHED]
    return {
        "checksum": _combined(key, role, paths, [each.checksum for each in contents]),
        "direct": _combined(key, role, paths, [each.direct for each in contents]),
        "linked": {path: stamps[path] for path in newest},
        "missing": sum(len(each.missing) for each in contents),
    }


def _gone(earlier: Mapping[str, Any], absent: Iterable[Path]) -> dict[str, Any]:
    """The `earlier` entry of `UserFiles.found`, with the `absent` paths, at which any attempt to read will fail."""
    kept = {key: value for key, value in earlier.items() if key not in ("stamps", "linked")}
    return kept | {"paths": list(map(str, absent))}


def _with_links_missing(
    key: str, entry: dict[str, Any], contents: Sequence[Contents], earlier: Mapping[str, Any]
) -> dict[str, Any]:
    """The `entry` of files with links that lead nowhere. If the `earlier` run could follow them, its results stand."""
    pairs = zip(entry["paths"], contents, strict=True)
    path, target = next((path, each.missing[0]) for path, each in pairs if each.missing)
    if entry["direct"] == earlier.get("direct") and entry["missing"] > earlier["missing"]:
        doubt(f"{key}: {path} links to {target}, which is not here, so what was computed from it is used as it is.")
        return _gone(earlier, [target] * len(contents))
    doubt(
        f"{key}: {path} links to {target}, which is not here. Its values are left out or read as the fill value. "
        "Restore it, or remove the link."
    )
    return entry


def _paths_of(key: str, role: str, name: str, folders: Sequence[Path], *, may_be_gone: bool) -> list[Path]:
    """The files that a `name` in the config's `key` stands for."""
    paths = _find_module(name, folders) if role == "plugin" else find_files(name, folders, pattern=role == "pattern")
    if not paths and not may_be_gone:
        where = " or ".join(dict.fromkeys(map(str, folders)))
        cause = "cannot be imported" if role == "plugin" else "does not exist"
        raise InputError(f"{key}: {name} {cause}. Correct the path; relative ones start from {where}.")
    return paths


@dataclass(frozen=True)
class UserFiles:
    """The files that a config names, as plain JSON.

    Attributes
    ----------
    found
        For each name in the config: its `paths`, the `checksum` of all that is read through them, and the `stamps` by
        which a change is noticed. `linked` has the stamps of the newest files that they link to, `direct` is the
        checksum without any such file, and `missing` counts the links that lead nowhere.
    folders
        Where relative names are sought, in order.
    """

    found: Mapping[str, Mapping[str, Any]]
    folders: Sequence[str]

    @classmethod
    def locate(
        cls,
        references: Iterable[tuple[str, str, str]],
        folders: Sequence[Path],
        checksums: Checksums | None,
        remembered: Mapping[str, Mapping[str, Any]],
        options: Mapping[str, Sequence[str]] | None = None,
    ) -> "UserFiles":
        """Find a config's files. One that an earlier run read may be gone: its results still stand.

        Parameters
        ----------
        references
            The config's key, the role and the name of each. The roles `pattern` and `plugin` are no plain paths.
        folders
            Where relative names are sought, in order.
        checksums
            Without these, no file is read.
        remembered
            The `found` of the earlier run.
        options
            For each plugin, the texts among its options, which may name files.
        """
        # All are found before any is read, as reading may take hours.
        located = {
            name: (key, role, _paths_of(key, role, name, folders, may_be_gone=name in remembered))
            for key, role, name in references
        }
        found: dict[str, Mapping[str, Any]] = {}
        for name, (key, role, paths) in located.items():
            if not paths:
                # Not the earlier paths: what lies there now has not been checked.
                folder = folders[0] / Path(name).expanduser().parent
                found[name] = _gone(remembered[name], [folder / Path(path).name for path in remembered[name]["paths"]])
                doubt(f"{key}: {name} is not here, so what was computed from it is used as it is.")
                continue

            # The stamps are taken first, so that a change while a file is read is noticed.
            entry: dict[str, Any] = {"paths": list(map(str, paths)), "checksum": "", "stamps": list(map(_stamp, paths))}
            if checksums:
                try:
                    if role == "plugin":
                        needed = plugin_files(name.partition(":")[0], (options or {}).get(name, ()))
                        contents = [checksums.together(paths[0], needed)]
                    else:
                        contents = list(map(checksums.contents, paths))
                finally:
                    checksums.save()
                entry |= _summed(key, role, paths, contents)
                if entry["missing"]:
                    entry = _with_links_missing(key, entry, contents, remembered.get(name, {}))
            found[name] = entry
        return cls(found, [str(folder) for folder in folders])

    def require_unchanged(self) -> None:
        """Refuse to go on if a file has been rewritten: a result must not be filed under its earlier checksum."""
        for found in self.found.values():
            paths = found.get("paths", ())
            stamps = found.get("stamps") or [None] * len(paths)
            for path, stamp in (*zip(paths, stamps, strict=True), *found.get("linked", {}).items()):
                if _stamp(Path(path)) not in (stamp, None):
                    raise InputError(f"{path} changed during the run. Run the same command again.")

    def only(self, names: Collection[str]) -> "UserFiles":
        """A copy in which only the files of some `names` can be opened. The others keep their checksums."""
        found = dict(self.found)
        for name in found.keys() - set(names):
            found[name] = {"checksum": found[name]["checksum"]}
        return UserFiles(found, self.folders)

    def narrowed(self, chosen: Mapping[str, Sequence[int]]) -> "UserFiles":
        """A copy with only some matches of some patterns. `chosen` has their numbers from 0, by the pattern."""
        found = dict(self.found)
        for name, numbers in chosen.items():
            entry = dict(found[name])
            for key in ("paths", "stamps"):
                if key in entry:
                    entry[key] = [entry[key][number] for number in numbers]
            found[name] = entry
        return UserFiles(found, self.folders)

    def checksum(self, role: str, name: str) -> str:
        """What stands for a name in a stage's settings, so that moving a file reruns nothing."""
        prefix = name if role == "plugin" else "sha256"
        return f"{prefix}:{self.found[name]['checksum']}"

    def path(self, name: str) -> Path:
        """The file that the config calls `name`."""
        return self.paths([name])[0]

    def paths(self, names: Sequence[str]) -> list[Path]:
        """The files that some names or patterns in the config stand for, in order."""
        return [Path(path) for name in names for path in self.found[name]["paths"]]

    def plugin(self, name: str) -> Callable[..., Any]:
        """Load the plugin whose `name` is module:function. Whatever it raises becomes an InputError."""
        _find_module(name, [Path(folder) for folder in self.folders])
        module, _, attribute = name.partition(":")
        try:
            function = getattr(importlib.import_module(module), attribute)
        except Exception as error:  # the user's module may raise anything
            raise InputError(f"the plugin {name} cannot be loaded: {error!r}. Correct it or its path.") from None

        def guarded(*arguments: Any, **options: Any) -> Any:
            try:
                return function(*arguments, **options)
            except Exception as error:
                raise InputError(f"the plugin {name} failed: {error!r}. Correct it or its options.") from None

        return guarded
