"""One window's and binning's bandpowers, as the likelihoods of several frequencies read them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cmbmaster.config.data import DataMap
from cmbmaster.errors import InputError
from cmbmaster.job import Inputs, Output
from cmbmaster.spectra.combinations import every_spectrum
from cmbmaster.stages import estimator
from cmbmaster.store.bandpowers import read_bandpowers
from cmbmaster.store.variables import read_fiducial
from cmbmaster.store.window_results import WindowResults

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(estimator.Settings):
    maps: dict[str, DataMap]

    def identity(self) -> dict[str, Any]:
        if not any(each.frequency_ghz or each.bandpass for each in self.maps.values()):
            raise InputError(
                "the SACC layouts of mflike and BBPower need the frequency of each map. Give frequency_ghz or "
                "bandpass under data.maps."
            )
        return {name: [each.frequency_ghz, each.bandpass] for name, each in self.maps.items()}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.formats.sacc_layouts import write_bbpower, write_mflike
    from cmbmaster.inputs.maps.passbands import passband_of

    passbands = {name: passband_of(name, each, inputs.files) for name, each in settings.maps.items()}
    result, results = read_bandpowers(inputs["bandpowers"].path), WindowResults(inputs)
    calibration, names = results.calibration, settings.axes.maps
    spectra = zip(calibration.pairs, calibration.sky_spectra(read_fiducial(inputs["fiducial"])), strict=True)
    skies = {(names[a], names[b]): cl for (a, b), cl in spectra}
    write_mflike(output.file("mflike"), result, passbands, skies)
    if settings.axes.nfields == 3:
        solver = estimator.binned(results, settings)
        weights = np.array([each.weights for each in every_spectrum(calibration)])
        noise = np.tensordot(weights, solver.held_noise[..., solver.bins.reported], axes=2).ravel()
        write_bbpower(output.files["bbpower"], result, passbands, skies, noise)
    with output.write() as store:
        store.put("centre", "map", [each.centre_ghz for each in passbands.values()], "GHz")
        store.put("map", "map", names)
