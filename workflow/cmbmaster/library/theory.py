"""The theory that a workspace is given."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError, about
from cmbmaster.library.arguments import plain
from cmbmaster.sky.theory import stack_spectra
from cmbmaster.spectra.components import THEORY, ordered_spectra, unfolding

_FORM = "give C_ell by names such as 'TT', or such a mapping for each pair of names of fields"


def is_one_sky(given: Any) -> bool:
    """Whether the argument `theory` gives one sky for all fields, and not one for each pair of them."""
    return isinstance(given, Mapping) and all(isinstance(key, str) for key in given)


def theory_of(given: Any, pairs: Sequence[tuple[str, str]], nfields: int, lmax: int) -> NDArray:
    """The argument `theory` as C_ell (pair, spectrum, ell) in µK², for these `pairs` of names of fields."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"theory: {_FORM}")
    if is_one_sky(given):
        with about("theory"):
            return np.array([_of_one_map(given, nfields, lmax)] * len(pairs))
    for key in given:
        if not isinstance(key, tuple) or (key not in pairs and key[::-1] not in pairs):
            raise InputError(f"theory: {key!r} is not a pair of these fields, which are {list(pairs)}")
    return np.array([_of_pair(given, a, b, nfields, lmax) for a, b in pairs])


def _of_pair(given: Mapping[Any, Any], a: str, b: str, nfields: int, lmax: int) -> NDArray:
    """The spectra (spectrum, ell) between the fields `a` and `b`, which may be given in either order."""
    key = (a, b) if (a, b) in given else (b, a)
    if key not in given:
        raise InputError(f"theory: it lacks the pair {(a, b)}. Give every pair, or one sky for all.")
    read = _of_one_map if a == b else _of_two_maps
    with about(f"theory[{key}]"):
        spectra = read(given[key], nfields, lmax)
    if key == (a, b):
        return spectra
    return spectra.reshape(nfields, nfields, -1).transpose(1, 0, 2).reshape(spectra.shape)


def _named(given: Any, lmax: int) -> dict[str, NDArray]:
    """The spectra that a mapping has under known names, in upper case, from ell 0 to `lmax` and zero below ell 2."""
    if not isinstance(given, Mapping):
        raise InputError(_FORM)
    spectra = {}
    for key, values in given.items():
        name = str(key).upper()
        if name in ordered_spectra(3):
            cl = plain(values, "uK2", name)
            if cl.ndim != 1 or len(cl) <= lmax or not np.isfinite(cl[2 : lmax + 1]).all():
                raise InputError(f"its {name} must have a finite C_ell for each ell from 0 to lmax = {lmax}")
            spectra[name] = np.pad(cl[2 : lmax + 1], (2, 0))
    return spectra


def _of_one_map(given: Any, nfields: int, lmax: int) -> NDArray:
    """The spectra (spectrum, ell) of one sky, which must describe a Gaussian field. ET may stand for TE, and so on."""
    named = _named(given, lmax)
    for name in THEORY:
        if name not in named and name[::-1] in named:
            named[name] = named[name[::-1]]
    for name in ("TT", "EE")[:nfields]:
        if name not in named:
            raise InputError(f"it has no {name}; it has {list(given)}")
    try:
        return unfolding(nfields) @ stack_spectra(named, nfields, lmax)
    except InputError as error:
        cause = str(error).split(". Check")[0]  # the remedy is for files
        raise InputError(f"{cause}. Check which spectrum is under which name.") from None


def _of_two_maps(given: Any, nfields: int, lmax: int) -> NDArray:
    """The spectra (spectrum, ell) between two skies, which may be negative. ET is TE unless it is given, and so on."""
    named = _named(given, lmax)
    nothing = np.zeros(lmax + 1)
    return np.array([named.get(name, named.get(name[::-1], nothing)) for name in ordered_spectra(nfields)])
