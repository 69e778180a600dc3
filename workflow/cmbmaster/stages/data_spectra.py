"""The pseudo-spectra of the data through one window."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.protocol import Maps
from cmbmaster.analysis.stored.measuring import put_axes, read_estimator
from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.config.processing import MapFilter
from cmbmaster.inputs.maps.splits import splits_of
from cmbmaster.inputs.streams.sign_flips import require_even_coverage
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.spectra.measured_noise import smoothed_noise
from cmbmaster.spectra.splits import Splits
from cmbmaster.store.splits import put_split_spectra
from cmbmaster.store.stores import Store

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    axes: SpectrumAxes
    window: str
    recipe: WindowRecipe
    iterations: int
    map_filters: list[MapFilter]
    flipped_groups: int = field(default=0, kw_only=True)  # of segments, if the noise comes from their signs

    def identity(self) -> dict[str, Any]:
        identity: dict[str, Any] = {"windows": [self.window], "map_filters": self.map_filters}
        if self.axes.has_splits:
            identity["instruments"] = self.axes.instruments
        return identity


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    data, coupling, axes = inputs["maps"], inputs["coupling"], settings.axes
    splits = splits_of(axes)
    if settings.flipped_groups:
        require_even_coverage(data, coupling, settings.window)

    # Released maps are large, so only one map's windows and one of its splits are in memory at a time.
    estimator = read_estimator(
        coupling, axes, data["pixel"], settings.iterations, settings.map_filters, keep=not axes.has_splits
    )
    if axes.has_splits:
        maps = Maps([_mean_and_differences(data, index, splits) for index in range(len(axes.maps))], "differences")
    else:
        maps = Maps.batch(data["maps"][None, None])
    measured = estimator.measure(maps)

    with output.write() as store:
        if measured.of_splits is None:
            store.put("pseudo_cl", "pair spectrum ell", measured.single, "uK2")
        else:
            fractions = np.array(coupling.attrs["mode_fractions"])
            noise = smoothed_noise(measured.of_splits.noise, axes.pairs, splits, fractions)
            put_split_spectra(store, measured.of_splits, noise, axes.pairs, splits)
        put_axes(store, axes)


def _mean_and_differences(data: Store, index: int, splits: Splits) -> Iterator[NDArray]:
    """Read the map `index` (component, pixel), and then each difference of its splits."""
    yield data.read("maps", index)
    for place in splits.differences(index):
        yield data.read("differences", place)
