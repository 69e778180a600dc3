"""What the headers of a run's maps, masks and simulations tell, before anything is simulated."""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from cmbmaster.config.data import MapNoise
from cmbmaster.config.experiment import SUPPLIED, Experiment
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError, InputWarning, about
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.choosing import find_column
from cmbmaster.formats.maps.healpix_table import MapTable
from cmbmaster.formats.maps.image_weights import image_variance_layout
from cmbmaster.formats.maps.images import images_among, map_hdus, one_plane
from cmbmaster.formats.maps.keywords import frame_of
from cmbmaster.formats.maps.variance import variance_layout
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.maps.files import Layout, any_layout
from cmbmaster.inputs.maps.own_simulations import check_lists, read_simulation, simulations, used_count
from cmbmaster.inputs.maps.splits import check_shared_files
from cmbmaster.store.stores import Store


@contextmanager
def collected() -> Iterator[list[str]]:
    """The messages of the InputWarnings within, which are not shown."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield messages
    messages += dict.fromkeys(str(each.message) for each in caught if each.category is InputWarning)


def _headers(path: Path) -> Sequence[MapTable]:
    with map_hdus(path) as tables:
        return tables


def check_map_files(
    config: Config, files: UserFiles, given: Collection[str], coverage: Store, couplings: Mapping[str, Store]
) -> None:
    """`given` are the warnings that the stages which read the files gave: all, unless an earlier release ran them."""
    with collected() as messages:
        check_headers(config, files)
    for message in messages:
        if message not in given:
            doubt(message)
    if config.has_splits:
        check_shared_files(config, coverage.attrs["digests"])
    for kind in filter(config.supplies, SUPPLIED):
        for name in config.maps:
            if used_count(config, files, kind) and simulations(config, files, name, kind)[0].exists():
                read_simulation(config, files, name, kind, 0, coverage, couplings)


def check_headers(config: Config, files: UserFiles) -> None:
    """Of every file that is still there."""
    frame: str | None = config.sky.frame
    layouts = {}
    for name, each in config.maps.items():
        if (path := files.path(each.files[0])).exists():
            with about(f"data.maps.{name}"):
                layouts[name] = any_layout(config, name, _headers(path), frame)
            frame = frame or layouts[name].frame
            _check_beam(config, name, layouts[name].columns[0].table)
        if each.noise and (file := each.noise.hits or each.noise.variance) and files.path(file).exists():
            with about(f"data.maps.{name}.noise"):
                _check_noise(config, each.noise, _headers(files.path(file)))
    for name, window in ((name + key, part) for name, w in config.windows.items() for key, part in w.parts.items()):
        if window.file and (path := files.path(window.file)).exists():
            with about(f"windows.{name}"):
                if images := images_among(tables := _headers(path)):
                    one_plane(images, window.column, window.hdu).image.frame(window.frame)
                else:
                    frame_of(find_column(tables, "mask", window.column, window.hdu).table, window.frame)
    for kind in filter(config.supplies, SUPPLIED):
        for name in config.maps:
            paths = simulations(config, files, name, kind)[: used_count(config, files, kind)]
            with about(f"data.maps.{name}.simulations.{kind}"):
                _check_simulations(config, name, map(_headers, filter(Path.exists, paths)), layouts.get(name), frame)
    if all(
        path.exists() for kind in SUPPLIED for name in config.maps for path in simulations(config, files, name, kind)
    ):
        check_lists(config, files)


def check_split_headers(config: Experiment, files: UserFiles) -> None:
    """Refuse splits with another nside or frame before any is read, and doubt those whose U may differ in sign."""
    for name, each in config.maps.items():
        conventions, frames = {}, {}
        for path in map(files.path, each.splits or ()):
            with about(f"data.maps.{name}.splits"):
                layout = any_layout(config, name, _headers(path))
            conventions[layout.convention], frames[layout.frame] = path, path
        if len(stated := [f"{path} is {frame}" for frame, path in frames.items() if frame]) > 1:
            raise InputError(f"data.maps.{name}.splits: {' and '.join(stated)}. Give splits in one frame.")
        if {None, "IAU"} <= conventions.keys():
            doubt(
                f"{conventions['IAU']} says that U is IAU, and {conventions[None]}, which says nothing, is taken as "
                f"COSMO. If both are IAU, set data.maps.{name}.convention: IAU."
            )


def _check_noise(config: Config, noise: MapNoise, tables: Sequence[MapTable]) -> None:
    options, images = noise.model_dump(include={"column", "units", "quantity", "hdu"}), images_among(tables)
    if images and noise.hits:
        one_plane(images, noise.column, noise.hdu)
    elif images:
        image_variance_layout(images, relative=True, **options)
    elif noise.hits:
        find_column(tables, "hits", noise.column, noise.hdu)
    else:
        variance_layout(tables, polarised=config.nfields == 3, **options)


def _check_beam(config: Config, name: str, table: MapTable) -> None:
    """Headers give a beam's width in degrees, arcminutes or radians, and seldom say which."""
    beam = config.maps[name].beam
    for key in ("FWHM", "BEAMFWHM", "BEAMSIZE", "BMAJ"):
        if (width := table.value(key) or 0) > 0:
            arcmin = width * np.array([1 / 60, 1, 60, 60 * 180 / np.pi])
            if not beam or (beam.fwhm_arcmin and not (np.abs(arcmin / beam.fwhm_arcmin - 1) < 0.1).any()):
                given = f"a beam of {beam.fwhm_arcmin:g} arcmin" if beam else "no beam"
                doubt(
                    f"{table.path} has {key} = {width:g}, but the config gives it {given}. Check data.maps.{name}.beam."
                )
            return


def _check_simulations(
    config: Config, name: str, headers: Iterator[Sequence[MapTable]], like: Layout | None, frame: str | None
) -> None:
    """Each is read by its own header. A warning that many of them draw is given for the first."""
    doubts: dict[str, str] = {}
    for tables in headers:
        path = tables[0].path
        with collected() as messages:
            layout = any_layout(config, name, tables)
            if frame and layout.frame not in (None, frame):
                raise InputError(
                    f"{path} is {layout.frame} and the run is {frame}. Give simulations in the maps' frame."
                )
            frame = frame or layout.frame
            if config.maps[name].beam:
                _check_beam(config, name, layout.columns[0].table)
            if like and {like.convention, layout.convention} == {None, "IAU"}:
                doubt(
                    f"of {path} and its map one says that U is IAU, and the other, which says nothing, is taken as "
                    f"COSMO. If both are IAU, set data.maps.{name}.convention: IAU."
                )
        for message in messages:
            doubts.setdefault(message.replace(str(path), ""), message)
    for message in doubts.values():
        doubt(message)
