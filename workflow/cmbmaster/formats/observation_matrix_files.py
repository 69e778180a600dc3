"""The files of a sparse matrix, as slices of rows whose arrays are read a piece at a time.

A matrix is one `.npz` of SciPy's, or the slices that TOAST's FilterBin writes. No pickle is ever loaded.
"""

import math
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np
import scipy
from numpy.lib import format as npy
from numpy.typing import NDArray

from cmbmaster.errors import InputError, some
from cmbmaster.formats.opening import existing

ENTRY_BYTES = 24  # at the peak of reading a matrix and making an operator of it
_CSR = ("indptr", "indices", "data")
_RECORDED = ("ordering", "convention")  # what our own files say of themselves. TOAST's say nothing
_SLICE = re.compile(r"(?P<stem>.*)\.(?P<rows>\d+\.\d+\.\d+)\.(?:(?P<array>indptr|indices|data)\.npy|npz)")
_SAVE = "Save it with scipy.sparse.save_npz."


class Array(Protocol):
    """An array of `length` numbers that is read once, from its start."""

    length: int

    def read(self, count: int) -> NDArray:
        """Return the next `count` numbers."""


@dataclass(frozen=True)
class Slice:
    """Consecutive rows of a square matrix, in compressed sparse row form.

    Attributes
    ----------
    name
        What messages call it.
    rows, size
        Which rows it has, and how many the whole matrix has.
    entries
        How many values it stores.
    open
        Opens its "indptr", "indices" or "data".
    recorded
        What its file says of the ordering and the convention.
    """

    name: str
    rows: range
    size: int
    entries: int
    open: Callable[[str], AbstractContextManager[Array]]
    recorded: Mapping[str, str] = field(default_factory=dict)


def require_room(entries: int, what: str) -> None:
    """Refuse to hold so many `entries` of `what` if this machine's memory cannot."""
    needed = entries * ENTRY_BYTES
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > memory:
        raise InputError(
            f"{what} has {entries:,} entries to hold, which need {needed / 1e9:.3g} GB, and this machine has "
            f"{memory / 1e9:.3g} GB. Use a larger machine or a matrix of lower nside, or process skies with it "
            "yourself and give those in its place."
        )


def slices_of(paths: Sequence[Path]) -> list[Slice]:
    """Return in order the slices in some files: one `.npz`, or all the files of one matrix of TOAST's.

    Rows that no slice has are empty, as TOAST writes no slice of those.
    """
    paths = list(dict.fromkeys(paths))
    for path in paths:
        if re.search(r"noiseweighted_obs_matrix", path.name):
            raise InputError(
                f"{path} is noise-weighted: it gives a map times its inverse variance. Divide that out with "
                "toast_obsmatrix_coadd, or run FilterBin with noiseweight_obs_matrix off."
            )
    if len(paths) == 1 and not _SLICE.fullmatch(paths[0].name):
        return [_of_npz(paths[0])]

    slices = [_of_toast(label, files) for label, files in _files_by_slice(paths).items()]
    slices.sort(key=lambda each: each.rows.start)
    for one, other in pairwise(slices):
        if one.size != other.size:
            raise InputError(
                f"{one.name} is a slice of {one.size:,} rows, and {other.name} of {other.size:,}. They are from two "
                "runs of TOAST: remove those of the other."
            )
        if other.rows.start < one.rows.stop:
            raise InputError(f"the slices {one.name} and {other.name} overlap. Remove the one that does not belong.")
    return slices


@cache
def stored_entries(paths: tuple[Path, ...]) -> int:
    """Return the number of entries in a matrix's files, from their headers, to foresee what a run costs."""
    try:
        return sum(each.entries for each in slices_of(paths))
    except InputError:  # the job that reads them says what is wrong
        return 0


def slice_of_sparse(matrix: Any, name: str) -> Slice:
    """Return a SciPy sparse `matrix` as one slice, which messages call by its `name`."""
    if not scipy.sparse.issparse(matrix):
        raise InputError(f"{name} is a {type(matrix).__name__}. Give a SciPy sparse matrix, such as a csr_array.")
    size = _square(matrix.shape, name)
    csr = matrix.tocsr()
    return Slice(name, range(size), size, csr.nnz, partial(_held, lambda: csr))


