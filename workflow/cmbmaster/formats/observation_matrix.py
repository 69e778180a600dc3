"""TOAST's observation matrices: sparse, over the whole sky, and indexed by component · npix + pixel.

Its files record neither the ordering of the pixels, nor the sign of U, nor the frame. Only rows that are asked for are
held in memory.
"""

import zipfile
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.lib import format as npy
from numpy.typing import NDArray

from cmbmaster.atomic import replacing
from cmbmaster.errors import InputError
from cmbmaster.formats.observation_matrix_files import Slice, require_room
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.pixelisation import Pixelisation

if TYPE_CHECKING:
    from cmbmaster.mapmaking.matrix.operator import ObservationMatrix

CHUNK = 1 << 20  # numbers that are read or written at once


def indices_of(pixels: NDArray, npix: int, ncomp: int) -> NDArray:
    """Return the rows or columns (ncomp · pixel,) of a whole-sky matrix that belong to some of its `npix` `pixels`."""
    return (np.arange(ncomp)[:, None] * npix + pixels).ravel()


class WholeSkyMatrix:
    """A square matrix that lies in some `slices`. It has `size` rows, and messages call it by its `name`."""

    def __init__(self, slices: Sequence[Slice]) -> None:
        self.slices = slices
        self.size = slices[0].size
        self.name = slices[0].name
        if len(slices[0].rows) < self.size:
            self.name = self.name.rsplit(".", 3)[0] + ".*"

    @cached_property
    def _filled(self) -> list[tuple[NDArray, NDArray]]:
        return [_filled_rows(each) for each in self.slices]

    @cached_property
    def filled_rows(self) -> NDArray:
        """The rows (row,) that have entries, sorted."""
        return np.concatenate([rows for rows, _ in self._filled])

    def entries_in(self, rows: NDArray) -> NDArray:
        """Return the number of entries in each of some `rows`."""
        counts = np.concatenate([*(counts for _, counts in self._filled), [0]])
        return counts[_places(self.filled_rows, rows)]

    def rows(self, wanted: NDArray) -> Any:
        """Read some distinct rows, in any order, as a float32 CSR array (len(wanted), size) with no stored zeros."""
        starts = np.concatenate([[0], np.cumsum(self.entries_in(wanted))])
        total = int(starts[-1])
        require_room(total, self.name)
        index_type = np.int32 if max(total, self.size) < 2**31 else np.int64
        columns = np.empty(total, index_type)
        values = np.empty(total, np.float32)

        order = np.append(np.argsort(wanted), -1)
        sorted_wanted = wanted[order[:-1]]
        for each, filled in zip(self.slices, self._filled, strict=True):
            for rows, counts, their_columns, their_values in _pieces(each, *filled):
                places = order[_places(sorted_wanted, rows)]
                shifts = starts[places] - (np.cumsum(counts) - counts)
                kept = np.flatnonzero(np.repeat(places >= 0, counts))
                targets = np.repeat(shifts, counts)[kept] + kept
                columns[targets] = their_columns[kept]
                values[targets] = their_values[kept]

        matrix = scipy.sparse.csr_array((values, columns, starts.astype(index_type)), (len(wanted), self.size))
        matrix.eliminate_zeros()
        return matrix


def _places(known: NDArray, sought: NDArray) -> NDArray:
    """Return where each of the `sought` numbers is among the sorted `known` ones, or -1."""
    places = np.searchsorted(known, sought)
    return np.where(np.append(known, -1)[places] == sought, places, -1)


def _inconsistent(part: Slice, why: str) -> InputError:
    return InputError(f"{part.name} is damaged, or its arrays are from two matrices: {why}. Copy or write it again.")


def _filled_rows(part: Slice) -> tuple[NDArray, NDArray]:
    """Return the rows of a slice that have entries, and how many each has."""
    rows, counts = [], []
    with part.open("indptr") as indptr, part.open("indices") as indices, part.open("data") as data:
        if indptr.length != len(part.rows) + 1:
            raise _inconsistent(part, f"its indptr is for {indptr.length - 1:,} rows, and not {len(part.rows):,}")
        first = last = indptr.read(1).astype(np.int64)
        for start in part.rows[::CHUNK]:
            ends = indptr.read(min(CHUNK, part.rows.stop - start)).astype(np.int64)
            lengths = np.diff(ends, prepend=last)
            if first[0] or lengths.min() < 0:
                raise _inconsistent(part, "its indptr does not rise from 0")
            rows.append(start + np.flatnonzero(lengths))
            counts.append(lengths[lengths > 0])
            last = ends[-1:]
        if not last[0] == indices.length == data.length:
            found = f"it should have {last[0]:,} entries, and has {indices.length:,} indices and {data.length:,} values"
            raise _inconsistent(part, found)
    return np.concatenate(rows), np.concatenate(counts)


