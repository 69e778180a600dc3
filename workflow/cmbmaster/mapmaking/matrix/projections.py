"""A detector's pointing against templates in time: the sparse factors Pᵀ U and Pᵀ V, and the products of the two."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking.matrix import kernels
from cmbmaster.mapmaking.matrix.forms import Basis, Form
from cmbmaster.mapmaking.matrix.kernels import LANES
from cmbmaster.mapmaking.matrix.tiles import QU, T, Tiles
from cmbmaster.numerics.simd import WIDTH, aligned

AMPLITUDE_BYTES = 1 << 20  # are formed at a time, so that they stay in the cache


class Runs(NamedTuple):
    """The pointing matrix of one field: the `places` and the `ends` of runs, and the `response` if it is QU."""

    places: NDArray
    ends: NDArray
    response: NDArray

    @classmethod
    def along(cls, pointing: Pointing, response: NDArray, places: NDArray) -> "Runs":
        """Return the runs of a `pointing` with some `response`, given the `places` of all pixels."""
        return cls(places.take(pointing.run_pixels), np.array(pointing.run_ends, np.int32), response)

    @property
    def field(self) -> range:
        """T or QU."""
        return QU if len(self.response) else T

    def equal(self, other: "Runs") -> bool:
        """Return whether other runs are the same in all."""
        return all(map(np.array_equal, self, other))


class Projection(NamedTuple):
    """A sparse matrix (place, template) for each component of a field, by rows.

    Attributes
    ----------
    places, starts
        The sorted places that have entries, and where the entries of each begin. `starts` has one more, their end.
    columns, values
        Each entry's template, and its float32 values (entry, component).
    """

    places: NDArray
    starts: NDArray
    columns: NDArray
    values: NDArray

    @classmethod
    def of(cls, runs: Runs, basis: Basis) -> "Projection":
        """Return Pᵀ times a `basis`, for the P of some `runs`."""
        nruns = len(runs.ends)
        room = basis.most_entries + nruns * basis.width
        places, starts = np.empty(nruns, np.int32), np.empty(nruns + 1, np.int64)
        columns, values = np.empty(room, np.uint32), np.zeros((room, len(runs.field)), np.float32)
        count = kernels.project(*runs, *basis.arrays, basis.ends, basis.rank, places, starts, columns, values)
        entries = starts[count]
        return cls(places[:count].copy(), starts[: count + 1].copy(), columns[:entries].copy(), values[:entries].copy())

    @classmethod
    def joined(cls, parts: Sequence["Projection"]) -> tuple["Projection", NDArray]:
        """Return the rows of some `parts` end to end, and the index of the part that each row comes from."""
        places, starts, columns, values = zip(*parts, strict=True)
        ends = np.cumsum(np.concatenate([[0], *map(np.diff, starts)]))
        owners = np.repeat(np.arange(len(parts)), list(map(len, places)))
        return cls(np.concatenate(places), ends, np.concatenate(columns), np.concatenate(values)), owners

    @classmethod
    def combined(cls, parts: Sequence["Projection"], factors: NDArray, rank: int) -> list["Projection"]:
        """Return n sums of the `parts`, which have `rank` templates, with the `factors` (part, n).

        They share all but their values, and each row's templates are sorted.
        """
        joined, owners = cls.joined(parts)
        places = np.flatnonzero(np.bincount(joined.places)).astype(np.int32)
        room, count = min(len(joined.columns), len(places) * rank), factors.shape[1]
        starts, columns = np.empty(len(places) + 1, np.int64), np.empty(room, np.uint32)
        values = np.empty((count, room, joined.values.shape[1]), np.float32)
        order = np.argsort(joined.places, kind="stable")
        padded = np.ascontiguousarray(np.pad(factors, [(0, 0), (0, -count % WIDTH)]), np.float32)
        kernels.combine(order, owners, padded, rank, *joined, starts, columns, values)
        return [cls(places, starts, columns[: starts[-1]], each[: starts[-1]]) for each in values]

    def set_apart(self, form: Form) -> tuple[NDArray, NDArray]:
        """Put last in each row the templates that a `form` leaves untouched. Sorted rows stay as they are.

        Returns where they begin (row,), and masks (row,) that share a bit if two rows may share such a template.
        """
        middles, masks = np.empty(len(self.places), np.int64), np.empty(len(self.places), np.uint64)
        kernels.set_apart(form.untouched, form.rank, self.starts, self.columns, self.values, middles, masks)
        return middles, masks

    @property
    def nbytes(self) -> int:
        """The memory of the four arrays."""
        return sum(array.nbytes for array in self)

    @property
    def strips(self) -> NDArray:
        """The strip of each row's place."""
        return self.places // (LANES // self.values.shape[1])


class Product(NamedTuple):
    """What a stream's filters take of one field in another, (Pᵀ U) A (Pᵀ V)ᵀ, times `factor` · `weights` (plane,)."""

    left: Projection
    right: Projection
    factor: float
    weights: NDArray


def subtract_products(products: Sequence[Product], form: Form, tiles: Tiles) -> None:
    """Subtract from the `tiles` some `products` that share their `form`.

    They are taken a strip at a time, so that its tiles stay in the cache while many detectors add to them.
    """
    right, right_owners = Projection.joined([product.right for product in products])
    apart = right.set_apart(form)
    left, owners, (_, masks) = right, right_owners, apart
    if any(product.left is not product.right for product in products):
        left, owners = Projection.joined([product.left for product in products])
        _, masks = left.set_apart(form)
    weights, groups = np.unique(np.array([each.weights for each in products], np.float32), axis=0, return_inverse=True)

    # An item is the rows of one left factor that lie in one strip.
    strips = left.strips
    firsts = np.flatnonzero(np.diff(strips, prepend=-1) | np.diff(owners, prepend=-1))
    strips, owners = strips[firsts], owners[firsts]
    items = np.empty(len(firsts), kernels.ITEM)
    items["first"], items["stop"] = np.searchsorted(right_owners, [owners, owners + 1])
    items["filled"] = np.bitwise_or.reduceat(masks, firsts)
    items["strip"], items["group"] = strips, groups[owners]
    items["factor"] = np.array([product.factor for product in products])[owners]
    keys = strips * np.int64(len(weights)) + groups[owners]
    order = np.argsort(keys, kind="stable")
    items, rows = items[order], np.stack([firsts, np.append(firsts, len(masks))[1:]], axis=1)[order]
    items["ends_group"] = np.diff(keys[order], append=-1) != 0

    at_once = max(1, AMPLITUDE_BYTES // (4 * LANES * max(1, form.rank)))
    room = aligned((at_once, form.rank, LANES), zeroed=False)
    for first in range(0, len(items), at_once):
        some = slice(first, first + at_once)
        amplitudes = room[: len(items[some])]
        kernels.densify(rows[some], *left, amplitudes)
        form.apply_transposed(amplitudes)
        kernels.subtract_products(items[some], weights, amplitudes, *apart, *right, *tiles.waiting, *tiles.arrays)
