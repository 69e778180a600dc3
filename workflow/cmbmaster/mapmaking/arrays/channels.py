"""The detectors in one segment, and the channels that go through the filters.

A *channel* is one series of samples that is filtered and binned. At first each detector's stream is one. Pairing or
demodulation then makes new channels, which hold T alone, or Q and U alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from cmbmaster.instrument.boresight import Boresight, Mount
from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking.streams import Stream


@dataclass(frozen=True, eq=False)
class Member:
    """One detector in one segment.

    Attributes
    ----------
    index, stream
        The index of the detector's stream among the job's, and that stream's settings.
    mount
        The detector's place in the focal plane, if that is known.
    """

    index: int
    stream: Stream
    mount: Mount | None

    def group_among(self, globs: Sequence[str]) -> int:
        """Return the index of the first pattern that the detector's name matches. One of them must."""
        return next(number for number, glob in enumerate(globs) if fnmatchcase(self.stream.detector, glob))


@dataclass(frozen=True, eq=False)
class Segment:
    """The detectors that observe during one unbroken stretch of time.

    Attributes
    ----------
    name, length
        The segment's name, and the number of samples in its longest stream.
    members
        The detectors.
    read
        Gives the pointing of the stream with some `Member.index`.
    boresight
        Gives the orientation of the focal plane.
    """

    name: str
    length: int
    members: list[Member]
    read: Callable[[int], Pointing]
    boresight: Callable[[], Boresight]


@dataclass(frozen=True, eq=False)
class Channel:
    """Where one series of samples comes from, and how it is binned. The samples themselves are kept apart.

    Attributes
    ----------
    member
        The detector that the samples come from, or the first of a pair.
    pointing, weight, maps
        Where the samples go, the weight of each, and the indices of their maps.
    fields
        "T" or "QU" if the samples count for those alone.
    count
        How many of the detectors' own samples each one stands for.
    """

    member: Member
    pointing: Pointing
    weight: float
    maps: tuple[int, ...]
    fields: str | None = None
    count: int = 1

    @property
    def stream(self) -> Stream:
        """The settings with which the samples are binned."""
        if self.fields is None:
            return self.member.stream
        return replace(self.member.stream, weight=self.weight, maps=self.maps, fields=self.fields)
