"""Time-ordered data as columns of a FITS table or arrays of an .npz file."""

import itertools
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.coordinates import doubt_equinox, implied_frame
from cmbmaster.formats.opening import header_keywords, is_fits, numbered_tables, table_listing
from cmbmaster.formats.tables import fits_column
from cmbmaster.formats.tod.chronology import Span, header_date, stamped_span
from cmbmaster.formats.tod.recording import (
    ANGLES,
    REQUIRED,
    TIME_NAMES,
    Label,
    Track,
    facts,
    quantities,
    scalar,
    stem,
    together,
)
from cmbmaster.formats.units import is_stated

_DEFAULT_NAMES = {key: (key, f"{key}_deg") for key in ANGLES} | {
    "lon": ("lon", "lon_deg", "ra", "glon"),
    "lat": ("lat", "lat_deg", "dec", "glat"),
    "signal": ("signal_{detector}", "signal"),
    "flags": ("flags_{detector}", "flags", "flag"),
}
_FRAME_OF_LONGITUDE = {"ra": "equatorial", "glon": "galactic", "elon": "ecliptic"}


@dataclass(frozen=True)
class _Column:
    """What is known of a column without reading it. `extension` is the number of its FITS table."""

    shape: tuple[int, ...]
    unit: str = ""
    extension: int = 0
    rivals: str = ""  # the tables to choose from, if several have a column of this name


def _fits_contents(path: Path, hdu: int | str | None) -> tuple[dict[str, _Column], dict[int, dict[str, Any]]]:
    """A FITS file's columns by name, and each table's keywords laid over the primary header's."""
    columns: dict[str, _Column] = {}
    with numbered_tables(path, hdu) as (tables, primary):
        for number, table in tables.items():
            for column in table.columns:
                cell = table.data[:1].field(column.name).shape[1:]
                if column.name in columns:
                    columns[column.name] = replace(columns[column.name], rivals=table_listing(tables))
                else:
                    columns[column.name] = _Column((len(table.data), *cell), column.unit or "", number)
        return columns, {n: header_keywords(primary, table.header) for n, table in tables.items()}


