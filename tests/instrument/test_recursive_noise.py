import numpy as np
import pytest
from scipy import signal, stats

from cmbmaster.instrument import noise
from cmbmaster.instrument.noise import CustomNoise, ParametricNoise, TabulatedNoise
from cmbmaster.instrument.recursive_noise import recursive_noise
from cmbmaster.instrument.recursive_noise_kernels import BLOCK
from cmbmaster.numerics.draws import Seed, complex_normal
from cmbmaster.numerics.simd import WIDTH
from support import assert_consistent

LENGTH, RATE = 20_250, 50.0
TABLE_HZ = np.geomspace(1e-5, 30, 300)
MODELS = {
    "white": ParametricNoise(3.0),
    "shallow": ParametricNoise(3.0, 0.5, 0.5),
    "no floor": ParametricNoise(3.0, 100.0, 1.0),
    "steep": ParametricNoise(3.0, 0.2, 2.5),
    "plateau": ParametricNoise(3.0, 1.0, 3.0, plateau_hz=0.02),
    "table": TabulatedNoise(TABLE_HZ, 9 * (1 + (0.3 / TABLE_HZ) ** 1.3) / (1 + (TABLE_HZ / 15) ** 2)),
    "plugin": CustomNoise("mine", lambda f: 4 + 1 / f),
}


def keys_of(batch):
    return [Seed(1, "noise", batch * WIDTH + lane).key() for lane in range(WIDTH)]


def draw(model, keys, samples=LENGTH):
    tod = np.zeros((samples, WIDTH), np.float32)
    recursive_noise(model, LENGTH, RATE).add_to(tod, keys)
    return tod.astype(float)


@pytest.mark.parametrize("name", MODELS)
def test_the_periodogram_is_that_of_a_stretch_of_endless_noise(name):
    """Mode 0 is the offset, and the drift leaks to all others, so this tests the slowest part too."""
    edges, expected = np.append(0, 2 ** np.arange(14)), noise.expected_periodogram(MODELS[name], LENGTH, RATE)
    means = []
    for batch in range(16):
        power = np.abs(np.fft.rfft(draw(MODELS[name], keys_of(batch)), axis=0)) ** 2 / (LENGTH * RATE)
        means += list(np.add.reduceat(power / expected[:, None], edges).T / np.diff(edges, append=len(expected)))
    assert_consistent((np.mean(means, axis=0) - 1) / stats.sem(means))


@pytest.mark.parametrize(("length", "rate"), [(20_000, 20.0), (500_000, 200.0)])
@pytest.mark.parametrize(("slope", "plateau_hz"), [(0.5, 0), (1, 0), (1.7, 0), (2, 0), (2.5, 0), (2, 0.01), (3, 0.005)])
def test_the_filter_has_the_power_of_the_model(length, rate, slope, plateau_hz):
    model = ParametricNoise(300.0, 1.0, slope, plateau_hz=plateau_hz)
    drawn, cycles = recursive_noise(model, length, rate), np.geomspace(1 / length, 0.5, 777)
    poles = 1 - drawn.decays.astype(float)
    response = drawn.direct + np.sum(drawn.gains / (np.exp(2j * np.pi * cycles)[:, None] - poles), axis=1)
    np.testing.assert_allclose(np.abs(response) ** 2 / rate, model.power(cycles * rate), noise.PERIODIC_TOLERANCE)
    start = drawn.start.astype(float)
    np.testing.assert_allclose(start @ start.T, 1 / (1 - np.outer(poles, poles)), 1e-5)


@pytest.mark.parametrize("name", ["shallow", "no floor", "plateau"])
def test_the_first_samples_are_already_stationary(name):
    tod = np.hstack([draw(MODELS[name], keys_of(batch), 130) for batch in range(500)])
    hz = np.append(0, np.geomspace(1e-7, RATE / 2, 20_000))
    pulls = []
    for lag in (0, 1, 8, 64):
        gain = 4 * np.sin(np.pi * hz * lag / RATE) ** 2 if lag else 1
        variance = 2 * np.trapezoid(gain * MODELS[name].power(hz), hz)
        for first in (0, 1, 63):
            values = tod[first] - (tod[first + lag] if lag else 0)
            pulls.append((np.mean(values**2) / variance - 1) / np.sqrt(2 / len(values)))
    assert_consistent(pulls)


def test_the_tails_are_gaussian():
    values = draw(ParametricNoise(RATE**-0.5), keys_of(0), 500_000).ravel()
    edges = np.array([-np.inf, -4.5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 4.5, np.inf])
    expected = len(values) * np.diff(stats.norm.cdf(edges))
    assert_consistent((np.histogram(values, edges)[0] - expected) / np.sqrt(expected))


