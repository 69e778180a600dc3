"""The errors of the beams and of the calibration, as relative changes of the maps."""

from dataclasses import dataclass

import numpy as np

from cmbmaster.config.covariance import InstrumentError
from cmbmaster.errors import about
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.spectra.map_errors import MapError
from cmbmaster.store.error_model import put_errors

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    errors: list[InstrumentError]
    maps: list[str]
    lmax: int


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.formats.beam_modes import read_beam_modes

    flat = np.ones((1, settings.lmax + 1))
    errors = []
    for number, given in enumerate(settings.errors):
        maps = tuple(given.maps or settings.maps)
        if given.beam_modes:
            with about(f"covariance.instrument.{number}.beam_modes"):
                path = inputs.files.path(given.beam_modes.file)
                modes = read_beam_modes(path, lmax=settings.lmax, **given.beam_modes.table_options)
            errors.append(MapError(maps, modes))
        if given.gain:
            errors.append(MapError(maps, given.gain * flat))
        if given.polarisation_efficiency:
            errors.append(MapError(maps, given.polarisation_efficiency * flat, polarisation_only=True))
    with output.write() as store:
        put_errors(store, errors)
