"""The CAR pixelisation: a rectangle in longitude and latitude, as ACT and the Simons Observatory make their maps."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import ducc0
import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.pixelisation import Pixelisation, Rings, unit_vectors

TOLERANCE = 2e-3  # in pixels: positions nearer than this are the same. Headers are rounded
_REACH = 32  # in rows: the pixel window's kernel has fallen to 1e-4 there, and alternates in sign
_OFF_THE_POLE = 1e-12  # in radians, as the batched transforms take the logarithm of sin θ


def _on_steps(value: float, step: float) -> float:
    """The nearest multiple of half a `step`, if that is what was meant."""
    halves = round(2 * value / step)
    return halves * step / 2 if abs(value / step - halves / 2) < TOLERANCE else round(value, 9)


@dataclass(frozen=True)
class Car(Pixelisation):
    """Only the rectangle has pixels, and a position outside it has the pixel -1. `Pixelisation` describes the methods.

    They are numbered along each row to the east, and row by row to the south.

    Attributes
    ----------
    around
        How many pixels would go round the sphere.
    step_deg
        Between rows.
    north_deg, west_deg
        The latitude and the longitude of the centre of pixel 0.
    averaged
        Whether skies are synthesised with the pixel window, as a map of the real sky has it.
    reach
        How many rows beyond the pixels that are asked for it is applied over.
    """

    around: int
    step_deg: float
    north_deg: float
    west_deg: float
    rows: int
    columns: int
    averaged: bool = field(default=False, compare=False)
    reach: int = field(default=_REACH, compare=False)

    @classmethod
    def near(cls, around: int, step_deg: float, north_deg: float, west_deg: float, rows: int, columns: int) -> "Car":
        """From rounded numbers. Those of one rectangle give equal results, wherever its header is anchored."""
        steps = max(1, round(180 / step_deg))
        step_deg = 180 / steps if abs(180 / step_deg - steps) < TOLERANCE else round(step_deg, 12)
        width = 360 / around
        west_deg = _on_steps((west_deg + width / 4) % 360 - width / 4, width)
        return cls(around, step_deg, _on_steps(north_deg, step_deg), west_deg, rows, columns)

    @classmethod
    def covering(cls, steps: int, lon_deg: tuple[float, float], lat_deg: tuple[float, float], *, poles: bool) -> "Car":
        """The square pixels whose centres lie in these ranges, on pixell's grid of so many `steps` from pole to pole.

        With `poles` there is a row on each (Clenshaw-Curtis), and otherwise half a step from it (Fejér's first rule).
        """
        step, shift = 180 / steps, 0.0 if poles else 0.5
        top = math.ceil((90 - lat_deg[1]) / step - shift - TOLERANCE)
        bottom = math.floor((90 - lat_deg[0]) / step - shift + TOLERANCE)
        span = (lon_deg[1] - lon_deg[0]) % 360 or 360
        first, last = math.ceil(lon_deg[0] / step - TOLERANCE), math.floor((lon_deg[0] + span) / step + TOLERANCE)
        first += last - first == 2 * steps  # the two ends are one column
        return cls.near(2 * steps, step, 90 - (top + shift) * step, first * step, bottom - top + 1, last - first + 1)

    @property
    def width_deg(self) -> float:
        """The longitude between columns."""
        return 360 / self.around

    @cached_property
    def lat_deg(self) -> NDArray:
        """Of each row."""
        return np.clip(self.north_deg - self.step_deg * np.arange(self.rows), -90, 90)

    @cached_property
    def row_areas(self) -> NDArray:
        """Of a pixel in each row. On the two standard layouts they are the weights of an exact quadrature."""
        steps, first = 180 / self.step_deg, (90 - self.north_deg) / self.step_deg
        for name, shift, extra in (("F1", 0.5, 0), ("CC", 0.0, 1)):
            top = round(first - shift)
            if abs(steps - round(steps)) < 1e-6 and abs(first - shift - top) < 1e-6:
                return ducc0.sht.get_gridweights(name, round(steps) + extra)[top : top + self.rows] / self.around
        edges = np.radians(np.clip(self.north_deg - self.step_deg * (np.arange(self.rows + 1) - 0.5), -90, 90))
        return -np.diff(np.sin(edges)) * 2 * np.pi / self.around

    @property
    def npix(self) -> int:
        return self.rows * self.columns

    @property
    def pixel_area(self) -> float:
        return float(self.row_areas.max())

    @property
    def max_radius_rad(self) -> float:
        return math.radians(math.hypot(self.step_deg, self.width_deg)) / 2

    @property
    def nyquist_ell(self) -> int:
        widest_deg = self.width_deg * float(np.cos(np.radians(self.lat_deg)).max())
        return int(180 / max(self.step_deg, widest_deg) + TOLERANCE)

    def rings(self) -> Rings:
        theta = np.clip(np.radians(90 - self.lat_deg), _OFF_THE_POLE, np.pi - _OFF_THE_POLE)
        nphi = np.full(self.rows, self.around, np.uint64)
        return Rings(
            theta, np.full(self.rows, math.radians(self.west_deg)), nphi, np.cumsum(nphi) - nphi, self.row_areas
        )

    def rings_of(self, pixels: NDArray) -> tuple[Rings, NDArray]:
        return super().rings_of(pixels + pixels // self.columns * (self.around - self.columns))

    def areas(self, pixels: NDArray) -> NDArray:
        return self.row_areas[pixels // self.columns]

    def centres(self, pixels: NDArray) -> NDArray:
        return self._vectors(*np.divmod(pixels, self.columns))

    def _vectors(self, row: NDArray, column: NDArray) -> NDArray:
        # Rounded, as ducc0 finds no HEALPix pixel at a rounding error west of 0.
        lon_deg = np.round(self.west_deg + self.width_deg * column, 11) % 360
        return unit_vectors(lon_deg, self.north_deg - self.step_deg * row)

    def _numbers(self, row: NDArray, column: NDArray) -> NDArray:
        column = column % self.around
        return np.where((row >= 0) & (row < self.rows) & (column < self.columns), row * self.columns + column, -1)

    def pixels_at(self, lon_deg: NDArray, lat_deg: NDArray) -> NDArray:
        down = (self.north_deg - np.clip(lat_deg.astype(float), -90 + 1e-9, 90 - 1e-9)) / self.step_deg
        along = (lon_deg.astype(float) - self.west_deg) / self.width_deg
        return self._numbers(*(np.floor(np.nan_to_num(each) + 0.5).astype(np.int64) for each in (down, along)))

    def pixels_towards(self, vectors: NDArray) -> NDArray:
        x, y, z = np.moveaxis(vectors, -1, 0)
        return self.pixels_at(np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y))))

    def neighbours(self, pixels: NDArray) -> NDArray:
        row, column = np.divmod(pixels[:, None], self.columns)
        return self._numbers(
            row + np.array([-1, -1, -1, 0, 0, 1, 1, 1]), column + np.array([-1, 0, 1, -1, 1, -1, 0, 1])
        )

    def disc(self, lon_deg: float, lat_deg: float, radius_rad: float) -> NDArray:
        rows = np.flatnonzero(np.abs(self.lat_deg - lat_deg) <= math.degrees(radius_rad))
        lat, centre = np.radians(self.lat_deg[rows]), math.radians(lat_deg)
        # The haversine formula, solved for the largest difference in longitude.
        left = math.sin(min(radius_rad, math.pi) / 2) ** 2 - np.sin((lat - centre) / 2) ** 2
        reach = 2 * np.degrees(np.arcsin(np.sqrt(np.clip(left / (np.cos(lat) * math.cos(centre)), 0, 1))))
        away = np.abs((self.west_deg + self.width_deg * np.arange(self.columns) - lon_deg + 180) % 360 - 180)
        columns = np.flatnonzero(away <= reach.max(initial=0))
        row, column = np.nonzero(away[columns] <= reach[:, None])
        return rows[row] * self.columns + columns[column]

    def border(self) -> tuple[NDArray, NDArray]:
        down, along, sides = np.arange(self.rows), np.arange(self.columns), []
        for row, outwards in ((0, -1), (self.rows - 1, 1)):
            if abs(self.north_deg - self.step_deg * (row + outwards)) <= 90:
                sides.append((row * self.columns + along, self._vectors(0 * along + row + outwards, along)))
        for column, outwards in ((0, -1), (self.columns - 1, 1)) if self.columns < self.around else ():
            sides.append((down * self.columns + column, self._vectors(down, 0 * down + column + outwards)))
        pixels, vectors = zip(super().border(), *sides, strict=True)
        return np.concatenate(pixels), np.concatenate(vectors)

    def pixel_window(self, lmax: int) -> NDArray:
        """1: the window is not the same in all directions, so it is divided out of the maps. See `window_factors`."""
        return np.ones((2, lmax + 1))

    def window_factors(self) -> tuple[NDArray, NDArray]:
        """The pixel window, as `convolved` takes it."""
        return np.sinc(np.fft.fftfreq(self.rows)), np.sinc(np.fft.rfftfreq(self.columns))

    def wavenumbers(self) -> tuple[NDArray, NDArray]:
        """|ly| and |lx| of the modes of `convolved`. As in pixell, the width is the area over the height."""
        top, bottom = np.radians(np.clip(self.lat_deg[[0, -1]] + np.array([0.5, -0.5]) * self.step_deg, -90, 90))
        width = math.radians(self.width_deg) * (math.sin(top) - math.sin(bottom)) / (top - bottom)
        ly = np.abs(np.fft.fftfreq(self.rows, (top - bottom) / self.rows))
        return 2 * np.pi * ly, 2 * np.pi * np.fft.rfftfreq(self.columns, width)

    def convolved(self, maps: NDArray, down: NDArray, along: NDArray) -> NDArray:
        """Whole `maps` (..., npix), taken as periodic, with their Fourier modes multiplied by two real factors.

        These are `down` (rows,) and `along` (columns // 2 + 1,), in NumPy's order of frequencies.
        """
        result = np.empty(maps.shape, np.float32 if maps.dtype == np.float32 else np.float64)
        for index in np.ndindex(maps.shape[:-1]):
            image = np.asarray(maps[index], result.dtype).reshape(self.rows, self.columns)
            modes = ducc0.fft.r2c(image, nthreads=0)
            modes *= down.astype(result.dtype)[:, None]
            modes *= along.astype(result.dtype)
            out = result[index].reshape(image.shape)
            ducc0.fft.c2r(modes, lastsize=self.columns, forward=False, inorm=2, out=out, nthreads=0)
        return result

    def rows_round(self, pixels: NDArray) -> tuple["Car", NDArray]:
        """The rows that the pixel window of the sorted `pixels` reaches, and the numbers of those pixels there."""
        top = max(0, int(pixels[0]) // self.columns - self.reach)
        rows = min(self.rows, int(pixels[-1]) // self.columns + self.reach + 1) - top
        part = replace(self, north_deg=self.north_deg - top * self.step_deg, rows=rows, averaged=False)
        return part, pixels - top * self.columns

    def offset_in(self, other: "Car") -> tuple[int, int] | None:
        """The row and the column that pixel 0 has in the `other`, or would have. None if their grids differ."""
        down, along = (
            (other.north_deg - self.north_deg) / self.step_deg,
            (self.west_deg - other.west_deg) / self.width_deg,
        )
        drift = (other.step_deg / self.step_deg - 1) * max(self.rows, other.rows)
        if self.around != other.around or max(map(abs, (down - round(down), along - round(along), drift))) > TOLERANCE:
            return None
        return round(down), round(along) % self.around

    def contains(self, other: "Car") -> bool:
        """Whether it has every pixel of the `other`."""
        if (offset := other.offset_in(self)) is None:
            return False
        within = self.columns == self.around or offset[1] + other.columns <= self.columns
        return within and 0 <= offset[0] <= self.rows - other.rows

    def __str__(self) -> str:
        east = (self.west_deg + self.width_deg * (self.columns - 1)) % 360
        return (
            f"CAR {60 * self.step_deg:.4g} arcmin, {self.rows} × {self.columns}, longitudes {self.west_deg:.6g} to "
            f"{east:.6g}, latitudes {self.lat_deg[-1]:.6g} to {self.north_deg:.6g}"
        )
