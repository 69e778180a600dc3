"""Checksums of a user's files, and of all that is read with them."""

import hashlib
import json
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cmbmaster.atomic import write_bytes
from cmbmaster.errors import InputError
from cmbmaster.formats.links import files_below, hdf5_links, link_targets

_WORK_PER_SAVE = 20  # how much longer than its last writing took the cache waits for the next


def digest(value: Any) -> str:
    """Twenty hexadecimal digits that stand for a JSON value."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:20]


@dataclass(frozen=True)
class Contents:
    """What is read through one path.

    Attributes
    ----------
    checksum
        Of all of it.
    direct
        The checksum without the `linked` files. It is the same as `checksum` if there are none.
    linked
        The files that are reached through HDF5's links or linked folders, or that a plugin needs.
    missing
        Where links lead to nothing.
    """

    checksum: str
    direct: str
    linked: list[Path] = field(default_factory=list)
    missing: list[Path] = field(default_factory=list)


class Checksums:
    """SHA-256 of files, remembered in `cache` for as long as a file is untouched.

    Attributes
    ----------
    unlinked
        The paths for which `of` leaves out the linked files.
    """

    def __init__(self, cache: Path | None = None) -> None:
        self.unlinked: set[Path] = set()
        self._cache = cache
        self._known = self._saved()  # by path: the file's stamp, its checksum, and its links once they are sought
        self._unsaved: dict[str, list[Any]] = {}
        self._next_save = 0.0
        self._contents: dict[Path, Contents] = {}

    def of(self, path: Path) -> str:
        """The checksum of a file or a folder, with all that it links to."""
        contents = self.contents(path)
        return contents.direct if path in self.unlinked else contents.checksum

    def contents(self, path: Path) -> Contents:
        """What is read through the file or the folder at `path`."""
        if path not in self._contents:
            self._contents[path] = self._of_folder(path) if path.is_dir() else self._of_file(path)
        return self._contents[path]

    def together(self, path: Path, others: Iterable[Path]) -> Contents:
        """The contents of the file at `path` and of the `others` that are read with it."""
        direct = self._entry(path)[1]
        linked = [other for other in others if other != path]
        if not linked:
            return Contents(direct, direct)
        return Contents(digest([direct, *(self._entry(other)[1] for other in linked)]), direct, linked)

    def _of_folder(self, folder: Path) -> Contents:
        try:
            below = dict(files_below(folder))
        except OSError as error:
            raise _unreadable(error.filename, error) from None
        sums = {path: (path.relative_to(folder).as_posix(), self._entry(path)[1]) for path in below if path.is_file()}
        return Contents(
            checksum=digest(list(sums.values())),
            direct=digest([named for path, named in sums.items() if not below[path]]),
            linked=[path for path in sums if below[path]],
            missing=[path for path in below if path not in sums],
        )

    def _of_file(self, path: Path) -> Contents:
        files, missing = [path], []
        seen = {path.resolve()}
        for file in files:  # the list grows, as linked files may have links of their own
            for kind, name in self._links(file):
                targets = link_targets(file, kind, name)
                if not targets:
                    missing.append(file.parent / name)
                files += [target for target in targets if target.resolve() not in seen]
                seen.update(target.resolve() for target in targets)
        found = self.together(path, files)
        return Contents(found.checksum, found.direct, found.linked, missing)

    def _links(self, path: Path) -> list[Any]:
        entry = self._entry(path)
        if len(entry) == 2:
            try:
                entry.append(hdf5_links(path))
            except InputError:  # the job that reads the file says what is wrong with it
                return []
            self._unsaved[str(path)] = entry
        return list(entry[2])

    def _entry(self, path: Path) -> list[Any]:
        try:
            status = path.stat()
            stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
            if self._known.get(str(path), [None])[0] != stamp:
                with path.open("rb") as file:
                    entry = [stamp, hashlib.file_digest(file, "sha256").hexdigest()]
                self._known[str(path)] = self._unsaved[str(path)] = entry
                if time.monotonic() >= self._next_save:  # so that even a kill loses little
                    self.save()
        except OSError as error:
            raise _unreadable(path, error) from None
        return self._known[str(path)]

    def _saved(self) -> dict[str, list[Any]]:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads(self._cache.read_bytes())) if self._cache else {}
        return {}

    def save(self) -> None:
        """Add the new checksums to the cache, which other runs share. A failure costs only time, and is ignored."""
        if self._cache is None or not self._unsaved:
            return
        began = time.monotonic()
        with suppress(InputError):
            write_bytes(self._cache, json.dumps(self._saved() | self._unsaved).encode())
            self._unsaved = {}
        self._next_save = began + (1 + _WORK_PER_SAVE) * (time.monotonic() - began)


def _unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path} cannot be read: {error.strerror}. Check its permissions.")
