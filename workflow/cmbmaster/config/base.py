"""The base class of the config's sections, and the types that their keys share."""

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
Convention = Literal["COSMO", "IAU"]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Latitude = Annotated[float, Field(ge=-90, le=90)]


class Model(BaseModel):
    """A section of the config: frozen, with unknown keys refused.

    Each key's docstring goes into the schema and the reference.
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    def given(self, *keys: str) -> list[str]:
        """The `keys` that have a value, other than false."""
        return [key for key in keys if getattr(self, key) is not None and getattr(self, key) is not False]

    def one_of(self, *keys: str) -> str:
        """The one of `keys` that has a value. None, or several, are refused."""
        given = self.given(*keys)
        if len(given) != 1:
            found = f"found {' and '.join(given)}" if given else "found none"
            raise ValueError(f"give exactly one of {', '.join(keys)}; {found}")
        return given[0]

    def only_with(self, owner: str, *keys: str) -> None:
        """Refuse keys that would be ignored because `owner` has no value."""
        if self.given(owner):
            return
        for key in keys:
            if key in self.model_fields_set and getattr(self, key) != type(self).model_fields[key].default:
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
    """The serialiser of a key that names a file, a pattern of files or a plugin, which is its `role`.

    A dump whose context is a function has `function(role, name)` in place of each name. That is how fingerprints get
    checksums in place of paths, and how `load.references` finds the names.
    """

    def serialise(value: str, info: SerializationInfo) -> str:
        return str(info.context(role, value)) if callable(info.context) else value

    return PlainSerializer(serialise, return_type=str)


def listed(value: object) -> object:
    """A validator that lets one text stand for a list of one."""
    return [value] if isinstance(value, str) else value


def as_file(value: object) -> object:
    """A validator that lets a file's name stand for a section that has only the key `file`."""
    return {"file": value} if isinstance(value, str) else value


# A name becomes part of a path, and a label only stands in tables and figures.
Name = Annotated[str, AfterValidator(_check_name)]
Label = Annotated[str, AfterValidator(_check_label)]
File = Annotated[str, Field(min_length=1), _substituted("file")]
Pattern = Annotated[str, Field(min_length=1), _substituted("pattern")]
Patterns = Annotated[
    list[Pattern], Field(min_length=1), BeforeValidator(listed, json_schema_input_type=str | list[str])
]
# Patterns on the names of segments, detectors or columns, and not on files.
Globs = Annotated[list[str], BeforeValidator(listed, json_schema_input_type=str | list[str])]
ImportPath = Annotated[str, AfterValidator(_check_import), _substituted("plugin")]
