"""The sky whose covariance the library gives: the user's theory, or the data smoothed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError, about
from cmbmaster.library.arguments import plain
from cmbmaster.sky.theory import stack_spectra
from cmbmaster.spectra.components import THEORY, ordered_spectra, outer, unfolding
from cmbmaster.spectra.transfer import running_mean

_WIDTHS = 24, 60  # in ell: narrow enough for the troughs of EE, and on a small patch wider, for more modes
_FORM = "give C_ell by names such as 'TT', or such a mapping for each pair of names of fields"


def theory_of(given: Any, pairs: Sequence[tuple[str, str]], nfields: int, lmax: int) -> NDArray:
    """C_ell (pair, spectrum, ell) in µK², from one sky's by name, or from those of each of the named `pairs`."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"theory: {_FORM}")
    if all(isinstance(key, str) for key in given):
        with about("theory"):
            return np.array([_of_one_map(given, nfields, lmax)] * len(pairs))
    if unknown := [key for key in given if not isinstance(key, tuple) or not {key, key[::-1]} & set(pairs)]:
        raise InputError(f"theory: {unknown[0]!r} is not a pair of these fields, which are {list(pairs)}")
    found = []
    for a, b in pairs:
        if (key := (a, b) if (a, b) in given else (b, a)) not in given:
            raise InputError(f"theory: it lacks the pair {(a, b)}. Give every pair, or one sky for all.")
        with about(f"theory[{key}]"):
            spectra = (_of_one_map if a == b else _of_two_maps)(given[key], nfields, lmax).reshape(nfields, nfields, -1)
        found.append((spectra if key == (a, b) else spectra.transpose(1, 0, 2)).reshape(nfields**2, -1))
    return np.array(found)


def _named(given: Any, lmax: int) -> dict[str, NDArray]:
    if not isinstance(given, Mapping):
        raise InputError(_FORM)
    names = {key: str(key).upper() for key in given}
    found = {name: plain(given[key], "uK2", name) for key, name in names.items() if name in ordered_spectra(3)}
    for name, values in found.items():
        if values.ndim != 1 or len(values) <= lmax or not np.isfinite(values[2 : lmax + 1]).all():
            raise InputError(f"its {name} must have a finite C_ell for each ell from 0 to lmax = {lmax}")
    return {name: np.pad(values[2 : lmax + 1], (2, 0)) for name, values in found.items()}


def _of_one_map(given: Any, nfields: int, lmax: int) -> NDArray:
    named = _named(given, lmax)
    named = {name: named[key] for name in THEORY for key in (name[::-1], name) if key in named}
    if missing := [name for name in ("TT", "EE")[:nfields] if name not in named]:
        raise InputError(f"it has no {missing[0]}; it has {list(given)}")
    try:
        return unfolding(nfields) @ stack_spectra(named, nfields, lmax)
    except InputError as error:
        raise InputError(f"{str(error).split('. Check')[0]}. Check which spectrum is under which name.") from None


def _of_two_maps(given: Any, nfields: int, lmax: int) -> NDArray:
    """It may be negative. ET is TE unless it is given, and so on."""
    named = _named(given, lmax)
    return np.array([named.get(name, named.get(name[::-1], np.zeros(lmax + 1))) for name in ordered_spectra(nfields)])


def smoothed(pseudo: NDArray, total: NDArray, pairs: Sequence[tuple[int, int]], mode_fraction: float) -> NDArray:
    """Pseudo-spectra (pair, spectrum, ell) with most of their scatter taken out.

    They are averaged relative to the trend of the auto-spectra in `total`, which has the same shape. That follows a
    steep spectrum, and keeps the matrix of all maps and fields positive if it was.
    """
    width = round(np.clip(20 / np.sqrt(mode_fraction), *_WIDTHS))

    def triangle(values: NDArray) -> NDArray:
        return running_mean(running_mean(values, width), width)

    step, roots = round(pseudo.shape[1] ** 0.5) + 1, {}
    for (a, b), spectra in zip(pairs, total, strict=True):
        if a == b:
            autos = spectra[::step]
            floor = 1e-12 * autos.max(axis=1, keepdims=True) + 1e-100
            roots[a] = np.exp(triangle(np.log(np.maximum(autos, floor))) / 2)
    trend = np.array([outer(roots[a], roots[b]) for a, b in pairs])
    return triangle(pseudo / trend) * trend
