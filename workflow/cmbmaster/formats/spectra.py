"""Angular power spectra from CAMB, CLASS, CosmoMC, HEALPix and plain tables."""

import re
import unicodedata
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.column_names import ELL_NAMES, Vocabulary, plain, words
from cmbmaster.formats.doubts import doubt, required
from cmbmaster.formats.tables import Table, first_multipole, first_true, from_table, listing, look_alikes, multipoles
from cmbmaster.formats.units import DIMENSIONLESS, doubt_thermodynamic, file_units, is_stated

Quantity = Literal["Dl", "Cl"]

_SCATTER_WIDTH = 25  # multipoles on each side, over which the scatter of a measured spectrum averages out
_MIX_UP = "Check the order of the columns against `columns` or the header."
_HEALPY_ORDER = (
    "healpy.write_cl heads its last two columns as TB and EB, though healpy.anafast returns EB before TB. Set "
    "`columns: [TT, EE, BB, TE, EB, TB]` if they are in healpy's order, or `columns: [TT, EE, BB, TE, TB, EB]`."
)

_SPECTRA = ("TT", "EE", "BB", "TE", "TB", "EB")
_HEALPIX = dict(zip(("temperature", "gradient", "curl", "gt", "ct", "cg"), _SPECTRA, strict=True))
_UNSURE = ("ct", "cg")  # healpy.write_cl heads them TB and EB, but healpy.anafast returns EB and TB
_NOT_CMB = {"pp", "tp", "ep", "phi", "phiphi", "tphi", "ephi", "kk", "kappa", "dd", "yy", "pxp"}
_ERRORS = {"err", "error", "errors", "errup", "errdown", "sigma", "std", "ddl", "dcl", "variance", "uncertainty"}
_TRANSFORMED = re.compile(r"(?<![a-z])(sqrt|log|ln)(?![a-z])|√", re.IGNORECASE)
_WEIGHTED = re.compile(r"(?<![a-z_])(l|ell) ?(\^|\*\*|\*? ?\((l|ell) ?\+|[2-4] ?[*cd]|\*)", re.IGNORECASE)
_UNIT = r"(?:u|μ|mu|micro|m)?k(?:cmb)?2"
_NAME = re.compile(rf"(?P<before>[cdn](?:ell|l)?s?)?(?P<pair>[teb]x?[teb])?(?P<after>[cd](?:ell|l))?(?P<unit>{_UNIT})?")
_UNIT_IN_PROSE = re.compile(r"(?<![a-zμ])[(\[]?(?:u|μ|mu ?|micro-?|m)?K(?:_?(?i:cmb))?[)\]]?(?:\^|\*\*)?2\b")
_DL_IN_PROSE = re.compile(r"\bD_?(?:l|ell)\b|(?:l|ell) ?\*? ?\((?:l|ell) ?\+ ?1\).*2 ?\*? ?(?:pi|π)", re.IGNORECASE)
_QUALIFIED = re.compile(r"\b(not?|without|raw|divid\w*|multipl[yi]\w*|conver\w*|from D\w*|get|remov\w*)\b", re.I)
_CLASS_TITLE = re.compile(r"\[l\(l\+1\)/2pi\] C_l's")


def read_theory(
    path: str | Path,
    *,
    quantity: Quantity | None = None,
    units: str | None = None,
    columns: Sequence[str] | None = None,
    hdu: int | str | None = None,
) -> dict[str, NDArray]:
    """C_ell (last ell + 1,) in µK², for those of TT, EE, BB, TE, TB and EB that a text or FITS table has.

    Below the file's first multipole, ell 0 and 1 are zero, and the others have its first C_ell.

    Parameters
    ----------
    path
        The file.
    quantity
        What the file holds, if its header does not say. Dl is ell(ell+1)C_ell/2π.
    units
        The unit of the file's values, such as uK2, if its header has none.
    columns
        The columns' names in order: ell, spectra, or anything else to skip one. Without ell, rows count from 0.
    hdu
        The FITS table, by number or EXTNAME.
    """
    if quantity not in (None, "Dl", "Cl"):
        raise InputError(f"{path}: `quantity` is {quantity!r}. Use Dl or Cl.")
    interpret = partial(spectra_in, quantity=quantity, units=units, columns=columns)
    return from_table(path, spectrum_vocabulary(columns), hdu, interpret)


