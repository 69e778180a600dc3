"""The stage that ends a run: its checks, the figures of its bandpowers, and the page."""

from dataclasses import asdict, dataclass
from typing import Any

from cmbmaster.atomic import write_bytes
from cmbmaster.config.model import Config
from cmbmaster.job import Inputs, Output, StageSettings

REVISION = 4
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(StageSettings):
    """The run's config, and its numbers of realisations by kind."""

    config: Config
    counts: dict[str, int]

    def identity(self) -> dict[str, Any]:
        """Nothing, as the inputs' fingerprints already hold the whole config."""
        return {}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    """Write the figures and the page, and a store that holds the checks."""
    from cmbmaster.analysis.stored.inspection import checks_of_run
    from cmbmaster.report.binned_figures import draw_binned
    from cmbmaster.report.page import render_page
    from cmbmaster.report.whole_run import page_of_run, read_figures

    config = settings.config
    checks = checks_of_run(inputs, config, settings.counts)

    images = read_figures(inputs["figures"])
    images["spectrum"], sections = draw_binned(inputs, config, output.file("spectrum"), output.files["binned"])

    page = page_of_run(inputs, config, settings.counts, checks, images, sections)
    write_bytes(output.file("page"), render_page(page).encode(errors="replace"))
    with output.write() as store:
        store.attrs["checks"] = [asdict(check) for check in checks]
