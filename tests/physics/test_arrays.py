"""Arrays through the workflow: their maps, their atmosphere, and bandpowers that no filter biases."""

import h5py
import healpy as hp
import numpy as np
import pytest
from scipy import stats

from arrays import array_config, horns, opened, small_example, write_files
from cmbmaster.errors import InputError
from cmbmaster.inputs.streams.scans import open_samples
from cmbmaster.store.pointing_summary import extent_of
from support import FALSE_ALARM, assert_consistent, merged, request_for, run_here, spectrum_file, threshold
from surveys import EDGES, analysed, chance_of_bias, survey, unbinned

PAIRS, PLATE = {"kind": "pair_difference"}, {"simulate": {"hwp_hz": 0.11}}
QUIET = {"net_uk_sqrt_s": 6, "knee_hz": 0.02}
PICKUP = [{"amplitude_uk": 300, "period_deg": 40, "scatter": 0.3}]
PLATE_SIGNAL = [{"harmonic": 2, "amplitude_uk": 1e4}, {"harmonic": 4, "amplitude_uk": 300, "phase_deg": 10}]
SHARED = {"thermal": {"noise": {"net_uk_sqrt_s": 10, "knee_hz": 0.1, "slope": 2}}}
IN_ORBIT = {
    "common mode": {"filters": [{"kind": "common_mode"}], "correlated_noise": SHARED},
    "gradient": {"filters": [{"kind": "common_mode", "order": 1}], "correlated_noise": SHARED},
    "pairs": {"filters": [PAIRS, {"kind": "highpass", "cutoff_hz": 0.03, "fields": "T"}], "correlated_noise": SHARED},
    "plate's signal": {
        "filters": [{"kind": "hwp_synchronous", "harmonics": 4}, {"kind": "highpass", "cutoff_hz": 0.02}],
        "data": PLATE,
        "detectors": horns(4, 15, noise=QUIET, hwp_signal=PLATE_SIGNAL),
    },
    "demodulation": {
        "filters": [
            {"kind": "hwp_synchronous", "harmonics": 4},
            {"kind": "demodulate"},
            {"kind": "highpass", "cutoff_hz": 0.005, "shape": "knee", "fields": "QU"},
            {"kind": "polynomial", "order": 2, "per": "segment"},
        ],
        "data": {"simulate": {"hwp_hz": 0.2, "scan": {"spin_period_s": 1100}}},
        "detectors": horns(4, 15, noise=QUIET, hwp_signal=PLATE_SIGNAL),
    },
}


def with_another_sky(config, folder):
    """As in `survey`, the data and the covariance have a sky that did not measure the transfer function."""
    sky = spectrum_file(folder / "with_b.txt", tilt=0.2, bb=5)
    counts = {"signal": 32, "noise": 48, "signal_noise": 96, "ranges": 4, "per_job": 96, "fiducial": {"spectrum": sky}}
    return merged(config, {"data": {"simulate": {"actual": {"spectrum": sky}}}, "monte_carlo": counts})


def assert_unbiased(truth, edges):
    """The realisations and the data; and a bias of half a σ would not pass."""
    result = analysed(truth, edges=edges)
    assert np.isfinite(result.Dl).all()
    assert_consistent((result.Dl - result.fiducial) / result.error)
    assert chance_of_bias(truth, edges) > FALSE_ALARM
    assert chance_of_bias(truth, edges, 0.5) < FALSE_ALARM > chance_of_bias(truth, edges, -0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_ORBIT)
def test_an_arrays_filters_leave_every_spectrum_unbiased(name, tmp_path):
    config = survey(tmp_path, sky={"fields": "TQU"}, windows={"w": {"apodise_deg": 15}})
    config = merged(config | {"detectors": horns(5, 15, noise=QUIET)}, IN_ORBIT[name])
    assert_unbiased(unbinned(with_another_sky(config, tmp_path), tmp_path), EDGES)


@pytest.mark.slow
def test_a_ground_array_is_unbiased_under_the_atmosphere_and_pickup(tmp_path):
    steps = [
        PAIRS,
        {"kind": "common_mode", "fields": "T"},
        {"kind": "azimuth_template", "width_deg": 8, "per_direction": True},
        {"kind": "polynomial", "order": 1},
    ]
    config = array_config(
        tmp_path,
        data={"simulate": {"scan": {"field": {"radius_deg": 25, "dec_deg": -20, "elevations_deg": 45}}}},
        detectors=horns(7, 6, pickup=PICKUP),
        atmosphere={"rms_uk": 100},
        filters=steps,
        windows={"w": {"disc": {"lat_deg": -20, "radius_deg": 30}, "apodise_deg": 12}},
    )
    assert_unbiased(unbinned(with_another_sky(config, tmp_path), tmp_path), [14, 28, 42, 56])


