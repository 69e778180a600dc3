"""A ground telescope's scan: sweeps in azimuth at constant elevation, and a schedule of them for one round field.

Azimuth runs from north through east. A sweep has one speed from limit to limit. Beyond each limit the telescope turns
round at constant acceleration, and those samples are flagged.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.instrument.scans.attitude import Attitude, X, Y, wrap
from cmbmaster.instrument.scans.earth import ROTATION_S, Epoch, Site, on_the_sky
from cmbmaster.instrument.scans.source import ScanSegment, segment_lengths, segment_name

_FEWEST_SAMPLES = 16
# Passes that all began at one end of a sweep would retrace each other, and miss the same pixels every day.
_PHASE_STEP = (math.sqrt(5) - 1) / 2
_S_PER_RADIAN = ROTATION_S / math.tau


@dataclass(frozen=True)
class Observation:
    """Sweeps at one elevation, between two times.

    Attributes
    ----------
    name
        What the observation's segments are named after.
    start_s, stop_s
        Unix times.
    az_min_deg, az_max_deg
        The limits of a sweep. The second is the greater, so it may be above 360.
    elevation_deg
        The boresight's elevation.
    boresight_deg
        The focal plane's rotation about the line of sight, in the sense of psi.
    phase
        The fraction of a cycle, from `az_min_deg` and back to it, that is over at the start.
    """

    name: str
    start_s: float
    stop_s: float
    az_min_deg: float
    az_max_deg: float
    elevation_deg: float
    boresight_deg: float = 0.0
    phase: float = 0.0

    @property
    def duration_s(self) -> float:
        """The time from the observation's start to its stop."""
        return self.stop_s - self.start_s

    @property
    def throw_deg(self) -> float:
        """The width of a sweep in azimuth."""
        return self.az_max_deg - self.az_min_deg


@dataclass(frozen=True)
class Schedule:
    """A telescope's site, and its observations in time order."""

    site: Site
    observations: tuple[Observation, ...]


def ground_segments(settings: Mapping[str, Any], schedule: Schedule) -> dict[str, ScanSegment]:
    """Return a ground scan's segments by name, with their times in Unix seconds.

    `settings` holds every config key of a ground scan. Each observation of the `schedule` gives one or more segments,
    which are numbered on from those of earlier observations with its name.
    """
    rate_hz = settings["sample_rate_hz"]
    segments = {}
    counts = Counter[str]()
    for observation in schedule.observations:
        speed_deg_s = settings["speed_deg_s"]
        if settings["speed_on_sky"]:
            speed_deg_s /= math.cos(math.radians(observation.elevation_deg))
        sweeps = _Sweeps(schedule.site, observation, speed_deg_s, settings["acceleration_deg_s2"])
        plan = (*astuple(schedule.site), *astuple(observation)[1:])  # all but the name

        first = 0
        for length in segment_lengths(_count_samples(observation, rate_hz), settings["segment_samples"]):
            name = segment_name(observation.name, counts[observation.name])
            segments[name] = ScanSegment(observation.start_s + first / rate_hz, length, sweeps.attitude, plan)
            counts[observation.name] += 1
            first += length
    return segments


def _count_samples(observation: Observation, rate_hz: float) -> int:
    count = round(observation.duration_s * rate_hz)
    if count < _FEWEST_SAMPLES:
        raise InputError(
            f"the observation {observation.name} at {np.datetime64(round(observation.start_s), 's')} lasts "
            f"{observation.duration_s:g} s, under {_FEWEST_SAMPLES} samples at {rate_hz:g} Hz. Raise sample_rate_hz, "
            "or lengthen or remove it."
        )
    return count


@dataclass(frozen=True)
class _Sweeps:
    """One observation as a telescope carries it out. The speed and the acceleration are in azimuth."""

    site: Site
    observation: Observation
    speed_deg_s: float
    acceleration_deg_s2: float

    @cached_property
    def _epoch(self) -> Epoch:
        return Epoch.at(self.observation.start_s + self.observation.duration_s / 2)

    def _azimuth_deg(self, time_s: NDArray) -> tuple[NDArray, NDArray]:
        """Return the azimuth at each time, and whether the telescope is then turning round."""
        observation = self.observation

        # A leg is a sweep and the turn that follows it. Even legs go towards greater azimuth.
        sweep_s = observation.throw_deg / self.speed_deg_s
        leg_s = sweep_s + 2 * self.speed_deg_s / self.acceleration_deg_s2
        legs = (time_s - observation.start_s) / leg_s + 2 * observation.phase
        in_leg_s = wrap(legs, 1.0) * leg_s
        braking_s = np.maximum(in_leg_s - sweep_s, 0)

        travelled = self.speed_deg_s * in_leg_s - self.acceleration_deg_s2 / 2 * braking_s**2
        is_even = wrap(legs, 2.0) < 1
        azimuth_deg = np.where(is_even, observation.az_min_deg + travelled, observation.az_max_deg - travelled)
        return azimuth_deg, braking_s > 0

    def attitude(self, time_s: NDArray) -> Attitude:
        """Return the telescope's attitude in ICRS at some Unix times (n,)."""
        azimuth_deg, turning = self._azimuth_deg(time_s)
        azimuth_deg = wrap(azimuth_deg, 360.0)

        # Azimuth grows clockwise about the zenith: against longitude, and against the x axis before any rotation.
        roll = X, math.radians(180 + self.observation.boresight_deg)
        lift = Y, -math.radians(self.observation.elevation_deg)
        local = Attitude((roll, lift), -np.radians(azimuth_deg), azimuth_deg)
        rotations, lon_rad = on_the_sky(local, self.site, self._epoch, time_s)
        return Attitude(rotations, lon_rad, azimuth_deg, turning, local)


