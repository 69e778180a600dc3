"""The binned kernel, its inverse, and the estimate on every bin. It needs no signal+noise realisations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cmbmaster.analysis.master import BinnedAnalysis
from cmbmaster.analysis.stored.measuring import put_axes
from cmbmaster.analysis.stored.results import WindowResults
from cmbmaster.config.analysis import Binning
from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.covariance.kinds import ErrorModel
from cmbmaster.errors import about
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.spectra.bins import Bins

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


def solve(inputs: Inputs, settings: Settings, errors: ErrorModel | None = None) -> BinnedAnalysis:
    """The unbinned results among the `inputs`, in the bins of the `settings` and with these `errors`."""
    lmax = settings.axes.lmax
    bins = Bins.covering(settings.bins.edges_to(lmax), lmax, settings.bins.flat)
    with about(f"binnings.{settings.binning} with windows.{settings.window}"):
        return WindowResults.of_job(inputs).solve(bins, errors)


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    binned = solve(inputs, settings)
    system, bins = binned.system, binned.system.bins
    with output.write() as store:
        for name, values in (("Dl", binned.solution.estimate), ("noise", system.noise)):
            store.put(name, "pair spectrum bin", np.where(system.constrained, values, np.nan), "uK2")
        store.put("constrained", "pair spectrum bin", system.constrained)
        store.put("kernel", "pair spectrum bin spectrum_2 bin_2", system.kernel)
        store.put("inverse", "pair spectrum bin spectrum_2 bin_2", system.inverse)
        store.put("beyond_lmax", "pair spectrum bin", system.beyond_lmax(inputs["sky"]["cl"]), "uK2")
        store.put("ell_min", "bin", bins.edges[:-1])
        store.put("ell_max", "bin", bins.edges[1:] - 1)
        store.put("reported", "bin", bins.reported)
        put_axes(store, settings.axes)
        store.attrs["condition"] = binned.condition
