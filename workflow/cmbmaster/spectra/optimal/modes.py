"""The combinations of alm that can be seen within a cap or belt about the pole: its Slepian functions.

A patch that covers a fraction f of the sky sees about f of the alm. Each mode combines the degrees of one order m, so
going between modes and alm costs little. E and B are combined as E ± iB, which makes the tables real.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.optimal.frame import best_axis
from cmbmaster.spectra.optimal.model import MapModel
from cmbmaster.sphere.legendre import lifted_first_degrees
from cmbmaster.sphere.transforms import alm_size
from cmbmaster.sphere.wigner import gauss_legendre


def common_axis(models: Sequence[MapModel]) -> NDArray:
    """Return the pole (3,) of a frame that suits all the maps that are to be crossed."""
    pixels = np.unique(np.concatenate([model.sky_pixels for model in models]))
    return best_axis(models[0].pixelisation, pixels)


@dataclass(frozen=True, eq=False)
class Modes:
    """Real combinations of the alm of T, or of E and B, up to `lmax`.

    `tables` has for each order m, from 0, the weights (mode, field, ell - m) on T, or on E and iB. Every mode has two
    *halves*, from the real and the imaginary parts of those. Arrays of amplitudes run over m, then modes, then halves.
    """

    tables: Sequence[NDArray]
    lmax: int

    @classmethod
    def within(cls, belt: tuple[float, float], spin: int, shapes: NDArray, least: float) -> Self:
        """Return orthonormal modes that make up all that is seen of the sky in a `belt` of colatitudes, in radians.

        The sky may have been through any of the beams `shapes` (beam, ell). What is left out has less than the fraction
        `least` of its power in the belt.
        """
        from cmbmaster.sphere.ring_kernels import tabulate_spin  # Numba is slow to import

        lmax = shapes.shape[1] - 1
        near, far = belt
        nodes, weights = gauss_legendre(int(0.7 * lmax * (far - near)) + 16)
        theta = near + (far - near) * (1 + nodes) / 2
        root_areas = np.sqrt(2 * np.pi * (far - near) * weights * np.sin(theta))
        helicities = {0: [1.0]} if spin == 0 else {spin: [0.5**0.5, 0.5**0.5], -spin: [0.5**0.5, -(0.5**0.5)]}
        starts = {signed: lifted_first_degrees(lmax + 1, signed, theta) for signed in helicities}

        tables = []
        for m in range(lmax + 1):
            found = []
            for signed, of_fields in helicities.items():
                harmonics = np.zeros((lmax + 1 - m, len(theta)))
                tabulate_spin(m, signed, np.cos(theta), starts[signed][m], harmonics[max(spin - m, 0) :])
                seen = np.hstack([harmonics * root_areas * shape[m:, None] for shape in shapes])
                powers, vectors = np.linalg.eigh(seen @ seen.T)
                found.append(vectors.T[powers > least, None, :] * np.array(of_fields)[:, None])
            table = np.concatenate(found)
            if len(table) == 0 and m > spin:
                break
            table[np.abs(table) < 1e-12] = 0  # subnormal numbers would slow the products
            tables.append(table.astype(np.float32))
        return cls(tables, lmax)

    @property
    def nfields(self) -> int:
        """1 for T, and 2 for E and B."""
        return int(self.tables[0].shape[1])

    @cached_property
    def _starts(self) -> list[int]:
        return np.cumsum([0, *(2 * len(table) for table in self.tables)]).tolist()  # type: ignore[no-any-return]

    def __len__(self) -> int:
        """The number of amplitudes: two for each mode."""
        return self._starts[-1]

    def order(self, m: int) -> tuple[slice, NDArray]:
        """Return where the amplitudes of an order lie, and its table. Both are empty if it has no modes."""
        if m >= len(self.tables):
            return slice(0, 0), np.zeros((0, self.nfields, self.lmax + 1 - m), np.float32)
        return slice(self._starts[m], self._starts[m + 1]), self.tables[m]

    def orders(self) -> Iterator[tuple[int, slice, NDArray]]:
        """Yield each order m that has modes, where its amplitudes lie, and its table."""
        for m, table in enumerate(self.tables):
            if len(table):
                yield m, *self.order(m)

    def scaled(self, factors: NDArray) -> Self:
        """Return these modes with each weight multiplied by its entry in `factors` (field, ell)."""
        tables = [(table * factors[:, m : self.lmax + 1]).astype(np.float32) for m, table in enumerate(self.tables)]
        return type(self)(tables, self.lmax)

    def amplitudes(self, values: NDArray) -> NDArray:
        """Return the amplitudes (amplitude, n) of `values` (m, ell, half, n, field), as a `Rotation` gives them."""
        count = values.shape[3]
        result = np.empty((len(self), count), values.dtype)
        for m, place, table in self.orders():
            by_field = np.moveaxis(values[m, m:], -1, 0).copy()
            if self.nfields == 2:
                by_field[1] = -over_i(by_field[1], axis=1)
            product = table.reshape(len(table), -1) @ by_field.reshape(-1, 2 * count)
            result[place] = product.reshape(-1, count)
        return result

    def expanded(self, m: int, amplitudes: NDArray) -> NDArray:
        """Return the halves (field, ell - m, half, n) of the alm of one order, from its `amplitudes` (amplitude, n)."""
        _, table = self.order(m)
        count = amplitudes.shape[1]
        values = np.tensordot(table, amplitudes.reshape(len(table), 2, count), axes=(0, 0))
        if self.nfields == 2:
            values[1] = over_i(values[1], axis=1)
        return values

    def alm(self, amplitudes: NDArray) -> NDArray:
        """Return the complex alm (n, field, nalm) that have these `amplitudes` (amplitude, n)."""
        alm = np.zeros((self.nfields, alm_size(self.lmax), amplitudes.shape[1]), complex)
        for m, place, _ in self.orders():
            values = self.expanded(m, amplitudes[place])
            first = m * (2 * self.lmax + 3 - m) // 2
            of_order = values[:, :, 0] if m == 0 else (values[:, :, 0] + 1j * values[:, :, 1]) / np.sqrt(2)
            alm[:, first : first + self.lmax + 1 - m] = of_order
        return alm.transpose(2, 0, 1)

    def arrays(self, name: str) -> dict[str, NDArray]:
        """Return the arrays from which `from_arrays` makes these modes again, under keys that start with `name`."""
        return {
            f"{name}_shapes": np.array([table.shape for table in self.tables]),
            f"{name}_tables": np.concatenate([table.ravel() for table in self.tables]),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray], name: str) -> Self:
        """Return the modes that gave these `arrays`."""
        shapes = arrays[f"{name}_shapes"]
        pieces = np.split(arrays[f"{name}_tables"], np.cumsum(shapes.prod(axis=1))[:-1])
        return cls([piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)], int(shapes[0, 2]) - 1)


def over_i(halves: NDArray, axis: int) -> NDArray:
    """Return numbers divided by i, which are held with their real and imaginary parts along an `axis`."""
    real, imaginary = np.moveaxis(halves, axis, 0)
    return np.stack([imaginary, -real], axis=axis)
