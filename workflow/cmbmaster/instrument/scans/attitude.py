"""From a chain of rotations to sky coordinates.

Before any rotation the telescope looks along X, at longitude and latitude 0, and its x axis is Y, the east.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

X, Y, Z = 0, 1, 2
Turn = tuple[int, NDArray | float]  # a fixed axis, and a right-handed angle about it in radians
Vector = Sequence[NDArray | float]


@dataclass(frozen=True)
class Attitude:
    """The telescope at a series of times: `turns` in order, then `lon_rad` about the pole.

    It knows nothing of the detectors. `local` is the same telescope against its horizon, where `pointing` gives
    minus a detector's azimuth as the longitude, and its elevation as the latitude.
    """

    turns: tuple[Turn, ...]
    lon_rad: NDArray | float
    azimuth_deg: NDArray
    flags: NDArray | None = None  # true where the samples are not to be used
    local: "Attitude | None" = None


def pointing(attitude: Attitude, offset_deg: tuple[float, float], *, angles: bool) -> list[NDArray]:
    """A detector's longitude, latitude and, with `angles`, psi, in degrees.

    Each is (n,), as the attitude's angles are. `offset_deg` is along the telescope's x axis and across it.
    """
    sight, axis = detector_axes(*offset_deg)
    rotated = _rotate([sight, axis] if angles else [sight], attitude.turns)
    x, y, z = rotated[0]
    lon = wrap(np.degrees(np.arctan2(y, x) + attitude.lon_rad), 360.0)
    lat = np.degrees(np.arctan2(z, np.sqrt(x * x + y * y)))
    if not angles:
        return [lon, lat]
    ax, ay, az = rotated[1]
    return [lon, lat, np.degrees(np.arctan2(x * ay - y * ax, -az))]


def boresight_axes(turns: Sequence[Turn]) -> Sequence[Vector]:
    """The line of sight and the x axis at the centre of the focal plane, after some turns."""
    return _rotate([(1.0, 0.0, 0.0), (0.0, 1.0, 0.0)], turns)


def turns_onto(sight: NDArray, axis: NDArray) -> tuple[tuple[Turn, ...], NDArray]:
    """The fewest `turns`, and the `lon_rad`, that give this line of sight and x axis (3, n)."""
    (x, y, z), (ax, ay, az) = sight, axis
    turns = (X, np.arctan2(az, x * ay - y * ax)), (Y, -np.arctan2(z, np.sqrt(x * x + y * y)))
    return turns, np.arctan2(y, x)


def wrap(values: NDArray, period: float) -> NDArray:
    """The remainder after division by `period`, several times quicker than numpy's."""
    return values - period * np.floor(values / period)


def triangle(distance: NDArray, width: float) -> NDArray:
    """The position after travelling back and forth between -width/2 and width/2, from the former."""
    return width / 2 - np.abs(wrap(distance, 2 * width) - width)


def detector_axes(along_deg: float, across_deg: float) -> tuple[Vector, Vector]:
    """The line of sight and the x axis, carried from the centre of the focal plane along a great circle."""
    bearing = np.arctan2(across_deg, along_deg)
    distance = np.radians(np.hypot(along_deg, across_deg))
    sight, axis = boresight_axes([(X, -bearing), (Z, distance), (X, bearing)])
    return sight, axis


def _rotate(vectors: Sequence[Vector], turns: Sequence[Turn]) -> Sequence[Vector]:
    rotated = [list(vector) for vector in vectors]
    for axis, angle in turns:
        cos, sin = np.cos(angle), np.sin(angle)
        i, j = (axis + 1) % 3, (axis + 2) % 3
        for v in rotated:
            v[i], v[j] = cos * v[i] - sin * v[j], sin * v[i] + cos * v[j]
    return rotated
