"""What a store says about itself, and whether its files bear that out.

Planning a run looks into every store, and zarr takes half a second to import. So these checks read the JSON files that
zarr wrote, and do without it.
"""

import hashlib
import itertools
import json
import math
import os
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cmbmaster.errors import InputError

FORMAT_VERSION = 2  # the newest that is read
PLAIN_FORMAT = 1  # that of every store which release 1.0 would understand
_CHECKSUM_BYTES = 4  # the CRC32C that ends each chunk
_SEAL = "metadata_checksum"  # the attribute that has the checksum of all else in the root's zarr.json


class DamagedStoreError(InputError):
    """The store at `path` cannot be trusted. `cause` is a clause that says why."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(
            f"the store {path} is damaged: {cause}. Delete that folder and run the same command again: "
            "only it is rebuilt."
        )


def _checksum(root: Mapping[str, Any]) -> str:
    attributes = {key: value for key, value in root["attributes"].items() if key != _SEAL}
    text = json.dumps({**root, "attributes": attributes}, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def seal(path: Path) -> None:
    """Give the store at `path` the checksum of its metadata as they now stand. Zarr has checksums only for chunks."""
    file = path / "zarr.json"
    root = json.loads(file.read_bytes())
    root["attributes"][_SEAL] = _checksum(root)
    file.write_text(json.dumps(root, indent=1))


def read_root(path: Path) -> dict[str, Any] | None:
    """The zarr.json of the store at `path`, or None if it has none. Damage and newer formats are refused."""
    try:
        root: dict[str, Any] = json.loads((path / "zarr.json").read_bytes())
        version = int(root["attributes"]["format_version"])
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from None
    except (ValueError, KeyError, TypeError):
        raise DamagedStoreError(path, "its zarr.json is unreadable") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}: "
            "a newer cmbmaster wrote it. Upgrade cmbmaster, or give the run another name."
        )
    if _SEAL in root["attributes"] and root["attributes"][_SEAL] != _checksum(root):
        raise DamagedStoreError(path, "its zarr.json fails its checksum")
    return root


def read_attributes(path: Path) -> dict[str, Any] | None:
    """The attributes of the store at `path`, or None if it has no zarr.json."""
    root = read_root(path)
    return None if root is None else root["attributes"]


def _chunk_names(metadata: Mapping[str, Any]) -> list[str]:
    """The files that hold the values of an array, from the `metadata` in its zarr.json."""
    chunk_shape = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    counts = [math.ceil(size / chunk) for size, chunk in zip(metadata["shape"], chunk_shape, strict=True)]
    return [".".join(["c", *map(str, index)]) for index in itertools.product(*map(range, counts))]


def array_fault(path: Path, root: Mapping[str, Any], name: str) -> str | None:
    """What is wrong with the files of the array `name`, in the store at `path` whose zarr.json is `root`. Or None.

    Chunks are counted but not read. Zarr would read a missing one as zeros.
    """
    try:
        metadata = json.loads((path / name / "zarr.json").read_bytes())
        files = set(os.listdir(path / name))
    except (OSError, ValueError):
        return f"in {name}, zarr.json is missing or unreadable"
    if metadata != root.get("consolidated_metadata", {}).get("metadata", {}).get(name):
        return f"in {name}, zarr.json was altered"
    if not files.issuperset(_chunk_names(metadata)):
        return f"in {name}, a chunk is missing"
    return None


def store_fault(path: Path) -> str | None:
    """What is wrong with the files of the store at `path`, as a clause for `DamagedStoreError`. None if nothing is."""
    root = read_root(path)
    if root is None:
        return "its zarr.json is missing"
    for name in root["attributes"]["shapes"]:
        fault = array_fault(path, root, name)
        if fault:
            return fault
    return None


def read_counts(path: Path, name: str) -> list[int]:
    """The short int64 array `name` of the store at `path`, unchecked: good enough to size a job by."""
    chunk = (path / name / "c.0").read_bytes()
    return [count for (count,) in struct.iter_unpack("<q", chunk[:-_CHECKSUM_BYTES])]
