"""How power moves between broad ranges of ell, and the tilted skies that check the whole response."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.calibration import ProbeSkies
from cmbmaster.analysis.stored.gathering import gather, gather_by_pair, read_probe_skies
from cmbmaster.analysis.stored.measuring import put_axes
from cmbmaster.analysis.stored.weights import probed_couplings, read_rows
from cmbmaster.config.analysis import RANGES
from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.sky.probes import tilted_spectra
from cmbmaster.spectra.ranges import Ranges
from cmbmaster.store.variables import put_ranges
from cmbmaster.store.windows import read_couplings

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    axes: SpectrumAxes
    window: str
    ranges: int  # how many realisations of this kind there are
    tilted: int  # and of this one
    control_variates: bool
    purify_b: bool

    def identity(self) -> dict[str, Any]:
        return {"ranges": self.ranges, "tilted": self.tilted}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    pairs = settings.axes.pairs
    couplings = probed_couplings(read_couplings(inputs["coupling"], len(pairs)), read_rows(inputs.get("optimal")))
    skies = read_probe_skies(inputs["sky"], pairs, couplings, inputs["transfer"]["beam"])
    with output.write() as store:
        if settings.ranges:
            put_ranges(store, _ranges(inputs, settings, skies))
        if settings.tilted:
            cl = tilted_spectra(skies.cl)
            store.put("tilted_cl", "theory_spectrum ell", cl, "uK2")
            store.put("tilted_pseudo_cl", "realisation pair spectrum ell", _tilted(inputs, settings, skies, cl), "uK2")
        put_axes(store, settings.axes)


def _ranges(inputs: Inputs, settings: Settings, skies: ProbeSkies) -> list[Ranges]:
    of_pairs = gather_by_pair(inputs, "ranges", settings.window, settings.ranges, len(skies.pairs))
    by_draw = (spectra.reshape(-1, RANGES, *spectra.shape[1:]) for spectra in of_pairs)
    return skies.ranges(by_draw, inputs["transfer"].get("w"))


def _tilted(inputs: Inputs, settings: Settings, skies: ProbeSkies, cl: NDArray) -> NDArray:
    """The spectra (realisation, pair, spectrum, ell) of the tilted skies, which were drawn from `cl`."""
    spectra = gather(inputs, "tilted", settings.window, settings.tilted)[:, :, 0]
    if not settings.control_variates:
        return spectra
    controls = gather_by_pair(inputs, "tilted", settings.window, settings.tilted, len(skies.pairs), "control_cl")
    control = np.concatenate(list(controls), axis=1)
    return skies.without_sample_variance(cl, spectra, control, purify_b=settings.purify_b)
