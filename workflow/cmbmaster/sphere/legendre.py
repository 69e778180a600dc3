"""Where the spherical harmonics matter, and the values from which the batched transforms compute them.

At each order m, Y_lm(θ, 0) follows from its value at the lowest degree by a recurrence in ell, which `ring_kernels`
runs. Near the poles that first value is too small for a float64, though the function grows to matter at higher ell.
So the recurrence works on *lifted* values, which are multiplied by LIFT.
"""

import math

import numpy as np
from numpy.typing import NDArray

MAX_DEGREE = 3000  # starting values reach exp(-ell / e), which LIFT keeps in range up to here
LIFT = 2.0**900
NEGLIGIBLE = 1e-12  # smaller harmonics are set to zero, since subnormal numbers would slow the products


def highest_order(ell: NDArray | int, sin_theta: NDArray | float) -> NDArray:
    """Return the m above which Y_lm is under 1e-9: it dies away like an Airy function past m = ell sin θ.

    `ell` and `sin_theta` are broadcast together.
    """
    return np.minimum(ell, ell * sin_theta + 8 * np.cbrt(ell * sin_theta) + 8).astype(np.int64)


def mostly_mirrored(theta: NDArray) -> bool:
    """Return whether each hemisphere has a quarter or more of the rings at colatitudes `theta`, in radians.

    ducc0's transform is then quicker than a batched one, as it does a ring and its mirror image for the price of one.
    """
    northern = np.sum(theta < np.pi / 2)
    southern = np.sum(theta > np.pi / 2)
    return bool(4 * min(northern, southern) >= len(theta))


def lifted_diagonal(m: NDArray, theta: NDArray) -> NDArray:
    """Return LIFT times |Y_mm(θ, 0)|, as (m, θ), for increasing orders `m` and colatitudes `theta` in radians."""
    k = np.arange(1, m[-1] + 1)
    log_norm = np.cumsum(np.log(np.concatenate([[1 / (4 * np.pi)], 1 + 0.5 / k]))) / 2
    return np.exp(log_norm[m, None] + np.outer(m, np.log(np.sin(theta))) + np.log(LIFT))


def lifted_first_degrees(orders: int, spin: int, theta: NDArray) -> NDArray:
    """Return LIFT times the harmonics of a `spin` at longitude 0 and at their lowest degree, max(m, |spin|).

    The result is (m, θ), for every m below `orders` and for colatitudes `theta` in radians. For spins other than 0 it
    includes the factors that turn the sum and the difference of the two signs of spin into the gradient and the curl.
    """
    m = np.arange(orders)
    ell = np.maximum(m, abs(spin))

    # At its lowest degree a harmonic is one term: a constant times sin^a(θ/2) cos^b(θ/2).
    a = np.abs(m + spin)
    b = np.abs(m - spin)
    log_factorial = np.array([math.lgamma(k + 1) for k in range(2 * ell[-1] + 1)])
    log_norm = (np.log((2 * ell + 1) / (4 * np.pi)) + log_factorial[2 * ell] - log_factorial[a] - log_factorial[b]) / 2
    logs = log_norm[:, None] + np.outer(a, np.log(np.sin(theta / 2))) + np.outer(b, np.log(np.cos(theta / 2)))

    factor = (-1.0) ** np.maximum(m, -spin)
    if spin != 0:
        factor *= -0.5 * (-1) ** min(spin, 0)
    return factor[:, None] * np.exp(logs + np.log(LIFT))
