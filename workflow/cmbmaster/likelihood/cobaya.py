"""The likelihood as a Cobaya component. It needs the `cobaya` extra."""

import inspect
import math
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cobaya.likelihood import Likelihood as CobayaLikelihood

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.likelihood.fit import Fit
from cmbmaster.likelihood.likelihood import Likelihood
from cmbmaster.likelihood.priors import Prior
from cmbmaster.sky.theory import least_lensing_accuracy, lmax_for_lensing

_OF_LIKELIHOOD = ("spectra", "pairs", "lmin", "lmax")
_OF_FIT = ("foregrounds", "frequencies", "calibration", "bands", "priors", "sacc")
_FARTHEST = 1e8  # Cobaya's flat priors need two edges, and no amplitude in µK² comes near this one


class Master(CobayaLikelihood):
    """The likelihood of a run's bandpowers, for Cobaya.

    The option `bandpowers` is the path of a result's store or of a SACC file, or in Python a `Bandpowers`.
    `lmax_theory` is how far the theory code is asked to go, by default as far as its lensing needs. The others are
    those of `cmbmaster.Likelihood` and of `cmbmaster.Fit.load`. With any of the latter, or a SACC file, the model is a
    `Fit`'s, and its free parameters are Cobaya's, with `_` for the dot in their names.
    """

    type = "CMB"
    bandpowers: Any = None
    form: str | None = None
    spectra: list[str] | None = None
    pairs: list[list[str]] | None = None
    lmin: int = 0
    lmax: int | None = None
    lmax_theory: int | None = None
    foregrounds: list[Any] | None = None
    frequencies: dict[str, Any] | None = None
    calibration: dict[str, list[str]] | None = None
    bands: list[dict[str, Any]] | None = None
    priors: dict[str, Any] | None = None
    sacc: dict[str, Any] | None = None

    @classmethod
    def get_modified_defaults(cls, defaults: dict[str, Any], input_options: Any = None) -> dict[str, Any]:
        """The `defaults`, with the parameters of the model that these `input_options` ask for."""
        if not input_options or not _needs_a_fit(input_options):
            return defaults
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # they come again in `initialize`
            fit = _loaded(input_options)
        assert isinstance(fit, Fit)
        parameters = {_plain(name): _parameter(prior) for name, prior in fit._parameters.free.items()}
        return defaults | {"params": parameters}

    def initialize(self) -> None:
        """Load the bandpowers."""
        self._likelihood = _loaded(
            {key: getattr(self, key) for key in ("bandpowers", "form", *_OF_LIKELIHOOD, *_OF_FIT)}
        )
        requirements = self._likelihood.requirements
        lmax = max(requirements.values())
        self._reach = lmax, 1 if list(requirements) == ["TT"] else 3  # and the number of fields
        if self.lmax_theory is not None and self.lmax_theory < lmax:
            raise InputError(f"lmax_theory is {self.lmax_theory}, but the windows reach {lmax}. Raise it.")

    def initialize_with_provider(self, provider: Any) -> None:
        """Warn if CAMB's lensing is too coarse for these spectra. No requirement can ask for finer."""
        super().initialize_with_provider(provider)
        code = provider.requirement_providers["Cl"]
        if not hasattr(code, "camb"):
            return
        default = inspect.signature(code.camb.CAMBparams.set_for_lmax).parameters["lens_potential_accuracy"].default
        accuracy = code.extra_args.get("lens_potential_accuracy", default)  # None lets CAMB choose
        least = least_lensing_accuracy(*self._reach)
        if accuracy is not None and accuracy < least:
            self.log.warning(
                f"CAMB's lens_potential_accuracy is {accuracy}, which loses lensed power. Set it to "
                f"{math.ceil(2 * least)} in theory.camb.extra_args."
            )

    def get_requirements(self) -> dict[str, Any]:
        """The spectra that the theory code must give, each with its last multipole."""
        lmax = self.lmax_theory or lmax_for_lensing(*self._reach)
        return {"Cl": {name.lower(): lmax for name in self._likelihood.requirements}}

    def logp(self, **parameters: float) -> float:
        """The log-likelihood of the theory code's present spectra, with any `parameters` of a fit's model."""
        cl = self.provider.get_Cl(ell_factor=False, units="muK2")
        if isinstance(self._likelihood, Likelihood):
            return self._likelihood.log_likelihood(cl)
        return self._likelihood.log_likelihood({name: parameters[_plain(name)] for name in self._likelihood.names}, cl)


class _CobayasTheory:
    """Stands for the theory code in a `Fit`, which is handed its spectra at each call."""

    @property
    def priors(self) -> dict[str, Any]:
        return {}

    def __call__(self, values: Any) -> dict[str, Any]:
        return {}


def _needs_a_fit(options: Mapping[str, Any]) -> bool:
    """Whether the `options` of `Master` ask for more than a `Likelihood` has."""
    source = options.get("bandpowers")
    is_sacc = isinstance(source, str | Path) and Path(source).is_file()
    return is_sacc or any(options.get(key) is not None for key in _OF_FIT)


def _loaded(options: Mapping[str, Any]) -> Likelihood | Fit:
    """What the `options` of `Master` describe."""
    source = options.get("bandpowers")
    if not source:
        raise InputError("bandpowers: give the path of a run's bandpowers.zarr or cross_only.zarr, or of a SACC file")
    is_path = isinstance(source, str | Path)
    choice = {key: options[key] for key in _OF_LIKELIHOOD if options.get(key) not in (None, 0)}
    if not _needs_a_fit(options):
        choice["form"] = options.get("form") or "gaussian"
        return Likelihood.load(source, **choice) if is_path else Likelihood(source, **choice)

    keywords = {key: options[key] for key in (*_OF_FIT, "form") if options.get(key) is not None}
    if choice and "bands" in keywords:
        raise InputError(f"bands and {', '.join(choice)} both choose bands. Put all of it in bands.")
    keywords = {"bands": [choice], "cosmology": _CobayasTheory(), **keywords}
    return Fit.load(source, **keywords) if is_path else Fit(source, **keywords)


def _plain(name: str) -> str:
    """A parameter's `name` as Python can spell it, which Cobaya's expressions need. 90.gain is _90_gain."""
    return re.sub(r"\W|^(?=\d)", "_", name)


def _parameter(prior: Prior) -> dict[str, Any]:
    """Cobaya's description of a parameter with this `prior`."""
    start = prior.first_guess
    step = min(start - prior.min, prior.max - start, prior.sigma or max(abs(start), 1)) / 10
    law: dict[str, Any] = {"min": max(prior.min, -_FARTHEST), "max": min(prior.max, _FARTHEST)}
    if prior.mean is not None and prior.sigma is not None:
        a, b = ((edge - prior.mean) / prior.sigma for edge in law.values())
        law = {"dist": "truncnorm", "a": a, "b": b, "loc": prior.mean, "scale": float(prior.sigma)}
    return {"prior": law, "ref": {"dist": "norm", "loc": start, "scale": float(step)}, "proposal": float(step)}
