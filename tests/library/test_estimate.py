"""`cmbmaster.estimate` gives the right number, a warning or a clear error."""

import warnings

import healpy
import numpy as np
import pytest
from astropy import units

import cmbmaster
from cmbmaster import InputError, InputWarning
from cmbmaster.library.footprint import Footprint
from cmbmaster.mapmaking.map_filters import multipole_filter, projection_bias
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, ellipse
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.transforms import Patch, cross_spectra
from skies import BAND, EDGES, NPIX, PITTED, Z, flat_dl, sky
from support import assert_consistent

pytestmark = pytest.mark.filterwarnings("error::cmbmaster.InputWarning")
SKY = sky(np.random.default_rng(0))


def bands(values=SKY, mask=BAND, edges=EDGES, **options):
    return cmbmaster.estimate(values, mask, edges, pixel_window=False, **options)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return bands(*arguments, **options)


@pytest.fixture(scope="module")
def clean():
    return bands(fwhm_arcmin=60).Dl


@pytest.mark.parametrize(
    "changes",
    [
        {"mask": np.ma.array(np.ones(NPIX), mask=BAND == 0)},
        {"mask": np.where(BAND, 1, healpy.UNSEEN)},
        {"mask": np.where(BAND, 1, -1e-15)},
        {"mask": (BAND > 0).tolist()},
        {"values": SKY * units.uK},
        {"values": [SKY / 1000 * units.mK]},
        {"values": healpy.ma(np.where(BAND, SKY, healpy.UNSEEN))},
        {"values": SKY.astype(">f8")},
        {"fwhm_arcmin": 1 * units.deg},
        {"edges": np.array(EDGES, float), "lmax": np.int64(64)},
    ],
)
def test_other_forms_of_the_same_input_give_the_same_bandpowers(changes, clean):
    np.testing.assert_allclose(bands(**{"fwhm_arcmin": 60, **changes}).Dl, clean, rtol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"values": np.where(Z > 0.99, 0.03 * healpy.UNSEEN, SKY)}, "NaN or UNSEEN"),
        ({"values": np.ma.array(SKY, mask=Z > 0.99)}, "NaN or UNSEEN"),
        ({"values": SKY * units.Jy}, "Jy"),
        ({"values": SKY * 1j}, "real numbers"),
        ({"values": [SKY, SKY]}, "one or three rows"),
        ({"values": [SKY, SKY, SKY[::4]]}, "different lengths"),
        ({"mask": SKY}, "cannot be a map of weights"),
        ({"mask": BAND * units.K}, "without a unit"),
        ({"fwhm_arcmin": np.nan}, "fwhm_arcmin"),
        ({"fwhm_arcmin": 3 * units.s}, "arcmin"),
        ({"iterations": -1}, "iterations"),
        ({"lmax": 96}, r"3\*nside"),
        ({"lmax": 40}, "beyond lmax"),
        ({"edges": [2, 30, 20]}, "must increase"),
        ({"edges": []}, "edges"),
        ({"flat": "dl"}, "flat"),
        ({"remove": "quadrupole"}, "remove"),
    ],
)
def test_what_cannot_be_used_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        bands(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"values": SKY + 100, "mask": PITTED}, "remove='dipole'"),
        ({"values": SKY + 3000 * Z, "remove": "monopole"}, "remove='dipole'"),
        ({"values": SKY * (Z > -0.7)}, "Constant regions"),
        ({"values": np.random.default_rng(1).normal(size=NPIX), "mask": PITTED}, "beyond lmax"),
        ({"values": healpy.reorder(SKY, r2n=True)}, "NESTED"),
        ({"mask": healpy.reorder(BAND, r2n=True)}, "reorder(mask"),
        ({"fwhm_arcmin": np.radians(2)}, "in radians, give 120."),
        ({"lmax": 80, "edges": [2, 40, 80]}, "above 2*nside"),
        ({"lmax": 95, "iterations": 3}, "do not converge"),
    ],
)
def test_what_would_give_a_wrong_spectrum_is_warned_of(changes, message):
    with pytest.warns(InputWarning) as caught:
        bands(**changes)
    assert any(message in str(each.message) for each in caught)


