"""Theory spectra and beams."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cmbmaster.config.instrument import Behaviour
from cmbmaster.config.sky import Sky
from cmbmaster.formats.doubts import doubt
from cmbmaster.inputs import identities
from cmbmaster.inputs.skies import distinct_optics, load_spectrum
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.spectra.components import theory_spectra

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    sky: Sky
    observers: dict[str, Behaviour]  # the detectors or the maps, by their keys in the config
    probes_the_response: bool  # whether skies are drawn from the theory to measure a transfer function

    def identity(self) -> dict[str, Any]:
        beams = [(observer.beam, observer.pointing_error) for observer in self.observers.values()]
        return {**identities.resolution(self.sky), "spectrum": self.sky.spectrum, "beams": beams}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    sky = settings.sky
    theory = load_spectrum(sky.spectrum, "sky.spectrum", sky, inputs.files)
    empty = 2 + np.flatnonzero(theory[0, 2:] == 0)
    if settings.probes_the_response and empty.size:
        doubt(
            f"sky.spectrum has no TT at {empty.size} multipoles up to lmax, the first being ell {empty[0]}. The "
            "response cannot be measured there, so their bands will be wrong. Give a smooth, positive spectrum."
        )
    beams, beam_of = distinct_optics(list(settings.observers.items()), sky, inputs.files)

    with output.write() as store:
        store.put("cl", "theory_spectrum ell", theory, "uK2")
        store.put("theory_spectrum", "theory_spectrum", theory_spectra(len(sky.fields)))
        store.put("ell", "ell", np.arange(sky.band_limit + 1))
        store.put("bl", "beam field ell", [beam.bl for beam in beams])
        store.attrs["beam_of"] = beam_of
        store.attrs["sampling"] = [(beam.mmax, beam.margin_deg) for beam in beams]
        for number, beam in enumerate(beams):
            if beam.blm is not None:
                store.put(f"blm_{number}", f"lm_{number}", beam.blm)
