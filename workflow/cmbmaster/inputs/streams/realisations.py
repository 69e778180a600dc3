"""Realisations of time-ordered data, as maps.

They are made in one of three ways: from the sums that the shares' jobs have stored, by an array a segment at a time,
or stream by stream. With sign flips these have no noise, which is taken from the data and added to the maps.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import NOISELESS, Experiment
from cmbmaster.errors import InputError
from cmbmaster.inputs.batch_sizes import PREPARED_BYTES, batch_size, families_at_once
from cmbmaster.inputs.skies import SimulatedSky
from cmbmaster.inputs.source import Batch, Realisations
from cmbmaster.inputs.streams.processing import air_of, filtered_segments, new_mapmaker, streams_to_map
from cmbmaster.inputs.streams.sign_flips import by_depth, sign_flips_of
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument.siblings import Sibling, signs
from cmbmaster.job import Inputs
from cmbmaster.mapmaking.binned import identities
from cmbmaster.mapmaking.noise_draws import NoiseDraws
from cmbmaster.mapmaking.observe import PreparedStreams, map_realisations
from cmbmaster.mapmaking.siblings import SiblingNoise, in_turn
from cmbmaster.mapmaking.skies import Skies
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.store.stores import Store
from cmbmaster.store.sums import ROWS, Sums

log = logging.getLogger(__name__)


class _Part(Protocol):
    """One of the parts whose maps add up to a realisation's."""

    def maps(self, siblings: Sequence[Sibling], skies: Skies | None) -> NDArray:
        """Return float32 (sky, map, component, pixel) in µK: each sibling's skies in turn, or its noise alone."""


class StreamRealisations(Realisations):
    """The realisations of one `batch` of time-ordered data, from the `inputs` of the rule that makes them."""

    reuses_memory = True

    def __init__(self, inputs: Inputs, experiment: Experiment, batch: Batch, sky: SimulatedSky) -> None:
        self._parts: list[_Part] = []
        if batch.whole and inputs.has("shares"):
            self._parts.append(_FromShares(inputs, batch))
        elif sky.model or experiment.draws_noise(batch.kind):
            self._parts.append(_through_samples(inputs, experiment, batch, sky))
        if batch.whole and experiment.sign_flips and batch.kind not in NOISELESS:
            self._parts.append(_FlippedNoise(inputs["data"], inputs["coverage"], batch))

    def maps(self, siblings: Sequence[Sibling], skies: Skies | None) -> NDArray:
        total = self._parts[0].maps(siblings, skies)
        for part in self._parts[1:]:
            total = total + part.maps(siblings, skies)
        return total.reshape(len(siblings), -1, *total.shape[1:])


def _through_samples(inputs: Inputs, experiment: Experiment, batch: Batch, sky: SimulatedSky) -> _Part:
    """Return what simulates the samples of the job's streams, and filters and maps them."""
    coverage = inputs["coverage"]
    timeline = Timeline.of_job(inputs, experiment)
    streams = streams_to_map(timeline, coverage, inputs["noise_model"], sky.beam_of)
    if batch.whole:
        inverse = coverage["inverse"]
    else:
        inverse = identities(len(experiment.map_names), len(sky.patch.pixels), experiment.nfields)

    if experiment.is_array:
        return _ArrayMaps(timeline, streams, inverse, batch)
    if batch.has_siblings and inputs.has("siblings"):
        streams = _grouped(streams, timeline, inputs["siblings"])
    return _StreamMaps(timeline, streams, inverse, batch)


def _grouped(streams: Sequence[Stream], timeline: Timeline, plan: Store) -> list[Stream]:
    """Return the `streams` with the groups that the siblings' `plan` deals them into."""
    if plan.attrs["in_turn"]:
        groups = in_turn(streams, timeline.positions, list(timeline.experiment.detectors)).tolist()
    else:
        names = zip(plan.labels("segment"), plan.labels("detector"), strict=True)
        dealt = dict(zip(names, plan["group"].tolist(), strict=True))
        groups = [dealt[stream.segment, stream.detector] for stream in streams]
    return [replace(stream, group=group) for stream, group in zip(streams, groups, strict=True)]


