"""What every format of time-ordered data provides about one file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from cmbmaster.arrays import Array

REQUIRED = ("lon", "lat", "signal")
ANGLES = ("lon", "lat", "psi", "azimuth", "hwp")
QUANTITIES = (*REQUIRED, "flags", "psi", "azimuth", "hwp")


@dataclass(frozen=True)
class Stream:
    """One detector in one segment, as the file describes it."""

    length: int
    units: str | None
    labels: Mapping[str, str] = field(default_factory=dict)  # each angle's name and unit in the file


class Recording(Protocol):
    """One file. It is opened anew for each read, so that nothing stays in memory or holds a handle."""

    path: Path
    sample_rate_hz: object  # these three as the file states them, or None
    frame: object
    convention: object
    streams: dict[tuple[str, str], Stream]  # by (segment, detector), in time order

    def load(self, segment: str, detector: str) -> dict[str, Array]:
        """Those of QUANTITIES that the file has, in its own units."""
