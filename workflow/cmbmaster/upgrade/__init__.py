"""The corrections of past releases' faults.

A correction reruns just the runs whose numbers it changes, where a new revision of a stage would rerun all.
"""

import importlib
import pkgutil
import warnings
from collections.abc import Collection
from pathlib import Path

from cmbmaster.config.model import Config
from cmbmaster.errors import InputError
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.upgrade.base import Correction


def _gathered() -> dict[str, Correction]:
    """The `CORRECTIONS` of every module of this package, by name."""
    corrections = {}
    for found in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{found.name}")
        for correction in getattr(module, "CORRECTIONS", ()):
            corrections[correction.name] = correction
    return corrections


ALL = _gathered()


def applying(config: Config, files: UserFiles, earlier: Collection[str]) -> list[str]:
    """The names of the corrections that apply to a run.

    `earlier` are the names of those that applied to its last run, which stand if a file is gone.
    """
    all_there = all(Path(path).exists() for found in files.found.values() for path in found["paths"])

    def applies(correction: Correction) -> bool:
        if correction.lasting and correction.name in earlier:
            return True
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the stage that reads the file gives them, and its errors
            try:
                return correction.applies(config, files)
            except (InputError, OSError):
                return not all_there and correction.name in earlier

    return [name for name, correction in ALL.items() if applies(correction)]
