"""Many noise realisations from one draw.

The streams are dealt into groups whose noise is independent. Gaussian noise is as likely with either sign, so any signs
on the groups give an exact realisation, and the rows of a Hadamard matrix give siblings that are nearly independent.
Sylvester's matrices nest: the first K rows tell groups apart only by their number modulo K.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics.draws import Seed

MAX_SIZE = 16  # more groups add little to the mean noise
# Errors come from the scatter between draws, so a run starts with lone realisations, and then with small families.
ALONE, SMALL_SIZE, SMALL_DRAWS = 16, 4, 8
_TYPICAL_WORTH, _LEAST_WORTH = 0.9, 0.8  # of a sibling for the covariance, where no more can be drawn to make up


def signs(size: int) -> NDArray:
    """Sylvester's Hadamard matrix (row, group) of a `size` that is a power of two."""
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
        """Families that are made up differently never share a draw."""
        return Seed(seed, kind if self.size == 1 else f"{kind} {self.size}/{self.worth}", self.first)


@dataclass(frozen=True)
class Sibling:
    """One `row` of a family's signs."""

    family: Family
    row: int = 0

    @property
    def number(self) -> int:
        """That of the realisation that it stands for, alone or with others."""
        return self.family.first + self.row * self.family.worth // self.family.size

    def own_seed(self, seed: int, kind: str) -> Seed:
        """For all that siblings do not share: the sky, glitches and pickup."""
        shared = self.family.seed(seed, kind)
        if self.family.size == self.family.worth:
            return Seed(seed, kind, self.number)
        return Seed(seed, f"{shared.kind} row {self.row}", shared.realisation)


def siblings_of(numbers: range, small: Sequence[int] = (1, 1), full: Sequence[int] = (1, 1)) -> list[Sibling]:
    """Those that stand for the realisations `numbers`. `small` and `full` are the size and the worth of families."""

    def family_of(number: int) -> Family:
        grown = ALONE + SMALL_DRAWS * small[1]
        if number < ALONE:
            return Family(number)
        start, (size, worth) = (ALONE, small) if number < grown else (grown, full)
        return Family(number - (number - start) % worth, size, worth)

    everyone = (Sibling(family, row) for family in dict.fromkeys(map(family_of, numbers)) for row in range(family.size))
    return [each for each in everyone if each.number in numbers]


def group_of(position: int, groups: int) -> int:
    """The group of the segment at this place in time, when they are dealt in turn.

    Each round starts one group on, so that a schedule which repeats does not give a group only its rising scans.
    """
    return (position + position // groups) % groups


def deal(units: Iterable[Sequence[tuple[int, NDArray]]], totals: NDArray, size: int) -> Iterator[int]:
    """The group of each unit of streams: of `size` groups, the one that so far overlaps it least.

    A unit is the weight (npix,) that it gives to each map that it goes into, with that map's index. `totals`
    (nmaps, npix) are the sums over all units. The even groups are balanced against the odd ones first, and so on
    down, so that smaller families are balanced too.
    """
    dealt = np.zeros((len(totals), totals.shape[1], size), np.float32)
    counts = np.zeros(size)
    for unit in units:
        shares = [(index, seen := np.flatnonzero(hits), hits[seen] / totals[index, seen]) for index, hits in unit]
        overlap = np.sum([share @ dealt[index, seen] for index, seen, share in shares], axis=0)
        scale = max(float(np.max(overlap)), 1e-300)
        group, step = 0, 1
        while step < size:
            # Rounded, so that ties are settled by the counts and not by the processor.
            loads = [
                (round(float(np.sum((overlap / scale)[each :: 2 * step])), 3), counts[each :: 2 * step].sum())
                for each in (group, group + step)
            ]
            group, step = group + step * int(loads[1] < loads[0]), 2 * step
        for index, seen, share in shares:
            dealt[index, seen, group] += share
        counts[group] += 1
        yield group


def correlations(crossed: NDArray) -> NDArray:
    """The correlation (band, k) of two siblings' band powers, where k is the exclusive or of their rows.

    `crossed` (band, draw, group, draw, group) holds the cross-powers of the groups' maps in some independent draws.
    Between two draws they have no mean, and their variances are the terms of the variance of any sum with signs.
    """
    draws = range(crossed.shape[1])
    terms = sum(crossed[:, a, :, b] ** 2 for a, b in permutations(draws, 2))
    matrix = signs(crossed.shape[-1])
    covariance = np.einsum("kg,bgh,kh->bk", matrix, terms, matrix)
    return (covariance[covariance[:, 0] > 0] / covariance[covariance[:, 0] > 0, :1]).reshape(-1, len(matrix))


def worth_for_mean(correlation: NDArray, size: int) -> NDArray:
    """The independent realisations (band,) that would give as good a mean as `size` siblings."""
    return np.minimum(size, size / correlation[:, :size].sum(axis=1))


def worth_for_variance(correlation: NDArray, size: int) -> NDArray:
    """The same for the variance."""
    return size / (correlation[:, :size] ** 2).sum(axis=1)


def _sizes(most: int) -> list[int]:
    return [2**power for power in range(most.bit_length())]


def family_for_mean(correlation: NDArray, most: int, draw_cost: float) -> tuple[int, int]:
    """The size up to `most`, and its worth in the worst band, that give an accurate mean soonest.

    `draw_cost` is the time of a draw over that of a sibling.
    """
    options = [(size, max(1, int(worth_for_mean(correlation, size).min(initial=size)))) for size in _sizes(most)]
    return min(options, key=lambda each: (draw_cost + each[0]) / each[1])


def family_for_covariance(correlation: NDArray, most: int) -> tuple[int, int]:
    """The largest size up to `most` whose siblings can each stand for a realisation, twice."""

    def suffices(size: int) -> bool:
        share = worth_for_variance(correlation, size) / size
        return bool(share.mean() >= _TYPICAL_WORTH and share.min() >= _LEAST_WORTH)

    size = max(filter(suffices, _sizes(most))) if len(correlation) else 1
    return size, size
