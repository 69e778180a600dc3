"""The pointing store: every stream's arrays end to end, so that one can be read at a time.

A stream that `follows` its segment's boresight has none of its own. It has a mount, and `overrides`: the stretches of
samples that are flagged, or whose pixel in the user's file is not that of the mount. Such stores are in format 2.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.boresight import Boresight, Mount
from cmbmaster.instrument.runs import NO_RESPONSE, Pointing, to_runs
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.pixelisation import Pixelisation
from cmbmaster.store.stores import Store, Writer
from cmbmaster.store.sums import joint_pixels

KEPT_RUN_BYTES = 100 << 20  # finding pixels is most of the work of expanding a boresight
_OVERRIDES = ("override_start", "override_stop", "override_pixel")
_POSITION = ("boresight_lon_deg", "boresight_lat_deg", "boresight_psi_deg")
_OWN_POSITION = ("lon_deg", "lat_deg", "psi_deg")
_RESPONSE = ("q", "u")
_UNCHANGED = -2  # no pixel's number, nor the -1 of a flagged sample
_MOUNT_VALUES = 8


def overrides_of(expanded: NDArray, wanted: NDArray) -> NDArray:
    """The start, stop and pixel (3, n) of the runs that turn the pixels `expanded` into the `wanted` ones."""
    pixels, stops = to_runs(np.where(expanded == wanted, _UNCHANGED, wanted))
    starts = np.append(np.int32(0), stops[:-1])
    return np.array([starts, stops, pixels])[:, pixels != _UNCHANGED]


class _StreamRow(NamedTuple):
    """A stream's row in the store's table. The fields are named as its arrays are."""

    segment: str
    detector: str
    samples: int
    good_samples: int
    runs: int
    turns: int
    speed_rad_s: float


class _MountRow(NamedTuple):
    """How a stream is placed on a boresight: that one's number or -1, the count of its overrides, and `Mount.row`."""

    boresight: int
    follows: bool
    overrides: int
    mount: NDArray


