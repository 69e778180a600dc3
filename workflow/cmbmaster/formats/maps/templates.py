"""Templates of contaminants, in HEALPix or CAR: maps of T, of Q and U, or of all three, in any unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.choosing import Columns, Hdu, choose, stokes_tables
from cmbmaster.formats.maps.healpix_table import Column, MapTable, map_tables
from cmbmaster.formats.maps.images import image_convention, map_images, offered_planes, stokes_planes
from cmbmaster.formats.maps.keywords import check_layout, convention_of, frame_of
from cmbmaster.formats.tables import column_index, listing
from cmbmaster.sphere.car import Car

_FIELDS_BY_COUNT = {1: "T", 2: "QU", 3: "TQU"}


@dataclass(frozen=True)
class TemplateMap:
    """A template as it was read from a file.

    Attributes
    ----------
    values
        Whole maps (component, npix) in the file's unit, NaN where missing. U is COSMO.
    fields
        What the components are: T, QU or TQU.
    nside
        None for CAR.
    frame, convention
        The file's. None where neither it nor the config states them.
    """

    values: NDArray
    fields: str
    nside: int | None
    frame: str | None
    convention: str | None


@dataclass(frozen=True)
class TemplateLayout:
    """What the headers say of a HEALPix template.

    Attributes
    ----------
    columns
        Those that are deprojected, by field.
    frame, convention
        None where neither the file nor the config states them.
    """

    columns: dict[str, Column]
    nside: int
    frame: str | None
    convention: str | None


def template_layout(
    tables: Sequence[MapTable],
    *,
    polarised: bool,
    fields: str | None = None,
    columns: Columns = None,
    hdu: Hdu | None = None,
    frame: str | None = None,
    convention: str | None = None,
) -> TemplateLayout:
    """Everything that the headers of a file's `tables` tell of its template, with all their warnings and refusals.

    Parameters
    ----------
    polarised
        Whether the run's maps have Q and U.
    fields
        T, QU or TQU. By default all that the file and the maps have.
    columns
        The columns of T, of Q and U, or of all three, by name or by number from 0.
    hdu
        The table, by number or EXTNAME.
    frame
        equatorial, galactic or ecliptic. Like `convention`, it must agree with the header's.
    convention
        Of the file's U: COSMO, which is the default, or IAU.
    """
    path = tables[0].path
    three = stokes_tables(tables)
    if hdu is None and columns is None and three:
        chosen = [_named(table, field)[0] for table, field in zip(three, "TQU", strict=True)]
    else:
        chosen = choose(tables, hdu, pick=lambda table: _columns(table, columns), fits_role=lambda _: True)
    held = dict(zip(_FIELDS_BY_COUNT[len(chosen)], chosen, strict=True))
    names = listing([column.name for column in chosen])
    wanted = _wanted_fields(path, "".join(held), names, polarised=polarised, fields=fields, named=bool(columns))

    for field in wanted:
        column = held[field]
        if column.says and column.says.kind == "sky" and column.says.part != field:
            doubt(f"{column} is taken as {field}, but the file says that it holds {column.says}. Check `columns`.")
    nside = chosen[0].table.nside
    for table in dict.fromkeys(held[field].table for field in wanted):
        if table.nside != nside:
            raise InputError(f"{path}: the tables of T, Q and U differ in NSIDE. Write them at one.")
        check_layout(table)
        frame = frame_of(table, frame)
        convention = convention_of(table, convention) if "U" in wanted else None
    return TemplateLayout({field: held[field] for field in wanted}, nside, frame, convention)


def read_template(path: str | Path, **options: Any) -> TemplateMap:
    """Read the template in a HEALPix FITS file. The `options` are those of `template_layout`."""
    with map_tables(path) as tables:
        layout = template_layout(tables, **options)
        values = np.array([column.ring_map() for column in layout.columns.values()], dtype=float)
    if layout.convention == "IAU":
        values[-1] *= -1
    return TemplateMap(values, "".join(layout.columns), layout.nside, layout.frame, layout.convention)


def read_image_template(
    path: str | Path,
    car: Car,
    *,
    polarised: bool,
    fields: str | None = None,
    columns: Columns = None,
    hdu: Hdu | None = None,
    frame: str | None = None,
    convention: str | None = None,
) -> TemplateMap:
    """Read the template in a CAR file, on `car`, a cut-out of its grid.

    The other parameters are those of `template_layout`, with planes for columns and images for tables.
    """
    with map_images(path) as images:
        planes = offered_planes(images, hdu)
        in_file = _FIELDS_BY_COUNT.get(len(columns or planes), "TQU")
        held = dict(zip(in_file, stokes_planes(planes, in_file, columns), strict=True))
        wanted = _wanted_fields(path, in_file, "its planes", polarised=polarised, fields=fields, named=bool(columns))

        values = np.array([held[field].on(car) for field in wanted])
        convention = image_convention(held["U"].image, convention) if "U" in wanted else None
        if convention == "IAU":
            values[-1] *= -1
        return TemplateMap(values, wanted, None, held[wanted[0]].image.frame(frame), convention)


def _wanted_fields(path: str | Path, held: str, names: str, *, polarised: bool, fields: str | None, named: bool) -> str:
    """The fields to deproject, of those `held` in the columns `names`. `named` is whether the config chose these."""
    if not polarised and fields not in (None, "T"):
        raise InputError(f"{path} has `fields: {fields}`, but the run has no Q and U. Set sky.fields: TQU.")
    wanted = fields or (held if polarised else "T")
    missing = [field for field in wanted if field not in held]
    if missing:
        raise InputError(
            f"{path} has no {' or '.join(missing)} to deproject: {names} hold {', '.join(held)}. Check the file, "
            "`fields` and `columns`."
        )
    if polarised and wanted == "T" and not fields and not named:
        doubt(f"{path} has no Q and U, so it is removed from T alone. Give it `fields: T` if that is meant.")
    return wanted


def _named(table: MapTable, field: str) -> list[Column]:
    return table.named(field) or table.holding(field)


def _columns(table: MapTable, columns: Columns) -> list[Column]:
    """The columns of a template in one table: one for T, two for Q and U, or three."""
    if columns is not None:
        chosen = [column_index(table.path, table.names, column, "columns") for column in columns]
        if len(set(chosen)) < len(chosen):
            raise InputError(f"{table.path}: `columns` names one column twice. Name one for each field.")
        return [table.columns[index] for index in chosen]
    t, q, u = (_named(table, field) for field in "TQU")
    if len(t) <= 1 and len(q) == len(u) <= 1 and (t or q):
        return t + q + u
    if len(table.columns) == 1 and not q and not u:
        return table.columns
    raise InputError(
        f"{table.path}: cannot tell which columns hold the template. Set `columns` to those of T, of Q and U, or of "
        f"all three, from these: {listing(table.names)}."
    )
