"""The user's simulations. Their lists must hold each file once, and one sky at each place in every map's list."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, combinations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import SUPPLIED, Experiment
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.user_files import Checksums, UserFiles
from cmbmaster.store.stores import Store
from cmbmaster.store.variables import read_pixelisation
from cmbmaster.store.windows import read_windows

_CLEARLY = 0.2  # by which one correlation of two maps exceeds another


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def _key(name: str, kind: str) -> str:
    return f"data.maps.{name}.simulations.{kind}"


def simulations(experiment: Experiment, files: UserFiles, name: str, kind: str) -> list[Path]:
    """The map `name`'s files of one `kind`, in order. Pure skies take turns: T, E and B of each realisation."""
    lists = [files.paths(patterns) for patterns in experiment.maps[name].simulations.lists(kind)]
    return list(chain(*zip(*lists, strict=False)))


def supplied_count(experiment: Experiment, files: UserFiles, kind: str) -> int:
    """The number of realisations of a `kind` for which every map has its files."""
    return min(
        len(files.paths(patterns)) for each in experiment.maps.values() for patterns in each.simulations.lists(kind)
    )


def files_per_realisation(experiment: Experiment, kind: str) -> int:
    """One, or three for polarised pure skies."""
    return experiment.nfields if kind == "signal" else 1


def read_simulation(
    experiment: Experiment,
    files: UserFiles,
    name: str,
    kind: str,
    number: int,
    coverage: Store,
    couplings: Mapping[str, Store],
) -> NDArray:
    """One of a map's files: (component, pixel of the coverage) in µK. It may lack pixels that no window uses."""
    from cmbmaster.inputs.maps.files import read_user_map

    path, pixels = simulations(experiment, files, name, kind)[number], coverage["pixel"]
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the validation gives them, once
        grid = read_pixelisation(coverage)
        values = read_user_map(experiment, name, path, coverage.attrs["frame"], grid).values[:, pixels]
    missing = [pixels[np.isnan(part).any(axis=0)] for part in (values[:1], values[1:])]
    for window, coupling in couplings.items() if any(map(len, missing)) else ():
        used = read_windows(coupling).of(experiment.map_names.index(name))
        if count := len(np.union1d(*(np.intersect1d(x, each.pixels) for x, each in zip(missing, used, strict=True)))):
            raise InputError(
                f"{_key(name, kind)}: {path} is NaN or UNSEEN in {count} pixels of "
                f"windows.{window}. Mask them in the window, or replace the file."
            )
    return values


def used_count(config: Config, files: UserFiles, kind: str) -> int:
    """How many of each map's files are read."""
    supplied = supplied_count(config, files, kind)
    asked = [getattr(config.monte_carlo, each) for each in SUPPLIED if config.source_of(each) == kind]
    count = min(supplied, max((supplied if each is None else each for each in asked), default=0))
    return count * files_per_realisation(config, kind)


def check_lists(config: Config, files: UserFiles) -> None:
    """Refuse or doubt lists that repeat a file, or that pair the maps' files wrongly."""
    for kind in filter(config.supplies, SUPPLIED):
        if kind == "signal" and config.has_pure_skies:  # each is held against the sky that it comes from
            _check_lengths(config, files)
            continue
        for a, b in combinations(config.maps, 2):
            _check_pairing(config, files, kind, a, b)
    _check_repeats(config, files)


def _check_lengths(config: Config, files: UserFiles) -> None:
    lengths = {
        f"{_key(name, 'signal')}.{field}": len(files.paths(patterns))
        for name, each in config.maps.items()
        for field, patterns in zip("TEB", each.simulations.lists("signal"), strict=False)
    }
    fewest, most = min(lengths, key=lengths.__getitem__), max(lengths, key=lengths.__getitem__)
    if lengths[fewest] < lengths[most] and config.monte_carlo.signal is None:
        raise InputError(
            f"{fewest} matches {lengths[fewest]} files and {most} matches {lengths[most]}. Supply those that are "
            f"missing, or set monte_carlo.signal: {lengths[fewest]} if they are the last ones."
        )


def _numbers(paths: Sequence[Path]) -> list[tuple[int, ...]] | None:
    """The numbers by which the paths differ, if these tell them all apart."""
    found = [[int(each) for each in re.findall(r"\d+", str(path))] for path in paths]
    if len({len(each) for each in found}) > 1:
        found = [each[-1:] or [-1] for each in found]
    numbers = list(zip(*dict.fromkeys(each for each in zip(*found, strict=True) if len(set(each)) > 1), strict=True))
    return numbers if len(set(numbers)) == len(paths) else None


def _labels(paths: Sequence[Path]) -> list[str]:
    """The words of each path that not all of them share."""
    words = [re.findall(r"[^\W_]+", str(path)) for path in paths]
    shared = set(words[0]).intersection(*words)
    return [" ".join(word for word in each if word not in shared) for each in words]


