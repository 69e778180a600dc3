"""The pseudo-spectra of the data through one window."""

from dataclasses import dataclass, field
from typing import Any

from cmbmaster.analysis.stored.measuring import put_data_spectra, read_estimator
from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.config.processing import MapFilter
from cmbmaster.inputs.streams.sign_flips import require_even_coverage
from cmbmaster.job import Inputs, Output, StageSettings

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
    if settings.flipped_groups:
        require_even_coverage(data, coupling, settings.window)

    # Released maps are large, so only one map's windows and one of its splits are in memory at a time.
    estimator = read_estimator(
        coupling, axes, data["pixel"], settings.iterations, settings.map_filters, keep=not axes.has_splits
    )
    with output.write() as store:
        put_data_spectra(store, estimator, data, coupling, axes)
