"""A satellite's scan: the telescope spins about an axis, which precesses about the anti-sun direction.

At the start the anti-sun direction is at ecliptic longitude 0, and the spin axis and the line of sight lie
north of it. The spin phase is counted from the side of the spin axis that faces away from that direction.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.scans.attitude import Attitude, X, Y, wrap
from cmbmaster.instrument.scans.earth import DAY_S
from cmbmaster.instrument.scans.source import ScanSegment, cut_into_segments


def satellite_segments(settings: Mapping[str, Any]) -> dict[str, ScanSegment]:
    """Return the segments of a whole mission by name. `settings` holds every config key of a satellite scan."""
    duration_s = settings["duration_days"] * DAY_S
    attitude = partial(_attitude, dict(settings))
    return cut_into_segments("orbit", duration_s, settings["sample_rate_hz"], settings["segment_samples"], attitude)


def _attitude(settings: Mapping[str, Any], time_s: NDArray) -> Attitude:
    def phase(period_s: float) -> NDArray:
        return 2 * np.pi * wrap(time_s / period_s, 1.0)

    spin = phase(settings["spin_period_s"])
    rotations = (
        (X, np.pi),  # north of the spin axis, a right-handed spin moves west
        (Y, -np.radians(settings["opening_angle_deg"])),
        (X, spin),
        (Y, -np.radians(settings["precession_angle_deg"])),
        (X, phase(settings["precession_period_days"] * DAY_S)),
    )
    return Attitude(rotations, phase(settings["year_days"] * DAY_S), np.degrees(spin))
