"""Units of temperature and of angle, as people spell them."""

import math
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt, required

CMB_TEMPERATURE_UK = 2.7255e6
DIMENSIONLESS = "dimensionless"

MICROKELVIN = {"K": 1e6, "mK": 1e3, "uK": 1.0, "nK": 1e-3, DIMENSIONLESS: CMB_TEMPERATURE_UK}
DEGREES = {"deg": 1.0, "rad": 180 / math.pi, "arcmin": 1 / 60, "arcsec": 1 / 3600}

_PREFIXES = {"": "K", "m": "mK", "milli": "mK", "n": "nK", "nano": "nK"}
_PREFIXES |= dict.fromkeys(("u", "mu", "micro", "μ"), "uK")
_NOT_THERMODYNAMIC = re.compile(r"rj|rayleigh|antenna|k[\s_,]*ant|k_a\b|brightness|jy")
_INVERSE = re.compile(r"k(elvins?)?[\W_]*(cmb)?[\W_]*[-\u2212]\s*[12](?!\d)|^\s*1?\s*/[^/]*k")
_SCALED = re.compile(r"\s*(?:10\s*(?:\^|\*\*)?[({]?(?=[-+])|1(?:\.0*)?e)([-+]?\d{1,2})[)}]?[\s*x]*(.+)", re.I)
_UNSTATED = {"", "unknown", "none", "n/a", "na", "undefined", "unspecified", "?", "-"}
_ANGLES = {
    "deg": r"deg(ree)?s?|°",
    "rad": r"rad(ian)?s?",
    "arcmin": r"arc[ -]?min(ute)?s?|amin",
    "arcsec": r"arc[ -]?sec(ond)?s?|asec",
}


def is_stated(text: object) -> bool:
    """False for the blanks and placeholders that programs write in a header when they do not know."""
    return text is not None and re.sub(r"[\s()]|\^2|\*\*2", "", str(text).lower()) not in _UNSTATED


def _temperature(unit: str, power: int) -> str | None:
    text = unicodedata.normalize("NFKC", unit).lower()
    if _NOT_THERMODYNAMIC.search(text):
        raise InputError(
            f"`units` {unit!r} is not a thermodynamic temperature, and the conversion depends on the "
            "bandpass. Convert the values to K_CMB, mK_CMB or uK_CMB first."
        )
    if _INVERSE.search(text):
        raise InputError(f"`units` {unit!r} is an inverse temperature, as of weights. Check the column.")
    text = re.sub(r"thermodynamic|thermo|cmb|\\mathrm|\\rm|[\s_,()\[\]{}$\\^*-]", "", text)
    text = text.replace("squared", "2")
    if text in (DIMENSIONLESS, "dt/t", "deltat/t"):
        return DIMENSIONLESS
    match = re.fullmatch(r"(.*?)k(?:elvins?)?" + ("2" if power == 2 else ""), text)
    return _PREFIXES.get(match[1]) if match else None


def temperature_unit(unit: str, power: int = 1) -> str:
    """The key of MICROKELVIN that `unit` spells. With `power` 2 it is a square: mK for (mK)^2."""
    name = _temperature(unit, power)
    if name is None:
        kind, choices = ("temperature", "K, mK or uK") if power == 1 else ("squared temperature", "K2, mK2 or uK2")
        raise InputError(f"`units` {unit!r} is not a unit of {kind}. Use {choices}.")
    return name


def to_microkelvin(unit: str) -> float:
    """The factor that turns values in `unit` into µK."""
    return MICROKELVIN[temperature_unit(unit)]


def angle_unit(text: str) -> str | None:
    """The key of DEGREES that a column's name or unit mentions, if it mentions exactly one."""
    found = [name for name, form in _ANGLES.items() if re.search(rf"(?<![a-z])({form})(?![a-z])", text.lower())]
    return found[0] if len(found) == 1 else None


def understood(path: str | Path, parse: Callable[[str], str], text: object) -> str | None:
    """What `parse` makes of `text`, or None if that is not stated. Its refusal is made to name the file at `path`."""
    try:
        return parse(str(text)) if is_stated(text) else None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def file_units(path: str | Path, in_file: str | None, in_config: str | None, power: int = 1) -> tuple[str, float]:
    """A file's unit, such as mK or mK2, and the factor that turns its values into µK**power.

    `in_file` and `in_config` are the unit as the header and the config spell it. One at least is needed, and they
    must agree. `power` is 1 for a temperature, and 2 for a spectrum or a variance.
    """

    def parse(text: str) -> str:
        name = temperature_unit(text, power)
        return name if power == 1 or name == DIMENSIONLESS else f"{name}2"

    declared = understood(path, parse, in_config)
    in_file = understood(path, lambda text: _unscaled(text, power), in_file)
    if declared and in_file and is_stated(in_file) and not _mentions_a_unit(in_file):
        message = f"{path}: the unit {in_file!r} in the file is not understood; using `units: {in_config}`."
        doubt(message)
        in_file = None
    choices = "K, mK or uK" if power == 1 else "K2, mK2 or uK2"
    name = required(path, "units", understood(path, parse, in_file), declared, choices)
    return name, MICROKELVIN[name.removesuffix("2")] ** power


def _unscaled(unit: str, power: int) -> str:
    """uK for 10^-6 K, and the like. Other text is returned as it is."""
    match = _SCALED.fullmatch(unit)
    if not match or not (base := _temperature(match[2], power)):
        return unit
    for name, factor in MICROKELVIN.items():
        if math.isclose(factor**power, 10.0 ** int(match[1]) * MICROKELVIN[base] ** power):
            return name if power == 1 or name == DIMENSIONLESS else f"{name}2"
    raise InputError(f"`units` {unit!r} has a factor that is no prefix. Multiply the values by it.")


def _mentions_a_unit(text: str) -> bool:
    try:
        return bool(_temperature(text, 1) or _temperature(text, 2))
    except InputError:
        return True


def doubt_thermodynamic(path: str | Path, text: str) -> None:
    """Point out a heading or a comment, `text`, that speaks of units which need a bandpass."""
    if found := re.search(r"(?<![a-z])(?:[umnμ]?k[_ ]?)?rj(?![a-z])|rayleigh|(?<![a-z])[mk]?jy\b", text, re.I):
        doubt(f"{path} mentions {found[0]}, but its values are taken to be in thermodynamic `units`. Check them.")
