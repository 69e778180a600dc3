"""Realisations of time-ordered data, as maps. This chooses among the ways of making them."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.inputs.streams.processing import new_mapmaker
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument.siblings import Sibling, signs
from cmbmaster.mapmaking.noise_draws import NoiseDraws
from cmbmaster.mapmaking.observe import Mapmaker, PreparedStreams, map_realisations
from cmbmaster.mapmaking.siblings import SiblingNoise, in_turn
from cmbmaster.mapmaking.skies import Skies
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.store.stores import Store

log = logging.getLogger(__name__)


def grouped(streams: Sequence[Stream], timeline: Timeline, plan: Store) -> list[Stream]:
    """With the groups of the siblings' `plan`."""
    if plan.attrs["in_turn"]:
        groups = in_turn(streams, timeline.positions, list(timeline.experiment.detectors)).tolist()
    else:
        names = zip(plan.labels("segment"), plan.labels("detector"), strict=True)
        dealt = dict(zip(names, plan["group"].tolist(), strict=True))
        groups = [dealt[each.segment, each.detector] for each in streams]
    return [replace(each, group=group) for each, group in zip(streams, groups, strict=True)]


class StreamRealisations:
    """Those of one job and one `kind`.

    Parameters
    ----------
    inverse
        The coverage's: (map, pixel, component, component).
    siblings
        All of the job's, if the run has siblings.
    ahead
        The number of families to draw at once.
    """

    def __init__(
        self,
        experiment: Experiment,
        streams: PreparedStreams,
        inverse: NDArray,
        seed: int,
        kind: str,
        siblings: Sequence[Sibling] | None,
        ahead: int,
    ) -> None:
        self._experiment, self._streams, self._seed, self._kind = experiment, streams, seed, kind
        self._new_mapmaker: Callable[[int], Mapmaker] = partial(new_mapmaker, experiment.mapmaker, inverse)
        self._has_siblings, self._noise = siblings is not None, None
        if siblings is not None and experiment.maps_add_up:
            self._noise = SiblingNoise(streams, self._new_mapmaker, siblings, lambda each: each.seed(seed, kind), ahead)

    def maps(self, siblings: Sequence[Sibling], skies: Skies | None) -> NDArray:
        """Float32 (sky, map, component, pixel) in µK: each sibling's skies in turn, or its noise alone."""
        paths, lanes = Counter[str](), len(skies) if skies else len(siblings)
        maps = self._sampled(lanes, skies, self._draws(siblings), paths)
        if self._noise:
            noise = np.array([self._noise.maps(each, paths) for each in siblings])
            maps = noise if maps is None else np.add(maps, noise, out=noise)
        said = [f"{path} in {count} streams" for path, count in paths.items()]
        if (draws := len({each.family for each in siblings})) < len(siblings):
            said.append(
                f"{len(siblings)} siblings of {draws} draws, signed in the {'maps' if self._noise else 'samples'}"
            )
        log.info("paths: %s", "; ".join(said))
        assert maps is not None
        return maps

    def _draws(self, siblings: Sequence[Sibling]) -> NoiseDraws | None:
        """What is drawn for each realisation."""
        if not self._experiment.draws_noise(self._kind):
            return None
        own = [each.own_seed(self._seed, self._kind) for each in siblings]
        if self._noise:
            return NoiseDraws(systematic=own) if any(each.systematics for each in self._streams.streams) else None
        if not self._has_siblings:
            return NoiseDraws(own, own)
        rows = signs(max(each.family.size for each in siblings))[[each.row for each in siblings]]
        shared = [each.family.seed(self._seed, self._kind) for each in siblings]
        return NoiseDraws(shared, own, rows, shortcuts=True)

    def _sampled(
        self, lanes: int, skies: Skies | None, draws: NoiseDraws | None, paths: Counter[str]
    ) -> NDArray | None:
        streams, total = self._streams, None
        passes = [(iter(streams), skies, draws)] if skies or draws else []
        beams = sorted({stream.beam for stream in streams.streams}, reverse=True)  # the controls reuse the first
        if skies and len(beams) > 1 and self._experiment.maps_add_up:  # one beam's skies are in memory at a time
            passes = [(streams.where(lambda stream, beam=beam: stream.beam == beam), skies, None) for beam in beams]  # type: ignore[misc]
            passes += [(iter(streams), None, draws)] if draws else []
        for chosen, seen, drawn in passes:
            if seen and total is not None:
                seen.forget()
            maps = map_realisations(chosen, self._new_mapmaker(lanes), lanes, seen, drawn, paths)
            total = maps if total is None else np.add(total, maps, out=total)
        return None if total is None else np.ascontiguousarray(total.transpose(3, 0, 2, 1), np.float32)
