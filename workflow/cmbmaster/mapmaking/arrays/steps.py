"""The filters in order, and the route of one detector, or of one pair, through them.

A segment's streams do not fit in memory together. So they go through the steps one *route* at a time: a detector alone,
or the two of a pair if any step is a `Pairing`. Only a common mode joins the routes, and it is fitted beforehand.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.mapmaking.arrays.channels import Channel, Member, Segment
from cmbmaster.mapmaking.arrays.common_mode import CommonFit, CommonMode
from cmbmaster.mapmaking.arrays.demodulation import Demodulation
from cmbmaster.mapmaking.arrays.pairs import Pairing
from cmbmaster.mapmaking.chains import FilterChain
from cmbmaster.mapmaking.filters import Filter

# A prepared step. It takes each channel's samples, or None for zeros, and the block of realisations that they hold.
_Operation = Callable[[list[Any], Hashable], list[Any]]


@dataclass(frozen=True)
class ArrayStep:
    """One of an array's filters. It acts on the channels of some `fields`, "T" or "QU", or on all if that is None."""

    filter: Filter | CommonMode | Pairing | Demodulation
    fields: str | None = None

    def reaches(self, channel: Channel) -> bool:
        """Return whether the step acts on a channel."""
        return self.fields in (None, channel.fields)

    def slots(self, channels: Sequence[Channel]) -> dict[int, int]:
        """Return, by the index of each of a route's channels that the step reaches, its slot in a `CommonFit`.

        Detectors' own channels are all of one kind. After pairing or demodulation, each index is a kind of its own.
        """
        slots = {}
        for index, channel in enumerate(channels):
            if self.reaches(channel):
                slots[index] = index if channel.fields else 0
        return slots


def members_by_route(members: Sequence[Member], steps: Sequence[ArrayStep]) -> Sequence[tuple[Member, ...]]:
    """Return the detectors of each route: pairs if one of the `steps` is a `Pairing`, and otherwise each alone."""
    for step in steps:
        if isinstance(step.filter, Pairing):
            return step.filter.pairs(members)
    return [(member,) for member in members]


class Route:
    """Takes the samples of one detector, or of one pair, through some of an array's steps.

    Parameters
    ----------
    entering
        The channels whose samples it takes.
    fits
        The solved fit of each step that is a common mode, by the step's index.
    prepared
        What the route before has prepared for each step, which this one mostly can use. It is updated.
    keeps_gaps
        As for `FilterChain`.

    Attributes
    ----------
    leaving
        The channels whose samples it gives. A new route has no steps, so they are those that enter.
    chains
        Each channel's filters, if every step takes one channel at a time. Otherwise it is empty.
    """

    def __init__(
        self,
        entering: list[Channel],
        fits: Mapping[int, CommonFit],
        prepared: dict[Hashable, Any],
        *,
        keeps_gaps: bool = False,
    ) -> None:
        self.entering = entering
        self.leaving = entering
        self._fits = fits
        self._prepared = prepared
        self.chains: list[FilterChain] = []
        self._keeps_gaps = keeps_gaps
        self._operations: list[_Operation] = []
        self._all_chains: list[FilterChain] = []

    @property
    def nbytes(self) -> int:
        """About the memory of the pointing and of what the filters have prepared so far."""
        if self._all_chains:
            return sum(chain.nbytes for chain in self._all_chains)
        return sum(channel.pointing.response.nbytes for channel in self.leaving)

    def through(self, steps: Sequence[ArrayStep], start: int, stop: int) -> "Route":
        """Return a new route that takes the channels which leave this one through `steps[start:stop]`."""
        route = Route(self.leaving, self._fits, self._prepared, keeps_gaps=self._keeps_gaps)
        indices = range(len(steps))[start:stop]
        if all(isinstance(steps[index].filter, Filter) for index in indices):
            route.chains = route._add_chains(steps, tuple(indices))
            return route

        for on_one_stream, neighbours in groupby(indices, key=lambda index: isinstance(steps[index].filter, Filter)):
            if on_one_stream:
                route._add_chains(steps, tuple(neighbours))
            else:
                for index in neighbours:
                    route._add_joint_step(steps[index], index)
        return route

    def __call__(self, tods: list[Any], block: Hashable) -> list[NDArray | None]:
        """Return the samples of the leaving channels, from those of the entering ones, which may be overwritten.

        Each is (samples, lanes) for a `block` of realisations. None stands for zeros, and stays None.
        """
        for operation in self._operations:
            tods = operation(tods, block)
        return tods

    def _add_joint_step(self, step: ArrayStep, index: int) -> None:
        """Append a step that only arrays have: one that joins channels, or parts them."""
        chosen = step.filter
        channels = self.leaving
        if isinstance(chosen, Pairing):
            self.leaving = chosen.channels(channels)
            self._operations.append(lambda tods, block: chosen(tods))
        elif isinstance(chosen, Demodulation):
            demodulator = chosen.prepare(channels[0].pointing, earlier=self._prepared.get(index))
            self._prepared[index] = demodulator
            self.leaving = demodulator.channels(channels[0])
            self._operations.append(lambda tods, block: demodulator(channels[0], tods[0]))
        else:
            self._operations.append(partial(_less_common_mode, self._fits[index], step, channels))

    def _add_chains(self, steps: Sequence[ArrayStep], indices: tuple[int, ...]) -> list[FilterChain]:
        """Append the steps with these `indices`, which take one stream at a time, and return each channel's chain."""
        chains = []
        for channel in self.leaving:
            filters: Any = tuple(steps[index].filter for index in indices if steps[index].reaches(channel))
            if channel.count > 1:
                _require_below_nyquist(filters, channel.pointing.sample_rate_hz)
            key = indices, channel.fields
            chain = FilterChain(filters, channel.pointing, earlier=self._prepared.get(key), keeps_gaps=self._keeps_gaps)
            self._prepared[key] = chain
            chains.append(chain)
        self._operations.append(partial(_filtered, chains))
        self._all_chains += chains
        return chains


