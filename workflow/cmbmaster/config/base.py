"""What all config models share."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    SerializationInfo,
)

Frame = Literal["equatorial", "galactic", "ecliptic"]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Latitude = Annotated[float, Field(ge=-90, le=90)]


class Model(BaseModel):
    """Frozen, with unknown keys refused. Each key's docstring goes into the schema and the reference."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    def given(self, *keys: str) -> list[str]:
        """Those of `keys` that have a value."""
        return [key for key in keys if getattr(self, key) is not None and getattr(self, key) is not False]

    def one_of(self, *keys: str) -> str:
        """The one of `keys` that has a value."""
        given = self.given(*keys)
        if len(given) != 1:
            found = f"found {' and '.join(given)}" if given else "found none"
            raise ValueError(f"give exactly one of {', '.join(keys)}; {found}")
        return given[0]

    def only_with(self, owner: str, *keys: str) -> None:
        """Refuse keys that would be ignored because `owner` has no value."""
        for key in () if self.given(owner) else (key for key in keys if key in self.model_fields_set):
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key} applies only together with {owner}; remove it or give {owner}")


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    """The models that a type annotation names."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from models_in(argument)


def _check_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.+-]{0,99}", name):
        raise ValueError(
            f"{name!r} becomes a file name, so it may hold only letters, digits and _ . + -, "
            "and must start with a letter or digit"
        )
    return name


def _check_label(label: str) -> str:
    if not label.strip() or not label.isprintable():
        raise ValueError(f"{label!r} is blank or has control characters; use printable text")
    return label


def _check_import(path: str) -> str:
    if not re.fullmatch(r"[\w.]+:\w+", path):
        raise ValueError(f"{path!r} is not an import path; write it as package.module:function")
    return path


def _substituted(role: str) -> PlainSerializer:
    """A dump with a function as its context passes every reference to the outside world through it."""

    def serialise(value: str, info: SerializationInfo) -> str:
        return str(info.context(role, value)) if callable(info.context) else value

    return PlainSerializer(serialise, return_type=str)


def listed(value: object) -> object:
    """Lets one entry stand for a list of one."""
    return [value] if isinstance(value, str) else value


def as_file(value: object) -> object:
    """Lets a file's name stand for a section that has only the key `file`."""
    return {"file": value} if isinstance(value, str) else value


Name = Annotated[str, AfterValidator(_check_name)]
Label = Annotated[str, AfterValidator(_check_label)]
File = Annotated[str, Field(min_length=1), _substituted("file")]
Pattern = Annotated[str, Field(min_length=1), _substituted("pattern")]
Patterns = Annotated[
    list[Pattern], Field(min_length=1), BeforeValidator(listed, json_schema_input_type=str | list[str])
]
Globs = Annotated[list[str], BeforeValidator(listed, json_schema_input_type=str | list[str])]
ImportPath = Annotated[str, AfterValidator(_check_import), _substituted("plugin")]
