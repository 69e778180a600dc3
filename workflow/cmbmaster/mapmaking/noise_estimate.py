"""A detector's noise spectrum from its own data, by iterating map and residual (Ferreira & Jaffe 2000).

The map absorbs some of the noise, gaps hide some, and the periodogram leaks. So noise drawn from the present
estimate goes through the same steps, and the estimate is scaled until the two residuals have the same power.

In most long data those steps lose little, and nearly the same share whatever the estimate. The share is then
simulated for a first guess, and the scaling is iterated with it on the bands alone.
"""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.instrument.noise import NoiseModel, ParametricNoise, TabulatedNoise, stationary_noise, white_level
from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking import drift, kernels
from cmbmaster.mapmaking.gls import GlsMaps
from cmbmaster.mapmaking.noise_bands import MODES_PER_BAND, Bands, NoiseEstimate, merged
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics import fourier
from cmbmaster.numerics.draws import Seed

log = logging.getLogger(__name__)

Segments = Callable[[], Iterable[tuple[Pointing, NDArray]]]
LONG_SAMPLES = 2_000_000  # of one detector. With fewer, every round is simulated
_ROUNDS = 4
_DRIFT_ROUNDS = 3
_TWINS = 7  # simulated streams beside the data
_MODES_PER_SEGMENT_BAND = 300
_SETTLED = 0.25  # of the statistical error: the rms change, over the bands, that is not worth another simulation
_PAUSE = 0.03  # the gap between a stream's end and its start, over its length
_LONG_TOLERANCE = 3e-3  # of the map-maker, against the noise of the map


@dataclass(frozen=True)
class _Residuals:
    """The data and their twins, less their own maps. The fields are the arguments of `estimate_noise`."""

    segments: Segments
    bands: Bands
    shape: tuple[int, int]
    seed: int
    purpose: Sequence[str]

    @property
    def are_long(self) -> bool:
        return sum(self.bands.lengths) >= LONG_SAMPLES

    def power(
        self, models: Sequence[TabulatedNoise] | None, *, weighted: bool, steps: list[float] | None = None
    ) -> NDArray:
        """The band power (segment, lane, band): of the data, then of twins drawn from each segment's model, if any.

        The map is `weighted` by the models, or only binned. For long data it stops once it is well within its noise.
        With a list of `steps`, the noise is taken as steep, and each of the data's steps is appended to it.
        """
        lanes, rough = 1 if models is None else _TWINS + 1, self.are_long
        weighting: Sequence[NoiseModel] = [ParametricNoise(1.0)] * len(self.bands.lengths)
        if models and weighted:
            simpler = {model: _without_fast_lines(model, self.bands) if rough else model for model in set(models)}
            weighting = [simpler[model] for model in models]
        firsts, tolerance = range(0, lanes, kernels.LANES), _LONG_TOLERANCE if rough else 1e-4
        mapmaker = GlsMaps((1, *self.shape), lanes, tolerance=tolerance, max_iterations=1000, exact=False)
        for index, (pointing, signal) in enumerate(self.segments()):
            stream = Stream("", "", weighting_noise=(weighting[index],))
            parted = _with_ends_apart(pointing) if weighted else pointing
            for first in firsts:
                tod = np.zeros((len(parted), min(lanes, kernels.LANES)), np.float32)
                tod[: len(pointing)] = self._samples(models, index, pointing, signal, first)
                mapmaker.add_samples(stream, parted, tod, first)
        try:
            negative = -np.ascontiguousarray(mapmaker.solve(against_faintest=rough, at_worst=_LONG_TOLERANCE)[0])
        except InputError:
            raise InputError("the noise is too steep for a map to converge. Give the noise spectrum instead.") from None
        del mapmaker
        power = np.empty((len(self.bands.modes), lanes, len(self.bands.centres)))
        for index, (pointing, signal) in enumerate(self.segments()):
            for first in firsts:
                tod = self._samples(models, index, pointing, signal, first)
                kernels.scan(negative, first, pointing.run_pixels, pointing.run_ends, pointing.response, tod)
                if steps is not None and first == 0:
                    steps.append(drift.step_of(tod[:, 0], pointing.good))
                power[index, first : first + kernels.LANES] = self.bands.measured(
                    tod, pointing, steep=steps is not None
                )
        return power

    def _samples(
        self, models: Sequence[NoiseModel] | None, index: int, pointing: Pointing, signal: NDArray, first: int
    ) -> NDArray:
        """Some lanes of one segment, from `first` on. Lane 0 is the data."""
        if models is None:
            tod = np.empty((len(pointing), 1), np.float32)
        else:
            twins = range(first, min(first + kernels.LANES, _TWINS + 1))
            keys = [Seed(self.seed, "noise_estimate", twin).key(str(index), *self.purpose) for twin in twins]
            tod = stationary_noise(models[index], len(pointing), self.bands.rate, keys)
        if first == 0:
            tod[:, 0] = signal
        return tod

    def share_left(self) -> NDArray:
        """(segment, 1): about the share of white noise that neither the gaps nor the map take."""
        hits, good = np.zeros(self.shape[0]), []
        for pointing, _ in self.segments():
            counts = np.bincount(pointing.run_pixels + 1, pointing.run_lengths, len(hits) + 1)
            hits += counts[1:]
            good.append([1 - counts[0] / len(pointing)])
        return np.array(good) * np.maximum(hits - self.shape[1], 0).sum() / hits.sum()


