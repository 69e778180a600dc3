"""A fit tried on the run's own signal+noise realisations."""

import warnings
from dataclasses import dataclass
from typing import Any

from cmbmaster.errors import InputWarning, about
from cmbmaster.formats.bandpowers import write_columns
from cmbmaster.job import Inputs, Output
from cmbmaster.stages.fits import FitSettings, fit_of
from cmbmaster.store.fits import put_record

REVISION = 1


@dataclass(frozen=True)
class Settings(FitSettings):
    def identity(self) -> dict[str, Any]:
        return self.of_the_model("trial")


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.checks.fits import trial_columns

    with about(settings.key), warnings.catch_warnings(action="ignore", category=InputWarning):  # as `fit_chain` warns
        fit = fit_of(inputs, settings)
        trial = fit.trial(most=settings.fit.trial, seed=settings.seed)
    columns = trial_columns(trial, fit.bandpowers)
    write_columns(output.file("table"), columns)
    with output.write() as store:
        put_record(store, trial)
        store.put("summary", "column parameter", [values for name, values in columns.items() if name != "parameter"])
        store.put("column", "column", [name for name in columns if name != "parameter"])
