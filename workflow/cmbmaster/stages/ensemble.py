"""All signal+noise pseudo-spectra of a window in one store, so that a new binning needs nothing in `realisations/`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cmbmaster.analysis import gathering
from cmbmaster.analysis.measuring import put_axes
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
    axes = settings.axes
    pseudo = np.zeros((0, len(axes.pairs), axes.nfields**2, axes.lmax + 1), np.float32)
    if settings.realisations:
        pseudo = gathering.gather(inputs, "signal_noise", settings.window, settings.realisations)[:, :, 0]
    with output.write() as store:
        store.put("pseudo_cl", "realisation pair spectrum ell", pseudo, "uK2")
        if settings.realisations and axes.has_splits:
            nulls = gathering.gather(inputs, "signal_noise", settings.window, settings.realisations, "null_cl")
            store.put("null_cl", "realisation null spectrum ell", nulls, "uK2")
        if settings.realisations:
            put_draws(store, gathering.gather_draws(inputs, "signal_noise", settings.realisations))
        put_axes(store, axes)
