"""The mode-coupling matrix on the plane, for small patches: eq. A14 of Hivon et al. (2002).

With k3 = |k1 - k2|, that integral over k3 against the paper's singular J is the mean of the window's spectrum W(k3)
over the angle φ between k1 and k2. Spin 2 weights that mean by cos 2φ, cos² 2φ or sin² 2φ. By Graf's addition theorem

    mean of W(k3) cos nφ = 2π ∫ r dr ξ(r) J_n(k1 r) J_n(k2 r),

where ξ is the window's correlation function and J_n a Bessel function. That has no singularity, and is one matrix
product for all k1 and k2. The plane's window is the one whose ξ(r) is the sphere's at an arc r, and k is ell + 1/2.
"""

from collections.abc import Sequence
from functools import cache

import ducc0
import numpy as np
from numpy.typing import NDArray

# For each kind of block, its weight on the angle φ as a sum of cos nφ: the coefficient of each n.
_COSINE_SERIES: tuple[dict[int, float], ...] = (
    {0: 1},  # 1, for TT
    {2: 1},  # cos 2φ, for TE
    {0: 0.5, 4: 0.5},  # cos² 2φ, for EE from EE
    {0: 0.5, 4: -0.5},  # sin² 2φ, for EE from BB
)


def flat_sky_blocks(window_cl: NDArray, lmax: int, kinds: Sequence[int]) -> NDArray:
    """Return the flat-sky blocks (len(kinds), lmax + 1, lmax + 1) of M, each indexed [pseudo ell, sky ell].

    Parameters
    ----------
    window_cl
        The cross-spectrum of two windows from ell 0. It counts as zero beyond its end.
    kinds
        Which blocks are wanted, as `spectra.coupling` numbers them. Only 0 to 3 exist here, as none is of pure B.
    """
    if max(kinds) >= len(_COSINE_SERIES):
        raise ValueError("the flat-sky kernel has no purification")

    nodes = int(np.pi * lmax) + 64  # the integrand reaches a frequency of 4 lmax, over a length of π
    r = np.pi / 2 * (1 + np.cos(ducc0.misc.GL_thetas(nodes)))
    dr = ducc0.misc.GL_weights(nodes, 1) / 4  # ducc0's weights add up to 4π

    spectrum = np.asarray(window_cl[: 2 * lmax + 1], dtype=np.float64)
    series = (2 * np.arange(len(spectrum)) + 1) / (4 * np.pi) * spectrum
    correlation = np.polynomial.legendre.legval(np.cos(r), series)
    measure = r * dr * correlation
    k = np.arange(lmax + 1) + 0.5

    @cache
    def kernel(n: int) -> NDArray:
        """Return the block whose weight is cos nφ."""
        waves = _bessel(n, np.outer(k, r))
        return (waves * measure) @ waves.T * k

    blocks = np.zeros((len(kinds), lmax + 1, lmax + 1))
    for block, kind in zip(blocks, kinds, strict=True):
        for n, coefficient in _COSINE_SERIES[kind].items():
            block += coefficient * kernel(n)
        if kind > 0:  # polarisation starts at ell 2
            block[:2] = 0.0
            block[:, :2] = 0.0
    return blocks


def _bessel(order: int, x: NDArray) -> NDArray:
    """Return J_order(x), by the upward recurrence where that is stable, as it is much faster than SciPy's `jv`."""
    from scipy import special

    if order == 0:
        return special.j0(x)
    lower = special.j0(x)
    value = special.j1(x)
    for n in range(1, order):
        lower, value = value, 2 * n / x * value - lower
    unstable = x < order
    value[unstable] = special.jv(order, x[unstable])
    return value
