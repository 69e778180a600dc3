import numpy as np
import pytest

from cmbmaster.spectra.batched import LegendreTable
from cmbmaster.spectra.windows import ellipse
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.ring_sums import CentredRings, OwnRings, centre_and_radius
from cmbmaster.sphere.transforms import Patch


def power_by_pairs(patch, values, lmax):
    """The sum over m of the squared pixel sums, by the addition theorem."""
    vectors = patch.pixelisation.centres(patch.pixels)
    products = np.outer(values, values).ravel()
    legendre = np.polynomial.legendre.legvander((vectors @ vectors.T).ravel(), lmax)
    return products @ legendre * (2 * np.arange(lmax + 1) + 1) / (4 * np.pi)


@pytest.mark.parametrize("kind", ["own", "centred"])
@pytest.mark.parametrize("shape", [(85, -45, 20, 12), (0, 0, 6, 4), (40, 89, 15, 15), (200, 30, 50, 8)])
def test_either_kind_of_ring_gives_the_sum_over_pairs_of_pixels(kind, shape):
    lmax = 70
    patch = Patch(Healpix(24), np.flatnonzero(ellipse(Healpix(24), *shape)))
    values = np.random.default_rng(3).normal(size=(2, len(patch.pixels))).astype(np.float32)
    rings = OwnRings(patch, lmax) if kind == "own" else CentredRings(patch, lmax, *centre_and_radius(patch))

    modes = np.empty((lmax + 1, len(rings.theta), 4), np.float32)
    rings.write(values, modes)
    power = np.zeros((lmax + 1, 4))
    for block in LegendreTable(rings.theta, np.arange(lmax + 1)).blocks:
        power[block.degrees] += np.sum((block.values @ modes[block.orders, block.rings].astype(float)) ** 2, axis=0)

    expected = power_by_pairs(patch, values[1].astype(float), lmax)
    np.testing.assert_allclose(power[:, 1] + power[:, 3], expected, rtol=1e-5, atol=1e-6 * expected[0] + 1e-6)
