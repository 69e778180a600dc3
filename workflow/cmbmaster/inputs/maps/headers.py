"""What the headers of a run's maps, masks and simulations tell, before anything is simulated."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.experiment import SUPPLIED, Experiment
from cmbmaster.config.maps import MapNoise
from cmbmaster.config.model import Config
from cmbmaster.config.processing import DeprojectFilter
from cmbmaster.errors import InputError, InputWarning, about
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.choosing import find_column
from cmbmaster.formats.maps.healpix_table import MapTable
from cmbmaster.formats.maps.images import images_among, map_hdus, one_plane
from cmbmaster.formats.maps.keywords import (
    CONVENTION_KEYS,
    convention_of,
    doubt_unstated_convention,
    frame_of,
    standard,
)
from cmbmaster.formats.maps.templates import template_layout
from cmbmaster.formats.maps.variance import image_variance_layout, variance_layout
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.maps.files import Layout, any_layout, passband_of
from cmbmaster.inputs.maps.noise import variance_options
from cmbmaster.inputs.maps.own_simulations import key_of, read_simulation, simulations, used_simulations
from cmbmaster.inputs.maps.simulation_lists import check_lists
from cmbmaster.inputs.maps.splits import check_repeated_splits
from cmbmaster.job import Inputs

_BEAM_KEYWORDS = ("FWHM", "BEAMFWHM", "BEAMSIZE", "BMAJ")
_ARCMIN_PER_UNIT = np.array([1 / 60, 1, 60, 60 * 180 / np.pi])  # arcseconds, arcminutes, degrees and radians
_ONE_BAND = 1.2  # the largest ratio between two frequencies by which one band may be named


@contextmanager
def collected() -> Iterator[list[str]]:
    """Hold back the InputWarnings of a block. Once it has ended, the list has their messages, each once."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield messages
    messages += dict.fromkeys(str(warning.message) for warning in caught if warning.category is InputWarning)


def _headers(path: Path) -> Sequence[MapTable]:
    with map_hdus(path) as tables:
        return tables


def check_map_files(inputs: Inputs, config: Config) -> None:
    """Refuse or doubt the files of a run's maps, given the `inputs` of the rule `validate`."""
    files = inputs.files
    coverage = inputs["coverage"]
    couplings = inputs.by_window("coupling")

    # The jobs that read the files have given most of these warnings, unless an earlier release ran them.
    said: set[str] = set()
    for store in (coverage, inputs["noise_model"], *couplings.values()):
        said.update(store.attrs.get("warnings", ()))
    with collected() as messages:
        check_headers(config, files)
    for message in messages:
        if message not in said:
            doubt(message)

    if config.has_splits:
        check_repeated_splits(config, coverage.attrs["digests"])
    for kind in filter(config.supplies, SUPPLIED):
        for name in config.maps:
            paths = used_simulations(config, files, name, kind)
            if paths and paths[0].exists():
                read_simulation(config, files, name, kind, 0, coverage, couplings)
    for name, given in config.maps.items():
        if given.bandpass and files.path(given.bandpass.file).exists():
            passband_of(name, given, files)


def check_headers(config: Config, files: UserFiles) -> None:
    """Refuse or doubt the headers of each map, noise map, mask and simulation whose file is still there."""
    frame: str | None = config.sky.frame
    layouts = {}
    iau_noise = []
    for name, given in config.maps.items():
        path = files.path(given.files[0])
        if path.exists():
            with about(f"data.maps.{name}"):
                layouts[name] = any_layout(config, name, _headers(path), frame)
            frame = frame or layouts[name].frame
            _check_beam(config, name, layouts[name].columns[0].table)
        if given.noise:
            with about(f"data.maps.{name}.noise"):
                table = _noise_table(config, files, given.noise)
                if table and convention_of(table, None) == "IAU":
                    iau_noise.append(table.path)
    if config.nfields == 3:
        _doubt_conventions(config, files, layouts, iau_noise)
    _doubt_frequencies(config, layouts)

    for name, window in config.windows.items():
        for key, recipe in window.parts.items():
            with about(f"windows.{name}{key}"):
                _check_mask(files, recipe)

    listed = []
    for kind in filter(config.supplies, SUPPLIED):
        for name in config.maps:
            listed += simulations(config, files, name, kind)
            paths = [path for path in used_simulations(config, files, name, kind) if path.exists()]
            with about(key_of(name, kind)):
                _check_simulations(config, name, paths, layouts.get(name), frame)
    if all(path.exists() for path in listed):
        check_lists(config, files)


