"""litebird_sim's layout, written here with h5py. against_packages.py has the tests on files that it writes."""

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.tod import open_tod
from tod_files import assert_same_angles, on_the_sky, run_lengths, write_litebird

pytestmark = pytest.mark.filterwarnings("error::cmbmaster.errors.InputWarning")

N, RATE, START = 600, 4.0, 30.0  # the quaternions begin at 0 s
SECONDS = START + np.arange(N) / RATE
SIGNAL = np.random.default_rng(0).normal(size=(2, N))
DETECTORS = [
    {"name": "a", "pol_angle_rad": 0.3, "pol_efficiency": 1.0, "mueller_hwp": None},
    {"name": "b", "pol_angle_rad": 1.9, "pol_efficiency": 0.9, "mueller_hwp": None},
]
OFFSETS = Rotation.from_rotvec([[0.1, 0.0, 0.2], [-0.05, 0.08, 1.0]])
PLATE = {"class_name": "IdealHWP", "ang_speed_radpsec": 4.8, "start_angle_rad": 0.2}
BORESIGHT = "pointing_provider_rot_quaternion"


def spinning(seconds):
    """About a fixed axis, so that interpolating along great circles is exact."""
    return Rotation.from_rotvec(np.outer(seconds, [0.02, 0.01, 0.03])) * Rotation.from_rotvec([0, 0.9, 0])


def written(path, components=None, detectors=DETECTORS, attributes=(), **changes):
    arrays = {BORESIGHT: (spinning(np.arange(0, 200, 10)).as_quat(), {"start_time": 0.0, "sampling_rate_hz": 0.1})}
    arrays |= {f"rot_quaternion_{row:04d}": OFFSETS[row].as_quat()[None] for row in range(2)}
    given = {"start_time": START, "mjd_time": False, "sampling_rate_hz": RATE, "units": "K_CMB"} | dict(attributes)
    arrays = {key: each for key, each in (arrays | changes).items() if each is not None}
    return write_litebird(path, components or {"tod": SIGNAL}, detectors, arrays, given)


def read(path, detector="b", angles=True, **options):
    source = open_tod([path], **options)
    return source.read(source.segments[0], detector, angles=angles)


def test_quaternions_are_interpolated_to_each_sample(tmp_path):
    source = open_tod([written(tmp_path / "o.h5")])
    assert (source.segments, source.frame, source.sample_rate_hz, source.units) == (("t30",), "ecliptic", RATE, "K")
    for row, detector in enumerate(DETECTORS):
        samples, (lon, lat, psi) = source.read("t30", detector["name"]), on_the_sky(spinning(SECONDS) * OFFSETS[row])
        psi += np.degrees(detector["pol_angle_rad"]) - 90
        assert_same_angles([samples.lon_deg, samples.lat_deg, samples.psi_deg], [lon, lat, psi], atol=1e-6)
        np.testing.assert_allclose(samples.signal, 1e6 * SIGNAL[row])
        assert source.efficiency("t30", detector["name"]) == detector["pol_efficiency"]
        assert samples.hwp_deg is None


@pytest.mark.parametrize("began", ["2031-01-01T00:00:00.000", "2031-01-01 00:00:00.000", "62867.0", "2462867.5"])
def test_dates_give_the_same_pointing_as_seconds(tmp_path, began):
    quaternions = spinning(np.arange(0, 200, 10)).as_quat(), {"start_time": began, "sampling_rate_hz": 0.1}
    dated = {"mjd_time": True, "start_time": np.bytes_("62867.000347222222222222")}
    path = written(tmp_path / "o.h5", attributes=dated, **{BORESIGHT: quaternions})
    assert open_tod([path]).segments == ("2031-01-01T00:00:30",)
    assert_same_angles(read(path).lon_deg, read(written(tmp_path / "p.h5")).lon_deg, atol=1e-6)


def test_a_detector_may_move_in_the_focal_plane(tmp_path):
    drift = Rotation.from_rotvec(np.outer(np.arange(20), [0.002, 0, 0]))
    samples = read(written(tmp_path / "o.h5", rot_quaternion_0001=drift.as_quat()))
    lon, lat, _ = on_the_sky(spinning(SECONDS[::40]) * drift[3:18])
    assert_same_angles([samples.lon_deg[::40], samples.lat_deg[::40]], [lon, lat], atol=1e-6)


