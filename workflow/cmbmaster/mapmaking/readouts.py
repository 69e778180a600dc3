"""What detectors read before any filter: the user's samples, or simulated sky, noise and atmosphere.

Realisations go *wide*, as streams of vectors for `simd.WIDTH` of them, where the map-maker and the memory allow. Others
go *narrow*, `kernels.LANES` at a time. The data are one lane of float64.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.atmosphere import Layer, Screens, screen_bytes
from cmbmaster.instrument.recursive_noise import recursive_noise
from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking import vectors
from cmbmaster.mapmaking.arrays.channels import Channel, Member, Segment
from cmbmaster.mapmaking.arrays.steps import Route
from cmbmaster.mapmaking.binned import BinnedMaps
from cmbmaster.mapmaking.chains import FilterChain
from cmbmaster.mapmaking.gls import GlsMaps
from cmbmaster.mapmaking.kernels import LANES, divided
from cmbmaster.mapmaking.noise_draws import NoiseDraws
from cmbmaster.mapmaking.skies import MixedSkies, Skies
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.draws import Seed
from cmbmaster.numerics.simd import WIDTH, aligned

Mapmaker = BinnedMaps | GlsMaps
LONGEST_WIDE = 1 << 21  # samples. Longer streams of lone detectors go narrow, to save memory

_DETECTORS = Seed(0, "detector", 0)  # gives each detector's name a key


class Readout:
    """Gives detectors' unfiltered samples, for one block of its `lanes` at a time. Subclasses define `samples`."""

    lanes = 1

    def choose_width(self, segment: Segment, mapmaker: Mapmaker) -> int:
        """Settle the number of lanes in each block of the next segment, and return it."""
        return LANES

    def held_bytes(self, segment: Segment) -> float:
        """Return the memory that `begin` would take for each block in a segment."""
        return 0

    def begin(self, segment: Segment, blocks: Sequence[range]) -> None:
        """Prepare for the samples of a segment in these blocks of lanes, and drop what came before."""

    def take_shortcuts(self, route: Route, mapmaker: Mapmaker) -> None:
        """Give the map-maker what it can take of the next `route` without samples. `samples` then leaves that out."""

    def samples(self, channel: Channel, block: range) -> NDArray | None:
        """Return a detector's samples in µK, or None for zeros. They may be overwritten, and be asked for again."""
        raise NotImplementedError

    def filtered_noise(self, block: range) -> Iterator[tuple[range, NDArray]]:
        """Yield lanes of a block, and noise that is drawn as it would leave the route of `take_shortcuts`."""
        return iter(())


class Recorded(Readout):
    """The data. `read` gives the samples (samples,) in µK of the stream with some index and pointing."""

    def __init__(self, read: Callable[[int, Pointing], NDArray]) -> None:
        self._read = read

    def samples(self, channel: Channel, block: range) -> NDArray:
        """Return a detector's samples, as float64 (samples, 1) in µK, with 0 where they are flagged."""
        signal = self._read(channel.member.index, channel.pointing)
        return np.where(channel.pointing.good, signal, np.float64(0))[:, None]


def mock_samples(stream: Stream, pointing: Pointing, skies: Skies, seed: Seed) -> NDArray:
    """Return a lone detector's stream (samples,) in µK as an experiment would record it, before any filter.

    It holds the first of the `skies`, and noise and systematics from `seed`.
    """
    noise = NoiseDraws([seed], [seed]).unfiltered(stream, FilterChain((), pointing), range(1))
    sky = skies.samples(stream, pointing, range(1), np.float64)
    return _total([sky, *noise])[:, 0]


