"""From samples to maps. The data and every realisation, of lone detectors and of arrays, go through `observe`.

A `Readout` gives the unfiltered samples of a segment's detectors, for one *block* of realisations at a time. Each
detector or pair has a `Route` through the filters, and what leaves it goes to the map-maker.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.mapmaking.arrays.channels import Channel, Member, Segment
from cmbmaster.mapmaking.arrays.common_mode import CommonFit, CommonMode
from cmbmaster.mapmaking.arrays.steps import ArrayStep, Route, members_by_route, own_channels
from cmbmaster.mapmaking.kernels import divided
from cmbmaster.mapmaking.readouts import Mapmaker, Readout
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.simd import WIDTH

HELD_BYTES = 600 << 20  # of fits and atmosphere. Beyond this a segment's realisations take turns
HELD_ROUTE_BYTES = 200 << 20  # of pointing and filters, which are kept until the last common mode is removed

_Filtered = tuple[Channel, range, NDArray]  # a channel, some realisations, and their samples (samples, lanes)


class PreparedSegments:
    """A job's segments with their filters. What is read and prepared for one batch is kept for the next.

    Parameters
    ----------
    segments
        Each segment, with the steps that it goes through.
    budget
        The bytes that may be kept, which must be 0 if any step joins detectors. Streams that do not fit are prepared
        again each time.
    keeps_gaps
        Whether the map-maker reads the samples in the gaps, as generalised least squares does.
    """

    def __init__(
        self, segments: Iterable[tuple[Segment, Sequence[ArrayStep]]], budget: int = 0, *, keeps_gaps: bool = False
    ) -> None:
        self.segments = list(segments)
        self._keeps_gaps = keeps_gaps
        self._latest: dict[Hashable, Any] = {}  # what the last route prepared, which the next mostly can use
        self._kept = _KeptRoutes(budget)

    def where(self, wanted: Callable[[Stream], bool]) -> "PreparedSegments":
        """Return these segments with only the streams that are `wanted`. What is kept serves both."""
        chosen = copy(self)
        chosen.segments = []
        for segment, steps in self.segments:
            members = [member for member in segment.members if wanted(member.stream)]
            if members:
                chosen.segments.append((replace(segment, members=members), steps))
        return chosen

    def read_ahead(self) -> None:
        """Read the streams that fit in the budget now, as reading is quickest in their order."""
        for segment, steps in self.segments:
            routes = self.routes(segment, ((member,) for member in segment.members), steps, {})
            while self._kept.has_room and next(routes, None):
                pass

    def routes(
        self,
        segment: Segment,
        by_route: Iterable[Sequence[Member]],
        steps: Sequence[ArrayStep],
        fits: dict[int, CommonFit],
    ) -> Iterator[Route]:
        """Yield the route through some `steps` of each detector or pair that is listed `by_route`.

        `fits` has the solved common modes among the steps, by their indices.
        """
        for members in by_route:
            route = self._kept.routes.get(members[0].index)
            if route is None:
                start = Route(own_channels(segment, members), fits, self._latest, keeps_gaps=self._keeps_gaps)
                route = start.through(steps, 0, len(steps))
            yield route
            self._kept.offer(members[0].index, route)  # only now, as using it may have prepared more


class _KeptRoutes:
    """Holds the `routes` of lone streams, by their index, while they fit in a `budget` of bytes."""

    def __init__(self, budget: int) -> None:
        self.routes: dict[int, Route] = {}
        self.has_room = budget > 0  # until a route is turned away
        self._bytes_left = budget
        self._counted: dict[int, int] = {}

    def offer(self, index: int, route: Route) -> None:
        """Keep a route if it fits at its present size, and otherwise drop it."""
        self.routes.pop(index, None)
        self._bytes_left += self._counted.pop(index, 0)
        if not self._bytes_left or route.nbytes > self._bytes_left:
            self.has_room = False
            return
        self.routes[index] = route
        self._counted[index] = route.nbytes
        self._bytes_left -= self._counted[index]


def observe(prepared: PreparedSegments, readout: Readout, mapmaker: Mapmaker) -> NDArray:
    """Filter and map what a `readout` gives, and return the maps (nmaps, npix, ncomp, lanes) in µK.

    The `mapmaker` is a new one, for as many lanes as the readout has.
    """
    for segment, steps in prepared.segments:
        blocks = divided(range(readout.lanes), readout.choose_width(segment, mapmaker))
        at_once = _blocks_at_once(segment, steps, readout)
        for first in range(0, len(blocks), at_once):
            passes = _Passes(prepared, segment, steps, readout, blocks[first : first + at_once])
            for channel, lanes, tod in passes.filtered(mapmaker):
                mapmaker.add_samples(channel.stream, channel.pointing, tod, lanes.start)
    return mapmaker.solve()


def _blocks_at_once(segment: Segment, steps: Sequence[ArrayStep], readout: Readout) -> int:
    """Return for how many blocks of realisations a segment's common modes and atmosphere fit in HELD_BYTES."""
    terms = sum(step.filter.terms for step in steps if isinstance(step.filter, CommonMode))
    block_bytes = readout.held_bytes(segment) + 8 * WIDTH * terms * segment.length
    if not block_bytes:
        return readout.lanes
    return max(1, int(HELD_BYTES // block_bytes))


class _Passes:
    """The passes over one segment's detectors, for some `blocks` of realisations. With no common mode there is one.

    The streams do not fit in memory together, so each common mode is fitted in a pass of its own. The pass of the last
    one also gives the samples, as if that mode removed nothing. All is linear, so a final pass filters minus its fit
    and gives that too, which saves making the samples once more.
    """

    def __init__(
        self,
        prepared: PreparedSegments,
        segment: Segment,
        steps: Sequence[ArrayStep],
        readout: Readout,
        blocks: Sequence[range],
    ) -> None:
        self._prepared = prepared
        self._segment = segment
        self._steps = steps
        self._readout = readout
        self._blocks = blocks
        self._by_route = members_by_route(segment.members, steps)
        self._fits: dict[int, CommonFit] = {}
        self._held: list[Route] = []  # the first routes through the steps after the last common mode

    def filtered(self, mapmaker: Mapmaker) -> Iterator[_Filtered]:
        """Yield all samples that are to be binned. What needs none goes straight to the `mapmaker`."""
        self._readout.begin(self._segment, self._blocks)
        modes = {index: step.filter for index, step in enumerate(self._steps) if isinstance(step.filter, CommonMode)}
        if not modes:
            yield from self._plain_pass(mapmaker)
            return
        last = max(modes)
        for index, mode in modes.items():
            yield from self._fitting_pass(index, mode, gives_samples=index == last)
        yield from self._removing_pass(last)

    def _routes(self, stop: int | None = None, first: int = 0) -> Iterator[Route]:
        """Yield the routes from the `first` on, through the steps before `stop`."""
        return self._prepared.routes(self._segment, self._by_route[first:], self._steps[:stop], self._fits)

    def _samples(self, route: Route, block: range) -> list[NDArray | None]:
        """Return the samples of the channels that leave a route."""
        return route([self._readout.samples(channel, block) for channel in route.entering], block)

    def _plain_pass(self, mapmaker: Mapmaker) -> Iterator[_Filtered]:
        """Yield the samples after all steps, none of which is a common mode."""
        for route in self._routes():
            self._readout.take_shortcuts(route, mapmaker)
            for block in self._blocks:
                tods = self._samples(route, block)
                for lanes, noise in self._readout.filtered_noise(block):
                    if tods[0] is not None and tods[0].shape == noise.shape:
                        tods[0] += noise
                    else:
                        yield route.leaving[0], lanes, noise
                yield from _leaving(route, block, tods)

    def _fitting_pass(self, index: int, mode: CommonMode, *, gives_samples: bool) -> Iterator[_Filtered]:
        """Fit the common mode that is step `index`. If asked, yield the samples after all steps but that one."""
        fit = CommonFit(mode.bases([member for members in self._by_route for member in members]))
        room = HELD_ROUTE_BYTES
        for route in self._routes(index):
            channels = route.leaving
            slots = self._steps[index].slots(channels)
            stretches = {number: fit.weigh(channels[number], slot) for number, slot in slots.items()}
            rest = route.through(self._steps, index + 1, len(self._steps)) if gives_samples else None
            for block in self._blocks:
                tods = self._samples(route, block)
                for number, slot in slots.items():
                    fit.add(channels[number], slot, block, stretches[number], np.asarray(tods[number]))
                if rest is not None:
                    yield from _leaving(rest, block, rest(tods, block))
            if rest is not None and room > 0:
                self._held.append(rest)
                room -= rest.nbytes
        fit.solve()
        self._fits[index] = fit

    def _removing_pass(self, index: int) -> Iterator[_Filtered]:
        """Yield minus the common mode that is step `index`, after the steps that follow it."""
        fit = self._fits[index]
        others = self._routes(index, len(self._held))
        for rest in chain(self._held, (route.through(self._steps, index + 1, len(self._steps)) for route in others)):
            channels = rest.entering
            slots = self._steps[index].slots(channels)
            for block in self._blocks:
                tods: list[NDArray | None] = [None] * len(channels)
                for number, slot in slots.items():
                    if rest.chains:
                        tods[number] = fit.filtered_negative(channels[number], slot, block, rest.chains[number])
                    else:
                        tods[number] = fit.negative(channels[number], slot, block)
                yield from _leaving(rest, block, tods if rest.chains else rest(tods, block))


def _leaving(route: Route, block: range, tods: Sequence[NDArray | None]) -> Iterator[_Filtered]:
    """Yield each channel that leaves a route with its samples, unless those are None."""
    for channel, tod in zip(route.leaving, tods, strict=True):
        if tod is not None:
            yield channel, block, tod
