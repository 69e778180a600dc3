"""The Monte Carlo: one job makes the maps of a batch of realisations of one kind."""

import logging
import time
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cmbmaster.analysis.measuring import BatchSpectra, measurer, put_axes
from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.experiment import NOISELESS, Experiment
from cmbmaster.inputs import identities
from cmbmaster.inputs.batch_sizes import batch_size
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.numerics.heap import reusing_memory
from cmbmaster.stages.simulator import Simulator, families_of, siblings_in
from cmbmaster.store.draws import draws_of, put_draws

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RealisationSettings(StageSettings):
    """Without `store_maps`, the job keeps the spectra through each of the `windows` in place of the maps."""

    kind: ClassVar[str]
    experiment: Experiment
    seed: int
    store_maps: bool
    windows: dict[str, WindowRecipe]
    siblings: bool = False

    def identity(self) -> dict[str, Any]:
        experiment, source = self.experiment, self.experiment.source_of(self.kind)
        identity = {**identities.processing(experiment), "seed": self.seed}
        if self.kind not in NOISELESS:
            identity |= identities.systematics(experiment)
        if experiment.supplies(source):
            lists = [each.simulations for each in experiment.maps.values()]
            identity["own"] = [type(each)(**{source: getattr(each, source)}) for each in lists]
        if not self.store_maps:
            identity |= {"windows": list(self.windows), "map_filters": experiment.map_filters}
        return identity | ({"siblings": True} if self.siblings else {})


def simulate(inputs: Inputs, settings: RealisationSettings, output: Output) -> None:
    """The very first signal maps are always kept, for the report."""
    experiment, keep, example = settings.experiment, settings.store_maps, settings.kind == "signal"
    siblings = siblings_in(output, families_of(inputs, settings.kind) if settings.siblings else [])
    simulator = Simulator(inputs, experiment, settings.kind, settings.seed, siblings, shared=settings.siblings)
    pixels = simulator.patch.pixels
    step = batch_size(experiment, settings.kind, len(pixels))
    how = experiment.axes, pixels, experiment.sky.iterations, experiment.map_filters
    windows = [
        BatchSpectra(measurer(coupling, *how), experiment.pairs, name, output.realisations)
        for name, coupling in ({} if keep else inputs.by_window("coupling")).items()
    ]
    stored = len(siblings) if keep else int(example and output.realisations.start == 0)
    axis, began = "realisation" if keep else "example", time.monotonic()
    with nullcontext() if experiment.maps else reusing_memory(), output.write() as store:
        arrays: dict[str, Any] = {}
        for first in range(0, len(siblings), step):
            maps, unfiltered = simulator.run(siblings[first : first + step])
            for name, values, dim in (("maps", maps, "map"), ("unfiltered", unfiltered, "first_map")):
                if values is not None and first < stored:
                    if name not in arrays:
                        dims, shape = f"{axis} sky {dim} component pixel", (stored, *values.shape[1:])
                        arrays[name] = store.create(name, dims, shape, np.float32, min(step, stored))
                    arrays[name][first : first + step] = values[: stored - first]
            for window in windows:
                window.add(maps, unfiltered)
            done = first + len(maps)
            left = (time.monotonic() - began) * (len(siblings) - done) / done
            log.info("%d of %d realisations, about %.0f s left", done, len(siblings), left)
        for window in windows:
            window.write(store)
        if windows:
            put_axes(store, experiment.axes)
        if stored:
            store.put("pixel", "pixel", pixels)
        store.put("realisation", "realisation", [each.number for each in siblings])
        put_draws(store, draws_of(siblings))
        store.attrs.update(batch_size=step, nside=experiment.sky.nside)
