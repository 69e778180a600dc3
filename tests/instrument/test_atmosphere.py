from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, special, stats

from cmbmaster.errors import InputError
from cmbmaster.instrument.atmosphere import PENCIL_ARCMIN, Layer, Screens, screen_bytes
from cmbmaster.instrument.screen_grids import amplitudes, draw_grid
from cmbmaster.numerics.draws import Seed
from cmbmaster.numerics.simd import WIDTH
from support import assert_consistent

LAYER = Layer(rms_uk=7.0, height_m=1000.0, wind_m_s=10.0, wind_from_deg=70.0, outer_scale_m=300.0)
ELEVATION = 50.0


def keys_of(batch):
    return [Seed(1, "noise", batch * WIDTH + lane).key() for lane in range(WIDTH)]


def streams(layer, azimuth, rate, elevations, offsets, fwhm, keys):
    """(ndet, samples, WIDTH)."""
    screens = Screens(layer, azimuth, rate, np.array(elevations), np.array(offsets), fwhm, keys)
    tods = np.zeros((len(offsets), len(azimuth), WIDTH), np.float32)
    for detector, tod in enumerate(tods):
        screens.add_to(tod, detector)
    return tods


def many_streams(*arguments, batches=4):
    return np.concatenate([streams(*arguments, keys_of(batch)) for batch in range(batches)], axis=-1)


def air_mass(elevation):
    return 1 / np.sin(np.radians(elevation))


def east_and_north(azimuth, elevation):
    azimuth = np.radians(azimuth)
    return LAYER.height_m / np.tan(np.radians(elevation)) * np.array([np.sin(azimuth), np.cos(azimuth)])


def correlation(distance_m, outer_scale_m=LAYER.outer_scale_m):
    x = 2 * np.pi * np.asarray(distance_m) / outer_scale_m
    return 2 ** (1 / 6) / special.gamma(5 / 6) * x ** (5 / 6) * special.kv(5 / 6, x)


def structure(distance_m, fwhm, outer_scale_m=LAYER.outer_scale_m):
    """The mean squared difference for unit rms, as a Hankel transform with the beam."""
    sigma_m = np.radians(fwhm / 60) / 2.35482 * LAYER.height_m * air_mass(ELEVATION) ** 1.5
    k0, k = 2 * np.pi / outer_scale_m, np.geomspace(1e-3 / outer_scale_m, 6 / sigma_m, 8000)
    power = 5 / 3 * k0 ** (5 / 3) * (k**2 + k0**2) ** (-11 / 6) * np.exp(-((k * sigma_m) ** 2))
    return 2 * np.trapezoid(k * power * (1 - special.j0(np.outer(distance_m, k))), k)


def expected_structure(plan, distance_m, direction):
    """Of the grids, over all realisations and places. Two bilinear readings smooth the covariance by a cubic spline."""
    total = 0
    for index, grid in enumerate(plan.grids):
        power = amplitudes(plan, index).astype(float) ** 2
        power[:, [0] if grid.shape[1] % 2 else [0, -1]] /= 2
        covariance = np.fft.irfft2(power, grid.shape, norm="forward")
        angle = direction - grid.turn_rad
        cells = np.outer([np.cos(angle), np.sin(angle)], np.append(0, distance_m)) / grid.cell_m
        total += ndimage.map_coordinates(covariance, cells, order=3, mode="grid-wrap", prefilter=False)
    return 2 * (total[0] - total[1:])


def plan_of(layer, duration_s, fwhm):
    return Screens(layer, np.zeros(2), 2 / duration_s, np.array([ELEVATION]), np.zeros(1), fwhm, [1]).plan


def assert_means(values, expected):
    """`values` (n, screens)."""
    assert_consistent((np.mean(values, axis=-1) - expected) / stats.sem(values, axis=-1))


def test_the_two_forms_of_the_theory_agree():
    distances = np.geomspace(1, 500, 9)
    np.testing.assert_allclose(structure(distances, 0.01), 2 * (1 - correlation(distances)), 2e-3)


