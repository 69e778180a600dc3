"""The optimal weights and their moments, against dense matrices that are made one alm and one pixel at a time."""

from dataclasses import replace
from functools import cache

import ducc0
import numpy as np
import pytest
from scipy import sparse

from cmbmaster.spectra.optimal import moments, sizes
from cmbmaster.spectra.optimal.compression import combinations
from cmbmaster.spectra.optimal.frame import Rotation, belt_fraction
from cmbmaster.spectra.optimal.model import MapModel
from cmbmaster.spectra.optimal.modes import common_axis
from cmbmaster.spectra.optimal.weights import Weights, solve
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.transforms import alm_degrees, alm_size, cross_spectra
from quadratic import (
    SparseOperator,
    all_spectra,
    gaussian_beam,
    observed,
    polynomial_filter,
    random_alm,
    rough_sky,
    survey,
)

LMAX, TOP = 18, 12
GRID = Healpix(8)
SKY = rough_sky(LMAX, 8)


def unit_skies(nfields, lmax=LMAX):
    """The alm (field, real mode, field, nalm) of each real mode of the sky, and the modes' degrees."""
    size = alm_size(lmax)
    eye = np.eye(size)
    modes = np.vstack([eye[: lmax + 1], eye[lmax + 1 :] / np.sqrt(2), 1j * eye[lmax + 1 :] / np.sqrt(2)])
    ell = alm_degrees(lmax)
    return np.einsum("xy,ka->xkya", np.eye(nfields), modes), np.concatenate([ell, ell[lmax + 1 :]])


def real_modes(alm):
    """The real modes (..., mode) of alm up to TOP, and the matrix (ell, mode) that averages over each degree."""
    rest = np.sqrt(2) * alm[..., TOP + 1 :]
    mean = (unit_skies(1, TOP)[1] == np.arange(TOP + 1)[:, None]) / (2 * np.arange(TOP + 1)[:, None] + 1)
    return np.concatenate([alm[..., : TOP + 1].real, rest.real, rest.imag], axis=-1), mean


def dense_response(model, weights):
    """The weighted modes (sky field, sky mode, field, mode) of each of the sky's, by making and weighting its map."""
    skies, _ = unit_skies(model.ncomp)
    alm = weights.alm(observed(model, skies.reshape(-1, *skies.shape[2:])))
    return real_modes(alm.reshape(*skies.shape[:3], -1))[0]


def tangled(rng):
    """A map that sees more sky than it covers, through two beams and matrices that mix T, Q and U."""
    sky_pixels, rows, pixels = (GRID.disc(40, 25, radius) for radius in (0.9, 0.8, 0.7))
    own = sparse.kron(np.eye(3), 1.0 * (rows[:, None] == sky_pixels))
    mixing = [sparse.random_array(own.shape, density=0.02, rng=rng) for _ in range(2)]
    matrices = own + 0.01 * mixing[0], 0.01 * mixing[1]
    terms = [
        (gaussian_beam(fwhm, LMAX), SparseOperator(matrix.tocsr(), rows, sky_pixels))
        for fwhm, matrix in zip((400, 900), matrices, strict=True)
    ]
    used = rng.random((2, len(pixels)))[[0, 1, 1]] > 0.1
    return MapModel(GRID, pixels, used, terms, rng.uniform(1e-4, 3e-4, used.shape))


def filtered(rng):
    """A map whose uneven noise goes through a filter, with its monopole and a template projected out."""
    pixels = GRID.disc(60, 10, 0.8)
    templates = np.stack([np.ones((3, len(pixels))) * [[1], [0], [0]], rng.normal(size=(3, len(pixels)))])
    matrix = polynomial_filter(GRID.centres(pixels), 1)
    depth = rng.uniform(2, 6, len(pixels))
    return survey(GRID, pixels, gaussian_beam(500, LMAX), depth, matrix, noise_filtered=1.0, templates=templates)


@cache
def two_maps():
    rng = np.random.default_rng(1)
    models = tangled(rng), filtered(rng)
    solved = [solve(model, SKY, TOP, common_axis(models)) for model in models]
    return [(model, *both, dense_response(model, both[0])) for model, both in zip(models, solved, strict=True)]


