"""A beam's error modes, from a table."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.beams import is_beam, widest_gap
from cmbmaster.formats.column_names import ELL_NAMES, Vocabulary
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.tables import Table, column_index, from_table, listing, multipoles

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

    Parameters
    ----------
    path
        The file.
    lmax
        The highest ell that is needed.
    kind
        `absolute` has ell, b_ell, and the modes on the scale of b_ell. `relative` has ell and δb/b.
    columns
        The columns of the modes, by name or by number from 0. By default all the rest.
    hdu
        The FITS table, by number or EXTNAME.
    """
    interpret = partial(modes_in, lmax=lmax, kind=kind, columns=columns)
    return from_table(path, mode_vocabulary(columns), hdu, interpret)


def mode_vocabulary(columns: Sequence[int | str] | None) -> Vocabulary:
    """The names of the columns in a table of error modes, of which the config may choose some `columns`."""
    return Vocabulary(
        is_axis=lambda key: key in ELL_NAMES,
        is_value=lambda key: is_beam(key) or _MODE.fullmatch(key),
        keys="`columns`",
        chosen=columns or (),
    )


def modes_in(table: Table, *, lmax: int, kind: str, columns: Sequence[int | str] | None) -> NDArray:
    """δb/b (mode, lmax + 1) of each mode in a `table`. `read_beam_modes` describes the parameters."""
    path = table.path
    axis, beam, modes = _columns(table, kind, columns)
    ell = multipoles(table, axis, "The first column must be ell.")
    if ell[0] > 2 or ell[-1] < lmax:
        raise InputError(f"{path} runs from ell {ell[0]} to {ell[-1]}. Extend it to cover 2 to lmax = {lmax}.")
    rows = slice(np.searchsorted(ell, 2, "right") - 1, np.searchsorted(ell, lmax) + 1)
    ell = ell[rows]
    gap = np.diff(ell).max()
    if gap > widest_gap(lmax):
        raise InputError(f"{path} has gaps of {gap} in ell, too wide to interpolate. Supply more multipoles.")

    fractions = np.array([table.pair(axis, column)[1][rows] for column in modes])
    main_beam = slice(0, 1)  # the rows in which the beam is known to be above half its peak
    if beam is not None:
        bl = table.pair(axis, beam)[1][rows]
        _require_beam(table, beam, ell, bl)
        fractions = fractions / bl
        main_beam = slice(0, 1 + np.flatnonzero(bl > bl[0] / 2)[-1])

    sizes = np.abs(fractions[:, main_beam]).max(axis=1)
    if sizes.max() > LARGEST_ERROR:
        other = "set `kind: absolute` if it is b_ell" if beam is None else "name the modes in `columns`"
        raise InputError(
            f"{path}: {table.mention(modes[sizes.argmax()])} would be an error of {sizes.max():.0%} of the beam. "
            f"Give fractions, not per cent, on the scale that `kind` says, or {other}."
        )
    if not fractions.any():
        doubt(f"{path}: the error modes are all zero up to lmax. Check the file and `columns`.")
    wanted = np.arange(lmax + 1)
    return np.array([np.interp(wanted, ell, mode) for mode in fractions]) * (wanted >= 2)


def _columns(table: Table, kind: str, columns: Sequence[int | str] | None) -> tuple[int, int | None, list[int]]:
    """The column of ell, that of b_ell if the modes are absolute, and those of the modes."""
    keys, is_absolute = table.keys, kind == "absolute"
    axis = table.first_named(lambda key: key in ELL_NAMES) or 0
    given = [column_index(table.path, table.names, column, "columns") for column in columns or ()]
    # A column with no name before ell only numbers the rows.
    rest = [i for i in range(len(keys)) if i != axis and i not in given and (i > axis or keys[i])]

    beam = next((i for i in rest if is_beam(keys[i])), None)
    if beam is None and is_absolute:
        beam = next((i for i in rest if not _MODE.fullmatch(keys[i])), None)
    modes = given or [i for i in rest if i != beam and (_MODE.fullmatch(keys[i]) or not table.holds_words(i))]
    if not modes or axis in modes or len(set(modes)) < len(modes) or (beam is None and is_absolute):
        raise InputError(
            f"{table.path} has the columns {listing(table.names)}, but needs ell, b_ell and one for each error mode. "
            "Check `columns`, or set `kind: relative` if it has ell and then δb/b."
        )
    return axis, beam if is_absolute else None, modes


def _require_beam(table: Table, column: int, ell: NDArray, bl: NDArray) -> None:
    """Refuse a `column` whose values `bl` at `ell` are unlike a beam, so that a first mode cannot pass for one."""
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
