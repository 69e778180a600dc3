"""What a stage is handed: the inputs, the settings and the outputs that its rule declares."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.doubts import folded
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.store.stores import Store, Writer, write_store


@dataclass(frozen=True)
class StageSettings:
    """The base of each stage's `Settings`, which has one field for each of its rule's `params`."""

    def identity(self) -> dict[str, Any]:
        """Return what goes into the job's fingerprint: by default, every field.

        A stage may leave out what its numbers do not depend on, or what its inputs fix. Released stages must keep
        these keys and their order, or users' stored results would be made again.
        """
        return dict(vars(self))


@dataclass(frozen=True)
class Upstream:
    """A store that another job made, the fingerprint that it must have, and that job's wildcards."""

    path: Path
    fingerprint: str
    wildcards: Mapping[str, str]

    def open(self) -> Store:
        """Open the store, and refuse it if its fingerprint is not the expected one."""
        store = Store(self.path)
        if store.attrs.get("fingerprint") != self.fingerprint:
            raise InputError(
                f"{self.path} was made with other settings: the config or an input changed during the run. "
                "Run the same command again."
            )
        return store


class Inputs:
    """The inputs of a job. `inputs[name]` opens the one store of the input that its rule calls `name`.

    Attributes
    ----------
    declared
        The stores of each input, unopened. An input that this run does not need has none.
    files
        The user's files that the rule names. The job can open no others.
    """

    def __init__(self, stores: Mapping[str, Sequence[Upstream]], files: UserFiles) -> None:
        self.declared = stores
        self.files = files
        self._open: dict[Path, Store] = {}

    def __getitem__(self, name: str) -> Store:
        return self.at(name)

    def has(self, name: str) -> bool:
        """Return whether the input `name` has any store in this run."""
        return bool(self.declared[name])

    def get(self, name: str) -> Store | None:
        """Return the one store of the input `name`, or None if it has none in this run."""
        return self.at(name) if self.has(name) else None

    def at(self, name: str, **wildcards: str) -> Store:
        """Return the one store of the input `name` that has these wildcards."""
        (match,) = (store for store in self.declared[name] if wildcards.items() <= store.wildcards.items())
        if match.path not in self._open:
            self._open[match.path] = match.open()
        return self._open[match.path]

    def every(self, name: str) -> list[Store]:
        """Return all the stores of the input `name`, in order."""
        return [upstream.open() for upstream in self.declared[name]]

    def by_window(self, name: str) -> dict[str, Store]:
        """Return the stores of an input that has one for each window, by the window's name."""
        windows = [upstream.wildcards["window"] for upstream in self.declared[name]]
        return {window: self.at(name, window=window) for window in windows}

    def batches(self, name: str) -> Iterator[tuple[range, Store]]:
        """Yield the realisation numbers and the store of each batch of the input `name`, in order."""
        for upstream in self.declared[name]:
            yield batch_range(upstream.wildcards["batch"]), upstream.open()

    def shares(self) -> list[Store]:
        """Return the stores of the input `shares`, which the job is to add up, and give their warnings again."""
        stores = self.every("shares")
        for message in _warnings_in(stores):
            warnings.warn(message, InputWarning, stacklevel=2)
        return stores

    def warnings(self) -> list[str]:
        """Return the warnings that the jobs of all the inputs gave, each once."""
        distinct = {upstream.path: upstream for group in self.declared.values() for upstream in group}
        return _warnings_in(upstream.open() for upstream in distinct.values())


def _warnings_in(stores: Iterable[Store]) -> list[str]:
    return list(dict.fromkeys(message for store in stores for message in store.attrs.get("warnings", ())))


@dataclass(frozen=True)
class Output:
    """The outputs of a job.

    Attributes
    ----------
    store
        The path of its store, which is written last and so vouches for the other outputs.
    files
        The paths of the other outputs, by their names in the rule.
    provenance
        What the store records of how it was made.
    user_files
        The files that the job read, which must not have changed when the store is written.
    warnings
        The warnings that the job has given so far. The store records them.
    """

    store: Path
    files: Mapping[str, Sequence[Path]]
    provenance: Mapping[str, Any]
    user_files: UserFiles
    warnings: list[str] = field(default_factory=list)
    _further_stores: list[Path] = field(default_factory=list)

    @cached_property
    def realisations(self) -> range:
        """The numbers of the realisations that a job with a `{batch}` makes."""
        return batch_range(self.store.stem)

    def file(self, name: str) -> Path:
        """Return the path of the output `name`, which must be one file."""
        (path,) = self.files[name]
        return path

    @contextmanager
    def write(self, beside: str | None = None) -> Iterator[Writer]:
        """Write the job's store, or first a further one of the name `beside`, which only some runs turn out to have."""
        path = self.store.with_name(beside) if beside else self.store
        with write_store(path, self.provenance) as writer:
            yield writer
            self.user_files.require_unchanged()
            writer.attrs["warnings"] = folded(self.warnings)
            if beside:
                self._further_stores.append(path)
            elif self._further_stores:  # so that deleting one of them brings it back
                writer.attrs["further_stores"] = [os.path.relpath(other, path.parent) for other in self._further_stores]


def batch_name(realisations: range) -> str:
    """Return the name of a batch of realisations, such as 000000-000063, in which both ends are included."""
    return f"{realisations.start:06d}-{realisations.stop - 1:06d}"


def batch_range(name: str) -> range:
    """Return the numbers of the realisations in the batch of this `name`, such as 000000-000063."""
    first, last = name.split("-")
    return range(int(first), int(last) + 1)