def absent_slices(slices: Sequence[Slice], rows: NDArray) -> list[str]:
    """Return the names that TOAST gives the slices which would have some `rows`, where those are not among `slices`."""
    first = slices[0]
    width = len(first.rows)
    absent = np.ones(len(rows), bool)
    for each in slices:
        absent &= (rows < each.rows.start) | (rows >= each.rows.stop)
    stem = Path(first.name).name.rsplit(".", 3)[0]
    starts = np.unique(rows[absent] // width * width).tolist()
    return [f"{stem}.{start:012}.{start + width:012}.{first.size:012}" for start in starts]


def _files_by_slice(paths: Sequence[Path]) -> dict[str, dict[str, Path]]:
    """Return the files of each slice by their arrays, or under "npz". A slice's label is its files' path, unended."""
    slices: dict[str, dict[str, Path]] = {}
    stems: dict[Path, Path] = {}
    strays = []
    for path in paths:
        match = _SLICE.fullmatch(path.name)
        if match:
            stem = path.with_name(match["stem"] or ".")
            stems.setdefault(stem, path)
            slices.setdefault(f"{stem}.{match['rows']}", {})[match["array"] or "npz"] = path
        else:
            strays.append(str(path))
    if strays:
        raise InputError(
            f"{some(strays, 3)}: that is no slice of rows, named like NAME.START.STOP.ROWS.data.npy. Give one .npz, "
            "or a pattern that matches only the slices. The parts in TOAST's cache_dir are not yet added up or "
            "divided by the weights, and cannot be used."
        )
    if len(stems) > 1:
        one, other, *_ = stems.values()
        raise InputError(f"{one} and {other} are slices of two matrices. Give a pattern that matches only one's.")
    return slices


def _of_toast(label: str, files: Mapping[str, Path]) -> Slice:
    start, stop, size = map(int, label.split(".")[-3:])
    rows = range(start, min(stop, size))
    if not rows:
        raise InputError(f"{label} is named for no row of a matrix of {size:,}. Restore its name, or remove it.")
    if set(files) == {"npz"}:
        return replace(_of_npz(files["npz"], (len(rows), size)), name=label, rows=rows)
    if "npz" in files:
        raise InputError(f"the slice {label} is there as .npz and as .npy. Give a pattern that matches only one kind.")
    for array in _CSR:
        if array not in files:
            raise InputError(
                f"{label}.{array}.npy is missing. A slice is three files, and the pattern must match them all: end it "
                "in .*.npy, or restore the file."
            )

    def opened(array: str) -> AbstractContextManager[Array]:
        return _stored(existing(files[array]))

    with opened("data") as data:
        return Slice(label, rows, size, data.length, opened)


def _of_npz(path: Path, expected_shape: tuple[int, int] | None = None) -> Slice:
    """Return the matrix in a file of `scipy.sparse.save_npz`, which must be square unless it is a slice."""
    with existing(path).open("rb") as stream:
        start = stream.read(6)
    if start.startswith(b"\x80"):
        raise InputError(f"{path} is a pickle, which could run any code, so it is not loaded. {_SAVE}")
    if start == npy.MAGIC_PREFIX:
        raise InputError(f"{path} is one array, and no sparse matrix. {_SAVE} Of TOAST's slices, give every file.")
    if not start.startswith(b"PK"):
        raise InputError(f"{path} is no sparse matrix in an .npz file. Check the path, or convert it. {_SAVE}")

    with _damage(path), zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
    lengths = {}
    for name in names:
        with _stored(path, name, numbers=name in _CSR) as array:
            lengths[name] = array.length
    if not {"format", "shape", "data"} <= set(names):
        raise InputError(f"{path} is no sparse matrix: it holds {some(names) or 'nothing'}. {_SAVE}")

    with _damage(path), np.load(path, allow_pickle=False) as content:
        layout = str(content["format"].astype(str))
        shape = tuple(int(each) for each in content["shape"].ravel())
        recorded = {key: str(content[key]) for key in _RECORDED if key in names}
    if expected_shape is None:
        _square(shape, str(path))
    elif shape != expected_shape:
        raise InputError(f"{path} has the shape {shape}, and its name says {expected_shape}. Restore its name.")

    @cache
    def converted() -> Any:
        require_room(2 * lengths["data"], f"{path}, which is {layout} and so must be read whole,")
        with _damage(path):
            matrix = scipy.sparse.load_npz(path)
            if hasattr(matrix, "check_format"):  # the conversion trusts the indices
                matrix.check_format(full_check=True)
            return matrix.tocsr()

    opened = partial(_stored, path) if layout == "csr" else partial(_held, converted)
    return Slice(str(path), range(shape[0]), shape[1], lengths["data"], opened, recorded)


def _square(shape: tuple[int, ...], name: str) -> int:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 1:
        raise InputError(
            f"{name} has the shape {shape}. Give a square matrix over the whole sky, whose unobserved rows are empty."
        )
    return int(shape[0])


@contextmanager
def _damage(path: Path) -> Iterator[None]:
    """Report whatever goes wrong in reading the file at `path` as damage."""
    try:
        yield
    except InputError:
        raise
    except (OSError, EOFError, LookupError, TypeError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as why:
        raise InputError(f"{path} is damaged or cut short ({why}). Copy or write it again.") from None


class _Stored:
    """The `Array` in a `stream` of the `.npy` format, from the file at `path`."""

    def __init__(self, stream: IO[bytes], path: Path) -> None:
        self._stream = stream
        self._path = path
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, self.dtype = read_header(stream)
        self.length = math.prod(shape)

    def read(self, count: int) -> NDArray:
        with _damage(self._path):
            return np.frombuffer(self._stream.read(count * self.dtype.itemsize), self.dtype, count)


@contextmanager
def _stored(path: Path, member: str | None = None, *, numbers: bool = True) -> Iterator[Array]:
    """Open the array of an `.npy` file, or a `member` of an `.npz`, which may have to hold `numbers`."""
    with ExitStack() as stack:
        with _damage(path):
            stream: IO[bytes] = stack.enter_context(path.open("rb"))
            if member:
                stream = stack.enter_context(zipfile.ZipFile(stream).open(f"{member}.npy"))
            array = _Stored(stream, path)
        if array.dtype.hasobject:
            raise InputError(f"{path} holds a pickle, which could run any code, so it is not loaded. {_SAVE}")
        if numbers and array.dtype.kind not in "biufc":
            raise InputError(f"{path} holds {array.dtype}, and no numbers. {_SAVE}")
        yield array


class _Held:
    """The `Array` of some `values` in memory."""

    def __init__(self, values: NDArray) -> None:
        self._rest = values
        self.length = len(values)

    def read(self, count: int) -> NDArray:
        values, self._rest = self._rest[:count], self._rest[count:]
        return values


@contextmanager
def _held(matrix: Callable[[], Any], array: str) -> Iterator[Array]:
    yield _Held(getattr(matrix(), array))