@pytest.mark.parametrize(
    ("fwhm", "duration_s", "outer_scale_m"), [(1.4, 600, 300), (1.4, 7200, 1000), (10, 1800, 1000), (60, 600, 300)]
)
def test_the_grids_add_up_to_the_structure_function_in_every_direction(fwhm, duration_s, outer_scale_m):
    plan = plan_of(replace(LAYER, outer_scale_m=outer_scale_m), duration_s, fwhm)
    distances = np.geomspace(plan.smoothing_m / 2, 600, 40)
    theory = structure(distances, fwhm, outer_scale_m)
    for direction in np.radians([0, 35, 90, 130]):
        np.testing.assert_allclose(expected_structure(plan, distances, direction), theory, 0.03)


@pytest.mark.parametrize("direction", [0.0, 0.8])
def test_the_spectrum_has_no_bump_where_one_grid_hands_over_to_the_next(direction):
    """Interpolating the coarse grid makes ripples of about a cell, which the finer one must allow for."""
    plan, distances = plan_of(LAYER, 600, 5.0), np.arange(1, 500) * 0.4
    cycles = np.geomspace(0.1, 1.5, 30) / plan.grids[0].cell_m
    transform = np.cos(2 * np.pi * np.outer(cycles, distances)) * np.exp(-((distances / 50) ** 2))
    found, theory = transform @ expected_structure(plan, distances, direction), transform @ structure(distances, 5.0)
    np.testing.assert_allclose(found, theory, 0.03)


def test_the_wind_turns_the_structure_function_into_one_in_time():
    rate, lags = 20.0, 2 ** np.arange(1, 11)
    (tod,) = many_streams(LAYER, np.zeros(12_000), rate, [ELEVATION], [0], 1.4)
    found = np.array([np.mean((tod[lag:] - tod[:-lag]) ** 2, axis=0, dtype=float) for lag in lags])
    assert_means(found / (LAYER.rms_uk * air_mass(ELEVATION)) ** 2, structure(lags / rate * LAYER.wind_m_s, 1.4))


def test_a_scan_through_still_air_finds_the_slope_of_five_thirds():
    """From 6 to 47 m, far from both the beam and the outer scale."""
    layer, lags = replace(LAYER, wind_m_s=0.0, outer_scale_m=1e7), np.array([4, 16])
    (tod,) = many_streams(layer, np.arange(3600) / 10, 10.0, [ELEVATION], [0], 0.1, batches=2)
    # Second differences have the same slope, and are blind to the gradient that the largest scales add.
    second = [np.mean(np.diff(tod[::lag].astype(float), 2, axis=0) ** 2, axis=0) for lag in lags]
    assert_means(np.log([second[1] / second[0]]) / np.log(4), 5 / 3)


def test_detectors_are_correlated_by_their_separation_and_scaled_by_their_air_mass():
    elevations = np.array([50, 50.3, 50, 51.5, 47, 50, 65, 30])
    offsets, azimuth = np.array([0, 0, 1, -2, 3, 9, 0, 15]), 100 + np.abs(np.arange(3000) * 0.3 % 120 - 60)
    tods = many_streams(LAYER, azimuth, 5.0, elevations, offsets, 0.0).astype(float)
    tods /= LAYER.rms_uk * air_mass(elevations)[:, None, None]
    places = east_and_north(offsets, elevations)
    expected = correlation(np.hypot(*(places[:, 1:] - places[:, :1])))
    assert_means(np.mean(tods**2, axis=1), 1)
    assert_means(np.mean(tods[1:] * tods[0], axis=1), expected)
    assert_means(np.mean((tods[1:] - tods[0]) ** 2, axis=1) / 2, 1 - expected)


@pytest.mark.parametrize("wind_from_deg", [70.0, 200.0])
def test_the_detector_downwind_sees_the_same_air_later(wind_from_deg):
    rate, lag, source = 10.0, 83, np.radians(wind_from_deg)
    blown = -LAYER.wind_m_s * lag / rate * np.array([np.sin(source), np.cos(source)])
    east, north = east_and_north(120.0, ELEVATION) + blown
    elevations = np.array([ELEVATION, np.degrees(np.arctan2(LAYER.height_m, np.hypot(east, north)))])
    offsets, layer = [5, np.degrees(np.arctan2(east, north)) - 115], replace(LAYER, wind_from_deg=wind_from_deg)
    first, later = streams(layer, np.full(2000, 115.0), rate, elevations, offsets, 1.4, [1])[..., 0]
    assert np.std(first) > LAYER.rms_uk / 2
    np.testing.assert_allclose(later[lag:], first[:-lag] * air_mass(elevations[1]) / air_mass(ELEVATION), atol=1e-3)


