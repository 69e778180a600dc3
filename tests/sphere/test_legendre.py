import ducc0
import numpy as np
import pytest

from cmbmaster.spectra.batched import LegendreTable, table_bytes
from cmbmaster.sphere.legendre import MAX_DEGREE


@pytest.mark.parametrize("ell", [0, 70, MAX_DEGREE])
def test_tables_match_ducc_and_drop_only_negligible_values(ell):
    theta, degrees = np.array([0.002, 0.2, np.arcsin(1 / np.e), 2.7]), np.array([ell])
    table = LegendreTable(theta, degrees)
    dense = np.zeros((ell + 1, 1, len(theta)))
    for block in table.blocks:
        dense[block.orders, block.degrees, block.rings] = block.values
    m = np.arange(ell + 1, dtype=np.uintp)
    alm = np.zeros((1, ell + 1), complex)
    alm[0, ell] = 1  # every m reads this one array
    expected = ducc0.sht.alm2leg(alm=alm, lmax=ell, theta=theta, mval=m, mstart=0 * m)[0].real * (-1.0) ** m
    np.testing.assert_allclose(dense[:, 0].T, expected, rtol=1e-7, atol=1e-9)
    assert table.nbytes == table_bytes(theta, degrees)
