"""Siblings with a known correlation, against the scatter of many trials."""

import numpy as np
import pytest

from cmbmaster.instrument.siblings import siblings_of
from cmbmaster.spectra.averages import Average, Draws
from cmbmaster.store.draws import draws_of, put_draws, rows_of
from cmbmaster.store.stores import Store, write_store
from support import threshold

TRIALS = 4000


def correlated(draws, rho, shape, rng):
    own, shared = rng.normal(size=(2, len(draws.draw), *shape))
    return np.sqrt(1 - rho) * own + np.sqrt(rho) * shared[np.searchsorted(draws.draw, draws.draw)]


@pytest.mark.parametrize("rho", [0.02, 0.3])
def test_the_error_of_a_mean_is_its_scatter_whatever_the_plan_expected(rho):
    draws = draws_of(siblings_of(range(400), (4, 3), (8, 6)))
    values = correlated(draws, rho, [TRIALS], np.random.default_rng(0))
    average, limit = Average.of(values, draws=draws), threshold(3) * np.sqrt(2 / TRIALS)
    assert np.mean(average.error**2) / average.mean.var() == pytest.approx(1, abs=limit)
    assert np.mean(1 / draws.worth_for_mean(values)) / average.mean.var() == pytest.approx(1, abs=limit)
    if rho > 0.1:  # and the scatter between siblings is not
        assert values.var(axis=0).mean() / len(values) / average.mean.var() < 0.5


@pytest.mark.parametrize("rho", [0.0, 0.3])
def test_the_worth_for_a_covariance_is_that_of_its_scatter(rho):
    draws = draws_of(siblings_of(range(20, 340), (4, 4), (8, 8)))
    values = correlated(draws, rho, [TRIALS, 10], np.random.default_rng(1))
    true = 1 / np.mean(values[..., :5] * values[..., 5:], axis=0).var()
    found = np.mean([draws.worth_for_covariance(values[:, trial]) for trial in range(100)])
    assert found == pytest.approx(true, rel=threshold(2) * np.sqrt(2 / (5 * TRIALS)) + 0.02)  # 2% for its own scatter
    assert (found < 0.7 * len(values)) == (rho > 0)


def test_independent_realisations_are_worth_their_number():
    draws, values = Draws.independent(range(50)), np.random.default_rng(2).normal(size=(50, 3))
    np.testing.assert_allclose(draws.worth_for_mean(values), 50)
    assert draws.worth_for_covariance(values) == 50
    np.testing.assert_array_equal(Average.of(values, draws=draws).deviations, Average.of(values).deviations)


@pytest.mark.parametrize("families", [((4, 4), (8, 8)), ((4, 3), (8, 5))])
def test_siblings_are_known_for_such_in_batches_of_one(families, tmp_path):
    found, wanted = [], range(14, 24)
    for batch in (range(number, number + 1) for number in wanted):
        made = siblings_of(batch, *families)
        with write_store(path := tmp_path / f"{batch.start}.zarr", {}) as store:
            store.put("realisation", "realisation", [each.number for each in made])
            put_draws(store, draws_of(made))
        found.append(rows_of(Store(path), batch, wanted)[2])
    np.testing.assert_equal(vars(Draws.joined(found)), vars(draws_of(siblings_of(wanted, *families))))