def starts_by_keyword(path: str | Path, *, columns: Sequence[str] | None, hdu: int | str | None) -> bool:
    """Whether the table that `read_theory` finds lists no ell, and its header puts its first row above ell 0."""

    def interpret(table: Table) -> bool:
        layout = _find_layout(table, columns)
        return "ell" not in layout and first_multipole(table, min(layout.values())) > 0

    return from_table(path, spectrum_vocabulary(columns), hdu, interpret)


def spectrum_vocabulary(columns: Sequence[str] | None) -> Vocabulary:
    """The names of the columns in a table of spectra, to which the config may give roles as `columns`."""
    return Vocabulary(
        is_axis=lambda key: key in ELL_NAMES,
        is_value=lambda key: _role_of(key) in _SPECTRA or _is_power(key),
        is_related=lambda key: key in _NOT_CMB or key in _ERRORS,
        keys="`columns`",
        chosen=range(len(columns or ())),
    )


def spectra_in(
    table: Table, *, quantity: str | None, units: str | None, columns: Sequence[str] | None
) -> dict[str, NDArray]:
    """C_ell (last ell + 1,) in µK² of each spectrum in a `table`. `read_theory` describes the parameters."""
    path, layout = table.path, _find_layout(table, columns)
    used = {name: column for name, column in layout.items() if name != "ell"}
    if "ell" in layout:
        ell = _every_multipole(table, layout["ell"])
    else:
        first = min(used.values())
        ell = first_multipole(table, first) + np.arange(table.numbers(first).size)
    spectra = {name: _spectrum(table, column, name, ell, quantity, units) for name, column in used.items()}

    unsure = columns is None and _may_be_swapped(table) and not np.array_equal(spectra["TB"], spectra["EB"])
    _make_physical(path, spectra, _HEALPY_ORDER if unsure else _MIX_UP)
    if unsure:
        doubt(f"{path}: TB and EB are read as headed. {_HEALPY_ORDER}")
    if columns is None:
        _doubt_layout(table, layout)
    else:
        _doubt_declared(path, columns, quantity)
    doubt_thermodynamic(path, " ".join([table.notes, *map(table.label, used.values())]))

    if ell[0] > 2:
        doubt(
            f"{path} starts at ell {ell[0]}, and C_ell from ell 2 up to there is taken to be its first value. "
            f"Start the `binnings` well above {ell[0]}, or extend the `file` down to ell 2."
        )
        for cl in spectra.values():
            cl[2 : ell[0]] = cl[ell[0]]
    return spectra


def _spectrum(table: Table, column: int, name: str, ell: NDArray, quantity: str | None, units: str | None) -> NDArray:
    """C_ell in µK² from ell 0, of the `column` that holds the spectrum `name` at `ell` (rows,)."""
    values = table.numbers(column)
    if values.size < 2 or values.size != ell.size or np.all(np.diff(values) == 1):
        raise InputError(f"{table.path}: column {column} does not hold a {name} spectrum. Check `columns`.")
    choices = "Dl for ell(ell+1)C_ell/2π, as CAMB and CosmoMC write by default, or Cl, as HEALPix does"
    held = required(table.path, "quantity", _stated_quantity(table, column), quantity, choices)
    _check_heading(table, column, name, held)
    if held == "Dl":
        values = np.divide(2 * np.pi * values, ell * (ell + 1.0), out=np.zeros(ell.size), where=ell > 0)
    return np.concatenate([np.zeros(ell[0]), _microkelvin2(table, column, units) * values])


def _microkelvin2(table: Table, column: int, units: str | None) -> float:
    """The factor that turns a column into µK², given the config's `units`.

    A unit of the whole file counts for less than the config's, as it may have been copied from a map's header.
    """
    stated = _stated_units(table, column)
    keyword = next((str(table.keywords[key]) for key in ("BUNIT", "UNITS", "UNIT") if key in table.keywords), None)
    in_file = stated
    if not stated and not units:
        in_file = keyword or table.common_unit
    unit, factor = file_units(table.path, in_file, units, power=2)
    signs = [str(keyword)] if is_stated(keyword) else _units_in_prose(table)
    if not stated and signs and not any(_is_unit(sign, unit) for sign in signs):
        doubt(f"{table.path}: its header speaks of the unit {signs[0]!r}, but it is read as `units: {units}`.")
    return factor


