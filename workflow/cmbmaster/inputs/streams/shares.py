"""How time-ordered data are cut among jobs, into shares of consecutive segments, and what those jobs have in common."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

from pydantic import Field

from cmbmaster.config.base import Model
from cmbmaster.config.data import Shares
from cmbmaster.config.experiment import Experiment
from cmbmaster.formats.user_files import UserFiles, digest
from cmbmaster.instrument.samples import Chronology, SampleSource
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.store.sums import Sums

FAN = 32  # the most stores that one job adds up
LARGE_SAMPLES = 1 << 28  # of all detectors: a few minutes of any job
STRETCH_SAMPLES = 1 << 27  # of one detector, whose noise is estimated against one map
MOST_SHARES = 2000  # by default
_SAMPLES_PER_PIXEL = 256  # of the sphere: each share makes the skies anew, and stores its own maps
_PILOT_SEGMENTS = 16
_ARRAY_PILOT_SEGMENTS = 64  # an array's groups are of whole segments, and its pilot takes only some detectors


class Share(Model):
    """Consecutive segments of time-ordered data.

    Attributes
    ----------
    segments
        Their names.
    first
        The place of the first among all the segments.
    elapsed
        The samples of one detector before the first.
    samples, streams, longest
        The samples of all detectors, the number of streams, and the samples in the longest of these.
    files
        For each pattern in `data.tod.file`, which of its matches hold the segments.
    labels
        What comes before the segments' names, for each of those files.
    digest, lineage
        Digests of the contents of these segments, and of all segments up to the last of them.
    simultaneous
        For those of the segments that were observed along with an earlier one, that one's name.
    """

    segments: list[str]
    first: int
    elapsed: int
    samples: int
    streams: int
    longest: int
    sample_rate_hz: float
    files: dict[str, list[int]]
    labels: list[str]
    digest: str
    lineage: str
    simultaneous: dict[str, str] = Field(default_factory=dict)

    def overlaps(self, other: "Share") -> bool:
        """Return whether this share and the `other` have a segment in common."""
        return self.first < other.first + len(other.segments) and other.first < self.first + len(self.segments)


class Division(Model):
    """The cuts of a run's time-ordered data.

    The `stretches` and the `pilot` depend on the data alone, never on the config's `shares`, so that no result does.

    Attributes
    ----------
    key
        Stands for the config and the files that were cut.
    shares
        What each job works on. There are none if one share would hold all the data.
    stretches
        The parts in each of which noise is estimated.
    pilot
        The first part of large data, on which their siblings are planned.
    untimed
        Why the segments' order in time is not known, if a split needs it.
    """

    key: str = ""
    shares: list[Share] = Field(default_factory=list)
    stretches: list[Share] = Field(default_factory=list)
    pilot: Share | None = None
    untimed: str | None = None


@dataclass(frozen=True)
class ShareSettings(StageSettings):
    """The settings of a job that works on one `share` or, without one, adds up the stores of its input `shares`.

    A share's fingerprint holds nothing of the other shares that its numbers do not depend on, so that more
    observations leave it alone.
    """

    experiment: Experiment
    share: Share | None

    def identity(self) -> dict[str, Any]:
        return self.own_identity(self.share) if self.share else {}

    def own_identity(self, share: Share) -> dict[str, Any]:
        """Return what the numbers of one share depend on, besides its `common_identity` and its inputs."""
        return {}

    def common_identity(self) -> dict[str, Any]:
        """Return what all shares depend on alike. With many detectors it is long, so it is worked out only once."""
        raise NotImplementedError


def add_up(inputs: Inputs, output: Output) -> None:
    """Write the sum of the stores of the input `shares`: the work of a job that has no share of its own."""
    with output.write() as store:
        sums = Sums(inputs.shares())
        sums.write(store)
        store.attrs["draws"] = sorted({draws for part in sums.stores for draws in part.attrs.get("draws", ())})


def chronology_of(experiment: Experiment, reader: SampleSource) -> Chronology:
    """Return what concerns a run of the order in time of the segments that `open_samples` gives as `reader`.

    Segments are `simultaneous` only where the correction of their order applies, as that marks the pointing's store.
    """
    chronology: Chronology = getattr(reader, "chronology", Chronology(tuple(reader.segments)))
    if experiment.splits_by_time:
        return chronology
    return replace(chronology, simultaneous=chronology.simultaneous if chronology.reordered else {}, problem=None)


def default_samples(experiment: Experiment) -> int:
    """Return the samples in a share by default, unless that would give over `MOST_SHARES`."""
    return max(LARGE_SAMPLES, _SAMPLES_PER_PIXEL * experiment.sky.pixelisation.npix)


def divide(
    experiment: Experiment,
    asked: Shares | None,
    reader: SampleSource,
    files: UserFiles,
    checksum: Callable[[Path], str],
) -> Division:
    """Cut an experiment's time-ordered data, of which only the headers are read.

    Parameters
    ----------
    asked
        The config's `shares`.
    reader
        What `open_samples` gives for the experiment.
    checksum
        Gives the checksum of one of the `files`.
    """
    cutter = _Cutter(experiment, reader, files, checksum)
    samples = [segment.samples for segment in cutter.segments]

    shares = []
    cuts = _cuts(samples, asked, default_samples(experiment))
    if len(cuts) > 2:
        shares = [cutter.share(start, stop) for start, stop in pairwise(cuts)]

    stretches = []
    if experiment.estimated_detectors:
        stretches = [cutter.share(start, stop) for start, stop in pairwise(_stretch_cuts(cutter.segments))]

    pilot = None
    least = _ARRAY_PILOT_SEGMENTS if experiment.is_array else _PILOT_SEGMENTS
    pilot_stop = max(least, bisect_left(list(accumulate(samples)), LARGE_SAMPLES) + 1)
    if pilot_stop < len(samples):
        pilot = cutter.share(0, pilot_stop)
    return Division(shares=shares, stretches=stretches, pilot=pilot, untimed=chronology_of(experiment, reader).problem)


@dataclass(frozen=True)
class _Segment:
    name: str
    length: int  # of its longest stream
    samples: int
    streams: int
    digest: str
    paths: tuple[Path, ...] = ()


def _segments(experiment: Experiment, reader: Any, checksum: Callable[[Path], str]) -> Iterator[_Segment]:
    simultaneous = chronology_of(experiment, reader).simultaneous
    for name in reader.segments:
        if experiment.data.simulate:
            planned = reader.schedule[name]
            count = len(experiment.detectors)
            numbers = [round(number, 3 if number > 1e6 else 7) for number in planned.plan]
            contents = digest([name, planned.length, round(planned.start_s, 3), *numbers])
            yield _Segment(name, planned.length, planned.length * count, count, contents)
        else:
            lengths = [reader.length(name, detector) for detector in reader.detectors(name)]
            paths = reader.paths(name)
            partner = [simultaneous[name]] if name in simultaneous else []
            contents = digest([name, *map(checksum, paths), *partner])
            yield _Segment(name, max(lengths), sum(lengths), len(lengths), contents, paths)


class _Cutter:
    """Describes any run of an experiment's segments as a `Share`."""

    def __init__(
        self, experiment: Experiment, reader: SampleSource, files: UserFiles, checksum: Callable[[Path], str]
    ) -> None:
        self.segments = list(_segments(experiment, reader, checksum))
        self._elapsed = [0, *accumulate(segment.length for segment in self.segments)]
        digests = (segment.digest for segment in self.segments)
        self._lineages = list(accumulate(digests, lambda before, own: digest([before, own])))
        self._sample_rate_hz = reader.sample_rate_hz
        self._labels = getattr(reader, "labels", {})
        self._simultaneous = chronology_of(experiment, reader).simultaneous

        self._patterns = experiment.data.tod.file if experiment.data.tod else []
        self._matches = {
            path: (pattern, number) for pattern in self._patterns for number, path in enumerate(files.paths([pattern]))
        }
        self._order = {path: number for number, path in enumerate(self._matches)}

    def share(self, start: int, stop: int) -> Share:
        """Return the share of the segments from `start` up to `stop`."""
        segments = self.segments[start:stop]
        paths = sorted({path for segment in segments for path in segment.paths}, key=self._order.__getitem__)
        files: dict[str, list[int]] = {pattern: [] for pattern in self._patterns}
        for path in paths:
            pattern, number = self._matches[path]
            files[pattern].append(number)

        return Share(
            segments=[segment.name for segment in segments],
            first=start,
            elapsed=self._elapsed[start],
            samples=sum(segment.samples for segment in segments),
            streams=sum(segment.streams for segment in segments),
            longest=max(segment.length for segment in segments),
            sample_rate_hz=self._sample_rate_hz,
            files=files,
            labels=[self._labels[path] for path in paths] if self._labels else [],
            digest=digest([self._sample_rate_hz, *(segment.digest for segment in segments)]),
            lineage=self._lineages[stop - 1],
            simultaneous={
                each.name: self._simultaneous[each.name] for each in segments if each.name in self._simultaneous
            },
        )


