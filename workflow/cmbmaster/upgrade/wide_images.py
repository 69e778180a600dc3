"""Which runs lost pixels of an image that is wider than 360°.

Release 1.1 read only the first turn of such an image, even where that is padding and the last columns hold the values.
"""

from pathlib import Path
from typing import Any

import numpy as np

from cmbmaster.config.model import Config
from cmbmaster.formats.maps.choosing import Hdu
from cmbmaster.formats.maps.healpix_table import first_header
from cmbmaster.formats.maps.images import Image, Plane, map_images, offered_planes, plane_at
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs import source_for
from cmbmaster.inputs.maps.files import user_layout
from cmbmaster.inputs.maps.own_simulations import simulations
from cmbmaster.sphere.car import Car


def in_maps(config: Config, files: UserFiles) -> bool:
    """Whether the run lost pixels of a map, of a split or of the mask of its kspace filter."""
    for entry in config.maps.values():
        if any(_lost_pixels(config, files, files.path(name), entry.hdu) for name in entry.files):
            return True
    mask = config.kspace.mask if config.kspace else None
    return mask is not None and _lost_pixels(config, files, files.path(mask.file), mask.hdu, mask.column)


def in_windows(config: Config, files: UserFiles) -> bool:
    """Whether the run lost pixels of a window's mask or of a template."""
    for window in config.windows.values():
        for part in window.parts.values():
            if part.file and _lost_pixels(config, files, files.path(part.file), part.hdu, part.column):
                return True
    templates = [template for step in config.deprojections for template in step.templates]
    return any(_lost_pixels(config, files, files.path(template.file), template.hdu) for template in templates)


def in_noise(config: Config, files: UserFiles) -> bool:
    """Whether the run lost pixels of a map's hits or variance."""
    for noise in [entry.noise for entry in config.maps.values() if entry.noise]:
        name = noise.hits or noise.variance
        if name and _lost_pixels(config, files, files.path(name), noise.hdu, noise.column):
            return True
    return False


def in_simulations(config: Config, files: UserFiles, kind: str) -> bool:
    """Whether the run lost pixels of the user's simulations of one `kind`. A list's first and last stand for it."""
    for name, entry in config.maps.items():
        paths = simulations(config, files, name, config.source_of(kind))
        if any(_lost_pixels(config, files, path, entry.hdu) for path in paths[:1] + paths[-1:]):
            return True
    return False


def _is_map(header: Any) -> bool:
    return header.get("NAXIS", 0) >= 2


def _may_wrap(path: Path, hdu: Hdu | list[Hdu] | None) -> bool:
    """Whether the map at `path` may be an image wider than 360°. Only its first header is read, which is quick."""
    first = first_header(path, _is_map)
    if first is None or first.word("XTENSION") in ("BINTABLE", "TABLE"):
        return False
    if hdu is not None or "CTYPE1" not in first.own:
        return True
    return Image(path, first.number, list(first.own.items()), []).grid.wraps


def _lost_pixels(
    config: Config, files: UserFiles, path: Path, hdu: Hdu | list[Hdu] | None, column: int | str | None = None
) -> bool:
    """Whether the run lost pixels of the file at `path`. `hdu` and `column` are the config's."""
    if not _may_wrap(path, hdu):
        return False
    with map_images(path) as images:
        planes = offered_planes(images, hdu)
        if column is not None:
            planes = [plane_at(planes, column, "column")]
        return any(_fills_run(config, files, plane) for plane in planes if plane.image.grid.wraps)


def _fills_run(config: Config, files: UserFiles, plane: Plane) -> bool:
    """Whether a `plane`'s last columns give values to any of the run's pixels."""
    grid = plane.image.grid
    target = source_for(config).pixelisation(files)
    frames = grid.frame, _run_frame(config, files) or grid.frame

    image = plane.raw()
    marks = np.zeros(grid.shape, np.uint8)
    marks_view = marks
    if frames[0] == frames[1] and grid.shares_grid(target):  # then the first turn is the western one
        image = grid.turned(image)
        marks_view = grid.turned(marks)
    filled = grid.overlap(image).filled
    if not filled.any():
        return False
    if not isinstance(target, Car) or _run_frame(config, files) is None:
        return True  # HEALPix has pixels everywhere, and a rectangle in an unknown frame may lie anywhere
    marks_view[:, : filled.shape[1]] = filled
    return bool((grid.as_mask(marks, target, frames) > 0).any())


def _run_frame(config: Config, files: UserFiles) -> str | None:
    """The run's frame, if the config or the first map's header states it."""
    if config.sky.frame or not config.maps:
        return config.sky.frame
    name, first = next(iter(config.maps.items()))
    return user_layout(config, name, files.path(first.files[0])).frame