@contextmanager
def _npz(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except InputError:
        raise
    except (OSError, EOFError, KeyError, ValueError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is neither FITS nor a whole .npz file ({error}). Write it again.") from None


def _npy_header(member: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The shape and the type of the array in a `member` of an .npz file, which is left at its first value."""
    if np.lib.format.read_magic(member) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(member)
    return shape, dtype


def _npz_contents(path: Path) -> tuple[dict[str, _Column], dict[int, dict[str, Any]]]:
    """An .npz file's arrays as columns, and its single values as keywords. Pickled objects are never loaded."""
    columns = {}
    keywords = {}
    with _npz(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        for name in names:
            with archive.open(f"{name}.npy") as member:
                shape, dtype = _npy_header(member)
                if dtype.hasobject:
                    continue
                if shape in ((), (1,)):
                    keywords[name.upper()] = scalar(np.frombuffer(member.read(), dtype))
                else:
                    columns[name] = _Column(shape)
    return columns, {0: keywords}


def _npz_rows(path: Path, name: str, rows: slice) -> NDArray:
    """Some `rows` of the array `name` in an .npz file. Unless it is compressed, the rest is not read."""
    with _npz(path) as archive, archive.open(f"{name}.npy") as member:
        (size,), dtype = _npy_header(member)
        info = archive.getinfo(f"{name}.npy")
        count = rows.stop - rows.start
        skip = member.tell() + rows.start * dtype.itemsize
        if count == size or info.compress_type != zipfile.ZIP_STORED:
            member.seek(skip)
            return np.frombuffer(member.read(count * dtype.itemsize), dtype, count)

    # zipfile seeks by reading all that comes before, so the values are taken straight from the file.
    with path.open("rb") as file:
        file.seek(info.header_offset + 26)  # to the lengths of the two fields that end a zip member's header
        name_bytes, extra_bytes = struct.unpack("<HH", file.read(4))
        return np.fromfile(file, dtype, count, offset=name_bytes + extra_bytes + skip)


class TableRecording:
    """The Recording in a FITS or .npz file. `columns`, `detectors` and `hdu` are as for `open_tod`."""

    def __init__(
        self, path: Path, columns: Mapping[str, str], detectors: Sequence[str], hdu: int | str | None = None
    ) -> None:
        self.path = path
        self._fits = is_fits(path)
        self._columns, headers = _fits_contents(path, hdu) if self._fits else _npz_contents(path)

        if not detectors and any("{detector}" in name for name in columns.values()):
            raise InputError(f"{path}: `columns` uses {{detector}}, so list the names under `detectors`.")
        found = {name: self._detector_columns(columns, name) for name in detectors or ["detector"]}
        self._names = {detector: names for detector, names in found.items() if names}
        self._check_signals(columns)
        used = {name for names in self._names.values() for name in names.values()}

        segment_column = self._find(columns.get("segment", "segment"))
        if segment_column:
            used.add(segment_column)
        elif "segment" in columns:
            raise self._no_column("segment", columns["segment"])
        length = self._length(used)
        self._rows = self._segments(segment_column, length)
        self._add_times(used, length)

        self._date = header_date(headers[min(headers)])
        stated = self._stated(headers, used)
        longitude = next(iter(self._names.values()))["lon"]
        first_word = re.split(r"[\W_]", longitude.lower())[0]
        self.sample_rate_hz: object = stated.get("sample_rate_hz")
        self.frame: object = stated.get("frame") or _FRAME_OF_LONGITUDE.get(first_word)
        self.convention: object = stated.get("convention")
        if implied_frame(longitude) == "equatorial":
            doubt_equinox(path, longitude, headers[self._columns[longitude].extension])

        unused = self._unused(columns, used)
        described = {detector: self._track(names, stated, unused) for detector, names in self._names.items()}
        self.tracks: dict[tuple[str, str], Track] = {}
        for segment, rows in self._rows.items():
            for detector, track in described.items():
                self.tracks[segment, detector] = replace(track, length=rows.stop - rows.start)

    def _add_times(self, used: set[str], length: int) -> None:
        """Have every detector read the first column of time stamps that is not `used` for something else."""
        for name in map(self._find, TIME_NAMES):
            if name and name not in used and self._columns[name].shape == (length,):
                for names in self._names.values():
                    names.setdefault("time", name)
                return

    def _stated(self, headers: Mapping[int, Mapping[str, Any]], used: set[str]) -> dict[str, Any]:
        """The facts in the header of the first table, and in those of the tables whose columns are `used`."""
        first = min(headers)
        stated = facts(self.path, headers[first])
        signal_tables = {self._columns[names["signal"]].extension for names in self._names.values()}
        for number in sorted({self._columns[name].extension for name in used} - {first}):
            own = facts(self.path, headers[number])
            if number not in signal_tables:
                own.pop("units", None)
            stated = together(self.path, stated, own, f"table {number}")
        return stated

    def _unused(self, columns: Mapping[str, str], used: set[str]) -> tuple[str, ...]:
        """The columns that are not read. If every detector has its flags, those of unlisted detectors do not count."""
        unused = [name for name in self._columns if name not in used]
        if not all("flags" in names or "good" in names for names in self._names.values()):
            return tuple(unused)
        for pattern in itertools.chain(columns.values(), *_DEFAULT_NAMES.values()):
            if "{detector}" in pattern:
                of_any_detector = re.escape(pattern).replace(re.escape("{detector}"), ".+")
                unused = [name for name in unused if not re.fullmatch(of_any_detector, name, re.IGNORECASE)]
        return tuple(unused)

    def _track(self, names: Mapping[str, str], stated: Mapping[str, Any], unused: tuple[str, ...]) -> Track:
        """The track, still with no length, whose columns are `names`. One with no unit has that which is `stated`."""
        labels = {}
        for key, name in names.items():
            if is_stated(self._columns[name].unit):
                unit = self._columns[name].unit
            elif key == "signal":
                unit = stated.get("units", "")
            elif key in ANGLES:
                unit = stated.get("angle_units", "")
            else:
                unit = ""
            labels[key] = Label(name, str(unit))
        return Track(0, labels["signal"].unit or None, labels, unused)

    def _find(self, name: str) -> str | None:
        """The column called `name`, or else the first that is but for its case. None if there is none."""
        if name in self._columns:
            return name
        return next((column for column in self._columns if column.lower() == name.lower()), None)

    def _no_column(self, key: str, name: str) -> InputError:
        return InputError(
            f"{self.path} has no column {name!r}. Set `{key}` under `columns` to one of {', '.join(self._columns)}."
        )

    def _detector_columns(self, columns: Mapping[str, str], detector: str) -> dict[str, str]:
        """The column of each of a `detector`'s quantities. Empty if it has no signal in this file."""
        names = {}
        for key in ("signal", *quantities(columns)):
            options = [columns[key]] if key in columns else _DEFAULT_NAMES.get(key, ())
            wanted = [name.replace("{detector}", detector) for name in options]
            found = next(filter(None, map(self._find, wanted)), None)
            if found:
                # A column that is called flags, but that the config gives as `good`, marks the samples to keep.
                is_inverted = key == "flags" and key not in columns and found == self._find(columns.get("good", ""))
                if not is_inverted:
                    names[key] = found
            elif key == "signal":
                return {}
            elif key in REQUIRED or key in columns:
                raise self._no_column(key, wanted[0])
        return names

    def _check_signals(self, columns: Mapping[str, str]) -> None:
        if not self._names:
            raise self._no_column("signal", columns.get("signal", "signal"))
        if len({names["signal"] for names in self._names.values()}) < len(self._names):
            raise InputError(
                f"{self.path}: {', '.join(self._names)} would all read one column. Put {{detector}} in "
                "`columns`, as in `signal: 'TOD_{detector}'`."
            )

    def _length(self, used: set[str]) -> int:
        """The number of samples, which all the `used` columns must share."""
        for name in sorted(used):
            rivals = self._columns[name].rivals
            if rivals:
                raise InputError(
                    f"{self.path} has a column {name} in several tables. Set `hdu` from these: {rivals}. "
                    "To use them all, write one file for each, or one table with a `segment` column."
                )
        shapes = {name: self._columns[name].shape for name in sorted(used)}
        shape = next(iter(shapes.values()))
        if len(shape) != 1 or len(set(shapes.values())) > 1:
            listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
            raise InputError(f"{self.path} has the shapes {listed}. Each column needs one value a sample.")
        return shape[0]

    def _segments(self, column: str | None, length: int) -> dict[str, slice]:
        """The rows of each segment, by the labels in a `column`. With none, the whole file is one segment."""
        if column is None or not length:
            return {stem(self.path): slice(0, length)}
        labels = self._read({"segment": column}, slice(0, length))["segment"]
        if labels.dtype.kind == "f":
            if not np.all(np.isfinite(labels) & (labels == np.rint(labels))):
                raise InputError(f"{self.path}: {column} must hold whole numbers or names. Check `segment`.")
            labels = labels.astype(np.int64)
        starts = [0, *map(int, np.flatnonzero(labels[1:] != labels[:-1]) + 1)]
        segments: dict[str, slice] = {}
        for start, stop in zip(starts, [*starts[1:], length], strict=True):
            name = str(scalar(labels[start])).strip()
            if name in segments:
                raise InputError(
                    f"{self.path}: {column} returns to {name} at row {start + 1}. A segment is contiguous: "
                    "give each stretch its own `segment` value."
                )
            segments[name] = slice(start, stop)
        return segments

    def _read(self, names: Mapping[str, str], rows: slice) -> dict[str, NDArray]:
        if not self._fits:
            return {key: _npz_rows(self.path, name, rows) for key, name in names.items()}
        with numbered_tables(self.path) as (tables, _):
            return {key: fits_column(tables[self._columns[name].extension], name, rows) for key, name in names.items()}

    def span(self, segment: str, detector: str) -> Span | None:
        track = self.tracks[segment, detector]
        start = self._rows[segment].start
        span = None
        if "time" in track.labels:
            label = track.labels["time"]

            def read(rows: slice) -> NDArray:
                return self._read({"time": label.name}, slice(start + rows.start, start + rows.stop))["time"]

            span = stamped_span(read, track.length, label)
        if span:
            return replace(span, date=self._date)
        if self._date is None:
            return None
        return Span(start, start + track.length - 1, "rows", self._date)

    def load(self, segment: str, detector: str) -> dict[str, NDArray]:
        return self._read(self._names[detector], self._rows[segment])
