"""The images of a FITS file: their headers, their planes, and which planes to read. Values are read on demand."""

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
from cmbmaster.formats.maps.choosing import Columns, Hdu, hdu_listing
from cmbmaster.formats.maps.column_meaning import meaning_of
from cmbmaster.formats.maps.healpix_table import Column, MapTable, map_tables
from cmbmaster.formats.maps.keywords import FRAME_KEYS, convention_of, frame_of, standard
from cmbmaster.formats.maps.wcs import ImageGrid
from cmbmaster.formats.opening import fits_hdus, header_cards
from cmbmaster.spectra.cleaning import BLANK_ABOVE
from cmbmaster.sphere.car import Car

_STOKES_CODES = {1: "T", 2: "Q", 3: "U"}  # the values along a FITS STOKES axis


class Image(MapTable):
    """An HDU that holds an image. Its keywords are consulted as a table's are."""

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The image's shape in NumPy's order, so that it ends in (y, x)."""
        return tuple(int(self.own[f"NAXIS{axis}"]) for axis in range(int(self.own["NAXIS"]), 0, -1))

    @cached_property
    def grid(self) -> ImageGrid:
        """Where the image's pixels lie on the sky."""
        return ImageGrid.of(self.own, (self.shape[-2], self.shape[-1]), str(self.path))

    @cached_property
    def stokes_axis(self) -> int | None:
        """The n of the keyword CTYPEn that says STOKES, or None."""
        return next((n for n in range(3, len(self.shape) + 1) if self.word(f"CTYPE{n}") == "STOKES"), None)

    @property
    def planes(self) -> list["Plane"]:
        """The image's maps along all its leading axes, in the file's order."""
        return [Plane(self, 1, self, index) for index in range(math.prod(self.shape[:-2]))]

    def frame(self, declared: str | None) -> str:
        """The frame of the image's axes, with which its other keywords and the config's `declared` one must agree.

        pixell names the axes RA and DEC whatever they are, so these yield to the config, with a warning.
        """
        frame = self.grid.frame
        meant = file_frame(self.path, standard(self, FRAME_KEYS), declared) or frame
        if meant == frame or frame != "equatorial":
            frame = file_frame(self.path, frame, declared) or frame
        elif declared:
            doubt(
                f"{self.path} is taken to be {meant}, as its `frame` says, though it has the axes RA and DEC. pixell "
                "writes those by default. If they are meant, remove `frame`."
            )
            frame = meant
        if meant != frame:
            raise InputError(
                f"{self.path} has {frame} axes, but its header gives its frame as {meant}. Correct the header or, if "
                "the axes are only pixell's default of RA and DEC, set its `frame`."
            )
        return frame_of(self, frame) or frame


@dataclass(frozen=True, eq=False)
class Plane(Column):
    """The map number `index` of an `image`. It has a unit as a table's column does."""

    image: Image
    index: int

    def __str__(self) -> str:
        return f"{self.image.path}: plane {self.index} of HDU {self.image}"

    @property
    def stokes(self) -> str | None:
        """T, Q, U or whatever else the header says that the plane holds. None if it does not say."""
        image = self.image
        axis = image.stokes_axis
        if axis:
            place = np.unravel_index(self.index, image.shape[:-2])[len(image.shape) - axis]
            start, pixel, step = (float(image.own.get(f"{key}{axis}", 1)) for key in ("CRVAL", "CRPIX", "CDELT"))
            return _STOKES_CODES.get(round(start + (place + 1 - pixel) * step), "another Stokes parameter")
        says = meaning_of(image.word("DESCR")) or image.says
        if says is None or math.prod(image.shape[:-2]) > 1:
            return None
        return str(says)

    def raw(self) -> NDArray:
        """The plane's values (y, x) in the file's order and units, mapped into memory where the file allows it."""
        leading = self.image.shape[:-2]
        if not leading:
            return self.image.hdu.data
        return self.image.hdu.data[np.unravel_index(self.index, leading)]

    def on(self, car: Car) -> NDArray:
        """The plane's values (npix,) on `car`, a cut-out of the same grid: float64, with NaN where it has none."""
        values = self.image.grid.placed(self.raw(), car)
        values[~(np.abs(values) < BLANK_ABOVE)] = np.nan
        return values


def _is_image(hdu: Any) -> bool:
    return bool(hdu.is_image and hdu.header.get("NAXIS", 0) >= 2)


def holds_images(path: str | Path) -> bool:
    """Whether the maps in a FITS file are images, and not HEALPix tables."""
    seen_image = False
    with fits_hdus(path) as hdus:
        for hdu in hdus:
            # A table after the images may be a beam or a catalogue. Only a map has ORDERING.
            if not hdu.is_image and (not seen_image or "ORDERING" in hdu.header):
                return False
            seen_image |= _is_image(hdu) and "CTYPE1" in hdu.header
    return seen_image


@contextmanager
def map_images(path: str | Path) -> Iterator[list[Image]]:
    """Open a file that `holds_images` and give all its images. Their values can be read within the context."""
    with fits_hdus(path) as hdus:
        primary = header_cards(hdus[0].header)
        yield [Image(path, n, header_cards(hdu.header), primary, hdu) for n, hdu in enumerate(hdus) if _is_image(hdu)]


