"""Zarr 3 groups that xarray opens: written atomically, with checksums, and checked when read.

Zarr takes half a second to import, so that waits until an array is read or written. Each call to it then costs a
millisecond or more, whatever the size, so it is asked only to encode and decode: see `_zarr_array`.
"""

import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import cmbmaster
from cmbmaster.atomic import replacing
from cmbmaster.errors import InputError
from cmbmaster.store.manifest import (
    PLAIN_FORMAT,
    DamagedStoreError,
    array_fault,
    chunk_names,
    read_root,
    store_fault,
    write_root,
)

CHUNK_BYTES = 32 << 20
SERIES_CHUNK = 1 << 21
_SMALL_BYTES = 1 << 16  # a lone chunk up to this size is coded in memory, and remembered by its content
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


@cache
def _template(dtype: Any) -> dict[str, Any]:
    """The metadata that Zarr gives our arrays of this type."""
    import zarr
    from zarr.codecs import Crc32cCodec

    files: dict[str, Any] = {}
    zarr.create_array(
        zarr.storage.MemoryStore(files),
        shape=(1,),
        dtype=dtype,
        compressors=[Crc32cCodec()],
        dimension_names=["any"],
        chunk_key_encoding={"name": "default", "separator": "."},
        zarr_format=3,
    )
    template: dict[str, Any] = json.loads(files["zarr.json"].to_bytes())
    return template


