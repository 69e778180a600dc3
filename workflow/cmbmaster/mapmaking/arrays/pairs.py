"""Sums and differences of orthogonal detectors.

The two of a pair get the same flags and the same weight, so whatever is unpolarised cancels in their difference.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.instrument.runs import NO_RESPONSE
from cmbmaster.mapmaking.arrays.channels import Channel, Member
from cmbmaster.numerics.compiled import kernel

_SKEW_DEG = 10.0


@dataclass(frozen=True)
class Pairing:
    """Pairs the detectors that look within `within_arcmin` of each other, and whose axes are at right angles.

    Both must have the same first match among the patterns `groups`.
    """

    within_arcmin: float
    groups: tuple[str, ...] = ("*",)

    def pairs(self, members: Sequence[Member]) -> list[tuple[Member, Member]]:
        """Those that have no partner are left out. One that could have several is refused."""
        from scipy.spatial import KDTree

        mounts = [each.mount for each in members if each.mount]
        members = [each for each in members if each.mount]
        sights, turns = np.reshape([each.sight for each in mounts], (-1, 3)), np.array([each.turn for each in mounts])
        groups = np.array([each.group_among(self.groups) for each in members])
        near = KDTree(sights).query_pairs(np.radians(self.within_arcmin / 60), output_type="ndarray")
        crossed = (turns[near[:, 0]] * turns[near[:, 1]].conj()).real < -np.cos(np.radians(2 * _SKEW_DEG))
        near = near[crossed & (groups[near[:, 0]] == groups[near[:, 1]])]
        for index in np.flatnonzero(np.bincount(near.ravel()) > 1):
            others = [
                members[each].stream.detector for each in np.unique(near[(near == index).any(axis=1)]) if each != index
            ]
            raise InputError(
                f"pair_difference: {members[index].stream.detector} could be paired with {' or '.join(others[:3])}. "
                "Tell a horn's bands apart with groups, such as [f090*, f150*], or lower within_arcmin."
            )
        return [(members[a], members[b]) for a, b in sorted(near.tolist())]

    def channels(self, channels: Sequence[Channel]) -> list[Channel]:
        """The half-sum and the half-difference of a pair, in the maps that both go into."""
        a, b = channels
        weight, maps = 4 / (1 / a.weight + 1 / b.weight), tuple(index for index in a.maps if index in b.maps)
        response = (a.pointing.response - b.pointing.response) * np.float32(0.5)
        return [
            Channel(a.member, a.pointing.reading(NO_RESPONSE), weight, maps, "T", 2),
            Channel(a.member, a.pointing.reading(response), weight, maps, "QU", 2),
        ]

    def __call__(self, tods: Sequence[NDArray]) -> list[NDArray]:
        """Their samples, in place."""
        a, b = map(np.ascontiguousarray, tods)
        _halves(a.reshape(-1), b.reshape(-1), a.dtype.type(0.5))
        return [a, b]


@kernel
def _halves(a: NDArray, b: NDArray, half: float) -> None:
    for index in range(len(a)):
        a[index], b[index] = half * (a[index] + b[index]), half * (a[index] - b[index])
