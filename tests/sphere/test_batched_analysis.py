import numpy as np
import pytest

from cmbmaster.analysis.estimators import build_estimator
from cmbmaster.analysis.protocol import Fields, Maps
from cmbmaster.spectra.splits import Splits
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, apodise, ellipse
from cmbmaster.sphere import batched_analysis
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.transforms import Patch


@pytest.mark.parametrize(
    ("nside", "lmax", "shape"),
    [
        (128, 383, (85, -45, 20, 12)),
        (64, 256, (0, 88, 25, 25)),  # short rings, on which most m are aliases
        (9, 26, (0, 0, 180, 180)),
        pytest.param(512, 999, (0, 68, 3, 3), marks=pytest.mark.slow),  # where Y_mm is smallest
    ],
)
@pytest.mark.parametrize("spin", [0, 1, 2])
def test_it_gives_the_float64_transform(nside, lmax, shape, spin):
    patch = Patch(Healpix(nside), np.flatnonzero(ellipse(Healpix(nside), *shape)))
    values = np.random.default_rng(0).standard_normal((8, 1 + (spin > 0), len(patch.pixels)), np.float32)
    found = batched_analysis.analyse(patch, values, lmax, spin)
    for index in (0, 7):
        expected = patch.analyse_spin(values[index].astype(float), lmax, spin)
        assert np.abs(found[index] - expected).max() < 1e-5 * expected.std()


def test_purified_cross_spectra_of_a_batch_are_those_of_each_map_in_float64(monkeypatch):
    grid = Healpix(64)
    windows = [Window.from_map(apodise(grid, 1.0 * ellipse(grid, 0, -50, size, 20), 8)) for size in (30, 25)]
    fields = [
        WindowedField(windows[0], 192, polarised=True, purify_b=True),
        WindowedField(windows[1], 192, polarised=True),
    ]
    pairs, whole = [(0, 0), (0, 1), (1, 1)], Splits((1, 1), (None, None))
    measure = build_estimator(Fields.of(fields), pairs, whole, windows[0].pixels).measure
    maps = np.random.default_rng(1).standard_normal((11, 3, 2, 3, len(windows[0].pixels)), np.float32)
    expected = measure(Maps.batch(maps[[0, 9, 10]].astype(float))).spectra
    batches, modes = [], batched_analysis._ring_modes
    monkeypatch.setattr(batched_analysis, "_ring_modes", lambda *given: batches.append(len(given[1])) or modes(*given))
    found = measure(Maps.batch(maps)).spectra[[0, 9, 10]]
    assert batches == [30] * 6  # the last three skies are too few
    assert np.abs(found - expected)[..., 10:].max() < 1e-5 * expected[..., 10:].std()