@pytest.mark.parametrize(("attributes", "began"), [({}, START), ({"start_time_global": 7.0}, 7.0)])
def test_the_plate_mirrors_the_detectors_angle(tmp_path, attributes, began):
    samples = read(written(tmp_path / "o.h5", attributes=attributes, pointing_provider_hwp=(None, PLATE)))
    expected = on_the_sky(spinning(SECONDS) * OFFSETS[1])[2] + np.degrees(2 * (0.2 + 4.8 * (SECONDS - began)) - 1.9)
    assert_same_angles(samples.psi_deg + 2 * samples.hwp_deg, expected - 90, atol=1e-6)


def test_stored_angles_serve_in_place_of_quaternions(tmp_path):
    lon, lat, psi = np.radians(on_the_sky(spinning(SECONDS) * OFFSETS[1]))
    pointings = np.stack([np.zeros((N, 3)), np.transpose([np.pi / 2 - lat, lon, psi - np.pi / 2])])
    stored = {BORESIGHT: None, "pointings": pointings, "hwp_angle": 0.2 + 4.8 * (SECONDS - START)}
    first = read(written(tmp_path / "o.h5", **stored))
    second = read(written(tmp_path / "p.h5", pointing_provider_hwp=(None, PLATE)))
    for key in ("lon_deg", "lat_deg", "psi_deg", "hwp_deg"):
        assert_same_angles(getattr(first, key), getattr(second, key), atol=1e-6)


def test_both_kinds_of_flags_are_applied(tmp_path):
    shared, own = 4 * (np.arange(N) > 550), 256 * (np.random.default_rng(1).random((2, N)) < 0.1)
    flags = {f"flags_{row:04d}": run_lengths(own[row]) for row in range(2)}
    path = written(tmp_path / "o.h5", global_flags=run_lengths(shared), **flags)
    np.testing.assert_array_equal([read(path, name).flags for name in "ab"], (shared | own) != 0)
    np.testing.assert_array_equal(read(path, columns={"flags": "local_flags"}).flags, own[1] != 0)
    assert not read(path, columns={"flags": []}).flags.any()


def test_components_are_chosen_or_added(tmp_path):
    path = written(tmp_path / "o.h5", {"tod": SIGNAL, "noise": 2 * SIGNAL, "dipole": 4 * SIGNAL})
    with pytest.raises(InputError, match=r"the components dipole, noise, tod. Under `columns`"):
        open_tod([path])
    np.testing.assert_allclose(read(path, columns={"signal": ["tod", "noise"]}).signal, 3e6 * SIGNAL[1])
    np.testing.assert_allclose(read(written(tmp_path / "p.h5", {"sky": SIGNAL})).signal, 1e6 * SIGNAL[1])


def test_files_of_several_processes_join_in_time_order(tmp_path):
    others = [each | {"name": name} for each, name in zip(DETECTORS, "cd", strict=True)]
    files = [written(tmp_path / "1.h5"), written(tmp_path / "2.h5", attributes={"start_time": 4.0})]
    source = open_tod([*files, written(tmp_path / "3.h5", detectors=others)])
    assert [(name, "".join(source.detectors(name))) for name in source.segments] == [("t4", "ab"), ("t30", "abcd")]


def test_a_plate_of_unknown_phase_leaves_temperature_readable(tmp_path):
    split = written(tmp_path / "o.h5", pointing_provider_hwp=(None, PLATE))
    with h5py.File(split, "a") as file:
        file.attrs["mpi_size"] = 2
    outside = written(tmp_path / "p.h5", detectors=[each | {"mueller_hwp": np.eye(4).tolist()} for each in DETECTORS])
    for path, remedy in ((split, "write_full_pointings=True"), (outside, "Pass the plate")):
        np.testing.assert_allclose(read(path, angles=False).signal, 1e6 * SIGNAL[1])
        with pytest.raises(InputError, match=remedy):
            read(path)
    assert read(split, columns={"hwp": "pointing_provider_hwp"}).hwp_deg[0] == pytest.approx(np.degrees(0.2 - 1.9))
    assert read(outside, columns={"hwp": []}).hwp_deg is None


