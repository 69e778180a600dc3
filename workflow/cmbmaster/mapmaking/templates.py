"""Least-squares removal of templates, by sparse matrices. Maps use it, and samples have compiled forms of it."""

import numpy as np
from numpy.typing import NDArray

RCOND = 1e-10  # a combination of templates with less weight than this, against the best, is not fitted


class Templates:
    """Subtracts the weighted least-squares fit of k templates from n samples or pixels.

    Parameters
    ----------
    labels
        (n,): the values that have one label, such as a sweep or a stripe, have a fit of their own.
    basis
        (n, k): the templates.
    weights
        (n,): the weight of each value in the fit. The fit is subtracted also where that is 0.
    """

    def __init__(self, labels: NDArray, basis: NDArray, weights: NDArray) -> None:
        from scipy import sparse

        length, ntemplates = basis.shape
        _, labels = np.unique(labels, return_inverse=True)
        nfits = int(labels.max()) + 1

        # All fits as one sparse matrix, in which a value's row holds the templates in the k columns of its label.
        columns = (labels[:, None] * ntemplates + np.arange(ntemplates)).ravel()
        row_starts = np.arange(length + 1) * ntemplates
        shape = length, nfits * ntemplates
        weighted = basis * weights[:, None]
        self._basis = sparse.csr_array((basis.ravel(), columns, row_starts), shape=shape)
        self._weighted = sparse.csr_array((weighted.ravel(), columns, row_starts), shape=shape).T

        gram = (self._weighted @ basis).reshape(nfits, ntemplates, ntemplates)
        self._inverse = np.linalg.pinv(gram, rcond=RCOND, hermitian=True)

    @property
    def patterns(self) -> NDArray:
        """Every template of every label, (pattern, n)."""
        return np.asarray(self._basis.T.toarray())

    def __call__(self, values: NDArray) -> NDArray:
        """Return `values` (n, lanes) less the fit to each lane."""
        lanes = values.shape[1]
        projections = (self._weighted @ values).reshape(len(self._inverse), -1, lanes)
        amplitudes = (self._inverse @ projections).reshape(-1, lanes)
        return (values - self._basis @ amplitudes).astype(values.dtype, copy=False)
