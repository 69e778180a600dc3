"""How noise realisations share draws: the groups of streams, and what a pilot run shows that siblings are worth."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.measuring import field_of
from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputError
from cmbmaster.inputs import identities
from cmbmaster.inputs.batch_sizes import PREPARED_BYTES, batch_size, most_siblings
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.inputs.streams.sibling_costs import draw_cost
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument import siblings
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.numerics.draws import Seed
from cmbmaster.numerics.heap import reusing_memory
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.transforms import alm_degrees
from cmbmaster.stages import shares

if TYPE_CHECKING:
    from cmbmaster.mapmaking.streams import Stream

REVISION = 2
INTERMEDIATE = True
_DRAWS = 8  # their 28 pairs give a band's worth to about 7%
_LMAX, _BANDS = 320, 5  # siblings are worth least at low ell, where each group has its own stripes

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    pilot: Share | None = None  # the first of large data, which stand for all

    def identity(self) -> dict[str, Any]:
        """The windows are left out, so that a new one simulates nothing."""
        experiment, identity = self.experiment, identities.processing(self.experiment)
        if self.pilot:
            identity |= {"pilot": identities.geometry(experiment, self.pilot), "splits": experiment.splits}
            identity |= identities.noise(experiment) | {"weights": experiment.known_weights}
        return identity


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.inputs.streams.processing import new_mapmaker, streams_to_map
    from cmbmaster.mapmaking.observe import PreparedStreams
    from cmbmaster.mapmaking.siblings import group_maps, groups_of, in_turn, units_of

    experiment, coverage = settings.experiment, inputs["coverage"]
    timeline = shares.timeline_of(inputs, experiment, settings.pilot.segments if settings.pilot else None)
    streams, pixels = streams_to_map(timeline, coverage, inputs["noise_model"]), timeline.pointing.pixels
    axes = experiment.axes.model_copy(update={"lmax": min(experiment.lmax, _LMAX)})
    if settings.pilot:
        inverse, fields = _own_view(timeline, streams, axes.lmax)
    else:
        inverse, couplings = coverage["inverse"], inputs.by_window("coupling").values()
        fields = [(index, field_of(each, index, axes, 0, ())) for each in couplings for index in range(len(axes.maps))]
    npix = int(inverse[0].any(axis=(1, 2)).sum()) if settings.pilot else len(pixels)  # however the data are cut
    size = 2 ** (min(most_siblings(experiment, npix), len(units_of(streams))).bit_length() - 1)
    groups, correlation = np.zeros(len(streams), np.int32), np.zeros((0, 1))
    if size > 1:
        if settings.pilot:
            groups = in_turn(streams, timeline.positions, list(experiment.detectors))
        else:
            groups = groups_of(streams, timeline.pointing.read, coverage["hits"].astype(float), size)
        dealt = [replace(stream, group=int(group)) for stream, group in zip(streams, groups, strict=True)]
        prepared, step = (
            PreparedStreams(dealt, timeline.pointing.read, PREPARED_BYTES),
            batch_size(experiment, "noise", len(pixels)),
        )
        mapmaker = partial(new_mapmaker, experiment.mapmaker, inverse)
        seeds = [Seed(0, "pilot", number) for number in range(_DRAWS)]
        maps = np.empty((_DRAWS, size, len(experiment.map_names), experiment.nfields, len(pixels)), np.float32)
        with reusing_memory():
            for first in range(0, _DRAWS, step):
                parts = group_maps(prepared, mapmaker, seeds[first : first + step], size, Counter())
                for group, part in enumerate(parts):
                    maps[first : first + step, group] = part
        correlation = np.concatenate([_correlations(field, pixels, maps[:, :, index]) for index, field in fields])
    cost_of_a_draw = _draw_cost(timeline, 1 if settings.pilot else len(inputs.declared["coupling"]), npix)
    limits = min(size, siblings.SMALL_SIZE), size
    families = {
        "noise": [siblings.family_for_mean(correlation, most, cost_of_a_draw) for most in limits],
        "signal_noise": [siblings.family_for_covariance(correlation, most) for most in limits],
    }
    log.info("%d groups; the size and worth of small and full families: %s", size, families)
    with output.write() as store:
        store.put("group", "stream", groups)
        for name in ("segment", "detector"):
            store.put(name, "stream", [getattr(each, name) for each in streams])
        store.put("correlation", "band lag", correlation)
        store.attrs.update(families=families, in_turn=settings.pilot is not None)


def _own_view(
    timeline: Timeline, streams: Sequence["Stream"], lmax: int
) -> tuple[NDArray, list[tuple[int, WindowedField]]]:
    """The inverse weights of a pilot's own maps, and for each of those a field that is weighted by its hits."""
    from cmbmaster.inputs.streams.binning import weights_of
    from cmbmaster.mapmaking.coverage import invert, well_conditioned

    experiment, pixels = timeline.experiment, timeline.pointing.pixels
    weights, fields = weights_of(timeline, streams, range(len(streams))), []
    for index, (matrices, hits) in enumerate(zip(weights.matrices, weights.hits, strict=True)):
        if (usable := well_conditioned(matrices, experiment.mapmaker.max_condition)).any():
            window = Window(experiment.sky.pixelisation, pixels[usable], hits[usable] / hits.max())
            fields.append((index, WindowedField(window, lmax, polarised=experiment.nfields == 3)))
    if not fields:
        raise InputError(
            "monte_carlo.siblings: the first segments alone do not tell Q from U in any pixel, so siblings cannot be "
            "planned on them. Set it to false."
        )
    return np.array([invert(each) for each in weights.matrices]), fields


def _correlations(field: WindowedField, pixels: NDArray, maps: NDArray) -> NDArray:
    """From the maps (draw, group, component, pixel), for each of T, E and B and each band."""
    draws, size = maps.shape[:2]
    alm = field.with_map(maps.take(np.searchsorted(pixels, field.pixels), axis=-1)).alm
    ell = alm_degrees(field.lmax)
    weight = np.sqrt(ell * (ell + 1) / (2 * ell + 1) * np.where(np.arange(len(ell)) > field.lmax, 2, 1))  # as in a bin
    weight, crossed = weight.astype(np.float32), []
    for low, high in pairwise(np.linspace(2, field.lmax + 1, _BANDS + 1)):
        inside = np.flatnonzero((ell >= low) & (ell < high))
        for component in range(alm.shape[2]):
            rows = alm.reshape(draws * size, -1).take(component * len(ell) + inside, axis=1) * weight[inside]
            parts = rows.view(np.float32)
            crossed.append((parts @ parts.T).astype(float).reshape(draws, size, draws, size))
    return siblings.correlations(np.array(crossed))


def _draw_cost(timeline: Timeline, windows: int, npix: int) -> float:
    """The time of a draw over that of one more sibling, which is stored and measured through each window."""
    return draw_cost(timeline.experiment, float(timeline.pointing.lengths.sum()), windows, npix)
