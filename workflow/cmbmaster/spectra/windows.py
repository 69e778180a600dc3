"""Windows: the weights W on the sky that multiply a map before its transform (Hivon et al. 2002, section 2.2).

`Window` holds one, with its moments. `ellipse`, `apodise` and `holes` make the weights of every pixel, which can be
multiplied together and given to `Window.from_map`. Bandpower windows, which weight multipoles, are the estimator's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.pixelisation import Pixelisation

_CHUNK = 1 << 18  # pixels handled at once, to bound the memory of their vectors and neighbours
_RUN = 12  # consecutive pixels that `apodise` tests together for being near an edge

# The paper's three windows, as functions of the distance from the centre over that of the edge.
_PROFILES: dict[str, Callable[[NDArray], NDArray]] = {
    "tophat": np.ones_like,
    "cosine": lambda x: np.cos(np.pi / 2 * x),
    "gaussian": lambda x: np.exp(-0.5 * (3 * x) ** 2),
}


@dataclass(frozen=True, eq=False)
class Window:
    """Weights on the sky, held only where they are not zero.

    Attributes
    ----------
    pixelisation
        The grid of the maps that the window multiplies.
    pixels, weights
        (n,): the sorted numbers of the pixels that have weight, and their positive weights.
    """

    pixelisation: Pixelisation
    pixels: NDArray
    weights: NDArray

    @classmethod
    def from_map(cls, full: NDArray, pixelisation: Pixelisation | None = None) -> "Window":
        """Return the window whose weights at every pixel are `full` (npix,), refusing any that cannot be weights.

        The pixelisation is by default the HEALPix one of that size.
        """
        pixelisation = pixelisation or Healpix.with_npix(full.size)
        if pixelisation is None or full.ndim != 1:
            raise InputError(f"A window of shape {full.shape} is not a HEALPix map. Give 12 nside² values.")
        _require_whole(pixelisation, full)

        pixels = np.flatnonzero(full).astype(np.int64, copy=False)
        weights = np.asarray(full[pixels], dtype=np.float64)
        if pixels.size == 0:
            raise InputError(f"The window is zero at every pixel at {pixelisation}. Make it larger.")
        bad = np.count_nonzero(~np.isfinite(weights) | (weights < 0))
        if bad:
            raise InputError(f"The window has {bad} negative or non-finite weights. Set them to zero.")
        return cls(pixelisation, pixels, weights)

    def to_map(self) -> NDArray:
        """Return the weights (npix,) of every pixel of the pixelisation, zeros included."""
        full = np.zeros(self.pixelisation.npix)
        full[self.pixels] = self.weights
        return full

    @property
    def fsky(self) -> float:
        """The fraction of the sky with non-zero weight."""
        return self.pixelisation.sky_fraction(self.pixels)

    @cached_property
    def mode_fraction(self) -> float:
        """The fraction of the sky's modes that the window leaves, fsky w2² / w4."""
        return mode_fraction(self.fsky, self.moment(2), self.moment(4))

    def moment(self, i: int) -> float:
        """Return w_i of the paper's eq. 9: the mean of weight**i over the area where the weight is not zero."""
        return float(np.average(self.weights**i, weights=self.relative_areas))

    @property
    def relative_areas(self) -> NDArray:
        """The area (n,) of each of the window's pixels, over that of the pixelisation's largest."""
        return self.pixelisation.areas(self.pixels) / self.pixelisation.pixel_area

    def equals(self, other: "Window") -> bool:
        """Return whether the `other` window has the same weights at the same pixels."""
        return self is other or (
            self.pixelisation == other.pixelisation
            and np.array_equal(self.pixels, other.pixels)
            and np.array_equal(self.weights, other.weights)
        )


def joint_pixels(*windows: Window) -> NDArray:
    """Return the sorted pixels (n,) where any of the `windows` has weight: with no copy, if one covers the rest."""
    largest = max((window.pixels for window in windows), key=len)
    if all(window.pixels is largest for window in windows):
        return largest
    used = np.zeros(windows[0].pixelisation.npix, bool)
    for window in windows:
        used[window.pixels] = True
    if np.count_nonzero(used) == len(largest):
        return largest
    return np.flatnonzero(used)


def among(pixels: NDArray, some: NDArray) -> NDArray:
    """Return a boolean (npix,) for each of the sorted `pixels`: whether it is in the sorted `some`.

    That takes an eighth of the memory of indices.
    """
    table = np.zeros(max(pixels[-1], some[-1]) + 1, bool)
    table[some] = True
    return table[pixels]


