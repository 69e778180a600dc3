"""A von Kármán screen of unit variance as a sum of periodic grids, each for one band of scales.

One grid with cells as small as a beam could not hold the kilometres that the wind carries past. So only the coarsest
grid covers them. Finer scales are on tiles, whose periods are at least ten times their crossover wavelength. Tiles are
turned by angles of irrational slope, so that neither the wind nor another tile is in step with them.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import ducc0
import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics.draws import complex_normal
from cmbmaster.numerics.fourier import longer_fast_length

_CROSSOVER = 4  # the wavelength, in its cells, at which a grid hands over to the next finer one
_TILE_WAVELENGTHS = 10
_LARGEST_STEP = 14  # from the cell of one grid to that of the next
_LEAST_SIDES = 256, 512  # of the finest tile, which should stay in the processor's cache, and of the others
_MARGIN = 1.2  # outer scales, over which the correlation falls to 0.001
_MARGIN_CELLS = 16


@dataclass(frozen=True)
class Grid:
    """Square cells, whose first axis is `turn_rad` clockwise from the wind's."""

    cell_m: float
    shape: tuple[int, int]
    turn_rad: float = 0.0


@dataclass(frozen=True)
class Bands:
    """`grids` from coarse to fine, for a screen that is smoothed by a Gaussian of deviation `smoothing_m`."""

    outer_scale_m: float
    smoothing_m: float
    grids: tuple[Grid, ...]


def plan_bands(outer_scale_m: float, smoothing_m: float, along_m: float, across_m: float, cells: float) -> Bands:
    """Cover a rectangle with about `cells` cells, and add tiles down to cells of `smoothing_m`.

    Up to twice as many cells are used if that saves all tiles.
    """
    sides_m = along_m + _MARGIN * outer_scale_m, across_m + _MARGIN * outer_scale_m
    ratio = math.sqrt(math.prod(sides_m) / cells) / smoothing_m
    ratio = ratio if ratio > math.sqrt(2) else 1.0
    rows, columns = (longer_fast_length(math.ceil(side / ratio / smoothing_m) + _MARGIN_CELLS) for side in sides_m)
    grids, tiles = [Grid(ratio * smoothing_m, (rows, columns))], math.ceil(math.log(ratio, _LARGEST_STEP))
    for level in reversed(range(tiles)):
        step = ratio ** (1 / tiles)
        side = longer_fast_length(max(math.ceil(_TILE_WAVELENGTHS * _CROSSOVER * step), _LEAST_SIDES[level > 0]))
        slope = (math.hypot(level + 1, 2) - level - 1) / 2  # 0.618, 0.414, ...: far from all simple fractions
        grids.append(Grid(smoothing_m * step**level, (side, side), math.atan(slope)))
    return Bands(outer_scale_m, smoothing_m, tuple(grids))


def _power(bands: Bands, squared: NDArray) -> NDArray:
    """The variance per unit area of wave vectors, which are in cycles per metre, from their squared length."""
    scale = bands.outer_scale_m**2
    beam = np.exp(-((2 * np.pi * bands.smoothing_m) ** 2) * squared)
    return 5 / (6 * np.pi) * scale * (1 + scale * squared) ** (-11 / 6) * beam


def _held(bands: Bands, index: int, squared: NDArray) -> NDArray | float:
    """The share of the power that is on the grids up to `index`."""
    if index < 0 or index == len(bands.grids) - 1:
        return float(index >= 0)
    return np.exp(-np.minimum((squared * (_CROSSOVER * bands.grids[index].cell_m) ** 2) ** 2, 50))


def _band_power(bands: Bands, index: int, squared: NDArray) -> NDArray:
    return _power(bands, squared) * (_held(bands, index, squared) - _held(bands, index - 1, squared))


def _image_power(bands: Bands, index: int, along: NDArray, across: NDArray) -> NDArray:
    """What bilinear interpolation of a grid puts at wave vectors beyond its own, which are given on its axes."""
    cell_m = bands.grids[index].cell_m
    wraps = np.rint(along * cell_m), np.rint(across * cell_m)
    own = along - wraps[0] / cell_m, across - wraps[1] / cell_m
    passed = ((wraps[0] != 0) | (wraps[1] != 0)).astype(along.dtype)
    for wrap, inside, outside in zip(wraps, own, (along, across), strict=True):
        passed *= np.divide(inside, outside, out=np.ones_like(inside), where=wrap != 0)
    return np.square(passed**2) * _band_power(bands, index, own[0] ** 2 + own[1] ** 2)


@lru_cache(maxsize=4)
def amplitudes(bands: Bands, index: int) -> NDArray:
    """The float32 rms (rows, columns // 2 + 1) of a grid's modes, such that the interpolated sum has the right power.

    They make up for the smoothing by interpolation, and leave out what the coarser grid's kinks already supply.
    """
    grid = bands.grids[index]
    rows, columns = grid.shape
    cycles = np.fft.fftfreq(rows).astype(np.float32)[:, None], np.fft.rfftfreq(columns).astype(np.float32)
    along, across = cycles[0] / grid.cell_m, cycles[1] / grid.cell_m
    squared = along**2 + across**2
    power = _band_power(bands, index, squared)
    if index:
        turn = grid.turn_rad - bands.grids[index - 1].turn_rad
        cos, sin = math.cos(turn), math.sin(turn)
        images = _image_power(bands, index - 1, cos * along - sin * across, sin * along + cos * across)
        power -= images * _held(bands, index, squared)
    power[:, [0] if columns % 2 else [0, -1]] *= 2  # only the real part of these modes counts
    window = np.sinc(cycles[0]) ** 2 * np.sinc(cycles[1]) ** 2
    return (np.sqrt(np.maximum(power, 0) / (rows * columns)) / (grid.cell_m * window)).astype(np.float32)


def draw_grid(bands: Bands, index: int, key: int, out: NDArray) -> None:
    """Write the values at the nodes of one grid to the float32 `out` (rows, columns). `key` is `Seed.key`'s."""
    rms = amplitudes(bands, index)
    first = sum(math.prod(grid.shape) for grid in bands.grids[:index])
    modes = complex_normal(key, rms.ravel(), first=first).reshape(rms.shape)
    ducc0.fft.c2r(modes, axes=(0, 1), lastsize=out.shape[1], forward=False, out=out, allow_overwriting_input=True)
