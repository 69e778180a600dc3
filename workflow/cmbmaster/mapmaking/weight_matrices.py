"""Each pixel's weight matrix Pᵀ W P, which says how well its T, Q and U are observed.

Matrices are (npix, ncomp, ncomp). With T alone they are 1 × 1, and need no linear algebra.
"""

import numpy as np
from numpy.typing import NDArray


def invert(matrices: NDArray) -> NDArray:
    """Invert weight matrices (npix, ncomp, ncomp) in the directions that they constrain, with 0 in the others."""
    if matrices.shape[-1] == 1:
        return np.divide(1, matrices, out=np.zeros_like(matrices), where=matrices > 0)
    return np.linalg.pinv(matrices, rcond=1e-6, hermitian=True)


def well_conditioned(matrices: NDArray, max_condition: float) -> NDArray:
    """Return (npix,): true where a matrix of (npix, ncomp, ncomp) has a condition number below `max_condition`."""
    if matrices.shape[-1] == 1:
        return matrices[:, 0, 0] > 0
    eigenvalues = np.linalg.eigvalsh(matrices)
    return eigenvalues[:, 0] * max_condition > eigenvalues[:, -1]


def multiply(matrices: NDArray, maps: NDArray) -> NDArray:
    """Return the product, pixel by pixel, of matrices (npix, ncomp, ncomp) and maps (npix, ncomp, batch)."""
    if matrices.shape[-1] == 1:
        return matrices * maps
    return matrices @ maps
