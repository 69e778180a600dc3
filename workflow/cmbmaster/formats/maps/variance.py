"""The noise in each pixel of a map: its variance, the inverse or the root of that, or a covariance of T, Q and U.

A symmetric matrix in each pixel is a mapping from some of PAIRS to maps.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.choosing import Hdu, find_column, stokes_tables
from cmbmaster.formats.maps.column_meaning import POWERS, temperature_power
from cmbmaster.formats.maps.healpix_table import Column, MapTable, map_tables, mean_regrade
from cmbmaster.formats.maps.keywords import check_temperature, convention_of, frame_of
from cmbmaster.formats.units import file_units

PAIRS = ("TT", "TQ", "TU", "QQ", "QU", "UU")
_SINGULAR = 1e-9  # the determinant over the product of the diagonal


@dataclass(frozen=True)
class Variance:
    """Whole maps (npix,) in µK², NaN where unknown: TT, and those of TQ, TU, QQ, QU and UU that were read."""

    elements: dict[str, NDArray]
    frame: str | None
    units: str
    convention: str | None  # of TU and QU, if the file states it


@dataclass(frozen=True)
class VarianceLayout:
    """What the headers say of a map of noise."""

    columns: dict[str, Column]  # by element
    quantity: str  # a key of POWERS
    scales: dict[str, tuple[str, float]]  # the unit of the variance, and the factor to µK²


def _quantity(column: Column, declared: str | None, units: str | None) -> str:
    in_file, in_config = temperature_power(column.unit), temperature_power(units)
    power, named = (in_file or in_config or ("", 2))[1], column.says.kind if column.says else ""
    if declared:
        if in_file and power != POWERS[declared]:
            doubt(f"{column} is in {column.unit}, but is taken as `quantity: {declared}`. Check that.")
        return declared
    quantity = (
        "inverse_variance" if column.is_weight or power == -2 else "rms" if (named, power) == ("rms", 1) else "variance"
    )
    remedy = f"Set `quantity` to one of {', '.join(POWERS)}"
    if power != POWERS[quantity] and (in_file or not column.is_weight):
        raise InputError(
            f"{column} is in {column.unit if in_file else units}, which is not a unit of "
            f"{'a weight' if column.is_weight else 'squared temperature'}. {remedy}, or correct `column` or `units`."
        )
    if named in POWERS and named != quantity and not (named == "variance" and len(column.name) == 2):
        doubt(f"{column} is taken as {quantity}, but its name says that it holds {column.says}. {remedy}.")
    elif column.is_weight and not in_file:
        doubt(
            f"{column} is a weight, and is taken as the inverse of the variance. If the weights are not only "
            "relative, confirm it with `quantity: inverse_variance`."
        )
    return quantity


def _squared(unit: str | None) -> str | None:
    power = temperature_power(unit)
    return f"{power[0]}2" if power else unit


def variance_scale(column: Column, first: Column, units: str | None) -> tuple[str, float]:
    """The unit of the variance that a `column` stands for, and its factor to µK²."""
    unit = column.unit or first.unit
    if unit == "Tcmb":  # all that spt3g says of a weight
        unit = None
    check_temperature(column, units)
    return file_units(column.table.path, _squared(unit), _squared(units), power=2)


def _siblings(first: Column, tables: Sequence[MapTable]) -> dict[str, Column]:
    """The other elements of the matrix whose TT is `first`: the nearest columns of its kind."""
    if not first.says or first.says.pair != "TT":
        return {}
    three = stokes_tables(tables)
    columns = [each for table in (three if first.table in three else [first.table]) for each in table.columns]
    start, found = columns.index(first), dict[str, Column]()
    for each in [*columns[start + 1 :], *columns[:start]]:
        if each.says and each.says.kind == first.says.kind and each.says.pair in PAIRS[1:]:
            found.setdefault(each.says.pair, each)
    return found


def variance_layout(
    tables: Sequence[MapTable],
    *,
    polarised: bool,
    column: int | str | None = None,
    units: str | None = None,
    quantity: str | None = None,
    hdu: Hdu | None = None,
) -> VarianceLayout:
    """Everything that the headers of a file's `tables` can tell. The parameters are as for `read_variance`."""
    first = find_column(tables, "variance", column, hdu)
    quantity = _quantity(first, quantity, units)
    # The variance of T is not the inverse of TT alone, if the weights mix it with Q and U.
    others = _siblings(first, tables) if polarised or quantity == "inverse_variance" else {}
    if others and not {"QQ", "UU"} <= set(others):
        names = ", ".join(each.name for each in others.values())
        doubt(f"{first.table.path}: {names} cannot be used without both QQ and UU, so `polarisation_factor` applies.")
        others, polarised = {}, False
    elsewhere = (each for table in tables for each in table.columns if each.says and each.says.kind in POWERS)
    if polarised and not others and (qq := next((c for c in elsewhere if c.says and c.says.pair == "QQ"), None)):
        doubt(f"{qq} is not used, as it is not stored like {first.name} and beside it: `polarisation_factor` applies.")
    columns = {"TT": first, **others}
    return VarianceLayout(
        columns, quantity, {pair: variance_scale(each, first, units) for pair, each in columns.items()}
    )