def check_split_headers(experiment: Experiment, files: UserFiles) -> None:
    """Refuse splits with another nside or frame before any is read, and doubt those whose U may differ in sign."""
    for name, given in experiment.maps.items():
        by_convention = {}
        by_frame = {}
        for path in map(files.path, given.splits or ()):
            with about(f"data.maps.{name}.splits"):
                layout = any_layout(experiment, name, _headers(path))
            by_convention[layout.convention] = path
            by_frame[layout.frame] = path

        stated = [f"{path} is {frame}" for frame, path in by_frame.items() if frame]
        if len(stated) > 1:
            raise InputError(f"data.maps.{name}.splits: {' and '.join(stated)}. Give splits in one frame.")
        if None in by_convention and "IAU" in by_convention:
            doubt_unstated_convention(by_convention[None], by_convention["IAU"], f"data.maps.{name}.convention")


def _doubt_conventions(
    config: Config, files: UserFiles, layouts: Mapping[str, Layout], iau_noise: Sequence[object]
) -> None:
    """Warn of each map or template that does not state the sign of U, if another or a map of noise is IAU."""
    signs = {f"data.maps.{name}": (each.columns[0].table.path, each.convention) for name, each in layouts.items()}
    for index, step in enumerate(config.filters):
        if config.sky.is_car or not isinstance(step, DeprojectFilter):
            continue  # an image that does not state it always draws a warning
        for number, template in enumerate(step.templates):
            path = files.path(template.file)
            if path.exists():
                layout = template_layout(_headers(path), polarised=True, **template.model_dump(exclude={"file"}))
                if "U" in layout.columns:
                    signs[f"filters.{index}.templates.{number}"] = path, layout.convention

    iau = [*(path for path, convention in signs.values() if convention == "IAU"), *iau_noise]
    for key, (file, convention) in signs.items():
        if iau and convention is None:
            doubt_unstated_convention(file, iau[0], f"{key}.convention")


def _doubt_frequencies(config: Config, layouts: Mapping[str, Layout]) -> None:
    """Warn if a map's FREQ is far from its `frequency_ghz`, or if maps that are taken to have one sky differ in it."""
    unlabelled = {}
    for name, layout in layouts.items():
        table = layout.columns[0].table
        given = config.maps[name]
        stated_ghz = table.value("FREQ") or 0
        if not 0 < stated_ghz < np.inf:
            continue
        while stated_ghz > 5000:  # it is in MHz, kHz or Hz
            stated_ghz /= 1000
        if not given.frequency_ghz and not given.bandpass:
            unlabelled[name] = stated_ghz
        elif given.frequency_ghz and not 1 / _ONE_BAND < stated_ghz / given.frequency_ghz < _ONE_BAND:
            doubt(f"{table.path} has a FREQ of {stated_ghz:g} GHz. Check data.maps.{name}.frequency_ghz.")
    if unlabelled and max(unlabelled.values()) > _ONE_BAND * min(unlabelled.values()):
        listed = ", ".join(f"{name} at {ghz:g} GHz" for name, ghz in unlabelled.items())
        doubt(f"data.maps: FREQ puts {listed}, but they are taken to have one sky. Give each its `frequency_ghz`.")


