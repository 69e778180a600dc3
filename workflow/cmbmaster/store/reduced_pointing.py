"""The pointing store: every stream's arrays end to end, so that one can be read at a time.

A stream that `follows` its segment's boresight has none of its own. It has a mount, and `overrides`: the stretches of
samples that are flagged, or whose pixel in the user's file is not that of the mount. Such stores are in format 2.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.boresight import Boresight, Mount
from cmbmaster.instrument.runs import NO_RESPONSE, Pointing, to_runs
from cmbmaster.sphere.pixelisation import Pixelisation
from cmbmaster.store.stores import Store, Writer
from cmbmaster.store.sums import joint_pixels

KEPT_RUN_BYTES = 100 << 20  # finding pixels is most of the work of expanding a boresight
_OVERRIDES = ("override_start", "override_stop", "override_pixel")
_POSITION = ("boresight_lon_deg", "boresight_lat_deg", "boresight_psi_deg")


def overrides_of(expanded: NDArray, wanted: NDArray) -> NDArray:
    """The start, stop and pixel (3, n) of the runs that turn the pixels `expanded` into the `wanted` ones."""
    pixels, ends = to_runs(np.where(expanded == wanted, -2, wanted))
    return np.array([np.append(np.int32(0), ends[:-1]), ends, pixels])[:, pixels > -2]


class PointingWriter:
    """Fills a new `store` with streams, one at a time. Those that are flagged throughout are left out."""

    def __init__(self, store: Writer, sample_rate_hz: float) -> None:
        self._store = store
        self._seen: list[NDArray] = [np.zeros(0, np.int32)]
        self._rows: list[tuple[str, str, int, int, int, int, float]] = []
        self._mounts: dict[int, tuple[int, bool, int, NDArray]] = {}
        self._lengths: list[int] = []
        self._has_plate, self._unsorted = False, 0
        store.attrs.update(sample_rate_hz=sample_rate_hz, runs=0)

    def add_boresight(self, boresight: Boresight) -> None:
        """Add the one that the mounts since the last refer to."""
        self._lengths.append(len(boresight))
        series = dict(zip(_POSITION, boresight.position_deg, strict=True))
        # A plate may be in only some of the files.
        plate_deg = np.zeros(len(boresight)) if boresight.plate_deg is None else boresight.plate_deg
        for name, values in (series | {"boresight_azimuth_deg": boresight.azimuth_deg}).items():
            if values is not None:
                self._store.append(name, "boresight_sample", values)
        if boresight.plate_deg is not None and not self._has_plate:
            self._has_plate, plate_deg = True, np.append(np.zeros(sum(self._lengths[:-1])), plate_deg)
        if self._has_plate:
            self._store.append("boresight_plate_deg", "boresight_sample", plate_deg)

    def add(
        self,
        segment: str,
        detector: str,
        pointing: Pointing,
        speed_rad_s: float,
        mount: Mount | None = None,
        overrides: NDArray | None = None,
    ) -> None:
        """Add a stream whose pixels are those of the sphere. With `overrides` it follows the boresight."""
        if (good := pointing.good_samples) == 0:
            return
        self._see(pointing.run_pixels)
        if overrides is None:
            series = self._series(pointing)
        else:
            series = {f"{name} override": row for name, row in zip(_OVERRIDES, overrides, strict=True)}
        for key, values in (series | {"turn_sample turn": pointing.turns}).items():
            if values is not None:
                name, dim = key.split()
                self._store.append(name, dim, values)
        if mount:
            count = 0 if overrides is None else overrides.shape[1]
            self._mounts[len(self._rows)] = len(self._lengths), overrides is not None, count, mount.row
        turns, runs = 0 if pointing.turns is None else len(pointing.turns), len(pointing.run_pixels)
        self._store.attrs["runs"] += runs
        self._rows.append((segment, detector, len(pointing), good, runs * (overrides is None), turns, speed_rad_s))

    def _see(self, pixels: NDArray) -> None:
        if pixels is not self._seen[-1]:
            self._seen.append(pixels)
            self._unsorted += len(pixels)
        if self._unsorted > max(1 << 20, len(self._seen[0])):
            self._seen, self._unsorted = [_distinct(self._seen)], 0

    @staticmethod
    def _series(pointing: Pointing) -> dict[str, NDArray | None]:
        series: dict[str, NDArray | None] = {"run_pixel run": pointing.run_pixels, "run_end run": pointing.run_ends}
        for names, rows in (("q u", pointing.response), ("lon_deg lat_deg psi_deg", pointing.position_deg)):
            if rows is not None and len(rows):
                series |= {f"{name} sample": row for name, row in zip(names.split(), rows, strict=True)}
        return series | {"azimuth_deg sample": pointing.azimuth_deg, "plate_deg sample": pointing.plate_deg}

    def finish(self, extras: Sequence[str] = ()) -> int:
        """Store the streams' table and pixels, and count them. `extras` are what a mount is expanded into."""
        names = ("segment", "detector", "samples", "good_samples", "runs", "turns", "speed_rad_s")
        for index, (name, kind) in enumerate(zip(names, (str, str, int, int, int, int, float), strict=True)):
            self._store.put(name, "stream", np.array([row[index] for row in self._rows], kind))
        self._store.put("pixel", "pixel", _distinct(self._seen).astype(np.int64))
        if self._mounts:
            rows = (self._mounts.get(index, (-1, False, 0, np.zeros(8))) for index in range(len(self._rows)))
            for name, column in zip(
                ("boresight", "follows", "overrides", "mount"), zip(*rows, strict=True), strict=True
            ):
                self._store.put(name, "stream mount_value" if name == "mount" else "stream", column)
            self._store.put("boresight_samples", "boresight_number", self._lengths)
            self._store.attrs.update(format_version=2, expanded=list(extras))
        return len(self._rows)


