"""The noise model of time-ordered data: the spectra that the config gives, and those estimated from the samples.

A detector's spectrum is estimated in each stretch of segments, and the estimates are then pooled.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.instrument import NoiseSpectrum
from cmbmaster.errors import InputError, about
from cmbmaster.inputs.streams.detectors import NoiseModels
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument.noise import NoiseModel, TabulatedNoise, white_level
from cmbmaster.job import Inputs
from cmbmaster.store.stores import Store, Writer

_FIT = ("net_uk_sqrt_s", "knee_hz", "slope")


def put_noise_model(
    store: Writer, inputs: Inputs, experiment: Experiment, seed: int, stretches: Sequence[Share]
) -> None:
    """Write the tables and estimates of the detectors' noise, each spectrum as a curve, and the white levels.

    Noise is estimated in each of the `stretches`, or in all the data at once, unless the input `shares` has estimates.
    """
    timeline = Timeline(experiment, inputs["pointing"], inputs.files)
    rate = timeline.pointing.sample_rate_hz
    models = NoiseModels(inputs.files, None)
    curves: dict[str, NoiseModel] = {}
    for key, label, noise in _given_spectra(experiment):
        with about(key):
            curves[label] = models.of_spectrum(noise)
            _require_usable(curves[label], noise, rate)
    for name, detector in experiment.detectors.items():
        if detector.noise:
            timeline.require_match(f"detectors.{name}.noise.segments", list(detector.noise.segments))
    for name, table in models.tables.items():
        store.put(name, f"{name}_row {name}_frequency", table)

    estimates = _pooled_estimates(inputs, experiment, seed, stretches)
    put_estimates(store, estimates)
    if estimates:
        store.attrs["ends_apart"] = True  # estimates without this are looked at by a correction
    curves |= {name: estimate.mean for name, estimate in estimates.items()}

    points = 4000 if len(curves) <= 100 else 200  # the report shows many curves only as a band
    frequency = np.geomspace(rate / timeline.longest, rate / 2, points)
    power = np.reshape([model.power(frequency) for model in curves.values()], (len(curves), len(frequency)))
    store.put("frequency_hz", "frequency_hz", frequency)
    store.put("curve", "curve", np.array(list(curves), str))
    store.put("power", "curve frequency_hz", power, "uK2 s")
    store.attrs["white"] = {name: white_level(curves[name], rate) for name in experiment.detectors if name in curves}


def _given_spectra(experiment: Experiment) -> Iterator[tuple[str, str, NoiseSpectrum]]:
    """Yield the key, the label and the settings of each spectrum that the config gives outright."""
    for name, detector in experiment.detectors.items():
        if detector.noise and not detector.noise.estimate:
            yield f"detectors.{name}.noise", name, detector.noise
            for glob, noise in detector.noise.segments.items():
                yield f"detectors.{name}.noise.segments.{glob}", f"{name}, {glob}", noise
    for name, correlated in experiment.correlated_noise.items():
        yield f"correlated_noise.{name}.noise", f"{name} (correlated)", correlated.noise


def _require_usable(model: NoiseModel, noise: NoiseSpectrum, sample_rate_hz: float) -> None:
    if isinstance(model, TabulatedNoise) and model.frequency_hz[-1] < 0.45 * sample_rate_hz:
        raise InputError(
            f"{noise.file} stops at {model.frequency_hz[-1]:g} Hz, short of the Nyquist frequency of "
            f"{sample_rate_hz / 2:g} Hz. Extend it."
        )
    if not white_level(model, sample_rate_hz) > 0:
        raise InputError("its power is zero at high frequency. Give it a white floor.")


@dataclass(frozen=True)
class Estimate:
    """One detector's noise spectrum, as estimated from its samples.

    Attributes
    ----------
    power
        In µK² s, (row, frequency): one row for all the `segments`, or one for each.
    fit
        The parameters of the nearest white and 1/f noise.
    samples
        The number of samples that it rests on.
    """

    frequency_hz: NDArray
    power: NDArray
    segments: list[str]
    fit: Mapping[str, float]
    samples: int

    @property
    def mean(self) -> TabulatedNoise:
        """The mean spectrum of the segments."""
        return TabulatedNoise(self.frequency_hz, self.power.mean(axis=0))


def estimates_in(
    timeline: Timeline, detectors: Sequence[str], seed: int, first: int, share: Share | None = None
) -> dict[str, Estimate]:
    """Estimate the noise of each of some `detectors` that has samples in one stretch, and return it by name.

    Parameters
    ----------
    timeline
        The streams of the stretch.
    first
        The place of the stretch's first segment among all.
    share
        The stretch, if the timeline's files are only those that hold it.
    """
    from cmbmaster.inputs.streams.samples import DataSamples
    from cmbmaster.mapmaking.noise_estimate import estimate_noise

    experiment = timeline.experiment
    reader = timeline.pointing
    data = DataSamples(timeline, seed, share=share)
    estimates = {}
    for name in detectors:
        noise = experiment.detectors[name].noise
        assert noise is not None
        indices = [index for index, (_, detector) in enumerate(reader.streams) if detector == name]
        if not indices:
            continue

        purpose = []  # it seeds the estimate's own draws
        if len(experiment.estimated_detectors) > 1:
            purpose.append(name)
        if first > 0:
            purpose.append(f"from {first}")
        with about(f"detectors.{name}.noise.estimate"):
            measured = estimate_noise(
                data.centred(indices),
                reader.lengths[indices].tolist(),
                reader.sample_rate_hz,
                (len(reader.pixels), experiment.nfields),
                per_segment=noise.per_segment,
                seed=seed,
                purpose=purpose,
            )

        frequency_hz, power = measured.table()
        estimates[name] = Estimate(
            frequency_hz,
            power if noise.per_segment else power[:1],
            segments=[reader.streams[index][0] for index in indices],
            fit=vars(measured.fit()),
            samples=int(reader.lengths[indices].sum()),
        )
    return estimates


def _by_stretch(
    inputs: Inputs, experiment: Experiment, seed: int, stretches: Sequence[Share]
) -> Iterator[dict[str, Estimate]]:
    """Yield the estimates of each stretch, which are made here unless other jobs have made them."""

    def estimates_from(first: int, segments: list[str] | None) -> dict[str, Estimate]:
        timeline = Timeline(experiment, inputs["pointing"], inputs.files, only=segments)
        return estimates_in(timeline, experiment.estimated_detectors, seed, first)

    if inputs.has("shares"):
        yield from map(_read_estimates, inputs.shares())
    elif stretches:
        for stretch in stretches:
            yield estimates_from(stretch.first, stretch.segments)
    else:
        yield estimates_from(0, None)


def _pooled_estimates(
    inputs: Inputs, experiment: Experiment, seed: int, stretches: Sequence[Share]
) -> dict[str, Estimate]:
    """Return the estimate over all the data for each detector that asks for one."""
    if not experiment.estimated_detectors:
        return {}
    by_stretch = list(_by_stretch(inputs, experiment, seed, stretches))
    pooled = {}
    for name in experiment.estimated_detectors:
        own = [estimates[name] for estimates in by_stretch if name in estimates]
        if not own:
            raise InputError(f"detectors.{name}.noise.estimate: all its samples are flagged. Leave the detector out.")
        noise = experiment.detectors[name].noise
        assert noise is not None
        pooled[name] = _pooled(own, per_segment=noise.per_segment)
    return pooled


def _pooled(estimates: Sequence[Estimate], *, per_segment: bool) -> Estimate:
    """Join one detector's estimates from several stretches, at the frequencies of the longest."""
    if len(estimates) == 1:
        return estimates[0]
    samples = [estimate.samples for estimate in estimates]
    frequency_hz = estimates[int(np.argmax(samples))].frequency_hz
    rows = []
    for estimate in estimates:
        rows += [TabulatedNoise(estimate.frequency_hz, row).power(frequency_hz) for row in estimate.power]
    power = np.array(rows)
    if not per_segment:
        power = np.average(power, axis=0, weights=samples)[None]

    segments = [segment for estimate in estimates for segment in estimate.segments]
    fit = {key: float(np.average([estimate.fit[key] for estimate in estimates], weights=samples)) for key in _FIT}
    return Estimate(frequency_hz, power, segments, fit, sum(samples))


def put_estimates(store: Writer, estimates: Mapping[str, Estimate]) -> None:
    """Write the estimates of some detectors, each as a table whose first row has the frequencies."""
    store.attrs["estimates"] = {}
    for number, (name, estimate) in enumerate(estimates.items()):
        table = f"estimate_{number}"
        store.put(table, f"{table}_row {table}_frequency", np.vstack([estimate.frequency_hz, estimate.power]))
        store.attrs["estimates"][name] = {
            "array": table,
            "segments": estimate.segments,
            "samples": estimate.samples,
            **estimate.fit,
        }


def _read_estimates(store: Store) -> dict[str, Estimate]:
    estimates = {}
    for name, record in store.attrs["estimates"].items():
        table = store[record["array"]]
        fit = {key: record[key] for key in _FIT}
        estimates[name] = Estimate(table[0], table[1:], record["segments"], fit, record["samples"])
    return estimates
