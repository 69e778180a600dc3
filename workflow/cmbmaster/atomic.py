"""Outputs appear whole or not at all."""

import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cmbmaster.errors import InputError


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()


def _scratch(path: Path) -> Path:
    """A new hidden name beside `path`, with the same ending."""
    return path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")


def sweep(folder: Path, name: str | None = None) -> None:
    """Remove what killed writers left in a `folder`: of the output called `name`, or else of all."""
    pattern = glob.escape(name) if name else "*"
    for abandoned in list(folder.glob(f".partial-????????-{pattern}")):
        _, _, output_name = abandoned.name.split("-", 2)
        with suppress(OSError):
            # Moved away first: should its writer be alive after all, it must not commit a half-removed folder.
            _remove(abandoned.rename(_scratch(folder / output_name)))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a scratch path to write a file or a folder at, which takes the place of `path` on success."""
    scratch = _scratch(path)
    old = _scratch(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        sweep(path.parent, path.name)
        yield scratch
        if path.is_dir() and scratch.exists():  # a folder cannot be replaced in one step
            path.rename(old)
        os.replace(scratch, path)
    except OSError as error:
        raise InputError(
            f"{path} could not be written: {error.strerror or error}. Free some space or fix the "
            "permissions, then run the same command again: finished jobs are kept."
        ) from None
    finally:
        _remove(scratch)
        _remove(old)


def write_bytes(path: Path, content: bytes) -> None:
    """Write the `content` of the file at `path`, whole or not at all."""
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def require_writable(directory: Path) -> None:
    """Refuse a working `directory` in which Snakemake could not keep its records. It would end with a traceback."""
    records = directory.absolute() / ".snakemake"
    nearest = next(folder for folder in (records, *records.parents) if os.path.exists(folder))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(
            f"{nearest} is not a folder that you can write to, and a run keeps its records and results in its working "
            "directory. Work in another folder, or name one with --directory."
        )