def _distinct(parts: Sequence[NDArray]) -> NDArray:
    """The sorted pixels, without -1."""
    pixels = np.concatenate(parts)
    if not len(pixels := pixels[pixels >= 0]):
        return pixels
    seen = np.zeros(int(np.ptp(pixels)) + 1, bool)
    seen[pixels - (low := pixels.min())] = True
    return (np.flatnonzero(seen) + low).astype(np.int32)


@dataclass(frozen=True)
class _Tables:
    """Where each stream of one store begins in its series."""

    store: Store
    offsets: dict[str, NDArray]
    follows: NDArray
    boresight: NDArray
    mounts: NDArray

    @classmethod
    def of(cls, store: Store) -> "_Tables":
        counts = {name: store[name] for name in ("samples", "runs", "turns")}
        mounted = np.zeros(len(counts["runs"]), bool), np.full(len(counts["runs"]), -1), np.zeros((0, 8))
        if "mount" in store:
            mounted = store["follows"], store["boresight"], store["mount"]
            counts |= {name: store[name] for name in ("overrides", "boresight_samples")}
            counts["samples"] = counts["samples"] * ~mounted[0]
        return cls(store, {name: np.append(0, np.cumsum(each)) for name, each in counts.items()}, *mounted)

    def stretch(self, name: str, along: str, index: int) -> NDArray:
        return self.store.stretch(name, *self.offsets[along][index : index + 2].tolist())

    def optional(self, name: str, along: str, index: int) -> NDArray | None:
        return self.stretch(name, along, index) if name in self.store else None

    def rows(self, names: Sequence[str], along: str, index: int) -> NDArray | None:
        return np.stack([self.stretch(name, along, index) for name in names]) if names[0] in self.store else None


