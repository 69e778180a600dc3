import healpy as hp
import numpy as np
import pytest
from ducc0.sht import adjoint_synthesis_general, synthesis_general
from scipy.spatial.transform import Rotation

from cmbmaster.errors import InputError
from cmbmaster.sky.beams import elliptical_beam_alm, gaussian_beam, round_beam_alm
from cmbmaster.sky.convolution import ConvolvedSky, displace

LMAX = 128
FWHM_ARCMIN = 120.0
SIGMA = np.radians(FWHM_ARCMIN / 60) / np.sqrt(8 * np.log(2))
LON = np.array([85.0, 85.0, 85.0, 0.0, 359.9, -40.0, 200.0, 10.0])
LAT = np.array([-45.0, -45.0, -45.0, 0.0, 30.0, 70.0, 89.5, -90.0])
PSI = np.array([0.0, 30.0, 90.0, -70.0, 135.0, 250.0, 20.0, 400.0])


@pytest.fixture(scope="module")
def alm():
    rng = np.random.default_rng(1)
    ell, m = hp.Alm.getlm(LMAX)
    alm = rng.normal(size=(3, len(ell))) + 1j * rng.normal(size=(3, len(ell))) * (m > 0)
    alm[1:, ell < 2] = 0
    return alm


def evaluate(alm, theta, phi):
    common = {"lmax": LMAX, "loc": np.column_stack([theta, phi % (2 * np.pi)]), "epsilon": 1e-10}
    return np.vstack(
        [synthesis_general(alm=alm[:1], spin=0, **common), synthesis_general(alm=alm[1:], spin=2, **common)]
    )


def basis(theta, phi):
    """The outward, south and east unit vectors."""
    return (
        np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]),
        np.array([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)]),
        np.array([-np.sin(phi), np.cos(phi), 0 * phi]),
    )


