"""What an array's detectors read before any filter: simulated sky, atmosphere and noise, or the user's samples."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.atmosphere import Layer, Screens, screen_bytes
from cmbmaster.instrument.recursive_noise import recursive_noise
from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking import vectors
from cmbmaster.mapmaking.arrays.channels import Channel, Member, Segment
from cmbmaster.mapmaking.chains import FilterChain
from cmbmaster.mapmaking.kernels import LANES, divided
from cmbmaster.mapmaking.noise_draws import NoiseDraws
from cmbmaster.mapmaking.skies import MixedSkies, Skies
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.draws import Seed
from cmbmaster.numerics.simd import WIDTH, aligned

_DETECTORS = Seed(0, "detector", 0)  # gives each detector's name a key


class Readout(Protocol):
    """Gives the unfiltered samples of an array's detectors, for one *block* of up to WIDTH realisations at a time.

    Attributes
    ----------
    lanes
        The number of realisations, in all blocks.
    vectors
        Whether samples come as float32 (samples, WIDTH), and not as float64 (samples, realisations of the block).
    """

    lanes: int
    vectors: bool

    def held_bytes(self, segment: Segment) -> float:
        """Return the memory that `begin` would take for each block in a segment."""

    def begin(self, segment: Segment, blocks: Sequence[range]) -> None:
        """Prepare for the samples of a segment in these blocks of realisations, and drop what came before."""

    def samples(self, channel: Channel, block: range) -> NDArray:
        """Return a detector's samples in µK, which the caller may overwrite. Asking again gives the same values."""


class Simulated:
    """A `Readout` of realisations of the sky, of noise, or of both.

    Parameters
    ----------
    skies
        The sky of each realisation, if there is one.
    seeds
        For each realisation the seed of its noise, systematics and atmosphere. With no seeds those are left out.
    air
        The atmosphere's layer, if there is one, and the FWHM in arcminutes of the beam that it is seen through.

    Attributes
    ----------
    paths
        For the log: how often noise was drawn in each way.
    """

    vectors = True

    def __init__(self, skies: Skies | None, seeds: Sequence[Seed], air: tuple[Layer, float] | None) -> None:
        self.lanes = len(skies) if skies else len(seeds)
        self.paths = Counter[str]()
        self._skies = skies
        self._mixed = MixedSkies(skies) if skies else None
        self._seeds = seeds
        self._air = air if seeds else None
        self._draws = NoiseDraws(seeds, seeds, shortcuts=True)

        # Of the present segment: each block's atmosphere, each realisation's key, and each detector's number.
        self._screens: dict[range, Screens] = {}
        self._keys: list[int] = []
        self._numbers: dict[Member, int] = {}

    def held_bytes(self, segment: Segment) -> float:
        """Return the memory that the atmosphere of a segment takes for each block of realisations."""
        if self._air is None:
            return 0
        layer, fwhm_arcmin = self._air
        pointing = segment.read(segment.members[0].index)
        elevations_deg, _ = _against_horizon(segment, pointing)
        duration_s = len(pointing) / pointing.sample_rate_hz
        return screen_bytes(layer, duration_s, float(elevations_deg.min()), fwhm_arcmin)

    def begin(self, segment: Segment, blocks: Sequence[range]) -> None:
        """Move on to a segment, and draw its atmosphere for these blocks of realisations."""
        self._screens = {}
        self._keys = [seed.key("noise", segment.name) for seed in self._seeds]
        self._numbers = {member: number for number, member in enumerate(segment.members)}
        if self._air is None:
            return

        layer, fwhm_arcmin = self._air
        pointing = segment.read(segment.members[0].index)
        azimuth_deg = segment.boresight().azimuth_deg
        assert azimuth_deg is not None
        elevations_deg, offsets_deg = _against_horizon(segment, pointing)
        for block in blocks:
            keys = [self._seeds[lane].key("atmosphere", segment.name) for lane in block]
            self._screens[block] = Screens(
                layer, azimuth_deg, pointing.sample_rate_hz, elevations_deg, offsets_deg, fwhm_arcmin, keys
            )

    def samples(self, channel: Channel, block: range) -> NDArray:
        """Return what a detector reads in a block of realisations, as float32 (samples, WIDTH) in µK."""
        stream = channel.member.stream
        pointing = channel.pointing
        pixelised = self._skies is not None and self._skies.is_pixelised(stream)
        tod = aligned((len(pointing), WIDTH), zeroed=not pixelised)
        if self._mixed and pixelised:
            self._mixed.scan(stream, pointing, block.start // WIDTH, tod)
        if self._screens:
            self._screens[block].add_to(tod, self._numbers[channel.member])

        if self._seeds and stream.noise is not None:
            recursion = recursive_noise(stream.noise, len(pointing), pointing.sample_rate_hz)
            if recursion is None:
                self.paths["noise drawn by FFT"] += 1
            else:
                self.paths["noise drawn by recursion"] += 1
                own_key = _DETECTORS.key(stream.detector)  # a hash for each lane would take as long as a short stream
                recursion.add_to(tod, [key ^ own_key for key in self._keys[block.start : block.stop]])
                stream = replace(stream, noise=None)  # so that it is not drawn again below

        if (self._skies and not pixelised) or self._draws.reaches(stream):
            self._add_narrow(stream, pointing, block, tod)
        return tod

    def _add_narrow(self, stream: Stream, pointing: Pointing, block: range, tod: NDArray) -> None:
        """Add what is made LANES realisations at a time: other noise, systematics, and skies that are not pixelised."""
        no_filters = FilterChain((), pointing)
        for lanes in divided(block, LANES):
            parts, _ = self._draws.draw(stream, no_filters, lanes)
            if self._skies and not self._skies.is_pixelised(stream):
                parts.append(self._skies.samples(stream, pointing, lanes, np.float32))
            for part in parts:
                vectors.add_lanes(part, lanes.start - block.start, tod)


def _against_horizon(segment: Segment, first: Pointing) -> tuple[NDArray, NDArray]:
    """Return the detectors' elevations, and their azimuths less the boresight's, in degrees.

    `first` is the pointing of the segment's first detector.
    """
    sights = np.array([member.mount.sight for member in segment.members if member.mount])
    return segment.boresight().against_horizon(sights, first.good)


class Recorded:
    """A `Readout` of the data, as one lane in float64.

    Parameters
    ----------
    read
        Gives the samples (samples,) in µK of a detector's channel.
    mock
        The simulation that `read` takes them from, if they are mock data.
    """

    lanes = 1
    vectors = False

    def __init__(self, read: Callable[[Channel], NDArray], mock: Simulated | None = None) -> None:
        self._read = read
        self._mock = mock

    @classmethod
    def of_mock(cls, mock: Simulated) -> "Recorded":
        """Return mock data: the first realisation of a simulation."""
        return cls(lambda channel: mock.samples(channel, range(1))[:, 0], mock)

    def held_bytes(self, segment: Segment) -> float:
        """Return 0: the data are one block, so there is no choice of how many to hold."""
        return 0

    def begin(self, segment: Segment, blocks: Sequence[range]) -> None:
        """Move on to a segment. Only mock data have anything to prepare."""
        if self._mock:
            self._mock.begin(segment, blocks)

    def samples(self, channel: Channel, block: range) -> NDArray:
        """Return a detector's samples, as float64 (samples, 1) in µK, with 0 where they are flagged."""
        return np.where(channel.pointing.good, self._read(channel), np.float64(0))[:, None]
