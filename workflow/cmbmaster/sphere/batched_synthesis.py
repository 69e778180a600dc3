"""Synthesis of a batch of float32 temperature maps on a patch.

A transform spends most of its time on the Legendre functions and on planning each ring's FFT. Here both are done once
for the batch, and the sums over ell are matrix products. The functions are computed as needed, one m at a time.
"""

from collections.abc import Callable
from itertools import pairwise

import ducc0
import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.legendre import MAX_DEGREE, highest_order, lifted_diagonal, mostly_mirrored
from cmbmaster.sphere.transforms import Patch

MAX_BYTES = 250 << 20  # of the rings' Fourier modes
# Below these two the plain transform is as quick.
_LEAST_BATCH = 8
_LEAST_LMAX = 256
_ORDERS_AT_ONCE = 32  # whose alm are held


def suits(patch: Patch, lmax: int, batch: int) -> bool:
    """Return whether `synthesise` can make `batch` maps on this patch, and is quicker than `Patch.synthesise`."""
    theta = patch.rings.theta
    fits = _LEAST_LMAX <= lmax <= MAX_DEGREE and 8 * batch * len(theta) * lmax <= MAX_BYTES
    return fits and batch >= _LEAST_BATCH and not mostly_mirrored(theta) and not patch.is_averaged


def synthesise(patch: Patch, lmax: int, batch: int, alm_in: Callable[[slice], NDArray]) -> NDArray:
    """Return the float32 values (npix, batch) of some temperature maps at the patch's pixels.

    `alm_in` takes a slice of the alm, in healpy's order, and returns those of every map as complex64 (batch, length).
    So the whole alm of the batch are never held.
    """
    from cmbmaster.sphere import ring_kernels  # Numba is slow to import

    rings = patch.rings
    values = np.empty((len(patch.pixels), batch), np.float32)
    orders = highest_order(lmax, np.sin(rings.theta))
    modes = _ring_modes(rings.theta, orders, lmax, batch, alm_in)

    bounds = np.searchsorted(patch.positions, [*rings.ringstart.tolist(), rings.npix]).tolist()
    for ring, (lo, hi) in enumerate(pairwise(bounds)):
        length = int(rings.nphi[ring])
        m = np.arange(orders[ring] + 1)
        phases = np.exp(1j * m * (rings.phi0[ring] + np.pi)).astype(np.complex64)  # π for the sign (-1)^m
        folded = np.zeros((length // 2 + 1, batch), np.complex64)
        ring_kernels.fold(modes, ring, phases, length, folded.view(np.float32))

        whole_ring = ducc0.fft.c2r(folded, axes=(0,), lastsize=length, forward=False, nthreads=1)
        along = patch.positions[lo:hi] - int(rings.ringstart[ring])
        np.take(whole_ring, along, axis=0, out=values[lo:hi], mode="clip")  # the default mode would buffer `out`
    return values


def _ring_modes(theta: NDArray, orders: NDArray, lmax: int, batch: int, alm_in: Callable[[slice], NDArray]) -> NDArray:
    """Return the sums over ell as (m, ring, 2 batch): the real parts of the batch, and then the imaginary ones.

    Entries beyond a ring's highest m, which is its entry in `orders`, may be left unset.
    """
    from cmbmaster.sphere import ring_kernels

    every_m = np.arange(orders.max() + 1)
    starts = np.append(0, np.cumsum(lmax + 1 - every_m)).tolist()  # of each m among the alm
    # Below its lowest ell, an order is negligible on every ring.
    lowest_ell = np.searchsorted(highest_order(np.arange(lmax + 1), np.sin(theta).max()), every_m).tolist()
    diagonal = lifted_diagonal(every_m, theta)
    cosine = np.cos(theta)

    modes = np.empty((len(every_m), len(theta), 2 * batch), np.float32)
    table_buffer = np.empty((lmax + 1) * len(theta), np.float32)
    parts_buffer = np.empty((lmax + 1) * 2 * batch, np.float32)
    for m in every_m.tolist():
        if m % _ORDERS_AT_ONCE == 0:
            held = slice(starts[m], starts[min(m + _ORDERS_AT_ONCE, len(every_m))])
            alm = alm_in(held).view(np.float32)

        reached = np.flatnonzero(orders >= m)
        rings = slice(reached[0], reached[-1] + 1)
        degrees = lmax + 1 - lowest_ell[m]
        table = table_buffer[: degrees * (rings.stop - rings.start)].reshape(degrees, -1)
        ring_kernels.tabulate(m, np.arange(lowest_ell[m], lmax + 1), cosine[rings], diagonal[m, rings].copy(), table)

        parts = parts_buffer[: degrees * 2 * batch].reshape(2 * batch, degrees)
        ring_kernels.separate(alm, starts[m + 1] - held.start - degrees, parts)
        np.matmul(table.T, parts.T, out=modes[m, rings])
    return modes
