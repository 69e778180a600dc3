"""What the stages that work on shares of the data have in common.

Such a job has its `share`, or without one it adds up the stores of its input `shares`. A share's fingerprint holds
nothing of the other shares that its numbers do not depend on, so that more observations leave it alone.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputWarning
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.store.stores import Store
from cmbmaster.store.sums import Sums


@dataclass(frozen=True)
class ShareSettings(StageSettings):
    experiment: Experiment
    share: Share | None

    def identity(self) -> dict[str, Any]:
        return self.own_identity(self.share) if self.share else {}

    def own_identity(self, share: Share) -> dict[str, Any]:
        """What the numbers of one share depend on, besides its `common_identity` and its inputs."""
        return {}

    def common_identity(self) -> dict[str, Any]:
        """What is the same for all shares. With many detectors it is long, so it is worked out for only one."""
        raise NotImplementedError


def timeline_of(inputs: Inputs, experiment: Experiment, only: Sequence[str] | None = None) -> Timeline:
    """With the streams of the input `pointing_shares`, or without any, those of `pointing`."""
    return Timeline(experiment, inputs["pointing"], inputs.files, inputs.every("pointing_shares"), only)


def parts_of(inputs: Inputs) -> list[Store]:
    """The stores to add up, if there are any. Their warnings are given again."""
    parts = inputs.every("shares")
    for message in dict.fromkeys(text for part in parts for text in part.attrs.get("warnings", ())):
        warnings.warn(message, InputWarning, stacklevel=2)
    return parts


def add_up(inputs: Inputs, output: Output) -> None:
    """The work of a job without a share."""
    with output.write() as store:
        sums = Sums(parts_of(inputs))
        sums.write(store)
        store.attrs["draws"] = sorted({each for part in sums.stores for each in part.attrs.get("draws", ())})
