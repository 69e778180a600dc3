"""The pseudo-spectra of the data through one window."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmbmaster.analysis.measuring import field_keys, field_of, measurer, put_axes, splits_of
from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.config.processing import MapFilter
from cmbmaster.inputs.streams.flips import require_even_coverage
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.spectra.measured_noise import smoothed_noise
from cmbmaster.spectra.pseudo import split_alm
from cmbmaster.spectra.splits import split_spectra
from cmbmaster.spectra.windows import among
from cmbmaster.store.splits import put_split_spectra
from cmbmaster.store.stores import Writer

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    axes: SpectrumAxes
    window: str
    recipe: WindowRecipe
    iterations: int
    map_filters: list[MapFilter]
    flipped_groups: int = dataclasses.field(default=0, kw_only=True)  # of segments, if the noise comes from their signs

    def identity(self) -> dict[str, Any]:
        splits = {"instruments": self.axes.instruments} if self.axes.has_splits else {}
        return {"windows": [self.window], "map_filters": self.map_filters} | splits


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    data, axes = inputs["maps"], settings.axes
    with output.write() as store:
        if settings.flipped_groups:
            require_even_coverage(data, inputs["coupling"], settings.window)
        if axes.has_splits:
            _put_splits(store, inputs, settings)
        else:
            measure = measurer(inputs["coupling"], axes, data["pixel"], settings.iterations, settings.map_filters)
            store.put("pseudo_cl", "pair spectrum ell", measure(data["maps"][None, None], axes.pairs)[0, :, 0], "uK2")
        put_axes(store, axes)


def _put_splits(store: Writer, inputs: Inputs, settings: Settings) -> None:
    """As `Measurer.of_splits`, but only one map's windows and one of its splits are in memory at a time."""
    data, coupling, axes, splits = inputs["maps"], inputs["coupling"], settings.axes, splits_of(settings.axes)
    keys, alms = field_keys(coupling, axes), {}
    for key in dict.fromkeys(keys):
        field = field_of(coupling, keys.index(key), axes, settings.iterations, settings.map_filters)
        inside = among(data["pixel"], field.pixels)
        for index in (index for index, each in enumerate(keys) if each == key):
            rows = [("maps", index), *(("differences", place) for place in splits.differences(index))]
            alms[index] = split_alm(field, (data.read(*row).compress(inside, axis=-1) for row in rows))
        del field
    measured = split_spectra([alms[index] for index in sorted(alms)], axes.pairs, splits, axes.lmax)
    fractions = np.array(coupling.attrs["mode_fractions"])
    put_split_spectra(
        store, measured, smoothed_noise(measured.noise, axes.pairs, splits, fractions), axes.pairs, splits
    )
