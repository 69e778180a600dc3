"""From an array's segments to the sums Pᵀ W F d and Pᵀ W P. The data and every realisation go this way."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cmbmaster.mapmaking.arrays.channels import Channel, Member, Segment
from cmbmaster.mapmaking.arrays.common_mode import CommonFit, CommonMode
from cmbmaster.mapmaking.arrays.units import ArrayStep, Unit, grouped, slots
from cmbmaster.mapmaking.binned import BinnedMaps, identities
from cmbmaster.mapmaking.kernels import divided
from cmbmaster.numerics.simd import WIDTH

HELD_BYTES = 600 << 20  # of fits and atmosphere. Beyond this a segment's realisations take turns
Filtered = tuple[Channel, range, NDArray]  # with its block of realisations, and their samples


class Source(Protocol):
    """The unfiltered samples of `lanes` realisations: as float32 (samples, WIDTH) if `vectors`, and else as float64."""

    lanes: int
    vectors: bool

    def held_bytes(self, segment: Segment) -> float:
        """What it keeps for each block of realisations."""

    def begin(self, segment: Segment, blocks: Sequence[range]) -> None:
        """The next samples are those of this segment and of these blocks."""

    def samples(self, channel: Channel, block: range) -> NDArray:
        """A new array, which is the same whenever it is asked for."""


def binned_sums(
    segments: Iterable[tuple[Segment, Sequence[ArrayStep]]], source: Source, shape: Sequence[int]
) -> NDArray:
    """(nmaps, npix, ncomp, lanes), of which `shape` is the first three, from segments with their filters."""
    nmaps, npix, ncomp = shape
    joint, alone = (BinnedMaps(identities(nmaps, npix, each), source.lanes) for each in (ncomp, 1))
    blocks = divided(range(source.lanes), WIDTH)
    separated = False
    for segment, steps in segments:
        terms = sum(step.filter.terms for step in steps if isinstance(step.filter, CommonMode))
        at_once = max(1, int(HELD_BYTES // (1 + source.held_bytes(segment) + 8 * WIDTH * terms * segment.length)))
        for first in range(0, len(blocks), at_once):
            for channel, block, tod in _Passes(segment, steps, source, blocks[first : first + at_once]):
                separated |= channel.fields is not None
                sums = alone if channel.fields == "T" else joint
                stream = replace(channel.member.stream, weight=channel.weight, maps=channel.maps)
                (sums.add_vectors if source.vectors else sums.add_samples)(stream, channel.pointing, tod, block.start)
    total = joint.solve()
    if separated:
        total[:, :, :1] = alone.solve()
    return total


class _Passes:
    """Over one segment, for some `blocks` of realisations. Iterating gives all that is to be binned.

    Its streams do not fit into memory together, so each common mode takes a pass of its own. The pass of the last one
    bins the samples as if that removed nothing. All is linear, so its fit is then filtered and taken off by itself.
    """

    def __init__(self, segment: Segment, steps: Sequence[ArrayStep], source: Source, blocks: Sequence[range]) -> None:
        self._segment, self._steps, self._source, self._blocks = segment, steps, source, blocks
        self._groups = grouped(segment.members, steps)
        self._fits: dict[int, CommonFit] = {}
        self._shared: dict[Hashable, Any] = {}

    def __iter__(self) -> Iterator[Filtered]:
        self._source.begin(self._segment, self._blocks)
        modes = {number: step.filter for number, step in enumerate(self._steps) if isinstance(step.filter, CommonMode)}
        for number, mode in modes.items():
            yield from self._fitting(number, mode, binned=number == max(modes))
        yield from self._removing(max(modes)) if modes else self._plain()

    def _units(self, stop: int) -> Iterator[Unit]:
        """Prepared for the steps before `stop`."""
        for members in self._groups:
            unit = Unit.of(self._segment, members, self._fits, self._shared, vectors=self._source.vectors)
            yield unit.through(self._steps, 0, stop)

    def _samples(self, unit: Unit, block: range) -> list[NDArray | None]:
        return unit([self._source.samples(each, block) for each in unit.sources], block)

    def _plain(self) -> Iterator[Filtered]:
        for unit in self._units(len(self._steps)):
            for block in self._blocks:
                yield from _present(unit, block, self._samples(unit, block))

    def _fitting(self, number: int, mode: CommonMode, *, binned: bool) -> Iterator[Filtered]:
        fit = CommonFit(mode.bases([each for group in self._groups for each in group]), vectors=self._source.vectors)
        for unit in self._units(number):
            reached = slots(self._steps[number], unit.channels)
            stretches = {index: fit.weigh(unit.channels[index], slot) for index, slot in reached.items()}
            rest = unit.through(self._steps, number + 1, len(self._steps)) if binned else None
            for block in self._blocks:
                tods = self._samples(unit, block)
                for index, slot in reached.items():
                    fit.add(unit.channels[index], slot, block, stretches[index], np.asarray(tods[index]))
                if rest:
                    yield from _present(rest, block, rest(tods, block))
        fit.solve()
        self._fits[number] = fit

    def _removing(self, number: int) -> Iterator[Filtered]:
        for unit in self._units(number):
            reached = slots(self._steps[number], unit.channels)
            rest = unit.through(self._steps, number + 1, len(self._steps))
            for block in self._blocks:
                tods: list[NDArray | None] = [None] * len(unit.channels)
                for index, slot in reached.items():
                    tods[index] = self._fits[number].negative(unit.channels[index], slot, block)
                yield from _present(rest, block, rest(tods, block))


def _present(unit: Unit, block: range, tods: Sequence[NDArray | None]) -> Iterator[Filtered]:
    return ((channel, block, tod) for channel, tod in zip(unit.channels, tods, strict=True) if tod is not None)


def final_channels(segment: Segment, separation: Sequence[ArrayStep]) -> Iterator[tuple[Sequence[Member], Channel]]:
    """What is binned of a segment, after the step that parts T from Q and U if there is one; and whose it is."""
    shared: dict[Hashable, Any] = {}
    for members in grouped(segment.members, separation):
        for channel in Unit.of(segment, members, {}, shared, vectors=False).through(separation, 0, 1).channels:
            yield members, channel
