"""Our reading of the config that a Snakefile hands over, which may be a part of the files', or changed in Python."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import yaml

from cmbmaster.pipeline.reading.sources import Settings


def reread(given: Mapping[Any, Any], theirs: Settings, ours: Settings) -> Settings:
    """`given`, with our reading of every value that is still as Snakemake read it."""
    places = sorted(_places(theirs, ours), key=lambda place: (not _same(given, place[0]), -_shared(given, place[0])))
    if _same(given, places[0][0]):
        return places[0][1]
    result: Settings = {}
    for key, value in given.items():  # a module's sections may come from several places
        place = next((each for each in places if _shared({key: value}, each[0])), ({}, {}))
        result |= _replaced({key: value}, *place)
    return result


def _places(theirs: Any, ours: Any) -> Iterator[tuple[Settings, Settings]]:
    """Every mapping, in both readings."""
    if isinstance(theirs, dict) and isinstance(ours, dict):
        yield theirs, ours
        for key, name in _names(theirs, ours).items():
            yield from _places(theirs[key], ours[name])
    elif isinstance(theirs, list) and isinstance(ours, list):
        for pair in zip(theirs, ours, strict=False):
            yield from _places(*pair)


def _names(theirs: Settings, ours: Settings) -> dict[Any, str]:
    """Our spelling of each of their keys."""
    names = {name: name for name in ours if name in theirs}
    for name in (name for name in ours if name not in theirs):
        with suppress(yaml.YAMLError, TypeError, ValueError):
            if (key := yaml.safe_load(name)) in theirs:
                names.setdefault(key, name)
    return names


def _replaced(given: Any, theirs: Any, ours: Any) -> Any:
    if _same(given, theirs):
        return ours
    if isinstance(given, Mapping) and isinstance(theirs, dict) and isinstance(ours, dict):
        names = _names(theirs, ours)
        return {
            names.get(key, key): _replaced(value, theirs[key], ours[names[key]]) if key in names else value
            for key, value in given.items()
        }
    if all(isinstance(each, list) for each in (given, theirs, ours)):
        pairs = list(zip(theirs, ours, strict=False))
        beside = [*pairs, *[(None, None)] * len(given)]
        return [
            _replaced(item, *next((pair for pair in (near, *pairs) if _same(item, pair[0])), near))
            for item, near in zip(given, beside, strict=False)
        ]
    return given


def _same(a: Any, b: Any) -> bool:
    """Equal in type and order too: the order of maps and windows has a meaning."""
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return list(a) == list(b) and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    return type(a) is type(b) and repr(a) == repr(b)


def _shared(a: Any, b: Any) -> int:
    """The number of values that are the same, under the same keys."""
    if isinstance(a, Mapping) and isinstance(b, Mapping) and a:
        return sum(_shared(a[key], b[key]) for key in a if key in b)
    if isinstance(a, list) and isinstance(b, list) and a:
        return sum(any(_shared(item, other) for other in b) for item in a)
    return _same(a, b)
