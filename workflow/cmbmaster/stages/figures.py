"""The figures that no binning changes."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from cmbmaster.atomic import write_bytes
from cmbmaster.job import Inputs, Output, StageSettings

REVISION = 1


@dataclass(frozen=True)
class Settings(StageSettings):
    windows: list[str]
    nfields: int
    has_example: bool

    def identity(self) -> dict[str, Any]:
        return {"windows": self.windows}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.report import style
    from cmbmaster.report import unbinned_figures as figures

    maps, wanted = figures.MapFigures(inputs), [path for paths in output.files.values() for path in paths]
    drawers = {
        **{f"maps_{name}": partial(maps.figure, index) for index, name in enumerate("TQU")},
        "pseudo_spectra": partial(figures.pseudo_spectra, inputs, settings.windows[0], settings.nfields),
        "transfer": partial(figures.transfer, inputs.by_window("transfer")),
        "noise": partial(figures.noise, inputs["noise_model"]),
        "noise_of_splits": partial(figures.noise_of_splits, inputs, settings.windows[0], settings.nfields),
    }
    for name, draw in drawers.items():
        path = output.store.with_name(f"{name}.png")
        write_bytes(path, style.render(draw)) if path in wanted else path.unlink(missing_ok=True)
    with output.write() as store:
        store.attrs["figures"] = [path.name for path in wanted]
