"""Pydantic's errors as lines for the user, each with the key, the cause and the remedy."""

import difflib
from collections.abc import Sequence
from typing import Any, get_args

from pydantic import BaseModel

from cmbmaster.config.base import models_in
from cmbmaster.config.model import Config

Location = tuple[int | str, ...]  # of an error: keys, indices, and the tags that pydantic gives the members of unions
SHOULD_BE_MAPPING = "should be a mapping of keys to values"
_CAUSES = {
    "model_type": SHOULD_BE_MAPPING,
    "model_attributes_type": SHOULD_BE_MAPPING,
    "dict_type": SHOULD_BE_MAPPING,
    "list_type": "should be a list",
    "tuple_type": "should be a list",
    "int_parsing": "should be a whole number",
    "int_from_float": "should be a whole number",
    "float_parsing": "should be a number, without a unit",
    "bool_parsing": "should be true or false",
    "too_short": "should have at least {min_length} entries",
    "too_long": "should have at most {max_length} entries",
}


def describe_errors(errors: Sequence[Any]) -> list[str]:
    """One line for each key that pydantic's `errors` refuse. Their locations start at the top of the config."""
    errors = _for_chosen_fiducial(errors)
    # A key that was only misspelt is not also reported as missing.
    meant = set()
    for error in errors:
        if error["type"] == "extra_forbidden":
            meant.add((*error["loc"][:-1], _nearest_key(error["loc"])))

    lines: dict[str, str] = {}
    for error in errors:
        if error["type"] == "missing" and error["loc"] in meant:
            continue
        line = _describe(error)
        lines.setdefault(line.partition(": ")[0], line)
    return list(lines.values())


def _for_chosen_fiducial(errors: Sequence[Any]) -> list[Any]:
    """`monte_carlo.fiducial` is a word or a mapping. Drop the errors about the form that the user did not choose."""
    key = ("monte_carlo", "fiducial")
    mapping_form = (*key, "Fiducial")
    chose_mapping = not any(error["loc"] == mapping_form and error["type"] == "model_type" for error in errors)
    kept = []
    for error in errors:
        is_about_mapping = error["loc"][:3] == mapping_form
        if error["loc"][:2] != key or is_about_mapping == chose_mapping:
            kept.append(error)
    return kept


def _describe(error: Any) -> str:
    if error["type"] in ("extra_forbidden", "invalid_key"):
        return _unknown_key(error["loc"])
    keys, _ = _follow(error["loc"])
    where = ".".join(keys)
    if error["type"] == "union_tag_invalid":
        return f"{where}.kind: {error['ctx']['tag']!r} is unknown; use one of {error['ctx']['expected_tags']}"
    return f"{where}: {_cause(error)}"


def _cause(error: Any) -> str:
    kind, value = error["type"], error["input"]
    if kind == "missing":
        what = "entry" if isinstance(error["loc"][-1], int) else "key"
        return f"this {what} is required; add it"
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if kind == "union_tag_not_found":
        return "add the key kind, to say which one this is"
    if value is None and kind == "model_type":
        return "it has no value; give one, or {} for the defaults"
    if value is None:
        return "it has no value; give one"
    if kind in ("int_parsing", "float_parsing") and ":" in str(value):
        return f"{value} could be hours or degrees, or a ratio; write one decimal number"
    if kind in _CAUSES:
        cause = _CAUSES[kind].format(**error.get("ctx", {})).replace(" 1 entries", " 1 entry")
    else:
        cause = error["msg"].removeprefix("Input ")
    return f"{cause}, not {value!r:.80}"


def _unknown_key(location: Location) -> str:
    parent, key = location[:-1], str(location[-1])
    nearest = _nearest_key(location)
    if not parent and _sections_with(key):  # it may just have lost its indentation
        hint = f"it belongs under {' or '.join(_sections_with(key))}"
    elif nearest:
        hint = f"did you mean {nearest!r}?"
    else:
        hint = f"the keys here are {', '.join(_keys_at(parent))}"
    keys, _ = _follow(parent)
    return f"{'.'.join([*keys, key])}: unknown key; {hint}"


def _sections_with(key: str) -> list[str]:
    """The top-level sections that have a key of this name."""
    return [name for name, field in Config.model_fields.items() if key in getattr(field.annotation, "model_fields", ())]


def _nearest_key(location: Location) -> str | None:
    """The key that was probably meant by an unknown one. A key that merely adds its unit comes first."""
    unknown = str(location[-1]).lower()
    known = _keys_at(location[:-1])
    with_unit = [key for key in known if key.startswith(f"{unknown}_")]
    close = with_unit + difflib.get_close_matches(unknown, known, n=1)
    return close[0] if close else None


def _keys_at(location: Location) -> list[str]:
    """The keys that the section at a location may have."""
    _, models = _follow(location)
    return sorted({key for model in models for key in model.model_fields})


def _follow(location: Location) -> tuple[list[str], list[type[BaseModel]]]:
    """The keys along a location, without the tags of unions, and the models that may stand at its end."""
    keys: list[str] = []
    models: list[type[BaseModel]] = [Config]
    expects_name = False  # of a detector, say, which may happen to be that of a key
    for part in location:
        text = str(part)
        fields = [model.model_fields[text] for model in models if text in model.model_fields]
        tagged = [model for model in models if text in _tags(model)]
        if expects_name or isinstance(part, int):
            keys.append(text)
            expects_name = False
        elif fields:
            keys.append(text)
            models = [model for field in fields for model in models_in(field.annotation)]
            expects_name = "dict[" in str(fields[0].annotation)
        elif tagged:
            models = tagged
    return keys, models


def _tags(model: type[BaseModel]) -> tuple[str, ...]:
    """What pydantic may call a model within a union: its class's name, or a value of its `kind`."""
    if "kind" in model.model_fields:
        return model.__name__, *get_args(model.model_fields["kind"].annotation)
    return (model.__name__,)
