"""The order of segments in time, from the time stamps and the dates in their files."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from cmbmaster.formats.column_names import plain
from cmbmaster.formats.tod.plausibility import stated_seconds
from cmbmaster.formats.tod.recording import Label
from cmbmaster.instrument.samples import Chronology

_STAMPS_READ = 9  # in a row, so that a blank or a wild one among them does no harm
_MJD_ORIGIN = np.datetime64("1858-11-17")


@dataclass(frozen=True)
class Span:
    """When a segment was observed.

    Attributes
    ----------
    start, end
        The times of its first and last samples, or nearly so.
    clock
        The name of a user's time stamps, which may start anew in each file. None for a program's own, which do not.
    date
        The modified Julian date in the file's header, if there is one.
    """

    start: float
    end: float
    clock: str | None = None
    date: float | None = None

    def overlaps(self, other: "Span") -> bool:
        """Whether half or more of the shorter of two spans lies within the longer."""
        shared = min(self.end, other.end) - max(self.start, other.start)
        return self.date == other.date and 2 * shared >= min(self.end - self.start, other.end - other.start)


@runtime_checkable
class Stamped(Protocol):
    """A Recording whose tracks have no `start_s`, but which may tell their time when it is asked."""

    def span(self, segment: str, detector: str) -> Span | None:
        """When a track was observed, or None if the file does not say."""


def stamped_span(read: Callable[[slice], NDArray], length: int, label: Label) -> Span | None:
    """The span of `length` time stamps, of which `read` gives any slice. None if they are not times."""
    count = max(min(_STAMPS_READ, length // 4), 1)
    first, last = (_as_numbers(read(rows)) for rows in (slice(0, count), slice(length - count, length)))
    if not first.size or not last.size:
        stamps = _as_numbers(read(slice(0, length)))
        first, last = stamps[:count], stamps[-count:]
    if not first.size:
        return None
    start, end = float(np.median(first)), float(np.median(last))
    if end < start:
        return None
    seconds = stated_seconds(label)
    if seconds is None:
        return Span(start, end, str(label).lower())
    return Span(start * seconds, end * seconds, f"{label.name.lower()} s")


def _as_numbers(stamps: NDArray) -> NDArray:
    """The finite ones among some time `stamps`. Dates, also those in ISO's text, become days."""
    if stamps.dtype.kind in "SUOM":
        try:
            dates = np.char.rstrip(stamps.astype(str), "Z ").astype("datetime64[us]")
        except ValueError:
            return np.zeros(0)
        stamps = (dates - _MJD_ORIGIN) / np.timedelta64(1, "D")
    if stamps.dtype.kind not in "iuf":
        return np.zeros(0)
    return stamps[np.isfinite(stamps)].astype(float)


def header_date(header: Mapping[str, Any]) -> float | None:
    """The modified Julian date at which a FITS `header` says that the observation began, or None."""
    cards = {plain(name): value for name, value in header.items()}
    for name in ("mjdbeg", "datebeg", "mjdobs", "dateobs"):
        with suppress(KeyError, IndexError):
            return float(_as_numbers(np.array([cards[name]]))[0])
    return None


def in_time_order(spans: Mapping[str, Span | None], detectors: Mapping[str, Collection[str]]) -> Chronology:
    """Sort segments by their `spans`. Where those cannot tell, the segments keep their order.

    Both arguments are by segment. A detector is in one place at a time, so if two of its segments overlap, their
    stamps are not from one clock.
    """
    given = tuple(spans)
    if len(given) < 2:
        return Chronology(given)
    known = {name: span for name, span in spans.items() if span}
    if len(known) < len(given):
        unknown = next(name for name in given if name not in known)
        return Chronology(given, problem=f"the segment {unknown} has no usable time stamps")
    if any(span.date is None for span in known.values()):
        known = {name: replace(span, date=None) for name, span in known.items()}

    groups, overlap = _groups(known, detectors)
    clocks = {span.clock for span in known.values()}
    problem = None
    if len(clocks) > 1 and len({span.date for span in known.values()}) < len(known):
        problem = "the files' time stamps differ in their names or units"
    elif overlap:
        problem = f"the segments {overlap} have the same detector at the same time"
    if problem and clocks != {None}:
        groups = [[name] for name in sorted(known, key=lambda name: known[name].date or 0)]

    places = {name: place for place, name in enumerate(given)}
    segments: list[str] = []
    simultaneous = {}
    for group in groups:
        first, *others = sorted(group, key=places.__getitem__)
        segments += [first, *others]
        simultaneous.update(dict.fromkeys(others, first))
    return Chronology(tuple(segments), tuple(segments) != given, simultaneous, problem)


def _groups(spans: Mapping[str, Span], detectors: Mapping[str, Collection[str]]) -> tuple[list[list[str]], str | None]:
    """The groups of simultaneous segments in time order, and the names of any two that cannot be so but overlap."""
    groups: list[list[str]] = []
    overlap = None
    busy: set[str] = set()  # the detectors of the last group
    for name in sorted(spans, key=lambda name: (spans[name].date or 0, spans[name].start)):
        first = groups[-1][0] if groups else None
        overlaps = first is not None and spans[name].overlaps(spans[first])
        if overlaps and busy.isdisjoint(detectors[name]):
            groups[-1].append(name)
            busy.update(detectors[name])
            continue
        if overlaps and not overlap:
            overlap = f"{first} and {name}"
        groups.append([name])
        busy = set(detectors[name])
    return groups, overlap
