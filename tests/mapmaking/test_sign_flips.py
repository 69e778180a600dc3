from functools import cache

import numpy as np
import pytest
from scipy.linalg import fractional_matrix_power

from cmbmaster.errors import InputError
from cmbmaster.instrument.noise import ParametricNoise, stationary_noise
from cmbmaster.instrument.runs import NO_RESPONSE, Pointing, to_runs
from cmbmaster.mapmaking import kernels
from cmbmaster.mapmaking.chains import FilterChain
from cmbmaster.mapmaking.filters import Polynomial
from cmbmaster.mapmaking.sign_flips import SignFlips
from cmbmaster.mapmaking.weight_matrices import invert

SIDE, RATE = 16, 10.0
NPIX = SIDE**2
RED = ParametricNoise(1.0, knee_hz=1.0, slope=2)
BASELINES = (Polynomial(1),)
WAVENUMBER = np.hypot(*np.meshgrid(*[np.fft.fftfreq(SIDE, 1 / SIDE)] * 2)).ravel()
BANDS = np.array([(low <= WAVENUMBER) & (high > WAVENUMBER) for low, high in ((1, 3), (3, 6), (6, 12))], float)


def raster(rng, rising, ncomp, rows):
    """Sweeps over some `rows` of the field, along x if `rising` and else along y. Rising scans dwell on one side."""
    per_sweep = 3 * SIDE
    along = (SIDE * ((np.arange(per_sweep) + 0.5) / per_sweep) ** (1.25 if rising else 1)).astype(int)
    across = np.repeat(np.sort(rng.choice(SIDE, rows, replace=False)), per_sweep)
    along = np.concatenate([along[:: (-1) ** sweep] for sweep in range(rows)])
    pixels = across * SIDE + along if rising else along * SIDE + across
    pixels[rng.integers(len(pixels)) :][:5] = -1
    angle = rng.uniform(0, 7) + 1.9 * np.arange(len(pixels))
    response = np.array([np.cos(angle), np.sin(angle)], np.float32) if ncomp == 3 else NO_RESPONSE
    return Pointing(RATE, *to_runs(pixels), response, turns=per_sweep * np.arange(1, rows))