@pytest.mark.parametrize("key", ["mueller_hwp", "jones_hwp"])
def test_a_plate_that_is_not_ideal_warns(tmp_path, key):
    detectors = [each | {key: np.diag([1, 0.9, -0.9, -1]).tolist()} for each in DETECTORS]
    path = written(tmp_path / "o.h5", detectors=detectors, pointing_provider_hwp=(None, PLATE))
    with pytest.warns(InputWarning, match="not ideal"):
        open_tod([path])


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"frame": "galactic"}, "frame as ecliptic"),
        ({}, {"site": "so"}, "`site` does not apply"),
        ({}, {"columns": {"signal": "sky"}}, "no sky, only: tod"),
        ({}, {"columns": {"flags": "global_flags"}}, "no global_flags"),
        ({}, {"columns": {"hwp": "angle"}}, "no angle"),
        ({}, {"columns": {"lon": "phi"}}, "cannot set lon"),
        ({"attributes": {"units": "MJy_over_sr"}}, {}, "not a thermodynamic temperature"),
        ({"attributes": {"units": "None"}}, {}, "`units`"),
        ({"attributes": {"start_time": 90.0}}, {}, "do not cover all samples"),
        ({"attributes": {"start_time": -1.0}}, {}, "do not cover all samples"),
        ({BORESIGHT: None}, {}, "prepare_pointings"),
        ({"rot_quaternion_0001": np.ones((3, 4))}, {}, "does not match the boresight"),
        ({"pointings": np.zeros((2, N, 2))}, {}, "pointings has the shape"),
        ({"detectors": [{"name": "a"}, {"name": "b"}]}, {}, "before 0.14"),
        ({"detectors": DETECTORS[1:] * 2}, {}, "share one"),
        ({f"flags_000{row}": run_lengths(np.zeros(N), np.uint8) for row in (0, 1)}, {}, "here uint8.*as uint32"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(tmp_path, changes, options, message):
    with pytest.raises(InputError, match=f"o.h5.*{message}"):
        read(written(tmp_path / "o.h5", **changes), **options)


def test_only_the_unit_that_is_written_unasked_yields_to_the_config(tmp_path):
    path = written(tmp_path / "o.h5")
    with pytest.warns(InputWarning, match="`units: uK` is used, though the files say K_CMB"):
        np.testing.assert_allclose(read(path, units="uK").signal, SIGNAL[1])
    np.testing.assert_allclose(read(path, units="K").signal, 1e6 * SIGNAL[1])
    with pytest.raises(InputError, match="gives its units as mK"):
        read(written(tmp_path / "p.h5", attributes={"units": "mK_CMB"}), units="uK")


@pytest.mark.parametrize(
    ("own", "message", "name"),
    [
        ({"bandcenter_ghz": 100.0}, "bands 100 GHz, 140 GHz", "band"),
        ({"ellipticity": 1.1}, "ellipticity is not used", "ellipticity"),
        ({"g_one_over_k": -0.1}, "non-linearity", "g_one_over_k"),
        ({"amplitude_2f_k": 0.1}, "hwp_synchronous", "amplitude_2f_k"),
    ],
)
def test_what_the_detectors_state_warns_until_it_is_ignored(tmp_path, own, message, name):
    usual = {"bandcenter_ghz": 140.0, "fwhm_arcmin": 23.7, "ellipticity": 1.0, "g_one_over_k": 0.0}
    path = written(tmp_path / "o.h5", detectors=[DETECTORS[0] | usual, DETECTORS[1] | usual | own])
    with pytest.warns(InputWarning, match=message):
        open_tod([path])
    assert open_tod([path], ignore=[name]).fwhm_arcmin("t30", "b") == 23.7


def test_other_formats_take_no_lists(tmp_path):
    np.savez(tmp_path / "scan.npz", lon=SECONDS, lat=SECONDS, a=SECONDS, b=SECONDS)
    with pytest.raises(InputError, match="has a list for signal"):
        open_tod([tmp_path / "scan.npz"], columns={"signal": ["a", "b"]})


def test_the_reference_file_has_the_pointing_that_litebird_sim_gives_it(reference):
    """The expected angles are those that the map-maker of litebird_sim 0.18.0 uses."""
    source = open_tod([reference / "tod/litebird_sim.h5"])
    assert (source.segments, source.sample_rate_hz, source.units) == (("2025-01-01T00:00:00",), 2, "K")
    samples = source.read(source.segments[0], "000_001_017_QB_140_B")
    found = np.array([samples.lon_deg, samples.lat_deg, samples.psi_deg + 2 * samples.hwp_deg])
    expected = [
        [100.851851, 16.762121, 105.564625],
        [-5.0, 67.465689, 1.786558],
        [-180.010104, -194.559922, -343.903462],
    ]
    assert_same_angles(found[:, [0, 3333, 7199]], expected, atol=1e-5)
