"""Pointing, reduced once to a boresight or to pixel indices. Of data in shares, this is only the summary."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputError
from cmbmaster.inputs import identities
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.stages import shares
from cmbmaster.store.pointing_summary import put_summary
from cmbmaster.store.stores import Writer

REVISION = 1
INTERMEDIATE = True


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    lineage: str | None = None  # of the last share, if there are any

    def identity(self) -> dict[str, Any]:
        identity = {**identities.geometry(self.experiment), "extras": self.experiment.pointing_extras}
        return identity | ({"summary": self.lineage} if self.lineage else identities.layout(self.experiment))


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    with output.write() as store:
        if parts := shares.parts_of(inputs):
            put_summary(store, parts)
            streams = store.attrs["summary"]["streams"]
        else:
            streams = put_streams(store, settings.experiment, inputs)
        if not streams and settings.experiment.sky.car:
            raise InputError(
                "sky.car: no good sample falls within it. Check its ranges and frame, and the data's flags."
            )
        if not streams:
            raise InputError("data.tod: every sample is flagged or not finite. Flags must be 0 where data are good.")


def put_streams(store: Writer, experiment: Experiment, inputs: Inputs, share: Share | None = None) -> int:
    """Those of all the data, or of a `share`. Returns their number."""
    from cmbmaster.inputs.streams.reduction import Reduction
    from cmbmaster.inputs.streams.scans import open_source
    from cmbmaster.store.reduced_pointing import PointingWriter

    source = open_source(experiment, inputs.files, share)
    writer = PointingWriter(store, source.sample_rate_hz)
    reduction = Reduction(experiment, source, writer, share.elapsed if share else 0)
    reduction.add(share.segments if share else source.segments)
    store.attrs["frame"] = reduction.frame
    return writer.finish([*experiment.pointing_extras, *["response"] * (experiment.nfields == 3)])
