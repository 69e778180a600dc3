"""Wigner's small d functions of spins 0 and 2 at Gauss-Legendre nodes, where sums over 3j symbols become products."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import ducc0
import numpy as np
from numpy.typing import NDArray

ORDERS = ((0, 0), (2, 0), (2, 2), (2, -2))


def gauss_legendre(count: int) -> tuple[NDArray, NDArray]:
    """The cosines (count,) of the nodes, and their weights, which add up to 1. It is exact below degree 2·count."""
    return np.cos(ducc0.misc.GL_thetas(count)), ducc0.misc.GL_weights(count, 1) / (4 * np.pi)


def wigner_runs(cosines: NDArray, edges: Sequence[int], orders: int = len(ORDERS)) -> Iterator[tuple[slice, NDArray]]:
    """For each run of ell between the increasing `edges`: its slice, and d^ell_mn (order, ell, node).

    The orders (m, n) are the first so many of ORDERS.
    """
    functions = _recurrence(cosines, edges[-1], orders)
    for _ in range(edges[0]):
        next(functions)
    for low, high in pairwise(edges):
        run = np.empty((orders, high - low, len(cosines)))
        for index in range(high - low):
            run[:, index] = next(functions)
        yield slice(low, high), run


def _recurrence(x: NDArray, stop: int, orders: int) -> Iterator[NDArray]:
    """d^ell (order, node) for each ell in turn."""
    first = np.zeros((3, len(ORDERS), len(x)))
    first[0, 0], first[1, 0] = 1, x
    first[2] = (3 * x**2 - 1) / 2, np.sqrt(3 / 8) * (1 - x**2), (1 + x) ** 2 / 4, (1 - x) ** 2 / 4
    yield from first[:, :orders]
    older, current = first[1:, :orders]
    m, n = np.array(ORDERS[:orders]).T[..., None]
    ell = np.arange(2.0, stop)[:, None, None]
    below, above = (np.sqrt((each**2 - m**2) * (each**2 - n**2)) / each for each in (ell, ell + 1))
    slopes = (2 * ell + 1) / above
    for slope, offset, fall in zip(slopes, slopes * m * n / (ell * (ell + 1)), below / above, strict=True):
        older, current = current, (slope * x - offset) * current - fall * older
        yield current
