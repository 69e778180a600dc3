"""An array's segments and filters, from the config and the pointing."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby

from cmbmaster.config import processing
from cmbmaster.config.experiment import Experiment
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.streams.processing import stream_filter
from cmbmaster.inputs.streams.timeline import Timeline, matches
from cmbmaster.instrument.atmosphere import Layer
from cmbmaster.mapmaking.arrays.channels import Member, Segment
from cmbmaster.mapmaking.arrays.common_mode import CommonMode
from cmbmaster.mapmaking.arrays.demodulation import Demodulation
from cmbmaster.mapmaking.arrays.pairs import Pairing
from cmbmaster.mapmaking.arrays.units import ArrayStep
from cmbmaster.mapmaking.streams import Stream


def array_step(step: processing.TimeFilter, files: UserFiles) -> ArrayStep:
    """The filter that an entry of the config describes."""
    match step:
        case processing.CommonModeFilter():
            return ArrayStep(CommonMode(step.order, tuple(step.groups or ["*"])), step.fields)
        case processing.PairFilter():
            return ArrayStep(Pairing(step.within_arcmin, tuple(step.groups or ["*"])))
        case processing.DemodulationFilter():
            return ArrayStep(Demodulation(step.cutoff_hz))
    return ArrayStep(stream_filter(step, files), step.fields)


def segments_of(timeline: Timeline, streams: Sequence[Stream], indices: Sequence[int]) -> Iterator[Segment]:
    """Those of the `streams` that have these `indices`, a segment at a time."""
    reader = timeline.pointing
    for name, run in groupby(indices, key=lambda index: streams[index].segment):
        members = [Member(index, streams[index], reader.mount(index)) for index in run]
        length = max(int(reader.lengths[each.index]) for each in members)
        yield Segment(name, length, members, reader.read, partial(reader.boresight, members[0].index))


def filtered_segments(
    timeline: Timeline, streams: Sequence[Stream], indices: Sequence[int]
) -> Iterator[tuple[Segment, list[ArrayStep]]]:
    """The same, each with its filters."""
    steps = [(step.segments, array_step(step, timeline.files)) for step in timeline.experiment.time_filters]
    for segment in segments_of(timeline, streams, indices):
        yield segment, [step for globs, step in steps if matches(segment.name, globs)]


def air_of(experiment: Experiment) -> tuple[Layer, float] | None:
    """The atmosphere's layer, and the FWHM in arcminutes that smooths it."""
    if not experiment.atmosphere:
        return None
    return Layer(**experiment.atmosphere.model_dump()), experiment.typical_fwhm_arcmin
