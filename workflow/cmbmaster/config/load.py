"""From a mapping to a config, or to a message that says what is wrong with it."""

import difflib
import math
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import date
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from cmbmaster.config.instrument import Detector
from cmbmaster.config.limits import require_within_limits
from cmbmaster.config.model import Config
from cmbmaster.errors import InputError, InputWarning

_EXPONENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+", re.ASCII)
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)", re.ASCII)
UNTYPED = ("camb", "options")  # their values go to other people's functions as they are
_MOST_LINES = 30
_MAPPING = "should be a mapping of keys to values"
_CAUSES = {
    "model_type": _MAPPING,
    "model_attributes_type": _MAPPING,
    "dict_type": _MAPPING,
    "list_type": "should be a list",
    "tuple_type": "should be a list",
    "int_parsing": "should be a whole number",
    "int_from_float": "should be a whole number",
    "float_parsing": "should be a number, without a unit",
    "bool_parsing": "should be true or false",
    "too_short": "should have at least {min_length} entries",
    "too_long": "should have at most {max_length} entries",
}


def parse_config(raw: Mapping[str, Any], *, whole: bool = False) -> Config:
    """Validate a config as read from YAML.

    Beside a `focal_plane`, `detectors` wait for its table, unless they are `whole`: with its rows among them.
    """
    given = _with_numbers(_without_blanks(raw))
    written = given.pop("detectors", {}) if "focal_plane" in given and not whole else {}
    config = _validated(given)
    if not isinstance(written, Mapping):
        raise InputError(f"detectors: {_MAPPING}, not {written!r:.80}")
    for name in (name for name, keys in written.items() if not isinstance(keys, Mapping)):
        raise InputError(f"detectors.{name}: {_MAPPING}. To leave a row out, use focal_plane.exclude.")
    config.written_detectors.update({str(name): keys for name, keys in written.items()})
    require_within_limits(config)
    return config


def parse_detector(name: str, keys: Mapping[str, Any]) -> Detector:
    """Validate one entry of `detectors`."""
    try:
        return Detector.model_validate(keys)
    except ValidationError as failure:
        errors = [{**error, "loc": ("detectors", name, *error["loc"])} for error in failure.errors()]
    raise InputError("; ".join(_messages(errors)))


def _validated(raw: dict[str, Any]) -> Config:
    try:
        return Config.model_validate(raw)
    except ValidationError as failure:
        errors = [error for error in failure.errors() if not _is_other_branch(error, failure)]
    counts = [error["input"] for error in errors if error["type"] == "int_parsing"]
    if any(_EXPONENT.fullmatch(str(text)) for text in counts) and (mended := _with_numbers(raw, counts)) != raw:
        return _validated(mended)
    lines = _messages(errors)
    lines[_MOST_LINES:] = [f"and {len(lines) - _MOST_LINES:,} more"] * (len(lines) > _MOST_LINES)
    raise InputError("the config is not valid:\n" + "\n".join(f"  {line}" for line in lines))


def _with_numbers(value: Any, texts: Collection[Any] = (), *, untyped: bool = False) -> Any:
    """Snakemake's YAML reader leaves `2e-9` as text. Make it a number where it is untyped or among `texts`."""
    if isinstance(value, Mapping):
        value = {key: _for_camb(each) if key == "camb" and not untyped else each for key, each in value.items()}
        return {key: _with_numbers(each, texts, untyped=untyped or key in UNTYPED) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_numbers(each, texts, untyped=untyped) for each in value]
    if isinstance(value, str) and (untyped or value in texts) and _EXPONENT.fullmatch(value):
        return float(value)
    return value.isoformat() if isinstance(value, date) else value  # it also reads a name like 2003-01-06 as a date


def _for_camb(arguments: Any) -> Any:
    """CAMB has no use for a number as text, which is how some programs write every value."""
    if not isinstance(arguments, Mapping):
        return arguments
    numeric = {key: text for key, text in arguments.items() if isinstance(text, str) and _DECIMAL.fullmatch(text)}
    return {**arguments, **{key: float(text) if "." in text else int(text) for key, text in numeric.items()}}


def _messages(errors: Sequence[Any]) -> list[str]:
    """One line for each key. A key that was only misspelt is not also reported as missing."""
    meant = {(*error["loc"][:-1], _nearest(error["loc"])) for error in errors if error["type"] == "extra_forbidden"}
    lines: dict[str, str] = {}
    for error in errors:
        if error["type"] != "missing" or error["loc"] not in meant:
            line = _describe(error)
            lines.setdefault(line.partition(": ")[0], line)
    return list(lines.values())


