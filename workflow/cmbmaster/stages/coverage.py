"""Which pixels each map observes, and how well."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.config.experiment import Experiment
from cmbmaster.inputs import source_for
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.store.variables import put_pixelisation

REVISION = 1


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    own_windows: bool  # whether to hold the pixels that only some maps or fields have, for windows of their own

    def identity(self) -> dict[str, Any]:
        return source_for(self.experiment).coverage_identity(own_windows=self.own_windows)


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    source = source_for(settings.experiment)
    with output.write() as store:
        store.put("map", "map", settings.experiment.map_names)
        put_pixelisation(store, source.pixelisation(inputs.files))
        source.put_coverage(store, inputs, own_windows=settings.own_windows)