class _StreamMaps:
    """Maps each stream by itself. `inverse` (map, pixel, component, component) divides the sums by the weights."""

    def __init__(self, timeline: Timeline, streams: Sequence[Stream], inverse: NDArray, batch: Batch) -> None:
        experiment = timeline.experiment
        npix = inverse.shape[1]
        self._experiment = experiment
        self._batch = batch
        self._new_mapmaker = partial(new_mapmaker, experiment.mapmaker, inverse)

        # Pointing and filters are worth keeping only if the streams are gone through more than once.
        several_steps = len(batch.siblings) > batch_size(experiment, batch.kind, npix)
        noise_apart = batch.kind not in NOISELESS and experiment.maps_add_up
        kept_bytes = PREPARED_BYTES if several_steps or noise_apart else 0
        self._streams = PreparedStreams(streams, timeline.pointing.read, kept_bytes)

        # Where maps add up, siblings' noise is signed in the maps of the groups, and not in the samples.
        self._sibling_noise = None
        if batch.has_siblings and experiment.maps_add_up:
            largest = max((sibling.family.size for sibling in batch.siblings), default=1)
            self._sibling_noise = SiblingNoise(
                self._streams,
                self._new_mapmaker,
                batch.siblings,
                lambda family: family.seed(batch.seed, batch.kind),
                families_at_once(experiment, npix, largest),
            )

    def maps(self, siblings: Sequence[Sibling], skies: Skies | None) -> NDArray:
        paths = Counter[str]()
        lanes = len(skies) if skies else len(siblings)
        maps = self._sampled(lanes, skies, self._draws(siblings), paths)
        if self._sibling_noise:
            noise = np.array([self._sibling_noise.maps(sibling, paths) for sibling in siblings])
            if maps is not None:
                np.add(maps, noise, out=noise)
            maps = noise
        self._log_paths(paths, siblings)
        assert maps is not None
        return maps

    def _log_paths(self, paths: Counter[str], siblings: Sequence[Sibling]) -> None:
        said = [f"{path} in {count} streams" for path, count in paths.items()]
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
            return NoiseDraws(own, own)

        if self._sibling_noise:
            has_systematics = any(stream.systematics for stream in self._streams.streams)
            return NoiseDraws(systematic=own) if has_systematics else None
        largest = max(sibling.family.size for sibling in siblings)
        rows = signs(largest)[[sibling.row for sibling in siblings]]
        of_families = [sibling.family.seed(batch.seed, batch.kind) for sibling in siblings]
        return NoiseDraws(of_families, own, rows, shortcuts=True)

    def _sampled(
        self, lanes: int, skies: Skies | None, draws: NoiseDraws | None, paths: Counter[str]
    ) -> NDArray | None:
        """Return the maps of the `skies` and the `draws` together, or None if there are neither."""
        total = None
        for streams, seen, drawn in self._passes(skies, draws):
            if seen and total is not None:
                seen.forget()
            maps = map_realisations(streams, self._new_mapmaker(lanes), lanes, seen, drawn, paths)
            if total is None:
                total = maps
            else:
                np.add(total, maps, out=total)
        if total is None:
            return None
        return np.ascontiguousarray(total.transpose(3, 0, 2, 1), np.float32)

    def _passes(
        self, skies: Skies | None, draws: NoiseDraws | None
    ) -> Iterator[tuple[Iterator, Skies | None, NoiseDraws | None]]:
        """Yield the streams, skies and draws of each pass. Beams take turns, so that one's skies are held at a time."""
        streams = self._streams
        beams = sorted({stream.beam for stream in streams.streams}, reverse=True)  # the controls reuse the first beam's
        if skies and len(beams) > 1 and self._experiment.maps_add_up:
            for beam in beams:
                yield streams.where(partial(_has_beam, beam)), skies, None
            if draws:
                yield iter(streams), None, draws
        elif skies or draws:
            yield iter(streams), skies, draws


def _has_beam(beam: int, stream: Stream) -> bool:
    return stream.beam == beam


class _ArrayMaps:
    """Maps the detectors of each segment together. Every realisation has a draw of the noise of its own."""

    def __init__(self, timeline: Timeline, streams: Sequence[Stream], inverse: NDArray, batch: Batch) -> None:
        self._timeline = timeline
        self._streams = streams
        self._inverse = inverse
        self._batch = batch

    def maps(self, siblings: Sequence[Sibling], skies: Skies | None) -> NDArray:
        from cmbmaster.mapmaking.arrays.readouts import Simulated
        from cmbmaster.mapmaking.arrays.sums import binned_sums

        experiment = self._timeline.experiment
        seeds = self._batch.seeds(siblings) if experiment.draws_noise(self._batch.kind) else []
        simulated = Simulated(skies, seeds, air_of(experiment))
        segments = filtered_segments(self._timeline, self._streams, range(len(self._streams)))
        maps = self._inverse @ binned_sums(segments, simulated, self._inverse.shape[:3])
        log.info("paths: %s", "; ".join([f"an array, 16 at a time in {len(self._streams)} streams", *simulated.paths]))
        return np.ascontiguousarray(maps.transpose(3, 0, 2, 1), np.float32)


class _FromShares:
    """Adds up the sums in the stores of the shares, and divides them by the weights."""

    def __init__(self, inputs: Inputs, batch: Batch) -> None:
        self._sums = Sums(inputs.shares())
        self._inverse = inputs["coverage"]["inverse"]
        self._rows = {sibling: row for row, sibling in enumerate(batch.siblings)}
        expected = [batch.digest]
        for store in self._sums.stores:
            if store.attrs["draws"] != expected:
                raise InputError(
                    f"{store.path} has the siblings of another plan than setup/siblings.zarr now holds. Delete the "
                    "noise and signal_noise folders under shares/, and run the same command again."
                )

    def maps(self, siblings: Sequence[Sibling], skies: Skies | None) -> NDArray:
        start = self._rows[siblings[0]]
        stop = self._rows[siblings[-1]] + 1
        parts = []
        for first in range(start, stop, ROWS):
            sums = self._sums.read("sums", slice(first, min(first + ROWS, stop)))
            parts.append(np.einsum("mpij,rsmjp->rsmip", self._inverse, sums).astype(np.float32))
        maps = np.concatenate(parts)
        return maps.reshape(-1, *maps.shape[2:])


class _FlippedNoise:
    """Makes noise alone, by random signs on the groups of segments in the store of the `data`."""

    def __init__(self, data: Store, coverage: Store, batch: Batch) -> None:
        self._flips = sign_flips_of(data, by_depth(coverage))
        self._batch = batch

    def maps(self, siblings: Sequence[Sibling], skies: Skies | None) -> NDArray:
        log.info("paths: noise by signs on the data")
        return self._flips.maps([seed.key("signs") for seed in self._batch.seeds(siblings)])
