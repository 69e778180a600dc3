"""Zarr 3 groups that xarray opens: written atomically, with checksums, and checked when read.

zarr takes half a second to import, so that waits until an array is read or written.
"""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import cmbmaster
from cmbmaster.atomic import replacing
from cmbmaster.errors import InputError
from cmbmaster.store.manifest import PLAIN_FORMAT, DamagedStoreError, array_fault, read_root, seal, store_fault

CHUNK_BYTES = 32 << 20
SERIES_CHUNK = 1 << 21  # values in a chunk of an array that is appended to
_TEXT_BYTES = 16  # a label's size, for sizing chunks
_PACKAGES = ("numpy", "scipy", "ducc0", "numba", "zarr", "camb", "healpy", "snakemake")


@cache
def package_versions() -> dict[str, str]:
    """The versions of cmbmaster and of the packages that its results depend on, by name."""
    from importlib import metadata

    versions = {"cmbmaster": cmbmaster.__version__}
    for name in _PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "not installed"
    return versions


def _chunk_shape(shape: Sequence[int], dtype: Any, rows: int | None) -> tuple[int, ...]:
    """Chunks divide only the first axis: into `rows`, or else into as many as fit in `CHUNK_BYTES`."""
    if not shape:
        return ()
    length, *row_shape = (max(1, size) for size in shape)
    if not rows:
        item_bytes = _TEXT_BYTES if dtype is str else np.dtype(dtype).itemsize
        fitting = CHUNK_BYTES // (math.prod(row_shape) * item_bytes)
        rows = min(length, max(1, fitting))
    return (int(rows), *row_shape)


@dataclass
class _Series:
    """The values of an array along the axis `dim` that have been appended, and wait to fill a chunk."""

    dim: str
    parts: list[NDArray] = field(default_factory=list)
    count: int = 0


class Writer:
    """Fills a new store with arrays and attributes. `write_store` makes one.

    Attributes
    ----------
    attrs
        The store's attributes, which must be plain JSON.
    """

    def __init__(self, folder: Path) -> None:
        self.attrs: dict[str, Any] = {}
        self._folder = folder
        self._arrays: dict[str, Any] = {}
        self._series: dict[str, _Series] = {}

    def create(
        self, name: str, dims: str, shape: Sequence[int], dtype: Any, rows: int | None = None, units: str | None = None
    ) -> Any:
        """Add an empty Zarr array called `name`, and return it. The caller must fill all of it.

        Parameters
        ----------
        dims
            The names of its axes, with spaces between.
        dtype
            NumPy's, or `str`.
        rows
            How many entries of the first axis a chunk holds. By default as many as fit in `CHUNK_BYTES`.
        units
            Becomes the array's attribute.
        """
        import zarr
        from zarr.codecs import Crc32cCodec

        shape = tuple(int(size) for size in shape)
        self._arrays[name] = zarr.create_array(
            self._folder / name,
            shape=shape,
            dtype=dtype,
            chunks=_chunk_shape(shape, dtype, rows),
            compressors=[Crc32cCodec()],
            dimension_names=dims.split(),
            attributes={"units": units} if units else None,
            chunk_key_encoding={"name": "default", "separator": "."},
            config={"write_empty_chunks": True},  # so that a missing chunk is always damage
            zarr_format=3,
        )
        return self._arrays[name]

    def put(self, name: str, dims: str, values: Any, units: str | None = None) -> None:
        """Store a whole array of numbers or text. `dims` names its axes, and `units` becomes its attribute."""
        values = np.asarray(values)
        dtype = values.dtype
        if dtype.kind in "UOT":
            values = values.astype(object)
            dtype = str
        self.create(name, dims, values.shape, dtype, units=units)[...] = values

    def append(self, name: str, dim: str, values: NDArray) -> None:
        """Add `values` to the end of a long one-dimensional array, whose axis is called `dim`."""
        series = self._series.setdefault(name, _Series(dim))
        series.parts.append(values)
        series.count += len(values)
        if series.count < SERIES_CHUNK:
            return

        # Only whole chunks are written, as adding to a part of one would mean reading it back.
        joined = np.concatenate(series.parts)
        whole = len(joined) // SERIES_CHUNK * SERIES_CHUNK
        if name not in self._arrays:
            self.create(name, dim, (0,), values.dtype, SERIES_CHUNK)
        self._arrays[name].append(joined[:whole])
        series.parts = [joined[whole:]]
        series.count -= whole

    def _finish(self) -> None:
        """Write what is left of each series, and then the metadata that make the folder a store."""
        import zarr

        for name, series in self._series.items():
            rest = np.concatenate(series.parts)
            if name not in self._arrays:
                self.put(name, series.dim, rest)
            elif len(rest):
                self._arrays[name].append(rest)

        shapes = {name: array.shape for name, array in self._arrays.items()}
        group = zarr.create_group(self._folder, attributes={**self.attrs, "shapes": shapes}, zarr_format=3)
        # zarr warns that consolidated metadata are not yet in its specification. xarray looks for them all the same.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            zarr.consolidate_metadata(group.store, zarr_format=3)
        seal(self._folder)


