"""The streams of time-ordered data, and the maps that each goes into."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from functools import cached_property

from cmbmaster.config.data import Split
from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputError
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.job import Inputs
from cmbmaster.store.reduced_pointing import PointingReader
from cmbmaster.store.stores import Store


def matches(segment: str, globs: Sequence[str] | None) -> bool:
    """Return whether a segment's name matches any of the patterns. With None for these, every name does."""
    return globs is None or any(fnmatchcase(segment, glob) for glob in globs)


class Timeline:
    """The streams of a run, or of a part of it. Lists over streams are in the order of `pointing.streams`.

    Parameters
    ----------
    pointing
        The run's store. If the data are in shares it is only their summary, which has no samples to read.
    shares
        The stores of the shares to read instead.
    only
        The segments to read of those.

    Attributes
    ----------
    pointing
        Lists the streams as (segment, detector), and reads the pointing of each.
    segments
        The names of all the run's segments, whichever of them are read. They are in time order if that matters.
    longest
        The samples in the longest stream.
    """

    def __init__(
        self,
        experiment: Experiment,
        pointing: Store,
        files: UserFiles,
        shares: Sequence[Store] = (),
        only: Sequence[str] | None = None,
    ) -> None:
        self.experiment = experiment
        self.files = files
        self.pointing = PointingReader(*(shares or [pointing]), pixelisation=experiment.sky.pixelisation, segments=only)
        self.segments = list(dict.fromkeys(pointing.labels("segment")))
        self._simultaneous: dict[str, str] = pointing.attrs.get("simultaneous", {})
        self.frame: str = pointing.attrs["frame"]
        self._is_summary = "summary" in pointing.attrs and not shares
        if self._is_summary:
            self.longest = int(pointing.attrs["summary"]["longest"])
        else:
            self.longest = int(self.pointing.lengths.max(initial=0))

    @classmethod
    def of_job(cls, inputs: Inputs, experiment: Experiment, only: Sequence[str] | None = None) -> "Timeline":
        """Return the timeline of a job's input `pointing_shares` or, if that has no stores, of `pointing`."""
        return cls(experiment, inputs["pointing"], inputs.files, inputs.every("pointing_shares"), only)

    def require_match(self, key: str, globs: Sequence[str] | None) -> None:
        """Refuse a pattern of the config's `key` that matches no segment."""
        for glob in globs or ():
            if not any(fnmatchcase(segment, glob) for segment in self.segments):
                names = ", ".join(self.segments[:3])
                raise InputError(f"{key}: no segment matches {glob!r}. Their names are like {names}.")

    def require_usable_filters(self) -> None:
        """Refuse a filter that reaches no segment, or whose frequency the samples do not hold."""
        nyquist = self.pointing.sample_rate_hz / 2
        for index, step in enumerate(self.experiment.time_filters):
            self.require_match(f"filters.{index}.segments", step.segments)
            frequency = getattr(step, "cutoff_hz", None) or getattr(step, "frequency_hz", 0)
            if frequency > nyquist:
                raise InputError(f"filters.{index}: {frequency} Hz is above the Nyquist {nyquist:g} Hz. Lower it.")

    @cached_property
    def positions(self) -> dict[str, int]:
        """Each segment's place in time, by its name."""
        return {segment: position for position, segment in enumerate(self.segments)}

    @cached_property
    def _epochs(self) -> dict[str, int]:
        """Each segment's place in time, by its name, where those that were observed at once have the same."""
        places: dict[str, int] = {}
        return {name: places.setdefault(self._simultaneous.get(name, name), len(places)) for name in self.segments}

    @cached_property
    def members(self) -> list[tuple[int, ...]]:
        """For each stream, the indices of the maps that it goes into. The first is always 0, the coadd."""
        return self._members(self.pointing.streams)

    def segments_in_maps(self) -> list[int]:
        """Return the number of segments in each map."""
        splits = self.experiment.splits.values()
        in_splits = [sum(self._holds(split, segment) for segment in self.segments) for split in splits]
        return [len(self.segments), *in_splits]

    def independent(self, a: int, b: int) -> bool:
        """Return whether the maps of these two indices have neither samples nor correlated noise in common."""
        experiment = self.experiment
        streams = self.pointing.streams
        if self._is_summary:  # it lists no detectors, so all are taken to be in one segment of each sort
            unlike = {self._splits_of(segment): segment for segment in self.segments}
            streams = [(segment, name) for segment in unlike.values() for name in experiment.detectors]

        in_a: set[tuple[str, ...]] = set()
        in_b: set[tuple[str, ...]] = set()
        for (segment, name), maps in zip(streams, self._members(streams), strict=True):
            noises = self._noises_in(segment, name)
            if a in maps:
                in_a |= noises
            if b in maps:
                in_b |= noises
        return in_a.isdisjoint(in_b)

    def _noises_in(self, segment: str, detector: str) -> set[tuple[str, ...]]:
        """Return a label for each independent draw of noise that reaches one stream."""
        noises: set[tuple[str, ...]] = {(segment, detector)}
        for label, correlated in self.experiment.correlated_noise.items():
            if not correlated.detectors or detector in correlated.detectors:
                noises.add((segment, "shared", label))
        if self.experiment.joins_detectors:
            noises.add((segment, "shared", ""))
        return noises

    def _holds(self, split: Split, segment: str) -> bool:
        """Return whether a `split` holds a `segment`, for any of its detectors."""
        position = self._epochs[segment]
        half = (self._epochs[self.segments[-1]] + 1) / 2
        in_time = {
            None: True,
            "first_half": position < half,
            "second_half": position >= half,
            "even": position % 2 == 0,
            "odd": position % 2 == 1,
        }
        return in_time[split.time] and matches(segment, split.segments)

    def _splits_of(self, segment: str) -> tuple[bool, ...]:
        return tuple(self._holds(split, segment) for split in self.experiment.splits.values())

    def _members(self, streams: Iterable[tuple[str, str]]) -> list[tuple[int, ...]]:
        named = [set(split.detectors or ()) for split in self.experiment.splits.values()]
        splits_of: dict[str, tuple[bool, ...]] = {}
        members = []
        for segment, detector in streams:
            if segment not in splits_of:
                splits_of[segment] = self._splits_of(segment)
            maps = [0]
            for index, (holds, names) in enumerate(zip(splits_of[segment], named, strict=True), 1):
                if holds and (not names or detector in names):
                    maps.append(index)
            members.append(tuple(maps))
        return members
