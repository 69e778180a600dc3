"""From a site's horizon to the sky (ICRS), with no table of the Earth's measured orientation.

Times are Unix seconds, and UTC stands in for UT1. Precession, nutation and annual aberration come from ERFA, once
for each observation. Refraction, polar motion and diurnal aberration are left out.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.scans.attitude import (
    Attitude,
    Rotation,
    Vector,
    Y,
    Z,
    boresight_axes,
    rotations_onto,
    wrap,
)

DAY_S = 86400.0
ROTATION_S = DAY_S / 1.00273781191135448  # the period of the IAU's (2000) Earth rotation angle
_TURNS_AT_J2000 = 0.7790572732640  # that angle at J2000
_J2000_S = 946_728_000.0
_J2000_JD = 2451545.0


@dataclass(frozen=True)
class Site:
    """A place on the Earth: its geodetic latitude, and its longitude east of Greenwich."""

    lat_deg: float
    lon_deg: float

    def meridian(self, time_s: NDArray | float) -> NDArray:
        """Return the right ascension of date that is overhead at some Unix times, in radians."""
        turns = _TURNS_AT_J2000 + self.lon_deg / 360 + (np.asarray(time_s) - _J2000_S) / ROTATION_S
        return 2 * np.pi * wrap(turns, 1.0)


@dataclass(frozen=True, eq=False)
class Epoch:
    """The Earth's axis and velocity at one time. Their effect on pointing changes by under an arcsecond in a day.

    Attributes
    ----------
    to_date
        (3, 3): the rotation from ICRS to the equator of date.
    velocity
        (3,): the Earth's velocity in ICRS, over the speed of light.
    """

    to_date: NDArray
    velocity: NDArray

    @classmethod
    def at(cls, time_s: float) -> "Epoch":
        """Return the epoch of a Unix time."""
        import erfa

        context, _ = erfa.apci13(_J2000_JD, (time_s - _J2000_S) / DAY_S)  # TT is a minute later, which is nothing here
        return cls(context["bpn"], context["v"])

    def place_of_date(self, ra_deg: float, dec_deg: float) -> tuple[float, float]:
        """Return where a point of the sky appears: its right ascension and declination of date, in radians."""
        ra, dec = np.radians([ra_deg, dec_deg])
        direction = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
        x, y, z = self.to_date @ (direction + self.velocity)
        return float(np.arctan2(y, x)), float(np.arctan2(z, np.hypot(x, y)))

    def in_icrs(self, vector: Vector) -> NDArray:
        """Return the ICRS coordinates (3, n) of a vector that is given on the equator of date."""
        return self.to_date.T @ np.stack(np.broadcast_arrays(*vector))


def on_the_sky(local: Attitude, site: Site, epoch: Epoch, time_s: NDArray) -> tuple[tuple[Rotation, ...], NDArray]:
    """Return the `rotations` and `lon_rad` in ICRS of a `local` attitude, which has X north, Y west and Z up.

    The focal plane stays rigid: all of it takes the aberration of its centre.
    """
    to_equator = (Z, np.pi + local.lon_rad), (Y, np.radians(90 - site.lat_deg)), (Z, site.meridian(time_s))
    sight, axis = map(epoch.in_icrs, boresight_axes((*local.rotations, *to_equator)))

    # Undo the aberration, to first order in the velocity, and keep the x axis at right angles to the line of sight.
    velocity = epoch.velocity
    true_sight = sight * (1 + velocity @ sight) - velocity[:, None]
    true_axis = axis + sight * (velocity @ axis)
    return rotations_onto(true_sight, true_axis)
