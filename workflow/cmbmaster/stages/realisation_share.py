"""The filtered and binned sums of a batch of realisations in one share of the data, or the sum of several."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cmbmaster.config.experiment import NOISELESS
from cmbmaster.inputs import identities
from cmbmaster.inputs.batch_sizes import batch_size
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.job import Inputs, Output
from cmbmaster.numerics.heap import reusing_memory
from cmbmaster.stages import shares
from cmbmaster.stages.simulator import Simulator, digest_of, families_of, siblings_in
from cmbmaster.store.sums import ROWS, declare_sum

REVISION = 1  # raise it with that of any kind of realisation
INTERMEDIATE = True
_DIMS = "realisation sky map component pixel"


@dataclass(frozen=True)
class Settings(shares.ShareSettings):
    kind: str
    seed: int
    siblings: bool
    plan: str  # the lineage of the data that the siblings are planned on

    @property
    def has_siblings(self) -> bool:
        return self.siblings and self.kind not in NOISELESS

    def own_identity(self, share: Share) -> dict[str, Any]:
        return {"siblings": [self.plan, share.lineage]} if self.has_siblings else {}

    def common_identity(self) -> dict[str, Any]:
        experiment = self.experiment
        identity = {**identities.processing(experiment), "seed": self.seed, "kind": self.kind}
        if experiment.draws_noise(self.kind):
            identity |= identities.noise(experiment) | identities.systematics(experiment)
        return identity


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    if not settings.share:
        shares.add_up(inputs, output)
        return
    experiment, kind, pixels = settings.experiment, settings.kind, inputs["coverage"]["pixel"]
    families = families_of(inputs, kind) if settings.has_siblings else []
    siblings = siblings_in(output, families)
    with reusing_memory(), output.write() as store:
        store.put("pixel", "pixel", pixels)
        store.attrs["draws"] = [digest_of(siblings)]
        if not len(pixels):
            return
        simulator = Simulator(
            inputs, experiment, kind, settings.seed, siblings, shared=settings.has_siblings, whole=False
        )
        step, array = batch_size(experiment, kind, len(pixels)), None
        for first in range(0, len(siblings), step):
            sums = simulator.run(siblings[first : first + step])[0]
            if array is None:
                declare_sum(store, "sums", _DIMS)
                array = store.create(
                    "sums", _DIMS, (len(siblings), *sums.shape[1:]), np.float32, min(ROWS, step, len(siblings))
                )
            array[first : first + step] = sums