def field_schedule(field: Mapping[str, Any]) -> Schedule:
    """Return a schedule for one round field, whose config keys are all in `field`.

    Each sidereal day has two passes, named rising and setting, in which the field drifts through the sweeps.
    """
    for elevation_deg in field["elevations_deg"]:
        _require_crossing(field, elevation_deg)

    site = Site(field["site_lat_deg"], field["site_lon_deg"])
    start = datetime.fromisoformat(field["start_utc"])
    start_s = start.replace(tzinfo=start.tzinfo or UTC).timestamp()

    # Begin with the first transit whose rising pass is still to come.
    ra, _ = Epoch.at(start_s).place_of_date(field["ra_deg"], field["dec_deg"])
    transit_s = start_s + (ra - float(site.meridian(start_s))) % math.tau * _S_PER_RADIAN
    rising, _ = _passes(field, site, transit_s, 0)
    if rising.start_s < start_s:
        transit_s += ROTATION_S

    observations: list[Observation] = []
    for day in range(field["days"]):
        observations += _passes(field, site, transit_s + day * ROTATION_S, day)
    return Schedule(site, tuple(observations))


def _passes(field: Mapping[str, Any], site: Site, near_s: float, day: int) -> tuple[Observation, Observation]:
    """Return the rising and the setting pass on either side of the transit that is nearest to the time `near_s`."""
    elevation_deg = field["elevations_deg"][day % len(field["elevations_deg"])]
    boresight_deg = field["boresight_deg"][day % len(field["boresight_deg"])]
    lat = math.radians(site.lat_deg)
    elevation = math.radians(elevation_deg)
    radius = math.radians(field["radius_deg"])
    ra, dec = Epoch.at(near_s).place_of_date(field["ra_deg"], field["dec_deg"])
    transit_s = near_s + math.remainder(ra - float(site.meridian(near_s)), math.tau) * _S_PER_RADIAN

    # How long before transit the field's upper and lower edges rise past the elevation.
    far_s = _angle(lat, dec, elevation - radius) * _S_PER_RADIAN
    close_s = _angle(lat, dec, elevation + radius) * _S_PER_RADIAN
    # The azimuths at which its north and south ends do.
    north = math.degrees(_angle(lat, elevation, dec + radius))
    south = math.degrees(_angle(lat, elevation, dec - radius))

    pose = elevation_deg, boresight_deg, day * _PHASE_STEP % 1
    rising = Observation("rising", transit_s - far_s, transit_s - close_s, north, south, *pose)
    setting = Observation("setting", transit_s + close_s, transit_s + far_s, 360 - south, 360 - north, *pose)
    return rising, setting


def _angle(lat: float, beside: float, opposite: float) -> float:
    """Return an angle of the triangle of pole, zenith and star, from the complements of its sides, all in radians.

    It is the hour angle if `beside` is the declination and `opposite` the elevation, and the azimuth if they swap.
    """
    cosine = (math.sin(opposite) - math.sin(lat) * math.sin(beside)) / (math.cos(lat) * math.cos(beside))
    return math.acos(max(-1.0, min(1.0, cosine)))


def _require_crossing(field: Mapping[str, Any], elevation_deg: float) -> None:
    """Refuse a field that does not all rise and set through an elevation."""
    lat = field["site_lat_deg"]
    dec = field["dec_deg"]
    radius = field["radius_deg"]
    lowest = abs(lat + dec) - 90
    highest = 90 - abs(lat - dec)
    if lowest + radius <= elevation_deg <= highest - radius:
        return

    least = max(0, lowest + radius)
    if highest <= 0:
        remedy = "It never rises: change site_lat_deg or dec_deg."
    elif least < highest - radius:
        remedy = f"Choose elevations_deg from {least:g}° to {highest - radius:g}°, or lower radius_deg."
    else:
        remedy = "Lower radius_deg. Near a pole, where little rises or sets, use a schedule or `kind: balloon`."
    raise InputError(
        f"field.elevations_deg: a field of radius {radius:g}° does not all pass through elevation {elevation_deg:g}°. "
        f"From latitude {lat:g}° its centre's elevation runs from {lowest:g}° to {highest:g}°. {remedy}"
    )