def _is_unit(text: str, unit: str) -> bool:
    """Whether `text` spells the squared `unit`, which is named as `file_units` names it."""
    try:
        return file_units("", text, None, power=2)[0] == unit
    except InputError:
        return False


def _every_multipole(table: Table, column: int) -> NDArray:
    """The `column` of ell as integers (rows,), which must leave out no multipole."""
    remedy = "If that column is not ell, set `columns`."
    steps = np.diff(table.numbers(column))
    if steps.size and steps.min() > 1.5:
        remedy = f"These look like bandpowers: supply every multipole. {remedy}"
    ell = multipoles(table, column, remedy)
    row = first_true(np.diff(ell) > 1)
    if row is not None:
        raise InputError(
            f"{table.place(row + 1)}: ell jumps from {ell[row]} to {ell[row + 1]}. "
            "Supply every multipole, not bandpowers."
        )
    if ell[0] > ell.size:
        raise InputError(f"{table.path} starts at ell {ell[0]}, so most of it is missing. Extend it down to ell 2.")
    return ell


def _make_physical(path: str | Path, spectra: dict[str, NDArray], remedy: str) -> None:
    """Clip, in place, the scatter that makes auto-spectra negative or cross-spectra larger than those allow.

    What is more than scatter is refused as a mix-up of columns, with the `remedy` if it is in TB or EB.
    """
    measured = set()
    for name, cl in spectra.items():
        if name[0] == name[1] and _lift_negatives(path, name, cl):
            measured.add(name)
    for name, cl in spectra.items():
        first, second = name[0] * 2, name[1] * 2
        if first == second or first not in spectra or second not in spectra:
            continue
        bound = np.sqrt(spectra[first] * spectra[second])
        beyond = 2 + np.flatnonzero(cl[2:] ** 2 > 1.001 * bound[2:] ** 2)
        if beyond.size and not measured & {first, second}:
            advice = remedy if "B" in name else _MIX_UP
            raise InputError(f"{path}: {name}² exceeds {first} × {second} at ell {beyond[0]}. {advice}")
        if beyond.size:
            cl[beyond] = np.sign(cl[beyond]) * bound[beyond]
            doubt(f"{path}: {name} is cut to √({first} × {second}) at {beyond.size} multipoles. Give a smooth `file`.")


def _lift_negatives(path: str | Path, name: str, cl: NDArray) -> bool:
    """Raise the negative values of the auto-spectrum `cl` in place, and tell whether it had any beyond rounding.

    Such values are scatter only if their neighbours outweigh them. Zero would not do in their place: skies with no
    power at a multipole cannot measure the response there.
    """
    negative = np.flatnonzero(cl < -1e-12 * np.abs(cl).max())
    weight, floor = (np.arange(cl.size) + 1.0) ** 2, np.zeros(cl.size)
    for ell in negative[negative >= 2]:
        near = slice(max(ell - _SCATTER_WIDTH, 2), ell + _SCATTER_WIDTH + 1)
        mean = np.mean(cl[near] * weight[near])
        if mean <= 0:
            raise InputError(
                f"{path}: {name} is negative at ell {ell}, and on average around it. If the column is a "
                "cross-spectrum, correct `columns` or the header; if it is a noisy measurement, give a smooth model."
            )
        floor[near] = mean / weight[near] / 4
    if negative.size:
        doubt(
            f"{path}: {name} is negative at {negative.size} of its multipoles, the first being ell {negative[0]}, "
            "as a measured spectrum can be. There and nearby, values are raised to a quarter of the local mean if "
            "they are below that. A smooth model would be a better `file`."
        )
    np.maximum(cl, floor, out=cl)
    return bool(negative.size)


def _role_of(key: str) -> str | None:
    """What a `plain` column name stands for: ell, a spectrum such as TE, or None."""
    if key in ELL_NAMES:
        return "ell"
    match = _NAME.fullmatch(key)
    if match and match["pair"]:
        return "".join(sorted(match["pair"].replace("x", "").upper(), key="TEB".index))
    return _HEALPIX.get(key)


