"""The mean pseudo-spectrum of the noise through one window."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cmbmaster.analysis.calibration import noise_worth
from cmbmaster.analysis.stored.gathering import WindowRealisations, gather, gather_draws
from cmbmaster.analysis.stored.measuring import put_axes
from cmbmaster.config.experiment import Experiment
from cmbmaster.errors import InputWarning
from cmbmaster.inputs import source_for
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.spectra.averages import NoiseWorth
from cmbmaster.store.draws import put_noise_worth
from cmbmaster.store.variables import put_average

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    experiment: Experiment
    window: str
    realisations: int

    def identity(self) -> dict[str, Any]:
        return {"count": self.realisations}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    experiment = settings.experiment
    noise, independent = WindowRealisations(inputs, experiment, settings.window).mean_noise(settings.realisations)
    _warn_of_shared_noise(inputs, experiment, independent)
    with output.write() as store:
        put_average(store, "N", "pair spectrum ell", noise, "uK2")
        store.put("independent", "pair", independent)
        put_axes(store, experiment.axes)
        store.attrs["realisations"] = settings.realisations
        put_noise_worth(store, _worth_of_siblings(inputs, settings))


def _warn_of_shared_noise(inputs: Inputs, experiment: Experiment, independent: Sequence[bool]) -> None:
    """Warn of each pair of maps that is meant to have independent noise, and is not found `independent`."""
    source, names = source_for(experiment), experiment.map_names
    for (a, b), meant, found in zip(experiment.pairs, source.independent_pairs(inputs), independent, strict=True):
        if meant and not found:
            warnings.warn(
                f"The maps {names[a]} and {names[b]} share noise in the realisations, from "
                f"{source.wording.shared_noise_cause}. It is subtracted from their "
                "cross-spectrum, which is left out of the cross-only estimate.",
                InputWarning,
                stacklevel=2,
            )


def _worth_of_siblings(inputs: Inputs, settings: Settings) -> NoiseWorth | None:
    """What the noise realisations are worth. None if they are independent."""
    experiment, count = settings.experiment, settings.realisations
    if not count:
        return None
    draws = gather_draws(inputs, "noise", count)
    if not draws.are_shared:
        return None
    auto_pairs = [pair for pair, (a, b) in enumerate(experiment.pairs) if a == b]
    spectra = (gather(inputs, "noise", settings.window, count, pair=pair)[:, 0] for pair in auto_pairs)
    return noise_worth(spectra, draws, experiment.nfields, experiment.lmax)
