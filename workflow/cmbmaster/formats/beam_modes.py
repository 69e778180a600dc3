"""A beam's error modes, from a table."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.beam_columns import is_beam
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.tables import ELL_NAMES, Table, column_index, from_table, listing, multipoles

LARGEST_ERROR = 0.3  # of the beam, where that is above a half. More is no error but another beam
_MODE = re.compile(r"(err(or)?|eigen)?(modes?|vec(tor)?)\d*|(err(or)?|e|delta|db)\d+")


def read_beam_modes(
    path: str | Path,
    *,
    lmax: int,
    kind: Literal["absolute", "relative"] = "absolute",
    columns: Sequence[int | str] | None = None,
    hdu: int | str | None = None,
) -> NDArray:
    """δb/b (mode, lmax + 1) of each mode in a text or FITS table, and 0 below ell 2. Gaps in ell are interpolated.

    Args:
        kind: `absolute` has ell, b_ell, and the modes on the scale of b_ell. `relative` has ell and δb/b.
        columns: Those of the modes, by name or by number from 0. By default all the rest.
        hdu: The FITS table, by number or EXTNAME.
    """

    def interpret(table: Table) -> NDArray:
        x, beam, modes = _columns(table, kind, columns)
        ell = multipoles(table, x, "The first column must be ell.")
        if ell[0] > 2 or ell[-1] < lmax:
            raise InputError(f"{path} runs from ell {ell[0]} to {ell[-1]}. Extend it to cover 2 to lmax = {lmax}.")
        rows = slice(np.searchsorted(ell, 2, "right") - 1, np.searchsorted(ell, lmax) + 1)
        if (gap := np.diff(ell[rows]).max()) > max(lmax / 8, 2):
            raise InputError(f"{path} has gaps of {gap} in ell, too wide to interpolate. Supply more multipoles.")
        values = np.array([table.pair(x, column)[1][rows] for column in modes])
        main = slice(0, 1)
        if beam is not None:
            bl = table.pair(x, beam)[1][rows]
            _require_beam(table, beam, ell[rows], bl)
            values, main = values / bl, slice(0, 1 + np.flatnonzero(bl > bl[0] / 2)[-1])
        sizes = np.abs(values[:, main]).max(axis=1)
        if sizes.max() > LARGEST_ERROR:
            other = "set `kind: absolute` if it is b_ell" if beam is None else "name the modes in `columns`"
            raise InputError(
                f"{path}: {table.mention(modes[sizes.argmax()])} would be an error of {sizes.max():.0%} of the beam. "
                f"Give fractions, not per cent, on the scale that `kind` says, or {other}."
            )
        if not values.any():
            doubt(f"{path}: the error modes are all zero up to lmax. Check the file and `columns`.")
        wanted = np.arange(lmax + 1)
        return np.array([np.interp(wanted, ell[rows], each) for each in values]) * (wanted >= 2)

    return from_table(path, lambda key: key in ELL_NAMES or is_beam(key) or _MODE.fullmatch(key), hdu, interpret)


def _columns(table: Table, kind: str, columns: Sequence[int | str] | None) -> tuple[int, int | None, list[int]]:
    """Those of ell, of b_ell if the modes are absolute, and of the modes."""
    x = next((i for i, key in enumerate(table.keys) if key in ELL_NAMES), 0)
    given = [column_index(table.path, table.names, column, "columns") for column in columns or ()]
    rest = [i for i in range(len(table.names)) if i != x and i not in given and (i > x or table.keys[i])]
    beam = next((i for i in rest if is_beam(table.keys[i])), None)
    if beam is None and kind == "absolute":
        beam = next((i for i in rest if not _MODE.fullmatch(table.keys[i])), None)
    modes = given or [i for i in rest if i != beam and (_MODE.fullmatch(table.keys[i]) or not table.is_text(i))]
    if not modes or x in modes or len(set(modes)) < len(modes) or (beam is None and kind == "absolute"):
        raise InputError(
            f"{table.path} has the columns {listing(table.names)}, but needs ell, b_ell and one for each error mode. "
            "Check `columns`, or set `kind: relative` if it has ell and then δb/b."
        )
    return x, beam if kind == "absolute" else None, modes


def _require_beam(table: Table, column: int, ell: NDArray, bl: NDArray) -> None:
    """A first mode must not pass for the beam."""
    if bl.min() <= 0:
        fault = f"is not positive at ell {ell[np.argmax(bl <= 0)]}"
    elif bl.max() > 2 * bl[0]:
        fault = f"rises to {bl.max() / bl[0]:.3g} times its first value"
    else:
        return
    raise InputError(
        f"{table.path}: {table.mention(column)} is read as b_ell, but {fault}. Lower lmax if the beam ends there, or "
        "set `kind: relative` if the table has ell and then δb/b."
    )
