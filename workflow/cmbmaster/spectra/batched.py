"""Temperature pseudo-spectra of a batch of float32 maps on a small patch, without their alm.

A pseudo-spectrum is a sum of P_l(cos γ) over pairs of pixels, and as a function of ell P_l(cos γ) holds
no frequency above γ (Mehler's integral). On a patch 40° across, every third ell therefore fixes the rest.
That makes the Legendre functions few enough to keep, and to apply to a whole batch as matrix products.
"""

import math
from collections import deque
from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.legendre import MAX_DEGREE, highest_order, lifted_diagonal
from cmbmaster.sphere.ring_sums import CentredRings, OwnRings, RingSums, centre_and_radius
from cmbmaster.sphere.transforms import Patch

TABLE_BUDGET_BYTES = 400_000_000  # for all the tables alive in a process
_KEPT_BYTES = 128 << 20  # a table up to this size waits for a worker's next job, which mostly has the same
_ORDERS_PER_BLOCK = 32
_MAPS_AT_ONCE = 32
_WIDEST_CENTRED = 1.0  # radians. Wider patches gain nothing from rings about their centre
_LEAST_CENTRED = 64  # nor do lower lmax
_KAISER_BETA = 19.0  # interpolates to a few parts in 1e9
_LONGEST_REACH = 64  # in ell; a short kernel keeps errors local where a spectrum is steep


@dataclass(frozen=True, eq=False)
class Block:
    """The part of a `LegendreTable` for a run of m: float32 `values` (m, degree, ring), where they are not negligible.

    The three slices say which of the table's orders, degrees and rings those are.
    """

    orders: slice
    degrees: slice
    rings: slice
    values: NDArray


class LegendreTable:
    """Y_lm(θ, 0), up to the sign (-1)^m, at colatitudes `theta` (nrings,) in radians and at increasing `degrees`.

    The values are in `blocks`, which take `nbytes` in all.
    """

    def __init__(self, theta: NDArray, degrees: NDArray) -> None:
        from cmbmaster.sphere.ring_kernels import tabulate  # Numba is slow to import

        self.blocks = []
        for orders, rows, rings in _layout(theta, degrees):
            m = np.arange(orders.start, orders.stop)
            cosine = np.cos(theta[rings])
            values = np.zeros((len(m), rows.stop - rows.start, len(cosine)), np.float32)
            for order, diagonal, table in zip(m.tolist(), lifted_diagonal(m, theta[rings]), values, strict=True):
                tabulate(order, degrees[rows].astype(np.int64), cosine, diagonal, table)
            self.blocks.append(Block(orders, rows, rings, values))
        self.nbytes = sum(block.values.nbytes for block in self.blocks)


def table_bytes(theta: NDArray, degrees: NDArray) -> int:
    """Return the size that `LegendreTable(theta, degrees)` would have, without making it."""
    sizes = [math.prod(int(axis.stop - axis.start) for axis in block) for block in _layout(theta, degrees)]
    return 4 * sum(sizes)


def _layout(theta: NDArray, degrees: NDArray) -> list[tuple[slice, slice, slice]]:
    """Return the orders, the degrees and the rings of each block of a table."""
    highest_by_ring = highest_order(degrees[-1], np.sin(theta))
    highest_by_degree = highest_order(degrees, np.sin(theta).max())
    end = int(highest_by_ring.max()) + 1

    layout = []
    for m in range(0, end, _ORDERS_PER_BLOCK):
        orders = slice(m, min(m + _ORDERS_PER_BLOCK, end))
        rows = slice(int(np.searchsorted(highest_by_degree, m)), len(degrees))
        reached = np.flatnonzero(highest_by_ring >= m)
        layout.append((orders, rows, slice(reached[0], reached[-1] + 1)))
    return layout


# By the bytes of their colatitudes and degrees. A table is freed once nothing uses it, unless it is the latest.
_tables: WeakValueDictionary[tuple[bytes, bytes], LegendreTable] = WeakValueDictionary()
_latest: deque[LegendreTable] = deque(maxlen=1)


