import numpy as np
import pytest

from cmbmaster.instrument.noise import TWO_RATES_LEAST_LENGTH, ParametricNoise, expected_periodogram, two_rates
from support import assert_consistent

LENGTH, RATE, DRAWS = TWO_RATES_LEAST_LENGTH + 1234, 20.0, 200


@pytest.mark.parametrize("slope", [1.0, 2.5])
def test_the_periodogram_is_that_of_a_stretch_of_endless_noise(slope):
    """The jump between the ends leaks slow power to all frequencies, so this tests the slowest part too."""
    model = ParametricNoise(3.0, 0.2, slope, ((4.0, 0.2, 5.0),))
    draw = two_rates(model, LENGTH, RATE)
    edges, expected = 2 ** np.arange(16), expected_periodogram(model, LENGTH, RATE)
    sums = []
    for first in range(0, DRAWS, 4):
        keys = [(first + lane + 1) * 0x2545F4914F6CDD1D % 2**64 for lane in range(4)]
        power = np.abs(np.fft.rfft(draw(keys).astype(float), axis=0)) ** 2 / (LENGTH * RATE)
        sums += list(np.add.reduceat(power / expected[:, None], edges).T / np.diff(edges, append=len(expected)))
    assert_consistent((np.mean(sums, axis=0) - 1) / (np.std(sums, axis=0) / np.sqrt(DRAWS)))


def test_a_line_that_keeps_its_phase_for_long_is_left_to_the_long_draw():
    assert two_rates(ParametricNoise(3.0, 0.2, 1.5, ((4.0, 0.0004, 5.0),)), LENGTH, RATE) is None
