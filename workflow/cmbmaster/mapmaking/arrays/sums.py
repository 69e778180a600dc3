"""From an array's segments to the sums Pᵀ W F d. The data and every realisation go this way."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.mapmaking.arrays.channels import Channel, Member, Segment
from cmbmaster.mapmaking.arrays.common_mode import CommonFit, CommonMode
from cmbmaster.mapmaking.arrays.readouts import Readout
from cmbmaster.mapmaking.arrays.steps import ArrayStep, Route, members_by_route, own_channels
from cmbmaster.mapmaking.binned import BinnedMaps, identities
from cmbmaster.mapmaking.kernels import divided
from cmbmaster.numerics.simd import WIDTH

HELD_BYTES = 600 << 20  # of fits and atmosphere. Beyond this a segment's realisations take turns

_Filtered = tuple[Channel, range, NDArray]  # a channel, a block of realisations, and their samples (samples, lanes)


def binned_sums(
    segments: Iterable[tuple[Segment, Sequence[ArrayStep]]], readout: Readout, shape: Sequence[int]
) -> NDArray:
    """Filter and bin an array's samples, and return the undivided sums (nmaps, npix, ncomp, lanes).

    Parameters
    ----------
    segments
        Each segment, with the steps that it goes through.
    readout
        Gives the unfiltered samples of the data, or of `lanes` realisations.
    shape
        The (nmaps, npix, ncomp) of the maps.
    """
    nmaps, npix, ncomp = shape
    of_all = BinnedMaps(identities(nmaps, npix, ncomp), readout.lanes)
    of_t_alone = BinnedMaps(identities(nmaps, npix, 1), readout.lanes)
    blocks = divided(range(readout.lanes), WIDTH)

    separated = False
    for segment, steps in segments:
        at_once = _blocks_at_once(segment, steps, readout)
        for first in range(0, len(blocks), at_once):
            for channel, block, tod in _Passes(segment, steps, readout, blocks[first : first + at_once]):
                separated |= channel.fields is not None
                sums = of_t_alone if channel.fields == "T" else of_all
                stream = replace(channel.member.stream, weight=channel.weight, maps=channel.maps)
                if readout.vectors:
                    sums.add_vectors(stream, channel.pointing, tod, block.start)
                else:
                    sums.add_samples(stream, channel.pointing, tod, block.start)

    total = of_all.solve()
    if separated:  # what the channels of Q and U added to T does not count
        total[:, :, :1] = of_t_alone.solve()
    return total


def _blocks_at_once(segment: Segment, steps: Sequence[ArrayStep], readout: Readout) -> int:
    """Return for how many blocks of realisations a segment's common modes and atmosphere fit in HELD_BYTES."""
    terms = sum(step.filter.terms for step in steps if isinstance(step.filter, CommonMode))
    block_bytes = 1 + readout.held_bytes(segment) + 8 * WIDTH * terms * segment.length
    return max(1, int(HELD_BYTES // block_bytes))


class _Passes:
    """The passes over one segment's detectors, for some `blocks` of realisations. Iterating gives all that is binned.

    The streams do not fit in memory together, so each common mode is fitted in a pass of its own. The pass of the last
    one also gives the samples, as if that mode removed nothing. All is linear, so a final pass filters minus its fit
    and gives that too, which saves making the samples once more.
    """

    def __init__(self, segment: Segment, steps: Sequence[ArrayStep], readout: Readout, blocks: Sequence[range]) -> None:
        self._segment = segment
        self._steps = steps
        self._readout = readout
        self._blocks = blocks
        self._members_by_route = members_by_route(segment.members, steps)
        self._fits: dict[int, CommonFit] = {}
        self._prepared: dict[Hashable, Any] = {}

    def __iter__(self) -> Iterator[_Filtered]:
        self._readout.begin(self._segment, self._blocks)
        modes = {index: step.filter for index, step in enumerate(self._steps) if isinstance(step.filter, CommonMode)}
        if not modes:
            yield from self._plain_pass()
            return
        last = max(modes)
        for index, mode in modes.items():
            yield from self._fitting_pass(index, mode, gives_samples=index == last)
        yield from self._removing_pass(last)

    def _routes(self, stop: int) -> Iterator[Route]:
        """Yield each detector's or pair's route through the steps before `stop`."""
        for members in self._members_by_route:
            channels = own_channels(self._segment, members)
            start = Route(channels, self._fits, self._prepared, vectors=self._readout.vectors)
            yield start.through(self._steps, 0, stop)

    def _samples(self, route: Route, block: range) -> list[NDArray | None]:
        """Return the samples of the channels that leave a route."""
        return route([self._readout.samples(channel, block) for channel in route.entering], block)

    def _plain_pass(self) -> Iterator[_Filtered]:
        """Yield the samples after all steps, none of which is a common mode."""
        for route in self._routes(len(self._steps)):
            for block in self._blocks:
                yield from _leaving(route, block, self._samples(route, block))

    def _fitting_pass(self, index: int, mode: CommonMode, *, gives_samples: bool) -> Iterator[_Filtered]:
        """Fit the common mode that is step `index`. If asked, yield the samples after all steps but that one."""
        members = [member for of_route in self._members_by_route for member in of_route]
        fit = CommonFit(mode.bases(members), vectors=self._readout.vectors)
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
        fit.solve()
        self._fits[index] = fit

    def _removing_pass(self, index: int) -> Iterator[_Filtered]:
        """Yield minus the common mode that is step `index`, after the steps that follow it."""
        for route in self._routes(index):
            channels = route.leaving
            slots = self._steps[index].slots(channels)
            rest = route.through(self._steps, index + 1, len(self._steps))
            for block in self._blocks:
                tods: list[NDArray | None] = [None] * len(channels)
                for number, slot in slots.items():
                    tods[number] = self._fits[index].negative(channels[number], slot, block)
                yield from _leaving(rest, block, rest(tods, block))


def _leaving(route: Route, block: range, tods: Sequence[NDArray | None]) -> Iterator[_Filtered]:
    """Yield each channel that leaves a route with its samples, unless those are None."""
    for channel, tod in zip(route.leaving, tods, strict=True):
        if tod is not None:
            yield channel, block, tod


def final_channels(segment: Segment, separation: Sequence[ArrayStep]) -> Iterator[tuple[Sequence[Member], Channel]]:
    """Yield each channel that is binned of a segment, after the detectors that it comes from. No samples are read.

    `separation` holds the step that parts T from Q and U, or is empty. No other step changes what the channels are.
    """
    prepared: dict[Hashable, Any] = {}
    for members in members_by_route(segment.members, separation):
        start = Route(own_channels(segment, members), {}, prepared, vectors=False)
        for channel in start.through(separation, 0, 1).leaving:
            yield members, channel
