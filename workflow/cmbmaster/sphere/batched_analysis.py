"""The alm of a batch of float32 maps of any spin on a patch, by matrix products: see `batched_synthesis`."""

import math
from collections.abc import Sequence
from itertools import pairwise

import ducc0
import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.legendre import LIFT, highest_order, mostly_mirrored
from cmbmaster.sphere.transforms import Patch, alm_size

MAX_BYTES = 128 << 20  # of a batch's alm
_LEAST_BATCH, _MOST_BATCH = 8, 32
_LMAX = range(192, 1000)  # below it the plain transform is as quick, and above it that has threads


def at_once(patch: Patch, lmax: int, rows: int) -> int:
    """How many maps to analyse together, if each has so many `rows` of alm. It is 1 if the plain way is quicker."""
    theta = patch.rings.theta
    count = min(_MOST_BATCH, MAX_BYTES // (8 * rows * max(alm_size(lmax), lmax * len(theta))))
    return count if lmax in _LMAX and not mostly_mirrored(theta) and count >= _LEAST_BATCH else 1


def analyse(patch: Patch, values: NDArray, lmax: int, spin: int, iterations: int = 0) -> NDArray:
    """As `Patch.analyse_spin`, for values (batch, n, npix), where the batch is at most `at_once`."""
    if len(values) < _LEAST_BATCH or values.dtype != np.float32 or iterations:
        singly = [patch.analyse_spin(one, lmax, spin, iterations) for one in values]
        return singly[0][None] if len(singly) == 1 else np.array(singly)
    from cmbmaster.sphere import ring_kernels  # Numba is slow to import

    (batch, n, _), theta = values.shape, patch.rings.theta
    orders = np.minimum(lmax, highest_order(lmax, np.sin(theta)) + spin)
    modes, cosine = _ring_modes(patch, values, orders), np.cos(theta)
    if spin:  # those of Q + iU and of Q - iU
        (q_real, u_real), (q_imaginary, u_imaginary) = np.moveaxis(modes, (2, 3), (0, 1))
        modes = np.empty((2, *q_real.shape[:2], 2, batch), np.float32)
        for turned, sign in zip(modes, (np.add, np.subtract), strict=True):
            sign(q_imaginary, u_real, out=turned[:, :, 1])
            sign(q_real, -u_imaginary, out=turned[:, :, 0])
    modes, spins = modes.reshape(n, -1, len(theta), 2 * batch), (spin, -spin)[:n]
    firsts = [_first_degrees(modes.shape[1], each, theta) for each in spins]
    alm, end = np.zeros((batch, n, alm_size(lmax)), np.complex64), 0
    table, sums = np.empty((lmax + 1, len(theta)), np.float32), np.empty((n, 2 * batch, lmax + 1), np.float32)
    for m in range(modes.shape[1]):
        degrees, end = lmax + 1 - max(m, spin), end + lmax + 1 - m
        for each, first, turned, out in zip(spins, firsts, modes, sums, strict=True):
            ring_kernels.tabulate_spin(m, each, cosine, first[m], table[:degrees])
            np.matmul(turned[m].T, table[:degrees].T, out=out[:, :degrees])
        ring_kernels.gather(sums, degrees, end - degrees, alm.view(np.float32))
    return alm


def ring_phases(patch: Patch, orders: NDArray) -> list[NDArray]:
    """For each ring, exp(-i m φ) at its first pixel, for m up to its entry in `orders`."""
    return [np.exp(-1j * np.arange(mmax + 1) * phi0) for phi0, mmax in zip(patch.rings.phi0, orders, strict=True)]


def sum_along_rings(patch: Patch, columns: NDArray, phases: Sequence[NDArray], modes: NDArray) -> None:
    """Write the Fourier sums of `columns` (npix, n), times each ring's complex64 `phases`, to `modes` (m, ring, 2 n).

    The real parts come first, and then the imaginary ones.
    """
    from cmbmaster.sphere.ring_kernels import unfold  # Numba is slow to import

    rings = patch.rings
    bounds = np.searchsorted(patch.positions, [*rings.ringstart.tolist(), rings.npix]).tolist()
    for index, (lo, hi) in enumerate(pairwise(bounds)):
        ring = np.zeros((int(rings.nphi[index]), columns.shape[1]), np.float32)
        ring[patch.positions[lo:hi] - int(rings.ringstart[index])] = columns[lo:hi]
        sums = np.ascontiguousarray(ducc0.fft.r2c(ring, axes=(0,), nthreads=1))
        unfold(sums.view(np.float32), len(ring), phases[index], modes, index)


def _ring_modes(patch: Patch, values: NDArray, orders: NDArray) -> NDArray:
    """The Fourier sums by area along each ring, as (m, ring, real or imaginary part, n, batch)."""
    batch, n, npix = values.shape
    by_ring = zip(patch.rings.area, ring_phases(patch, orders), strict=True)
    phases = [(area * each).astype(np.complex64) for area, each in by_ring]
    modes = np.empty((orders.max() + 1, len(orders), 2 * n * batch), np.float32)
    sum_along_rings(patch, np.ascontiguousarray(values.transpose(2, 1, 0)).reshape(npix, -1), phases, modes)
    return modes.reshape(*modes.shape[:2], 2, n, batch)


def _first_degrees(orders: int, spin: int, theta: NDArray) -> NDArray:
    """LIFT times the harmonics (m, θ) of this `spin` at longitude 0 and their lowest degree, max(m, |spin|).

    Those of spins other than 0 have the factors that turn their sum and difference into the gradient and the curl.
    """
    m = np.arange(orders)
    a, b, ell = np.abs(m + spin), np.abs(m - spin), np.maximum(m, abs(spin))
    log_factorial = np.array([math.lgamma(k + 1) for k in range(2 * ell[-1] + 1)])
    norm = (np.log((2 * ell + 1) / (4 * np.pi)) + log_factorial[2 * ell] - log_factorial[a] - log_factorial[b]) / 2
    logs = norm[:, None] + np.outer(a, np.log(np.sin(theta / 2))) + np.outer(b, np.log(np.cos(theta / 2)))
    sign = (-1.0) ** np.maximum(m, -spin) * (1 if spin == 0 else -0.5 * (-1) ** min(spin, 0))
    return sign[:, None] * np.exp(logs + np.log(LIFT))