def _with_ends_apart(pointing: Pointing) -> Pointing:
    """The stream, followed by a gap.

    The map-maker's weights are periodic. If they joined the ends of steep noise, the step would stripe the map, and the
    estimate could run away at the scan's frequency.
    """
    length = fourier.longer_fast_length(len(pointing) + 1 + int(_PAUSE * len(pointing)))
    response = pointing.response
    return replace(
        pointing,
        run_pixels=np.append(pointing.run_pixels, np.int32(-1)),
        run_ends=np.append(pointing.run_ends, np.int32(length)),
        response=np.pad(response, ((0, 0), (0, length - len(pointing)))) if len(response) else response,
    )


def estimate_noise(
    segments: Segments,
    lengths: Sequence[int],
    sample_rate_hz: float,
    shape: tuple[int, int],
    *,
    per_segment: bool,
    seed: int,
    purpose: Sequence[str] = (),
) -> NoiseEstimate:
    """One detector's noise spectrum in each segment.

    Parameters
    ----------
    segments
        Gives the pointing and the signal (samples,) in µK of each of its streams. It is called many times. The signal
        is finite, and has no offset too large for float32.
    lengths
        The number of samples in each.
    shape
        (npix, ncomp) of the map that the pointing refers to.
    per_segment
        Whether segments may differ from their mean.
    seed, purpose
        Estimates that differ in `purpose` draw independent noise, so that its scatter averages down over them.
    """
    bands = Bands(lengths, sample_rate_hz)
    residuals = _Residuals(segments, bands, shape, seed, purpose)
    power = _through_shares(residuals, per_segment) if residuals.are_long else None
    if power is None:
        power = _through_simulations(residuals, per_segment)
    estimate = bands.estimate(power)
    fit = estimate.fit()
    steep = drift.is_steep(fit.slope, power.max() / fit.net_uk_sqrt_s**2)
    return _with_drift(residuals, estimate, per_segment) if steep else estimate


def _with_drift(residuals: _Residuals, estimate: NoiseEstimate, per_segment: bool) -> NoiseEstimate:
    """Measure the first bands again without the drift, which leaked into them, and give it the data's steps."""
    from scipy.optimize import brentq

    bands = residuals.bands
    durations_s = [length / bands.rate for length in bands.lengths]

    def matched(power: NDArray, squared_steps: float) -> NoiseEstimate:
        def tried(log_ratio: float) -> NoiseEstimate:
            return replace(bands.estimate(power), slowest=(0.1 / max(durations_s), float(np.exp(log_ratio))))

        def excess(log_ratio: float) -> float:
            return drift.expected_steps(tried(log_ratio).models(), durations_s) - squared_steps

        return tried(0 if excess(0) >= 0 else 25 if excess(25) <= 0 else brentq(excess, 0, 25, xtol=1e-3))

    for _ in range(_DRIFT_ROUNDS):
        steps: list[float] = []
        measured = residuals.power(estimate.models(), weighted=True, steps=steps)
        factor = _factor(measured[:, 0], measured[:, 1:].mean(axis=1), estimate.power, bands, per_segment)
        estimate = matched(estimate.power * factor, float(np.dot(steps, steps)))
    log.info("noise estimate: the noise is steep, so its drift is matched to the steps between the segments' ends")
    return estimate


