"""The stores of shares of the data, whose arrays add up. Each lists only the pixels that its share sees."""

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.store.stores import Store, Writer

ROWS = 8  # realisations in a chunk


def declare_sum(store: Writer, name: str, dims: str) -> None:
    """Mark the array `name` as one that adds up. If `pixel` is among its axes `dims`, it must be the last."""
    store.attrs.setdefault("sums", {})[name] = dims


def put_sum(store: Writer, name: str, dims: str, values: NDArray) -> None:
    """Store an array that adds up over the shares. `dims` names its axes."""
    declare_sum(store, name, dims)
    store.put(name, dims, values)


def joint_pixels(stores: Iterable[Store]) -> NDArray:
    """The sorted pixels that any of the `stores` lists."""
    return reduce(np.union1d, (store["pixel"] for store in stores))


class Sums:
    """The `stores` of several shares, added up. They need not all have the same arrays.

    Attributes
    ----------
    pixels
        The sorted pixels that any of the stores lists.
    dims
        The axes of each array that adds up, by its name.
    """

    def __init__(self, stores: Sequence[Store]) -> None:
        self.stores = stores
        self.pixels = joint_pixels(stores)
        self.dims: dict[str, str] = {}
        for store in stores:
            self.dims |= store.attrs.get("sums", {})

    @cached_property
    def _places(self) -> list[NDArray | slice]:
        """Where each store's pixels lie among `pixels`. A slice, which is quicker, for one that has them all."""
        places: list[NDArray | slice] = []
        for store in self.stores:
            own = store["pixel"]
            places.append(slice(None) if len(own) == len(self.pixels) else np.searchsorted(self.pixels, own))
        return places

    def read(self, name: str, rows: Any = ...) -> NDArray:
        """The float64 sum over the stores of the array `name`, or of some `rows` of it."""
        by_pixel = self.dims[name].endswith("pixel")
        total = None
        for store, places in zip(self.stores, self._places, strict=True):
            if name not in store:
                continue
            values = store.read(name, rows)
            if total is None:
                total = np.zeros((*values.shape[:-1], len(self.pixels)) if by_pixel else values.shape)
            if by_pixel:
                total[..., places] += values
            else:
                total += values
        assert total is not None
        return total

    def write(self, store: Writer) -> None:
        """Write the sums as one `store`, which can be added to others in its turn."""
        store.put("pixel", "pixel", self.pixels)
        for name, dims in self.dims.items():
            if dims.startswith("realisation"):
                self._write_realisations(store, name, dims)
            else:
                put_sum(store, name, dims, self.read(name))

    def _write_realisations(self, store: Writer, name: str, dims: str) -> None:
        """Write the sum of an array of realisations a chunk at a time, to bound the memory."""
        shape = next(part.shape(name) for part in self.stores if name in part)
        declare_sum(store, name, dims)
        array = store.create(name, dims, (*shape[:-1], len(self.pixels)), np.float32, min(ROWS, shape[0]))
        for first in range(0, shape[0], ROWS):
            rows = slice(first, first + ROWS)
            array[rows] = self.read(name, rows).astype(np.float32)
