import numpy as np
import pytest

from cmbmaster.numerics.resampling import LENGTH_PER_MODE, THINNING, NarrowConvolution, backward_by_halves


@pytest.mark.parametrize("highest", [3, 300])
def test_it_gives_the_float64_convolution_of_white_noise_at_the_shortest_length_allowed(highest):
    rng, length = np.random.default_rng(0), LENGTH_PER_MODE * highest
    assert length % THINNING == 0
    series, gain = rng.normal(size=(length, 16)).astype(np.float32), rng.uniform(0.5, 1, highest + 1)
    expected = np.fft.irfft(np.fft.rfft(series.astype(float), axis=0)[: len(gain)] * gain[:, None], length, axis=0)
    NarrowConvolution(gain / length, length)(series)
    assert np.std(series - expected) < 2e-6 * expected.std()


@pytest.mark.parametrize("length", [4, 8, 60, 1000, 4 * 251])
def test_a_stream_from_its_halves_is_the_plain_inverse_transform(length):
    modes = np.random.default_rng(length).normal(size=(3, length // 2 + 1, 2)) @ [1, 1j]
    expected = np.fft.irfft(modes, length).T * length
    found = backward_by_halves(modes.astype(np.complex64), length)
    np.testing.assert_allclose(found, expected, atol=1e-5 * expected.std())