def _cuts(samples: Sequence[int], asked: Shares | None, default: int) -> list[int]:
    """Return the first segment of each share, and the end. Later segments move none of these but the last."""
    if asked and asked.segments:
        return [*range(0, len(samples), asked.segments), len(samples)]
    if asked and asked.samples:
        return _packed(samples, asked.samples)

    cuts = _packed(samples, default)
    while len(cuts) > MOST_SHARES + 1:
        default *= 4
        cuts = _packed(samples, default)
    return cuts


def _stretch_cuts(segments: Sequence[_Segment]) -> list[int]:
    """Return the first segment of each stretch, and the end."""
    if sum(segment.samples for segment in segments) <= LARGE_SAMPLES:
        return [0, len(segments)]
    lengths = [segment.length for segment in segments]
    cuts = _packed(lengths, STRETCH_SAMPLES)
    if len(cuts) > 2 and 2 * sum(lengths[cuts[-2] :]) < STRETCH_SAMPLES:
        del cuts[-2]  # a short last stretch would have too few hits
    return cuts


def _packed(sizes: Sequence[int], most: float) -> list[int]:
    """Return the start of each run of `sizes` that adds up to no more than `most`, and the end."""
    cuts = [0]
    held = 0
    for index, size in enumerate(sizes):
        if held and held + size > most:
            cuts.append(index)
            held = 0
        held += size
    return [*cuts, len(sizes)]
