"""The HEALPix tables of a FITS file: their headers, pixels and columns. Values are read only when asked for."""

import gzip
import math
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.maps.column_meaning import USUAL, Meaning, meaning_of
from cmbmaster.formats.opening import header_cards, is_fits, numbered_tables
from cmbmaster.formats.tables import plain
from cmbmaster.formats.units import is_stated
from cmbmaster.spectra.cleaning import BLANK_ABOVE, missing_as_nan
from cmbmaster.sphere.healpix import Healpix

MAX_NSIDE = 16384

Cards = Sequence[tuple[str, str | int | float]]
_INDEX = r"(hpx?|healpix)?i?pix(el)?s?(id|index|num(ber)?)?|(hpx?|healpix)(id|index)"

_BLOCK = 2880


def _nested_grid(nside: int) -> Any:
    import ducc0

    return ducc0.healpix.Healpix_Base(nside, "NEST")


def _number(value: object) -> float | None:
    with suppress(ValueError):
        return float(str(value).upper().replace("D", "E"))
    return None


class MapTable:
    """The table in HDU `number` of the file at `path`. Its own `cards` are laid over those of the `primary` header.

    `hdu` is astropy's table, without which only the header can be consulted.
    """

    def __init__(self, path: str | Path, number: int, cards: Cards, primary: Cards, hdu: Any = None) -> None:
        self.path, self.number, self.hdu = path, number, hdu
        self.own, self._cards = dict(cards), [*reversed(cards), *reversed(primary)]
        self.name = str(self.own.get("EXTNAME", "")).strip()
        stokes = meaning_of(self.word("POLTYPE") or self.word("STOKES"))
        # What the table as a whole is said to hold.
        self.says = stokes if stokes and stokes.kind == "sky" else meaning_of(self.name)

    def __str__(self) -> str:
        return f"{self.number} ({self.name})" if self.name else str(self.number)

    def said(self, *keys: str) -> list[tuple[str, str]]:
        """Every value that is stated under any of these keywords, the one that counts first."""
        return [
            (key, str(value).strip()) for key in keys for card, value in self._cards if card == key and is_stated(value)
        ]

    def word(self, key: str) -> str:
        """The value of the keyword `key` in upper case; empty if it is absent."""
        return next((str(value).strip().upper() for card, value in self._cards if card == key), "")

    def value(self, key: str) -> float | None:
        """The keyword `key` as a number, if it is one."""
        return _number(self.word(key))

    def flag(self, key: str) -> bool | None:
        """The keyword `key` as true or false, if it is there."""
        word = self.word(key)
        return word in ("T", "TRUE", "1", "Y", "YES") if word else None

    @cached_property
    def _all_columns(self) -> list["Column"]:
        return [Column(self, field) for field in range(1, int(self.own.get("TFIELDS", 0)) + 1)]

    @cached_property
    def index(self) -> "Column | None":
        """The column of pixel numbers, if they are listed."""
        columns, scheme = self._all_columns, self.word("INDXSCHM")
        if len(columns) > 1 and plain(columns[0].name) in ("pixel", "pix", "ipix"):
            return columns[0]
        if not columns or (scheme != "EXPLICIT" and self.word("OBJECT") != "PARTIAL"):
            return None
        named = next((each for each in columns if re.fullmatch(_INDEX, plain(each.name))), None)
        return named or (None if scheme == "IMPLICIT" and not columns[0].is_whole else columns[0])

    @cached_property
    def columns(self) -> list["Column"]:
        """The columns of values: all but the `index`."""
        return [each for each in self._all_columns if each is not self.index]

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.columns]

    def named(self, role: str) -> list["Column"]:
        """The columns whose names are usual for `role`, a key of USUAL."""
        return [each for each in self.columns if re.fullmatch(USUAL[role], plain(each.name))]

    @property
    def nested(self) -> bool:
        if self.word("ORDERING") not in ("RING", "NESTED", "NEST"):
            raise InputError(
                f"{self.path} does not say how its pixels are ordered. If it is a HEALPix map, set the "
                "keyword ORDERING in its header to RING or NESTED."
            )
        return self.word("ORDERING") != "RING"

    @cached_property
    def nside(self) -> int:
        """Checked against the number of rows. A table that is no HEALPix map is refused here."""
        nested = self.nested
        if not self.columns:
            raise InputError(f"{self.path} has no column of values. Write it again with healpy.write_map.")
        if self.word("INDXSCHM") in ("SPARSE", "LOCAL"):
            raise InputError(f"{self.path} has INDXSCHM {self.word('INDXSCHM')}. Write it again with healpy.write_map.")
        size, stated = self.columns[0].size, re.fullmatch(r"(\d+)(\.0*)?", self.word("NSIDE"))
        nside = int(stated[1]) if stated else 0 if self.index else math.isqrt(size // 12)
        if nside < 1 or not (self.index or size == Healpix(nside).npix or (stated and self._span(nside))):
            raise InputError(
                f"{self.path} has {size} pixels and NSIDE {self.word('NSIDE') or 'unset'}. A full-sky map "
                "needs 12 NSIDE² pixels, and a partial one NSIDE and a first column named PIXEL."
            )
        if nside > MAX_NSIDE:
            raise InputError(f"{self.path} has NSIDE {nside}, above the limit of {MAX_NSIDE}. Degrade it.")
        if nested and nside & (nside - 1):
            raise InputError(f"{self.path} is NESTED, but NSIDE {nside} is no power of 2. Correct its header.")
        return nside

    def _span(self, nside: int) -> range | None:
        """FIRSTPIX to LASTPIX, if the table is said to be partial or starts past 0, and holds just those pixels."""
        first, last = self.value("FIRSTPIX"), self.value("LASTPIX")
        if first is None or last is None or not (first > 0 or self.word("OBJECT") == "PARTIAL"):
            return None
        fits = 0 <= first <= last < Healpix(nside).npix and last - first + 1 == self.columns[0].size
        return range(int(first), int(last) + 1) if fits else None

    @cached_property
    def pixels(self) -> NDArray | None:
        """The pixel of each value (values,), in the table's own ordering, or None if they are all there in order."""
        npix = Healpix(self.nside).npix
        if not self.index:
            self._check_order()
            return None if self.columns[0].size == npix else np.array(self._span(self.nside))
        pixels = self.index.raw()
        inside = (pixels >= 0) & (pixels < npix) & (pixels == np.rint(pixels))
        if not inside.all() or (np.diff(np.sort(pixels)) == 0).any():
            raise InputError(
                f"{self.path} is a partial map, but its column {self.index.name} does not list distinct pixels of "
                f"NSIDE {self.nside}. Correct the column, or the keywords NSIDE and INDXSCHM."
            )
        return pixels.astype(np.int64)

    def _check_order(self) -> None:
        for each in self.columns:
            if each.is_whole and re.fullmatch(_INDEX, plain(each.name)) and (np.diff(each.raw().astype(int)) < 0).any():
                doubt(
                    f"{self.path}: its rows are taken as the pixels in order, but column {each.name} lists another "
                    "order. If that is right, put it first and name it PIXEL."
                )


@dataclass(frozen=True, eq=False)
class Column:
    """One column of `table`."""

    table: MapTable
    field: int  # the n of TTYPEn

    def _card(self, key: str) -> Any:
        return self.table.own.get(f"{key}{self.field}")

    def __str__(self) -> str:
        return f"{self.table.path}: column {self.name}" + (f" of HDU {self.table}" if self.table.number > 1 else "")

    @property
    def name(self) -> str:
        return str(self._card("TTYPE") or "").strip()

    @property
    def size(self) -> int:
        """The number of values, of which a row may have many."""
        repeat = re.match(r"\s*(\d+)[^Aa\d]", str(self._card("TFORM")))
        return int(self.table.own["NAXIS2"]) * (int(repeat[1]) if repeat else 1)

    @property
    def is_whole(self) -> bool:
        """Whether it is stored as integers."""
        return bool(re.match(r"\s*\d*[BIJK]", str(self._card("TFORM"))))

    @property
    def units(self) -> list[tuple[str, str]]:
        """Each keyword that gives it a unit, and that unit."""
        return self.table.said(f"TUNIT{self.field}", "BUNIT", "UNITS")

    @property
    def unit(self) -> str | None:
        return next((unit for _, unit in self.units), None)

    @property
    def is_weight(self) -> bool:
        """Whether the header marks it as a map's weight, as spt3g does."""
        if (marked := self.table.flag(f"TISWGT{self.field}")) is not None:
            return marked
        says = meaning_of(self.name)
        weight = re.fullmatch(r"[itqu]{2}", plain(self.name)) or (says and says.kind == "inverse_variance")
        return bool(self.table.flag("WEIGHTED") and weight)

    @cached_property
    def says(self) -> Meaning | None:
        """What it is said to hold. T and the like are what writers call anything, so the table's name counts too."""
        own, whole = meaning_of(self.name), self.table.says
        if self.is_weight:
            return Meaning("inverse_variance", own.part if own else "")
        if plain(self.name) == "ivar" and "qvar" in map(plain, self.table.names):
            return Meaning("variance", "T")
        others = [each for each in map(meaning_of, self.table.names) if each]
        if own and not own.part and (fields := {each.part for each in others if each.kind == "sky"}) in ({"Q"}, {"U"}):
            return Meaning(own.kind, fields.pop())
        if whole and whole.kind == "sky" and all(each.part in ("", "T") for each in others):
            return Meaning(own.kind, whole.part) if own else whole if len(self.table.columns) == 1 else None
        if whole and whole.kind != "sky" and all(each.kind == "sky" or len(each.part) == 2 for each in others):
            return Meaning(whole.kind, own.part if own and len(others) > 1 else whole.part)
        return own

    @property
    def blanks(self) -> tuple[set[float], set[float]]:
        """The small values that mark missing pixels: BAD_DATA and TNULL as they stand, and any others."""
        bad, null = self.table.value("BAD_DATA"), _number(self._card("TNULL"))
        bad_is_text = any(key == "BAD_DATA" and isinstance(value, str) for key, value in self.table.own.items())
        standing = {each for each in (None if bad_is_text else bad, null) if each is not None}
        others = {self.table.value(key) for key in ("BAD_DATA", "BADDATA", "BAD_VAL", "BADVAL", "BLANK")}
        scale, zero = _number(self._card("TSCAL")) or 1, _number(self._card("TZERO")) or 0
        others |= {each * scale + zero for each in standing}  # both are given as stored, before scaling
        return standing, {each for each in others - standing if each is not None and abs(each) < BLANK_ABOVE}

    def raw(self) -> NDArray:
        """Its values (size,), in the file's order and units. The file must still be open."""
        values = np.asarray(self.table.hdu.data.field(self.field - 1)).ravel()
        if values.dtype.kind not in "biuf":
            raise InputError(f"{self} does not hold numbers. Choose another.")
        return values

    def ring_map(self) -> NDArray:
        """Its values (npix,) in RING order and the file's units, as float64 with NaN where it has none."""
        table, values = self.table, missing_as_nan(self.raw())
        pixels, npix = table.pixels, Healpix(table.nside).npix
        if values.size != (npix if pixels is None else pixels.size):
            raise InputError(f"{self} has not one value a pixel. Choose another.")
        for blank in set.union(*self.blanks):
            values[is_blank(values, blank)] = np.nan
        if pixels is None and not table.nested:
            return values
        pixels = np.arange(npix) if pixels is None else pixels
        full = np.full(npix, np.nan)
        full[_nested_grid(table.nside).nest2ring(pixels) if table.nested else pixels] = values
        return full


def is_blank(values: NDArray, blank: float) -> NDArray:
    """Where `values` hold the mark `blank`, be it in double or in single precision."""
    return (values == blank) | (values == float(np.float32(blank)) if abs(blank) < BLANK_ABOVE else False)


def mean_regrade(path: str | Path, values: NDArray, source: int, target: int) -> NDArray:
    """A RING map (npix,) of nside `source` at nside `target`: the mean over each pixel, or the parent pixel's value.

    `path` names its file in messages.
    """
    if source == target:
        return values
    if source & (source - 1) or target & (target - 1):
        raise InputError(
            f"{path} has nside {source}, and only powers of 2 can be regraded. Supply it at nside {target}."
        )
    nested = values[_nested_grid(source).nest2ring(np.arange(values.size))]
    if source > target:
        nested = nested.reshape(Healpix(target).npix, -1).mean(axis=1)
    else:
        nested = np.repeat(nested, (target // source) ** 2)
    return nested[_nested_grid(target).ring2nest(np.arange(nested.size))]


@contextmanager
def map_tables(path: str | Path) -> Iterator[list[MapTable]]:
    """All the tables of a FITS file, whether they are maps or not. Their values can be read within the context."""
    with numbered_tables(path) as (hdus, primary):
        tables = [
            MapTable(path, number, header_cards(hdu.header), header_cards(primary), hdu) for number, hdu in hdus.items()
        ]
        if _is_cut_sky_tqu(tables):
            for table, field in zip(tables, "TQU", strict=True):
                table.says = Meaning("sky", field)
        yield tables


def first_table(path: str | Path) -> MapTable:
    """The header of the first table, without its values. This is quick even for a large gzipped file."""
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    unreadable = OSError, EOFError, KeyError, TypeError, ValueError, zlib.error, fits.VerifyError
    if is_fits(path):
        with suppress(*unreadable), open(path, "rb") as file, catch_warnings(action="ignore", category=AstropyWarning):
            stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            headers = [fits.Header.fromfile(stream)]
            while (last := headers[-1]).get("XTENSION") not in ("BINTABLE", "TABLE"):
                shape = [last[f"NAXIS{axis + 1}"] for axis in range(last["NAXIS"])]
                stream.seek(_BLOCK * math.ceil(abs(last["BITPIX"]) // 8 * math.prod(shape or [0]) / _BLOCK), 1)
                headers.append(fits.Header.fromfile(stream))
            return MapTable(path, len(headers) - 1, header_cards(last), header_cards(headers[0]))
    with map_tables(path) as tables:  # which says what is wrong
        return tables[0]


def _is_cut_sky_tqu(tables: Sequence[MapTable]) -> bool:
    """HEALPix writes a cut sky's T, Q and U in three like tables, in that order, and need not name them."""
    if len(tables) != 3 or any(each.says and each.says.part != "T" for each in tables):
        return False
    alike = all(each.index and list(map(plain, each.names)) == ["signal", "nobs", "serror"] for each in tables)
    polar = tables[0].flag("POLAR")
    return alike and (polar or (polar is None and len({each.name for each in tables}) == 1))
