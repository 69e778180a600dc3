"""A few of an array's detectors, which stand for all in the pilot run that plans its siblings."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.inputs.streams.processing import filtered_segments
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument.noise import NoiseModel
from cmbmaster.mapmaking.arrays.channels import Member
from cmbmaster.mapmaking.arrays.common_mode import CommonMode
from cmbmaster.mapmaking.arrays.steps import members_by_route
from cmbmaster.mapmaking.streams import Stream

KEPT_ROUTES = 32  # detectors or pairs of each sort. It shapes results
_ROUTES_PER_TERM = 8  # of a common mode, which would else take much of the noise with it


@dataclass(frozen=True)
class _Averaged:
    """The noise of the mean of `count` detectors, each of which has a `model`'s."""

    model: NoiseModel
    count: float

    def power(self, frequency_hz: NDArray, resolution_hz: float = 0.0) -> NDArray:
        return self.model.power(frequency_hz, resolution_hz) / self.count


def thinned(timeline: Timeline, streams: Sequence[Stream]) -> tuple[list[Stream], list[int]]:
    """Choose detectors from all over the focal plane, and return the `streams` and the indices of those chosen.

    Detectors are of one *sort* if they go into the same maps and common modes, and have the same noise in common. One
    that stands for several of its sort gets the weight and the noise of their mean. So the maps keep their depth, and
    the atmosphere keeps its size beside the detectors' own noise.
    """
    streams = list(streams)
    indices = []
    for segment, steps in filtered_segments(timeline, streams, range(len(streams))):
        modes = [step.filter for step in steps if isinstance(step.filter, CommonMode)]
        most = max([KEPT_ROUTES, *(_ROUTES_PER_TERM * mode.terms // len(mode.groups) for mode in modes)])
        sorts = defaultdict(list)
        for route in members_by_route(segment.members, steps):
            sorts[tuple(_sort_of(member, modes) for member in route)].append(route)

        for routes in sorts.values():
            kept = min(most, len(routes))
            count = len(routes) / kept
            for number in ((np.arange(kept) + 0.5) * count).astype(int):
                for member in routes[number]:
                    streams[member.index] = _standing_for(member.stream, count)
                    indices.append(member.index)
    return streams, sorted(indices)


def _sort_of(member: Member, modes: Sequence[CommonMode]) -> tuple[object, ...]:
    shared = [name for name, _ in member.stream.shared_noise]
    return member.stream.maps, *shared, *(member.group_among(mode.groups) for mode in modes)


def _standing_for(stream: Stream, count: float) -> Stream:
    if stream.noise is not None and count > 1:
        stream = replace(stream, noise=_Averaged(stream.noise, count))
    return replace(stream, weight=count * stream.weight)
