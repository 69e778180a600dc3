"""Sky windows: the weights that multiply a map before its transform."""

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


@dataclass(frozen=True, eq=False)
class Window:
    """The non-zero `weights` (n,) of a window, at sorted `pixels` (n,)."""

    pixelisation: Pixelisation
    pixels: NDArray
    weights: NDArray

    @classmethod
    def from_map(cls, full: NDArray, pixelisation: Pixelisation | None = None) -> "Window":
        """From the weights (npix,) of every pixel. The pixelisation is by default the HEALPix one of that size."""
        pixelisation = pixelisation or Healpix.with_npix(full.size)
        if pixelisation is None or full.ndim != 1:
            raise InputError(f"A window of shape {full.shape} is not a HEALPix map. Give 12 nside² values.")
        _require_whole(pixelisation, full)
        pixels = np.flatnonzero(full).astype(np.int64, copy=False)
        weights = np.asarray(full[pixels], dtype=np.float64)
        if pixels.size == 0:
            raise InputError(f"The window is zero at every pixel at {pixelisation}. Make it larger.")
        if bad := np.count_nonzero(~np.isfinite(weights) | (weights < 0)):
            raise InputError(f"The window has {bad} negative or non-finite weights. Set them to zero.")
        return cls(pixelisation, pixels, weights)

    def to_map(self) -> NDArray:
        """The weights (npix,) of every pixel."""
        full = np.zeros(self.pixelisation.npix)
        full[self.pixels] = self.weights
        return full

    @property
    def fsky(self) -> float:
        """The fraction of the sky with non-zero weight."""
        return self.pixelisation.sky_fraction(self.pixels)

    @cached_property
    def mode_fraction(self) -> float:
        """The fraction of the sky's modes that are left."""
        return mode_fraction(self.fsky, self.moment(2), self.moment(4))

    def moment(self, i: int) -> float:
        """The paper's w_i: the mean of weight**i over the area where the weight is not zero."""
        return float(np.average(self.weights**i, weights=self.relative_areas))

    @property
    def relative_areas(self) -> NDArray:
        """The area (n,) of each of its pixels over that of the pixelisation's largest."""
        return self.pixelisation.areas(self.pixels) / self.pixelisation.pixel_area

    def equals(self, other: "Window") -> bool:
        """Whether the other has the same weights at the same pixels."""
        return self is other or (
            self.pixelisation == other.pixelisation
            and np.array_equal(self.pixels, other.pixels)
            and np.array_equal(self.weights, other.weights)
        )


def joint_pixels(*windows: Window) -> NDArray:
    """The sorted pixels (n,) where any of the `windows` has weight."""
    largest = max((window.pixels for window in windows), key=len)
    if all(window.pixels is largest for window in windows):
        return largest
    used = np.zeros(windows[0].pixelisation.npix, bool)
    for window in windows:
        used[window.pixels] = True
    return largest if np.count_nonzero(used) == len(largest) else np.flatnonzero(used)


def among(pixels: NDArray, some: NDArray) -> NDArray:
    """Which (npix,) of the sorted `pixels` are in the sorted `some`. It takes an eighth of the memory of indices."""
    table = np.zeros(max(pixels[-1], some[-1]) + 1, bool)
    table[some] = True
    return table[pixels]


def mode_fraction(fsky: float, w2: float, w4: float) -> float:
    """The fraction of the sky's modes that a window leaves, from its `fsky` and its second and fourth `moment`."""
    return float(fsky * w2**2 / w4)


def shared_mode_fraction(a: Window, b: Window) -> float:
    """The fraction of the sky's modes in a cross-spectrum through two windows. 0 if they do not overlap."""
    if a is b:
        return a.mode_fraction
    product = a.weights * b.to_map()[a.pixels]
    squares = product**2 @ (areas := a.relative_areas)
    return float((product @ areas) ** 2 / squares * a.fsky / areas.sum()) if squares else 0.0


def _require_whole(pixelisation: Pixelisation, full: NDArray) -> None:
    if full.shape != (pixelisation.npix,):
        raise InputError(f"A window has shape {full.shape}. At {pixelisation} it needs {pixelisation.npix} values.")


def _local_axes(lon_deg: float, lat_deg: float) -> NDArray:
    """Unit vectors (3, 3) towards a point, and east and north from it."""
    lon, lat = np.radians([lon_deg, lat_deg])
    centre = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    east = np.array([-np.sin(lon), np.cos(lon), 0.0])
    return np.array([centre, east, np.cross(centre, east)])


def _disc(
    pixelisation: Pixelisation, lon_deg: float, lat_deg: float, radius: float
) -> tuple[NDArray, NDArray, NDArray]:
    """The pixels within `radius` radians, with their distances and bearings (from east through north)."""
    if not (np.isfinite(lon_deg) and abs(lat_deg) <= 90):
        raise InputError(
            f"Longitude {lon_deg}, latitude {lat_deg} is not a position in degrees. "
            "Latitudes run from -90 to 90: check that the two are not swapped."
        )
    pixels = pixelisation.disc(lon_deg, lat_deg, radius)
    along, east, north = _local_axes(lon_deg, lat_deg) @ pixelisation.centres(pixels).T
    return pixels, np.arctan2(np.hypot(east, north), along), np.arctan2(north, east)


_PROFILES: dict[str, Callable[[NDArray], NDArray]] = {
    "tophat": np.ones_like,
    "cosine": lambda x: np.cos(np.pi / 2 * x),
    "gaussian": lambda x: np.exp(-0.5 * (3 * x) ** 2),
}


