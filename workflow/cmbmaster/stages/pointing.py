"""Pointing, reduced once to a boresight or to pixel indices. Of data in shares, this is only the summary."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputError
from cmbmaster.inputs import identities
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.store.pointing_summary import put_summary

REVISION = 1
INTERMEDIATE = True


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    lineage: str | None = None  # of the last share, if there are any

    def identity(self) -> dict[str, Any]:
        identity = {**identities.geometry(self.experiment), "extras": self.experiment.pointing_extras}
        identity |= identities.waived(self.experiment)
        if self.lineage:
            return identity | {"summary": self.lineage}
        return identity | identities.layout(self.experiment)


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    with output.write() as store:
        if inputs.has("shares"):
            put_summary(store, inputs.shares())
            streams = store.attrs["summary"]["streams"]
        else:
            from cmbmaster.inputs.streams.pointing import put_pointing

            streams = put_pointing(store, settings.experiment, inputs.files)

        if not streams and settings.experiment.sky.car:
            raise InputError(
                "sky.car: no good sample falls within it. Check its ranges and frame, and the data's flags."
            )
        if not streams:
            raise InputError("data.tod: every sample is flagged or not finite. Flags must be 0 where data are good.")