def beam_grid():
    """Distance from the beam's centre, angle from its x axis, and solid angle."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    r, angle = np.meshgrid(4.5 * SIGMA * (nodes + 1), np.arange(64) * 2 * np.pi / 64)
    return r.ravel(), angle.ravel(), (weights * np.sin(r)).ravel()


def brute_force(alm, shape):
    """Sum the sky around each sample, with Q and U carried to the centre along great circles."""
    r, angle, area = beam_grid()
    weight = area * shape(r * np.cos(angle), r * np.sin(angle))
    result = []
    for lon, lat, psi in np.radians([LON, LAT, PSI]).T:
        centre, south, east = (v[:, None] for v in basis(np.pi / 2 - lat, lon))
        heading = south * np.cos(psi + angle) + east * np.sin(psi + angle)
        x, y, z = centre * np.cos(r) + heading * np.sin(r)
        arrival = heading * np.cos(r) - centre * np.sin(r)
        theta, phi = np.arccos(z), np.arctan2(y, x)
        _, south, east = basis(theta, phi)
        turn = psi + angle - np.arctan2((arrival * east).sum(0), (arrival * south).sum(0))
        t, q, u = evaluate(alm, theta, phi)
        p = weight @ ((q + 1j * u) * np.exp(2j * turn))
        result.append([weight @ t, p.real, p.imag])
    return np.array(result).T / weight.sum()


def assert_agree(got, expected, temperature_tolerance):
    """Polarisation is held to the stated 2σ², at the largest value."""
    error = np.abs(got - expected).max(axis=1) / np.abs(expected).max(axis=1)
    assert error[0] < temperature_tolerance
    assert error[1:].max() < 2 * SIGMA**2 * 1.5 + temperature_tolerance


def test_elliptical_beam_matches_a_real_space_sum(alm):
    def ellipse(x, y):
        z = (x + 1j * y) * np.exp(-1j * np.radians(25))
        return np.exp(-(z.real**2 / 1.5 + z.imag**2 * 1.5) / (2 * SIGMA**2))

    blm, mmax = elliptical_beam_alm(FWHM_ARCMIN, 1.5, 25, LMAX)
    got = ConvolvedSky(alm, blm, LMAX, mmax).sample(LON, LAT, PSI)
    assert_agree(got, brute_force(alm, ellipse), 1e-4)


def test_lopsided_beam_matches_a_real_space_sum(alm):
    def lopsided(x, y):
        z = (x + 1j * y) / SIGMA
        return np.exp(-(abs(z) ** 2) / 2) * (1 + ((0.3 + 0.2j) * z + (0.02 - 0.03j) * z**3).real)

    r, angle, area = beam_grid()
    weight = area * lopsided(r * np.cos(angle), r * np.sin(angle))
    blm = adjoint_synthesis_general(
        map=weight[None] / weight.sum(), spin=0, lmax=LMAX, mmax=3, loc=np.c_[r, angle], epsilon=1e-10
    )[0]
    got = ConvolvedSky(alm, blm, LMAX, 3).sample(LON, LAT, PSI)
    assert_agree(got, brute_force(alm, lopsided), 1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 5e-5), (np.complex128, 1e-7)])
def test_round_beam_is_the_usual_smoothing(alm, dtype, tolerance):
    rng = np.random.default_rng(2)
    lon, lat = np.r_[LON, rng.uniform(0, 360, 2000)], np.r_[LAT, rng.uniform(-90, 90, 2000)]
    bl = gaussian_beam(FWHM_ARCMIN, LMAX)
    expected = evaluate(alm * bl[[0, 1, 1]][:, hp.Alm.getlm(LMAX)[0]], np.radians(90 - lat), np.radians(lon))
    expected[1:] *= np.exp(-2 * SIGMA**2)
    blm, mmax = round_beam_alm(bl[0])
    got = ConvolvedSky(alm.astype(dtype), blm, LMAX, mmax).sample(lon, lat, None)
    assert got.dtype == np.zeros(0, dtype).real.dtype
    assert np.all((got - expected).std(axis=1) < tolerance * expected.std(axis=1))


def test_single_precision_band_of_temperature_matches_the_whole(alm):
    blm, mmax = elliptical_beam_alm(FWHM_ARCMIN, 1.2, 0, LMAX)
    lon, lat, psi = np.linspace(0, 360, 500), np.linspace(-60, -30, 500), np.linspace(-900, 900, 500)
    whole = ConvolvedSky(alm[:1], blm, LMAX, mmax).sample(lon, lat, psi)
    band = ConvolvedSky(alm[:1].astype(np.complex64), blm, LMAX, mmax, lat_range_deg=(-60, -30))
    assert (band.sample(lon, lat, psi) - whole).std() < 5e-5 * whole.std()
    assert band.sample(lon[:0], lat[:0], psi[:0]).shape == (1, 0)
    with pytest.raises(InputError, match="outside latitudes -60"):
        band.sample(lon, lat + 1, psi)
    with pytest.raises(InputError, match="not finite"):
        band.sample(lon, lat, psi * np.nan)
    with pytest.raises(InputError, match="no psi_deg"):
        band.sample(lon, lat, None)


def test_beam_of_another_lmax_is_refused(alm):
    blm, mmax = elliptical_beam_alm(FWHM_ARCMIN, 1.2, 0, LMAX + 1)
    with pytest.raises(InputError, match="does not fit lmax 128"):
        ConvolvedSky(alm, blm, LMAX, mmax)


def test_displace_is_a_rigid_rotation():
    def frames(lon, lat, psi):
        return Rotation.from_euler("ZYZ", np.c_[lon, 90 - lat, psi], degrees=True)

    along, across = np.linspace(-90, 120, len(LON)), 40.0
    move = Rotation.from_rotvec(np.c_[-across + 0 * along, along, 0 * along] / 60, degrees=True)
    got = frames(*displace(LON, LAT, PSI, along, across))
    np.testing.assert_allclose(got.as_matrix(), (frames(LON, LAT, PSI) * move).as_matrix(), atol=1e-12)


def test_displace_follows_the_convention_of_psi():
    zero = np.zeros(1)
    np.testing.assert_allclose(displace(zero, zero, zero, 60, 0), [[0], [-1], [0]], atol=1e-12)
    np.testing.assert_allclose(displace(zero, zero, zero, 0, 60), [[1], [0], [0]], atol=1e-12)
