"""What a realisation of the user's maps holds besides a sky of ours: noise, or their own simulations."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import NOISELESS, Experiment
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.maps.own_simulations import files_per_realisation, read_simulation
from cmbmaster.instrument.map_noise import ColouredNoise, CutOutNoise
from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.sky.theory import spectrum_root
from cmbmaster.sphere.transforms import Patch
from cmbmaster.store.stores import Store


class MapRealisations:
    """Of one `kind`, on the `patch` that the maps cover. `couplings` are the windows' stores, by name."""

    def __init__(
        self,
        experiment: Experiment,
        files: UserFiles,
        kind: str,
        patch: Patch,
        coverage: Store,
        noise_model: Store | None,
        couplings: Mapping[str, Store],
    ) -> None:
        self._experiment, self._files, self._kind, self.patch = experiment, files, kind, patch
        self._stores, self._noise_model = (coverage, couplings), noise_model

    def draw(self, seeds: Sequence[Seed]) -> NDArray:
        """Maps (realisation, sky, map, component, pixel). Only the user's pure skies are more than one."""
        experiment, kind = self._experiment, self._kind
        source = experiment.source_of(kind)
        nskies = files_per_realisation(experiment, source) if experiment.supplies(source) else 1
        shape = len(seeds), nskies, len(experiment.maps), experiment.nfields, len(self.patch.pixels)
        maps = np.zeros(shape, np.float32)
        for index, (name, each) in enumerate(experiment.maps.items()):
            for row, seed in zip(maps[:, :, index], seeds, strict=True):
                if experiment.supplies(source):
                    for number, sky in enumerate(row, start=nskies * seed.realisation):
                        sky[:] = read_simulation(experiment, self._files, name, source, number, *self._stores)
                elif kind not in NOISELESS and each.known_noise:
                    row[:] = self._noises[index](seed)
        return maps

    @cached_property
    def _noises(self) -> list[Callable[[Seed], NDArray]]:
        assert self._noise_model is not None
        return [self._noise(self._noise_model, index, name) for index, name in enumerate(self._experiment.maps)]

    def _noise(self, store: Store, index: int, name: str) -> Callable[[Seed], NDArray]:
        if f"longer_cl_{index}" in store:
            kind = CutOutNoise if self._experiment.sky.is_car else ColouredNoise
            coloured = kind(store[f"longer_cl_{index}"], store[f"white_cl_{index}"], self.patch)
            return lambda seed: coloured.draw(seed.rng("noise", name))
        if "cl" in store and (cl := store.read("cl", index)).any():
            model = SkyModel.correlated(spectrum_root(cl))
            return lambda seed: self.patch.synthesise(model.draw([seed], "noise", name), self._experiment.lmax)[0]
        rms, mixing = np.nan_to_num(store.read("rms", index)), store.get(f"mixing_{index}")

        def white(seed: Seed) -> NDArray:
            unit = seed.rng("noise", name).standard_normal(rms.shape, np.float32)
            return rms * (unit if mixing is None else np.einsum("ijp,jp->ip", mixing, unit))

        return white
