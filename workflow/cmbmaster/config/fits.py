"""The `fits` section: from bandpowers to parameters. docs/fits.md has the model and every default prior."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from cmbmaster.config.base import ImportPath, Label, Model, Name, Positive, listed
from cmbmaster.config.sky import SpectrumFile
from cmbmaster.errors import some

SpectrumName = Literal["TT", "EE", "BB", "TE", "TB", "EB", "ET", "BT", "BE"]
ForegroundName = Literal["dust", "synchrotron", "sources", "cib", "tsz", "ksz"]
CalibrationName = Literal["gain", "polarisation_efficiency", "angle_deg"]
FormName = Literal["hamimeche_lewis", "gaussian", "lognormal", "chi2"]

# The cosmological parameters that have default priors: the factors on fixed templates, and the usual ones of CAMB.
OF_TEMPLATES = ("amplitude", "r", "A_lens")
OF_CAMB = (
    *("H0", "cosmomc_theta", "thetastar", "ombh2", "omch2", "tau", "mnu", "nnu", "YHe", "omk", "w", "Alens"),
    *("As", "logA", "ns", "nrun"),
)


def unknown(name: Any, known: Sequence[str], what: str) -> str:
    """The message for a `name` that is not among the `known` ones of `what`, with the one that was probably meant."""
    by_lower_case = {each.lower(): each for each in known}
    text = str(name).lower()
    close = [each for each in by_lower_case if text and text in each] or get_close_matches(text, by_lower_case, 1)
    hint = f"did you mean {by_lower_case[close[0]]!r}? There" if close else "there"
    return f"no {what} {name!r}; {hint} {'are' if len(known) > 1 else 'is'} {some(known, 20)}"


def _suggesting(words: Any, what: str) -> BeforeValidator:
    """A validator that refuses all but the `words` of a Literal, and suggests one."""

    def known(value: Any) -> Any:
        if value not in get_args(words):
            raise ValueError(unknown(value, get_args(words), what))
        return value

    return BeforeValidator(known)


class Bands(Model):
    """A choice of bands. Each key narrows it."""

    spectra: (
        Annotated[
            list[Annotated[SpectrumName, _suggesting(SpectrumName, "spectrum")]],
            Field(min_length=1),
            BeforeValidator(listed),
        ]
        | None
    ) = None
    """TE stands for ET too, and likewise TB and EB."""
    maps: Annotated[list[Label], Field(min_length=1), BeforeValidator(listed)] | None = None
    """Every pair of these maps. By default all, or for time-ordered data `coadd`."""
    pairs: Annotated[list[tuple[Label, Label]], Field(min_length=1)] | None = None
    """These pairs of maps, in either order."""
    lmin: Annotated[int, Field(ge=0)] | None = None
    """The bins that start at or above it."""
    lmax: Annotated[int, Field(ge=2)] | None = None
    """The bins that end at or below it."""


class Prior(Model):
    """A parameter's prior: flat, or Gaussian with `mean` and `sigma`. `{}` frees one that is fixed by default."""

    min: float | None = None
    """The lower limit. By default that of the parameter's own prior."""
    max: float | None = None
    """The upper limit, likewise."""
    mean: float | None = None
    """The mean of a Gaussian."""
    sigma: Positive | None = None
    """Its standard deviation."""
    start: float | None = None
    """Where the search for the best fit begins."""


def _prior_form(value: Any) -> str:
    """The tag of the form that a prior has. Snakemake leaves a number such as 1e-3 as text."""
    if isinstance(value, Mapping | Prior):
        return "Prior"
    if isinstance(value, str):
        with suppress(ValueError):
            float(value)
            return "fixed"
        return "tied"
    return "fixed"


def _no_range(value: Any) -> Any:
    if isinstance(value, list | tuple | bool):
        raise ValueError("give a number, {min: 0, max: 1} for a range, or {mean: 0, sigma: 1} for a Gaussian")
    return value


AnyPrior = Annotated[
    Annotated[float, BeforeValidator(_no_range), Tag("fixed")]
    | Annotated[str, Tag("tied")]
    | Annotated[Prior, Tag("Prior")],
    Discriminator(_prior_form),
]


class PriorCorrelation(Model):
    """The correlation of two Gaussian priors."""

    between: tuple[str, str]
    """The names of the two parameters."""
    coefficient: Annotated[float, Field(gt=-1, lt=1)]
    """Their correlation coefficient."""


class OwnComponent(Model):
    """Your own foreground."""

    plugin: ImportPath
    """`module:name(**options)`, which gives a [component](../docs/fits.md#your-own-component-or-theory)."""
    options: dict[str, Any] = {}
    """Keyword arguments of the plugin."""


def _foreground_form(value: Any) -> str:
    return "OwnComponent" if isinstance(value, Mapping | OwnComponent) else "name"


Foreground = Annotated[
    Annotated[ForegroundName, _suggesting(ForegroundName, "foreground"), Tag("name")]
    | Annotated[OwnComponent, Tag("OwnComponent")],
    Discriminator(_foreground_form),
]
Calibrations = Annotated[
    list[Annotated[CalibrationName, _suggesting(CalibrationName, "calibration")]], BeforeValidator(listed)
]