def assert_kernel(kernel, dense_a, dense_b):
    """Every sky spectrum at every ell gives each statistic what it should, to 1e-4 of the sky's whole effect on it."""
    nfields = len(dense_a)
    degrees = 1.0 * (unit_skies(1)[1] == np.arange(LMAX + 1)[:, None])
    mean = real_modes(np.zeros(alm_size(TOP)))[1]

    def of(a, b):
        return (degrees @ np.einsum("xkXm,ykYm->XYxykm", a, b) @ mean.T).transpose(0, 1, 5, 2, 3, 4)

    roots = np.sqrt(SKY[:nfields, np.maximum(np.arange(LMAX + 1), 2)])
    held = [np.sqrt(np.einsum("XXlxxk,xk->Xl", of(each, each), roots**2)) for each in (dense_a, dense_b)]
    error = (kernel.reshape(nfields, nfields, TOP + 1, nfields, nfields, -1) - of(dense_a, dense_b)) * roots
    error = np.abs(error * roots[:, None]).sum(axis=(3, 4, 5))
    assert np.all((error <= 1e-4 * held[0][:, None] * held[1])[..., 1:])  # at ell 0 a template leaves only rounding


def test_the_rotation_is_duccs():
    alm = random_alm(np.random.default_rng(0), np.ones((1, 41)), 1)[0]
    theta, phi = 2.3, 0.9
    axis = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    values = Rotation(axis, 40, 30)(alm.astype(np.complex64))[..., 0] @ [1, 1j]
    values[1:] /= np.sqrt(2)
    expected = ducc0.sht.rotate_alm(alm[0], 40, -phi, -theta, 0)
    turned = np.concatenate([row[m:] for m, row in enumerate(values)])
    assert turned == pytest.approx(expected[: len(turned)], abs=1e-5)


def test_the_frame_fits_a_disc_and_a_belt():
    grid = Healpix(64)
    assert belt_fraction(grid, grid.disc(70, -40, 0.5)) == pytest.approx(np.sin(0.25) ** 2, rel=0.06)
    heights = grid.centres(np.arange(grid.npix)) @ [0.6, 0, 0.8]
    assert belt_fraction(grid, np.flatnonzero(np.abs(heights - 0.4) < 0.2)) == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("pair", [(0, 0), (0, 1), (1, 1)])
def test_the_kernel_is_that_of_the_weights_as_applied(pair):
    (*_, response_a, dense_a), (*_, response_b, dense_b) = (two_maps()[index] for index in pair)
    assert_kernel(moments.kernel(response_a, response_b), dense_a, dense_b)


@pytest.mark.parametrize("nfields", [1, 3])
def test_so_it_is_for_compressed_noiseless_maps_in_car(monkeypatch, nfields):
    monkeypatch.setattr(sizes, "_LEAST_POINTS", 0)
    grid = Car(60, 6.0, 87.0, 0.0, 10, 40)
    model = survey(grid, np.arange(grid.npix), gaussian_beam(400, LMAX, nfields), 0.0)
    weights, response = solve(model, SKY[:nfields], TOP, common_axis([model]))
    assert weights.combinations[0].shape[0] < grid.npix / 2
    dense = dense_response(model, weights)
    assert_kernel(moments.kernel(response, response), dense, dense)


def test_scattered_pixels_are_not_compressed(monkeypatch):
    monkeypatch.setattr(sizes, "_LEAST_POINTS", 0)
    model = survey(GRID, np.arange(0, GRID.npix, 5), gaussian_beam(400, LMAX, 1), 2.0)
    assert sizes.lattice_points(len(model.pixels), 0.2, TOP) < len(model.pixels)
    assert combinations(model, 0, TOP, 1.0).nnz == len(model.pixels)


def test_the_weights_are_the_inverse_covariance(monkeypatch):
    monkeypatch.setattr("cmbmaster.spectra.optimal.weights._FLOOR_OF_SPECTRUM", 0)
    monkeypatch.setattr("cmbmaster.spectra.optimal.weights.LEAST_WEIGHTED_POWER", 1e-12)
    model = two_maps()[0][0]
    model = replace(model, variance=model.variance * [[1e5], [10], [10]], noise_cl=SKY[:, ::-1] * (SKY > 0))
    weights, _ = solve(model, SKY, TOP, common_axis([model]))
    skies, ell = unit_skies(3)
    seen = observed(model, skies.reshape(-1, *skies.shape[2:]))[:, model.used].reshape(3, len(ell), -1)
    power = (SKY + model.noise_cl / model.beam**2)[:, ell]
    covariance = np.einsum("xkp,xk,xkq->pq", seen, power, seen, optimize=True) + np.diag(model.variance[model.used])

    maps = observed(model, random_alm(np.random.default_rng(5), SKY, 1))[0]
    alm = weights.alm(maps)
    expected = np.einsum("xk,xkya->ya", seen @ np.linalg.solve(covariance, maps[model.used]), skies)
    found, wanted = (
        np.einsum("xxl->xl", cross_spectra(*each)) for each in ((alm, alm, TOP), (expected, expected, LMAX))
    )
    assert found == pytest.approx(wanted[:, : TOP + 1], rel=2e-3)


