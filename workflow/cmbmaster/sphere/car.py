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

# The layouts that have an exact quadrature, Fejér's first rule and Clenshaw-Curtis: ducc0's name, the steps from the
# pole to the first row, and by how many the rows from pole to pole outnumber the steps.
_QUADRATURES = (("F1", 0.5, 0), ("CC", 0.0, 1))


def _on_steps(value: float, step: float) -> float:
    """Return the multiple of half a `step` that `value` was rounded from, or `value` itself if none is near."""
    halves = round(2 * value / step)
    if abs(value / step - halves / 2) < TOLERANCE:
        return halves * step / 2
    return round(value, 9)


@dataclass(frozen=True)
class Car(Pixelisation):
    """A rectangle of pixels at even steps of longitude and latitude (plate carrée).

    Pixels are numbered along each row to the east, and row by row to the south. A position outside the rectangle has
    the pixel -1. `Pixelisation` describes the methods that every pixelisation has.

    Attributes
    ----------
    around
        How many pixels would go round the sphere.
    step_deg
        The latitude between rows.
    north_deg, west_deg
        The latitude and the longitude of the centre of pixel 0.
    rows, columns
        The size of the rectangle, in pixels.
    averaged
        Whether skies are synthesised with the pixel window, as a map of the real sky has it.
    reach
        Over how many rows beyond the wanted pixels the pixel window is applied.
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
        """Return the rectangle that rounded numbers, such as a FITS header's, stand for.

        The arguments are the class's attributes. Two headers of one rectangle give equal results, wherever each is
        anchored.
        """
        steps = max(1, round(180 / step_deg))
        divides_the_sphere = abs(180 / step_deg - steps) < TOLERANCE
        step_deg = 180 / steps if divides_the_sphere else round(step_deg, 12)

        # Longitudes wrap a quarter of a pixel west of 0, so that a rounding error there cannot give 360°.
        width_deg = 360 / around
        west_deg = _on_steps((west_deg + width_deg / 4) % 360 - width_deg / 4, width_deg)
        return cls(around, step_deg, _on_steps(north_deg, step_deg), west_deg, rows, columns)

    @classmethod
    def covering(cls, steps: int, lon_deg: tuple[float, float], lat_deg: tuple[float, float], *, poles: bool) -> "Car":
        """Return the rectangle of square pixels, on pixell's grid, whose centres lie within some limits.

        Parameters
        ----------
        steps
            The number of steps from pole to pole.
        lon_deg, lat_deg
            The western and eastern limits, and the southern and northern ones.
        poles
            Whether the grid has a row on each pole (Clenshaw-Curtis), or half a step from it (Fejér's first rule).
        """
        step = 180 / steps
        shift = 0.0 if poles else 0.5
        top = math.ceil((90 - lat_deg[1]) / step - shift - TOLERANCE)
        bottom = math.floor((90 - lat_deg[0]) / step - shift + TOLERANCE)

        span = (lon_deg[1] - lon_deg[0]) % 360
        if span == 0:
            span = 360
        first = math.ceil(lon_deg[0] / step - TOLERANCE)
        last = math.floor((lon_deg[0] + span) / step + TOLERANCE)
        if last - first == 2 * steps:  # the two ends are one column
            first += 1
        return cls.near(2 * steps, step, 90 - (top + shift) * step, first * step, bottom - top + 1, last - first + 1)

    @property
    def width_deg(self) -> float:
        """The longitude between columns."""
        return 360 / self.around

    @cached_property
    def lat_deg(self) -> NDArray:
        """The latitude (rows,) of each row."""
        return np.clip(self.north_deg - self.step_deg * np.arange(self.rows), -90, 90)

    @cached_property
    def row_areas(self) -> NDArray:
        """The area (rows,) of a pixel in each row, in steradians.

        On the two standard layouts these are the weights of an exact quadrature, and otherwise the geometric areas.
        """
        steps = 180 / self.step_deg
        steps_from_pole = (90 - self.north_deg) / self.step_deg
        for name, shift, extra_rows in _QUADRATURES:
            top = round(steps_from_pole - shift)
            if abs(steps - round(steps)) < 1e-6 and abs(steps_from_pole - shift - top) < 1e-6:
                ring_areas = ducc0.sht.get_gridweights(name, round(steps) + extra_rows)
                return ring_areas[top : top + self.rows] / self.around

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
        phi0 = np.full(self.rows, math.radians(self.west_deg))
        nphi = np.full(self.rows, self.around, np.uint64)
        return Rings(theta, phi0, nphi, np.cumsum(nphi) - nphi, self.row_areas)

    def rings_of(self, pixels: NDArray) -> tuple[Rings, NDArray]:
        # A ring goes all the way round, so each earlier row adds the columns that the rectangle lacks.
        return super().rings_of(pixels + pixels // self.columns * (self.around - self.columns))

    def areas(self, pixels: NDArray) -> NDArray:
        return self.row_areas[pixels // self.columns]

    def centres(self, pixels: NDArray) -> NDArray:
        row, column = np.divmod(pixels, self.columns)
        return self._vectors(row, column)

    def _vectors(self, row: NDArray, column: NDArray) -> NDArray:
        """Return unit vectors (n, 3) to places on the grid, which may lie outside the rectangle."""
        # Rounded, as ducc0 finds no HEALPix pixel at a rounding error west of 0.
        lon_deg = np.round(self.west_deg + self.width_deg * column, 11) % 360
        return unit_vectors(lon_deg, self.north_deg - self.step_deg * row)

    def _numbers(self, row: NDArray, column: NDArray) -> NDArray:
        """Return the pixels at places on the grid, with -1 outside the rectangle."""
        column = column % self.around
        inside = (row >= 0) & (row < self.rows) & (column < self.columns)
        return np.where(inside, row * self.columns + column, -1)

    def pixels_at(self, lon_deg: NDArray, lat_deg: NDArray) -> NDArray:
        def nearest(place: NDArray) -> NDArray:
            return np.floor(np.nan_to_num(place) + 0.5).astype(np.int64)

        down = (self.north_deg - np.clip(lat_deg.astype(float), -90 + 1e-9, 90 - 1e-9)) / self.step_deg
        along = (lon_deg.astype(float) - self.west_deg) / self.width_deg
        return self._numbers(nearest(down), nearest(along))

    def pixels_towards(self, vectors: NDArray) -> NDArray:
        x, y, z = np.moveaxis(vectors, -1, 0)
        return self.pixels_at(np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y))))

    def neighbours(self, pixels: NDArray) -> NDArray:
        row, column = np.divmod(pixels[:, None], self.columns)
        down = np.array([-1, -1, -1, 0, 0, 1, 1, 1])
        along = np.array([-1, 0, 1, -1, 1, -1, 0, 1])
        return self._numbers(row + down, column + along)

    def disc(self, lon_deg: float, lat_deg: float, radius_rad: float) -> NDArray:
        rows = np.flatnonzero(np.abs(self.lat_deg - lat_deg) <= math.degrees(radius_rad))
        lat = np.radians(self.lat_deg[rows])
        centre = math.radians(lat_deg)

        # The haversine formula, solved for the largest difference in longitude in each row.
        haversine = math.sin(min(radius_rad, math.pi) / 2) ** 2 - np.sin((lat - centre) / 2) ** 2
        reach_deg = 2 * np.degrees(np.arcsin(np.sqrt(np.clip(haversine / (np.cos(lat) * math.cos(centre)), 0, 1))))

        away_deg = np.abs((self.west_deg + self.width_deg * np.arange(self.columns) - lon_deg + 180) % 360 - 180)
        columns = np.flatnonzero(away_deg <= reach_deg.max(initial=0))
        row, column = np.nonzero(away_deg[columns] <= reach_deg[:, None])
        return rows[row] * self.columns + columns[column]

    def border(self) -> tuple[NDArray, NDArray]:
        rows = np.arange(self.rows)
        columns = np.arange(self.columns)
        sides = [super().border()]  # empty, in case the rectangle is the whole sphere

        for row, outwards in ((0, -1), (self.rows - 1, 1)):
            if abs(self.north_deg - self.step_deg * (row + outwards)) <= 90:  # there is no sky past a pole
                beyond = self._vectors(np.full(self.columns, row + outwards), columns)
                sides.append((row * self.columns + columns, beyond))
        if self.columns < self.around:
            for column, outwards in ((0, -1), (self.columns - 1, 1)):
                beyond = self._vectors(rows, np.full(self.rows, column + outwards))
                sides.append((rows * self.columns + column, beyond))

        pixels, vectors = zip(*sides, strict=True)
        return np.concatenate(pixels), np.concatenate(vectors)

    def pixel_window(self, lmax: int) -> NDArray:
        """Return ones (2, lmax + 1): CAR's pixel window depends on direction, so it is divided out of the maps.

        `window_factors` has the true window.
        """
        return np.ones((2, lmax + 1))

    def window_factors(self) -> tuple[NDArray, NDArray]:
        """Return the pixel window as the two factors on Fourier modes, `down` and `along`, that `convolved` takes."""
        return np.sinc(np.fft.fftfreq(self.rows)), np.sinc(np.fft.rfftfreq(self.columns))

    def wavenumbers(self) -> tuple[NDArray, NDArray]:
        """Return the multipoles |ly| (rows,) and |lx| (columns // 2 + 1,) of the rectangle's Fourier modes.

        As in pixell, the rectangle's width is taken to be its area over its height.
        """
        top, bottom = np.radians(np.clip(self.lat_deg[[0, -1]] + np.array([0.5, -0.5]) * self.step_deg, -90, 90))
        pixel_width = math.radians(self.width_deg) * (math.sin(top) - math.sin(bottom)) / (top - bottom)
        pixel_height = (top - bottom) / self.rows
        ly = 2 * np.pi * np.abs(np.fft.fftfreq(self.rows, pixel_height))
        lx = 2 * np.pi * np.fft.rfftfreq(self.columns, pixel_width)
        return ly, lx

    def convolved(self, maps: NDArray, down: NDArray, along: NDArray) -> NDArray:
        """Return whole `maps` (..., npix), taken as periodic, with their Fourier modes multiplied by two real factors.

        The factors are `down` (rows,) and `along` (columns // 2 + 1,), in NumPy's order of frequencies.
        """
        dtype = np.float32 if maps.dtype == np.float32 else np.float64
        result = np.empty(maps.shape, dtype)
        for index in np.ndindex(maps.shape[:-1]):
            image = np.asarray(maps[index], dtype).reshape(self.rows, self.columns)
            modes = ducc0.fft.r2c(image, nthreads=0)
            modes *= down.astype(dtype)[:, None]
            modes *= along.astype(dtype)
            out = result[index].reshape(image.shape)
            ducc0.fft.c2r(modes, lastsize=self.columns, forward=False, inorm=2, out=out, nthreads=0)
        return result

    def rows_round(self, pixels: NDArray) -> tuple["Car", NDArray]:
        """Return the rectangle of the rows within `reach` of the sorted `pixels`, and those pixels' numbers in it."""
        top = max(0, int(pixels[0]) // self.columns - self.reach)
        stop = min(self.rows, int(pixels[-1]) // self.columns + self.reach + 1)
        part = replace(self, north_deg=self.north_deg - top * self.step_deg, rows=stop - top, averaged=False)
        return part, pixels - top * self.columns

    def offset_in(self, other: "Car") -> tuple[int, int] | None:
        """Return the row and the column at which our pixel 0 lies on the `other`'s grid, or None if the grids differ.

        The place may be outside the other rectangle.
        """
        down = (other.north_deg - self.north_deg) / self.step_deg
        along = (self.west_deg - other.west_deg) / self.width_deg
        drift = (other.step_deg / self.step_deg - 1) * max(self.rows, other.rows)
        mismatch = max(abs(down - round(down)), abs(along - round(along)), abs(drift))
        if self.around != other.around or mismatch > TOLERANCE:
            return None
        return round(down), round(along) % self.around

    def contains(self, other: "Car") -> bool:
        """Return whether this rectangle has every pixel of the `other`."""
        offset = other.offset_in(self)
        if offset is None:
            return False
        row, column = offset
        has_columns = self.columns == self.around or column + other.columns <= self.columns
        return has_columns and 0 <= row <= self.rows - other.rows

    def __str__(self) -> str:
        east = (self.west_deg + self.width_deg * (self.columns - 1)) % 360
        return (
            f"CAR {60 * self.step_deg:.4g} arcmin, {self.rows} × {self.columns}, longitudes {self.west_deg:.6g} to "
            f"{east:.6g}, latitudes {self.lat_deg[-1]:.6g} to {self.north_deg:.6g}"
        )
