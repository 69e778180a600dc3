"""The hits and weights of one share of the data, or the sum of several."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.inputs import identities
from cmbmaster.inputs.streams.shares import Share, ShareSettings, add_up
from cmbmaster.job import Inputs, Output
from cmbmaster.stages import coverage

REVISION = coverage.REVISION
INTERMEDIATE = True


@dataclass(frozen=True)
class Settings(ShareSettings):
    lineage: str  # of the last share

    def own_identity(self, share: Share) -> dict[str, Any]:
        times = {split.time for split in self.experiment.splits.values() if split.time}
        if not times:
            return {}
        if times <= {"even", "odd"}:  # these count the segments before the share
            return {"order": share.lineage}
        return {"order": self.lineage}  # halves count all segments

    def common_identity(self) -> dict[str, Any]:
        experiment = self.experiment
        weights = experiment.known_weights or identities.noise(experiment)
        return {"weights": weights, "splits": experiment.splits, "separation": experiment.separation}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    if not settings.share:
        add_up(inputs, output)
        return

    from cmbmaster.inputs.streams.coverage import put_coverage_sums

    with output.write() as store:
        put_coverage_sums(store, inputs, settings.experiment)