def _is_power(key: str) -> bool:
    """Whether a `plain` column name is one such as Dl, which does not say which spectrum it is."""
    match = _NAME.fullmatch(key)
    return bool(match and match["before"] and not match["pair"])


def _declared_roles(table: Table, columns: Sequence[str]) -> list[str | None]:
    """The role that the config's `columns` give to each column, once it is found to agree with the header."""
    roles = [_role_of(plain(name)) for name in columns]
    found = [role for role in roles if role]
    if len(columns) > len(table.names) or len(set(found)) < len(found) or not set(found) - {"ell"}:
        raise InputError(
            f"{table.path} has {len(table.names)} columns, and `columns` is {list(columns)}. List them in "
            f"order, each once, from ell, {', '.join(_SPECTRA)}; any other name skips a column."
        )
    for name, role, declared in zip(table.names, roles, columns, strict=False):
        may_be_either = plain(name) in _UNSURE and role in ("TB", "EB")
        if table.is_headed and role and _role_of(plain(name)) not in (None, role) and not may_be_either:
            raise InputError(
                f"{table.path}: `columns` has {declared} where the file's header has {name}. "
                "Remove `columns` if the header is right, or correct the header."
            )
    return roles


def _find_layout(table: Table, columns: Sequence[str] | None) -> dict[str, int]:
    """The column of ell, if there is one, and of each spectrum."""
    keys = table.keys
    roles = [_role_of(key) for key in keys] if columns is None else _declared_roles(table, columns)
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
    if table.from_text and "ell" not in layout and len(keys) > 1 and roles[0] is None:
        layout["ell"] = 0
    if set(layout) == {"ell"}:
        after = layout["ell"] + 1
        if after < len(keys) and (len(keys) == 2 or _is_power(keys[after]) or not any(roles)):
            layout["TT"] = after
    if not set(layout) - {"ell"} or (table.from_text and "ell" not in layout):
        raise InputError(
            f"{table.path}: cannot tell which columns hold ell and the spectra among {listing(table.names)}. "
            "Name them in order, as in `columns: [ell, TT, EE, BB, TE]`; without ell, rows count from 0."
        )
    return layout


def _prose(table: Table) -> str:
    """The comments that may settle a table's quantity and units. Those of a FITS header only raise doubts."""
    return unicodedata.normalize("NFKC", table.notes) if table.from_text else ""


def _stated_quantity(table: Table, column: int) -> str | None:
    """Dl or Cl, if a column's name or the comments tell. Prose says C_l for either, so there only D_l counts."""
    notes = _prose(table)
    if _CLASS_TITLE.search(notes) or _DL_IN_PROSE.search(table.names[column]):
        return "Dl"
    if _DL_IN_PROSE.search(notes) and not _QUALIFIED.search(notes) and not any(map(_named_quantity, table.keys)):
        return "Dl"
    return _named_quantity(table.keys[column])


def _named_quantity(key: str) -> str | None:
    """Dl or Cl, if a `plain` column name such as dltt or ttcl has either."""
    match = _NAME.fullmatch(key)
    if not match:
        return None
    quantity = match["before"] or match["after"] or ""
    return {"c": "Cl", "d": "Dl"}.get(quantity[:1])


def _stated_units(table: Table, column: int) -> str | None:
    """The unit in a column's heading, or else the only one that the comments give without a qualification."""
    match = _NAME.fullmatch(table.keys[column])
    if match and match["unit"]:
        return match["unit"]
    if is_stated(table.units[column]):
        return table.units[column]
    notes = _prose(table)
    if _CLASS_TITLE.search(notes):  # its other comments are about other files
        notes = next(line for line in notes.split("\n") if _CLASS_TITLE.search(line))
        if DIMENSIONLESS in notes:
            return DIMENSIONLESS
    mentioned = {plain(unit) for unit in _UNIT_IN_PROSE.findall(notes)}
    return mentioned.pop() if len(mentioned) == 1 and not _QUALIFIED.search(notes) else None


def _units_in_prose(table: Table) -> list[str]:
    """All the units that the comments speak of, whatever they say of them."""
    notes = unicodedata.normalize("NFKC", table.notes)
    units = _UNIT_IN_PROSE.findall(notes)
    if DIMENSIONLESS in notes.lower():
        units.append(DIMENSIONLESS)
    return units


