"""The numbers and arrays that the library's functions are given, held to what the workflow asks of its config."""

import functools
import os
import re
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.checks.base import Check
from cmbmaster.config.load import parse_config
from cmbmaster.config.model import Config
from cmbmaster.config.sky import MAX_ITERATIONS
from cmbmaster.errors import InputError, InputWarning, about
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.cleaning import BLANK_ABOVE, missing_as_nan
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.pixelisation import Pixelisation

_NOT_THE_USERS = f"{Path(__file__).parents[1]}{os.sep}", functools.__file__  # that calls our cached properties
_CONFIG_SECTIONS = re.compile(r"\b(sky|binnings\.bins)(\.|: )")


def warn(message: str) -> None:
    """Give an `InputWarning` that points to the user's line, however deep in the library it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


def warn_of_failures(checks: Iterable[Check]) -> None:
    """`warn` of each of the `checks` that failed."""
    for check in checks:
        if check.passed is False:
            warn(check.message)


def axes_of(given: Any) -> int:
    """The number of axes of an array, or of nested lists of arrays, which are not copied into one."""
    if isinstance(given, list | tuple) and given:
        return 1 + axes_of(given[0])
    return int(np.ndim(given))


def carries(given: Any, attribute: str) -> bool:
    """Whether an array, or the first in nested lists of them, has a "unit" or a "wcs"."""
    while isinstance(given, list | tuple) and given:
        given = given[0]
    if np.ma.isMaskedArray(given):
        given = np.ma.getdata(given)
    return getattr(given, attribute, None) is not None


def plain(value: Any, unit: str, what: str) -> NDArray:
    """A user's numbers as a bare float64 array, with NaN where they are masked, UNSEEN or not finite.

    Parameters
    ----------
    value
        A number, an array, or a list of arrays. Any of them may be masked, or be an astropy quantity.
    unit
        What a quantity is converted to. It is empty for a pure number, and "any" if the unit does not matter.
    what
        The value's name in messages.
    """
    if isinstance(value, list | tuple) and any(np.ndim(row) or hasattr(row, "unit") for row in value):
        rows = [plain(row, unit, what) for row in value]
        if len({row.shape for row in rows}) > 1:
            raise InputError(f"{what} has rows of different lengths. Give them all at one nside.")
        return np.array(rows)

    numbers = np.ma.getdata(value) if np.ma.isMaskedArray(value) else value
    factor = 1.0
    own_unit = getattr(numbers, "unit", None)
    if own_unit is not None:
        factor = _factor(own_unit, unit, what)
        numbers = np.where(getattr(numbers, "mask", False), np.nan, np.asarray(numbers))  # astropy has masks of its own
    if np.asarray(numbers).dtype.kind not in "biuf":
        raise InputError(f"{what} is not made of real numbers. Give an array of them.")
    masked = np.ma.array(np.atleast_1d(numbers), mask=np.ma.getmask(value))
    clean = missing_as_nan(masked).reshape(np.shape(numbers))
    return clean if factor == 1 else clean * factor


def _factor(given: Any, unit: str, what: str) -> float:
    """What converts the astropy unit that is `given` to the `unit` of `plain`."""
    if unit == "any":
        return 1.0
    if unit == "uK":
        from cmbmaster.formats.units import to_microkelvin

        with about(what):
            return to_microkelvin(str(given))
    if not given.is_equivalent(unit):
        wanted = f"in {unit}" if unit else "without a unit"
        raise InputError(f"{what} is in {given}. Give it {wanted}.")
    return float(given.to(unit))


def number(value: Any, unit: str, what: str, most: float, least: float = 0) -> float:
    """One `plain` number from `least` to `most`."""
    found = plain(value, unit, what)
    if found.ndim or not least <= found <= most:
        raise InputError(f"{what} must be one number from {least:g} to {most:g}")
    return float(found)


def whole_number(value: Any, what: str, least: int, most: int) -> int:
    """An integer from `least` to `most`, which messages call `what`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"{what} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def at_pixels(
    given: Any, unit: str, what: str, npix: int, pixels: NDArray, rows: Sequence[int], *, double: bool = False
) -> NDArray:
    """Part of a whole map, as `plain` numbers (row, pixel).

    Parameters
    ----------
    given
        The map: (npix,), or several such rows.
    unit, what
        As for `plain`.
    pixels
        (pixel,): those to keep.
    rows
        The numbers of rows that the map may have.
    double
        Whether a float32 map is made float64. By default it stays as it is.
    """
    given_rows = list(given) if axes_of(given) > 1 else [given]
    if len(given_rows) not in rows or any(np.shape(row) != (npix,) for row in given_rows):
        shapes = " and ".join(dict.fromkeys(str(np.shape(row)) for row in given_rows))
        counts = " or ".join(map(str, dict.fromkeys(rows)))
        raise InputError(f"{what} is {len(given_rows)} × {shapes}; give {counts} × the mask's {npix} pixels")

    is_single = not double and all(getattr(row, "dtype", np.dtype(float)).char == "f" for row in given_rows)
    values = np.empty((len(given_rows), len(pixels)), np.float32 if is_single else np.float64)
    for target, row in zip(values, given_rows, strict=True):
        part = np.asanyarray(row)[pixels]
        is_bare = type(part) is np.ndarray and part.dtype.kind == "f"
        if is_bare and -BLANK_ABOVE < part.min() <= part.max() < BLANK_ABOVE:  # the usual case needs no copies
            target[:] = part
        else:
            target[:] = plain(part, unit, what)
    return values


