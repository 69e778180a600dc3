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
    """Builds the noise models that the config describes, each once.

    Tables and estimates come from the `store` of the noise model if there is one, so simulations read no user file.

    Attributes
    ----------
    tables
        The tables that had to be read from the user's files, by the names under which that store keeps them.
    """

    def __init__(self, files: UserFiles, store: Store | None) -> None:
        self._files = files
        self._store = store
        self._models: dict[object, NoiseModel] = {}
        self.tables: dict[str, NDArray] = {}

    def of_detector(self, name: str, noise: Noise | None, segment: str) -> NoiseModel | None:
        """Return a detector's own noise in a `segment`, or None if it has none or its estimate is not made yet."""
        if noise is None:
            return None
        if not noise.estimate:
            return self.of_spectrum(noise.during(segment))
        if self._store is None:
            return None

        key = (name, segment if noise.per_segment else None)
        if key not in self._models:
            estimate = self._store.attrs["estimates"][name]
            row = estimate["segments"].index(segment) if noise.per_segment else 0
            table = self._store[estimate["array"]]
            self._models[key] = TabulatedNoise(table[0], table[1 + row])
        return self._models[key]

    def of_spectrum(self, noise: NoiseSpectrum) -> NoiseModel:
        """Return the model of a spectrum that the config gives outright: by parameters, a table or a plugin."""
        if id(noise) not in self._models:
            self._models[id(noise)] = self._build(noise)
        return self._models[id(noise)]

    def _build(self, noise: NoiseSpectrum) -> NoiseModel:
        if noise.plugin:
            return CustomNoise(noise.plugin, partial(self._files.plugin(noise.plugin), **noise.options))

        if noise.file and noise.quantity:
            identity: list[object] = [self._files.checksum("file", noise.file), noise.quantity, noise.units]
            if noise.hdu is not None:
                identity.append(noise.hdu)
            name = f"table_{digest(identity)}"
            if self._store is not None and name in self._store:
                return TabulatedNoise(*self._store[name])

            from cmbmaster.formats.detector_noise import read_noise_table

            path = self._files.path(noise.file)
            table = read_noise_table(path, quantity=noise.quantity, units=noise.units, hdu=noise.hdu)
            self.tables[name] = np.array(table)
            return TabulatedNoise(*table)

        lines = tuple(
            (harmonic * line.frequency_hz, line.width_hz, line.amplitude / harmonic)
            for line in noise.lines
            for harmonic in range(1, line.harmonics + 1)
        )
        return ParametricNoise(noise.net_uk_sqrt_s or 0.0, noise.knee_hz, noise.slope, lines, noise.plateau_hz)


def detected_streams(
    timeline: Timeline, noise: NoiseModels, beam_of: Sequence[int] | None, *, actual: bool = False
) -> list[Stream]:
    """Return the streams of a `timeline` as the detectors give them, before any processing.

    Parameters
    ----------
    beam_of
        The index of each detector's beam, if any sky is to be seen.
    actual
        Take the detectors as they behave in the mock data, and not as they are modelled.
    """
    experiment = timeline.experiment
    detectors = experiment.behaviours(actual=actual)
    gains = experiment.mock_gains if actual else {}
    beams = dict(zip(detectors, beam_of, strict=True)) if beam_of else {}

    streams = []
    for segment, name in timeline.pointing.streams:
        detector = detectors[name]
        own_noise = noise.of_detector(name, detector.noise, segment)
        shared_noise = tuple(
            (label, noise.of_spectrum(correlated.noise))
            for label, correlated in experiment.correlated_noise.items()
            if not correlated.detectors or name in correlated.detectors
        )
        stream = Stream(
            segment,
            name,
            beam=beams.get(name, 0),
            gain=gains.get(name, 1.0),
            pointing_error_arcmin=_pointing_error(detector),
            noise=own_noise,
            shared_noise=shared_noise,
            systematics=_systematics(detector),
        )
        streams.append(stream)
    return streams


def _pointing_error(detector: Behaviour) -> tuple[float, float] | None:
    """Return the rms in arcminutes along and across the scan, or None."""
    error = detector.pointing_error
    if error is None:
        return None
    if error.across_arcmin is None:
        return error.along_arcmin, error.along_arcmin
    return error.along_arcmin, error.across_arcmin


def _systematics(detector: Behaviour) -> tuple[Systematic, ...]:
    systematics: list[Systematic] = []
    if detector.glitches:
        systematics.append(Glitches(**detector.glitches.model_dump()))
    systematics += [Pickup(**pickup.model_dump()) for pickup in detector.pickup]
    systematics += [PlateSignal(**signal.model_dump()) for signal in detector.hwp_signal]
    return tuple(systematics)
