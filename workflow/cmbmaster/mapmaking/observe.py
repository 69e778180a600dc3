"""From streams to maps. The data and every realisation go through the same filters and map-maker."""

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
    """The float64 maps (nmaps, npix, ncomp, 1) of streams, each with its measured samples (samples,) in µK."""
    chain = None
    for stream, pointing, signal in streams:
        tod = np.where(pointing.good, signal, 0.0).astype(float)[:, None]
        chain = FilterChain(stream.filters, pointing, chain)
        mapmaker.add_samples(stream, pointing, chain(tod), 0)
    return mapmaker.solve()


class PreparedStreams:
    """A job's streams with their filters. What is prepared for one batch serves the next, as far as `budget` bytes go.

    `read` gives the pointing of the stream with some index.
    """

    def __init__(self, streams: Sequence[Stream], read: Callable[[int], Pointing], budget: int) -> None:
        self.streams, self._read, self._left = streams, read, budget
        self._kept: dict[int, tuple[FilterChain, int]] = {}

    def __iter__(self) -> Iterator[tuple[Stream, FilterChain]]:
        return self.where(lambda stream: True)

    def read_ahead(self) -> None:
        """Read those that fit now, as that is quickest in their order."""
        for index, _ in enumerate(self):
            if index and index - 1 not in self._kept:
                break

    def where(self, wanted: Callable[[Stream], bool]) -> Iterator[tuple[Stream, FilterChain]]:
        """Some of them, in their order."""
        chain = None
        for index, stream in enumerate(self.streams):
            if wanted(stream):
                if index not in self._kept:
                    self._kept[index] = FilterChain(stream.filters, self._read(index), chain), 0
                chain, held = self._kept.pop(index)
                self._left += held
                yield stream, chain
                if (held := chain.nbytes) <= self._left:  # using it may have prepared more
                    self._kept[index], self._left = (chain, held), self._left - held


def map_realisations(
    streams: Iterable[tuple[Stream, FilterChain]],
    mapmaker: Mapmaker,
    batch: int,
    skies: Skies | None,
    noise: NoiseDraws | None,
    paths: Counter[str] | None = None,
) -> NDArray:
    """The maps (nmaps, npix, ncomp, batch) of skies, of noise, or of both. Shortcuts are taken where exact.

    `batch` is the number of skies, as the `mapmaker` was given it, and `noise` has a lane for each. `paths`
    counts the streams that went each way.
    """
    paths = Counter() if paths is None else paths
    for stream, chain in streams:
        sampled, noises = skies, noise if noise and noise.reaches(stream) else None
        if skies and skies.is_pixelised(stream) and mapmaker.add_sky(stream, chain, skies.smoothed(stream.beam)):
            paths["the sky without samples"] += 1
            sampled = None
        if sampled or noises:
            if isinstance(mapmaker, BinnedMaps) and mapmaker.takes_vectors and len(chain.pointing) <= LONGEST_WIDE:
                width, filtered = WIDTH, _add_wide(stream, chain, mapmaker, batch, sampled, noises)
            else:
                width, filtered = LANES, _add_narrow(stream, chain, mapmaker, batch, sampled, noises)
            paths[f"samples, {width} at a time" if filtered else "noise filtered as drawn"] += 1
    return mapmaker.solve()


def _add_narrow(
    stream: Stream, chain: FilterChain, mapmaker: Mapmaker, batch: int, skies: Skies | None, noises: NoiseDraws | None
) -> bool:
    """Returns whether any samples had to be filtered."""
    raw: list[NDArray] = []
    for lanes in divided(range(batch), LANES):
        raw, filtered = noises.draw(stream, chain, lanes) if noises else ([], [])
        if skies:
            raw.insert(0, skies.samples(stream, chain.pointing, lanes, np.float32))
        if raw:
            filtered.append(chain(_total(raw)))
        if filtered:
            mapmaker.add_samples(stream, chain.pointing, _total(filtered), lanes.start)
    return bool(raw)


def _add_wide(
    stream: Stream, chain: FilterChain, mapmaker: BinnedMaps, batch: int, skies: Skies | None, noises: NoiseDraws | None
) -> bool:
    """The same, through streams of vectors."""
    pointing, tod = chain.pointing, None
    for block in divided(range(batch), WIDTH):
        tod = None
        if skies and skies.is_pixelised(stream):
            maps = mapmaker.vectors_of(stream.beam, skies.smoothed(stream.beam))[block.start // WIDTH]
            tod = aligned((len(pointing), WIDTH), zeroed=False)
            gain = np.array([stream.gain], np.float32)
            vectors.scan(maps, pointing.run_pixels, pointing.run_ends, pointing.response, gain, tod)
        parts = {}
        for lanes in divided(block, LANES):
            raw, filtered = noises.draw(stream, chain, lanes) if noises else ([], [])
            if skies and not skies.is_pixelised(stream):
                raw.append(skies.samples(stream, pointing, lanes, np.float32))
            if raw:
                parts[lanes.start - block.start] = _total(raw)
            if filtered:
                mapmaker.add_samples(stream, pointing, _total(filtered), lanes.start)
        if parts and tod is None and len(block) == WIDTH:
            vectors.interleave(*parts.values(), tod := aligned((len(pointing), WIDTH), zeroed=False))
        elif parts:
            tod = aligned((len(pointing), WIDTH)) if tod is None else tod
            for first, part in parts.items():
                vectors.add_lanes(part, first, tod)
        if tod is not None:
            mapmaker.add_vectors(stream, pointing, chain(tod, vectors=True), block.start)
    return tod is not None


def _total(parts: list[NDArray]) -> NDArray:
    """In the first of them, if that may be overwritten."""
    total = parts[0] if parts[0].flags.writeable else parts[0].copy()
    for part in parts[1:]:
        total += part
    return total


def mock_samples(stream: Stream, pointing: Pointing, skies: Skies, seed: Seed) -> NDArray:
    """One unfiltered stream (samples,) in µK of the first of `skies` and of noise, as an experiment would record it."""
    raw = NoiseDraws([seed], [seed]).draw(stream, FilterChain((), pointing), range(1))[0]
    return _total([skies.samples(stream, pointing, range(1), np.float64), *raw])[:, 0]
