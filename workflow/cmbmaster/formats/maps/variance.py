"""The noise in each pixel of a HEALPix or CAR map: a variance, its inverse or root, or a covariance of T, Q and U.

A symmetric matrix in each pixel is held as a mapping from some of `PAIRS` to maps.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.choosing import Hdu, find_column, stokes_tables
from cmbmaster.formats.maps.column_meaning import POWERS, meaning_of
from cmbmaster.formats.maps.healpix_table import Column, MapTable, map_tables, mean_regrade
from cmbmaster.formats.maps.images import Image, Plane, first_image, plane_at
from cmbmaster.formats.maps.keywords import check_temperature, convention_of, frame_of
from cmbmaster.formats.units import file_units, is_stated, mentions_temperature, temperature_power
from cmbmaster.sphere.car import Car

PAIRS = ("TT", "TQ", "TU", "QQ", "QU", "UU")
_SINGULAR = 1e-9  # the determinant over the product of the diagonal
_SET_QUANTITY = f"Set `quantity` to one of {', '.join(POWERS)}"

# The plane of each element in an image, by the shape of its leading axes.
_PLANES: dict[tuple[int, ...], dict[str, int]] = {
    (): {"TT": 0},
    (3,): {"TT": 0, "QQ": 1, "UU": 2},
    (6,): {"TT": 0, "TQ": 1, "TU": 2, "QQ": 3, "QU": 4, "UU": 5},  # as TOAST writes it
    (3, 3): {"TT": 0, "TQ": 1, "TU": 2, "QQ": 4, "QU": 5, "UU": 8},
}


@dataclass(frozen=True)
class Variance:
    """The noise of a map, as it was read from a file.

    Attributes
    ----------
    elements
        Whole maps (npix,) in µK², NaN where unknown: TT, and those of TQ, TU, QQ, QU and UU that were read.
    frame
        None if neither the file nor the config states it.
    units
        The unit of the variance that the file's values stand for, such as mK2.
    convention
        The sign of U in TU and QU, if the file states it.
    """

    elements: dict[str, NDArray]
    frame: str | None
    units: str
    convention: str | None


@dataclass(frozen=True)
class VarianceLayout:
    """What the headers say of a map of noise.

    Attributes
    ----------
    columns
        The column or the plane of each element, such as TT.
    quantity
        variance, inverse_variance or rms.
    scales
        For each element, the unit of the variance and its factor to µK².
    """

    columns: dict[str, Column]
    quantity: str
    scales: dict[str, tuple[str, float]]


def _power(unit: str | None) -> int | None:
    temperature = temperature_power(unit)
    return temperature.power if temperature else None


def _check_quantity(column: Column, quantity: str, units: str | None) -> None:
    """Warn if the file's unit, or the config's `units`, speak against reading a column as `quantity`.

    The config may give the variance's unit for any quantity, so only an inverse one says something.
    """
    if _power(column.unit) not in (None, POWERS[quantity]):
        doubt(f"{column} is in {column.unit}, but is taken as `quantity: {quantity}`. Check that.")
    elif _power(units) == -2 and quantity != "inverse_variance":
        doubt(f"{column} is taken as `quantity: {quantity}`, but `units: {units}` are those of weights. Check both.")


def _suggests_weights(unit: str | None) -> bool:
    """Whether a unit that is not understood looks like an inverse, as 1/pW2 and `weight` do."""
    if unit is None or _power(unit):
        return False
    says = meaning_of(unit)
    if says and says.kind == "inverse_variance":
        return True
    return bool(re.search(r"^[\d.e+\s([-]*/|-\s*2\b|⁻²", unit))


def _column_quantity(column: Column, units: str | None) -> str:
    """What a HEALPix column holds if the config has no `quantity`: told by its unit, or else by the config's."""
    in_file = _power(column.unit)
    power = in_file or _power(units) or 2
    named = column.says.kind if column.says else ""
    if column.is_weight or power == -2:
        quantity = "inverse_variance"
    elif named == "rms" and power == 1:
        quantity = "rms"
    else:
        quantity = "variance"

    if power != POWERS[quantity] and (in_file or not column.is_weight):
        unit = column.unit if in_file else units
        expected = "a weight" if column.is_weight else "squared temperature"
        raise InputError(
            f"{column} is in {unit}, which is not a unit of {expected}. {_SET_QUANTITY}, "
            "or correct `column` or `units`."
        )
    is_replaced = bool(units) and not mentions_temperature(column.unit or "")
    if quantity == "variance" and is_replaced and _suggests_weights(column.unit):
        raise InputError(
            f"{column} is in {column.unit}, which suggests weights, but `units: {units}` would make it a variance. "
            f"{_SET_QUANTITY}."
        )

    is_bare_element = named == "variance" and len(column.name) == 2  # healpy names any six columns II to UU
    if named in POWERS and named != quantity and not is_bare_element:
        doubt(f"{column} is taken as {quantity}, but its name says that it holds {column.says}. {_SET_QUANTITY}.")
    elif column.is_weight and not in_file:
        doubt(
            f"{column} is a weight, and is taken as the inverse of the variance. If the weights are not only "
            "relative, confirm it with `quantity: inverse_variance`."
        )
    return quantity


