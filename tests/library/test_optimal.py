"""`Workspace(estimator="optimal")`, against dense algebra and against skies that healpy draws."""

import os
from functools import partial
from itertools import pairwise

import healpy
import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy import stats

from cmbmaster import Field, InputError, Workspace
from frequency_maps import galactic_cl, gaussian_alm
from support import FALSE_ALARM, assert_consistent, to_cl, toy_spectra
from user_matrices import applied, patch, ring_filter

pytestmark = pytest.mark.filterwarnings("ignore::cmbmaster.InputWarning")

NSIDE, LMAX, NPIX = 8, 16, 768
PIXELS = patch(NSIDE, 80)
MASK = np.isin(np.arange(NPIX), np.setdiff1d(PIXELS, patch(NSIDE, 12))).astype(float)
DEPTH = np.exp(0.6 * healpy.pix2vec(NSIDE, np.arange(NPIX))[1])
THEORY = {name: cl[: LMAX + 1] for name, cl in to_cl(toy_spectra(bb=0.3)).items()}
EDGES = [2, 6, 10, 14]


def sky(rng, cl=THEORY):
    return healpy.alm2map(gaussian_alm(rng, cl), NSIDE)


def assert_right(result, expected, formula=0.1):
    """The realisations have the `expected` mean, and the errors' scatter within chance and the `formula`'s limit."""
    count = len(result.realisations)
    scatter = result.realisations.std(axis=0, ddof=1)
    error = np.sqrt(scatter**2 / count + result.error_transfer**2 + result.error_noise**2)
    assert_consistent((result.realisations.mean(axis=0) - expected) / error)
    kurtosis = stats.kurtosis(result.realisations)
    chance = stats.norm.isf(FALSE_ALARM / 2 / len(result)) * np.sqrt((2 + np.maximum(kurtosis, 0)) / (4 * count))
    assert np.all(np.abs(np.log(scatter / result.error)) < formula + chance)


@pytest.mark.parametrize("flat", ["Dl", "Cl"])
def test_bands_and_covariance_are_those_of_the_dense_quadratic_estimator(flat):
    """Tegmark's (1997), with a dipole projected out. The theory ends before lmax, so that no more sky is assumed."""
    rng, inside, edges = np.random.default_rng(0), MASK > 0, [2, 6, 11, 17]
    cl, rms, ell = THEORY["TT"] * (np.arange(LMAX + 1) < LMAX), 20 * DEPTH, np.arange(LMAX + 1)
    data = sky(rng)[0] + rms * rng.normal(size=NPIX) + 300 * healpy.pix2vec(NSIDE, np.arange(NPIX))[2]
    field = Field(data, MASK, rms_uk=rms, pixel_window=False, remove="dipole")
    result = Workspace(field, theory={"TT": cl}, estimator="optimal").bandpowers(edges, flat=flat)

    directions = np.transpose(healpy.pix2vec(NSIDE, np.flatnonzero(inside)))

    def covariance(spectrum):
        return legendre.legval(directions @ directions.T, (2 * ell + 1) / (4 * np.pi) * spectrum)

    shapes = []
    for low, high in pairwise(edges):
        at = np.maximum(ell, 1) if flat == "Dl" else (low + high - 1) / 2
        shapes.append(covariance((ell >= low) * (ell < high) * 2 * np.pi / (at * (at + 1))))
    noise = np.diag(rms[inside] ** 2)
    inverse = np.linalg.inv(covariance(cl + 1e9 * (ell < 2)) + noise)
    forms = [inverse @ shape @ inverse for shape in shapes]
    fisher = np.array([[np.sum(form * shape) / 2 for shape in shapes] for form in forms])
    scores = [(data[inside] @ form @ data[inside] - np.sum(form * noise)) / 2 for form in forms]

    errors = np.sqrt(np.diag(np.linalg.inv(fisher)))
    np.testing.assert_allclose((result.Dl - np.linalg.solve(fisher, scores)) / errors, 0, atol=2e-3)
    np.testing.assert_allclose((result.covariance - np.linalg.inv(fisher)) / np.outer(errors, errors), 0, atol=2e-3)


def test_polarised_bands_are_right_below_across_and_above_the_hand_over():
    """With a hole, uneven noise, a mask of its own for Q and U, and a template that the maps hold."""
    rng, rms = np.random.default_rng(1), np.outer([5, 0.5, 0.5], DEPTH)
    template = sky(rng, galactic_cl(1, LMAX))

    def draw():
        return sky(rng) + rms * rng.normal(size=rms.shape) + 30 * template

    smaller = MASK * np.isin(np.arange(NPIX), patch(NSIDE, 72))
    field = Field(draw(), MASK, polarisation_mask=smaller, rms_uk=rms, templates=[template], pixel_window=False)
    maps = [draw() for _ in range(250)]
    workspace = Workspace(field, theory=THEORY, realisations=maps, estimator="optimal", optimal_lmax=11)
    result = workspace.bandpowers([2, 6, 10, 14, 17])
    assert_right(result, result.theory, formula=0.2)

    # A band below the hand-over and its neighbour across it are correlated as the formula says.
    measured = np.corrcoef(result.realisations.T) - result.covariance / np.outer(result.error, result.error)
    assert_consistent(np.diag(measured, 1) * np.sqrt(len(maps)))

    plain = Workspace(field, theory=THEORY, realisations=maps).bandpowers([2, 6, 10, 14, 17], covariance="monte_carlo")
    assert result.select(spectra=["BB"]).error[1] < plain.select(spectra=["BB"]).error[1] / 2


