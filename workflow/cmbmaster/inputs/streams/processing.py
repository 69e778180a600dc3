"""What is done to each stream: its filters, its weight and the map-maker."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from numpy.typing import NDArray

from cmbmaster.config import processing
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.streams.detectors import NoiseModels, detected_streams
from cmbmaster.inputs.streams.timeline import Timeline, matches
from cmbmaster.mapmaking import filters
from cmbmaster.mapmaking.binned import BinnedMaps
from cmbmaster.mapmaking.gls import GlsMaps
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.store.stores import Store

_OF_ARRAYS = processing.CommonModeFilter | processing.Separation


def filter_chains(timeline: Timeline) -> list[tuple[filters.Filter, ...]]:
    """Each stream's filters, without those that only an array has."""
    timeline.require_usable_filters()
    steps = (step for step in timeline.experiment.time_filters if not isinstance(step, _OF_ARRAYS))
    built = [(step.segments, stream_filter(step, timeline.files)) for step in steps]
    segments = [segment for segment, _ in timeline.pointing.streams]
    chains = {segment: tuple(f for globs, f in built if matches(segment, globs)) for segment in set(segments)}
    return [chains[segment] for segment in segments]


def fourier_filter(step: processing.PassFilter | processing.NotchFilter) -> filters.FourierFilter:
    """The filter that an entry of the config describes."""
    if isinstance(step, processing.NotchFilter):
        return filters.Notch(step.frequency_hz, step.width_hz)
    return (filters.Highpass if step.kind == "highpass" else filters.Lowpass)(step.cutoff_hz, step.shape, step.slope)


def stream_filter(step: processing.TimeFilter, files: UserFiles) -> filters.Filter:
    """The same, for any that takes one stream at a time."""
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


def streams_to_map(
    timeline: Timeline, coverage: Store, noise_model: Store, beam_of: Sequence[int] | None = None
) -> list[Stream]:
    """The streams as they are modelled and processed. `beam_of` gives the index of each detector's beam."""
    detected = detected_streams(timeline, NoiseModels(timeline.files, noise_model), beam_of)
    weights = dict(zip(timeline.experiment.detectors, coverage["weight"].tolist(), strict=True))
    streams = []
    for stream, maps, chain in zip(detected, timeline.members, filter_chains(timeline), strict=True):
        known = [stream.noise, *(model for _, model in stream.shared_noise)]
        weighting = tuple(model for model in known if model is not None)
        streams.append(
            replace(stream, maps=maps, weight=weights[stream.detector], filters=chain, weighting_noise=weighting)
        )
    return streams


def new_mapmaker(chosen: processing.Mapmaker, inverse: NDArray, batch: int) -> BinnedMaps | GlsMaps:
    """For `batch` skies at once. `inverse` is the coverage's: (map, pixel, component, component)."""
    if chosen.kind == "binned":
        return BinnedMaps(inverse, batch)
    nmaps, npix, ncomp, _ = inverse.shape
    limits = {"tolerance": chosen.tolerance, "max_iterations": chosen.max_iterations}
    return GlsMaps((nmaps, npix, ncomp), batch, exact=chosen.weights == "exact", **limits)  # type: ignore[arg-type]
