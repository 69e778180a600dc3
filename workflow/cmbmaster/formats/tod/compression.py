"""HDF5 arrays whose decoder does not come with h5py."""

from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.tod.recording import is_array


def read_array(path: Path, node: Any, rows: int | slice | None = None) -> NDArray:
    """An array of the file at `path`, or some `rows` of it. `node` is a dataset, or a group that flacarray wrote."""
    if not is_array(node):
        return _flac(path, node, rows)
    if node.chunks and _missing_filters(node):
        with suppress(ImportError):
            import_module("hdf5plugin")  # which registers its filters
        missing = _missing_filters(node)
        if missing:
            raise InputError(
                f"{path}: {node.name[1:]} is compressed with the HDF5 filter {missing[0]}, which h5py lacks. "
                "`pip install hdf5plugin`, or save it again with gzip or no compression."
            )
    return np.asarray(node[() if rows is None else rows])


def _missing_filters(dataset: Any) -> list[int]:
    """The numbers of a `dataset`'s HDF5 filters that are not installed."""
    from h5py import h5z

    properties = dataset.id.get_create_plist()
    numbers = [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]
    return [number for number in numbers if not h5z.filter_avail(number)]


def _flac(path: Path, group: Any, rows: int | slice | None) -> NDArray:
    """The array that flacarray compressed into a `group`, or some `rows` of it."""
    try:
        from flacarray import hdf5
    except ImportError:
        raise InputError(
            f"{path}: {group.name[1:]} is compressed with FLAC. `pip install flacarray`, or save it again without that."
        ) from None
    if rows is None:
        return np.asarray(hdf5.read_array(group))
    keep = np.zeros(len(group["stream_starts"]), bool)
    keep[rows] = True
    values = np.asarray(hdf5.read_array(group, keep=keep))
    return values if isinstance(rows, slice) else np.ravel(values)
