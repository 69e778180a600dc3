"""CAMB's calls for a fit of its parameters, about the best fit with the default priors.

The fit's own priors are no part of this job, so that a change in them does not repeat it.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.job import Inputs, Output
from cmbmaster.stages.fit_expansions import put_expansion
from cmbmaster.stages.fits import FitSettings, fit_of

REVISION = 1


@dataclass(frozen=True)
class Settings(FitSettings):
    def identity(self) -> dict[str, Any]:
        return replace(self, fit=self.fit.without_priors, seed=0).of_the_model()


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # `fit_chain` gives the fit's warnings
        try:
            theory = fit_of(inputs, replace(settings, fit=settings.fit.without_priors)).theory
        except InputError:  # the fit needs its own priors. `fit_expansion` has them, and reports any other cause
            theory = None
    with output.write() as store:
        if theory is not None:
            put_expansion(store, theory)
