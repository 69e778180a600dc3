"""The pointing of one share of the data, or the summary of several."""

from typing import Any

from cmbmaster.inputs import identities
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.job import Inputs, Output
from cmbmaster.stages import pointing, shares
from cmbmaster.store.pointing_summary import put_summary

REVISION = pointing.REVISION
INTERMEDIATE = True


class Settings(shares.ShareSettings):
    def own_identity(self, share: Share) -> dict[str, Any]:
        return {"source": identities.source_of(self.experiment, share)}

    def common_identity(self) -> dict[str, Any]:
        experiment = self.experiment
        geometry = identities.geometry(experiment) | {"source": None}
        return geometry | {"extras": experiment.pointing_extras} | identities.layout(experiment)


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    with output.write() as store:
        if settings.share:
            pointing.put_streams(store, settings.experiment, inputs, settings.share)
        else:
            put_summary(store, shares.parts_of(inputs))
