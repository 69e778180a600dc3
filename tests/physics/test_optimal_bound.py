"""The optimal estimator's scatter against the Fisher bound, and its mean when the weights are wrong.

tests/validation/optimal.py does the same at full size.
"""

import numpy as np
import pytest

from cmbmaster.spectra.optimal import sizes
from optimal_surveys import chance, disc, wide, wrong_assumptions
from quadratic import rough_sky

COUNT = 1000  # realisations, which measure a band's scatter to 2.2%, or 4% if it has only a few modes


def assert_at_the_bound(case):
    rng = np.random.default_rng(0)
    bound = case.bound()
    assert case.realisations(rng, COUNT).std(axis=0) / bound == pytest.approx(1, abs=0.15)
    forecast = case.forecast(rng) / bound
    assert forecast[:, 1:] == pytest.approx(1, abs=0.3)
    # It counts filtered modes as lost, though crossing scans keep them. So it may promise too little of the first band.
    assert np.all((forecast[:, 0] > 0.7) & (forecast[:, 0] < 2))
    return bound


def test_a_wide_sky_reaches_the_bound():
    case = wide(rough_sky, coarser=2)
    assert case.bands.fisher_errors[:, case.reported] == pytest.approx(assert_at_the_bound(case), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "cubic", "holes", "scans", "CAR", "T"])
def test_a_disc_reaches_the_bound(kind):
    assert_at_the_bound(disc(rough_sky, kind, coarser=2))


@pytest.mark.slow
def test_compressed_pixels_lose_little(monkeypatch):
    exact, compressed = (disc(rough_sky, "scans", coarser=2) for _ in range(2))
    exact.edges = compressed.edges = [2, 10, 22, 35, 47, 54]
    errors = exact.bands.fisher_errors[:, 1:4]
    monkeypatch.setattr(sizes, "_LEAST_POINTS", 0)
    assert compressed.bands.weights.combinations[1].shape[0] < 0.75 * exact.bands.weights.combinations[1].shape[0]
    assert compressed.bands.fisher_errors[:, 1:4] == pytest.approx(errors, rel=0.03)


@pytest.mark.slow
def test_wrong_weights_give_no_bias():
    case = disc(rough_sky, "cubic", coarser=4)
    tensors = case.cl[2] * 3 * np.exp(-((np.arange(case.model.lmax + 1) / 22) ** 2)) * np.array([[0], [1.5], [1]])
    for name, offsets in wrong_assumptions(case, tensors, np.random.default_rng(0), 6000):
        assert chance(offsets)[1] > 1e-3, name
        for shift in np.diag(0.1 * offsets.std(axis=0)):
            assert chance(offsets + shift)[1] < 1e-3, name
