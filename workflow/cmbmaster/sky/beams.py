"""Beam transfer functions, and the harmonic coefficients of beams that are not round.

A round beam multiplies the sky's alm by its transfer function b_l, the B_l of Hivon et al. (2002). Any beam has
coefficients b_lm, which describe it centred on the north pole with its x axis along longitude 0. They are in healpy's
order with m <= mmax, and a beam of unit integral has b_00 = 1/sqrt(4π).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError

_ACCURACY = 1e-4  # of an elliptical beam's response to any wave, relative to its response to a uniform sky


@dataclass(frozen=True, eq=False)
class Optics:
    """One of a run's distinct beams, with all that is needed to simulate the sky through it.

    Attributes
    ----------
    bl
        (nfields, lmax + 1): the transfer function of the beam's round part, times the pixel window.
    blm, mmax
        The beam's coefficients and their last order, if the sky is convolved at each sample's own position. Otherwise
        `blm` is None, and the samples are read from a map smoothed by `bl`.
    margin_deg
        How far pointing errors can take a sample from its recorded position.
    """

    bl: NDArray
    blm: NDArray | None = None
    mmax: int = 0
    margin_deg: float = 0.0


def gaussian_beam(fwhm_arcmin: float, lmax: int) -> NDArray:
    """Return a Gaussian beam's transfer functions exp(-(l(l+1) - s²) σ²/2), (2, lmax + 1), for spins s of 0 and 2."""
    ell = np.arange(lmax + 1.0)
    spin = np.array([[0], [2]])
    return np.exp(-0.5 * (ell * (ell + 1) - spin**2) * _sigma_rad(fwhm_arcmin) ** 2)


def round_beam_alm(bl: NDArray) -> tuple[NDArray, int]:
    """Return the b_lm, and their mmax of 0, of the round beam with the transfer function `bl` (lmax + 1,)."""
    return (bl * _y_l0_at_pole(len(bl) - 1)).astype(complex), 0


def round_part(blm: NDArray, lmax: int) -> NDArray:
    """Return the transfer function (lmax + 1,) of a beam averaged over its orientations. `blm` must end at `lmax`."""
    return blm[: lmax + 1].real / _y_l0_at_pole(lmax)


def elliptical_beam_alm(fwhm_arcmin: float, ellipticity: float, angle_deg: float, lmax: int) -> tuple[NDArray, int]:
    """Return the b_lm and the mmax of an elliptical Gaussian beam, integrated on the sphere.

    The orders beyond mmax change the response to any wave by less than 1e-4 of the response to a uniform sky.

    Parameters
    ----------
    fwhm_arcmin
        The geometric mean of the major and the minor width.
    ellipticity
        The major width over the minor: 1 or more.
    angle_deg
        From the x axis to the major axis, in the sense of psi.
    """
    if not ellipticity >= 1:
        raise InputError(
            f"A beam's ellipticity is its major FWHM over its minor, so it cannot be {ellipticity:g}. "
            "Use 1 for a round beam."
        )
    if ellipticity == 1 or fwhm_arcmin == 0:
        return round_beam_alm(gaussian_beam(fwhm_arcmin, lmax)[0])

    moments = _even_moments(_sigma_rad(fwhm_arcmin), ellipticity, lmax)
    moments /= moments[0, 0] * np.sqrt(4 * np.pi)

    # Keep each order that matters, at some ell, when it is taken together with all the higher ones.
    response = 2 * np.abs(moments) / _y_l0_at_pole(lmax)
    tail_response = np.cumsum(response[::-1], axis=0)[::-1].max(axis=1)
    mmax = 2 * (int(np.count_nonzero(tail_response > _ACCURACY)) - 1)

    blm = np.zeros((mmax + 1, lmax + 1), complex)
    m = np.arange(mmax + 1)[:, None]
    blm[::2] = moments[: mmax // 2 + 1] * np.exp(-1j * m[::2] * np.radians(angle_deg))
    return blm[np.arange(lmax + 1) >= m], mmax


def _sigma_rad(fwhm_arcmin: float) -> float:
    """Return the rms width, in radians, of a Gaussian with this full width at half maximum."""
    return float(np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2)))


def _y_l0_at_pole(lmax: int) -> NDArray:
    """Return Y_l0 (lmax + 1,) at the north pole, which is the ratio of a round beam's b_l0 to its b_l."""
    return np.sqrt((2 * np.arange(lmax + 1) + 1) / (4 * np.pi))


def _even_moments(sigma: float, ellipticity: float, lmax: int) -> NDArray:
    """Return unnormalised b_lm (m / 2, lmax + 1) of an ellipse with its major axis along x. Odd m have none.

    `sigma` is the geometric mean of the two rms widths, in radians.
    """
    decay = (ellipticity - 1) / (ellipticity + 1)  # of the largest b_lm, from one even m to the next
    count = int(np.log(_ACCURACY / 100) / np.log(decay)) + 2
    m = 2 * np.arange(min(count, lmax // 2 + 1))
    bandwidth = min(lmax, int(8 * np.sqrt(ellipticity) / sigma))  # above it the b_lm are below 1e-13

    # The beam is sampled on rings at Gauss-Legendre nodes. Half of each ring is enough, as the other half repeats it.
    radius = min(np.pi, 7 * sigma * np.sqrt(ellipticity))
    nodes, weights = np.polynomial.legendre.leggauss(32 + int(8 * ellipticity + bandwidth * radius / 2))
    theta = radius * (nodes + 1) / 2
    phi = np.linspace(0, np.pi, 4 * count, endpoint=False)[:, None]
    steepness = np.cos(phi) ** 2 / ellipticity + np.sin(phi) ** 2 * ellipticity
    beam = np.exp(-0.5 * steepness * (theta / sigma) ** 2)

    ring_modes = np.fft.rfft(beam, axis=0).real[: len(m)]
    moments = np.zeros((len(m), lmax + 1))
    moments[:, : bandwidth + 1] = _legendre_sums(ring_modes * weights * np.sin(theta), theta, m, bandwidth)
    return moments


def _legendre_sums(ring_modes: NDArray, theta: NDArray, m: NDArray, lmax: int) -> NDArray:
    """Return the sum over θ of `ring_modes` (m, θ) times Y_lm(θ, 0), as (m, lmax + 1), for even orders `m`."""
    sums = np.zeros((len(m), lmax + 1))
    cos = np.cos(theta)

    # Each order joins the upward recurrence in ell at ell = m, where its harmonic is the sectoral one, Y_mm.
    previous = np.zeros_like(ring_modes)
    current = np.zeros_like(ring_modes)
    sectoral = np.full_like(theta, 1 / np.sqrt(4 * np.pi))
    step = np.zeros((len(m), 1))
    for ell in range(lmax + 1):
        current[m == ell] = sectoral
        sums[:, ell] = np.sum(ring_modes * current, axis=1)

        next_step = np.sqrt(np.maximum((ell + 1) ** 2 - m**2, 1) / (4 * (ell + 1) ** 2 - 1))[:, None]
        previous, current = current, (cos * current - step * previous) / next_step
        step = next_step
        sectoral = sectoral * np.sin(theta) * np.sqrt((2 * ell + 3) / (2 * ell + 2))
    return sums