def _plane_quantity(plane: Plane, units: str | None) -> str:
    """What a CAR image holds if the config has no `quantity`.

    Releases have inverse variances and seldom say so, so a unit such as uK2 in the config could be either's.
    """
    if _power(plane.unit) == 2:
        return "variance"
    if -2 in (_power(plane.unit), _power(units)):
        return "inverse_variance"
    raise InputError(f"{plane.image.path} does not say what it holds. {_SET_QUANTITY}.")


def _squared(unit: str | None) -> str | None:
    """The unit of the variance that goes with the `unit` of a variance, a weight or an rms: mK2 for 1/mK^2."""
    temperature = temperature_power(unit)
    return temperature.squared if temperature else unit


def _variance_scale(column: Column, first: Column, units: str | None) -> tuple[str, float]:
    """The unit of the variance that a `column` stands for, and its factor to µK². `first` is the column of TT."""
    path = column.table.path
    unit = column.unit or first.unit
    if unit == "Tcmb":  # all that spt3g says of a weight
        unit = None
    check_temperature(column, units)

    if unit and mentions_temperature(unit):
        if _suggests_weights(unit):
            raise InputError(
                f"{column} is in {unit}, which is neither a pixel's variance nor its inverse. Check `column`, or "
                "convert the values to K2 or 1/K2 and correct the header."
            )
        return file_units(path, _squared(unit), _squared(units), power=2)

    if not is_stated(units):
        # Advice that named only a squared unit would get weights read as variances.
        cause = f"is in {unit}, which is not understood" if unit else "does not state its units"
        raise InputError(
            f"{path} {cause}. Set `units` in the config: K2, mK2 or uK2 if it holds each pixel's variance, "
            "or 1/K2, 1/mK2 or 1/uK2 if it holds the inverse, a weight. Convert anything else to one of those."
        )
    scale = file_units(path, None, _squared(units), power=2)
    if unit:
        doubt(f"{path}: the unit {unit!r} in the file is not understood; using `units: {units}`.")
    return scale


def _other_elements(first: Column, tables: Sequence[MapTable]) -> dict[str, Column]:
    """The other elements of the matrix whose TT is `first`: the nearest columns of its kind."""
    if not first.says or first.says.pair != "TT":
        return {}
    searched = stokes_tables(tables)
    if first.table not in searched:
        searched = [first.table]
    columns = [column for table in searched for column in table.columns]
    start = columns.index(first)

    others: dict[str, Column] = {}
    for column in [*columns[start + 1 :], *columns[:start]]:
        if column.says and column.says.kind == first.says.kind and column.says.pair in PAIRS[1:]:
            others.setdefault(column.says.pair, column)
    return others


def _doubt_stray_qq(first: Column, tables: Sequence[MapTable]) -> None:
    for table in tables:
        for column in table.columns:
            if column.says and column.says.kind in POWERS and column.says.pair == "QQ":
                doubt(
                    f"{column} is not used, as it is not stored like {first.name} and beside it: "
                    "`polarisation_factor` applies."
                )
                return


def variance_layout(
    tables: Sequence[MapTable],
    *,
    polarised: bool,
    column: int | str | None = None,
    units: str | None = None,
    quantity: str | None = None,
    hdu: Hdu | None = None,
) -> VarianceLayout:
    """Everything that the headers of a HEALPix file's `tables` tell of its noise.

    `read_variance` describes the other parameters.
    """
    first = find_column(tables, "variance", column, hdu)
    quantity = quantity or _column_quantity(first, units)
    _check_quantity(first, quantity, units)

    others = {}
    # The variance of T is not the inverse of TT alone, if the weights mix it with Q and U.
    if polarised or quantity == "inverse_variance":
        others = _other_elements(first, tables)
    if others and not {"QQ", "UU"} <= set(others):
        names = ", ".join(other.name for other in others.values())
        doubt(f"{first.table.path}: {names} cannot be used without both QQ and UU, so `polarisation_factor` applies.")
        others = {}
    elif polarised and not others:
        _doubt_stray_qq(first, tables)

    columns = {"TT": first, **others}
    scales = {pair: _variance_scale(chosen, first, units) for pair, chosen in columns.items()}
    return VarianceLayout(columns, quantity, scales)


def image_variance_layout(
    images: Sequence[Image],
    *,
    relative: bool,
    column: int | str | None = None,
    units: str | None = None,
    quantity: str | None = None,
    hdu: Hdu | None = None,
) -> VarianceLayout:
    """Everything that the headers of a CAR file's `images` tell of its noise.

    Values that are only `relative` need no unit. `column` is the plane of T, by number from 0. `read_variance`
    describes the other parameters.
    """
    image = first_image(images, hdu)
    planes = image.planes
    leading = tuple(size for size in image.shape[:-2] if size > 1)
    if column is not None:
        chosen = {"TT": plane_at(planes, column, "column")}
    elif leading in _PLANES:
        chosen = {pair: planes[index] for pair, index in _PLANES[leading].items()}
    else:
        raise InputError(f"{image.path} has the shape {image.shape}. Set `column` to the plane of T, counting from 0.")

    first = chosen["TT"]
    quantity = quantity or _plane_quantity(first, units)
    _check_quantity(first, quantity, units)
    if relative and not (units or first.unit):
        return VarianceLayout(dict(chosen), quantity, dict.fromkeys(chosen, ("uK2", 1.0)))
    return VarianceLayout(dict(chosen), quantity, dict.fromkeys(chosen, _variance_scale(first, first, units)))


