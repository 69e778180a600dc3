"""Where the pixels of an image lie on the sky, from the keywords of the FITS world coordinate system."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.sphere.car import TOLERANCE, Car
from cmbmaster.sphere.pixelisation import Pixelisation
from cmbmaster.sphere.regridding import regridded

_AXES = {"equatorial": ("RA", "DEC"), "galactic": ("GLON", "GLAT"), "ecliptic": ("ELON", "ELAT")}
_DEGREES = {
    "": 1.0,
    "deg": 1.0,
    "degree": 1.0,
    "degrees": 1.0,
    "arcmin": 1 / 60,
    "arcsec": 1 / 3600,
    "rad": 180 / np.pi,
}
_REPROJECT = (
    "Reproject it to CAR, as with pixell: `enmap.project(map, *enmap.geometry2(pos=box, res=res))`. That smooths a map "
    "of the sky and can turn Q and U, so it is better to make such a map in CAR"
)


def _refusal(what: str, cause: str) -> InputError:
    return InputError(f"{what} {cause}. {_REPROJECT}.")


@dataclass(frozen=True)
class ImageGrid:
    """A cylindrical projection about the equator, for an image of `shape` (y, x) that messages call `what`.

    Attributes
    ----------
    first, step
        The coordinates (y, x) of element [0, 0], and between elements. x is the longitude in degrees. y is the latitude
        in degrees for CAR, and its sine for CEA.
    """

    what: str
    projection: str
    frame: str
    shape: tuple[int, int]
    first: tuple[float, float]
    step: tuple[float, float]

    @classmethod
    def of(cls, header: Mapping[str, Any], shape: tuple[int, int], what: str) -> "ImageGrid":
        """From the keywords in a `header`. Any other projection is refused."""
        projection, frame = _axes(header, what)
        try:
            (x, dx), (y, dy) = (_along(header, axis, what) for axis in (1, 2))
            scale = math.radians(float(header.get("PV2_1", 1))) if projection == "CEA" else 1.0
        except (KeyError, TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{what} lacks a usable CDELT, CRPIX, CRVAL or CUNIT ({error}). Correct it.") from None
        return cls(what, projection, frame, shape, (y * scale, x), (dy * scale, dx))

    @property
    def car(self) -> Car:
        """Its pixels, which must be ones that can be transformed."""
        if self.projection != "CAR":
            raise _refusal(self.what, f"is in the {self.projection} projection, which only a mask can have")
        if not self._is_car:
            raise _refusal(self.what, f"has {abs(self.step[1]):.8g}° between columns, which does not divide 360°")
        (rows, columns), around = self.shape, round(360 / abs(self.step[1]))
        ends = self.first[0], self.first[0] + (rows - 1) * self.step[0]
        if max(map(abs, ends)) > 90 + TOLERANCE * abs(self.step[0]):
            raise InputError(f"{self.what} has rows beyond a pole. Cut them off, or correct CRPIX2 and CDELT2.")
        west = min(self.first[1], self.first[1] + (columns - 1) * self.step[1])
        return Car.near(around, abs(self.step[0]), max(ends), west, rows, min(columns, around))

    @property
    def _is_car(self) -> bool:
        around = 360 / abs(self.step[1])
        return self.projection == "CAR" and abs(around / max(1, round(around)) - 1) * self.shape[1] < TOLERANCE

    def turned(self, image: NDArray) -> NDArray:
        """A view of an `image` (..., y, x) with north first and east last, as `Car` has it; or back again."""
        return image[..., :: -1 if self.step[0] > 0 else 1, :: -1 if self.step[1] < 0 else 1]

    def shares_grid(self, target: Pixelisation) -> bool:
        """Whether it and the `target` are cut-outs of one grid."""
        return isinstance(target, Car) and self._is_car and target.offset_in(self.car) is not None

    def placed(self, image: NDArray, target: Car, dtype: type = np.float64) -> NDArray:
        """An `image` (y, x) as a whole map (npix,) of the `target`, NaN where it has none. The rest is not read."""
        own = self.car
        if (offset := target.offset_in(own)) is None:
            raise InputError(
                f"{self.what} is {own}, and the run's pixels are {target}. They are not cut-outs of one grid, and "
                "regridding would change the pixel window and the noise. Give it on the grid of the run."
            )
        top = max(0, -offset[0])
        bottom, source = max(top, min(target.rows, own.rows - offset[0])), self.turned(image)
        values: NDArray = np.full((target.rows, target.columns), np.nan, dtype)
        for start in (-offset[1], own.around - offset[1]):  # the image may come round to the target a second time
            left, right = max(0, start), min(target.columns, start + own.columns)
            if left < right and top < bottom:
                values[top:bottom, left:right] = source[
                    top + offset[0] : bottom + offset[0], left - start : right - start
                ]
        return values.ravel()

    def as_mask(self, image: NDArray, target: Pixelisation, frames: tuple[str, str]) -> NDArray:
        """An `image` (y, x) as weights (npix,) on any `target`, 0 beyond it. `frames` are its and the target's."""
        if isinstance(target, Car) and frames[0] == frames[1] and self.shares_grid(target):
            return self.placed(image, target)

        def lookup(lon_deg: NDArray, lat_deg: NDArray) -> NDArray:
            y = np.sin(np.radians(lat_deg)) if self.projection == "CEA" else lat_deg * (1 - 1e-12)
            row = np.floor((y - self.first[0]) / self.step[0] + 0.5).astype(np.int64)
            column = (((lon_deg - self.first[1]) / self.step[1] + 0.5) % (360 / abs(self.step[1]))).astype(np.int64)
            inside, values = (row >= 0) & (row < self.shape[0]) & (column < self.shape[1]), np.zeros(len(row))
            values[inside] = image[row[inside], column[inside]]
            return np.nan_to_num(values, posinf=0, neginf=0)

        return regridded(lookup, math.radians(abs(self.step[1])), target, frames)


