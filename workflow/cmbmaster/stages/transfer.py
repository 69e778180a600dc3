"""The transfer function through one window."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.analysis.stored.gathering import WindowRealisations, effective_beams
from cmbmaster.analysis.stored.measuring import put_axes
from cmbmaster.analysis.stored.weights import probed_couplings, read_rows
from cmbmaster.config.analysis import Transfer
from cmbmaster.config.experiment import Experiment
from cmbmaster.inputs import source_for
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.spectra.components import ordered_spectra
from cmbmaster.store.variables import put_responses
from cmbmaster.store.windows import read_couplings

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    window: str
    realisations: int
    solver: Transfer

    def identity(self) -> dict[str, Any]:
        return {"count": self.realisations, "transfer": self.solver if self.realisations else None}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    experiment = settings.experiment
    couplings = probed_couplings(
        read_couplings(inputs["coupling"], len(experiment.pairs)), read_rows(inputs.get("optimal"))
    )
    parallel = source_for(experiment).parallel_scan_transfer(inputs)
    realisations = WindowRealisations(inputs, experiment, settings.window)
    responses = realisations.responses(settings.realisations, settings.solver, couplings, parallel)
    with output.write() as store:
        put_responses(store, responses)
        store.put("beam", "map field ell", effective_beams(inputs["sky"], inputs["coverage"]))
        store.put("map", "map", experiment.map_names)
        store.put("sky_spectrum", "sky_spectrum", ordered_spectra(experiment.nfields))
        if parallel is not None:
            store.put("parallel_scan", "ell", parallel)
        put_axes(store, experiment.axes)
        store.attrs["realisations"] = settings.realisations
