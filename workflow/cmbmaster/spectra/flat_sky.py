"""The mode-coupling kernel on the plane (`eq:kernel_plane`), for small patches.

With k3 = |k1 - k2|, the integral over k3 against the singular J is the mean of W(k3) over the angle φ
between k1 and k2, and spin 2 weights that mean by cos 2φ, cos² 2φ or sin² 2φ. By Graf's addition theorem

    mean of W(k3) cos nφ = 2π ∫ r dr ξ(r) J_n(k1 r) J_n(k2 r),

where ξ is the window's correlation function. That has no singularity, and is one matrix product for all
k1 and k2. The plane's window is the one whose ξ(r) is the sphere's at an arc r, and k is ell + 1/2.
"""

from collections.abc import Sequence
from functools import cache

import ducc0
import numpy as np
from numpy.typing import NDArray

_ORDERS: tuple[dict[int, float], ...] = (
    {0: 1},
    {2: 1},
    {0: 0.5, 4: 0.5},
    {0: 0.5, 4: -0.5},
)  # n, and its weight, in each kind


def _bessel(order: int, x: NDArray) -> NDArray:
    """J_order(x), by the much faster upward recurrence where that is stable."""
    from scipy import special

    if order == 0:
        return special.j0(x)
    lower, value = special.j0(x), special.j1(x)
    for n in range(1, order):
        lower, value = value, 2 * n / x * value - lower
    value[x < order] = special.jv(order, x[x < order])
    return value


def flat_sky_blocks(window_cl: NDArray, lmax: int, kinds: Sequence[int]) -> NDArray:
    """The flat-sky counterpart of `coupling.coupling_blocks`, with the same arguments. It has no pure kinds."""
    if max(kinds) >= len(_ORDERS):
        raise ValueError("the flat-sky kernel has no purification")
    spectrum = np.asarray(window_cl[: 2 * lmax + 1], dtype=np.float64)
    nodes = int(np.pi * lmax) + 64  # the integrand reaches a frequency of 4 lmax, over a length of π
    r = np.pi / 2 * (1 + np.cos(ducc0.misc.GL_thetas(nodes)))
    dr = ducc0.misc.GL_weights(nodes, 1) / 4  # ducc0's weights add up to 4π
    series = (2 * np.arange(len(spectrum)) + 1) / (4 * np.pi) * spectrum
    measure = r * dr * np.polynomial.legendre.legval(np.cos(r), series)
    k = np.arange(lmax + 1) + 0.5

    @cache
    def kernel(order: int) -> NDArray:
        waves = _bessel(order, np.outer(k, r))
        return (waves * measure) @ waves.T * k

    blocks = np.zeros((len(kinds), lmax + 1, lmax + 1))
    for block, kind in zip(blocks, kinds, strict=True):
        for order, weight in _ORDERS[kind].items():
            block += weight * kernel(order)
        if kind:
            block[:2] = block[:, :2] = 0.0
    return blocks
