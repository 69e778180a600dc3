import healpy as hp
import numpy as np
import pytest

from cmbmaster.analysis.estimators import build_estimator
from cmbmaster.analysis.protocol import Fields, Maps
from cmbmaster.spectra.coupling import coupling_of
from cmbmaster.spectra.pseudo import pseudo_spectra
from cmbmaster.spectra.splits import Splits
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, ellipse
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.transforms import Patch, alm_degrees, alm_size, cross_spectra

NSIDE, LMAX = 32, 64
MIXING = np.array([[1.0, 0.0, 0.0], [0.6, 0.8, 0.0], [0.3, -0.4, 0.5]])


@pytest.fixture(scope="module")
def window():
    return Window.from_map(ellipse(Healpix(NSIDE), 85, -45, 50, 35, 20, "cosine") ** 2)


@pytest.mark.parametrize("purify", [False, True])
def test_mean_pseudo_spectra_of_two_correlated_maps_follow_the_coupling(window, purify):
    draws, rng = 600, np.random.default_rng(3)  # enough for the skewed lowest bin to average to a Gaussian
    white = rng.normal(size=(draws, 3, alm_size(LMAX), 2)) @ [1, 1j] / np.sqrt(2)
    white[..., : LMAX + 1] = np.sqrt(2) * white[..., : LMAX + 1].real
    amplitude = (np.arange(LMAX + 1) >= 2) / (np.arange(LMAX + 1) + 10)
    white *= amplitude[alm_degrees(LMAX)]
    patch, field = Patch(Healpix(NSIDE), window.pixels), WindowedField(window, LMAX, polarised=True, purify_b=purify)
    first, second = (field.transform(patch.synthesise(mix @ white, LMAX)) for mix in (MIXING, MIXING.T))
    spectra = np.array([cross_spectra(a, b, LMAX).reshape(9, -1) for a, b in zip(first, second, strict=True)])
    expected = coupling_of(field, field).apply(np.outer(MIXING @ MIXING, amplitude**2))
    residual = np.add.reduceat(spectra - expected, [2, 6, 12, 24, 44], axis=-1)
    sigmas = residual.mean(axis=0) / residual.std(axis=0, ddof=1) * np.sqrt(draws)
    assert np.abs(sigmas).max() < 4  # 45 numbers: a chance of 0.3%


# The plain kernel is exact for pixel sums. The pure one is as good as the fitted derivatives, here coarse.
@pytest.mark.parametrize(("purify", "tolerance"), [(False, 1e-12), (True, 5e-3)])
@pytest.mark.parametrize("ell", [4, 20])
def test_the_sum_over_every_mode_of_one_ell_is_a_column_of_the_coupling(window, purify, tolerance, ell):
    places = np.flatnonzero(alm_degrees(LMAX) == ell)
    modes = np.zeros((2 * ell + 1, 1, alm_size(LMAX)), complex)
    modes[np.arange(2 * ell + 1), 0, [*places, *places[1:]]] = np.r_[1, np.repeat([1, 1j], ell) / np.sqrt(2)]
    patch, field = Patch(Healpix(NSIDE), window.pixels), WindowedField(window, LMAX, polarised=True, purify_b=purify)
    left, right = np.array([[1.0], [0.7], [0.4]]), np.array([[0.5], [-0.3], [1.0]])
    first, second = (field.transform(patch.synthesise(mix * modes, LMAX)) for mix in (left, right))
    total = sum(cross_spectra(a, b, LMAX).reshape(9, -1) for a, b in zip(first, second, strict=True))
    expected = coupling_of(field, field).apply(np.outer(left @ right.T, np.arange(LMAX + 1) == ell))
    np.testing.assert_allclose(total, expected, rtol=0, atol=tolerance * expected.max())


