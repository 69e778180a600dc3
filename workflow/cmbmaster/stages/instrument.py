"""The errors of the beams and of the calibration, as relative changes of the maps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cmbmaster.config.uncertainties import InstrumentError
from cmbmaster.covariance.instrument import MapError
from cmbmaster.errors import about
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.store.instrument import put_errors

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    errors: list[InstrumentError]
    maps: list[str]
    lmax: int


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    errors = list(_errors(settings, inputs.files))
    with output.write() as store:
        put_errors(store, errors)


def _errors(settings: Settings, files: UserFiles) -> Iterator[MapError]:
    from cmbmaster.formats.beam_modes import read_beam_modes

    flat = np.ones((1, settings.lmax + 1))
    for number, given in enumerate(settings.errors):
        maps = tuple(given.maps or settings.maps)
        if beam := given.beam_modes:
            with about(f"covariance.instrument.{number}.beam_modes"):
                modes = read_beam_modes(files.path(beam.file), lmax=settings.lmax, **beam.table_options)
            yield MapError(maps, modes)
        if given.gain:
            yield MapError(maps, given.gain * flat)
        if given.polarisation_efficiency:
            yield MapError(maps, given.polarisation_efficiency * flat, polarisation_only=True)
