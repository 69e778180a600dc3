import healpy as hp
import numpy as np
import pytest
from astropy.table import Table

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.beams import read_beam, read_beam_alm

LMAX = 300
SIGMA = np.radians(0.3)
ELL = np.arange(401)
BEAM = np.exp(-ELL * (ELL + 1) * SIGMA**2 / 2)
THETA = np.linspace(0, 7 * SIGMA, 71)
PROFILE = np.exp((np.cos(THETA) - 1) / SIGMA**2)


@pytest.fixture
def save(tmp_path):
    def save(columns, header=""):
        np.savetxt(tmp_path / "beam.txt", np.transpose(columns), header=header)
        return tmp_path / "beam.txt"

    return save


@pytest.mark.parametrize(
    ("columns", "header", "options"),
    [
        ([ELL, 7e-8 * BEAM], "", {}),
        ([ELL[1:], BEAM[1:]], "", {}),
        ([ELL[2:], 3 * BEAM[2:], ELL[2:]], "", {}),
        ([ELL, BEAM * (ELL >= 2)], "", {}),
        ([ELL[::10], BEAM[::10]], "", {}),
        ([BEAM], "", {"kind": "bl"}),
        ([ELL, BEAM**2], "", {"kind": "wl"}),
        ([ELL, BEAM**2], "l W_l", {}),
        ([BEAM, ELL], "b_ell ell", {}),
        ([ELL, BEAM**3, BEAM], "ell f090 f150", {"column": "f150"}),
        ([ELL, BEAM**3, BEAM], "", {"column": 2}),
    ],
)
def test_layouts(save, columns, header, options):
    np.testing.assert_allclose(read_beam(save(columns, header), lmax=LMAX, **options), BEAM[:301], rtol=1e-5)


def test_fits(tmp_path):
    hp.write_cl(tmp_path / "healpix.fits", [BEAM, BEAM**2, BEAM**2])
    Table({"ELL": ELL, "BEAM": BEAM}).write(tmp_path / "table.fits")
    Table({"NOMINAL": [BEAM]}).write(tmp_path / "row.fits")
    Table({"TT_2_TT": BEAM**2, "TT_2_EE": 0 * BEAM}).write(tmp_path / "window.fits")
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(read_beam(path, lmax=LMAX), BEAM[:301])


@pytest.mark.parametrize(
    ("columns", "header", "options"),
    [
        ([THETA, 5 * PROFILE], "", {"kind": "profile", "angle_units": "rad"}),
        ([np.degrees(THETA) * 60, PROFILE], "theta_arcmin beam", {}),
        ([np.degrees(THETA), 10 * np.log10(PROFILE)], "angle [deg]  gain [dB]", {}),
    ],
)
def test_profile_matches_the_closed_form(save, columns, header, options):
    from scipy.special import ive

    exact = ive(ELL[:301] + 0.5, SIGMA**-2) / ive(0.5, SIGMA**-2)
    np.testing.assert_allclose(read_beam(save(columns, header), lmax=LMAX, **options), exact, rtol=1e-5)


@pytest.mark.parametrize(
    ("columns", "header", "options", "message"),
    [
        ([ELL[:300], BEAM[:300]], "", {}, "stops at ell 299"),
        ([ELL[30:], BEAM[30:]], "", {}, "cannot be normalised"),
        ([ELL[::100], BEAM[::100]], "", {}, "too wide"),
        ([ELL[::10], (BEAM * (1 + 0.1 * np.sin(ELL / 7)))[::10]], "", {}, "too wide"),
        ([BEAM], "", {}, "`kind: bl`"),
        ([ELL, ELL, BEAM], "", {}, "`column`"),
        ([ELL, BEAM, BEAM], "ell f090 f150", {}, "`column`"),
        ([ELL, BEAM], "l b_l", {"kind": "wl"}, "`kind: wl`"),
        ([THETA, PROFILE], "", {}, "`kind: profile`"),
        ([THETA, PROFILE], "", {"kind": "profile"}, "Set `angle_units`"),
        ([THETA, PROFILE], "theta[rad] B", {"angle_units": "deg"}, "`angle_units: deg`"),
        ([THETA, PROFILE], "theta [0.5 rad] B", {}, "Multiply it by that factor"),
        ([THETA[:15], PROFILE[:15]], "theta[rad] B", {}, "ends at"),
        ([THETA, np.log10(PROFILE)], "theta[rad] B", {}, "decibels"),
    ],
)
def test_refusals(save, columns, header, options, message):
    with pytest.raises(InputError, match=message):
        read_beam(save(columns, header), lmax=LMAX, **options)


def test_a_profile_with_a_clipped_tail_warns(save):
    with pytest.warns(InputWarning, match="ends at"):
        read_beam(save([THETA[:32], PROFILE[:32]], "theta[rad] B"), lmax=LMAX)


def test_act(reference):
    path = reference / "spectra/act_pa5_f090_beam.txt"
    np.testing.assert_allclose(read_beam(path, lmax=3000), np.loadtxt(path)[:3001, 1] / 7.76332e-08)


def test_alm(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "blm.fits"
    alm = rng.normal(size=(hp.Alm.getsize(20, 4), 2)) @ [1, 1j]
    alm[0] = 2
    hp.write_alm(path, alm, mmax_in=4)
    found, mmax = read_beam_alm(path, lmax=10)
    assert mmax == 4
    np.testing.assert_allclose(found, hp.resize_alm(alm, 20, 4, 10, 4) / np.sqrt(16 * np.pi))
    with pytest.raises(InputError, match="at ell 21"):
        read_beam_alm(path, lmax=21)
