"""What the stages of a fit share: their settings, and the way from those to a `Fit`.

`fit_plan` tries the model before anything is simulated. CAMB runs in `fit_templates`, or for its own parameters in
`fit_camb` and `fit_expansion`. `fit_chain`, `fit_cmb` and `fit_trial` each do one thing with the `Fit`, and `fit`
writes what the user reads. Planning imports these modules, so they import the likelihood only when they run.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cmbmaster.config.experiment import SpectrumAxes
from cmbmaster.config.fits import FitRecipe, OwnComponent, Prior
from cmbmaster.config.maps import DataMap
from cmbmaster.errors import InputError, InputWarning, about
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.job import Inputs, StageSettings
from cmbmaster.stages.fit_expansions import read_expansion
from cmbmaster.store.bandpowers import read_bandpowers
from cmbmaster.store.fits import read_templates

if TYPE_CHECKING:
    from cmbmaster.likelihood import Fit
    from cmbmaster.likelihood.model import Description

_EFFORT = ("samples", "most_steps", "cmb_only", "trial")


@dataclass(frozen=True)
class FitSettings(StageSettings):
    """One fit, and what it needs of the rest of the config.

    Attributes
    ----------
    name, fit
        Its entry in `Config.all_fits`.
    maps
        The user's maps, for their frequencies.
    camb_sky
        Whether `sky.spectrum` is CAMB's.
    """

    name: str
    fit: FitRecipe
    axes: SpectrumAxes
    maps: dict[str, DataMap]
    camb_sky: bool
    seed: int

    @property
    def key(self) -> str:
        """The fit's key in the config."""
        return f"fits.{self.name}"

    def of_the_model(self, *effort: str) -> dict[str, Any]:
        """The identity of the model and of its bands, with those keys of the `effort` that a stage uses."""
        unused = ["window", "binning", *(key for key in _EFFORT if key not in effort)]  # the inputs tell the first two
        defaults = {key: FitRecipe.model_fields[key].default for key in unused}
        identity: dict[str, Any] = {"fit": self.fit.model_copy(update=defaults), "seed": self.seed}
        if self.fit.foregrounds:
            identity["frequencies"] = {name: each.bandpass or each.frequency_ghz for name, each in self.maps.items()}
        return identity


def description_of(settings: FitSettings, files: UserFiles) -> "Description":
    """The fit's bands, foregrounds, calibration and priors, with the user's bandpasses read and plugins loaded."""
    from cmbmaster.inputs.maps.files import passband_of
    from cmbmaster.likelihood.model import Description

    fit = settings.fit
    frequencies: dict[str, Any] = dict.fromkeys(settings.axes.maps, fit.frequency_ghz)
    if fit.foregrounds:
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # the stage `exports` gives them
            frequencies |= {name: passband_of(name, given, files) for name, given in settings.maps.items()}
    return Description(
        bands=fit.plain_bands,
        frequencies=frequencies,
        foregrounds=[each if isinstance(each, str) else _Plugin(each, files) for each in fit.foregrounds],
        calibration=fit.calibration,
        priors=_plain_priors(fit),
        prior_correlations={each.between: each.coefficient for each in fit.prior_correlations},
    )


def _plain_priors(fit: FitRecipe) -> dict[str, Any]:
    return {
        name: prior.model_dump(exclude_none=True) if isinstance(prior, Prior) else prior
        for name, prior in fit.priors.items()
    }


def default_priors(settings: FitSettings) -> Mapping[str, Any]:
    """The default priors of the parameters of the fit's theory. They need no spectra."""
    from cmbmaster.likelihood.boltzmann import camb_priors
    from cmbmaster.likelihood.theories import template_priors

    if settings.fit.varies_camb:
        return camb_priors(settings.fit.cosmology, settings.fit.camb, _plain_priors(settings.fit))
    return template_priors(settings.fit.cosmology, settings.fit.templates.tables)


def theory_of(inputs: Inputs, settings: FitSettings) -> dict[str, Any]:
    """The keywords of `Fit` that give it its theory."""
    if settings.fit.varies_camb:
        return {"cosmology": settings.fit.cosmology, "camb": settings.fit.camb}
    sky = inputs["sky"]
    spectrum = dict(zip(sky.labels("theory_spectrum"), sky["cl"], strict=True))
    templates = own_templates(settings, inputs.files)
    if inputs.has("templates"):
        of_camb = read_templates(inputs["templates"])
        if settings.camb_sky:  # the run's own spectrum may hold tensors already
            spectrum = of_camb["spectrum"]
        templates = {name: of_camb[name] for name in default_priors(settings) if name in of_camb} | templates
    return {"cosmology": settings.fit.cosmology, "spectrum": spectrum, "templates": templates}


def own_templates(settings: FitSettings, files: UserFiles) -> dict[str, Any]:
    """The C_ell in µK² of the fit's `templates`, by parameter and then by spectrum."""
    templates = {}
    for name, table in settings.fit.templates.tables.items():
        from cmbmaster.formats.spectra import read_theory

        assert table.file is not None
        with about(f"templates.{name}"):
            spectra = read_theory(files.path(table.file), **table.model_dump(exclude={"file"}))
            if len(spectra.get("BB", ())) <= settings.axes.lmax:
                raise InputError(f"{table.file} must have BB up to ell {settings.axes.lmax}. Give one that does.")
        templates[name] = spectra
    return templates


def fit_of(inputs: Inputs, settings: FitSettings) -> "Fit":
    """The `Fit` of the job's bandpowers."""
    from cmbmaster.likelihood import Fit

    description = description_of(settings, inputs.files)
    bandpowers = read_bandpowers(inputs["bandpowers"].path)
    fit = Fit(bandpowers, **vars(description), **theory_of(inputs, settings), form=settings.fit.form)
    if inputs.declared.get("expansion"):  # the jobs that make it do not declare it
        return fit.with_theory(read_expansion(inputs["expansion"]))
    return fit


class _Plugin:
    """The user's own component. Whatever it raises becomes an InputError."""

    def __init__(self, given: OwnComponent, files: UserFiles) -> None:
        self._name = given.plugin
        self._component = files.plugin(given.plugin)(**given.options)

    def priors(self, survey: Any) -> dict[str, Any]:
        with self._guarded():
            return dict(self._component.priors(survey))

    def terms(self, values: Any, survey: Any) -> list[Any]:
        with self._guarded():
            return [(name, power, shape) for name, power, shape in self._component.terms(values, survey)]

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # the user's code may raise anything
            raise InputError(
                f"the plugin {self._name} failed: {error!r}. It must give an object with the methods priors(survey) "
                "and terms(values, survey), as docs/fits.md shows."
            ) from None
