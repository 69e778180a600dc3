import logging

import numpy as np
import pytest
from scipy.linalg import circulant

import plain
from cmbmaster.errors import InputError
from cmbmaster.instrument.noise import ParametricNoise, stationary_noise
from cmbmaster.mapmaking.gls import GlsMaps, noise_weighting
from cmbmaster.mapmaking.streams import Stream
from mapmaking.test_binned import map_data

NPIX, RATE = 30, 10.0
NOISES = ParametricNoise(1.0, knee_hz=0.1, slope=2), ParametricNoise(2.0, knee_hz=0.05, slope=1.5)


def problem(ncomp, flagged, noises=NOISES):
    sky = np.random.default_rng(0).normal(0, 10, NPIX * ncomp)
    streams = []
    for seed, (noise, length) in enumerate(zip(noises, (900, 701), strict=True)):
        pointing = plain.sweeps(length, NPIX, ncomp=ncomp, flagged=flagged, seed=seed)
        signal = plain.pointing_matrix(pointing, NPIX) @ sky + stationary_noise(noise, length, RATE, [seed])[:, 0]
        streams.append((Stream("0", str(seed), weighting_noise=(noise,)), pointing, signal))
    return sky.reshape(NPIX, ncomp), streams


def solve(streams, ncomp, exact=True, max_iterations=500):
    mapmaker = GlsMaps((1, NPIX, ncomp), 1, tolerance=1e-6, max_iterations=max_iterations, exact=exact)
    return map_data(streams, mapmaker)[0, ..., 0]


def dense(streams, ncomp):
    """`eq:optimal_map` with the covariance of the good samples alone, and each stream's offset unknown."""
    normal = target = 0
    for stream, pointing, signal in streams:
        power = stream.weighting_noise[0].power(np.fft.rfftfreq(len(pointing), 1 / RATE))
        power[0] = power[1]
        good = pointing.good
        weight = np.linalg.inv(circulant(np.fft.irfft(power * RATE, len(pointing)))[np.ix_(good, good)])
        weight -= np.outer(weight.sum(0), weight.sum(0)) / weight.sum()
        matrix = plain.pointing_matrix(pointing, NPIX)[good]
        normal, target = normal + matrix.T @ weight @ matrix, target + matrix.T @ weight @ signal[good]
    covariance = np.linalg.pinv(normal, rcond=1e-9, hermitian=True)
    return (covariance @ target).reshape(NPIX, ncomp), np.sqrt(np.diag(covariance)).mean()


def centred(maps):
    return maps - np.eye(maps.shape[1])[0] * maps[:, 0].mean()


@pytest.mark.parametrize("ncomp", [1, 3])
@pytest.mark.parametrize("flagged", [0, 0.1])
def test_it_is_the_dense_solution(ncomp, flagged):
    _, streams = problem(ncomp, flagged)
    expected, error = dense(streams, ncomp)
    np.testing.assert_allclose(centred(solve(streams, ncomp)), centred(expected), atol=1e-4 * expected.std())
    # The fast weights are another unbiased estimator. The optimal one's variance plus that of the difference
    # is its variance, so this bounds the loss at 4%.
    assert noise_weighting(NOISES[:1], 900, RATE, False).splines is not None
    assert centred(solve(streams, ncomp, exact=False) - expected).std() < 0.2 * error


@pytest.mark.parametrize("exact", [True, False])
def test_a_noiseless_sky_comes_back_whatever_the_offsets(exact):
    sky, streams = problem(3, 0.1)
    clean = [(s, p, plain.pointing_matrix(p, NPIX) @ sky.ravel() + 2.7e6 * len(p) / 900) for s, p, _ in streams]
    np.testing.assert_allclose(centred(solve(clean, 3, exact)), centred(sky), atol=1e-4 * sky.std())


def test_white_noise_gives_the_binned_map():
    _, streams = problem(3, 0.1, (ParametricNoise(1.0), ParametricNoise(2.0)))
    matrix = np.vstack([plain.pointing_matrix(p, NPIX) / net for (_, p, _), net in zip(streams, (1, 2), strict=True)])
    binned = np.linalg.lstsq(matrix, np.concatenate([streams[0][2], streams[1][2] / 2]))[0]
    np.testing.assert_allclose(solve(streams, 3).ravel(), binned, atol=1e-5 * binned.std())


def test_the_residual_is_logged_and_failure_is_clear(caplog):
    with caplog.at_level(logging.INFO), pytest.raises(InputError, match=r"did not converge.*max_iterations"):
        solve(problem(1, 0)[1], 1, max_iterations=1)
    assert "iteration 0: residual" in caplog.text
