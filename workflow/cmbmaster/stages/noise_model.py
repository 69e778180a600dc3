"""The noise model: tables read, spectra estimated from the data, and the noise of maps."""

from dataclasses import dataclass, field
from typing import Any

from cmbmaster.config.experiment import Experiment
from cmbmaster.inputs import source_for
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.job import Inputs, Output, StageSettings

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    seed: int
    stretches: list[Share] = field(default_factory=list)  # to estimate in, unless other jobs have

    def identity(self) -> dict[str, Any]:
        return source_for(self.experiment).noise_identity(self.seed)


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    with output.write() as store:
        source_for(settings.experiment).put_noise_model(store, inputs, settings.seed, settings.stretches)
