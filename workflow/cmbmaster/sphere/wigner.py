"""Wigner's small d functions of spins 0 and 2 at Gauss-Legendre nodes, where sums over 3j symbols become products."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import ducc0
import numpy as np
from numpy.typing import NDArray

ORDERS = ((0, 0), (2, 0), (2, 2), (2, -2))  # the (m, n) of d^ell_mn, along every `order` axis


def gauss_legendre(count: int) -> tuple[NDArray, NDArray]:
    """Return the cosines (count,) of the nodes of a Gauss-Legendre rule, and their weights, which add up to 1.

    The rule gives the exact mean over [-1, 1] of any polynomial of degree below 2·count.
    """
    return np.cos(ducc0.misc.GL_thetas(count)), ducc0.misc.GL_weights(count, 1) / (4 * np.pi)


def wigner_runs(cosines: NDArray, edges: Sequence[int], orders: int = len(ORDERS)) -> Iterator[tuple[slice, NDArray]]:
    """Yield the Wigner functions one run of multipoles at a time, so that they are never all held.

    Parameters
    ----------
    cosines
        (node,): the cosines of the angles.
    edges
        Increasing multipoles. A run goes from one of them to just before the next.
    orders
        How many of ORDERS are wanted, from the first.

    Yields
    ------
    tuple
        The run as a slice of ell, and d^ell_mn as (order, ell, node).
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
    """Yield d^ell (order, node) at the cosines `x`, for each ell from 0 to `stop`."""
    # Closed forms up to ell 2, where the functions of spin 2 start.
    first = np.zeros((3, len(ORDERS), len(x)))
    first[0, 0] = 1
    first[1, 0] = x
    first[2] = (3 * x**2 - 1) / 2, np.sqrt(3 / 8) * (1 - x**2), (1 + x) ** 2 / 4, (1 - x) ** 2 / 4
    yield from first[:, :orders]

    # From there on, d^(ell+1) = (slope x - offset) d^ell - fall d^(ell-1).
    m, n = np.array(ORDERS[:orders]).T[..., None]
    ell = np.arange(2.0, stop)[:, None, None]
    below = np.sqrt((ell**2 - m**2) * (ell**2 - n**2)) / ell
    above = np.sqrt(((ell + 1) ** 2 - m**2) * ((ell + 1) ** 2 - n**2)) / (ell + 1)
    slopes = (2 * ell + 1) / above
    offsets = slopes * m * n / (ell * (ell + 1))
    falls = below / above

    older, current = first[1:, :orders]
    for slope, offset, fall in zip(slopes, offsets, falls, strict=True):
        older, current = current, (slope * x - offset) * current - fall * older
        yield current
