"""The Gaussian covariance against sums over every mode and pixel."""

from itertools import product

import healpy
import numpy as np
import pytest

from cmbmaster.covariance import gaussian
from cmbmaster.covariance.gaussian import Scatter, gaussian_covariance
from cmbmaster.covariance.products import window_products
from cmbmaster.spectra.averages import Average
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.coupling import coupling_blocks, coupling_of
from cmbmaster.spectra.estimator import BinnedEstimator, Calibration
from cmbmaster.spectra.response import Response
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window
from cmbmaster.sphere.wigner import gauss_legendre, wigner_runs

NSIDE, LMAX = 4, 8
X, Y, Z = healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
PAIRS = ((0, 0), (0, 1), (1, 1))
ELL, M = healpy.Alm.getlm(LMAX)


def test_the_quadrature_gives_the_kernels_that_3j_symbols_do():
    lmax = 150
    window_cl = np.random.default_rng(0).random(2 * lmax + 1) / (1 + np.arange(2 * lmax + 1)) ** 2
    cosines, weights = gauss_legendre(2 * lmax + 1)
    ((_, d),) = wigner_runs(cosines, [0, 2 * lmax + 1])
    correlation = window_cl * (2 * np.arange(2 * lmax + 1) + 1) / (4 * np.pi) @ d[0]
    d = d[:, : lmax + 1]
    k = (d * correlation * weights) @ d.transpose(0, 2, 1) * (2 * np.arange(lmax + 1) + 1)
    expected = coupling_blocks(window_cl, lmax, [0, 1, 2, 3])
    np.testing.assert_allclose([k[0], k[1], (k[2] + k[3]) / 2, (k[2] - k[3]) / 2], expected, atol=1e-12)


def fields_of(polarised):
    """Four windows that all differ."""
    shapes = [np.maximum(Z + 0.6, 0), 1.0 * (Z > -0.3) * (2 + X), (1 + Y) ** 2, np.maximum(Z + X + 0.9, 0)]
    t0, p0, t1, p1 = map(Window.from_map, shapes)
    options = [{"polarised": True, "polarisation_window": each} if polarised else {} for each in (p0, p1)]
    return [WindowedField(t0, LMAX, **options[0]), WindowedField(t1, LMAX, **options[1])]


def modes_of(field, rms):
    """The real degrees of freedom (field, mode, draw) that each unit draw in a pixel gives."""
    units = np.eye(rms.size).reshape(-1, *rms.shape) * rms
    alm = field.transform(units[..., field.pixels]).transpose(1, 2, 0) * np.sqrt(2 - (M == 0))[:, None]
    return np.concatenate([alm.real, alm.imag], axis=1)


def estimator_of(fields, edges):
    """With nothing to decouple, so that its bandpowers are the binned pseudo-spectra."""
    ncomp = fields[0].ncomp
    zero, beams = Average.exact(np.zeros((3, ncomp**2, LMAX + 1))), np.ones((2, ncomp, LMAX + 1))
    responses = (Response.unfiltered(ncomp, LMAX),) * 3
    calibration = Calibration(("a", "b"), PAIRS, coupling_of(fields[0], fields[0]), 1.0, beams, responses, zero)
    estimator = BinnedEstimator(calibration, Bins.covering(edges, LMAX))
    estimator.inverse = np.array([np.eye(ncomp**2 * len(estimator.bins))] * 3)
    return estimator


@pytest.mark.parametrize(("polarised", "splits"), [(False, 1), (False, 3), (True, 1)])
def test_it_is_exact_for_a_white_sky_and_uneven_white_noise(polarised, splits, monkeypatch):
    """With splits the spectra are means of cross-spectra, each of which is summed over all modes too."""
    monkeypatch.setattr(gaussian, "TABLE_BYTES", 0)
    monkeypatch.setattr(gaussian, "_FEWEST_NODES", 5)
    monkeypatch.setattr(gaussian, "_RUN", 3)
    fields = fields_of(polarised)
    ncomp, estimator = fields[0].ncomp, estimator_of(fields, [2, 4, 9])
    rms = np.array([[1.3 + X, 2 + Y, 2 + Y], [1 + Z**2, 3 - 2 * X, 3 - 2 * X]])[:, :ncomp]
    sky = [modes_of(field, np.ones_like(rms[0])) for field in fields]
    noise = [modes_of(*each) for each in zip(fields, rms, strict=True)]
    by_degree = (np.tile(ELL, 2) == np.arange(LMAX + 1)[:, None]) / (2 * np.arange(LMAX + 1) + 1)[:, None]

    def mean_spectra(modes, shared):
        spectra = [np.einsum("xmd,ymd,lm->xyl", modes[a], modes[b], by_degree) * (shared or a == b) for a, b in PAIRS]
        return np.reshape(spectra, (3, ncomp**2, -1))

    def between(one, other):
        """The covariance (field, mode, field, mode) of two splits, each known by its map and number."""
        (a, _), (b, _) = one, other
        own = splits * np.tensordot(noise[a], noise[a], axes=(2, 2)) if one == other else 0
        return np.tensordot(sky[a], sky[b], axes=(2, 2)) + own

    def crossed(a, b):
        return [((a, i), (b, j)) for i, j in np.ndindex(splits, splits) if splits == 1 or a != b or i != j]

    every = list(product(range(2), range(splits)))
    known, binning = {each: between(*each) for each in product(every, every)}, estimator.bins.P @ by_degree
    expected = np.zeros((3, ncomp, ncomp, 2) * 2)
    for (p, left), (q, right) in product(enumerate(crossed(*pair) for pair in PAIRS), repeat=2):
        for (a, b), (c, d) in product(left, right):
            wick = np.einsum("wmyn,xmzn->wxyzmn", known[a, c], known[b, d])
            wick += np.einsum("wmzn,xmyn->wxyzmn", known[a, d], known[b, c])
            expected[p, :, :, :, q] += np.moveaxis(binning @ wick @ binning.T, 4, 2) / len(left) / len(right)

    levels = [level[:, field.pixels] for level, field in zip(rms, fields, strict=True)]
    products = window_products(fields, levels, [(0, 0), (1, 1)])
    factors = np.array([splits / (splits - 1) if splits > 1 and a == b else 1 for a, b in PAIRS])
    found = gaussian_covariance(
        estimator, Scatter(products, mean_spectra(sky, True), mean_spectra(noise, False), factors)
    )
    expected = expected.reshape(2 * 3 * ncomp**2, -1)
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(found.reshape(expected.shape) / scale, expected / scale, atol=1e-5)


def test_equal_products_are_transformed_once():
    window = Window.from_map(np.maximum(Z + 0.6, 0))
    field, hits = WindowedField(window, LMAX, polarised=True), (2 + X)[None, window.pixels]
    even, uneven = (
        window_products([field] * 2, rms, [(0, 0), (1, 1)]) for rms in ([None, 0 * hits + 7], [hits, 3 * hits])
    )
    assert (len(even.means), len(uneven.means)) == (2, 3)  # the window's square, its slope's, and the noise
