import healpy as hp
import numpy as np
import pytest
from scipy.special import ive

from cmbmaster.errors import InputError
from cmbmaster.sky.beams import elliptical_beam_alm, gaussian_beam, round_beam_alm, round_part


def sigma(fwhm_arcmin):
    return np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))


@pytest.mark.parametrize("fwhm_arcmin", [0, 10, 180])
def test_gaussian_beam_matches_healpy(fwhm_arcmin):
    expected = hp.gauss_beam(np.radians(fwhm_arcmin / 60), 300, pol=True).T[:2]
    np.testing.assert_allclose(gaussian_beam(fwhm_arcmin, 300), expected, rtol=1e-12)


def test_round_beam_goes_to_alm_and_back():
    bl = gaussian_beam(30, 100)[0]
    blm, mmax = round_beam_alm(bl)
    assert mmax == 0
    assert blm[0] == pytest.approx(1 / np.sqrt(4 * np.pi))
    np.testing.assert_allclose(round_part(blm, 100), bl)


@pytest.mark.parametrize(("ellipticity", "lmax"), [(1.05, 500), (1.3, 3000), (3.0, 3000)])
def test_narrow_beam_matches_the_flat_sky_closed_form(ellipticity, lmax):
    blm, mmax = elliptical_beam_alm(5, ellipticity, 20, lmax)
    ell, m = np.arange(lmax + 1), np.arange(0, mmax + 41, 2)[:, None]
    k2 = ell * (ell + 1) * sigma(5) ** 2
    flat = ive(m / 2, k2 * (ellipticity - 1 / ellipticity) / 4) * np.exp(-k2 / ellipticity / 2)
    got = np.zeros((mmax + 1, lmax + 1), complex)
    got[ell >= np.arange(mmax + 1)[:, None]] = blm
    kept = mmax // 2 + 1
    expected = flat[:kept] * np.exp(-1j * m[:kept] * np.radians(20))
    np.testing.assert_allclose(got[::2] / np.sqrt((2 * ell + 1) / (4 * np.pi)), expected, atol=3e-6)
    assert not got[1::2].any()
    assert 2 * flat[kept:].sum(axis=0).max() < 1e-4 < 2 * flat[kept - 1 :].sum(axis=0).max()


def test_wide_beam_has_its_shape_on_the_sphere():
    lmax, nside = 383, 64
    blm, mmax = elliptical_beam_alm(180, 1.4, -35, lmax)
    theta, phi = hp.pix2ang(nside, np.arange(12 * nside**2))
    z = theta * np.exp(1j * (phi + np.radians(35))) / sigma(180)
    expected = np.exp(-(z.real**2 / 1.4 + z.imag**2 * 1.4) / 2)
    got = hp.alm2map(blm, nside, lmax=lmax, mmax=mmax)
    peak = np.sum(round_part(blm, lmax) * (2 * np.arange(lmax + 1) + 1)) / (4 * np.pi)
    assert blm[0] == pytest.approx(1 / np.sqrt(4 * np.pi))
    np.testing.assert_allclose(got / peak, expected, atol=1e-4)


@pytest.mark.parametrize(("fwhm_arcmin", "ellipticity"), [(10, 1), (0, 1.5), (10, 1 + 1e-9)])
def test_round_limits_have_one_moment(fwhm_arcmin, ellipticity):
    blm, mmax = elliptical_beam_alm(fwhm_arcmin, ellipticity, 10, 1000)
    assert mmax == 0
    np.testing.assert_allclose(round_part(blm, 1000), gaussian_beam(fwhm_arcmin, 1000)[0], atol=1e-6)


def test_ellipticity_below_one_is_refused():
    with pytest.raises(InputError, match="major FWHM over its minor"):
        elliptical_beam_alm(10, 0.1, 0, 100)
