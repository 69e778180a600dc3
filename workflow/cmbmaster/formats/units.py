"""Units of temperature and of angle, as people and programs spell them.

astropy's parser is not used, because it refuses `K_CMB`, `muK` and most of what released files say.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt, required

CMB_TEMPERATURE_UK = 2.7255e6
DIMENSIONLESS = "dimensionless"

MICROKELVIN = {"K": 1e6, "mK": 1e3, "uK": 1.0, "nK": 1e-3, DIMENSIONLESS: CMB_TEMPERATURE_UK}
DEGREES = {"deg": 1.0, "rad": 180 / math.pi, "arcmin": 1 / 60, "arcsec": 1 / 3600}

_PREFIXES = {"": "K", "m": "mK", "milli": "mK", "n": "nK", "nano": "nK"}
_PREFIXES |= dict.fromkeys(("u", "mu", "micro", "μ"), "uK")
_UNSTATED = {"", "unknown", "none", "n/a", "na", "undefined", "unspecified", "?", "-"}
_ANGLES = {
    "deg": r"deg(ree)?s?|°",
    "rad": r"rad(ian)?s?",
    "arcmin": r"arc[ -]?min(ute)?s?|amin",
    "arcsec": r"arc[ -]?sec(ond)?s?|asec",
}
_NOT_THERMODYNAMIC = re.compile(r"rj|rayleigh|antenna|k[\s_,]*ant|k_a\b|brightness|jy", re.IGNORECASE)

# The parts of a unit that `_normalised` has written out. The power that follows K or a bracket belongs to its token.
_POWER = r"""
    (\s* (?P<raised>\^)? [\s*]* (?P<open_power>\()? \s*
    (?P<power> [-+]? \s* (?(raised) \d | [12])) (\.0+)? (?![\de] | \.\d)
    (?(open_power) \s* \)))?