def warn_about(config: Config) -> None:
    """Warn of what is allowed but may not be meant."""
    counts = {len(each.files): name for name, each in config.maps.items() if each.splits and not each.instrument}
    if len(counts) > 1:
        listed = " and ".join(f"{name} has {count}" for count, name in counts.items())
        warnings.warn(
            f"data.maps: {listed} splits, so they are taken to be from instruments that share no noise. Add any split "
            "that is missing, or give each map its `instrument`.",
            InputWarning,
            stacklevel=2,
        )
    pixel_deg = math.degrees(math.sqrt(math.pi / 3) / config.sky.nside) if config.sky.nside else 0
    for name, window in config.windows.items():
        for key, part in window.parts.items():
            if part.apodise_deg and part.apodise_deg < 1.5 * pixel_deg:
                warnings.warn(
                    f"windows.{name}{key}.apodise_deg: {part.apodise_deg:g}° tapers almost nothing, as the pixels are "
                    f"{pixel_deg:.2g}° wide. Make it several pixels, or leave it out.",
                    InputWarning,
                    stacklevel=2,
                )
    if config.sky.nside and config.sky.iterations and config.lmax > 2.5 * config.sky.nside:
        warnings.warn(
            "sky.iterations: with lmax above 2.5*nside they do not converge, and bins above 2.2*nside are off by up to "
            "8%. Set it to 0, for which the coupling is exact.",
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
    key = ("monte_carlo", "fiducial")
    if error["loc"][:2] != key:
        return False
    as_word = any(each["loc"] == (*key, "Fiducial") and each["type"] == "model_type" for each in failure.errors())
    return (error["loc"][2:3] == ("Fiducial",)) == as_word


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


def _known(location: tuple[Any, ...]) -> list[str]:
    return sorted({key for model in _walk(location)[1] for key in model.model_fields})


def _nearest(location: tuple[Any, ...]) -> str | None:
    """The key that was probably meant. One that merely lacks its unit comes first."""
    unknown, known = str(location[-1]).lower(), _known(location[:-1])
    close = [key for key in known if key.startswith(f"{unknown}_")]
    return next(iter(close + difflib.get_close_matches(unknown, known, n=1)), None)


def _homes(key: str) -> list[str]:
    """The sections that have a key, which at the top level may just have lost its indentation."""
    fields = {name: field.annotation for name, field in Config.model_fields.items()}
    return [name for name, model in fields.items() if key in getattr(model, "model_fields", ())]


def _unknown(location: tuple[Any, ...]) -> str:
    parent, key = location[:-1], str(location[-1])
    if not parent and (homes := _homes(key)):
        hint = f"it belongs under {' or '.join(homes)}"
    elif nearest := _nearest(location):
        hint = f"did you mean {nearest!r}?"
    else:
        hint = f"the keys here are {', '.join(_known(parent))}"
    return f"{'.'.join([*_walk(parent)[0], key])}: unknown key; {hint}"


def _describe(error: Any) -> str:
    if error["type"] in ("extra_forbidden", "invalid_key"):
        return _unknown(error["loc"])
    where = ".".join(_walk(error["loc"])[0])
    if error["type"] == "missing":
        return f"{where}: this {'entry' if isinstance(error['loc'][-1], int) else 'key'} is required; add it"
    if error["type"] == "value_error":
        cause = str(error["ctx"]["error"])
        return f"{where}: {cause}" if where else cause
    if error["type"] == "union_tag_not_found":
        return f"{where}: add the key kind, to say which one this is"
    if error["type"] == "union_tag_invalid":
        return f"{where}.kind: {error['ctx']['tag']!r} is unknown; use one of {error['ctx']['expected_tags']}"
    if error["input"] is None:
        return f"{where}: it has no value; give one{', or {} for the defaults' * (error['type'] == 'model_type')}"
    if error["type"] in ("int_parsing", "float_parsing") and ":" in str(error["input"]):
        return f"{where}: {error['input']} could be hours or degrees, or a ratio; write one decimal number"
    cause = _CAUSES[error["type"]].format(**error.get("ctx", {})) if error["type"] in _CAUSES else error["msg"]
    cause = cause.replace(" 1 entries", " 1 entry")
    return f"{where}: {cause.removeprefix('Input ')}, not {error['input']!r:.80}"


def as_json(value: Any, **options: Any) -> Any:
    """Part of a config, or a container of such parts. `options` are those of `model_dump`."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", **options)
    if isinstance(value, Mapping):
        return {key: as_json(each, **options) for key, each in value.items()}
    return [as_json(each, **options) for each in value] if isinstance(value, list | tuple) else value


def references(part: Any) -> list[tuple[str, str, str]]:
    """The key, role and value of everything in part of a config that names a file, a pattern of files or a plugin."""

    def walk(value: Any, keys: tuple[str, ...]) -> Iterator[tuple[str, str, str]]:
        if isinstance(value, dict | list):
            for key, child in value.items() if isinstance(value, dict) else enumerate(value):
                yield from walk(child, (*keys, key) if isinstance(key, str) else keys)
        elif isinstance(value, str) and value.startswith("\0"):
            _, role, name = value.split("\0", 2)
            yield ".".join(keys), role, name

    marks: list[str] = []

    def marked(role: str, name: str) -> str:
        marks.append(f"\0{role}\0{name}")
        return marks[-1]

    dumped = as_json(part, context=marked, exclude_defaults=True)
    return list(walk(dumped, ())) if marks else []
