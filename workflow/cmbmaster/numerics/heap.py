"""Reuse and return of freed memory, where the C library is glibc."""

import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager

# The numbers of two options of mallopt, from malloc.h.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3

_USUAL_BYTES = 32 << 20  # where glibc's own threshold ends up in a process with large arrays
_REUSED_BYTES = 256 << 20


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Keep freed arrays for the next ones, in a loop that makes the same large arrays again and again.

    Otherwise each is returned to the system, and comes back a zeroed page at a time: a tenth of a realisation's time.
    """
    libc = _glibc()
    if libc is None:
        yield
        return

    def keep(size: int) -> None:
        """Take blocks of up to `size` bytes from the heap, and leave them there when they are freed."""
        libc.mallopt(_MMAP_THRESHOLD, size)
        libc.mallopt(_TRIM_THRESHOLD, 2 * size)

    keep(_REUSED_BYTES)
    try:
        yield
    finally:
        keep(_USUAL_BYTES)
        libc.malloc_trim(0)


def return_free_memory() -> None:
    """Give the system back all memory that is no longer in use, wherever in the heap it lies."""
    gc.collect()
    libc = _glibc()
    if libc is not None:
        libc.malloc_trim(0)


def _glibc() -> ctypes.CDLL | None:
    libc = ctypes.CDLL(None)
    return libc if hasattr(libc, "gnu_get_libc_version") else None
