"""The maps of a batch of realisations, for any kind of data."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace

from numpy.typing import NDArray

from cmbmaster.config.experiment import CONTROLLED, Experiment
from cmbmaster.inputs import source_for
from cmbmaster.inputs.batch_sizes import batch_size
from cmbmaster.inputs.grids import Preparation
from cmbmaster.inputs.skies import SimulatedSky, by_realisation
from cmbmaster.inputs.source import Batch
from cmbmaster.job import Inputs
from cmbmaster.numerics.heap import reusing_memory


@dataclass(frozen=True)
class Step:
    """The realisations that are made at once.

    Attributes
    ----------
    first
        The place of the first of them in the batch.
    maps
        Float32 (realisation, sky, map, component, pixel), in µK.
    unfiltered
        The same skies through the first beam alone, as one map. It is None unless the kind has control variates.
    """

    first: int
    maps: NDArray
    unfiltered: NDArray | None


class Simulator:
    """Draws the skies of a `batch`, has the experiment's `Source` observe them, and prepares the maps like the data's.

    Attributes
    ----------
    pixels
        The pixels of the maps.
    at_once
        The number of realisations that are made at once.
    """

    def __init__(self, inputs: Inputs, experiment: Experiment, batch: Batch) -> None:
        self._experiment = experiment
        self._batch = batch
        self._sky = SimulatedSky.of_job(inputs, experiment, "noise" if batch.skyless else batch.kind)
        self._preparation = None
        if batch.whole and not batch.skyless:
            self._preparation = Preparation.of(experiment, inputs.files, inputs["coverage"])
        self._realisations = source_for(experiment).realisations(inputs, batch, self._sky)
        self.pixels = self._sky.patch.pixels
        self.at_once = self._realisations.at_once or batch_size(experiment, batch.kind, len(self.pixels))

    def steps(self) -> Iterator[Step]:
        """Make the batch's realisations, and yield a few at a time."""
        allocation = reusing_memory() if self._realisations.reuses_memory else nullcontext()
        with allocation:
            for first in range(0, len(self._batch.siblings), self.at_once):
                yield self._step_from(first)

    def _step_from(self, first: int) -> Step:
        batch = self._batch
        siblings = batch.siblings[first : first + self.at_once]
        seeds = batch.seeds(siblings)
        skies = self._sky.draw(seeds) if self._sky.model else None
        maps = self._realisations.maps(siblings, skies)

        if skies and self._sky.patch.is_averaged:  # the controls have no pixel window to divide out
            skies = replace(self._sky, patch=self._sky.patch.at_centres).draw(seeds)
        if self._preparation:
            maps = self._preparation.of_all(maps, self._experiment.axes.splits)
        unfiltered = None
        if skies and batch.kind in CONTROLLED and batch.whole:
            unfiltered = by_realisation(skies.smoothed(0)[None], len(seeds))
        return Step(first, maps, unfiltered)
