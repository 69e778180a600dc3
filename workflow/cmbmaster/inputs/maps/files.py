"""The user's maps, and their own realisations of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputError, about
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.healpix_table import MapTable
from cmbmaster.formats.maps.image_sky import ImageLayout, image_layout, write_image
from cmbmaster.formats.maps.images import images_among, map_hdus
from cmbmaster.formats.maps.sky import SkyLayout, SkyMap, sky_layout, write_map
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.pixelisation import Pixelisation

Layout = SkyLayout | ImageLayout
_KEYS = {"units", "columns", "frame", "convention", "hdu"}


def layout_of(experiment: Experiment, name: str, tables: Sequence[MapTable], frame: str | None = None) -> SkyLayout:
    """Of a HEALPix file laid out like the map `name`. It must have the run's nside and, if both are known, frame."""
    options = experiment.maps[name].model_dump(include=_KEYS)
    layout, path = sky_layout(tables, fields=experiment.sky.fields, **options), tables[0].path
    if experiment.sky.is_car:
        raise InputError(
            f"{path} is a HEALPix map, and without sky.nside the run is on CAR. Set sky.nside: {layout.nside} if all "
            "the maps are HEALPix. One run cannot have both kinds."
        )
    if layout.nside != experiment.sky.nside:
        raise InputError(
            f"{path} has nside {layout.nside} and sky.nside is {experiment.sky.nside}. Regrading would change its "
            f"pixel window and noise, so set sky.nside: {layout.nside}."
        )
    _require_frame(path, layout, frame)
    return layout


def any_layout(experiment: Experiment, name: str, hdus: Sequence[MapTable], frame: str | None = None) -> Layout:
    """The same for a file of either kind, from its `map_hdus`."""
    if not (images := images_among(hdus)):
        return layout_of(experiment, name, hdus, frame)
    if not experiment.sky.is_car:
        raise InputError(
            f"{images[0].path} is an image in the {images[0].grid.projection} projection, and sky.nside asks for "
            "HEALPix. For CAR maps remove sky.nside and give sky.lmax. One run cannot have both kinds."
        )
    layout = image_layout(images, fields=experiment.sky.fields, **experiment.maps[name].model_dump(include=_KEYS))
    _require_frame(images[0].path, layout, frame)
    return layout


def _require_frame(path: object, layout: Layout, frame: str | None) -> None:
    if frame and layout.frame and layout.frame != frame:
        raise InputError(
            f"{path} is {layout.frame} and the run is {frame}. Rotating would smooth the map, so set "
            f"sky.frame: {layout.frame}; masks in other frames are rotated to it."
        )


def user_layout(experiment: Experiment, name: str, path: Path) -> Layout:
    """From the headers alone."""
    with map_hdus(path) as hdus:
        return any_layout(experiment, name, hdus)


def read_user_map(experiment: Experiment, name: str, path: Path, frame: str | None, grid: Pixelisation) -> SkyMap:
    """A file laid out like the map `name`, in µK and NaN where unobserved. `frame` and `grid` are the run's."""
    with about(f"data.maps.{name}"), map_hdus(path) as hdus:
        layout = any_layout(experiment, name, hdus, frame)
        if isinstance(layout, SkyLayout):
            read = layout.read()
        else:
            assert isinstance(grid, Car)
            read = layout.read(grid)
            if not experiment.sky.car and not grid.contains(layout.car):
                doubt(f"{path} ({layout.car}) is cut to the first map's pixels ({grid}). Set sky.car to keep more.")
            if experiment.maps[name].unobserved is None:
                read.values[:, _empty(read.values, grid)] = np.nan
    if (mark := experiment.maps[name].unobserved) is not None:
        for row, (_, factor) in zip(read.values, layout.scales, strict=True):
            row[np.isclose(np.abs(row), abs(mark * factor), rtol=1e-6, atol=0)] = np.nan  # U may have changed sign
    return read


def write_on(grid: Pixelisation, path: Path, values: NDArray, pixels: NDArray, **options: Any) -> None:
    """`write_map` or `write_image`, as suits the `grid`."""
    if isinstance(grid, Car):
        write_image(path, values, pixels, grid, **options)
    else:
        assert isinstance(grid, Healpix)
        write_map(path, values, pixels, grid.nside, **options)


def _empty(values: NDArray, car: Car) -> NDArray:
    """Where (npix,) a CAR map has no data: it is 0 in every field, there and in the next pixel of its row or column."""
    zero = ~values.any(axis=0).reshape(car.rows, car.columns)
    padded = np.pad(zero, 1)
    return (zero & (padded[:-2, 1:-1] | padded[2:, 1:-1] | padded[1:-1, :-2] | padded[1:-1, 2:])).ravel()
