"""A run's pixels, masks and files on them, and what is done to CAR maps before any window."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.processing import KspaceFilter
from cmbmaster.config.sky import Sky
from cmbmaster.errors import InputError, about
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.mapmaking.plane_filter import PlaneFilter
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.frames import rotate_mask
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.pixelisation import Pixelisation
from cmbmaster.store.stores import Store
from cmbmaster.store.variables import read_pixelisation


def pixelisation_of(sky: Sky, coverage: Store) -> Pixelisation:
    """Return the config's pixelisation, or else the CAR grid of the `coverage`, which must resolve lmax."""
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


def usable_pixels(coverage: Store, index: int, *, polarised: bool) -> NDArray:
    """Return which pixels of the `coverage` have data in one map's T or, if `polarised`, in its Q and U."""
    if polarised and "usable_polarisation" in coverage:
        return coverage.read("usable_polarisation", index)
    return coverage.read("usable", index)


def frames_between(frame: str | None, file: object, run_frame: str | None) -> tuple[str, str]:
    """Return the frames to rotate a `file` from and to. If only one of the two is stated, both are taken to be that."""
    if frame and not run_frame:
        message = f"{file} is {frame}, and the maps, which state no frame, are taken to be so too."
        doubt(f"{message} Set sky.frame to say what they are.")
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
    """Read a HEALPix, CAR or CEA mask, and return it as weights (npix,) on the `grid`.

    Parameters
    ----------
    frames
        Given the frame that the mask states, if any, returns those to rotate from and to, as `frames_between` does.
    fields
        The run's fields, "T" or "TQU".
    column, hdu, frame
        The config's keys for this file.
    """
    from cmbmaster.formats.maps import read_weight_map
    from cmbmaster.formats.maps.images import holds_images, map_images, one_plane
    from cmbmaster.formats.maps.weights import mask_weights
    from cmbmaster.sphere.regridding import from_healpix

    if holds_images(path):
        with map_images(path) as images:
            plane = one_plane(images, column, hdu)
            own, run = frames(plane.image.frame(frame))
            if not frame and own == "equatorial" != run and plane.image.grid.shares_grid(grid):
                doubt(
                    f"{path} has the axes RA and DEC, so it is rotated, but it lies on the grid of the {run} maps. "
                    f"pixell writes those axes by default. Give it `frame: {run}` or `frame: equatorial`."
                )
            return mask_weights(plane, grid, (own, run))

    nside = grid.nside if isinstance(grid, Healpix) else None
    mask = read_weight_map(path, nside=nside, column=column, frame=frame, hdu=hdu, fields=fields)
    if not isinstance(grid, Car):
        return rotate_mask(grid, mask.values[0], *frames(mask.frame))
    if not mask.frame:
        doubt(f"{path} states no frame, and is taken to be {frames(None)[0]} like the maps. Give it its `frame`.")
    return from_healpix(mask.values[0], Healpix(mask.nside or 0), grid, frames(mask.frame))


def write_on(grid: Pixelisation, path: Path, values: NDArray, pixels: NDArray, **options: Any) -> None:
    """Write `values` (component, pixel) at some `pixels` as a FITS image or a HEALPix table, as suits the `grid`."""
    from cmbmaster.formats.maps.image_sky import write_image
    from cmbmaster.formats.maps.sky import write_map

    if isinstance(grid, Car):
        write_image(path, values, pixels, grid, **options)
    else:
        assert isinstance(grid, Healpix)
        write_map(path, values, pixels, grid.nside, **options)


def needs_preparation(sky: Sky, kspace: KspaceFilter | None) -> bool:
    """Return whether a run's maps go through a `Preparation` that changes them."""
    return sky.is_car and bool(sky.pixel_window or kspace)


class Preparation:
    """Divides the pixel window out of CAR maps and applies any kspace filter, to the data and realisations alike.

    Each map is filtered over the pixels of the `coverage` where its data are usable.

    Attributes
    ----------
    filter
        The filter, or None if the maps are left as they are, as HEALPix maps always are.
    """

    def __init__(self, sky: Sky, kspace: KspaceFilter | None, files: UserFiles, coverage: Store) -> None:
        self._coverage = coverage
        self.filter: PlaneFilter | None = None
        if not needs_preparation(sky, kspace):
            return
        car = pixelisation_of(sky, coverage)
        assert isinstance(car, Car)
        self._pixels = coverage["pixel"]
        if kspace:
            mask = _kspace_mask(kspace, car, files, coverage.attrs["frame"])
            self.filter = PlaneFilter(car, sky.pixel_window, kspace.lx, kspace.ly, mask)
        else:
            self.filter = PlaneFilter(car, sky.pixel_window, 0, 0, None)

    @classmethod
    def of(cls, experiment: Experiment, files: UserFiles, coverage: Store) -> "Preparation":
        """Return the preparation of an experiment's maps."""
        return cls(experiment.sky, experiment.kspace, files, coverage)

    def __call__(self, values: NDArray, index: int) -> NDArray:
        """Prepare `values` (..., component, pixel of the coverage) like the map `index`: T, Q and U, or all three."""
        if self.filter is None:
            return values
        components = {1: "T", 2: "QU", 3: "TQU"}[values.shape[-2]]
        usable = [usable_pixels(self._coverage, index, polarised=component != "T") for component in components]
        return self.filter(values, self._pixels, np.array(usable))

    def treats_alike(self, a: int, b: int) -> bool:
        """Return whether the maps of these two indices have the same usable pixels."""
        names = [name for name in ("usable", "usable_polarisation") if name in self._coverage]
        return all(np.array_equal(self._coverage.read(name, a), self._coverage.read(name, b)) for name in names)

    def of_all(self, maps: NDArray, splits: list[int]) -> NDArray:
        """Prepare `maps` (..., map, component, pixel) in place, and return them.

        `splits` has the number of splits of each map. Their differences may follow the maps along the same axis.
        """
        if self.filter is None:
            return maps
        owners = list(range(len(splits)))
        for index, count in enumerate(splits):
            owners += [index] * (count - 1)
        for row, index in enumerate(owners[: maps.shape[-3]]):
            maps[..., row, :, :] = self(maps[..., row, :, :], index)
        return maps


def _kspace_mask(kspace: KspaceFilter, car: Car, files: UserFiles, run_frame: str | None) -> NDArray | None:
    """Return the filter's own mask (npix,), with a peak of 1, or None if it has none."""
    if not kspace.mask:
        return None
    with about("filters.mask"):
        path = files.path(kspace.mask.file)
        frames = partial(frames_between, file=path, run_frame=run_frame)
        mask = read_mask(path, car, frames, **kspace.mask.model_dump(exclude={"file"}))
    return (mask / mask.max()).astype(np.float32)
