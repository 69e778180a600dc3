"""What a stage is handed: the inputs, the settings and the outputs that its rule declares."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import folded
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.store.stores import Store, Writer, write_store


@dataclass(frozen=True)
class StageSettings:
    """A subclass has one field for each of its rule's `params`."""

    def identity(self) -> dict[str, Any]:
        """What goes into the fingerprint. A stage may leave out what its numbers do not depend on, or its inputs fix.

        Released stages must keep these keys and their order, or users' stored results would be made again.
        """
        return dict(vars(self))


@dataclass(frozen=True)
class Upstream:
    """A store that another job made, and the fingerprint that it must have."""

    path: Path
    fingerprint: str
    wildcards: Mapping[str, str]

    def open(self) -> Store:
        store = Store(self.path)
        if store.attrs.get("fingerprint") != self.fingerprint:
            raise InputError(
                f"{self.path} was made with other settings: the config or an input changed during the run. "
                "Run the same command again."
            )
        return store


class Inputs:
    """A rule's input stores by their names in the rule, and the user's `files` that it names."""

    def __init__(self, stores: Mapping[str, Sequence[Upstream]], files: UserFiles) -> None:
        self.declared, self.files = stores, files
        self._open: dict[Path, Store] = {}

    def __getitem__(self, name: str) -> Store:
        return self.at(name)

    def get(self, name: str) -> Store | None:
        """None if this run has no such input."""
        return self.at(name) if self.declared[name] else None

    def at(self, name: str, **wildcards: str) -> Store:
        """The one store among an input's that has these wildcards."""
        (found,) = (each for each in self.declared[name] if wildcards.items() <= each.wildcards.items())
        if found.path not in self._open:
            self._open[found.path] = found.open()
        return self._open[found.path]

    def every(self, name: str) -> list[Store]:
        """All of an input's stores, in order."""
        return [each.open() for each in self.declared[name]]

    def by_window(self, name: str) -> dict[str, Store]:
        """An input that has one store for each window."""
        windows = [each.wildcards["window"] for each in self.declared[name]]
        return {window: self.at(name, window=window) for window in windows}

    def batches(self, name: str) -> Iterator[tuple[range, Store]]:
        """The realisation numbers and the store of each batch, in order."""
        return ((batch_range(each.wildcards["batch"]), each.open()) for each in self.declared[name])

    def warnings(self) -> list[str]:
        """Those that the jobs of all the inputs gave."""
        stores = {each.path: each for group in self.declared.values() for each in group}
        return list(dict.fromkeys(text for each in stores.values() for text in each.open().attrs.get("warnings", ())))


@dataclass(frozen=True)
class Output:
    """A rule's outputs: its `store`, which is written last and so vouches for the rest, and other `files` by name."""

    store: Path
    files: Mapping[str, Sequence[Path]]
    provenance: Mapping[str, Any]
    user_files: UserFiles
    warnings: list[str] = field(default_factory=list)
    _further_stores: list[Path] = field(default_factory=list)

    @cached_property
    def realisations(self) -> range:
        """The numbers of those that a job with a `{batch}` makes."""
        return batch_range(self.store.stem)

    def file(self, name: str) -> Path:
        """The output of this name, which must be one file."""
        (path,) = self.files[name]
        return path

    @contextmanager
    def write(self, beside: str | None = None) -> Iterator[Writer]:
        """Write the store, or first a further one of the name `beside`, which only some runs turn out to have."""
        path = self.store.with_name(beside) if beside else self.store
        with write_store(path, self.provenance) as writer:
            yield writer
            self.user_files.require_unchanged()
            writer.attrs["warnings"] = folded(self.warnings)
            if beside:
                self._further_stores.append(path)
            elif self._further_stores:  # so that deleting one of them brings it back
                writer.attrs["further_stores"] = [os.path.relpath(each, path.parent) for each in self._further_stores]


def batch_name(realisations: range) -> str:
    """Such as 000000-000063, in which both ends are included."""
    return f"{realisations.start:06d}-{realisations.stop - 1:06d}"


def batch_range(name: str) -> range:
    """The inverse of `batch_name`."""
    first, last = name.split("-")
    return range(int(first), int(last) + 1)
