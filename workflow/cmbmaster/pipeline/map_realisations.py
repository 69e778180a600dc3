"""What a realisation of the user's maps holds besides a sky of ours: noise, or their own simulations."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cmbmaster.arrays import Array
from cmbmaster.draws import Seed
from cmbmaster.pipeline.task import Task
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.sky.theory import spectrum_root
from cmbmaster.spectra.transforms import Patch


class MapRealisations:
    def __init__(self, task: Task, patch: Patch) -> None:
        self._task, self._config, self._kind, self.patch = task, task.config, task.job.stage, patch

    def draw(self, seeds: Sequence[Seed]) -> Array:
        """Maps (realisation, 1, map, component, pixel)."""
        config, kind = self._config, self._kind
        maps = np.zeros((len(seeds), 1, len(config.maps), config.nfields, len(self.patch.pixels)), np.float32)
        source = config.source_of(kind)
        for index, (name, each) in enumerate(config.maps.items()):
            for row, seed in zip(maps[:, 0, index], seeds, strict=True):
                if config.own(source):
                    from cmbmaster.pipeline.user_maps import read_user_map

                    path = self._task.inputs.paths(getattr(each.simulations, source))[seed.realisation]
                    row[:] = read_user_map(config, name, path, self._frame).values[:, self.patch.pixels]
                elif kind != "signal" and each.noise:
                    rms, coloured = self._map_noise[index]
                    if coloured:
                        row[:] = self.patch.synthesise(coloured.draw([seed], "noise", name), config.lmax)[0]
                    else:
                        row[:] = rms * seed.rng("noise", name).standard_normal(row.shape, np.float32)
        return maps

    @cached_property
    def _frame(self) -> str | None:
        frame: str | None = self._task.open("coverage").attrs["frame"]
        return frame

    @cached_property
    def _map_noise(self) -> list[tuple[Array, SkyModel | None]]:
        store = self._task.open("noise_model")
        spectra = store["cl"] if "cl" in store else np.zeros((len(self._config.maps), 1))
        return [
            (np.nan_to_num(rms), SkyModel.correlated(spectrum_root(cl)) if cl.any() else None)
            for rms, cl in zip(store["rms"], spectra, strict=True)
        ]
