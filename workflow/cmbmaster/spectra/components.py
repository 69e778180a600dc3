"""The order of spectra in arrays, and conversions between the ways of holding them.

`nfields` is 1 for T alone, or 3 for T, E and B. With T alone every axis of spectra has only TT. Otherwise:

- a `spectrum` axis has the nine between two maps, with field X of the first and Y of the second at index 3·X + Y;
- a `theory spectrum` axis has the six of THEORY, which are all that differ for a single sky.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

THEORY = ("TT", "TE", "TB", "EE", "EB", "BB")
REVERSED = ("ET", "BT", "BE")  # between two maps, these may differ from TE, TB and EB
TT, TE, TB, ET, EE, EB, BT, BE, BB = range(9)  # indices on a `spectrum` axis


def ordered_spectra(nfields: int) -> list[str]:
    """Return the names of all nfields² spectra between two maps, in the order of a `spectrum` axis."""
    fields = "TEB"[:nfields]
    return [x + y for x in fields for y in fields]


def theory_spectra(nfields: int) -> list[str]:
    """Return the names of the distinct spectra of one sky, in the order of a `theory spectrum` axis."""
    return list(THEORY) if nfields == 3 else ["TT"]


def reported_spectra(nfields: int, *, same_map: bool) -> list[str]:
    """Return the names of the distinct spectra between two maps. For the `same_map`, ET, BT and BE repeat others."""
    if same_map or nfields == 1:
        return theory_spectra(nfields)
    return [*THEORY, "ET", "BT", "BE"]


def auto_index(field: int, nfields: int) -> int:
    """Return the index on a `spectrum` axis of TT, EE or BB, for a `field` of 0, 1 or 2."""
    return field * (nfields + 1)


def auto_slice(nfields: int) -> slice:
    """Return the slice of a `spectrum` axis that holds TT, EE and BB, or TT alone."""
    return slice(None, None, nfields + 1)


def theory_auto_index(field: int) -> int:
    """Return the index on a `theory spectrum` axis of TT, EE or BB, for a `field` of 0, 1 or 2."""
    return THEORY.index(("TT", "EE", "BB")[field])


def unfolding(nfields: int) -> NDArray:
    """Return the matrix (spectrum, theory spectrum) that copies a sky's distinct spectra to all nfields² of them."""
    distinct = theory_spectra(nfields)
    matrix = np.zeros((nfields**2, len(distinct)))
    for row, name in enumerate(ordered_spectra(nfields)):
        twin = name if name in distinct else name[::-1]
        matrix[row, distinct.index(twin)] = 1
    return matrix


def outer(a: NDArray, b: NDArray) -> NDArray:
    """Return the factors (spectrum, ell) on the spectra of two maps whose alm have factors `a` and `b` (field, ell)."""
    return (a[:, None] * b[None]).reshape(-1, a.shape[-1])


def dl_factor(ell: NDArray) -> NDArray:
    """Return ell (ell + 1) / 2π, the ratio of Dl to C_ell."""
    return ell * (ell + 1) / (2 * np.pi)


def joint_spectra(spectra: NDArray, pairs: Sequence[tuple[int, int]], maps: Sequence[int]) -> NDArray:
    """Return the spectra between all fields of some maps, as a symmetric matrix (map · field, map · field, ...).

    Parameters
    ----------
    spectra
        (pair, spectrum, ...).
    pairs
        The indices of the two maps of each pair. Every two of `maps` must be among them, in either order.
    maps
        The indices of the maps that are wanted, in the order of the result.
    """
    nfields = round(spectra.shape[1] ** 0.5)
    blocks = spectra.reshape(len(pairs), nfields, nfields, *spectra.shape[2:])

    def block(a: int, b: int) -> NDArray:
        if (a, b) in pairs:
            return blocks[pairs.index((a, b))]
        return blocks[pairs.index((b, a))].swapaxes(0, 1)

    def row_of_blocks(a: int) -> NDArray:
        return np.concatenate([block(a, b) for b in maps], axis=1)

    return np.concatenate([row_of_blocks(a) for a in maps])


def correlation_roots(matrices: NDArray) -> NDArray:
    """Return triangular roots R (n, n, ell), for which R Rᵀ is the correlation matrix of `matrices` (ell, n, n).

    Measured or smoothed spectra need not be a covariance, so negative eigenvalues are first raised to just above 0.
    """
    values, vectors = np.linalg.eigh(matrices)
    positive = vectors * np.maximum(values, 1e-10)[:, None] @ vectors.transpose(0, 2, 1)
    roots = np.linalg.cholesky(positive)
    return (roots / np.linalg.norm(roots, axis=2, keepdims=True)).transpose(1, 2, 0)