def _in_microkelvin(layout: VarianceLayout, maps: Iterable[tuple[str, NDArray]]) -> dict[str, NDArray]:
    """The `maps` of each element, scaled in place to the file's power of µK. Those on the diagonal must be positive."""
    elements = {}
    for pair, values in maps:
        elements[pair] = values
        if pair[0] == pair[1] and ((values < 0).any() or not (values > 0).any()):
            column = layout.columns[pair]
            problem = f"goes down to {np.nanmin(values):g}" if (values < 0).any() else "is nowhere above zero"
            if pair != "TT":
                doubt(f"{column} {problem}, so only TT is used, with `polarisation_factor` for Q and U.")
                return {"TT": elements["TT"]}
            raise InputError(
                f"{column} {problem}, so it cannot be a variance map. "
                "Check the file, `column` and `hdu`, and set unused pixels to zero."
            )
        _, factor = layout.scales[pair]
        values *= factor ** (POWERS[layout.quantity] / 2)
    return elements


def _as_variances(layout: VarianceLayout, maps: Iterable[tuple[str, NDArray]]) -> dict[str, NDArray]:
    """The elements of the covariance in µK², from the `maps` of each that a file with this `layout` has."""
    elements = _in_microkelvin(layout, maps)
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
    """Read the noise in a HEALPix FITS file, as variances in µK².

    Parameters
    ----------
    nside
        To regrade to, if any. A large pixel has the variance of the mean of its parts, or NaN if any is missing.
    polarised
        Whether to read the elements for Q and U too, if the file has them.
    column
        The column of T, by name or by number from 0.
    units
        Of the file's values, such as mK2. Like `frame`, it must agree with the header's.
    quantity
        variance, inverse_variance or rms. By default, told by the column's unit and name.
    hdu
        The table, by number or EXTNAME.
    """
    with map_tables(path) as tables:
        layout = variance_layout(tables, polarised=polarised, column=column, units=units, quantity=quantity, hdu=hdu)
        read = _as_variances(layout, ((pair, chosen.ring_map()) for pair, chosen in layout.columns.items()))

    table = layout.columns["TT"].table
    nside = nside or table.nside
    pairs = list(read) if polarised else ["TT"]
    elements = {}
    for pair in pairs:  # each map is freed as it is regraded
        elements[pair] = mean_regrade(path, read.pop(pair), table.nside, nside) * (nside / table.nside) ** 2
    convention = convention_of(table, None) if {"TU", "QU"} & set(elements) else None
    return Variance(elements, frame_of(table, frame), layout.scales["TT"][0], convention)


def image_variance(layout: VarianceLayout, car: Car, *, polarised: bool) -> Variance:
    """Read the noise in a CAR file as variances in µK², on `car`, a cut-out of its grid.

    `layout` is from `image_variance_layout`, and the file must still be open. Unless `polarised`, only TT is kept.
    """
    planes = {pair: plane for pair, plane in layout.columns.items() if isinstance(plane, Plane)}
    image = planes["TT"].image
    elements = _as_variances(layout, ((pair, plane.on(car)) for pair, plane in planes.items()))
    if not polarised:
        elements = {"TT": elements["TT"]}
    return Variance(elements, image.frame(None), layout.scales["TT"][0], convention_of(image, None))


def element(matrix: Mapping[str, NDArray], a: str, b: str) -> NDArray | float:
    """The map of a symmetric `matrix` for the fields `a` and `b`, each T, Q or U. 0 if it has none."""
    return matrix.get(a + b, matrix.get(b + a, 0.0))


def inverse(matrix: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """The inverse of a symmetric `matrix` in each pixel, and NaN where there is none. Without QQ, that of TT alone."""
    if "QQ" not in matrix:
        return {"TT": 1 / np.where(matrix["TT"] > 0, matrix["TT"], np.nan)}
    tt, tq, tu, qq, qu, uu = (matrix.get(pair, np.float64(0)) for pair in PAIRS)
    cofactors = {
        "TT": qq * uu - qu**2,
        "TQ": tu * qu - tq * uu,
        "TU": tq * qu - tu * qq,
        "QQ": tt * uu - tu**2,
        "QU": tq * tu - tt * qu,
        "UU": tt * qq - tq**2,
    }
    determinant = tt * cofactors["TT"] + tq * cofactors["TQ"] + tu * cofactors["TU"]
    positive_definite = (tt > 0) & (cofactors["UU"] > 0) & (determinant > _SINGULAR * np.abs(tt * qq * uu))
    determinant = np.where(positive_definite, determinant, np.nan)
    return {pair: cofactor / determinant for pair, cofactor in cofactors.items()}
