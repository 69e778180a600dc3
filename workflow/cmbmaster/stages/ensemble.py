"""All signal+noise pseudo-spectra of a window in one store, so that a new binning needs nothing in `realisations/`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cmbmaster.analysis.stored.gathering import gather, gather_draws
from cmbmaster.analysis.stored.measuring import put_axes
from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.store.draws import put_draws

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    axes: SpectrumAxes
    window: str
    realisations: int

    def identity(self) -> dict[str, Any]:
        return {"count": self.realisations}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    axes, count = settings.axes, settings.realisations
    with output.write() as store:
        if count:
            spectra = gather(inputs, "signal_noise", settings.window, count)[:, :, 0]
            put_draws(store, gather_draws(inputs, "signal_noise", count))
        else:
            spectra = np.zeros((0, len(axes.pairs), axes.nfields**2, axes.lmax + 1), np.float32)
        store.put("pseudo_cl", "realisation pair spectrum ell", spectra, "uK2")
        if count and axes.has_splits:
            nulls = gather(inputs, "signal_noise", settings.window, count, "null_cl")
            store.put("null_cl", "realisation null spectrum ell", nulls, "uK2")
        put_axes(store, axes)
