"""Sweeps in azimuth at constant elevation, from a site on the ground.

Azimuth runs from north through east. A sweep has one speed from limit to limit. Beyond each limit the telescope turns
round at constant acceleration, and those samples are flagged.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.instrument.scans.attitude import Attitude, X, Y, wrap
from cmbmaster.instrument.scans.earth import Epoch, Site, on_the_sky
from cmbmaster.instrument.scans.source import Segment, segment_lengths, segment_name

_FEWEST_SAMPLES = 16


@dataclass(frozen=True)
class Observation:
    """Sweeps at one elevation, between two times in Unix seconds."""

    name: str
    start_s: float
    stop_s: float
    az_min_deg: float
    az_max_deg: float  # the greater, so it may be above 360
    elevation_deg: float
    boresight_deg: float = 0.0  # the focal plane's rotation about the line of sight, in the sense of psi
    phase: float = 0.0  # how much of a cycle, there and back from az_min_deg, is over at the start

    @property
    def duration_s(self) -> float:
        return self.stop_s - self.start_s

    @property
    def throw_deg(self) -> float:
        return self.az_max_deg - self.az_min_deg


@dataclass(frozen=True)
class Schedule:
    """What a telescope does, in time order."""

    site: Site
    observations: tuple[Observation, ...]


@dataclass(frozen=True)
class _Sweeps:
    """One observation as a mount carries it out. The speed and the acceleration are in azimuth."""

    site: Site
    observation: Observation
    speed_deg_s: float
    acceleration_deg_s2: float

    @cached_property
    def _epoch(self) -> Epoch:
        return Epoch.at(self.observation.start_s + self.observation.duration_s / 2)

    def _azimuth_deg(self, time_s: NDArray) -> tuple[NDArray, NDArray]:
        """The azimuth, and whether the telescope is turning round."""
        plan, speed = self.observation, self.speed_deg_s
        sweep_s = plan.throw_deg / speed
        leg_s = sweep_s + 2 * speed / self.acceleration_deg_s2
        legs = (time_s - plan.start_s) / leg_s + 2 * plan.phase
        since_s = wrap(legs, 1.0) * leg_s
        braking_s = np.maximum(since_s - sweep_s, 0)
        travelled = speed * since_s - self.acceleration_deg_s2 / 2 * braking_s**2
        return np.where(wrap(legs, 2.0) < 1, plan.az_min_deg + travelled, plan.az_max_deg - travelled), braking_s > 0

    def attitude(self, time_s: NDArray) -> Attitude:
        azimuth_deg, turning = self._azimuth_deg(time_s)
        azimuth_deg, plan = wrap(azimuth_deg, 360.0), self.observation
        # Azimuth grows clockwise about the zenith: against longitude, and against the x axis before any turn.
        turns = (X, math.radians(180 + plan.boresight_deg)), (Y, -math.radians(plan.elevation_deg))
        local = Attitude(turns, -np.radians(azimuth_deg), azimuth_deg)
        return Attitude(*on_the_sky(local, self.site, self._epoch, time_s), azimuth_deg, turning, local)


def ground_segments(settings: Mapping[str, Any], schedule: Schedule) -> dict[str, Segment]:
    """Each observation in one or more segments, which are numbered on from others of its name.

    `settings` holds every config key of a ground scan. The segments' times are Unix seconds.
    """
    rate_hz, segments, counts = settings["sample_rate_hz"], {}, Counter[str]()
    for each in schedule.observations:
        slant = math.cos(math.radians(each.elevation_deg)) if settings["speed_on_sky"] else 1.0
        attitude = _Sweeps(
            schedule.site, each, settings["speed_deg_s"] / slant, settings["acceleration_deg_s2"]
        ).attitude
        first, plan = 0, (*astuple(schedule.site), *astuple(each)[1:])
        for length in segment_lengths(_samples(each, rate_hz), settings["segment_samples"]):
            name = segment_name(each.name, counts[each.name])
            segments[name] = Segment(each.start_s + first / rate_hz, length, attitude, plan)
            counts[each.name] += 1
            first += length
    return segments


def _samples(observation: Observation, rate_hz: float) -> int:
    if (count := round(observation.duration_s * rate_hz)) < _FEWEST_SAMPLES:
        raise InputError(
            f"the observation {observation.name} at {np.datetime64(round(observation.start_s), 's')} lasts "
            f"{observation.duration_s:g} s, under {_FEWEST_SAMPLES} samples at {rate_hz:g} Hz. Raise sample_rate_hz, "
            "or lengthen or remove it."
        )
    return count
