"""The stores of shares of the data, whose arrays add up. Each lists only the pixels that its share sees."""

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.store.stores import Store, Writer

ROWS = 8  # realisations in a chunk


def declare_sum(store: Writer, name: str, dims: str) -> None:
    """Mark an array as one that adds up. If it has the axis `pixel`, that is its last."""
    store.attrs.setdefault("sums", {})[name] = dims


def put_sum(store: Writer, name: str, dims: str, values: NDArray) -> None:
    declare_sum(store, name, dims)
    store.put(name, dims, values)


def joint_pixels(stores: Iterable[Store]) -> NDArray:
    """All that any of them lists."""
    return reduce(np.union1d, (store["pixel"] for store in stores))


class Sums:
    """Some such `stores` together, on all of their pixels. They need not all have the same arrays."""

    def __init__(self, stores: Sequence[Store]) -> None:
        self.stores, self.pixels = stores, joint_pixels(stores)
        self.dims: dict[str, str] = {k: v for store in stores for k, v in store.attrs.get("sums", {}).items()}

    @cached_property
    def _places(self) -> list[NDArray | slice]:
        own = (store["pixel"] for store in self.stores)
        return [slice(None) if len(each) == len(self.pixels) else np.searchsorted(self.pixels, each) for each in own]

    def read(self, name: str, rows: Any = ...) -> NDArray:
        """The float64 sum of an array, or of some `rows` of it."""
        total, by_pixel = None, self.dims[name].endswith("pixel")
        for store, places in zip(self.stores, self._places, strict=True):
            if name in store:
                values = store.read(name, rows)
                if total is None:
                    total = np.zeros((*values.shape[:-1], len(self.pixels)) if by_pixel else values.shape)
                total[..., places if by_pixel else slice(None)] += values
        assert total is not None
        return total

    def write(self, store: Writer) -> None:
        """As one store of the same kind."""
        store.put("pixel", "pixel", self.pixels)
        for name, dims in self.dims.items():
            if dims.startswith("realisation"):
                shape = next(each.shape(name) for each in self.stores if name in each)
                declare_sum(store, name, dims)
                array = store.create(name, dims, (*shape[:-1], len(self.pixels)), np.float32, min(ROWS, shape[0]))
                for rows in (slice(first, first + ROWS) for first in range(0, shape[0], ROWS)):
                    array[rows] = self.read(name, rows).astype(np.float32)
            else:
                put_sum(store, name, dims, self.read(name))
