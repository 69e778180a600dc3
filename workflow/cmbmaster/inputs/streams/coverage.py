"""The hits and weights of the maps of time-ordered data. They are sums, which add up over segments and shares."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.processing import PairFilter
from cmbmaster.errors import InputError, about, some
from cmbmaster.formats.doubts import doubt
from cmbmaster.inputs.streams.processing import array_segments, array_step
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.job import Inputs
from cmbmaster.mapmaking import kernels
from cmbmaster.mapmaking.arrays.channels import Channel, Member
from cmbmaster.mapmaking.arrays.steps import final_channels
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.mapmaking.weight_matrices import invert, well_conditioned
from cmbmaster.store.stores import Writer
from cmbmaster.store.sums import Sums, put_sum

_LEAST_USABLE = 0.1  # of a map's samples, in pixels whose Q and U can be solved for


@dataclass(frozen=True)
class Weights:
    """What some streams add to the weights of each map.

    Attributes
    ----------
    matrices
        Pᵀ W P (map, pixel, component, component).
    hits
        The number of samples (map, pixel).
    totals
        The weight that each detector brings (map, detector).
    """

    matrices: NDArray
    hits: NDArray
    totals: NDArray


def put_coverage(store: Writer, inputs: Inputs, experiment: Experiment) -> None:
    """Write the coverage of all the data, from their pointing or from the sums of their shares."""
    timeline = Timeline(experiment, inputs["pointing"], inputs.files)
    detector_weights = _detector_weights(experiment, inputs)
    if inputs.has("shares"):
        sums = Sums(inputs.shares())
        weights = Weights(sums.read("matrices").transpose(0, 3, 1, 2), sums.read("hits"), sums.read("totals"))
    else:
        weights = _weights_of_all(timeline, detector_weights)
    _require_samples(timeline, weights.totals)

    max_condition = experiment.mapmaker.max_condition
    usable = [well_conditioned(matrices, max_condition) for matrices in weights.matrices]
    if experiment.nfields == 3:
        _require_angles(experiment, weights, usable)
    store.attrs["frame"] = timeline.frame
    store.put("pixel", "pixel", timeline.pointing.pixels)
    store.put("hits", "map pixel", weights.hits.astype(np.int64))
    store.put("usable", "map pixel", usable)
    store.put("inverse", "map pixel component component_2", [invert(matrices) for matrices in weights.matrices])
    store.put("weight", "observer", detector_weights)
    store.put("share", "map observer", weights.totals / weights.totals.sum(axis=1, keepdims=True))


def put_coverage_sums(store: Writer, inputs: Inputs, experiment: Experiment) -> None:
    """Write the sums of one share, for the rule `coverage_share`."""
    timeline = Timeline.of_job(inputs, experiment)
    detector_weights = _detector_weights(experiment, inputs)
    store.put("pixel", "pixel", timeline.pointing.pixels)
    store.put("weight", "observer", detector_weights)
    if timeline.pointing.streams:
        weights = _weights_of_all(timeline, detector_weights)
        put_sum(store, "matrices", "map component component_2 pixel", weights.matrices.transpose(0, 2, 3, 1))
        put_sum(store, "hits", "map pixel", weights.hits)
        put_sum(store, "totals", "map observer", weights.totals)


def _detector_weights(experiment: Experiment, inputs: Inputs) -> list[float]:
    """Return each detector's weight over the first one's: as the config gives it, or by its white noise."""
    known = experiment.known_weights
    if known is not None:
        return known
    white = inputs["noise_model"].attrs["white"]
    first = next(iter(experiment.detectors))
    return [white[first] / white[name] for name in experiment.detectors]


def _weights_of_all(timeline: Timeline, detector_weights: Sequence[float]) -> Weights:
    weight_of = dict(zip(timeline.experiment.detectors, map(float, detector_weights), strict=True))
    members = zip(timeline.pointing.streams, timeline.members, strict=True)
    streams = [Stream(segment, name, maps, weight_of[name]) for (segment, name), maps in members]
    return weights_of(timeline, streams, range(len(streams)))


def _require_samples(timeline: Timeline, totals: NDArray) -> None:
    """Refuse a map that is empty, and doubt a detector left out. `totals` (map, detector) are the binned weights."""
    experiment = timeline.experiment
    paired = isinstance(experiment.separation, PairFilter)
    alone = [name for name, total in zip(experiment.detectors, totals[0], strict=True) if not total]
    if paired and alone:
        remedy = "A pair looks at one place with axes at right angles: check the angles, or raise within_arcmin."
        if len(alone) == len(experiment.detectors):
            raise InputError(f"filters: pair_difference finds no pair of detectors. {remedy}")
        doubt(f"filters: pair_difference leaves out {some(alone)}, for lack of a partner. {remedy}")

    for (name, split), total in zip(experiment.splits.items(), totals[1:], strict=True):
        timeline.require_match(f"splits.{name}.segments", split.segments)
        if not total.any():
            lacking = "whole pair" if paired else "samples"
            raise InputError(f"splits.{name}: it holds no {lacking}. Choose other detectors or segments.")


def _require_angles(experiment: Experiment, weights: Weights, usable: Sequence[NDArray]) -> None:
    """Refuse a map with no `usable` pixel, and doubt one with few: its angles cannot tell T, Q and U apart."""
    for index, name in enumerate(experiment.map_names):
        hits = weights.hits[index]
        kept = hits[usable[index]].sum() / hits.sum()
        if kept >= _LEAST_USABLE:
            continue
        if index and usable[0].any():
            remedy = f"Give splits.{name} detectors or segments with other angles"
        else:
            remedy = (
                "Check the detectors' angle_deg and efficiency, and that psi and any half-wave plate's angle vary and "
                "are in the unit that they are read in (degrees or radians)"
            )
        message = (
            f"the map {name} has {1 - kept:.0%} of its samples in pixels that are seen at too few angles to solve for "
            f"T, Q and U: their condition number is above mapmaker.max_condition, {experiment.mapmaker.max_condition:g}"
            f". {remedy}. For temperature alone, set sky.fields: T."
        )
        if kept == 0:
            raise InputError(message)
        doubt(message)
        return  # its splits would only say the same


def weights_of(timeline: Timeline, streams: Sequence[Stream], indices: Sequence[int]) -> Weights:
    """Return the sums of the weights of the `streams` that have these `indices`."""
    experiment = timeline.experiment
    numbers = {name: number for number, name in enumerate(experiment.detectors)}
    shape = len(experiment.map_names), len(timeline.pointing.pixels)
    matrices = np.zeros((*shape, experiment.nfields, experiment.nfields))
    temperature = np.zeros((*shape, 1, 1))  # of the channels that see T alone
    hits = np.zeros((*shape, 1, 1))
    totals = np.zeros((shape[0], len(numbers)))

    for members, binned in _channels(timeline, streams, indices):
        pointing = binned.pointing
        runs = pointing.run_pixels, pointing.run_ends, pointing.response
        target = temperature if binned.fields == "T" else matrices
        columns = [numbers[member.stream.detector] for member in members]
        total = binned.weight * pointing.good_samples / len(columns)
        for index in binned.maps:
            kernels.add_weights(*runs, binned.weight, target[index])
            if binned.fields != "QU":  # its samples are counted in the channel for T
                kernels.add_weights(*runs, float(binned.count), hits[index])
                totals[index, columns] += total

    if experiment.separation:  # T is then solved for apart from Q and U
        matrices[..., 0, :] = matrices[..., :, 0] = 0
        matrices[..., :1, :1] = temperature
    return Weights(matrices, hits[..., 0, 0], totals)


def _channels(
    timeline: Timeline, streams: Sequence[Stream], indices: Sequence[int]
) -> Iterator[tuple[Sequence[Member], Channel]]:
    """Yield each channel that is binned of the `streams` with these `indices`, after the detectors that it is from."""
    separation = timeline.experiment.separation
    steps = [array_step(separation, timeline.files)] if separation else []
    for segment in array_segments(timeline, streams, indices):
        with about(f"filters: in segment {segment.name}") if separation else nullcontext():
            yield from final_channels(segment, steps)
