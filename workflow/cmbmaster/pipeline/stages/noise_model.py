"""The noise model: tables read, spectra estimated from the data, and the noise of maps."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cmbmaster.arrays import Array
from cmbmaster.config.data import MapNoise
from cmbmaster.config.instrument import NoiseSpectrum
from cmbmaster.errors import InputError
from cmbmaster.instrument.noise import NoiseModel, TabulatedNoise, white_level
from cmbmaster.io.store import Writer
from cmbmaster.pipeline.noise_models import NoiseModels
from cmbmaster.pipeline.task import Task, about
from cmbmaster.sky.theory import stack_spectra
from cmbmaster.spectra.fields import theory_spectra


def noise_model(task: Task) -> None:
    with task.write() as store:
        _maps(task, store) if task.config.maps else _detectors(task, store)


def _detectors(task: Task, store: Writer) -> None:
    from cmbmaster.pipeline.timeline import Timeline

    config, timeline, models = task.config, Timeline(task), NoiseModels(task, None)
    rate = timeline.pointing.sample_rate_hz
    curves: dict[str, NoiseModel] = {}
    for key, label, noise in _spectra(task):
        with about(key):
            curves[label] = model = models.of_spectrum(noise)
            if isinstance(model, TabulatedNoise) and model.frequency_hz[-1] < 0.45 * rate:
                raise InputError(
                    f"{noise.file} stops at {model.frequency_hz[-1]:g} Hz, short of the Nyquist frequency of "
                    f"{rate / 2:g} Hz. Extend it."
                )
            if not white_level(model, rate) > 0:
                raise InputError("its power is zero at high frequency. Give it a white floor.")
    for name, detector in config.detectors.items():
        timeline.require_match(
            f"detectors.{name}.noise.segments", list(detector.noise.segments if detector.noise else ())
        )
    for name, table in models.tables.items():
        store.put(name, f"{name}_row {name}_frequency", table)
    curves |= _estimates(task, timeline, store)
    frequency = np.geomspace(rate / timeline.pointing.store["samples"].max(), rate / 2, 4000)
    store.put("frequency_hz", "frequency_hz", frequency)
    store.put("curve", "curve", np.array(list(curves), str))
    power = np.reshape([model.power(frequency) for model in curves.values()], (len(curves), len(frequency)))
    store.put("power", "curve frequency_hz", power, "uK2 s")
    store.attrs["white"] = {name: white_level(curves[name], rate) for name in config.detectors if name in curves}


def _spectra(task: Task) -> Iterator[tuple[str, str, NoiseSpectrum]]:
    """The key, label and settings of each spectrum that is given outright."""
    for name, detector in task.config.detectors.items():
        if detector.noise and not detector.noise.estimate:
            yield f"detectors.{name}.noise", name, detector.noise
            for glob, noise in detector.noise.segments.items():
                yield f"detectors.{name}.noise.segments.{glob}", f"{name}, {glob}", noise
    for name, shared in task.config.correlated_noise.items():
        yield f"correlated_noise.{name}.noise", f"{name} (correlated)", shared.noise


def _estimates(task: Task, timeline: Any, store: Writer) -> dict[str, NoiseModel]:
    wanted = {name: d.noise for name, d in task.config.detectors.items() if d.noise and d.noise.estimate}
    store.attrs["estimates"] = {}
    if not wanted:
        return {}
    from cmbmaster.mapmaking.noise_estimate import estimate_noise
    from cmbmaster.pipeline.samples import DataSamples

    data, reader, curves = DataSamples(task, timeline), timeline.pointing, {}
    for number, (name, noise) in enumerate(wanted.items()):
        mine = [index for index, (_, detector) in enumerate(reader.streams) if detector == name]
        with about(f"detectors.{name}.noise.estimate"):
            estimate = estimate_noise(
                lambda name=name: ((pointing, signal) for _, pointing, signal in data.read(name)),  # type: ignore[misc]
                reader.store["samples"][mine].tolist(),
                reader.sample_rate_hz,
                (len(reader.pixels), task.config.nfields),
                per_segment=noise.per_segment,
                seed=task.config.seed,
            )
        array = f"estimate_{number}"
        rows = estimate.power if noise.per_segment else estimate.power[:1]
        store.put(array, f"{array}_row {array}_frequency", np.vstack([estimate.frequency_hz, rows]))
        segments = [reader.streams[index][0] for index in mine]
        store.attrs["estimates"][name] = {"array": array, "segments": segments, **vars(estimate.fit())}
        curves[name] = TabulatedNoise(estimate.frequency_hz, estimate.power.mean(axis=0))
    return dict(curves)


def _maps(task: Task, store: Writer) -> None:
    """A map's noise is white with an `rms` in each pixel, NaN where unknown, or has the spectra `cl`."""
    config, coverage = task.config, task.open("coverage")
    pixels = coverage["pixel"]
    rms = np.zeros((len(config.maps), config.nfields, len(pixels)), np.float32)
    cl = np.zeros((len(config.maps), len(theory_spectra(config.nfields)), config.lmax + 1))
    for index, (name, each) in enumerate(config.maps.items()):
        with about(f"data.maps.{name}.noise"):
            if each.noise and each.noise.spectrum:
                cl[index] = _noise_spectrum(task, each.noise)
            elif each.noise:
                factors = np.array([1, each.noise.polarisation_factor, each.noise.polarisation_factor])
                rms[index] = factors[: config.nfields, None] * _rms(task, each.noise, pixels, coverage.attrs["frame"])
    store.put("rms", "map component pixel", rms, "uK")
    if cl.any():
        store.put("cl", "map theory_spectrum ell", cl, "uK2")
    if (first := next(iter(config.maps.values())).noise) and first.hits and first.rms_uk:
        store.put("hits", "pixel", np.nan_to_num(first.rms_uk / rms[0, 0]) ** 2)


def _noise_spectrum(task: Task, noise: MapNoise) -> Array:
    from cmbmaster.io.spectra import read_theory

    given, config = noise.spectrum, task.config
    assert given is not None
    path = task.inputs.path(given.file or "")
    named = read_theory(path, quantity=given.quantity, units=given.units, columns=given.columns)
    with about(str(path)):
        if config.nfields == 3 and "BB" not in named:
            raise InputError("it has no BB spectrum. Add one, or name the file's columns with `columns`.")
        return stack_spectra(named, config.nfields, config.lmax, lmin=0)


def _rms(task: Task, noise: MapNoise, pixels: Array, frame: str | None) -> Array:
    nside = task.config.sky.nside
    if noise.white_uk_arcmin:
        return np.full(len(pixels), noise.white_uk_arcmin / (60 * np.degrees(np.sqrt(np.pi / 3) / nside)))
    if not (name := noise.hits or noise.variance):
        return np.full(len(pixels), noise.rms_uk)
    from cmbmaster.io.maps import read_weight_map

    path, kind = task.inputs.path(name), "hits" if noise.hits else "variance"
    read = read_weight_map(path, nside=nside, kind=kind, column=noise.column, units=noise.units)  # type: ignore[arg-type]
    if frame and read.frame and read.frame != frame:
        raise InputError(f"{path} is {read.frame} and its map is {frame}. Give the two in one frame.")
    values = read.values[0, pixels]
    values = np.where(np.isfinite(values) & (values > 0), values, np.nan)
    return (noise.rms_uk or 0.0) / np.sqrt(values) if noise.hits else np.sqrt(values)
