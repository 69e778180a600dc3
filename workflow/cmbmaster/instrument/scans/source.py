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
class Segment:
    """A contiguous stretch of a scan. `attitude` takes times in seconds, on the same clock as `start_s`.

    `plan` holds the numbers that are its own, and not the whole scan's: it is the same if they are, and the times.
    """

    start_s: float
    length: int
    attitude: Callable[[NDArray], Attitude]
    plan: tuple[float, ...] = ()


@dataclass(frozen=True)
class ScanSource:
    """A `SampleSource` with pointing only. Each sample is placed at the middle of its interval.

    `schedule` holds the segments by name, and `offsets_deg` the detectors' places, as for `make_scan`.
    """

    sample_rate_hz: float
    frame: str
    schedule: Mapping[str, Segment]
    offsets_deg: Mapping[str, tuple[float, float]]
    _last: dict[tuple[object, ...], Samples] = field(default_factory=dict, init=False, repr=False, compare=False)
    _kept: dict[str, list[Attitude]] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def segments(self) -> tuple[str, ...]:
        return tuple(self.schedule)

    def detectors(self, segment: str) -> tuple[str, ...]:
        return tuple(self.offsets_deg)

    def length(self, segment: str, detector: str) -> int:
        return self.schedule[segment].length

    def read(self, segment: str, detector: str, *, angles: bool = True) -> Samples:
        key = segment, tuple(self.offsets_deg[detector]), angles
        if key not in self._last:  # detectors that share a horn follow each other
            self._last.clear()
            self._last[key] = self._computed(segment, self.offsets_deg[detector], angles)
        return self._last[key]

    def centre(self, segment: str) -> Samples:
        """As `read`, for the middle of the focal plane."""
        return self._computed(segment, (0.0, 0.0), True)

    def boresight(self, segment: str) -> Iterator[Attitude]:
        """The telescope at each of a segment's samples, in consecutive blocks."""
        stretch = self.schedule[segment]
        for first in range(0, stretch.length, _BLOCK):
            last = min(first + _BLOCK, stretch.length)
            yield stretch.attitude(stretch.start_s + np.arange(first + 0.5, last) / self.sample_rate_hz)

    @cached_property
    def _has_several_places(self) -> bool:
        return len(set(map(tuple, self.offsets_deg.values()))) > 1

    def _shared_boresight(self, segment: str) -> Iterable[Attitude]:
        if not self._has_several_places:
            return self.boresight(segment)
        if segment not in self._kept:
            self._kept.clear()
            self._kept[segment] = list(self.boresight(segment))
        return self._kept[segment]

    def _computed(self, segment: str, offset_deg: tuple[float, float], angles: bool) -> Samples:
        length, flags = self.schedule[segment].length, []
        columns = [np.empty(length) for _ in range(4 if angles else 3)]
        for first, attitude in zip(range(0, length, _BLOCK), self._shared_boresight(segment), strict=True):
            values = [attitude.azimuth_deg, *pointing(attitude, offset_deg, angles=angles)]
            for column, value in zip(columns, values, strict=True):
                column[first : first + _BLOCK] = value
            if attitude.flags is not None:
                flags.append(attitude.flags)
        psi, bad = columns[3] if angles else None, np.concatenate(flags) if flags else None
        return Samples(columns[1], columns[2], flags=bad, psi_deg=psi, azimuth_deg=columns[0])


def segment_name(part: str, index: int) -> str:
    """The name of a part's segment, counted from 0."""
    return f"{part}-{index:03d}"


def segment_lengths(total: int, length: int) -> list[int]:
    """`total` samples in segments of `length`. A remainder under half of that joins the last."""
    count = max(1, (total + length // 2) // length)
    return [length] * (count - 1) + [total - length * (count - 1)]


def cut_into_segments(
    part: str, duration_s: float, rate_hz: float, length: int, attitude: Callable[[NDArray], Attitude]
) -> dict[str, Segment]:
    """An unbroken scan in segments of `length` samples, as `segment_lengths` cuts them.

    They are named after `part`. `attitude` takes times (n,) in seconds since the scan began.
    """
    total = round(duration_s * rate_hz)
    if total < 2:
        raise InputError(
            f"scan.sample_rate_hz: the scan lasts {duration_s:g} s, under two samples at {rate_hz:g} Hz. "
            "Raise the rate or lengthen the scan."
        )
    lengths = segment_lengths(total, length)
    return {segment_name(part, i): Segment(i * length / rate_hz, n, attitude) for i, n in enumerate(lengths)}