@contextmanager
def map_hdus(path: str | Path) -> Iterator[Sequence[MapTable]]:
    """Open a FITS file and give its images if it `holds_images`, and otherwise its tables."""
    opened = map_images(path) if holds_images(path) else map_tables(path)
    with opened as hdus:
        yield hdus


def images_among(hdus: Sequence[MapTable]) -> list[Image]:
    """The images among what `map_hdus` gave: all of them, or none."""
    return [hdu for hdu in hdus if isinstance(hdu, Image)]


def image_at(images: Sequence[Image], hdu: Hdu) -> Image:
    """The image among `images` whose EXTNAME or number is `hdu`. The primary HDU is 0."""
    wanted = str(hdu).strip().upper()
    matches = [image for image in images if wanted in (image.name.upper(), str(image.number))]
    if len(matches) != 1:
        raise InputError(f"{images[0].path} has no single image {hdu!r}. Set `hdu` from these: {hdu_listing(images)}.")
    return matches[0]


def plane_at(planes: Sequence[Plane], column: int | str, key: str) -> Plane:
    """The plane whose number from 0 or whose Stokes parameter is `column`, the value of the config's `key`."""
    wanted = str(column).strip().upper().replace("I", "T")
    matches = [plane for number, plane in enumerate(planes) if wanted in (str(number), plane.stokes)]
    if len(matches) != 1:
        path = planes[0].image.path
        raise InputError(f"{path} has no single plane {column!r}. Set `{key}` from 0 to {len(planes) - 1}.")
    return matches[0]


def first_image(images: Sequence[Image], hdu: Hdu | None) -> Image:
    """The image that the config's `hdu` names, or else the first, with a warning if there are others."""
    if hdu is not None:
        return image_at(images, hdu)
    if len(images) > 1:
        doubt(f"{images[0].path}: its first image is read, but {hdu_listing(images[1:])} may be meant. Set `hdu`.")
    return images[0]


def one_plane(images: Sequence[Image], column: int | str | None, hdu: Hdu | None) -> Plane:
    """The plane that holds a mask or hits. `column` and `hdu` are the config's."""
    planes = first_image(images, hdu).planes
    if column is None and len(planes) > 1:
        raise InputError(f"{images[0].path} has {len(planes)} planes. Set `column` to the one meant, counting from 0.")
    return plane_at(planes, column or 0, "column")


def offered_planes(images: Sequence[Image], hdu: Hdu | Sequence[Hdu] | None) -> list[Plane]:
    """The planes among which a sky's fields are sought: those of one cube, or of one image for each field."""
    if hdu is not None:
        listed = [hdu] if isinstance(hdu, int | str) else hdu
        return [plane for number in listed for plane in image_at(images, number).planes]

    lone = [image.planes[0] for image in images if len(image.planes) == 1]
    named = [plane for field in "TQU" for plane in lone if plane.stokes == field]
    if [plane.stokes for plane in named] in (["T", "Q", "U"], ["Q", "U"]):
        return named
    if len(lone) == len(images) == 3 and not any(plane.stokes for plane in lone):
        doubt(f"{images[0].path}: its three images are taken as T, Q and U in that order. Set `hdu` to say so.")
        return lone
    return first_image(images, None).planes


def stokes_planes(planes: Sequence[Plane], fields: str, columns: Columns) -> list[Plane]:
    """The plane of each of `fields`: as the config's `columns` give them, or as the header says, or in order."""
    path = planes[0].image.path
    said = [plane.stokes for plane in planes]
    if columns is not None:
        chosen = [plane_at(planes, column, "columns") for column in columns]
        if len(set(chosen)) != len(chosen) or len(chosen) not in (len(fields), 3):
            raise InputError(f"{path}: `columns` must name one plane for each of {', '.join(fields)}.")
    elif all(said.count(field) == 1 for field in fields):
        chosen = [planes[said.index(field)] for field in fields]
    elif len(planes) in (len(fields), 3):
        chosen = list(planes)
    else:
        remedy = "Set `columns` or `hdu`"
        if fields == "TQU":
            remedy += ", or use `fields: T` if it is not polarised"
        raise InputError(f"{path}: cannot tell which of its {len(planes)} planes hold {', '.join(fields)}. {remedy}.")

    for plane, field in zip(chosen, fields, strict=False):
        if plane.stokes not in (None, field):
            doubt(f"{plane} is taken as {field}, but the file says that it holds {plane.stokes}. Check `columns`.")
        if plane.image.flag("WEIGHTED"):
            raise InputError(f"{path} has WEIGHTED = T, so it holds the sky times its weights. Remove them first.")
    return chosen[: len(fields)]


def image_convention(image: Image, declared: str | None) -> str:
    """The sign of U in an `image`: COSMO or IAU.

    If neither its header nor the config (`declared`) says, it is what pixell takes it to be, with a warning.
    """
    known = convention_of(image, declared)
    if known:
        return known
    if image.stokes_axis:
        taken, axis = "IAU", "a STOKES axis"
    else:
        taken, axis = "COSMO", "no STOKES axis"
    doubt(
        f"{image.path} does not state the sign of U. It has {axis}, so it is taken as {taken}, as pixell takes "
        "it. The wrong sign mixes E and B. Set `convention` to COSMO or IAU."
    )
    return taken
