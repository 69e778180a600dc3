"""What is done to the streams: their filters, their weights and the map-maker, one by one or as an array."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config import processing
from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputError
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.streams.detectors import NoiseModels, detected_streams
from cmbmaster.inputs.streams.timeline import Timeline, matches
from cmbmaster.instrument.atmosphere import Layer
from cmbmaster.mapmaking import filters
from cmbmaster.mapmaking.arrays.channels import Member, Segment
from cmbmaster.mapmaking.arrays.common_mode import CommonMode
from cmbmaster.mapmaking.arrays.demodulation import Demodulation
from cmbmaster.mapmaking.arrays.pairs import Pairing
from cmbmaster.mapmaking.arrays.steps import ArrayStep
from cmbmaster.mapmaking.binned import BinnedMaps
from cmbmaster.mapmaking.gls import GlsMaps
from cmbmaster.mapmaking.noise_draws import NoiseDraws
from cmbmaster.mapmaking.observe import PreparedSegments
from cmbmaster.mapmaking.readouts import Simulated, SimulatedArray
from cmbmaster.mapmaking.skies import Skies
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.store.stores import Store

_OF_ARRAYS = processing.CommonModeFilter | processing.Separation


def fourier_filter(step: processing.PassFilter | processing.NotchFilter) -> filters.FourierFilter:
    """Return the high-pass, low-pass or notch filter that an entry of the config describes."""
    if isinstance(step, processing.NotchFilter):
        return filters.Notch(step.frequency_hz, step.width_hz)
    if step.kind == "highpass":
        return filters.Highpass(step.cutoff_hz, step.shape, step.slope)
    return filters.Lowpass(step.cutoff_hz, step.shape, step.slope)


def stream_filter(step: processing.TimeFilter, files: UserFiles) -> filters.Filter:
    """Return the filter that an entry of the config describes, for any that takes one stream at a time."""
    match step:
        case processing.PassFilter() | processing.NotchFilter():
            return fourier_filter(step)
        case processing.PolynomialFilter():
            return filters.Polynomial(step.order, step.per)
        case processing.AzimuthFilter():
            return filters.AzimuthTemplate(step.width_deg, step.per_direction)
        case processing.PlateFilter():
            return filters.PlateTemplate(step.harmonics)
    assert isinstance(step, processing.PluginFilter)
    return filters.Custom(step.plugin, partial(files.plugin(step.plugin), **step.options))


def array_step(step: processing.TimeFilter, files: UserFiles) -> ArrayStep:
    """Return the step of an array's processing that an entry of the config describes."""
    match step:
        case processing.CommonModeFilter():
            return ArrayStep(CommonMode(step.order, tuple(step.groups or ["*"])), step.fields)
        case processing.PairFilter():
            return ArrayStep(Pairing(step.within_arcmin, tuple(step.groups or ["*"])))
        case processing.DemodulationFilter():
            return ArrayStep(Demodulation(step.cutoff_hz))
    return ArrayStep(stream_filter(step, files), step.fields)


def filter_chains(timeline: Timeline) -> list[tuple[filters.Filter, ...]]:
    """Return the filters of each stream, without those that only an array has."""
    timeline.require_usable_filters()
    steps = [step for step in timeline.experiment.time_filters if not isinstance(step, _OF_ARRAYS)]
    built = [(step.segments, stream_filter(step, timeline.files)) for step in steps]

    segments = [segment for segment, _ in timeline.pointing.streams]
    chains = {}
    for segment in set(segments):
        chains[segment] = tuple(made for globs, made in built if matches(segment, globs))
    return [chains[segment] for segment in segments]


def require_linear_plugins(timeline: Timeline) -> None:
    """Refuse a user's filter that is not linear, as tried with random samples on the first stream that it takes."""
    segments = [segment for segment, _ in timeline.pointing.streams]
    if not segments:
        return
    for step in timeline.experiment.time_filters:
        if not isinstance(step, processing.PluginFilter):
            continue
        plugin = stream_filter(step, timeline.files)
        assert isinstance(plugin, filters.Custom)
        first = next((index for index, segment in enumerate(segments) if matches(segment, step.segments)), 0)
        pointing = timeline.pointing.read(first)

        a, b = np.random.default_rng(0).normal(size=(2, len(pointing)))
        of_a, of_b, of_both = plugin.prepare(pointing)(np.stack([a, b, a - 2 * b], axis=1)).T
        if not np.allclose(of_a - 2 * of_b, of_both, atol=1e-4 * np.abs(of_both).max()):
            raise InputError(
                "filters: a plugin is not linear, so no transfer function describes it. "
                "Apply it to the data beforehand, or flag what it removes."
            )


