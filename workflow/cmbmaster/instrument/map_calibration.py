"""A map's gain, polarisation efficiency and angle, and how they are undone."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class MapCalibration:
    """A map holds gain × (T, efficiency × (Q + iU) exp(2i angle)) of the sky's, in the COSMO convention."""

    gain: float = 1.0
    polarisation_efficiency: float = 1.0
    angle_deg: float = 0.0

    def __bool__(self) -> bool:
        """Whether the map differs from the sky."""
        return self != MapCalibration()

    @property
    def inverse(self) -> NDArray:
        """The matrix (3, 3) from the map's T, Q and U to the sky's. It does the same for T, E and B."""
        twice = 2 * np.radians(self.angle_deg)
        cos, sin = np.array([np.cos(twice), np.sin(twice)]) / self.polarisation_efficiency
        return np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]]) / self.gain

    def followed_by(self, other: "MapCalibration") -> "MapCalibration":
        """Return the calibration of a map that still has the `other` once this one is undone."""
        efficiency = self.polarisation_efficiency * other.polarisation_efficiency
        return MapCalibration(self.gain * other.gain, efficiency, wrapped_deg(self.angle_deg + other.angle_deg))

    def undo(self, values: NDArray) -> NDArray:
        """Return what a perfect instrument would have in place of `values` (component, pixel), in their precision."""
        return _mixed(self.inverse, values) if self else values

    def undo_in_variance(self, variance: NDArray) -> NDArray:
        """Return the variance (component, pixel) after `undo`, of noise that had this `variance` and no QU."""
        return _mixed(self.inverse**2, variance) if self else variance


def wrapped_deg(angle_deg: float) -> float:
    """Return the angle from −90° to 90° that turns polarisation as `angle_deg` does."""
    return float((angle_deg + 90) % 180 - 90)


def _mixed(matrix: NDArray, values: NDArray) -> NDArray:
    """Apply a `matrix` (3, 3) to T or to T, Q and U. T is kept apart, as it may be NaN where Q and U are not."""
    matrix = matrix.astype(values.dtype)
    result = matrix[0, 0] * values
    if len(values) == 3:
        np.matmul(matrix[1:, 1:], values[1:], out=result[1:])
    return result
