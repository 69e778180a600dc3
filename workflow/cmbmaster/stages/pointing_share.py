"""The pointing of one share of the data, or the summary of several."""

from typing import Any

from cmbmaster.inputs import identities
from cmbmaster.inputs.streams.shares import Share, ShareSettings
from cmbmaster.job import Inputs, Output
from cmbmaster.stages import pointing
from cmbmaster.store.pointing_summary import put_summary

REVISION = pointing.REVISION
INTERMEDIATE = True


class Settings(ShareSettings):
    def own_identity(self, share: Share) -> dict[str, Any]:
        return {"source": identities.origin_of_share(self.experiment, share)}

    def common_identity(self) -> dict[str, Any]:
        experiment = self.experiment
        return {
            **identities.geometry(experiment),
            "source": None,  # each share has its own
            "extras": experiment.pointing_extras,
            **identities.layout(experiment),
            **identities.waived(experiment),
        }


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    with output.write() as store:
        if settings.share:
            from cmbmaster.inputs.streams.pointing import put_pointing

            put_pointing(store, settings.experiment, inputs.files, settings.share)
        else:
            put_summary(store, inputs.shares())
