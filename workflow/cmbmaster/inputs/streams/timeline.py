"""The streams of time-ordered data, and the maps that each goes into."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from functools import cached_property

from cmbmaster.config.data import Split
from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputError
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.store.reduced_pointing import PointingReader
from cmbmaster.store.stores import Store


def matches(segment: str, globs: Sequence[str] | None) -> bool:
    """Whether a segment's name matches any of the patterns. With None, all do."""
    return globs is None or any(fnmatchcase(segment, glob) for glob in globs)


class Timeline:
    """A stream is one detector in one segment. Lists over streams are in the order of `pointing.streams`.

    Parameters
    ----------
    pointing
        The run's store. If the data are in shares it is only their summary, which has no samples to read.
    shares
        The stores of the shares to read instead.
    only
        The segments to read of those. `segments` lists all of the run's in any case.
    """

    def __init__(
        self,
        experiment: Experiment,
        pointing: Store,
        files: UserFiles,
        shares: Sequence[Store] = (),
        only: Sequence[str] | None = None,
    ) -> None:
        self.experiment, self.files, self._is_summary = experiment, files, "summary" in pointing.attrs and not shares
        self.pointing = PointingReader(*(shares or [pointing]), pixelisation=experiment.sky.pixelisation, segments=only)
        self.segments = list(dict.fromkeys(pointing.labels("segment")))
        self.frame: str = pointing.attrs["frame"]
        self.longest = int(
            pointing.attrs["summary"]["longest"] if self._is_summary else self.pointing.lengths.max(initial=0)
        )

    def require_match(self, key: str, globs: Sequence[str] | None) -> None:
        """Refuse a pattern of the config's `key` that matches no segment."""
        for glob in globs or ():
            if not any(fnmatchcase(segment, glob) for segment in self.segments):
                names = ", ".join(self.segments[:3])
                raise InputError(f"{key}: no segment matches {glob!r}. Their names are like {names}.")

    def require_usable_filters(self) -> None:
        """Refuse a filter that reaches no segment, or whose frequency the samples do not hold."""
        for index, step in enumerate(self.experiment.time_filters):
            self.require_match(f"filters.{index}.segments", step.segments)
            frequency = getattr(step, "cutoff_hz", None) or getattr(step, "frequency_hz", 0)
            if frequency > (nyquist := self.pointing.sample_rate_hz / 2):
                raise InputError(f"filters.{index}: {frequency} Hz is above the Nyquist {nyquist:g} Hz. Lower it.")

    @cached_property
    def positions(self) -> dict[str, int]:
        """Each segment's place in time."""
        return {segment: position for position, segment in enumerate(self.segments)}

    def _holds(self, split: Split, segment: str) -> bool:
        position, half = self.positions[segment], len(self.segments) / 2
        times = {"first_half": position < half, "second_half": position >= half, "even": position % 2 == 0}
        return (split.time is None or times.get(split.time, position % 2 == 1)) and matches(segment, split.segments)

    def _splits_of(self, segment: str) -> tuple[bool, ...]:
        return tuple(self._holds(split, segment) for split in self.experiment.splits.values())

    def segments_in_maps(self) -> list[int]:
        """How many each map has."""
        return [len(self.segments), *map(sum, zip(*map(self._splits_of, self.segments), strict=True))]

    def _members(self, streams: Iterable[tuple[str, str]]) -> list[tuple[int, ...]]:
        named = [split.detectors and set(split.detectors) for split in self.experiment.splits.values()]
        members, in_time = [], dict[str, tuple[bool, ...]]()
        for segment, detector in streams:
            held = in_time[segment] if segment in in_time else in_time.setdefault(segment, self._splits_of(segment))
            inside = (holds and detector in (names or [detector]) for holds, names in zip(held, named, strict=True))
            members.append((0, *(index for index, is_in in enumerate(inside, 1) if is_in)))
        return members

    @cached_property
    def members(self) -> list[tuple[int, ...]]:
        """The maps that each stream goes into."""
        return self._members(self.pointing.streams)

    def independent(self, a: int, b: int) -> bool:
        """Whether two maps share neither samples nor correlated noise. A summary takes all detectors to be present."""
        experiment, streams = self.experiment, self.pointing.streams
        if self._is_summary:
            unlike = {self._splits_of(segment): segment for segment in self.segments}.values()
            streams = [(segment, name) for segment in unlike for name in experiment.detectors]
        sources: list[set[tuple[str, ...]]] = [set(), set()]
        for (segment, name), maps in zip(streams, self._members(streams), strict=True):
            shared = [label for label, c in experiment.correlated_noise.items() if name in (c.detectors or [name])]
            shared += [""] * experiment.joins_detectors
            for found, index in zip(sources, (a, b), strict=True):
                if index in maps:
                    found |= {(segment, name), *((segment, "shared", label) for label in shared)}
        return sources[0].isdisjoint(sources[1])
