"""The expansion of CAMB that a fit uses: that of `fit_camb` if it holds with the fit's priors, and else a new one."""

import warnings
from dataclasses import dataclass
from typing import Any

from cmbmaster.errors import InputWarning, about
from cmbmaster.job import Inputs, Output
from cmbmaster.stages.fit_expansions import put_expansion, read_expansion
from cmbmaster.stages.fits import FitSettings, fit_of

REVISION = 1


@dataclass(frozen=True)
class Settings(FitSettings):
    def identity(self) -> dict[str, Any]:
        return self.of_the_model()


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.likelihood.expanding import expansion_for

    first = inputs["first_expansion"]
    with about(settings.key), warnings.catch_warnings(action="ignore", category=InputWarning):  # as `fit_chain` warns
        fit = fit_of(inputs, settings)
        theory = expansion_for(fit, read_expansion(first)) if "coefficients" in first else fit.theory
    with output.write() as store:
        put_expansion(store, theory)
