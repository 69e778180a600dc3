"""Matrices between two sets of alm, which are held in the few modes that a patch can see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.optimal.model import PARTS
from cmbmaster.spectra.optimal.modes import Modes, over_i

Blocks = Mapping[tuple[int, int], NDArray]  # by the indices of two PARTS. Those that are missing are zero


@dataclass(frozen=True, eq=False)
class ModeMatrix:
    """A real matrix between the halves of two sets of alm.

    `rows` and `columns` have the modes of each part, and the `blocks` are (amplitude, amplitude) in those.
    """

    rows: Sequence[Modes]
    columns: Sequence[Modes]
    blocks: Blocks

    @property
    def nfields(self) -> int:
        """1 for T, and 3 for T, E and B."""
        return sum(modes.nfields for modes in self.rows)

    def mean_diagonal(self) -> NDArray:
        """Return the mean over m of the diagonal, as (spectrum, ell) for the ell of the rows."""
        means = np.zeros((self.nfields, self.nfields, self.rows[0].lmax + 1))
        for (i, j), block in self.blocks.items():
            for m, place, _ in self.rows[i].orders():
                own = block[place, self.columns[j].order(m)[0]]
                means[PARTS[i], PARTS[j], m:] += order_diagonal(self.rows[i], self.columns[j], m, own)
        return means.reshape(self.nfields**2, -1)

    def channels(self) -> list[tuple[int, int]]:
        """Return the fields of the row and of the column of each part of the matrix that is not zero."""
        fields = range(3)
        return [pair for i, j in self.blocks for pair in product(fields[PARTS[i]], fields[PARTS[j]])]

    def of_order(self, m: int) -> list[tuple[Modes, int, NDArray]]:
        """Return the rows of one order, for each of the `channels`.

        Each is the modes of the columns, the field among those, and values (amplitude, half of the row, ell - m) that
        need only be multiplied by that field's table.
        """
        found = []
        for (i, j), block in self.blocks.items():
            for values in self.rows[i].expanded(m, block[self.rows[i].order(m)[0]]):
                values = np.ascontiguousarray(values.T)
                found.append((self.columns[j], 0, values))
                if self.columns[j].nfields == 2:
                    halves = values.reshape(-1, 2, *values.shape[1:])
                    found.append((self.columns[j], 1, over_i(halves, axis=1).reshape(values.shape)))
        return found


def order_diagonal(rows: Modes, columns: Modes, m: int, block: NDArray) -> NDArray:
    """Return what the order `m` adds to the mean diagonal (field, field, ell - m), from a `block` of that order."""
    table = columns.order(m)[1][..., : rows.lmax + 1 - m]
    expanded = rows.expanded(m, block.astype(float))
    values = np.einsum("xlhkg,kyl->xyhgl", expanded.reshape(*expanded.shape[:3], len(table), 2), table)
    if columns.nfields == 2:
        values[:, 1] = over_i(values[:, 1], axis=2)
    return np.asarray((values[:, :, 0, 0] + values[:, :, 1, 1]) / (2 * np.arange(m, rows.lmax + 1) + 1))


def summed_products(a: ModeMatrix, b: ModeMatrix) -> NDArray:
    """Return Σ_mm' a[X ell m, x ell' m'] b[Y ell m, y ell' m'], as (X, Y, ell, x, y, ell').

    Neither matrix is ever held in alm: it is expanded for one m and one m' at a time.
    """
    from cmbmaster.spectra.optimal.product_kernels import add_products  # Numba is slow to import

    top, lmax = a.rows[0].lmax, a.columns[0].lmax
    if (b.rows[0].lmax, b.columns[0].lmax, b.nfields) != (top, lmax, a.nfields):
        raise ValueError("the two matrices differ in their multipoles or fields")
    channels_a, channels_b = a.channels(), b.channels()
    pairs = [(i, j) for i, j in np.ndindex(len(channels_a), len(channels_b)) if b is not a or i <= j]
    pair_array: NDArray = np.array(pairs).reshape(-1, 2)

    def count(one: Sequence[Modes], other: Sequence[Modes]) -> int:
        return min(max(len(modes.tables) for modes in parts) for parts in (one, other))

    totals = np.zeros((lmax + 1, len(pairs), top + 1))
    for m in range(count(a.rows, b.rows) if pairs else 0):
        rows_a = a.of_order(m)
        rows_b = rows_a if b is a else b.of_order(m)
        sums = np.zeros((lmax + 1, len(pairs), top + 1 - m), np.float32)
        for column_order in range(count(a.columns, b.columns)):
            first = _entries(rows_a, column_order)
            second = first if b is a else _entries(rows_b, column_order)
            add_products(first, second, pair_array, column_order, sums)
        totals[..., m:] += sums

    result = np.zeros((a.nfields, a.nfields, top + 1, a.nfields, a.nfields, lmax + 1))
    for index, (i, j) in enumerate(pairs):
        (row_a, column_a), (row_b, column_b) = channels_a[i], channels_b[j]
        result[row_a, row_b, :, column_a, column_b] = totals[:, index].T
        if b is a:
            result[row_b, row_a, :, column_b, column_a] = totals[:, index].T
    return result


def _entries(rows: Sequence[tuple[Modes, int, NDArray]], m: int) -> NDArray:
    """Return the entries (channel, ell' - m, 4 halves, ell) in the columns of order `m`, from `ModeMatrix.of_order`."""
    degrees = rows[0][2].shape[-1]
    entries = np.empty((len(rows), rows[0][0].lmax + 1 - m, 4 * degrees), np.float32)
    for out, (modes, field, values) in zip(entries, rows, strict=True):
        place, table = modes.order(m)
        np.matmul(table[:, field].T, values[place].reshape(len(table), 4 * degrees), out=out)
    return entries.reshape(len(rows), -1, 4, degrees)
