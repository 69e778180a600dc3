"""What an array's detectors read: the sky, the atmosphere and their noise, or the samples in the user's files."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.atmosphere import Layer, Screens, screen_bytes
from cmbmaster.instrument.recursive_noise import recursive_noise
from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking import vectors
from cmbmaster.mapmaking.arrays.beams import MixedSkies
from cmbmaster.mapmaking.arrays.channels import Channel, Member, Segment
from cmbmaster.mapmaking.chains import FilterChain
from cmbmaster.mapmaking.kernels import LANES, divided
from cmbmaster.mapmaking.noise_draws import NoiseDraws
from cmbmaster.mapmaking.skies import Skies
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.draws import Seed
from cmbmaster.numerics.simd import WIDTH, aligned

_DETECTORS = Seed(0, "detector", 0)


class Simulated:
    """Realisations of `skies`, of noise with one of the `seeds` for each, or of both.

    `air` is the atmosphere's layer, with the FWHM in arcminutes of the beam that it is seen through.
    """

    vectors = True

    def __init__(self, skies: Skies | None, seeds: Sequence[Seed], air: tuple[Layer, float] | None) -> None:
        self.lanes, self.paths = len(skies) if skies else len(seeds), Counter[str]()
        self._skies, self._mixed = skies, MixedSkies(skies) if skies else None
        self._seeds, self._air, self._draws = seeds, air if seeds else None, NoiseDraws(seeds, seeds, shortcuts=True)
        self._screens: dict[range, Screens] = {}
        self._keys: list[int] = []
        self._numbers: dict[Member, int] = {}

    def held_bytes(self, segment: Segment) -> float:
        if not self._air:
            return 0
        pointing = segment.read(segment.members[0].index)
        elevation_deg = float(against_horizon(segment, pointing)[0].min())
        return screen_bytes(self._air[0], len(pointing) / pointing.sample_rate_hz, elevation_deg, self._air[1])

    def begin(self, segment: Segment, blocks: Sequence[range]) -> None:
        self._screens, self._numbers = {}, {member: number for number, member in enumerate(segment.members)}
        self._keys = [seed.key("noise", segment.name) for seed in self._seeds]
        if self._air:
            pointing = segment.read(segment.members[0].index)
            view = segment.boresight().azimuth_deg, pointing.sample_rate_hz, *against_horizon(segment, pointing)
            for block in blocks:
                keys = [self._seeds[lane].key("atmosphere", segment.name) for lane in block]
                self._screens[block] = Screens(self._air[0], *view, self._air[1], keys)  # type: ignore[arg-type]

    def samples(self, channel: Channel, block: range) -> NDArray:
        stream, pointing = channel.member.stream, channel.pointing
        pixelised = self._skies is not None and self._skies.is_pixelised(stream)
        tod = aligned((len(pointing), WIDTH), zeroed=not pixelised)
        if self._mixed and pixelised:
            self._mixed.scan(stream, pointing, block.start // WIDTH, tod)
        if self._screens:
            self._screens[block].add_to(tod, self._numbers[channel.member])
        if self._seeds and stream.noise is not None:
            quick = recursive_noise(stream.noise, len(pointing), pointing.sample_rate_hz)
            self.paths["noise drawn by recursion" if quick else "noise drawn by FFT"] += 1
            if quick:
                own = _DETECTORS.key(stream.detector)  # a hash for each lane would take as long as a short stream
                quick.add_to(tod, [key ^ own for key in self._keys[block.start : block.stop]])
                stream = replace(stream, noise=None)
        if (self._skies and not pixelised) or self._draws.reaches(stream):
            self._add_narrow(stream, pointing, block, tod)
        return tod

    def _add_narrow(self, stream: Stream, pointing: Pointing, block: range, tod: NDArray) -> None:
        """All that is made a few realisations at a time."""
        for lanes in divided(block, LANES):
            raw, white = self._draws.draw(stream, FilterChain((), pointing), lanes)
            if self._skies and not self._skies.is_pixelised(stream):
                raw.append(self._skies.samples(stream, pointing, lanes, np.float32))
            for part in (*raw, *white):
                vectors.add_lanes(part, lanes.start - block.start, tod)


def against_horizon(segment: Segment, first: Pointing) -> tuple[NDArray, NDArray]:
    """The members' elevations, and their azimuths less the boresight's. `first` is the pointing of the first."""
    sights = np.array([each.mount.sight for each in segment.members if each.mount])
    return segment.boresight().against_horizon(sights, first.good)


class Recorded:
    """The data. `read` gives the samples (samples,) of a member."""

    lanes, vectors = 1, False

    def __init__(self, read: Callable[[Channel], NDArray], mock: Simulated | None = None) -> None:
        self._read, self._mock = read, mock

    @classmethod
    def of_mock(cls, mock: Simulated) -> "Recorded":
        """One realisation as data."""
        return cls(lambda channel: mock.samples(channel, range(1))[:, 0], mock)

    def held_bytes(self, segment: Segment) -> float:
        return 0

    def begin(self, segment: Segment, blocks: Sequence[range]) -> None:
        if self._mock:
            self._mock.begin(segment, blocks)

    def samples(self, channel: Channel, block: range) -> NDArray:
        return np.where(channel.pointing.good, self._read(channel), np.float64(0))[:, None]
