from collections import Counter

import numpy as np
import pytest

from cmbmaster.instrument import siblings
from cmbmaster.instrument.siblings import ALONE, deal, siblings_of, signs
from cmbmaster.numerics.draws import Seed

FAMILIES = (4, 3), (16, 9)


def test_signs_are_orthogonal_and_nest():
    np.testing.assert_array_equal(signs(16) @ signs(16).T, 16 * np.eye(16))
    np.testing.assert_array_equal(signs(16)[:4], signs(4)[:, np.arange(16) % 4])


@pytest.mark.parametrize("per_job", [1, 7, 64])
def test_jobs_of_any_size_make_the_same_siblings(per_job):
    jobs = [siblings_of(range(first, min(first + per_job, 200)), *FAMILIES) for first in range(0, 200, per_job)]
    assert [each for job in jobs for each in job] == siblings_of(range(200), *FAMILIES)


def test_every_count_has_many_draws_and_is_stood_for_in_full():
    for count in range(1, 300):
        made = siblings_of(range(count), *FAMILIES)
        assert {each.number for each in made} == set(range(count))
        assert count - 1e-9 <= sum(each.family.worth / each.family.size for each in made) < count + 1
        assert len({each.family for each in made}) >= min(count, ALONE)
        assert len({each.own_seed(1, "noise") for each in made}) == len(made)


def test_lone_realisations_have_the_seeds_of_independent_ones_and_other_plans_share_none():
    assert [each.family.seed(3, "noise") for each in siblings_of(range(40))] == [Seed(3, "noise", n) for n in range(40)]
    first, second = (
        {each.family.seed(1, "noise") for each in siblings_of(range(ALONE, 200), *plan)}
        for plan in (FAMILIES, ((4, 4), (8, 6)))
    )
    assert not first & second


def test_every_group_covers_every_field_in_every_split():
    """Four fields are visited in turn, which dealing in turn would send to groups of their own."""
    units = [[(0, hits := np.eye(4)[number % 4]), (1 + number // 32, hits)] for number in range(64)]
    groups = list(deal(units, np.array([[16.0] * 4, [8.0] * 4, [8.0] * 4]), 8))
    for size in (8, 4, 2):
        visits = Counter((group % size, number % 4, number // 32) for number, group in enumerate(groups))
        assert set(visits.values()) == {8 // size}


def crossed(variances, draws, rng):
    """Of maps of white noise whose variances are (group, pixel), in 200 bands."""
    maps = rng.normal(size=(200, draws, *variances.shape)) * np.sqrt(variances)
    return np.einsum("bagp,bchp->bagch", maps, maps)


@pytest.mark.parametrize("overlap", [1, 2, 4])
def test_the_worth_of_white_noise_is_the_number_of_groups_in_a_pixel(overlap):
    variances = np.repeat(np.arange(4)[:, None] // overlap == np.arange(4 // overlap), 30, axis=1)
    correlation = siblings.correlations(crossed(variances, 8, np.random.default_rng(0))).mean(axis=0, keepdims=True)
    # 200 bands of 28 pairs give each term to 2%.
    assert siblings.worth_for_mean(correlation, 4) == pytest.approx(overlap, rel=0.05)
    assert siblings.worth_for_variance(correlation, 4) == pytest.approx(overlap, rel=0.05)
    assert siblings.family_for_covariance(correlation, 4) == {1: (1, 1), 2: (2, 2), 4: (4, 4)}[overlap]


def test_more_are_drawn_where_siblings_are_worth_less_and_none_where_a_draw_is_cheap():
    correlation = np.array([[1] + [0.0] * 7, [1] + [0.08] * 7])
    assert siblings.family_for_mean(correlation, 8, draw_cost=100) == (8, 5)
    assert siblings.family_for_mean(correlation, 8, draw_cost=0.1) == (1, 1)


def test_an_arrays_first_16_draws_stand_for_128_realisations():
    made = siblings_of(range(192), (4, 4), (8, 8), (16, 16), (32, 32), tiers=siblings.ARRAY_TIERS)
    assert [each.number for each in made] == list(range(192))
    assert list(Counter(each.family for each in made).values()) == [1] * 4 + [4] * 3 + [8] * 4 + [16] * 5 + [32] * 2


@pytest.mark.parametrize("size", [2, 8, 32])
def test_an_arrays_segments_fill_the_groups_and_no_signs_follow_their_schedule(size):
    groups = np.array([siblings.array_group_of(position) for position in range(128)])
    assert sorted(groups[:size] % size) == list(range(size))
    assert set(Counter(groups % size).values()) == {128 // size}
    rows = signs(size)[1:, groups % size]
    for period in (2, 4, 8):
        rising = np.where(np.arange(128) % period < period / 2, 1, -1)
        assert np.abs(rows @ rising).max() < 64
