"""The correction to the order of segments, which releases 1.0 and 1.1 took from the names of most kinds of file."""

from cmbmaster.config.model import Config
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.streams.scans import open_samples
from cmbmaster.inputs.streams.shares import chronology_of
from cmbmaster.upgrade.base import Correction


def _was_not_in_time(config: Config, files: UserFiles) -> bool:
    if not config.orders_by_time:
        return False
    chronology = chronology_of(config, open_samples(config, files))
    return chronology.reordered or bool(chronology.simultaneous)


CORRECTIONS = (
    Correction(
        "segment_order",
        ("pointing", "noise_model", "coverage"),
        "Splits by time and sign flips counted the segments in the order of their names, and not by their time stamps.",
        _was_not_in_time,
    ),
)
