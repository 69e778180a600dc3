"""How power moves between broad ranges of ell, and the tilted skies that check the whole response."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis import gathering
from cmbmaster.analysis.measuring import put_axes
from cmbmaster.config.analysis import RANGES
from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.sky.probes import tilted_spectra
from cmbmaster.spectra.components import ordered_spectra, outer, unfolding
from cmbmaster.spectra.ranges import Ranges
from cmbmaster.spectra.response import Probes, measure_ranges
from cmbmaster.spectra.transfer import remove_sample_variance
from cmbmaster.store.variables import put_ranges
from cmbmaster.store.windows import read_couplings

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    axes: SpectrumAxes
    window: str
    ranges: int  # realisations
    tilted: int
    control_variates: bool
    purify_b: bool

    def identity(self) -> dict[str, Any]:
        return {"ranges": self.ranges, "tilted": self.tilted}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    couplings = read_couplings(inputs["coupling"], len(settings.axes.pairs))
    probes = [gathering.probes_of(inputs["sky"], each) for each in couplings]
    with output.write() as store:
        if settings.ranges:
            put_ranges(store, _ranges(inputs, settings, probes))
        if settings.tilted:
            cl = tilted_spectra(inputs["sky"]["cl"])
            store.put("tilted_cl", "theory_spectrum ell", cl, "uK2")
            store.put("tilted_pseudo_cl", "realisation pair spectrum ell", _tilted(inputs, settings, probes, cl), "uK2")
        put_axes(store, settings.axes)


def _ranges(inputs: Inputs, settings: Settings, probes: list[Probes]) -> list[Ranges]:
    beams, te_weights, measured = inputs["transfer"]["beam"], inputs["transfer"].get("w"), []
    for pair, (a, b) in enumerate(settings.axes.pairs):
        pseudo = gathering.gather(inputs, "ranges", settings.window, settings.ranges, pair=pair)
        draws = pseudo.reshape(-1, RANGES, *pseudo.shape[1:])
        te_weight = None if te_weights is None else te_weights[pair]
        measured.append(measure_ranges(probes[pair], draws, outer(beams[a], beams[b]), te_weight))
    return measured


def _tilted(inputs: Inputs, settings: Settings, probes: list[Probes], cl: NDArray) -> NDArray:
    pseudo, nfields = (
        gathering.gather(inputs, "tilted", settings.window, settings.tilted)[:, :, 0],
        settings.axes.nfields,
    )
    if not settings.control_variates:
        return pseudo
    power = outer(probes[0].control_beam, probes[0].control_beam) * (unfolding(nfields) @ cl)
    known = np.array([each.coupling.apply(power) for each in probes])
    # Pure B keeps a little E on pixels, so the mean of its unfiltered spectra is not known.
    exact = np.array([[not (settings.purify_b and "B" in name)] for name in ordered_spectra(nfields)])
    controls = gathering.gather_controls(inputs, "tilted", settings.window, settings.tilted, len(probes))
    control = np.concatenate(list(controls), axis=1)
    return remove_sample_variance(pseudo, control * exact, known * exact).astype(np.float32)
