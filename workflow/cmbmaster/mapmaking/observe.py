"""From streams to maps. The data and every realisation go through the same filters and map-maker.

`map_data` maps measured samples, and `map_realisations` simulated ones. Those go *wide*, `simd.WIDTH` realisations at a
time, where the map-maker and the memory allow, and otherwise *narrow*, `kernels.LANES` at a time.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking import vectors
from cmbmaster.mapmaking.binned import BinnedMaps
from cmbmaster.mapmaking.chains import FilterChain
from cmbmaster.mapmaking.gls import GlsMaps
from cmbmaster.mapmaking.kernels import LANES, divided
from cmbmaster.mapmaking.noise_draws import NoiseDraws
from cmbmaster.mapmaking.skies import Skies
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.draws import Seed
from cmbmaster.numerics.simd import WIDTH, aligned

Mapmaker = BinnedMaps | GlsMaps
LONGEST_WIDE = 1 << 21  # samples. Longer streams go a few realisations at a time, to save memory


def map_data(streams: Iterable[tuple[Stream, Pointing, NDArray]], mapmaker: Mapmaker) -> NDArray:
    """Filter and map measured data, and return the maps (nmaps, npix, ncomp, 1) in µK.

    Each of the `streams` comes with its pointing and its samples (samples,) in µK. The `mapmaker` has a batch of 1.
    """
    chain = None
    for stream, pointing, signal in streams:
        tod = np.where(pointing.good, signal, 0.0).astype(float)[:, None]
        chain = FilterChain(stream.filters, pointing, earlier=chain)
        mapmaker.add_samples(stream, pointing, chain(tod), 0)
    return mapmaker.solve()


class PreparedStreams:
    """A job's streams, each with its `FilterChain`. What is read and prepared for one batch is kept for the next.

    Parameters
    ----------
    streams
        The streams, in the order in which they are given out.
    read
        Gives the pointing of the stream with some index.
    budget
        The bytes that may be kept. Streams that do not fit are read and prepared again each time.
    """

    def __init__(self, streams: Sequence[Stream], read: Callable[[int], Pointing], budget: int) -> None:
        self.streams = streams
        self._read = read
        self._bytes_left = budget
        self._kept: dict[int, tuple[FilterChain, int]] = {}  # by index: the chain, and the bytes counted for it

    def __iter__(self) -> Iterator[tuple[Stream, FilterChain]]:
        """Yield every stream with its chain."""
        return self.where(lambda stream: True)

    def read_ahead(self) -> None:
        """Read the streams that fit in the budget now, as reading is quickest in their order."""
        for index, _ in enumerate(self):
            if index > 0 and index - 1 not in self._kept:
                break

    def where(self, wanted: Callable[[Stream], bool]) -> Iterator[tuple[Stream, FilterChain]]:
        """Yield the streams that are `wanted`, in their order, each with its chain."""
        chain = None
        for index, stream in enumerate(self.streams):
            if not wanted(stream):
                continue
            if index in self._kept:
                chain, nbytes = self._kept.pop(index)
                self._bytes_left += nbytes
            else:
                chain = FilterChain(stream.filters, self._read(index), earlier=chain)

            yield stream, chain

            nbytes = chain.nbytes  # counted only now, as using the chain may have prepared more
            if nbytes <= self._bytes_left:
                self._kept[index] = chain, nbytes
                self._bytes_left -= nbytes


def map_realisations(
    streams: Iterable[tuple[Stream, FilterChain]],
    mapmaker: Mapmaker,
    batch: int,
    skies: Skies | None,
    noise: NoiseDraws | None,
    paths: Counter[str] | None = None,
) -> NDArray:
    """Simulate, filter and map a batch of realisations, and return the maps (nmaps, npix, ncomp, batch) in µK.

    Parameters
    ----------
    streams
        Each stream with its filters, as `PreparedStreams` gives them.
    mapmaker, batch
        A new map-maker, and the number of realisations that it was made for.
    skies, noise
        What the detectors read in each realisation. Either may be None.
    paths
        For the log: it is told how many streams went each way.
    """
    if paths is None:
        paths = Counter()
    for stream, chain in streams:
        skies_to_add = skies
        if skies and skies.is_pixelised(stream) and mapmaker.add_sky(stream, chain, skies.smoothed(stream.beam)):
            paths["the sky without samples"] += 1
            skies_to_add = None
        noise_to_add = noise if noise and noise.reaches(stream) else None
        if not skies_to_add and not noise_to_add:
            continue

        if isinstance(mapmaker, BinnedMaps) and mapmaker.takes_vectors and len(chain.pointing) <= LONGEST_WIDE:
            width = WIDTH
            used_chain = _add_wide(stream, chain, mapmaker, batch, skies_to_add, noise_to_add)
        else:
            width = LANES
            used_chain = _add_narrow(stream, chain, mapmaker, batch, skies_to_add, noise_to_add)
        paths[f"samples, {width} at a time" if used_chain else "noise filtered as drawn"] += 1
    return mapmaker.solve()


def _add_narrow(
    stream: Stream, chain: FilterChain, mapmaker: Mapmaker, batch: int, skies: Skies | None, noise: NoiseDraws | None
) -> bool:
    """Add one stream to the map-maker, LANES realisations at a time. Returns whether samples had to be filtered."""
    raw: list[NDArray] = []
    for lanes in divided(range(batch), LANES):
        raw, filtered = noise.draw(stream, chain, lanes) if noise else ([], [])
        if skies:
            raw.insert(0, skies.samples(stream, chain.pointing, lanes, np.float32))
        if raw:
            filtered.append(chain(_total(raw)))
        if filtered:
            mapmaker.add_samples(stream, chain.pointing, _total(filtered), lanes.start)
    return bool(raw)


def _add_wide(
    stream: Stream, chain: FilterChain, mapmaker: BinnedMaps, batch: int, skies: Skies | None, noise: NoiseDraws | None
) -> bool:
    """Add one stream to the map-maker, WIDTH realisations at a time. Returns whether samples had to be filtered."""
    pointing = chain.pointing
    tod = None
    for block in divided(range(batch), WIDTH):
        tod = None
        if skies and skies.is_pixelised(stream):
            maps = mapmaker.vectors_of(stream.beam, skies.smoothed(stream.beam))[block.start // WIDTH]
            tod = aligned((len(pointing), WIDTH), zeroed=False)
            vectors.scan(maps, *pointing.runs, np.array([stream.gain], np.float32), tod)

        # Noise, and skies that are read between the pixels' centres, are made narrow.
        parts = {}
        for lanes in divided(block, LANES):
            raw, filtered = noise.draw(stream, chain, lanes) if noise else ([], [])
            if skies and not skies.is_pixelised(stream):
                raw.append(skies.samples(stream, pointing, lanes, np.float32))
            if raw:
                parts[lanes.start - block.start] = _total(raw)
            if filtered:
                mapmaker.add_samples(stream, pointing, _total(filtered), lanes.start)

        if parts and tod is None and len(block) == WIDTH:
            tod = aligned((len(pointing), WIDTH), zeroed=False)
            vectors.interleave(*parts.values(), tod)
        elif parts:
            if tod is None:
                tod = aligned((len(pointing), WIDTH))
            for first, part in parts.items():
                vectors.add_lanes(part, first, tod)
        if tod is not None:
            mapmaker.add_vectors(stream, pointing, chain(tod, vectors=True), block.start)
    return tod is not None


def _total(parts: list[NDArray]) -> NDArray:
    """Return the sum of some streams (samples, lanes). It is made in the first, unless that is read-only."""
    total = parts[0] if parts[0].flags.writeable else parts[0].copy()
    for part in parts[1:]:
        total += part
    return total


def mock_samples(stream: Stream, pointing: Pointing, skies: Skies, seed: Seed) -> NDArray:
    """Return a stream (samples,) in µK as an experiment would record it, before any filter.

    It holds the first of the `skies`, and noise and systematics from `seed`.
    """
    noise, _ = NoiseDraws([seed], [seed]).draw(stream, FilterChain((), pointing), range(1))
    sky = skies.samples(stream, pointing, range(1), np.float64)
    return _total([sky, *noise])[:, 0]
