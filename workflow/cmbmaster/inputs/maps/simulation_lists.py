"""The lists of the user's simulations must hold each file once, and one sky at each place in every map's list."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, combinations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import SUPPLIED
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.user_files import Checksums, UserFiles
from cmbmaster.inputs.maps.files import pixelisation_like, read_again
from cmbmaster.inputs.maps.own_simulations import key_of, simulations, used_count, used_simulations

_CLEARLY = 0.2  # by which one correlation of two maps exceeds another


def check_lists(config: Config, files: UserFiles) -> None:
    """Refuse or doubt lists of simulations that repeat a file, or that pair the maps' files wrongly."""
    for kind in filter(config.supplies, SUPPLIED):
        if kind == "signal" and config.has_pure_skies:  # each is held against the sky that it comes from
            _check_lengths_of_pure_skies(config, files)
            continue
        for a, b in combinations(config.maps, 2):
            _check_pairing(config, files, kind, a, b)
    _check_repeats(config, files)


def _check_lengths_of_pure_skies(config: Config, files: UserFiles) -> None:
    lengths = {}
    for name, given in config.maps.items():
        for field, patterns in zip("TEB", given.simulations.lists("signal"), strict=False):
            lengths[f"{key_of(name, 'signal')}.{field}"] = len(files.paths(patterns))
    fewest = min(lengths, key=lambda key: lengths[key])
    most = max(lengths, key=lambda key: lengths[key])
    if lengths[fewest] < lengths[most] and config.monte_carlo.signal is None:
        raise InputError(
            f"{fewest} matches {lengths[fewest]} files and {most} matches {lengths[most]}. Supply those that are "
            f"missing, or set monte_carlo.signal: {lengths[fewest]} if they are the last ones."
        )


def _check_pairing(config: Config, files: UserFiles, kind: str, a: str, b: str) -> None:
    """Refuse or doubt the lists of the maps `a` and `b` if their files' names suggest that they are out of step."""
    first = simulations(config, files, a, kind)
    second = simulations(config, files, b, kind)
    count = used_count(config, files, kind)
    counted = f"{key_of(a, kind)} and {key_of(b, kind)} match {len(first)} and {len(second)} files"

    labels_a, labels_b, steady = _labels(first, second, count)
    apart = [place for place in range(count) if labels_a[place] != labels_b[place]]
    numbered_on = steady and set(labels_a).isdisjoint(labels_b)  # as 0 to 99 go with 100 to 199
    if not apart or numbered_on:
        if len(first) != len(second) and getattr(config.monte_carlo, kind) is None:
            doubt(f"{counted}. The first {count} of each are used: set monte_carlo.{kind}: {count} to say so.")
        return

    displaced = [place for place in apart if labels_a[place] in labels_b or labels_b[place] in labels_a]
    example = (displaced or apart)[0]
    message = (
        f"{counted}, which are paired in order, so {first[example].name} goes with {second[example].name}. "
        "Supply any file that is missing, and number them alike"
    )
    only_named_differently = not displaced and len(first) == len(second)
    if kind == "noise":
        doubt(f"{message}, unless the noise of the two maps is independent.")
    elif only_named_differently or _hold_one_sky(config, (a, b), first, second, apart):
        doubt(f"{message}, unless each pair does hold one sky.")
    else:
        raise InputError(f"{message}: different skies in one realisation would spoil the cross-spectra.")


def _labels(first: Sequence[Path], second: Sequence[Path], count: int) -> tuple[list, list, bool]:
    """Return what tells the files of each list apart, and whether the first `count` pairs' numbers differ alike."""
    numbers_a = _numbers(first)
    numbers_b = _numbers(second)
    if not (numbers_a and numbers_b and len(numbers_a[0]) == len(numbers_b[0])):
        return _own_words(first), _own_words(second), False
    shifts = np.subtract(numbers_a[:count], numbers_b[:count]).reshape(count, len(numbers_a[0]))
    return numbers_a, numbers_b, bool((shifts == shifts[:1]).all())


def _numbers(paths: Sequence[Path]) -> list[tuple[int, ...]] | None:
    """Return for each path the numbers by which the paths differ, or None unless these tell them all apart."""
    rows = [list(map(int, re.findall(r"\d+", str(path)))) for path in paths]
    if len({len(row) for row in rows}) > 1:  # the names are of several forms, so only their last numbers compare
        rows = [row[-1:] or [-1] for row in rows]
    varying = [column for column in zip(*rows, strict=True) if len(set(column)) > 1]
    distinct = dict.fromkeys(varying)  # a folder may repeat its file's number
    numbers = list(zip(*distinct, strict=True))
    return numbers if len(set(numbers)) == len(paths) else None


