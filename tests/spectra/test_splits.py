"""The spectra of maps in splits, and the noise that is measured from them."""

from itertools import combinations_with_replacement

import healpy
import numpy as np
import pytest

from cmbmaster.instrument.map_noise import SplitNoise
from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.realisations import unit_alm
from cmbmaster.spectra.components import joint_spectra
from cmbmaster.spectra.coupling import coupling_of
from cmbmaster.spectra.measured_noise import smooth_spectra, stationary_noise
from cmbmaster.spectra.splits import Splits, cross_factors, mean_and_differences, split_spectra
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, ellipse
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.transforms import Patch, alm_degrees, cross_spectra
from support import assert_consistent, threshold


def unit(shape, lmax, first=0):
    alm = [unit_alm(Seed(1, "test", first + i).key(), lmax) for i in range(int(np.prod(shape)))]
    return np.reshape(alm, (*shape, -1)).astype(complex)


def plain(a, b):
    return np.array([healpy.alm2cl(x, y) for x in a for y in b])


def test_the_spectra_are_means_over_the_products_that_share_no_noise():
    lmax, splits = 12, Splits((3, 3, 3, 1), (0, 0, 2, None))
    alms = [unit((n, 3), lmax, 20 * index) for index, n in enumerate(splits.counts)]
    pairs = list(combinations_with_replacement(range(4), 2))
    found = split_spectra([mean_and_differences(each) for each in alms], pairs, splits, lmax)
    for pair, (a, b) in enumerate(pairs):
        products = {(i, j): plain(x, y) for i, x in enumerate(alms[a]) for j, y in enumerate(alms[b])}
        shared = (a, b) in ((0, 0), (0, 1), (1, 1), (2, 2))
        cross = np.mean([each for (i, j), each in products.items() if i != j or not shared], axis=0)
        noise = (np.mean([products[i, i] for i in range(3)], axis=0) - cross) / 3 if shared else 0 * cross
        np.testing.assert_allclose(found.cross[pair], cross, atol=1e-12)
        np.testing.assert_allclose(found.noise[pair], noise, atol=1e-12)
    assert splits.nulls[5] == (1, 2, 0)
    np.testing.assert_allclose(found.nulls[5], plain((alms[1][2] - alms[1][0]) / 2, alms[1][1]), atol=1e-12)


@pytest.mark.parametrize("variances", [(1, 5), (1, 1, 1, 9)])
def test_splits_of_unequal_depth_scatter_as_their_measured_shares_say(variances):
    """Each multipole is a trial. Equal shares would give variances that are 1.8 times too large."""
    lmax, n, variances = 600, len(variances), np.array(variances)
    splits, noise = Splits((n,), (0,)), variances.sum() / n**2
    held = mean_and_differences(unit((n, 1), lmax) * np.sqrt(variances)[:, None, None])
    found = split_spectra([held], [(0, 0)], splits, lmax)
    np.testing.assert_allclose(found.noise_fractions[0], variances / variances.sum(), atol=threshold(n) * 2 / lmax)
    modes = 2 * np.arange(lmax + 1) + 1
    pulls = found.cross[0, 0] / np.sqrt(
        2 * noise**2 * cross_factors(found.noise_fractions, [(0, 0)], splits)[0] / modes
    )
    assert abs(np.mean(pulls[2:] ** 2) - 1) < threshold(1) * np.sqrt(2 / lmax)
    assert_consistent(found.nulls[:, 0, 2:].mean(axis=1) / found.nulls[:, 0, 2:].std(axis=1) * np.sqrt(lmax))


def test_smoothing_keeps_the_level_of_steep_noise_and_lowers_its_scatter():
    lmax, draws = 150, 60
    truth = 1 + (np.maximum(np.arange(lmax + 1), 1) / 60) ** -3.5
    alms = unit((draws, 2), lmax) * np.sqrt(truth)[alm_degrees(lmax)]
    alms[:, 1] = 0.6 * alms[:, 0] + 0.8 * alms[:, 1]
    smooth, errors = zip(*(smooth_spectra(cross_spectra(each, each, lmax), 1.0) for each in alms), strict=True)
    at = [8, 20, 45, 90, 140]
    ratios, error = (np.array(smooth) / truth)[..., at], errors[0][at]
    expected = np.array([[1, 0.6], [0.6, 1]])[..., None]
    assert (np.abs(ratios.mean(axis=0) - expected) < 0.03 + threshold(15) * error / np.sqrt(draws)).all()
    np.testing.assert_allclose(ratios[:, 0, 0].std(axis=0), error, rtol=0.1 + threshold(5) / np.sqrt(2 * draws))
    assert (error < 0.4 * np.sqrt(2 / (2 * np.array(at) + 1))).all()
    assert np.linalg.eigvalsh(np.moveaxis(smooth, -1, 1)).min() > 0


def test_drawn_noise_has_the_pseudo_spectra_that_it_was_fitted_to():
    """Through a sharp window, which mixes the multipoles of the steep part, and its E and B."""
    grid, lmax, draws = Healpix(16), 32, 150
    window = Window.from_map(ellipse(grid, 0, 40, 60, 50))
    field, gain = WindowedField(window, lmax, polarised=True), window.fsky
    coupling, ell = coupling_of(field, field), np.maximum(np.arange(lmax + 1), 2)
    red = np.diag([8.0, 3.0, 0.5]).reshape(9, 1) * (ell / 10) ** -2.5 * (np.arange(lmax + 1) > 1)
    red, white = coupling.apply(red).reshape(3, 3, -1), gain * np.diag([1.0, 2.0, 2.0])[..., None]
    wanted = np.einsum("ab,xyl->axbyl", [[1, 0.8], [0.8, 1]], red) + np.einsum("ab,xyl->axbyl", np.eye(2), white)
    wanted = wanted.reshape(6, 6, -1)
    model = stationary_noise(wanted, np.zeros(lmax + 1), np.full((6, 6), gain), [coupling] * 2)
    shapes, shares = [np.ones((3, len(window.pixels)))] * 2, np.array([[0.3, 0.7]] * 2)
    noise, pairs, found = SplitNoise(*model, shapes, shares, Patch(grid, window.pixels)), [(0, 0), (0, 1), (1, 1)], []
    for draw in range(draws):
        alms = [field.transform(each) for each in noise.draw(Seed(1, "test", draw), "a")]
        found.append(split_spectra(alms, pairs, Splits((2, 2), (0, 0)), lmax))
    np.testing.assert_allclose(np.mean([each.noise_fractions for each in found], axis=0), shares, atol=0.02)
    measured = np.array([joint_spectra(each.noise, pairs, [0, 1]) for each in found])
    scale = np.sqrt(np.einsum("iil,jjl->ijl", wanted, wanted))
    offsets = ((measured - wanted) / scale)[..., 3:].reshape(draws, 6, 6, 3, 10).mean(axis=-1)
    assert (np.abs(offsets.mean(axis=0)) < 0.02 + threshold(63) * offsets.std(axis=0) / np.sqrt(draws)).all()
