"""The files of maps in splits: what shows that they do not belong together, and their noise in realisations."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.instrument.split_noise import SplitNoise
from cmbmaster.numerics.draws import Seed
from cmbmaster.spectra.splits import MAX_SPREAD_RATIO, Splits, nonzero_sample, robust_spread
from cmbmaster.sphere.transforms import Patch
from cmbmaster.store.splits import read_noise_shape
from cmbmaster.store.stores import Store

MAX_MISSING = 0.1  # of the pixels that the fullest split has


@dataclass(frozen=True)
class Glance:
    """What is kept of a file's values to compare it with others."""

    path: Path
    pixels: int  # that are finite
    spread: float  # in µK, robust against sources
    digest: str

    @classmethod
    def of(cls, path: Path, temperature: NDArray) -> "Glance":
        """`temperature` (npix,) is in µK, and NaN where unobserved."""
        sample, pixels = nonzero_sample(temperature), int(np.isfinite(temperature).sum())
        return cls(path, pixels, robust_spread(sample), hashlib.blake2b(sample.tobytes(), digest_size=8).hexdigest())


def check_splits(name: str, splits: Sequence[Glance]) -> None:
    """Refuse splits of the map `name` that cannot be one sky with independent noise."""
    key = f"data.maps.{name}.splits"
    low, high = (pick(splits, key=lambda each: each.spread) for pick in (min, max))
    if not low.spread:
        raise InputError(f"{key}: {low.path} holds no sky, only one value. Check its `columns`, or remove it.")
    if high.spread > MAX_SPREAD_RATIO * low.spread:
        raise InputError(
            f"{key}: {high.path} varies by {high.spread:.3g} uK and {low.path} by {low.spread:.3g} uK, so they are "
            "not one sky. Check the units in their headers, and that neither is a difference of maps."
        )
    for one, other in combinations(splits, 2):
        if one.digest == other.digest:
            which = f"{one.path} is listed twice" if one.path == other.path else f"{other.path} is a copy of {one.path}"
            raise InputError(
                f"{key}: {which}, so its noise would stay in the cross-spectra. Give splits with independent noise."
            )
    least, most = (pick(splits, key=lambda each: each.pixels) for pick in (min, max))
    if least.pixels < (1 - MAX_MISSING) * most.pixels:
        doubt(
            f"{key}: {least.path} has {least.pixels} pixels and {most.path} has {most.pixels}. Only those that every "
            "split has can be used. Remove that split to use the others."
        )


def check_shared_files(experiment: Experiment, digests: Sequence[Sequence[str]]) -> None:
    """Refuse a split that is in two maps, unless they are one map with two windows. `digests` are each `Glance`'s."""
    names, axes = experiment.map_names, experiment.axes
    places = [(index, split) for index, each in enumerate(digests) for split in range(len(each))]
    for (a, i), (b, j) in combinations(places, 2):
        in_splits = len(digests[a]) > 1 or len(digests[b]) > 1
        twins = axes.shares_noise(a, b) and digests[a] == digests[b]
        if in_splits and digests[a][i] == digests[b][j] and not twins:
            one, other = experiment.maps[names[a]].files[i], experiment.maps[names[b]].files[j]
            raise InputError(
                f"data.maps: {one} of {names[a]} and {other} of {names[b]} hold the same map. Correct the list that it "
                "does not belong in. To analyse one map twice, give both one `instrument` and the same splits in order."
            )


class SplitRealisations:
    """Adds the noise that the stage `split_noise` measured, from its store `model`, to maps on the `patch`."""

    def __init__(self, experiment: Experiment, model: Store, noise_model: Store, patch: Patch) -> None:
        axes = experiment.axes
        self._splits, self._names = Splits(tuple(axes.splits), tuple(axes.instruments)), axes.maps
        self._noises = [
            SplitNoise(
                model[f"white_{number}"],
                model[f"root_{number}"],
                [read_noise_shape(noise_model, index) for index in group],
                model["shares"][group, : axes.splits[group[0]]],
                patch,
            )
            for number, group in enumerate(self._splits.groups)
        ]

    def added_to(self, maps: NDArray, seeds: Sequence[Seed]) -> NDArray:
        """From maps (realisation, 1, map, component, pixel). Their differences follow them along the third axis."""
        splits, count = self._splits, maps.shape[2]
        result = np.empty((*maps.shape[:2], sum(splits.counts), *maps.shape[3:]), np.float32)
        result[:, :, :count] = maps
        for row, seed in zip(result[:, 0], seeds, strict=True):
            for group, noise in zip(splits.groups, self._noises, strict=True):
                for index, drawn in zip(group, noise.draw(seed, self._names[group[0]]), strict=True):
                    row[index] += drawn[0]
                    row[count:][splits.differences(index)] = drawn[1:]
        return result
