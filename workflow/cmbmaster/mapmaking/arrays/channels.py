"""The detectors of an array in one segment, and the channels that go through its filters.

A *channel* is one series of samples that is filtered and binned. At first each detector's stream is one. Pairing or
demodulation then makes new channels, which hold T alone, or Q and U alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from cmbmaster.instrument.boresight import Boresight, Mount
from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking.streams import Stream


@dataclass(frozen=True, eq=False)
class Member:
    """One detector of an array, in one segment.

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
    """The detectors of an array that are sampled together during one unbroken stretch of time.

    Attributes
    ----------
    name, length
        The segment's name, and its number of samples.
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
