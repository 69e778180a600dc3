"""A balloon's scan: azimuth sweeps at stepped elevation from a fixed latitude, under the turning sky.

Azimuth runs from north through east. The scan begins as the target crosses the meridian.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.instrument.scans.attitude import Attitude, X, Y, Z, triangle, wrap
from cmbmaster.instrument.scans.source import ScanSegment, segment_name

SIDEREAL_DAY_S = 86164.0905
_WAIT_STEP_S = 10.0


@dataclass(frozen=True)
class _Target:
    """A point of the sky as a site sees it. Angles are in radians unless their names say otherwise."""

    site_lat: float
    ra: float
    dec: float

    def azimuth(self, hour_angle: NDArray) -> NDArray:
        north = np.cos(self.site_lat) * np.tan(self.dec) - np.sin(self.site_lat) * np.cos(hour_angle)
        return np.arctan2(-np.sin(hour_angle), north)

    def elevation_deg(self, hour_angle: NDArray) -> NDArray:
        mean = np.sin(self.site_lat) * np.sin(self.dec)
        swing = np.cos(self.site_lat) * np.cos(self.dec)
        return np.degrees(np.arcsin(np.clip(mean + swing * np.cos(hour_angle), -1, 1)))

    def elevation_range_deg(self, start_s: NDArray, duration_s: float) -> tuple[NDArray, NDArray]:
        """Return the lowest and the highest elevation in each interval: at its ends, unless it holds a transit."""
        # All these are in sidereal days. Upper transits fall on whole numbers, and lower transits halfway between.
        first = start_s / SIDEREAL_DAY_S
        last = (start_s + duration_s) / SIDEREAL_DAY_S
        from_transit = np.abs(wrap(np.array([first, last]) + 0.5, 1.0) - 0.5)
        nearest = np.where(np.floor(last) > np.floor(first), 0.0, from_transit.min(axis=0))
        farthest = np.where(np.floor(last + 0.5) > np.floor(first + 0.5), 0.5, from_transit.max(axis=0))
        return self.elevation_deg(2 * np.pi * farthest), self.elevation_deg(2 * np.pi * nearest)


def balloon_segments(settings: Mapping[str, Any]) -> dict[str, ScanSegment]:
    """Return a balloon's segments by name. Each starts as soon as the target is within reach of its elevation.

    `settings` holds every config key of a balloon scan.
    """
    target = _Target(*np.radians([settings["site_lat_deg"], settings["ra_deg"], settings["dec_deg"]]))
    length = settings["segment_samples"]
    duration_s = length / settings["sample_rate_hz"]
    elevations = cycle(settings["elevations_deg"])

    segments = {}
    time_s = 0.0
    for name, part in settings["parts"].items():
        speed_deg_s = part["speed_deg_s"]
        for index in range(part["segments"]):
            elevation_deg = next(elevations)
            time_s = _next_start(target, time_s, duration_s, elevation_deg, settings["reach_deg"])
            attitude = partial(_attitude, target, elevation_deg, settings["throw_deg"], speed_deg_s)
            segments[segment_name(name, index)] = ScanSegment(time_s, length, attitude, (elevation_deg, speed_deg_s))
            time_s += duration_s
    return segments


def _next_start(target: _Target, time_s: float, duration_s: float, elevation_deg: float, reach_deg: float) -> float:
    """Return the first time from `time_s` on at which the target stays within reach for a whole segment."""
    for waits in (np.zeros(1), np.arange(0, SIDEREAL_DAY_S, _WAIT_STEP_S)):
        low, high = target.elevation_range_deg(time_s + waits, duration_s)
        within = (low >= elevation_deg - reach_deg) & (high <= elevation_deg + reach_deg)
        if within.any():
            return time_s + float(waits[within.argmax()])
    lowest, highest = target.elevation_deg(np.array([np.pi, 0.0]))
    if highest <= 0:
        remedy = "It never rises: change site_lat_deg or dec_deg."
    elif lowest - reach_deg < elevation_deg < highest + reach_deg:
        remedy = "Lower segment_samples or raise reach_deg."
    else:
        remedy = "Choose elevations_deg in that range."
    raise InputError(
        f"scan.elevations_deg: the target never stays within reach_deg = {reach_deg:g}° of elevation "
        f"{elevation_deg:g}° for a whole segment of {duration_s:.0f} s. From latitude "
        f"{np.degrees(target.site_lat):g}° its elevation runs from {lowest:.1f}° to {highest:.1f}°. {remedy}"
    )


def _attitude(target: _Target, elevation_deg: float, throw_deg: float, speed_deg_s: float, time_s: NDArray) -> Attitude:
    """Return the attitude of a telescope that sweeps about the target's azimuth."""
    hour_angle = 2 * np.pi * wrap(time_s / SIDEREAL_DAY_S, 1.0)
    azimuth = target.azimuth(hour_angle) + np.radians(triangle(speed_deg_s * time_s, throw_deg))
    rotations = (
        (X, np.pi),  # azimuth grows clockwise about the zenith
        (Y, -np.radians(elevation_deg)),
        (Z, np.pi - azimuth),  # X is now south, Y east and Z the zenith
        (Y, np.pi / 2 - target.site_lat),
    )
    return Attitude(rotations, target.ra + hour_angle, wrap(np.degrees(azimuth), 360.0))
