"""What a correction is."""

from collections.abc import Callable
from dataclasses import dataclass

from cmbmaster.config.model import Config
from cmbmaster.formats.user_files import UserFiles


@dataclass(frozen=True)
class Correction:
    """A fault of an earlier release that changed the numbers of only some runs.

    Its `name` enters the fingerprints of its `stages`, in the runs to which it applies and in no others. So a
    name is never changed or taken out. `applies` may read the headers of the run's files, and is kept quick.
    """

    name: str
    stages: tuple[str, ...]  # the first whose numbers change; those after them follow. Name their `_share` stages too
    reason: str  # a sentence for the user: what was wrong
    applies: Callable[[Config, UserFiles], bool]
    lasting: bool = False  # it was judged from results that it then replaces, so it stays once it has applied