@pytest.mark.parametrize("fwhm", [1.4, 60.0])
def test_the_kernel_adds_what_plain_interpolation_gives(fwhm):
    rate, keys, azimuth = 30.0, keys_of(0)[:6], (300 + 0.11 * np.arange(5003)) % 360
    screens = Screens(LAYER, azimuth, rate, np.array([55.0, 41.0]), np.array([0.0, -7.0]), fwhm, keys)
    padded = np.full((len(azimuth) + 300, WIDTH), 3, np.float32)
    screens.add_to(padded[: len(azimuth)], 1)
    towards = np.radians(LAYER.wind_from_deg + 180)
    blown = np.outer([np.sin(towards), np.cos(towards)], LAYER.wind_m_s * np.arange(len(azimuth)) / rate)
    places = east_and_north(azimuth - 7, 41.0) - blown
    for lane in (0, 5):
        plain = 0
        for index, grid in enumerate(screens.plan.grids):
            draw_grid(screens.plan, index, keys[lane], nodes := np.empty(grid.shape, np.float32))
            axes = towards + grid.turn_rad + np.array([0, np.pi / 2])
            cells = np.column_stack([np.sin(axes), np.cos(axes)]) @ places / grid.cell_m
            plain += ndimage.map_coordinates(nodes.astype(float), cells, order=1, mode="grid-wrap")
        np.testing.assert_allclose(padded[: len(azimuth), lane], 3 + LAYER.rms_uk * air_mass(41.0) * plain, atol=1e-4)
    assert np.all(padded[len(azimuth) :] == 3)
    assert np.isfinite(padded).all()


def test_a_screen_depends_only_on_its_key_and_is_independent_of_the_others():
    geometry, keys = (LAYER, np.zeros(400), 0.1, [ELEVATION], [0], 30.0), keys_of(0)
    (together,), (alone,) = streams(*geometry, keys), streams(*geometry, [keys[13]])
    np.testing.assert_array_equal(alone[:, 0], together[:, 13])
    assert_consistent(np.corrcoef(together[::2].T)[np.triu_indices(WIDTH, 1)] * np.sqrt(200))


def test_a_beam_of_no_width_is_a_narrow_one():
    assert plan_of(LAYER, 60, 0.0) == plan_of(LAYER, 60, PENCIL_ARCMIN)


def test_the_memory_is_as_planned_and_bounded():
    screens = Screens(LAYER, np.zeros(6000), 10.0, np.array([49.0, 51.0]), np.zeros(2), 1.4, [1])
    assert screens.nbytes == pytest.approx(screen_bytes(LAYER, 600, ELEVATION, 1.4), rel=0.1)
    for fwhm in [0, *np.geomspace(0.5, 120, 60)]:
        for duration_s, elevation in [(7200, 20), (7200, 50), (7200, 90), (86_400, 50)]:
            assert screen_bytes(replace(LAYER, outer_scale_m=1000), duration_s, elevation, fwhm) < 250e6


@pytest.mark.parametrize(
    ("name", "value"),
    [("rms_uk", -1), ("height_m", 0), ("wind_m_s", -1), ("wind_from_deg", np.nan), ("outer_scale_m", np.inf)],
)
def test_an_impossible_layer_is_refused(name, value):
    with pytest.raises(InputError, match=name):
        replace(LAYER, **{name: value})


def test_impossible_pointing_and_streams_are_refused():
    with pytest.raises(InputError, match="elevations from -2° to 10°"):
        streams(LAYER, np.zeros(9), 1.0, [10, -2], [0, 0], 60.0, [1])
    with pytest.raises(InputError, match="finite azimuth"):
        streams(LAYER, np.array([0, np.nan]), 1.0, [50], [0], 60.0, [1])
    with pytest.raises(InputError, match="fwhm_arcmin"):
        streams(LAYER, np.zeros(9), 1.0, [50], [0], -1.0, [1])
    with pytest.raises(ValueError, match="17 keys"):
        streams(LAYER, np.zeros(9), 1.0, [50], [0], 60.0, range(17))
    with pytest.raises(ValueError, match="the screens are for"):
        Screens(LAYER, np.zeros(9), 1.0, [50], [0], 60.0, [1]).add_to(np.zeros((10, WIDTH), np.float32), 0)
