"""The images of a FITS file: their headers and their planes. Values are read only when asked for."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.coordinates import file_frame
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.choosing import Hdu, hdu_listing
from cmbmaster.formats.maps.column_meaning import meaning_of
from cmbmaster.formats.maps.healpix_table import Column, MapTable, map_tables
from cmbmaster.formats.maps.keywords import frame_of
from cmbmaster.formats.maps.wcs import ImageGrid
from cmbmaster.formats.opening import fits_hdus, header_cards
from cmbmaster.spectra.cleaning import BLANK_ABOVE
from cmbmaster.sphere.car import Car


class Image(MapTable):
    """An HDU that holds an image. Its keywords are consulted as a table's are."""

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """In NumPy's order, so that it ends in (y, x)."""
        return tuple(int(self.own[f"NAXIS{axis}"]) for axis in range(int(self.own["NAXIS"]), 0, -1))

    @cached_property
    def grid(self) -> ImageGrid:
        return ImageGrid.of(self.own, (self.shape[-2], self.shape[-1]), str(self.path))

    @cached_property
    def stokes_axis(self) -> int | None:
        """Its number in the header."""
        return next((n for n in range(3, len(self.shape) + 1) if self.word(f"CTYPE{n}") == "STOKES"), None)

    @property
    def planes(self) -> list["Plane"]:
        """Along all the leading axes, in the file's order."""
        return [Plane(self, 1, self, index) for index in range(math.prod(self.shape[:-2]))]

    def frame(self, declared: str | None) -> str:
        """That of its axes, with which its other keywords and the config's `declared` frame must agree."""
        return frame_of(self, file_frame(self.path, self.grid.frame, declared)) or self.grid.frame


@dataclass(frozen=True, eq=False)
class Plane(Column):
    """One map of an `image`, which has its unit as a column does."""

    image: Image
    index: int

    def __str__(self) -> str:
        return f"{self.image.path}: plane {self.index} of HDU {self.image}"

    @property
    def stokes(self) -> str | None:
        """T, Q, U or whatever else the header says that it holds."""
        image = self.image
        if axis := image.stokes_axis:
            place = np.unravel_index(self.index, image.shape[:-2])[len(image.shape) - axis]
            start, pixel, step = (float(image.own.get(f"{key}{axis}", 1)) for key in ("CRVAL", "CRPIX", "CDELT"))
            return {1: "T", 2: "Q", 3: "U"}.get(round(start + (place + 1 - pixel) * step), "another Stokes parameter")
        says = meaning_of(image.word("DESCR")) or image.says
        return None if says is None or math.prod(image.shape[:-2]) > 1 else str(says)

    def raw(self) -> NDArray:
        """Its values (y, x) in the file's order and units. They are mapped into memory where the file allows it."""
        return self.image.hdu.data[
            np.unravel_index(self.index, self.image.shape[:-2]) if self.image.shape[:-2] else ...
        ]

    def on(self, car: Car) -> NDArray:
        """Its values (npix,) on a cut-out of the same grid, as float64 with NaN where it has none."""
        values = self.image.grid.placed(self.raw(), car)
        values[~(np.abs(values) < BLANK_ABOVE)] = np.nan
        return values


def _is_image(hdu: Any) -> bool:
    return bool(hdu.is_image and hdu.header.get("NAXIS", 0) >= 2)


def holds_images(path: str | Path) -> bool:
    """Whether the maps in a FITS file are images, and not HEALPix tables."""
    found = False
    with fits_hdus(path) as hdus:
        for hdu in hdus:
            if not hdu.is_image and (not found or "ORDERING" in hdu.header):
                return False
            found |= _is_image(hdu) and "CTYPE1" in hdu.header
    return found


@contextmanager
def map_images(path: str | Path) -> Iterator[list[Image]]:
    """All the images of a file that `holds_images`. Their values can be read within the context."""
    with fits_hdus(path) as hdus:
        primary = header_cards(hdus[0].header)
        yield [Image(path, n, header_cards(hdu.header), primary, hdu) for n, hdu in enumerate(hdus) if _is_image(hdu)]


@contextmanager
def map_hdus(path: str | Path) -> Iterator[Sequence[MapTable]]:
    """The images of a FITS file if it `holds_images`, and otherwise its tables."""
    with map_images(path) if holds_images(path) else map_tables(path) as found:
        yield found


def images_among(hdus: Sequence[MapTable]) -> list[Image]:
    """All of `map_hdus`, or none."""
    return [each for each in hdus if isinstance(each, Image)]


def image_at(images: Sequence[Image], hdu: Hdu) -> Image:
    """That one of `images` whose EXTNAME or number is `hdu`. The primary HDU is 0."""
    found = [each for each in images if str(hdu).strip().upper() in (each.name.upper(), str(each.number))]
    if len(found) != 1:
        raise InputError(f"{images[0].path} has no single image {hdu!r}. Set `hdu` from these: {hdu_listing(images)}.")
    return found[0]


def plane_at(planes: Sequence[Plane], column: int | str, key: str) -> Plane:
    """By its number from 0 or its Stokes parameter, as the config's `key` gives it."""
    wanted = str(column).strip().upper().replace("I", "T")
    found = [each for number, each in enumerate(planes) if wanted in (str(number), each.stokes)]
    if len(found) != 1:
        path = planes[0].image.path
        raise InputError(f"{path} has no single plane {column!r}. Set `{key}` from 0 to {len(planes) - 1}.")
    return found[0]


def first_image(images: Sequence[Image], hdu: Hdu | None) -> Image:
    """That which the config's `hdu` names, or else the first."""
    if hdu is not None:
        return image_at(images, hdu)
    if others := images[1:]:
        doubt(f"{images[0].path}: its first image is read, but {hdu_listing(others)} may be meant. Set `hdu`.")
    return images[0]


def one_plane(images: Sequence[Image], column: int | str | None, hdu: Hdu | None) -> Plane:
    """That of a mask or of hits. `column` and `hdu` are the config's."""
    planes = first_image(images, hdu).planes
    if column is None and len(planes) > 1:
        raise InputError(f"{images[0].path} has {len(planes)} planes. Set `column` to the one meant, counting from 0.")
    return plane_at(planes, column or 0, "column")
