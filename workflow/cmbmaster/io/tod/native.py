"""Our own layout, in HDF5 or Zarr: /<segment>/<detector>/{lon_deg, lat_deg, signal, ...}."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cmbmaster.arrays import Array
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.io.inputs import natural_key
from cmbmaster.io.tod.containers import is_array, open_group, scalar
from cmbmaster.io.tod.recording import ANGLES, QUANTITIES, REQUIRED, Stream
from cmbmaster.io.units import file_units, is_stated

_LAYOUT = "Each group /<segment>/<detector>/ must hold lon_deg, lat_deg and signal, of one length."


class NativeRecording:
    def __init__(self, path: Path, columns: Mapping[str, str]) -> None:
        self.path = path
        self._names = {key: columns.get(key, f"{key}_deg" if key in ANGLES else key) for key in QUANTITIES}
        self._needed = {*REQUIRED, *columns} & set(QUANTITIES)
        self.streams: dict[tuple[str, str], Stream] = {}
        with open_group(path) as root:
            self.sample_rate_hz = scalar(root.attrs.get("sample_rate_hz"))
            self.frame = scalar(root.attrs.get("frame"))
            self.convention = scalar(root.attrs.get("convention"))
            units = scalar(root.attrs.get("units"))
            for segment, group in self._members(root, "").items():
                if is_array(group):
                    continue
                for detector, node in self._members(group, segment).items():
                    if not is_array(node) and (arrays := self._arrays(node, f"{segment}/{detector}")):
                        self.streams[segment, detector] = self._stream(arrays, units)
        if not self.streams:
            raise InputError(f"{path} holds no time-ordered data. {_LAYOUT}")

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

    def _arrays(self, group: Any, where: str) -> dict[str, Any]:
        members = self._members(group, where)
        arrays = {key: members[name] for key, name in self._names.items() if is_array(members.get(name))}
        if not arrays:
            return {}
        for key in sorted(self._needed - set(arrays)):
            raise InputError(f"{self.path}: {where} has no {self._names[key]}, only {', '.join(members)}. {_LAYOUT}")
        if len({array.shape for array in arrays.values()}) > 1 or len(arrays["signal"].shape) != 1:
            shapes = ", ".join(f"{self._names[key]} {array.shape}" for key, array in arrays.items())
            raise InputError(f"{self.path}: {where} has the shapes {shapes}. {_LAYOUT}")
        if "flags" not in arrays and "flag" in members:
            raise InputError(f"{self.path}: {where} has flag. Rename it flags, or set `columns: {{flags: flag}}`.")
        return arrays

    def _stream(self, arrays: dict[str, Any], root_units: str | None) -> Stream:
        units = {key: scalar(array.attrs.get("units", "")) for key, array in arrays.items()}
        labels = {key: f"{self._names[key]} {units[key]}" for key in ANGLES if key in arrays}
        own = units["signal"] if is_stated(units["signal"]) else root_units
        if is_stated(root_units) and own != root_units:
            factors = {file_units(self.path, str(unit), None)[1] for unit in (own, root_units)}
            if len(factors) > 1:
                raise InputError(f"{self.path} gives `units` as both {root_units} and {own}. Correct one.")
        return Stream(arrays["signal"].shape[0], None if own is None else str(own), labels)

    def load(self, segment: str, detector: str) -> dict[str, Array]:
        where = f"{segment}/{detector}"
        with open_group(self.path) as root:
            arrays = self._arrays(root[where], where)
            values = {key: np.asarray(array[:]) for key, array in arrays.items()}
            if self.path.is_dir():
                for key in [key for key in arrays if key != "flags"]:
                    self._check_chunks(key, arrays[key], values)
        return values

    def _check_chunks(self, key: str, array: Any, values: dict[str, Array]) -> None:
        """Zarr reads a lost chunk as the fill value. It also omits chunks that hold only that value.

        So a missing chunk is believable under flags, or for an optional angle that is zero throughout.
        Lost chunks of the flags themselves cannot be told from good data.
        """
        folder, size = self.path / array.path, (array.shards or array.chunks)[0]
        count = -(-array.shape[0] // size)
        missing = [i for i in range(count) if not (folder / array.metadata.encode_chunk_key((i,))).exists()]
        flags = values.get("flags", np.zeros(array.shape, dtype=bool))
        lost = [i for i in missing if not flags[i * size : (i + 1) * size].all()]
        if not lost:
            return
        message = (
            f"{folder} lacks {len(missing)} of its {count} chunks, from sample {lost[0] * size}. Copy the "
            f"store again; or if the values really are {array.fill_value}, use write_empty_chunks=True."
        )
        if key in REQUIRED or len(missing) < count:
            raise InputError(message)
        warnings.warn(message, InputWarning, stacklevel=2)
