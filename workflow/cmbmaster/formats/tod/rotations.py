"""Pointing as quaternions (..., 4) in the order (x, y, z, w). Each takes the z axis to the line of sight."""

import numpy as np
from numpy.typing import NDArray

_Y_AXIS = 1
_Z_AXIS = 2


def _turn(axis: int, angle_rad: NDArray | float) -> NDArray:
    """The quaternions of right-handed rotations about one `axis`, given by its number from 0."""
    half = np.asarray(angle_rad, float) / 2
    quaternion = np.zeros((*half.shape, 4))
    quaternion[..., axis] = np.sin(half)
    quaternion[..., 3] = np.cos(half)
    return quaternion


def product(first: NDArray, *others: NDArray) -> NDArray:
    """The product of some quaternions, which are composed as matrices are: the last acts first."""
    for other in others:
        x, y, z, w = np.moveaxis(first, -1, 0)
        a, b, c, d = np.moveaxis(other, -1, 0)
        parts = (
            w * a + x * d + y * c - z * b,
            w * b + y * d + z * a - x * c,
            w * c + z * d + x * b - y * a,
            w * d - x * a - y * b - z * c,
        )
        first = np.stack(parts, axis=-1)
    return first


def euler(lon_rad: NDArray | float, colatitude_rad: NDArray | float, psi_rad: NDArray | float) -> NDArray:
    """The quaternions of Rz(lon) Ry(colatitude) Rz(psi)."""
    return product(_turn(_Z_AXIS, lon_rad), _turn(_Y_AXIS, colatitude_rad), _turn(_Z_AXIS, psi_rad))


def line_of_sight(quaternions: NDArray) -> NDArray:
    """Where some `quaternions` take the z axis, as unit vectors (..., 3)."""
    x, y, z, w = np.moveaxis(quaternions, -1, 0)
    return np.stack([2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)], axis=-1)


def angles_deg(quaternions: NDArray) -> dict[str, NDArray]:
    """The `lon`, `lat` and `psi` of some `quaternions`. psi gives the x axis from the south towards the east."""
    x, y, z, w = np.moveaxis(quaternions, -1, 0)
    half_sum = np.arctan2(z, w)
    half_difference = np.arctan2(-x, y)
    return {
        "lon": np.degrees(half_sum + half_difference) % 360,
        "lat": 90 - 2 * np.degrees(np.arctan2(np.hypot(x, y), np.hypot(z, w))),
        "psi": np.degrees(half_sum - half_difference),
    }