@pytest.mark.slow
def test_the_small_example_is_unbiased(tmp_path):
    assert_unbiased(unbinned(with_another_sky(small_example(tmp_path), tmp_path), tmp_path), [40, 65, 90, 115])


def sky_map():
    spectra = np.array([[1], [0.1], [0.1], [0]]) * (np.arange(9) > 1) * 300.0
    np.random.seed(3)  # noqa: NPY002
    return hp.synfast(spectra, 32, lmax=8, new=True)


def from_files(folder, **changes):
    config = merged(array_config(folder), changes)
    names = {name: {"angle_deg": each["angle_deg"]} for name, each in config["detectors"].items()}
    return config | {"data": {"tod": {"file": "day*.h5"}}, "detectors": names}


@pytest.mark.parametrize("separation", [PAIRS, {"kind": "demodulate"}])
def test_the_maps_of_files_are_the_sky_that_healpy_put_in(separation, tmp_path):
    """T drifts by a hundred times the polarisation, alike in all detectors. That must stay out of Q and U."""
    sky, is_pairs = sky_map(), separation == PAIRS
    mock = array_config(tmp_path, data={"simulate": {"scan": {"sample_rate_hz": 2.1, "speed_deg_s": 0.1}}})
    mock = merged(mock, {"data": {"simulate": {"scan": {"segment_samples": 10_000, "field": {"days": 1}}}}})
    write_files(mock, tmp_path, sky, plate_hz=0 if is_pairs else 0.2, drift_uk=1000)
    run_here(from_files(tmp_path, filters=[separation]), tmp_path, until=["data_maps"])
    data, coverage = opened(tmp_path, "maps/data"), opened(tmp_path, "setup/coverage")
    used = coverage["usable"][0] & (coverage["hits"][0] > 100)
    error = (data["maps"][0] - sky[:, data["pixel"]])[:, used]
    assert used.sum() > 200
    assert error[0].std() > 5 * sky[1].std()
    # Demodulation smooths along the scan, over a part of a pixel of a sky that changes by a quarter between pixels.
    assert error[1:].std() < (1e-4 if is_pairs else 0.05) * sky[1].std()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_files_of_a_rigid_focal_plane_keep_a_boresight_and_their_own_pixels(dtype, tmp_path):
    mock = array_config(tmp_path, detectors=horns(32, 1.5), data={"simulate": {"scan": {"field": {"days": 1}}}})
    write_files(mock, tmp_path, sky_map(), dtype=dtype)
    with h5py.File(tmp_path / "day0.h5", "r+") as file:
        next(iter(file.values()))["h3B/lat_deg"][::2] += 0.3  # one has pointing of its own
    config = from_files(tmp_path, detectors=horns(32, 1.5), sky={"nside": 256})
    run_here(config, tmp_path, until=["coverage"])
    pointing, coverage, hits = opened(tmp_path, "setup/pointing"), opened(tmp_path, "setup/coverage"), 0
    for path in tmp_path.glob("day*.h5"):
        with h5py.File(path) as file:
            for stream in (each for segment in file.values() for each in segment.values()):
                lon, lat = (stream[name][()].astype(float)[stream["flags"][()] == 0] for name in ("lon_deg", "lat_deg"))
                hits += np.bincount(hp.ang2pix(256, lon, lat, lonlat=True), minlength=12 * 256**2)
    np.testing.assert_array_equal(coverage["pixel"], np.flatnonzero(hits))
    np.testing.assert_array_equal(coverage["hits"][0], hits[hits > 0])
    assert list(pointing["detector"][~pointing["follows"]]) == ["h3B"]
    stored = sum(path.stat().st_size for path in pointing.path.rglob("c.*") if path.parent.name != "pixel")
    assert stored < 1.2 * extent_of(pointing)["samples"]  # 16 or more without a boresight