@pytest.mark.parametrize("keys", [keys_of(0), range(WIDTH)], ids=["hashed", "consecutive"])
def test_lanes_and_samples_of_white_noise_are_independent(keys):
    tod = draw(MODELS["white"], keys)
    for values in (tod, tod**2):
        lagged = np.hstack([np.roll(values, lag, axis=0) for lag in (0, 1, BLOCK // 2, BLOCK)])
        assert_consistent(np.corrcoef(lagged.T)[:WIDTH][np.triu_indices(WIDTH, 1, 4 * WIDTH)] * np.sqrt(LENGTH))


def test_a_lane_depends_only_on_its_key():
    keys, model = keys_of(0), MODELS["steep"]
    together, alone = draw(model, keys), draw(model, [keys[11]])
    np.testing.assert_array_equal(draw(model, keys[::-1])[:, ::-1], together)
    np.testing.assert_array_equal(alone[:, 0], together[:, 11])
    assert np.isfinite(alone).all()


@pytest.mark.parametrize("name", ["white", "no floor", "steep", "plateau"])
def test_the_kernel_adds_what_a_plain_recursion_gives(name):
    drawn, keys = recursive_noise(MODELS[name], LENGTH, RATE), [2**64 - 1, 5, keys_of(0)[0]]
    padded = np.full((LENGTH + BLOCK, WIDTH), 7, np.float32)
    drawn.add_to(padded[:LENGTH], keys)
    assert np.all(padded[LENGTH:] == 7)
    for lane, key in enumerate(keys):
        pairs = complex_normal(key, np.full((LENGTH // BLOCK + 2) * BLOCK // 2, np.sqrt(2))).reshape(-1, BLOCK // 2)
        draws = np.hstack([pairs.real, pairs.imag]).ravel().astype(float)
        white, states = draws[BLOCK : BLOCK + LENGTH], drawn.start @ draws[: len(drawn.decays)]
        plain = drawn.direct * white
        for decay, gain, state in zip(drawn.decays.astype(float), drawn.gains, states, strict=True):
            plain += gain * signal.lfilter([0, 1], [1, decay - 1], white, zi=[state])[0]
        error = padded[:LENGTH, lane] - 7 - plain
        assert np.std(error) < 1e-3 * np.std(plain)
        assert np.std(np.diff(error)) < 1e-2 * np.std(np.diff(plain))  # 1e-4 of the power


def test_lines_and_gaps_are_left_to_the_fourier_draw():
    lined = ParametricNoise(3.0, 0.2, 1.5, ((4.0, 0.002, 0.5),))
    hz = np.sort(np.append(TABLE_HZ, [3.99, 4.0, 4.01]))
    gap = CustomNoise("gap", lambda f: 1.0 * (f < 10))
    for model in (lined, TabulatedNoise(hz, lined.power(hz)), CustomNoise("line", lined.power), gap):
        assert recursive_noise(model, LENGTH, RATE) is None


def test_noise_too_steep_for_single_precision_is_refused():
    assert recursive_noise(ParametricNoise(3.0, 10.0, 4.0), LENGTH, RATE) is None


def test_a_silent_detector_adds_nothing():
    assert not draw(ParametricNoise(0.0, 0.1), [1]).any()


@pytest.mark.parametrize(("lanes", "nkeys"), [(4, 4), (WIDTH, 0), (WIDTH, WIDTH + 1)])
def test_a_stream_that_is_not_of_vectors_is_refused(lanes, nkeys):
    with pytest.raises(ValueError, match="stream of vectors"):
        recursive_noise(MODELS["white"], LENGTH, RATE).add_to(np.zeros((9, lanes), np.float32), range(nkeys))


@pytest.mark.parametrize(("slope", "length"), [(1, 50), (1, 20_000), (2.3, 300_001)])
def test_one_lane_alone_has_the_noise_of_a_stream_of_vectors(slope, length):
    recursion = recursive_noise(ParametricNoise(3.0, 0.5, slope), length, 100.0)
    wide, narrow = np.zeros((length, WIDTH), np.float32), np.zeros((length, 1), np.float32)
    recursion.add_to(wide, [7, 8])
    recursion.add_to(narrow, [7])
    # Each step of the vectors' recursion rounds its states, and the slowest never forget that.
    rounding = np.finfo(np.float32).eps * (10 + np.sqrt(length)) * np.abs(narrow).max()
    np.testing.assert_allclose(narrow[:, 0], wide[:, 0], rtol=0, atol=rounding)
