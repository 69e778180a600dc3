"""Templates of contaminants: maps of T, of Q and U, or of all three, in any unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.choosing import Hdu, choose, stokes_tables
from cmbmaster.formats.maps.column_meaning import Meaning
from cmbmaster.formats.maps.healpix_table import Column, MapTable, map_tables
from cmbmaster.formats.maps.keywords import check_layout, convention_of, frame_of
from cmbmaster.formats.tables import column_index, listing

BY_COUNT = {1: "T", 2: "QU", 3: "TQU"}


@dataclass(frozen=True)
class TemplateMap:
    """Whole maps `values` (component, npix) of `fields`, in the file's unit, NaN where missing. U is COSMO."""

    values: NDArray
    fields: str  # T, QU or TQU
    nside: int | None  # None for CAR
    frame: str | None


def read_template(
    path: str | Path,
    *,
    polarised: bool,
    fields: str | None = None,
    columns: Sequence[int | str] | None = None,
    hdu: Hdu | None = None,
    frame: str | None = None,
    convention: str | None = None,
) -> TemplateMap:
    """The template in a HEALPix FITS file.

    Args:
        polarised: Whether the maps have Q and U.
        fields: T, QU or TQU. By default all that the file and the maps have.
        columns: Those of T, of Q and U, or of all three, by name or by number from 0.
        hdu: The table, by number or EXTNAME.
        frame: equatorial, galactic or ecliptic. Like `convention`, it must agree with the header's.
        convention: Of the file's U: COSMO, which is the default, or IAU.
    """
    with map_tables(path) as tables:
        if hdu is None and columns is None and (three := stokes_tables(tables)):
            found = [_named(table, field)[0] for table, field in zip(three, "TQU", strict=True)]
        else:
            found = choose(tables, hdu, lambda table: _columns(table, columns), lambda chosen: True)
        held = dict(zip(BY_COUNT[len(found)], found, strict=True))
        names = listing([each.name for each in found])
        wanted = template_fields(path, "".join(held), names, polarised=polarised, fields=fields, named=bool(columns))
        for field in wanted:
            column = held[field]
            if column.says and column.says.kind == "sky" and column.says.part != field:
                doubt(f"{column} is taken as {field}, but the file says that it holds {column.says}. Check `columns`.")
        for table in dict.fromkeys(held[field].table for field in wanted):
            if table.nside != found[0].table.nside:
                raise InputError(f"{path}: the tables of T, Q and U differ in NSIDE. Write them at one.")
            check_layout(table)
            frame = frame_of(table, frame)
            convention = convention_of(table, convention) if "U" in wanted else None
        values = np.array([held[field].ring_map() for field in wanted], dtype=float)
        if convention == "IAU":
            values[-1] *= -1
        return TemplateMap(values, wanted, found[0].table.nside, frame)


def template_fields(
    path: str | Path, held: str, names: str, *, polarised: bool, fields: str | None, named: bool
) -> str:
    """Which are deprojected of those `held` in the columns `names`. `named` is whether the config chose these."""
    if not polarised and fields not in (None, "T"):
        raise InputError(f"{path} has `fields: {fields}`, but the run has no Q and U. Set sky.fields: TQU.")
    wanted = fields or (held if polarised else "T")
    if missing := [field for field in wanted if field not in held]:
        raise InputError(
            f"{path} has no {' or '.join(missing)} to deproject: {names} hold {', '.join(held)}. Check the file, "
            "`fields` and `columns`."
        )
    if polarised and wanted == "T" and not fields and not named:
        doubt(f"{path} has no Q and U, so it is removed from T alone. Give it `fields: T` if that is meant.")
    return wanted


def _named(table: MapTable, field: str) -> list[Column]:
    return table.named(field) or [each for each in table.columns if each.says == Meaning("sky", field)]


def _columns(table: MapTable, columns: Sequence[int | str] | None) -> list[Column]:
    """One for T, two for Q and U, or three."""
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
