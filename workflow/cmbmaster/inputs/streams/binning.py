"""The sums that binned maps of time-ordered data are made from. They add up over segments."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import about
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking import kernels
from cmbmaster.mapmaking.streams import Stream


@dataclass(frozen=True)
class Weights:
    """Each map's Pᵀ W P (map, pixel, component, component), its `hits` (map, pixel), and `totals` (map, detector)."""

    matrices: NDArray
    hits: NDArray
    totals: NDArray


@dataclass(frozen=True)
class _Binned:
    detectors: Sequence[str]
    pointing: Pointing
    weight: float
    maps: tuple[int, ...]
    fields: str | None = None
    count: int = 1


def weighted_streams(timeline: Timeline, weights: Sequence[float]) -> list[Stream]:
    """With only their maps, and the `weights` of their detectors."""
    of = dict(zip(timeline.experiment.detectors, map(float, weights), strict=True))
    streams = zip(timeline.pointing.streams, timeline.members, strict=True)
    return [Stream(segment, name, maps, of[name]) for (segment, name), maps in streams]


def weights_of(timeline: Timeline, streams: Sequence[Stream], indices: Sequence[int]) -> Weights:
    """Of the `streams` that have these `indices`."""
    experiment = timeline.experiment
    numbers = {name: number for number, name in enumerate(experiment.detectors)}
    shape, ncomp = (len(experiment.map_names), len(timeline.pointing.pixels)), experiment.nfields
    matrices, alone, hits = np.zeros((*shape, ncomp, ncomp)), np.zeros((*shape, 1, 1)), np.zeros((*shape, 1, 1))
    totals = np.zeros((shape[0], len(numbers)))
    for each in _binned(timeline, streams, indices):
        pointing = each.pointing
        runs, good = (pointing.run_pixels, pointing.run_ends, pointing.response), pointing.good_samples
        for index in each.maps:
            kernels.add_weights(*runs, each.weight, (alone if each.fields == "T" else matrices)[index])
            if each.fields != "QU":
                kernels.add_weights(*runs, float(each.count), hits[index])
                totals[index, [numbers[name] for name in each.detectors]] += each.weight * good / len(each.detectors)
    if experiment.separation:
        matrices[..., 0, :] = matrices[..., :, 0] = 0
        matrices[..., :1, :1] = alone
    return Weights(matrices, hits[..., 0, 0], totals)


def _binned(timeline: Timeline, streams: Sequence[Stream], indices: Sequence[int]) -> Iterator[_Binned]:
    if not (separation := timeline.experiment.separation):
        for index in indices:
            stream = streams[index]
            yield _Binned([stream.detector], timeline.pointing.read(index), stream.weight, stream.maps)
        return
    from cmbmaster.inputs.streams.arrays import array_step, segments_of
    from cmbmaster.mapmaking.arrays.sums import final_channels

    for segment in segments_of(timeline, streams, indices):
        with about(f"filters: in segment {segment.name}"):
            for members, channel in final_channels(segment, [array_step(separation, timeline.files)]):
                names = [each.stream.detector for each in members]
                yield _Binned(names, channel.pointing, channel.weight, channel.maps, channel.fields, channel.count)
