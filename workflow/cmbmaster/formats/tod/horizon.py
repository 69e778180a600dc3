"""A telescope's azimuth, elevation and roll on the sky (ICRS), by the same chain of corrections as sotodlib's."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.formats.tod.rotations import euler, line_of_sight, product

_DAY_S = 86400.0
_UNIX_EPOCH_JD = 2440587.5
_WAVELENGTH_UM = 2000.0  # refraction is the same at all radio wavelengths
_EQUATOR_SPEED = 1.551e-6  # of the ground, over that of light


@dataclass(frozen=True)
class Observatory:
    """A site's geodetic latitude, its longitude east of Greenwich, and its weather. `humidity` is from 0 to 1."""

    lat_deg: float
    lon_deg: float
    pressure_mbar: float
    temperature_c: float = 0.0
    humidity: float = 0.0


# What sotodlib assumes unless it is told otherwise: the place of the large telescope, in typical weather.
SIMONS_OBSERVATORY = Observatory(-(22 + 57 / 60 + 39.47 / 3600), -(67 + 47 / 60 + 15.68 / 3600), 550.0, 0.0, 0.2)


def on_the_sky(
    site: Observatory, unix_s: NDArray, azimuth: NDArray, elevation: NDArray, roll: NDArray | float
) -> NDArray:
    """The quaternions (samples, 4) in ICRS of a boresight at a `site`.

    UTC stands in for UT1, and the pole does not wander. Precession, nutation and the Earth's orbital velocity, which
    move a star by under an arcsecond in a day, are those of the middle sample. The focal plane stays rigid.

    Parameters
    ----------
    unix_s
        The time of each sample (samples,).
    azimuth, elevation, roll
        As the telescope records them (samples,), in radians. With no roll the boresight's x axis points down.
    """
    import erfa
    from scipy.spatial.transform import Rotation

    days = unix_s / _DAY_S
    lat = np.radians(site.lat_deg)

    # Refraction raises a source by a tan z + b tan³ z, where z is its distance from the zenith.
    a, b = erfa.refco(site.pressure_mbar, site.temperature_c, site.humidity, _WAVELENGTH_UM)
    tangent = np.cos(elevation) / np.maximum(np.sin(elevation), 0.05)
    local = euler(np.pi - azimuth, np.pi / 2 - elevation + tangent * (a + b * tangent**2), roll)

    # The Earth's rotation leads from the horizon to the equator of the date.
    meridian = erfa.era00(_UNIX_EPOCH_JD, days) + np.radians(site.lon_deg)
    of_date = product(euler(meridian, np.pi / 2 - lat, 0.0), local)

    # Aberration is undone by a small rotation, and then precession and nutation.
    epoch, _ = erfa.apci13(_UNIX_EPOCH_JD, days[len(days) // 2])
    east = np.stack([-np.sin(meridian), np.cos(meridian), np.zeros_like(meridian)], axis=-1)
    velocity = epoch["bpn"] @ epoch["v"] + _EQUATOR_SPEED * np.cos(lat) * east
    aberration = np.column_stack([np.cross(velocity, line_of_sight(of_date)) / 2, np.ones_like(meridian)])
    return product(Rotation.from_matrix(epoch["bpn"].T).as_quat(), aberration, of_date)
