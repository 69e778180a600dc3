"""What the subcommands that read a config share: the working directory, and how warnings are printed."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

from cmbmaster.errors import InputError, InputWarning


@contextlib.contextmanager
def working_in(directory: Path) -> Iterator[None]:
    """Work in the run's `directory`, and afterwards print each warning about the input once, even after an error."""
    if not directory.is_dir():
        raise InputError(f"--directory {directory} is not a folder. Make it first, or correct the path.")
    with contextlib.chdir(directory), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        try:
            yield
        finally:
            messages = [str(each.message) for each in caught if each.category is InputWarning]
            for message in dict.fromkeys(messages):
                print(f"Warning: {message}", file=sys.stderr)
