"""The noise model: tables read, spectra estimated from the data, and the noise of maps."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.instrument import NoiseSpectrum
from cmbmaster.errors import InputError, about
from cmbmaster.inputs import identities
from cmbmaster.inputs.maps.noise import put_map_noise
from cmbmaster.inputs.streams.noise_estimates import Estimate, estimates_in, pooled, put_estimates, read_estimates
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument.noise import NoiseModel, TabulatedNoise, white_level
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.stages import shares
from cmbmaster.store.stores import Writer

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    seed: int
    stretches: list[Share] = field(default_factory=list)  # to estimate in, unless other jobs have

    def identity(self) -> dict[str, Any]:
        experiment = self.experiment
        if experiment.maps:
            levels = [each.noise for each in experiment.maps.values()]
            return {
                "noise": levels,
                "lmax": experiment.lmax if any(each and each.spectrum for each in levels) else None,
            }
        identity = identities.noise(experiment) | {"geometry": identities.geometry(experiment)}
        if experiment.estimated_detectors:
            mock = experiment.data.simulate
            identity["estimate"] = identities.mock_data(experiment, self.seed) if mock else {"seed": self.seed}
        return identity


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    with output.write() as store:
        if settings.experiment.maps:
            put_map_noise(store, settings.experiment, inputs.files, inputs["coverage"])
        else:
            _put_detectors(store, inputs, settings)


def _put_detectors(store: Writer, inputs: Inputs, settings: Settings) -> None:
    from cmbmaster.inputs.streams.detectors import NoiseModels

    timeline = Timeline(settings.experiment, inputs["pointing"], inputs.files)
    experiment, models = timeline.experiment, NoiseModels(timeline.files, None)
    rate = timeline.pointing.sample_rate_hz
    curves: dict[str, NoiseModel] = {}
    for key, label, noise in _spectra(experiment):
        with about(key):
            curves[label] = model = models.of_spectrum(noise)
            if isinstance(model, TabulatedNoise) and model.frequency_hz[-1] < 0.45 * rate:
                raise InputError(
                    f"{noise.file} stops at {model.frequency_hz[-1]:g} Hz, short of the Nyquist frequency of "
                    f"{rate / 2:g} Hz. Extend it."
                )
            if not white_level(model, rate) > 0:
                raise InputError("its power is zero at high frequency. Give it a white floor.")
    for name, detector in experiment.detectors.items():
        timeline.require_match(
            f"detectors.{name}.noise.segments", list(detector.noise.segments if detector.noise else ())
        )
    for name, table in models.tables.items():
        store.put(name, f"{name}_row {name}_frequency", table)
    curves |= _put_estimates(store, inputs, settings)
    points = 4000 if len(curves) <= 100 else 200  # the report shows many curves only as a band
    frequency = np.geomspace(rate / timeline.longest, rate / 2, points)
    store.put("frequency_hz", "frequency_hz", frequency)
    store.put("curve", "curve", np.array(list(curves), str))
    power = np.reshape([model.power(frequency) for model in curves.values()], (len(curves), len(frequency)))
    store.put("power", "curve frequency_hz", power, "uK2 s")
    store.attrs["white"] = {name: white_level(curves[name], rate) for name in experiment.detectors if name in curves}


def _spectra(experiment: Experiment) -> Iterator[tuple[str, str, NoiseSpectrum]]:
    """The key, label and settings of each spectrum that is given outright."""
    for name, detector in experiment.detectors.items():
        if detector.noise and not detector.noise.estimate:
            yield f"detectors.{name}.noise", name, detector.noise
            for glob, noise in detector.noise.segments.items():
                yield f"detectors.{name}.noise.segments.{glob}", f"{name}, {glob}", noise
    for name, shared in experiment.correlated_noise.items():
        yield f"correlated_noise.{name}.noise", f"{name} (correlated)", shared.noise


def _put_estimates(store: Writer, inputs: Inputs, settings: Settings) -> dict[str, NoiseModel]:
    experiment = settings.experiment
    found: dict[str, list[Estimate]] = {name: [] for name in experiment.estimated_detectors}
    for name, estimate in _estimates(inputs, settings) if found else ():
        found[name].append(estimate)
    for name in (name for name, each in found.items() if not each):
        raise InputError(f"detectors.{name}.noise.estimate: all its samples are flagged. Leave the detector out.")
    noises = {name: each.noise for name, each in experiment.detectors.items() if each.noise}
    estimates = {name: pooled(each, per_segment=noises[name].per_segment) for name, each in found.items()}
    put_estimates(store, estimates)
    if estimates:
        store.attrs["ends_apart"] = True  # estimates without this are looked at by a correction
    return {name: each.mean for name, each in estimates.items()}


def _estimates(inputs: Inputs, settings: Settings) -> Iterator[tuple[str, Estimate]]:
    """Each detector's, in each stretch."""
    experiment, parts = settings.experiment, shares.parts_of(inputs)
    for part in parts:
        yield from read_estimates(part)
    stretches: list[tuple[int, list[str] | None]] = [(each.first, each.segments) for each in settings.stretches]
    for first, only in () if parts else stretches or [(0, None)]:
        timeline = Timeline(experiment, inputs["pointing"], inputs.files, only=only)
        yield from estimates_in(timeline, experiment.estimated_detectors, settings.seed, first).items()
