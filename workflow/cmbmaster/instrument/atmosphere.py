"""Unpolarised emission from a flat, frozen layer of turbulence that the wind carries across the beams.

A *screen* is one realisation of the layer's brightness. A detector reads it where its line of sight crosses the layer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.instrument.screen_grids import ScreenPlan, draw_grid, plan_screen

PENCIL_ARCMIN = 1.0  # stands in for a beam of no width, as a grid needs a smallest scale
_CELLS_PER_S = 200  # of the coarsest grid, so that drawing keeps in proportion to reading
_LEAST_CELLS = 130_000
_MOST_CELLS = 1_500_000
_NODE_BYTES = 64  # one float32 for each lane


@dataclass(frozen=True)
class Layer:
    """A layer of turbulence with the von Kármán spectrum (k² + (2π / outer scale)²)^(−11/6).

    Attributes
    ----------
    rms_uk
        The rms of the emission at the zenith.
    height_m
        The layer's height above the telescope.
    wind_m_s, wind_from_deg
        The wind's speed, and the azimuth that it comes from, north through east.
    outer_scale_m
        The wavelength above which the spectrum levels off.
    """

    rms_uk: float
    height_m: float
    wind_m_s: float
    wind_from_deg: float
    outer_scale_m: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not math.isfinite(value):
                raise InputError(f"the atmosphere's {name} is {value}: give a finite number")
            if value <= 0 and name in ("height_m", "outer_scale_m"):
                raise InputError(f"the atmosphere's {name} is {value}: give a length above 0")
            if value < 0 and name in ("rms_uk", "wind_m_s"):
                raise InputError(f"the atmosphere's {name} is {value}: give 0 or more")


class Screens:
    """Realisations of a layer, as an array sees them during one segment at constant elevation.

    Parameters
    ----------
    layer
        The turbulence and the wind.
    azimuth_deg
        (samples,): the boresight's azimuth, north through east.
    sample_rate_hz
        The rate of those samples.
    elevations_deg, azimuth_offsets_deg
        (ndet,): each detector's elevation, and its azimuth less the boresight's.
    fwhm_arcmin
        One beam for all detectors. 0 stands for PENCIL_ARCMIN.
    keys
        A `Seed.key` for each realisation, of which there are at most `simd.WIDTH`.
    narrow
        Whether there is one key, and streams are (samples, 1) and not streams of vectors.
    """

    def __init__(
        self,
        layer: Layer,
        azimuth_deg: NDArray,
        sample_rate_hz: float,
        elevations_deg: NDArray,
        azimuth_offsets_deg: NDArray,
        fwhm_arcmin: float,
        keys: Sequence[int],
        *,
        narrow: bool = False,
    ) -> None:
        azimuths = np.radians(azimuth_deg, dtype=float)
        elevations_deg = np.asarray(elevations_deg, float)
        offsets_deg = np.asarray(azimuth_offsets_deg, float)
        if not (np.isfinite(azimuths).all() and np.isfinite(offsets_deg).all()):
            raise InputError("the atmosphere needs a finite azimuth for every sample: fill the gaps in the pointing")

        self.plan = _plan(layer, len(azimuths) / sample_rate_hz, elevations_deg, fwhm_arcmin)
        self._cos = np.cos(azimuths)
        self._sin = np.sin(azimuths)
        self._tracks = _tracks(layer, self.plan, sample_rate_hz, elevations_deg, offsets_deg)
        self._gains_uk = layer.rms_uk / np.sin(np.radians(elevations_deg))  # emission grows with the airmass
        self._nodes, self._layout = _draw(self.plan, keys, narrow=narrow)

    @property
    def nbytes(self) -> int:
        """The memory that the screens and the detectors' tracks take."""
        return sum(held.nbytes for held in (self._nodes, self._cos, self._sin, self._tracks))

    def add_to(self, tod: NDArray, detector: int) -> None:
        """Add what one detector reads, in µK, to `tod`, which is float32 (samples, WIDTH) or (samples, 1).

        Lanes without a key get something finite.
        """
        from cmbmaster.instrument.atmosphere_kernels import add_readings  # Numba is slow to import

        shape = (len(self._cos), self._nodes.shape[1])
        if tod.shape != shape:
            raise ValueError(f"the stream of vectors has the shape {tod.shape}, and the screens are for {shape}")
        add_readings(
            self._nodes, self._layout, self._tracks[detector], self._cos, self._sin, self._gains_uk[detector], tod
        )


