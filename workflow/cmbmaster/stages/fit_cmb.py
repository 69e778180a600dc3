"""A fit's CMB-only bandpowers."""

import warnings
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cmbmaster.errors import InputError, InputWarning, about
from cmbmaster.formats.bandpowers import write_bandpowers_csv
from cmbmaster.job import Inputs, Output
from cmbmaster.stages.fits import FitSettings, fit_of
from cmbmaster.store.bandpowers import put_bandpowers

REVISION = 1


@dataclass(frozen=True)
class Settings(FitSettings):
    def identity(self) -> dict[str, Any]:
        return self.of_the_model("samples", "most_steps")


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.formats.sacc import write_sacc
    from cmbmaster.report import style
    from cmbmaster.report.fits import cmb_only_figure

    attributes: dict[str, Any] = {}
    # `fit_chain` gives the fit's warnings, and this chain's convergence becomes a check.
    with about(settings.key), warnings.catch_warnings(action="ignore", category=InputWarning):
        fit = fit_of(inputs, settings)
        fit.best_fit()
        try:
            found = fit.cmb_only(seed=settings.seed, samples=settings.fit.samples, most_steps=settings.fit.most_steps)
        except InputError as error:  # a foreground has the CMB's colour, which is no fault of the fit
            result = replace(fit.bandpowers, constrained=np.zeros(len(fit.bandpowers), bool)).select()
            attributes["obstacle"] = str(error)
        else:
            result = found.bandpowers
            attributes["convergence"] = found.convergence and asdict(found.convergence)

    write_bandpowers_csv(output.file("table"), result)
    write_sacc(output.file("sacc"), result)
    style.save(partial(cmb_only_figure, result), output.file("figure"))
    with output.write() as store:
        put_bandpowers(store, result)
        store.attrs.update(attributes)
