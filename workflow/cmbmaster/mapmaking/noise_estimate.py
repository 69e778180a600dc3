"""A detector's noise spectrum from its own data, by iterating map and residual (Ferreira & Jaffe 2000).

The *residual* is the data less what the detector would read of their map. The map absorbs some of the noise, gaps hide
some, and the periodogram leaks. So *twins* of the data, which are noise drawn from the present estimate, go through the
same steps, and the estimate is scaled until the two residuals have the same power.

In most long data those steps lose little, and leave nearly the same fraction whatever the estimate. That fraction is
then simulated for a first guess, and the scaling is iterated with it on the bands alone.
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
_TOLERANCE = 1e-4  # of the map-maker
_LONG_TOLERANCE = 3e-3  # the same for long data, against the noise of the map
_MOST_LOG_DRIFT = 25  # of the power at the slowest frequency over that of the first band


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
    """Measure one detector's noise spectrum in each segment.

    Parameters
    ----------
    segments
        Gives the pointing and the signal (samples,) in µK of each of the detector's streams. It is called many times.
        The signal is finite, and has no offset too large for float32.
    lengths, sample_rate_hz
        The number of samples in each stream, and their rate.
    shape
        The (npix, ncomp) of the map that the pointing refers to.
    per_segment
        Whether segments may differ from their mean.
    seed, purpose
        Estimates that differ in `purpose` draw independent twins, so that their scatter averages down over them.
    """
    bands = Bands(lengths, sample_rate_hz)
    residuals = _Residuals(segments, bands, shape, seed, purpose)
    power = None
    if residuals.are_long:
        power = _through_fractions(residuals, per_segment)
    if power is None:
        power = _through_simulations(residuals, per_segment)

    estimate = bands.estimate(power)
    fit = estimate.fit()
    if drift.is_steep(fit.slope, power.max() / fit.net_uk_sqrt_s**2):
        return _with_drift(residuals, estimate, per_segment)
    return estimate


@dataclass(frozen=True)
class _Measured:
    """The residuals' `power` (segment, lane, band), summed over modes. Lane 0 is the data, and the others are twins.

    For steep noise, `steps` has the rise in µK over each segment of the data's residual.
    """

    power: NDArray
    steps: list[float]

    @property
    def data(self) -> NDArray:
        """The data's power (segment, band)."""
        return self.power[:, 0]

    @property
    def twins(self) -> NDArray:
        """The twins' mean power (segment, band)."""
        return self.power[:, 1:].mean(axis=1)


