"""The spectrum that the signal+noise skies are drawn from: one that is given, or a smooth curve through an estimate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis import gathering
from cmbmaster.config.analysis import Fiducial, Transfer
from cmbmaster.config.experiment import Experiment
from cmbmaster.inputs.skies import load_spectrum
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.spectra.components import theory_spectra, unfolding
from cmbmaster.spectra.estimator import Estimator
from cmbmaster.spectra.fiducial import fiducial_bins, smooth_fiducial
from cmbmaster.spectra.frequencies import pair_spectra, smooth_skies
from cmbmaster.store.stores import Writer
from cmbmaster.store.windows import scalar_kernels

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    fiducial: Fiducial
    signal: int  # realisations
    noise: int
    solver: Transfer

    def identity(self) -> dict[str, Any]:
        skies = {"skies": self.experiment.sky_of} if self.experiment.has_frequencies else {}
        if self.fiducial.spectrum:
            return {
                "spectrum": self.fiducial.spectrum,
                "lmax": self.experiment.lmax,
                "fields": self.experiment.sky.fields,
            } | skies
        transfer = {"count": self.signal, "transfer": self.solver if self.signal else None}
        return {"width": self.fiducial.width, "transfer": transfer, "noise": {"count": self.noise}} | skies


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    sky, given, cl = settings.experiment.sky, settings.fiducial.spectrum, inputs["sky"]["cl"]
    with output.write() as store:
        if given is None:
            cl = _through_the_estimate(store, inputs, settings, cl)
        elif given != sky.spectrum:
            cl = load_spectrum(given, "monte_carlo.fiducial.spectrum", sky, inputs.files)
        if settings.experiment.has_frequencies:
            store.attrs["sky_of"] = settings.experiment.sky_of
        store.put("cl", "theory_spectrum ell", cl, "uK2")
        store.put("theory_spectrum", "theory_spectrum", theory_spectra(len(sky.fields)))
        store.put("ell", "ell", np.arange(sky.band_limit + 1))


def _through_the_estimate(store: Writer, inputs: Inputs, settings: Settings, theory: NDArray) -> NDArray:
    """The first map's sky. With several frequencies, those of all are put into the `store`."""
    counts = settings.signal, settings.noise
    calibration = gathering.calibration(
        inputs, settings.experiment, settings.solver, str(settings.fiducial.window), *counts
    )
    each = (fiducial_bins(kernel, settings.fiducial.width) for kernel in scalar_kernels(inputs["coupling"]))
    estimator = Estimator(calibration, min(each, key=len))
    estimate, experiment = estimator.estimate(inputs["data"]["pseudo_cl"]), settings.experiment
    if not experiment.has_frequencies:
        return smooth_fiducial(estimator, estimate, theory)
    root = smooth_skies(estimator, estimate, theory, experiment.sky_of)
    spectra = pair_spectra(root, experiment.pairs, experiment.sky_of)
    store.put("root", "sky field unit ell", root, "uK")
    store.put("pair_cl", "pair spectrum ell", spectra, "uK2")
    store.put("pair", "pair", [f"{experiment.map_names[a]} x {experiment.map_names[b]}" for a, b in experiment.pairs])
    return spectra[0, unfolding(experiment.nfields).argmax(axis=0)]
