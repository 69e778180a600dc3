"""The filtered and binned sums of one share of the data, or the sum of several."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.inputs import identities, source_for
from cmbmaster.inputs.streams.shares import Share, ShareSettings, add_up
from cmbmaster.job import Inputs, Output
from cmbmaster.stages import data_maps

REVISION = data_maps.REVISION
INTERMEDIATE = True


@dataclass(frozen=True)
class Settings(ShareSettings):
    seed: int

    def own_identity(self, share: Share) -> dict[str, Any]:
        if self.experiment.sign_flips:  # a segment's group follows from its place among all
            return {"order": share.lineage}
        return {}

    def common_identity(self) -> dict[str, Any]:
        identity = source_for(self.experiment).data_identity(self.seed)
        if self.experiment.data.simulate:
            identity |= identities.noise(self.experiment)
        return identity


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    if not settings.share:
        add_up(inputs, output)
        return

    from cmbmaster.inputs.streams.samples import put_data_sums

    with output.write() as store:
        put_data_sums(store, inputs, settings.experiment, settings.seed, settings.share)