def _values(layout: VarianceLayout, maps: Iterable[tuple[str, NDArray]]) -> dict[str, NDArray]:
    """As the file has them, but in powers of µK."""
    found = {}
    for pair, values in maps:
        found[pair], column = values, layout.columns[pair]
        if pair[0] == pair[1] and ((values < 0).any() or not (values > 0).any()):
            problem = f"goes down to {np.nanmin(values):g}" if (values < 0).any() else "is nowhere above zero"
            if pair != "TT":
                doubt(f"{column} {problem}, so only TT is used, with `polarisation_factor` for Q and U.")
                return {"TT": found["TT"]}
            raise InputError(
                f"{column} {problem}, so it cannot be a variance map. "
                "Check the file, `column` and `hdu`, and set unused pixels to zero."
            )
        values *= layout.scales[pair][1] ** (POWERS[layout.quantity] / 2)
    return found


def as_variances(layout: VarianceLayout, maps: Iterable[tuple[str, NDArray]]) -> dict[str, NDArray]:
    """The elements in µK², from the `maps` of each that a file with this `layout` has."""
    elements = _values(layout, maps)
    if layout.quantity == "inverse_variance":
        return inverse(elements)
    if layout.quantity == "rms":
        return {pair: values**2 for pair, values in elements.items() if pair[0] == pair[1]}
    return elements


def read_variance(
    path: str | Path,
    *,
    nside: int | None,
    polarised: bool = False,
    column: int | str | None = None,
    units: str | None = None,
    quantity: str | None = None,
    frame: str | None = None,
    hdu: Hdu | None = None,
) -> Variance:
    """The noise in a HEALPix FITS file.

    Args:
        nside: To regrade to, if any. A large pixel has the variance of the mean of its parts, or NaN if any is missing.
        polarised: Whether to read the elements for Q and U too, if the file has them.
        column: That of T, by name or by number from 0.
        units: Of the file's values, such as mK2. Like `frame`, it must agree with the header's.
        quantity: variance, inverse_variance or rms. By default, told by the column's unit and name.
        hdu: The table, by number or EXTNAME.
    """
    with map_tables(path) as tables:
        layout = variance_layout(tables, polarised=polarised, column=column, units=units, quantity=quantity, hdu=hdu)
        elements = as_variances(layout, ((pair, column.ring_map()) for pair, column in layout.columns.items()))
    table = layout.columns["TT"].table
    nside = nside or table.nside
    elements = {
        pair: mean_regrade(path, elements.pop(pair), table.nside, nside) * (nside / table.nside) ** 2
        for pair in (list(elements) if polarised else ["TT"])
    }
    convention = convention_of(table, None) if {"TU", "QU"} & set(elements) else None
    return Variance(elements, frame_of(table, frame), layout.scales["TT"][0], convention)


def element(matrix: Mapping[str, NDArray], a: str, b: str) -> NDArray | float:
    """The map of `matrix` for the fields `a` and `b`, each T, Q or U. Those that are not there are zero."""
    return matrix.get(a + b, matrix.get(b + a, 0.0))


def inverse(matrix: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """The inverse of `matrix` in each pixel, and NaN where there is none. Without QQ, that of TT alone."""
    if "QQ" not in matrix:
        return {"TT": 1 / np.where(matrix["TT"] > 0, matrix["TT"], np.nan)}
    tt, tq, tu, qq, qu, uu = (matrix.get(pair, np.float64(0)) for pair in PAIRS)
    cofactors = (
        qq * uu - qu**2,
        tu * qu - tq * uu,
        tq * qu - tu * qq,
        tt * uu - tu**2,
        tq * tu - tt * qu,
        tt * qq - tq**2,
    )
    determinant = tt * cofactors[0] + tq * cofactors[1] + tu * cofactors[2]
    regular = (tt > 0) & (cofactors[5] > 0) & (determinant > _SINGULAR * np.abs(tt * qq * uu))
    determinant = np.where(regular, determinant, np.nan)
    return {pair: cofactor / determinant for pair, cofactor in zip(PAIRS, cofactors, strict=True)}