class PointingReader:
    """Gives the pointing of each stream in some `stores`, with pixels as indices into `pixels`.

    A boresight is expanded on the `pixelisation`. With `segments`, only those are read.
    """

    def __init__(
        self, *stores: Store, pixelisation: Pixelisation | None = None, segments: Sequence[str] | None = None
    ) -> None:
        self._stores, self._pixelisation = stores, pixelisation
        self.sample_rate_hz: float = stores[0].attrs["sample_rate_hz"]
        self.pixels = joint_pixels(stores)
        self.streams: list[tuple[str, str]] = []
        columns, wanted = [], None if segments is None else set(segments)
        for number, store in enumerate(stores):
            streams = list(zip(store.labels("segment"), store.labels("detector"), strict=True))
            rows = np.flatnonzero([wanted is None or segment in wanted for segment, _ in streams])
            self.streams += [streams[row] for row in rows]
            columns.append([np.full(len(rows), number), rows, store["samples"][rows], store["good_samples"][rows]])
        self._store_of, self._row_of, self.lengths, self.good_samples = np.concatenate(columns, axis=1)
        self._first = int(self.pixels[0]) - 1 if len(self.pixels) else 0
        self._index = np.full(int(self.pixels.max(initial=0)) - self._first + 2, -1, np.int32)  # -1 at both ends
        self._index[self.pixels - self._first] = np.arange(len(self.pixels))
        self._open: tuple[int, _Tables] | None = None
        self._boresight: tuple[tuple[int, int], Boresight] | None = None
        self._runs: dict[bytes, tuple[NDArray, NDArray]] = {}
        self._room = KEPT_RUN_BYTES

    def _located(self, stream: int) -> tuple[_Tables, int]:
        number = int(self._store_of[stream])
        if self._open is None or self._open[0] != number:
            if self._open:
                self._open[1].store.forget()
            self._open = number, _Tables.of(self._stores[number])
        return self._open[1], int(self._row_of[stream])

    def _indices(self, pixels: NDArray) -> NDArray:
        return self._index.take(pixels - self._first, mode="clip")

    def mount(self, stream: int) -> Mount | None:
        """The stream's place on its segment's `boresight`, if that is known."""
        tables, row = self._located(stream)
        return Mount.of_row(tables.mounts[row]) if tables.boresight[row] >= 0 else None

    def boresight(self, stream: int) -> Boresight:
        """That of a stream which has a `mount`."""
        tables, row = self._located(stream)
        key = int(self._store_of[stream]), int(tables.boresight[row])
        if self._boresight is None or self._boresight[0] != key:
            where = "boresight_samples", key[1]
            others = (tables.optional(f"boresight_{name}_deg", *where) for name in ("azimuth", "plate"))
            self._boresight = key, Boresight(np.asarray(tables.rows(_POSITION, *where)), *others)
            self._runs, self._room = {}, KEPT_RUN_BYTES
        return self._boresight[1]

    def read(self, stream: int) -> Pointing:
        """The pointing of the stream with this index."""
        tables, row = self._located(stream)
        turns = tables.optional("turn_sample", "turns", row)
        if tables.follows[row]:
            return replace(self._expanded(stream, tables, row), turns=turns)
        response = tables.rows(("q", "u"), "samples", row)
        return Pointing(
            self.sample_rate_hz,
            self._indices(tables.stretch("run_pixel", "runs", row)),
            tables.stretch("run_end", "runs", row),
            NO_RESPONSE if response is None else response,
            tables.optional("azimuth_deg", "samples", row),
            turns,
            tables.rows(("lon_deg", "lat_deg", "psi_deg"), "samples", row),
            tables.optional("plate_deg", "samples", row),
        )

    def _expanded(self, stream: int, tables: _Tables, row: int) -> Pointing:
        boresight, mount, wanted = self.boresight(stream), self.mount(stream), tables.store.attrs["expanded"]
        assert mount is not None
        assert self._pixelisation is not None
        overrides = np.asarray(tables.rows(_OVERRIDES, "overrides", row))
        if (runs := self._runs.get(key := mount.sight.tobytes() + overrides.tobytes())) is None:
            pixels = self._pixelisation.pixels_towards(boresight.sights(mount))
            for start, stop, pixel in overrides.T.tolist():
                pixels[start:stop] = pixel
            pixels, ends = to_runs(pixels)
            if self._room < 0:
                self._room += 2 * self._runs.popitem()[1][1].nbytes  # the last is still kept, for the other of a pair
            runs = self._runs[key] = self._indices(pixels), ends
            self._room -= 2 * ends.nbytes
        pointing = Pointing(
            self.sample_rate_hz,
            *runs,
            boresight.response(mount) if "response" in wanted else NO_RESPONSE,
            boresight.azimuth_deg if "azimuth" in wanted else None,
            plate_deg=boresight.plate_deg if "plate" in wanted else None,
        )
        return pointing.at(boresight.coordinates(mount)) if "position" in wanted else pointing
