"""Synthesis of a batch of float32 temperature maps on a patch.

A transform spends most of its time on the Legendre functions and on planning each ring's FFT. Here the batch shares
both, and the sums over ell are matrix products. The functions are computed as they are needed, one m at a time.
"""

from collections.abc import Callable
from itertools import pairwise

import ducc0
import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.legendre import MAX_DEGREE, highest_order, lifted_diagonal, mostly_mirrored
from cmbmaster.sphere.transforms import Patch

MAX_BYTES = 250 << 20  # of the rings' Fourier modes
_LEAST_BATCH, _LEAST_LMAX = 8, 256  # below these the plain transform is as quick
_ORDERS_AT_ONCE = 32


def suits(patch: Patch, lmax: int, batch: int) -> bool:
    """Whether this is the quicker way."""
    theta = patch.rings.theta
    fits = _LEAST_LMAX <= lmax <= MAX_DEGREE and 8 * batch * len(theta) * lmax <= MAX_BYTES
    return fits and batch >= _LEAST_BATCH and not mostly_mirrored(theta) and not patch.is_averaged


def synthesise(patch: Patch, lmax: int, batch: int, alm_in: Callable[[slice], NDArray]) -> NDArray:
    """The values (npix, batch). `alm_in` gives a stretch of the complex64 alm, as (batch, stretch)."""
    from cmbmaster.sphere import ring_kernels  # Numba is slow to import

    rings, values = patch.rings, np.empty((len(patch.pixels), batch), np.float32)
    orders = highest_order(lmax, np.sin(rings.theta))
    modes = _ring_modes(rings.theta, orders, lmax, batch, alm_in)
    bounds = np.searchsorted(patch.positions, [*rings.ringstart.tolist(), rings.npix]).tolist()
    for ring, (lo, hi) in enumerate(pairwise(bounds)):
        length, m = int(rings.nphi[ring]), np.arange(orders[ring] + 1)
        phases = np.exp(1j * m * (rings.phi0[ring] + np.pi)).astype(np.complex64)  # π for the sign (-1)^m
        folded = np.zeros((length // 2 + 1, batch), np.complex64)
        ring_kernels.fold(modes, ring, phases, length, folded.view(np.float32))
        around = ducc0.fft.c2r(folded, axes=(0,), lastsize=length, forward=False, nthreads=1)
        np.take(around, patch.positions[lo:hi] - int(rings.ringstart[ring]), axis=0, out=values[lo:hi], mode="clip")
    return values


def _ring_modes(theta: NDArray, orders: NDArray, lmax: int, batch: int, alm_in: Callable[[slice], NDArray]) -> NDArray:
    """The sums over ell as (m, ring, real or imaginary part, batch), up to each ring's highest order."""
    from cmbmaster.sphere import ring_kernels

    every = np.arange(orders.max() + 1)
    starts = np.append(0, np.cumsum(lmax + 1 - every)).tolist()
    lowest = np.searchsorted(highest_order(np.arange(lmax + 1), np.sin(theta).max()), every).tolist()
    diagonal, cosine = lifted_diagonal(every, theta), np.cos(theta)
    modes = np.empty((len(every), len(theta), 2 * batch), np.float32)
    tables, planes = np.empty((lmax + 1) * len(theta), np.float32), np.empty((lmax + 1) * 2 * batch, np.float32)
    for m in every.tolist():
        if m % _ORDERS_AT_ONCE == 0:
            held = slice(starts[m], starts[min(m + _ORDERS_AT_ONCE, len(every))])
            alm = alm_in(held).view(np.float32)
        wanted, degrees = np.flatnonzero(orders >= m), lmax + 1 - lowest[m]
        rings = slice(wanted[0], wanted[-1] + 1)
        table = tables[: degrees * (rings.stop - rings.start)].reshape(degrees, -1)
        ring_kernels.tabulate(m, np.arange(lowest[m], lmax + 1), cosine[rings], diagonal[m, rings].copy(), table)
        parts = planes[: degrees * 2 * batch].reshape(2 * batch, degrees)
        ring_kernels.separate(alm, starts[m + 1] - held.start - degrees, parts)
        np.matmul(table.T, parts.T, out=modes[m, rings])
    return modes
