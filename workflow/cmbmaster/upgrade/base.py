"""What a correction is."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cmbmaster.config.model import Config
from cmbmaster.formats.user_files import UserFiles


@dataclass(frozen=True)
class Correction:
    """A fault of an earlier release that changed the numbers of only some runs.

    Attributes
    ----------
    name
        Enters the fingerprints of the `stages`, in the runs to which the correction applies and in no others. So a
        name is never changed or taken out.
    stages
        The first stages whose numbers change, with their `_share` stages. Those after them follow.
    reason
        A sentence that tells the user what was wrong.
    applies
        Whether the fault reached a run. It may read the headers of the run's files, and is kept quick.
    lasting
        Whether the correction stays once it has applied, because it is judged from results that it then replaces.
    reaches
        Whether the fault reached one job of those `stages`, from its settings. By default it reached all.
    """

    name: str
    stages: tuple[str, ...]
    reason: str
    applies: Callable[[Config, UserFiles], bool]
    lasting: bool = False
    reaches: Callable[[Any], bool] = lambda _: True
