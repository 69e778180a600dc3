"""A von Kármán screen of unit variance as a sum of periodic grids, each for one band of scales.

One grid with cells as small as a beam could not hold the kilometres that the wind carries past. So only the coarsest
grid covers them. Finer scales are on *tiles*: small grids that repeat, with periods of at least ten times their
crossover wavelength. Tiles are turned by angles of irrational slope, so that neither the wind nor another tile is in
step with them.

Wave vectors are in cycles per metre, and `k_squared` is their squared length.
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
_LEAST_FINEST_SIDE = 256  # cells. The finest tile should stay in the processor's cache
_LEAST_SIDE = 512  # cells, of the other tiles
_MARGIN = 1.2  # outer scales, over which the correlation falls to 0.001
_MARGIN_CELLS = 16


@dataclass(frozen=True)
class Grid:
    """A periodic grid of square cells, whose first axis is `turn_rad` clockwise from the wind's direction."""

    cell_m: float
    shape: tuple[int, int]
    turn_rad: float = 0.0


@dataclass(frozen=True)
class ScreenPlan:
    """The `grids`, from coarse to fine, of a screen that is smoothed by a Gaussian of deviation `smoothing_m`."""

    outer_scale_m: float
    smoothing_m: float
    grids: tuple[Grid, ...]


def plan_screen(outer_scale_m: float, smoothing_m: float, along_m: float, across_m: float, cells: float) -> ScreenPlan:
    """Cover a rectangle with one coarse grid, and add tiles down to cells of `smoothing_m`.

    Parameters
    ----------
    outer_scale_m, smoothing_m
        The turbulence's outer scale, and the deviation of the Gaussian that smooths it.
    along_m, across_m
        The rectangle's sides, along the wind and across it.
    cells
        About how many cells the coarse grid has. Up to twice as many are used if that saves all tiles.
    """
    sides_m = along_m + _MARGIN * outer_scale_m, across_m + _MARGIN * outer_scale_m
    ratio = math.sqrt(math.prod(sides_m) / cells) / smoothing_m  # of the coarsest cell to the finest
    if ratio <= math.sqrt(2):
        ratio = 1.0
    rows, columns = (longer_fast_length(math.ceil(side / ratio / smoothing_m) + _MARGIN_CELLS) for side in sides_m)
    grids = [Grid(ratio * smoothing_m, (rows, columns))]

    ntiles = math.ceil(math.log(ratio, _LARGEST_STEP))
    for level in reversed(range(ntiles)):
        step = ratio ** (1 / ntiles)
        least_side = _LEAST_SIDE if level > 0 else _LEAST_FINEST_SIDE
        side = longer_fast_length(max(math.ceil(_TILE_WAVELENGTHS * _CROSSOVER * step), least_side))
        slope = (math.hypot(level + 1, 2) - level - 1) / 2  # 0.618, 0.414, ...: far from all simple fractions
        grids.append(Grid(smoothing_m * step**level, (side, side), math.atan(slope)))
    return ScreenPlan(outer_scale_m, smoothing_m, tuple(grids))


def draw_grid(plan: ScreenPlan, index: int, key: int, out: NDArray) -> None:
    """Draw the nodes of grid `index` from a `Seed.key`, into `out`, which is float32 (rows, columns)."""
    rms = amplitudes(plan, index)
    first = sum(math.prod(grid.shape) for grid in plan.grids[:index])  # so that no two grids use the same draws
    modes = complex_normal(key, rms.ravel(), first=first).reshape(rms.shape)
    ducc0.fft.c2r(modes, axes=(0, 1), lastsize=out.shape[1], forward=False, out=out, allow_overwriting_input=True)


@lru_cache(maxsize=4)
def amplitudes(plan: ScreenPlan, index: int) -> NDArray:
    """Return the rms of the Fourier modes of grid `index`, as float32 (rows, columns // 2 + 1).

    The interpolated grids then sum to the right power: the amplitudes make up for the smoothing by interpolation, and
    leave out what the kinks of the coarser grid already supply.
    """
    grid = plan.grids[index]
    rows, columns = grid.shape
    row_cycles = np.fft.fftfreq(rows).astype(np.float32)[:, None]
    column_cycles = np.fft.rfftfreq(columns).astype(np.float32)
    along = row_cycles / grid.cell_m
    across = column_cycles / grid.cell_m
    k_squared = along**2 + across**2

    power = _band_power(plan, index, k_squared)
    if index > 0:
        turn = grid.turn_rad - plan.grids[index - 1].turn_rad
        cos, sin = math.cos(turn), math.sin(turn)
        images = _image_power(plan, index - 1, cos * along - sin * across, sin * along + cos * across)
        power -= images * _fraction_held(plan, index, k_squared)

    real_columns = [0] if columns % 2 else [0, -1]
    power[:, real_columns] *= 2  # only the real part of these modes counts
    interpolation = np.sinc(row_cycles) ** 2 * np.sinc(column_cycles) ** 2
    return (np.sqrt(np.maximum(power, 0) / (rows * columns)) / (grid.cell_m * interpolation)).astype(np.float32)


def _power(plan: ScreenPlan, k_squared: NDArray) -> NDArray:
    """Return the smoothed screen's variance per unit area of wave vectors."""
    outer_squared = plan.outer_scale_m**2
    beam = np.exp(-((2 * np.pi * plan.smoothing_m) ** 2) * k_squared)
    return 5 / (6 * np.pi) * outer_squared * (1 + outer_squared * k_squared) ** (-11 / 6) * beam


def _fraction_held(plan: ScreenPlan, index: int, k_squared: NDArray) -> NDArray | float:
    """Return the fraction of the power that is on grid `index` and the coarser ones."""
    if index < 0:
        return 0.0
    if index == len(plan.grids) - 1:
        return 1.0
    crossover_m = _CROSSOVER * plan.grids[index].cell_m
    return np.exp(-np.minimum((k_squared * crossover_m**2) ** 2, 50))


def _band_power(plan: ScreenPlan, index: int, k_squared: NDArray) -> NDArray:
    """Return the part of the power that is on grid `index` alone."""
    fraction = _fraction_held(plan, index, k_squared) - _fraction_held(plan, index - 1, k_squared)
    return _power(plan, k_squared) * fraction


def _image_power(plan: ScreenPlan, index: int, along: NDArray, across: NDArray) -> NDArray:
    """Return the power that bilinear interpolation of grid `index` puts at wave vectors beyond the grid's own.

    `along` and `across` are the wave vectors' components on that grid's axes.
    """
    cell_m = plan.grids[index].cell_m
    wraps = np.rint(along * cell_m), np.rint(across * cell_m)
    aliases = along - wraps[0] / cell_m, across - wraps[1] / cell_m

    # Along each axis the interpolation's sinc at an image, over that at its alias, is the ratio of the wavenumbers.
    passed = ((wraps[0] != 0) | (wraps[1] != 0)).astype(along.dtype)
    for wrap, alias, image in zip(wraps, aliases, (along, across), strict=True):
        passed *= np.divide(alias, image, out=np.ones_like(alias), where=wrap != 0)
    return np.square(passed**2) * _band_power(plan, index, aliases[0] ** 2 + aliases[1] ** 2)
