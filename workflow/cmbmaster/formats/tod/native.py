"""Our own layout, in HDF5 or Zarr: /<segment>/<detector>/{lon_deg, lat_deg, signal, ...}."""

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
    """Those that hold one value. h5py cannot read some kinds, and none of those is needed."""
    found = {}
    for name in node.attrs:
        with suppress(OSError, TypeError, ValueError):
            if isinstance(value := scalar(node.attrs[name]), str | int | float):
                found[name] = value
    return found


def _packing(attributes: Mapping[str, Any]) -> tuple[float, float]:
    given = {name.lower(): value for name, value in attributes.items() if isinstance(value, int | float)}
    return given.get("scale_factor", given.get("bscale", 1)), given.get("add_offset", given.get("bzero", 0))


def _flagged(values: Mapping[str, NDArray]) -> NDArray:
    return np.broadcast_to((values.get("flags", 0) != 0) | (values.get("good", 1) == 0), values["signal"].shape)


class NativeRecording:
    """The Recording in an HDF5 file or a Zarr folder. `columns` has the names of arrays that are not the usual ones."""

    def __init__(self, path: Path, columns: Mapping[str, str]) -> None:
        self.path = path
        self._names = {key: columns.get(key, f"{key}_deg" if key in ANGLES else key) for key in quantities(columns)}
        self._needed = {*REQUIRED, *columns} & set(self._names)
        self.tracks: dict[tuple[str, str], Track] = {}
        with open_group(path) as root:
            whole = shared = facts(path, _attributes(root))
            for segment, group in self._members(root, "").items():
                if is_array(group):
                    continue
                part = together(path, whole, facts(path, _attributes(group)), segment)
                for detector, node in self._members(group, segment).items():
                    where = f"{segment}/{detector}"
                    members = {} if is_array(node) else self._members(node, where)
                    if arrays := self._arrays(members, where):
                        own = together(path, part, facts(path, _attributes(node)), where)
                        self.tracks[segment, detector] = self._track(arrays, members, own, where)
                        common = {key: value for key, value in own.items() if not key.endswith("units")}
                        shared = together(path, shared, common, where)
            if not str(shared.get("frame")).lower().startswith(("g", "ecl")):
                doubt_equinox(path, "the pointing", {key.upper(): value for key, value in _attributes(root).items()})
        if not self.tracks:
            raise InputError(f"{path} holds no time-ordered data. {_LAYOUT}")
        self.sample_rate_hz: object = shared.get("sample_rate_hz")
        self.frame: object = shared.get("frame")
        self.convention: object = shared.get("convention")

    def _members(self, group: Any, where: str) -> dict[str, Any]:
        """Zarr passes over a folder that has lost its metadata, so there the folders are listed."""
        if not self.path.is_dir():
            return {name: group[name] for name in sorted(group, key=natural_key)}
        names = [p.name for p in (self.path / where).iterdir() if p.is_dir() and not p.name.startswith(".")]
        members = {name: group.get(name) for name in sorted(names, key=natural_key)}
        for name, member in members.items():
            if member is None:
                raise InputError(f"{self.path / where / name} has no Zarr metadata. Copy the store again.")
        return members

    def _arrays(self, members: dict[str, Any], where: str) -> dict[str, Any]:
        arrays = {key: members[name] for key, name in self._names.items() if is_array(members.get(name))}
        if "time" not in self._needed:
            arrays.pop("time", None)
        if not arrays:
            return {}
        for key in sorted(self._needed - set(arrays)):
            raise InputError(f"{self.path}: {where} has no {self._names[key]}, only {', '.join(members)}. {_LAYOUT}")
        if len({array.shape for array in arrays.values()}) > 1 or len(arrays["signal"].shape) != 1:
            shapes = ", ".join(f"{self._names[key]} {array.shape}" for key, array in arrays.items())
            raise InputError(f"{self.path}: {where} has the shapes {shapes}. {_LAYOUT}")
        if "flags" not in arrays and "flag" in members and self._names.get("good") != "flag":
            raise InputError(f"{self.path}: {where} has flag. Rename it flags, or set `columns: {{flags: flag}}`.")
        for name in TIME_NAMES:
            if getattr(members.get(name), "shape", None) == arrays["signal"].shape:
                arrays.setdefault("time", members[name])
        return arrays

    def _track(self, arrays: dict[str, Any], members: dict[str, Any], stated: dict[str, Any], where: str) -> Track:
        names = {key: next(name for name in members if members[name] is array) for key, array in arrays.items()}
        attributes = {key: _attributes(array) for key, array in arrays.items()}
        labels = {}
        for key, own in attributes.items():
            units = (value for name, value in own.items() if name.lower() in ("units", "unit") and is_stated(value))
            labels[key] = Label(names[key], str(next(units, stated.get("angle_units", "") if key in ANGLES else "")))
        for key in sorted({"lon", "psi", "signal"} & set(arrays)):  # an array's `units` are not the signal's
            found = {name: value for name, value in facts(self.path, attributes[key]).items() if "units" not in name}
            stated |= together(self.path, stated, found, f"{where}/{names[key]}")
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

    def load(self, segment: str, detector: str) -> dict[str, NDArray]:
        where = f"{segment}/{detector}"
        with open_group(self.path) as root:
            arrays = self._arrays(self._members(root[where], where), where)
            values = {key: np.asarray(array[:]) for key, array in arrays.items()}
            measured = [key for key in arrays if key in ("signal", *ANGLES)]
            for key in measured if self.path.is_dir() else ():
                self._check_chunks(key, arrays[key], values)
            for key in measured:
                values[key] = self._unpacked(key, _attributes(arrays[key]), values, where)
        return values

    def _unpacked(self, key: str, attributes: dict[str, Any], values: dict[str, NDArray], where: str) -> NDArray:
        """As netCDF and xarray store values: with a factor, an offset, and a number that stands for missing ones."""
        for name in ("_FillValue", "missing_value"):
            blank = attributes.get(name)
            unrecognised = isinstance(blank, int | float) and 0 < abs(blank) < BLANK_ABOVE
            if unrecognised and np.any((values[key] == blank) & ~_flagged(values)):
                raise InputError(
                    f"{self.path}: {where}/{self._names[key]} holds its {name}, {blank}, in samples that are not "
                    "flagged. Flag them, or write NaN there."
                )
        factor, offset = _packing(attributes)
        return values[key] if (factor, offset) == (1, 0) else values[key].astype(float) * factor + offset

    def _check_chunks(self, key: str, array: Any, values: dict[str, NDArray]) -> None:
        """Zarr reads a lost chunk as the fill value. It also omits chunks that hold only that value.

        So a missing chunk is believable under flags, or for an optional angle that is zero throughout.
        Lost chunks of the flags themselves cannot be told from good data.
        """
        folder, size = self.path / array.path, (array.shards or array.chunks)[0]
        count = -(-array.shape[0] // size)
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
