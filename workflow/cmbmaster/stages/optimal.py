"""The optimal weights of each map in one window, their kernels, and the statistic of the data."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.analysis import estimators
from cmbmaster.analysis.stored.gathering import effective_beams
from cmbmaster.analysis.stored.measuring import put_data_spectra, read_fields
from cmbmaster.analysis.stored.optimal import map_to_weight, require_fit
from cmbmaster.analysis.stored.weights import put_weighting
from cmbmaster.analysis.weighting import find_weighting, size_of
from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import about
from cmbmaster.inputs.maps.splits import splits_of
from cmbmaster.job import Inputs, Output, StageSettings

REVISION = 1


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    window: str
    recipe: WindowRecipe

    def identity(self) -> dict[str, Any]:
        experiment = self.experiment
        return {
            "lmax": self.recipe.optimal_lmax,
            "exact": experiment.knows_processing,
            "map_filters": experiment.map_filters,
            "instruments": experiment.axes.instruments,
            "matrices": {name: each.seen_through for name, each in experiment.maps.items() if each.seen_through},
        }


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    experiment, coupling, data = settings.experiment, inputs["coupling"], inputs["maps"]
    axes = experiment.axes
    fields = read_fields(coupling, axes, experiment.sky.iterations, experiment.map_filters)
    beams = effective_beams(inputs["sky"], inputs["coverage"])
    maps = [map_to_weight(inputs, experiment, index, fields[index], beam) for index, beam in enumerate(beams)]

    size = size_of(maps, axes.pairs, settings.recipe.optimal_lmax)
    with about(f"windows.{settings.window}"):
        require_fit(size, settings.recipe)  # only now is it known how far the user's own matrices reach
        weighting = find_weighting(maps, axes.pairs, size.top, is_exact=experiment.knows_processing)

    estimator = estimators.build_estimator(fields, axes.pairs, splits_of(axes), data["pixel"], weighting)
    with output.write() as store:
        put_data_spectra(store, estimator, data, coupling, axes)
        put_weighting(store, weighting)
