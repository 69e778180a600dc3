import numpy as np
import pytest

from cmbmaster.spectra.coupling import coupling_of
from cmbmaster.spectra.flat_sky import flat_sky_blocks
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, ellipse
from cmbmaster.sphere.healpix import Healpix


def test_blocks_match_the_integral_over_the_angle_between_wavevectors():
    lmax, sigma = 120, 0.05

    def spectrum(k):
        return np.exp(-((k * sigma) ** 2))

    k, phi = np.arange(lmax + 1) + 0.5, (np.arange(100) + 0.5) * np.pi / 100
    k1, k2 = k[:, None, None], k[:, None]
    w = spectrum(np.sqrt(k1**2 + k2**2 - 2 * k1 * k2 * np.cos(phi))) * k2 / (2 * np.pi)
    factors = 1, np.cos(2 * phi), np.cos(2 * phi) ** 2, np.sin(2 * phi) ** 2
    expected = np.array([(w * factor).mean(axis=-1) for factor in factors])
    blocks = flat_sky_blocks(spectrum(np.arange(2 * lmax + 1) + 0.5), lmax, kinds=range(4))
    # The sphere's and the plane's correlation functions differ at order sigma².
    np.testing.assert_allclose(blocks[:, 2:, 2:], expected[:, 2:, 2:], atol=sigma**2 * expected.max())


@pytest.mark.parametrize(("nside", "lmax"), [(128, 325), pytest.param(512, 1275, marks=pytest.mark.slow)])
@pytest.mark.parametrize("apodisation", ["tophat", "cosine"])
def test_flat_and_spherical_kernels_agree_on_the_papers_window(nside, lmax, apodisation):
    field = WindowedField(
        Window.from_map(ellipse(Healpix(nside), 85, -45, 20, 12, 0, apodisation)), lmax, polarised=True
    )
    bins = (lmax - 25) // 50
    flat, sphere = (
        coupling_of(field, field, flat_sky=flat_sky).blocks[:, 25:-1, 25:-1].reshape(4, bins, 50, bins, 50).sum((2, 4))
        for flat_sky in (True, False)
    )
    # Curvature enters as (spin / ell)², which is 2e-3 in the middle of the first bin.
    assert np.all(np.abs(flat - sphere).max(axis=(1, 2)) < 2e-3 * sphere.max(axis=(1, 2)))


def test_temperature_alone_is_the_first_block():
    window_cl = np.exp(-np.arange(41) / 3)
    both = flat_sky_blocks(window_cl, 20, kinds=range(4))
    np.testing.assert_array_equal(flat_sky_blocks(window_cl, 20, kinds=[0]), both[:1])