def _axes(header: Mapping[str, Any], what: str) -> tuple[str, str]:
    """The projection and the frame."""
    kinds = [str(header.get(f"CTYPE{axis}", "")).strip().upper() for axis in (1, 2)]
    names, projections = zip(*((kind[:4].rstrip("-"), kind[5:]) for kind in kinds), strict=True)
    frame = next((frame for frame, axes in _AXES.items() if axes == names), None)
    if frame is None:
        raise InputError(
            f"{what} has the axes CTYPE1 = {kinds[0]!r} and CTYPE2 = {kinds[1]!r}. A CAR map has a longitude and then "
            "a latitude, as in 'RA---CAR' and 'DEC--CAR'. Correct the header, or write it with pixell."
        )
    if set(projections) not in ({"CAR"}, {"CEA"}):
        raise _refusal(what, f"is in the {projections[0] or 'plain'} projection, whose rows are not rings of latitude")
    return projections[0], frame


def _along(header: Mapping[str, Any], axis: int, what: str) -> tuple[float, float]:
    """The coordinate of the first element along an axis, and the step, in degrees."""
    for key in ("CRVAL2", "PC1_2", "PC2_1", "CD1_2", "CD2_1", "CROTA2", "LONPOLE", "PV1_1", "PV1_2", "PV1_3"):
        if abs(float(header.get(key, 0))) > 1e-10:
            raise _refusal(what, f"has {key} = {header[key]}, not 0, so its rows are not rings of latitude")
    if float(header.get("LATPOLE", 90)) < 0:
        raise _refusal(what, f"has LATPOLE = {header['LATPOLE']}, which turns the sky over")
    unit, scaled = _DEGREES[str(header.get(f"CUNIT{axis}", "")).strip().lower()], f"CD{axis}_{axis}"
    step = float(header[scaled] if scaled in header else header[f"CDELT{axis}"] * header.get(f"PC{axis}_{axis}", 1))
    if not step:
        raise ValueError(f"the step along axis {axis} is 0")
    return unit * (float(header.get(f"CRVAL{axis}", 0)) + (1 - float(header[f"CRPIX{axis}"])) * step), unit * step


def keywords_of(car: Car, frame: str | None) -> dict[str, Any]:
    """Those of an image that has south and east first, as pixell makes them. With no `frame` it is equatorial."""
    lon, lat = _AXES[frame or "equatorial"]
    middle = (car.west_deg + car.width_deg * (car.columns - 1) / 2 + 180) % 360 - 180
    return {
        **{"CTYPE1": f"{lon:-<5}CAR", "CTYPE2": f"{lat:-<5}CAR", "CUNIT1": "deg", "CUNIT2": "deg"},
        **{"CDELT1": -car.width_deg, "CDELT2": car.step_deg, "CRVAL1": middle, "CRVAL2": 0.0},
        **{"CRPIX1": (car.columns + 1) / 2, "CRPIX2": round(car.rows - car.north_deg / car.step_deg, 7)},
        **({"RADESYS": "ICRS"} if lon == "RA" else {}),
    }