def _pieces(part: Slice, rows: NDArray, counts: NDArray) -> Iterator[tuple[NDArray, NDArray, NDArray, NDArray]]:
    """Yield a few at a time a slice's filled `rows` and their `counts`, with their entries' columns and values."""
    with part.open("indices") as indices, part.open("data") as data:
        for few in _in_chunks(counts):
            count = int(counts[few].sum())
            columns, values = indices.read(count), data.read(count)
            if columns.dtype.kind not in "iu" or columns.min() < 0 or columns.max() >= part.size:
                raise _inconsistent(part, f"its indices are not all columns from 0 to {part.size - 1:,}")
            if values.dtype.kind == "c":
                raise InputError(f"{part.name} is complex. Give a real matrix, with Q and U in rows of their own.")
            bad = np.flatnonzero(~(np.abs(values) <= np.finfo(np.float32).max))
            if len(bad):
                row = np.repeat(rows[few], counts[few])[bad[0]]
                raise InputError(
                    f"{part.name} has {values[bad[0]]} in row {row:,}. Make it again without the pixels whose weights "
                    "cannot be inverted, or empty those rows."
                )
            yield rows[few], counts[few], columns, values


def _in_chunks(counts: NDArray) -> Iterator[slice]:
    """Yield runs of rows that have about CHUNK entries, from the `counts` in each row."""
    chunk_of = (np.cumsum(counts) - counts) // CHUNK
    firsts = np.flatnonzero(np.diff(chunk_of, prepend=-1)).tolist()
    for first, stop in pairwise([*firsts, len(counts)]):
        yield slice(first, stop)


def write_toast(path: Path, matrix: "ObservationMatrix", grid: Pixelisation) -> str:
    """Write a `matrix` on the pixels of a `grid` as an `.npz` that TOAST's `ObsMat` reads, and return its ordering.

    That is "nested", as TOAST's is by default, or "ring" if nside is no power of two. For CAR it is "image": the order
    of a flattened image of the whole grid, as the run writes its maps. U is COSMO. The file records both.
    The values are in single precision.
    """
    if not isinstance(grid, Healpix):
        ordering, pixels, sky_pixels = "image", grid.npix - 1 - matrix.pixels, grid.npix - 1 - matrix.sky_pixels
    elif grid.nside.bit_count() > 1:
        ordering, pixels, sky_pixels = "ring", matrix.pixels, matrix.sky_pixels
    else:
        ordering, pixels, sky_pixels = "nested", *map(grid.nested_numbers, (matrix.pixels, matrix.sky_pixels))

    size = matrix.ncomp * grid.npix
    sparse = matrix.to_sparse(np.float32)
    index_type = np.dtype(np.int32 if max(size, sparse.nnz) < 2**31 else np.int64)
    rows = indices_of(pixels, grid.npix, matrix.ncomp)
    columns = indices_of(sky_pixels, grid.npix, matrix.ncomp).astype(index_type)
    order = np.argsort(rows)
    counts = np.diff(sparse.indptr)[order].astype(np.int64)

    starts = np.concatenate([[0], np.cumsum(counts)])
    row_chunks = (np.arange(first, min(first + CHUNK, size + 1)) for first in range(0, size + 1, CHUNK))
    indptr = (starts[np.searchsorted(rows[order], chunk)] for chunk in row_chunks)
    indices = (columns[sparse[order[few]].indices] for few in _in_chunks(counts))
    data = (sparse[order[few]].data for few in _in_chunks(counts))

    small = {"format": b"csr", "shape": (size, size), "ordering": ordering, "convention": "COSMO"}
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, value in small.items():
            with archive.open(f"{name}.npy", "w") as stream:
                npy.write_array(stream, np.array(value))
        _write_member(archive, "indptr.npy", indptr, size + 1, index_type)
        _write_member(archive, "indices.npy", indices, sparse.nnz, index_type)
        archive.compression = zipfile.ZIP_STORED  # the values would hardly shrink
        _write_member(archive, "data.npy", data, sparse.nnz, np.dtype(np.float32))
    return ordering


def _write_member(archive: zipfile.ZipFile, name: str, pieces: Iterable[NDArray], length: int, dtype: np.dtype) -> None:
    with archive.open(name, "w", force_zip64=True) as stream:
        header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": (int(length),)}
        npy.write_array_header_1_0(stream, header)
        for piece in pieces:
            stream.write(piece.astype(dtype, copy=False).tobytes())
