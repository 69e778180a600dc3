"""What a user might plug in."""

import numpy as np


def remove_running_mean(signal, sample_rate_hz, seconds):
    width = int(seconds * sample_rate_hz)
    return signal - np.convolve(signal, np.ones(width) / width, "same")


def clip(signal, sample_rate_hz):
    return np.clip(signal, -1, 1)


def rising_noise(frequency_hz, net):
    return net**2 * (1 + 4 * frequency_hz)