"""
_TOKEN = re.compile(
    rf"""
    (   (?P<kelvin> (?P<prefix>{"|".join(_PREFIXES)}) [\s-]* k(elvins?)? (?![a-z]))
    |   (?P<relative> d(elta)? \s* t \s* / \s* t (?![a-z]))
    |   (?P<close> \))
    ) {_POWER}
    |   10 \s* (\^ | (?=\(?[-+])) (\( (?P<bracketed>[-+]?\d\d?) \) | (?P<exponent>[-+]?\d\d?)) x?
    |   (?P<number> (\d+\.?\d* | \.\d+) (e[-+]?\d\d?)?) x?
    |   (?P<open> \()
    |   (?P<over> / | (per | inv | inverse) (?![a-z]))
    |   (?P<pixel> pix(el)?s? (?![a-z]))
    |   (?P<times> [\s*.×·⋅-] | x (?![a-z]))
    |   (?P<other> [a-z]+ | .)
    """,
    re.VERBOSE,
)


class TemperaturePower(NamedTuple):
    """A power of a unit of temperature: 1/mK² is ("mK", -2).

    `name` is a key of `MICROKELVIN`, or if none fits, a multiple of µK such as "2.5 uK".
    """

    name: str
    power: int

    @property
    def microkelvin(self) -> float:
        """The size in µK of the temperature that is raised to the power."""
        if self.name in MICROKELVIN:
            return MICROKELVIN[self.name]
        return float(self.name.removesuffix(" uK"))

    @property
    def squared(self) -> str:
        """The name of the temperature's square, such as mK2."""
        if self.name == DIMENSIONLESS:
            return self.name
        if self.name in MICROKELVIN:
            return f"{self.name}2"
        return f"({self.name})2"


class _Product(NamedTuple):
    """A unit as `number` × (`microkelvin` × µK**`power`), and the `others` of its parts, which mean nothing to us."""

    number: float = 1.0
    microkelvin: float = 1.0
    power: int = 0
    others: tuple[str, ...] = ()

    def times(self, factor: "_Product", exponent: int = 1) -> "_Product":
        """This unit multiplied by `factor` to the power of `exponent`."""
        return _Product(
            self.number * factor.number**exponent,
            self.microkelvin * factor.microkelvin**exponent,
            self.power + factor.power * exponent,
            self.others + factor.others,
        )


def is_stated(text: object) -> bool:
    """Whether a header's value says something: False for the blanks and placeholders that programs write."""
    return text is not None and re.sub(r"[\s()]|\^2|\*\*2", "", str(text).lower()) not in _UNSTATED


def _normalised(unit: str) -> str:
    """A unit in lower case, with ^ for powers and round brackets, and without LaTeX, quotes or words such as CMB."""
    text = re.sub(r"[⁺⁻⁰¹²³⁴-⁹]+", r"^\g<0>", unit)
    text = unicodedata.normalize("NFKC", text).lower()
    for spelling, plain in (("\u2212", "-"), ("**", "^"), ("[", "("), ("]", ")"), (r"\frac{1}", "1/"), (r"\,", " ")):
        text = text.replace(spelling, plain)
    text = re.sub(r"\\times|\\mathrm|\\rm|^unit(?=\()|^<quantity|[<>'\"$\\_]", " ", text)
    text = re.sub(r"[{}]", "", text)
    text = re.sub(r"[\s,-]*(thermodynamic|thermo|cmb),?", " ", text)
    text = re.sub(r"-?squared", "^2", text)
    return re.sub(r"\(\s*\)", " ", text).strip(" ,")


def _exponent(token: re.Match[str]) -> int:
    return int((token["power"] or "1").replace(" ", ""))


def _factor(token: re.Match[str], tokens: Iterator[re.Match[str]], *, after_temperature: bool) -> _Product:
    """The factor of a unit that starts with `token`. A bracket takes its content from the following `tokens`."""
    if token["open"]:
        return _product(tokens, after_temperature=after_temperature)
    if token["kelvin"] or token["relative"]:
        name = DIMENSIONLESS if token["relative"] else _PREFIXES[token["prefix"]]
        return _Product().times(_Product(1.0, MICROKELVIN[name], 1), _exponent(token))
    if token["pixel"]:  # a map's values are always those of a pixel
        return _Product()
    # A number after the temperature may be a frequency, or what the values were multiplied by.
    if token["other"] or after_temperature:
        return _Product(others=(token[0],))
    return _Product(float(token["number"] or f"1e{token['exponent'] or token['bracketed']}"))


def _product(tokens: Iterator[re.Match[str]], *, after_temperature: bool = False) -> _Product:
    """The unit that `tokens` spell, up to their end or to the bracket that closes it."""
    product = _Product()
    exponent = 1
    for token in tokens:
        if token["close"]:
            return _Product().times(product, _exponent(token))
        if token["over"]:
            exponent = -1  # for all that follows, as astropy reads it
        elif not token["times"]:
            factor = _factor(token, tokens, after_temperature=after_temperature or product.power != 0)
            product = product.times(factor, exponent)
    return product


def _parsed(unit: str) -> _Product:
    """The number, the temperature and the other parts that `unit` is a product of."""
    tokens = _TOKEN.finditer(_normalised(unit))
    try:
        product = _product(tokens)
    except (ArithmeticError, RecursionError):
        return _Product(others=(unit,))
    if not 1e-40 < product.number < 1e40:
        return _Product(others=(unit,))
    unread = tuple(token[0] for token in tokens)  # after a bracket that was never opened
    return product.times(_Product(others=unread))


def _as_temperature(product: _Product) -> TemperaturePower | None:
    """A unit as a temperature, its square or the inverse of one of those. None if it is anything else."""
    if product.others or product.power not in (1, 2, -1, -2):
        return None
    size = (product.number * product.microkelvin) ** (1 / product.power)
    for name, microkelvin in MICROKELVIN.items():
        if math.isclose(size, microkelvin):
            return TemperaturePower(name, product.power)
    return TemperaturePower(f"{size:.15g} uK", product.power)


def _is_dimensionless(unit: str) -> bool:
    return re.sub(r"[\s()]", "", _normalised(unit)) in (DIMENSIONLESS, "dt/t", "deltat/t")


def _temperature(unit: str, power: int) -> TemperaturePower:
    """The temperature whose `power`, 1 or 2, is `unit`. Anything else is refused."""
    if _NOT_THERMODYNAMIC.search(unit):
        raise InputError(
            f"`units` {unit!r} is not a thermodynamic temperature, and the conversion depends on the "
            "bandpass. Convert the values to K_CMB, mK_CMB or uK_CMB first."
        )
    if _is_dimensionless(unit):
        return TemperaturePower(DIMENSIONLESS, power)
    product = _parsed(unit)
    temperature = _as_temperature(product)
    if temperature and temperature.power == power:
        return temperature

    if product.power < 0:
        raise InputError(f"`units` {unit!r} is an inverse temperature, as of weights. Check the column.")
    kind, choices = ("temperature", "K, mK or uK") if power == 1 else ("squared temperature", "K2, mK2 or uK2")
    if product.power == power:
        raise InputError(
            f"`units` {unit!r} is not a unit of {kind}, because of {product.others[0]!r}. If that is part of the unit, "
            f"convert the values. Use {choices}."
        )
    raise InputError(f"`units` {unit!r} is not a unit of {kind}. Use {choices}.")


def temperature_power(unit: str | None) -> TemperaturePower | None:
    """The temperature in the unit of a map (power 1), a variance (2) or weights (-2). None for any other text."""
    temperature = _as_temperature(_parsed(unit or ""))
    if temperature is None or temperature.power == -1 or temperature.name == DIMENSIONLESS:
        return None
    return temperature


def temperature_unit(unit: str, power: int = 1) -> str:
    """The key of `MICROKELVIN` that `unit` spells with no factor. With `power` 2 it is a square: (mK)^2 gives mK."""
    name = _temperature(unit, power).name
    if _parsed(unit).number != 1:
        raise InputError(f"`units` {unit!r} has a factor. Multiply the values by it, and leave it out.")
    return name


def to_microkelvin(unit: str) -> float:
    """The factor that turns values in `unit` into µK."""
    return MICROKELVIN[temperature_unit(unit)]


def mentions_temperature(unit: str) -> bool:
    """Whether `unit` is recognised as a temperature, its square or an inverse, even one that cannot be used."""
    if _NOT_THERMODYNAMIC.search(unit) or _is_dimensionless(unit):
        return True
    product = _parsed(unit)
    return product.power < 0 or _as_temperature(product) is not None


def unit_name(unit: str, power: int = 1) -> str:
    """One name for all spellings of a temperature, or with `power` 2 of its square: 1e-06 K2 gives mK2."""
    temperature = _temperature(unit, power)
    return temperature.name if power == 1 else temperature.squared


def angle_unit(text: str) -> str | None:
    """The key of `DEGREES` that a column's name or unit mentions. None unless it mentions exactly one."""
    names = [name for name, form in _ANGLES.items() if re.search(rf"(?<![a-z])({form})(?![a-z])", text.lower())]
    return names[0] if len(names) == 1 else None


def require_unscaled_angle(path: str | Path, name: str, unit: str) -> None:
    """Refuse the `unit` of the angle `name` in the file at `path` if it starts with a factor, as 0.001 rad does."""
    angle = angle_unit(unit)
    factor = re.match(r"[\s(]*(\.?\d[\d.e^()x×*+\s-]*)[a-z°]+\)?$", _normalised(unit))
    if angle and factor and _parsed(factor[1]).number != 1:
        raise InputError(f"{path}: {name} is in {unit}. Multiply it by that factor, and give its unit as {angle}.")


def understood(path: str | Path, parse: Callable[[str], str], text: object) -> str | None:
    """What `parse` makes of `text`, or None if that is not stated. A refusal is made to name the file at `path`."""
    if not is_stated(text):
        return None
    try:
        return parse(str(text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def file_units(path: str | Path, in_file: str | None, in_config: str | None, power: int = 1) -> tuple[str, float]:
    """Settle the unit of the values in the file at `path`.

    Parameters
    ----------
    in_file, in_config
        The unit as the header and the config spell it. One at least is needed, and they must agree. The config's
        replaces a header that means nothing, with a warning.
    power
        1 for a temperature, and 2 for a spectrum or a variance.

    Returns
    -------
    The unit's name, such as mK or mK2, and the factor that turns the values into µK**power.
    """
    parse = partial(unit_name, power=power)
    declared = understood(path, parse, in_config)
    if declared and is_stated(in_file) and not mentions_temperature(str(in_file)):
        doubt(f"{path}: the unit {in_file!r} in the file is not understood; using `units: {in_config}`.")
        in_file = None
    choices = "K, mK or uK" if power == 1 else "K2, mK2 or uK2"
    name = required(path, "units", understood(path, parse, in_file), declared, choices)
    return name, _temperature(name, power).microkelvin ** power


def doubt_thermodynamic(path: str | Path, text: str) -> None:
    """Warn if `text`, a heading or a comment in the file at `path`, speaks of units that need a bandpass."""
    mention = re.search(r"(?<![a-z])(?:[umnμ]?k[_ ]?)?rj(?![a-z])|rayleigh|(?<![a-z])[mk]?jy\b", text, re.I)
    if mention:
        doubt(f"{path} mentions {mention[0]}, but its values are taken to be in thermodynamic `units`. Check them.")
