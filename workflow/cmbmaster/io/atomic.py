"""Outputs appear whole or not at all."""

import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cmbmaster.errors import InputError


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path beside `path`, with the same ending, which takes its place on success."""
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for abandoned in path.parent.glob(f".partial-????????-{glob.escape(path.name)}"):
            _remove(abandoned)
        yield scratch
        if path.is_dir():
            shutil.rmtree(path)
        os.replace(scratch, path)
    except OSError as error:
        raise InputError(
            f"{path} could not be written: {error.strerror or error}. Free some space or fix the "
            "permissions, then run the same command again: finished jobs are kept."
        ) from None
    finally:
        _remove(scratch)