class Simulated(Readout):
    """Realisations of what lone detectors read.

    Parameters
    ----------
    lanes
        The number of realisations.
    skies, noise
        What the detectors read in each. Either may be None.
    paths
        For the log: it is told how many streams went each way.
    """

    def __init__(
        self, lanes: int, skies: Skies | None, noise: NoiseDraws | None, paths: Counter[str] | None = None
    ) -> None:
        self.lanes = lanes
        self._skies = skies
        self._noise = noise or NoiseDraws()
        self._paths = Counter[str]() if paths is None else paths

        # Of the present segment and route.
        self._wide: BinnedMaps | None = None  # the map-maker, if the samples go wide
        self._lone: tuple[Stream, FilterChain] | None = None
        self._has_sky = bool(skies)  # whether the samples hold the skies

    def choose_width(self, segment: Segment, mapmaker: Mapmaker) -> int:
        self._wide = None
        if isinstance(mapmaker, BinnedMaps) and mapmaker.takes_vectors and segment.length <= LONGEST_WIDE:
            self._wide = mapmaker
        return WIDTH if self._wide else LANES

    def take_shortcuts(self, route: Route, mapmaker: Mapmaker) -> None:
        stream = route.entering[0].stream
        (chain,) = route.chains
        self._lone = stream, chain

        skies = self._skies
        self._has_sky = bool(skies)
        if skies and skies.is_pixelised(stream) and mapmaker.add_sky(stream, chain, skies.smoothed(stream.beam)):
            self._paths["the sky without samples"] += 1
            self._has_sky = False
        if self._has_sky or self._noise.needs_filtering(stream, chain):
            self._paths[f"samples, {WIDTH if self._wide else LANES} at a time"] += 1
        elif self._noise.reaches(stream):
            self._paths["noise filtered as drawn"] += 1

    def filtered_noise(self, block: range) -> Iterator[tuple[range, NDArray]]:
        if self._lone and self._noise.comes_filtered(*self._lone):
            for lanes in divided(block, LANES):
                yield lanes, self._noise.own(*self._lone, lanes)

    def samples(self, channel: Channel, block: range) -> NDArray | None:
        assert self._lone is not None
        stream, chain = self._lone
        skies = self._skies if self._has_sky else None
        if not self._wide:
            parts = self._noise.unfiltered(stream, chain, block)
            if skies:
                parts.insert(0, skies.samples(stream, chain.pointing, block, np.float32))
            return _total(parts) if parts else None

        tod = None
        if skies and skies.is_pixelised(stream):
            maps = self._wide.vectors_of(stream.beam, skies.smoothed(stream.beam))[block.start // WIDTH]
            tod = aligned((len(chain.pointing), WIDTH), zeroed=False)
            vectors.scan(maps, *chain.pointing.runs, np.array([stream.gain], np.float32), tod)
        return self._with_narrow_parts(tod, stream, chain, block)

    def _with_narrow_parts(
        self, tod: NDArray | None, stream: Stream, chain: FilterChain, block: range
    ) -> NDArray | None:
        """Add to a stream of vectors what is made narrow: noise by FFT, systematics, and skies between the pixels."""
        totals = {}
        for lanes in divided(block, LANES):
            parts = self._noise.unfiltered(stream, chain, lanes)
            if self._skies and not self._skies.is_pixelised(stream):
                parts.append(self._skies.samples(stream, chain.pointing, lanes, np.float32))
            if parts:
                totals[lanes.start - block.start] = _total(parts)

        shape = len(chain.pointing), WIDTH
        if totals and tod is None and len(block) == WIDTH:
            tod = aligned(shape, zeroed=False)
            vectors.interleave(*totals.values(), tod)
        elif totals:
            if tod is None:
                tod = aligned(shape)
            for first, total in totals.items():
                vectors.add_lanes(total, first, tod)
        return tod


class SimulatedArray(Simulated):
    """Realisations of what an array reads. They always go wide, and their noise is drawn by recursion if it can be.

    `air` is the atmosphere's layer, if there is one, and the FWHM in arcminutes of the beam that it is seen through.
    It is drawn from the seeds of the Gaussian `noise`. The other parameters are those of `Simulated`.
    """

    _columns = WIDTH  # of its streams

    def __init__(
        self,
        lanes: int,
        skies: Skies | None,
        noise: NoiseDraws | None,
        paths: Counter[str] | None = None,
        air: tuple[Layer, float] | None = None,
    ) -> None:
        super().__init__(lanes, skies, noise, paths)
        self._mixed = MixedSkies(skies) if skies else None
        self._seeds = self._noise.gaussian_seeds
        self._air = air if self._seeds else None

        # Of the present segment: each block's atmosphere, each realisation's key, and each detector's number.
        self._screens: dict[range, Screens] = {}
        self._keys: list[int] = []
        self._numbers: dict[Member, int] = {}
        self._seen: tuple[tuple[range, bytes], NDArray] | None = None  # the atmosphere last read, by block and sight

    def choose_width(self, segment: Segment, mapmaker: Mapmaker) -> int:
        return WIDTH

    def take_shortcuts(self, route: Route, mapmaker: Mapmaker) -> None:
        """Take none: they need a map for each beam, and draw other random numbers."""

    def held_bytes(self, segment: Segment) -> float:
        if self._air is None:
            return 0
        layer, fwhm_arcmin = self._air
        pointing = segment.read(segment.members[0].index)
        elevations_deg, _ = _against_horizon(segment, pointing)
        duration_s = len(pointing) / pointing.sample_rate_hz
        return screen_bytes(layer, duration_s, float(elevations_deg.min()), fwhm_arcmin)

    def begin(self, segment: Segment, blocks: Sequence[range]) -> None:
        self._paths[f"an array, {WIDTH} at a time"] += len(segment.members)
        self._screens = {}
        self._seen = None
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
                layer,
                azimuth_deg,
                pointing.sample_rate_hz,
                elevations_deg,
                offsets_deg,
                fwhm_arcmin,
                keys,
                narrow=self._columns == 1,
            )

    def samples(self, channel: Channel, block: range) -> NDArray | None:
        pointing = channel.pointing
        tod, stream = self._air_and_noise(channel, block)
        if self._mixed and self._skies and self._skies.is_pixelised(stream):
            sky = aligned((len(pointing), WIDTH), zeroed=False)
            self._mixed.scan(stream, pointing, block.start // WIDTH, sky)
            tod = sky if tod is None else np.add(tod, sky, out=tod)
        if tod is None:
            tod = aligned((len(pointing), WIDTH))
        if not self._noise.reaches(stream) and not self._skies:
            return tod
        return self._with_narrow_parts(tod, stream, FilterChain((), pointing), block)

    def _air_seen(self, channel: Channel, block: range) -> NDArray | None:
        """Return the atmosphere that a detector reads, if there is one. It is kept for the others of its horn."""
        if not self._screens:
            return None
        mount = channel.member.mount
        assert mount is not None
        key = block, mount.sight.tobytes()
        if self._seen is None or self._seen[0] != key:
            self._seen = key, aligned((len(channel.pointing), self._columns))
            self._screens[block].add_to(self._seen[1], self._numbers[channel.member])
        return self._seen[1]

    def _air_and_noise(self, channel: Channel, block: range) -> tuple[NDArray | None, Stream]:
        """Return a new stream of a detector's atmosphere and of noise that a recursion can draw, or None for neither.

        Also returns the detector's settings, without the noise that is then drawn.
        """
        stream = channel.member.stream
        shape = len(channel.pointing), self._columns
        air = self._air_seen(channel, block)
        recursion = None
        if self._seeds and stream.noise is not None:
            recursion = recursive_noise(stream.noise, shape[0], channel.pointing.sample_rate_hz)
            self._paths["noise drawn by recursion" if recursion else "noise drawn by FFT"] += 1
        if recursion is None:
            return None if air is None else air.copy(), stream

        tod = aligned(shape, zeroed=air is None)
        own_key = _DETECTORS.key(stream.detector)  # a hash for each lane would take as long as a short stream
        recursion.add_to(tod, [key ^ own_key for key in self._keys[block.start : block.stop]], air)
        return tod, replace(stream, noise=None)


class MockArray(SimulatedArray):
    """An array's mock data: what a simulation of one lane would hold, made without the other lanes, as float64."""

    _columns = 1

    def samples(self, channel: Channel, block: range) -> NDArray:
        pointing = channel.pointing
        tod, stream = self._air_and_noise(channel, block)
        if tod is None:
            tod = np.zeros((len(pointing), 1), np.float32)
        assert self._mixed is not None
        assert self._skies is not None
        if self._skies.is_pixelised(stream):
            self._mixed.add_first(stream, pointing, tod)
        else:
            tod += self._skies.samples(stream, pointing, block, np.float32)
        if self._noise.reaches(stream):
            tod += _total(self._noise.unfiltered(stream, FilterChain((), pointing), block))
        return (tod[:, 0] * pointing.good).astype(float)[:, None]


def _against_horizon(segment: Segment, first: Pointing) -> tuple[NDArray, NDArray]:
    """Return the detectors' elevations, and their azimuths less the boresight's, in degrees.

    `first` is the pointing of the segment's first detector.
    """
    sights = np.array([member.mount.sight for member in segment.members if member.mount])
    return segment.boresight().against_horizon(sights, first.good)


def _total(parts: list[NDArray]) -> NDArray:
    """Return the sum of some streams (samples, lanes). It is made in the first, unless that is read-only."""
    total = parts[0] if parts[0].flags.writeable else parts[0].copy()
    for part in parts[1:]:
        total += part
    return total
