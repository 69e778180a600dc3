"""The alm of a batch of float32 maps of any spin on a patch, by matrix products.

An FFT along each ring gives its Fourier modes m. For each m, the sum over rings is then a product with a table of
harmonics, which is computed once for the whole batch. `batched_synthesis` goes the other way.
"""

from collections.abc import Sequence
from itertools import pairwise

import ducc0
import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.legendre import highest_order, lifted_first_degrees, mostly_mirrored
from cmbmaster.sphere.transforms import Patch, alm_size

MAX_BYTES = 128 << 20  # of a batch's alm
_LEAST_BATCH = 8
_MOST_BATCH = 32
_LMAX = range(192, 1000)  # below it the plain transform is as quick, and above it that has threads


def at_once(patch: Patch, lmax: int, rows: int) -> int:
    """Return how many maps to `analyse` together, if each has so many `rows` of alm: 1 if batches gain nothing."""
    theta = patch.rings.theta
    bytes_per_map = 8 * rows * max(alm_size(lmax), lmax * len(theta))
    count = min(_MOST_BATCH, MAX_BYTES // bytes_per_map)
    if lmax not in _LMAX or mostly_mirrored(theta) or count < _LEAST_BATCH:
        return 1
    return count


def analyse(patch: Patch, values: NDArray, lmax: int, spin: int, iterations: int = 0) -> NDArray:
    """Return the alm (batch, n, nalm) that `Patch.analyse_spin` gives for each of a batch of maps.

    Parameters
    ----------
    values
        (batch, n, npix) at the patch's pixels, with no more maps than `at_once` allows. n is 1 for spin 0, and
        otherwise 2.
    iterations
        Jacobi iterations. With any, as with few maps or in double precision, the maps are transformed one by one.
    """
    if len(values) < _LEAST_BATCH or values.dtype != np.float32 or iterations:
        singly = [patch.analyse_spin(single, lmax, spin, iterations) for single in values]
        if len(singly) == 1:
            return singly[0][None]  # with no copy
        return np.array(singly)

    from cmbmaster.sphere import ring_kernels  # Numba is slow to import

    batch, n, _ = values.shape
    theta = patch.rings.theta
    cosine = np.cos(theta)
    orders = np.minimum(lmax, highest_order(lmax, np.sin(theta)) + spin)

    modes = _ring_modes(patch, values, orders)
    if spin:
        modes = _helicity_modes(modes)
    modes = modes.reshape(n, -1, len(theta), 2 * batch)
    norders = modes.shape[1]
    spins = (spin, -spin)[:n]
    starts = [lifted_first_degrees(norders, signed_spin, theta) for signed_spin in spins]

    alm = np.zeros((batch, n, alm_size(lmax)), np.complex64)
    table = np.empty((lmax + 1, len(theta)), np.float32)
    sums = np.empty((n, 2 * batch, lmax + 1), np.float32)
    end = 0  # of this m's coefficients among the alm
    for m in range(norders):
        degrees = lmax + 1 - max(m, spin)
        end += lmax + 1 - m
        for signed_spin, start, of_spin, out in zip(spins, starts, modes, sums, strict=True):
            ring_kernels.tabulate_spin(m, signed_spin, cosine, start[m], table[:degrees])
            np.matmul(of_spin[m].T, table[:degrees].T, out=out[:, :degrees])
        ring_kernels.gather(sums, degrees, end - degrees, alm.view(np.float32))
    return alm


def ring_phases(patch: Patch, orders: NDArray) -> list[NDArray]:
    """Return exp(-i m φ) at the first pixel of each ring, for m from 0 to that ring's entry in `orders`."""
    return [np.exp(-1j * np.arange(mmax + 1) * phi0) for phi0, mmax in zip(patch.rings.phi0, orders, strict=True)]


def sum_along_rings(patch: Patch, columns: NDArray, phases: Sequence[NDArray], modes: NDArray) -> None:
    """Write the Fourier sums of some maps along each ring of a patch to `modes`.

    Parameters
    ----------
    columns
        (npix, n): one map in each column.
    phases
        For each ring, complex64 factors (m,) on its sums, such as `ring_phases` times a weight. Higher m get 0.
    modes
        (m, ring, 2 n), float32: takes the real parts of the n maps, and then the imaginary ones.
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
    """Return the Fourier sums along each ring, weighted by area, as (m, ring, real or imaginary part, n, batch)."""
    batch, n, npix = values.shape
    by_ring = zip(patch.rings.area, ring_phases(patch, orders), strict=True)
    phases = [(area * phase).astype(np.complex64) for area, phase in by_ring]
    modes = np.empty((orders.max() + 1, len(orders), 2 * n * batch), np.float32)
    columns = np.ascontiguousarray(values.transpose(2, 1, 0)).reshape(npix, -1)
    sum_along_rings(patch, columns, phases, modes)
    return modes.reshape(*modes.shape[:2], 2, n, batch)


def _helicity_modes(modes: NDArray) -> NDArray:
    """Turn the `_ring_modes` of Q and U into those of Q + iU and Q - iU: (2, m, ring, real or imaginary, batch)."""
    (q_real, u_real), (q_imaginary, u_imaginary) = np.moveaxis(modes, (2, 3), (0, 1))
    norders, nrings, batch = q_real.shape
    result = np.empty((2, norders, nrings, 2, batch), np.float32)
    for out, combine in zip(result, (np.add, np.subtract), strict=True):
        combine(q_imaginary, u_real, out=out[:, :, 1])
        combine(q_real, -u_imaginary, out=out[:, :, 0])
    return result
