"""The stage that draws the figures that no binning changes: maps, pseudo-spectra, the transfer function and noise."""

from dataclasses import dataclass
from typing import Any

from cmbmaster.job import Inputs, Output, StageSettings

REVISION = 2


@dataclass(frozen=True)
class Settings(StageSettings):
    """The names of the windows, and the number of fields: 1 for T, or 3 for TQU."""

    windows: list[str]
    nfields: int

    def identity(self) -> dict[str, Any]:
        """The windows alone, as the inputs fix the number of fields."""
        return {"windows": self.windows}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    """Write the rule's figures, and a store that lists the PNGs for the report."""
    from cmbmaster.report.unbinned_figures import draw_unbinned

    wanted = [path for paths in output.files.values() for path in paths if path.suffix == ".png"]
    draw_unbinned(inputs, settings.windows[0], settings.nfields, wanted)
    with output.write() as store:
        store.attrs["figures"] = [path.name for path in wanted]