@pytest.mark.parametrize("index", [0, 1])
def test_the_mean_of_other_white_noise(index):
    model, weights, *_ = two_maps()[index]
    model = replace(model, variance=model.variance * np.random.default_rng(2).uniform(1, 9, model.variance.shape))
    maps = np.diag(np.sqrt(model.variance).ravel()).reshape(-1, *model.variance.shape)
    modes, mean = real_modes(weights.alm(model.terms[0][1](maps) if model.noise_filtered else maps))
    expected = np.einsum("nXm,nYm,lm->XYl", modes, modes, mean)
    size = np.sqrt(np.einsum("XXl,YYl->XYl", expected, expected))
    error = np.abs(moments.white_noise(weights, model).reshape(size.shape) - expected)
    assert np.all((error <= 1e-3 * size)[..., 1:])  # single precision, and the statistic spans a factor of 1e4


def test_the_assumed_statistic_is_that_of_the_assumed_sky_and_noise(monkeypatch):
    monkeypatch.setattr("cmbmaster.spectra.optimal.weights._FLOOR_OF_SPECTRUM", 0)
    model = two_maps()[1][0]
    weights, response = solve(model, SKY, TOP, common_axis([model]))
    mean = np.tensordot(moments.kernel(response, response), all_spectra(SKY), 2) + moments.white_noise(weights, model)
    assert weights.assumed[::4, 2:] == pytest.approx(mean[::4, 2:], rel=2e-3)


@pytest.mark.parametrize("part", [0, 1])
def test_a_map_may_lack_t_or_its_polarisation(part):
    model = two_maps()[0][0]
    model = replace(model, used=model.used & (np.array([[0], [1], [1]]) == part))
    weights, response = solve(model, SKY, TOP, common_axis([model]))
    dense = dense_response(model, Weights.from_arrays(weights.arrays()))
    assert np.array_equal(dense.any(axis=(0, 1, 3)), model.used.any(axis=1))
    assert_kernel(moments.kernel(response, response), dense, dense)
    assert np.array_equal(moments.white_noise(weights, model)[::4].any(axis=1), model.used.any(axis=1))


def test_templates_and_unused_pixels_have_no_effect():
    rng = np.random.default_rng(3)
    (first, first_weights, *_), (model, weights, *_) = two_maps()
    maps = observed(model, random_alm(rng, SKY, 1))
    alm = weights.alm(maps)
    dirty = maps + 1e3 * model.templates[0] + model.templates[1] * [[100], [0.5], [0.5]]
    assert np.all(np.abs(weights.alm(dirty) - alm).max(axis=-1) < 1e-3 * np.abs(alm).max(axis=-1))

    maps = rng.normal(size=first.used.shape)
    assert np.array_equal(first_weights.alm(np.where(first.used, maps, np.nan)), first_weights.alm(maps))


def test_weights_come_back_from_their_arrays():
    model, weights, *_ = two_maps()[0]
    maps = np.random.default_rng(4).normal(size=(2, 1, *model.used.shape)).astype(np.float32)
    alm = Weights.from_arrays(weights.arrays()).alm(maps)
    assert alm == pytest.approx(weights.alm(maps), rel=1e-9)
    assert cross_spectra(alm[0, 0], alm[1, 0], TOP).shape == (3, 3, TOP + 1)


def test_the_sizes_that_are_planned_for_are_about_right():
    grid, lmax, top = Healpix(16), 47, 30
    pixels = grid.disc(0, -50, 0.6)
    model = survey(grid, pixels, gaussian_beam(400, lmax), 2.0)
    weights, response = solve(model, rough_sky(lmax), top, common_axis([model]))
    cost = sizes.cost(len(pixels), 3, grid.sky_fraction(pixels), belt_fraction(grid, pixels), top, lmax)
    held = [sum(block.nbytes for block in each.blocks.values()) for each in (weights, response)]
    assert [cost.weights_bytes, cost.response_bytes] == pytest.approx(held, rel=0.3)
