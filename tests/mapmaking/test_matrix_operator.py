"""The observation matrix as an operator, against dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from cmbmaster.mapmaking.matrix.operator import ObservationMatrix

NPIX, NSKY = 150, 170


@pytest.mark.parametrize("fill", [0.02, 0.6])
@pytest.mark.parametrize("divided", [False, True])
def test_products_equal_dense_ones(fill, divided):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(3, NPIX, 3, NSKY)) * (rng.random((3, NPIX, 3, NSKY)) < fill)
    dense[0, :, 1:] = dense[1:, :, 0] = 0
    given = sparse.coo_matrix(dense.reshape(3 * NPIX, -1))
    matrix = ObservationMatrix.from_sparse(given, np.arange(NPIX), np.arange(NSKY), 3)
    if divided:
        inverse = rng.normal(size=(NPIX, 3, 3))
        inverse[:, 0, 1:] = 0
        matrix = matrix.divided(inverse)
        dense = np.einsum("pij,jpkq->ipkq", inverse, dense)

    skies, maps = rng.normal(size=(2, 4, 3, NSKY)), rng.normal(size=(3, NPIX))
    np.testing.assert_allclose(matrix(skies), np.einsum("ipkq,abkq->abip", dense, skies), atol=1e-11)
    np.testing.assert_allclose(matrix.transposed(maps), np.einsum("ipkq,ip->kq", dense, maps), atol=1e-11)
    np.testing.assert_allclose(matrix.to_sparse().toarray(), dense.reshape(3 * NPIX, -1), atol=1e-13)
    assert matrix(skies.astype(np.float32)).dtype == np.float32
    mixes = [[matrix.mixes(row, column) for column in range(3)] for row in range(3)]
    assert mixes == dense.any(axis=(1, 3)).tolist()