def _noise_table(config: Config, files: UserFiles, noise: MapNoise) -> MapTable | None:
    """Look in the headers of a map of hits or of variances for what would be read.

    Return the table of the variances if it correlates U with T or Q, so that the sign of U matters to it.
    """
    file = noise.hits or noise.variance
    if not file or not files.path(file).exists():
        return None
    tables = _headers(files.path(file))
    images = images_among(tables)
    if images and noise.hits:
        one_plane(images, noise.column, noise.hdu)
    elif images:
        image_variance_layout(images, relative=True, **variance_options(noise))
    elif noise.hits:
        find_column(tables, "hits", noise.column, noise.hdu)
    else:
        columns = variance_layout(tables, polarised=config.nfields == 3, **variance_options(noise)).columns
        if config.nfields == 3 and columns.keys() & {"TU", "QU"}:
            return columns["TT"].table
    return None


def _check_mask(files: UserFiles, recipe: WindowRecipe) -> None:
    """Look in the headers of a window's mask for its column and its frame."""
    if not recipe.file or not files.path(recipe.file).exists():
        return
    tables = _headers(files.path(recipe.file))
    images = images_among(tables)
    if images:
        one_plane(images, recipe.column, recipe.hdu).image.frame(recipe.frame)
    else:
        frame_of(find_column(tables, "mask", recipe.column, recipe.hdu).table, recipe.frame)


def _check_beam(config: Config, name: str, table: MapTable) -> None:
    """Doubt a map's beam if the header has a width that fits it in no unit. Headers seldom say which unit is meant."""
    keyword = next((keyword for keyword in _BEAM_KEYWORDS if (table.value(keyword) or 0) > 0), None)
    if keyword is None:
        return
    width = table.value(keyword)

    beam = config.maps[name].beam
    if not beam:
        given = "no beam"
    elif beam.fwhm_arcmin and not (np.abs(width * _ARCMIN_PER_UNIT / beam.fwhm_arcmin - 1) < 0.1).any():
        given = f"a beam of {beam.fwhm_arcmin:g} arcmin"
    else:
        return
    doubt(f"{table.path} has {keyword} = {width:g}, but the config gives it {given}. Check data.maps.{name}.beam.")


def _check_simulations(
    config: Config, name: str, paths: Sequence[Path], of_map: Layout | None, frame: str | None
) -> None:
    """Hold the header of each simulation of the map `name` against the layout `of_map`, and the run's `frame`.

    A warning that many of the files draw is given only for the first.
    """
    doubts: dict[str, str] = {}
    for tables in map(_headers, paths):
        path = tables[0].path
        with collected() as messages:
            _require_convention(config, name, tables)
            layout = any_layout(config, name, tables)
            if frame and layout.frame not in (None, frame):
                raise InputError(
                    f"{path} is {layout.frame} and the run is {frame}. Give simulations in the maps' frame."
                )
            frame = frame or layout.frame
            if config.maps[name].beam:
                _check_beam(config, name, layout.columns[0].table)
            if of_map:
                paths_by_convention = {of_map.convention: of_map.columns[0].table.path, layout.convention: path}
                if paths_by_convention.keys() == {None, "IAU"}:
                    key = f"data.maps.{name}.convention"
                    doubt_unstated_convention(paths_by_convention[None], paths_by_convention["IAU"], key)
        for message in messages:
            doubts.setdefault(message.replace(str(path), ""), message)
    for message in doubts.values():
        doubt(message)


def _require_convention(config: Config, name: str, tables: Sequence[MapTable]) -> None:
    """Refuse a simulation that contradicts its map's `convention`, which cannot be removed without changing the map."""
    declared = config.maps[name].convention
    if config.nfields == 3 and declared and standard(tables[0], CONVENTION_KEYS):
        stated = convention_of(tables[0], None)
        if stated != declared:
            raise InputError(
                f"{tables[0].path} is {stated}, but data.maps.{name}.convention, which holds for the simulations too, "
                f"is {declared}. If both are right, put POLCCONV = {declared} in the map's header and remove the key."
            )
