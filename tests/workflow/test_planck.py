"""The walk-through of docs/planck.md, on the real map."""

import re
import subprocess
import sys

import healpy
import numpy as np
import pytest

import cmbmaster
from cmbmaster.store.stores import Store
from support import ROOT, read_window

EXAMPLE, PAGE = ROOT / "examples/planck", (ROOT / "docs/planck.md").read_text()
PATCH = "planck143_r1_patch_n2048.fits.gz"


def call(*command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def folder(reference, tmp_path_factory):
    folder = tmp_path_factory.mktemp("planck")
    for file in (reference / "planck").iterdir():
        (folder / file.name).symlink_to(file)
    call(ROOT / "run", "--configfile", EXAMPLE / "config.yaml", folder=folder)
    return folder


def test_the_page_shows_the_config():
    assert f"```yaml\n{(EXAMPLE / 'config.yaml').read_text()}```" in PAGE


@pytest.mark.slow
def test_the_cut_keeps_the_pixels_of_the_patch(reference, tmp_path):
    whole = np.arange(12 * 32**2, dtype=np.float32)
    healpy.write_map(tmp_path / "whole.fits", whole)
    call(sys.executable, EXAMPLE / "cut_patch.py", "whole.fits", PATCH, folder=tmp_path)
    inside = healpy.ud_grade(healpy.read_map(reference / "planck" / PATCH), 32) != np.float32(healpy.UNSEEN)
    np.testing.assert_array_equal(healpy.read_map(tmp_path / PATCH), np.where(inside, whole, np.float32(healpy.UNSEEN)))


@pytest.mark.slow
def test_the_patch_has_plancks_peaks_under_foregrounds_that_the_holes_halve(folder):
    printed = call(sys.executable, EXAMPLE / "compare.py", folder=folder)
    fits = re.findall(r"(\w+): CMB (\S+) ± (\S+) of Planck's, and (\d+)", printed)
    assert [window for window, *_ in fits] == ["north", "cleaned"]
    for window, *numbers in fits:
        amplitude, error, excess = map(float, numbers)
        assert abs(amplitude - 1) < 3 * error < 0.5
        stated = re.search(rf"\| `{window}` \| (\S+) ± \S+ \| ([\d,]+)", PAGE)
        assert (amplitude, excess) == pytest.approx((float(stated[1]), float(stated[2].replace(",", ""))), rel=0.03)
    checks = Store(folder / "results/patch/checks.zarr").attrs["checks"]
    failed = [(check["name"], check["window"]) for check in checks if check["passed"] is False]
    # The fiducial sky is fitted in `north`, which has twice the foregrounds, so the errors of `cleaned` are too large.
    assert failed == [("Noise against the data", "north"), ("Modes behind the error bars", "cleaned")]


@pytest.mark.slow
def test_its_bandpowers_are_those_of_healpy_without_the_coupling(folder):
    """From ell 600 the spectrum is smooth enough for the power over the mean of w² to be good to its errors."""
    bands = cmbmaster.load(folder / "results/patch").bandpowers("north").select(lmin=600)
    weights = read_window(Store(folder / "results/patch/coupling/north.zarr")).to_map()
    values = 1e6 * healpy.remove_dipole(np.where(weights > 0, healpy.read_map(folder / PATCH), healpy.UNSEEN))
    cl = healpy.anafast(np.where(weights > 0, values, 0) * weights, lmax=1400, iter=0) / np.mean(weights**2)
    ell, beam = np.arange(1401), healpy.read_cl(folder / "Bl_T_R3.01_fullsky_143x143.fits")[:1401]
    dl = cl * ell * (ell + 1) / (2 * np.pi) / beam**2 / np.exp(-(ell**2) * healpy.nside2pixarea(2048) / 12)
    plain = [dl[first : last + 1].mean() for first, last in zip(bands.ell_min, bands.ell_max, strict=True)]
    assert np.all(np.abs(bands.Dl + bands.noise - plain) < bands.error)