@pytest.mark.slow
@pytest.mark.parametrize("given", ["observation_matrix", "processing"])
def test_filtered_splits_are_unbiased_whether_or_not_the_weights_know_the_filter(given):
    rng, matrix = np.random.default_rng(2), ring_filter(NSIDE, PIXELS, 3, degree=0)

    def draw():
        return applied(matrix, sky(rng)) + rng.normal(size=(2, 3, NPIX)) * np.outer([30, 2, 2], DEPTH)

    ways = {"observation_matrix": {"matrix": matrix, "ordering": "ring"}, "processing": partial(applied, matrix)}
    field = Field(draw(), MASK, splits=True, hits=DEPTH**-2, pixel_window=False, **{given: ways[given]})
    maps = [draw() for _ in range(200)]
    workspace = Workspace(field, theory=THEORY, realisations=maps, simulations=128, estimator="optimal")
    result = workspace.bandpowers(EDGES, covariance="hybrid")
    assert_right(result, result.theory)
    assert result.error_transfer.any() == (given == "processing")
    assert workspace.null_tests(EDGES, covariance="hybrid").pte.min() > FALSE_ALARM / 6


@pytest.mark.slow
def test_weights_that_follow_bright_dust_lose_little_and_bias_nothing():
    """Each sky gets weights of its own, which assume a theory with a thousandth of its power in B."""
    rng, rms = np.random.default_rng(3), 0.1 * DEPTH
    dusty = {name: cl + galactic_cl(300, LMAX)[name] for name, cl in THEORY.items()}
    maps = [sky(rng, dusty) + rms * rng.normal(size=(3, NPIX)) * np.sqrt([[1], [2], [2]]) for _ in range(24)]

    def workspace(values, theory):
        return Workspace(Field(values, MASK, rms_uk=rms, pixel_window=False), theory=theory, estimator="optimal")

    informed = workspace(maps[0], dusty)
    errors = informed.bandpowers(EDGES).error
    offsets = []
    for values in maps:
        own = workspace(values, THEORY).bandpowers(EDGES, maps=values, covariance=None)
        best = informed.bandpowers(EDGES, maps=values, covariance=None)
        offsets.append((own.Dl - own.predict(dusty) - (best.Dl - best.theory)) / errors)
    # What is added to an optimal estimate is independent of it. Weights without the dust would add twice as much.
    assert np.sqrt(np.mean(np.square(offsets))) < 0.4
    assert_consistent(stats.norm.ppf(stats.t.cdf(stats.ttest_1samp(offsets, 0).statistic, len(maps) - 1)))


@pytest.mark.slow
def test_car_maps_need_no_taper_at_the_border_of_their_data():
    """The skies are true means over the pixels, so the pixel window cannot be divided out at the border."""
    from car_maps import averaged, enmap, geometry, random_alm  # it skips the test without pixell

    rng, (shape, wcs), lmax = np.random.default_rng(4), geometry(4, (-60, 60), (-64, 24)), 24
    cl = to_cl(toy_spectra(bb=0.3))

    def draw():
        values = averaged(random_alm(rng, lmax, cl), shape, wcs)
        return enmap.enmap(values + 0.5 * rng.normal(size=values.shape), wcs)

    field = Field(draw(), enmap.ones(shape, wcs), rms_uk=[0.5] * 3)
    workspace = Workspace(field, lmax=lmax, theory=cl, realisations=(draw() for _ in range(100)), estimator="optimal")
    result = workspace.bandpowers([5, 13, 21])
    assert_right(result, result.theory)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimator": "qml"}, "'pseudo' or 'optimal'"),
        ({"optimal_lmax": 10}, "needs estimator='optimal'"),
        ({"estimator": "optimal", "theory": None}, "needs a theory"),
        ({"estimator": "optimal", "optimal_lmax": 17}, "optimal_lmax"),
    ],
)
def test_arguments_that_cannot_work_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Workspace(Field(sky(np.random.default_rng(0)), MASK), **{"theory": THEORY} | arguments)


def test_a_size_beyond_the_machines_memory_is_refused(monkeypatch):
    field = Field(np.random.default_rng(0).normal(0, 50, 12 * 64**2), np.ones(12 * 64**2))
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 4000, "SC_PHYS_PAGES": 10**6}.get)
    with pytest.raises(InputError, match=r"the limit is 4 GB. Lower optimal_lmax to \d+"):
        Workspace(field, theory=to_cl(toy_spectra()), estimator="optimal", optimal_lmax=128)
