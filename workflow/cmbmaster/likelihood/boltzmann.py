"""CAMB's parameters in a fit: their default priors, and the calls of CAMB itself."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError, about
from cmbmaster.likelihood.priors import Prior, Values, prior_of
from cmbmaster.likelihood.theories import AMPLITUDES, PLANCK_2018, Spectra, tensor_arguments
from cmbmaster.sky.theory import _camb_defaults, _warn_of_coarse_lensing, lmax_for_lensing, needs_accurate_lensing

SPECTRA = ("TT", "EE", "BB", "TE")  # in CAMB's order

# Each usual parameter's default prior, and a step in it that changes the spectra by a few per cent.
USUAL = {
    "H0": (Prior(40, 100, start=67.36), 3.0),
    "cosmomc_theta": (Prior(0.009, 0.012, start=0.010409), 8e-5),
    "thetastar": (Prior(0.009, 0.012, start=0.010411), 8e-5),
    "ombh2": (Prior(0.005, 0.1, start=0.02237), 0.001),
    "omch2": (Prior(0.01, 0.5, start=0.12), 0.006),
    "tau": (Prior(0.01, 0.3, start=0.0544), 0.015),
    "mnu": (Prior(0, 5, start=0.06), 0.2),
    "nnu": (Prior(1, 7, start=3.044), 0.3),
    "YHe": (Prior(0.1, 0.5, start=0.2454), 0.02),
    "omk": (Prior(-0.3, 0.3, start=0.0), 0.004),
    "w": (Prior(-3, -0.34, start=-1.0), 0.15),
    "Alens": (Prior(0, 10, start=1.0), 0.2),
    "As": (Prior(5e-10, 5e-9, start=2.1e-9), 8e-11),
    "logA": (Prior(1.61, 3.91, start=3.0445), 0.04),
    "ns": (Prior(0.8, 1.2, start=0.9649), 0.03),
    "nrun": (Prior(-1, 1, start=0.0), 0.02),
}
PRIMORDIAL = ("As", "logA", "ns", "nrun", "nrunrun")  # they need no new transfer functions
_ALTERNATIVES = (("H0", "cosmomc_theta", "thetastar"), ("As", "logA"))
_MARGIN = 200  # of multipoles past the windows, which a change of the acoustic scale brings into them


def needs_camb(cosmology: Any) -> bool:
    """Whether the argument `cosmology` of a `Fit` is a list with a parameter that no fixed template describes."""
    return isinstance(cosmology, list | tuple) and any(name not in list(AMPLITUDES) for name in cosmology)


def camb_priors(cosmology: Sequence[str], camb: Any, given: Any) -> dict[str, Prior]:
    """The default priors of a `cosmology` that `needs_camb`. They start at the values in the arguments `camb`.

    A parameter that is not a usual one must have a range among the priors that are `given`.
    """
    if camb is not None and not isinstance(camb, Mapping):
        raise InputError("camb: give a mapping of the arguments of camb.set_params, such as {'mnu': 0.1}")
    if "amplitude" in cosmology:
        others = [name for name in cosmology if name not in list(AMPLITUDES)]
        raise InputError(f"cosmology: amplitude scales a fixed spectrum, so it cannot go with {others}. Use logA.")
    for alike in _ALTERNATIVES:
        listed = [name for name in alike if name in cosmology]
        if len(listed) > 1:
            raise InputError(f"cosmology: {' and '.join(listed)} set the same thing. List one of them.")

    starts = dict(camb or {})
    if isinstance(starts.get("As"), float) and starts["As"] > 0:
        starts["logA"] = math.log(1e10 * starts["As"])
    priors = {}
    for name in map(str, cosmology):
        if name in AMPLITUDES:
            priors[name] = AMPLITUDES[name].limits
        elif name not in USUAL:
            priors[name] = _own_range(name, given)
        elif isinstance(starts.get(name), int | float):
            priors[name] = replace(USUAL[name][0], start=starts[name])
        else:
            priors[name] = USUAL[name][0]
    return priors


def _own_range(name: str, given: Any) -> Prior:
    """The prior that is `given` to a parameter with no default."""
    with about(f"priors: {name}"):
        prior = prior_of(given[name]) if isinstance(given, Mapping) and name in given else None
    if isinstance(prior, Prior) and math.isfinite(prior.max - prior.min):
        return prior
    known = {each.lower(): each for each in (*AMPLITUDES, *USUAL)}
    close = get_close_matches(name.lower(), known, 1)
    hint = f"Did you mean {known[close[0]]}? " if close else ""
    raise InputError(
        f"cosmology: {name!r} is not among {', '.join(known.values())}. {hint}Any other argument of camb.set_params "
        "needs a min and a max in priors."
    )


@dataclass(frozen=True, eq=False)
class Boltzmann:
    """CAMB as a theory. It is exact, and takes seconds for each point.

    As with fixed templates, the CMB is the lensed scalars + r × tensors + (A_lens - 1) × what lensing adds.

    Attributes
    ----------
    priors
        As `camb_priors` gives them.
    arguments
        Those of `camb.set_params` that stay as they are.
    lmax
        The windows' last multipole.
    needed
        The spectra that must be accurate.
    """

    priors: dict[str, Prior]
    arguments: dict[str, Any]
    lmax: int
    needed: tuple[str, ...]

    @classmethod
    def of(cls, priors: dict[str, Prior], camb: Mapping[str, Any] | None, lmax: int, needed: Sequence[str]) -> Self:
        """The theory with the arguments `camb` laid over Planck's of 2018. What CAMB refuses is refused at once."""
        arguments: dict[str, Any] = dict(PLANCK_2018)
        for later in (camb or {}, priors):
            replaced = {name for alike in _ALTERNATIVES if set(alike) & set(later) for name in alike}
            arguments = {name: value for name, value in arguments.items() if name not in replaced} | dict(later)
        fixed = {name: value for name, value in arguments.items() if name not in (*priors, "r", "WantTensors")}
        theory = cls(priors, fixed, lmax, tuple(needed))
        theory.log_acoustic_scale(theory.start[None])
        return theory

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters that CAMB is given, in the order of a point. The primordial ones are last."""
        return tuple(sorted((name for name in self.priors if name not in AMPLITUDES), key=PRIMORDIAL.__contains__))

    @property
    def templates(self) -> tuple[str, ...]:
        """Those of r and A_lens that are parameters."""
        return tuple(name for name in ("r", "A_lens") if name in self.priors)

    @property
    def start(self) -> NDArray:
        """The point (parameter,) where a search begins."""
        return np.array([self.priors[name].first_guess for name in self.names])

    @property
    def steps(self) -> NDArray:
        """A change (parameter,) in each that the spectra follow almost linearly."""
        widths = {name: prior.max - prior.min for name, prior in self.priors.items()}
        return np.array([USUAL[name][1] if name in USUAL else widths[name] / 10 for name in self.names])

    def __call__(self, values: Values) -> Spectra:
        parts = self.parts(np.transpose([values[name] for name in self.names]))
        return self.summed(parts, values)

    def summed(self, parts: NDArray, values: Values) -> Spectra:
        """The spectra that some `parts` (point, part, spectrum, ell) make with these `values` of r and A_lens."""
        total = parts[:, 0]
        for index, name in enumerate(self.templates, 1):
            total = total + (values[name] - AMPLITUDES[name].value)[:, None, None] * parts[:, index]
        return dict(zip(SPECTRA, total.swapaxes(0, 1), strict=True))

    def parts(self, points: NDArray, *, quickly: bool = False) -> NDArray:
        """The C_ell (point, part, spectrum, ell) in µK² of the lensed scalars and then of each of the `templates`.

        Consecutive `points` (point, parameter) that differ only in primordial parameters share transfer functions.
        `quickly` leaves out the slow, accurate lensing that high multipoles need.
        """
        import camb

        slow = [name not in PRIMORDIAL for name in self.names]
        found, transfers = [], None
        for index, point in enumerate(points):
            parameters = self._parameters(point, quickly)
            try:
                if transfers is None or np.any(point[slow] != points[index - 1, slow]):
                    transfers = camb.get_transfer_functions(parameters, only_time_sources=True)
                transfers.power_spectra_from_transfer(parameters.InitPower)
                cl = transfers.get_cmb_power_spectra(lmax=self.lmax + _MARGIN, CMB_unit="muK", raw_cl=True)
            except Exception as error:  # CAMB raises many kinds
                raise self._refusal(point, error) from None
            scalars = cl["total"] - cl["tensor"]  # lensed, unless the user has turned that off
            of_templates = {"r": cl["tensor"], "A_lens": scalars - cl["unlensed_scalar"]}
            found.append([scalars, *(of_templates[name] for name in self.templates)])
            if not np.isfinite(found[-1]).all():
                raise self._refusal(point, "its spectra are not finite")
        return np.swapaxes(found, -1, -2)

    def log_acoustic_scale(self, points: NDArray) -> NDArray:
        """The logarithm (point,) of the sound horizon's angle, which needs only the background."""
        import camb

        angles = []
        for point in points:
            parameters = self._parameters(point, quickly=True)
            try:
                angles.append(camb.get_background(parameters, no_thermo=True).cosmomc_theta())
            except Exception as error:
                raise self._refusal(point, error) from None
        return np.log(angles)

    def settings(self, *, quickly: bool = False) -> dict[str, Any]:
        """All the arguments of `camb.set_params` but the parameters."""
        settings = dict(self._settings)
        if quickly and needs_accurate_lensing(self.arguments, self.lmax, self._nfields):
            settings |= {"lmax": self._least_lmax, "lens_potential_accuracy": 1}
        return settings

    @property
    def _nfields(self) -> int:
        return 1 if self.needed == ("TT",) else 3

    @property
    def _least_lmax(self) -> int:
        """How far CAMB must go. Lensing makes even the lowest BB from E beyond ell 1000."""
        return max(self.lmax + _MARGIN, lmax_for_lensing(0, 3) if "BB" in self.needed else 0)

    @cached_property
    def _settings(self) -> dict[str, Any]:
        _warn_of_coarse_lensing(self.arguments, self.lmax, self._nfields)
        settings = _camb_defaults(self.arguments, self.lmax, self._nfields) | self.arguments
        settings["lmax"] = max(settings["lmax"], self._least_lmax)
        if "r" in self.templates:
            settings |= {**tensor_arguments(settings), "WantTensors": True}
        return settings

    def _parameters(self, point: NDArray, quickly: bool) -> Any:
        """CAMB's own description of a `point`."""
        import camb

        settings = self.settings(quickly=quickly) | dict(zip(self.names, point.tolist(), strict=True))
        try:
            if "logA" in settings:
                settings["As"] = 1e-10 * math.exp(settings.pop("logA"))
            return camb.set_params(**settings)
        except Exception as error:
            raise self._refusal(point, error) from None

    def _refusal(self, point: NDArray, cause: Any) -> InputError:
        values = ", ".join(f"{name} = {value:.5g}" for name, value in zip(self.names, point, strict=True))
        return InputError(
            f"CAMB refuses {values}, with {self.arguments}: {cause}. See camb.set_params for the names in cosmology "
            "and camb, and keep the priors to what CAMB can compute."
        )
