"""How many noise realisations each draw gives, and what a pilot run shows that they are worth."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.analysis.stored.measuring import field_of
from cmbmaster.config.experiment import Experiment
from cmbmaster.inputs import identities
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.job import Inputs, Output, StageSettings

REVISION = 2
INTERMEDIATE = True


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    pilot: Share | None = None  # the first part of large data, which stands for all

    def identity(self) -> dict[str, Any]:
        # The windows are left out, so that a new one simulates nothing.
        experiment = self.experiment
        identity = identities.processing(experiment)
        if self.pilot:
            identity |= {"pilot": identities.geometry(experiment, self.pilot), "splits": experiment.splits}
            identity |= identities.noise(experiment) | {"weights": experiment.known_weights}
        return identity


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.inputs.streams.siblings import PILOT_LMAX, put_plan

    experiment = settings.experiment
    fields = []
    if not settings.pilot:
        axes = experiment.axes.model_copy(update={"lmax": min(experiment.lmax, PILOT_LMAX)})
        for coupling in inputs.by_window("coupling").values():
            fields += [(index, field_of(coupling, index, axes, 0, ())) for index in range(len(axes.maps))]
    with output.write() as store:
        put_plan(store, inputs, experiment, settings.pilot, fields)
