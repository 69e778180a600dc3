"""How well each pixel is observed."""

import numpy as np
from numpy.typing import NDArray


def invert(matrices: NDArray) -> NDArray:
    """Invert (npix, ncomp, ncomp) weight matrices in the directions that they constrain."""
    if matrices.shape[-1] == 1:
        return np.divide(1, matrices, out=np.zeros_like(matrices), where=matrices > 0)
    return np.linalg.pinv(matrices, rcond=1e-6, hermitian=True)


def well_conditioned(matrices: NDArray, max_condition: float) -> NDArray:
    """Where (npix,) weight matrices (npix, ncomp, ncomp) have a condition number below `max_condition`."""
    if matrices.shape[-1] == 1:
        return matrices[:, 0, 0] > 0
    eigenvalues = np.linalg.eigvalsh(matrices)
    return eigenvalues[:, 0] * max_condition > eigenvalues[:, -1]


def multiply(matrices: NDArray, maps: NDArray) -> NDArray:
    """Apply matrices (npix, ncomp, ncomp) to maps (npix, ncomp, batch)."""
    return matrices * maps if matrices.shape[-1] == 1 else matrices @ maps
