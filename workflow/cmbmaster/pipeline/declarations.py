"""The words in which a rule declares its inputs and settings."""

import importlib
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import BaseModel

from cmbmaster.config.experiment import KINDS
from cmbmaster.config.load import references
from cmbmaster.pipeline.request import Request


class NotInConfigError(LookupError):
    """A path holds the name of a window or binning that the config does not have."""


@dataclass(frozen=True, eq=False)
class Deferred:
    """A value that depends on the job's wildcards, or on the user's files, which another rule may first have to make.

    It is not callable, so that Snakemake neither evaluates it for every job nor records it.
    """

    of: Callable[[Request, Mapping[str, str]], Any]


@dataclass(frozen=True)
class Stores:
    """An input that other rules of this workflow make."""

    pattern: str
    shaping: bool  # their fingerprints go into this job's
    when: bool | Deferred
    over: Mapping[str, Any]
    count: Deferred | None = None

    def __bool__(self) -> bool:
        return bool(self.when)

    def unless(self, condition: Any) -> "Stores":
        """This input, or an empty one if `condition` holds."""
        return replace(self, when=False) if condition else self


class _Absent(str):
    """The path of a store that this run does not have."""


@dataclass(frozen=True)
class Supplied:
    """An input that the user supplies."""

    lists: list[list[str]]  # of names, as the config spells them
    per_realisation: bool
    chosen: Mapping[str, list[int]] = field(default_factory=dict)  # of some patterns' matches, if not all

    def __bool__(self) -> bool:
        return any(self.lists)

    @property
    def names(self) -> list[str]:
        return [name for names in self.lists for name in names]


def only_if(condition: Any, path: Path) -> str:
    """The path of a store that only runs with this `condition` have. In other runs, an input of it is empty."""
    return str(path) if condition else _Absent(path)


def uses(path: Path | str, *, when: Any = True, **over: Any) -> Stores:
    """Stores that shape this job's numbers. Their order in the rule is part of its fingerprint.

    Each wildcard in `path` is the job's own, or is given in `over` as a value, a list of values, or by `by`.
    Unless `when` holds, the input is empty. It may be `Deferred`.
    """
    return uses_if(True, path, when=when, **over)


def reads(path: Path | str, *, when: Any = True, **over: Any) -> Stores:
    """Stores that must be there first, but whatever matters of them is in the settings or in the other inputs."""
    return uses_if(False, path, when=when, **over)


def uses_if(shaping: Any, path: Path | str, *, when: Any = True, **over: Any) -> Stores:
    """`uses` if `shaping` holds, and `reads` otherwise."""
    if isinstance(path, _Absent):
        when = False
    return Stores(str(path), bool(shaping), when if isinstance(when, Deferred) else bool(when), over)


def gathers(path: Path, count: Deferred, *, when: Any = True, **over: Any) -> Stores:
    """As `uses`, for each `{batch}` that holds some of the first `count` realisations."""
    return Stores(os.fspath(path), True, bool(when), over, count)


def supplied(*parts: Any, per_realisation: bool = False) -> Supplied:
    """The files and plugins that parts of the config name. With `per_realisation`, each part lists one for each."""
    lists = [list(_names(part)) for part in parts] if per_realisation else [list(dict.fromkeys(_names(parts)))]
    return Supplied(lists, per_realisation)


def _names(part: Any) -> Iterator[str]:
    if isinstance(part, str):
        yield part
    elif isinstance(part, BaseModel):
        yield from (name for *_, name in references(part))
    elif isinstance(part, Iterable):
        for each in part.values() if isinstance(part, Mapping) else part:
            yield from _names(each)


def supplied_by(wildcard: str, parts: Mapping[str, Any]) -> Deferred:
    """As `supplied`, for the one of `parts` that a wildcard names."""
    return by(wildcard, {name: supplied(part) for name, part in parts.items()})


def by(wildcard: str, values: Mapping[str, Any], key: str | None = None) -> Deferred:
    """The entry of `values` that one of the job's wildcards names, or that entry's `key`."""

    def chosen(request: Request, wildcards: Mapping[str, str]) -> Any:
        if (name := wildcards[wildcard]) not in values:
            raise NotInConfigError(f"the config has no {wildcard} {name!r}; it has {', '.join(values)}")
        return values[name] if key is None else getattr(values[name], key)

    return Deferred(chosen)


def of_request(value: Callable[[Request], Any]) -> Deferred:
    """A value that depends on the user's files."""
    return Deferred(lambda request, wildcards: value(request))


def count(kind: str, at_most: int = sys.maxsize) -> Deferred:
    """The number of realisations of a kind."""
    return of_request(lambda request: min(request.count(kind), at_most))


COUNTS = of_request(lambda request: {kind: request.count(kind) for kind in KINDS})
Input = Stores | Supplied | Deferred


@dataclass(eq=False)
class Rule:
    """What one rule declares. Paths are patterns, from the run's folder."""

    stage: str
    inputs: Mapping[str, Input]
    store: str = ""
    files: dict[str, list[str]] = field(default_factory=dict)
    log: str = ""
    params: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def module(self) -> ModuleType:
        return importlib.import_module(f"cmbmaster.stages.{self.stage}")

    @property
    def is_batched(self) -> bool:
        return "{batch}" in self.store