class PointingWriter:
    """Fills a new `store` with streams, one at a time. Those that are flagged throughout are left out."""

    def __init__(self, store: Writer, sample_rate_hz: float) -> None:
        self._store = store
        self._rows: list[_StreamRow] = []
        self._mounts: dict[int, _MountRow] = {}  # by the stream's row
        self._boresight_lengths: list[int] = []
        self._has_plate = False
        self._seen: list[NDArray] = [np.zeros(0, np.int32)]  # the distinct pixels so far, and then those of later runs
        self._unsorted = 0  # the count of the latter
        store.attrs.update(sample_rate_hz=sample_rate_hz, runs=0)

    def add_boresight(self, boresight: Boresight) -> None:
        """Add the `boresight` that the mounts of all streams since the last one refer to."""
        for name, values in zip(_POSITION, boresight.position_deg, strict=True):
            self._store.append(name, "boresight_sample", values)
        if boresight.azimuth_deg is not None:
            self._store.append("boresight_azimuth_deg", "boresight_sample", boresight.azimuth_deg)

        # A plate may be in only some of the files. The other boresights get zeros, to keep the series in step.
        plate_deg = boresight.plate_deg
        if plate_deg is not None and not self._has_plate:
            self._has_plate = True
            plate_deg = np.append(np.zeros(sum(self._boresight_lengths)), plate_deg)
        elif plate_deg is None and self._has_plate:
            plate_deg = np.zeros(len(boresight))
        if plate_deg is not None:
            self._store.append("boresight_plate_deg", "boresight_sample", plate_deg)
        self._boresight_lengths.append(len(boresight))

    def add(
        self,
        segment: str,
        detector: str,
        pointing: Pointing,
        speed_rad_s: float,
        mount: Mount | None = None,
        overrides: NDArray | None = None,
    ) -> None:
        """Add the stream of one `detector` in one `segment`.

        Parameters
        ----------
        pointing
            With the pixels' numbers on the whole sphere.
        speed_rad_s
            Of the scan on the sky.
        mount
            The detector's place on the boresight that is added next, if that is known.
        overrides
            From `overrides_of`. With these the stream follows the boresight, and its own pointing is not stored.
        """
        good_samples = pointing.good_samples
        if good_samples == 0:
            return
        self._see(pointing.run_pixels)
        self._store.attrs["runs"] += len(pointing.run_pixels)

        if overrides is None:
            self._append_pointing(pointing)
            stored_runs = len(pointing.run_pixels)
            override_count = 0
        else:
            for name, values in zip(_OVERRIDES, overrides, strict=True):
                self._store.append(name, "override", values)
            stored_runs = 0
            override_count = overrides.shape[1]

        turns = 0
        if pointing.turns is not None:
            self._store.append("turn_sample", "turn", pointing.turns)
            turns = len(pointing.turns)

        if mount:
            next_boresight = len(self._boresight_lengths)
            self._mounts[len(self._rows)] = _MountRow(next_boresight, overrides is not None, override_count, mount.row)
        self._rows.append(_StreamRow(segment, detector, len(pointing), good_samples, stored_runs, turns, speed_rad_s))

    def _see(self, pixels: NDArray) -> None:
        """Note that some `pixels` are observed. They are made distinct only now and then, as that is slow."""
        if pixels is not self._seen[-1]:  # the two detectors of a pair share one array
            self._seen.append(pixels)
            self._unsorted += len(pixels)
        if self._unsorted > max(1 << 20, len(self._seen[0])):
            self._seen = [_distinct(self._seen)]
            self._unsorted = 0

    def _append_pointing(self, pointing: Pointing) -> None:
        """Append a stream's own runs, and whichever values of each sample it has."""
        self._store.append("run_pixel", "run", pointing.run_pixels)
        self._store.append("run_end", "run", pointing.run_ends)
        for names, rows in ((_RESPONSE, pointing.response), (_OWN_POSITION, pointing.position_deg)):
            if rows is not None and len(rows):
                for name, values in zip(names, rows, strict=True):
                    self._store.append(name, "sample", values)
        if pointing.azimuth_deg is not None:
            self._store.append("azimuth_deg", "sample", pointing.azimuth_deg)
        if pointing.plate_deg is not None:
            self._store.append("plate_deg", "sample", pointing.plate_deg)

    def finish(self, extras: Sequence[str] = ()) -> int:
        """Store the streams' table and pixels, and return the number of streams.

        `extras` are what a mount is expanded into beside its pixels: any of response, position, azimuth and plate.
        """
        for name, kind in _StreamRow.__annotations__.items():
            self._store.put(name, "stream", np.array([getattr(row, name) for row in self._rows], kind))
        self._store.put("pixel", "pixel", _distinct(self._seen).astype(np.int64))

        if self._mounts:
            unmounted = _MountRow(-1, False, 0, np.zeros(_MOUNT_VALUES))
            mounts = [self._mounts.get(index, unmounted) for index in range(len(self._rows))]
            self._store.put("boresight", "stream", [row.boresight for row in mounts])
            self._store.put("follows", "stream", [row.follows for row in mounts])
            self._store.put("overrides", "stream", [row.overrides for row in mounts])
            self._store.put("mount", "stream mount_value", [row.mount for row in mounts])
            self._store.put("boresight_samples", "boresight_number", self._boresight_lengths)
            self._store.attrs.update(format_version=2, expanded=list(extras))
        return len(self._rows)


def _distinct(parts: Sequence[NDArray]) -> NDArray:
    """The sorted pixels that are in any of the `parts`, without -1. Marking them is quicker than sorting."""
    pixels = np.concatenate(parts)
    pixels = pixels[pixels >= 0]
    if not len(pixels):
        return pixels
    lowest = pixels.min()
    seen = np.zeros(int(np.ptp(pixels)) + 1, bool)
    seen[pixels - lowest] = True
    return (np.flatnonzero(seen) + lowest).astype(np.int32)


