"""Locks that end with their process, so that no kill leaves one behind. Each is one byte of a run's `.lock` file."""

import errno
import fcntl
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def holding(root: Path, name: str, when_taken: Callable[[], None]) -> Iterator[bool]:
    """Hold the lock `name`. If another process has it, call `when_taken` and wait.

    Yields False, with no lock, where the file system is read-only or has no locks.
    """
    with ExitStack() as stack:
        held = False
        byte = zlib.crc32(name.encode()) >> 1
        with suppress(OSError):
            root.mkdir(parents=True, exist_ok=True)
            file = os.open(root / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
            stack.callback(os.close, file)
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte)
            except OSError as error:
                if error.errno not in (errno.EACCES, errno.EAGAIN):
                    raise
                when_taken()
                fcntl.lockf(file, fcntl.LOCK_EX, 1, byte)
            held = True
        yield held