@pytest.mark.parametrize("iterations", [0, 2])
def test_auto_spectra_are_the_spectra_of_the_alm(window, iterations):
    values = np.random.default_rng(4).normal(size=(9, 1, len(window.pixels))).astype(np.float32)
    field = WindowedField(window, LMAX, iterations=iterations)
    expected = [cross_spectra(alm, alm, LMAX)[0, 0] for alm in field.transform(values.astype(float))]
    np.testing.assert_allclose(field.with_map(values).temperature_spectra(), expected, rtol=1e-5)


def test_values_of_another_shape_are_refused(window):
    with pytest.raises(ValueError, match="pixels"):
        WindowedField(window, LMAX).transform(np.ones((1, 1, 1)))
    with pytest.raises(ValueError, match="shape"):
        WindowedField(window, LMAX).with_map(np.ones((1, 3, len(window.pixels))))


def unlike_fields(pure_a=False, pure_b=False):
    """Four windows that overlap in part."""
    shapes = [(85, -45, 50, 35), (95, -40, 45, 45), (70, -50, 40, 50), (80, -30, 55, 40)]
    ta, pa, tb, pb = (Window.from_map(ellipse(Healpix(NSIDE), *shape, 20, "cosine") ** 2) for shape in shapes)
    return [
        WindowedField(t, LMAX, polarised=True, polarisation_window=p, purify_b=pure)
        for t, p, pure in ((ta, pa, pure_a), (tb, pb, pure_b))
    ]


@pytest.mark.parametrize("pure", [(False, False), (True, False), (False, True), (True, True)], ids=str)
def test_the_sum_over_modes_through_unlike_windows_is_a_column_of_their_coupling(pure):
    ell, (a, b) = 6, unlike_fields(*pure)
    places = np.flatnonzero(alm_degrees(LMAX) == ell)
    modes = np.zeros((2 * ell + 1, 1, alm_size(LMAX)), complex)
    modes[np.arange(2 * ell + 1), 0, [*places, *places[1:]]] = np.r_[1, np.repeat([1, 1j], ell) / np.sqrt(2)]
    left, right = np.array([[1.0], [0.7], [0.4]]), np.array([[0.5], [-0.3], [1.0]])
    a, b = (
        field.with_map(Patch(Healpix(NSIDE), field.pixels).synthesise(mix * modes, LMAX))
        for field, mix in ((a, left), (b, right))
    )
    expected = coupling_of(a, b).apply(np.outer(left @ right.T, np.arange(LMAX + 1) == ell))
    tolerance = 5e-3 if any(pure) else 1e-12
    np.testing.assert_allclose(np.trace(pseudo_spectra(a, b)), expected, rtol=0, atol=tolerance * expected.max())


def test_a_batch_is_measured_through_each_maps_own_windows_and_filters(window):
    fields = [unlike_fields()[0], WindowedField(window, LMAX, polarised=True, filters=[lambda values: 2 * values])]
    pixels = np.arange(Healpix(NSIDE).npix)
    maps = np.random.default_rng(5).normal(size=(2, 1, 2, 3, len(pixels)))
    weights = [[each.to_map() for each in (f.window, f.polarisation_window, f.polarisation_window)] for f in fields]
    how = Fields.of(fields), [(0, 1)], Splits((1, 1), (None, None))
    measure = build_estimator(*how, pixels).measure
    filtered, plain = (measure(Maps.batch(maps, filtered=flag)).spectra[:, 0, 0] for flag in (True, False))
    for spectra, realisation in zip(plain, maps[:, 0] * weights, strict=True):
        first, second = (hp.map2alm(tqu, LMAX, iter=0) for tqu in realisation)
        np.testing.assert_allclose(spectra, [hp.alm2cl(x, y) for x in first for y in second], atol=1e-15)
    np.testing.assert_allclose(filtered, 2 * plain)
    with pytest.raises(ValueError, match="outside the maps"):
        build_estimator(*how, window.pixels).measure(Maps.batch(maps[..., window.pixels]))