class _Series:
    """The long arrays of one pointing `store`, and where each stream or boresight begins in them."""

    def __init__(self, store: Store) -> None:
        self.store = store
        counts = {name: store[name] for name in ("samples", "runs", "turns")}
        if "mount" in store:
            self.follows = store["follows"]
            self.boresight = store["boresight"]
            self.mounts = store["mount"]
            counts["overrides"] = store["overrides"]
            counts["boresight_samples"] = store["boresight_samples"]
            counts["samples"] = np.where(self.follows, 0, counts["samples"])  # a follower stores none of its own
        else:
            self.follows = np.zeros(len(counts["runs"]), bool)
            self.boresight = np.full(len(counts["runs"]), -1)
            self.mounts = np.zeros((0, _MOUNT_VALUES))
        self._offsets = {name: np.append(0, np.cumsum(count)) for name, count in counts.items()}

    def stretch(self, name: str, counted_by: str, index: int) -> NDArray:
        """The part of the array `name` for the stream or boresight `index`. `counted_by` has the parts' lengths."""
        start, stop = self._offsets[counted_by][index : index + 2].tolist()
        return self.store.stretch(name, start, stop)

    def optional(self, name: str, counted_by: str, index: int) -> NDArray | None:
        """The `stretch` of the array `name`, or None if the store has no such array."""
        if name not in self.store:
            return None
        return self.stretch(name, counted_by, index)

    def stacked(self, names: Sequence[str], counted_by: str, index: int) -> NDArray | None:
        """The `stretch` of each of some arrays, as rows. None if the store has no such arrays."""
        if names[0] not in self.store:
            return None
        return np.array([self.stretch(name, counted_by, index) for name in names])


