"""What a fit lets each map do to the sky: gain × (T, efficiency × (Q + iU) exp(2i angle)), and errors of its beam."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.likelihood.priors import Held, Prior, Values
from cmbmaster.spectra.map_errors import MapError

KINDS = {
    "gain": Held(1.0, Prior(0.5, 1.5)),
    "polarisation_efficiency": Held(1.0, Prior(0.5, 1.5)),
    "angle_deg": Held(0.0, Prior(-20, 20)),
}
_LEAST_FACTOR = 0.01  # no error turns a map's sky over


class Instrument:
    """The parameters of some `maps`: those that the user lists as `fitted`, and those of the `declared` errors.

    A declared error of one map's gain or efficiency is the default prior of that parameter, listed or not. One that
    several maps share is a further factor on them all, named as in "f090+f150.gain". A beam's modes are in σ.
    """

    def __init__(self, maps: Sequence[str], fitted: Any, declared: Sequence[MapError]) -> None:
        self._maps = list(maps)
        self.priors: dict[str, Any] = {f"{name}.{kind}": held for name in maps for kind, held in KINDS.items()}
        for name, kinds in _checked(fitted, maps).items():
            self.priors |= {f"{name}.{kind}": KINDS[kind].limits for kind in kinds}

        self._shared: list[tuple[str, str, NDArray]] = []  # a parameter's name, its kind, and the maps that it scales
        self._beams: list[tuple[list[str], MapError]] = []  # the parameters' names, and their modes
        variances: dict[str, float] = {}
        for error in declared:
            scaled = np.isin(maps, error.maps)
            if not scaled.any() or not error.modes.any():
                continue
            label = "+".join(name for name in maps if name in error.maps)
            if np.ptp(error.modes, axis=1).any():
                before = sum(name.startswith(f"{label}.beam_") for name in self.priors)
                names = [f"{label}.beam_{before + mode + 1}" for mode in range(len(error.modes))]
                self.priors |= dict.fromkeys(names, Prior(mean=0, sigma=1))
                self._beams.append((names, error))
                continue
            kind = "polarisation_efficiency" if error.polarisation_only else "gain"
            name = f"{label}.{kind}"
            if name not in self.priors:
                self._shared.append((name, kind, scaled))
            variances[name] = variances.get(name, 0.0) + float(np.sum(error.modes[:, 0] ** 2))
            self.priors[name] = Prior(min=_LEAST_FACTOR, mean=1, sigma=np.sqrt(variances[name]))

    def mixing(self, values: Values) -> NDArray:
        """The matrices (point, map, field, field) that take the sky's T, E and B to each map's."""
        of_kind = {kind: np.transpose([values[f"{name}.{kind}"] for name in self._maps]) for kind in KINDS}
        for name, kind, scaled in self._shared:
            of_kind[kind][:, scaled] *= values[name][:, None]
        gain, angle = of_kind["gain"], 2 * np.radians(of_kind["angle_deg"])
        polarised = gain * of_kind["polarisation_efficiency"]

        matrices = np.zeros((*gain.shape, 3, 3))
        matrices[..., 0, 0] = gain
        matrices[..., 1, 1] = matrices[..., 2, 2] = polarised * np.cos(angle)
        matrices[..., 2, 1] = polarised * np.sin(angle)
        matrices[..., 1, 2] = -matrices[..., 2, 1]
        return matrices

    def beams(self, values: Values, ell: NDArray) -> dict[tuple[int, str], NDArray]:
        """The factors (point, ell) on those fields, by a map's index and "T", "E" or "B", whose beam has errors."""
        factors: dict[tuple[int, str], NDArray] = {}
        for names, error in self._beams:
            thetas = np.transpose([values[name] for name in names])
            factor = np.maximum(1 + thetas @ error.modes[:, ell], _LEAST_FACTOR)
            for index, name in enumerate(self._maps):
                for field in "TEB":
                    if error.scales(name, field):
                        before = factors.get((index, field))
                        factors[index, field] = factor if before is None else before * factor
        return factors


def _checked(fitted: Any, maps: Sequence[str]) -> Mapping[str, Sequence[str]]:
    """The argument `calibration` of a `Fit`, which may name only these `maps`."""
    if fitted is None:
        return {}
    if not isinstance(fitted, Mapping):
        raise InputError("calibration: give what to fit for each map, such as {'f150': ['gain']}")
    for name, kinds in fitted.items():
        if name not in maps:
            raise InputError(f"calibration: {name!r} is not among the maps that are fitted, which are {list(maps)}")
        if not isinstance(kinds, list | tuple) or any(kind not in list(KINDS) for kind in kinds):
            raise InputError(f"calibration: {name}: {kinds!r} is not a list of any of {', '.join(KINDS)}")
    return fitted
