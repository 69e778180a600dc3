"""Time-ordered data as the pipeline sees them, whether they come from a file or from a scan model."""

from dataclasses import dataclass
from typing import Protocol

from numpy.typing import NDArray


@dataclass(frozen=True)
class Samples:
    """One detector during one contiguous segment. All arrays have the same length.

    `psi_deg` turns from the local south towards the east (the HEALPix, or COSMO, convention) and gives the
    detector's x axis. With no half-wave plate, a detector polarised along that axis reads
    T + Q cos 2ψ + U sin 2ψ.
    """

    lon_deg: NDArray
    lat_deg: NDArray
    signal: NDArray | None = None  # µK; None for a scan model
    flags: NDArray | None = None  # bool, true where a sample is bad
    psi_deg: NDArray | None = None
    azimuth_deg: NDArray | None = None  # the coordinate that the telescope sweeps or spins in
    hwp_deg: NDArray | None = None  # the half-wave plate's angle from the detector's x axis


class SampleSource(Protocol):
    """Segments that are read one at a time."""

    @property
    def sample_rate_hz(self) -> float:
        """The rate, which all segments and detectors share."""

    @property
    def frame(self) -> str:
        """The frame of the coordinates: equatorial, galactic or ecliptic."""

    @property
    def segments(self) -> tuple[str, ...]:
        """The names of the segments, in time order."""

    def detectors(self, segment: str) -> tuple[str, ...]:
        """The detectors that have samples in a segment."""

    def length(self, segment: str, detector: str) -> int:
        """The number of samples, found without reading them."""

    def read(self, segment: str, detector: str, *, angles: bool = True) -> Samples:
        """The samples. With `angles` false, `psi_deg` and `hwp_deg` may be left out."""
