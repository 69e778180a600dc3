"""Temperature pseudo-spectra of a batch of float32 maps on a small patch, without their alm.

A pseudo-spectrum is a sum of P_l(cos γ) over pairs of pixels, and as a function of ell P_l(cos γ) holds
no frequency above γ (Mehler's integral). On a patch 40° across, every third ell therefore fixes the rest.
That makes the Legendre functions few enough to keep, and to apply to a whole batch as matrix products.
"""

from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.batched_analysis import ring_phases, sum_along_rings
from cmbmaster.sphere.legendre import MAX_DEGREE, LegendreTable, highest_order, table_bytes
from cmbmaster.sphere.transforms import Patch

TABLE_BUDGET_BYTES = 400_000_000  # for all the tables alive in a process
_MAPS_AT_ONCE = 32
_KAISER_BETA = 19.0  # interpolates to a few parts in 1e9
_LONGEST_REACH = 64  # in ell; a short kernel keeps errors local where a spectrum is steep

_tables: WeakValueDictionary[tuple[bytes, bytes], LegendreTable] = WeakValueDictionary()


def _diameter(patch: Patch) -> float:
    """An upper bound, in radians, on the arc between two pixels."""
    vectors = patch.pixelisation.centres(patch.pixels)
    centre = vectors.mean(axis=0)
    cosine = (vectors @ centre).min() / max(float(np.linalg.norm(centre)), 1e-300)
    return 2 * float(np.arccos(np.clip(cosine, -1, 1)))


def _sampling(diameter: float, lmax: int) -> tuple[NDArray, int, int]:
    """The cheapest degrees to compute, their stride, and how far the interpolation reaches.

    Every degree below twice the reach is computed, as spectra are steepest there.
    """
    options = [(np.arange(lmax + 1), 1, 0)]
    for stride in range(2, 12):
        slack = np.pi / stride - diameter
        if slack * _LONGEST_REACH >= _KAISER_BETA:
            reach = int(np.ceil(_KAISER_BETA / slack))
            degrees = np.union1d(np.arange(2 * reach), np.arange(0, lmax + reach + 1, stride))
            options.append((degrees, stride, reach))
    return min(options, key=lambda option: option[0].sum())


def _interpolation(degrees: NDArray, stride: int, reach: int, lmax: int) -> NDArray:
    """The matrix (degrees, lmax + 1) that copies computed ells and fills the rest with a windowed sinc."""
    offset = degrees[:, None] - np.arange(lmax + 1)
    matrix = 1.0 * (offset == 0)
    near = (np.abs(offset) < reach) & (degrees[:, None] % stride == 0) & ~matrix.any(axis=0)
    taper = np.i0(_KAISER_BETA * np.sqrt(1 - (offset[near] / reach) ** 2)) / np.i0(_KAISER_BETA)
    matrix[near] = np.sinc(offset[near] / stride) * taper
    return matrix


class BatchedSpectra:
    """The fast path of one patch. Patches of about the same size on the same rings share a table.

    `plan` makes one. `interpolation` (len(degrees), lmax + 1) fills in between the table's `degrees`.
    """

    def __init__(self, patch: Patch, table: LegendreTable, degrees: NDArray, interpolation: NDArray) -> None:
        self._patch, self._table, self._modes = patch, table, np.empty(0, np.float32)
        rings, largest = patch.rings, patch.pixelisation.pixel_area
        self._to_spectrum = interpolation * (largest**2 / (2 * degrees + 1))[:, None]
        self._phases = []
        orders = highest_order(degrees[-1], np.sin(rings.theta))
        for weight, phases in zip(rings.area / largest, ring_phases(patch, orders), strict=True):
            both_signs = np.where(np.arange(len(phases)) > 0, np.sqrt(2), 1.0)  # m stands for -m too
            self._phases.append((weight * both_signs * phases).astype(np.complex64))

    @classmethod
    def plan(cls, patch: Patch, lmax: int) -> "BatchedSpectra | None":
        """The fast path, or None if its table would not fit in memory."""
        theta = patch.rings.theta
        degrees, stride, reach = _sampling(_diameter(patch), lmax)
        key = theta.tobytes(), degrees.tobytes()
        table = _tables.get(key)
        if table is None:
            free = TABLE_BUDGET_BYTES - sum(other.nbytes for other in _tables.values())
            if degrees[-1] > MAX_DEGREE or table_bytes(theta, degrees) > free:
                return None
            table = _tables[key] = LegendreTable(theta, degrees)
        return cls(patch, table, degrees, _interpolation(degrees, stride, reach, lmax))

    def spectra(self, values: NDArray) -> NDArray:
        """The float64 spectra (nbatch, lmax + 1) of float32 values (nbatch, npix), already weighted."""
        parts = np.array_split(values, -(-len(values) // _MAPS_AT_ONCE))
        power = np.concatenate([self._power(self._ring_modes(part)) for part in parts])
        return np.maximum(power @ self._to_spectrum, 0.0)

    def _ring_modes(self, values: NDArray) -> NDArray:
        """The Fourier sums along each ring as (m, ring, 2 maps): the real parts, and then the imaginary ones."""
        shape = self._table.blocks[-1].orders.stop, len(self._phases), 2 * len(values)
        if self._modes.shape != shape:  # fresh memory would cost as much as the FFTs
            self._modes = np.empty(shape, np.float32)
        sum_along_rings(self._patch, values.T, self._phases, self._modes)
        return self._modes

    def _power(self, modes: NDArray) -> NDArray:
        """The sum over m of the squared pixel sums, (map, degree)."""
        power = np.zeros((len(self._to_spectrum), modes.shape[-1]))
        for block in self._table.blocks:
            sums = block.values @ modes[block.orders, block.rings]
            power[block.degrees] += np.einsum("mlb,mlb->lb", sums, sums)
        return power.reshape(len(power), 2, -1).sum(axis=1).T
