"""The filtered and binned sums of one share of the data, or the sum of several."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.inputs import identities
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.job import Inputs, Output
from cmbmaster.stages import data_maps, shares
from cmbmaster.store.sums import put_sum

REVISION = data_maps.REVISION
INTERMEDIATE = True


@dataclass(frozen=True)
class Settings(shares.ShareSettings):
    seed: int

    def own_identity(self, share: Share) -> dict[str, Any]:
        return {"order": share.lineage} if self.experiment.sign_flips else {}

    def common_identity(self) -> dict[str, Any]:
        identity = data_maps.Settings(self.experiment, self.seed).identity()
        return identity | (identities.noise(self.experiment) if self.experiment.data.simulate else {})


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    if not settings.share:
        shares.add_up(inputs, output)
        return
    with output.write() as store:
        store.put("pixel", "pixel", inputs["coverage"]["pixel"])
        if inputs["coverage"].shape("pixel")[0]:
            for name, values in data_maps.sums_of(inputs, settings.experiment, settings.seed, settings.share):
                put_sum(store, name, data_maps.dims_of(name), values)
