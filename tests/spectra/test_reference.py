"""The harmonic layer against NaMaster and Fortran anafast."""

import csv

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.coupling import Coupling, coupling_blocks, coupling_of, window_spectra
from cmbmaster.spectra.estimator import BinnedEstimator, Calibration
from cmbmaster.spectra.pseudo import pseudo_spectra
from cmbmaster.spectra.response import Response
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.transforms import cross_spectra

NAMES = [x + y for x in "TEB" for y in "TEB"]


def read(path, field=0):
    return hp.read_map(path, field=field, dtype=np.float64)


def own_spectra(tqu, window, lmax, iterations):
    field = WindowedField(window, lmax, polarised=True, iterations=iterations).with_map(tqu[:, window.pixels])
    return pseudo_spectra(field, field)


def bandpowers(pseudo, coupling, edges, flat):
    """The paper's K⁻¹ P, with `flat` times Cl constant in each bin."""
    ell = np.arange(coupling.lmax + 1)
    member = (ell >= edges[:-1, None]) & (ell < edges[1:, None])
    p = member * flat / np.diff(edges)[:, None]
    q = (member / np.where(flat > 0, flat, 1)).T
    kernel = np.zeros((9, len(p), 9, len(p)))
    for target, source, sign, block in coupling.terms:
        kernel[target, :, source] = sign * p @ coupling.blocks[block] @ q
    solved = np.linalg.solve(kernel.reshape(9 * len(p), -1), (pseudo @ p.T).ravel())
    return dict(zip(NAMES, solved.reshape(9, -1), strict=True))


@pytest.fixture(scope="module")
def benchmark_window(reference):
    window = Window.from_map(read(reference / "namaster/msk.fits"))
    return window, Coupling.of_one_window(coupling_blocks(window_spectra([(window, window)], 191, 3)[0], 191, range(4)))


@pytest.fixture(scope="module")
def wmap(reference):
    folder = reference / "wmap7"
    mask = read(folder / "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits")
    maps = {b: read(folder / f"wmap_band_iqumap_r9_7yr_{b}_v4_udgraded32.fits", (0, 1, 2)) for b in "WV"}
    return Window.from_map(mask), maps


def test_namaster_coupling_matrices(reference, benchmark_window):
    blocks = benchmark_window[1].blocks
    w00, w02 = (fits.getdata(reference / f"namaster/bm_nc_np_{name}.fits") for name in ("w00", "w02"))
    np.testing.assert_allclose(blocks[0], w00, rtol=0, atol=1e-8 * w00.max())
    np.testing.assert_allclose(np.kron(blocks[1], np.eye(2)), w02, rtol=0, atol=1e-8 * w02.max())


@pytest.mark.parametrize(("name", "spectra"), [("c00", "TT"), ("c02", "TE TB"), ("c22", "EE EB BE BB")])
def test_namaster_bandpowers(reference, benchmark_window, name, spectra):
    window, coupling = benchmark_window
    pseudo = own_spectra(read(reference / "namaster/mps.fits", (0, 1, 2)), window, 191, 3)
    pseudo[0] -= 1.120082444431e-8
    pseudo[[4, 8]] -= 8.781446364336e-10
    ours = bandpowers(pseudo, coupling, np.arange(2, 179, 16), np.ones(192))
    expected = np.loadtxt(reference / f"namaster/bm_nc_np_{name}.txt")[:, 1:].T
    np.testing.assert_allclose([ours[s] for s in spectra.split()], expected, rtol=1e-5)


@pytest.mark.parametrize(("other", "label"), [("W", "W"), ("V", "WVxspec")])
def test_anafast_spectra(reference, wmap, other, label):
    window, maps = wmap
    values = np.array([maps[band][:1, window.pixels] for band in ("W", other)])
    a, b = WindowedField(window, 64, iterations=3).transform(values - values.mean(axis=-1, keepdims=True))
    name = f"cl_wmap_band_iqumap_r9_7yr_{label}_v4_udgraded32_II_lmax64_rmmono_3iter.fits"
    expected = fits.getdata(reference / "wmap7" / name).field(0).ravel()
    # The removed monopole leaves only the rounding of anafast's single precision at ell 0.
    np.testing.assert_allclose(cross_spectra(a, b, 64)[0, 0], expected, rtol=1e-5, atol=1e-9 * expected.max())


def test_wmap_bandpowers(reference, wmap):
    window, maps = wmap
    coupling = coupling_of(*[WindowedField(window, 47, polarised=True)] * 2)
    ell, edges = np.arange(48), np.array([2, 8, 16, 24, 32, 40, 48])
    pseudo = own_spectra(1e3 * maps["W"], window, 47, 0)
    ours = bandpowers(pseudo, coupling, edges, ell * (ell + 1) / (2 * np.pi))
    rows = list(csv.DictReader((reference / "wmap7/expected_bandpowers_W.csv").read_text().splitlines()))
    for name in ("TT", "TE", "TB", "EE", "EB", "BB"):
        expected = np.array([float(row["Dl"]) for row in rows if row["spectrum"] == name])
        np.testing.assert_allclose(ours[name], expected, rtol=0, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize(("first", "second"), ["WW", "WV", "VV"])
def test_wmap_bandpowers_with_a_mask_for_each_map_and_for_polarisation(reference, wmap, first, second):
    def field_of(band):
        t, p = (Window.from_map(read(reference / f"wmap7/masks_{band}.fits", [name])) for name in ("TMASK", "PMASK"))
        field = WindowedField(t, 47, polarised=True, polarisation_window=p)
        return field.with_map(1e3 * wmap[1][band][:, field.pixels])

    a, b = field_of(first), field_of(second)
    pseudo, responses = pseudo_spectra(a, b)[None], (Response.unfiltered(3, 47),)
    beams, noise = np.array([a.beam, b.beam]), Average.exact(0 * pseudo)
    calibration = Calibration((first, second), ((0, 1),), coupling_of(a, b), 1.0, beams, responses, noise)
    estimate = BinnedEstimator(calibration, Bins.covering([2, 8, 16, 24, 32, 40, 48], 47)).estimate(pseudo)[0]
    rows = list(csv.DictReader((reference / "wmap7/expected_bandpowers_own_masks.csv").read_text().splitlines()))
    rows = [row for row in rows if (row["map_a"], row["map_b"]) == (first, second)]
    assert len(rows) == 6 * (6 if first == second else 9)
    for name in {row["spectrum"] for row in rows}:
        expected = np.array([float(row["Dl"]) for row in rows if row["spectrum"] == name])
        np.testing.assert_allclose(estimate[NAMES.index(name)], expected, rtol=0, atol=1e-6 * np.abs(expected).max())
