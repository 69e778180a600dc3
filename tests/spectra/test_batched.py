import numpy as np
import pytest

from cmbmaster.spectra import batched
from cmbmaster.spectra.batched import BatchedSpectra
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, ellipse
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.transforms import Patch, alm_degrees

CASES = {
    "small": (128, 383, [(85, -45, 20, 12)]),
    "tiny, across longitude 0": (128, 300, [(0, 0, 4, 3)]),
    "polar": (128, 300, [(0, 88, 25, 25)]),
    "two patches": (128, 300, [(10, 20, 5, 5), (30, -10, 5, 5)]),
    "whole sky, odd nside": (9, 26, [(0, 0, 180, 180)]),
}


def red_maps(window, lmax, count):
    ell = alm_degrees(lmax)
    alm = np.random.default_rng(6).normal(size=(count, 1, len(ell), 2)) @ [1, 1j]
    alm *= np.exp(-((ell / lmax) ** 2)) / (ell + 1)
    return Patch(window.pixelisation, window.pixels).synthesise(alm, lmax).astype(np.float32)


@pytest.mark.parametrize("apodisation", ["tophat", "cosine"])
@pytest.mark.parametrize(
    ("nside", "lmax", "shapes"),
    [*CASES.values(), pytest.param(512, 1300, [(85, -45, 20, 12)], marks=pytest.mark.slow)],
    ids=[*CASES, "paper"],
)
def test_every_ell_matches_the_float64_transform(nside, lmax, shapes, apodisation):
    window = Window.from_map(sum(ellipse(Healpix(nside), *shape, 0, apodisation) for shape in shapes))
    values = red_maps(window, lmax, 3)
    fast = BatchedSpectra.plan(Patch(Healpix(nside), window.pixels), lmax)
    spectra = fast.spectra((values[:, 0] * window.weights).astype(np.float32))
    error = spectra / WindowedField(window, lmax).with_map(values.astype(float)).temperature_spectra() - 1
    assert np.sqrt(np.mean(error**2)) < 2e-6
    assert np.abs(error).max() < 2e-5


def test_a_spectrum_does_not_depend_on_its_batch_or_the_memory_budget(monkeypatch):
    window = Window.from_map(ellipse(Healpix(32), 40, 10, 30, 20))
    values = red_maps(window, 64, 70)
    together = WindowedField(window, 64).with_map(values).temperature_spectra()
    for part in (slice(0, 1), slice(30, 41)):
        np.testing.assert_allclose(
            WindowedField(window, 64).with_map(values[part]).temperature_spectra(), together[part], rtol=1e-5
        )
    monkeypatch.setattr(batched, "TABLE_BUDGET_BYTES", 0)
    batched._latest.clear()
    assert BatchedSpectra.plan(Patch(Healpix(32), window.pixels), 64) is None
    np.testing.assert_allclose(WindowedField(window, 64).with_map(values).temperature_spectra(), together, rtol=1e-5)


def test_windows_on_the_same_rings_share_a_table(monkeypatch):
    first, second = (Patch(Healpix(32), np.flatnonzero(ellipse(Healpix(32), lon, 10, 20, 20))) for lon in (0, 90))
    kept = BatchedSpectra.plan(first, 60)
    monkeypatch.setattr(batched, "TABLE_BUDGET_BYTES", 0)
    assert BatchedSpectra.plan(second, 60) is not None
    del kept
    batched._latest.clear()
    assert BatchedSpectra.plan(second, 60) is None