@contextmanager
def write_store(path: str | Path, attrs: Mapping[str, Any] | None = None) -> Iterator[Writer]:
    """Write a store with the attributes `attrs`. It appears at `path` only once it is whole."""
    with suppress(DamagedStoreError):
        read_root(Path(path))  # refuses to replace a store of a newer format
    with replacing(Path(path)) as scratch:
        scratch.mkdir()
        writer = Writer(scratch)
        writer.attrs.update(attrs or {}, format_version=PLAIN_FORMAT, versions=package_versions())
        yield writer
        writer._finish()
        fault = store_fault(scratch)
        if fault:
            raise OSError(f"it came out incomplete ({fault})")


class Store:
    """Reads the store at `path`, and stops at any damage. `store[name]` is a whole array.

    Attributes
    ----------
    attrs
        The store's attributes.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._opened_as = self._root_bytes()
        root = read_root(self.path)
        if root is None:
            if not self.path.exists():
                raise InputError(f"{self.path} does not exist. Run the workflow to make it.")
            raise DamagedStoreError(self.path, "its zarr.json is missing")
        self._root = root
        self.attrs: dict[str, Any] = root["attributes"]
        self._arrays: dict[str, Any] = {}
        self._last_chunks: dict[str, tuple[int, NDArray]] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.attrs["shapes"]

    def __getitem__(self, name: str) -> NDArray:
        return self.read(name, ...)

    def get(self, name: str) -> NDArray | None:
        """The array `name`, or None if there is none."""
        return self.read(name, ...) if name in self else None

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of the array `name`, without reading it."""
        return tuple(self.attrs["shapes"][name])

    def labels(self, name: str) -> list[str]:
        """The one-dimensional array `name` as text."""
        return [str(label) for label in self[name]]

    def read(self, name: str, where: Any) -> NDArray:
        """Part of the array `name`. `where` is an index of integers and slices; only its chunks are read."""
        if name not in self:
            raise KeyError(name)
        try:
            values = np.asarray(self._array(name)[where])
        except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
            self._require_intact(name)
            cause = "a chunk fails its checksum" if "checksum" in str(error) else f"a chunk is unreadable ({error})"
            raise DamagedStoreError(self.path, f"in {name}, {cause}") from None
        self._require_intact(name)
        return values

    def _array(self, name: str) -> Any:
        """The Zarr array `name`, from the metadata that passed their checksum. Opening the group would parse all."""
        import zarr
        from zarr.storage import LocalStore, StorePath

        if name not in self._arrays:
            metadata = self._root["consolidated_metadata"]["metadata"][name]
            folder = StorePath(LocalStore(self.path / name, read_only=True))
            self._arrays[name] = zarr.Array.from_dict(folder, metadata)
        return self._arrays[name]

    def _require_intact(self, name: str) -> None:
        """Make sure that the files of the array `name` are all still there: zarr reads missing chunks as zeros."""
        if self._root_bytes() != self._opened_as:
            message = f"{self.path} was deleted or replaced while it was being read. Run the command again."
            raise InputError(message) from None
        fault = array_fault(self.path, self._root, name)
        if fault:
            raise DamagedStoreError(self.path, fault) from None

    def _root_bytes(self) -> bytes | None:
        try:
            return (self.path / "zarr.json").read_bytes()
        except OSError:
            return None

    def stretch(self, name: str, start: int, stop: int) -> NDArray:
        """`[start:stop]` of an appended array. The last chunk is kept, as the next stretch usually starts in it."""
        parts = []
        for index in range(start // SERIES_CHUNK, max(start, stop - 1) // SERIES_CHUNK + 1):
            first = index * SERIES_CHUNK
            if name not in self._last_chunks or self._last_chunks[name][0] != index:
                self._last_chunks[name] = index, self.read(name, slice(first, first + SERIES_CHUNK))
            _, chunk = self._last_chunks[name]
            parts.append(chunk[max(start - first, 0) : stop - first])
        return np.concatenate(parts)

    def forget(self) -> None:
        """Free the chunks that `stretch` keeps."""
        self._last_chunks = {}
