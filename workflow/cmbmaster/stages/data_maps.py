"""The maps of the data."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.config.experiment import Experiment
from cmbmaster.inputs import source_for
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.store.variables import put_pixelisation, read_pixelisation

REVISION = 1


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    seed: int

    def identity(self) -> dict[str, Any]:
        return source_for(self.experiment).data_identity(self.seed)


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    coverage = inputs["coverage"]
    with output.write() as store:
        source_for(settings.experiment).put_data_maps(store, inputs, output, settings.seed)
        store.put("map", "map", settings.experiment.map_names)
        store.put("pixel", "pixel", coverage["pixel"])
        put_pixelisation(store, read_pixelisation(coverage))
        store.attrs["frame"] = coverage.attrs["frame"]
