"""Simulated noise and systematics for a batch of realisations, a stream at a time."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument import noise
from cmbmaster.instrument.noise import NoiseModel
from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking.chains import FilterChain
from cmbmaster.mapmaking.filters import Filter, mode_gain
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.draws import Seed

SHARED_BYTES = 200 << 20  # for the noise that a segment's detectors have in common. The rest is drawn again for each

_Generator = Callable[[Sequence[int]], NDArray]  # from a `Seed.key` for each lane to noise (samples, lanes)


@lru_cache(maxsize=64)
def periodic_amplitudes(
    model: NoiseModel, filters: tuple[Filter, ...], length: int, sample_rate_hz: float, *, filtered: bool = True
) -> NDArray | None:
    """Return the amplitudes (length // 2 + 1,) in µK with which `noise.periodic_noise` draws a stream's noise.

    They are those after the Fourier `filters`, or with `filtered` false those before. Returns None if real noise, whose
    ends do not join, would have another spectrum after these filters.
    """
    gain = mode_gain(filters, length, sample_rate_hz)
    if not noise.periodic_is_enough(model, gain, length, sample_rate_hz):
        return None
    power = noise.mode_power(model, length, sample_rate_hz)
    if filtered:
        power = power * gain**2
    return noise.mode_amplitudes(power, length, sample_rate_hz)


class NoiseDraws:
    """Draws all that adds to the sky in a stream: Gaussian noise, and systematics such as glitches and pickup.

    Noise that detectors have in common is drawn once, and kept until the next segment.

    Parameters
    ----------
    gaussian, systematic
        A seed for each realisation: of the noise, and of the systematics. A kind that has no seeds is left out.
    signs
        (realisation, group): a factor on the Gaussian noise of each group of streams. Realisations that have the same
        seed are then siblings, and are drawn once.
    shortcuts
        Whether to draw at `noise.two_rates`, and periodic noise in streams with gaps where the filters hide that. Both
        are half the work, but not the numbers that release 1.0 drew.
    """

    def __init__(
        self,
        gaussian: Sequence[Seed] = (),
        systematic: Sequence[Seed] = (),
        signs: NDArray | None = None,
        *,
        shortcuts: bool = False,
    ) -> None:
        self.gaussian_seeds = gaussian
        self._systematic_seeds = systematic
        self._signs = signs
        self._shortcuts = shortcuts
        self._segment = ""
        self._kept: dict[tuple[str, int, range], NDArray] = {}  # that segment's shared noise

    def reaches(self, stream: Stream) -> bool:
        """Return whether there is anything to draw for a stream."""
        return bool((self.gaussian_seeds and stream.has_noise) or (self._systematic_seeds and stream.systematics))

    def comes_filtered(self, stream: Stream, chain: FilterChain) -> bool:
        """Return whether a stream's `own` noise is drawn as the `chain` would leave it."""
        if not self.gaussian_seeds or stream.noise is None or not chain.filters:
            return False
        return self._cheapest_generator(stream.noise, chain)[1]

    def needs_filtering(self, stream: Stream, chain: FilterChain) -> bool:
        """Return whether `unfiltered` has anything to draw for a stream."""
        if self.comes_filtered(stream, chain):
            return self.reaches(replace(stream, noise=None))
        return self.reaches(stream)

    def own(self, stream: Stream, chain: FilterChain, lanes: range) -> NDArray:
        """Draw the noise (samples, lanes) in µK that a stream has alone, in the realisations `lanes`."""
        assert stream.noise is not None
        generator, _ = self._cheapest_generator(stream.noise, chain)
        return self._signed_noise(generator, stream, lanes, "noise", stream.detector, stream.segment)

    def unfiltered(self, stream: Stream, chain: FilterChain, lanes: range) -> list[NDArray]:
        """Draw the noise and systematics that must go through the `chain`, as parts (samples, lanes) in µK.

        Parts that are kept for other detectors are read-only.
        """
        raw = []
        if self.gaussian_seeds:
            for name, model in stream.shared_noise:
                raw.append(self._shared_noise(stream, chain.pointing, name, model, lanes))
            if stream.noise is not None and not self.comes_filtered(stream, chain):
                raw.append(self.own(stream, chain, lanes))
        if self._systematic_seeds:
            for index, systematic in enumerate(stream.systematics):
                purpose = "systematic", str(index), stream.detector, stream.segment
                rngs = [self._systematic_seeds[lane].rng(*purpose) for lane in lanes]
                drawn = [systematic.samples(chain.pointing, rng=rng) for rng in rngs]
                raw.append(np.stack(drawn, axis=1, dtype=np.float32))
        return raw

    def _cheapest_generator(self, model: NoiseModel, chain: FilterChain) -> tuple[_Generator, bool]:
        """Choose how to draw a stream's own noise. Also returns whether it then comes out filtered."""
        length = len(chain.pointing)
        rate_hz = chain.pointing.sample_rate_hz
        if chain.filters and (chain.is_convolution or (chain.is_fourier and self._shortcuts)):
            amplitudes = periodic_amplitudes(model, chain.filters, length, rate_hz, filtered=chain.is_convolution)
            if amplitudes is not None:
                return partial(noise.periodic_noise, amplitudes, length), chain.is_convolution
        return self._endless_generator(model, length, rate_hz), False

    def _endless_generator(self, model: NoiseModel, length: int, rate_hz: float) -> _Generator:
        """Choose how to draw unfiltered noise whose ends do not join."""
        if self._shortcuts:
            quicker = noise.two_rates(model, length, rate_hz)
            if quicker is not None:
                return quicker
        return partial(noise.stationary_noise, model, length, rate_hz)

    def _signed_noise(self, generator: _Generator, stream: Stream, lanes: range, *purpose: str) -> NDArray:
        """Draw Gaussian noise (samples, lanes) from the keys for a `purpose`, with the signs of the stream's group."""
        keys = [self.gaussian_seeds[lane].key(*purpose) for lane in lanes]
        if self._signs is None:
            return generator(keys)
        distinct = list(dict.fromkeys(keys))
        columns = [distinct.index(key) for key in keys]
        signs = self._signs[lanes.start : lanes.stop, stream.group % self._signs.shape[1]]
        return np.take(generator(distinct), columns, axis=1) * signs

    def _shared_noise(self, stream: Stream, pointing: Pointing, name: str, model: NoiseModel, lanes: range) -> NDArray:
        """Return the unfiltered noise (samples, lanes) that a segment's detectors have in common under a `name`."""
        if stream.segment != self._segment:
            self._segment = stream.segment
            self._kept = {}
        key = name, len(pointing), lanes
        if key in self._kept:
            return self._kept[key]

        # Every detector must get the same samples, so the way of drawing cannot depend on one detector's filters.
        generator = self._endless_generator(model, len(pointing), pointing.sample_rate_hz)
        drawn = self._signed_noise(generator, stream, lanes, "shared", name, stream.segment)
        if sum(each.nbytes for each in self._kept.values()) + drawn.nbytes <= SHARED_BYTES:
            drawn = drawn.copy()  # without the longer stream that it was cut from
            drawn.flags.writeable = False
            self._kept[key] = drawn
        return drawn
