"""The config's filters on maps, and the templates that a window's store keeps for them."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.processing import (
    DeprojectFilter,
    KspaceFilter,
    MapFilter,
    MultipoleFilter,
    StripesFilter,
    Template,
)
from cmbmaster.config.sky import Sky
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.grids import Preparation
from cmbmaster.job import Inputs
from cmbmaster.mapmaking import map_filters
from cmbmaster.spectra.windows import Window, joint_pixels
from cmbmaster.sphere.car import Car
from cmbmaster.store.stores import Store, Writer


def filters_over(
    window: Window,
    steps: Sequence[MapFilter],
    polarisation_window: Window | None = None,
    templates: Sequence[NDArray] = (),
) -> list[map_filters.MapFilter]:
    """The filters of a `Field` with these windows. `templates` are those that `read_templates` gives for its map."""
    filters: list[map_filters.MapFilter] = []
    for step in steps:
        if isinstance(step, StripesFilter):
            filters.append(map_filters.stripes_filter(window, step.angle_deg, step.width_arcmin, polarisation_window))
        elif isinstance(step, MultipoleFilter):
            dipole = step.kind == "dipole"
            filters.append(map_filters.multipole_filter(window, dipole=dipole, polarisation_window=polarisation_window))
    if templates:
        filters.append(map_filters.template_filter(window, templates, polarisation_window, after=list(filters)))
    return filters


def template_numbers(store: Store, name: str) -> tuple[int, ...]:
    """Which of the templates in a window's `store` are removed from the map `name`. Maps with the same are alike."""
    return tuple(number for number, maps in enumerate(store.attrs.get("template_maps", ())) if name in maps)


def read_templates(store: Store, name: str, t: Window, qu: Window) -> list[NDArray]:
    """The templates (component, npix) in a window's `store` of the map `name`, whose windows are `t` and `qu`."""
    if not (numbers := template_numbers(store, name)):
        return []
    inside = np.searchsorted(store["template_pixel"], joint_pixels(t, qu))
    return [store[f"template_{number}"][:, inside] for number in numbers]


def put_templates(
    store: Writer,
    steps: Sequence[DeprojectFilter],
    windows: Mapping[str, tuple[Window, Window]],
    inputs: Inputs,
    sky: Sky,
    kspace: KspaceFilter | None,
) -> None:
    """Read and check the templates, and keep them where some windows have weight.

    `windows` has those of T and of Q and U for each map, by name. `inputs` are those of the rule `coupling`.
    """
    if not steps:
        return
    pixels = joint_pixels(*(each for both in windows.values() for each in both))
    store.put("template_pixel", "template_pixel", pixels)
    coverage, files = inputs["coverage"], inputs.files
    prepared = Preparation(sky, kspace, files, coverage)
    given = [(template, step.maps or list(windows)) for step in steps for template in step.templates]
    for number, (template, maps) in enumerate(given):
        values = _read(template, [windows[name] for name in maps], files, sky, coverage.attrs["frame"])
        if prepared.filter:  # as it has been in the maps
            covered, indices = coverage["pixel"], [list(windows).index(name) for name in maps]
            if kspace and not all(prepared.treats_alike(indices[0], index) for index in indices):
                raise InputError(
                    f"{template.file} is for maps that have different pixels, which kspace filters differently. List "
                    "it once for each, with `maps`."
                )
            values[:, covered] = prepared(values[:, covered], indices[0])
        values = values[:, pixels]
        values /= np.nanmax(np.abs(values))  # any unit then fits in single precision
        store.put(f"template_{number}", f"template_{number}_component template_pixel", values.astype(np.float32))
    store.attrs["template_maps"] = [maps for _, maps in given]


def _read(
    template: Template, windows: Sequence[tuple[Window, Window]], files: UserFiles, sky: Sky, frame: str | None
) -> NDArray:
    from cmbmaster.formats.maps.image_sky import read_image_template
    from cmbmaster.formats.maps.images import holds_images
    from cmbmaster.formats.maps.templates import read_template

    path, grid = files.path(template.file), windows[0][0].pixelisation
    if holds_images(path) != sky.is_car:
        raise InputError(f"{path} is not pixelised like the maps, which are at {grid}. Give it on their grid.")
    options = {"polarised": sky.fields == "TQU", **template.model_dump(exclude={"file"})}
    read = read_image_template(path, grid, **options) if isinstance(grid, Car) else read_template(path, **options)
    if read.nside != sky.nside:
        raise InputError(
            f"{path} has nside {read.nside} and sky.nside is {sky.nside}. Give the template at the maps' nside, "
            "smoothed as they are."
        )
    if frame and read.frame not in (None, frame):
        raise InputError(f"{path} is {read.frame} and the run is {frame}. Rotate the template to the maps' frame.")
    if read.frame and not frame:
        message = f"{path} is {read.frame}, and the maps, which state no frame, are taken to be so too."
        warnings.warn(f"{message} Set sky.frame to say what they are.", InputWarning, stacklevel=2)
    for both in windows:
        under = [row[both[field != "T"].pixels] for field, row in zip(read.fields, read.values, strict=True)]
        for field, values in zip(read.fields, under, strict=True):
            if count := np.count_nonzero(np.isnan(values)):
                raise InputError(
                    f"the {field} of {path} is NaN or UNSEEN in {count} pixels of the window. Mask them in the window, "
                    "or fill them in."
                )
        if not any(values.any() for values in under):
            raise InputError(f"{path} is zero all over the window. Check its frame and its `columns`, or remove it.")
    return read.values
