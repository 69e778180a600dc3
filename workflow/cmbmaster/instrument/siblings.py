"""Many noise realisations from one draw.

The streams are dealt into *groups* whose noise is independent. Gaussian noise is as likely with either sign, so any
signs on the groups give an exact realisation. The rows of a Hadamard matrix give *siblings*: realisations from one draw
that are nearly independent. The siblings of a draw are a *family*, and its *worth* is the number of independent
realisations that it stands for.

Sylvester's Hadamard matrices nest: the first K rows tell groups apart only by their number modulo K. So one dealing
serves families of every size.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics.draws import Seed

MAX_SIZE = 16  # more groups add little to the mean noise
ARRAY_SIZE = 32  # an array's draws are dearer, and its segments overlap more

# Errors come from the scatter between draws, so a run starts with lone realisations, and then with small families.
# These are the number of draws in each such *tier*, and the most that each is worth. Full families follow.
ALONE = 16
SMALL_SIZE = 4
TIERS = (ALONE, 1), (8, SMALL_SIZE)
ARRAY_TIERS = (4, 1), (3, 4), (4, 8), (5, 16)  # 16 draws take as long as one, and these stand for 128 realisations

# What a sibling must be worth for the covariance, where no more can be drawn to make up: over the bands, and in each.
_TYPICAL_WORTH = 0.9
_LEAST_WORTH = 0.8


def signs(size: int) -> NDArray:
    """Return Sylvester's Hadamard matrix (row, group), of a `size` that is a power of two."""
    matrix = np.ones((1, 1), np.float32)
    while len(matrix) < size:
        matrix = np.block([[matrix, matrix], [matrix, -matrix]])
    return matrix


@dataclass(frozen=True)
class Family:
    """The `size` siblings of one draw. They stand for the `worth` realisations that are numbered from `first` on."""

    first: int
    size: int = 1
    worth: int = 1

    def seed(self, seed: int, kind: str) -> Seed:
        """Return the seed of the family's draw, from the run's `seed` and the `kind` of realisation."""
        if self.size > 1:  # families that are made up differently must never have the same draw
            kind = f"{kind} {self.size}/{self.worth}"
        return Seed(seed, kind, self.first)


@dataclass(frozen=True)
class Sibling:
    """One realisation of a family: its draw, with the signs of one `row` of the Hadamard matrix."""

    family: Family
    row: int = 0

    @property
    def number(self) -> int:
        """The number of the realisation that this sibling stands for, alone or with others."""
        return self.family.first + self.row * self.family.worth // self.family.size

    def own_seed(self, seed: int, kind: str) -> Seed:
        """Return the seed of all that siblings do not have in common: the sky, glitches and pickup."""
        if self.family.size == self.family.worth:
            return Seed(seed, kind, self.number)
        of_family = self.family.seed(seed, kind)
        return Seed(seed, f"{of_family.kind} row {self.row}", of_family.realisation)


def siblings_of(numbers: range, *planned: Sequence[int], tiers: Sequence[Sequence[int]] = TIERS) -> list[Sibling]:
    """Return the siblings that stand for the realisations `numbers`.

    `planned` has the size and the worth of the families in each of the `tiers` after the first, and then of all later
    families. With none, every realisation has a draw of its own.
    """
    shapes = [(1, 1), *planned]

    def family_of(number: int) -> Family:
        start = 0
        size, worth = shapes[0]
        for (draws, _), following in zip(tiers, shapes[1:], strict=False):
            if number < start + draws * worth:
                break
            start += draws * worth
            size, worth = following
        return Family(number - (number - start) % worth, size, worth)

    families = dict.fromkeys(family_of(number) for number in numbers)
    siblings = [Sibling(family, row) for family in families for row in range(family.size)]
    return [sibling for sibling in siblings if sibling.number in numbers]


