"""The order of spectra. Between two maps with components T, E, B there are nine, at index 3·X + Y.

`nfields` is the number of components: 1 for T alone, or 3.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

THEORY = ("TT", "TE", "TB", "EE", "EB", "BB")
TT, TE, TB, ET, EE, EB, BT, BE, BB = range(9)


def ordered_spectra(nfields: int) -> list[str]:
    """The names of all nfields² spectra between two maps, in the order of arrays."""
    fields = "TEB"[:nfields]
    return [x + y for x in fields for y in fields]


def theory_spectra(nfields: int) -> list[str]:
    """The distinct spectra of one sky."""
    return list(THEORY) if nfields == 3 else ["TT"]


def reported_spectra(nfields: int, *, same_map: bool) -> list[str]:
    """The distinct spectra between two maps. ET, BT and BE repeat others if they are the `same_map`."""
    extra = [] if same_map or nfields == 1 else ["ET", "BT", "BE"]
    return theory_spectra(nfields) + extra


def unfolding(nfields: int) -> NDArray:
    """The matrix (nfields², 1 or 6) that takes a sky's distinct spectra to the ordered ones."""
    return np.array(
        [[name in (each, each[::-1]) for name in theory_spectra(nfields)] for each in ordered_spectra(nfields)],
        dtype=float,
    )


def outer(a: NDArray, b: NDArray) -> NDArray:
    """Products (nfields², nell) of two maps' factors (nfields, nell), in the order of the spectra."""
    return (a[:, None] * b[None]).reshape(-1, a.shape[-1])


def dl_factor(ell: NDArray) -> NDArray:
    """Dl over C_ell at each multipole."""
    return ell * (ell + 1) / (2 * np.pi)


def joint_spectra(spectra: NDArray, pairs: Sequence[tuple[int, int]], maps: Sequence[int]) -> NDArray:
    """The symmetric matrix (map · field, map · field, ...) of some `maps`, from `spectra` (pair, spectrum, ...)."""
    nfields = round(spectra.shape[1] ** 0.5)
    blocks = spectra.reshape(len(pairs), nfields, nfields, *spectra.shape[2:])

    def block(a: int, b: int) -> NDArray:
        return blocks[pairs.index((a, b))] if (a, b) in pairs else blocks[pairs.index((b, a))].swapaxes(0, 1)

    return np.concatenate([np.concatenate([block(a, b) for b in maps], axis=1) for a in maps])
