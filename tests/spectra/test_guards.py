"""A band does not depend on whether the bins outside it are listed."""

import warnings

import healpy
import numpy as np
import pytest

import cmbmaster
from cmbmaster import Field, InputWarning, Workspace, upgrade
from cmbmaster.spectra.bins import MAX_CONDITION, Bins, condition
from cmbmaster.spectra.coupling import coupling_of
from cmbmaster.spectra.guards import guarded, may_be_divided
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, ellipse
from cmbmaster.sphere.healpix import Healpix
from skies import BAND, LMAX, NSIDE, Z, flat_dl, sky
from support import merged, request_for, run_here, spectrum_file

pytestmark = pytest.mark.filterwarnings("ignore::cmbmaster.InputWarning")

DUST = flat_dl() * (np.maximum(np.arange(LMAX + 1), 2) / 30) ** -0.5
THEORY = {"TT": DUST, "EE": DUST / 50, "BB": DUST / 100, "TE": 0 * DUST}
CAP = np.sin(np.pi / 2 * np.clip((Z - 0.2) / 0.6, 0, 1)) ** 4
SHORT, FULL = [30, 36, 42], [2, *range(6, 61, 6)]


@pytest.fixture(scope="module")
def tqu():
    rng = np.random.default_rng(0)
    alm = [healpy.map2alm(sky(rng, THEORY[name]), LMAX) for name in ("TT", "EE", "BB")]
    return healpy.alm2map(alm, NSIDE)


def assert_same_bands(short, full, error="error"):
    """The references are exact but for the last guard, which is three bins away or more."""
    shared = np.isin(full.ell_min, short.ell_min)
    sigma = getattr(full, error)[shared]
    np.testing.assert_allclose(getattr(short, error), sigma, rtol=0.02)
    np.testing.assert_allclose(short.Dl / sigma, full.Dl[shared] / sigma, atol=0.05)


@pytest.mark.parametrize("flat", ["Dl", "Cl"])
@pytest.mark.parametrize("purify_b", [False, True])
def test_in_a_workspace(tqu, flat, purify_b):
    workspace = Workspace(Field(tqu, CAP, purify_b=purify_b, pixel_window=False), theory=THEORY)
    assert_same_bands(workspace.bandpowers(SHORT, flat=flat), workspace.bandpowers(FULL, flat=flat))


@pytest.mark.parametrize("flat", ["Dl", "Cl"])
def test_in_estimate(tqu, flat):
    short, full = (
        cmbmaster.estimate(tqu[0], BAND, edges, lmax=LMAX, flat=flat, remove="dipole") for edges in (SHORT, FULL)
    )
    assert_same_bands(short, full, "error_analytic")


def kernel_of(radius_deg, lmax):
    window = Window.from_map(ellipse(Healpix(64), 0, 90, radius_deg, radius_deg, apodisation="cosine"))
    return coupling_of(*[WindowedField(window, lmax)] * 2).blocks[0]


@pytest.mark.parametrize("radius_deg", [8, 60])
def test_a_wide_first_band_of_flat_cl_is_near_the_sky(radius_deg):
    """For a flat Dl, which one guard of flat Cl gets far wrong, and for a flat Cl."""
    kernel, bins = kernel_of(radius_deg, 128), Bins.covering([40, 80, 120], 128, "Cl")

    def over_the_sky(bins, cl):
        first = np.argmax(bins.reported)
        return np.linalg.solve(bins.P @ kernel @ bins.Q, bins.P @ kernel @ cl)[first] / (bins.P @ cl)[first]

    divided = guarded(bins, [kernel])
    assert over_the_sky(bins, flat_dl(128)) < 0.7
    assert over_the_sky(divided, flat_dl(128)) == pytest.approx(1, abs=0.2)
    assert over_the_sky(divided, 1.0 * (np.arange(129) > 1)) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("flat", ["Dl", "Cl"])
@pytest.mark.parametrize("edges", [[60, 61], [50, 52, 90], [3, 4], [127, 128], [30, 70, 71]])
def test_guards_beside_a_narrow_band_are_as_wide_as_the_window_needs(edges, flat):
    kernel, bins = kernel_of(20, 128), Bins.covering(edges, 128, flat)
    divided = guarded(bins, [kernel])
    assert divided.edges[:-1][divided.reported].tolist() == edges[:-1]
    lone, now = (condition(kernel, Bins(each.edges, np.ones(len(each), bool))) for each in (bins, divided))
    assert now < max(MAX_CONDITION, 10 * lone)


def test_guards_are_few_however_many_bins_would_fit():
    assert len(guarded(Bins.covering([500, 501], 1000), [np.eye(1001)])) < 25


@pytest.mark.parametrize("edges", [[2, 50, 129], [25, 75, 125], range(2, 130, 6)])
def test_bins_that_lack_one_bin_at_most_are_kept(edges):
    assert not may_be_divided(Bins.covering(edges, 128))


@pytest.mark.parametrize(
    ("edges", "flat", "cl", "warned"),
    [
        ([2, 24, 46], "Cl", DUST, True),
        ([2, 24, 46], "Dl", DUST, False),
        ([24, 46], "Cl", DUST, False),
        ([2, 12, 24, 46], "Cl", DUST, False),
        ([2, 24, 46], "Cl", 1.0 * (DUST > 0), False),
    ],
)
def test_a_listed_bin_that_spoils_the_next_is_pointed_out(edges, flat, cl, warned):
    field = Field(sky(np.random.default_rng(0), cl), BAND, pixel_window=False)
    with warnings.catch_warnings(record=True, action="always") as said:
        Workspace(field, theory={"TT": cl}).bandpowers(edges, flat=flat)
    assert any("Lowest bin" in str(each.message) for each in said) == warned


def test_a_run_is_corrected_in_the_binnings_that_change_and_keeps_its_realisations(tqu, tmp_path, monkeypatch):
    healpy.write_map(tmp_path / "m.fits", tqu[0], dtype=float, column_units="uK")
    healpy.write_map(tmp_path / "mask.fits", BAND, dtype=float)
    config = {
        "sky": {"nside": NSIDE, "spectrum": spectrum_file(tmp_path / "theory.txt")},
        "data": {"maps": {"m": {"file": "m.fits"}}},
        "windows": {"w": {"file": "mask.fits"}},
        "binnings": {"full": {"edges": FULL, "flat": "Cl"}, "short": {"edges": SHORT, "flat": "Cl"}},
        "monte_carlo": {"signal_noise": 16},
    }
    correction = upgrade.ALL["divided_guard_bins"]
    assert correction.name not in request_for(merged(config, {"binnings": {"short": None}}), tmp_path).corrected
    until = ("validate", "estimator", "covariance")
    with monkeypatch.context() as patch:
        patch.delitem(upgrade.ALL, correction.name)
        run_here(config, tmp_path, until)

    with pytest.warns(InputWarning, match=f"bandpowers there will be made again. {correction.reason}"):
        ran = run_here(config, tmp_path, until)[0]
    assert sorted(ran) == ["covariance", "estimator", "validate"]
    assert run_here(config, tmp_path, until)[0] == []

    run = cmbmaster.load(tmp_path / "results/run")
    for short in (run.bandpowers(binning="short"), run.rebin(SHORT, flat="Cl")):
        assert_same_bands(short, run.bandpowers(binning="full"))
