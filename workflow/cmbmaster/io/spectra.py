"""Angular power spectra from CAMB, CLASS, CosmoMC, HEALPix and plain tables."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from cmbmaster.arrays import Array
from cmbmaster.errors import InputError
from cmbmaster.io.columns import ELL_NAMES, Table, listing, multipoles, plain, read_table
from cmbmaster.io.metadata import required
from cmbmaster.io.units import DIMENSIONLESS, file_units, is_stated

Quantity = Literal["Dl", "Cl"]

_SPECTRA = ("TT", "EE", "BB", "TE", "TB", "EB")
_HEALPIX = dict(zip(("temperature", "gradient", "curl", "gt", "ct", "cg"), _SPECTRA, strict=True))
_UNIT = r"(?:u|μ|mu|micro|m)?k(?:cmb)?2"
_NAME = re.compile(rf"(?P<before>[cdn](?:ell|l)?s?)?(?P<pair>[teb]x?[teb])?(?P<after>[cd](?:ell|l))?(?P<unit>{_UNIT})?")
_UNIT_IN_PROSE = re.compile(r"(?<![a-zμ])[(\[]?(?:u|μ|mu ?|micro-?|m)?K(?:_?(?i:cmb))?[)\]]?(?:\^|\*\*)?2\b")
_DL_IN_PROSE = re.compile(r"\bD_?(?:l|ell)\b|(?:l|ell) ?\*? ?\((?:l|ell) ?\+ ?1\).*2 ?\*? ?(?:pi|π)", re.IGNORECASE)
_QUALIFIED = re.compile(r"\b(not?|without|raw|divid\w*|multipl[yi]\w*|conver\w*|from D\w*|get|remov\w*)\b", re.I)
_CLASS_TITLE = re.compile(r"\[l\(l\+1\)/2pi\] C_l's")


def _role(key: str) -> str | None:
    """ell, or the spectrum that a plain column name stands for."""
    if key in ELL_NAMES:
        return "ell"
    match = _NAME.fullmatch(key)
    if match and match["pair"]:
        return "".join(sorted(match["pair"].replace("x", "").upper(), key="TEB".index))
    return _HEALPIX.get(key)


def _is_power(key: str) -> bool:
    """True for names such as Dl, which do not say which spectrum they are."""
    match = _NAME.fullmatch(key)
    return bool(match and match["before"] and not match["pair"])


def _declared_roles(table: Table, columns: Sequence[str]) -> list[str | None]:
    roles = [_role(plain(name)) for name in columns]
    found = [role for role in roles if role]
    if len(columns) > len(table.names) or len(set(found)) < len(found) or not set(found) - {"ell"}:
        raise InputError(
            f"{table.path} has {len(table.names)} columns, and `columns` is {list(columns)}. List them in "
            f"order, each once, from ell, {', '.join(_SPECTRA)}; any other name skips a column."
        )
    for name, role, declared in zip(table.names, roles, columns, strict=False):
        if role and _role(plain(name)) not in (None, role):
            raise InputError(
                f"{table.path}: `columns` has {declared} where the file's header has {name}. "
                "Remove `columns` if the header is right, or correct the header."
            )
    return roles


def _layout(table: Table, columns: Sequence[str] | None) -> dict[str, int]:
    """The column of ell, if there is one, and of each spectrum."""
    keys = table.keys
    roles = [_role(key) for key in keys] if columns is None else _declared_roles(table, columns)
    layout: dict[str, int] = {}
    for i, role in enumerate(roles):
        mirrored = role in ("TE", "TB", "EB") and keys.count(keys[i]) == 1 and "x" in keys[i]  # CAMB's ExT
        if role and layout.setdefault(role, i) != i and not mirrored:
            raise InputError(
                f"{table.path} has two columns of {role}: {listing(table.names)}. Choose with `columns`, "
                "calling the other one skip."
            )
    if columns is not None:
        return layout
    if table.text and "ell" not in layout and len(keys) > 1 and roles[0] is None:
        layout["ell"] = 0
    if set(layout) == {"ell"}:
        after = layout["ell"] + 1
        if after < len(keys) and (len(keys) == 2 or _is_power(keys[after]) or not any(roles)):
            layout["TT"] = after
    if not set(layout) - {"ell"} or (table.text and "ell" not in layout):
        raise InputError(
            f"{table.path}: cannot tell which columns hold ell and the spectra among {listing(table.names)}. "
            "Name them in order, as in `columns: [ell, TT, EE, BB, TE]`; without ell, rows count from 0."
        )
    return layout


def _stated_quantity(table: Table, column: int) -> str | None:
    """From the column's name or the comments. Prose says C_l for either, so there only D_l counts."""
    notes = unicodedata.normalize("NFKC", table.notes)
    if _CLASS_TITLE.search(notes) or _DL_IN_PROSE.search(table.names[column]):
        return "Dl"
    if _DL_IN_PROSE.search(notes) and not _QUALIFIED.search(notes) and not any(map(_named_quantity, table.keys)):
        return "Dl"
    return _named_quantity(table.keys[column])


