"""The parts of a TOAST 3 observation that describe its samples: the table of detectors, flags' masks and intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.formats.tod.recording import is_array, scalar

BORESIGHT = "shared/boresight_radec"
METADATA = "metadata/other"  # an observation's dictionaries are groups in it, with their numbers as attributes


@dataclass(frozen=True)
class Masks:
    """The bits that make a flag count. The defaults are those that TOAST's map-making rejects."""

    shared: int = 0b1111  # invalid, processing, unstable scan rate, irregular
    detector: int = 0b111  # invalid, processing, solar-system object


def detector_table(root: Any, path: str = "instrument/focalplane") -> Any:
    """The astropy table at a `path` in an HDF5 file."""
    from astropy.io.misc.hdf5 import read_table_hdf5

    return read_table_hdf5(root, path=path)


def column_in(table: Any, name: str, unit: str) -> list[float | None]:
    """A column's values in a `unit`. All are None if the table lacks it, or does not give it such a unit."""
    own = table[name].unit if name in table.colnames else None
    if not own or not own.is_equivalent(unit) or table[name].ndim != 1:
        return [None] * len(table)
    return [value if np.isfinite(value) else None for value in (np.asarray(table[name]) * own.to(unit)).tolist()]


def bands(table: Any) -> list[float | str | None]:
    """Each detector's band: its centre in GHz, or else its name, or None."""
    centres = column_in(table, "bandcenter", "GHz")
    if any(centres):
        return list(centres)
    for name in ("bandcenter", "band"):
        if name in table.colnames and table[name].ndim == 1:
            return [scalar(each) for each in table[name]]
    return [None] * len(table)


def factors_named(root: Any, table: Any, name: str) -> dict[str, float] | None:
    """Each detector's number in the observation's dictionary `name`, or else in that column. None if there is none."""
    group = root.get(f"{METADATA}/{name}")
    if group is not None and not is_array(group):
        values = {key.removesuffix(":value"): scalar(value) for key, value in group.attrs.items()}
        return {key: value for key, value in values.items() if isinstance(value, int | float)} or None
    if name in table.colnames and table[name].ndim == 1 and table[name].dtype.kind in "biuf":
        return dict(zip(map(scalar, table["name"]), np.asarray(table[name], float).tolist(), strict=True))
    return None


def in_intervals(root: Any, name: str) -> NDArray:
    """Whether each sample (samples,) lies in the intervals at `name`, which are times (start or stop, interval).

    As in TOAST, an interval leaves out its stop, unless that is the observation's last sample.
    """
    times = root["shared/times"][:]
    inside = np.zeros(len(times), bool)
    for first, last in np.searchsorted(times, root[name][:]).T:
        inside[first : last + (last == len(times) - 1)] = True
    return inside
