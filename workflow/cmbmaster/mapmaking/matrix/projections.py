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
from cmbmaster.numerics.simd import aligned

_AMPLITUDE_BYTES = 1 << 20  # are formed at a time, so that they stay in the cache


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
    def _room(cls, nplaces: int, nentries: int, ncomp: int) -> "Projection":
        places, starts = np.empty(nplaces, np.int32), np.empty(nplaces + 1, np.int64)
        return cls(places, starts, np.empty(nentries, np.uint32), np.zeros((nentries, ncomp), np.float32))

    def _first(self, count: int) -> "Projection":
        """Return a copy of the first `count` places."""
        entries = self.starts[count]
        parts = self.places[:count], self.starts[: count + 1], self.columns[:entries], self.values[:entries]
        return Projection(*map(np.copy, parts))

    @classmethod
    def of(cls, runs: Runs, basis: Basis) -> "Projection":
        """Return Pᵀ times a `basis`, for the P of some `runs`."""
        nruns = len(runs.ends)
        room = cls._room(nruns, basis.most_entries + nruns * basis.width, len(runs.field))
        return room._first(kernels.project(*runs, *basis.arrays, basis.ends, basis.rank, *room))

    @classmethod
    def joined(cls, parts: Sequence["Projection"]) -> tuple["Projection", NDArray]:
        """Return the rows of some `parts` end to end, and the index of the part that each row comes from."""
        places, starts, columns, values = zip(*parts, strict=True)
        ends = np.cumsum(np.concatenate([[0], *map(np.diff, starts)]))
        owners = np.repeat(np.arange(len(parts)), list(map(len, places)))
        return cls(np.concatenate(places), ends, np.concatenate(columns), np.concatenate(values)), owners

    @classmethod
    def combined(cls, parts: Sequence["Projection"], factors: NDArray, rank: int) -> "Projection":
        """Return k sums of the `parts` with `factors` (part, k), side by side: the templates are k times `rank`."""
        joined, owners = cls.joined(parts)
        nplaces = len(np.unique(joined.places))
        nentries = factors.shape[1] * min(len(joined.columns), nplaces * rank)
        room = cls._room(nplaces, nentries, joined.values.shape[1])
        order = np.argsort(joined.places, kind="stable")
        factors = np.ascontiguousarray(factors, np.float32)
        return room._first(kernels.combine(order, owners, factors, rank, tuple(joined), tuple(room)))

    @property
    def nbytes(self) -> int:
        """The memory of the four arrays."""
        return sum(array.nbytes for array in self)

    @property
    def strips(self) -> NDArray:
        """The strip of each row's place."""
        return self.places // (LANES // self.values.shape[1])


class Product(NamedTuple):
    """What a stream's filters take of one field in another: Pᵀ U a(P), with `weights` (plane,)."""

    left: Projection
    right: Projection
    weights: NDArray


def subtract_products(products: Sequence[Product], form: Form, tiles: Tiles) -> None:
    """Subtract from the `tiles` some `products` that share their `form`.

    They are taken a strip at a time, so that its tiles stay in the cache while many detectors add to them.
    """
    left, left_owners = Projection.joined([product.left for product in products])
    right, owners = left, left_owners
    if any(product.right is not product.left for product in products):
        right, owners = Projection.joined([product.right for product in products])
    left_edges = np.searchsorted(left_owners, np.arange(len(products) + 1))
    weights = np.array([product.weights for product in products], np.float32)

    # An item is the rows of one right factor that lie in one strip.
    strips = right.strips
    firsts = np.flatnonzero(np.diff(strips, prepend=-1) | np.diff(owners, prepend=-1))
    items = np.stack([firsts, np.append(firsts, len(strips))[1:]], axis=1)
    items = items[np.argsort(strips[firsts], kind="stable")]
    strips, owners = strips[items[:, 0]], owners[items[:, 0]]
    rows = np.stack([left_edges[owners], left_edges[owners + 1]], axis=1)
    weights = weights[owners]

    at_once = max(1, _AMPLITUDE_BYTES // (4 * LANES * form.rank))
    room = aligned((at_once, form.rank, LANES), zeroed=False)
    for first in range(0, len(items), at_once):
        some = slice(first, first + at_once)
        amplitudes = room[: len(items[some])]
        kernels.densify(items[some], *right, amplitudes)
        form.to_amplitudes(amplitudes)
        kernels.subtract_products(strips[some], rows[some], weights[some], amplitudes, *left, *tiles.arrays)
