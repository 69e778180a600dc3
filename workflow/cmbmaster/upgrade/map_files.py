"""Which runs the corrections in `maps` reach. Before them, only a file's first table could be read."""

from collections.abc import Iterator
from contextlib import suppress

from cmbmaster.config.data import DataMap, MapNoise
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError
from cmbmaster.formats.maps.choosing import find_column
from cmbmaster.formats.maps.healpix_table import Column, MapTable, first_table, is_blank, map_tables
from cmbmaster.formats.maps.keywords import CONVENTION_KEYS, FRAME_KEYS, convention_of, frame_of, standard
from cmbmaster.formats.maps.variance import VarianceLayout, variance_layout
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.maps import noise as map_noise
from cmbmaster.inputs.maps.files import layout_of
from cmbmaster.inputs.maps.own_simulations import simulations


def _maps(config: Config, files: UserFiles) -> Iterator[tuple[str, DataMap, MapTable]]:
    return ((name, each, first_table(files.path(each.files[0]))) for name, each in config.maps.items())


def _noise_maps(config: Config, files: UserFiles) -> Iterator[tuple[MapNoise, MapTable]]:
    for each in config.maps.values():
        if each.noise and (file := each.noise.hits or each.noise.variance):
            yield each.noise, first_table(files.path(file))


def _had_unseen_blanks(column: Column) -> bool:
    if not (blanks := column.blanks[1]):
        return False
    with map_tables(column.table.path) as tables:
        values = Column(tables[0], column.field).raw().astype(float)
    return any(is_blank(values, blank).any() for blank in blanks)


def _values_changed(config: Config, name: str, table: MapTable) -> bool:
    with suppress(InputError):  # such a file is refused, or needs its other tables
        layout = layout_of(config, name, [table])
        return bool(layout.weights) or any(map(_had_unseen_blanks, layout.columns))
    return False


def _sign_changed(config: Config, each: DataMap, table: MapTable) -> bool:
    unstated = config.nfields == 3 and not each.convention and not standard(table, CONVENTION_KEYS)
    return unstated and convention_of(table, None) == "IAU"


def _new_frame(table: MapTable, declared: str | None) -> str | None:
    return None if declared or standard(table, FRAME_KEYS) else frame_of(table, None)


def _run_frame(config: Config, files: UserFiles) -> str | None:
    frames = (frame_of(table, each.frame) for _, each, table in _maps(config, files))
    return config.sky.frame or next(filter(None, frames), None)


def map_values(config: Config, files: UserFiles) -> bool:
    return any(_values_changed(config, name, table) for name, _, table in _maps(config, files))


def map_convention(config: Config, files: UserFiles) -> bool:
    return config.nfields == 3 and any(_sign_changed(config, each, table) for _, each, table in _maps(config, files))


def map_frame(config: Config, files: UserFiles) -> bool:
    """The run had no frame, and now has one to which something may be rotated."""
    if config.sky.frame or any(each.frame or standard(t, FRAME_KEYS) for _, each, t in _maps(config, files)):
        return False
    if not (frame := _run_frame(config, files)):
        return False
    masks = (frame_of(first_table(files.path(w.file)), w.frame) for w in config.windows.values() if w.file)
    return any(each not in (None, frame) for each in masks) or any(
        window.holes and window.holes.frame != frame for window in config.windows.values()
    )


def mask_header(config: Config, files: UserFiles) -> bool:
    for window in config.windows.values():
        if window.file and window.hdu is None:
            table = first_table(files.path(window.file))
            frame = _new_frame(table, window.frame)
            # Time-ordered data always have a frame. Maps that state none are taken to be in the mask's.
            if frame and (_run_frame(config, files) or (frame if config.maps else None)) != frame:
                return True
            with suppress(InputError):
                if _had_unseen_blanks(find_column([table], "mask", window.column, None)):
                    return True
    return False


def _variance(noise: MapNoise, table: MapTable, *, polarised: bool) -> VarianceLayout | None:
    with suppress(InputError):
        options = noise.model_dump(include={"column", "units", "quantity", "hdu"})
        return variance_layout([table], polarised=polarised, **options) if noise.variance else None
    return None


def noise_map_values(config: Config, files: UserFiles) -> bool:
    for noise, table in _noise_maps(config, files):
        if (layout := _variance(noise, table, polarised=False)) and layout.quantity != "variance":
            return True
        with suppress(InputError):
            if _had_unseen_blanks(find_column([table], "hits" if noise.hits else "variance", noise.column, noise.hdu)):
                return True
    return False


def polarised_variance(config: Config, files: UserFiles) -> bool:
    wanted = (pair for pair in _noise_maps(config, files) if map_noise.uses_polarised_variance(config, pair[0]))
    layouts = (_variance(*pair, polarised=True) for pair in wanted)
    return config.nfields == 3 and any(layout and "QQ" in layout.columns for layout in layouts)


def noise_past_lmax(config: Config, files: UserFiles) -> bool:
    noises = (each.noise for each in config.maps.values() if each.noise and each.noise.spectrum and config.sky.nside)
    spectra = (map_noise.noise_spectra(config, files, each, config.sky.pixelisation) for each in noises)
    return any(map_noise.goes_on(*each, config.lmax) for each in spectra)


def simulation_values(config: Config, files: UserFiles, kind: str) -> bool:
    """The first and the last file of each list stand for it."""
    for name, each in config.maps.items():
        paths = simulations(config, files, name, config.source_of(kind))
        for table in map(first_table, paths[:1] + paths[-1:]):
            if _values_changed(config, name, table) or _sign_changed(config, each, table):
                return True
    return False
