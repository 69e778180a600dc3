"""Where the samples come from: a mock scan, or the user's files."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.limits import require_ground_within_limits, require_source_within_limits
from cmbmaster.config.scans import GroundScan
from cmbmaster.errors import InputError, InputWarning, about, some
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.schedules import read_schedule
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.instrument.samples import SampleSource
from cmbmaster.instrument.scans import make_scan
from cmbmaster.instrument.scans.earth import ROTATION_S
from cmbmaster.instrument.scans.ground import Schedule, field_schedule

_BEAM_LOSS = 0.01  # of the power at lmax, from which a beam matters


def open_samples(experiment: Experiment, files: UserFiles, share: Share | None = None) -> SampleSource:
    """Return what reads the pointing and the signal of time-ordered data. Only the headers of files are read here.

    For a `share`, the `files` are only those that hold it.
    """
    mock = experiment.data.simulate
    if mock:
        offsets = {name: detector.offset_deg for name, detector in experiment.detectors.items()}
        schedule = None
        if isinstance(mock.scan, GroundScan):
            schedule = ground_schedule(mock.scan, files, len(offsets))
        with about("data.simulate.scan"):
            return make_scan(mock.scan.model_dump(mode="json"), offsets, experiment.sky.frame or "equatorial", schedule)

    from cmbmaster.formats.tod import open_tod

    assert experiment.data.tod is not None
    settings = experiment.data.tod.model_dump(exclude={"file", "order"})
    settings["by_time"] = experiment.orders_by_time
    if share:  # it lists its segments in order
        settings |= {"labels": share.labels, "sample_rate_hz": share.sample_rate_hz, "by_time": False}
    with about("data.tod"):
        samples = open_tod(files.paths(experiment.data.tod.file), detectors=list(experiment.detectors), **settings)
    require_source_within_limits(samples.sample_rate_hz, len(samples.segments), stream_lengths(experiment, samples))
    return samples


def doubt_missing_beams(experiment: Experiment, files: UserFiles) -> None:
    """Warn of detectors that have no beam, if the first file of samples gives them one that matters below lmax."""
    tod = experiment.data.tod
    bare = {name for name, detector in experiment.detectors.items() if not detector.beam}
    if not tod or not bare:
        return
    from cmbmaster.formats.tod import open_tod
    from cmbmaster.formats.tod.recording import is_waived

    settings = tod.model_dump(exclude={"file", "order"})
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            samples = open_tod(
                files.paths(tod.file)[:1], detectors=list(experiment.detectors), by_time=False, labels=[""], **settings
            )
    except InputError:
        return  # the job that reads the file gives its errors and warnings
    segment = samples.segments[0]
    widths = {name: samples.fwhm_arcmin(segment, name) or 0.0 for name in samples.detectors(segment) if name in bare}
    sigma_rad = math.radians(max(widths.values(), default=0) / 60) / math.sqrt(8 * math.log(2))
    loss = -math.expm1(-((experiment.lmax * sigma_rad) ** 2))
    if loss > _BEAM_LOSS and not is_waived("fwhm", tod.ignore):
        doubt(
            f"detectors: {some(widths, 3)}: no `beam` is given, but the files have an fwhm of up to "
            f"{max(widths.values()):.3g} arcmin, which takes {loss:.0%} of the power at lmax. Give the beams; or if "
            "the data were not smoothed, list `fwhm` under `data.tod.ignore`."
        )


def stream_lengths(experiment: Experiment, samples: SampleSource) -> Iterator[tuple[str, int]]:
    """Yield a label, and the number of samples as saved, for each stream of the experiment's detectors."""
    for segment in samples.segments:
        for name in samples.detectors(segment):
            if name in experiment.detectors:
                yield f"{name} in {segment}", samples.length(segment, name)


def ground_schedule(scan: GroundScan, files: UserFiles, detectors: int) -> Schedule:
    """Return the scans in a ground scan's file, or else the passes over its field. So many `detectors` observe."""
    if scan.schedule:
        with about("data.simulate.scan.schedule"):
            schedule = _of_patches(read_schedule(files.path(scan.schedule.file)), scan.schedule.patches)
    else:
        with about("data.simulate.scan"):
            schedule = field_schedule(scan.model_dump(mode="json")["field"])
    require_ground_within_limits(scan, [observation.duration_s for observation in schedule.observations], detectors)
    return schedule


def _of_patches(schedule: Schedule, globs: list[str] | None) -> Schedule:
    """Return the part of a `schedule` whose patches match any of the patterns."""
    names = list(dict.fromkeys(observation.name for observation in schedule.observations))
    chosen = set()
    for glob in globs or ["*"]:
        matching = {name for name in names if name == glob or fnmatchcase(name, glob)}
        if not matching:
            raise InputError(f"no patch matches {glob!r}. Choose `patches` from names like {', '.join(names[:3])}.")
        chosen |= matching
    kept = tuple(observation for observation in schedule.observations if observation.name in chosen)
    return replace(schedule, observations=kept)


@dataclass(frozen=True)
class Extent:
    """About how much data a ground scan gives each detector."""

    samples: int
    longest: int  # samples in a segment
    segments: int
    area_deg2: float


def ground_extent(scan: GroundScan, files: UserFiles, detectors: int) -> Extent | None:
    """Return the extent of a ground scan for planning, or None if its schedule's file is not there."""
    if scan.schedule and not files.path(scan.schedule.file).exists():
        return None
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the job gives them
        observations = ground_schedule(scan, files, detectors).observations

    lengths = [round(observation.duration_s * scan.sample_rate_hz) for observation in observations]
    areas = []
    for observation in observations:
        width_deg = observation.throw_deg * math.cos(math.radians(observation.elevation_deg))
        areas.append(width_deg * 360 * observation.duration_s / ROTATION_S)
    return Extent(
        samples=sum(lengths),
        longest=min(max(lengths), scan.segment_samples * 3 // 2),
        segments=sum(max(1, round(length / scan.segment_samples)) for length in lengths),
        area_deg2=sum(areas) if scan.schedule else 2 * max(areas),  # passes over one field overlap
    )
