"""Time-ordered data as the pipeline sees them, whether they come from a file or from a scan model."""

from dataclasses import dataclass, field
from typing import Protocol

from numpy.typing import NDArray


@dataclass(frozen=True)
class Samples:
    """The samples of one detector during one unbroken segment. Every column is (samples,).

    Attributes
    ----------
    lon_deg, lat_deg
        Where the detector looks.
    signal
        What it measures, in µK. A scan model has none.
    flags
        True where a sample is bad.
    psi_deg
        The angle of the detector's x axis, from the local south towards the east (the HEALPix, or COSMO, convention).
        With no half-wave plate, a detector polarised along that axis reads T + Q cos 2ψ + U sin 2ψ.
    azimuth_deg
        The coordinate that the telescope sweeps or spins in.
    hwp_deg
        The half-wave plate's angle from the detector's x axis.
    """

    lon_deg: NDArray
    lat_deg: NDArray
    signal: NDArray | None = None
    flags: NDArray | None = None
    psi_deg: NDArray | None = None
    azimuth_deg: NDArray | None = None
    hwp_deg: NDArray | None = None


class SampleSource(Protocol):
    """Time-ordered data that are read one detector and one segment at a time."""

    @property
    def sample_rate_hz(self) -> float:
        """The sample rate, which is the same for all segments and detectors."""

    @property
    def frame(self) -> str:
        """The frame of the coordinates: equatorial, galactic or ecliptic."""

    @property
    def segments(self) -> tuple[str, ...]:
        """The names of the segments, in time order."""

    def detectors(self, segment: str) -> tuple[str, ...]:
        """Return the names of the detectors that have samples in a segment."""

    def length(self, segment: str, detector: str) -> int:
        """Return a detector's number of samples in a segment, without reading them."""

    def read(self, segment: str, detector: str, *, angles: bool = True) -> Samples:
        """Read a detector's samples in a segment. With `angles` false, `psi_deg` and `hwp_deg` may be left out."""


@dataclass(frozen=True)
class Chronology:
    """What is known of the order of some segments.

    Attributes
    ----------
    segments
        Their names: in order of time, as far as that is known.
    reordered
        Whether that differs from the order in which they were given.
    simultaneous
        For each segment in which other detectors observe along with an earlier one, the first such one's name.
    problem
        Why the order is not known, or None if it is.
    """

    segments: tuple[str, ...]
    reordered: bool = False
    simultaneous: dict[str, str] = field(default_factory=dict)
    problem: str | None = None
