"""Reading the files of one of the user's maps, or any file that is laid out like them, as the config directs."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.maps import DataMap
from cmbmaster.errors import InputError, InputWarning, about
from cmbmaster.formats.bandpasses import Passband, read_bandpass
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.healpix_table import MapTable
from cmbmaster.formats.maps.image_sky import ImageLayout, image_layout
from cmbmaster.formats.maps.images import images_among, map_hdus
from cmbmaster.formats.maps.sky import SkyLayout, SkyMap, sky_layout
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.pixelisation import Pixelisation

Layout = SkyLayout | ImageLayout
_LAYOUT_KEYS = {"units", "columns", "frame", "convention", "hdu"}
_FAR_FROM_BAND = 0.2  # of the frequency: bands are named more closely than this


def layout_of(experiment: Experiment, name: str, tables: Sequence[MapTable], frame: str | None = None) -> SkyLayout:
    """Return the layout of a HEALPix file like the map `name`. It must have the run's nside and any known `frame`."""
    options = experiment.maps[name].model_dump(include=_LAYOUT_KEYS)
    layout = sky_layout(tables, fields=experiment.sky.fields, **options)
    path = tables[0].path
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
    """Return the layout of a HEALPix or CAR file like the map `name`, from its `map_hdus`. It must suit the run."""
    images = images_among(hdus)
    if not images:
        return layout_of(experiment, name, hdus, frame)
    if not experiment.sky.is_car:
        raise InputError(
            f"{images[0].path} is an image in the {images[0].grid.projection} projection, and sky.nside asks for "
            "HEALPix. For CAR maps remove sky.nside and give sky.lmax. One run cannot have both kinds."
        )
    options = experiment.maps[name].model_dump(include=_LAYOUT_KEYS)
    layout = image_layout(images, fields=experiment.sky.fields, **options)
    _require_frame(images[0].path, layout, frame)
    return layout


def _require_frame(path: object, layout: Layout, frame: str | None) -> None:
    if frame and layout.frame and layout.frame != frame:
        message = (
            f"{path} is {layout.frame} and the run is {frame}. Rotating would smooth the map, so set "
            f"sky.frame: {layout.frame}; masks in other frames are rotated to it."
        )
        if isinstance(layout, ImageLayout) and layout.frame == "equatorial":
            message += f" If its axes are only pixell's default, give the map `frame: {frame}`."
        raise InputError(message)


def user_layout(experiment: Experiment, name: str, path: Path) -> Layout:
    """Return the layout of a file like the map `name`, from its headers alone."""
    with map_hdus(path) as hdus:
        return any_layout(experiment, name, hdus)


def pixelisation_like(experiment: Experiment, name: str, path: Path) -> Pixelisation:
    """Return the pixelisation that the config gives, or else the CAR grid of a file like the map `name`."""
    if experiment.sky.has_pixels:
        return experiment.sky.pixelisation
    with about(f"data.maps.{name}"), warnings.catch_warnings(action="ignore", category=InputWarning):
        layout = user_layout(experiment, name, path)
    assert isinstance(layout, ImageLayout)
    return replace(layout.car, averaged=experiment.sky.pixel_window)


def read_user_map(experiment: Experiment, name: str, path: Path, frame: str | None, grid: Pixelisation) -> SkyMap:
    """Read a file like the map `name`, whose values are then in µK, and NaN where unobserved.

    Parameters
    ----------
    frame
        The run's frame, if it is known. A file that states another is refused.
    grid
        The run's pixelisation. A CAR map is cut or padded to it.
    """
    mark = experiment.maps[name].unobserved
    with about(f"data.maps.{name}"), map_hdus(path) as hdus:
        layout = any_layout(experiment, name, hdus, frame)
        if isinstance(layout, SkyLayout):
            read = layout.read()
        else:
            assert isinstance(grid, Car)
            read = layout.read(grid)
            if not experiment.sky.car and not grid.contains(layout.car):
                doubt(f"{path} ({layout.car}) is cut to the first map's pixels ({grid}). Set sky.car to keep more.")
            if mark is None:
                read.values[:, _empty(read.values, grid)] = np.nan
    if mark is not None:
        for row, (_, factor) in zip(read.values, layout.scales, strict=True):
            row[np.isclose(np.abs(row), abs(mark * factor), rtol=1e-6, atol=0)] = np.nan  # U may have changed sign
    return read


def read_again(experiment: Experiment, name: str, path: Path, frame: str | None, grid: Pixelisation) -> NDArray:
    """Return the values (component, npix) of `read_user_map`, without the warnings, which another job gives."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return read_user_map(experiment, name, path, frame, grid).values


def _empty(values: NDArray, car: Car) -> NDArray:
    """Return where (npix,) a CAR map has no data: it is 0 in every field, there and in a neighbouring pixel."""
    zero = ~values.any(axis=0).reshape(car.rows, car.columns)
    padded = np.pad(zero, 1)
    beside_zero = padded[:-2, 1:-1] | padded[2:, 1:-1] | padded[1:-1, :-2] | padded[1:-1, 2:]
    return (zero & beside_zero).ravel()


def passband_of(name: str, given: DataMap, files: UserFiles) -> Passband:
    """Return the passband of the map `name`: its table if it has one, and otherwise its one frequency."""
    if not given.bandpass:
        assert given.frequency_ghz
        return Passband.at(given.frequency_ghz)
    with about(f"data.maps.{name}.bandpass"):
        band = read_bandpass(files.path(given.bandpass.file), **given.bandpass.table_options)
    if given.frequency_ghz and abs(band.centre_ghz / given.frequency_ghz - 1) > _FAR_FROM_BAND:
        doubt(
            f"data.maps.{name}: its bandpass is centred on {band.centre_ghz:.4g} GHz, but frequency_ghz is "
            f"{given.frequency_ghz:g}. The SACC files take the bandpass, so check that it is this map's."
        )
    return band
