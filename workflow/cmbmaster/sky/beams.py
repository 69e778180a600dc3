"""Beam transfer functions, and the harmonic coefficients of beams that are not round.

A beam's b_lm describe it centred on the north pole with its x axis along longitude 0. They are in healpy's
order with m <= mmax, and a beam of unit integral has b_00 = 1/sqrt(4π).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError

_ACCURACY = 1e-4


@dataclass(frozen=True, eq=False)
class Optics:
    """One distinct beam.

    Attributes
    ----------
    bl
        (nfields, lmax + 1): its round part, times the pixel window.
    blm, mmax
        Its coefficients and their last order, if the sky is sampled at each sample's own position.
    margin_deg
        How far pointing errors can take a sample.
    """

    bl: NDArray
    blm: NDArray | None = None
    mmax: int = 0
    margin_deg: float = 0.0


def gaussian_beam(fwhm_arcmin: float, lmax: int) -> NDArray:
    """The spin-0 and spin-2 transfer functions, (2, lmax + 1)."""
    ell = np.arange(lmax + 1.0)
    spin = np.array([[0], [2]])
    return np.exp(-0.5 * (ell * (ell + 1) - spin**2) * _sigma(fwhm_arcmin) ** 2)


def round_beam_alm(bl: NDArray) -> tuple[NDArray, int]:
    """The b_lm and mmax of the round beam with transfer function `bl`, (lmax + 1,)."""
    return (bl * _y_l0_at_pole(len(bl) - 1)).astype(complex), 0


def round_part(blm: NDArray, lmax: int) -> NDArray:
    """The transfer function (lmax + 1,) of a beam averaged over its orientations. `blm` must end at `lmax`."""
    return blm[: lmax + 1].real / _y_l0_at_pole(lmax)


def elliptical_beam_alm(fwhm_arcmin: float, ellipticity: float, angle_deg: float, lmax: int) -> tuple[NDArray, int]:
    """The b_lm and mmax of an elliptical Gaussian, integrated on the sphere.

    `fwhm_arcmin` is the geometric mean of the two widths and `ellipticity` the major over the minor. The
    major axis is at `angle_deg` from the x axis, in the sense of psi. The moments left out change the
    response to any wave by less than 1e-4 of the response to a uniform sky.
    """
    if not ellipticity >= 1:
        raise InputError(
            f"A beam's ellipticity is its major FWHM over its minor, so it cannot be {ellipticity:g}. "
            "Use 1 for a round beam."
        )
    if ellipticity == 1 or fwhm_arcmin == 0:
        return round_beam_alm(gaussian_beam(fwhm_arcmin, lmax)[0])
    moments = _even_moments(_sigma(fwhm_arcmin), ellipticity, lmax)
    moments /= moments[0, 0] * np.sqrt(4 * np.pi)
    response = 2 * np.abs(moments) / _y_l0_at_pole(lmax)
    from_here_on = np.cumsum(response[::-1], axis=0)[::-1].max(axis=1)
    mmax = 2 * (int(np.count_nonzero(from_here_on > _ACCURACY)) - 1)
    blm = np.zeros((mmax + 1, lmax + 1), complex)
    m = np.arange(mmax + 1)[:, None]
    blm[::2] = moments[: mmax // 2 + 1] * np.exp(-1j * m[::2] * np.radians(angle_deg))
    return blm[np.arange(lmax + 1) >= m], mmax


def _sigma(fwhm_arcmin: float) -> float:
    return float(np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2)))


def _y_l0_at_pole(lmax: int) -> NDArray:
    return np.sqrt((2 * np.arange(lmax + 1) + 1) / (4 * np.pi))


def _even_moments(sigma: float, ellipticity: float, lmax: int) -> NDArray:
    """Unnormalised b_lm for m = 0, 2, 4... of a beam with its major axis along x, (nm, lmax + 1)."""
    decay = (ellipticity - 1) / (ellipticity + 1)  # of the largest b_lm, from one even m to the next
    count = int(np.log(_ACCURACY / 100) / np.log(decay)) + 2
    m = 2 * np.arange(min(count, lmax // 2 + 1))
    radius = min(np.pi, 7 * sigma * np.sqrt(ellipticity))
    bandwidth = min(lmax, int(8 * np.sqrt(ellipticity) / sigma))  # above it the b_lm are below 1e-13
    nodes, weights = np.polynomial.legendre.leggauss(32 + int(8 * ellipticity + bandwidth * radius / 2))
    theta = radius * (nodes + 1) / 2
    phi = np.linspace(0, np.pi, 4 * count, endpoint=False)[:, None]
    shape = np.cos(phi) ** 2 / ellipticity + np.sin(phi) ** 2 * ellipticity
    rings = np.fft.rfft(np.exp(-0.5 * shape * (theta / sigma) ** 2), axis=0).real[: len(m)]
    moments = np.zeros((len(m), lmax + 1))
    moments[:, : bandwidth + 1] = _legendre_sums(rings * weights * np.sin(theta), theta, m, bandwidth)
    return moments


def _legendre_sums(rings: NDArray, theta: NDArray, m: NDArray, lmax: int) -> NDArray:
    """The sum over theta of rings[m, theta] Y_lm(theta, 0), (nm, lmax + 1), by recursion in l for even m."""
    sums = np.zeros((len(m), lmax + 1))
    previous, current = np.zeros_like(rings), np.zeros_like(rings)
    cos, sectoral = np.cos(theta), np.full_like(theta, 1 / np.sqrt(4 * np.pi))
    step = np.zeros((len(m), 1))
    for ell in range(lmax + 1):
        current[m == ell] = sectoral
        sums[:, ell] = np.sum(rings * current, axis=1)
        next_step = np.sqrt(np.maximum((ell + 1) ** 2 - m**2, 1) / (4 * (ell + 1) ** 2 - 1))[:, None]
        previous, current, step = current, (cos * current - step * previous) / next_step, next_step
        sectoral = sectoral * np.sin(theta) * np.sqrt((2 * ell + 3) / (2 * ell + 2))
    return sums
