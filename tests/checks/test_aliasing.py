"""An lmax above 2·nside is judged by what aliasing would add, which depends on the beam and the noise."""

import healpy
import numpy as np
import pytest

import cmbmaster
from cmbmaster.checks.aliasing import aliased
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.store.stores import Store
from support import run_here, tiny_config

NSIDE, FINE = 32, 256


def degraded(alm):
    return healpy.ud_grade(healpy.alm2map(alm, FINE), NSIDE)


def sky(fwhm_arcmin, seed=0):
    """Flat in Dl to ell 8·NSIDE, through a beam: its spectrum without the beam, and its alm."""
    ell = np.arange(8 * NSIDE + 1)
    cl = 6000 * (ell > 1) / np.maximum(ell * (ell + 1), 1)
    white = np.random.default_rng(seed).normal(size=(healpy.Alm.getsize(ell[-1]), 2)) @ [1, 1j] / np.sqrt(2)
    return cl, healpy.almxfl(white, np.sqrt(cl) * healpy.gauss_beam(np.radians(fwhm_arcmin / 60), ell[-1]))


@pytest.mark.parametrize("fwhm_arcmin", [0, 110, 160])
@pytest.mark.parametrize("lmax", [64, 80, 95])
def test_the_estimate_is_what_the_fine_scales_of_a_degraded_map_add(fwhm_arcmin, lmax):
    cl, alm = sky(fwhm_arcmin)
    fine = degraded(healpy.almxfl(alm, 1.0 * (np.arange(len(cl)) > lmax)))
    beam = healpy.gauss_beam(np.radians(fwhm_arcmin / 60), lmax)[-1] * Healpix(NSIDE).pixel_window(lmax)[0, -1]
    last = slice(lmax - 12, None)  # 2,000 modes, so the sky's own scatter is 3%
    ratio = (cl[lmax] * beam**2 * aliased(NSIDE, lmax, beam))[last].sum() / healpy.anafast(fine, lmax=lmax, iter=0)[
        last
    ].sum()
    assert 0.5 < ratio < 2  # the beams here change the effect a hundredfold


@pytest.mark.parametrize(("fwhm_arcmin", "warned"), [(30, True), (260, False)])
def test_the_library_warns_where_a_band_is_moved(fwhm_arcmin, warned, recwarn):
    cl, alm = sky(fwhm_arcmin)
    whole, limited = (
        cmbmaster.estimate(degraded(each), np.ones(12 * NSIDE**2), [2, 40, 56, 72], lmax=80, fwhm_arcmin=fwhm_arcmin)
        for each in (alm, healpy.almxfl(alm, 1.0 * (np.arange(len(cl)) <= 80)))
    )
    assert any("above 2*nside = 64" in str(each.message) for each in recwarn) == warned
    assert (np.abs(whole.Dl - limited.Dl) > 0.5 * whole.error_analytic).any() == warned


@pytest.mark.parametrize(("fwhm_arcmin", "net", "passes"), [(10, 1, False), (120, 1, True), (10, 3000, True)])
def test_a_mock_is_judged_by_its_beam_and_its_noise(fwhm_arcmin, net, passes, tmp_path):
    detector = {"beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": {"net_uk_sqrt_s": net}}
    config = tiny_config(tmp_path, sky={"lmax": 185}, detectors={"A": detector})
    config["binnings"] = {"b": {"edges": [20, 80, 130, 180]}}
    _, warnings = run_here(config, tmp_path, until=("validate",))
    (check,) = Store(tmp_path / "results/tiny/setup/validated.zarr").attrs["checks"]
    assert (check["name"], check["passed"]) == ("Aliasing", passes)
    assert any("above 2*nside = 128" in each for each in warnings) != passes


@pytest.mark.parametrize(("lmax", "verdict"), [(64, None), (80, False)])
def test_a_degraded_map_is_noted_up_to_twice_nside_and_fails_above(lmax, verdict, tmp_path):
    healpy.write_map(tmp_path / "m.fits", degraded(sky(0)[1]), column_units="uK")
    np.savetxt(tmp_path / "theory.txt", np.column_stack([np.arange(101), sky(0)[0][:101]]), header="ell TT")
    config = {
        "sky": {"nside": NSIDE, "lmax": lmax, "spectrum": {"file": "theory.txt", "quantity": "Cl", "units": "uK2"}},
        "data": {"maps": {"m": {"file": "m.fits"}}},
        "binnings": {"b": {"edges": [2, 40, 64]}},
    }
    run_here(config, tmp_path, until=("validate",))
    checks = Store(tmp_path / "results/run/setup/validated.zarr").attrs["checks"]
    assert [check["passed"] for check in checks if check["name"] == "Aliasing"] == [verdict]