def _edges_of(edges: Any) -> NDArray:
    return plain(list(edges) if np.iterable(edges) else edges, "", "edges")


def config_of(pixelisation: Pixelisation, edges: Any, lmax: Any, iterations: Any, flat: Any) -> Config:
    """The config of a run with these arguments of `estimate`, so that they are checked as a config's keys are."""
    edges = _edges_of(edges)
    if edges.ndim != 1 or len(edges) < 2 or not np.isfinite(edges).all():
        raise InputError("edges must be two or more increasing integers")
    lmax = np.asarray(lmax).tolist() or max(2 * pixelisation.nyquist_ell // 3, int(edges.max()) - 1)
    iterations = np.asarray(iterations).tolist()
    if isinstance(iterations, int):
        iterations = min(iterations, MAX_ITERATIONS)  # `estimate` has no such limit

    sky = {"lmax": lmax, "iterations": iterations}
    if isinstance(pixelisation, Healpix):
        sky["nside"] = pixelisation.nside
    else:
        whole_number(lmax, "lmax", 3, pixelisation.nyquist_ell - 1)
    binning = {"edges": edges.tolist(), "flat": flat}
    try:
        return parse_config({"sky": sky, "data": {"maps": {"map": {"file": "map"}}}, "binnings": {"bins": binning}})
    except InputError as error:
        message = _CONFIG_SECTIONS.sub("", str(error))
        raise InputError(message.replace("the config is", "the arguments are")) from None


def resolution(pixelisation: Pixelisation, lmax: Any, iterations: Any) -> tuple[int, int]:
    """A workspace's `lmax`, which is 2·nside by default, and its `iterations`."""
    limit = pixelisation.nyquist_ell
    usual = 2 * limit // 3
    lmax = whole_number(usual if lmax is None else lmax, "lmax", 2, limit - 1)
    iterations = whole_number(iterations, "iterations", 0, MAX_ITERATIONS)
    if iterations and not isinstance(pixelisation, Healpix):
        raise InputError("iterations are for HEALPix, as the rings of CAR have exact weights. Leave them out.")
    if iterations and lmax > 1.25 * usual:
        warn(f"Iterations do not converge with lmax above 2.5*nside = {1.25 * usual:.0f}. Set them to 0.")
    return lmax, iterations


def bins_of(edges: Any, lmax: int, flat: str) -> Bins:
    """The bins between some `edges`, or those up to `lmax` in a file of bins. `flat` is "Dl" or "Cl"."""
    if not isinstance(edges, str | os.PathLike):
        return Bins.covering(_edges_of(edges).tolist(), lmax, flat)

    from cmbmaster.formats.bins import read_bin_edges

    within = sorted({max(edge, 2) for edge in read_bin_edges(os.fspath(edges)) if edge <= lmax + 1})
    if len(within) < 2:
        raise InputError(f"{edges} has no whole bin up to lmax = {lmax}. Raise lmax, or give narrower bins.")
    return Bins.covering(within, lmax, flat)
