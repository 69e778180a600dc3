"""Where the pixels of an image lie on the sky, from the keywords of the FITS world coordinate system."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.spectra.cleaning import missing_as_nan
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
_ZERO_UNLESS_ROTATED = ("CRVAL2", "PC1_2", "PC2_1", "CD1_2", "CD2_1", "CROTA2", "LONPOLE", "PV1_1", "PV1_2", "PV1_3")
_REPROJECT = (
    "Reproject it to CAR, as with pixell: `enmap.project(map, *enmap.geometry2(pos=box, res=res))`. That smooths a map "
    "of the sky and can turn Q and U, so it is better to make such a map in CAR"
)

# How far two copies of a pixel may differ, as a fraction of the largest value among the repeated ones.
_SAME_PLACE = 1e-4
_NEARBY_PLACE = 0.05  # if the step does not divide 360°, the copies are up to half a pixel apart


def _refusal(what: str, cause: str) -> InputError:
    return InputError(f"{what} {cause}. {_REPROJECT}.")


class Overlap(NamedTuple):
    """The first columns of an image that is wider than 360°, which its last columns repeat.

    Attributes
    ----------
    values
        Those columns (y, x) as float64. Where one is missing or is padding, it has the value of its repeat.
    filled
        Where (y, x) a pixel gained a value other than zero in that way.
    conflicts
        How many pixels have a value that their repeat contradicts. They keep their own.
    """

    values: NDArray
    filled: NDArray
    conflicts: int


@dataclass(frozen=True)
class ImageGrid:
    """A cylindrical projection about the equator, for an image of `shape` (y, x) that messages call `what`.

    Attributes
    ----------
    projection
        CAR or CEA.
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
        """The grid that the keywords in a `header` describe. Any projection but CAR and CEA is refused."""
        projection, frame = _axes(header, what)
        try:
            _require_upright(header, what)
            x, dx = _along(header, 1)
            y, dy = _along(header, 2)
            scale = math.radians(float(header.get("PV2_1", 1))) if projection == "CEA" else 1.0
        except InputError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{what} lacks a usable CDELT, CRPIX, CRVAL or CUNIT ({error}). Correct it.") from None
        return cls(what, projection, frame, shape, (y * scale, x), (dy * scale, dx))

    @property
    def car(self) -> Car:
        """The image's pixels, once round the sphere at most. A grid that cannot be transformed is refused."""
        if self.projection != "CAR":
            raise _refusal(self.what, f"is in the {self.projection} projection, which only a mask can have")
        if not self._closes:
            raise _refusal(self.what, f"has {abs(self.step[1]):.8g}° between columns, which does not divide 360°")
        rows, columns = self.shape
        around = round(self._around)
        ends = self.first[0], self.first[0] + (rows - 1) * self.step[0]
        if max(map(abs, ends)) > 90 + TOLERANCE * abs(self.step[0]):
            raise InputError(f"{self.what} has rows beyond a pole. Cut them off, or correct CRPIX2 and CDELT2.")
        west = min(self.first[1], self.first[1] + (columns - 1) * self.step[1])
        return Car.near(around, abs(self.step[0]), max(ends), west, rows, min(columns, around))

    @property
    def _around(self) -> float:
        """How many columns would go round the sphere."""
        return 360 / abs(self.step[1])

    @property
    def _closes(self) -> bool:
        """Whether a whole number of columns goes round the sphere."""
        return abs(self._around / max(1, round(self._around)) - 1) * self.shape[1] < TOLERANCE

    @property
    def wraps(self) -> bool:
        """Whether the image is wider than 360°, so that it has some pixels twice."""
        return self.shape[1] > max(1, round(self._around))

    def turned(self, image: NDArray) -> NDArray:
        """A view of an `image` (..., y, x) with north first and east last, as `Car` has it; or back again."""
        if self.step[0] > 0:
            image = image[..., ::-1, :]
        if self.step[1] < 0:
            image = image[..., ::-1]
        return image

    def shares_grid(self, target: Pixelisation) -> bool:
        """Whether the image and the `target` are cut-outs of one CAR grid."""
        if not isinstance(target, Car) or self.projection != "CAR" or not self._closes:
            return False
        return target.offset_in(self.car) is not None

    def overlap(self, image: NDArray) -> Overlap:
        """Join the columns that an `image` (y, x) which `wraps` has more than once. It may be `turned` or not.

        Programs pad an image with NaN or with zeros. A zero within a mask is meant, so only the columns at either end
        that have nothing else are padding.
        """
        around = self._around
        width = self.shape[1]
        count = min(width - round(around), math.ceil(around))
        unpadded = range(_empty_columns(image), width - _empty_columns(image[:, ::-1]))

        own = np.arange(count, dtype=float)
        repeats = [own + turn * around for turn in range(1, math.ceil(width / around))]
        joined = _columns(image, own, unpadded)
        conflicts = np.zeros(joined.shape, bool)
        for place in repeats:
            repeat = _columns(image, np.rint(place), unpadded)
            if self._closes:
                low, high, slack = repeat, repeat, _SAME_PLACE
            else:
                before = _columns(image, np.floor(place), unpadded)
                after = _columns(image, np.ceil(place), unpadded)
                low, high, slack = np.minimum(before, after), np.maximum(before, after), _NEARBY_PLACE
            slack *= float(np.nanmax(np.abs(joined), initial=0))
            conflicts |= (joined < low - slack) | (joined > high + slack)
            joined = np.where(np.isnan(joined), repeat, joined)

        for place in [own, *repeats]:  # zeros that nothing replaced were no padding
            joined = np.where(np.isnan(joined), _columns(image, np.rint(place), range(width)), joined)
        filled = np.nan_to_num(joined) != np.nan_to_num(missing_as_nan(image[:, :count]))
        return Overlap(joined, filled, int(np.count_nonzero(conflicts)))

    def _joined_columns(self, image: NDArray, side: str) -> NDArray:
        """The values of `overlap`, with a warning if it has conflicts. `side` is where the `image` starts."""
        overlap = self.overlap(image)
        if overlap.conflicts:
            doubt(
                f"{self.what} is {self.shape[1] * abs(self.step[1]):.6g}° wide, and its two ends disagree in "
                f"{overlap.conflicts} of the pixels that both cover. The {side} end is used. Cut the image to 360°, "
                "or fill the columns that are not meant with NaN."
            )
        return overlap.values

    def placed(self, image: NDArray, target: Car, dtype: type = np.float64) -> NDArray:
        """An `image` (y, x) as a whole map (npix,) of the `target`, which must be a cut-out of the same grid.

        The map is NaN where the image has no pixel. Of a file that is mapped into memory, little else is read.
        """
        own = self.car
        offset = target.offset_in(own)
        if offset is None:
            raise InputError(
                f"{self.what} is {own}, and the run's pixels are {target}. They are not cut-outs of one grid, and "
                "regridding would change the pixel window and the noise. Give it on the grid of the run."
            )
        source = self.turned(image)
        values: NDArray = np.full((target.rows, target.columns), np.nan, dtype)
        _paste(values, source[:, : own.columns], offset, own.around)
        if self.wraps:
            _paste(values, self._joined_columns(source, "western"), offset, own.around)
        return values.ravel()

    def as_mask(self, image: NDArray, target: Pixelisation, frames: tuple[str, str]) -> NDArray:
        """An `image` (y, x) as weights (npix,) on any `target`. `frames` are the image's and the target's.

        Beyond the image the weights are 0, or NaN if it is a cut-out of the target's own grid.
        """
        if isinstance(target, Car) and frames[0] == frames[1] and self.shares_grid(target):
            return self.placed(image, target)
        joined = np.empty((self.shape[0], 0))
        if self.wraps:
            joined = self._joined_columns(image, "eastern" if self.step[1] < 0 else "western")

        def lookup(lon_deg: NDArray, lat_deg: NDArray) -> NDArray:
            # The factor keeps a pole within the last row.
            y = np.sin(np.radians(lat_deg)) if self.projection == "CEA" else lat_deg * (1 - 1e-12)
            row = np.floor((y - self.first[0]) / self.step[0] + 0.5).astype(np.int64)
            column = (((lon_deg - self.first[1]) / self.step[1] + 0.5) % self._around).astype(np.int64)
            values = np.zeros(len(row))
            for source in (image, joined):
                inside = (row >= 0) & (row < source.shape[0]) & (column < source.shape[1])
                values[inside] = source[row[inside], column[inside]]
            return np.nan_to_num(values, posinf=0, neginf=0)

        return regridded(lookup, math.radians(abs(self.step[1])), target, frames)


