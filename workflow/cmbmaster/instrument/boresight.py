"""A rigid focal plane: one orientation for each sample, and a fixed mount for each detector.

The *boresight* is the focal plane's orientation. Its own axes are its line of sight, its x axis, and the cross product
of the two. A *mount* is a detector's place on those axes. `Mounting` finds both in pointing that comes one detector at
a time, whatever the files' format.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.instrument.samples import Samples
from cmbmaster.instrument.scans.attitude import detector_axes
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.pixelisation import Pixelisation

RIGID_RAD = 2e-6  # a few times the rounding of angles in single precision


@dataclass(frozen=True, eq=False)
class Mount:
    """A detector's fixed place in the focal plane.

    Attributes
    ----------
    sight, axis
        (3,): the detector's line of sight and its x axis, on the boresight's axes.
    polarisation
        The detector's response to Q + iU is this times exp(2iψ), and times exp(4iχ) behind a plate at the angle χ.
    """

    sight: NDArray
    axis: NDArray
    polarisation: complex

    @classmethod
    def at(cls, offset_deg: tuple[float, float], polarisation: complex) -> "Mount":
        """Return the mount that lies `offset_deg` from the centre, along the boresight's x axis and across it."""
        sight, axis = detector_axes(*offset_deg)
        return cls(np.array(sight, float), np.array(axis, float), polarisation)

    @classmethod
    def of_row(cls, row: NDArray) -> "Mount":
        """Rebuild a mount from the eight numbers (8,) of its `row`."""
        return cls(row[:3], row[3:6], complex(*row[6:]))

    @property
    def row(self) -> NDArray:
        """The line of sight (3), the x axis (3) and the real and imaginary polarisation (2) as one row."""
        return np.concatenate([self.sight, self.axis, [self.polarisation.real, self.polarisation.imag]])

    @property
    def polarisation_phase(self) -> complex:
        """exp(2iθ), where θ is the angle of the detector's polarisation from the boresight's x axis."""
        tilt = complex(self.axis[1], self.axis[2]) ** 2 * self.polarisation
        if not tilt:  # an unpolarised detector has no angle
            return 1
        return tilt / abs(tilt)


def frames_of(lon_deg: NDArray, lat_deg: NDArray, psi_deg: NDArray) -> NDArray:
    """Return the three axes of a detector or a boresight, from its coordinates (samples,).

    The result is (own axis, component on the sky, sample). The own axes are the line of sight, the x axis, and the
    cross product of the two.
    """
    lon = np.radians(lon_deg)
    lat = np.radians(lat_deg)
    psi = np.radians(psi_deg)
    cos_lon, sin_lon = np.cos(lon), np.sin(lon)
    cos_lat, sin_lat = np.cos(lat), np.sin(lat)
    cos_psi, sin_psi = np.cos(psi), np.sin(psi)

    sight = [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]
    south = np.array([sin_lat * cos_lon, sin_lat * sin_lon, -cos_lat])
    east = np.array([-sin_lon, cos_lon, 0 * lon])
    return np.array([sight, cos_psi * south + sin_psi * east, cos_psi * east - sin_psi * south])


def coordinates_of(sight: NDArray, axis: NDArray) -> NDArray:
    """Return longitude, latitude and psi (3, samples) in degrees, from a line of sight and an x axis (3, samples)."""
    x, y, z = sight
    ax, ay, az = axis
    lon = np.arctan2(y, x)
    cos_lon, sin_lon = np.cos(lon), np.sin(lon)
    cos_lat = np.hypot(x, y)
    psi = np.arctan2(ay * cos_lon - ax * sin_lon, z * (ax * cos_lon + ay * sin_lon) - az * cos_lat)
    return np.degrees([lon % (2 * np.pi), np.arctan2(z, cos_lat), psi % (2 * np.pi)])