class Survey:
    """Two detectors. The maps are the coadd, each detector's, and that of the earlier half of the segments."""

    def __init__(self, ngroups, ncomp, rows=14, filters=BASELINES):
        rng = np.random.default_rng(ngroups)
        self.streams, self.weights = [], np.zeros((ngroups, 4, NPIX, ncomp, ncomp))
        for group in range(ngroups):
            weight, level = rng.uniform(0.7, 1.4), rng.uniform(0.6, 1.6)
            for detector in (1, 2):
                pointing, maps = raster(rng, group % 2, ncomp, rows), (0, detector, 3)[: 2 + (group < ngroups // 2)]
                self.streams.append((group, maps, weight, level, FilterChain(filters, pointing)))
                for index in maps:
                    kernels.add_weights(*runs(pointing), weight, self.weights[group, index])
        self.window = np.outer(*[np.hanning(SIDE + 2)[1:-1] ** 0.5] * 2).ravel()

    def sums(self, count, samples):
        """(count, group, map, npix, ncomp), from `samples` (samples, count) of a stream's number and pointing."""
        sums = np.zeros((*self.weights.shape[:-1], count))
        for number, (group, maps, weight, _, chain) in enumerate(self.streams):
            tod = chain(samples(number, chain.pointing))
            for index in maps:
                kernels.bin_samples(tod, *runs(chain.pointing), weight, sums[group, index], 0)
        return np.ascontiguousarray(np.moveaxis(sums, -1, 0), np.float32)

    def noise(self, count, model=RED):
        def samples(number, pointing):
            keys = range(number * count, (number + 1) * count)
            return self.streams[number][3] * stationary_noise(model, len(pointing), RATE, keys).astype(float, order="C")

        return self.sums(count, samples)

    def sky(self, sky):
        def samples(_, pointing):
            kernels.scan(sky[..., None], 0, *runs(pointing), tod := np.zeros((len(pointing), 1)))
            return tod

        return self.sums(1, samples)[0]

    def flips(self, sums):
        return SignFlips(sums, self.weights.astype(np.float32), np.tile(self.window**2, (4, 1)))

    def binned(self, sums):
        return np.einsum("mpij,...mpj->...mip", invert(self.weights.sum(axis=0)), sums.sum(axis=-4, dtype=float))

    def power(self, maps, pairs=((0, 0), (1, 1), (3, 3))):
        """(..., pair, ncomp, band) of maps (..., map, ncomp, npix)."""
        modes = np.fft.fft2((maps * self.window).reshape(*maps.shape[:-1], SIDE, SIDE)).reshape(maps.shape)
        return np.stack([(modes[..., a, :, :] * modes[..., b, :, :].conj()).real @ BANDS.T for a, b in pairs], axis=-3)


def runs(pointing):
    return pointing.run_pixels, pointing.run_ends, pointing.response


survey_of = cache(Survey)


def random_groups(ngroups, npix, ncomp, seen=1.0):
    rng = np.random.default_rng(1)
    roots = rng.normal(size=(ngroups, 1, npix, ncomp, 4)) * (rng.random((ngroups, 1, npix, 1, 1)) < seen)
    return (roots @ rng.normal(size=(ngroups, 1, npix, 4, 1)))[..., 0], roots @ roots.swapaxes(-1, -2), roots


@pytest.mark.parametrize("ncomp", [1, 3])
def test_it_is_the_plain_formula(ncomp):
    sums, weights, _ = random_groups(9, 530, ncomp)
    flips = SignFlips(sums, weights, np.ones((1, 530)))
    found, signs = flips.maps([2**64 - 1])[0, 0], flips.signs([2**64 - 1])[0]
    assert abs(signs.sum()) == 1
    for pixel in range(0, 530, 23):
        b, a = sums[:, 0, pixel], weights[:, 0, pixel]
        tilt = np.linalg.solve(a.sum(0), np.tensordot(signs, a, 1))
        residual = np.linalg.solve(a.sum(0), signs @ b) - tilt @ np.linalg.solve(a.sum(0), b.sum(0))
        expected = fractional_matrix_power(np.eye(ncomp) - tilt @ tilt, -0.5).real @ residual
        np.testing.assert_allclose(found[:, pixel], expected, atol=1e-6)


@pytest.mark.parametrize("ncomp", [1, 3])
def test_white_noise_has_exactly_the_covariance_of_the_map_less_what_is_lost(ncomp):
    sums, weights, roots = random_groups(8, 60, ncomp, seen=0.4)
    weights[0, 0, 0], weights[1:, 0, 0], roots[:, 0, 0] = 0, 0, 0
    importance, keys = np.linspace(0, 1, 60)[None], range(16)
    flips, covariance = SignFlips(sums, weights, importance), 0
    for group, source in np.ndindex(8, 4):
        unit = np.zeros_like(sums)
        unit[group] = roots[group, ..., source]
        response = flips.leak(unit, keys)[:, 0].astype(float)
        covariance += np.einsum("kip,kjp->kpij", response, response)
    seen, signs = weights[:, 0, :, 0, 0] > 0, flips.signs(keys)
    both = ((signs > 0) @ seen) & ((signs < 0) @ seen)
    expected = invert(weights.sum(axis=0)[0])
    np.testing.assert_allclose(
        covariance, both[..., None, None] * expected, atol=1e-5 * np.median(expected.max((1, 2)))
    )
    variance = importance[0] * np.trace(expected, axis1=1, axis2=2)
    assert 0.05 < flips.lost()[0] == pytest.approx(np.mean(~both @ variance) / variance.sum())


def test_a_realisation_depends_on_its_key_alone_and_not_on_rounding():
    sums, _, _ = random_groups(16, 40, 1)
    weights, importance = np.ones((16, 1, 40, 1, 1)), np.ones((1, 40))
    weights[::2] = 2
    flips = SignFlips(sums, weights, importance)
    np.testing.assert_allclose(flips.maps([5, 6, 7])[2], flips.maps([7])[0], atol=1e-6)
    rounded = weights * (1 + 1e-7 * np.random.default_rng(0).normal(size=weights.shape))
    signs = flips.signs(range(50))
    np.testing.assert_array_equal(SignFlips(sums, rounded, importance).signs(range(50)), signs)
    assert not signs[:, ::2].sum(axis=1).any()
    assert len(np.unique(signs, axis=0)) > 45


def test_equal_groups_have_the_closed_forms_and_an_empty_map_is_zero():
    weights = np.ones((16, 2, 5, 1, 1)) * np.array([1, 0])[:, None, None, None]
    flips = SignFlips(weights[..., 0] * np.arange(16)[:, None, None, None], weights, np.ones((2, 5)))
    # 2016 pairs give the squared correlation, 1 / 15, to 3%.
    assert flips.scatter_factor() == pytest.approx([16 / 14, 1], abs=4 * 0.03 * 2 / 14)
    np.testing.assert_allclose([flips.lost(), flips.restored()], 0, atol=1e-12)
    assert not flips.maps([1])[0, 1].any()
    with pytest.raises(InputError, match="at least 4 groups"):
        SignFlips(weights[:3, ..., 0], weights[:3], np.ones((2, 5)))


@pytest.mark.parametrize("ncomp", [1, 3])
def test_a_bright_sky_cancels_even_if_splits_differ_in_gain(ncomp):
    survey = survey_of(16, ncomp, filters=())
    sky = survey.sky(np.random.default_rng(0).normal(0, 1e4, (NPIX, ncomp)))
    sky[:, 1] *= 1.1
    noise = survey.noise(1)[0]
    np.testing.assert_allclose(
        survey.flips(noise + sky).maps([1, 2]), survey.flips(noise).maps([1, 2]), atol=1e4 * 3e-6
    )


def test_the_choice_of_signs_lessens_what_filters_leak():
    survey = survey_of(32, 1, rows=SIDE)
    sky = survey.sky(np.random.default_rng(0).normal(size=(NPIX, 1)))
    flips, blind = survey.flips(sky), SignFlips(sky, survey.weights, np.zeros((4, NPIX)))
    chosen, unchosen = (survey.power(each.leak(sky, range(64)))[:, 0, 0, 0].mean() for each in (flips, blind))
    assert chosen < 0.5 * unchosen


@pytest.mark.slow
@pytest.mark.parametrize("ncomp", [1, 3])
def test_the_mean_and_the_scatter_are_those_of_the_true_noise(ncomp):
    survey, count, nkeys = survey_of(16, ncomp, rows=SIDE), 600, 8
    noise, pairs = survey.noise(count), ((0, 0), (1, 1), (3, 3), (1, 2), (0, 1))
    flips, data = survey.flips(noise[0]), survey.power(survey.binned(noise), pairs)
    drawn = np.array(
        [survey.power(flips.leak(each, range(nkeys * n, nkeys * (n + 1))), pairs) for n, each in enumerate(noise)]
    )
    excess = data - drawn.mean(axis=1)
    assert np.abs(excess.mean(axis=0) / excess.std(axis=0) * np.sqrt(count)).max() < 4
    scatter = drawn.var(axis=1, ddof=1).mean(axis=0)
    ratio = ((excess.var(axis=0) - scatter / nkeys) / scatter)[:3].mean(axis=(1, 2))
    error = np.sqrt(2 / count / data[0, 0].size) * (1 + 2 / nkeys)
    np.testing.assert_allclose(ratio, flips.scatter_factor()[[0, 1, 3]], rtol=3 * error)