def test_each_detector_is_binned_wherever_it_looks_within_a_car_rectangle(tmp_path):
    """The boresight leaves the rectangle while some detectors stay within it, and the reverse."""
    car = {"resolution_arcmin": 90, "lon_deg": [70, 100], "lat_deg": [-54, -39]}
    config = array_config(tmp_path, sky={"nside": None, "car": car})
    assert "sky.car: over 10% of some segments fall outside" in run_here(config, tmp_path, until=["coverage"])[1][0]
    request, coverage, hits = request_for(config, tmp_path), opened(tmp_path, "setup/coverage"), 0
    source, grid = open_samples(request.config, request.files), request.config.sky.pixelisation
    for samples in (source.read(segment, name) for segment in source.segments for name in config["detectors"]):
        pixels = grid.pixels_at(samples.lon_deg, samples.lat_deg)[~samples.flags]
        hits += np.bincount(pixels[pixels >= 0], minlength=grid.npix)
    np.testing.assert_array_equal(coverage["hits"][0], hits[hits > 0])
    with pytest.raises(InputError, match=r"sky\.car: no good sample"):
        run_here(merged(config, {"sky": {"car": {"lat_deg": [40, 60]}}}), tmp_path, until=["coverage"])


def test_the_atmosphere_is_one_screen_for_all_detectors(tmp_path):
    """It cancels in pairs, and a common mode takes out more of it the nearer the detectors are to each other."""
    left = {}
    for spacing_deg in (0.5, 4):
        folder = tmp_path / str(spacing_deg)
        folder.mkdir()
        config = array_config(folder, atmosphere={"rms_uk": 1000}, windows=None, monte_carlo={"signal_noise": 0})
        config |= {"detectors": horns(7, spacing_deg, noise=None), "filters": [PAIRS, {"kind": "common_mode"}]}
        run_here(config, folder, until=["noise"])
        used = opened(folder, "setup/coverage")["usable"][0]
        maps = opened(folder, "realisations/noise/000000-000003")["maps"][:, 0, 0][..., used]
        assert not maps[:, 1:].any()
        left[spacing_deg] = np.median(np.abs(maps[:, 0]))
    assert 0 < 2 * left[0.5] < left[4]


def flipping(folder, **changes):
    """Its model has half of the noise's amplitude and none of its rise."""
    true = {"noise": {"net_uk_sqrt_s": 400, "knee_hz": 0.1}}
    scan = {"sample_rate_hz": 4, "duration_days": 2, "year_days": 0.11}
    config = survey(folder, detectors={"A": {"noise": {"net_uk_sqrt_s": 200, "knee_hz": 0}}}, sign_flips={})
    config = merged(config, {"data": {"simulate": {"scan": scan, "actual": {"detectors": {"A": true}}}}})
    return merged(config, changes)


@pytest.mark.slow
def test_signs_are_unbiased_where_a_wrong_model_is_not(tmp_path):
    """Each seed is another sky and other noise, so the data's own pulls test the mean noise and the errors too."""
    config, flipped = flipping(tmp_path, monte_carlo={"ranges": 0}), []
    for seed in range(1, 9):
        result = analysed(unbinned(config | {"seed": seed}, tmp_path))
        flipped += list((result.Dl - result.fiducial) / result.error)
    assert np.all(result.noise > result.fiducial)
    assert abs(np.mean(flipped)) < threshold(1) / np.sqrt(len(flipped))
    assert FALSE_ALARM < stats.chi2.sf(np.sum(np.square(flipped)), len(flipped)) < 1 - FALSE_ALARM
    wrong = analysed(unbinned(merged(config, {"sign_flips": None}), tmp_path))
    assert np.all((wrong.Dl - wrong.fiducial) / result.error > threshold(1))
    true = merged(
        config, {"sign_flips": None, "detectors": config["data"]["simulate"]["actual"]["detectors"], "seed": 8}
    )
    known = analysed(unbinned(true, tmp_path))
    assert_consistent((result.noise - known.noise) / np.sqrt(2 * known.error_noise**2 + known.error**2 / 63))


def test_too_few_segments_for_signs_are_refused_before_any_simulation(tmp_path):
    with pytest.raises(InputError, match="the map coadd has 8 segments, and random signs need 16"):
        run_here(survey(tmp_path, sign_flips={}), tmp_path)
    halves = survey(
        tmp_path, sign_flips={}, splits={"a": {"time": "odd"}}, data={"simulate": {"scan": {"segment_samples": 4000}}}
    )
    with pytest.raises(InputError, match="the map a has 11 segments"):
        run_here(halves, tmp_path)
    assert not (tmp_path / "results/survey/realisations").exists()


def test_signs_are_refused_where_single_segments_see_the_sky(tmp_path):
    config = survey(
        tmp_path, sign_flips={}, data={"simulate": {"scan": {"segment_samples": 1000, "duration_days": 0.1}}}
    )
    with pytest.raises(InputError, match=r"its noise would come out \d+% low"):
        run_here(config | {"windows": {"w": {}}}, tmp_path, until=["data_spectra"])
