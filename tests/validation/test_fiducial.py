"""A few of the skies of `fiducial.py`, under the beams and windows that are hardest for the fiducial sky."""

import numpy as np
import pytest

from cmbmaster.analysis.fiducial import _unlike_together, fit_sky, unlike_bins
from cmbmaster.spectra.fiducial import Target
from validation.fiducial import ELL, FLAT, TOLERANCE, Case

pytestmark = pytest.mark.filterwarnings("ignore::cmbmaster.InputWarning")

THEORY = np.outer([1000, 5, 0, 0.1, 0, 0.001], FLAT)
TILTED = 3 * THEORY * (np.maximum(ELL, 2) / 30) ** -0.5


def worst_bands(case, count):
    return np.array([outcome.worst for outcome in case.workflow(count, np.random.default_rng(0))])


@pytest.mark.parametrize(("window", "nfields", "count"), [("sharp cut", 1, 20), ("tapered patch", 3, 8)])
def test_the_errors_under_a_wide_beam_are_those_of_the_true_sky(window, nfields, count):
    """One sky in thirty misses by chance, so two may. The plain fit misses one in three, often by a factor of five."""
    ratios = worst_bands(Case(window, (10,), nfields, THEORY, THEORY), count)
    assert np.count_nonzero(np.abs(ratios - 1) > TOLERANCE) <= 2
    assert ratios.max() < 4


@pytest.mark.parametrize(
    "case",
    [
        Case("sharp cut", (10,), 1, THEORY, TILTED),
        Case("sharp cut", (10,), 1, THEORY, THEORY, dust=(1.0,)),
        Case("sharp cut", (10, 5), 1, THEORY, THEORY, dust=(0.1, 1.0)),
    ],
    ids=["tilted", "dust", "frequencies"],
)
def test_a_sky_unlike_the_theory_is_followed_under_a_wide_beam(case):
    """The theory's own errors would be under half of the true ones. The first band's sample variance is 25%."""
    assert np.all(np.abs(np.log(worst_bands(case, 8))) < 4 * 0.25)


def test_the_smoothed_data_follow_a_spectrum_that_the_beam_makes_steep():
    """Over its whole width the smoothing doubles the last band's error. Each band but the first has over 100 modes."""
    outcomes = Case("tapered patch", (5,), 1, THEORY, THEORY).library(8, np.random.default_rng(0))
    typical = np.median([outcome.ratios for outcome in outcomes], axis=0)
    assert np.all(np.abs(typical[1:] - 1) < TOLERANCE)


def test_bins_of_few_modes_are_judged_together():
    """Each may be 38% off on this patch. The band that they make may not, so the careful fit then takes over."""
    case = Case("sharp patch", (1,), 1, THEORY, THEORY)
    system = case.solution(next(case.data(1, np.random.default_rng(0)))).system
    for factor, is_unlike in ((1.15, False), (1.35, True)):
        raised, theory = case.own_rows(THEORY * np.where(ELL < 10, factor, 1)), case.own_rows(THEORY)
        assert not unlike_bins(system, raised, theory, 0.25).any()
        assert _unlike_together(system, raised, theory) == is_unlike


@pytest.mark.parametrize("sky", [THEORY, 3 * THEORY])
def test_the_check_passes_if_a_multiple_of_the_theory_vouches_for_the_first_band(sky):
    """One sky in a hundred may fail."""
    outcomes = Case("sharp cut", (1,), 1, THEORY, sky).workflow(8, np.random.default_rng(0))
    assert sum(outcome.failed for outcome in outcomes) <= 1


@pytest.mark.parametrize("method", [Case.workflow, Case.library])
def test_errors_that_are_off_fail_the_check(method):
    """The patch has few modes of a sky unlike the theory. A sky that passes may be off one time in twenty."""
    outcomes = list(method(Case("tapered patch", (1,), 1, THEORY, TILTED), 12, np.random.default_rng(0)))
    failed = [outcome.failed for outcome in outcomes if abs(outcome.worst - 1) > TOLERANCE]
    assert len(failed) > 1
    assert failed.count(False) <= 1


@pytest.mark.parametrize("method", [Case.workflow, Case.library])
def test_dust_passes_the_check_in_bands_of_many_modes(method):
    case = Case("tapered cut", (1,), 1, THEORY, THEORY, dust=(3.0,), edges=range(22, 63, 10))
    for outcome in method(case, 4, np.random.default_rng(0)):
        assert not outcome.failed
        assert abs(outcome.worst - 1) < TOLERANCE


def test_power_that_is_hidden_follows_that_of_the_other_fields():
    """Leaked E hides this B, which sets the errors of TB and EB. The theory's would be under 0.6 of the true ones."""
    case = Case("sharp cut", (1,), 3, THEORY, 3 * THEORY)
    solution = case.solution(next(case.data(1, np.random.default_rng(0))))
    sky = fit_sky(Target(solution.system, solution.estimate), case.own_rows(THEORY), None)
    np.testing.assert_allclose(sky.cl[-1, 10:], case.own_rows(3 * THEORY)[-1, 10:], rtol=TOLERANCE)
