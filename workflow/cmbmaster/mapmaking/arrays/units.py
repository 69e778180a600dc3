"""A detector, or a pair, on its way through a segment's filters."""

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

Operation = Callable[[list[Any], Hashable], list[Any]]  # on each channel's samples, for a block of realisations


@dataclass(frozen=True)
class ArrayStep:
    """A filter, for the channels of some `fields` or for all."""

    filter: Filter | CommonMode | Pairing | Demodulation
    fields: str | None = None

    def reaches(self, channel: Channel) -> bool:
        return self.fields in (None, channel.fields)


def grouped(members: Sequence[Member], steps: Sequence[ArrayStep]) -> Sequence[tuple[Member, ...]]:
    """The members of each unit."""
    pairing = next((step.filter for step in steps if isinstance(step.filter, Pairing)), None)
    return pairing.pairs(members) if pairing else [(each,) for each in members]


class Unit:
    """Takes the samples of its `sources` to those of its `channels`. Samples that are None are zero, and stay so.

    Parameters
    ----------
    fits
        The solved fit of each step that is a common mode, by its index.
    shared
        What the unit before has prepared, which this one mostly can use. It is updated.
    vectors
        Whether samples come as float32 (samples, WIDTH), and not as float64.
    """

    def __init__(
        self, sources: list[Channel], fits: Mapping[int, CommonFit], shared: dict[Hashable, Any], *, vectors: bool
    ) -> None:
        self.sources = self.channels = sources
        self._fits, self._shared, self._vectors = fits, shared, vectors
        self._operations: list[Operation] = []

    @classmethod
    def of(
        cls,
        segment: Segment,
        members: Sequence[Member],
        fits: Mapping[int, CommonFit],
        shared: dict[Hashable, Any],
        *,
        vectors: bool,
    ) -> "Unit":
        """With no filters yet. The two of a pair are flagged wherever either is."""
        pointings = [segment.read(each.index) for each in members]
        if len(pointings) == 2 and not pointings[0].has_flags_of(pointings[1]):
            pointings = [each.flagged(pointings[0].good & pointings[1].good) for each in pointings]
        sources = [
            Channel(each, own, each.stream.weight, each.stream.maps)
            for each, own in zip(members, pointings, strict=True)
        ]
        return cls(sources, fits, shared, vectors=vectors)

    def through(self, steps: Sequence[ArrayStep], start: int, stop: int) -> "Unit":
        """Another, which takes this one's channels through the `steps` from `start` up to `stop`."""
        unit = Unit(self.channels, self._fits, self._shared, vectors=self._vectors)
        numbered = list(enumerate(steps))[start:stop]
        for _, run in groupby(numbered, key=lambda each: isinstance(each[1].filter, Filter) or str(each[0])):
            unit._add(*zip(*run, strict=True))
        return unit

    def _add(self, numbers: tuple[int, ...], steps: Sequence[ArrayStep]) -> None:
        """One step, or several that each take one stream at a time."""
        step, channels = steps[0], self.channels
        if isinstance(pairing := step.filter, Pairing):
            self.channels = pairing.channels(channels)
            self._operations.append(lambda tods, block: pairing(tods))
        elif isinstance(step.filter, Demodulation):
            lock_in = step.filter.prepare(channels[0].pointing, self._shared.get(numbers))
            self._shared[numbers], self.channels = lock_in, lock_in.channels(channels[0])
            self._operations.append(lambda tods, block: lock_in(channels[0], tods[0], vectors=self._vectors))
        elif isinstance(step.filter, CommonMode):
            self._operations.append(partial(_subtracted, self._fits[numbers[0]], step, channels))
        else:
            self._operations.append(partial(_filtered, list(self._chains(numbers, steps)), self._vectors))

    def _chains(self, numbers: Hashable, steps: Sequence[ArrayStep]) -> Iterator[FilterChain]:
        for channel in self.channels:
            filters: Any = tuple(step.filter for step in steps if step.reaches(channel))
            if channel.count > 1:
                _require_held(filters, channel.pointing.sample_rate_hz)
            key = numbers, channel.fields
            self._shared[key] = FilterChain(filters, channel.pointing, self._shared.get(key), keeps_gaps=False)
            yield self._shared[key]

    def __call__(self, tods: list[Any], block: Hashable) -> list[NDArray | None]:
        """The samples `tods` may be overwritten."""
        for operation in self._operations:
            tods = operation(tods, block)
        return tods


def slots(step: ArrayStep, channels: Sequence[Channel]) -> dict[int, int]:
    """By the index of each channel that a common mode reaches, its slot in the fit."""
    return {index: index if each.fields else 0 for index, each in enumerate(channels) if step.reaches(each)}


def _require_held(filters: Sequence[Filter], sample_rate_hz: float) -> None:
    """Demodulation keeps few samples."""
    for each in filters:
        if (frequency := getattr(each, "cutoff_hz", getattr(each, "frequency_hz", 0))) > sample_rate_hz / 2:
            raise InputError(
                f"filters: {frequency:g} Hz is above the {sample_rate_hz / 2:.3g} Hz that demodulate leaves. "
                "Lower it, or list that filter before demodulate."
            )


def _filtered(chains: Sequence[FilterChain], vectors: bool, tods: list[Any], block: Hashable) -> list[Any]:
    return [tod if tod is None else chain(tod, vectors=vectors) for chain, tod in zip(chains, tods, strict=True)]


def _subtracted(
    fit: CommonFit, step: ArrayStep, channels: Sequence[Channel], tods: list[Any], block: Hashable
) -> list[Any]:
    for index, slot in slots(step, channels).items():
        tods[index] += fit.negative(channels[index], slot, block)
    return tods
