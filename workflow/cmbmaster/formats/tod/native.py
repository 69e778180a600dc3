"""Our own layout, in HDF5 or Zarr: /<segment>/<detector>/{lon_deg, lat_deg, signal, ...}."""

import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.coordinates import doubt_equinox
from cmbmaster.formats.doubts import doubt
from cmbmaster.formats.opening import open_group
from cmbmaster.formats.tod.chronology import Span, stamped_span
from cmbmaster.formats.tod.recording import (
    ANGLES,
    REQUIRED,
    TIME_NAMES,
    Label,
    Track,
    facts,
    is_array,
    quantities,
    scalar,
    together,
)
from cmbmaster.formats.units import file_units, is_stated
from cmbmaster.formats.user_files import natural_key
from cmbmaster.spectra.cleaning import BLANK_ABOVE

_LAYOUT = "Each group /<segment>/<detector>/ must hold lon_deg, lat_deg and signal, of one length."


def _attributes(node: Any) -> dict[str, Any]:
    """The attributes of a `node` that hold one value. h5py cannot read some kinds, and none of those is needed."""
    found = {}
    for name in node.attrs:
        with suppress(OSError, TypeError, ValueError):
            value = scalar(node.attrs[name])
            if isinstance(value, str | int | float):
                found[name] = value
    return found


def _packing(attributes: Mapping[str, Any]) -> tuple[float, float]:
    """The factor and the offset that an array's `attributes` give, in netCDF's words or in those of FITS."""
    given = {name.lower(): value for name, value in attributes.items() if isinstance(value, int | float)}
    return given.get("scale_factor", given.get("bscale", 1)), given.get("add_offset", given.get("bzero", 0))


def _unit(attributes: Mapping[str, Any]) -> str | None:
    """The unit that an array's `attributes` state, or None."""
    for name, value in attributes.items():
        if name.lower() in ("units", "unit") and is_stated(value):
            return str(value)
    return None


def _names_of(arrays: Mapping[str, Any], members: Mapping[str, Any]) -> dict[str, str]:
    """For each quantity in `arrays`, the name that its array has among a group's `members`."""
    by_identity = {id(member): name for name, member in members.items()}
    return {key: by_identity[id(array)] for key, array in arrays.items()}


def _flagged(values: Mapping[str, NDArray]) -> NDArray:
    """Where (samples,) a track's `values` are flagged, or are not marked as good."""
    return np.broadcast_to((values.get("flags", 0) != 0) | (values.get("good", 1) == 0), values["signal"].shape)


