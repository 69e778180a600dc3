"""The spectra of the products of a window with itself and with the noise, for the analytic covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.measuring import field_keys, field_of
from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.covariance.products import window_products
from cmbmaster.job import Inputs, Output, StageSettings
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.store.error_model import put_products

REVISION = 1
INTERMEDIATE = True


@dataclass(frozen=True)
class Settings(StageSettings):
    axes: SpectrumAxes
    recipe: WindowRecipe

    def identity(self) -> dict[str, Any]:
        return {"instruments": self.axes.instruments} if self.axes.has_splits else {}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    axes, keys = settings.axes, field_keys(inputs["coupling"], settings.axes)
    distinct = {key: field_of(inputs["coupling"], keys.index(key), axes, 0, ()) for key in dict.fromkeys(keys)}
    fields, independent = [distinct[key] for key in keys], inputs["noise"]["independent"]
    noisy = [(a, b) for (a, b), free in zip(axes.pairs, independent, strict=True) if a == b or not free]
    noisy += [pair for pair in axes.pairs if axes.shares_noise(*pair)]
    products = window_products(fields, (_rms(inputs, number, each) for number, each in enumerate(fields)), noisy)
    with output.write() as store:
        put_products(store, products)


def _rms(inputs: Inputs, number: int, field: WindowedField) -> NDArray | None:
    """That of a map's white noise in T, Q and U, at the field's pixels."""
    coverage, model = inputs["coverage"], inputs["noise_model"]
    if "inverse" in coverage:
        rms = np.sqrt(np.einsum("pcc->cp", coverage.read("inverse", number)))
    elif not (rms := model.read("rms", number)).any():
        return None
    return rms[:, np.searchsorted(coverage["pixel"], field.pixels)]
