"""The observation matrix of each map of time-ordered data: from the pointing, or the sum of the shares' matrices."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputError
from cmbmaster.inputs import identities
from cmbmaster.job import Inputs, Output, StageSettings

REVISION = 1  # raise it with that of any kind of realisation
INTERMEDIATE = True


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    most_pixels: int  # that the plan allows for

    def identity(self) -> dict[str, Any]:
        experiment = self.experiment
        identity: dict[str, Any] = {"filters": experiment.time_filters}
        if experiment.beams_differ:  # one beam for all acts before the matrix
            beams = [detector.beam for detector in experiment.detectors.values()]
            identity |= {**identities.resolution(experiment.sky), "beams": beams}
        return identity


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.inputs.streams.matrix import put_added, put_sums

    _require_planned(inputs["pointing"].shape("pixel")[0], settings.most_pixels)
    with output.write() as store:
        if inputs.declared.get("shares"):
            put_added(store, inputs.shares(), settings.experiment)
        else:
            put_sums(store, inputs, settings.experiment)


def _require_planned(pixels: int, most_pixels: int) -> None:
    """Refuse a matrix that the plan does not allow for. A new plan will know the number of `pixels`."""
    if not most_pixels:
        raise InputError("observation_matrix: this run has none. Ask for one with observation_matrix.use: true.")
    if pixels > most_pixels:
        raise InputError(
            f"observation_matrix: the data see {pixels:,} pixels, far more than a few of their streams showed, and "
            "their matrix would not fit in memory_gb. Run the same command again, which plans with the true number."
        )
