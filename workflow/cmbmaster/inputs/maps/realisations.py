"""Realisations of the user's maps: a sky of ours through each map's beam, with noise, or the user's own simulations."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import NOISELESS, Experiment
from cmbmaster.inputs.maps.calibration import calibration_of
from cmbmaster.inputs.maps.matrices import read_matrix
from cmbmaster.inputs.maps.own_simulations import files_per_realisation, read_simulation
from cmbmaster.inputs.maps.splits import splits_of
from cmbmaster.inputs.skies import SimulatedSky, by_realisation
from cmbmaster.inputs.source import Batch, Realisations
from cmbmaster.instrument.map_noise import ColouredNoise, CutOutNoise, SplitNoise
from cmbmaster.instrument.siblings import Sibling
from cmbmaster.job import Inputs
from cmbmaster.mapmaking.matrix.operator import ObservationMatrix
from cmbmaster.mapmaking.skies import Skies
from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.sky.theory import spectrum_root
from cmbmaster.sphere.transforms import Patch
from cmbmaster.store.splits import read_noise_shape
from cmbmaster.store.stores import Store

NoiseDraw = Callable[[Seed], NDArray]  # gives one map's noise (component, pixel), in µK


class MapRealisations(Realisations):
    """The realisations of one `batch` of the user's maps, from the `inputs` of the rule that makes them."""

    def __init__(self, inputs: Inputs, experiment: Experiment, batch: Batch, sky: SimulatedSky) -> None:
        self._inputs = inputs
        self._experiment = experiment
        self._batch = batch
        self._sky = sky
        self._patch = sky.patch.at_centres  # noise has no pixel window
        self._split_noise = None
        if batch.kind == "signal_noise" and experiment.has_splits:
            self._split_noise = _NoiseOfSplits(experiment, inputs["split_noise"], inputs["noise_model"], self._patch)

    def maps(self, siblings: Sequence[Sibling], skies: Skies | None) -> NDArray:
        experiment = self._experiment
        kind = self._batch.kind
        seeds = self._batch.seeds(siblings)
        read_kind = experiment.source_of(kind)
        maps = self._own_simulations(read_kind, seeds) if experiment.supplies(read_kind) else self._noise(seeds)

        if skies and not experiment.supplies(kind):
            maps = maps + self._seen(skies, seeds)
        if self._split_noise:
            maps = self._split_noise.added_to(maps, seeds)
        return maps

    def _zeros(self, count: int, nskies: int) -> NDArray:
        experiment = self._experiment
        return np.zeros((count, nskies, len(experiment.maps), experiment.nfields, len(self._patch.pixels)), np.float32)

    def _own_simulations(self, kind: str, seeds: Sequence[Seed]) -> NDArray:
        """Read the user's files of one `kind`. Only pure skies have more than one sky in a realisation."""
        experiment = self._experiment
        inputs = self._inputs
        stores = inputs["coverage"], inputs.by_window("coupling")
        nskies = files_per_realisation(experiment, kind)
        maps = self._zeros(len(seeds), nskies)
        for index, name in enumerate(experiment.maps):
            for row, seed in enumerate(seeds):
                for sky in range(nskies):
                    number = nskies * seed.realisation + sky
                    maps[row, sky, index] = read_simulation(experiment, inputs.files, name, kind, number, *stores)
        return maps

    def _noise(self, seeds: Sequence[Seed]) -> NDArray:
        """Draw the noise that the config gives each map. It is zero in noiseless kinds and for maps in splits."""
        maps = self._zeros(len(seeds), 1)
        if self._batch.kind in NOISELESS:
            return maps
        given = list(self._experiment.maps.values())
        for index, draw in self._noise_draws.items():
            calibration = calibration_of(given[index])  # the config describes the noise of the file
            for row, seed in enumerate(seeds):
                maps[row, 0, index] = calibration.undo(draw(seed))
        return maps

    @cached_property
    def _noise_draws(self) -> dict[int, NoiseDraw]:
        """What draws the noise of each map whose noise is known, by the map's index."""
        maps = enumerate(self._experiment.maps.items())
        return {index: self._noise_draw(index, name) for index, (name, given) in maps if given.known_noise}

    def _noise_draw(self, index: int, name: str) -> NoiseDraw:
        store = self._inputs["noise_model"]
        if f"longer_cl_{index}" in store:
            generator = CutOutNoise if self._experiment.sky.is_car else ColouredNoise
            coloured = generator(store[f"longer_cl_{index}"], store[f"white_cl_{index}"], self._patch)
            return lambda seed: coloured.draw(seed.rng("noise", name))
        if "cl" in store and store.read("cl", index).any():
            model = SkyModel.correlated(spectrum_root(store.read("cl", index)))
            return lambda seed: self._patch.synthesise(model.draw([seed], "noise", name), self._experiment.lmax)[0]
        return partial(_white_noise, name, np.nan_to_num(store.read("rms", index)), store.get(f"mixing_{index}"))

    @cached_property
    def _matrices(self) -> list[ObservationMatrix | None]:
        """Each map's observation matrix, if it has one. Maps that have the same one share it."""
        read: dict[str, ObservationMatrix] = {}
        for name, given in self._experiment.maps.items():
            if given.seen_through and str(given.seen_through) not in read:
                read[str(given.seen_through)] = read_matrix(self._experiment, self._inputs, name)
        return [read.get(str(given.seen_through)) for given in self._experiment.maps.values()]

    def _seen(self, skies: Skies, seeds: Sequence[Seed]) -> NDArray:
        """Return what each map sees of the `skies`. A fiducial that was fitted to several frequencies has one each."""
        model = self._sky.model
        assert model is not None
        sources = [(self._sky, skies)] * len(self._matrices)
        if self._batch.kind == "signal_noise" and model.nskies > 1:
            by_frequency = [replace(self._sky, model=model.only(sky)) for sky in range(model.nskies)]
            drawn = [(sky, sky.draw(seeds)) for sky in by_frequency]
            sources = [drawn[sky] for sky in self._experiment.sky_of]

        seen = []
        for (sky, on_coverage), beam, matrix in zip(sources, self._sky.beam_of, self._matrices, strict=True):
            if matrix is None:
                seen.append(on_coverage.smoothed(beam))
                continue
            reaching = on_coverage
            if not np.array_equal(matrix.sky_pixels, sky.patch.pixels):  # it may take from pixels that no map holds
                reaching = replace(sky, patch=Patch(sky.patch.pixelisation, matrix.sky_pixels)).draw(seeds)
            observed = matrix(reaching.smoothed(beam).T)
            seen.append(np.zeros((len(sky.patch.pixels), *observed.T.shape[1:]), np.float32))
            seen[-1][np.searchsorted(sky.patch.pixels, matrix.pixels)] = observed.T
        return by_realisation(np.stack(seen), len(seeds))


