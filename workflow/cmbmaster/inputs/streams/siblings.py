"""The plan by which noise realisations share draws.

The streams are dealt into groups, and each draw of the noise gives a family of siblings, which add up its groups with
different signs. A pilot run of a few draws shows how alike siblings are, and so how large a family is worth making.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputError
from cmbmaster.inputs.batch_sizes import PREPARED_BYTES, batch_size, most_siblings
from cmbmaster.inputs.streams.coverage import weights_of
from cmbmaster.inputs.streams.processing import new_mapmaker, new_readout, prepared_segments, streams_to_map
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.inputs.streams.sibling_costs import draw_cost
from cmbmaster.inputs.streams.thinning import thinned
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument import siblings
from cmbmaster.job import Inputs
from cmbmaster.mapmaking.siblings import by_segment, clusters_of, group_maps, groups_of, in_turn
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.mapmaking.weight_matrices import invert, well_conditioned
from cmbmaster.numerics.draws import Seed
from cmbmaster.numerics.heap import reusing_memory
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.transforms import alm_degrees
from cmbmaster.store.stores import Writer

PILOT_LMAX = 320  # siblings are worth least at low ell, where each group has its own stripes
_BANDS = 5
_DRAWS = 8  # their 28 pairs give a band's worth to about 7%

Fields = Sequence[tuple[int, WindowedField]]  # each with the index of the map that it measures

log = logging.getLogger(__name__)


def put_plan(store: Writer, inputs: Inputs, experiment: Experiment, pilot: Share | None, fields: Fields) -> None:
    """Plan the siblings, and write each stream's group, the groups' correlations and the sizes of the families.

    Parameters
    ----------
    pilot
        The first part of large data, which stands for all. With None, the plan is made on all the data.
    fields
        Each map through each of the run's windows, up to `PILOT_LMAX`. A `pilot` has its own instead.
    """
    coverage = inputs["coverage"]
    timeline = Timeline.of_job(inputs, experiment, pilot.segments if pilot else None)
    streams = streams_to_map(timeline, coverage, inputs["noise_model"])
    indices: Sequence[int] = range(len(streams))
    if experiment.is_array:
        streams, indices = thinned(timeline, streams)

    pixels = timeline.pointing.pixels
    if pilot:
        inverse, fields = _own_view(timeline, streams, indices)
        npix = int(inverse[0].any(axis=(1, 2)).sum())  # the same however the data are cut
        windows = 1
    else:
        inverse = coverage["inverse"]
        npix = len(pixels)
        windows = len(inputs.declared["coupling"])

    clusters = {stream.segment for stream in streams} if experiment.is_array else clusters_of(streams)
    most = min(most_siblings(experiment, npix), len(clusters))
    size = 2 ** (most.bit_length() - 1)  # the signs are those of a Hadamard matrix
    groups = np.zeros(len(streams), np.int32)
    correlation = np.zeros((0, 1))
    if size > 1:
        if experiment.is_array:
            groups = by_segment(streams, timeline.positions)
        elif pilot:
            groups = in_turn(streams, timeline.positions, list(experiment.detectors))
        else:
            groups = groups_of(streams, timeline.pointing.read, coverage["hits"].astype(float), size)
        dealt = [replace(stream, group=int(group)) for stream, group in zip(streams, groups, strict=True)]
        maps = _pilot_maps(timeline, dealt, indices, inverse, size)
        correlation = np.concatenate([_correlations(field, pixels, maps[:, :, index]) for index, field in fields])

    cost = draw_cost(experiment, float(timeline.pointing.lengths.sum()), windows, npix)
    families = _families(experiment, correlation, size, cost)
    log.info("%d groups; the size and worth of families, from the first to the full: %s", size, families)

    store.put("group", "stream", groups)
    store.put("segment", "stream", [stream.segment for stream in streams])
    store.put("detector", "stream", [stream.detector for stream in streams])
    store.put("correlation", "band lag", correlation)
    store.attrs.update(families=families, in_turn=pilot is not None)
    if experiment.is_array:
        store.attrs["tiers"] = siblings.ARRAY_TIERS


def _families(experiment: Experiment, correlation: NDArray, size: int, cost: float) -> dict[str, list[tuple[int, int]]]:
    """Return for each kind the size and the worth of the families in each tier after the first, and of full ones.

    There are `size` groups, whose `correlation` is (band, lag). `cost` is the `draw_cost`.
    """
    tiers = siblings.ARRAY_TIERS if experiment.is_array else siblings.TIERS
    limits = [*(min(size, worth) for _, worth in tiers[1:]), size]
    for_mean = []
    for limit in limits:
        # An array's tiers are to fill one block of draws, so there a family grows until it has its tier's worth.
        largest = size if experiment.is_array else limit
        for_mean.append(siblings.family_for_mean(correlation, largest, cost, limit))
    return {"noise": for_mean, "signal_noise": [siblings.family_for_covariance(correlation, limit) for limit in limits]}


def _own_view(timeline: Timeline, streams: Sequence[Stream], indices: Sequence[int]) -> tuple[NDArray, Fields]:
    """Return the inverse weights of a pilot's own maps, and for each of those a field that is weighted by its hits."""
    experiment = timeline.experiment
    lmax = min(experiment.lmax, PILOT_LMAX)
    weights = weights_of(timeline, streams, indices)
    fields = []
    for index, (matrices, hits) in enumerate(zip(weights.matrices, weights.hits, strict=True)):
        usable = well_conditioned(matrices, experiment.mapmaker.max_condition)
        if usable.any():
            window = Window(experiment.sky.pixelisation, timeline.pointing.pixels[usable], hits[usable] / hits.max())
            fields.append((index, WindowedField(window, lmax, polarised=experiment.nfields == 3)))
    if not fields:
        raise InputError(
            "monte_carlo.siblings: the first segments alone do not tell Q from U in any pixel, so siblings cannot be "
            "planned on them. Set it to false."
        )
    return np.array([invert(matrices) for matrices in weights.matrices]), fields