def _mentioned(text: str) -> set[str]:
    """The spectra that a name such as BB_lensed speaks of."""
    roles = (_role_of(word) for word in words(text) if word not in ("be", "bet"))
    return {role for role in roles if role in _SPECTRA}


def _may_be_swapped(table: Table) -> bool:
    """Whether TB and EB bear HEALPix's names in a file that healpy may have written."""
    creator = str(table.keywords.get("CREATOR", "healpy")).lower()
    return set(_UNSURE) <= set(table.keys) and "healpy" in creator


def _check_heading(table: Table, column: int, spectrum: str, quantity: str) -> None:
    """Hold the heading of a `column` against the `spectrum` and the `quantity` that it is read as."""
    label, where = table.label(column), f"{table.path}: {table.mention(column)}"
    if _TRANSFORMED.search(table.names[column]):
        message = f"{where} is headed as a root or a logarithm. Give Cl or Dl itself, and check `columns`."
        if any(_role_of(word) in _SPECTRA or _is_power(word) for word in words(label)):
            raise InputError(message)
        doubt(message)
    if _WEIGHTED.search(table.names[column]) and not _DL_IN_PROSE.search(label):
        doubt(f"{where} is read as {quantity}, but is weighted otherwise. Check `quantity`: Dl is ell(ell+1)Cl/2π.")

    name, mentioned = words(table.names[column]), _mentioned(table.names[column])
    names_another = name & (_NOT_CMB | _ERRORS) or (mentioned and spectrum not in mentioned)
    if names_another and not _role_of(table.keys[column]):
        doubt(f"{where} is read as {spectrum}, which its name does not suggest. Check `columns`.")

    if quantity == "Dl":
        other = "Cl"
        is_healpix = not table.from_text and table.keys[column] == "temperature"
        suggests_other = is_healpix or bool(name & {"cl", "cls", "cell", "nl", "nell"})
    else:
        other = "Dl"
        in_header = not table.from_text and bool(_DL_IN_PROSE.search(table.notes))
        suggests_other = in_header or bool(name & {"dl", "dls", "dell"})
    if suggests_other and not _stated_quantity(table, column):
        doubt(f"{where} is read as {quantity}, but the header suggests {other}. Check `quantity`.")


def _doubt_declared(path: str | Path, columns: Sequence[str], quantity: str | None) -> None:
    """Point out names in the config's `columns` that do not do what they seem to say."""
    for name in columns:
        if quantity and _role_of(plain(name)) and _named_quantity(plain(name)) not in (None, quantity):
            doubt(f"{path}: `columns` has {name}, but the values are read as `quantity: {quantity}`. Correct one.")
        if not _role_of(plain(name)) and _mentioned(name) and not words(name) & {"skip", *_ERRORS}:
            doubt(f"{path}: {name} in `columns` skips its column. To read it, write just {min(_mentioned(name))}.")


def _doubt_layout(table: Table, layout: dict[str, int]) -> None:
    """Point out what was assumed, or left out, for want of `columns`."""
    unused = [i for i in range(len(table.names)) if i not in layout.values()]
    for i in unused:
        lost = _mentioned(table.names[i]) - set(layout)
        if lost and not words(table.names[i]) & _ERRORS:
            doubt(f"{table.path}: {table.mention(i)} is not read, so there is no {min(lost)}. Set `columns`.")
    if "TT" not in layout or _role_of(table.keys[layout["TT"]]) or _mentioned(table.names[layout["TT"]]):
        return

    where = f"{table.path}: {table.mention(layout['TT'])} is read as TT"
    about = set(re.findall(rf"(?<![A-Z])({'|'.join(_SPECTRA)})", f"{table.notes} {Path(table.path).name}"))
    if about and "TT" not in about:
        doubt(f"{where}, but the file speaks only of {', '.join(sorted(about))}. Set `columns` to say what it is.")
        return
    named = table.columns_named(_is_power)
    if named and layout["TT"] not in named:
        doubt(f"{where}, but {table.mention(named[0])} is named as a spectrum. Set `columns` to say which is meant.")
        return
    rivals = look_alikes(table, layout["TT"], [i for i in unused if not words(table.names[i]) & _ERRORS])
    if rivals:
        doubt(f"{where}, but {table.mention(rivals[0])} is much like it. Set `columns` to say which is meant.")
