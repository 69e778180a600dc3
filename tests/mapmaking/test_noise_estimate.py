import logging
from dataclasses import replace

import numpy as np
import pytest

from cmbmaster.errors import InputError
from cmbmaster.inputs.streams import samples
from cmbmaster.instrument.noise import ParametricNoise, TabulatedNoise, stationary_noise
from cmbmaster.instrument.runs import NO_RESPONSE, Pointing, to_runs
from cmbmaster.mapmaking import drift, kernels, noise_estimate
from cmbmaster.numerics.draws import Seed
from cmbmaster.store.stores import Store
from noise_surveys import LINES, RATE, STEEP, NoiseSurvey, differences
from support import run_here, tiny_config


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_the_bands_sum_as_plain_float64_does():
    lengths = [30_001, 20_000, 90]
    bands = noise_estimate.Bands(lengths, RATE)
    power = np.outer([1, 2, 3], LINES.power(bands.centres))
    assert bands.modes.sum(axis=1).tolist() == [length // 2 for length in lengths]
    for length, modes, model, expected in zip(
        lengths, bands.modes.astype(int), bands.models(power), bands.expected(power), strict=True
    ):
        band, time = np.repeat(np.arange(len(modes)), modes), np.arange(length)
        frequency = np.fft.rfftfreq(length, 1 / RATE)[1:]
        np.testing.assert_allclose(expected, np.bincount(band, model.power(frequency), len(modes)), rtol=1e-3)
        pointing = Pointing(RATE, *to_runs(np.where(time % 70 < 5, -1, 0)), NO_RESPONSE)
        tod = np.random.default_rng(length).normal(3, 1, (length, 4)).astype(np.float32)
        kernels.fill_gaps(plain := tod.astype(float), pointing.good)
        taper = np.sin(np.pi / 2 * np.minimum(1, 20 * np.minimum(time + 1, length - time) / length)) ** 2
        periodograms = np.abs(np.fft.rfft((plain - plain.mean(axis=0)).T * taper)[:, 1:]) ** 2 / (RATE * taper @ taper)
        sums = [np.bincount(band, each, len(modes)) for each in periodograms]
        np.testing.assert_allclose(bands.measured(tod, pointing), sums, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("models", "leaky"),
    [([LINES] * 6, False), ([LINES, replace(LINES, net_uk_sqrt_s=200, knee_hz=0.3)] * 3, False), ([STEEP] * 2, True)],
    ids=["lines", "per segment", "steep"],
)
def test_long_data_get_the_estimate_that_simulating_every_round_gives(models, leaky, caplog):
    """Without the simulated share, the 1/f noise that leaks from the gaps and the map makes it miss by over 1 σ."""
    survey, per_segment = NoiseSurvey(models, 30_000, hits=40, flagged=0.02), len(set(models)) > 1
    with caplog.at_level(logging.INFO):
        quick = survey.estimate(long=True, per_segment=per_segment)
    assert ("every round is simulated" in caplog.text) == leaky
    assert rms(differences(quick, survey.estimate(long=False, per_segment=per_segment))) < 0.33
    pulls = survey.pulls(quick)
    assert abs(pulls.mean()) < 4 / np.sqrt(len(pulls))
    assert rms(pulls) < 1 + 4 / np.sqrt(2 * len(pulls))


@pytest.mark.slow
def test_noise_as_steep_as_the_atmospheres_is_right_at_the_scans_frequency(monkeypatch):
    """With the streams' ends joined, it is too high there by orders of magnitude."""
    survey = NoiseSurvey([ParametricNoise(130, 1, 8 / 3)] * 4, 30_000, hits=80, flagged=0.02)
    pulls = survey.pulls(survey.estimate(long=False))
    assert rms(pulls) < 1 + 4 / np.sqrt(2 * len(pulls))
    assert abs(pulls.mean()) < 4 / np.sqrt(len(pulls))
    monkeypatch.setattr(noise_estimate, "_with_ends_apart", lambda pointing: pointing)
    monkeypatch.setattr(noise_estimate, "_DRIFT_ROUNDS", 0)
    assert survey.pulls(survey.estimate(long=False)).max() > 20


@pytest.mark.slow
def test_a_map_that_stops_short_will_do_only_if_it_is_well_within_its_noise(monkeypatch):
    survey, gls = NoiseSurvey([LINES] * 2, 10_000), noise_estimate.GlsMaps
    expected = survey.estimate(long=False)

    def within(iterations):
        limits = {"tolerance": 1e-7, "max_iterations": iterations}
        monkeypatch.setattr(noise_estimate, "GlsMaps", lambda *given, **options: gls(*given, **options | limits))
        return survey.estimate(long=False)

    assert rms(differences(within(10), expected)) < 0.05
    with pytest.raises(InputError, match=r"too steep .* Give the noise spectrum"):
        within(0)


def draws_of(model, length, count):
    return stationary_noise(model, length, RATE, [Seed(1, "noise", number).key() for number in range(count)])


@pytest.mark.parametrize("model", [STEEP, TabulatedNoise(np.array([1.5e-3, 0.1, 30]), np.array([1e13, 1e8, 1e2]))])
def test_the_expected_step_is_that_of_the_noise_that_is_drawn(model):
    count, good = 2000, np.ones(4000, bool)
    steps = [drift.step_of(each, good) for each in draws_of(model, 4000, count).T]
    assert rms(np.array(steps)) ** 2 == pytest.approx(
        drift.expected_steps([model], [4000 / RATE]), rel=4 * np.sqrt(2 / count)
    )


@pytest.mark.slow
def test_a_fourier_filter_leaves_as_much_of_estimated_steep_noise_as_of_the_data(monkeypatch):
    """It joins the ends. Their step is then most of the power, and a table that is level below its bands lacks it."""
    survey, count, band = NoiseSurvey([ParametricNoise(130, 0.5, 2.4)] * 4, 30_000, sky_uk=0), 400, slice(50, 500)
    held = np.mean([np.sum(np.abs(np.fft.rfft(signal)[band]) ** 2) for _, signal in survey.streams])

    def simulated():
        noise = draws_of(survey.estimate(long=False).models()[0], 30_000, count)
        return np.sum(np.abs(np.fft.rfft(noise, axis=0)[band]) ** 2) / count

    assert simulated() == pytest.approx(held, rel=4 * np.sqrt(2 / count))
    monkeypatch.setattr(noise_estimate, "_DRIFT_ROUNDS", 0)
    assert simulated() < (1 - 4 * np.sqrt(2 / count)) * held


@pytest.mark.slow
def test_a_bright_sky_does_not_change_the_estimate_of_long_data():
    surveys = (NoiseSurvey([ParametricNoise(130, 0.3, 2)] * 4, 30_000, sky_uk=sky) for sky in (0, 1e5))
    assert rms(differences(*(survey.estimate(long=True) for survey in surveys))) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("long", [False, True])
def test_data_that_cannot_tell_their_noise_are_refused(long):
    survey = NoiseSurvey([LINES], 3600, hits=1)
    pointing, signal = survey.streams[0]
    survey.streams = [(Pointing(RATE, *to_runs(np.arange(3600)), NO_RESPONSE), signal)]
    with pytest.raises(InputError, match="too few hits"):
        survey.estimate(long=long)
    survey.streams = [(pointing, 0 * signal)]
    with pytest.raises(InputError, match="no noise"):
        survey.estimate(long=long)


@pytest.mark.slow
def test_the_data_are_read_once_if_they_fit_and_the_estimate_is_the_same_if_not(tmp_path, monkeypatch):
    segments, reads, mock = 4, [], samples.mock_samples
    monkeypatch.setattr(samples, "mock_samples", lambda *arguments: reads.append(1) or mock(*arguments))
    config = tiny_config(
        tmp_path,
        data={"simulate": {"actual": {"detectors": {"A": {"noise": {"net_uk_sqrt_s": 100}}}}}},
        detectors={"A": {"noise": {"net_uk_sqrt_s": None, "knee_hz": None, "estimate": True}}},
    )
    run_here(config | {"name": "kept"}, tmp_path, ["noise_model"])
    assert len(reads) == segments
    monkeypatch.setattr(samples, "KEPT_SAMPLES", 0)
    run_here(config | {"name": "read"}, tmp_path, ["noise_model"])
    assert len(reads) > 2 * segments
    kept, read = (Store(tmp_path / f"results/{name}/setup/noise_model.zarr")["estimate_0"] for name in ("kept", "read"))
    np.testing.assert_array_equal(kept, read)
