"""Bandpasses: a map's transmission as a function of frequency."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.column_names import Vocabulary, words
from cmbmaster.formats.doubts import agreed, doubt
from cmbmaster.formats.tables import Table, column_index, first_true, from_table, listing

GIGAHERTZ = {"Hz": 1e-9, "MHz": 1e-3, "GHz": 1.0, "THz": 1e3, "1/cm": 29.9792458}
LOWEST_GHZ, HIGHEST_GHZ = 1.0, 5000.0  # for the centre of a band
_FREQUENCY = re.compile(r"(nu|ν|f|freq(uency|uencies|s)?|wavenumber)([mgt]?hz|cm1)?|[mgt]?hz")
_TRANSMISSION = re.compile(r"trans(mission|mittance)?|band(pass)?|passband|bp|response|tau|t|weights?|gain")


@dataclass(frozen=True, eq=False)
class Passband:
    """The `transmission` (n,) for a source that is flat in intensity, at increasing `frequency_ghz` (n,)."""

    frequency_ghz: NDArray
    transmission: NDArray

    @classmethod
    def at(cls, frequency_ghz: float) -> Self:
        """The band of one frequency, with an empty point on each side, because its users integrate over it."""
        return cls(frequency_ghz * np.array([0.999, 1, 1.001]), np.array([0.0, 1, 0]))

    @property
    def centre_ghz(self) -> float:
        """The mean frequency, weighted by the transmission."""
        return float(np.average(self.frequency_ghz, weights=self.transmission * np.gradient(self.frequency_ghz)))


def read_bandpass(
    path: str | Path,
    *,
    column: int | str | None = None,
    hdu: int | str | None = None,
    frequency_units: str | None = None,
    response_to: Literal["intensity", "rayleigh_jeans"] = "intensity",
) -> Passband:
    """The bandpass in a text or FITS table, scaled to a peak of 1. Rows at frequency 0 are left out.

    Parameters
    ----------
    path
        The file.
    column
        The column of the transmission, by name or by number from 0.
    hdu
        The FITS table, by number or EXTNAME.
    frequency_units
        A key of GIGAHERTZ. It must agree with the heading's unit, and is GHz by default.
    response_to
        The source that the band was measured with. A Rayleigh-Jeans one grows as ν², which is divided out.
    """
    interpret = partial(bandpass_in, column=column, frequency_units=frequency_units, response_to=response_to)
    return from_table(path, bandpass_vocabulary(column), hdu, interpret)


def bandpass_vocabulary(column: int | str | None) -> Vocabulary:
    """The names of the columns of a bandpass, of which the config may choose a `column`."""
    return Vocabulary(
        is_axis=_FREQUENCY.fullmatch,
        is_value=_TRANSMISSION.fullmatch,
        is_related=lambda key: "wavelength" in key,
        keys="`column`",
        chosen=() if column is None else (column,),
    )


def bandpass_in(table: Table, *, column: int | str | None, frequency_units: str | None, response_to: str) -> Passband:
    """The bandpass in a `table`. `read_bandpass` describes the parameters."""
    path = table.path
    x, y = _columns(table, column)
    unit = agreed(path, "frequency_units", _unit(table.label(x)), frequency_units) or _unit(table.common_unit) or "GHz"
    frequency, values = table.pair(x, y)
    if "db" in words(f"{table.label(y)} {table.common_unit}"):
        values = 10 ** (values / 10)

    order = _in_order(table, frequency)
    frequency, values = frequency[order] * GIGAHERTZ[unit], values[order]
    if len(order) < 2 or values.max() <= 0 or values.min() < -0.1 * values.max():
        raise InputError(
            f"{path}: {table.mention(y)} is no transmission, which has two or more rows and is not negative. Check "
            "`column`. If it is in decibels, head it `transmission [dB]`; for one frequency, give frequency_ghz."
        )
    if response_to == "rayleigh_jeans":
        values = values / frequency**2

    band = Passband(frequency, values / values.max())
    if not LOWEST_GHZ <= band.centre_ghz <= HIGHEST_GHZ:
        raise InputError(
            f"{path}: read in {unit}, the band is centred on {band.centre_ghz:.3g} GHz. Check that "
            f"{table.mention(x)} is the frequency, and set `frequency_units` to one of {', '.join(GIGAHERTZ)}."
        )
    return band


def _unit(label: str) -> str | None:
    """The key of GIGAHERTZ that a heading mentions, if any."""
    if re.search(r"cm\W{0,3}[-−]\W?1|(1\s*/\s*|inv\w*\W?|(?<![a-z])i)cm", label.lower()):
        return "1/cm"
    found = re.search(r"([mgt]?hz)(?![a-z])", label.lower())
    if not found:
        return None
    return next(unit for unit in GIGAHERTZ if unit.lower() == found[1])


def _columns(table: Table, column: int | str | None) -> tuple[int, int]:
    """The columns of the frequency and of the transmission, which the config may choose as `column`."""
    if "wavelength" in table.keys[0]:
        raise InputError(f"{table.path}: {table.mention(0)} is a wavelength. Give the frequency in its place.")
    frequency = table.first_named(_FREQUENCY.fullmatch) or 0
    if column is None:
        others = [i for i in range(len(table.names)) if i != frequency]
        named = [i for i in others if _TRANSMISSION.fullmatch(table.keys[i])]
        found = named or [i for i in others if i > frequency] or others
    else:
        found = [column_index(table.path, table.names, column, "column")]
    if not found or found[0] == frequency:
        raise InputError(
            f"{table.path} has the columns {listing(table.names)}, but needs one of frequencies and another of the "
            "transmission. Check the file and `column`."
        )
    if len(found) > 1:
        doubt(
            f"{table.path}: {table.mention(found[0])} is read as the transmission, but {table.mention(found[1])} may "
            "be meant. Set `column` to say which."
        )
    return frequency, found[0]


def _in_order(table: Table, frequency: NDArray) -> NDArray:
    """The rows of positive `frequency`, in increasing order. A table in the order of wavelengths runs downwards."""
    direction = 1 if frequency[-1] > frequency[0] else -1
    is_negative = np.minimum(frequency[1:], frequency[:-1]) < 0
    row = first_true((direction * np.diff(frequency) <= 0) | is_negative)
    if row is not None:
        raise InputError(
            f"{table.place(row + 1)}: the frequency goes from {frequency[row]:g} to {frequency[row + 1]:g}. Put the "
            "frequencies in the first column, in order, and give each once."
        )
    order = np.argsort(frequency)
    return order[frequency[order] > 0]
