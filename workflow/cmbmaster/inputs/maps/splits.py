"""Maps in splits, and what shows that their files do not belong together."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment, SpectrumAxes
from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.spectra.splits import MAX_SPREAD_RATIO, Splits, nonzero_sample, robust_spread

MAX_MISSING = 0.1  # of the pixels that the fullest split has


def splits_of(axes: SpectrumAxes) -> Splits:
    """Return how a run's maps are split, and which of them are of one instrument."""
    return Splits(tuple(axes.splits), tuple(axes.instruments))


@dataclass(frozen=True)
class Glance:
    """What is kept of a file's temperatures, to compare the file with others.

    Attributes
    ----------
    pixels
        The number that are finite.
    spread
        Their scatter in µK, robust against sources.
    digest
        Is equal for copies of one map.
    """

    path: Path
    pixels: int
    spread: float
    digest: str

    @classmethod
    def of(cls, path: Path, temperature: NDArray) -> "Glance":
        """Return the glance at a file's `temperature` (npix,), which is in µK, and NaN where unobserved."""
        sample = nonzero_sample(temperature)
        digest = hashlib.blake2b(sample.tobytes(), digest_size=8).hexdigest()
        return cls(path, int(np.isfinite(temperature).sum()), robust_spread(sample), digest)


def check_splits(name: str, splits: Sequence[Glance]) -> None:
    """Refuse splits of the map `name` that cannot be one sky with independent noise."""
    key = f"data.maps.{name}.splits"
    low = min(splits, key=lambda split: split.spread)
    high = max(splits, key=lambda split: split.spread)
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

    least = min(splits, key=lambda split: split.pixels)
    most = max(splits, key=lambda split: split.pixels)
    if least.pixels < (1 - MAX_MISSING) * most.pixels:
        doubt(
            f"{key}: {least.path} has {least.pixels} pixels and {most.path} has {most.pixels}. Only those that every "
            "split has can be used. Remove that split to use the others."
        )


def check_repeated_splits(experiment: Experiment, digests: Sequence[Sequence[str]]) -> None:
    """Refuse a split that is in two maps, unless those are one map with two windows.

    `digests` has, for each map, that of the `Glance` at each of its files.
    """
    names = experiment.map_names
    axes = experiment.axes
    places = [(index, split) for index, of_map in enumerate(digests) for split in range(len(of_map))]
    for (a, split_a), (b, split_b) in combinations(places, 2):
        in_splits = len(digests[a]) > 1 or len(digests[b]) > 1
        twins = axes.shares_noise(a, b) and digests[a] == digests[b]
        if in_splits and digests[a][split_a] == digests[b][split_b] and not twins:
            one = experiment.maps[names[a]].files[split_a]
            other = experiment.maps[names[b]].files[split_b]
            raise InputError(
                f"data.maps: {one} of {names[a]} and {other} of {names[b]} hold the same map. Correct the list that it "
                "does not belong in. To analyse one map twice, give both one `instrument` and the same splits in order."
            )
