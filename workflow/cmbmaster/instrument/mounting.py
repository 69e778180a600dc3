"""Finds the rigid focal plane in pointing that comes one detector at a time, whatever the files' format."""

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.boresight import Boresight, Mount, coordinates_of, frames_of
from cmbmaster.instrument.samples import Samples

RIGID_RAD = 2e-6  # a few times the rounding of angles in single precision


class Mounting:
    """The first detector of a segment stands for the boresight. Others fill it in where that one is flagged.

    With `azimuth`, a detector must have the boresight's to keep its place.
    """

    def __init__(self, first: Samples, good: NDArray, *, azimuth: bool) -> None:
        assert first.psi_deg is not None
        self._frames, self._known = frames_of(first.lon_deg, first.lat_deg, first.psi_deg), good.copy()
        self._azimuth = np.array(first.azimuth_deg) if azimuth else None
        self._plate = None if first.hwp_deg is None else first.hwp_deg.copy()
        self._boresight: Boresight | None = None

    def suits(self, samples: Samples) -> bool:
        """Whether a detector has the same length and columns."""
        alike = (samples.hwp_deg is None) == (self._plate is None)
        return alike and samples.psi_deg is not None and len(samples.lon_deg) == len(self._known)

    def mount(self, samples: Samples, good: NDArray, polarisation: complex) -> tuple[Mount | None, bool]:
        """A detector's mean place, if it is ever good together with those before, and whether it keeps that place."""
        assert samples.psi_deg is not None
        if not (common := good & self._known).any():
            return None, False
        own = frames_of(samples.lon_deg, samples.lat_deg, samples.psi_deg)
        some = np.flatnonzero(common)[:: 1 + int(common.sum()) // 1000]
        left, _, right = np.linalg.svd(np.einsum("ikt,jkt->ij", own[..., some], self._frames[..., some]))
        turn = left @ right  # its axes on the boresight's
        rigid = np.abs(np.tensordot(turn[:2], self._frames, 1) - own[:2]).max(axis=(0, 1))[common].max() < RIGID_RAD
        plate_deg = 0.0
        if self._plate is not None and samples.hwp_deg is not None:
            plate_deg = float((samples.hwp_deg - self._plate)[some[0]])
            rigid &= _agree(samples.hwp_deg - plate_deg, self._plate, common)
        if self._azimuth is not None and samples.azimuth_deg is not None:
            rigid &= _agree(samples.azimuth_deg, self._azimuth, common)
        if rigid and (new := good & ~self._known).any():
            self._frames[..., new] = np.tensordot(turn.T, own[..., new], 1)
            for kept, given, less in (
                (self._azimuth, samples.azimuth_deg, 0),
                (self._plate, samples.hwp_deg, plate_deg),
            ):
                if kept is not None and given is not None:
                    kept[new] = given[new] - less
            self._known, self._boresight = self._known | new, None
        return Mount(turn[0], turn[1], polarisation * np.exp(4j * np.radians(plate_deg))), bool(rigid)

    def boresight(self) -> Boresight:
        """As far as it is known now, which is wherever a detector that keeps its place is good."""
        if self._boresight is None:
            azimuth = None if self._azimuth is None else self._azimuth.astype(np.float32)
            plate = None if self._plate is None else self._plate % 360
            self._boresight = Boresight(coordinates_of(*self._frames[:2]), azimuth, plate)
        return self._boresight


def _agree(a_deg: NDArray, b_deg: NDArray, where: NDArray) -> bool:
    return bool(np.abs((a_deg - b_deg + 180) % 360 - 180)[where].max() < np.degrees(RIGID_RAD))