def streams_to_map(
    timeline: Timeline, coverage: Store, noise_model: Store, beam_of: Sequence[int] | None = None
) -> list[Stream]:
    """Return the streams as they are modelled and processed. `beam_of` gives the index of each detector's beam."""
    detected = detected_streams(timeline, NoiseModels(timeline.files, noise_model), beam_of)
    weights = dict(zip(timeline.experiment.detectors, coverage["weight"].tolist(), strict=True))
    streams = []
    for stream, maps, chain in zip(detected, timeline.members, filter_chains(timeline), strict=True):
        models = [stream.noise, *(model for _, model in stream.shared_noise)]
        weighting = tuple(model for model in models if model is not None)
        weight = weights[stream.detector]
        streams.append(replace(stream, maps=maps, weight=weight, filters=chain, weighting_noise=weighting))
    return streams


def new_mapmaker(chosen: processing.Mapmaker, inverse: NDArray, batch: int) -> BinnedMaps | GlsMaps:
    """Return a map-maker for `batch` skies at once. `inverse` (map, pixel, component, component) is the coverage's."""
    if chosen.kind == "binned":
        return BinnedMaps(inverse, batch)
    nmaps, npix, ncomp, _ = inverse.shape
    return GlsMaps(
        (nmaps, npix, ncomp),
        batch,
        exact=chosen.weights == "exact",
        tolerance=chosen.tolerance,
        max_iterations=chosen.max_iterations,
    )


def array_segments(timeline: Timeline, streams: Sequence[Stream], indices: Sequence[int]) -> Iterator[Segment]:
    """Yield the `streams` that have these `indices`, a segment at a time."""
    reader = timeline.pointing
    for name, in_segment in groupby(indices, key=lambda index: streams[index].segment):
        members = [Member(index, streams[index], reader.mount(index)) for index in in_segment]
        length = max(int(reader.lengths[member.index]) for member in members)
        yield Segment(name, length, members, reader.read, partial(reader.boresight, members[0].index))


def filtered_segments(
    timeline: Timeline, streams: Sequence[Stream], indices: Sequence[int]
) -> Iterator[tuple[Segment, list[ArrayStep]]]:
    """Yield each segment of the `streams` that have these `indices`, with the steps that it goes through."""
    steps = [(step.segments, array_step(step, timeline.files)) for step in timeline.experiment.time_filters]
    for segment in array_segments(timeline, streams, indices):
        yield segment, [step for globs, step in steps if matches(segment.name, globs)]


def prepared_segments(
    timeline: Timeline, streams: Sequence[Stream], indices: Sequence[int], budget: int = 0
) -> PreparedSegments:
    """Return the `filtered_segments` for `observe`. Of lone detectors, `budget` bytes are kept between batches."""
    experiment = timeline.experiment
    segments = filtered_segments(timeline, streams, indices)
    if experiment.is_array:
        return PreparedSegments(segments)
    return PreparedSegments(segments, budget, keeps_gaps=experiment.mapmaker.kind == "gls")


def new_readout(
    experiment: Experiment, lanes: int, skies: Skies | None, noise: NoiseDraws | None, paths: Counter[str] | None = None
) -> Simulated:
    """Return what simulates the experiment's samples. The other parameters are those of `Simulated`."""
    if experiment.is_array:
        return SimulatedArray(lanes, skies, noise, paths, air_of(experiment))
    return Simulated(lanes, skies, noise, paths)


def air_of(experiment: Experiment) -> tuple[Layer, float] | None:
    """Return the atmosphere's layer and the FWHM in arcminutes that smooths it, or None if there is no atmosphere."""
    if not experiment.atmosphere:
        return None
    return Layer(**experiment.atmosphere.model_dump()), experiment.typical_fwhm_arcmin
