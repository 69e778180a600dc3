"""What the detectors put into their streams: noise, glitches, pickup and errors of pointing."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.instrument import Behaviour, Noise, NoiseSpectrum
from cmbmaster.formats.user_files import UserFiles, digest
from cmbmaster.inputs.streams.timeline import Timeline
from cmbmaster.instrument.noise import CustomNoise, NoiseModel, ParametricNoise, TabulatedNoise
from cmbmaster.instrument.systematics import Glitches, Pickup, PlateSignal, Systematic
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.store.stores import Store


class NoiseModels:
    """Tables and estimates come from the noise-model store if it has them, so simulations read no user file."""

    def __init__(self, files: UserFiles, store: Store | None) -> None:
        self._files, self._store = files, store
        self._models: dict[object, NoiseModel] = {}
        self.tables: dict[str, NDArray] = {}

    def of_detector(self, name: str, noise: Noise | None, segment: str) -> NoiseModel | None:
        """The detector `name`'s own noise in a `segment`. None if it has none, or if its estimate is not made yet."""
        if noise is None or not noise.estimate:
            return None if noise is None else self.of_spectrum(noise.during(segment))
        if self._store is None:
            return None
        key = name, segment if noise.per_segment else None
        if key not in self._models:
            estimate = self._store.attrs["estimates"][name]
            row = estimate["segments"].index(segment) if noise.per_segment else 0
            table = self._store[estimate["array"]]
            self._models[key] = TabulatedNoise(table[0], table[1 + row])
        return self._models[key]

    def of_spectrum(self, noise: NoiseSpectrum) -> NoiseModel:
        """The model of a spectrum that the config gives outright."""
        if id(noise) not in self._models:
            self._models[id(noise)] = self._build(noise)
        return self._models[id(noise)]

    def _build(self, noise: NoiseSpectrum) -> NoiseModel:
        if noise.plugin:
            return CustomNoise(noise.plugin, partial(self._files.plugin(noise.plugin), **noise.options))
        if noise.file and noise.quantity:
            identity = [self._files.checksum("file", noise.file), noise.quantity, noise.units]
            name = f"table_{digest(identity if noise.hdu is None else [*identity, noise.hdu])}"
            if self._store is not None and name in self._store:
                return TabulatedNoise(*self._store[name])
            from cmbmaster.formats.detector_noise import read_noise_table

            path = self._files.path(noise.file)
            table = read_noise_table(path, quantity=noise.quantity, units=noise.units, hdu=noise.hdu)
            self.tables[name] = np.array(table)
            return TabulatedNoise(*table)
        lines = tuple(
            (n * line.frequency_hz, line.width_hz, line.amplitude / n)
            for line in noise.lines
            for n in range(1, line.harmonics + 1)
        )
        return ParametricNoise(noise.net_uk_sqrt_s or 0.0, noise.knee_hz, noise.slope, lines, noise.plateau_hz)


def detected_streams(
    timeline: Timeline, noise: NoiseModels, beam_of: Sequence[int] | None, *, actual: bool = False
) -> list[Stream]:
    """The streams before any processing: as they are modelled or, if `actual`, as they are in the mock data."""
    experiment = timeline.experiment
    detectors, gains = experiment.behaviours(actual=actual), experiment.mock_gains
    beams = dict(zip(detectors, beam_of, strict=True)) if beam_of else {}
    return [
        Stream(
            segment,
            name,
            beam=beams.get(name, 0),
            gain=gains[name] if actual else 1.0,
            pointing_error_arcmin=_pointing_error(detectors[name]),
            noise=noise.of_detector(name, detectors[name].noise, segment),
            shared_noise=tuple(
                (label, noise.of_spectrum(shared.noise))
                for label, shared in experiment.correlated_noise.items()
                if name in (shared.detectors or [name])
            ),
            systematics=_systematics(detectors[name]),
        )
        for segment, name in timeline.pointing.streams
    ]


def _pointing_error(detector: Behaviour) -> tuple[float, float] | None:
    if (error := detector.pointing_error) is None:
        return None
    return error.along_arcmin, error.along_arcmin if error.across_arcmin is None else error.across_arcmin


def _systematics(detector: Behaviour) -> tuple[Systematic, ...]:
    glitches = [Glitches(**detector.glitches.model_dump())] if detector.glitches else []
    plate = [PlateSignal(**each.model_dump()) for each in detector.hwp_signal]
    return *glitches, *(Pickup(**each.model_dump()) for each in detector.pickup), *plate
