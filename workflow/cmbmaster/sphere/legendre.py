"""Tables of normalised associated Legendre functions, so that a batch is transformed by matrix products."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

MAX_DEGREE = 3000  # starting values reach exp(-ell / e), which LIFT keeps in range up to here
LIFT = 2.0**900
_ORDERS_PER_BLOCK = 32
NEGLIGIBLE = 1e-12  # set to zero, since subnormal numbers would slow the products


@dataclass(frozen=True, eq=False)
class Block:
    """The functions for a run of m, as float32 (m, degree, ring), at the degrees and rings that matter."""

    orders: slice
    degrees: slice
    rings: slice
    values: NDArray


def highest_order(ell: NDArray | int, sin_theta: NDArray | float) -> NDArray:
    """The m above which Y_lm is under 1e-9: it dies away like an Airy function past m = ell sin θ.

    `ell` and `sin_theta` are broadcast together.
    """
    return np.minimum(ell, ell * sin_theta + 8 * np.cbrt(ell * sin_theta) + 8).astype(np.int64)


def mostly_mirrored(theta: NDArray) -> bool:
    """Whether the plain transform is the quicker, as it does a ring and its mirror image for the price of one."""
    return bool(4 * min(np.sum(theta < np.pi / 2), np.sum(theta > np.pi / 2)) >= len(theta))


def _layout(theta: NDArray, degrees: NDArray) -> list[tuple[slice, slice, slice]]:
    """The orders, degrees and rings of each block."""
    by_ring = highest_order(degrees[-1], np.sin(theta))
    by_degree = highest_order(degrees, np.sin(theta).max())
    end = int(by_ring.max()) + 1
    layout = []
    for m in range(0, end, _ORDERS_PER_BLOCK):
        rings = np.flatnonzero(by_ring >= m)
        rows = slice(int(np.searchsorted(by_degree, m)), len(degrees))
        layout.append((slice(m, min(m + _ORDERS_PER_BLOCK, end)), rows, slice(rings[0], rings[-1] + 1)))
    return layout


def table_bytes(theta: NDArray, degrees: NDArray) -> int:
    """The size of the `LegendreTable` that these arguments would give."""
    return sum(4 * int(np.prod([axis.stop - axis.start for axis in b])) for b in _layout(theta, degrees))


def lifted_diagonal(m: NDArray, theta: NDArray) -> NDArray:
    """LIFT times Y_mm(θ, 0) without its sign, as (m, θ), for increasing `m` and for `theta` in radians."""
    k = np.arange(1, m[-1] + 1)
    log_norm = np.cumsum(np.log(np.concatenate([[1 / (4 * np.pi)], 1 + 0.5 / k]))) / 2
    return np.exp(log_norm[m, None] + np.outer(m, np.log(np.sin(theta))) + np.log(LIFT))


class LegendreTable:
    """Y_lm(θ, 0), up to the sign (-1)^m, at colatitudes `theta` (nrings,) in radians and increasing `degrees`."""

    def __init__(self, theta: NDArray, degrees: NDArray) -> None:
        from cmbmaster.sphere.ring_kernels import tabulate  # Numba is slow to import

        self.blocks = []
        for orders, rows, rings in _layout(theta, degrees):
            m, cosine = np.arange(orders.start, orders.stop), np.cos(theta[rings])
            values = np.zeros((len(m), rows.stop - rows.start, len(cosine)), np.float32)
            for order, diagonal, table in zip(m.tolist(), lifted_diagonal(m, theta[rings]), values, strict=True):
                tabulate(order, degrees[rows].astype(np.int64), cosine, diagonal, table)
            self.blocks.append(Block(orders, rows, rings, values))
        self.nbytes = sum(block.values.nbytes for block in self.blocks)
