from functools import cache
from math import factorial, sqrt

import healpy as hp
import numpy as np
import pytest

from cmbmaster.spectra.coupling import Coupling, coupling_blocks, coupling_of, window_spectra
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, ellipse
from cmbmaster.sphere.healpix import Healpix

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


def brute_force(left, right, parity=0, window_cl=WINDOW_CL):
    matrix = np.zeros((LMAX + 1, LMAX + 1))
    for l1, l2 in np.ndindex(matrix.shape):
        for l3 in range(abs(l1 - l2) + parity, l1 + l2 + 1, 2):
            weight = (2 * l2 + 1) * (2 * l3 + 1) / (4 * np.pi) * window_cl[l3]
            matrix[l1, l2] += weight * left(l1, l2, l3) * right(l1, l2, l3)
    return matrix


@pytest.mark.parametrize("kinds", [[0], range(4), range(7), [1], [3], [4], [2, 3, 5], [6]])
def test_blocks_match_sums_of_3j_symbols(kinds):
    factors = [(papers_3j, papers_3j), (papers_3j, spin2_3j), (spin2_3j, spin2_3j), (spin2_3j, spin2_3j, 1)]
    factors += [(papers_3j, pure_3j), (spin2_3j, pure_3j), (pure_3j, pure_3j)]
    blocks = coupling_blocks(WINDOW_CL, LMAX, kinds)
    np.testing.assert_allclose(blocks, [brute_force(*factors[kind]) for kind in kinds], rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("purify", [False, True])
def test_the_full_sky_couples_nothing(purify):
    coupling = Coupling.of_one_window(coupling_blocks(np.array([4 * np.pi]), LMAX, range(7 if purify else 4)))
    cl = np.random.default_rng(1).normal(size=(2, 9, LMAX + 1))
    cl[:, 1:, :2] = 0
    assert (coupling.nfields, coupling.lmax) == (3, LMAX)
    np.testing.assert_allclose(coupling.apply(cl), cl, atol=1e-13)


def test_white_noise_is_scaled_by_fsky_w2():
    window = Window.from_map(ellipse(Healpix(32), 85, -45, 40, 30, apodisation="cosine") ** 2)
    coupling = coupling_of(*[WindowedField(window, 64)] * 2)
    assert coupling.terms == ((0, 0, 1, 0),)
    np.testing.assert_allclose(coupling.apply(np.ones((1, 65)))[0, :20], window.fsky * window.moment(2), 1e-3)


def test_window_spectrum_is_the_pixel_sum_far_above_the_pixel_scale():
    window = Window.from_map(ellipse(Healpix(4), 20, 50, 60, 40, apodisation="cosine"))
    vectors = np.array(hp.pix2vec(4, window.pixels))
    legendre = np.polynomial.legendre.legvander(vectors.T @ vectors, 24)
    pairs = np.einsum("p,q,pql->l", window.weights, window.weights, legendre)
    np.testing.assert_allclose(
        window_spectra([(window, window)], 24)[0], pairs * hp.nside2pixarea(4) ** 2 / (4 * np.pi)
    )


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="1, 4 or 7"):
        Coupling.of_one_window(np.zeros((2, 5, 5)))
    with pytest.raises(ValueError, match="shape"):
        Coupling.of_one_window(np.zeros((4, 5, 5))).apply(np.zeros((6, 5)))


def random_windows(count):
    rng = np.random.default_rng(2)
    return [Window.from_map(rng.uniform(size=768) * (rng.uniform(size=768) < 0.7)) for _ in range(count)]


def summed_over_3j(a, b):
    """The kernel [pseudo-spectrum, sky spectrum, ell, ell] of two fields, by one rule for all of it.

    Each of T, E and B takes its own component of the sky where l1 + l2 + l3 is even. Where that is odd, E takes B
    and B takes minus E.
    """

    def component(field, index):
        window = field.polarisation_window if index else field.window
        symbol = [papers_3j, spin2_3j, pure_3j if field.purify_b else spin2_3j][index]
        return hp.map2alm(window.to_map(), 2 * LMAX, iter=0), symbol

    kernel, turned = np.zeros((3, 3, 3, 3, LMAX + 1, LMAX + 1)), np.array([[0, 0, 0], [0, 0, 1], [0, -1, 0]])
    for x, y in np.ndindex(3, 3):
        (first, left), (second, right) = component(a, x), component(b, y)
        for parity, mixing in enumerate([np.eye(3), turned]):
            matrix = brute_force(left, right, parity, hp.alm2cl(first, second))
            kernel[x, y] += np.multiply.outer(np.outer(mixing[x], mixing[y]), matrix)
    return kernel.reshape(9, 9, LMAX + 1, LMAX + 1)


@pytest.mark.parametrize("pure", [(False, False), (True, False), (False, True), (True, True)], ids=str)
@pytest.mark.parametrize("which", [(0, 1, 2, 3), (0, 0, 1, 1), (0, 1, 1, 0), (0, 0, 0, 0)], ids=str)
def test_a_pair_of_fields_matches_sums_of_3j_symbols(which, pure):
    windows = random_windows(4)
    a, b = (
        WindowedField(windows[t], LMAX, polarised=True, polarisation_window=windows[p], purify_b=purify)
        for (t, p), purify in zip([which[:2], which[2:]], pure, strict=True)
    )
    columns = coupling_of(a, b).apply(np.eye(9 * (LMAX + 1)).reshape(9, LMAX + 1, 9, LMAX + 1))
    np.testing.assert_allclose(columns.transpose(2, 0, 3, 1), summed_over_3j(a, b), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("purify", "count"), [(False, 4), (True, 7)])
def test_equal_windows_share_their_blocks_in_the_order_of_the_stores(purify, count):
    a, b = (
        WindowedField(
            *random_windows(1), LMAX, polarised=True, polarisation_window=random_windows(1)[0], purify_b=purify
        )
        for _ in range(2)
    )
    coupling = coupling_of(a, b)
    np.testing.assert_array_equal(coupling.blocks, coupling_blocks(coupling.window_cl, LMAX, range(count)))
    assert coupling.terms == Coupling.of_one_window(coupling.blocks).terms


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda w: WindowedField(w, LMAX, purify_b=True), "polarised"),
        (lambda w: WindowedField(w, LMAX, polarisation_window=w), "polarised"),
        (lambda w: WindowedField(w, LMAX, polarised=True, polarisation_window=Window.from_map(np.ones(48))), "nside 2"),
        (lambda w: WindowedField(w, LMAX, beam=np.ones(LMAX + 1)), "beam of shape"),
        (lambda w: WindowedField(w, LMAX).alm, "no map"),
        (lambda w: coupling_of(WindowedField(w, LMAX), WindowedField(w, LMAX + 1)), "same lmax"),
        (
            lambda w: coupling_of(WindowedField(w, LMAX), WindowedField(w, LMAX, polarised=True)),
            "same number of components",
        ),
        (
            lambda w: coupling_of(WindowedField(w, LMAX), WindowedField(Window.from_map(np.ones(48)), LMAX)),
            "same pixels",
        ),
        (
            lambda w: coupling_of(*[WindowedField(w, LMAX, polarised=True, purify_b=True)] * 2, flat_sky=True),
            "purification",
        ),
    ],
)
def test_fields_that_make_no_sense_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build(*random_windows(1))
