"""A detector's noise spectrum, from a table of frequency and power or amplitude."""

import re
import unicodedata
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.column_names import Vocabulary, plain, words
from cmbmaster.formats.doubts import agreed, doubt
from cmbmaster.formats.tables import Table, first_true, from_table, listing
from cmbmaster.formats.units import doubt_thermodynamic, file_units, is_stated

_FREQUENCY = re.compile(r"(f|nu|freqs?|frequency|frequencies)(in)?(?P<unit>[mk]?hz)?")
_LEVEL = re.compile(r"(noise)?(psd|asd|net|power|amplitude|noise).*")
_HERTZ = {"": 1.0, "hz": 1.0, "1s": 1.0, "s1": 1.0, "mhz": 1e-3, "khz": 1e3}
_KELVIN = re.compile(r"(?<![a-zμ])((?:u|μ|mu|micro|m|n)?k(?:_?(?:cmb|rj))?)(?:\)?(?:\^|\*\*)?(2))?(?![a-qt-z])")

_PER_TIME = re.compile(r"(one|two|single|double)[ _-]?sided|sqrt|root|rt|hz|sec(ond)?s?|cmb|(?<![a-z])s(?![a-z])")
_SUGGESTS = {"psd": {"psd", "power", "variance"}, "asd": {"asd", "amplitude", "net", "rms"}}
_NOT_FREQUENCY = {"omega", "ω", "period", "time", "ell", "wavelength", "ghz", "log", "ln", "logf"}

NOISE_VOCABULARY = Vocabulary(
    is_axis=_FREQUENCY.fullmatch,
    is_value=_LEVEL.fullmatch,
    is_related=lambda key: key in _NOT_FREQUENCY or key in _HERTZ,
)


def read_noise_table(
    path: str | Path, *, quantity: Literal["psd", "asd"], units: str | None = "uK", hdu: int | str | None = None
) -> tuple[NDArray, NDArray]:
    """Ascending frequencies (n,) in Hz, and the noise power (n,) in µK² s, which is NET² for white noise.

    A file that calls itself one-sided has twice that power; one headed "per Hz" must say which it is. 0 Hz is dropped.

    Parameters
    ----------
    path
        A text or FITS table.
    quantity
        What the file holds: that power (psd) in `units`² s, or its square root (asd) in `units` √s.
    units
        A unit of temperature. It must agree with the header's, if there is one.
    hdu
        The FITS table, by number or EXTNAME.
    """
    if quantity not in ("psd", "asd"):
        raise InputError(f"{path}: `quantity` is {quantity!r}. Use psd for a power or asd for its square root.")
    return from_table(path, NOISE_VOCABULARY, hdu, partial(noise_in, quantity=quantity, units=units))


def one_sided_by_comment(path: str | Path, *, quantity: str, hdu: int | str | None) -> bool:
    """Whether the comments of the table that `read_noise_table` finds, and not its heading, call it one-sided."""

    def interpret(table: Table) -> bool:
        label = table.label(_noise_columns(table, quantity)[1]).lower()
        return _sides(table, label) == 2 and "sided" not in label

    return from_table(path, NOISE_VOCABULARY, hdu, interpret)


def noise_in(table: Table, *, quantity: str, units: str | None) -> tuple[NDArray, NDArray]:
    """The frequencies and the noise power in a `table`, as `read_noise_table` describes them and its parameters."""
    path = table.path
    x, y = _noise_columns(table, quantity)
    label = table.label(y).lower()
    if not units and not _KELVIN.search(label):
        label = f"{label} {unicodedata.normalize('NFKC', table.common_unit).lower()}"
    factor = _microkelvin(path, label, quantity, units)
    frequency, level = table.pair(x, y)
    frequency = frequency * _hertz(table, x)
    _check_heading(table, y, quantity)
    _doubt_notes(table, label, quantity, factor)

    row = first_true((frequency < 0) | ((level <= 0) & (frequency > 0)))
    if row is not None:
        raise InputError(
            f"{table.place(row)}: the noise is {level[row]:g} at {frequency[row]:g} Hz. "
            "Both must be positive: give linear values, not logarithms."
        )
    order = np.argsort(frequency)[np.count_nonzero(frequency == 0) :]
    if order.size < 2 or np.any(np.diff(frequency[order]) == 0):
        raise InputError(f"{path} needs two or more frequencies, each once. Check the order of its columns.")
    exponent = 1 if quantity == "psd" else 2
    power = factor**2 * level[order] ** exponent
    return frequency[order], power / _sides(table, label)


def _noise_columns(table: Table, quantity: str) -> tuple[int, int]:
    """The columns of the frequency and of the noise. Of several for the noise, the one named as `quantity`."""
    frequency = table.first_named(_FREQUENCY.fullmatch) or 0
    others = [i for i in range(len(table.keys)) if i != frequency]
    named = [i for i in others if _LEVEL.fullmatch(table.keys[i])]
    named_as_quantity = [i for i in named if quantity in table.keys[i]]
    for candidates in (others, named_as_quantity, named):
        if len(candidates) == 1:
            return frequency, candidates[0]
    raise InputError(
        f"{table.path} has the columns {listing(table.names)}. Keep two, frequency in Hz and then the "
        f"noise, or head them `frequency` and `{quantity}`."
    )


