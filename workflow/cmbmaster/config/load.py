"""From a mapping to a config, or to a message that says what is wrong with it."""

import difflib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from cmbmaster.config.model import Config
from cmbmaster.errors import InputError, InputWarning


def parse_config(raw: Mapping[str, Any]) -> Config:
    """Validate a config as read from YAML."""
    try:
        return Config.model_validate(_without_blanks(raw))
    except ValidationError as failure:
        errors = [error for error in failure.errors() if not _is_other_branch(error, failure)]
        lines = dict.fromkeys(_describe(error) for error in errors)
        raise InputError("the config is not valid:\n" + "\n".join(f"  {line}" for line in lines)) from None


def warn_about(config: Config) -> None:
    """Warn of what is allowed but may not be meant."""
    if config.lmax > 2 * config.sky.nside:
        warnings.warn(
            f"sky.lmax {config.lmax} is above 2*nside = {2 * config.sky.nside}: smaller scales alias into "
            "the last bins unless the beam suppresses them. Lower lmax or raise nside.",
            InputWarning,
            stacklevel=2,
        )


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The models that a type annotation names."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from models_in(argument)


def _without_blanks(raw: Mapping[str, Any]) -> dict[str, Any]:
    """A section whose lines are all commented out reads as null, and means its default."""
    return {key: value for key, value in raw.items() if value is not None}


def _is_other_branch(error: Any, failure: ValidationError) -> bool:
    """`fiducial` is a word or a mapping. Report only on the form that the user chose."""
    if "fiducial" not in error["loc"]:
        return False
    as_mapping = any("Fiducial" in each["loc"] and each["type"] != "model_type" for each in failure.errors())
    return ("Fiducial" in error["loc"]) != as_mapping


def _walk(location: tuple[Any, ...]) -> tuple[list[str], list[type[BaseModel]]]:
    """The keys along an error's location, without pydantic's union tags, and the models at its end."""
    keys: list[str] = []
    models: list[type[BaseModel]] = [Config]
    in_container = False
    for part in location:
        text = str(part)
        fields = [model.model_fields[text] for model in models if text in model.model_fields]
        tagged = [model for model in models if text == model.__name__ or text in _kinds(model)]
        if in_container or isinstance(part, int):
            keys.append(text)
            in_container = False
        elif fields:
            keys.append(text)
            models = [model for field in fields for model in models_in(field.annotation)]
            in_container = "dict[" in str(fields[0].annotation)
        elif tagged:
            models = tagged
    return keys, models


def _kinds(model: type[BaseModel]) -> tuple[Any, ...]:
    return get_args(model.model_fields["kind"].annotation) if "kind" in model.model_fields else ()


def _describe(error: Any) -> str:
    if error["type"] == "extra_forbidden":
        keys, models = _walk(error["loc"][:-1])
        unknown = str(error["loc"][-1])
        known = sorted({key for model in models for key in model.model_fields})
        close = [key for key in known if key.startswith(f"{unknown}_")]
        close += difflib.get_close_matches(unknown.lower(), known, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"the keys here are {', '.join(known)}"
        return f"{'.'.join([*keys, unknown])}: unknown key; {hint}"
    where = ".".join(_walk(error["loc"])[0])
    if error["type"] == "missing":
        return f"{where}: this key is required; add it"
    if error["type"] == "value_error":
        cause = str(error["ctx"]["error"])
        return f"{where}: {cause}" if where else cause
    if error["type"] == "union_tag_not_found":
        return f"{where}: add the key kind, to say which one this is"
    if error["type"] == "union_tag_invalid":
        return f"{where}.kind: {error['ctx']['tag']!r} is unknown; use one of {error['ctx']['expected_tags']}"
    cause = "should be a mapping of keys to values" if error["type"] == "model_type" else error["msg"]
    return f"{where}: {cause.removeprefix('Input ')}, not {error['input']!r:.80}"


def references(config: Config) -> list[tuple[str, str, str]]:
    """The key, role and value of everything that names a file, a pattern of files or a plugin."""

    def walk(value: Any, keys: tuple[str, ...]) -> Iterator[tuple[str, str, str]]:
        if isinstance(value, dict | list):
            for key, child in value.items() if isinstance(value, dict) else enumerate(value):
                yield from walk(child, (*keys, key) if isinstance(key, str) else keys)
        elif isinstance(value, str) and value.startswith("\0"):
            _, role, name = value.split("\0", 2)
            yield ".".join(keys), role, name

    return list(walk(config.model_dump(mode="json", context=lambda role, name: f"\0{role}\0{name}"), ()))
