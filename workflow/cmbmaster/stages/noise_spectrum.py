"""The mean pseudo-spectrum of the noise through one window."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmbmaster.analysis import gathering
from cmbmaster.analysis.measuring import put_axes
from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputWarning
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.spectra.averages import MAX_GROUPS
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.draws import Draws, NoiseWorth
from cmbmaster.store.draws import put_noise_worth
from cmbmaster.store.variables import put_average

REVISION = 1
OFTEN_LIGHT = True
_BANDS = 16


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    window: str
    realisations: int

    def identity(self) -> dict[str, Any]:
        return {"count": self.realisations}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    experiment, names = settings.experiment, settings.experiment.map_names
    noise, independent = gathering.mean_noise(inputs, experiment, settings.window, settings.realisations)
    meant = gathering.meant_independent(inputs, experiment)
    for (a, b), expected, found in zip(experiment.pairs, meant, independent, strict=True):
        if expected and not found:
            warnings.warn(
                f"The maps {names[a]} and {names[b]} share noise in the realisations, from "
                f"{'simulations.noise' if experiment.maps else 'glitches or pickup'}. It is subtracted from their "
                "cross-spectrum, which is left out of the cross-only estimate.",
                InputWarning,
                stacklevel=2,
            )
    with output.write() as store:
        put_average(store, "N", "pair spectrum ell", noise, "uK2")
        store.put("independent", "pair", independent)
        put_axes(store, experiment.axes)
        store.attrs["realisations"] = settings.realisations
        if (
            settings.realisations
            and (draws := gathering.gather_draws(inputs, "noise", settings.realisations)).are_shared
        ):
            put_noise_worth(store, _worth(inputs, settings, draws))


def _worth(inputs: Inputs, settings: Settings, draws: Draws) -> NoiseWorth:
    """Measured on each map's TT, EE and BB in some bands."""
    experiment, nfields = settings.experiment, settings.experiment.nfields
    autos = [pair for pair, (a, b) in enumerate(experiment.pairs) if a == b]
    edges = np.unique(np.linspace(2, experiment.lmax + 1, _BANDS + 1).astype(int))
    bins, worth = Bins.covering(edges.tolist(), experiment.lmax), []
    for pair in autos:
        pseudo = gathering.gather(inputs, "noise", settings.window, settings.realisations, pair=pair)
        worth.append(draws.worth_for_mean(pseudo[:, 0, :: nfields + 1] @ bins.P[bins.reported].T))
    by_band = len(draws.draw) / np.mean(len(draws.draw) / np.array(worth), axis=(0, 1))
    groups = len(draws.groups(MAX_GROUPS))
    return NoiseWorth(len(draws.draw), len(draws.starts), groups, float(np.median(by_band)), float(by_band[0]))
