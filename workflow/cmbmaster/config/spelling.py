"""From a config's values as they are spelt to the one form that the models take.

What a value means depends on its key: `010` is ten as a seed and itself as a name, and `G` is galactic as a frame. The
key's type annotation decides, so a new key needs nothing here. Fingerprints see only the standard form.
"""

import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import cache, cached_property
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from cmbmaster.errors import InputError, InputWarning

# What else a key's word may be called, as `_bare` gives it. Frames and angles are left to the readers of files.
_SYNONYMS = {
    "COSMO": ("healpix",),
    "nested": ("nest",),
    "T": ("i",),
    "TQU": ("iqu",),
    "Dl": ("dell",),
    "Cl": ("cell",),
    "bl": ("bell",),
    "wl": ("well", "bl2", "bell2"),
    "variance": ("var",),
    "inverse_variance": ("ivar", "invvar"),
    "rms": ("sigma", "std"),
    "rayleigh_jeans": ("rj",),
    "1/cm": ("cm-1", "icm", "invcm"),
}
_PASSED_ON = ("camb", "options")  # the values under these keys go to other people's functions, so they have no types
_EXPONENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+", re.ASCII)
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)", re.ASCII)
_BASE_60 = re.compile(r"[1-9]\d*(:[0-5]?\d)+(\.\d*)?", re.ASCII)
_KEY_IN_SECONDS = re.compile(r"\w+(?<!_deg)(?<!_sqrt)_s")


@dataclass(frozen=True)
class Unquoted:
    """A value that was written without quotes: its `text`, and the number, truth or text that is its YAML `value`."""

    text: str
    value: Any


def standardised(settings: Any, model: type[BaseModel]) -> Any:
    """A copy of the settings of a model, with each value as the text, number, truth or word that its key takes.

    A value that fits its key in no spelling is left for the model to refuse.
    """
    return _standardised(settings, _slot_of(model), ())


def yaml_values(settings: Any) -> Any:
    """A copy of settings with each `Unquoted` as its YAML value, whatever its key."""
    if isinstance(settings, dict):
        return {key: yaml_values(value) for key, value in settings.items()}
    if isinstance(settings, list):
        return [yaml_values(value) for value in settings]
    if isinstance(settings, Unquoted):
        return settings.value
    return settings


class _Slot:
    """What one place in a config can hold.

    Attributes
    ----------
    types
        The types that its annotations allow. There are none under an unknown key.
    passed_to
        The key of `_PASSED_ON` that it lies under, if any.
    """

    def __init__(self, annotations: Iterable[Any], passed_to: str | None = None) -> None:
        self.types = [each for annotation in annotations for each in _alternatives(annotation)]
        self.passed_to = passed_to

    def under(self, key: str) -> "_Slot":
        """The slot of a key, in a mapping that stands in this slot."""
        return self._model_keys.get(key, self._named_entry)

    @cached_property
    def _model_keys(self) -> dict[str, "_Slot"]:
        annotations: dict[str, list[Any]] = {}
        for each in self.types:
            if isinstance(each, type) and issubclass(each, BaseModel):
                for key, field in each.model_fields.items():
                    annotations.setdefault(key, []).append(field.annotation)
        return {key: _Slot(found, key if key in _PASSED_ON else None) for key, found in annotations.items()}

    @cached_property
    def _named_entry(self) -> "_Slot":
        return _Slot([get_args(each)[1] for each in self.types if get_origin(each) is dict], self.passed_to)

    @cached_property
    def item(self) -> "_Slot":
        """The slot of an item, in a list that stands in this slot."""
        return _Slot([get_args(each)[0] for each in self.types if get_origin(each) in (list, tuple)], self.passed_to)

    @cached_property
    def words(self) -> list[str]:
        """The fixed words that the slot takes, such as the frames."""
        return [word for each in self.types if get_origin(each) is Literal for word in get_args(each)]

    @cached_property
    def takes_only_text(self) -> bool:
        """Whether the slot takes nothing but text, or a list of texts for which one may stand."""
        for each in self.types:
            if each is not str and not (get_origin(each) is list and self.item.takes_only_text):
                return False
        return bool(self.types)

    @cached_property
    def takes_only_integers(self) -> bool:
        """Whether the slot takes nothing but a whole number."""
        return bool(self.types) and all(each is int for each in self.types)

    @cached_property
    def takes_truth(self) -> bool:
        """Whether `no` and `off` are false here, and not a name. As a number they are 0."""
        return bool(self.passed_to) or all(each in (bool, int, float) for each in self.types)