def _named_quantity(key: str) -> str | None:
    match = _NAME.fullmatch(key)
    letter = (match["before"] or match["after"] or " ")[0] if match else ""
    return {"c": "Cl", "d": "Dl"}.get(letter)


def _stated_units(table: Table, column: int) -> str | None:
    match = _NAME.fullmatch(table.keys[column])
    if match and match["unit"]:
        return match["unit"]
    if is_stated(table.units[column]):
        return table.units[column]
    notes = unicodedata.normalize("NFKC", table.notes)
    if _CLASS_TITLE.search(notes):  # its other comments are about other files
        notes = next(line for line in notes.split("\n") if _CLASS_TITLE.search(line))
        if DIMENSIONLESS in notes:
            return DIMENSIONLESS
    mentioned = {plain(unit) for unit in _UNIT_IN_PROSE.findall(notes)}
    return mentioned.pop() if len(mentioned) == 1 and not _QUALIFIED.search(notes) else None


def _every_multipole(table: Table, column: int) -> Array:
    ell = multipoles(table, column, "If that column is not ell, set `columns`.")
    if ell[0] > 2:
        raise InputError(f"{table.path} starts at ell {ell[0]}. Supply a spectrum that starts at 0, 1 or 2.")
    for row in np.flatnonzero(np.diff(ell) > 1)[:1]:
        raise InputError(
            f"{table.place(row + 1)}: ell jumps from {ell[row]} to {ell[row + 1]}. "
            "Supply every multipole, not bandpowers."
        )
    return ell


def _check_physical(path: str | Path, spectra: dict[str, Array]) -> None:
    """Auto-spectra are not negative and bound their cross-spectra, unless columns have been mixed up."""
    remedy = "Check the order of the columns against `columns` or the header."
    for name, cl in spectra.items():
        first, second = name[0] * 2, name[1] * 2
        if first == second:
            for ell in np.flatnonzero(cl < -1e-12 * np.abs(cl).max())[:1]:
                raise InputError(f"{path}: {name} is negative at ell {ell}. {remedy}")
            np.maximum(cl, 0, out=cl)
        elif first in spectra and second in spectra:
            for ell in np.flatnonzero(cl[2:] ** 2 > 1.001 * np.abs(spectra[first] * spectra[second])[2:])[:1]:
                raise InputError(f"{path}: {name}² exceeds {first} × {second} at ell {ell + 2}. {remedy}")


def read_theory(
    path: str | Path,
    *,
    quantity: Quantity | None = None,
    units: str | None = None,
    columns: Sequence[str] | None = None,
) -> dict[str, Array]:
    """C_ell in µK² from ell 0, for those of TT, EE, BB, TE, TB and EB that the file has.

    Multipoles below the file's first are zero.
    """
    if quantity not in (None, "Dl", "Cl"):
        raise InputError(f"{path}: `quantity` is {quantity!r}. Use Dl or Cl.")
    table = read_table(path, lambda key: _role(key) or _is_power(key))
    layout = _layout(table, columns)
    listed = _every_multipole(table, layout.pop("ell")) if "ell" in layout else None
    choices = "Dl for ell(ell+1)C_ell/2π, as CAMB and CosmoMC write by default, or Cl, as HEALPix does"
    spectra = {}
    for name, column in layout.items():
        values = table.numbers(column)
        ell = np.arange(values.size) if listed is None else listed
        if values.size < 2 or values.size != ell.size or np.all(np.diff(values) == 1):
            raise InputError(f"{path}: column {column} does not hold a {name} spectrum. Check `columns`.")
        if required(path, "quantity", _stated_quantity(table, column), quantity, choices) == "Dl":
            values = np.divide(2 * np.pi * values, ell * (ell + 1.0), out=np.zeros(ell.size), where=ell > 0)
        factor = file_units(path, _stated_units(table, column), units, power=2)[1]
        spectra[name] = np.concatenate([np.zeros(ell[0]), factor * values])
    _check_physical(path, spectra)
    return spectra
