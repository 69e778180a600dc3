"""The work of the rules of realisations: one job makes the maps of a batch of one kind."""

import logging
import time
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.stored.measuring import BatchSpectra, put_axes
from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.experiment import Experiment
from cmbmaster.inputs import source_for
from cmbmaster.inputs.simulator import Simulator, Step
from cmbmaster.inputs.source import Batch
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.store.draws import draws_of, put_draws
from cmbmaster.store.stores import Writer

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RealisationSettings(StageSettings):
    """The settings of every kind. Without `store_maps`, a job keeps only the spectra through each of the `windows`."""

    kind: ClassVar[str]
    skyless: ClassVar[bool] = False
    experiment: Experiment
    seed: int
    store_maps: bool
    windows: dict[str, WindowRecipe]
    siblings: bool = False

    def identity(self) -> dict[str, Any]:
        identity = source_for(self.experiment).realisation_identity(self.kind, self.seed)
        if not self.store_maps:
            identity |= {"windows": list(self.windows), "map_filters": self.experiment.map_filters}
        if self.siblings:
            identity["siblings"] = True
        return identity


def run(inputs: Inputs, settings: RealisationSettings, output: Output) -> None:
    """Make a batch of realisations of the kind that the `settings` name, and store their maps or their spectra."""
    experiment = settings.experiment
    batch = Batch.of_job(inputs, output, settings.kind, settings.seed, has_siblings=settings.siblings)
    batch = replace(batch, skyless=settings.skyless)
    count = len(batch.siblings)
    simulator = Simulator(inputs, experiment, batch)
    spectra = [] if settings.store_maps else _spectra_by_window(inputs, experiment, simulator.pixels, output)

    began = time.monotonic()
    with output.write() as store:
        kept = None
        if settings.store_maps:
            kept = _KeptMaps(store, "realisation", count, simulator.at_once)
        elif settings.kind == "signal" and output.realisations.start == 0:
            kept = _KeptMaps(store, "example", 1, simulator.at_once)  # the report shows it

        for step in simulator.steps():
            if kept:
                kept.add(step)
            for of_window in spectra:
                of_window.add(step.maps, step.unfiltered)
            done = step.first + len(step.maps)
            seconds_left = (time.monotonic() - began) * (count - done) / done
            log.info("%d of %d realisations, about %.0f s left", done, count, seconds_left)

        for of_window in spectra:
            of_window.write(store)
        if spectra:
            put_axes(store, experiment.axes)
        if kept:
            store.put("pixel", "pixel", simulator.pixels)
        store.put("realisation", "realisation", [sibling.number for sibling in batch.siblings])
        put_draws(store, draws_of(batch.siblings))
        store.attrs.update(batch_size=simulator.at_once, nside=experiment.sky.nside)
        if batch.skyless:
            store.attrs["draws"] = [batch.digest]


def _spectra_by_window(inputs: Inputs, experiment: Experiment, pixels: NDArray, output: Output) -> list[BatchSpectra]:
    """Return, for each window, what measures maps on these `pixels` and collects their spectra."""
    spectra = []
    optimal = inputs.by_window("optimal")
    for name, coupling in inputs.by_window("coupling").items():
        how = experiment.axes, pixels, experiment.sky.iterations, experiment.map_filters
        spectra.append(
            BatchSpectra(coupling, *how, window=name, numbers=output.realisations, optimal=optimal.get(name))
        )
    return spectra


class _KeptMaps:
    """Writes the maps of a batch's first `count` realisations along an `axis` of the `store`, as they are made."""

    def __init__(self, store: Writer, axis: str, count: int, at_once: int) -> None:
        self._store = store
        self._axis = axis
        self._count = count
        self._rows_per_chunk = min(at_once, count)
        self._arrays: dict[str, Any] = {}

    def add(self, step: Step) -> None:
        if step.first >= self._count:
            return
        self._put("maps", "map", step.first, step.maps)
        if step.unfiltered is not None:
            self._put("unfiltered", "first_map", step.first, step.unfiltered)

    def _put(self, name: str, map_axis: str, first: int, values: NDArray) -> None:
        if name not in self._arrays:
            dims = f"{self._axis} sky {map_axis} component pixel"
            shape = self._count, *values.shape[1:]
            self._arrays[name] = self._store.create(name, dims, shape, np.float32, self._rows_per_chunk)
        wanted = values[: self._count - first]
        self._arrays[name][first : first + len(wanted)] = wanted
