"""One window's and binning's bandpowers, as the likelihoods of several frequencies read them."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.config.maps import DataMap
from cmbmaster.errors import InputError
from cmbmaster.job import Inputs, Output
from cmbmaster.stages import estimator
from cmbmaster.store.bandpowers import read_bandpowers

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
    from cmbmaster.inputs.maps.files import passband_of

    passbands = {name: passband_of(name, given, inputs.files) for name, given in settings.maps.items()}
    result = read_bandpowers(inputs["bandpowers"].path)
    binned = estimator.solve(inputs, settings)
    write_mflike(output.file("mflike"), result, passbands, binned.fiducial_by_pair)
    if settings.axes.nfields == 3:
        write_bbpower(output.files["bbpower"], result, passbands, binned.fiducial_by_pair, binned.held_noise)
    with output.write() as store:
        store.put("centre", "map", [passband.centre_ghz for passband in passbands.values()], "GHz")
        store.put("map", "map", settings.axes.maps)
