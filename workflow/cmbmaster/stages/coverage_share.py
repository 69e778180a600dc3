"""The hits and weights of one share of the data, or the sum of several."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.inputs import identities
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.job import Inputs, Output
from cmbmaster.stages import coverage, shares
from cmbmaster.store.sums import put_sum

REVISION = coverage.REVISION
INTERMEDIATE = True


@dataclass(frozen=True)
class Settings(shares.ShareSettings):
    lineage: str  # of the last share

    def own_identity(self, share: Share) -> dict[str, Any]:
        """Splits in time count the segments before a share, or all."""
        times = {split.time for split in self.experiment.splits.values()} - {None}
        return {"order": share.lineage if times <= {"even", "odd"} else self.lineage} if times else {}

    def common_identity(self) -> dict[str, Any]:
        experiment = self.experiment
        weights = experiment.known_weights or identities.noise(experiment)
        return {"weights": weights, "splits": experiment.splits, "separation": experiment.separation}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    if not settings.share:
        shares.add_up(inputs, output)
        return
    from cmbmaster.inputs.streams.binning import weighted_streams, weights_of

    timeline, weights = (
        shares.timeline_of(inputs, settings.experiment),
        coverage.detector_weights(settings.experiment, inputs),
    )
    streams = weighted_streams(timeline, weights)
    with output.write() as store:
        store.put("pixel", "pixel", timeline.pointing.pixels)
        store.put("weight", "observer", weights)
        if streams:
            found = weights_of(timeline, streams, range(len(streams)))
            put_sum(store, "matrices", "map component component_2 pixel", found.matrices.transpose(0, 2, 3, 1))
            put_sum(store, "hits", "map pixel", found.hits)
            put_sum(store, "totals", "map observer", found.totals)
