from functools import cache
from math import factorial, sqrt

import healpy as hp
import numpy as np
import pytest

from cmbmaster.spectra.coupling import Coupling, coupling_blocks, window_spectrum
from cmbmaster.spectra.windows import Window, ellipse

LMAX = 9
WINDOW_CL = np.random.default_rng(0).uniform(size=2 * LMAX + 1)


def papers_3j(l1, l2, l3):
    """`eq:express_wigner`."""
    total = l1 + l2 + l3
    if total % 2:
        return 0.0
    value = (-1) ** (total // 2) * factorial(total // 2) / sqrt(factorial(total + 1))
    for ell in (l1, l2, l3):
        value *= sqrt(factorial(total - 2 * ell)) / factorial(total // 2 - ell)
    return value


@cache
def racah_3j(l1, l2, l3, m1, m2):
    m3 = -m1 - m2
    if abs(m1) > l1 or abs(m2) > l2 or abs(m3) > l3:
        return 0.0

    def product(*numbers):
        return np.prod([float(factorial(n)) for n in numbers])

    total = 0.0
    for k in range(l1 + l2 + 1):
        below = k, l3 - l2 + k + m1, l3 - l1 + k - m2, l1 + l2 - l3 - k, l1 - k - m1, l2 - k + m2
        total += (-1) ** k / product(*below) if min(below) >= 0 else 0
    triangle = product(l1 + l2 - l3, l1 - l2 + l3, l2 + l3 - l1) / factorial(l1 + l2 + l3 + 1)
    norm = product(l1 + m1, l1 - m1, l2 + m2, l2 - m2, l3 + m3, l3 - m3)
    return (-1) ** (l1 - l2 - m3) * sqrt(triangle * norm) * total


def spin2_3j(l1, l2, l3):
    return racah_3j(l1, l2, l3, -2, 2)


def pure_3j(l1, l2, l3):
    """The spin-2 symbol with the two counter-terms of purification."""
    if min(l1, l2) < 2:
        return 0.0
    first = 2 * sqrt(l3 * (l3 + 1) / ((l1 - 1) * (l1 + 2)))
    second = sqrt((l3**2 - 1) * l3 * (l3 + 2) / ((l1**2 - 1) * l1 * (l1 + 2)))
    return spin2_3j(l1, l2, l3) + first * racah_3j(l1, l2, l3, -1, 2) + second * racah_3j(l1, l2, l3, 0, 2)


def brute_force(left, right, parity=0):
    matrix = np.zeros((LMAX + 1, LMAX + 1))
    for l1, l2 in np.ndindex(matrix.shape):
        for l3 in range(abs(l1 - l2) + parity, l1 + l2 + 1, 2):
            weight = (2 * l2 + 1) * (2 * l3 + 1) / (4 * np.pi) * WINDOW_CL[l3]
            matrix[l1, l2] += weight * left(l1, l2, l3) * right(l1, l2, l3)
    return matrix


@pytest.mark.parametrize(("polarised", "purify", "count"), [(False, False, 1), (True, False, 4), (True, True, 7)])
def test_blocks_match_sums_of_3j_symbols(polarised, purify, count):
    factors = [(papers_3j, papers_3j), (papers_3j, spin2_3j), (spin2_3j, spin2_3j), (spin2_3j, spin2_3j, 1)]
    factors += [(papers_3j, pure_3j), (spin2_3j, pure_3j), (pure_3j, pure_3j)]
    blocks = coupling_blocks(WINDOW_CL, LMAX, polarised=polarised, purify=purify)
    np.testing.assert_allclose(blocks, [brute_force(*f) for f in factors[:count]], rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("purify", [False, True])
def test_the_full_sky_couples_nothing(purify):
    coupling = Coupling(coupling_blocks(np.array([4 * np.pi]), LMAX, polarised=True, purify=purify))
    cl = np.random.default_rng(1).normal(size=(2, 9, LMAX + 1))
    cl[:, 1:, :2] = 0
    assert (coupling.nfields, coupling.lmax) == (3, LMAX)
    np.testing.assert_allclose(coupling.apply(cl), cl, atol=1e-13)


def test_white_noise_is_scaled_by_fsky_w2():
    window = Window.from_map(ellipse(32, 85, -45, 40, 30, apodisation="cosine") ** 2)
    coupling = Coupling(coupling_blocks(window_spectrum(window, 128), 64, polarised=False))
    assert coupling.terms() == [(0, 0, 1, 0)]
    np.testing.assert_allclose(coupling.apply(np.ones((1, 65)))[0, :20], window.fsky * window.moment(2), 1e-3)


def test_window_spectrum_is_the_pixel_sum_far_above_the_pixel_scale():
    window = Window.from_map(ellipse(4, 20, 50, 60, 40, apodisation="cosine"))
    vectors = np.array(hp.pix2vec(4, window.pixels))
    legendre = np.polynomial.legendre.legvander(vectors.T @ vectors, 24)
    pairs = np.einsum("p,q,pql->l", window.weights, window.weights, legendre)
    np.testing.assert_allclose(window_spectrum(window, 24), pairs * hp.nside2pixarea(4) ** 2 / (4 * np.pi))


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="1, 4 or 7"):
        Coupling(np.zeros((2, 5, 5)))
    with pytest.raises(ValueError, match="shape"):
        Coupling(np.zeros((4, 5, 5))).apply(np.zeros((6, 5)))
    with pytest.raises(ValueError, match="polarised"):
        coupling_blocks(WINDOW_CL, LMAX, polarised=False, purify=True)
