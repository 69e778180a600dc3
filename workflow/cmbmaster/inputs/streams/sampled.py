"""The maps of realisations that go through the samples, for lone detectors and arrays alike."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import NOISELESS, Experiment
from cmbmaster.inputs.batch_sizes import PREPARED_BYTES, batch_size, families_at_once
from cmbmaster.inputs.skies import SimulatedSky
from cmbmaster.inputs.source import Batch
from cmbmaster.inputs.streams.processing import new_mapmaker, new_readout, prepared_segments, streams_to_map
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument.siblings import Sibling, signs
from cmbmaster.job import Inputs
from cmbmaster.mapmaking.binned import identities
from cmbmaster.mapmaking.noise_draws import NoiseDraws
from cmbmaster.mapmaking.observe import PreparedSegments, observe
from cmbmaster.mapmaking.siblings import SiblingNoise, by_segment, in_turn
from cmbmaster.mapmaking.skies import Skies
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.store.stores import Store

log = logging.getLogger(__name__)


class SampledMaps:
    """Simulates the samples of a job's streams for a `batch` of realisations, and filters and maps them.

    For a batch that is not `whole`, the maps are sums that are not yet divided by the weights.
    """

    def __init__(self, inputs: Inputs, experiment: Experiment, batch: Batch, sky: SimulatedSky) -> None:
        self._experiment = experiment
        self._batch = batch
        coverage = inputs["coverage"]
        timeline = Timeline.of_job(inputs, experiment)
        self._streams = streams_to_map(timeline, coverage, inputs["noise_model"], sky.beam_of)
        if batch.has_siblings and inputs.has("siblings"):
            self._streams = _grouped(self._streams, timeline, inputs["siblings"])

        npix = len(sky.patch.pixels)
        if batch.whole:
            inverse = coverage["inverse"]
        else:
            inverse = identities(len(experiment.map_names), npix, experiment.nfields)
        self._new_mapmaker = partial(new_mapmaker, experiment.mapmaker, inverse)
        self._paths = Counter[str]()
        self._new_readout = partial(new_readout, experiment, paths=self._paths)

        # Pointing and filters are worth keeping only if the streams are gone through more than once.
        several_steps = len(batch.siblings) > batch_size(experiment, batch.kind, npix)
        noise_apart = batch.kind not in NOISELESS and experiment.maps_add_up
        kept_bytes = PREPARED_BYTES if several_steps or noise_apart else 0
        self._segments = prepared_segments(timeline, self._streams, range(len(self._streams)), kept_bytes)

        # Where it can be, siblings' noise is signed in the maps of the groups, and not in the samples.
        self._sibling_noise = None
        if batch.has_siblings and experiment.signs_maps:
            largest = max((sibling.family.size for sibling in batch.siblings), default=1)
            self._sibling_noise = SiblingNoise(
                self._segments,
                self._new_readout,
                self._new_mapmaker,
                batch.siblings,
                lambda family: family.seed(batch.seed, batch.kind),
                families_at_once(experiment, npix, largest),
            )

    def maps(self, siblings: Sequence[Sibling], skies: Skies | None) -> NDArray:
        """Return float32 (sky, map, component, pixel) in µK: each sibling's skies in turn, or its noise alone."""
        lanes = len(skies) if skies else len(siblings)
        maps = self._sampled(lanes, skies, self._draws(siblings))
        if self._sibling_noise:
            noise = np.array([self._sibling_noise.maps(sibling) for sibling in siblings])
            if maps is not None:
                np.add(maps, noise, out=noise)
            if self._constant_systematics is not None:
                noise += self._constant_systematics
            maps = noise
        self._log_paths(siblings)
        assert maps is not None
        return maps

    @cached_property
    def _constant_systematics(self) -> NDArray | None:
        """The maps (1, map, component, pixel) of an array's systematics, if they are the same in every sibling."""
        experiment = self._experiment
        if not (experiment.is_array and experiment.has_systematics) or experiment.has_varying_systematics:
            return None
        return self._sampled(1, None, NoiseDraws(systematic=self._batch.seeds(self._batch.siblings[:1])))

    def _log_paths(self, siblings: Sequence[Sibling]) -> None:
        said = [f"{path} in {count} streams" for path, count in self._paths.items()]
        self._paths.clear()
        draws = len({sibling.family for sibling in siblings})
        if draws < len(siblings):
            where = "maps" if self._sibling_noise else "samples"
            said.append(f"{len(siblings)} siblings of {draws} draws, signed in the {where}")
        log.info("paths: %s", "; ".join(said))

    def _draws(self, siblings: Sequence[Sibling]) -> NoiseDraws | None:
        """Return what is drawn into the samples of each realisation, if anything."""
        batch = self._batch
        if not self._experiment.draws_noise(batch.kind):
            return None
        own = batch.seeds(siblings)
        if not batch.has_siblings:
            return NoiseDraws(own, own, shortcuts=self._experiment.is_array)

        if self._sibling_noise:  # systematics need not be as likely with either sign, so each sibling has its own
            has_systematics = any(stream.systematics for stream in self._streams)
            return NoiseDraws(systematic=own) if has_systematics and self._constant_systematics is None else None
        largest = max(sibling.family.size for sibling in siblings)
        rows = signs(largest)[[sibling.row for sibling in siblings]]
        of_families = [sibling.family.seed(batch.seed, batch.kind) for sibling in siblings]
        return NoiseDraws(of_families, own, rows, shortcuts=True)

    def _sampled(self, lanes: int, skies: Skies | None, draws: NoiseDraws | None) -> NDArray | None:
        """Return the maps of the `skies` and the `draws` together, or None if there are neither."""
        total = None
        for segments, seen, drawn in self._passes(skies, draws):
            if seen and total is not None:
                seen.forget()
            maps = observe(segments, self._new_readout(lanes, seen, drawn), self._new_mapmaker(lanes))
            if total is None:
                total = maps
            else:
                np.add(total, maps, out=total)
        if total is None:
            return None
        return np.ascontiguousarray(total.transpose(3, 0, 2, 1), np.float32)

    def _passes(
        self, skies: Skies | None, draws: NoiseDraws | None
    ) -> Iterator[tuple[PreparedSegments, Skies | None, NoiseDraws | None]]:
        """Yield the segments, skies and draws of each pass.

        The beams of lone detectors take turns, so that the skies of one are held at a time.
        """
        experiment = self._experiment
        beams = sorted({stream.beam for stream in self._streams}, reverse=True)  # the controls reuse the first beam's
        if skies and len(beams) > 1 and experiment.maps_add_up and not experiment.is_array:
            for beam in beams:
                yield self._segments.where(partial(_has_beam, beam)), skies, None
            if draws:
                yield self._segments, None, draws
        elif skies or draws:
            yield self._segments, skies, draws


def _has_beam(beam: int, stream: Stream) -> bool:
    return stream.beam == beam


def _grouped(streams: Sequence[Stream], timeline: Timeline, plan: Store) -> list[Stream]:
    """Return the `streams` with the groups that the siblings' `plan` deals them into."""
    if timeline.experiment.is_array:
        groups = by_segment(streams, timeline.positions).tolist()
    elif plan.attrs["in_turn"]:
        groups = in_turn(streams, timeline.positions, list(timeline.experiment.detectors)).tolist()
    else:
        names = zip(plan.labels("segment"), plan.labels("detector"), strict=True)
        dealt = dict(zip(names, plan["group"].tolist(), strict=True))
        groups = [dealt[stream.segment, stream.detector] for stream in streams]
    return [replace(stream, group=group) for stream, group in zip(streams, groups, strict=True)]
