"""Where the samples come from: a mock scan, or the user's files."""

import math
import warnings
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.limits import require_ground_within_limits, require_source_within_limits
from cmbmaster.config.scans import GroundScan
from cmbmaster.errors import InputError, InputWarning, about
from cmbmaster.formats.schedules import read_schedule
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.instrument.samples import SampleSource
from cmbmaster.instrument.scans import make_scan
from cmbmaster.instrument.scans.earth import ROTATION_S
from cmbmaster.instrument.scans.ground import Schedule
from cmbmaster.instrument.scans.passes import field_schedule


def open_source(experiment: Experiment, files: UserFiles, share: Share | None = None) -> SampleSource:
    """The pointing and signal of time-ordered data. Only the headers of files are read here.

    For a `share`, `files` are only those that hold it.
    """
    if simulate := experiment.data.simulate:
        offsets = {name: detector.offset_deg for name, detector in experiment.detectors.items()}
        scan, frame = simulate.scan, experiment.sky.frame or "equatorial"
        schedule = ground_schedule(scan, files, len(offsets)) if isinstance(scan, GroundScan) else None
        with about("data.simulate.scan"):
            return make_scan(scan.model_dump(mode="json"), offsets, frame, schedule)
    from cmbmaster.formats.tod import open_tod

    assert experiment.data.tod is not None
    settings = experiment.data.tod.model_dump(exclude={"file"})
    if share:
        settings |= {"labels": share.labels, "sample_rate_hz": share.sample_rate_hz}
    with about("data.tod"):
        source = open_tod(files.paths(experiment.data.tod.file), detectors=list(experiment.detectors), **settings)
    streams = ((segment, name) for segment in source.segments for name in source.detectors(segment))
    lengths = ((f"{name} in {at}", source.length(at, name)) for at, name in streams if name in experiment.detectors)
    require_source_within_limits(source.sample_rate_hz, len(source.segments), lengths)
    return source


def ground_schedule(scan: GroundScan, files: UserFiles, detectors: int) -> Schedule:
    """The passes over a ground scan's field, or the scans in its file."""
    if scan.schedule:
        with about("data.simulate.scan.schedule"):
            schedule = _of_patches(read_schedule(files.path(scan.schedule.file)), scan.schedule.patches)
    else:
        with about("data.simulate.scan"):
            schedule = field_schedule(scan.model_dump(mode="json")["field"])
    require_ground_within_limits(scan, [each.duration_s for each in schedule.observations], detectors)
    return schedule


def _of_patches(schedule: Schedule, globs: list[str] | None) -> Schedule:
    names, chosen = list(dict.fromkeys(each.name for each in schedule.observations)), set()
    for glob in globs or ["*"]:
        if not (found := {name for name in names if name == glob or fnmatchcase(name, glob)}):
            raise InputError(f"no patch matches {glob!r}. Choose `patches` from names like {', '.join(names[:3])}.")
        chosen |= found
    return replace(schedule, observations=tuple(each for each in schedule.observations if each.name in chosen))


@dataclass(frozen=True)
class Extent:
    """About how much a ground scan gives each detector."""

    samples: int
    longest: int  # samples in a segment
    segments: int
    area_deg2: float


def ground_extent(scan: GroundScan, files: UserFiles, detectors: int) -> Extent | None:
    """For planning, so it leaves the warnings to the job. None if the schedule's file is not there."""
    if scan.schedule and not files.path(scan.schedule.file).exists():
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        observations = ground_schedule(scan, files, detectors).observations
    lengths = [round(each.duration_s * scan.sample_rate_hz) for each in observations]
    areas = [
        each.throw_deg * math.cos(math.radians(each.elevation_deg)) * 360 * each.duration_s / ROTATION_S
        for each in observations
    ]
    return Extent(
        sum(lengths),
        min(max(lengths), scan.segment_samples * 3 // 2),
        sum(max(1, round(length / scan.segment_samples)) for length in lengths),
        sum(areas) if scan.schedule else 2 * max(areas),
    )