@dataclass(frozen=True)
class _Residuals:
    """Measures the data and their twins, less their own maps. The fields are as for `estimate_noise`."""

    segments: Segments
    bands: Bands
    shape: tuple[int, int]
    seed: int
    purpose: Sequence[str]

    @property
    def are_long(self) -> bool:
        """Whether the data are so long that shortcuts are taken."""
        return sum(self.bands.lengths) >= LONG_SAMPLES

    def measure(self, models: Sequence[TabulatedNoise] | None, *, weighted: bool, steep: bool = False) -> _Measured:
        """Measure the residuals of the data, and of twins from each segment's model if there are `models`.

        The map is `weighted` by the models, or only binned. `steep` is as for `Bands.measured`.
        """
        lanes = 1 if models is None else _TWINS + 1
        negative_maps = -np.ascontiguousarray(self._maps(models, lanes, weighted))
        power = np.empty((len(self.bands.lengths), lanes, len(self.bands.centres)))
        steps = []
        for index, (pointing, signal) in enumerate(self.segments()):
            for first in range(0, lanes, kernels.LANES):
                tod = self._samples(models, index, signal, first)
                kernels.scan(negative_maps, first, *pointing.runs, tod)
                if steep and first == 0:
                    steps.append(drift.step_of(tod[:, 0], pointing.good))
                power[index, first : first + kernels.LANES] = self.bands.measured(tod, pointing, steep=steep)
        return _Measured(power, steps)

    def _maps(self, models: Sequence[TabulatedNoise] | None, lanes: int, weighted: bool) -> NDArray:
        """Map the data and the twins, as (npix, ncomp, lanes). Long data stop once they are well within their noise."""
        weighting = self._weighting(models if weighted else None)
        tolerance = _LONG_TOLERANCE if self.are_long else _TOLERANCE
        mapmaker = GlsMaps((1, *self.shape), lanes, tolerance=tolerance, max_iterations=1000, exact=False)
        for index, (pointing, signal) in enumerate(self.segments()):
            stream = Stream("", "", weighting_noise=(weighting[index],))
            padded = _with_ends_apart(pointing) if weighted else pointing
            for first in range(0, lanes, kernels.LANES):
                tod = np.zeros((len(padded), min(lanes, kernels.LANES)), np.float32)
                tod[: len(pointing)] = self._samples(models, index, signal, first)
                mapmaker.add_samples(stream, padded, tod, first)
        try:
            return mapmaker.solve(against_faintest=self.are_long, at_worst=_LONG_TOLERANCE)[0]
        except InputError:
            raise InputError("the noise is too steep for a map to converge. Give the noise spectrum instead.") from None

    def _weighting(self, models: Sequence[TabulatedNoise] | None) -> Sequence[NoiseModel]:
        """Return the noise that the map-maker assumes in each segment. Without `models` it is white."""
        if not models:
            return [ParametricNoise(1.0)] * len(self.bands.lengths)
        if not self.are_long:
            return models
        simpler = {model: _without_fast_lines(model, self.bands.sample_rate_hz) for model in set(models)}
        return [simpler[model] for model in models]

    def _samples(self, models: Sequence[NoiseModel] | None, index: int, signal: NDArray, first: int) -> NDArray:
        """Return some lanes (samples, lanes) of the segment `index`, from `first` on. Lane 0 is the data's `signal`."""
        if models is None:
            tod = np.empty((len(signal), 1), np.float32)
        else:
            twins = range(first, min(first + kernels.LANES, _TWINS + 1))
            keys = [Seed(self.seed, "noise_estimate", twin).key(str(index), *self.purpose) for twin in twins]
            tod = stationary_noise(models[index], len(signal), self.bands.sample_rate_hz, keys)
        if first == 0:
            tod[:, 0] = signal
        return tod

    def fraction_left(self) -> NDArray:
        """Return (segment, 1): about the fraction of white noise that neither the gaps nor the map take."""
        npix, ncomp = self.shape
        hits = np.zeros(npix)
        unflagged = []
        for pointing, _ in self.segments():
            counts = np.bincount(pointing.run_pixels + 1, pointing.run_lengths, npix + 1)  # the flagged come first
            hits += counts[1:]
            unflagged.append([1 - counts[0] / len(pointing)])
        # The map takes up as many of a pixel's samples as it has components.
        return np.array(unflagged) * np.maximum(hits - ncomp, 0).sum() / hits.sum()


def _with_ends_apart(pointing: Pointing) -> Pointing:
    """Return a stream's pointing, followed by a gap.

    The map-maker's weights are periodic. If they joined the ends of steep noise, the step would stripe the map, and the
    estimate could run away at the scan's frequency.
    """
    length = fourier.longer_fast_length(len(pointing) + 1 + int(_PAUSE * len(pointing)))
    response = pointing.response
    if len(response):
        response = np.pad(response, ((0, 0), (0, length - len(pointing))))
    return replace(
        pointing,
        run_pixels=np.append(pointing.run_pixels, np.int32(-1)),
        run_ends=np.append(pointing.run_ends, np.int32(length)),
        response=response,
    )


def _without_fast_lines(model: TabulatedNoise, sample_rate_hz: float) -> TabulatedNoise:
    """Return the model to weight by. Weak lines at high frequency hardly stripe the map, but would rule out splines."""
    white = white_level(model, sample_rate_hz)
    fast = model.frequency_hz > sample_rate_hz / 25
    if np.average(model.table[fast], weights=model.frequency_hz[fast]) > 1.5 * white:
        return model
    return TabulatedNoise(model.frequency_hz, np.where(fast, white, model.table))


def _through_simulations(residuals: _Residuals, per_segment: bool) -> NDArray:
    """Return the noise power (segment, band), with new twins in every round."""
    bands = residuals.bands
    power = np.ones(bands.modes.shape)
    for round_ in range(_ROUNDS + 1):
        measured = residuals.measure(bands.models(power), weighted=round_ > 0)  # the first knows nothing of the noise
        factor = _factor(measured.data, measured.twins, power, bands, per_segment)
        power *= factor
        log.info("noise estimate, round %d: median change %.3g", round_, np.median(np.abs(factor - 1)))
    return power


