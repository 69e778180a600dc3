"""A rigid focal plane: one orientation for each sample, and a fixed mount for each detector.

The boresight's own axes are its line of sight, its x axis, and the cross product of the two.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.instrument.scans.attitude import detector_axes


@dataclass(frozen=True, eq=False)
class Mount:
    """A detector's line of sight and x axis (3,) on the boresight's axes.

    What it reads of Q + iU is `polarisation` times exp(2iψ), and times exp(4iχ) with a plate at the angle χ.
    """

    sight: NDArray
    axis: NDArray
    polarisation: complex

    @classmethod
    def at(cls, offset_deg: tuple[float, float], polarisation: complex) -> "Mount":
        """`offset_deg` is along the boresight's x axis and across it."""
        sight, axis = detector_axes(*offset_deg)
        return cls(np.array(sight, float), np.array(axis, float), polarisation)

    @classmethod
    def of_row(cls, row: NDArray) -> "Mount":
        """The inverse of `row`."""
        return cls(row[:3], row[3:6], complex(*row[6:]))

    @property
    def row(self) -> NDArray:
        """Its eight numbers."""
        return np.concatenate([self.sight, self.axis, [self.polarisation.real, self.polarisation.imag]])

    @property
    def turn(self) -> complex:
        """exp(2iθ), where θ is the angle of its polarisation against the boresight's x axis."""
        tilt = complex(self.axis[1], self.axis[2]) ** 2 * self.polarisation
        return tilt / abs(tilt) if tilt else 1


def frames_of(lon_deg: NDArray, lat_deg: NDArray, psi_deg: NDArray) -> NDArray:
    """(own axis, component on the sky, sample): the axes of something with these coordinates."""
    lon, lat, psi = np.radians(lon_deg), np.radians(lat_deg), np.radians(psi_deg)
    cos_lon, sin_lon, cos_lat, sin_lat = np.cos(lon), np.sin(lon), np.cos(lat), np.sin(lat)
    south, east = np.array([sin_lat * cos_lon, sin_lat * sin_lon, -cos_lat]), np.array([-sin_lon, cos_lon, 0 * lon])
    sight, cos, sin = [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat], np.cos(psi), np.sin(psi)
    return np.array([sight, cos * south + sin * east, cos * east - sin * south])


def coordinates_of(sight: NDArray, axis: NDArray) -> NDArray:
    """Longitude, latitude and psi (3, samples) in degrees, from a line of sight and an x axis (3, samples)."""
    (x, y, z), (ax, ay, az) = sight, axis
    lon = np.arctan2(y, x)
    cos_lon, sin_lon, cos_lat = np.cos(lon), np.sin(lon), np.hypot(x, y)
    psi = np.arctan2(ay * cos_lon - ax * sin_lon, z * (ax * cos_lon + ay * sin_lon) - az * cos_lat)
    return np.degrees([lon % (2 * np.pi), np.arctan2(z, cos_lat), psi % (2 * np.pi)])


@dataclass(frozen=True, eq=False)
class Boresight:
    """One segment. `position_deg` (3, samples) holds longitude, latitude and psi, and `plate_deg` the plate's angle."""

    position_deg: NDArray
    azimuth_deg: NDArray | None = None
    plate_deg: NDArray | None = None

    def __len__(self) -> int:
        return int(self.position_deg.shape[1])

    @cached_property
    def frames(self) -> NDArray:
        """As `frames_of`."""
        return frames_of(*self.position_deg)

    @cached_property
    def _modulation(self) -> NDArray:
        angle = np.zeros(len(self)) if self.plate_deg is None else 4 * np.radians(self.plate_deg)
        return np.array([np.cos(angle), np.sin(angle)])

    def sights(self, mount: Mount) -> NDArray:
        """A detector's directions (samples, 3)."""
        from cmbmaster.instrument.boresight_kernels import turn  # Numba is slow to import

        sights = np.empty((len(self), 3))
        turn(self.frames, *mount.sight.tolist(), sights)
        return sights

    def response(self, mount: Mount) -> NDArray:
        """What a detector reads of Q and of U, as float32 (2, samples)."""
        from cmbmaster.instrument.boresight_kernels import respond

        response, factor = np.empty((2, len(self)), np.float32), complex(mount.polarisation)
        (a, b, c), (x, y, z) = mount.sight.tolist(), mount.axis.tolist()
        across = np.array([b * z - c * y, c * x - a * z, a * y - b * x])
        respond(self.frames, mount.axis, across, self._modulation, factor.real, factor.imag, response)
        return response

    def coordinates(self, mount: Mount) -> NDArray:
        """A detector's longitude, latitude and psi (3, samples) in degrees."""
        return coordinates_of(*(np.tensordot(each, self.frames, 1) for each in (mount.sight, mount.axis)))

    def against_horizon(self, sights: NDArray, good: NDArray) -> tuple[NDArray, NDArray]:
        """The elevations (n,) of `sights` (n, 3), and their azimuths less the boresight's, in degrees.

        The zenith is the axis about which the focal plane turns as the azimuth changes, where `good` is true.
        """
        assert self.azimuth_deg is not None
        first = np.flatnonzero(good[:-1] & good[1:])[:: 1 + len(good) // 20_000]
        step = np.radians((self.azimuth_deg[first + 1].astype(float) - self.azimuth_deg[first] + 180) % 360 - 180)
        moved = np.einsum("ikt,jkt->ijt", self.frames[..., first], self.frames[..., first + 1])
        spin = (moved[[2, 0, 1], [1, 2, 0]] - moved[[1, 2, 0], [2, 0, 1]]) / 2
        step = np.sin(step)
        zenith = -(spin @ step) / max(step @ step, 1e-300)  # azimuth grows clockwise
        if not abs(np.linalg.norm(zenith) - 1) < 0.05 or (sights @ zenith).min() < 0.03:
            raise InputError(
                "the pointing does not turn with its azimuth about one zenith, with every detector above the horizon. "
                "Give sweeps at constant elevation, with the azimuth from north through east."
            )
        zenith /= np.linalg.norm(zenith)
        right = np.cross([1.0, 0.0, 0.0], zenith)
        offset = np.arctan2(sights @ right, sights @ np.cross(zenith, right))
        return np.degrees(np.arcsin(np.minimum(sights @ zenith, 1))), np.degrees(offset)
