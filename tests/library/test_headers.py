"""A FITS header that is given as `wcs` means to the library what it means to the workflow."""

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS

import cmbmaster
from cmbmaster import Field, InputError, InputWarning, Workspace
from support import result_of, spectrum_file, to_cl, toy_spectra

pytestmark = pytest.mark.filterwarnings("ignore::cmbmaster.InputWarning")

LMAX, EDGES, SHAPE = 24, [4, 12, 20], (36, 72)
GRID = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -5.0, "CDELT2": 5.0, "CRPIX1": 36.5, "CRPIX2": 18.5}
STOKES = {"CTYPE3": "STOKES", "CRPIX3": 1.0, "CRVAL3": 1.0, "CDELT3": 1.0}
MASK = np.sin(np.linspace(0, np.pi, SHAPE[0]))[:, None] ** 2 * np.ones(SHAPE)
SKY, DUST = np.random.default_rng(0).normal(0, 50, (2, 3, *SHAPE))
IAU = np.array([1, 1, -1])[:, None, None]


def header(**keywords):
    return fits.Header(GRID | {"CRVAL1": 0.0, "CRVAL2": 0.0} | keywords)


def bands(sky=SKY, wcs=None, **options):
    return Workspace(Field(sky, MASK, wcs=wcs or header(), **options), lmax=LMAX).bandpowers(EDGES, covariance=None).Dl


@pytest.mark.parametrize(
    ("cube", "keywords"),
    [
        (SKY * IAU / 1e6, {"POLCCONV": "IAU", "BUNIT": "K"}),
        (SKY / 1e3, {**STOKES, "POLCCONV": "COSMO", "BUNIT": "mK_CMB"}),
        (SKY * IAU, {**STOKES, "BUNIT": "uK"}),
        ((SKY * IAU)[::-1], {**STOKES, "CRVAL3": 3.0, "CDELT3": -1.0, "POL_CONV": "IAU", "BUNIT": "uK"}),
    ],
)
def test_a_file_gives_the_same_bandpowers_by_every_way_in(cube, keywords, tmp_path):
    fits.writeto(tmp_path / "map.fits", cube, header(**keywords))
    fits.writeto(tmp_path / "mask.fits", MASK, header())
    config = {
        "name": "run",
        "sky": {"lmax": LMAX, "fields": "TQU", "spectrum": spectrum_file(tmp_path / "theory.txt")},
        "data": {"maps": {"map": {"file": "map.fits"}}},
        "windows": {"w": {"file": "mask.fits"}},
        "binnings": {"b": {"edges": EDGES}},
        "monte_carlo": {"signal_noise": 0, "fiducial": "theory"},
    }
    data, stated = fits.getdata(tmp_path / "map.fits", header=True)
    workspace = Workspace(Field(data, MASK, wcs=stated), lmax=LMAX)
    for result in (
        result_of(config, tmp_path),
        cmbmaster.estimate(data, MASK, EDGES, lmax=LMAX, wcs=stated),
        workspace.bandpowers(EDGES, covariance=None),
        workspace.bandpowers(EDGES, covariance=None, maps=data),
    ):
        np.testing.assert_allclose(result.Dl, bands(), rtol=1e-6)


def test_templates_follow_the_headers_convention_and_a_quantity_keeps_its_own_unit():
    stated = header(POLCCONV="IAU", BUNIT="K")
    found = bands((SKY + 9 * DUST) * IAU / 1e3 * units.mK, stated, templates=[DUST[1:] * IAU[1:], DUST[0]])
    np.testing.assert_allclose(found, bands(templates=[DUST]), rtol=1e-6)


def test_processing_is_given_maps_like_the_users_own():
    def turned(tqu, sign):
        polarisation = (tqu[1] + 1j * tqu[2]) * np.exp(sign * 0.3j)
        return np.array([tqu[0], polarisation.real, polarisation.imag])

    sizes = []

    def as_in_file(tqu):
        sizes.append(np.abs(tqu).max())
        return turned(tqu, -1)

    results = []
    for sky, wcs, processing in (
        (SKY, header(), lambda tqu: turned(tqu, 1)),
        (SKY * IAU / 1e6, header(POLCCONV="IAU", BUNIT="K"), as_in_file),
    ):
        field = Field(sky, MASK, wcs=wcs, processing=processing)
        workspace = Workspace(field, lmax=LMAX, theory=to_cl(toy_spectra(bb=5)), simulations=4)
        results.append(workspace.bandpowers(EDGES))
    assert max(sizes) < 0.01
    assert np.abs((results[0].Dl - results[1].Dl) / results[0].error).max() < 0.01


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"BUNIT": "MJy/sr"}, "not a thermodynamic temperature"),
        ({"BUNIT": "K2"}, "not a unit of temperature"),
        ({"BUNIT": "K", "TEMPTYPE": "RJ"}, "not a thermodynamic temperature"),
        ({"POLCCONV": "LEFT"}, "COSMO or IAU"),
        ({"WEIGHTED": True}, "times its weights"),
    ],
)
def test_a_header_that_the_workflow_refuses_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        Field(SKY, MASK, wcs=header(**keywords))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Field(SKY, MASK, wcs=header(**STOKES)), "taken as IAU"),
        (lambda: Field(SKY, MASK, wcs=WCS(header(**STOKES, POLCCONV="IAU"))), "does not keep the sign of U"),
        (lambda: Field(SKY, MASK, wcs=header(**STOKES | {"CRVAL3": 2.0}, POLCCONV="IAU")), "hold Q, U, another"),
        (lambda: Field(SKY, MASK, wcs=header(BMAJ=0.5), fwhm_arcmin=10), "BMAJ = 0.5"),
        (lambda: Field(SKY, MASK, wcs=header(EQUINOX=1950.0)), "J2000"),
        (lambda: bands(SKY, header(BUNIT="K")), "Check the units"),
    ],
)
def test_what_the_workflow_doubts_in_a_header_is_doubted(make, message):
    with pytest.warns(InputWarning, match=message):
        make()


def test_a_header_that_agrees_draws_no_word(recwarn):
    Field(SKY, MASK, wcs=header(**STOKES, POLCCONV="IAU", BUNIT="uK", BMAJ=0.5), fwhm_arcmin=30)
    assert not [each for each in recwarn if each.category is InputWarning]


def test_maps_in_different_frames_are_refused():
    galactic = header(CTYPE1="GLON-CAR", CTYPE2="GLAT-CAR")
    with pytest.raises(InputError, match="map2 is galactic, and map1 is equatorial"):
        Workspace([Field(SKY, MASK, wcs=header()), Field(DUST, MASK, wcs=galactic)])
    template = DUST.view(type("WithWcs", (np.ndarray,), {"wcs": WCS(galactic)}))
    with pytest.raises(InputError, match="template 0 is galactic and the map is equatorial"):
        Field(SKY, MASK, wcs=header(), templates=[template])
