"""Least-squares removal of templates, from time-ordered data and from maps."""

import numpy as np
from numpy.typing import NDArray

RCOND = 1e-10  # a combination of templates with less weight than this, against the best, is not fitted


class Templates:
    """Fits `basis` (n, k) with `weights` (n,), and subtracts the fit. Each label in `blocks` (n,) is fitted apart."""

    def __init__(self, blocks: NDArray, basis: NDArray, weights: NDArray) -> None:
        from scipy import sparse

        length, size = basis.shape
        blocks = np.unique(blocks, return_inverse=True)[1]
        count = int(blocks.max()) + 1
        columns = (blocks[:, None] * size + np.arange(size)).ravel()
        layout = (columns, np.arange(length + 1) * size)
        weighted = basis * weights[:, None]
        self._basis = sparse.csr_array((basis.ravel(), *layout), shape=(length, count * size))
        self._weighted = sparse.csr_array((weighted.ravel(), *layout), shape=self._basis.shape).T
        gram = (self._weighted @ basis).reshape(count, size, size)
        self._inverse = np.linalg.pinv(gram, rcond=RCOND, hermitian=True)

    @property
    def nbytes(self) -> int:
        return 4 * self._basis.data.nbytes + self._inverse.nbytes

    def __call__(self, values: NDArray) -> NDArray:
        """`values` (n, lanes) less the fit."""
        lanes = values.shape[1]
        projections = (self._weighted @ values).reshape(len(self._inverse), -1, lanes)
        fit = self._basis @ (self._inverse @ projections).reshape(-1, lanes)
        return (values - fit).astype(values.dtype, copy=False)
