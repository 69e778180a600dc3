"""The HEALPix pixelisation, with its pixel window computed from the shapes of the pixels.

The pixel arithmetic is ducc0's and not healpy's, because every Monte Carlo job needs it and healpy is slow to import.
healpy has the pixel window only as tables that it downloads.
"""

import math
from dataclasses import dataclass

import ducc0
import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.sphere.pixelisation import Pixelisation, Rings

_TERMS = 24  # of the pixel window's series; the last is below rounding up to ell = 4 nside
_NODES = 6  # Gauss-Legendre points along each side of a pixel

# In radians. A longitude that is less than this below zero rounds up to a whole turn, which ducc0 refuses in the caps.
_ROUNDS_TO_A_TURN = 3.6e-16


@dataclass(frozen=True)
class Healpix(Pixelisation):
    """12 nside² pixels of equal area, in RING order. `nside` need not be a power of two.

    `Pixelisation` describes the methods.
    """

    nside: int

    @classmethod
    def with_npix(cls, npix: int) -> "Healpix | None":
        """The pixelisation whose maps have `npix` pixels, or None if there is none."""
        healpix = cls(math.isqrt(npix // 12))
        return healpix if 0 < npix == healpix.npix else None

    @property
    def _base(self) -> ducc0.healpix.Healpix_Base:
        return ducc0.healpix.Healpix_Base(int(self.nside), "RING")

    @property
    def npix(self) -> int:
        return 12 * self.nside**2

    @property
    def pixel_area(self) -> float:
        return 4 * math.pi / self.npix

    @property
    def pixel_rad(self) -> float:
        return math.sqrt(math.pi / 3) / self.nside

    @property
    def max_radius_rad(self) -> float:
        return float(self._base.max_pixrad())

    @property
    def nyquist_ell(self) -> int:
        return 3 * self.nside

    @property
    def has_equal_areas(self) -> bool:
        return True

    def rings(self) -> Rings:
        return Rings(**self._base.sht_info(), area=np.full(4 * self.nside - 1, self.pixel_area))

    def areas(self, pixels: NDArray) -> NDArray:
        return np.broadcast_to(self.pixel_area, pixels.shape)

    def sky_fraction(self, pixels: NDArray) -> float:
        return len(pixels) / self.npix

    def centres(self, pixels: NDArray) -> NDArray:
        return self._base.pix2vec(pixels)

    def pixels_at(self, lon_deg: NDArray, lat_deg: NDArray) -> NDArray:
        angles = np.empty((*lon_deg.shape, 2))
        angles[..., 0] = np.clip(np.radians(90 - lat_deg.astype(float)), 0, np.pi)
        lon = np.radians(lon_deg.astype(float))
        angles[..., 1] = np.where(np.abs(lon) < _ROUNDS_TO_A_TURN, 0, lon)
        return self._base.ang2pix(angles)

    def pixels_towards(self, vectors: NDArray) -> NDArray:
        x, y = vectors[..., 0], vectors[..., 1]
        is_just_west = (y < 0) & (y > -_ROUNDS_TO_A_TURN * x)
        if is_just_west.any():
            vectors = vectors.copy()
            vectors[is_just_west, 1] = 0
        return self._base.vec2pix(vectors)

    def neighbours(self, pixels: NDArray) -> NDArray:
        return self._base.neighbors(pixels)

    def disc(self, lon_deg: float, lat_deg: float, radius_rad: float) -> NDArray:
        ranges = self._base.query_disc(np.radians([90.0 - lat_deg, lon_deg % 360.0]), min(radius_rad, np.pi))
        return np.concatenate([np.empty(0, np.int64), *(np.arange(start, stop) for start, stop in ranges.tolist())])

    def interpolated(self, values: NDArray, lon_deg: NDArray, lat_deg: NDArray) -> NDArray:
        """A whole map's `values` (npix,) at some positions, linear along the two nearest rings and between them.

        This is `healpy.get_interp_val` to rounding. Monte Carlo jobs need it for the mask of a kspace filter.
        """
        rings = self.rings()
        place = np.interp(np.radians(90 - lat_deg), rings.theta, np.arange(len(rings.theta)))
        above = np.minimum(place.astype(np.int64), len(rings.theta) - 2)

        total = np.zeros(lon_deg.shape)
        for ring, weight in ((above, 1 - place + above), (above + 1, place - above)):
            count = rings.nphi[ring].astype(np.int64)
            start = rings.ringstart[ring].astype(np.int64)
            before, fraction = np.divmod((np.radians(lon_deg) - rings.phi0[ring]) * count / (2 * np.pi), 1)
            west, east = (values[start + (before.astype(np.int64) + step) % count] for step in (0, 1))
            total += weight * (west + fraction * (east - west))

        # Beyond the last ring, the values run towards that ring's mean at the pole.
        towards_pole = np.maximum(1 - np.radians(90 - np.abs(lat_deg)) / rings.theta[0], 0)
        at_pole = np.where(lat_deg > 0, values[:4].mean(), values[-4:].mean())
        return total + towards_pole * (at_pole - total)

    def nested_numbers(self, pixels: NDArray) -> NDArray:
        """The NESTED numbers of some RING `pixels`. `nside` must be a power of two."""
        return self._base.ring2nest(pixels)

    def ring_numbers(self, nested: NDArray) -> NDArray:
        """The RING numbers of some `nested` pixels. `nside` must be a power of two."""
        return self._base.nest2ring(nested)

    def pixel_window(self, lmax: int) -> NDArray:
        """The temperature and polarisation windows (2, lmax + 1). The second is zero below ell 2.

        The square of the first is the mean of P_l(cos γ) over pairs of points in one pixel, an arc γ apart, and
        over pixels; polarisation has Wigner's d^l_22 in place of P_l. Both are power series in s = sin²(γ/2) that
        converge quickly within a pixel, so a few moments of s give every ell.
        """
        if self.nside < 1 or not 0 <= lmax <= 4 * self.nside:
            raise InputError(f"There is no pixel window to lmax {lmax} at nside {self.nside}. Keep lmax below 3 nside.")
        s, weights = _pair_separations(self.nside)
        return np.sqrt([_mean_wigner(s, weights, spin, lmax) for spin in (0, 2)])

    def __str__(self) -> str:
        return f"nside {self.nside}"


def _groups(first: int, last: int, most: int) -> list[tuple[float, int]]:
    """The middle and size of at most `most` runs that together cover the integers first to last."""
    runs = np.array_split(np.arange(first, last + 1), most)
    return [(float(run.mean()), len(run)) for run in runs if len(run)]


def _typical_pixels(nside: int) -> NDArray:
    """Rows of (u, v, fraction of the sky) for pixels that stand for all the others.

    u and v count pixels from the north pole along the sides of a base pixel, so u + v is the ring.
    Shapes vary along a ring only in the polar cap.
    """
    rows = []
    for ring, count in [*_groups(1, nside - 1, 32), (nside, 1)]:
        length = round(ring)
        for place, size in _groups(0, length - 1, 32):
            u = (place + 0.5) / length * ring
            rows.append((u, ring - u, count * ring * size / length))
    rows += [(ring / 2, ring / 2, count * nside) for ring, count in _groups(nside + 1, 2 * nside - 1, 64)]
    rows.append((nside, nside, nside / 2))  # the equator has no southern twin
    return np.array(rows) / [1, 1, 1.5 * nside**2]


def _angles(u: NDArray, v: NDArray) -> tuple[NDArray, NDArray]:
    """Colatitude and longitude from the equal-area coordinates, here in units of a base pixel's side."""
    t = u + v
    polar = t < 1
    theta = np.where(polar, 2 * np.arcsin(np.minimum(t, 1) / np.sqrt(6)), np.arccos(np.minimum(2 - t, 1) / 1.5))
    return theta, np.pi / 4 * (u - v) / np.where(polar, t, 1.0)


def _pair_separations(nside: int) -> tuple[NDArray, NDArray]:
    """sin²(γ/2) for pairs of points that share a pixel, and weights that add up to 1."""
    u, v, sky_fraction = _typical_pixels(nside).T
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    du, dv = (offset.ravel() / 2 for offset in np.meshgrid(nodes, nodes))
    area = np.outer(weights, weights).ravel() / 4
    theta, phi = _angles((u[:, None] + du) / nside, (v[:, None] + dv) / nside)

    i, j = np.triu_indices(len(area))  # each pair of points once, so those of two points count double
    s = np.sin((theta[:, i] - theta[:, j]) / 2) ** 2
    s += np.sin(theta)[:, i] * np.sin(theta)[:, j] * np.sin((phi[:, i] - phi[:, j]) / 2) ** 2
    return s.ravel(), np.outer(sky_fraction, area[i] * area[j] * np.where(i == j, 1, 2)).ravel()


def _mean_wigner(s: NDArray, weights: NDArray, spin: int, lmax: int) -> NDArray:
    """The mean of d^l_{spin,spin} = (1 - s)^spin 2F1(spin - l, l + spin + 1; 1; s), for each ell."""
    ell = np.arange(lmax + 1.0)
    scale = s.max()  # moved from the powers to the coefficients, so that neither overflows
    power = weights * (1 - s) ** spin
    coefficient = np.where(ell >= spin, 1.0, 0.0)
    total = np.zeros(lmax + 1)
    for k in range(_TERMS):
        total += coefficient * power.sum()
        coefficient *= (spin - ell + k) * (ell + spin + 1 + k) * scale / (k + 1) ** 2
        power *= s / scale
    return total