@dataclass(frozen=True, eq=False)
class Boresight:
    """The orientation of a focal plane during one segment.

    Attributes
    ----------
    position_deg
        (3, samples): longitude, latitude and psi.
    azimuth_deg, plate_deg
        (samples,): the azimuth and the half-wave plate's angle, if they are known.
    """

    position_deg: NDArray
    azimuth_deg: NDArray | None = None
    plate_deg: NDArray | None = None

    def __len__(self) -> int:
        return int(self.position_deg.shape[1])

    @cached_property
    def frames(self) -> NDArray:
        """The boresight's three axes, as (own axis, component on the sky, sample)."""
        return frames_of(*self.position_deg)

    @cached_property
    def _modulation(self) -> NDArray:
        """(2, samples): the cosine and the sine of four times the plate's angle."""
        angle = np.zeros(len(self)) if self.plate_deg is None else 4 * np.radians(self.plate_deg)
        return np.array([np.cos(angle), np.sin(angle)])

    def sights(self, mount: Mount) -> NDArray:
        """Return a detector's lines of sight as unit vectors (samples, 3)."""
        from cmbmaster.instrument.boresight_kernels import rotate  # Numba is slow to import

        sights = np.empty((len(self), 3))
        rotate(self.frames, *mount.sight.tolist(), sights)
        return sights

    def pixels(self, mount: Mount, pixelisation: Pixelisation) -> NDArray:
        """Return the pixels (samples,) of a detector's lines of sight, as int32."""
        from cmbmaster.instrument.boresight_kernels import IN_DOUBT, healpix_pixels  # Numba is slow to import

        if not isinstance(pixelisation, Healpix):
            return pixelisation.pixels_towards(self.sights(mount)).astype(np.int32)
        pixels = np.empty(len(self), np.int32)
        healpix_pixels(self.frames, *mount.sight.tolist(), float(pixelisation.nside), pixels)
        if pixels.min() == IN_DOUBT:
            in_doubt = pixels == IN_DOUBT
            pixels[in_doubt] = pixelisation.pixels_towards(self.sights(mount)[in_doubt])
        return pixels

    def runs(self, mount: Mount, pixelisation: Pixelisation, overrides: NDArray) -> tuple[NDArray, NDArray]:
        """Return the pixel and the end of each of a detector's runs, as int32.

        `overrides` (3, n) are the start, the stop and the pixel of stretches that are flagged or in another pixel.
        """
        from cmbmaster.instrument.boresight_kernels import overridden_runs  # Numba is slow to import

        pixels = self.pixels(mount, pixelisation)
        ends = np.empty_like(pixels)
        count = overridden_runs(pixels, np.ascontiguousarray(overrides, np.int32), ends)
        return pixels[:count].copy(), ends[:count].copy()

    def response(self, mount: Mount) -> NDArray:
        """Return what a detector reads of Q and of U, as float32 (2, samples)."""
        from cmbmaster.instrument.boresight_kernels import respond  # Numba is slow to import

        # The cross product by hand: for one pair of vectors np.cross is many times slower.
        a, b, c = mount.sight.tolist()
        x, y, z = mount.axis.tolist()
        across = np.array([b * z - c * y, c * x - a * z, a * y - b * x])

        factor = complex(mount.polarisation)
        response = np.empty((2, len(self)), np.float32)
        respond(self.frames, mount.axis, across, self._modulation, factor.real, factor.imag, response)
        return response

    def coordinates(self, mount: Mount) -> NDArray:
        """Return a detector's longitude, latitude and psi (3, samples) in degrees."""
        sight = np.tensordot(mount.sight, self.frames, 1)
        axis = np.tensordot(mount.axis, self.frames, 1)
        return coordinates_of(sight, axis)

    def against_horizon(self, sights: NDArray, good: NDArray) -> tuple[NDArray, NDArray]:
        """Place detectors against the horizon, during sweeps at constant elevation.

        Parameters
        ----------
        sights
            (ndet, 3): the detectors' lines of sight on the boresight's axes.
        good
            (samples,): true where the pointing can be trusted.

        Returns
        -------
        tuple
            The detectors' elevations (ndet,), and their azimuths less the boresight's (ndet,), in degrees.
        """
        zenith = self._zenith(good)
        if not abs(np.linalg.norm(zenith) - 1) < 0.05 or (sights @ zenith).min() < 0.03:
            raise InputError(
                "the pointing does not turn with its azimuth about one zenith, with every detector above the horizon. "
                "Give sweeps at constant elevation, with the azimuth from north through east."
            )
        zenith /= np.linalg.norm(zenith)

        right = np.cross([1.0, 0.0, 0.0], zenith)
        ahead = np.cross(zenith, right)
        elevation = np.arcsin(np.minimum(sights @ zenith, 1))
        offset = np.arctan2(sights @ right, sights @ ahead)
        return np.degrees(elevation), np.degrees(offset)

    def _zenith(self, good: NDArray) -> NDArray:
        """Fit the axis (3,) about which the focal plane turns as the azimuth changes, on the boresight's axes.

        Its length is 1 if the two turn by the same angle, as they do about a true zenith.
        """
        assert self.azimuth_deg is not None
        first = np.flatnonzero(good[:-1] & good[1:])[:: 1 + len(good) // 20_000]
        step_deg = (self.azimuth_deg[first + 1].astype(float) - self.azimuth_deg[first] + 180) % 360 - 180
        sin_step = np.sin(np.radians(step_deg))

        # The antisymmetric part of the rotation from one sample to the next is its axis times the sine of its angle.
        rotation = np.einsum("ikt,jkt->ijt", self.frames[..., first], self.frames[..., first + 1])
        spin = (rotation[[2, 0, 1], [1, 2, 0]] - rotation[[1, 2, 0], [2, 0, 1]]) / 2
        return -(spin @ sin_step) / max(sin_step @ sin_step, 1e-300)  # azimuth grows clockwise


class Mounting:
    """Finds the rigid focal plane of one segment, from its detectors' pointing.

    The first detector stands for the boresight. The others fill it in where that one is flagged.

    Parameters
    ----------
    first
        The samples of the first detector, with `psi_deg`.
    good
        (samples,): true where that detector is not flagged.
    azimuth
        Whether the boresight has an azimuth. A detector is then rigid only if its own azimuth is the same.
    """

    def __init__(self, first: Samples, good: NDArray, *, azimuth: bool) -> None:
        assert first.psi_deg is not None
        self._frames = frames_of(first.lon_deg, first.lat_deg, first.psi_deg)
        self._known = good.copy()
        self._azimuth = np.array(first.azimuth_deg) if azimuth else None
        self._plate = None if first.hwp_deg is None else first.hwp_deg.copy()
        self._boresight: Boresight | None = None

    def suits(self, samples: Samples) -> bool:
        """Return whether a detector's samples have the length and the columns of the first detector's."""
        same_plate = (samples.hwp_deg is None) == (self._plate is None)
        return same_plate and samples.psi_deg is not None and len(samples.lon_deg) == len(self._known)

    def mount(self, samples: Samples, good: NDArray, polarisation: complex) -> tuple[Mount | None, bool]:
        """Fit a detector's place in the focal plane. A rigid detector also fills in the boresight.

        Parameters
        ----------
        samples, good
            The detector's samples, and (samples,) true where they are not flagged.
        polarisation
            The detector's efficiency times exp(2i × its angle), as in `Mount`.

        Returns
        -------
        tuple
            The mean place, or None if the detector is never good where the boresight is known. And whether the
            detector is rigid: whether it keeps that place within RIGID_RAD.
        """
        assert samples.psi_deg is not None
        common = good & self._known
        if not common.any():
            return None, False

        # The rotation that best takes the boresight's axes to the detector's (the orthogonal Procrustes problem).
        frames = frames_of(samples.lon_deg, samples.lat_deg, samples.psi_deg)
        fitted = np.flatnonzero(common)[:: 1 + int(common.sum()) // 1000]
        left, _, right = np.linalg.svd(np.einsum("ikt,jkt->ij", frames[..., fitted], self._frames[..., fitted]))
        rotation = left @ right

        misfit = np.abs(np.tensordot(rotation[:2], self._frames, 1) - frames[:2]).max(axis=(0, 1))
        rigid = misfit[common].max() < RIGID_RAD
        plate_offset_deg = 0.0
        if self._plate is not None and samples.hwp_deg is not None:
            plate_offset_deg = float((samples.hwp_deg - self._plate)[fitted[0]])
            rigid &= _angles_agree(samples.hwp_deg - plate_offset_deg, self._plate, common)
        if self._azimuth is not None and samples.azimuth_deg is not None:
            rigid &= _angles_agree(samples.azimuth_deg, self._azimuth, common)

        new = good & ~self._known
        if rigid and new.any():
            self._frames[..., new] = np.tensordot(rotation.T, frames[..., new], 1)
            if self._azimuth is not None and samples.azimuth_deg is not None:
                self._azimuth[new] = samples.azimuth_deg[new]
            if self._plate is not None and samples.hwp_deg is not None:
                self._plate[new] = samples.hwp_deg[new] - plate_offset_deg
            self._known = self._known | new
            self._boresight = None

        mount = Mount(rotation[0], rotation[1], polarisation * np.exp(4j * np.radians(plate_offset_deg)))
        return mount, bool(rigid)

    def boresight(self) -> Boresight:
        """Return the boresight as it is known so far: wherever a rigid detector has been good."""
        if self._boresight is None:
            azimuth = None if self._azimuth is None else self._azimuth.astype(np.float32)
            plate = None if self._plate is None else self._plate % 360
            self._boresight = Boresight(coordinates_of(*self._frames[:2]), azimuth, plate)
        return self._boresight


def _angles_agree(a_deg: NDArray, b_deg: NDArray, where: NDArray) -> bool:
    difference_deg = (a_deg - b_deg + 180) % 360 - 180
    return bool(np.abs(difference_deg)[where].max() < np.degrees(RIGID_RAD))
