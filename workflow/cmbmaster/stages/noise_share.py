"""The noise spectra of some detectors, estimated from one stretch of the data."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.config.experiment import Experiment
from cmbmaster.inputs import identities
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.stages import noise_model, shares

REVISION = noise_model.REVISION
INTERMEDIATE = True


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    seed: int
    stretch: Share
    detectors: list[str]

    def identity(self) -> dict[str, Any]:
        experiment = self.experiment
        mock = identities.mock_data(experiment, self.seed) if experiment.data.simulate else {"seed": self.seed}
        own = {"estimated": self.detectors, "first": self.stretch.first}
        return (
            identities.geometry(experiment, self.stretch) | {"noise": identities.noise(experiment), "mock": mock} | own
        )


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.inputs.streams.noise_estimates import estimates_in, put_estimates

    stretch = settings.stretch
    timeline = shares.timeline_of(inputs, settings.experiment, stretch.segments)
    found = estimates_in(timeline, settings.detectors, settings.seed, stretch.first, stretch)
    with output.write() as store:
        put_estimates(store, found)
