"""The frame in which a patch lies round the pole, and the rotation of alm into it."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.pixelisation import Pixelisation

_SAMPLE = 4000  # pixels, from which the axis is chosen
_STEPS = 300  # towards the centre of the smallest cap, which is then known to about a hundredth of its radius


def best_axis(pixelisation: Pixelisation, pixels: NDArray) -> NDArray:
    """Return the pole (3,) about which the `pixels` fill the smallest cap or belt that is easily found."""
    points = pixelisation.centres(pixels[:: max(1, len(pixels) // _SAMPLE)])
    centre = points[0]
    for step in range(_STEPS):  # Bădoiu & Clarkson's walk towards the farthest point
        centre = centre + (points[np.argmin(points @ centre)] - centre) / (step + 2)

    principal = np.linalg.eigh(np.cov(points.T, bias=True))[1].T
    candidates = np.array([[0.0, 0.0, 1.0], centre / max(float(np.linalg.norm(centre)), 1e-300), *principal])
    candidates = candidates[np.linalg.norm(candidates, axis=1) > 0.5]
    return np.asarray(candidates[np.argmin(np.ptp(points @ candidates.T, axis=0))])


def belt(pixelisation: Pixelisation, pixels: NDArray, axis: NDArray) -> tuple[float, float]:
    """Return the least and the greatest angle in radians from an `axis` (3,) to the `pixels`, with some to spare."""
    angles = np.arccos(np.clip(pixelisation.centres(pixels) @ axis, -1, 1))
    spare = pixelisation.pixel_rad / 4
    return max(float(angles.min()) - spare, 0.0), min(float(angles.max()) + spare, math.pi)


def belt_fraction(pixelisation: Pixelisation, pixels: NDArray) -> float:
    """Return the fraction of the sphere in the belt that holds the `pixels`, about their `best_axis`."""
    near, far = belt(pixelisation, pixels, best_axis(pixelisation, pixels))
    return (math.cos(near) - math.cos(far)) / 2


class Rotation:
    """Turns alm into the frame whose pole is an `axis` (3,), and keeps their first so many `orders` m there."""

    def __init__(self, axis: NDArray, lmax: int, orders: int) -> None:
        self._orders = orders
        m = np.arange(lmax + 1)
        self._offsets = m * (2 * lmax + 1 - m) // 2
        phases = np.exp(1j * m * math.atan2(axis[1], axis[0]))
        self._phases = np.repeat(phases, lmax + 1 - m).astype(np.complex64)

        # A tilt about the y axis keeps real and imaginary parts apart. Each m stands for -m too.
        root = np.where(m > 0, math.sqrt(2), 1)
        self._tilts = []
        for ell, wigner in enumerate(_wigner_matrices(math.atan2(math.hypot(*axis[:2]), axis[2]), lmax, orders)):
            positive = wigner[:, ell:]
            negative = wigner[:, ell::-1] * (-1.0) ** m[: ell + 1] * (m[: ell + 1] > 0)
            tilts = np.array([positive + negative, positive - negative]) * root[: len(wigner), None]
            tilts[np.abs(tilts) < 1e-12] = 0  # subnormal numbers would slow the products
            self._tilts.append(tilts.astype(np.float32))

    def __call__(self, alm: NDArray) -> NDArray:
        """Return the float32 values (m, ell, half, n) of complex64 `alm` (n, nalm).

        The halves are the real and the imaginary part, times √2 where m > 0, so that each has the variance C_ell.
        """
        alm = alm * self._phases
        values = np.zeros((self._orders, len(self._tilts), 2, len(alm)), np.float32)
        for ell, tilts in enumerate(self._tilts):
            of_degree = alm.take(self._offsets[: ell + 1] + ell, axis=1)
            for half, source in enumerate((of_degree.real, of_degree.imag)):
                np.matmul(tilts[half], np.ascontiguousarray(source).T, out=values[: tilts.shape[1], ell, half])
        return values


def _wigner_matrices(angle: float, lmax: int, orders: int) -> Iterator[NDArray]:
    """Yield d^ell_mn(angle) as (n, m) for each ell, with m from -ell to ell, and n from 0 to ell but below `orders`."""
    m = np.arange(-lmax, lmax + 1)
    n = np.arange(orders)[:, None]

    # At its lowest degree, max(|m|, n), each function is a single term.
    a, b = np.abs(m - n), np.abs(m + n)
    log_factorial = np.array([math.lgamma(k + 1) for k in range(2 * lmax + 1)])
    log_sine, log_cosine = np.log(np.maximum([math.sin(angle / 2), math.cos(angle / 2)], 1e-300))
    logs = (log_factorial[a + b] - log_factorial[a] - log_factorial[b]) / 2 + a * log_sine + b * log_cosine
    first = np.where(m > n, (-1.0) ** a, 1) * np.exp(logs)

    older, current = np.zeros((2, orders, len(m)))
    for ell in range(lmax + 1):
        rows, columns = slice(ell + 1), slice(lmax - ell, lmax + ell + 1)
        for edge in (np.s_[rows, lmax - ell], np.s_[rows, lmax + ell], np.s_[ell : ell + 1, columns]):
            current[edge] = first[edge]
        yield current[rows, columns]

        own_n, own_m = n[rows], m[columns]
        below = np.sqrt(ell**2 - own_n**2) * np.sqrt(ell**2 - own_m**2) / max(ell, 1)
        above = np.sqrt((ell + 1) ** 2 - own_n**2) * np.sqrt((ell + 1) ** 2 - own_m**2) / (ell + 1)
        slope = (2 * ell + 1) * (math.cos(angle) - own_n * own_m / max(ell * (ell + 1), 1))
        older[rows, columns] = (slope * current[rows, columns] - below * older[rows, columns]) / above
        older, current = current, older
