"""Numba kernels with a disk cache that many jobs can share.

Numba keeps one index per function, and two processes that add different entries to it at once can pair an
entry with the other's code. So every combination of argument types and processor gets a function, and thus
an index, of its own: processes that race then write the same thing. If the cache cannot be written or read,
the kernel is compiled in memory.
"""

import hashlib
import inspect
import types
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding

_OPTIONS: dict[str, Any] = {"fastmath": True, "nogil": True, "error_model": "numpy"}

# Marks a function that kernels may call. Its code is copied into theirs, so it needs no cache of its own.
inline = numba.njit(inline="always", **_OPTIONS)


@cache
def _processor() -> str:
    """The processor, its instruction sets and Numba's version. The nodes of a cluster may differ in these."""
    return f"{binding.get_host_cpu_name()} {binding.get_host_cpu_features().flatten()} {numba.__version__}"


def _argument_type(value: Any) -> tuple[Any, ...]:
    """The properties of an argument for which Numba compiles different code."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        only_fortran = flags.f_contiguous and not flags.c_contiguous  # Numba takes an array that is both as C
        return value.dtype.str, value.ndim, flags.c_contiguous, only_fortran, flags.writeable
    return (type(value).__name__,)


def _digest(function: Any, signature: tuple[Any, ...]) -> str:
    """A short hash of all that decides the machine code of `function` for arguments of the given types."""
    # Numba itself would miss a change in the options, or in the intrinsics and constants that a kernel takes in.
    files = Path(inspect.getfile(function)), Path(__file__), Path(__file__).with_name("simd.py")
    source = b"".join(map(Path.read_bytes, files))
    constants = {name: value for name, value in function.__globals__.items() if name.isupper() and type(value) is int}
    return hashlib.sha256(source + repr((signature, constants, _processor())).encode()).hexdigest()[:12]


def _specialise(function: Any, signature: tuple[Any, ...], arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """Return `function` compiled for the types of `arguments`, from the disk cache where that works."""
    # Numba names a function's index after the function, so a copy under another name gets another index.
    clone = types.FunctionType(function.__code__, function.__globals__)
    clone.__qualname__ = f"{function.__name__}_{_digest(function, signature)}"

    try:
        cached: Any = numba.njit(cache=True, **_OPTIONS)(clone)
    except RuntimeError:  # nowhere to cache
        return numba.njit(**_OPTIONS)(clone)

    try:
        cached.compile(tuple(map(numba.typeof, arguments)))
    except Exception:  # a full disk or a damaged entry; a fault in the kernel itself comes up again below
        with suppress(Exception):
            numba.njit(cache=True, **_OPTIONS)(clone).recompile()  # empties its index
        return numba.njit(**_OPTIONS)(clone)
    return cached  # type: ignore[no-any-return]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate `function` so that Numba compiles it on first use, once for each combination of argument types.

    The result takes positional arguments only. Of our own functions, a kernel may call those that are marked
    `inline` and the intrinsics of `simd`. The cache notices an edit of the kernel's own file, of this one and of
    `simd.py`, and a change in an integer constant with an upper-case name; it notices no other.
    """
    by_signature: dict[tuple[Any, ...], Callable[..., Any]] = {}
    by_key: dict[tuple[Any, ...], Callable[..., Any]] = {}

    @wraps(function)
    def call(*arguments: Any) -> Any:
        # Short streams make many calls, and this is quicker to form than the signature.
        key = tuple([(a.dtype, a.ndim, a.flags.num) if isinstance(a, np.ndarray) else type(a) for a in arguments])
        version = by_key.get(key)
        if version is None:
            signature = tuple(map(_argument_type, arguments))
            if signature not in by_signature:
                by_signature[signature] = _specialise(function, signature, arguments)
            version = by_signature[signature]
            by_key[key] = version
        return version(*arguments)

    return call
