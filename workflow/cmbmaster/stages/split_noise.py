"""A model of the noise of maps in splits, measured from their differences, for the signal+noise realisations."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from cmbmaster.analysis.split_noise import ShapedMap, StationaryPart, noise_model
from cmbmaster.analysis.stored.measuring import field_of
from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.config.processing import KspaceFilter, MapFilter
from cmbmaster.config.sky import Sky
from cmbmaster.inputs.grids import Preparation
from cmbmaster.inputs.maps.splits import splits_of
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.store.splits import read_noise_shape

REVISION = 1
INTERMEDIATE = True


@dataclass(frozen=True)
class Settings(StageSettings):
    axes: SpectrumAxes
    recipe: WindowRecipe
    map_filters: list[MapFilter]
    sky: Sky
    kspace: KspaceFilter | None

    def identity(self) -> dict[str, Any]:
        return {"map_filters": self.map_filters}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    with output.write() as store:
        for number, of_instrument in enumerate(splits_of(settings.axes).groups):
            white, root = noise_model([_stationary_part(inputs, settings, index) for index in of_instrument])
            store.put(f"white_{number}", f"field_{number}", white)
            store.put(f"root_{number}", f"field_{number} unit_{number} ell", root)
        store.put("shares", "map split", inputs["spectra"]["shares"])


def _stationary_part(inputs: Inputs, settings: Settings, index: int) -> StationaryPart:
    """The noise of the map `index` over its shape, from the differences of its splits."""
    maps, splits = inputs["maps"], splits_of(settings.axes)
    field = field_of(inputs["coupling"], index, settings.axes, 0, settings.map_filters)
    shaped = ShapedMap(field, maps["pixel"], read_noise_shape(inputs["noise_model"], index))
    preparation = Preparation(settings.sky, settings.kspace, inputs.files, inputs["coverage"])
    return shaped.stationary_part(
        (maps.read("differences", place) for place in splits.differences(index)),
        splits.counts[index],
        is_filtered=bool(settings.map_filters),
        prepare=partial(preparation, index=index) if preparation.filter else None,
    )