def group_of(position: int, groups: int) -> int:
    """Return the group of the segment at this `position` in time, when segments are dealt to the `groups` in turn.

    Each round starts one group on, so that a schedule which repeats does not give a group only its rising scans.
    """
    return (position + position // groups) % groups


def array_group_of(position: int) -> int:
    """Return the group of an array's segment at this `position` in time.

    Each round of ARRAY_SIZE segments gives every group one, in an order of its own that looks random. Else a row of
    signs could fall in step with the schedule, and part the rising scans from the setting ones. Those have different
    stripes, so that row would only repeat the first.
    """
    turn, place = divmod(position, ARRAY_SIZE)
    return _order_of(turn)[place]


@cache
def _order_of(turn: int) -> list[int]:
    """Return the groups in the order of one round of `array_group_of`. Even its first few fill small families."""
    order = [0]
    while len(order) < ARRAY_SIZE:
        step = len(order)
        flips = [Seed(0, "group", turn).key(str(step), str(group)) % 2 for group in order]
        first = [group + step * flip for group, flip in zip(order, flips, strict=True)]
        rest = sorted((group ^ step for group in first), key=lambda group: Seed(0, "order", turn).key(str(group)))
        order = first + rest
    return order


def deal(clusters: Iterable[Sequence[tuple[int, NDArray]]], totals: NDArray, size: int) -> Iterator[int]:
    """Yield the group of each cluster of streams: the group that so far overlaps it least on the sky.

    Parameters
    ----------
    clusters
        A cluster is streams that must take one sign. It is given as the index of each map that it goes into, with the
        weight (npix,) that it adds to that map.
    totals
        (nmaps, npix): the sums of those weights over all clusters.
    size
        The number of groups, a power of two.
    """
    dealt = np.zeros((len(totals), totals.shape[1], size), np.float32)  # each group's fraction of each pixel's weight
    counts = np.zeros(size)
    for cluster in clusters:
        footprints = []
        for index, weights in cluster:
            pixels = np.flatnonzero(weights)
            footprints.append((index, pixels, weights[pixels] / totals[index, pixels]))

        overlap = np.sum([fractions @ dealt[index, pixels] for index, pixels, fractions in footprints], axis=0)
        group = _least_loaded(overlap, counts)
        for index, pixels, fractions in footprints:
            dealt[index, pixels, group] += fractions
        counts[group] += 1
        yield group


def _least_loaded(overlap: NDArray, counts: NDArray) -> int:
    """Choose a group from each group's `overlap` with a cluster, and the `counts` of clusters that it has so far.

    The even groups are balanced against the odd ones first, and so on down, so that smaller families are balanced too.
    """
    scale = max(float(np.max(overlap)), 1e-300)

    def load(groups: slice) -> tuple[float, float]:
        # Rounded, so that ties are settled by the counts and not by the processor.
        return round(float(np.sum((overlap / scale)[groups])), 3), counts[groups].sum()

    group = 0
    step = 1
    while step < len(counts):
        if load(np.s_[group + step :: 2 * step]) < load(np.s_[group :: 2 * step]):
            group += step
        step *= 2
    return group


def correlations(crossed: NDArray) -> NDArray:
    """Return the correlation (band, k) of two siblings' band powers, where k is the exclusive or of their rows.

    `crossed` (band, draw, group, draw, group) holds the cross-powers of the groups' maps in some independent draws.
    Between two draws they have no mean, and their variances are the terms of the variance of any sum with signs.
    Bands without variance are left out.
    """
    draws = range(crossed.shape[1])
    variances = sum(crossed[:, a, :, b] ** 2 for a, b in permutations(draws, 2))
    matrix = signs(crossed.shape[-1])
    covariance = np.einsum("kg,bgh,kh->bk", matrix, variances, matrix)
    varies = covariance[:, 0] > 0
    return (covariance[varies] / covariance[varies, :1]).reshape(-1, len(matrix))


def worth_for_mean(correlation: NDArray, size: int) -> NDArray:
    """Return how many independent realisations (band,) would give as good a mean as `size` siblings.

    `correlation` (band, k) is from `correlations`.
    """
    return np.minimum(size, size / correlation[:, :size].sum(axis=1))


def worth_for_variance(correlation: NDArray, size: int) -> NDArray:
    """Return how many independent realisations (band,) would give as good a variance as `size` siblings.

    `correlation` (band, k) is from `correlations`.
    """
    return size / (correlation[:, :size] ** 2).sum(axis=1)


def _sizes(most: int) -> list[int]:
    """Return the powers of two up to `most`."""
    return [2**power for power in range(most.bit_length())]


def family_for_mean(correlation: NDArray, most: int, draw_cost: float, enough: int = ARRAY_SIZE) -> tuple[int, int]:
    """Return the size of family that gives an accurate mean soonest, and its worth in the worst band.

    Parameters
    ----------
    correlation
        (band, k), from `correlations`.
    most
        The largest size allowed.
    draw_cost
        The time that a draw takes, over the time that each sibling adds.
    enough
        The most that a family is counted as worth.
    """
    worths = {
        size: max(1, int(worth_for_mean(correlation, size).min(initial=min(size, enough)))) for size in _sizes(most)
    }
    best = min(worths, key=lambda size: (draw_cost + size) / worths[size])
    return best, worths[best]


def family_for_covariance(correlation: NDArray, most: int) -> tuple[int, int]:
    """Return the size and the worth, which are equal, of the largest family whose siblings each count in a covariance.

    `correlation` (band, k) is from `correlations`, and `most` is the largest size allowed.
    """
    if len(correlation) == 0:
        return 1, 1

    def suffices(size: int) -> bool:
        worth_of_one = worth_for_variance(correlation, size) / size
        return bool(worth_of_one.mean() >= _TYPICAL_WORTH and worth_of_one.min() >= _LEAST_WORTH)

    size = max(filter(suffices, _sizes(most)))
    return size, size