def test_narrow_and_pitted_masks_are_not_taken_for_nested_ones():
    lon, lat = healpy.pix2ang(128, np.arange(12 * 128**2), lonlat=True)
    kept, thin = np.random.default_rng(0).random(len(lat)), np.abs(lat) < 1
    for mask in (thin, thin & (lon < 350), thin & (kept > 0.02), kept > 0.5, lat > 85, lon < 180):
        Footprint(mask, 1.0 * mask)


def test_a_map_that_is_only_quantised_is_not_taken_for_a_filled_one():
    np.testing.assert_allclose(bands(SKY.round()).Dl, bands().Dl, rtol=0.01)


def test_a_monopole_and_a_dipole_are_removed_whole():
    shifted, plain = (bands(each, PITTED, remove="dipole").Dl for each in (SKY + 500 + 3000 * Z, SKY))
    np.testing.assert_allclose(shifted, plain, rtol=1e-8)


def test_what_their_removal_takes_from_the_sky_is_the_sum_over_its_modes():
    lmax, window = 6, Window.from_map(ellipse(Healpix(4), 20, 30, 80, 60, apodisation="cosine"))
    patch, field = Patch(Healpix(4), window.pixels), WindowedField(window, lmax, polarised=True)
    root = np.array([[3.0, 0, 0], [1, 2, 0], [0.5, 0, 1]])[..., None] * np.sqrt(flat_dl(lmax))
    (ell, m), change = healpy.Alm.getlm(lmax), 0
    for unit, index, phase in np.ndindex(3, len(ell), 2):
        alm = np.zeros((1, 3, len(ell)), complex)
        alm[0, :, index] = root[:, unit, ell[index]] * (1j**phase / np.sqrt(2) if m[index] else 1 - phase)
        maps = patch.synthesise(alm, lmax)
        after, before = field.transform(np.concatenate([multipole_filter(window, dipole=True)(maps), maps]))
        change += cross_spectra(after, after, lmax) - cross_spectra(before, before, lmax)
    cl = np.einsum("iul,jul->ijl", root, root).reshape(9, -1)
    fits = [multipole_filter(window, dipole=True)]
    np.testing.assert_allclose(projection_bias(field, fits, field, fits, cl), change.reshape(9, -1), atol=1e-8)


def test_errors_hold_the_scatter_that_a_wide_beam_lets_leak_in():
    """The paper's formula alone gives a fifth of the last one. With leakage it is good to 30%."""
    rng, count = np.random.default_rng(2), 60
    runs = [quietly(sky(rng, fwhm_arcmin=300), PITTED, fwhm_arcmin=300, remove="dipole") for _ in range(count)]
    scatter = np.std([each.Dl for each in runs], axis=0, ddof=1)
    misfit = np.abs(np.log(np.mean([each.error_analytic for each in runs], axis=0) / scatter))
    assert_consistent(np.maximum(misfit - np.log(1.3), 0) * np.sqrt(2 * count))
    assert_consistent(np.mean([each.Dl - 1000 for each in runs], axis=0) / scatter * np.sqrt(count))


@pytest.mark.parametrize(("lmax", "tolerance"), [(47, 0.005), (64, 0.005), (80, 0.005), (95, 0.08)])
def test_iterations_give_the_bandpowers_of_the_pixel_sum(lmax, tolerance):
    values, edges = sky(np.random.default_rng(3), flat_dl(lmax)), np.linspace(2, lmax + 1, 6).round()
    iterated, summed = (quietly(values, PITTED, edges, lmax=lmax, iterations=each) for each in (3, 0))
    assert np.all(np.abs(iterated.Dl / summed.Dl - 1) < tolerance)


def test_iterations_give_namasters_benchmark(reference):
    """It has a constant subtracted, which is put back as white noise. That is not exact in the last bin."""
    values, mask = (healpy.read_map(reference / "namaster" / name) for name in ("mps.fits", "msk.fits"))
    ours = quietly(values, mask, range(2, 179, 16), lmax=191, flat="Cl", iterations=3)
    theirs = np.loadtxt(reference / "namaster/bm_nc_np_c00.txt")[:, 1] + 1.120082444431e-8 / np.mean(mask**2)
    ratio = ours.Dl * 2 * np.pi / (ours.ell_eff * (ours.ell_eff + 1)) / theirs
    np.testing.assert_allclose(ratio[:-1], 1, atol=2e-3)
