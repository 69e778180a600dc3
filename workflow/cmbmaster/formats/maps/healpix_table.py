"""The HEALPix tables of a FITS file: their headers, pixels and columns. Values are read only when asked for.

`healpy.read_map` is not used, because it scrambles a nested map whose ORDERING is missing or is `NEST`.
"""

import gzip
import math
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.column_names import plain
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.column_meaning import USUAL, Meaning, meaning_of
from cmbmaster.formats.opening import header_cards, is_fits, numbered_tables
from cmbmaster.formats.units import is_stated
from cmbmaster.spectra.cleaning import BLANK_ABOVE, missing_as_nan
from cmbmaster.sphere.healpix import Healpix

MAX_NSIDE = 16384

Cards = Sequence[tuple[str, str | int | float]]

_INDEX_NAME = r"(hpx?|healpix)?i?pix(el)?s?(id|index|num(ber)?)?|(hpx?|healpix)(id|index)"
_FITS_BLOCK_BYTES = 2880


def _number(value: object) -> float | None:
    """A header's value as a number, which may have Fortran's D for an exponent. None if it is no number."""
    with suppress(ValueError):
        return float(str(value).upper().replace("D", "E"))
    return None


class MapTable:
    """One HDU of a file of maps.

    Parameters
    ----------
    path, number
        The file, and the HDU's place in it. The primary HDU is 0.
    cards, primary
        The keywords and values of its own header, and of the primary one, which its own overrule.
    hdu
        astropy's HDU, without which only the header can be consulted.

    Attributes
    ----------
    own
        The values of its own header, by keyword.
    name
        Its EXTNAME.
    says
        What the table as a whole is said to hold, or None.
    """

    def __init__(self, path: str | Path, number: int, cards: Cards, primary: Cards, hdu: Any = None) -> None:
        self.path = path
        self.number = number
        self.hdu = hdu
        self.own = dict(cards)
        self._cards = [*reversed(cards), *reversed(primary)]  # in order of precedence
        self.name = str(self.own.get("EXTNAME", "")).strip()
        stokes = meaning_of(self.word("POLTYPE") or self.word("STOKES"))
        self.says = stokes if stokes and stokes.kind == "sky" else meaning_of(self.name)

    def __str__(self) -> str:
        return f"{self.number} ({self.name})" if self.name else str(self.number)

    def said(self, *keys: str) -> list[tuple[str, str]]:
        """Every keyword and value that is stated under any of `keys`, in order of precedence."""
        return [
            (key, str(value).strip()) for key in keys for card, value in self._cards if card == key and is_stated(value)
        ]

    def word(self, key: str) -> str:
        """The value of the keyword `key` in upper case; empty if it is absent."""
        return next((str(value).strip().upper() for card, value in self._cards if card == key), "")

    def value(self, key: str) -> float | None:
        """The value of the keyword `key` as a number; None if it is absent or no number."""
        return _number(self.word(key))

    def flag(self, key: str) -> bool | None:
        """The value of the keyword `key` as true or false; None if it is absent."""
        word = self.word(key)
        if not word:
            return None
        return word in ("T", "TRUE", "1", "Y", "YES")

    @cached_property
    def _all_columns(self) -> list["Column"]:
        return [Column(self, field) for field in range(1, int(self.own.get("TFIELDS", 0)) + 1)]

    @cached_property
    def index(self) -> "Column | None":
        """The column of pixel numbers, or None if the table lists none."""
        columns = self._all_columns
        scheme = self.word("INDXSCHM")
        if len(columns) > 1 and plain(columns[0].name) in ("pixel", "pix", "ipix"):
            return columns[0]
        if not columns or (scheme != "EXPLICIT" and self.word("OBJECT") != "PARTIAL"):
            return None
        for column in columns:
            if re.fullmatch(_INDEX_NAME, plain(column.name)):
                return column
        if scheme == "IMPLICIT" and not columns[0].is_whole:
            return None
        return columns[0]

    @cached_property
    def columns(self) -> list["Column"]:
        """The columns of values: all but the `index`."""
        return [column for column in self._all_columns if column is not self.index]

    @property
    def names(self) -> list[str]:
        """The names of the columns of values."""
        return [column.name for column in self.columns]

    def named(self, role: str) -> list["Column"]:
        """The columns whose names are usual for `role`, a key of `USUAL`."""
        return [column for column in self.columns if re.fullmatch(USUAL[role], plain(column.name))]

    def holding(self, field: str) -> list["Column"]:
        """The columns that are said to hold the sky's `field`, such as Q, under any name."""
        return [column for column in self.columns if column.says == Meaning("sky", field)]

    @property
    def nested(self) -> bool:
        """Whether the pixels are in NESTED order. A table that does not say is refused."""
        ordering = self.word("ORDERING")
        if ordering not in ("RING", "NESTED", "NEST"):
            raise InputError(
                f"{self.path} does not say how its pixels are ordered. If it is a HEALPix map, set the "
                "keyword ORDERING in its header to RING or NESTED."
            )
        return ordering != "RING"

    @cached_property
    def nside(self) -> int:
        """The map's nside, checked against the number of rows. A table that is no HEALPix map is refused here."""
        nested = self.nested
        if not self.columns:
            raise InputError(f"{self.path} has no column of values. Write it again with healpy.write_map.")
        if self.word("INDXSCHM") in ("SPARSE", "LOCAL"):
            raise InputError(f"{self.path} has INDXSCHM {self.word('INDXSCHM')}. Write it again with healpy.write_map.")

        size = self.columns[0].size
        stated = re.fullmatch(r"(\d+)(\.0*)?", self.word("NSIDE"))
        if stated:
            nside = int(stated[1])
            consistent = bool(self.index or size == Healpix(nside).npix or self._span(nside))
        else:
            nside = math.isqrt(size // 12)
            consistent = not self.index and size == Healpix(nside).npix
        if nside < 1 or not consistent:
            raise InputError(
                f"{self.path} has {size} pixels and NSIDE {self.word('NSIDE') or 'unset'}. A full-sky map "
                "needs 12 NSIDE² pixels, and a partial one NSIDE and a first column named PIXEL."
            )
        if nside > MAX_NSIDE:
            raise InputError(f"{self.path} has NSIDE {nside}, above the limit of {MAX_NSIDE}. Degrade it.")
        if nested and not _is_power_of_two(nside):
            raise InputError(f"{self.path} is NESTED, but NSIDE {nside} is no power of 2. Correct its header.")
        return nside

    def _span(self, nside: int) -> range | None:
        """FIRSTPIX to LASTPIX, if the table is said to be partial or starts past 0, and holds just those pixels."""
        first = self.value("FIRSTPIX")
        last = self.value("LASTPIX")
        if first is None or last is None or not (first > 0 or self.word("OBJECT") == "PARTIAL"):
            return None
        if 0 <= first <= last < Healpix(nside).npix and last - first + 1 == self.columns[0].size:
            return range(int(first), int(last) + 1)
        return None

    @cached_property
    def pixels(self) -> NDArray | None:
        """The pixel of each value (values,), in the table's own ordering. None if they are all there in order."""
        npix = Healpix(self.nside).npix
        if not self.index:
            self._check_order()
            if self.columns[0].size == npix:
                return None
            return np.array(self._span(self.nside))
        pixels = self.index.raw()
        inside = (pixels >= 0) & (pixels < npix) & (pixels == np.rint(pixels))
        if not inside.all() or (np.diff(np.sort(pixels)) == 0).any():
            raise InputError(
                f"{self.path} is a partial map, but its column {self.index.name} does not list distinct pixels of "
                f"NSIDE {self.nside}. Correct the column, or the keywords NSIDE and INDXSCHM."
            )
        return pixels.astype(np.int64)

    def _check_order(self) -> None:
        for column in self.columns:
            lists_pixels = column.is_whole and re.fullmatch(_INDEX_NAME, plain(column.name))
            if lists_pixels and (np.diff(column.raw().astype(int)) < 0).any():
                doubt(
                    f"{self.path}: its rows are taken as the pixels in order, but column {column.name} lists another "
                    "order. If that is right, put it first and name it PIXEL."
                )


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a `table`. `field` is the n of its keyword TTYPEn, which counts from 1."""

    table: MapTable
    field: int

    def _card(self, key: str) -> Any:
        return self.table.own.get(f"{key}{self.field}")

    def __str__(self) -> str:
        if self.table.number > 1:
            return f"{self.table.path}: column {self.name} of HDU {self.table}"
        return f"{self.table.path}: column {self.name}"

    @property
    def name(self) -> str:
        """The column's TTYPEn; empty if it has none."""
        return str(self._card("TTYPE") or "").strip()

    @property
    def size(self) -> int:
        """The number of values in the column, of which a row may have many."""
        repeat = re.match(r"\s*(\d+)[^Aa\d]", str(self._card("TFORM")))
        per_row = int(repeat[1]) if repeat else 1
        return int(self.table.own["NAXIS2"]) * per_row

    @property
    def is_whole(self) -> bool:
        """Whether the column is stored as integers."""
        return bool(re.match(r"\s*\d*[BIJK]", str(self._card("TFORM"))))

    @property
    def units(self) -> list[tuple[str, str]]:
        """Each keyword that gives the column a unit, and that unit, in order of precedence."""
        own = self.table.own
        # TOAST numbers its TUNITn from 0, which by the standard leaves its last column without a unit.
        from_zero = "TUNIT0" in own and f"TUNIT{own.get('TFIELDS')}" not in own
        number = self.field - 1 if from_zero else self.field
        return self.table.said(f"TUNIT{number}", "BUNIT", "UNITS")

    @property
    def unit(self) -> str | None:
        """The column's unit as the header spells it, or None."""
        return next((unit for _, unit in self.units), None)

    @property
    def is_weight(self) -> bool:
        """Whether the header marks the column as a map's weight, as spt3g does."""
        marked = self.table.flag(f"TISWGT{self.field}")
        if marked is not None:
            return marked
        if not self.table.flag("WEIGHTED"):
            return False
        says = meaning_of(self.name)
        return bool(re.fullmatch(r"[itqu]{2}", plain(self.name)) or (says and says.kind == "inverse_variance"))

    @cached_property
    def says(self) -> Meaning | None:
        """What the header says that the column holds, or None.

        Writers call anything T or TEMPERATURE, so the table's name and the other columns count too.
        """
        table = self.table
        own = meaning_of(self.name)
        if self.is_weight:
            return Meaning("inverse_variance", own.part if own else "")
        if plain(self.name) == "ivar" and "qvar" in map(plain, table.names):
            return Meaning("variance", "T")

        # The hits or the errors in a table of Q alone are those of Q.
        meanings = [meaning for meaning in map(meaning_of, table.names) if meaning]
        fields = {meaning.part for meaning in meanings if meaning.kind == "sky"}
        if own and not own.part and fields in ({"Q"}, {"U"}):
            return Meaning(own.kind, fields.pop())
        if table.says is None:
            return own

        if table.says.kind == "sky":  # the table names the field, unless its columns do
            if any(meaning.part not in ("", "T") for meaning in meanings):
                return own
            if own:
                return Meaning(own.kind, table.says.part)
            return table.says if len(table.columns) == 1 else None

        # The table names the kind, unless its columns do.
        if any(meaning.kind != "sky" and len(meaning.part) != 2 for meaning in meanings):
            return own
        if own and len(meanings) > 1:
            return Meaning(table.says.kind, own.part)
        return table.says

    @property
    def blanks(self) -> tuple[set[float], set[float]]:
        """The values that mark missing pixels, in two sets: numeric BAD_DATA and TNULLn as they stand, and the rest."""
        table = self.table
        marks = [_number(self._card("TNULL"))]
        if not isinstance(table.own.get("BAD_DATA"), str):
            marks.append(table.value("BAD_DATA"))
        standing = {mark for mark in marks if mark is not None}

        others = {table.value(key) for key in ("BAD_DATA", "BADDATA", "BAD_VAL", "BADVAL", "BLANK")}
        scale = _number(self._card("TSCAL")) or 1
        zero = _number(self._card("TZERO")) or 0
        others |= {mark * scale + zero for mark in standing}  # both are given as stored, before scaling
        return standing, {mark for mark in others - standing if mark is not None and abs(mark) < BLANK_ABOVE}

    def raw(self) -> NDArray:
        """The column's values (size,), in the file's order and units. The file must still be open."""
        values = np.asarray(self.table.hdu.data.field(self.field - 1)).ravel()
        if values.dtype.kind not in "biuf":
            raise InputError(f"{self} does not hold numbers. Choose another.")
        return values

    def ring_map(self) -> NDArray:
        """The column as a whole RING map (npix,) in the file's units: float64, with NaN where it has no value."""
        table = self.table
        values = missing_as_nan(self.raw())
        pixels = table.pixels
        healpix = Healpix(table.nside)
        expected = healpix.npix if pixels is None else pixels.size
        if values.size != expected:
            raise InputError(f"{self} has not one value a pixel. Choose another.")
        for blank in set.union(*self.blanks):
            values[is_blank(values, blank)] = np.nan

        if pixels is None:
            if not table.nested:
                return values
            pixels = np.arange(healpix.npix)
        if table.nested:
            pixels = healpix.ring_numbers(pixels)
        full = np.full(healpix.npix, np.nan)
        full[pixels] = values
        return full


def is_blank(values: NDArray, blank: float) -> NDArray:
    """Where `values` hold the mark `blank`, be it in double or in single precision."""
    marked = values == blank
    if abs(blank) < BLANK_ABOVE:  # a larger one may not fit single precision
        marked |= values == float(np.float32(blank))
    return marked


def _is_power_of_two(number: int) -> bool:
    return number & (number - 1) == 0


def mean_regrade(path: str | Path, values: NDArray, source: int, target: int) -> NDArray:
    """A RING map `values` (npix,) of nside `source`, at nside `target`. `path` names its file in messages.

    A larger pixel has the mean of its parts, or NaN if any is NaN. A smaller one has its parent's value.
    """
    if source == target:
        return values
    if not (_is_power_of_two(source) and _is_power_of_two(target)):
        raise InputError(
            f"{path} has nside {source}, and only powers of 2 can be regraded. Supply it at nside {target}."
        )
    import healpy  # slow to import, so only now

    regraded = healpy.ud_grade(values, target, pess=True)
    regraded[regraded == healpy.UNSEEN] = np.nan
    return regraded


@contextmanager
def map_tables(path: str | Path) -> Iterator[list[MapTable]]:
    """Open a FITS file and give all its tables, maps or not. Their values can be read within the context."""
    with numbered_tables(path) as (hdus, primary):
        tables = [
            MapTable(path, number, header_cards(hdu.header), header_cards(primary), hdu) for number, hdu in hdus.items()
        ]
        if _is_cut_sky_tqu(tables):
            for table, field in zip(tables, "TQU", strict=True):
                table.says = Meaning("sky", field)
        yield tables


def _is_cut_sky_tqu(tables: Sequence[MapTable]) -> bool:
    """HEALPix writes a cut sky's T, Q and U in three like tables, in that order, and need not name them."""
    if len(tables) != 3:
        return False
    for table in tables:
        if table.says and table.says.part != "T":
            return False
        if not table.index or list(map(plain, table.names)) != ["signal", "nobs", "serror"]:
            return False
    polar = tables[0].flag("POLAR")
    if polar is not None:
        return polar
    return len({table.name for table in tables}) == 1


def first_header(path: str | Path, wanted: Callable[[Any], bool]) -> MapTable | None:
    """The first HDU whose astropy header is `wanted`, without its values. None if there is none, or it is damaged.

    Only images may come before it. Nothing after its header is read, so this is quick even for a large gzipped file.
    """
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    if not is_fits(path):
        return None
    unreadable = OSError, EOFError, KeyError, TypeError, ValueError, zlib.error, fits.VerifyError
    with suppress(*unreadable), open(path, "rb") as file, catch_warnings(action="ignore", category=AstropyWarning):
        stream: Any = file
        if file.peek(2).startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=file)
        headers = [fits.Header.fromfile(stream)]
        while not wanted(headers[-1]):
            shape = [headers[-1][f"NAXIS{axis + 1}"] for axis in range(headers[-1]["NAXIS"])]
            data_bytes = abs(headers[-1]["BITPIX"]) // 8 * math.prod(shape or [0])
            stream.seek(_FITS_BLOCK_BYTES * math.ceil(data_bytes / _FITS_BLOCK_BYTES), 1)
            headers.append(fits.Header.fromfile(stream))
        return MapTable(path, len(headers) - 1, header_cards(headers[-1]), header_cards(headers[0]))
    return None


def first_table(path: str | Path) -> MapTable:
    """The header of the first table of a FITS file, without its values. A file that has none is refused."""
    table = first_header(path, lambda header: header.get("XTENSION") in ("BINTABLE", "TABLE"))
    if table is not None:
        return table
    with map_tables(path) as tables:  # which says what is wrong
        return tables[0]
