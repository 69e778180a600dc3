"""The spectrum that the signal+noise skies are drawn from: one that is given, or a smooth curve through an estimate."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cmbmaster.analysis.fiducial import FittedSky, broad_bins, fitted_sky
from cmbmaster.analysis.protocol import Statistics
from cmbmaster.analysis.stored.gathering import WindowRealisations
from cmbmaster.analysis.stored.measuring import read_estimator
from cmbmaster.config.analysis import Fiducial, Transfer
from cmbmaster.config.experiment import Experiment
from cmbmaster.inputs.skies import load_spectrum
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.spectra.components import theory_spectra
from cmbmaster.store.windows import scalar_kernels

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    fiducial: Fiducial
    signal: int  # how many realisations of this kind the estimate uses
    noise: int  # and of this one
    solver: Transfer

    def identity(self) -> dict[str, Any]:
        experiment = self.experiment
        identity: dict[str, Any]
        if self.fiducial.spectrum:
            identity = {"spectrum": self.fiducial.spectrum, "lmax": experiment.lmax, "fields": experiment.sky.fields}
        else:
            transfer = {"count": self.signal, "transfer": self.solver if self.signal else None}
            identity = {"width": self.fiducial.width, "transfer": transfer, "noise": {"count": self.noise}}
        if experiment.has_frequencies:
            identity["skies"] = experiment.sky_of
        return identity


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    experiment, given = settings.experiment, settings.fiducial.spectrum
    if given is None:
        sky = _through_the_estimate(inputs, settings)
    elif given == experiment.sky.spectrum:
        sky = FittedSky(inputs["sky"]["cl"])
    else:
        sky = FittedSky(load_spectrum(given, "monte_carlo.fiducial.spectrum", experiment.sky, inputs.files))

    with output.write() as store:
        if sky.root is not None:
            names = experiment.map_names
            store.put("root", "sky field unit ell", sky.root, "uK")
            store.put("pair_cl", "pair spectrum ell", sky.pair_cl, "uK2")
            store.put("pair", "pair", [f"{names[a]} x {names[b]}" for a, b in experiment.pairs])
        if given is None:
            store.attrs["careful"] = sky.careful  # the stores of releases 1.0 and 1.1 lack it
        if experiment.has_frequencies:
            store.attrs["sky_of"] = experiment.sky_of
        store.put("cl", "theory_spectrum ell", sky.cl, "uK2")
        store.put("theory_spectrum", "theory_spectrum", theory_spectra(experiment.nfields))
        store.put("ell", "ell", np.arange(experiment.sky.band_limit + 1))


def _through_the_estimate(inputs: Inputs, settings: Settings) -> FittedSky:
    """The theory, bent to the data's bandpowers in broad bins."""
    experiment, coupling = settings.experiment, inputs["coupling"]
    realisations = WindowRealisations(inputs, experiment, str(settings.fiducial.window))
    calibration = realisations.calibration(settings.signal, settings.noise, settings.solver)
    statistics = Statistics.of_data(calibration, inputs["data"]["pseudo_cl"])
    bins = broad_bins(scalar_kernels(coupling), settings.fiducial.width)
    solution = read_estimator(coupling, experiment.axes).solve(statistics, bins)
    return fitted_sky(solution, inputs["sky"]["cl"], experiment.sky_of if experiment.has_frequencies else None)
