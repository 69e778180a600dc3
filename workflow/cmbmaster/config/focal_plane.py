"""The `focal_plane` section: detectors from a table."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from cmbmaster.config.base import Globs, Model, Patterns


def _as_list(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def _as_texts(value: object) -> list[object]:
    """A validator for the values of a column, which are compared as text, true and false included."""
    return [str(each) if isinstance(each, bool) else each for each in _as_list(value)]


def _as_column(value: object) -> object:
    """A validator that lets a column, or a list of them, stand for a whole `Column`."""
    return value if isinstance(value, dict | Column) else {"column": value}


_NamesOrNumbers = Annotated[
    list[int | str], Field(min_length=1), BeforeValidator(_as_list, json_schema_input_type=int | str | list[int | str])
]
_Values = Annotated[list[str], Field(min_length=1), BeforeValidator(_as_texts, json_schema_input_type=str | list[str])]


class Column(Model):
    """Where a table has one key of its detectors. A column, or a list of them, may stand for this whole section."""

    column: _NamesOrNumbers
    """The column's name, or its number from 0. Several are added up."""
    units: str | None = None
    """The column's units, such as `rad`, `mHz` or `K sqrt(s)`, if the table does not state them. By default those in
    the key's name."""
    factor: float = 1.0
    """Multiplies the values: −1 for a slope or an angle of the other sign."""


class FocalPlane(Model):
    """Detectors from a table, with a row for each. See [Focal planes](../docs/focal-planes.md)."""

    file: Patterns
    """A text or FITS table, or a TOAST observation. Also a pattern or a list, whose detectors are joined."""
    hdu: int | str | None = None
    """The FITS table to read, by name or by number; the first extension is 1."""
    columns: dict[
        str, Annotated[Column, BeforeValidator(_as_column, json_schema_input_type=int | str | list[int | str] | Column)]
    ] = {}
    """The table's column for `name`, `fwhm_arcmin` or any other key that it calls otherwise."""
    ignore: Globs = []
    """Columns that are not read, by patterns on their names. Those under `columns` still are."""
    select: dict[str, _Values] = {}
    """Keep the rows that have, in each of these columns, one of its values or patterns."""
    exclude: dict[str, _Values] = {}
    """Then drop the rows that have, in any of these columns, one of its values or patterns."""
    noise_model: str | None = None
    """Which of the noise models in TOAST's observations describes the data. By default the one called `noise_model`."""
    rotation_deg: float = 0.0
    """Turns the table's positions and angles about the boresight, from along the scan towards across it."""