class PointingReader:
    """Gives the pointing of each stream in some `stores`.

    Parameters
    ----------
    pixelisation
        The run's, on which a boresight is expanded.
    segments
        The ones to read; by default all.

    Attributes
    ----------
    streams
        The segment and the detector of each stream. The methods take an index into this list.
    lengths, good_samples
        The number (streams,) of each stream's samples, and of those that are not flagged.
    pixels
        The sorted pixels that any of the stores sees. A stream's pixels are given as indices into these.
    """

    def __init__(
        self, *stores: Store, pixelisation: Pixelisation | None = None, segments: Sequence[str] | None = None
    ) -> None:
        self._stores = stores
        self._pixelisation = pixelisation
        self.sample_rate_hz: float = stores[0].attrs["sample_rate_hz"]

        self.streams: list[tuple[str, str]] = []
        wanted = None if segments is None else set(segments)
        columns = []
        for number, store in enumerate(stores):
            streams = list(zip(store.labels("segment"), store.labels("detector"), strict=True))
            rows = np.flatnonzero([wanted is None or segment in wanted for segment, _ in streams])
            self.streams += [streams[row] for row in rows]
            columns.append([np.full(len(rows), number), rows, store["samples"][rows], store["good_samples"][rows]])
        self._store_of, self._row_of, self.lengths, self.good_samples = np.concatenate(columns, axis=1)

        # A table from a pixel's number to its index. Both its ends are -1, which numbers beyond them are clipped to.
        self.pixels = joint_pixels(stores)
        self._first = int(self.pixels[0]) - 1 if len(self.pixels) else 0
        self._index = np.full(int(self.pixels.max(initial=0)) - self._first + 2, -1, np.int32)
        self._index[self.pixels - self._first] = np.arange(len(self.pixels))

        # Streams are mostly read in order, so the last store and the last boresight are kept, with the runs of mounts.
        self._open: tuple[int, _Series] | None = None
        self._boresight: tuple[tuple[int, int], Boresight] | None = None
        self._azimuth_deg: NDArray | None = None  # a segment's detectors mostly have the same, and then share one
        self._flagged: tuple[tuple[int, bytes], Pointing] | None = None  # and likewise their flags
        self._runs: dict[bytes, tuple[NDArray, NDArray]] = {}
        self._room_bytes = KEPT_RUN_BYTES

    def _located(self, stream: int) -> tuple[_Series, int]:
        """The series of the store that holds a `stream`, and its row there."""
        number = int(self._store_of[stream])
        if self._open is None or self._open[0] != number:
            if self._open:
                self._open[1].store.forget()
            self._open = number, _Series(self._stores[number])
        return self._open[1], int(self._row_of[stream])

    def _indices(self, pixels: NDArray) -> NDArray:
        return self._index.take(pixels - self._first, mode="clip")

    def mount(self, stream: int) -> Mount | None:
        """A `stream`'s place on its segment's `boresight`. None if that is not known."""
        series, row = self._located(stream)
        if series.boresight[row] < 0:
            return None
        return Mount.of_row(series.mounts[row])

    def boresight(self, stream: int) -> Boresight:
        """The boresight of a `stream` that has a `mount`."""
        series, row = self._located(stream)
        number = int(series.boresight[row])
        key = int(self._store_of[stream]), number
        if self._boresight is None or self._boresight[0] != key:
            position_deg = np.asarray(series.stacked(_POSITION, "boresight_samples", number))
            azimuth_deg = series.optional("boresight_azimuth_deg", "boresight_samples", number)
            plate_deg = series.optional("boresight_plate_deg", "boresight_samples", number)
            self._boresight = key, Boresight(position_deg, azimuth_deg, plate_deg)
            self._runs = {}
            self._room_bytes = KEPT_RUN_BYTES
        return self._boresight[1]

    def read(self, stream: int) -> Pointing:
        """Read the pointing of a `stream`."""
        series, row = self._located(stream)
        turns = series.optional("turn_sample", "turns", row)
        if series.follows[row]:
            return self._expanded(stream, series, row, turns)
        response = series.stacked(_RESPONSE, "samples", row)
        azimuth_deg = series.optional("azimuth_deg", "samples", row)
        if azimuth_deg is None or self._azimuth_deg is None or not np.array_equal(azimuth_deg, self._azimuth_deg):
            self._azimuth_deg = azimuth_deg
        return Pointing(
            self.sample_rate_hz,
            self._indices(series.stretch("run_pixel", "runs", row)),
            series.stretch("run_end", "runs", row),
            NO_RESPONSE if response is None else response,
            self._azimuth_deg,
            turns,
            series.stacked(_OWN_POSITION, "samples", row),
            series.optional("plate_deg", "samples", row),
        )

    def _expanded(self, stream: int, series: _Series, row: int, turns: NDArray | None) -> Pointing:
        """The pointing of a `stream` that follows its boresight."""
        boresight = self.boresight(stream)
        mount = self.mount(stream)
        assert mount is not None
        overrides = np.asarray(series.stacked(_OVERRIDES, "overrides", row))
        extras = series.store.attrs["expanded"]
        pointing = Pointing(
            self.sample_rate_hz,
            *self._mount_runs(boresight, mount, overrides),
            boresight.response(mount) if "response" in extras else NO_RESPONSE,
            boresight.azimuth_deg if "azimuth" in extras else None,
            turns,
            plate_deg=boresight.plate_deg if "plate" in extras else None,
        )
        if isinstance(self._pixelisation, Healpix):  # it has a pixel everywhere, so only overrides flag samples
            key = len(boresight), overrides.tobytes()
            if self._flagged is None or self._flagged[0] != key:
                self._flagged = key, pointing
            pointing = pointing.sharing_flags(self._flagged[1])
        if "position" in extras:
            return pointing.at(boresight.coordinates(mount))
        return pointing

    def _mount_runs(self, boresight: Boresight, mount: Mount, overrides: NDArray) -> tuple[NDArray, NDArray]:
        """The pixels' indices and the ends of a mount's runs. They are kept for other detectors that look that way."""
        key = mount.sight.tobytes() + overrides.tobytes()
        if key in self._runs:
            return self._runs[key]

        assert self._pixelisation is not None
        pixels, ends = boresight.runs(mount, self._pixelisation, overrides)

        if self._room_bytes < 0:  # the newest replace each other, so the last is still there for the other of a pair
            _, (_, dropped_ends) = self._runs.popitem()
            self._room_bytes += 2 * dropped_ends.nbytes
        self._runs[key] = self._indices(pixels), ends
        self._room_bytes -= 2 * ends.nbytes
        return self._runs[key]
