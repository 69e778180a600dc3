"""Which runs the corrections in `map_reading` reach, judged from the headers of their maps.

Each public function is named after its correction. Release 1.0 could read only a file's first table, so the functions
for its faults look no further.
"""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress

from cmbmaster.config.maps import DataMap, MapNoise
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError
from cmbmaster.formats.maps.choosing import find_column
from cmbmaster.formats.maps.healpix_table import Column, MapTable, first_table, is_blank, map_tables
from cmbmaster.formats.maps.images import images_among, map_hdus
from cmbmaster.formats.maps.keywords import CONVENTION_KEYS, FRAME_KEYS, convention_of, frame_of, standard
from cmbmaster.formats.maps.variance import VarianceLayout, image_variance_layout, variance_layout
from cmbmaster.formats.units import temperature_power
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs.maps import noise as map_noise
from cmbmaster.inputs.maps.files import layout_of
from cmbmaster.inputs.maps.own_simulations import simulations

_VARIANCE_KEYS = {"column", "units", "quantity", "hdu"}


def _maps(config: Config, files: UserFiles) -> Iterator[tuple[str, DataMap, MapTable]]:
    """The name, the config's entry and the first table of each map."""
    for name, entry in config.maps.items():
        yield name, entry, first_table(files.path(entry.files[0]))


def _noise_maps(config: Config, files: UserFiles) -> Iterator[tuple[MapNoise, MapTable]]:
    """The config's entry and the first table of each map of hits or of variances."""
    for noise in [entry.noise for entry in config.maps.values() if entry.noise]:
        name = noise.hits or noise.variance
        if name:
            yield noise, first_table(files.path(name))


def _had_overlooked_blanks(column: Column) -> bool:
    """Whether a `column` holds a mark of missing pixels that release 1.0 took for a value."""
    _, overlooked = column.blanks
    if not overlooked:
        return False
    with map_tables(column.table.path) as tables:
        values = Column(tables[0], column.field).raw().astype(float)
    return any(is_blank(values, blank).any() for blank in overlooked)


def _values_changed(config: Config, name: str, table: MapTable) -> bool:
    """Whether a `table` that is laid out like the map `name` has weights or blanks that release 1.0 overlooked."""
    with suppress(InputError):  # such a file is refused, or needs its other tables
        layout = layout_of(config, name, [table])
        return bool(layout.weights) or any(map(_had_overlooked_blanks, layout.columns))
    return False


def _sign_changed(config: Config, entry: DataMap, table: MapTable) -> bool:
    """Whether a `table` says IAU only in a spelling that release 1.0 did not read."""
    if config.nfields != 3 or entry.convention or standard(table, CONVENTION_KEYS):
        return False
    return convention_of(table, None) == "IAU"


def _run_frame(config: Config, files: UserFiles) -> str | None:
    """The run's frame, if the config or a map's header states it."""
    frames = (frame_of(table, entry.frame) for _, entry, table in _maps(config, files))
    return config.sky.frame or next(filter(None, frames), None)


def map_values(config: Config, files: UserFiles) -> bool:
    """Whether a map has weights or marks of missing pixels that were taken for the sky."""
    return any(_values_changed(config, name, table) for name, _, table in _maps(config, files))


def map_convention(config: Config, files: UserFiles) -> bool:
    """Whether a map's U was taken as COSMO, although its header says IAU."""
    return config.nfields == 3 and any(_sign_changed(config, entry, table) for _, entry, table in _maps(config, files))


def map_frame(config: Config, files: UserFiles) -> bool:
    """Whether the run had no frame, and now has one to which a mask or a catalogue is rotated."""
    if config.sky.frame or any(entry.frame or standard(table, FRAME_KEYS) for _, entry, table in _maps(config, files)):
        return False
    frame = _run_frame(config, files)
    if not frame:
        return False
    for window in config.windows.values():
        if window.file and frame_of(first_table(files.path(window.file)), window.frame) not in (None, frame):
            return True
    return any(window.holes and window.holes.frame != frame for window in config.windows.values())


