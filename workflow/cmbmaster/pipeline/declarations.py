"""The words in which a rule declares its inputs and settings. docs/stages.md shows them in use."""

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
from cmbmaster.pipeline.job_files import stage_module
from cmbmaster.pipeline.request import Request

Wildcards = Mapping[str, str]


class NotInConfigError(LookupError):
    """A path holds the name of a window, binning or share that the run does not have."""


@dataclass(frozen=True, eq=False)
class Deferred:
    """A value that depends on the job's wildcards, or on the user's files, which another rule may first have to make.

    It is not callable, so that Snakemake neither evaluates it for every job nor records it.
    """

    of: Callable[[Request, Wildcards], Any]


def resolve(value: Any, request: Request, wildcards: Wildcards) -> Any:
    """What a `Deferred` value is for the job with these wildcards. Any other value is returned as it is."""
    if isinstance(value, Deferred):
        return value.of(request, wildcards)
    return value


@dataclass(frozen=True)
class Stores:
    """An input that other rules of this workflow make. It is false if it is empty for every job of its rule.

    Attributes
    ----------
    pattern
        The stores' path, with wildcards.
    shaping
        Whether the stores' fingerprints go into that of the job which takes them.
    when
        Unless this holds, the input is empty.
    over
        Values for the wildcards that are not the job's own: one, or a list for a store each.
    count
        If given, the input is every `{batch}` that holds some of the first so many realisations.
    """

    pattern: str
    shaping: bool
    when: bool | Deferred
    over: Mapping[str, Any]
    count: Deferred | None = None

    def __bool__(self) -> bool:
        return bool(self.when)

    def unless(self, condition: Any) -> "Stores":
        """This input, or an empty one if `condition` holds."""
        return replace(self, when=False) if condition else self


@dataclass(frozen=True)
class Supplied:
    """An input that the user supplies. It is false if it names no file.

    Attributes
    ----------
    lists
        Lists of names of files and plugins, as the config spells them.
    per_realisation
        Whether each list has one file for each realisation, of which a job takes only its own.
    chosen
        For some patterns, the positions of the only matches that the job takes.
    """

    lists: list[list[str]]
    per_realisation: bool
    chosen: Mapping[str, list[int]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return any(self.lists)

    @property
    def names(self) -> list[str]:
        """The names in all the lists."""
        return [name for names in self.lists for name in names]


class _Absent(str):
    """The path of a store that this run does not have."""


def only_if(condition: Any, path: Path) -> str:
    """The path of a store that only runs with this `condition` have. In other runs, an input of it is empty."""
    return str(path) if condition else _Absent(path)


def uses(path: Path | str, *, when: Any = True, **over: Any) -> Stores:
    """Declare stores that shape the job's numbers. Their order in the rule is part of its fingerprint.

    Each wildcard in `path` is the job's own, or is given in `over` as a value, a list of values, or by `by`.
    Unless `when` holds, the input is empty. `when` may be `Deferred`.
    """
    return uses_if(True, path, when=when, **over)


def reads(path: Path | str, *, when: Any = True, **over: Any) -> Stores:
    """Declare stores that must be there first, but stay out of the job's fingerprint.

    Whatever matters of them must be in the job's settings or in its other inputs. The arguments are those of `uses`.
    """
    return uses_if(False, path, when=when, **over)


def uses_if(shaping: Any, path: Path | str, *, when: Any = True, **over: Any) -> Stores:
    """Declare stores with `uses` if `shaping` holds, and with `reads` otherwise."""
    if isinstance(path, _Absent):
        when = False
    elif not isinstance(when, Deferred):
        when = bool(when)
    return Stores(str(path), bool(shaping), when, over)


def gathers(path: Path | str, count: Deferred, *, when: Any = True, **over: Any) -> Stores:
    """Declare that a job `uses` every `{batch}` that holds some of the first `count` realisations."""
    return replace(uses(path, when=when, **over), count=count)


def supplied(*parts: Any, per_realisation: bool = False) -> Supplied:
    """Declare the files and plugins that some `parts` of the config name. The stage can open no others.

    With `per_realisation`, each part lists one file for each realisation.
    """
    if per_realisation:
        return Supplied([list(_names_in(part)) for part in parts], per_realisation=True)
    return Supplied([list(dict.fromkeys(_names_in(parts)))], per_realisation=False)


def _names_in(part: Any) -> Iterator[str]:
    if isinstance(part, str):
        yield part
    elif isinstance(part, BaseModel):
        yield from (name for *_, name in references(part))
    elif isinstance(part, Mapping):
        yield from _names_in(part.values())
    elif isinstance(part, Iterable):
        for inner in part:
            yield from _names_in(inner)


def supplied_by(wildcard: str, parts: Mapping[str, Any]) -> Deferred:
    """Declare the files of the one among some `parts` of the config that the job's `wildcard` names."""
    return by(wildcard, {name: supplied(part) for name, part in parts.items()})


def by(wildcard: str, values: Mapping[str, Any], key: str | None = None) -> Deferred:
    """The entry of `values` that one of the job's wildcards names, or that entry's attribute `key`."""

    def chosen(request: Request, wildcards: Wildcards) -> Any:
        name = wildcards[wildcard]
        if name not in values:
            raise NotInConfigError(f"the config has no {wildcard} {name!r}; it has {', '.join(values)}")
        return values[name] if key is None else getattr(values[name], key)

    return Deferred(chosen)


def among(wildcard: str, names: Deferred) -> Deferred:
    """Whether one of the job's wildcards is among some `names`."""
    return Deferred(lambda request, wildcards: wildcards[wildcard] in names.of(request, wildcards))


def of_request(value: Callable[[Request], Any]) -> Deferred:
    """A value that is worked out from the request, once the user's files are there."""
    return Deferred(lambda request, wildcards: value(request))


def count(kind: str, at_most: int = sys.maxsize) -> Deferred:
    """The number of realisations of a kind."""
    return of_request(lambda request: min(request.count(kind), at_most))


COUNTS = of_request(lambda request: {kind: request.count(kind) for kind in KINDS})
Input = Stores | Supplied | Deferred


@dataclass(eq=False)
class Rule:
    """What one rule declares. Its `store`, other `files` and `log` are patterns, from the run's folder."""

    stage: str
    inputs: Mapping[str, Input]
    store: str = ""
    files: dict[str, list[str]] = field(default_factory=dict)
    log: str = ""
    params: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def module(self) -> ModuleType:
        """The module in `cmbmaster.stages` that does the rule's work."""
        return stage_module(self.stage)

    @property
    def stores(self) -> dict[str, Stores]:
        """The inputs that other rules make, by name."""
        return {name: given for name, given in self.inputs.items() if isinstance(given, Stores)}

    @property
    def is_batched(self) -> bool:
        """Whether the rule has a job for each batch of realisations."""
        return "{batch}" in self.store
