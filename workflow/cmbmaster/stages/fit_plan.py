"""The checks of a fit that need no bandpowers. No simulation starts until they pass."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.errors import InputError, about
from cmbmaster.job import Inputs, Output
from cmbmaster.stages.fits import FitSettings, default_priors, description_of, own_templates
from cmbmaster.store.error_model import read_errors

if TYPE_CHECKING:
    from cmbmaster.likelihood.priors import Prior
    from cmbmaster.likelihood.selection import Labels

REVISION = 1
OFTEN_LIGHT = True


@dataclass(frozen=True)
class Settings(FitSettings):
    """`realisations` is the number behind the covariance, or None if that is analytic or hybrid."""

    edges: list[int]
    realisations: int | None

    def identity(self) -> dict[str, Any]:
        return self.of_the_model() | {"axes": self.axes, "edges": self.edges, "realisations": self.realisations}


def run(inputs: Inputs, settings: Settings, output: Output) -> None:
    from cmbmaster.likelihood.boltzmann import Boltzmann
    from cmbmaster.likelihood.feasibility import planned_model, require_constrained

    with about(settings.key):
        own_templates(settings, inputs.files)
        labels = _labels(settings.axes, settings.edges)
        declared = read_errors(inputs.get("instrument"))
        planned = labels, description_of(settings, inputs.files), default_priors(settings), declared
        if not require_constrained(*planned):
            raise InputError("it has no free parameter. List one in cosmology, foregrounds or calibration.")
        model = planned_model(*planned)
        if settings.fit.varies_camb:  # it refuses what CAMB does
            Boltzmann.of(dict(default_priors(settings)), settings.fit.camb, settings.axes.lmax, model.needed_spectra)
        _require_form(settings.fit.form, model.labels)
        if settings.realisations is not None and settings.fit.form != "chi2":
            _require_covariance(settings.realisations, len(model.labels.spectrum))

    bands, parameters = model.labels, model.parameters
    with output.write() as store:
        store.attrs["bands"] = (
            f"{len(bands.spectrum)} bands of {', '.join(model.survey.spectra)} from ℓ = {bands.ell_min.min()} to "
            f"{bands.ell_max.max()}, of {', '.join(bands.maps)}"
        )
        store.attrs["priors"] = {name: _in_words(prior) for name, prior in parameters.free.items()}
        store.attrs["fixed"] = {
            name: value
            for name, value in parameters.priors.items()
            if name not in parameters.free and (name in settings.fit.priors or name not in model.instrument.priors)
        }


def _labels(axes: SpectrumAxes, edges: list[int]) -> "Labels":
    """The labels of the bands that the run will have. A coadd is not paired with its splits."""
    from cmbmaster.likelihood.feasibility import planned_labels

    labels = planned_labels(axes.maps, axes.nfields, edges)
    pairs = {(axes.maps[a], axes.maps[b]) for a, b in axes.pairs}
    return labels.select(np.array([pair in pairs for pair in zip(labels.map_a, labels.map_b, strict=True)]))


def _require_form(form: str | None, bands: "Labels") -> None:
    """Refuse a `form` that no values of these `bands` could have."""
    from cmbmaster.likelihood.hamimeche_lewis import complete_matrices

    if form not in ("hamimeche_lewis", "chi2"):
        return
    matrices = list(complete_matrices(cast(Any, bands)))  # it reads only the labels
    if not matrices:
        raise InputError(
            f"form: {form} needs auto-spectra, with every cross-spectrum between their maps and fields. Choose more "
            "bands, or leave out form."
        )
    if form == "chi2" and len(set(zip(bands.map_a, bands.map_b, bands.spectrum, strict=True))) > 1:
        raise InputError("form: chi2 describes one auto-spectrum of one map. Choose one with bands, or leave out form.")


def _require_covariance(realisations: int, bands: int) -> None:
    from cmbmaster.likelihood.forms import SPARE_REALISATIONS

    if realisations < bands + SPARE_REALISATIONS:
        raise InputError(
            f"{realisations} signal+noise realisations are too few for the covariance of its {bands} bands. Raise "
            f"monte_carlo.signal_noise to {bands + SPARE_REALISATIONS} at the very least, and better to {6 * bands}, "
            "set covariance.kind: hybrid, or choose fewer bands."
        )


def _in_words(prior: "Prior") -> str:
    """A prior as a user reads it, such as "-3.1 ± 0.3, from -4.5 to -2"."""
    ends = [f"{word} {end:g}" for word, end in (("from", prior.min), ("to", prior.max)) if np.isfinite(end)]
    limits = " ".join(ends)
    if prior.sigma is None:
        return f"flat {limits}".strip()
    return f"{prior.mean:g} ± {prior.sigma:g}, {limits}".removesuffix(", ")
