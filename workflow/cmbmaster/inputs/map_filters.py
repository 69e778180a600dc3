"""The config's filters on maps, and the templates that a window's store keeps for them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.processing import MapFilter, MultipoleFilter, StripesFilter, Template
from cmbmaster.errors import InputError
from cmbmaster.inputs.grids import Preparation, frames_between
from cmbmaster.job import Inputs
from cmbmaster.mapmaking import map_filters
from cmbmaster.spectra.windows import Window, joint_pixels
from cmbmaster.sphere.car import Car
from cmbmaster.store.stores import Store, Writer

if TYPE_CHECKING:
    from cmbmaster.formats.maps.templates import TemplateMap


def filters_over(
    window: Window,
    steps: Sequence[MapFilter],
    polarisation_window: Window | None = None,
    templates: Sequence[NDArray] = (),
) -> list[map_filters.MapFilter]:
    """Return the filters that act on one map within its windows, in order.

    Parameters
    ----------
    window, polarisation_window
        The map's window, and that of its Q and U if they have another.
    steps
        The config's filters on maps.
    templates
        What `read_templates` gives for the map. These are removed last.
    """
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
    """Return the numbers of the templates in a window's `store` that are removed from the map `name`."""
    return tuple(number for number, maps in enumerate(store.attrs.get("template_maps", ())) if name in maps)


def read_templates(store: Store, name: str, t: Window, qu: Window) -> list[NDArray]:
    """Return the map `name`'s templates (component, pixel) from a window's `store`, within its windows `t` and `qu`."""
    numbers = template_numbers(store, name)
    if not numbers:
        return []
    inside = np.searchsorted(store["template_pixel"], joint_pixels(t, qu))
    return [store[f"template_{number}"][:, inside] for number in numbers]


def put_templates(
    store: Writer, inputs: Inputs, experiment: Experiment, windows: Mapping[str, tuple[Window, Window]]
) -> None:
    """Read and check the templates that are deprojected, and write them to a window's `store`, where it has weight.

    Parameters
    ----------
    inputs
        Those of the rule `coupling`.
    windows
        The window of T and that of Q and U for each map, by name.
    """
    if not experiment.deprojections:
        return
    names = list(windows)
    all_windows = [window for both in windows.values() for window in both]
    pixels = joint_pixels(*all_windows)
    store.put("template_pixel", "template_pixel", pixels)

    coverage = inputs["coverage"]
    prepare = Preparation.of(experiment, inputs.files, coverage)
    uses = []
    for step in experiment.deprojections:
        uses += [(template, step.maps or names) for template in step.templates]

    for number, (template, maps) in enumerate(uses):
        path = inputs.files.path(template.file)
        values = _read(path, template, [windows[name] for name in maps], experiment, coverage.attrs["frame"])
        if prepare.filter:  # what the maps hold of the template has been through this
            indices = [names.index(name) for name in maps]
            if experiment.kspace and not all(prepare.treats_alike(indices[0], index) for index in indices):
                raise InputError(
                    f"{template.file} is for maps that have different pixels, which kspace filters differently. List "
                    "it once for each, with `maps`."
                )
            covered = coverage["pixel"]
            values[:, covered] = prepare(values[:, covered], indices[0])
        values = values[:, pixels]
        values /= np.nanmax(np.abs(values))  # any unit then fits in single precision
        store.put(f"template_{number}", f"template_{number}_component template_pixel", values.astype(np.float32))
    store.attrs["template_maps"] = [maps for _, maps in uses]


def _read(
    path: Path, template: Template, windows: Sequence[tuple[Window, Window]], experiment: Experiment, frame: str | None
) -> NDArray:
    """Read a template (component, npix), which must have the run's pixels and `frame`, and cover the `windows`."""
    from cmbmaster.formats.maps.images import holds_images
    from cmbmaster.formats.maps.keywords import doubt_unstated_convention
    from cmbmaster.formats.maps.templates import read_image_template, read_template

    sky = experiment.sky
    grid = windows[0][0].pixelisation
    if holds_images(path) != sky.is_car:
        raise InputError(f"{path} is not pixelised like the maps, which are at {grid}. Give it on their grid.")
    options = {"polarised": sky.fields == "TQU", **template.model_dump(exclude={"file"})}
    read = read_image_template(path, grid, **options) if isinstance(grid, Car) else read_template(path, **options)

    if read.nside != sky.nside:
        raise InputError(
            f"{path} has nside {read.nside} and sky.nside is {sky.nside}. Give the template at the maps' nside, "
            "smoothed as they are."
        )
    own_frame, run_frame = frames_between(read.frame, path, frame)
    if own_frame != run_frame:
        remedy = "Rotate the template to the maps' frame"
        if sky.is_car and own_frame == "equatorial":
            remedy += f" or, if its axes are only pixell's default, give it `frame: {run_frame}`"
        raise InputError(f"{path} is {own_frame} and the run is {run_frame}. {remedy}.")
    tod = experiment.data.tod
    if tod and tod.convention == "IAU" and "U" in read.fields and read.convention is None:
        doubt_unstated_convention(path, "data.tod", "the template's `convention`")
    for t, qu in windows:
        _require_usable(path, read, t, qu)
    return read.values


def _require_usable(path: Path, template: "TemplateMap", t: Window, qu: Window) -> None:
    """Refuse a `template` that is missing anywhere under a map's windows `t` and `qu`, or zero all over them."""
    has_signal = False
    for field, row in zip(template.fields, template.values, strict=True):
        window = t if field == "T" else qu
        values = row[window.pixels]
        missing = np.count_nonzero(np.isnan(values))
        if missing:
            raise InputError(
                f"the {field} of {path} is NaN or UNSEEN in {missing} pixels of the window. Mask them in the window, "
                "or fill them in."
            )
        has_signal |= bool(values.any())
    if not has_signal:
        raise InputError(f"{path} is zero all over the window. Check its frame and its `columns`, or remove it.")
