"""A scan model's segments, read like time-ordered data."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.instrument.samples import Samples
from cmbmaster.instrument.scans.attitude import Attitude, pointing

_BLOCK = 8192  # samples at a time, so that the temporaries stay in cache


@dataclass(frozen=True)
class ScanSegment:
    """An unbroken stretch of a scan.

    Attributes
    ----------
    start_s, length
        When the segment starts, and its number of samples.
    attitude
        Gives the telescope's attitude at times (n,) in seconds, on the same clock as `start_s`.
    plan
        The numbers that belong to this segment and not to the whole scan. With the times, they tell whether a
        segment is still the same after the scan has been lengthened or its schedule edited.
    """

    start_s: float
    length: int
    attitude: Callable[[NDArray], Attitude]
    plan: tuple[float, ...] = ()


@dataclass(frozen=True)
class ScanSource:
    """A scan model as a `SampleSource` with pointing only. Each sample is placed at the middle of its interval.

    Attributes
    ----------
    sample_rate_hz, frame
        The rate of the samples, and the frame of their coordinates.
    schedule
        The segments by name, in time order.
    offsets_deg
        By name, each detector's place along the telescope's x axis and across it.
    """

    sample_rate_hz: float
    frame: str
    schedule: Mapping[str, ScanSegment]
    offsets_deg: Mapping[str, tuple[float, float]]
    # Caches of one entry each: the samples that were last read, and the attitudes of the last segment.
    _last: dict[tuple[object, ...], Samples] = field(default_factory=dict, init=False, repr=False, compare=False)
    _kept: dict[str, list[Attitude]] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def segments(self) -> tuple[str, ...]:
        """The names of the segments, in time order."""
        return tuple(self.schedule)

    def detectors(self, segment: str) -> tuple[str, ...]:
        """Return the names of the detectors, which are the same in every segment."""
        return tuple(self.offsets_deg)

    def length(self, segment: str, detector: str) -> int:
        """Return the number of samples in a segment, which is the same for every detector."""
        return self.schedule[segment].length

    def read(self, segment: str, detector: str, *, angles: bool = True) -> Samples:
        """Return a detector's pointing in a segment. With `angles` false, `psi_deg` is left out."""
        key = segment, tuple(self.offsets_deg[detector]), angles
        if key not in self._last:  # detectors that share a horn follow each other
            self._last.clear()
            self._last[key] = self._computed(segment, self.offsets_deg[detector], angles)
        return self._last[key]

    def centre(self, segment: str) -> Samples:
        """Return the pointing of the middle of the focal plane in a segment."""
        return self._computed(segment, (0.0, 0.0), angles=True)

    def boresight(self, segment: str) -> Iterator[Attitude]:
        """Yield the telescope's attitude at each of a segment's samples, in consecutive blocks."""
        stretch = self.schedule[segment]
        for first in range(0, stretch.length, _BLOCK):
            last = min(first + _BLOCK, stretch.length)
            yield stretch.attitude(stretch.start_s + np.arange(first + 0.5, last) / self.sample_rate_hz)

    @cached_property
    def _has_several_places(self) -> bool:
        return len(set(map(tuple, self.offsets_deg.values()))) > 1

    def _shared_boresight(self, segment: str) -> Iterable[Attitude]:
        """Return the blocks of `boresight`, which are kept if detectors in other places will need them."""
        if not self._has_several_places:
            return self.boresight(segment)
        if segment not in self._kept:
            self._kept.clear()
            self._kept[segment] = list(self.boresight(segment))
        return self._kept[segment]

    def _computed(self, segment: str, offset_deg: tuple[float, float], angles: bool) -> Samples:
        length = self.schedule[segment].length
        azimuth, lon, lat = np.empty(length), np.empty(length), np.empty(length)
        psi = np.empty(length) if angles else None
        flag_blocks = []
        for first, attitude in zip(range(0, length, _BLOCK), self._shared_boresight(segment), strict=True):
            block = slice(first, first + _BLOCK)
            coordinates = pointing(attitude, offset_deg, angles=angles)
            azimuth[block] = attitude.azimuth_deg
            lon[block], lat[block] = coordinates[:2]
            if psi is not None:
                psi[block] = coordinates[2]
            if attitude.flags is not None:
                flag_blocks.append(attitude.flags)

        flags = np.concatenate(flag_blocks) if flag_blocks else None
        return Samples(lon, lat, flags=flags, psi_deg=psi, azimuth_deg=azimuth)


def segment_name(part: str, index: int) -> str:
    """Return the name of a segment from that of its part of the scan, and its `index` there from 0 on."""
    return f"{part}-{index:03d}"


def segment_lengths(total: int, length: int) -> list[int]:
    """Return the lengths that cut `total` samples into segments of `length`.

    A remainder under half of `length` joins the last segment.
    """
    count = max(1, (total + length // 2) // length)
    return [length] * (count - 1) + [total - length * (count - 1)]


def cut_into_segments(
    part: str, duration_s: float, rate_hz: float, length: int, attitude: Callable[[NDArray], Attitude]
) -> dict[str, ScanSegment]:
    """Cut an unbroken scan into segments of about `length` samples, and return them by name.

    They are named after `part`. `attitude` takes times (n,) in seconds since the scan began.
    """
    total = round(duration_s * rate_hz)
    if total < 2:
        raise InputError(
            f"scan.sample_rate_hz: the scan lasts {duration_s:g} s, under two samples at {rate_hz:g} Hz. "
            "Raise the rate or lengthen the scan."
        )
    return {
        segment_name(part, index): ScanSegment(index * length / rate_hz, count, attitude)
        for index, count in enumerate(segment_lengths(total, length))
    }
