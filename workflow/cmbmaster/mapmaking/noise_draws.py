"""The noise of a batch of realisations, a stream at a time."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument import noise
from cmbmaster.instrument.noise import NoiseModel, two_rates
from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking.chains import FilterChain
from cmbmaster.mapmaking.filters import Filter, mode_gain
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.draws import Seed

SHARED_BYTES = 200 << 20


@lru_cache(maxsize=64)
def periodic_amplitudes(
    model: NoiseModel, filters: tuple[Filter, ...], length: int, sample_rate_hz: float, *, filtered: bool = True
) -> NDArray | None:
    """The mode amplitudes of periodic noise, after the filters or before. None if real noise would then differ."""
    gain = mode_gain(filters, length, sample_rate_hz)
    if not noise.periodic_is_enough(model, gain, length, sample_rate_hz):
        return None
    power = noise.mode_power(model, length, sample_rate_hz) * (gain**2 if filtered else 1)
    return noise.mode_amplitudes(power, length, sample_rate_hz)


class NoiseDraws:
    """What detectors share is drawn once, and kept until the next segment.

    Parameters
    ----------
    gaussian, systematic
        A seed for each lane: of the noise, and of glitches and pickup. What has none is left out.
    signs
        (lane, group): a factor on the Gaussian noise of each group of streams.
    shortcuts
        Whether to draw at `two_rates`, and periodic noise in streams with gaps where the filters hide that. Both are
        half the work, but not the numbers that release 1.0 drew.
    """

    def __init__(
        self,
        gaussian: Sequence[Seed] = (),
        systematic: Sequence[Seed] = (),
        signs: NDArray | None = None,
        *,
        shortcuts: bool = False,
    ) -> None:
        self._gaussian, self._systematic, self._signs = gaussian, systematic, signs
        self._shortcuts, self._segment = shortcuts, ""
        self._shared: dict[tuple[str, int, range], NDArray] = {}

    def reaches(self, stream: Stream) -> bool:
        """Whether there is anything to draw for a stream."""
        gaussian = stream.noise is not None or stream.shared_noise
        return bool((self._gaussian and gaussian) or (self._systematic and stream.systematics))

    def draw(self, stream: Stream, chain: FilterChain, lanes: range) -> tuple[list[NDArray], list[NDArray]]:
        """The sources (samples, lanes) in µK that are still to be filtered, and those that were as they were drawn."""
        pointing, raw, filtered = chain.pointing, list[NDArray](), list[NDArray]()
        if self._gaussian:
            # Shared noise must be the same stream for every detector, whatever path each could take alone.
            raw += [self._shared_source(stream, pointing, name, model, lanes) for name, model in stream.shared_noise]
        if self._gaussian and stream.noise is not None:
            drawer, is_filtered = self._drawer(stream.noise, chain)
            source = self._source(drawer, stream, lanes, "noise", stream.detector, stream.segment)
            (filtered if is_filtered else raw).append(source)
        for index, systematic in enumerate(stream.systematics if self._systematic else ()):
            where = str(index), stream.detector, stream.segment
            rngs = [self._systematic[lane].rng("systematic", *where) for lane in lanes]
            raw.append(np.stack([systematic.samples(pointing, rng=rng) for rng in rngs], axis=1, dtype=np.float32))
        return raw, filtered

    def _drawer(self, model: NoiseModel, chain: FilterChain) -> tuple[Callable[[Sequence[int]], NDArray], bool]:
        """The cheapest way from keys to a stream's own noise, and whether that comes out filtered."""
        length, rate, filtered = len(chain.pointing), chain.pointing.sample_rate_hz, chain.is_convolution
        if chain.filters and (filtered or (chain.is_fourier and self._shortcuts)):
            amplitudes = periodic_amplitudes(model, chain.filters, length, rate, filtered=filtered)
            if amplitudes is not None:
                return partial(noise.periodic_noise, amplitudes, length), filtered
        return self._endless(model, length, rate), False

    def _endless(self, model: NoiseModel, length: int, rate: float) -> Callable[[Sequence[int]], NDArray]:
        quicker = two_rates(model, length, rate) if self._shortcuts else None
        return quicker or partial(noise.stationary_noise, model, length, rate)

    def _source(
        self, drawer: Callable[[Sequence[int]], NDArray], stream: Stream, lanes: range, *purpose: str
    ) -> NDArray:
        keys = [self._gaussian[lane].key(*purpose) for lane in lanes]
        if self._signs is None:
            return drawer(keys)
        distinct = list(dict.fromkeys(keys))
        signs = self._signs[lanes.start : lanes.stop, stream.group % self._signs.shape[1]]
        return np.take(drawer(distinct), [distinct.index(key) for key in keys], axis=1) * signs

    def _shared_source(self, stream: Stream, pointing: Pointing, name: str, model: NoiseModel, lanes: range) -> NDArray:
        if stream.segment != self._segment:
            self._segment, self._shared = stream.segment, {}
        if (source := self._shared.get(key := (name, len(pointing), lanes))) is None:
            drawer = self._endless(model, len(pointing), pointing.sample_rate_hz)
            source = self._source(drawer, stream, lanes, "shared", name, stream.segment)
            if sum(each.nbytes for each in self._shared.values()) + source.nbytes <= SHARED_BYTES:
                source = self._shared[key] = source.copy()  # without the longer stream that it was cut from
                source.flags.writeable = False
        return source