def _through_simulations(residuals: _Residuals, per_segment: bool) -> NDArray:
    bands = residuals.bands
    power = np.ones(bands.modes.shape)
    for round_ in range(_ROUNDS + 1):
        measured = residuals.power(bands.models(power), weighted=round_ > 0)  # the first knows nothing of the noise
        factor = _factor(measured[:, 0], measured[:, 1:].mean(axis=1), power, bands, per_segment)
        power *= factor
        log.info("noise estimate, round %d: median change %.3g", round_, np.median(np.abs(factor - 1)))
    return power


def _through_shares(residuals: _Residuals, per_segment: bool) -> NDArray | None:
    """The same from one or two simulations, or None if too much leaks between the bands for that."""
    bands = residuals.bands

    def scaled(data: NDArray, share: NDArray) -> NDArray:
        power = np.ones(bands.modes.shape)
        for _ in range(_ROUNDS + 1):
            power *= _factor(data, share * bands.expected(power), power, bands, per_segment)
        return power

    power, changes = scaled(residuals.power(None, weighted=False)[:, 0], residuals.share_left()), []
    for _ in range(2):
        measured, expected = residuals.power(bands.models(power), weighted=True), bands.expected(power)
        share = np.divide(measured[:, 1:].mean(axis=1), expected, out=np.ones(power.shape), where=expected > 0)
        power, previous = scaled(measured[:, 0], share), power
        changes.append(np.log(power / previous))
        pending = _next_change(changes, bands.modes)
        log.info("noise estimate: another simulation would change it by %.2g of its error", pending)
        if pending < _SETTLED:
            return power
        if not pending < 10 * _SETTLED:
            break
    log.info("noise estimate: much noise leaks through the map or the gaps, so every round is simulated")
    return None


def _next_change(changes: Sequence[NDArray], modes: NDArray) -> float:
    """The rms that another round would bring, over the statistical error: of all segments together, or of the worst.

    `changes` are those of the logarithm so far, each (segment, band). The first is what leaks into or out of a band,
    and so about the part of any change that comes back in the next round.
    """
    first, last, counts = (np.vstack([each, each.mean(axis=0)]) for each in (changes[0], changes[-1], modes))
    counts[-1] *= len(modes)
    return float(np.sqrt(np.mean((last * np.minimum(np.abs(first), 1)) ** 2 * counts, axis=1).max()))


def _without_fast_lines(model: TabulatedNoise, bands: Bands) -> TabulatedNoise:
    """The model to weight by. Weak lines at high frequency hardly stripe the map, but would rule out splines."""
    white, fast = white_level(model, bands.rate), model.frequency_hz > bands.rate / 25
    if np.average(model.table[fast], weights=model.frequency_hz[fast]) > 1.5 * white:
        return model
    return TabulatedNoise(model.frequency_hz, np.where(fast, white, model.table))


def _factor(data: NDArray, twins: NDArray, power: NDArray, bands: Bands, per_segment: bool) -> NDArray:
    """What brings the `twins`, which were drawn from `power`, to the `data`. All are (segment, band)."""
    if not np.all(twins.sum(axis=0) > 0.02 * (power * bands.modes).sum(axis=0) * (bands.centres > bands.rate / 4)):
        raise InputError("the pixels have too few hits to tell noise from sky. Give the noise spectrum instead.")
    if not np.all(data.sum(axis=0) > 0):
        raise InputError("the data have no noise at some frequencies. Give the noise spectrum instead.")
    pooled = data.sum(axis=0) / twins.sum(axis=0)
    if not per_segment:
        return pooled
    return pooled * [_segment_ratio(*each, bands) for each in zip(data, twins * pooled, bands.modes, strict=True)]


def _segment_ratio(data: NDArray, twins: NDArray, modes: NDArray, bands: Bands) -> NDArray:
    """One segment has few modes, so its departure from the others is measured in wide bands."""
    if modes.sum() < MODES_PER_BAND:
        return np.ones(len(modes))
    starts, position = merged(modes, _MODES_PER_SEGMENT_BAND), np.log(bands.centres)
    weight = np.divide(modes, twins, out=np.zeros(len(modes)), where=twins > 0)
    counts = np.add.reduceat(modes, starts)
    ratio = np.add.reduceat(data * weight, starts) / counts
    return np.interp(position, np.add.reduceat(position * modes, starts) / counts, ratio)