def _through_fractions(residuals: _Residuals, per_segment: bool) -> NDArray | None:
    """Return the noise power (segment, band) from one or two rounds of twins, or None if too much leaks for that."""
    bands = residuals.bands

    def power_behind(data: NDArray, fraction_left: NDArray) -> NDArray:
        """Return the power of which this fraction is the `data`'s residual. All are (segment, band)."""
        power = np.ones(bands.modes.shape)
        for _ in range(_ROUNDS + 1):
            power *= _factor(data, fraction_left * bands.expected(power), power, bands, per_segment)
        return power

    power = power_behind(residuals.measure(None, weighted=False).data, residuals.fraction_left())
    changes = []
    for _ in range(2):
        measured = residuals.measure(bands.models(power), weighted=True)
        expected = bands.expected(power)
        fraction_left = np.divide(measured.twins, expected, out=np.ones(power.shape), where=expected > 0)
        previous = power
        power = power_behind(measured.data, fraction_left)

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
    """Return the rms change that another round would bring, over the statistical error.

    That is for the worst segment, or for all together if that is worse. `changes` are those of the logarithm of the
    power so far, each (segment, band) like the `modes`. The first is what leaks into or out of a band, and so about the
    part of any change that comes back in the next round.
    """

    def with_mean(rows: NDArray) -> NDArray:
        return np.vstack([rows, rows.mean(axis=0)])

    counts = with_mean(modes)
    counts[-1] *= len(modes)
    coming = with_mean(changes[-1]) * np.minimum(np.abs(with_mean(changes[0])), 1)
    return float(np.sqrt(np.mean(coming**2 * counts, axis=1).max()))


def _with_drift(residuals: _Residuals, estimate: NoiseEstimate, per_segment: bool) -> NoiseEstimate:
    """Measure steep noise again without its drift, which leaked into the first bands, and then add that drift."""
    for _ in range(_DRIFT_ROUNDS):
        measured = residuals.measure(estimate.models(), weighted=True, steep=True)
        factor = _factor(measured.data, measured.twins, estimate.power, residuals.bands, per_segment)
        estimate = _matched_to_steps(residuals.bands, estimate.power * factor, measured.steps)
    log.info("noise estimate: the noise is steep, so its drift is matched to the steps between the segments' ends")
    return estimate


def _matched_to_steps(bands: Bands, power: NDArray, steps: Sequence[float]) -> NoiseEstimate:
    """Extend the `power` (segment, band) to a lower frequency, so that it makes `steps` as large as the data's."""
    from scipy.optimize import brentq

    durations_s = [length / bands.sample_rate_hz for length in bands.lengths]
    squared_steps = float(np.dot(steps, steps))

    def extended(log_ratio: float) -> NoiseEstimate:
        return replace(bands.estimate(power), slowest=(0.1 / max(durations_s), float(np.exp(log_ratio))))

    def excess(log_ratio: float) -> float:
        return drift.expected_steps(extended(log_ratio).models(), durations_s) - squared_steps

    if excess(0) >= 0:
        return extended(0)
    if excess(_MOST_LOG_DRIFT) <= 0:
        return extended(_MOST_LOG_DRIFT)
    return extended(brentq(excess, 0, _MOST_LOG_DRIFT, xtol=1e-3))


def _factor(data: NDArray, twins: NDArray, power: NDArray, bands: Bands, per_segment: bool) -> NDArray:
    """Return the factor on `power` that brings the residual of the `twins`, drawn from it, to that of the `data`.

    These three are (segment, band). The factor is (band,), or (segment, band) if `per_segment`.
    """
    drawn = (power * bands.modes).sum(axis=0)
    fast = bands.centres > bands.sample_rate_hz / 4  # at low frequencies the map may rightly take nearly all
    if not np.all(twins.sum(axis=0) > 0.02 * drawn * fast):
        raise InputError("the pixels have too few hits to tell noise from sky. Give the noise spectrum instead.")
    if not np.all(data.sum(axis=0) > 0):
        raise InputError("the data have no noise at some frequencies. Give the noise spectrum instead.")

    pooled = data.sum(axis=0) / twins.sum(axis=0)
    if not per_segment:
        return pooled
    segments = zip(data, twins * pooled, bands.modes, strict=True)
    return pooled * [_segment_ratio(*segment, bands.centres) for segment in segments]


def _segment_ratio(data: NDArray, twins: NDArray, modes: NDArray, centres_hz: NDArray) -> NDArray:
    """Return one segment's `data` over its `twins`, smoothly. All are (band,).

    A segment has few modes, so the ratio is measured in wide bands, and interpolated between those.
    """
    if modes.sum() < MODES_PER_BAND:
        return np.ones(len(modes))
    starts = merged(modes, _MODES_PER_SEGMENT_BAND)
    counts = np.add.reduceat(modes, starts)
    weight = np.divide(modes, twins, out=np.zeros(len(modes)), where=twins > 0)
    wide_ratios = np.add.reduceat(data * weight, starts) / counts

    logarithms = np.log(centres_hz)
    wide_logarithms = np.add.reduceat(logarithms * modes, starts) / counts
    return np.interp(logarithms, wide_logarithms, wide_ratios)
