"""The noise spectra of some detectors, estimated from one stretch of the data."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.config.experiment import Experiment
from cmbmaster.inputs import identities
from cmbmaster.inputs.streams.noise import estimates_in, put_estimates
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.stages import noise_model

REVISION = noise_model.REVISION
INTERMEDIATE = True


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    seed: int
    stretch: Share
    detectors: list[str]

    def identity(self) -> dict[str, Any]:
        return {
            **identities.geometry(self.experiment, self.stretch),
            "noise": identities.noise(self.experiment),
            "mock": identities.noise_estimate(self.experiment, self.seed),
            "estimated": self.detectors,
            "first": self.stretch.first,
        }


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    stretch = settings.stretch
    timeline = Timeline.of_job(inputs, settings.experiment, stretch.segments)
    estimates = estimates_in(timeline, settings.detectors, settings.seed, stretch.first, stretch)
    with output.write() as store:
        put_estimates(store, estimates)