def _white_noise(name: str, rms: NDArray, mixing: NDArray | None, seed: Seed) -> NDArray:
    """Draw noise of this `rms` (component, pixel). `mixing` (component, component, pixel) correlates T, Q and U."""
    unit = seed.rng("noise", name).standard_normal(rms.shape, np.float32)
    if mixing is not None:
        unit = np.einsum("ijp,jp->ip", mixing, unit)
    return rms * unit


class _NoiseOfSplits:
    """Draws the noise that the stage `split_noise` measured, from that stage's store `model`, on the `patch`."""

    def __init__(self, experiment: Experiment, model: Store, noise_model: Store, patch: Patch) -> None:
        self._splits = splits_of(experiment.axes)
        self._names = experiment.map_names
        self._noises = []
        for number, group in enumerate(self._splits.groups):
            shapes = [read_noise_shape(noise_model, index) for index in group]
            fractions = model["shares"][group, : self._splits.counts[group[0]]]
            self._noises.append(SplitNoise(model[f"white_{number}"], model[f"root_{number}"], shapes, fractions, patch))

    def added_to(self, maps: NDArray, seeds: Sequence[Seed]) -> NDArray:
        """Return `maps` (realisation, 1, map, component, pixel) with noise, followed by their splits' differences."""
        splits = self._splits
        count = maps.shape[2]
        result = np.empty((*maps.shape[:2], sum(splits.counts), *maps.shape[3:]), np.float32)
        result[:, :, :count] = maps
        for row, seed in zip(result[:, 0], seeds, strict=True):
            means, differences = row[:count], row[count:]
            for group, noise in zip(splits.groups, self._noises, strict=True):
                for index, drawn in zip(group, noise.draw(seed, self._names[group[0]]), strict=True):
                    means[index] += drawn[0]
                    differences[splits.differences(index)] = drawn[1:]
        return result
