"""The sky seen through a beam of any shape, at any position and orientation.

The orientation psi is the angle of the beam's x axis, from the local south towards the east. The convolved sky is a
short Fourier series in psi. Its term of order m is a field of spin m for temperature, and of spin m + 2 for
polarisation. ducc0 puts these fields on a grid, called a cube, and interpolates in all three angles.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ducc0 import totalconvolve
from numpy.typing import NDArray

from cmbmaster.errors import InputError

_OVERSAMPLING = 1.5  # of the grid, over the coarsest that holds lmax
_WHOLE_SKY = (-90.0, 90.0)


class ConvolvedSky:
    """One sky convolved with one beam. It is built once, and then sampled segment by segment.

    Parameters
    ----------
    alm
        (ncomp, nalm): the unsmoothed T or TEB sky. Its type sets the precision, which is about 1e-4 of the rms for
        complex64 and 1e-7 for complex128.
    blm
        The coefficients of the intensity beam, as `sky.beams` describes them. The polarised beam is co-polar with the
        same shape, to about 2σ² for a width of σ radians (1e-3 for a FWHM of 3°).
    lmax, mmax
        The last degree of the sky and of the beam, and the beam's last order.
    lat_range_deg
        The lowest and the highest latitude that will be sampled. Memory is in proportion to their difference.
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
        self._is_round = mmax == 0
        self._lat_range_deg = lat_range_deg
        self._plan = _plan(lmax, mmax // self._stride, single)
        self._rows = _rows(self._plan, lat_range_deg)

        shape = (len(alm), self._plan.Npsi(), self._rows.stop - self._rows.start, self._plan.Nphi())
        self._cubes = np.zeros(shape, alm.real.dtype)  # one for each of T, Q and U
        synthesise = _SpinSynthesis(lmax, min(mmax + 2, lmax), single, self._rows)
        for term, m in enumerate(range(0, mmax + 1, self._stride)):
            self._add_term(0, term, synthesise(alm[:1], beam[m], m))
            if len(alm) == 3:
                self._add_polarised_terms(synthesise, alm[1:], beam[m], m)
        for cube in self._cubes:
            self._plan.prepPsi(cube)  # from the terms of the series to a grid in psi

    def sample(self, lon_deg: NDArray, lat_deg: NDArray, psi_deg: NDArray | None) -> NDArray:
        """Return T, or T, Q and U in the sky's local basis, as (ncomp, n), in the units of the sky's alm.

        Parameters
        ----------
        lon_deg, lat_deg
            (n,): where the beam points.
        psi_deg
            (n,): the angle of the beam's x axis. A round beam needs none.
        """
        if psi_deg is None and not self._is_round:
            raise InputError(
                "The beam is not round, so its orientation is needed, but the samples have no psi_deg. "
                "Add psi_deg to the data, or use a round beam."
            )
        lon = np.asarray(lon_deg, float)
        lat = np.asarray(lat_deg, float)
        psi = np.zeros(len(lon)) if self._is_round else self._stride * np.asarray(psi_deg, float)
        low, high = self._lat_range_deg
        if not np.all((lat >= low) & (lat <= high) & np.isfinite(lon + psi)):
            raise InputError(
                f"Some pointing is not finite, or is outside latitudes {low:g}° to {high:g}°, where the sky "
                "was convolved. Leave those samples out."
            )

        angles = [np.radians(angle).astype(self._cubes.dtype) for angle in (90 - lat, lon % 360, psi % 360)]
        signal = np.empty((len(self._cubes), len(lon)), self._cubes.dtype)
        if len(lon):
            for cube, row in zip(self._cubes, signal, strict=True):
                self._plan.interpol(cube, self._rows.start, 0, *angles, row)
        return signal

    def _add_term(self, component: int, term: int, field: NDArray) -> None:
        """Add `field` exp(-i m psi) and, unless m is 0, its conjugate to a cube. `term` is m over the stride."""
        if term == 0:
            self._cubes[component, 0] += field.real
        else:
            self._cubes[component, 2 * term - 1] += field.real
            self._cubes[component, 2 * term] += field.imag

    def _add_polarised_terms(self, synthesise: "_SpinSynthesis", eb: NDArray, moment: NDArray, m: int) -> None:
        """Add the terms of orders m and -m of Q + iU, from the sky's E and B and the beam's b_lm `moment` (ell,)."""
        raised, lowered = _copolar_factors(len(moment) - 1, m)
        term = m // self._stride

        field = synthesise(eb, -raised * moment, 2 + m)
        if m:
            field /= 2
        self._add_term(1, term, field)
        self._add_term(2, term, -1j * field)

        if m:
            field = synthesise(eb, -((-1) ** m) * lowered * moment.conj() / 2, 2 - m).conj()
            self._add_term(1, term, field)
            self._add_term(2, term, 1j * field)


class _SpinSynthesis:
    """Synthesises fields of any spin up to `max_spin` on some `rows` of the interpolation grid."""

    def __init__(self, lmax: int, max_spin: int, single: bool, rows: slice) -> None:
        self._lmax = lmax
        self._max_spin = max_spin
        self._rows = rows
        self._plan = _plan(lmax, max_spin, single)
        self._planes = np.empty((2, self._plan.Ntheta(), self._plan.Nphi()), np.float32 if single else np.float64)

    def __call__(self, alm: NDArray, weights: NDArray, spin: int) -> NDArray:
        """Return the sum of sqrt(4π/(2l+1)) w_l a_lm sY_lm, where `alm` is [T], or [E, B] for a = E + iB."""
        field = np.zeros(self._planes[0, self._rows].shape, alm.dtype)
        if abs(spin) > self._lmax:
            return field

        for coefficients, factors in zip(alm, (weights, 1j * weights), strict=False):
            if spin == 0:
                self._add(coefficients, factors.real, 0, [field.real])
                self._add(coefficients, factors.imag, 0, [field.imag])
            elif spin > 0:
                self._add(coefficients, factors, spin, [field.real, field.imag])
            else:  # ducc0 has only positive spins, of which a negative one is the conjugate
                self._add(coefficients, (-1) ** spin * factors.conj(), -spin, [field.real, field.imag])
        return field.conj() if spin < 0 else field

    def _add(self, alm: NDArray, factors: NDArray, spin: int, parts: Sequence[NDArray]) -> None:
        """Add to the real `parts` of a field the sky `alm` through a beam whose only order, `spin`, has `factors`."""
        if not factors.any():
            return
        blm = np.zeros(_coefficient_count(self._lmax, self._max_spin), alm.dtype)
        end = _coefficient_count(self._lmax, spin)
        blm[end - (self._lmax + 1 - spin) : end] = factors[spin:]
        self._plan.getPlane(alm, blm, spin, self._planes[: len(parts)])
        for part, plane in zip(parts, self._planes, strict=False):
            part += plane[self._rows]


def displace(
    lon_deg: NDArray, lat_deg: NDArray, psi_deg: NDArray, along_arcmin: NDArray | float, across_arcmin: NDArray | float
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the longitude, the latitude and psi (n,) in degrees after a pointing error moves the beam.

    The move follows a great circle, and the beam's x axis keeps its angle to that circle.

    Parameters
    ----------
    lon_deg, lat_deg, psi_deg
        (n,): the beam's position and orientation before the move.
    along_arcmin, across_arcmin
        Numbers or (n,): the move along the x axis, and towards psi + 90°.
    """
    distance = np.radians(np.hypot(along_arcmin, across_arcmin) / 60)
    turn = np.arctan2(across_arcmin, along_arcmin)
    lat = np.radians(lat_deg, dtype=float)
    heading = np.radians(psi_deg, dtype=float) + turn
    sin_lat, cos_lat = np.sin(lat), np.cos(lat)
    sin_distance, cos_distance = np.sin(distance), np.cos(distance)
    south, east = np.cos(heading), np.sin(heading)

    # The end of the move, in axes that put its start at longitude 0.
    x = cos_distance * cos_lat + sin_distance * south * sin_lat
    y = sin_distance * east
    z = cos_distance * sin_lat - sin_distance * south * cos_lat
    final_heading = np.arctan2(east * cos_lat, sin_distance * sin_lat + cos_distance * south * cos_lat)

    new_lon = (lon_deg + np.degrees(np.arctan2(y, x))) % 360
    new_lat = np.degrees(np.arctan2(z, np.hypot(x, y)))
    new_psi = (np.degrees(final_heading - turn) + 180) % 360 - 180
    return new_lon, new_lat, new_psi


def _copolar_factors(lmax: int, m: int) -> NDArray:
    """Return the factors (2, lmax + 1) that turn b_lm and b_l,-m into the spin-2 coefficients of a co-polar beam.

    They are the ratios of the Wigner functions d_{2±m,2} to d_{±m,0} at small angles, and so hold for narrow beams.
    """
    first = max(m, 2)
    ell = np.arange(first, lmax + 1.0)
    spin2 = (ell + 2) * (ell + 1) * ell * (ell - 1)
    squares = np.zeros((2, lmax + 1))
    squares[0, first:] = (ell + m + 2) * (ell + m + 1) * (ell - m) * (ell - m - 1) / spin2
    squares[1, first:] = spin2 / ((ell + m) * (ell + m - 1) * (ell - m + 2) * (ell - m + 1))
    return np.sqrt(squares)


def _plan(lmax: int, kmax: int, single: bool) -> Any:
    """Return ducc0's plan for a series in psi up to order `kmax`, in single or double precision.

    Plans with one lmax and precision have the same grid in latitude and longitude.
    """
    if single:
        return totalconvolve.ConvolverPlan_f(lmax=lmax, kmax=kmax, sigma=_OVERSAMPLING, epsilon=5e-5, nthreads=1)
    return totalconvolve.ConvolverPlan(lmax=lmax, kmax=kmax, sigma=_OVERSAMPLING, epsilon=1e-7, nthreads=1)


def _rows(plan: Any, lat_range_deg: Sequence[float]) -> slice:
    """Return the rows of a plan's grid that are needed to interpolate within a range of latitudes."""
    low, high = lat_range_deg
    first, last, _, _ = plan.getPatchInfo(np.radians(90 - high), np.radians(90 - low), 0, 2 * np.pi)
    return slice(first, last)


def _coefficient_count(lmax: int, mmax: int) -> int:
    """Return the number of coefficients with 0 <= m <= mmax and m <= ell <= lmax."""
    return (mmax + 1) * (2 * lmax + 2 - mmax) // 2


def _check_shapes(alm: NDArray, blm: NDArray, lmax: int, mmax: int) -> None:
    """Refuse a sky or a beam whose number of coefficients does not fit `lmax` and `mmax`."""
    nalm = _coefficient_count(lmax, lmax)
    if alm.shape not in [(1, nalm), (3, nalm)]:
        raise ValueError(f"alm has shape {alm.shape}, but must be T or TEB up to lmax {lmax}")
    if not 0 <= mmax <= lmax or blm.shape != (_coefficient_count(lmax, mmax),):
        raise InputError(
            f"The beam's b_lm have shape {blm.shape}, which does not fit lmax {lmax} and mmax {mmax}. "
            "Give one component in healpy's order, with mmax at most lmax."
        )