def screen_bytes(layer: Layer, duration_s: float, elevation_deg: float, fwhm_arcmin: float) -> float:
    """Estimate the memory that `Screens` keeps, for any number of keys, apart from 16 bytes a sample."""
    plan = _plan(layer, duration_s, np.array([elevation_deg]), fwhm_arcmin)
    return float(_NODE_BYTES * sum(_node_counts(plan)))


def _plan(layer: Layer, duration_s: float, elevations_deg: NDArray, fwhm_arcmin: float) -> ScreenPlan:
    """Choose grids that cover all that detectors at these elevations can see in a segment, at any azimuth."""
    if not np.all((elevations_deg > 0) & (elevations_deg <= 90)):
        raise InputError(
            f"detectors look through the atmosphere at elevations from {elevations_deg.min():.4g}° to "
            f"{elevations_deg.max():.4g}°: choose a scan that keeps all above 0° and at most at 90°"
        )
    if not 0 <= fwhm_arcmin < math.inf:
        raise InputError(f"the beam's fwhm_arcmin is {fwhm_arcmin}: give 0 or more")

    # The beam's footprint on the layer is an ellipse. Take the circle of the same area, at the mean elevation.
    sigma_rad = math.radians((fwhm_arcmin or PENCIL_ARCMIN) / 60) / math.sqrt(8 * math.log(2))
    smoothing_m = sigma_rad * layer.height_m / math.sin(math.radians(elevations_deg.mean())) ** 1.5

    across_m = 2 * layer.height_m / math.tan(math.radians(elevations_deg.min()))
    along_m = across_m + layer.wind_m_s * duration_s
    cells = min(max(_CELLS_PER_S * duration_s, _LEAST_CELLS), _MOST_CELLS)
    return plan_screen(layer.outer_scale_m, smoothing_m, along_m, across_m, cells)


def _node_counts(plan: ScreenPlan) -> list[int]:
    """Count the nodes that are stored of each grid, whose first row and column are repeated after its last."""
    return [(grid.shape[0] + 1) * (grid.shape[1] + 1) for grid in plan.grids]


def _draw(plan: ScreenPlan, keys: Sequence[int], *, narrow: bool) -> tuple[NDArray, NDArray]:
    """Draw a screen for each key, and return the `nodes` and `layout` that `atmosphere_kernels.add_readings` takes."""
    from cmbmaster.instrument.atmosphere_kernels import GROUP, set_lanes  # Numba is slow to import
    from cmbmaster.numerics.simd import WIDTH, aligned

    width = 1 if narrow else WIDTH
    if not 1 <= len(keys) <= width:
        raise ValueError(f"a stream of {width} lanes cannot have {len(keys)} keys")

    bounds = np.cumsum([0, *_node_counts(plan)])
    nodes = aligned((int(bounds[-1]), width))
    for index, grid in enumerate(plan.grids):
        planes = np.zeros((min(GROUP, width), *grid.shape), np.float32)
        target = nodes[bounds[index] : bounds[index + 1]].reshape(grid.shape[0] + 1, -1, width)
        for first in range(0, len(keys), GROUP):
            for key, plane in zip(keys[first : first + GROUP], planes, strict=False):
                draw_grid(plan, index, key, plane)
            set_lanes(planes, first, target)

    layout = np.column_stack([bounds[:-1], [grid.shape for grid in plan.grids]])
    return nodes, layout


def _tracks(
    layer: Layer, plan: ScreenPlan, sample_rate_hz: float, elevations_deg: NDArray, offsets_deg: NDArray
) -> NDArray:
    """Return (ndet, grids, 2, 3): the `tracks` that `atmosphere_kernels.add_readings` takes, for each detector.

    A line of sight crosses the layer on a circle round the zenith, while the wind shifts the screen. So its position
    along a grid's axis is linear in the cosine and the sine of the azimuth, and in time.
    """
    from_wind_rad = np.array([[grid.turn_rad, grid.turn_rad + np.pi / 2] for grid in plan.grids])
    periods_m = np.array([np.multiply(grid.shape, grid.cell_m) for grid in plan.grids])
    axes_rad = from_wind_rad + np.radians(layer.wind_from_deg + 180 - offsets_deg)[:, None, None]
    radii_m = (layer.height_m / np.tan(np.radians(elevations_deg)))[:, None, None]
    blown_m = np.broadcast_to(layer.wind_m_s / sample_rate_hz * np.cos(from_wind_rad), axes_rad.shape)
    tracks_m = np.stack([radii_m * np.cos(axes_rad), radii_m * np.sin(axes_rad), -blown_m], axis=-1)
    return tracks_m / periods_m[..., None]
