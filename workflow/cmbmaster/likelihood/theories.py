"""The CMB in a fit: the protocol `Theory`, and the one theory that is a sum of fixed templates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError, about
from cmbmaster.likelihood.likelihood import checked_spectra
from cmbmaster.likelihood.priors import Held, Prior, Values
from cmbmaster.sky.theory import camb_parts, lmax_for_lensing
from cmbmaster.spectra.components import THEORY

Spectra = Mapping[str, NDArray]  # C_ell in µK² from ell 0, by names such as "TT"

# The parameters of `Templates`. None can be negative in nature, but an estimate of each can.
AMPLITUDES = {
    "amplitude": Held(1.0, Prior(0, 10, start=1)),
    "r": Held(0.0, Prior(0, 3, start=0.01)),
    "A_lens": Held(1.0, Prior(0, 10, start=1)),
}
PLANCK_2018 = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "tau": 0.0544, "As": 2.1e-9, "ns": 0.9649}
_TENSOR_LMAX = 1500  # by there the tensors' BB is 1e-5 of its peak


@runtime_checkable
class Theory(Protocol):
    """Parameters, and the CMB's spectra as a function of them."""

    @property
    def priors(self) -> Mapping[str, Any]:
        """The default prior of each parameter, by its name."""

    def __call__(self, values: Values) -> Spectra:
        """The C_ell (point, ell) at some points, where every parameter of the fit has these `values`.

        They run from ell 0 to the windows' lmax or beyond. A spectrum that is left out is zero, one with no axis of
        points is the same at all, and a point that has no spectra holds NaN.
        """


@dataclass(frozen=True, eq=False)
class Templates:
    """amplitude × (`spectrum` + r × `tensors` + (A_lens - 1) × `lensing`), of which those in `cosmology` are free.

    `spectrum` is the lensed sky with no tensors. If there is `lensing`, the BB of that takes the place of its own.
    A parameter whose template is None does not exist.
    """

    cosmology: Sequence[str]
    spectrum: Spectra
    tensors: Spectra | None = None
    lensing: Spectra | None = None

    @property
    def priors(self) -> dict[str, Any]:
        templates = {"r": self.tensors, "A_lens": self.lensing}
        return template_priors(self.cosmology, {name: cl for name, cl in templates.items() if cl is not None})

    def __call__(self, values: Values) -> Spectra:
        parts = [(np.ones(1), self.spectrum)]
        if self.lensing is not None:
            parts = [(np.ones(1), {**self.spectrum, "BB": self.lensing["BB"]}), (values["A_lens"] - 1, self.lensing)]
        if self.tensors is not None:
            parts.append((values["r"], self.tensors))

        spectra = {}
        for name in THEORY:
            present = [(values["amplitude"] * factor, cl[name]) for factor, cl in parts if name in cl]
            if present:
                factors, templates = zip(*present, strict=True)
                spectra[name] = np.transpose(factors) @ np.array(templates)
        return spectra


def tensor_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `camb.set_params` for tensors with r = 1, which have no tilt unless one is `given`."""
    return {"r": 1.0, "nt": given.get("nt", 0.0), "max_l_tensor": _TENSOR_LMAX, "max_eta_k_tensor": 2 * _TENSOR_LMAX}


def camb_templates(arguments: Mapping[str, Any] | None, lmax: int) -> dict[str, dict[str, NDArray]]:
    """CAMB's C_ell in µK² from ell 0 to `lmax`: the "spectrum" with no tensors, and the templates of "r" and "A_lens".

    `arguments` are those of `camb.set_params`, by default Planck's of 2018. Any r among them is ignored. The tensors
    have r = 1 at CAMB's pivot of 0.05/Mpc, and no tilt unless the arguments give `nt`.
    """
    given = {**(PLANCK_2018 if arguments is None else arguments)}
    reach = max(lmax_for_lensing(lmax, 3), given.get("lmax", 0))
    settings = {**given, **tensor_arguments(given), "lmax": reach}
    parts = camb_parts(settings, lmax, ("lensed_scalar", "unlensed_scalar", "tensor"))
    lensed, unlensed, tensor = ({name: cl[: lmax + 1] for name, cl in part.items()} for part in parts)
    return {"spectrum": lensed, "r": tensor, "A_lens": {name: lensed[name] - unlensed[name] for name in lensed}}


def template_priors(cosmology: Any, templates: Any = None) -> dict[str, Any]:
    """The default priors of the `Templates` that `templates_for` makes of these arguments of a `Fit`."""
    if isinstance(cosmology, str) or not isinstance(cosmology, Sequence):
        raise InputError(f"cosmology: give a list of any of {', '.join(AMPLITUDES)}")
    unknown = [name for name in cosmology if name not in list(AMPLITUDES)]
    if unknown:
        raise InputError(f"cosmology: {unknown} are not among {', '.join(AMPLITUDES)}")
    if templates is not None and (not isinstance(templates, Mapping) or not set(templates) <= {"r", "A_lens"}):
        raise InputError("templates: give the spectra of 'r' or 'A_lens', such as {'r': {'BB': cl}}")

    present = {"amplitude", *cosmology, *(templates or ())}
    if "r" in present:
        present.add("A_lens")
    priors: dict[str, Any] = {name: AMPLITUDES[name].limits for name in cosmology}
    return priors | {name: held for name, held in AMPLITUDES.items() if name in present - set(cosmology)}


def templates_for(
    cosmology: Sequence[str], spectrum: Any, templates: Any, camb: Any, needed: Sequence[str], lmax: int
) -> Templates:
    """The theory for these arguments of a `Fit`, whose windows reach `lmax` in the `needed` spectra.

    CAMB gives whatever is needed and not given.
    """
    wanted = set(template_priors(cosmology, templates)) - {"amplitude"}
    found = {name: _checked(cl, f"templates: {name}", ["BB"], lmax) for name, cl in (templates or {}).items()}
    if wanted:
        needed = [name for name in needed if name != "BB"]
    elif spectrum is None and camb is None:
        raise InputError("spectrum: give the C_ell of the sky, such as {'TT': cl}, or the arguments of camb")
    if spectrum is not None:
        found["spectrum"] = _checked(spectrum, "spectrum", needed, lmax)
    if set(needed) - {"TB", "EB"}:
        wanted.add("spectrum")

    if wanted - set(found):
        with about("camb"):
            found = camb_templates(camb, lmax) | found
    tensors, lensing = (found[name] if name in wanted else None for name in ("r", "A_lens"))
    return Templates(cosmology, found.get("spectrum", {}), tensors, lensing)


def _checked(cl: Any, key: str, needed: Sequence[str], lmax: int) -> dict[str, NDArray]:
    """The spectra up to `lmax` of the argument `key`, among which must be the `needed` ones."""
    with about(key):
        spectra = checked_spectra(cl, needed)
        spectra |= checked_spectra(cl, [str(name).upper() for name in cl if str(name).upper() in THEORY])
        for name, values in spectra.items():
            if len(values) <= lmax or not np.isfinite(values[: lmax + 1]).all():
                raise InputError(f"its {name} must have a finite C_ell for each ell from 0 to {lmax}")
    return {name: values[: lmax + 1] for name, values in spectra.items()}