def _columns(image: NDArray, numbers: NDArray, valid: range) -> NDArray:
    """The columns of an `image` (y, x) that have some whole `numbers`, as float64. Those not `valid` are NaN."""
    values = missing_as_nan(image[:, np.clip(numbers.astype(int), 0, image.shape[1] - 1)])
    values[:, (numbers < valid.start) | (numbers >= valid.stop)] = np.nan
    return values


def _empty_columns(image: NDArray) -> int:
    """How many columns at the start of an `image` (y, x) hold nothing but zeros and missing values."""
    for start in range(0, image.shape[1], 64):  # in blocks, so that a large file is not read whole
        has_values = np.nan_to_num(missing_as_nan(image[:, start : start + 64])).any(axis=0)
        if has_values.any():
            return start + int(has_values.argmax())
    return int(image.shape[1])


def _paste(target: NDArray, source: NDArray, offset: tuple[int, int], around: int) -> None:
    """Copy `source` (y, x) into `target` (y, x), whose first pixel has the row and column `offset` in the source."""
    row, column = offset
    top = max(0, -row)
    bottom = min(target.shape[0], source.shape[0] - row)
    for start in (-column, around - column):  # the source may come round to the target a second time
        left = max(0, start)
        right = min(target.shape[1], start + source.shape[1])
        if left < right and top < bottom:
            target[top:bottom, left:right] = source[top + row : bottom + row, left - start : right - start]


