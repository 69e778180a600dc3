"""The paths that lead to each channel of an array, through its steps.

All steps are linear. So a channel's samples are a sum over *paths*, each of which takes what a detector reads of the
sky, or a common mode, through some filters that act on one stream at a time.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import NO_RESPONSE, Pointing
from cmbmaster.mapmaking.arrays.channels import Channel, Member, Segment
from cmbmaster.mapmaking.arrays.common_mode import CommonMode
from cmbmaster.mapmaking.arrays.demodulation import Demodulation, Demodulator, polarisation_phase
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
    """One field of the sky as it is read along a `pointing`, through a `beam` and with a `gain`, before `operations`.

    The `response` (2, samples) is NO_RESPONSE for T.
    """

    pointing: Pointing
    response: NDArray
    beam: int
    gain: float
    operations: Operations


class Tracer:
    """Follows the detectors of a `segment` through its `steps`. Iterating gives the endings of each route in turn."""

    def __init__(self, segment: Segment, steps: Sequence[ArrayStep]) -> None:
        self._segment = segment
        self._routes = members_by_route(segment.members, steps)
        members = [member for route in self._routes for member in route]
        self._groups: list[list[ArrayStep]] = []  # of one step, unless they take one stream at a time
        for on_one_stream, neighbours in groupby(steps, lambda step: isinstance(step.filter, Filter)):
            group = list(neighbours)
            self._groups += [group] if on_one_stream else [[step] for step in group]
        self._delay_common_modes(members)

        self._bases = {}
        for index, (step, *_) in enumerate(self._groups):
            if isinstance(step.filter, CommonMode):
                self._bases[index] = step.filter.bases(members)
        self._chains: list[Chain] = []  # the last to be used comes last
        self._demodulator: Demodulator | None = None

    def _delay_common_modes(self, members: Sequence[Member]) -> None:
        """Move common modes behind the filters that follow them, if all `members` undergo those alike.

        One then acts across detectors and the others along time, so their order does not matter. A common mode is
        quicker as the last, as it then need not be summed over the time in which a strip is not in the focal plane.
        """
        groups = list(self._groups)
        for index in range(1, len(groups)):
            place = index
            while place and isinstance(groups[place][0].filter, Filter) and _is_common(groups[place - 1]):
                groups[place - 1], groups[place] = groups[place], groups[place - 1]
                place -= 1
        if groups != self._groups and members:
            first = self._segment.read(members[0].index)
            if all(self._segment.read(member.index).moves_with(first) for member in members):
                self._groups = groups

    def __iter__(self) -> Iterator[list[Ending]]:
        for members in self._routes:
            yield list(self._endings(own_channels(self._segment, members)))

    def _endings(self, channels: list[Channel]) -> Iterator[Ending]:
        """Yield the endings of the route that these `channels` enter."""
        paths = [[Path(channel, 1.0)] for channel in channels]
        for index, steps in enumerate(self._groups):
            chosen = steps[0].filter
            if isinstance(chosen, Pairing):
                channels = chosen.channels(channels)
                a = [path.then(factor=0.5) for path in paths[0]]
                paths = [a + [path.then(factor=half) for path in paths[1]] for half in (0.5, -0.5)]
            elif isinstance(chosen, Demodulation):
                channels, paths = self._demodulated(channels[0], paths[0], chosen)
            elif isinstance(chosen, CommonMode):
                for number, slot in steps[0].slots(channels).items():
                    of_detector, basis = self._bases[index][channels[number].member]
                    mode = Mode(index, of_detector, slot)
                    yield Ending(channels[number], paths[number], mode, basis)
                    paths[number] = [*paths[number], Path(mode, -basis)]
            else:
                paths = [self._filtered(channel, own, steps) for channel, own in zip(channels, paths, strict=True)]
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

        phase = 2 * complex(polarisation_phase(channel))
        real = band(1, phase.real) + band(2, -phase.imag)
        imaginary = band(1, phase.imag) + band(2, phase.real)
        return demodulator.channels(channel), [band(0, 1.0), real, imaginary]


def _is_common(steps: Sequence[ArrayStep]) -> bool:
    return isinstance(steps[0].filter, CommonMode)


def readings(paths: Sequence[Path], ncomp: int) -> Iterator[Reading]:
    """Yield what some `paths` read of a sky of `ncomp` components.

    The paths of a pair are joined where they can be, and what cancels between them is left out.
    """
    alike: dict[tuple[Any, ...], list[tuple[Pointing, float]]] = defaultdict(list)
    for source, factor, operations in paths:
        if isinstance(source, Channel) and factor * source.member.stream.gain != 0:
            pointing, stream = source.pointing, source.member.stream
            key = operations, stream.beam, pointing.run_pixels.tobytes(), pointing.run_ends.tobytes()
            alike[key].append((pointing, float(factor) * stream.gain))

    for (operations, beam, *_), sources in alike.items():
        pointing, first_gain = sources[0]
        of_t = sum(gain for _, gain in sources)
        if of_t:
            yield Reading(pointing, NO_RESPONSE, beam, of_t, operations)
        if ncomp == 1:
            continue

        # With its size apart, the response is mostly the very one that the channel is binned with.
        size = sum(abs(gain) for _, gain in sources)
        response = pointing.response * np.float32(first_gain / size)
        for other, gain in sources[1:]:
            response += other.response * np.float32(gain / size)
        if response.max() > _CANCELLED or response.min() < -_CANCELLED:
            yield Reading(pointing, response, beam, size, operations)