def _pilot_maps(
    timeline: Timeline, streams: Sequence[Stream], indices: Sequence[int], inverse: NDArray, size: int
) -> NDArray:
    """Return the noise of each of the `size` groups of some `streams`: (draw, group, map, component, pixel)."""
    experiment = timeline.experiment
    npix = len(timeline.pointing.pixels)
    prepared = prepared_segments(timeline, streams, indices, PREPARED_BYTES)
    readout = partial(new_readout, experiment)
    mapmaker = partial(new_mapmaker, experiment.mapmaker, inverse)
    seeds = [Seed(0, "pilot", number) for number in range(_DRAWS)]
    step = batch_size(experiment, "noise", npix)

    maps = np.empty((_DRAWS, size, len(experiment.map_names), experiment.nfields, npix), np.float32)
    with reusing_memory():
        for first in range(0, _DRAWS, step):
            draws = slice(first, first + step)
            for group, of_group in enumerate(group_maps(prepared, readout, mapmaker, seeds[draws], size)):
                maps[draws, group] = of_group
    return maps


def _correlations(field: WindowedField, pixels: NDArray, maps: NDArray) -> NDArray:
    """Return the siblings' correlations (band, lag) in T, E and B, from `maps` (draw, group, component, pixel)."""
    draws, size = maps.shape[:2]
    alm = field.with_map(maps.take(np.searchsorted(pixels, field.pixels), axis=-1)).alm
    ell = alm_degrees(field.lmax)
    multiplicity = np.where(np.arange(len(ell)) > field.lmax, 2, 1)  # each m > 0 also stands for -m
    weight = np.sqrt(ell * (ell + 1) / (2 * ell + 1) * multiplicity).astype(np.float32)  # as in a bin

    crossed = []
    for low, high in pairwise(np.linspace(2, field.lmax + 1, _BANDS + 1)):
        inside = np.flatnonzero((ell >= low) & (ell < high))
        for component in range(alm.shape[2]):
            rows = alm.reshape(draws * size, -1).take(component * len(ell) + inside, axis=1) * weight[inside]
            parts = rows.view(np.float32)
            crossed.append((parts @ parts.T).astype(float).reshape(draws, size, draws, size))
    return siblings.correlations(np.array(crossed))
