"""The files and plugins that a config names: where they are, and a checksum of each."""

import glob
import hashlib
import importlib
import importlib.util
import json
import re
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cmbmaster.atomic import replacing
from cmbmaster.errors import InputError, InputWarning


def digest(value: Any) -> str:
    """Twenty hexadecimal digits that stand for a JSON value."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:20]


class Checksums:
    """SHA-256 of files, remembered in `cache` for as long as a file is untouched."""

    def __init__(self, cache: Path | None = None) -> None:
        self._cache = cache
        self._changed = False
        self._known: dict[str, list[Any]] = {}  # by path: the file's stamp, and its checksum
        if cache is not None:
            with suppress(OSError, ValueError):
                self._known = json.loads(cache.read_bytes())

    def of(self, path: Path) -> str:
        """The checksum of a file, or of all that a folder holds."""
        if path.is_dir():
            files = sorted(each for each in path.rglob("*") if each.is_file())
            return digest([(each.relative_to(path).as_posix(), self.of(each)) for each in files])
        try:
            status = path.stat()
            stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
            if self._known.get(str(path), [None])[0] != stamp:
                with path.open("rb") as file:
                    self._known[str(path)] = [stamp, hashlib.file_digest(file, "sha256").hexdigest()]
                self._changed = True
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from None
        return str(self._known[str(path)][1])

    def save(self) -> None:
        """Write the new checksums to the cache. A failure only costs time later, so it is passed over."""
        if self._cache is not None and self._changed:
            with suppress(InputError), replacing(self._cache) as scratch:
                scratch.write_text(json.dumps(self._known))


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


@dataclass(frozen=True)
class UserFiles:
    """The files that a config names, as plain JSON.

    Attributes
    ----------
    found
        For each name in the config: its `paths`, their `checksum`, and the `stamps` by which a change is noticed.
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
        """
        found: dict[str, Mapping[str, Any]] = {}
        for key, role, name in references:
            if role == "plugin":
                paths = _find_module(name, folders)
            else:
                paths = find_files(name, folders, pattern=role == "pattern")
            if paths:
                stamps = list(map(_stamp, paths))  # taken first, so that a change while a file is read is noticed
                sums = [checksums.of(path) if checksums else "" for path in paths]
                checksum = _combined(key, role, paths, sums)
                found[name] = {"paths": list(map(str, paths)), "checksum": checksum, "stamps": stamps}
            elif name in remembered:
                # Not the earlier paths: what lies there now has not been checked.
                folder = folders[0] / Path(name).expanduser().parent
                absent = [str(folder / Path(path).name) for path in remembered[name]["paths"]]
                found[name] = {"paths": absent, "checksum": remembered[name]["checksum"]}
                message = f"{key}: {name} is not here, so what was computed from it is used as it is."
                warnings.warn(message, InputWarning, stacklevel=2)
            else:
                where = " or ".join(dict.fromkeys(map(str, folders)))
                cause = "cannot be imported" if role == "plugin" else "does not exist"
                raise InputError(f"{key}: {name} {cause}. Correct the path; relative ones start from {where}.")
        if checksums:
            checksums.save()
        return cls(found, [str(folder) for folder in folders])

    def require_unchanged(self) -> None:
        """Refuse to go on if a file has been rewritten: a result must not be filed under its earlier checksum."""
        for found in self.found.values():
            paths = found.get("paths", ())
            stamps = found.get("stamps") or [None] * len(paths)
            for path, stamp in zip(paths, stamps, strict=True):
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