def _check_pairing(config: Config, files: UserFiles, kind: str, a: str, b: str) -> None:
    first, second = (simulations(config, files, name, kind) for name in (a, b))
    count, both = used_count(config, files, kind), f"{_key(a, kind)} and {_key(b, kind)}"
    counted = f"{both} match {len(first)} and {len(second)} files"
    mine, theirs = _numbers(first), _numbers(second)
    if mine and theirs and len(mine[0]) == len(theirs[0]):
        shifts = np.subtract(mine[:count], theirs[:count]).reshape(count, len(mine[0]))
        labels: tuple[list, list] = mine, theirs
        steady = bool((shifts == shifts[:1]).all())
    else:
        labels, steady = (_labels(first), _labels(second)), False
    apart = [i for i in range(count) if labels[0][i] != labels[1][i]]
    if not apart or (steady and not set(labels[0]) & set(labels[1])):
        if len(first) != len(second) and getattr(config.monte_carlo, kind) is None:
            _warn(f"{counted}. The first {count} of each are used: set monte_carlo.{kind}: {count} to say so.")
        return
    i = next((i for i in apart if labels[0][i] in labels[1] or labels[1][i] in labels[0]), None)
    at = apart[0] if i is None else i
    message = (
        f"{counted}, which are paired in order, so {first[at].name} goes with {second[at].name}. "
        "Supply any file that is missing, and number them alike"
    )
    if kind == "noise":
        _warn(f"{message}, unless the noise of the two maps is independent.")
    elif (i is None and len(first) == len(second)) or _share_skies(config, (a, b), first, second, apart):
        _warn(f"{message}, unless each pair does hold one sky.")
    else:
        raise InputError(f"{message}: different skies in one realisation would spoil the cross-spectra.")


def _share_skies(
    config: Config, names: tuple[str, str], first: Sequence[Path], second: Sequence[Path], apart: Sequence[int]
) -> bool:
    """Whether the first and the last pair that are numbered apart are clearly more alike than their neighbours."""

    from cmbmaster.inputs.grids import pixelisation_like
    from cmbmaster.inputs.maps.files import read_user_map

    grid = pixelisation_like(config, names[0], first[0])

    def read(name: str, path: Path) -> NDArray:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            values = read_user_map(config, name, path, None, grid).values[0]
        values = np.nan_to_num(values - np.nanmean(values))
        return values / (np.sqrt(values @ values) or 1)

    def is_pair(i: int) -> bool:
        mine = read(names[0], first[i])
        own, *others = (float(mine @ read(names[1], second[j])) for j in (i, i - 1, (i + 1) % len(second)))
        return own > max(0.0, *others) + _CLEARLY

    return all(map(is_pair, {apart[0], apart[-1]}))


def _sample(path: Path) -> bytes:
    size, pieces = path.stat().st_size, []
    with path.open("rb") as file:
        for offset in range(0, size, size // 32 + 1):
            file.seek(offset)
            pieces.append(file.read(256))
    return b"".join(pieces)


def _copies(paths: Sequence[Path]) -> Iterator[tuple[int, int]]:
    """The places of two paths to the same contents."""
    groups = [list(range(len(paths)))]
    for mark in (_sample, Checksums().of):
        alike = defaultdict(list)
        for index in chain(*groups):
            alike[mark(paths[index])].append(index)
        groups = [group for group in alike.values() if len(group) > 1]
    return chain(*(combinations(group, 2) for group in groups))


def _check_repeats(config: Config, files: UserFiles) -> None:
    listed = [(name, "", files.path(file)) for name, each in config.maps.items() for file in each.files]
    for kind in filter(config.supplies, SUPPLIED):
        count = used_count(config, files, kind)
        listed += [
            (name, kind, path) for name in config.maps for path in simulations(config, files, name, kind)[:count]
        ]
    listed = [each for each in listed if each[2].exists()]
    repeats = [(listed[i], listed[j]) for i, j in _copies([path for *_, path in listed])]
    twins = {(a, b) for (a, _, _), (b, kind, _) in repeats if not kind}  # maps that are one file
    doubts: dict[tuple[str, ...], str] = {}
    for (a, kind_a, path_a), (b, kind_b, path_b) in repeats:
        if not kind_b or any(
            getattr(config.maps[a], key) != getattr(config.maps[b], key) for key in ("columns", "hdu")
        ):
            continue
        file = path_a if path_a == path_b else f"{path_a}, or its copy {path_b},"
        where = f"{file} is in {_key(b, kind_b)} and in {_key(a, kind_a) if kind_a else f'data.maps.{a}.file'}"
        if a == b and kind_a == kind_b:
            raise InputError(
                f"{_key(a, kind_a)}: {file} is listed twice, and would count as two independent realisations. "
                "Remove the copy, or narrow the patterns."
            )
        if a == b and kind_a and config.has_noise:
            raise InputError(f"{where}, and cannot be both. Narrow the patterns.")
        if a == b and not kind_a:
            doubts.setdefault((a, kind_b), f"{where}, so the data count as a realisation. Narrow the pattern.")
        if kind_a == kind_b != "signal" and (a, b) not in twins and config.has_noise:
            doubts.setdefault(
                (a, b, kind_b),
                f"{where}, so the two maps are taken to have the same noise, also in their cross-spectrum. "
                "Give each map its own files.",
            )
    for message in doubts.values():
        _warn(message)
