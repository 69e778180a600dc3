"""A fit's best point, and the chain of its posterior."""

import warnings
from dataclasses import dataclass
from typing import Any

from cmbmaster.errors import InputWarning, about
from cmbmaster.formats.doubts import doubt
from cmbmaster.job import Inputs, Output
from cmbmaster.stages.fits import FitSettings, fit_of
from cmbmaster.store.fits import put_record

REVISION = 1


@dataclass(frozen=True)
class Settings(FitSettings):
    def identity(self) -> dict[str, Any]:
        return self.of_the_model("samples", "most_steps")


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    with about(settings.key), warnings.catch_warnings(record=True) as caught:
        fit = fit_of(inputs, settings)
        warnings.simplefilter("ignore", InputWarning)  # the posterior's doubts become checks
        posterior = fit.sample(seed=settings.seed, samples=settings.fit.samples, most_steps=settings.fit.most_steps)
    for warning in caught:
        if warning.category is InputWarning:
            doubt(f"{settings.key}: {warning.message}")

    with output.write() as store:
        put_record(store, posterior)
        store.attrs["form"] = fit.form