def own_channels(segment: Segment, members: Sequence[Member]) -> list[Channel]:
    """Return the channels of a route's detectors before any step. The two of a pair are flagged wherever either is."""
    pointings = [segment.read(member.index) for member in members]
    if len(pointings) == 2 and not pointings[0].has_flags_of(pointings[1]):
        good = pointings[0].good & pointings[1].good
        pointings = [pointing.flagged(good) for pointing in pointings]
    return [
        Channel(member, pointing, member.stream.weight, member.stream.maps)
        for member, pointing in zip(members, pointings, strict=True)
    ]


def final_channels(segment: Segment, separation: Sequence[ArrayStep]) -> Iterator[tuple[Sequence[Member], Channel]]:
    """Yield each channel that is binned of a segment, after the detectors that it comes from. No samples are read.

    `separation` holds the step that parts T from Q and U, or is empty. No other step changes what the channels are.
    """
    prepared: dict[Hashable, Any] = {}
    for members in members_by_route(segment.members, separation):
        for channel in Route(own_channels(segment, members), {}, prepared).through(separation, 0, 1).leaving:
            yield members, channel


def _require_below_nyquist(filters: Sequence[Filter], sample_rate_hz: float) -> None:
    """Refuse a Fourier filter at a frequency that the few samples which demodulation keeps cannot hold."""
    for each in filters:
        frequency_hz = getattr(each, "cutoff_hz", getattr(each, "frequency_hz", 0))
        if frequency_hz > sample_rate_hz / 2:
            raise InputError(
                f"filters: {frequency_hz:g} Hz is above the {sample_rate_hz / 2:.3g} Hz that demodulate leaves. "
                "Lower it, or list that filter before demodulate."
            )


def _filtered(chains: Sequence[FilterChain], tods: list[Any], block: Hashable) -> list[Any]:
    """Apply each channel's chain to its samples."""
    return [None if tod is None else chain(tod) for chain, tod in zip(chains, tods, strict=True)]


def _less_common_mode(
    fit: CommonFit, step: ArrayStep, channels: Sequence[Channel], tods: list[Any], block: Hashable
) -> list[Any]:
    """Subtract a solved common mode, in place, from the samples of the channels that its step reaches."""
    for index, slot in step.slots(channels).items():
        tods[index] += fit.negative(channels[index], slot, block)
    return tods
