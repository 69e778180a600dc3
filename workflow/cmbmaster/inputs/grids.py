"""A run's pixels, masks on them, and what is done to CAR maps before any window."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.processing import KspaceFilter
from cmbmaster.config.sky import Sky
from cmbmaster.errors import InputError, InputWarning, about
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.mapmaking.plane_filter import PlaneFilter
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.frames import rotate_mask
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.pixelisation import Pixelisation
from cmbmaster.store.stores import Store
from cmbmaster.store.variables import read_pixelisation


def pixelisation_from(experiment: Experiment, files: UserFiles) -> Pixelisation:
    """That which the config gives, or else the first map's."""
    if experiment.sky.has_pixels:
        return experiment.sky.pixelisation
    name, first = next(iter(experiment.maps.items()))
    return pixelisation_like(experiment, name, files.path(first.files[0]))


def pixelisation_like(experiment: Experiment, name: str, path: Path) -> Pixelisation:
    """That which the config gives, or else that of a file laid out like the map `name`."""
    if experiment.sky.has_pixels:
        return experiment.sky.pixelisation
    from cmbmaster.formats.maps.image_sky import ImageLayout
    from cmbmaster.inputs.maps.files import user_layout

    with about(f"data.maps.{name}"), warnings.catch_warnings(action="ignore", category=InputWarning):
        layout = user_layout(experiment, name, path)
    assert isinstance(layout, ImageLayout)
    return replace(layout.car, averaged=experiment.sky.pixel_window)


def pixelisation_of(sky: Sky, coverage: Store) -> Pixelisation:
    """The same, once the `coverage` has recorded it. It must resolve lmax."""
    if sky.has_pixels:
        return sky.pixelisation
    car = read_pixelisation(coverage)
    assert isinstance(car, Car)
    if sky.band_limit >= car.nyquist_ell:
        raise InputError(
            f"sky.lmax is {sky.band_limit}, but the maps' pixels ({car}) resolve multipoles only to "
            f"{car.nyquist_ell - 1}. Lower it."
        )
    return replace(car, averaged=sky.pixel_window)


def frames_between(frame: str | None, file: object, run_frame: str | None) -> tuple[str, str]:
    """From a file's frame to the run's. What is not stated is taken to be the same as the other."""
    if frame and not run_frame:
        message = f"{file} is {frame}, and the maps, which state no frame, are taken to be so too."
        warnings.warn(f"{message} Set sky.frame to say what they are.", InputWarning, stacklevel=2)
    known = run_frame or frame or "equatorial"
    return frame or known, known


def read_mask(
    path: Path,
    grid: Pixelisation,
    frames: Callable[[str | None], tuple[str, str]],
    fields: str = "T",
    column: int | str | None = None,
    hdu: int | str | None = None,
    frame: str | None = None,
) -> NDArray:
    """A HEALPix, CAR or CEA mask as weights (npix,) on the `grid`. `frames` is `frames_between` for its frame."""
    from cmbmaster.formats.maps import read_weight_map
    from cmbmaster.formats.maps.image_weights import mask_weights
    from cmbmaster.formats.maps.images import holds_images, map_images, one_plane
    from cmbmaster.sphere.regridding import from_healpix

    if holds_images(path):
        with map_images(path) as images:
            plane = one_plane(images, column, hdu)
            return mask_weights(plane, grid, frames(plane.image.frame(frame)))
    nside = grid.nside if isinstance(grid, Healpix) else None
    mask = read_weight_map(path, nside=nside, column=column, frame=frame, hdu=hdu, fields=fields)
    if not isinstance(grid, Car):
        return rotate_mask(grid, mask.values[0], *frames(mask.frame))
    if not mask.frame:
        message = f"{path} states no frame, and is taken to be {frames(None)[0]} like the maps. Give it its `frame`."
        warnings.warn(message, InputWarning, stacklevel=2)
    return from_healpix(mask.values[0], Healpix(mask.nside or 0), grid, frames(mask.frame))


class Preparation:
    """The `PlaneFilter` of a run, for the data and for every realisation alike. It leaves HEALPix maps as they are.

    Each map is filtered over the pixels of the `coverage` where its data are usable.
    """

    def __init__(self, sky: Sky, kspace: KspaceFilter | None, files: UserFiles, coverage: Store) -> None:
        self._coverage, self.filter = coverage, None
        if sky.is_car and (sky.pixel_window or kspace):
            car, mask = pixelisation_of(sky, coverage), None
            assert isinstance(car, Car)
            if kspace and (given := kspace.mask):
                with about("filters.mask"):
                    path, options = files.path(given.file), given.model_dump(exclude={"file"})
                    mask = read_mask(path, car, lambda x: frames_between(x, path, coverage.attrs["frame"]), **options)
                mask = (mask / mask.max()).astype(np.float32)
            lx, ly = (kspace.lx, kspace.ly) if kspace else (0, 0)
            self.filter = PlaneFilter(car, sky.pixel_window, lx, ly, mask)
            self._pixels = coverage["pixel"]

    @classmethod
    def of(cls, experiment: Experiment, files: UserFiles, coverage: Store) -> "Preparation":
        return cls(experiment.sky, experiment.kspace, files, coverage)

    def __call__(self, values: NDArray, index: int) -> NDArray:
        """Of `values` (..., component, pixel of the coverage) of the map `index`: T, Q and U, or all three."""
        if self.filter is None:
            return values
        names = ["usable", *["usable_polarisation" if "usable_polarisation" in self._coverage else "usable"] * 2]
        chosen = names[1:] if values.shape[-2] == 2 else names[: values.shape[-2]]
        return self.filter(values, self._pixels, np.array([self._coverage.read(name, index) for name in chosen]))

    def treats_alike(self, a: int, b: int) -> bool:
        """Whether these two maps have the same usable pixels."""
        names = [name for name in ("usable", "usable_polarisation") if name in self._coverage]
        return all(np.array_equal(self._coverage.read(name, a), self._coverage.read(name, b)) for name in names)

    def of_all(self, maps: NDArray, splits: list[int]) -> NDArray:
        """Of `maps` (..., map, component, pixel), in place. The differences of their `splits` may follow them."""
        owners = [*range(len(splits)), *(index for index, count in enumerate(splits) for _ in range(count - 1))]
        for row, index in enumerate(owners[: maps.shape[-3]] if self.filter else ()):
            maps[..., row, :, :] = self(maps[..., row, :, :], index)
        return maps
