"""The spectra of the products of a window with itself and with the noise, for the analytic covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.analysis.stored.measuring import read_fields
from cmbmaster.config.analysis import WindowRecipe
from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.covariance.products import window_products
from cmbmaster.job import Inputs, Output, StageSettings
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
    axes = settings.axes
    stored = read_fields(inputs["coupling"], axes)
    fields = [stored[index] for index in range(len(stored))]
    rms = (_rms(inputs, index, field.pixels) for index, field in enumerate(fields))

    sharing_noise = []
    for (a, b), independent in zip(axes.pairs, inputs["noise"]["independent"], strict=True):
        if a == b or not independent or axes.shares_noise(a, b):
            sharing_noise.append((a, b))

    products = window_products(fields, rms, sharing_noise)
    with output.write() as store:
        put_products(store, products)


def _rms(inputs: Inputs, index: int, pixels: NDArray) -> NDArray | None:
    """The rms (component, pixel) of a map's white noise at some `pixels`. None if it is not known by pixel."""
    coverage = inputs["coverage"]
    if "inverse" in coverage:  # the map was binned here, from samples
        rms = np.sqrt(np.einsum("pcc->cp", coverage.read("inverse", index)))
    else:
        rms = inputs["noise_model"].read("rms", index)
        if not rms.any():
            return None
    return rms[:, np.searchsorted(coverage["pixel"], pixels)]