def ellipse(
    pixelisation: Pixelisation,
    lon_deg: float,
    lat_deg: float,
    a_deg: float,
    b_deg: float,
    angle_deg: float = 0.0,
    apodisation: Literal["tophat", "cosine", "gaussian"] = "tophat",
) -> NDArray:
    """The weights (npix,) of the paper's window (`table:apodisation`), with r the arc from the centre.

    The semi-axis `a_deg` lies east-west at `angle_deg` 0, and turns from east towards north as the angle grows.
    """
    if apodisation not in _PROFILES:
        raise InputError(f"Unknown apodisation {apodisation!r}. Use one of {', '.join(_PROFILES)}.")
    if not (0 < a_deg <= 180 and 0 < b_deg <= 180):
        raise InputError(f"An ellipse has semi-axes {a_deg} and {b_deg}. Give degrees above 0, up to 180.")
    a, b = np.radians([a_deg, b_deg])
    pixels, distance, bearing = _disc(pixelisation, lon_deg, lat_deg, max(a, b))
    bearing -= np.radians(angle_deg)
    x = distance * np.hypot(np.cos(bearing) / a, np.sin(bearing) / b)
    full = np.zeros(pixelisation.npix)
    full[pixels[x < 1]] = _PROFILES[apodisation](x[x < 1])
    return full


def _taper(x: NDArray) -> NDArray:
    """A rise from 0 at x <= 0 to 1 at x >= 1, whose first two derivatives vanish at both ends."""
    x = np.clip(x, 0.0, 1.0)
    return np.clip(x - np.sin(2 * np.pi * x) / (2 * np.pi), 0.0, 1.0)


def _bordering(pixelisation: Pixelisation, pixels: NDArray, inside: NDArray) -> NDArray:
    """The sorted neighbours of `pixels` at which the full-sky boolean map `inside` is true."""
    found = [np.empty(0, np.int64)]
    for start in range(0, len(pixels), _CHUNK):
        around = pixelisation.neighbours(pixels[start : start + _CHUNK]).ravel()
        found.append(around[inside[around] & (around >= 0)])
    return np.unique(np.concatenate(found))


def rim(pixelisation: Pixelisation, inside: NDArray) -> NDArray:
    """The pixels at which the boolean map `inside` (npix,) is true and has a false neighbour."""
    if 2 * np.count_nonzero(inside) > inside.size:
        return _bordering(pixelisation, np.flatnonzero(~inside), inside)
    return _bordering(pixelisation, _bordering(pixelisation, np.flatnonzero(inside), ~inside), inside)


def outermost(pixelisation: Pixelisation, inside: NDArray) -> NDArray:
    """The `rim`, and the pixels at the border of the map where `inside` is true."""
    border = pixelisation.border()[0]
    return np.union1d(rim(pixelisation, inside), border[inside[border]])


def apodise(pixelisation: Pixelisation, mask: NDArray, width_deg: float) -> NDArray:
    """The mask (npix,) times a taper that rises over `width_deg` from the nearest zero pixel, or the map's border."""
    from scipy.spatial import KDTree

    if not 0 <= width_deg <= 180:
        raise InputError(f"An apodisation width of {width_deg} is not usable. Give 0 to 180 degrees.")
    _require_whole(pixelisation, mask)
    full = np.array(mask, dtype=np.float64)
    if width_deg == 0:
        return full
    zeros = np.concatenate([pixelisation.centres(rim(pixelisation, full == 0)), pixelisation.border()[1]])
    if not len(zeros):
        return full
    width = np.radians(width_deg)
    tree = KDTree(zeros, leafsize=32)
    # Consecutive pixels are adjacent, so the middle of a run of them tells whether any is near an edge.
    run, last = 12, pixelisation.npix - 1
    starts = np.arange(0, pixelisation.npix, run)
    starts = starts[np.logical_or.reduceat(full != 0, starts)]
    middles = pixelisation.centres(np.minimum(starts + run // 2, last))
    reach = width + run * pixelisation.max_radius_rad
    starts = starts[np.isfinite(tree.query(middles, distance_upper_bound=reach)[0])]
    for first in range(0, len(starts), _CHUNK // run):
        pixels = (starts[first : first + _CHUNK // run, None] + np.arange(run)).ravel()
        pixels = pixels[pixels <= last]
        chord = tree.query(pixelisation.centres(pixels), distance_upper_bound=width)[0]
        full[pixels] *= _taper(2 * np.arcsin(np.minimum(chord / 2, 1.0)) / width)
    return full


def holes(
    pixelisation: Pixelisation,
    lon_deg: NDArray | float,
    lat_deg: NDArray | float,
    radius_arcmin: NDArray | float,
    taper_arcmin: float = 0.0,
) -> NDArray:
    """A map (npix,) of ones with a hole at each position, rising over `taper_arcmin` beyond its radius.

    Positions and radii are broadcast together. The pixel that holds a position is always zero, however small the
    radius. Overlapping tapers multiply.
    """
    lon, lat, radii = (np.ravel(x) for x in np.broadcast_arrays(lon_deg, lat_deg, radius_arcmin))
    if not (np.all(np.isfinite(radii) & (radii > 0)) and taper_arcmin >= 0):
        raise InputError("A hole has an unusable size. Give radii above 0 and a taper of 0 or more arcmin.")
    full, taper = np.ones(pixelisation.npix), np.radians(taper_arcmin / 60)
    for hole_lon, hole_lat, radius in zip(lon, lat, np.radians(radii / 60), strict=True):
        pixels, distance, _ = _disc(pixelisation, hole_lon, hole_lat, radius + taper)
        full[pixels] *= _taper((distance - radius) / taper) if taper else 0.0
    centres = pixelisation.pixels_at(lon % 360.0, lat)
    full[centres[centres >= 0]] = 0.0
    return full