def _axes(header: Mapping[str, Any], what: str) -> tuple[str, str]:
    """The projection and the frame that CTYPE1 and CTYPE2 name, as in 'RA---CAR' and 'DEC--CAR'."""
    kinds = [str(header.get(f"CTYPE{axis}", "")).strip().upper() for axis in (1, 2)]
    names = tuple(kind[:4].rstrip("-") for kind in kinds)
    projections = [kind[5:] for kind in kinds]
    frame = next((frame for frame, axes in _AXES.items() if axes == names), None)
    if frame is None:
        raise InputError(
            f"{what} has the axes CTYPE1 = {kinds[0]!r} and CTYPE2 = {kinds[1]!r}. A CAR map has a longitude and then "
            "a latitude, as in 'RA---CAR' and 'DEC--CAR'. Correct the header, or write it with pixell."
        )
    if set(projections) not in ({"CAR"}, {"CEA"}):
        raise _refusal(what, f"is in the {projections[0] or 'plain'} projection, whose rows are not rings of latitude")
    return projections[0], frame


def _require_upright(header: Mapping[str, Any], what: str) -> None:
    """Refuse a projection that is rotated or oblique."""
    for key in _ZERO_UNLESS_ROTATED:
        value = float(header.get(key, 0))
        # astropy writes this if CRVAL2 is a rounding error below 0. About the equator it changes nothing.
        if key == "LONPOLE" and value == 180:
            continue
        if abs(value) > 1e-10:
            raise _refusal(what, f"has {key} = {header[key]}, not 0, so its rows are not rings of latitude")
    if float(header.get("LATPOLE", 90)) < 0:
        raise _refusal(what, f"has LATPOLE = {header['LATPOLE']}, which turns the sky over")


def _along(header: Mapping[str, Any], axis: int) -> tuple[float, float]:
    """The coordinate of the first element along an axis, and the step, in degrees."""
    unit = _DEGREES[str(header.get(f"CUNIT{axis}", "")).strip().lower()]
    if f"CD{axis}_{axis}" in header:
        step = float(header[f"CD{axis}_{axis}"])
    else:
        step = float(header[f"CDELT{axis}"] * header.get(f"PC{axis}_{axis}", 1))
    if not step:
        raise ValueError(f"the step along axis {axis} is 0")
    first = float(header.get(f"CRVAL{axis}", 0)) + (1 - float(header[f"CRPIX{axis}"])) * step
    return unit * first, unit * step


def keywords_of(car: Car, frame: str | None) -> dict[str, Any]:
    """The WCS keywords of an image of `car` that has south and east first, as pixell's. No `frame` is equatorial."""
    lon, lat = _AXES[frame or "equatorial"]
    middle = (car.west_deg + car.width_deg * (car.columns - 1) / 2 + 180) % 360 - 180
    keywords = {
        "CTYPE1": f"{lon:-<5}CAR",
        "CTYPE2": f"{lat:-<5}CAR",
        "CUNIT1": "deg",
        "CUNIT2": "deg",
        "CDELT1": -car.width_deg,
        "CDELT2": car.step_deg,
        "CRVAL1": middle,
        "CRVAL2": 0.0,
        "CRPIX1": (car.columns + 1) / 2,
        "CRPIX2": round(car.rows - car.north_deg / car.step_deg, 7),
    }
    if lon == "RA":
        keywords["RADESYS"] = "ICRS"
    return keywords
