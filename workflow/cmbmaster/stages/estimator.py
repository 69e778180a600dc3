"""The binned kernel, its inverse, and the estimate on every bin. It needs no signal+noise realisations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cmbmaster.analysis.measuring import put_axes
from cmbmaster.config.analysis import Binning
from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.errors import InputError
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.spectra.bins import Bins, condition
from cmbmaster.spectra.estimator import Estimator
from cmbmaster.store.window_results import WindowResults
from cmbmaster.store.windows import scalar_kernels

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    axes: SpectrumAxes
    window: str
    binning: str
    bins: Binning

    def identity(self) -> dict[str, Any]:
        return {"binning": self.bins}


def binned(results: WindowResults, settings: Settings) -> Estimator:
    """The estimator in the settings' bins, which must hold some signal."""
    lmax = settings.axes.lmax
    solver = Estimator(results.calibration, Bins.covering(settings.bins.edges_to(lmax), lmax, settings.bins.flat))
    if not solver.constrained[..., solver.bins.reported].any():
        raise InputError(
            f"binnings.{settings.binning}: the filters and the beam leave no signal in any of its bins through "
            f"windows.{settings.window}. Check the filters' frequencies and the beam's width, or move the bins."
        )
    return solver


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    results = WindowResults(inputs)
    solver = binned(results, settings)
    bins = solver.bins
    with output.write() as store:
        for name, values in (("Dl", solver.estimate(results.data)), ("noise", solver.noise)):
            store.put(name, "pair spectrum bin", np.where(solver.constrained, values, np.nan), "uK2")
        store.put("constrained", "pair spectrum bin", solver.constrained)
        store.put("kernel", "pair spectrum bin spectrum_2 bin_2", solver.kernel)
        store.put("inverse", "pair spectrum bin spectrum_2 bin_2", solver.inverse)
        store.put("beyond_lmax", "pair spectrum bin", solver.beyond_lmax(inputs["sky"]["cl"]), "uK2")
        store.put("ell_min", "bin", bins.edges[:-1])
        store.put("ell_max", "bin", bins.edges[1:] - 1)
        store.put("reported", "bin", bins.reported)
        put_axes(store, settings.axes)
        store.attrs["condition"] = max(condition(kernel, bins) for kernel in scalar_kernels(inputs["coupling"]))