def _hertz(table: Table, column: int) -> float:
    """The factor that turns the `column` of frequencies into Hz."""
    match = _FREQUENCY.fullmatch(table.keys[column])
    unit = plain(table.units[column])
    if not unit and match:
        unit = match["unit"] or ""
    if not unit and table.common_unit in ("mHz", "kHz"):
        unit = table.common_unit.lower()
    if unit not in _HERTZ or "MHz" in table.label(column):
        raise InputError(f"{table.path}: the frequencies are in {table.label(column)!r}. Give them in Hz.")
    names_another = words(table.names[column]) & (_NOT_FREQUENCY | {"mhz", "khz"})
    if not match and (names_another or _LEVEL.fullmatch(table.keys[column])):
        doubt(f"{table.path}: {table.mention(column)} is read as a frequency in Hz. Check the `file`'s columns.")
    return _HERTZ[unit]


def _microkelvin(path: str | Path, label: str, quantity: str, units: str | None) -> float:
    """The factor to µK, once the noise's heading, `label`, is found to agree with `quantity` and `units`."""
    named, kelvin = re.search(r"[pa]sd", label), _KELVIN.search(label)
    if units and quantity == "psd":
        units = re.sub(r"(\^|\*\*)?[2²]$", "", units)
    factor = file_units(path, kelvin[1] if kelvin else None, units)[1]
    if named:
        agreed(path, "quantity", named[0], quantity)
    if kelvin:
        agreed(path, "quantity", _quantity_of(kelvin), quantity)
    return factor


def _quantity_of(kelvin: re.Match[str]) -> str:
    """psd for a squared unit of temperature that _KELVIN has found, and otherwise asd."""
    return "psd" if kelvin[2] else "asd"


def _check_heading(table: Table, column: int, quantity: str) -> None:
    """Hold the heading of the noise's `column` against the `quantity`, in all but its unit of temperature."""
    where, unit = f"{table.path}: {table.mention(column)}", table.units[column].lower()
    label = table.label(column).lower()
    of_the_noise = unit or words(label) & (_SUGGESTS["psd"] | _SUGGESTS["asd"] | {"noise"})
    logarithm = of_the_noise and words(label) & {"log", "ln", "db"}
    if logarithm or re.match(r"\s*(10\s*(\^|\*\*|-)|[\d.]+e[-+]?\d)", unit):
        raise InputError(f"{where} is a logarithm, or has a factor in its unit. Give plain values in `units`.")
    rest = _PER_TIME.sub("", _KELVIN.sub("", unicodedata.normalize("NFKC", unit)))
    if is_stated(unit) and re.search(r"[^\W\d_]", rest):
        doubt(f"{where} has a unit that is not understood. It is read as `units` and seconds; check them.")
    other = "asd" if quantity == "psd" else "psd"
    if words(label) & _SUGGESTS[other] and not words(label) & _SUGGESTS[quantity] and "2" not in label:
        doubt(f"{where} is read as `quantity: {quantity}`, but its name suggests {other}. Check it.")


def _doubt_notes(table: Table, label: str, quantity: str, factor: float) -> None:
    """Point out comments that speak against the `quantity`, or the `factor` to µK. `label` is the noise's heading."""
    notes = unicodedata.normalize("NFKC", table.notes).lower()
    doubt_thermodynamic(table.path, notes)
    if _KELVIN.search(label):
        return
    said = set(re.findall(r"\b[pa]sd\b", notes))
    # Only a temperature that is followed by Hz or s is a unit of noise.
    kelvins = [found for found in _KELVIN.finditer(notes) if re.match(r".{0,9}(hz|s\b)", notes[found.end() :])]
    said |= set(map(_quantity_of, kelvins))
    if said and quantity not in said:
        doubt(f"{table.path} is read as `quantity: {quantity}`, but its comments suggest {said.pop()}. Check it.")
    names = [found[1] for found in kelvins if "rj" not in found[1]]
    if names and factor not in (file_units(table.path, name, None)[1] for name in names):
        doubt(f"{table.path}: its comments give the noise in other units than `units` does. Check it.")
    if kelvins and "sided" not in f"{label} {notes}" and "hz" in notes[kelvins[0].end() :][:11]:
        doubt(f"{table.path} gives the noise per Hz, and is read as two-sided. Add `# one-sided` or `# two-sided`.")


def _sides(table: Table, label: str) -> int:
    """What to divide the power by: 2 for a one-sided density, which holds that of the negative frequencies too."""
    stated = set(re.findall(r"(one|single|two|double)[ _-]?sided", f"{label} {table.notes.lower()}"))
    one, two = bool(stated & {"one", "single"}), bool(stated & {"two", "double"})
    if one == two and (one or "hz" in label):
        raise InputError(
            f"{table.path} gives the noise per Hz, which is 2 NET² if one-sided (as from scipy.signal.welch) "
            "and NET² if two-sided. Say which in a first line, `# one-sided` or `# two-sided`."
        )
    return 2 if one else 1
