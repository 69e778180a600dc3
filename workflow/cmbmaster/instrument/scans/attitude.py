"""From a chain of rotations to sky coordinates.

Before any rotation the telescope looks along X, at longitude and latitude 0, and its x axis is Y, the east.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

X, Y, Z = 0, 1, 2
Rotation = tuple[int, NDArray | float]  # a fixed axis, and a right-handed angle about it in radians
Vector = Sequence[NDArray | float]


@dataclass(frozen=True)
class Attitude:
    """A telescope's orientation at n times, whatever its detectors. An angle is (n,), or one number for all times.

    Attributes
    ----------
    rotations, lon_rad
        The telescope goes through the `rotations` in order, and then turns by `lon_rad` about the pole.
    azimuth_deg
        (n,): the coordinate that it sweeps or spins in.
    flags
        (n,): true where the samples are not to be used.
    local
        The same telescope against its horizon. There `pointing` gives minus a detector's azimuth as the longitude,
        and its elevation as the latitude.
    """

    rotations: tuple[Rotation, ...]
    lon_rad: NDArray | float
    azimuth_deg: NDArray
    flags: NDArray | None = None
    local: "Attitude | None" = None


def pointing(attitude: Attitude, offset_deg: tuple[float, float], *, angles: bool) -> list[NDArray]:
    """Return a detector's longitude, its latitude and, with `angles`, its psi. Each is (n,), in degrees.

    `offset_deg` is the detector's place along the telescope's x axis and across it.
    """
    sight, axis = detector_axes(*offset_deg)
    rotated = _rotate([sight, axis] if angles else [sight], attitude.rotations)
    x, y, z = rotated[0]
    lon = wrap(np.degrees(np.arctan2(y, x) + attitude.lon_rad), 360.0)
    lat = np.degrees(np.arctan2(z, np.sqrt(x * x + y * y)))
    if not angles:
        return [lon, lat]

    ax, ay, az = rotated[1]
    psi = np.degrees(np.arctan2(x * ay - y * ax, -az))  # the x axis's parts to the east and the south, times cos(lat)
    return [lon, lat, psi]


def boresight_axes(rotations: Sequence[Rotation]) -> Sequence[Vector]:
    """Return the line of sight and the x axis at the centre of the focal plane, after some rotations."""
    return _rotate([(1.0, 0.0, 0.0), (0.0, 1.0, 0.0)], rotations)


def rotations_onto(sight: NDArray, axis: NDArray) -> tuple[tuple[Rotation, ...], NDArray]:
    """Return the fewest `rotations`, and the `lon_rad`, of an `Attitude` with this line of sight and x axis (3, n)."""
    x, y, z = sight
    ax, ay, az = axis
    roll = np.arctan2(az, x * ay - y * ax)
    lat = np.arctan2(z, np.sqrt(x * x + y * y))
    return ((X, roll), (Y, -lat)), np.arctan2(y, x)


def wrap(values: NDArray, period: float) -> NDArray:
    """Return the remainder of `values` after division by `period`, several times quicker than numpy does."""
    return values - period * np.floor(values / period)


def triangle(distance: NDArray, width: float) -> NDArray:
    """Return the position after travelling `distance` back and forth, from -width/2 to width/2 and back."""
    return width / 2 - np.abs(wrap(distance, 2 * width) - width)


def detector_axes(along_deg: float, across_deg: float) -> tuple[Vector, Vector]:
    """Return the line of sight and the x axis of a detector at an offset in the focal plane.

    Both are carried there from the centre along a great circle.
    """
    bearing = np.arctan2(across_deg, along_deg)
    distance = np.radians(np.hypot(along_deg, across_deg))
    sight, axis = boresight_axes([(X, -bearing), (Z, distance), (X, bearing)])
    return sight, axis


def _rotate(vectors: Sequence[Vector], rotations: Sequence[Rotation]) -> Sequence[Vector]:
    rotated = [list(vector) for vector in vectors]
    for axis, angle in rotations:
        cos, sin = np.cos(angle), np.sin(angle)
        i, j = (axis + 1) % 3, (axis + 2) % 3
        for v in rotated:
            v[i], v[j] = cos * v[i] - sin * v[j], sin * v[i] + cos * v[j]
    return rotated
