"""Which pixels each map observes, and how well."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.data import DataMap
from cmbmaster.config.experiment import Experiment
from cmbmaster.config.processing import PairFilter
from cmbmaster.errors import InputError, some
from cmbmaster.formats.doubts import doubt
from cmbmaster.inputs import identities
from cmbmaster.inputs.grids import pixelisation_from
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.stages import shares
from cmbmaster.store.stores import Writer
from cmbmaster.store.sums import Sums
from cmbmaster.store.variables import put_pixelisation

REVISION = 1
_READING = {"file", "splits", "hdu", "units", "columns", "frame", "convention", "unobserved"}


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    own_windows: bool

    def identity(self) -> dict[str, Any]:
        experiment = self.experiment
        if experiment.maps:
            maps = {name: DataMap(**each.model_dump(include=_READING)) for name, each in experiment.maps.items()}
            return {**identities.pixels(experiment.sky), "maps": maps} | ({"own": True} if self.own_windows else {})
        return {
            **identities.geometry(experiment),
            "weights": experiment.known_weights,
            "splits": experiment.splits,
            "max_condition": experiment.mapmaker.max_condition,
        } | ({"separation": experiment.separation} if experiment.separation else {})


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    experiment = settings.experiment
    with output.write() as store:
        store.put("map", "map", experiment.map_names)
        put_pixelisation(store, pixelisation_from(experiment, inputs.files))
        if experiment.maps:
            _of_maps(store, experiment, inputs, separately=settings.own_windows)
        else:
            _of_samples(store, experiment, inputs)


def _of_maps(store: Writer, experiment: Experiment, inputs: Inputs, *, separately: bool) -> None:
    """The pixels that all maps have, or `separately` those that any has in T or in Q and U."""
    from cmbmaster.inputs.maps.files import read_user_map
    from cmbmaster.inputs.maps.headers import check_split_headers
    from cmbmaster.inputs.maps.splits import Glance, check_splits

    check_split_headers(experiment, inputs.files)
    frame, grid = experiment.sky.frame, pixelisation_from(experiment, inputs.files)
    finite = np.ones((min(experiment.nfields, 2), len(experiment.maps), grid.npix), bool)
    for index, (name, each) in enumerate(experiment.maps.items()):
        glances = []
        for path in map(inputs.files.path, each.files):
            read = read_user_map(experiment, name, path, frame, grid)
            frame = frame or read.frame  # type: ignore[assignment]
            finite[0, index] &= np.isfinite(read.values[0])
            finite[1:, index] &= np.isfinite(read.values[1:]).all(axis=0)
            glances += [Glance.of(path, read.values[0])] if experiment.has_splits else []
            del read
        if each.splits:
            check_splits(name, glances)
            gaps = [
                file
                for file, one in zip(each.files, glances, strict=True)
                if one.pixels < max(x.pixels for x in glances)
            ]
            store.attrs.setdefault("splits_with_gaps", []).extend(gaps)
        if glances:
            store.attrs.setdefault("digests", []).append([glance.digest for glance in glances])
    if not finite.all(axis=(0, 1)).any():
        raise InputError("data.maps: there is no pixel at which every map is finite. Check their columns.")
    store.attrs["frame"] = frame
    pixels = np.flatnonzero(finite.any(axis=(0, 1)) if separately else finite.all(axis=(0, 1)))
    store.put("pixel", "pixel", pixels)
    for name, usable in zip(("usable", "usable_polarisation")[: 1 + separately], finite, strict=False):
        store.put(name, "map pixel", usable[:, pixels])
    store.put("share", "map observer", np.eye(len(experiment.maps)))


def detector_weights(experiment: Experiment, inputs: Inputs) -> list[float]:
    """Each one's, over that of the first."""
    if (weights := experiment.known_weights) is not None:
        return weights
    white = inputs["noise_model"].attrs["white"]
    return [white[next(iter(experiment.detectors))] / white[name] for name in experiment.detectors]


def _of_samples(store: Writer, experiment: Experiment, inputs: Inputs) -> None:
    from cmbmaster.inputs.streams.binning import Weights, weighted_streams, weights_of
    from cmbmaster.mapmaking.coverage import invert, well_conditioned

    timeline, weights = Timeline(experiment, inputs["pointing"], inputs.files), detector_weights(experiment, inputs)
    if parts := shares.parts_of(inputs):
        sums = Sums(parts)
        found = Weights(sums.read("matrices").transpose(0, 3, 1, 2), sums.read("hits"), sums.read("totals"))
    else:
        found = weights_of(timeline, weighted_streams(timeline, weights), range(len(timeline.pointing.streams)))
    _require_samples(timeline, found.totals)
    most = experiment.mapmaker.max_condition
    store.attrs["frame"] = timeline.frame
    store.put("pixel", "pixel", timeline.pointing.pixels)
    store.put("hits", "map pixel", found.hits.astype(np.int64))
    store.put("usable", "map pixel", [well_conditioned(each, most) for each in found.matrices])
    store.put("inverse", "map pixel component component_2", [invert(each) for each in found.matrices])
    store.put("weight", "observer", weights)
    store.put("share", "map observer", found.totals / found.totals.sum(axis=1, keepdims=True))


def _require_samples(timeline: Timeline, totals: NDArray) -> None:
    """`totals` (map, detector) are the weights of what is binned."""
    experiment, paired = timeline.experiment, isinstance(timeline.experiment.separation, PairFilter)
    if paired and (alone := [name for name, total in zip(experiment.detectors, totals[0], strict=True) if not total]):
        remedy = "A pair looks at one place with axes at right angles: check the angles, or raise within_arcmin."
        if len(alone) == len(experiment.detectors):
            raise InputError(f"filters: pair_difference finds no pair of detectors. {remedy}")
        doubt(f"filters: pair_difference leaves out {some(alone)}, for lack of a partner. {remedy}")
    for (name, split), total in zip(experiment.splits.items(), totals[1:], strict=True):
        timeline.require_match(f"splits.{name}.segments", split.segments)
        if not total.any():
            lacking = "whole pair" if paired else "samples"
            raise InputError(f"splits.{name}: it holds no {lacking}. Choose other detectors or segments.")
