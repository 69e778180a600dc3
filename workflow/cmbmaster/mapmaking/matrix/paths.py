"""The paths that lead to each channel of an array, through its steps.

All steps are linear. So a channel's samples are a sum over *paths*, each of which takes what a detector reads of the
sky, or a common mode, through some filters that act on one stream at a time.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import NO_RESPONSE, Pointing
from cmbmaster.mapmaking.arrays.channels import Channel, Segment
from cmbmaster.mapmaking.arrays.common_mode import CommonMode
from cmbmaster.mapmaking.arrays.demodulation import Demodulation, Demodulator, _polarisation_phase
from cmbmaster.mapmaking.arrays.pairs import Pairing
from cmbmaster.mapmaking.arrays.steps import ArrayStep, members_by_route, own_channels
from cmbmaster.mapmaking.filters import Filter, FourierFilter
from cmbmaster.mapmaking.matrix.forms import Band, Chain, Operations

_KEPT_CHAINS = 16  # that later detectors may share
_CANCELLED = 3e-7  # a few roundings of a float32 response. What is left of a pair's below this is taken as zero


class Mode(NamedTuple):
    """One fit of a common mode: the index of its `step`, its `group` of detectors, and its `slot`."""

    step: int
    group: int
    slot: int


class Path(NamedTuple):
    """Takes a `source` times a `factor` through some `operations`.

    The source is a detector's own channel, or a common mode, whose k terms then have a factor (k,) each.
    """

    source: Channel | Mode
    factor: float | NDArray
    operations: Operations = ()

    def then(self, *operations: Chain | Band, factor: float = 1.0) -> "Path":
        """Return the path that goes on through more operations, with a further factor."""
        return Path(self.source, self.factor * factor, self.operations + operations)


@dataclass(frozen=True, eq=False)
class Ending:
    """A `channel` where it is binned, or else where it enters the fit of a `mode`, whose terms it has as `basis`."""

    channel: Channel
    paths: list[Path]
    mode: Mode | None = None
    basis: NDArray | None = None


class Reading(NamedTuple):
    """One field of the sky as it is read along a `pointing`, and then goes through some `operations`.

    The `response` (2, samples) is NO_RESPONSE for T. The `factors` (term,) are on the terms of the beams.
    """

    pointing: Pointing
    response: NDArray
    factors: NDArray
    operations: Operations


class Tracer:
    """Follows the detectors of a `segment` through its `steps`. Iterating gives the endings of each route in turn."""

    def __init__(self, segment: Segment, steps: Sequence[ArrayStep]) -> None:
        self._segment = segment
        self._steps = steps
        self._routes = members_by_route(segment.members, steps)
        members = [member for route in self._routes for member in route]
        modes = {index: step.filter for index, step in enumerate(steps) if isinstance(step.filter, CommonMode)}
        self._bases = {index: mode.bases(members) for index, mode in modes.items()}
        self._chains: list[Chain] = []  # the last to be used comes last
        self._demodulator: Demodulator | None = None

    def __iter__(self) -> Iterator[list[Ending]]:
        for members in self._routes:
            yield list(self._endings(own_channels(self._segment, members)))

    def _endings(self, channels: list[Channel]) -> Iterator[Ending]:
        """Yield the endings of the route that these `channels` enter."""
        paths = [[Path(channel, 1.0)] for channel in channels]
        for on_one_stream, group in groupby(enumerate(self._steps), lambda each: isinstance(each[1].filter, Filter)):
            if on_one_stream:
                steps = [step for _, step in group]
                paths = [self._filtered(*each, steps) for each in zip(channels, paths, strict=True)]
                continue
            for index, step in group:
                if isinstance(step.filter, Pairing):
                    channels = step.filter.channels(channels)
                    a = [path.then(factor=0.5) for path in paths[0]]
                    paths = [a + [path.then(factor=half) for path in paths[1]] for half in (0.5, -0.5)]
                elif isinstance(step.filter, Demodulation):
                    channels, paths = self._demodulated(channels[0], paths[0], step.filter)
                else:
                    for number, slot in step.slots(channels).items():
                        in_group, basis = self._bases[index][channels[number].member]
                        mode = Mode(index, in_group, slot)
                        yield Ending(channels[number], paths[number], mode, basis)
                        paths[number] = [*paths[number], Path(mode, -basis)]
        for channel, own in zip(channels, paths, strict=True):
            yield Ending(channel, own)

    def _chain(self, filters: tuple[Filter, ...], pointing: Pointing, *, fills: bool) -> Chain:
        """Return the chain of some filters. It is that of an earlier stream, if the filters see no difference."""
        for chain in reversed(self._chains):
            if chain.filters == filters and chain.fills == fills and pointing.moves_with(chain.pointing):
                self._chains.remove(chain)
                break
        else:
            chain = Chain(filters, pointing.reading(NO_RESPONSE), fills)
        self._chains = [*self._chains[-_KEPT_CHAINS:], chain]
        return chain

    def _filtered(self, channel: Channel, paths: list[Path], steps: Sequence[ArrayStep]) -> list[Path]:
        """Return a channel's paths after `steps` that take one stream at a time."""
        filters = tuple(step.filter for step in steps if isinstance(step.filter, Filter) and step.reaches(channel))
        if not filters:
            return paths
        chain = self._chain(filters, channel.pointing, fills=any(isinstance(each, FourierFilter) for each in filters))
        return [path.then(chain) for path in paths]

    def _demodulated(
        self, channel: Channel, paths: list[Path], demodulation: Demodulation
    ) -> tuple[list[Channel], list[list[Path]]]:
        """Return the three channels that a detector's becomes, and the paths of each."""
        demodulator = self._demodulator = demodulation.prepare(channel.pointing, earlier=self._demodulator)
        filling = self._chain((), channel.pointing, fills=True)

        def band(part: int, factor: float) -> list[Path]:
            return [path.then(filling, Band(demodulator, part), factor=factor) for path in paths]

        phase = 2 * complex(_polarisation_phase(channel))
        real = band(1, phase.real) + band(2, -phase.imag)
        imaginary = band(1, phase.imag) + band(2, phase.real)
        return demodulator.channels(channel), [band(0, 1.0), real, imaginary]


