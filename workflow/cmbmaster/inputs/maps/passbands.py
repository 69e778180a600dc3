"""The passband of each of the user's maps."""

from cmbmaster.config.data import DataMap
from cmbmaster.errors import about
from cmbmaster.formats.bandpasses import Passband, read_bandpass
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.user_files import UserFiles

_FAR = 0.2  # of the frequency: bands are named more closely than this


def passband_of(name: str, given: DataMap, files: UserFiles) -> Passband:
    """The map `name`'s table if it has one, and otherwise its one frequency."""
    if not given.bandpass:
        assert given.frequency_ghz
        return Passband.at(given.frequency_ghz)
    with about(f"data.maps.{name}.bandpass"):
        band = read_bandpass(files.path(given.bandpass.file), **given.bandpass.table_options)
    if given.frequency_ghz and abs(band.centre_ghz / given.frequency_ghz - 1) > _FAR:
        doubt(
            f"data.maps.{name}: its bandpass is centred on {band.centre_ghz:.4g} GHz, but frequency_ghz is "
            f"{given.frequency_ghz:g}. The SACC files take the bandpass, so check that it is this map's."
        )
    return band
