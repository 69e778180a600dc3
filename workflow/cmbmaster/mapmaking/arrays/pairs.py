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

_SKEW_DEG = 10.0  # how far from a right angle the two of a pair may be


@dataclass(frozen=True)
class Pairing:
    """A filter that takes T from the half-sum of each pair of detectors, and Q and U from their half-difference.

    A pair looks within `within_arcmin` of each other, with polarisations at right angles. Both must have the same first
    match among the patterns `groups`.
    """

    within_arcmin: float
    groups: tuple[str, ...] = ("*",)

    def pairs(self, members: Sequence[Member]) -> list[tuple[Member, Member]]:
        """Return the pairs among some detectors. One without a partner is left out, and one with several is refused."""
        from scipy.spatial import KDTree

        members = [member for member in members if member.mount]
        mounts = [member.mount for member in members if member.mount]
        sights = np.reshape([mount.sight for mount in mounts], (-1, 3))
        phases = np.array([mount.polarisation_phase for mount in mounts])
        groups = np.array([member.group_among(self.groups) for member in members])

        near = KDTree(sights).query_pairs(np.radians(self.within_arcmin / 60), output_type="ndarray")
        first, second = near.T
        orthogonal = (phases[first] * phases[second].conj()).real < -np.cos(np.radians(2 * _SKEW_DEG))
        pairs = near[orthogonal & (groups[first] == groups[second])]
        _require_one_partner(members, pairs)
        return [(members[a], members[b]) for a, b in sorted(pairs.tolist())]

    def channels(self, channels: Sequence[Channel]) -> list[Channel]:
        """Return the channels of a pair's half-sum and half-difference, which go into the maps that have both."""
        a, b = channels
        weight = 4 / (1 / a.weight + 1 / b.weight)  # one over the variance of either
        maps = tuple(index for index in a.maps if index in b.maps)
        response = (a.pointing.response - b.pointing.response) * np.float32(0.5)
        return [
            Channel(a.member, a.pointing.reading(NO_RESPONSE), weight, maps, fields="T", count=2),
            Channel(a.member, a.pointing.reading(response), weight, maps, fields="QU", count=2),
        ]

    def __call__(self, tods: Sequence[NDArray]) -> list[NDArray]:
        """Return the half-sum and the half-difference of a pair's samples (samples, lanes), which are overwritten."""
        a, b = map(np.ascontiguousarray, tods)
        _halves(a.reshape(-1), b.reshape(-1), a.dtype.type(0.5))
        return [a, b]


def _require_one_partner(members: Sequence[Member], pairs: NDArray) -> None:
    """Refuse a detector that is in several of the `pairs` (n, 2), which are indices of the `members`."""
    ambiguous = np.flatnonzero(np.bincount(pairs.ravel()) > 1)
    if len(ambiguous) == 0:
        return
    index = ambiguous[0]
    its_pairs = pairs[(pairs == index).any(axis=1)]
    partners = [members[other].stream.detector for other in np.unique(its_pairs) if other != index]
    raise InputError(
        f"pair_difference: {members[index].stream.detector} could be paired with {' or '.join(partners[:3])}. "
        "Tell a horn's bands apart with groups, such as [f090*, f150*], or lower within_arcmin."
    )


@kernel
def _halves(a: NDArray, b: NDArray, half: float) -> None:
    """Overwrite `a` and `b` (n,) with their half-sum and their half-difference. `half` is 0.5 in their own type."""
    for index in range(len(a)):
        a[index], b[index] = half * (a[index] + b[index]), half * (a[index] - b[index])
