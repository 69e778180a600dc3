"""Unpolarised emission from a flat, frozen layer of turbulence that the wind carries across the beams."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.instrument.screen_grids import Bands, draw_grid, plan_bands

PENCIL_ARCMIN = 1.0  # stands in for a beam of no width, as a grid needs a smallest scale
_CELLS_PER_S = 200  # of the coarsest grid, so that drawing keeps in proportion to reading
_LEAST_CELLS, _MOST_CELLS = 130_000, 1_500_000
_NODE_BYTES = 64


@dataclass(frozen=True)
class Layer:
    """A von Kármán screen, of spectrum (k² + (2π / outer scale)²)^(−11/6) and rms `rms_uk` at the zenith.

    The wind comes from the azimuth `wind_from_deg`, north through east.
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


def _bands(layer: Layer, duration_s: float, elevations_deg: NDArray, fwhm_arcmin: float) -> Bands:
    """For any azimuths. The beam's footprint is a circle with the area of its ellipse at the mean elevation."""
    if not np.all((elevations_deg > 0) & (elevations_deg <= 90)):
        raise InputError(
            f"detectors look through the atmosphere at elevations from {elevations_deg.min():.4g}° to "
            f"{elevations_deg.max():.4g}°: choose a scan that keeps all above 0° and at most at 90°"
        )
    if not 0 <= fwhm_arcmin < math.inf:
        raise InputError(f"the beam's fwhm_arcmin is {fwhm_arcmin}: give 0 or more")
    sigma_rad = math.radians((fwhm_arcmin or PENCIL_ARCMIN) / 60) / math.sqrt(8 * math.log(2))
    smoothing_m = sigma_rad * layer.height_m / math.sin(math.radians(elevations_deg.mean())) ** 1.5
    across_m = 2 * layer.height_m / math.tan(math.radians(elevations_deg.min()))
    cells = min(max(_CELLS_PER_S * duration_s, _LEAST_CELLS), _MOST_CELLS)
    return plan_bands(layer.outer_scale_m, smoothing_m, across_m + layer.wind_m_s * duration_s, across_m, cells)


def _node_counts(bands: Bands) -> list[int]:
    return [(grid.shape[0] + 1) * (grid.shape[1] + 1) for grid in bands.grids]


def screen_bytes(layer: Layer, duration_s: float, elevation_deg: float, fwhm_arcmin: float) -> float:
    """About the memory that `Screens` keeps, for any number of keys, apart from 16 bytes a sample."""
    return float(_NODE_BYTES * sum(_node_counts(_bands(layer, duration_s, np.array([elevation_deg]), fwhm_arcmin))))


def _draw(bands: Bands, keys: Sequence[int]) -> tuple[NDArray, NDArray]:
    """The `nodes` and `layout` of `atmosphere_kernels.add_readings`."""
    from cmbmaster.instrument.atmosphere_kernels import GROUP, set_lanes  # Numba is slow to import
    from cmbmaster.numerics.simd import WIDTH, aligned

    if not 1 <= len(keys) <= WIDTH:
        raise ValueError(f"a stream of vectors cannot have {len(keys)} keys")
    ends = np.cumsum([0, *_node_counts(bands)])
    nodes = aligned((int(ends[-1]), WIDTH))
    for index, grid in enumerate(bands.grids):
        planes = np.zeros((GROUP, *grid.shape), np.float32)
        target = nodes[ends[index] : ends[index + 1]].reshape(grid.shape[0] + 1, -1, WIDTH)
        for first in range(0, len(keys), GROUP):
            for key, plane in zip(keys[first : first + GROUP], planes, strict=False):
                draw_grid(bands, index, key, plane)
            set_lanes(planes, first, target)
    return nodes, np.column_stack([ends[:-1], [grid.shape for grid in bands.grids]])


def _tracks(
    layer: Layer, bands: Bands, sample_rate_hz: float, elevations_deg: NDArray, offsets_deg: NDArray
) -> NDArray:
    """Each detector's `tracks` of `atmosphere_kernels.add_readings`, as (ndet, grids, 2, 3)."""
    turns = np.array([[grid.turn_rad, grid.turn_rad + np.pi / 2] for grid in bands.grids])
    periods_m = np.array([np.multiply(grid.shape, grid.cell_m) for grid in bands.grids])
    axes = turns + np.radians(layer.wind_from_deg + 180 - offsets_deg)[:, None, None]
    radii_m = (layer.height_m / np.tan(np.radians(elevations_deg)))[:, None, None]
    blown_m = np.broadcast_to(layer.wind_m_s / sample_rate_hz * np.cos(turns), axes.shape)
    return np.stack([radii_m * np.cos(axes), radii_m * np.sin(axes), -blown_m], axis=-1) / periods_m[..., None]


class Screens:
    """One realisation of a layer for each `Seed.key`, as an array sees it during a segment at constant elevation.

    Detector d looks at `azimuth_deg` (samples,) + `azimuth_offsets_deg[d]`, north through east, and at
    `elevations_deg[d]`. `fwhm_arcmin` is one beam for all, and 0 stands for PENCIL_ARCMIN.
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
    ) -> None:
        azimuths = np.radians(azimuth_deg, dtype=float)
        elevations_deg, offsets_deg = np.asarray(elevations_deg, float), np.asarray(azimuth_offsets_deg, float)
        if not (np.isfinite(azimuths).all() and np.isfinite(offsets_deg).all()):
            raise InputError("the atmosphere needs a finite azimuth for every sample: fill the gaps in the pointing")
        self.bands = _bands(layer, len(azimuths) / sample_rate_hz, elevations_deg, fwhm_arcmin)
        self._cos, self._sin = np.cos(azimuths), np.sin(azimuths)
        self._tracks = _tracks(layer, self.bands, sample_rate_hz, elevations_deg, offsets_deg)
        self._gains_uk = layer.rms_uk / np.sin(np.radians(elevations_deg))
        self._nodes, self._layout = _draw(self.bands, keys)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (self._nodes, self._cos, self._sin, self._tracks))

    def add_to(self, tod: NDArray, detector: int) -> None:
        """Add what a detector reads, in µK, to float32 (samples, WIDTH). Lanes without a key get something finite."""
        from cmbmaster.instrument.atmosphere_kernels import add_readings  # Numba is slow to import

        if tod.shape != (shape := (len(self._cos), self._nodes.shape[1])):
            raise ValueError(f"the stream of vectors has the shape {tod.shape}, and the screens are for {shape}")
        add_readings(
            self._nodes, self._layout, self._tracks[detector], self._cos, self._sin, self._gains_uk[detector], tod
        )