def mask_header(config: Config, files: UserFiles) -> bool:
    """Whether a mask is rotated for a keyword that was not read, or has marks of missing pixels that were not."""
    for window in config.windows.values():
        if not window.file or window.hdu is not None:
            continue
        table = first_table(files.path(window.file))
        had_frame = window.frame or standard(table, FRAME_KEYS)
        frame = None if had_frame else frame_of(table, None)
        if frame:
            run_frame = _run_frame(config, files)
            # Time-ordered data always have a frame. Maps that state none are taken to be in the mask's.
            if run_frame is None and config.maps:
                run_frame = frame
            if run_frame != frame:
                return True
        with suppress(InputError):
            if _had_overlooked_blanks(find_column([table], "mask", window.column, None)):
                return True
    return False


def _variance(noise: MapNoise, table: MapTable, *, polarised: bool) -> VarianceLayout | None:
    """The layout of the variance in one `table`. None if it holds hits, or is refused."""
    if noise.variance:
        with suppress(InputError):
            return variance_layout([table], polarised=polarised, **noise.model_dump(include=_VARIANCE_KEYS))
    return None


def noise_map_values(config: Config, files: UserFiles) -> bool:
    """Whether a map of noise holds weights or an rms, or has marks of missing pixels that were not read."""
    for noise, table in _noise_maps(config, files):
        layout = _variance(noise, table, polarised=False)
        if layout and layout.quantity != "variance":
            return True
        kind = "hits" if noise.hits else "variance"
        with suppress(InputError):
            if _had_overlooked_blanks(find_column([table], kind, noise.column, noise.hdu)):
                return True
    return False


def polarised_variance(config: Config, files: UserFiles) -> bool:
    """Whether a map's variances of Q and U now come from its file, and not from that of T."""
    if config.nfields != 3:
        return False
    for noise, table in _noise_maps(config, files):
        if map_noise.uses_polarised_variance(config, noise):
            layout = _variance(noise, table, polarised=True)
            if layout and "QQ" in layout.columns:
                return True
    return False


def noise_past_lmax(config: Config, files: UserFiles) -> bool:
    """Whether a HEALPix map's noise spectrum has power past lmax."""
    for entry in config.maps.values():
        if entry.noise and entry.noise.spectrum and config.sky.nside:
            longer, white = map_noise.noise_spectra(config, files, entry.noise, config.sky.pixelisation)
            if map_noise.goes_on(longer, white, config.lmax):
                return True
    return False


def simulation_values(config: Config, files: UserFiles, kind: str) -> bool:
    """Whether the user's simulations of one `kind` were misread. A list's first and last file stand for it."""
    for name, entry in config.maps.items():
        paths = simulations(config, files, name, config.source_of(kind))
        for table in map(first_table, paths[:1] + paths[-1:]):
            if _values_changed(config, name, table) or _sign_changed(config, entry, table):
                return True
    return False


def noise_map_unit(config: Config, files: UserFiles) -> bool:
    """Whether a header's unit now makes a map of noise another quantity than release 1.1 made of the config's."""
    for entry in config.maps.values():
        noise = entry.noise
        if noise is None or not noise.variance or not noise.units or noise.quantity:
            continue
        options = noise.model_dump(include=_VARIANCE_KEYS)
        with map_hdus(files.path(noise.variance)) as hdus:
            images = images_among(hdus)
            if images:
                layout = image_variance_layout(images, relative=bool(entry.splits), **options)
            else:
                layout = variance_layout(hdus, polarised=False, **options)
        column = layout.columns["TT"]
        if not _was_understood(column.unit or "") and layout.quantity != _quantity_by_config(column, noise.units):
            return True
    return False


def _was_understood(unit: str) -> bool:
    """Whether release 1.1 found the power of temperature in a `unit`: it knew no factors and no products."""
    text = unicodedata.normalize("NFKC", unit).replace("\u2212", "-").lower().replace("squared", "2")
    text = re.sub(r"^\s*1?\s*/|thermodynamic|thermo|cmb|\\mathrm|\\rm|[\s_,()\[\]{}$\\^*-]", "", text)
    return bool(re.fullmatch(r"([munμ]|milli|micro|mu|nano)?k(elvins?)?2?", text))


def _quantity_by_config(column: Column, units: str) -> str:
    """What release 1.1 took a `column` to hold when it had only the config's `units` to go by."""
    temperature = temperature_power(units)
    power = temperature.power if temperature else 2
    if column.is_weight or power == -2:
        return "inverse_variance"
    return "rms" if power == 1 else "variance"
