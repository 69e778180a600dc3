"""From the config and the user's files to what the physics takes.

A run's data are maps (`maps/`) or time-ordered samples (`streams/`). Each of those packages implements the protocol
`Source` of `source.py`, and `source_for` chooses between them. The other modules serve both.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cmbmaster.config.experiment import Experiment
    from cmbmaster.inputs.source import Source


def source_for(experiment: "Experiment") -> "Source":
    """Return the `Source` of an experiment's data. No file is opened until one of its methods needs it."""
    if experiment.maps:
        from cmbmaster.inputs.maps.source import MapSource

        return MapSource(experiment)

    from cmbmaster.inputs.streams.source import StreamSource

    return StreamSource(experiment)
