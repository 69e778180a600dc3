import numpy as np
import pytest

from cmbmaster.spectra.purification import is_apodised
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, apodise, ellipse, holes
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.transforms import Patch, alm_size, cross_spectra

NSIDE, LMAX = 64, 128


def patch(apodisation="tophat"):
    return ellipse(Healpix(NSIDE), 85, -45, 30, 20, 0, apodisation)


def e_only_maps(window):
    alm = np.zeros((6, 3, alm_size(LMAX)), complex)
    alm[:, 1] = np.random.default_rng(5).normal(size=(6, alm_size(LMAX), 2)) @ [1, 1j]
    alm[..., : LMAX + 1].imag = 0
    return Patch(Healpix(NSIDE), window.pixels).synthesise(alm, LMAX)


@pytest.mark.parametrize("full", [patch("cosine") ** 2, apodise(Healpix(NSIDE), patch(), 10)], ids=["cos²", "taper"])
def test_purification_removes_e_from_b_and_leaves_t_and_e_alone(full):
    window = Window.from_map(full)
    values = e_only_maps(window).astype(np.float32)
    plain, pure = (
        WindowedField(window, LMAX, polarised=True, purify_b=purify).transform(values) for purify in (False, True)
    )
    assert pure.dtype == np.complex64
    np.testing.assert_array_equal(pure[:, :2], plain[:, :2])
    before, after = (
        np.add.reduceat(np.trace(cross_spectra(alm[:, 2], alm[:, 2], LMAX)), [6, 20, 40, 80]) for alm in (plain, pure)
    )
    assert np.all(after < before / 300)


def test_smooth_edges_are_recognised():
    smooth = [
        np.ones(48),
        patch("cosine") ** 2,
        apodise(Healpix(NSIDE), patch(), 6),
        apodise(Healpix(NSIDE), patch("gaussian"), 6),
        holes(Healpix(NSIDE), 0, 0, 120, 480),
    ]
    assert [is_apodised(Window.from_map(full)) for full in smooth] == [True] * len(smooth)


def test_steps_slopes_and_unresolved_tapers_are_not():
    sharp = [
        patch(),
        patch("cosine"),
        patch("gaussian"),
        apodise(Healpix(NSIDE), patch(), 2),
        apodise(Healpix(NSIDE), patch(), 10) * holes(Healpix(NSIDE), 85, -45, 30),
        1 - holes(Healpix(NSIDE), 0, 0, 1),
    ]
    assert [is_apodised(Window.from_map(full)) for full in sharp] == [False] * len(sharp)
