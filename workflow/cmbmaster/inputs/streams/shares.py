"""How time-ordered data are cut among jobs: into shares of consecutive segments."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

from pydantic import Field

from cmbmaster.config.arrays import Shares
from cmbmaster.config.base import Model
from cmbmaster.config.experiment import Experiment
from cmbmaster.formats.user_files import UserFiles, digest
from cmbmaster.instrument.samples import SampleSource

FAN = 32  # the most stores that one job adds up
LARGE_SAMPLES = 1 << 28  # of all detectors: a few minutes of any job
STRETCH_SAMPLES = 1 << 27  # of one detector, whose noise is estimated against one map
MOST_SHARES = 2000  # by default
_SAMPLES_PER_PIXEL = 256  # of the sphere: each share makes the skies anew, and stores its own maps
_PILOT_SEGMENTS = 16


class Share(Model):
    """Consecutive segments.

    `first` is the place of the first among all, and `elapsed` the samples of one detector before it. `files` says which
    of the matches of each pattern hold them, and `labels` what comes before the segments' names in each of those.
    `digest` stands for their contents, and `lineage` for those of all segments up to their last.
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

    def overlaps(self, other: "Share") -> bool:
        return self.first < other.first + len(other.segments) and other.first < self.first + len(self.segments)


class Division(Model):
    """A run's cuts, for the config and files that `key` stands for. There are no `shares` if one would hold all.

    The other two depend on the data alone, never on the key `shares`, so that no result does. Noise is estimated in
    each of the `stretches`. The siblings of large data are planned on their `pilot`.
    """

    key: str = ""
    shares: list[Share] = Field(default_factory=list)
    stretches: list[Share] = Field(default_factory=list)
    pilot: Share | None = None


@dataclass(frozen=True)
class _Entry:
    name: str
    length: int
    samples: int
    streams: int
    digest: str
    paths: tuple[Path, ...] = ()


def default_samples(experiment: Experiment) -> int:
    """The size of a share, unless that would give too many."""
    return max(LARGE_SAMPLES, _SAMPLES_PER_PIXEL * experiment.sky.pixelisation.npix)


def divide(
    experiment: Experiment,
    asked: Shares | None,
    source: SampleSource,
    files: UserFiles,
    checksum: Callable[[Path], str],
) -> Division:
    """`checksum` gives that of one of the files."""
    entries = list(_entries(experiment, source, checksum))
    samples, lengths = [each.samples for each in entries], [each.length for each in entries]
    elapsed, lineage = [0, *accumulate(lengths)], list(accumulate((each.digest for each in entries), _chained))
    tod = experiment.data.tod
    places = {
        path: (name, number) for name in (tod.file if tod else ()) for number, path in enumerate(files.paths([name]))
    }
    order, labels = {path: number for number, path in enumerate(places)}, getattr(source, "labels", {})

    def share(start: int, stop: int) -> Share:
        own = entries[start:stop]
        paths = sorted({path for each in own for path in each.paths}, key=order.__getitem__)
        held = {
            name: [places[path][1] for path in paths if places[path][0] == name] for name in (tod.file if tod else ())
        }
        return Share(
            segments=[each.name for each in own],
            first=start,
            elapsed=elapsed[start],
            samples=sum(each.samples for each in own),
            streams=sum(each.streams for each in own),
            longest=max(each.length for each in own),
            sample_rate_hz=source.sample_rate_hz,
            files=held,
            labels=[labels[path] for path in paths if labels],
            digest=digest([source.sample_rate_hz, *(each.digest for each in own)]),
            lineage=lineage[stop - 1],
        )

    cuts, is_large = _cuts(samples, asked, default_samples(experiment)), sum(samples) > LARGE_SAMPLES
    stretches = _packed(lengths, STRETCH_SAMPLES) if is_large else [0, len(entries)]
    if len(stretches) > 2 and 2 * (elapsed[-1] - elapsed[stretches[-2]]) < STRETCH_SAMPLES:
        del stretches[-2]  # a short one would have too few hits
    pilot = max(_PILOT_SEGMENTS, bisect_left(list(accumulate(samples)), LARGE_SAMPLES) + 1)
    return Division(
        shares=[share(*each) for each in pairwise(cuts)] if len(cuts) > 2 else [],
        stretches=[share(*each) for each in pairwise(stretches)] if experiment.estimated_detectors else [],
        pilot=share(0, pilot) if pilot < len(entries) else None,
    )


def _chained(before: str, own: str) -> str:
    return digest([before, own])


def _entries(experiment: Experiment, source: Any, checksum: Callable[[Path], str]) -> Iterator[_Entry]:
    for name in source.segments:
        if experiment.data.simulate:
            segment, count = source.schedule[name], len(experiment.detectors)
            plan = [
                name,
                segment.length,
                round(segment.start_s, 3),
                *(round(each, 3 if each > 1e6 else 7) for each in segment.plan),
            ]
            yield _Entry(name, segment.length, segment.length * count, count, digest(plan))
        else:
            lengths, paths = [source.length(name, each) for each in source.detectors(name)], source.paths(name)
            yield _Entry(name, max(lengths), sum(lengths), len(lengths), digest([name, *map(checksum, paths)]), paths)


def _cuts(samples: Sequence[int], asked: Shares | None, default: int) -> list[int]:
    """The first segment of each share, and the end. Later segments move none of them but the last."""
    if asked and asked.segments:
        return [*range(0, len(samples), asked.segments), len(samples)]
    if asked and asked.samples:
        return _packed(samples, asked.samples)
    while len(cuts := _packed(samples, default)) > MOST_SHARES + 1:
        default *= 4
    return cuts


def _packed(sizes: Sequence[int], most: float) -> list[int]:
    cuts, held = [0], 0
    for index, size in enumerate(sizes):
        if held and held + size > most:
            cuts.append(index)
            held = 0
        held += size
    return [*cuts, len(sizes)]