def _own_words(paths: Sequence[Path]) -> list[str]:
    """Return the words of each path that not all the paths have."""
    rows = [re.findall(r"[^\W_]+", str(path)) for path in paths]
    common = set(rows[0]).intersection(*rows)
    labels = []
    for row in rows:
        labels.append(" ".join(word for word in row if word not in common))
    return labels


def _hold_one_sky(
    config: Config, names: tuple[str, str], first: Sequence[Path], second: Sequence[Path], apart: Sequence[int]
) -> bool:
    """Return whether the first and the last pair that are numbered `apart` are clearly more alike than neighbours."""
    grid = pixelisation_like(config, names[0], first[0])

    def unit_vector(name: str, path: Path) -> NDArray:
        temperature = read_again(config, name, path, None, grid)[0]
        temperature = np.nan_to_num(temperature - np.nanmean(temperature))
        return temperature / (np.sqrt(temperature @ temperature) or 1)

    def is_pair(place: int) -> bool:
        mine = unit_vector(names[0], first[place])
        partners = second[place], second[place - 1], second[(place + 1) % len(second)]
        own, before, after = (float(mine @ unit_vector(names[1], path)) for path in partners)
        return own > max(0.0, before, after) + _CLEARLY

    return all(map(is_pair, {apart[0], apart[-1]}))


@dataclass(frozen=True)
class _Entry:
    """A file of the map `name`: one of its simulations of a `kind` or, if that is None, its data."""

    name: str
    kind: str | None
    path: Path

    @property
    def key(self) -> str:
        return key_of(self.name, self.kind) if self.kind else f"data.maps.{self.name}.file"


def _entries(config: Config, files: UserFiles) -> list[_Entry]:
    """Return every file that is read and is still there, the data's first."""
    entries = []
    for name, given in config.maps.items():
        entries += [_Entry(name, None, files.path(file)) for file in given.files]
    for kind in filter(config.supplies, SUPPLIED):
        for name in config.maps:
            entries += [_Entry(name, kind, path) for path in used_simulations(config, files, name, kind)]
    return [entry for entry in entries if entry.path.exists()]


def _check_repeats(config: Config, files: UserFiles) -> None:
    """Refuse or doubt a simulation that is a copy of another, or of the data. Each doubt is given once."""
    repeats = list(_copies(_entries(config, files)))
    twins = {(a.name, b.name) for a, b in repeats if not b.kind}  # maps that are one file
    doubts: dict[tuple[str, ...], str] = {}
    for a, b in repeats:
        given_a, given_b = config.maps[a.name], config.maps[b.name]
        reads_alike = given_a.columns == given_b.columns and given_a.hdu == given_b.hdu
        if not b.kind or not reads_alike:
            continue

        file = a.path if a.path == b.path else f"{a.path}, or its copy {b.path},"
        where = f"{file} is in {b.key} and in {a.key}"
        if a.name != b.name:
            if a.kind == b.kind != "signal" and (a.name, b.name) not in twins and config.has_noise:
                doubts.setdefault(
                    (a.name, b.name, b.kind),
                    f"{where}, so the two maps are taken to have the same noise, also in their cross-spectrum. "
                    "Give each map its own files.",
                )
        elif a.kind == b.kind:
            raise InputError(
                f"{a.key}: {file} is listed twice, and would count as two independent realisations. "
                "Remove the copy, or narrow the patterns."
            )
        elif not a.kind:
            doubts.setdefault((a.name, b.kind), f"{where}, so the data count as a realisation. Narrow the pattern.")
        elif config.has_noise:
            raise InputError(f"{where}, and cannot be both. Narrow the patterns.")
    for message in doubts.values():
        doubt(message)


def _copies(entries: Sequence[_Entry]) -> Iterator[tuple[_Entry, _Entry]]:
    """Yield each two `entries` whose files have the same contents. Only those that look alike are read whole."""
    groups = [list(entries)]
    for mark in (_excerpts, Checksums().of):
        alike = defaultdict(list)
        for entry in chain(*groups):
            alike[mark(entry.path)].append(entry)
        groups = [group for group in alike.values() if len(group) > 1]
    for group in groups:
        yield from combinations(group, 2)


def _excerpts(path: Path) -> bytes:
    """Return a few bytes from each of 32 places in a file."""
    size = path.stat().st_size
    pieces = []
    with path.open("rb") as file:
        for offset in range(0, size, size // 32 + 1):
            file.seek(offset)
            pieces.append(file.read(256))
    return b"".join(pieces)