class NativeRecording:
    """The Recording in an HDF5 file or a Zarr folder. `columns` has the names of arrays that are not the usual ones."""

    def __init__(self, path: Path, columns: Mapping[str, str]) -> None:
        self.path = path
        self._names = {key: columns.get(key, f"{key}_deg" if key in ANGLES else key) for key in quantities(columns)}
        self._needed = {*REQUIRED, *columns} & set(self._names)
        self.tracks: dict[tuple[str, str], Track] = {}
        with open_group(path) as root:
            shared = self._index_tracks(root)
            is_equatorial = not str(shared.get("frame")).lower().startswith(("g", "ecl"))
            if is_equatorial:
                doubt_equinox(path, "the pointing", {key.upper(): value for key, value in _attributes(root).items()})
        if not self.tracks:
            raise InputError(f"{path} holds no time-ordered data. {_LAYOUT}")
        self.sample_rate_hz: object = shared.get("sample_rate_hz")
        self.frame: object = shared.get("frame")
        self.convention: object = shared.get("convention")

    def _index_tracks(self, root: Any) -> dict[str, Any]:
        """Fill `tracks`, and return the facts that all must share. The root, a segment or a detector may state them."""
        path = self.path
        of_file = facts(path, _attributes(root))
        shared = of_file
        for segment, group in self._members(root, "").items():
            if is_array(group):
                continue
            of_segment = together(path, of_file, facts(path, _attributes(group)), segment)
            for detector, node in self._members(group, segment).items():
                where = f"{segment}/{detector}"
                members = {} if is_array(node) else self._members(node, where)
                arrays = self._arrays(members, where)
                if not arrays:
                    continue
                of_track = together(path, of_segment, facts(path, _attributes(node)), where)
                of_track = self._with_array_facts(of_track, arrays, members, where)
                self.tracks[segment, detector] = self._track(arrays, members, of_track)
                without_units = {key: value for key, value in of_track.items() if not key.endswith("units")}
                shared = together(path, shared, without_units, where)
        return shared

    def _members(self, group: Any, where: str) -> dict[str, Any]:
        """What the `group` at `where` holds, by name in natural order.

        Zarr passes over a folder that has lost its metadata, so there the folders are listed.
        """
        if not self.path.is_dir():
            return {name: group[name] for name in sorted(group, key=natural_key)}
        folders = [path for path in (self.path / where).iterdir() if path.is_dir()]
        names = [folder.name for folder in folders if not folder.name.startswith(".")]
        members = {name: group.get(name) for name in sorted(names, key=natural_key)}
        for name, member in members.items():
            if member is None:
                raise InputError(f"{self.path / where / name} has no Zarr metadata. Copy the store again.")
        return members

    def _arrays(self, members: dict[str, Any], where: str) -> dict[str, Any]:
        """The array of each quantity among the `members` of the group at `where`. Empty if that is no detector."""
        arrays = {key: members[name] for key, name in self._names.items() if is_array(members.get(name))}
        if "time" not in self._needed:
            arrays.pop("time", None)
        if not arrays:
            return {}
        missing = sorted(self._needed - set(arrays))
        if missing:
            name = self._names[missing[0]]
            raise InputError(f"{self.path}: {where} has no {name}, only {', '.join(members)}. {_LAYOUT}")
        if len({array.shape for array in arrays.values()}) > 1 or len(arrays["signal"].shape) != 1:
            shapes = ", ".join(f"{self._names[key]} {array.shape}" for key, array in arrays.items())
            raise InputError(f"{self.path}: {where} has the shapes {shapes}. {_LAYOUT}")
        if "flags" not in arrays and "flag" in members and self._names.get("good") != "flag":
            raise InputError(f"{self.path}: {where} has flag. Rename it flags, or set `columns: {{flags: flag}}`.")
        for name in TIME_NAMES:
            if getattr(members.get(name), "shape", None) == arrays["signal"].shape:
                arrays.setdefault("time", members[name])
        return arrays

    def _with_array_facts(
        self, stated: dict[str, Any], arrays: dict[str, Any], members: dict[str, Any], where: str
    ) -> dict[str, Any]:
        """The facts `stated` of the track at `where`, joined with those in the attributes of its `arrays`."""
        names = _names_of(arrays, members)
        for key in sorted({"lon", "psi", "signal"} & set(arrays)):
            found = facts(self.path, _attributes(arrays[key]))
            # An array's `units` are its own, and need not be the signal's.
            without_units = {name: value for name, value in found.items() if "units" not in name}
            stated = together(self.path, stated, without_units, f"{where}/{names[key]}")
        return stated

    def _track(self, arrays: dict[str, Any], members: dict[str, Any], stated: dict[str, Any]) -> Track:
        """The track whose `arrays` are among a group's `members`, and of which some facts are `stated`."""
        names = _names_of(arrays, members)
        attributes = {key: _attributes(array) for key, array in arrays.items()}
        labels = {}
        for key, own in attributes.items():
            default = str(stated.get("angle_units", "")) if key in ANGLES else ""
            labels[key] = Label(names[key], _unit(own) or default)

        signal = labels["signal"].unit or stated.get("units")
        if "units" in stated and signal != stated["units"]:
            factors = {file_units(self.path, str(unit), None)[1] for unit in (signal, stated["units"])}
            if len(factors) > 1:
                raise InputError(f"{self.path} gives `units` as both {stated['units']} and {signal}. Correct one.")
        return Track(
            arrays["signal"].shape[0],
            None if signal is None else str(signal),
            labels,
            unused=tuple(name for name in members if name not in names.values()),
            packed=any(_packing(own) != (1, 0) for key, own in attributes.items() if key in ("signal", *ANGLES)),
        )

    def span(self, segment: str, detector: str) -> Span | None:
        track = self.tracks[segment, detector]
        if "time" not in track.labels:
            return None
        label = track.labels["time"]
        with open_group(self.path) as root:
            stamps = root[f"{segment}/{detector}/{label.name}"]
            factor, offset = _packing(_attributes(stamps))
            span = stamped_span(lambda rows: np.asarray(stamps[rows]), track.length, label)
            if span and (factor, offset) != (1, 0):
                span = stamped_span(lambda rows: stamps[rows].astype(float) * factor + offset, track.length, label)
        return span

    def load(self, segment: str, detector: str) -> dict[str, NDArray]:
        where = f"{segment}/{detector}"
        with open_group(self.path) as root:
            arrays = self._arrays(self._members(root[where], where), where)
            values = {key: np.asarray(array[:]) for key, array in arrays.items()}
            measured = [key for key in arrays if key in ("signal", *ANGLES)]
            if self.path.is_dir():
                for key in measured:
                    self._check_chunks(key, arrays[key], values)
            for key in measured:
                values[key] = self._unpacked(key, _attributes(arrays[key]), values, where)
        return values

    def _unpacked(self, key: str, attributes: dict[str, Any], values: dict[str, NDArray], where: str) -> NDArray:
        """The `values` of the quantity `key`, with the factor and the offset in its `attributes` applied.

        netCDF and xarray store values in that way, and with a number that stands for missing ones.
        """
        for name in ("_FillValue", "missing_value"):
            blank = attributes.get(name)
            unrecognised = isinstance(blank, int | float) and 0 < abs(blank) < BLANK_ABOVE
            if unrecognised and np.any((values[key] == blank) & ~_flagged(values)):
                raise InputError(
                    f"{self.path}: {where}/{self._names[key]} holds its {name}, {blank}, in samples that are not "
                    "flagged. Flag them, or write NaN there."
                )
        factor, offset = _packing(attributes)
        if (factor, offset) == (1, 0):
            return values[key]
        return values[key].astype(float) * factor + offset

    def _check_chunks(self, key: str, array: Any, values: dict[str, NDArray]) -> None:
        """Refuse a Zarr `array` of the quantity `key` that has lost chunks.

        Zarr reads a lost chunk as the fill value, but it also omits chunks that hold only that value. So a missing
        chunk is believable under flags, or for an optional angle that is zero throughout. Lost chunks of the flags
        themselves cannot be told from good data.
        """
        folder = self.path / array.path
        size = (array.shards or array.chunks)[0]
        count = math.ceil(array.shape[0] / size)
        missing = [i for i in range(count) if not (folder / array.metadata.encode_chunk_key((i,))).exists()]
        flags = _flagged(values)
        lost = [i for i in missing if not flags[i * size : (i + 1) * size].all()]
        if not lost:
            return
        message = (
            f"{folder} lacks {len(missing)} of its {count} chunks, from sample {lost[0] * size}. Copy the "
            f"store again; or if the values really are {array.fill_value}, use write_empty_chunks=True."
        )
        if key in (*REQUIRED, "colatitude") or len(missing) < count:
            raise InputError(message)
        doubt(message)