class BatchedSpectra:
    """Measures the temperature pseudo-spectra of many maps on one patch. Make one with `plan`.

    Parameters
    ----------
    rings, table
        What sums the maps along rings, and the harmonics on those. Patches with the same rings use one table.
    to_spectrum
        (degree, lmax + 1): takes the sums over m at the table's degrees to the spectrum at every ell.
    """

    def __init__(self, rings: RingSums, table: LegendreTable, to_spectrum: NDArray) -> None:
        self._rings = rings
        self._table = table
        self._to_spectrum = to_spectrum
        self._modes = np.empty(0, np.float32)

    @classmethod
    def plan(cls, patch: Patch, lmax: int) -> "BatchedSpectra | None":
        """Prepare to measure spectra up to `lmax` on a patch. Return None if its table would not fit in memory."""
        centre, radius = centre_and_radius(patch)
        degrees, stride, reach = _sampling(2 * radius, lmax)
        if degrees[-1] > MAX_DEGREE:
            return None
        choices: list[RingSums] = [OwnRings(patch, degrees[-1])]
        if radius < _WIDEST_CENTRED and lmax >= _LEAST_CENTRED:
            choices.append(CentredRings(patch, degrees[-1], centre, radius))
        # Each of a table's values, of four bytes, multiplies a real part and an imaginary one.
        rings = min(choices, key=lambda each: each.work + table_bytes(each.theta, degrees) / 2)

        key = rings.theta.tobytes(), degrees.tobytes()
        table = _tables.get(key)
        if table is None:
            _latest.clear()
            free_bytes = TABLE_BUDGET_BYTES - sum(other.nbytes for other in _tables.values())
            if table_bytes(rings.theta, degrees) > free_bytes:
                return None
            table = LegendreTable(rings.theta, degrees)
            _tables[key] = table
            if table.nbytes <= _KEPT_BYTES:
                _latest.append(table)

        # The float32 sums are weighted by relative areas. The scale is put back in float64.
        scale = patch.pixelisation.pixel_area**2 / (2 * degrees + 1)
        return cls(rings, table, _interpolation(degrees, stride, reach, lmax) * scale[:, None])

    def spectra(self, values: NDArray) -> NDArray:
        """Return the float64 spectra (nbatch, lmax + 1) of float32 `values` (nbatch, npix), already windowed."""
        parts = np.array_split(values, math.ceil(len(values) / _MAPS_AT_ONCE))
        power = np.concatenate([self._power(self._ring_modes(part)) for part in parts])
        return np.maximum(power @ self._to_spectrum, 0.0)  # the interpolation can ring below zero

    def _ring_modes(self, values: NDArray) -> NDArray:
        """Return the Fourier sums along each ring as (m, ring, 2 maps): the real parts, and then the imaginary ones."""
        shape = self._table.blocks[-1].orders.stop, len(self._rings.theta), 2 * len(values)
        if self._modes.shape != shape:  # fresh memory would cost as much as the FFTs
            self._modes = np.empty(shape, np.float32)
        self._rings.write(values, self._modes)
        return self._modes

    def _power(self, modes: NDArray) -> NDArray:
        """Return the sum over m of the squared pixel sums, as (map, degree)."""
        power = np.zeros((len(self._to_spectrum), modes.shape[-1]))
        for block in self._table.blocks:
            sums = block.values @ modes[block.orders, block.rings]
            power[block.degrees] += np.einsum("mlb,mlb->lb", sums, sums)
        return power.reshape(len(power), 2, -1).sum(axis=1).T


def _sampling(diameter: float, lmax: int) -> tuple[NDArray, int, int]:
    """Return the cheapest degrees to compute, their stride, and how far in ell the interpolation reaches.

    Every degree below twice the reach is computed, as spectra are steepest there.
    """
    options = [(np.arange(lmax + 1), 1, 0)]
    for stride in range(2, 12):
        # The further the patch is below this stride's Nyquist frequency, the shorter the interpolation can be.
        slack = np.pi / stride - diameter
        if slack * _LONGEST_REACH >= _KAISER_BETA:
            reach = int(np.ceil(_KAISER_BETA / slack))
            degrees = np.union1d(np.arange(2 * reach), np.arange(0, lmax + reach + 1, stride))
            options.append((degrees, stride, reach))
    return min(options, key=lambda option: option[0].sum())  # a degree costs in proportion to its number of m


def _interpolation(degrees: NDArray, stride: int, reach: int, lmax: int) -> NDArray:
    """Return the matrix (degrees, lmax + 1) that copies computed ells and fills the rest with a windowed sinc."""
    offset = degrees[:, None] - np.arange(lmax + 1)
    matrix = (offset == 0).astype(float)
    near = (np.abs(offset) < reach) & (degrees[:, None] % stride == 0) & ~matrix.any(axis=0)
    taper = np.i0(_KAISER_BETA * np.sqrt(1 - (offset[near] / reach) ** 2)) / np.i0(_KAISER_BETA)
    matrix[near] = np.sinc(offset[near] / stride) * taper
    return matrix
