"""The filtered and binned sums of the data themselves, be they measured or mock."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.inputs.streams.binning import weights_of
from cmbmaster.inputs.streams.samples import DataSamples
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument.siblings import group_of
from cmbmaster.mapmaking.binned import BinnedMaps, identities
from cmbmaster.mapmaking.observe import map_data
from cmbmaster.mapmaking.streams import Stream


def data_sums(timeline: Timeline, streams: Sequence[Stream], data: DataSamples) -> Iterator[tuple[str, NDArray]]:
    """Pᵀ W F d (map, component, pixel) under the name `sums`. For sign flips also each group's, and its Pᵀ W P."""
    if not (flips := timeline.experiment.sign_flips):
        yield "sums", _sums(timeline, streams, range(len(streams)), data)
        return
    groups, total = defaultdict(list), np.zeros(())
    for index, stream in enumerate(streams):
        groups[group_of(timeline.positions[stream.segment], flips.groups)].append(index)
    for group, indices in sorted(groups.items()):
        total = total + (sums := _sums(timeline, streams, indices, data))
        yield f"sums_{group}", sums
        yield (
            f"weights_{group}",
            weights_of(timeline, streams, indices).matrices.transpose(0, 2, 3, 1).astype(np.float32),
        )
    yield "sums", total


def _sums(timeline: Timeline, streams: Sequence[Stream], indices: Sequence[int], data: DataSamples) -> NDArray:
    experiment = timeline.experiment
    shape = len(experiment.map_names), len(timeline.pointing.pixels), experiment.nfields
    if not experiment.is_array:
        samples = ((streams[index], pointing, signal) for index, pointing, signal in data.read(indices))
        return map_data(samples, BinnedMaps(identities(*shape), 1))[..., 0].transpose(0, 2, 1)
    from cmbmaster.inputs.streams.arrays import air_of, filtered_segments
    from cmbmaster.mapmaking.arrays.sources import Recorded, Simulated
    from cmbmaster.mapmaking.arrays.sums import binned_sums

    source = Recorded(lambda channel: data.signal(channel.member.index, channel.pointing))
    if experiment.data.simulate:
        actual, skies = data.mock
        source = Recorded.of_mock(Simulated(skies, [data.seed], air_of(experiment)))
        streams = [replace(own, weight=each.weight, maps=each.maps) for own, each in zip(actual, streams, strict=True)]
    return binned_sums(filtered_segments(timeline, streams, indices), source, shape)[..., 0].transpose(0, 2, 1)
