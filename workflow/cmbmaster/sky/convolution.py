"""The sky seen through a beam of any shape, at any position and orientation.

The convolved sky is a short Fourier series in psi. Its term of order m is a field of spin m for temperature
and of spin m + 2 for polarisation. ducc0 puts these fields on a grid and interpolates in all three angles.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ducc0 import totalconvolve
from numpy.typing import NDArray

from cmbmaster.errors import InputError

_OVERSAMPLING = 1.5
_WHOLE_SKY = (-90.0, 90.0)


class ConvolvedSky:
    """One sky convolved with one beam: built once, then sampled segment by segment.

    `alm` is the unsmoothed T or TEB sky, (ncomp, nalm). It sets the precision, which is about 1e-4 of the rms
    for complex64 and 1e-7 for complex128. `blm` is the intensity beam, as in `sky.beams`. The polarised beam
    is co-polar with the same shape, to about 2σ² for a width of σ radians (1e-3 for a FWHM of 3°).
    Memory is in proportion to `lat_range_deg`, which must hold all the samples.
    """

    def __init__(
        self, alm: NDArray, blm: NDArray, lmax: int, mmax: int, *, lat_range_deg: tuple[float, float] = _WHOLE_SKY
    ) -> None:
        _check_shapes(alm, blm, lmax, mmax)
        single = alm.dtype == np.complex64
        alm = np.ascontiguousarray(alm, np.complex64 if single else np.complex128)
        beam = np.zeros((mmax + 1, lmax + 1), complex)
        beam[np.arange(lmax + 1) >= np.arange(mmax + 1)[:, None]] = blm
        # A beam that half a turn leaves unchanged has no odd moments: its series is in 2 psi, half as long.
        self._stride = 1 if beam[1::2].any() else 2
        self._round = mmax == 0
        self._lat_range_deg = lat_range_deg
        self._plan = _plan(lmax, mmax // self._stride, single)
        self._rows = _rows(self._plan, lat_range_deg)
        shape = (len(alm), self._plan.Npsi(), self._rows.stop - self._rows.start, self._plan.Nphi())
        self._cubes = np.zeros(shape, alm.real.dtype)
        fields = _SpinFields(lmax, min(mmax + 2, lmax), single, self._rows)
        for order, m in enumerate(range(0, mmax + 1, self._stride)):
            self._add_term(0, order, fields(alm[:1], beam[m], m))
            if len(alm) == 3:
                self._add_polarised_terms(fields, alm[1:], beam[m], m)
        for cube in self._cubes:
            self._plan.prepPsi(cube)

    def sample(self, lon_deg: NDArray, lat_deg: NDArray, psi_deg: NDArray | None) -> NDArray:
        """T, or T, Q and U in the sky's local basis, (ncomp, n), at positions (n,) with the beam's x axis at psi.

        A round beam needs no `psi_deg`.
        """
        if psi_deg is None and not self._round:
            raise InputError(
                "The beam is not round, so its orientation is needed, but the samples have no psi_deg. "
                "Add psi_deg to the data, or use a round beam."
            )
        lon, lat = np.asarray(lon_deg, float), np.asarray(lat_deg, float)
        psi = np.zeros(len(lon)) if self._round else self._stride * np.asarray(psi_deg, float)
        low, high = self._lat_range_deg
        if not np.all((lat >= low) & (lat <= high) & np.isfinite(lon + psi)):
            raise InputError(
                f"Some pointing is not finite, or is outside latitudes {low:g}° to {high:g}°, where the sky "
                "was convolved. Leave those samples out."
            )
        angles = [np.radians(a).astype(self._cubes.dtype) for a in (90 - lat, lon % 360, psi % 360)]
        signal = np.empty((len(self._cubes), len(lon)), self._cubes.dtype)
        if len(lon):
            for cube, row in zip(self._cubes, signal, strict=True):
                self._plan.interpol(cube, self._rows.start, 0, *angles, row)
        return signal

    def _add_term(self, component: int, order: int, field: NDArray) -> None:
        """Add field exp(-i m psi) and, unless m is 0, its conjugate."""
        if order == 0:
            self._cubes[component, 0] += field.real
        else:
            self._cubes[component, 2 * order - 1] += field.real
            self._cubes[component, 2 * order] += field.imag

    def _add_polarised_terms(self, fields: "_SpinFields", eb: NDArray, moment: NDArray, m: int) -> None:
        """Add the terms of orders m and -m of Q + iU."""
        raised, lowered = _copolar_factors(len(moment) - 1, m)
        order = m // self._stride
        field = fields(eb, -raised * moment, 2 + m)
        if m:
            field /= 2
        self._add_term(1, order, field)
        self._add_term(2, order, -1j * field)
        if m:
            field = fields(eb, -((-1) ** m) * lowered * moment.conj() / 2, 2 - m).conj()
            self._add_term(1, order, field)
            self._add_term(2, order, 1j * field)


class _SpinFields:
    """Synthesis at any spin on the rows of the interpolation grid."""

    def __init__(self, lmax: int, max_spin: int, single: bool, rows: slice) -> None:
        self._lmax, self._max_spin, self._rows = lmax, max_spin, rows
        self._plan = _plan(lmax, max_spin, single)
        self._planes = np.empty((2, self._plan.Ntheta(), self._plan.Nphi()), "f4" if single else "f8")

    def __call__(self, alm: NDArray, weights: NDArray, spin: int) -> NDArray:
        """The sum of sqrt(4π/(2l+1)) w_l a_lm sY_lm, where `alm` is [T], or [E, B] for a = E + iB."""
        field = np.zeros(self._planes[0, self._rows].shape, alm.dtype)
        if abs(spin) > self._lmax:
            return field
        for coefficients, factors in zip(alm, (weights, 1j * weights), strict=False):
            if spin == 0:
                self._add(coefficients, factors.real, 0, [field.real])
                self._add(coefficients, factors.imag, 0, [field.imag])
            else:
                factors = factors if spin > 0 else (-1) ** spin * factors.conj()
                self._add(coefficients, factors, abs(spin), [field.real, field.imag])
        return field.conj() if spin < 0 else field

    def _add(self, alm: NDArray, factors: NDArray, spin: int, parts: Sequence[NDArray]) -> None:
        if factors.any():
            blm = np.zeros(_count(self._lmax, self._max_spin), alm.dtype)
            end = _count(self._lmax, spin)
            blm[end - (self._lmax + 1 - spin) : end] = factors[spin:]
            self._plan.getPlane(alm, blm, spin, self._planes[: len(parts)])
            for part, plane in zip(parts, self._planes, strict=False):
                part += plane[self._rows]


def displace(
    lon_deg: NDArray, lat_deg: NDArray, psi_deg: NDArray, along_arcmin: NDArray | float, across_arcmin: NDArray | float
) -> tuple[NDArray, NDArray, NDArray]:
    """Longitude, latitude and psi (n,) in degrees after a move along the x axis and across it, towards psi + 90°.

    The move follows a great circle, and the x axis keeps its angle to that circle.
    """
    distance = np.radians(np.hypot(along_arcmin, across_arcmin) / 60)
    turn = np.arctan2(across_arcmin, along_arcmin)
    lat, heading = np.radians(lat_deg, dtype=float), np.radians(psi_deg, dtype=float) + turn
    sin_lat, cos_lat, sin_d, cos_d = np.sin(lat), np.cos(lat), np.sin(distance), np.cos(distance)
    south, east = np.cos(heading), np.sin(heading)
    x, y = cos_d * cos_lat + sin_d * south * sin_lat, sin_d * east
    z = cos_d * sin_lat - sin_d * south * cos_lat
    arrival = np.arctan2(east * cos_lat, sin_d * sin_lat + cos_d * south * cos_lat)
    return (
        (lon_deg + np.degrees(np.arctan2(y, x))) % 360,
        np.degrees(np.arctan2(z, np.hypot(x, y))),
        (np.degrees(arrival - turn) + 180) % 360 - 180,
    )


def _copolar_factors(lmax: int, m: int) -> NDArray:
    """What turns b_lm and b_l,-m into the spin-2 coefficients of a narrow co-polar beam, (2, lmax + 1).

    They are the ratios of the Wigner functions d_{2±m,2} to d_{±m,0} at small angles.
    """
    ell = np.arange(max(m, 2), lmax + 1.0)
    spin2 = (ell + 2) * (ell + 1) * ell * (ell - 1)
    factors = np.zeros((2, lmax + 1))
    factors[0, max(m, 2) :] = (ell + m + 2) * (ell + m + 1) * (ell - m) * (ell - m - 1) / spin2
    factors[1, max(m, 2) :] = spin2 / ((ell + m) * (ell + m - 1) * (ell - m + 2) * (ell - m + 1))
    return np.sqrt(factors)


def _plan(lmax: int, kmax: int, single: bool) -> Any:
    """Plans with one lmax and precision share their grid in latitude and longitude."""
    kind, epsilon = (totalconvolve.ConvolverPlan_f, 5e-5) if single else (totalconvolve.ConvolverPlan, 1e-7)
    return kind(lmax=lmax, kmax=kmax, sigma=_OVERSAMPLING, epsilon=epsilon, nthreads=1)


def _rows(plan: Any, lat_range_deg: Sequence[float]) -> slice:
    low, high = lat_range_deg
    first, last, _, _ = plan.getPatchInfo(np.radians(90 - high), np.radians(90 - low), 0, 2 * np.pi)
    return slice(first, last)


def _count(lmax: int, mmax: int) -> int:
    return (mmax + 1) * (2 * lmax + 2 - mmax) // 2


def _check_shapes(alm: NDArray, blm: NDArray, lmax: int, mmax: int) -> None:
    if alm.shape not in [(1, _count(lmax, lmax)), (3, _count(lmax, lmax))]:
        raise ValueError(f"alm has shape {alm.shape}, but must be T or TEB up to lmax {lmax}")
    if not 0 <= mmax <= lmax or blm.shape != (_count(lmax, mmax),):
        raise InputError(
            f"The beam's b_lm have shape {blm.shape}, which does not fit lmax {lmax} and mmax {mmax}. "
            "Give one component in healpy's order, with mmax at most lmax."
        )