@cache
def _slot_of(model: type[BaseModel]) -> _Slot:
    return _Slot([model])


def _alternatives(annotation: Any) -> list[Any]:
    """The types in an annotation's union, without their constraints and without None."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _alternatives(arguments[0])
    if origin in (Union, UnionType):
        return [each for argument in arguments for each in _alternatives(argument)]
    return [] if annotation is NoneType else [annotation]


def _standardised(value: Any, slot: _Slot, keys: tuple[str, ...]) -> Any:
    if isinstance(value, Mapping):
        return {key: _standardised(each, slot.under(key), (*keys, str(key))) for key, each in value.items()}
    if isinstance(value, list):
        return [_standardised(each, slot.item, keys) for each in value]
    if isinstance(value, Unquoted):
        value = _text_or_value(value, slot, keys)
    if isinstance(value, date):  # other readers of YAML make a date of a name like 2003-01-06
        return value.isoformat()
    if isinstance(value, str):
        return _standard_word(value, slot.words) if slot.words else _number_or_text(value, slot)
    return value


def _text_or_value(unquoted: Unquoted, slot: _Slot, keys: tuple[str, ...]) -> Any:
    if slot.takes_only_text or (isinstance(unquoted.value, bool) and not slot.takes_truth):
        return unquoted.text
    if _BASE_60.fullmatch(unquoted.text) and (slot.passed_to or _KEY_IN_SECONDS.fullmatch(keys[-1])):
        return _in_base_60(unquoted.text, ".".join(keys))
    return unquoted.value


def _in_base_60(text: str, key: str) -> float:
    """1:30 as 90, as Snakemake reads it. That is right for seconds, and may be for a function that is not ours."""
    number: float = 0
    for part in text.split(":"):
        number = 60 * number + _decimal(part)
    message = f"{key}: {text} is read in base 60, as {number}. Write the number, or put text in quotes."
    warnings.warn(message, InputWarning, stacklevel=2)
    return number


def _number_or_text(text: str, slot: _Slot) -> Any:
    """The number that text spells, where the models would not convert it.

    Snakemake's reader leaves `2e-9` as text, and some programs write every value in quotes.
    """
    if _EXPONENT.fullmatch(text) and (slot.passed_to or slot.takes_only_integers):
        return float(text)
    if slot.passed_to == "camb" and _DECIMAL.fullmatch(text):
        return _decimal(text)
    return text


def _decimal(text: str) -> float:
    return float(text) if "." in text else int(text)


def _standard_word(text: str, words: list[str]) -> str:
    """The one of a key's `words` that text spells, or else the text itself."""
    if text in words:
        return text
    bare = _bare(text)
    for word in words:
        if bare == _bare(word) or bare in _SYNONYMS.get(word, ()):
            return word
    meanings = _meanings_in_files(bare)
    for word in words:
        if word in meanings:
            return word
    return text


def _bare(text: str) -> str:
    """Text in lower case, without what only parts or typesets it: `D_ℓ` is dl, and `high-pass` is highpass."""
    lower = unicodedata.normalize("NFKC", text).lower().replace("−", "-")
    return re.sub(r"[\s_,^{}\\]|(?<=[a-z])-(?=[a-z])", "", lower)


def _meanings_in_files(bare: str) -> list[str | None]:
    """The frame or the unit of angle that a word would be in a file's header."""
    # Every job loads the config, in its standard form, and need not import the readers for that.
    from cmbmaster.formats.coordinates import frame_name, in_hours
    from cmbmaster.formats.units import angle_unit

    meanings: list[str | None] = []
    with suppress(InputError):
        meanings.append(frame_name(bare))
    # The readers find a unit within longer text too, as in `deg/s`.
    if bare.isalpha() or bare == "°":
        meanings.append("hours" if in_hours("", bare) else angle_unit(bare))
    return meanings
