"""The keywords of a map's header that bear on its meaning: frame, sign of U, layout and kind of temperature.

HEALPix's own keywords must agree with the config. Other programs' spellings are honoured too, but yield to it.
"""

import re
from collections.abc import Callable, Sequence

from cmbmaster.errors import InputError
from cmbmaster.formats.coordinates import file_frame, frame_name
from cmbmaster.formats.doubts import agreed, doubt
from cmbmaster.formats.maps.healpix_table import Column, MapTable
from cmbmaster.formats.units import is_stated, temperature_power
from cmbmaster.sphere.healpix import Healpix

FRAME_KEYS = ("COORDSYS", "SKYCOORD")
CONVENTION_KEYS = ("POLCCONV", "POL_CONV")
_MORE_FRAME_KEYS = ("COORDREF", "COORD", "COORDS", "COORDTYP", "COORSYS", "COORD_SYS", "CSYS", "FRAME")
_MORE_CONVENTION_KEYS = ("POLCONV", "POL-CONV", "POLCCON", "POLCONVE", "POLARCON", "POL_CCONV", "POLCONVENTION")
_NOT_THERMODYNAMIC = re.compile(r"RJ|RAYLEIGH|\bANT|BRIGHT|JY", re.IGNORECASE)


def _settled(
    table: MapTable, keys: Sequence[str], parse: Callable[[str], str], known: str | None, config_key: str
) -> str | None:
    """`known`, or else what the first of the keywords `keys` says. Any that says otherwise draws a warning."""
    for key, text in table.said(*keys):
        try:
            value = parse(text)
        except InputError:
            if known is None:
                doubt(f"{table.path}: {key} = {text!r} is not understood. Set `{config_key}`.")
            continue
        known = known or value
        if value != known:
            doubt(
                f"{table.path} is taken as {known}, but its header has {key} = {text!r}. "
                f"Check `{config_key}`, and correct the header."
            )
    return known


def standard(table: MapTable, keys: Sequence[str]) -> str | None:
    """What the first of HEALPix's own `keys`, FRAME_KEYS or CONVENTION_KEYS, says in upper case. None if nothing."""
    word = next(filter(None, map(table.word, keys)), None)
    return word if is_stated(word) else None


def frame_of(table: MapTable, declared: str | None) -> str | None:
    """A map's frame: equatorial, galactic or ecliptic. None if neither its header nor the config (`declared`) says."""
    known = file_frame(table.path, standard(table, FRAME_KEYS), declared)
    frame = _settled(table, FRAME_KEYS + _MORE_FRAME_KEYS, frame_name, known, "frame")
    if frame != "galactic":
        _check_equinox(table)
    return frame


def _check_equinox(table: MapTable) -> None:
    for key, text in table.said("EQUINOX", "EPOCH", "RADESYS", "RADECSYS"):
        year = re.fullmatch(r"[BJ]?(\d{4}(\.\d*)?)", text.upper())
        # Beside EQUINOX, EPOCH is the date of the observations.
        is_equinox = key == "EQUINOX" or not table.said("EQUINOX")
        if (year and float(year[1]) != 2000 and is_equinox) or text.upper().startswith(("FK4", "GAPPT")):
            doubt(
                f"{table.path} has {key} = {text}, but every `frame` is taken as J2000: 50 years move the sky by "
                "0.7°. Precess it, unless the maps, masks and positions all share that equinox and frame."
            )
            return


def _convention(text: str) -> str:
    word = text.upper().rpartition(".")[2]  # some programs write the name of an enumeration's member
    if word not in ("IAU", "COSMO", "HEALPIX"):
        raise InputError(f"{text!r} is no convention")
    return "IAU" if word == "IAU" else "COSMO"


def convention_of(table: MapTable, declared: str | None) -> str | None:
    """The sign of a map's U: COSMO or IAU. None if neither its header nor the config (`declared`) says."""
    stated = standard(table, CONVENTION_KEYS)
    if stated == "HEALPIX":
        stated = "COSMO"
    known = agreed(table.path, "convention", stated, declared.upper() if declared else None)
    if known not in (None, "COSMO", "IAU"):
        raise InputError(f"{table.path}: POLCCONV or `convention` is {known!r}. Use COSMO or IAU.")
    return _settled(table, CONVENTION_KEYS + _MORE_CONVENTION_KEYS, _convention, known, "convention")


def doubt_unstated_convention(path: object, iau: object, key: str) -> None:
    """Warn that the file at `path` is taken as COSMO, though it goes with `iau`, which is IAU. `key` settles it."""
    doubt(
        f"{iau} is IAU, and {path}, which does not state the sign of U, is taken as COSMO. The wrong sign mixes E and "
        f"B. Set {key} to IAU or COSMO."
    )


def check_layout(table: MapTable) -> None:
    """Warn of keywords in a HEALPix `table` that describe other pixels or values than those that are read."""
    contrary = []
    for key, text in table.said("ORDERING"):
        if text.upper()[:4] != table.word(key)[:4]:
            contrary.append((key, text))
    for key in ("NEST", "NESTED"):
        if table.flag(key) not in (None, table.nested):
            contrary.append((key, table.word(key)))
    for key, text in table.said("PIXTYPE"):
        if "HEALPIX" not in text.upper():
            contrary.append((key, text))
    for key, usual in (("BSCALE", 1), ("BZERO", 0)):
        if table.own.get(key, usual) != usual:
            contrary.append((key, str(table.own[key])))
    if table.index and (table.value("FIRSTPIX"), table.value("LASTPIX")) == (1, Healpix(table.nside).npix):
        contrary.append(("FIRSTPIX", "1"))

    ordering = "NESTED" if table.nested else "RING"
    for key, text in contrary:
        doubt(
            f"{table.path} is read as a {ordering} HEALPix map, with pixels counted from 0 "
            f"and values scaled only by TSCALn and TZEROn, but its header has {key} = {text}. Correct the file."
        )


def check_temperature(column: Column, declared: str | None) -> None:
    """Hold a column's unit, or else the config's `declared` one, against the header's other keywords on units.

    An antenna temperature is refused, unless the unit itself says CMB. Other disagreements draw a warning.
    """
    table = column.table
    unit = column.unit or declared
    for key, text in table.said("TEMPTYPE"):
        if _NOT_THERMODYNAMIC.search(text):
            message = f"{table.path} has {key} = {text!r}, which is not a thermodynamic temperature"
            if not re.search(r"cmb|thermo", f"{column.unit} {declared}", re.IGNORECASE):
                raise InputError(
                    f"{message}, and the conversion depends on the bandpass. Convert the values to K_CMB first; "
                    "if they are already, say so with `units` such as K_CMB."
                )
            doubt(f"{message}. It is taken to be in {unit} all the same: check `units`, and correct the header.")

    used = temperature_power(unit)
    if used is None:
        return
    for key, text in [*column.units[1:], *table.said("TUNIT", "UNIT")]:
        other = temperature_power(text)
        other_prefix = other is not None and other.power == used.power and other.name != used.name
        if other_prefix or _NOT_THERMODYNAMIC.search(text):
            doubt(f"{column} is taken to be in {unit}, but the header has {key} = {text!r}. Check `units`.")