class Templates(Model):
    """Tables of your own in place of CAMB's templates. Each needs BB, and its other spectra are used if it has them."""

    r: SpectrumFile | None = None
    """The tensors for r = 1."""
    A_lens: SpectrumFile | None = None
    """What lensing adds."""

    @property
    def tables(self) -> dict[str, SpectrumFile]:
        """Those that are given, by their parameters' names."""
        return {name: getattr(self, name) for name in self.given("r", "A_lens")}

    @model_validator(mode="after")
    def _have_files(self) -> Self:
        for table in self.tables.values():
            table.one_of("file")
        return self


class FitRecipe(Model):
    """A model that is fitted to the bandpowers. [Fits](../docs/fits.md) has the parameters and their default priors."""

    window: Name | None = None
    """The window of the bandpowers. The first by default."""
    binning: Name | None = None
    """Their binning. The first by default."""
    bands: Annotated[list[Bands], Field(min_length=1)] | None = None
    """A band is fitted if any entry asks for it. All by default."""
    cosmology: Annotated[list[str], BeforeValidator(listed)] = ["amplitude"]
    """The CMB's free parameters: `amplitude`, a factor on `sky.spectrum`; `r` and `A_lens`; or CAMB's, such as `H0`."""
    foregrounds: Annotated[list[Foreground], BeforeValidator(listed)] = []
    """The components besides the CMB. They take each map's `bandpass`, or else its `frequency_ghz`."""
    calibration: dict[Label, Calibrations] = {}
    """By a map's label, what of its calibration is free."""
    priors: dict[str, AnyPrior] = {}
    """By a parameter's name: a prior, a number that fixes it, or the name of another that it equals."""
    prior_correlations: list[PriorCorrelation] = []
    """Correlations between Gaussian priors."""
    form: Annotated[FormName, _suggesting(FormName, "form")] | None = None
    """The likelihood's form. By default `hamimeche_lewis` where the bands have few modes, and else `gaussian`."""
    frequency_ghz: Annotated[float, Field(gt=0, le=1e5)] | None = None
    """For the foregrounds: the one frequency of time-ordered data."""
    camb: dict[str, bool | int | float | str] = {}
    """Arguments of `camb.set_params`, laid over those of `sky.spectrum`, or over Planck's of 2018 if that is a file."""
    templates: Templates = Field(default_factory=Templates)
    """Your own spectra for `r` and `A_lens`."""
    samples: Annotated[int, Field(ge=100, le=10**6)] = 2500
    """The chain runs until it is worth so many independent samples of every parameter."""
    most_steps: Annotated[int, Field(ge=10, le=10**5)] = 10_000
    """Each walker stops after so many steps, converged or not."""
    cmb_only: bool = True
    """Whether to make the CMB's own bandpowers too."""
    trial: Annotated[int, Field(ge=0)] = 300
    """The most signal+noise realisations that the fit is tried on. With 0 there is no trial."""

    @property
    def plain_bands(self) -> list[dict[str, Any]]:
        """The `bands`, as `Fit` takes them."""
        return [entry.model_dump(exclude_none=True) for entry in self.bands or [Bands()]]

    @property
    def varies_camb(self) -> bool:
        """Whether any parameter is one of CAMB's."""
        return not set(self.cosmology) <= set(OF_TEMPLATES)

    @property
    def without_priors(self) -> Self:
        """The same fit with the default priors, wherever there are any, and a broad Gaussian for `tau`.

        Most data need a prior on that, and nearly every such prior lies within this one.
        """
        priors = {name: self.priors[name] for name in self.cosmology if name not in (*OF_TEMPLATES, *OF_CAMB)}
        if "tau" in self.cosmology:
            priors["tau"] = Prior(mean=0.057, sigma=0.015)
        return self.model_copy(update={"priors": priors, "prior_correlations": []})

    @property
    def camb_templates(self) -> bool:
        """Whether CAMB must give a template. With `r`, all BB is that of the two templates."""
        wanted = {"r", "A_lens"} & {*self.cosmology, *self.templates.tables}
        if "r" in wanted:
            wanted.add("A_lens")
        return bool(wanted - set(self.templates.tables)) and not self.varies_camb

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in self.cosmology:
            if name not in (*OF_TEMPLATES, *OF_CAMB, *self.priors):
                raise ValueError(
                    f"cosmology: {unknown(name, (*OF_TEMPLATES, *OF_CAMB), 'parameter')}. Any other argument of "
                    "camb.set_params needs a min and a max in priors"
                )
        if self.varies_camb and self.templates.tables:
            raise ValueError("templates: with CAMB's parameters in cosmology, CAMB gives these too; remove them")
        if self.camb and not (self.camb_templates or self.varies_camb):
            raise ValueError(
                "camb gives the templates of r and A_lens, which this fit does not take from it; remove it"
            )
        if self.trial == 1:
            raise ValueError("trial: one realisation has no scatter; use 2 or more, or 0")
        if self.frequency_ghz and not self.foregrounds:
            raise ValueError("frequency_ghz applies only together with foregrounds; remove it or list some")
        return self
