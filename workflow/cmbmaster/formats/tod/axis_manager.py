"""sotodlib's container, the AxisManager, as it is saved in HDF5: a tree of fields that lie along named axes."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.formats.tod.compression import read_array
from cmbmaster.formats.units import DEGREES, angle_unit, require_unscaled_angle

MARK = "_axisman"
EACH, SHARED, FIXED = ("dets", "samps"), ("samps",), ("dets",)
RANGES = "rangesmatrix"
_READABLE = ("ndarray", "quantity", "flacarray", RANGES)


@dataclass(frozen=True)
class Field:
    """An array or a set of ranges at `place` in the file. `name` is sotodlib's, such as flags.glitch_flags."""

    name: str
    place: str
    encoding: str
    axes: tuple[str | None, ...]
    unit: str | None
    rows: dict[str, int]  # of the detectors, on the axis that its own manager has
    samples: tuple[int, int] | None  # likewise, their count and offset

    def read(self, path: Path, root: Any, detector: str | None = None) -> NDArray:
        """All of it, or a `detector`'s part if it has one for each. Ranges become a mask."""
        row = None
        if detector is not None and self.axes[0] == "dets":
            if detector not in self.rows:
                raise InputError(f"{path}: {self.name} has nothing for {detector}. Restrict all to the same detectors.")
            row = self.rows[detector]
        node = root[self.place]
        return self._mask(path, node, row or 0) if self.encoding == RANGES else read_array(path, node, row)

    def radians(self, path: Path, root: Any) -> NDArray:
        """All of it as an angle, which is in radians already unless it has a unit."""
        require_unscaled_angle(path, self.name, self.unit or "")
        unit = angle_unit(self.unit or "rad")
        if unit is None:
            raise InputError(f"{path}: {self.name} is in {self.unit}, which is no angle. Convert it to radians.")
        return self.read(path, root).astype(float) * (DEGREES[unit] / DEGREES["rad"])

    def is_set(self, path: Path, root: Any) -> bool:
        """Whether it may have anything but zeros."""
        if self.encoding not in _READABLE:
            return True
        node = root[self.place]
        return bool(node["intervals"].size if self.encoding == RANGES else read_array(path, node).any())

    def _mask(self, path: Path, group: Any, row: int) -> NDArray:
        """`intervals` has the start and the stop of every range, and `ends` says where each row's end in it."""
        shape, ends, intervals = (read_array(path, group[name]) for name in ("shape", "ends", "intervals"))
        edges = intervals[ends[row - 1] if row else 0 : ends[row]].astype(int)
        steps = np.diff(edges, prepend=0, append=shape[-1])
        if len(edges) % 2 or steps.min() < 0:
            raise InputError(f"{path}: the ranges of {self.name} are out of order or past its end. Save it again.")
        return np.repeat(np.arange(len(steps)) % 2 == 1, steps)


class AxisManager:
    """The index of the one that is saved in `group`, with those inside it. Names are dotted, as in sotodlib."""

    def __init__(self, path: Path, group: Any) -> None:
        self._path = path
        self.scalars: dict[str, Any] = {}
        self.rows, self.samples, self.origin = _axes(_schema(path, group))
        self.fields = {field.name: field for field in self._walk(group, "")}

    def _walk(self, group: Any, prefix: str) -> Iterator[Field]:
        schema, units = _schema(self._path, group), json.loads(group.attrs.get("_units", "{}"))
        rows, samples, _ = _axes(schema)
        rows = self.rows if rows == self.rows else rows  # one copy, of what may be thousands of names
        self.scalars |= {prefix + key: value for key, value in json.loads(group.attrs.get("_scalars", "{}")).items()}
        for item in schema:
            name, encoding = item["name"], item["encoding"]
            if encoding == "axisman":
                yield from self._walk(group[name], f"{prefix}{name}.")
            elif encoding != "axis" and "scalar" not in encoding:
                place = f"{group.name.rstrip('/')}/{name}"
                yield Field(prefix + name, place, encoding, tuple(item["axes"]), units.get(name), rows, samples)

    def require(self, name: str, *shapes: tuple[str, ...], remedy: str = "Name another under `columns`") -> Field:
        """The field of that name, which must lie along the axes of one of `shapes`."""
        path, field = self._path, self.fields.get(name)
        if field is None:
            others = [each.name for each in self.fields.values() if each.axes in shapes]
            raise InputError(f"{path} has no {name}{', only: ' * bool(others)}{', '.join(others[:20])}. {remedy}.")
        if field.encoding not in _READABLE:
            raise InputError(f"{path}: {name} is saved as {field.encoding}, which is not read. Wrap it as an array.")
        if field.axes not in shapes:
            raise InputError(f"{path}: {name} lies along {field.axes}, and not along {shapes[0]}. {remedy}.")
        if "samps" in field.axes and field.samples != self.samples:
            raise InputError(f"{path}: {name} covers other samples than the observation. Restrict all to the same.")
        return field


def _schema(path: Path, group: Any) -> list[dict[str, Any]]:
    saved = json.loads(group.attrs[MARK])
    if saved["version"] != 0:
        raise InputError(f"{path} has version {saved['version']} of sotodlib's layout. Save it with sotodlib 0.6.")
    return saved["schema"]


def _axes(schema: list[dict[str, Any]]) -> tuple[dict[str, int], tuple[int, int] | None, str | None]:
    """The detectors' rows, the samples' count and offset, and the name of the stream that this counts from."""
    axes = {(item["name"], item["type"]): item["args"][1:] for item in schema if item["encoding"] == "axis"}
    (names,) = axes.get(("dets", "label"), [[]])
    count, offset, origin = axes.get(("samps", "offset")) or [*axes.get(("samps", "index"), [None]), 0, None]
    return {str(name): row for row, name in enumerate(names)}, None if count is None else (count, offset), origin