def _metadata(dims: str, shape: Sequence[int], dtype: Any, rows: int | None = None) -> dict[str, Any]:
    chunks = [max(1, int(size)) for size in shape]
    if chunks:
        row_bytes = math.prod(chunks[1:]) * (16 if dtype is str else np.dtype(dtype).itemsize)
        chunks[0] = int(rows or min(chunks[0], max(1, CHUNK_BYTES // row_bytes)))
    if len(dims.split()) != len(chunks):
        raise ValueError(f"the axes {dims!r} do not fit the shape {tuple(shape)}")
    metadata = _template(dtype) | {
        "shape": [int(size) for size in shape],
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "dimension_names": dims.split(),
    }
    if not chunks:
        del metadata["dimension_names"]
    return metadata


def _zarr_array(metadata: dict[str, Any], chunks: Path | dict[str, Any], *, read_only: bool = False) -> Any:
    """An array whose metadata we already hold, so that Zarr need not look for it. Its chunks are files or buffers."""
    import zarr
    from zarr.storage import LocalStore, MemoryStore, StorePath

    store = LocalStore(chunks, read_only=read_only) if isinstance(chunks, Path) else MemoryStore(chunks)
    config: Any = {"write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(metadata, StorePath(store), config))  # type: ignore[call-overload]


@lru_cache(128)
def _encode(dtype: np.dtype[Any], shape: tuple[int, ...], content: bytes) -> bytes:
    """The lone chunk of an array. Most stores of a run have the same axes."""
    values, text = np.frombuffer(content, dtype).reshape(shape), dtype.kind == "U"
    chunks: dict[str, Any] = {}
    array = _zarr_array(_metadata("any " * len(shape), shape, str if text else dtype, *shape[:1]), chunks)
    array[...] = values.astype(object) if text else values
    (chunk,) = chunks.values()
    return bytes(chunk.to_bytes())


@lru_cache(128)
def _decode(metadata: str, name: str, chunk: bytes) -> NDArray:
    """The array in a lone chunk. A damaged one has other bytes, so it is never found among those remembered."""
    from zarr.buffer.cpu import Buffer

    return np.asarray(_zarr_array(json.loads(metadata), {name: Buffer.from_bytes(chunk)})[...])


class Writer:
    """Fills a new store. What is put in `attrs` must be plain JSON."""

    def __init__(self, folder: Path) -> None:
        self.attrs: dict[str, Any] = {}
        self._folder = folder
        self._names: list[str] = []
        self._series: dict[str, Any] = {}
        self._pending: dict[str, list[NDArray]] = {}
        self._counts = Counter[str]()  # of the values that are pending

    def _declare(self, name: str, metadata: dict[str, Any]) -> Path:
        if name in self._names:
            raise ValueError(f"the store already has an array {name}")
        self._names.append(name)
        folder = self._folder / name
        folder.mkdir()
        (folder / "zarr.json").write_text(json.dumps(metadata, indent=2))
        return folder

    def create(
        self, name: str, dims: str, shape: Sequence[int], dtype: Any, rows: int | None = None, units: str | None = None
    ) -> Any:
        """A Zarr array, all of which the caller must fill.

        `dims` names its axes, with spaces between. `dtype` is NumPy's, or `str`. A chunk holds `rows` of the first
        axis: by default as many as fit in `CHUNK_BYTES`.
        """
        metadata = _metadata(dims, shape, dtype, rows) | ({"attributes": {"units": units}} if units else {})
        return _zarr_array(metadata, self._declare(name, metadata))

    def put(self, name: str, dims: str, values: Any, units: str | None = None) -> None:
        """Store a whole array of numbers or text. `dims` names its axes, and `units` becomes its attribute."""
        values = np.asarray(values)
        text = values.dtype.kind in "UOT"
        metadata = _metadata(dims, values.shape, str if text else values.dtype)
        if units:
            metadata["attributes"] = {"units": units}
        folder, chunks = self._declare(name, metadata), chunk_names(metadata)
        if len(chunks) == 1 and values.nbytes <= _SMALL_BYTES and not values.dtype.hasobject:
            (folder / chunks[0]).write_bytes(_encode(values.dtype, values.shape, values.tobytes()))
        elif chunks:
            _zarr_array(metadata, folder)[...] = values.astype(object) if text else values

    def append(self, name: str, dim: str, values: NDArray) -> None:
        """Add `values` to the end of a long one-dimensional array, whose axis is called `dim`."""
        pending = self._pending.setdefault(f"{name} {dim}", [])
        pending.append(values)
        self._counts[name] += len(values)
        if self._counts[name] >= SERIES_CHUNK:
            joined = np.concatenate(pending)
            whole = len(joined) // SERIES_CHUNK * SERIES_CHUNK
            if name not in self._series:
                self._series[name] = self.create(name, dim, (0,), values.dtype, SERIES_CHUNK)
            self._series[name].append(joined[:whole])
            pending[:], self._counts[name] = [joined[whole:]], len(joined) - whole

    def _finish(self) -> None:
        for key, pending in self._pending.items():
            name, dim = key.split()
            rest = np.concatenate(pending)
            if name not in self._series:
                self.put(name, dim, rest)
            elif len(rest):
                self._series[name].append(rest)
        write_root(self._folder, self.attrs, self._names)


@contextmanager
def write_store(path: str | Path, attrs: Mapping[str, Any] | None = None) -> Iterator[Writer]:
    """Write a store with the attributes `attrs`. It appears at `path` only once it is whole."""
    with suppress(DamagedStoreError):
        read_root(Path(path))  # refuses a newer format
    with replacing(Path(path)) as scratch:
        scratch.mkdir()
        writer = Writer(scratch)
        writer.attrs.update(attrs or {}, format_version=PLAIN_FORMAT, versions=package_versions())
        yield writer
        writer._finish()
        if fault := store_fault(scratch):
            raise OSError(f"it came out incomplete ({fault})")


class Store:
    """Reads the store at `path`, and stops at any damage. `store[name]` is a whole array."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._identity, root = self._identify(), read_root(self.path)
        if root is None:
            if not self.path.exists():
                raise InputError(f"{self.path} does not exist. Run the workflow to make it.")
            raise DamagedStoreError(self.path, "its zarr.json is missing")
        self._root = root
        self.attrs: dict[str, Any] = root["attributes"]
        self._checked: set[str] = set()
        self._arrays: dict[str, Any] = {}
        self._chunks: dict[str, tuple[int, NDArray]] = {}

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
        if name not in self._checked and (fault := array_fault(self.path, self._root, name)):
            raise DamagedStoreError(self.path, fault)
        self._checked.add(name)
        try:
            values = self._read(name, where)
        except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
            self._require_same()
            cause = "a chunk fails its checksum" if "checksum" in str(error) else f"a chunk is unreadable ({error})"
            raise DamagedStoreError(self.path, f"in {name}, {cause}") from None
        self._require_same()
        return values

    def _read(self, name: str, where: Any) -> NDArray:
        if name not in self._arrays:
            metadata = self._root["consolidated_metadata"]["metadata"][name]
            chunks, folder = chunk_names(metadata), self.path / name
            if len(chunks) == 1 and (folder / chunks[0]).stat().st_size <= _SMALL_BYTES + 4:
                return np.array(_decode(json.dumps(metadata), chunks[0], (folder / chunks[0]).read_bytes())[where])
            self._arrays[name] = _zarr_array(metadata, folder, read_only=True)
        return np.asarray(self._arrays[name][where])

    def _require_same(self) -> None:
        if self._identity != self._identify():
            message = f"{self.path} was deleted or replaced while it was being read. Run the command again."
            raise InputError(message) from None

    def _identify(self) -> bytes | None:
        """Once a store is gone, Zarr gives zeros for an array that is already open."""
        try:
            return (self.path / "zarr.json").read_bytes()
        except OSError:
            return None

    def forget(self) -> None:
        """Free the chunks that `stretch` keeps."""
        self._chunks = {}

    def stretch(self, name: str, start: int, stop: int) -> NDArray:
        """`[start:stop]` of an appended array. The last chunk is kept, as the next stretch usually starts in it."""
        parts = []
        for index in range(start // SERIES_CHUNK, max(start, stop - 1) // SERIES_CHUNK + 1):
            first = index * SERIES_CHUNK
            if self._chunks.get(name, (None,))[0] != index:
                self._chunks[name] = index, self.read(name, slice(first, first + SERIES_CHUNK))
            parts.append(self._chunks[name][1][max(start - first, 0) : stop - first])
        return np.concatenate(parts)
