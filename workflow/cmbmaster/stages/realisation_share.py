"""The filtered and binned sums of a batch of realisations in one share of the data, or the sum of several."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cmbmaster.config.experiment import NOISELESS, drawn_as
from cmbmaster.inputs import identities
from cmbmaster.inputs.simulator import Simulator
from cmbmaster.inputs.source import Batch
from cmbmaster.inputs.streams.shares import Share, ShareSettings, add_up
from cmbmaster.job import Inputs, Output
from cmbmaster.store.sums import ROWS, declare_sum

REVISION = 1  # raise it with that of any kind of realisation
INTERMEDIATE = True
_DIMS = "realisation sky map component pixel"


@dataclass(frozen=True)
class Settings(ShareSettings):
    kind: str
    seed: int
    siblings: bool
    plan: str  # the lineage of the data that the siblings are planned on

    @property
    def has_siblings(self) -> bool:
        """Whether the realisations of this kind are siblings."""
        return self.siblings and self.kind not in NOISELESS

    def own_identity(self, share: Share) -> dict[str, Any]:
        if self.has_siblings:
            return {"siblings": [self.plan, share.lineage]}
        return {}

    def common_identity(self) -> dict[str, Any]:
        experiment = self.experiment
        identity = {**identities.processing(experiment), "seed": self.seed, "kind": self.kind}
        if experiment.draws_noise(self.kind):
            identity |= identities.noise(experiment) | identities.systematics(experiment)
        return identity


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    if not settings.share:
        add_up(inputs, output)
        return

    pixels = inputs["coverage"]["pixel"]
    kind = drawn_as(settings.kind)
    batch = Batch.of_job(inputs, output, kind, settings.seed, has_siblings=settings.has_siblings, whole=False)
    batch = replace(batch, skyless=kind != settings.kind)
    count = len(batch.siblings)
    with output.write() as store:
        store.put("pixel", "pixel", pixels)
        store.attrs["draws"] = [batch.digest]
        if not len(pixels):
            return
        simulator = Simulator(inputs, settings.experiment, batch)
        for step in simulator.steps():
            if step.first == 0:
                declare_sum(store, "sums", _DIMS)
                rows_per_chunk = min(ROWS, simulator.at_once, count)
                sums = store.create("sums", _DIMS, (count, *step.maps.shape[1:]), np.float32, rows_per_chunk)
            sums[step.first : step.first + simulator.at_once] = step.maps