def readings(paths: Sequence[Path], factors: NDArray, ncomp: int) -> Iterator[Reading]:
    """Yield what some `paths` read of the sky. `factors` (beam, term) make each beam of the terms.

    The paths of a pair are joined where they can be, and what cancels between them is left out.
    """
    alike: dict[Hashable, list[tuple[Channel, float]]] = {}
    for source, factor, operations in paths:
        if isinstance(source, Channel):
            runs = source.pointing.run_pixels.tobytes(), source.pointing.run_ends.tobytes()
            alike.setdefault((operations, runs), []).append((source, float(factor) * source.member.stream.gain))

    for (operations, _), sources in alike.items():  # type: ignore[misc]
        pointing = sources[0][0].pointing
        of_t = sum(gain * factors[channel.member.stream.beam] for channel, gain in sources)
        if np.any(of_t):
            yield Reading(pointing, NO_RESPONSE, np.asarray(of_t), operations)
        if ncomp == 1:
            continue

        for beam in sorted({channel.member.stream.beam for channel, _ in sources}):
            own = [(each.pointing.response, gain) for each, gain in sources if each.member.stream.beam == beam]
            # With the size apart, the response is mostly the very one that the channel is binned with.
            size = sum(abs(gain) for _, gain in own)
            if size == 0:
                continue
            response = own[0][0] * np.float32(own[0][1] / size)
            for other, gain in own[1:]:
                response += other * np.float32(gain / size)
            if max(response.max(), -response.min()) > _CANCELLED:
                yield Reading(pointing, response, size * factors[beam], operations)