def mode_fraction(fsky: float, w2: float, w4: float) -> float:
    """Return fsky w2² / w4, the fraction of the sky's modes that a window leaves (Hivon et al. 2002, eq. 17).

    `w2` and `w4` are the window's second and fourth `Window.moment`.
    """
    return float(fsky * w2**2 / w4)


def shared_mode_fraction(a: Window, b: Window) -> float:
    """Return the fraction of the sky's modes in a cross-spectrum through two windows: 0 if they do not overlap.

    That is ⟨a b⟩² / ⟨a² b²⟩, with means over the sphere. For one window it is fsky w2² / w4.
    """
    if a is b:
        return a.mode_fraction
    product = a.weights * b.to_map()[a.pixels]
    areas = a.relative_areas
    squares = product**2 @ areas
    if squares == 0:
        return 0.0
    return float((product @ areas) ** 2 / squares * a.fsky / areas.sum())


def _require_whole(pixelisation: Pixelisation, full: NDArray) -> None:
    """Refuse weights that are not one for each pixel of the pixelisation."""
    if full.shape != (pixelisation.npix,):
        raise InputError(f"A window has shape {full.shape}. At {pixelisation} it needs {pixelisation.npix} values.")


def _local_axes(lon_deg: float, lat_deg: float) -> NDArray:
    """Return three unit vectors as rows: towards a point on the sky, and east and north from there."""
    lon, lat = np.radians([lon_deg, lat_deg])
    centre = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    east = np.array([-np.sin(lon), np.cos(lon), 0.0])
    return np.array([centre, east, np.cross(centre, east)])


