"""Whether any data of some maps, spectra and bins could constrain a fit's parameters. It needs no simulation.

Each bin stands for its central multipole. A parameter with a flat prior is refused if it changes no band there, or if
others with flat priors can undo all that it does. A map's calibration that the bands measure in part is let through.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.likelihood.calibration import KINDS
from cmbmaster.likelihood.foregrounds import Galactic
from cmbmaster.likelihood.model import Description, Model, Windows
from cmbmaster.likelihood.priors import Prior, Values
from cmbmaster.likelihood.selection import Labels, chosen
from cmbmaster.likelihood.theories import Spectra
from cmbmaster.spectra.components import dl_factor, reported_spectra
from cmbmaster.spectra.map_errors import MapError

_STEP = 1e-4  # of a parameter, relative to its size
_UNDONE = 1e-7  # the fraction of a change in the bands that rounding and the size of the step can leave
_SCALES_ALL = ("amplitude", "As", "logA")
_REMEDY = "Fit more frequencies, spectra or bins, or set a fixed value or a Gaussian in priors."


def planned_labels(maps: Sequence[str], nfields: int, edges: Sequence[int]) -> Labels:
    """The labels of all spectra of all pairs of `maps` with 1 or 3 fields, in the bins [lo, hi) of these `edges`."""
    rows = [
        (a, b, name, low, high - 1)
        for a, b in combinations_with_replacement(maps, 2)
        for name in reported_spectra(nfields, same_map=a == b)
        for low, high in pairwise(edges)
    ]
    return Labels(*map(np.array, zip(*rows, strict=True)))


def planned_model(
    labels: Labels,
    description: Description,
    cosmology: Mapping[str, Any],
    declared: Sequence[MapError] = (),
    crossed: Sequence[Sequence[str]] = (),
) -> Model:
    """The model of the chosen bands, each at its central multipole. The arguments are as for `require_constrained`."""
    labels = labels.select(chosen(labels, description.bands))
    centres = np.maximum((labels.ell_min + labels.ell_max) // 2, 2)
    ell = np.unique(centres)
    windows = Windows(
        ell, lambda name: 1.0 * np.outer(labels.spectrum == name, np.ones(len(ell))) * (centres[:, None] == ell)
    )
    return Model(labels, windows, description, cosmology, declared, crossed)


def require_constrained(
    labels: Labels,
    description: Description,
    cosmology: Mapping[str, Any],
    declared: Sequence[MapError] = (),
    crossed: Sequence[Sequence[str]] = (),
) -> tuple[str, ...]:
    """Refuse a fit that is badly described or cannot be constrained, and else return the names of its free parameters.

    Parameters
    ----------
    labels
        Those of all the bands, of which the `description` chooses some.
    cosmology
        The default priors of the theory's parameters, as `Theory.priors` has them. The spectra are not needed.
    declared, crossed
        As for `Model`.
    """
    model = planned_model(labels, description, cosmology, declared, crossed)
    _require_frequencies(model)

    parameters = model.parameters
    flat = np.flatnonzero(~parameters.gaussian & ~np.isin(parameters.names, list(partly_measured(model))))
    if not len(flat):
        return parameters.names
    names = [parameters.names[index] for index in flat]
    # Equal slopes or amplitudes could make two components alike by chance. An angle stays at 0, where EE ignores it.
    room = np.minimum(np.minimum(parameters.start - parameters.lower, parameters.upper - parameters.start), 1)
    start = parameters.start + 0.5 * room * np.sin(1 + np.arange(len(parameters))) * (parameters.start != 0)
    steps = (_STEP * np.diag(np.maximum(room, _STEP * np.abs(start))))[flat]
    theory = _StandIn(list(cosmology), parameters.values(start[None]), model.survey.ell[-1])
    above, below = (model(parameters.values(start + sign * steps), theory) for sign in (1, -1))
    size = np.abs(above).max(axis=0) + np.abs(below).max(axis=0)
    changes = (above - below) / np.where(size > 0, size, 1)

    lengths = np.linalg.norm(changes, axis=1)
    for name, length in zip(names, lengths, strict=True):
        if not length > 1e-14:
            raise InputError(
                f"{name} changes none of the bands that are fitted, which are of {', '.join(model.survey.spectra)}. "
                "Leave it out, or fit spectra that it changes: an angle needs TB, EB or BB, and an efficiency "
                "needs polarisation."
            )
    directions = changes / lengths[:, None]
    vectors, sizes, _ = np.linalg.svd(np.pad(directions, ((0, 0), (0, len(names)))), full_matrices=False)
    if sizes[-1] < _UNDONE:
        shares = np.linalg.norm(vectors[:, sizes < _UNDONE], axis=1)
        alike = [name for name, share in zip(names, shares, strict=True) if share > 0.01]
        raise InputError(f"these bands cannot tell {', '.join(alike[:-1])} and {alike[-1]} apart. {_REMEDY}")
    return parameters.names


def partly_measured(model: Model) -> dict[str, str]:
    """A message for each efficiency or angle that has a flat prior and that the bands measure only in part.

    The cosmology is still rightly marginalised over these, as their priors are closed.
    """
    spectra = set(model.survey.spectra)
    parameters = model.parameters
    flat = {name for name, prior in parameters.free.items() if prior.sigma is None and prior.max - prior.min < np.inf}
    messages = {}
    for label in model.survey.maps:
        gain, efficiency, angle = (f"{label}.{kind}" for kind in KINDS)
        if {gain, efficiency} <= flat and spectra <= {"EE", "EB", "BB"}:
            messages[efficiency] = (
                f"Polarisation alone measures only the product of {gain} and {efficiency}, so their priors set the "
                "interval of each. Fit TT or TE too, or list only one of them."
            )
        if angle in flat and "BB" in spectra and not spectra & {"TB", "EB"}:
            messages[angle] = f"BB limits the size of {angle}, and cannot tell its sign. Fit EB or TB to measure it."
    return messages


def _require_frequencies(model: Model) -> None:
    """Refuse a Galactic component with one frequency, unless its amplitudes are known from elsewhere."""
    for component in model.components:
        if not isinstance(component, Galactic) or not model.survey.has_one_frequency:
            continue
        for name in component.priors(model.survey):
            prior = model.parameters.priors[name]
            if ".amplitude" in name and isinstance(prior, Prior) and prior.sigma is None:
                raise InputError(
                    f"foregrounds: {component.name} cannot be told from the CMB with one frequency, and all the maps "
                    f"that are fitted are at {model.survey.frequency_ghz[0]:.0f} GHz. Add a map at another frequency, "
                    f"or give {name} and {component.name}.beta fixed values or Gaussians in priors."
                )


class _StandIn:
    """Spectra up to `lmax` in which each parameter of a cosmology has a shape of its own, or scales them all."""

    def __init__(self, names: Sequence[str], start: Values, lmax: int) -> None:
        self._start = {name: start[name] for name in names}
        shapes = np.random.default_rng(0).uniform(0.5, 1, (len(names) + 1, 4, lmax + 1))
        self._shapes: NDArray = shapes / np.maximum(dl_factor(np.arange(lmax + 1)), 1)
        self._shapes[0, 3] /= 10  # an angle makes EB of EE - BB

    def __call__(self, values: Values) -> Spectra:
        spectra = self._shapes[:1]
        factor = np.ones(1)
        for name, shape in zip(self._start, self._shapes[1:], strict=True):
            change = ((values[name] - self._start[name]) / np.where(name == "As", self._start[name], 1))[:, None, None]
            if name in _SCALES_ALL:
                factor = factor * np.exp(change)
            elif name == "A_lens":  # it scales all of the BB that r does not make
                spectra = spectra + change * np.vstack([shape[:3], self._shapes[0, 3:]])
            else:
                spectra = spectra + change * shape
        return dict(zip(("TT", "TE", "EE", "BB"), (factor * spectra).swapaxes(0, 1), strict=True))
