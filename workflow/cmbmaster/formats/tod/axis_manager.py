"""sotodlib's container, the AxisManager, as it is saved in HDF5: a tree of fields that lie along named axes."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.tod.compression import read_array
from cmbmaster.formats.units import DEGREES, angle_unit, require_unscaled_angle

MARK = "_axisman"  # the attribute of a group that holds an AxisManager

# The axes that a field may lie along.
EACH = ("dets", "samps")
SHARED = ("samps",)
FIXED = ("dets",)

RANGES = "rangesmatrix"
_NUMBER = "scalar"
_READABLE = ("ndarray", "quantity", "flacarray", RANGES, _NUMBER)


@dataclass(frozen=True)
class SavedField:
    """One field of an AxisManager: an array, a set of ranges of samples, or one number.

    Attributes
    ----------
    name
        sotodlib's, such as flags.glitch_flags.
    place
        The field's path in the HDF5 file.
    encoding
        sotodlib's word for how the field is saved.
    rows
        The row of each detector, on the axis that the field's own manager has.
    samples
        The count and the offset of the samples, on the axis that the field's own manager has.
    value
        The number, if the field is just one. It holds all along the `axes`.
    """

    name: str
    place: str
    encoding: str
    axes: tuple[str | None, ...]
    unit: str | None
    rows: dict[str, int]
    samples: tuple[int, int] | None
    value: float | None = None

    def read(self, path: Path, root: Any, detector: str | None = None) -> NDArray:
        """Read the whole field, or a `detector`'s part if it has one for each. Ranges become a mask.

        `root` is the open file at `path`.
        """
        row = None
        if detector is not None and self.axes[0] == "dets":
            if detector not in self.rows:
                raise InputError(f"{path}: {self.name} has nothing for {detector}. Restrict all to the same detectors.")
            row = self.rows[detector]
        if self.value is not None:
            length = self.samples[0] if self.axes == SHARED and self.samples else len(self.rows)
            return np.full(length if row is None else (), self.value)
        if self.encoding == RANGES:
            return self._mask(path, root[self.place], row or 0)
        return read_array(path, root[self.place], row)

    def radians(self, path: Path, root: Any) -> NDArray:
        """Read the whole field as an angle in radians, which it is in already unless it has a unit."""
        require_unscaled_angle(path, self.name, self.unit or "")
        unit = angle_unit(self.unit or "rad")
        if unit is None:
            raise InputError(f"{path}: {self.name} is in {self.unit}, which is no angle. Convert it to radians.")
        return self.read(path, root).astype(float) * (DEGREES[unit] / DEGREES["rad"])

    def is_set(self, path: Path, root: Any) -> bool:
        """Whether the field may hold anything but zeros."""
        if self.encoding not in _READABLE:
            return True
        if self.value is not None:
            return bool(self.value)
        if self.encoding == RANGES:
            return bool(root[self.place]["intervals"].size)
        return bool(read_array(path, root[self.place]).any())

    def _mask(self, path: Path, group: Any, row: int) -> NDArray:
        """Where (samples,) the ranges of one `row` lie.

        The `group` has the start and the stop of every range in `intervals`, and in `ends` where each row's end there.
        """
        shape, ends, intervals = (read_array(path, group[name]) for name in ("shape", "ends", "intervals"))
        start = ends[row - 1] if row else 0
        edges = intervals[start : ends[row]].astype(int)
        steps = np.diff(edges, prepend=0, append=shape[-1])
        if len(edges) % 2 or steps.min() < 0:
            raise InputError(f"{path}: the ranges of {self.name} are out of order or past its end. Save it again.")
        return np.repeat(np.arange(len(steps)) % 2 == 1, steps)


class AxisManager:
    """The index of the AxisManager that is saved in a `group` of the file at `path`, with the managers inside it.

    Attributes
    ----------
    fields, scalars
        By their names, which are dotted as in sotodlib. A scalar that is a number is among both.
    rows
        The row of each detector.
    samples
        The count and the offset of the samples. None if there is no such axis.
    origin
        The name of the stream that the offset counts from, or None.
    """

    def __init__(self, path: Path, group: Any) -> None:
        self._path = path
        self.scalars: dict[str, Any] = {}
        self.rows, self.samples, self.origin = _axes(_schema(path, group))
        self.fields = {field.name: field for field in self._walk(group, "")}

    def _walk(self, group: Any, prefix: str) -> Iterator[SavedField]:
        """The fields in a `group` and below it, with `prefix` before their names. Its scalars join `scalars`."""
        schema = _schema(self._path, group)
        units = json.loads(group.attrs.get("_units", "{}"))
        rows, samples, _ = _axes(schema)
        if rows == self.rows:
            rows = self.rows  # one copy, of what may be thousands of names
        for key, value in json.loads(group.attrs.get("_scalars", "{}")).items():
            self.scalars[prefix + key] = value
            if isinstance(value, int | float):
                yield SavedField(prefix + key, "", _NUMBER, (), units.get(key), self.rows, self.samples, value)

        for item in schema:
            name = item["name"]
            encoding = item["encoding"]
            if encoding == "axisman":
                yield from self._walk(group[name], f"{prefix}{name}.")
            elif encoding != "axis" and "scalar" not in encoding:
                place = f"{group.name.rstrip('/')}/{name}"
                yield SavedField(prefix + name, place, encoding, tuple(item["axes"]), units.get(name), rows, samples)

    def require(self, name: str, *shapes: tuple[str, ...], remedy: str = "Name another under `columns`") -> SavedField:
        """The field called `name`, which must lie along the axes of one of `shapes`. A refusal ends in `remedy`.

        As in sotodlib, one number serves for all detectors, or for all samples.
        """
        path = self._path
        field = self.fields.get(name)
        if field is None:
            others = [each.name for each in self.fields.values() if each.axes in shapes]
            only = f", only: {', '.join(others[:20])}" if others else ""
            raise InputError(f"{path} has no {name}{only}. {remedy}.")
        if field.encoding not in _READABLE:
            raise InputError(f"{path}: {name} is saved as {field.encoding}, which is not read. Wrap it as an array.")
        if field.value is not None and shapes[-1] != EACH:
            return replace(field, axes=shapes[-1])
        if field.axes not in shapes:
            raise InputError(f"{path}: {name} lies along {field.axes}, and not along {shapes[0]}. {remedy}.")
        if "samps" in field.axes and field.samples != self.samples:
            raise InputError(f"{path}: {name} covers other samples than the observation. Restrict all to the same.")
        return field


def _schema(path: Path, group: Any) -> list[dict[str, Any]]:
    """The list of axes and fields that sotodlib saved with the AxisManager in a `group`."""
    saved = json.loads(group.attrs[MARK])
    if saved["version"] != 0:
        raise InputError(f"{path} has version {saved['version']} of sotodlib's layout. Save it with sotodlib 0.6.")
    return saved["schema"]


def _axes(schema: list[dict[str, Any]]) -> tuple[dict[str, int], tuple[int, int] | None, str | None]:
    """The detectors' rows, the samples' count and offset, and the name of the stream that this counts from."""
    axes = {(item["name"], item["type"]): item["args"][1:] for item in schema if item["encoding"] == "axis"}
    (names,) = axes.get(("dets", "label"), [[]])
    rows = {str(name): row for row, name in enumerate(names)}
    if axes.get(("samps", "offset")):
        count, offset, origin = axes["samps", "offset"]
    else:
        (count,) = axes.get(("samps", "index"), [None])
        offset, origin = 0, None
    samples = None if count is None else (count, offset)
    return rows, samples, origin