def _disc(
    pixelisation: Pixelisation, lon_deg: float, lat_deg: float, radius: float
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the pixels within `radius` of a point, their arcs from it, and their bearings from east through north.

    The radius, the arcs and the bearings are in radians.
    """
    if not (np.isfinite(lon_deg) and abs(lat_deg) <= 90):
        raise InputError(
            f"Longitude {lon_deg}, latitude {lat_deg} is not a position in degrees. "
            "Latitudes run from -90 to 90: check that the two are not swapped."
        )
    pixels = pixelisation.disc(lon_deg, lat_deg, radius)
    along, east, north = _local_axes(lon_deg, lat_deg) @ pixelisation.centres(pixels).T
    return pixels, np.arctan2(np.hypot(east, north), along), np.arctan2(north, east)


def ellipse(
    pixelisation: Pixelisation,
    lon_deg: float,
    lat_deg: float,
    a_deg: float,
    b_deg: float,
    angle_deg: float = 0.0,
    apodisation: Literal["tophat", "cosine", "gaussian"] = "tophat",
) -> NDArray:
    """Return the weights (npix,) of an elliptical window, like those on which the paper tests the method.

    Parameters
    ----------
    lon_deg, lat_deg
        The centre.
    a_deg, b_deg
        The semi-axes, as arcs from the centre.
    angle_deg
        The direction of `a_deg`: east-west at 0, turning from east towards north as the angle grows.
    apodisation
        The weight inside, where x goes from 0 at the centre to 1 at the edge: 1 for "tophat", cos(π x / 2) for
        "cosine", and exp(-(3 x)² / 2) for "gaussian".
    """
    if apodisation not in _PROFILES:
        raise InputError(f"Unknown apodisation {apodisation!r}. Use one of {', '.join(_PROFILES)}.")
    if not (0 < a_deg <= 180 and 0 < b_deg <= 180):
        raise InputError(f"An ellipse has semi-axes {a_deg} and {b_deg}. Give degrees above 0, up to 180.")

    a, b = np.radians([a_deg, b_deg])
    pixels, distance, bearing = _disc(pixelisation, lon_deg, lat_deg, max(a, b))
    bearing -= np.radians(angle_deg)
    x = distance * np.hypot(np.cos(bearing) / a, np.sin(bearing) / b)
    inside = x < 1

    full = np.zeros(pixelisation.npix)
    full[pixels[inside]] = _PROFILES[apodisation](x[inside])
    return full


def _taper(x: NDArray) -> NDArray:
    """Return x - sin(2π x) / 2π: a rise from 0 at x <= 0 to 1 at x >= 1, with no slope or curvature at its ends."""
    x = np.clip(x, 0.0, 1.0)
    return np.clip(x - np.sin(2 * np.pi * x) / (2 * np.pi), 0.0, 1.0)


def _bordering(pixelisation: Pixelisation, pixels: NDArray, inside: NDArray) -> NDArray:
    """Return the sorted neighbours of `pixels` at which the boolean map `inside` (npix,) is true."""
    found = [np.empty(0, np.int64)]
    for start in range(0, len(pixels), _CHUNK):
        around = pixelisation.neighbours(pixels[start : start + _CHUNK]).ravel()
        found.append(around[inside[around] & (around >= 0)])
    return np.unique(np.concatenate(found))


def _rim(pixelisation: Pixelisation, inside: NDArray) -> NDArray:
    """Return the pixels at which the boolean map `inside` (npix,) is true and has a false neighbour."""
    # Finding neighbours is the cost, so the search starts from the smaller of the inside and the outside.
    if 2 * np.count_nonzero(inside) > inside.size:
        return _bordering(pixelisation, np.flatnonzero(~inside), inside)
    just_outside = _bordering(pixelisation, np.flatnonzero(inside), ~inside)
    return _bordering(pixelisation, just_outside, inside)


def outermost(pixelisation: Pixelisation, inside: NDArray) -> NDArray:
    """Return the sorted outermost pixels of the region where the boolean map `inside` (npix,) is true.

    Those have a neighbour outside the region, or lie at the border of a map that does not cover the sphere.
    """
    border, _ = pixelisation.border()
    return np.union1d(_rim(pixelisation, inside), border[inside[border]])


def apodise(pixelisation: Pixelisation, mask: NDArray, width_deg: float) -> NDArray:
    """Return a `mask` (npix,) times a taper that rises over `width_deg` from its nearest zero, or the map's border.

    The taper is x - sin(2π x) / 2π, where x is the arc from there over the width.
    """
    from scipy.spatial import KDTree

    if not 0 <= width_deg <= 180:
        raise InputError(f"An apodisation width of {width_deg} is not usable. Give 0 to 180 degrees.")
    _require_whole(pixelisation, mask)
    full = np.array(mask, dtype=np.float64)
    if width_deg == 0:
        return full

    _, beyond_border = pixelisation.border()
    zeros = np.concatenate([pixelisation.centres(_rim(pixelisation, full == 0)), beyond_border])
    if len(zeros) == 0:
        return full
    width = np.radians(width_deg)
    tree = KDTree(zeros, leafsize=32)

    # Consecutive pixels are adjacent, so the middle of a run of them tells whether any is near an edge.
    last = pixelisation.npix - 1
    starts = np.arange(0, pixelisation.npix, _RUN)
    starts = starts[np.logical_or.reduceat(full != 0, starts)]
    middles = pixelisation.centres(np.minimum(starts + _RUN // 2, last))
    reach = width + _RUN * pixelisation.max_radius_rad
    chord, _ = tree.query(middles, distance_upper_bound=reach)  # infinite beyond the bound
    starts = starts[np.isfinite(chord)]

    runs_at_once = _CHUNK // _RUN
    for first in range(0, len(starts), runs_at_once):
        pixels = (starts[first : first + runs_at_once, None] + np.arange(_RUN)).ravel()
        pixels = pixels[pixels <= last]
        chord, _ = tree.query(pixelisation.centres(pixels), distance_upper_bound=width)
        arc = 2 * np.arcsin(np.minimum(chord / 2, 1.0))
        full[pixels] *= _taper(arc / width)
    return full


def holes(
    pixelisation: Pixelisation,
    lon_deg: NDArray | float,
    lat_deg: NDArray | float,
    radius_arcmin: NDArray | float,
    taper_arcmin: float = 0.0,
) -> NDArray:
    """Return weights (npix,) of 1 with round holes of 0, as for masking sources.

    Parameters
    ----------
    lon_deg, lat_deg, radius_arcmin
        The holes' centres and radii, which are broadcast together. The pixel that holds a centre is always zero,
        however small the radius.
    taper_arcmin
        The arc beyond each radius over which the weight rises to 1. Overlapping tapers multiply.
    """
    lon, lat, radii = (np.ravel(x) for x in np.broadcast_arrays(lon_deg, lat_deg, radius_arcmin))
    if not (np.all(np.isfinite(radii) & (radii > 0)) and taper_arcmin >= 0):
        raise InputError("A hole has an unusable size. Give radii above 0 and a taper of 0 or more arcmin.")

    full = np.ones(pixelisation.npix)
    taper = np.radians(taper_arcmin / 60)
    for hole_lon, hole_lat, radius in zip(lon, lat, np.radians(radii / 60), strict=True):
        pixels, distance, _ = _disc(pixelisation, hole_lon, hole_lat, radius + taper)
        if taper:
            full[pixels] *= _taper((distance - radius) / taper)
        else:
            full[pixels] = 0.0

    centres = pixelisation.pixels_at(lon % 360.0, lat)
    full[centres[centres >= 0]] = 0.0
    return full
