"""The config that a Snakefile hands over, traced back to what was written in its files.

A Snakefile holds Snakemake's reading, in which `045` has become 37. It may hand over only a part of that, as a module's
`config: config["cmb"]` does, and it may change values in Python. So its config is compared with Snakemake's reading:
whatever is still the same is taken as it was written, and the rest as the Snakefile set it.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import yaml

Settings = dict[Any, Any]


class _Part(NamedTuple):
    """One part of the config's files, as Snakemake read it and as it was written."""

    by_snakemake: Any
    written: Any


def as_written(given: Mapping[Any, Any], by_snakemake: Settings, written: Settings) -> Settings:
    """A Snakefile's config, with each value that it left alone as that was written.

    Parameters
    ----------
    given
        The config that the Snakefile hands over.
    by_snakemake, written
        All the workflow's files and `--config` entries, as Snakemake reads them and as they were written.
    """
    if _is_same(given, by_snakemake):
        return written
    sections = list(_sections(_Part(by_snakemake, written)))
    for section in sections:
        if _is_same(given, section.by_snakemake):
            return dict(section.written)

    # The Snakefile has changed something, and may have put its config together from several sections.
    sections.sort(key=lambda section: _values_in_common(given, section.by_snakemake), reverse=True)
    restored: Settings = {}
    for key, value in given.items():
        origins = (section for section in sections if _values_in_common({key: value}, section.by_snakemake))
        restored |= _restored({key: value}, next(origins, _Part({}, {})))
    return restored


def _sections(part: _Part) -> Iterator[_Part]:
    """Every mapping in a part, at any depth."""
    if isinstance(part.by_snakemake, dict) and isinstance(part.written, dict):
        yield part
        for key, name in _written_keys(part).items():
            yield from _sections(_Part(part.by_snakemake[key], part.written[name]))
    for item in _items(part):
        yield from _sections(item)


def _items(part: _Part) -> list[_Part]:
    """The items of a part that is a list. Any other part has none."""
    if isinstance(part.by_snakemake, list) and isinstance(part.written, list):
        return [_Part(*pair) for pair in zip(part.by_snakemake, part.written, strict=False)]
    return []


def _written_keys(section: _Part) -> dict[Any, str]:
    """For each of Snakemake's keys in a mapping, the key that was written: `010` for 8."""
    names = {name: name for name in section.written if name in section.by_snakemake}
    for name in section.written:
        if name in section.by_snakemake:
            continue
        with suppress(yaml.YAMLError, TypeError, ValueError):
            key = yaml.safe_load(name)
            if key in section.by_snakemake:
                names.setdefault(key, name)
    return names


def _restored(given: Any, origin: _Part) -> Any:
    """A value of the Snakefile's, with all that it has in common with the part that it came from as it was written."""
    if _is_same(given, origin.by_snakemake):
        return origin.written
    if isinstance(given, Mapping) and isinstance(origin.by_snakemake, dict) and isinstance(origin.written, dict):
        names = _written_keys(origin)
        restored = {}
        for key, value in given.items():
            if key in names:
                restored[names[key]] = _restored(value, _Part(origin.by_snakemake[key], origin.written[names[key]]))
            else:
                restored[key] = value
        return restored
    if isinstance(given, list):
        items = _items(origin)
        return [_restored(item, _origin_of_item(item, index, items)) for index, item in enumerate(given)]
    return given


def _origin_of_item(item: Any, index: int, items: list[_Part]) -> _Part:
    """Where an item of a Snakefile's list came from: an equal one of `items`, or else the one at its own index."""
    at_index = items[index] if index < len(items) else _Part(None, None)
    for candidate in (at_index, *items):
        if _is_same(item, candidate.by_snakemake):
            return candidate
    return at_index


def _is_same(a: Any, b: Any) -> bool:
    """Whether two values are equal in type and order too: the order of maps and of windows has a meaning."""
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return list(a) == list(b) and all(_is_same(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_is_same, a, b))
    return type(a) is type(b) and repr(a) == repr(b)


def _values_in_common(a: Any, b: Any) -> int:
    """The number of values that two parts of a config have in common, under the same keys."""
    if isinstance(a, Mapping) and isinstance(b, Mapping) and a:
        return sum(_values_in_common(a[key], b[key]) for key in a if key in b)
    if isinstance(a, list) and isinstance(b, list) and a:
        return sum(any(_values_in_common(item, other) for other in b) for item in a)
    return int(_is_same(a, b))
