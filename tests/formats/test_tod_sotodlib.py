"""sotodlib's layout, written here with h5py. against_packages.py has the tests on files that sotodlib writes."""

import json
import sys
import warnings

import h5py
import healpy as hp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from cmbmaster.config.load import parse_config
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.tod import open_tod
from support import request_for, run_here, spectrum_file
from tod_files import Quantity, Ranges, assert_same_angles, on_the_sky, write_sotodlib

pytestmark = pytest.mark.filterwarnings("error::cmbmaster.errors.InputWarning")

DETS, N = ["a", "b", "c"], 400
SECONDS = np.arange(N) / 2
XI, ETA, GAMMA = np.array([[0.0, 0.1, -0.05], [0.0, 0.02, 0.15], [0.2, 1.3, 2.4]])
SIGNAL = np.random.default_rng(0).normal(size=(3, N))
GLITCHES = np.random.default_rng(1).random((3, N)) < [[0.2], [0], [0.5]]
GLITCHES[0, [0, -1]] = True
TURNS = np.arange(N) % 50 < 5
HORIZON = {"az": 2 + np.sin(SECONDS / 9) / 3, "el": np.full(N, 0.8), "roll": np.full(N, 0.4)}
EQUATORIAL = {"ra": 1 + np.sin(SECONDS / 9) / 3, "dec": -0.7 + SECONDS / 900, "psi": SECONDS / 70}


def written(path, dets=DETS, group="/", **changes):
    fields = {
        "timestamps": 1.6e9 + SECONDS,
        "signal": SIGNAL,
        "focal_plane": {"xi": XI, "eta": ETA, "gamma": GAMMA},
        "boresight": HORIZON,
        "obs_info": {"obs_id": "obs"},
    }
    return write_sotodlib(
        path, {key: each for key, each in (fields | changes).items() if each is not None}, dets, group
    )


def opened(*paths, **options):
    return open_tod(paths, **{"units": "mK", "site": "so"} | options)


def detector_rotation(row):
    """Straight from the centre to where the line of sight is (-eta, -xi), after a turn by gamma."""
    sight = [-ETA[row], -XI[row], np.sqrt(1 - XI[row] ** 2 - ETA[row] ** 2)]
    return Rotation.align_vectors([sight], [[0, 0, 1]])[0] * Rotation.from_rotvec([0, 0, GAMMA[row]])


def boresight_rotation():
    angles = EQUATORIAL["ra"], np.pi / 2 - EQUATORIAL["dec"], EQUATORIAL["psi"]
    return Rotation.from_euler("ZYZ", np.transpose(angles))


def test_an_equatorial_boresight_comes_first_and_needs_no_site(tmp_path):
    source = opened(written(tmp_path / "o.h5", boresight_equ=EQUATORIAL), site=None)
    assert (source.segments, source.frame, source.sample_rate_hz) == (("obs",), "equatorial", 2)
    for row, name in enumerate(DETS):
        samples, expected = source.read("obs", name), on_the_sky(boresight_rotation() * detector_rotation(row))
        assert_same_angles([samples.lon_deg, samples.lat_deg, samples.psi_deg], expected)
        np.testing.assert_allclose(samples.signal, 1e3 * SIGNAL[row])
        np.testing.assert_allclose(samples.azimuth_deg, np.degrees(HORIZON["az"]))
        assert samples.hwp_deg is None


def test_azimuth_and_elevation_go_to_the_sky_as_in_astropy(tmp_path):
    import astropy.units as u
    from astropy.coordinates import AltAz, EarthLocation, SkyCoord
    from astropy.time import Time
    from astropy.utils import iers

    site = {"lat_deg": 28.3, "lon_deg": -16.5, "pressure_mbar": 770, "temperature_c": 10, "humidity": 0.4}
    samples = opened(written(tmp_path / "o.h5"), site=site).read("obs", "a")
    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings(action="ignore"):
        time = Time(1.6e9 + SECONDS[::40], format="unix")
        time.delta_ut1_utc = 0.0
        weather = {"pressure": 770 * u.hPa, "temperature": 10 * u.deg_C, "relative_humidity": 0.4, "obswl": 2 * u.mm}
        frame = AltAz(obstime=time, location=EarthLocation(-16.5 * u.deg, 28.3 * u.deg), **weather)
        centre, below = (SkyCoord(HORIZON["az"][::40] * u.rad, el * u.rad, frame=frame).icrs for el in (0.8, 0.7999))
    ours = SkyCoord(samples.lon_deg[::40] * u.deg, samples.lat_deg[::40] * u.deg)
    assert centre.separation(ours).arcsec.max() < 0.6  # the pole has wandered by 0.44"; refraction is 50"
    down = 180 - centre.position_angle(below).deg
    assert_same_angles(samples.psi_deg[::40], down + np.degrees(0.4 + GAMMA[0]), atol=0.005)


def test_the_workflow_recovers_a_sky_seen_through_a_plate(tmp_path):
    sky, plate = np.random.default_rng(2).normal(size=(3, 12 * 4**2)), 1.7 * SECONDS
    gain, polarised, signal = np.array([1, 0.5, 2]), np.array([0.9, 0.4, 2]), []
    for row in range(3):
        lon, lat, psi = on_the_sky(boresight_rotation() * detector_rotation(row))
        t, q, u = sky[:, hp.ang2pix(4, lon, lat, lonlat=True)]
        twice = 2 * np.radians(psi) - 4 * GAMMA[row] + 4 * plate
        signal.append(gain[row] * t + polarised[row] * (q * np.cos(twice) + u * np.sin(twice)) + 99 * GLITCHES[row])
    plane = {"xi": XI, "eta": ETA, "gamma": GAMMA, "T": gain, "P": polarised}
    fields = {"hwp_angle": plate, "flags": {"glitch_flags": Ranges(GLITCHES)}, "focal_plane": plane}
    written(tmp_path / "o.h5", signal=np.array(signal), boresight_equ=EQUATORIAL, **fields)
    config = {
        "sky": {"nside": 4, "fields": "TQU", "spectrum": spectrum_file(tmp_path / "theory.txt")},
        "data": {"tod": {"file": "o.h5", "units": "uK", "site": "so", "columns": {"flags": ["flags.glitch_flags"]}}},
        "detectors": {"a": {"efficiency": 0.9}, "b": {"efficiency": 0.8}, "c": {}},
    }
    _, doubts = run_here(config, tmp_path, until=("data_maps",))
    assert not [each for each in doubts if "efficiency" in str(each)]
    ours = hp.read_map(tmp_path / "results/run/maps/coadd.fits", field=None, dtype=float)
    seen = ours[0] > -1e29
    assert seen.sum() > 5
    np.testing.assert_allclose(ours[:, seen], sky[:, seen], atol=1e-4)


def test_glitches_are_cut_and_other_flags_only_when_named(tmp_path):
    flags = {"glitch_flags": Ranges(GLITCHES), "left_scan": Ranges(~TURNS), "empty": Ranges(TURNS & False)}
    source = opened(written(tmp_path / "o.h5", flags=flags))
    np.testing.assert_array_equal([source.read("obs", name).flags for name in DETS], GLITCHES)
    backwards = {"axes": {"dets": DETS[::-1]}, "valid": Ranges(~GLITCHES[::-1]), "dead": np.array([0, 1, 0])}
    path = written(tmp_path / "p.h5", flags=flags | {"turnarounds": Ranges(TURNS)}, preprocess=backwards)
    with pytest.warns(InputWarning, match=r"and not flags\.turnarounds\. List"):
        opened(path)
    source = opened(path, columns={"flags": ["flags.turnarounds", "preprocess.dead"], "good": "preprocess.valid"})
    expected = GLITCHES | TURNS | np.array([[False], [True], [False]])
    np.testing.assert_array_equal([source.read("obs", name).flags for name in DETS], expected)
    assert not opened(path, columns={"flags": []}).read("obs", "a").flags.any()


def test_units_in_the_file_are_used_and_signals_add(tmp_path):
    degrees = {key: Quantity(np.degrees(values), "deg") for key, values in HORIZON.items()}
    path = written(tmp_path / "o.h5", signal=Quantity(SIGNAL, "uK"), dust=Quantity(2 * SIGNAL, "uK"), boresight=degrees)
    samples = opened(path, units=None, columns={"signal": ["signal", "dust"]}).read("obs", "b")
    np.testing.assert_allclose(samples.signal, 3 * SIGNAL[1])
    assert_same_angles(samples.lon_deg, opened(written(tmp_path / "p.h5")).read("obs", "b").lon_deg)


def test_wafers_share_a_segment_and_segments_are_in_time_order(tmp_path):
    written(tmp_path / "1.h5", group="late", timestamps=1.7e9 + SECONDS, obs_info=None)
    files = written(tmp_path / "1.h5", group="first"), written(tmp_path / "2.h5", dets=["d", "e", "f"])
    source = opened(*files)
    assert [(name, "".join(source.detectors(name))) for name in source.segments] == [("obs", "abcdef"), ("late", "abc")]


def test_detectors_with_no_place_are_left_out(tmp_path):
    path = written(tmp_path / "o.h5", focal_plane={"xi": XI * [1, np.nan, 1], "eta": ETA, "gamma": GAMMA})
    with pytest.warns(InputWarning, match="1 detectors, such as b, have no place"):
        assert opened(path).detectors("obs") == ("a", "c")


@pytest.mark.parametrize(
    ("changes", "columns", "message"),
    [
        ({"focal_plane": {"xi": XI, "eta": ETA}}, {}, "gamma is missing"),
        ({"hwp_angle": np.zeros(N)}, {}, r"zero throughout.*`hwp: \[\]`"),
        ({"hwp_solution": {"hwp_angle_1": SECONDS}}, {}, "hwp_solution.hwp_angle_1 is not used"),
        ({"dsT": SIGNAL}, {"signal": "dsT"}, "no polarisation left"),
    ],
)
def test_an_unknown_polarisation_angle_leaves_temperature_readable(tmp_path, changes, columns, message):
    source = opened(written(tmp_path / "o.h5", **changes), columns=columns, ignore=["dsT"])
    assert not source.read("obs", "b", angles=False).flags.any()
    with pytest.raises(InputError, match=message):
        source.read("obs", "b")


def test_a_plate_at_zero_is_either_named_or_absent(tmp_path):
    path = written(tmp_path / "o.h5", hwp_angle=np.zeros(N))
    assert opened(path, columns={"hwp": []}).read("obs", "b").hwp_deg is None
    np.testing.assert_allclose(opened(path, columns={"hwp": "hwp_angle"}).read("obs", "b").hwp_deg, -np.degrees(1.3))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"site": None}, "only in azimuth and elevation.*`site: so`"),
        ({}, {"units": None}, "`units`"),
        ({}, {"frame": "galactic"}, "frame as equatorial"),
        ({}, {"format": "toast"}, "in the sotodlib format"),
        ({}, {"columns": {"lon": "ra"}}, "cannot set lon"),
        ({}, {"columns": {"signal": []}}, "at least one name"),
        ({}, {"columns": {"signal": ["signal", "signal"]}}, "twice"),
        ({}, {"columns": {"signal": "timestamps"}}, "timestamps lies along"),
        ({"signal": None, "cleaned": SIGNAL}, {}, "no signal, only: cleaned"),
        ({"signal": Quantity(SIGNAL, "pW")}, {"units": None}, "not a unit of temperature"),
        ({"x": Quantity(SIGNAL, "K")}, {"columns": {"signal": ["signal", "x"]}}, "cannot be added"),
        ({"demodQ": SIGNAL}, {"columns": {"signal": "demodQ"}}, "demodQ is demodulated"),
        ({"boresight": None}, {}, "no boresight.az"),
        ({"boresight": HORIZON | {"el": np.full(N, 50.0)}}, {}, "boresight.el reaches 50"),
        ({"focal_plane": None}, {}, "no focal_plane.xi"),
        ({"focal_plane": {"xi": 57 * XI, "eta": ETA}}, {}, "Give them in radians"),
        ({"timestamps": SECONDS}, {}, "Unix seconds"),
        ({"signal": 1.0}, {}, "signal lies along"),
        ({"det_info": {"wafer": {"type": np.array([b"OPTC", b"DARK", b"OPTC"])}}}, {}, "b is of type DARK"),
        ({"timestamps": 1.6e9 + SECONDS + (SECONDS > 99)}, {}, "not evenly spaced"),
        ({"flags": {"axes": {"offset": 5}, "glitch_flags": Ranges(GLITCHES)}}, {}, "covers other samples"),
        ({"flags": {"axes": {"dets": ["x", "b", "c"]}, "glitch_flags": Ranges(GLITCHES)}}, {}, "nothing for a"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(tmp_path, changes, options, message):
    with pytest.raises(InputError, match=f"o.h5.*{message}"):
        opened(written(tmp_path / "o.h5", **changes), **options).read("obs", "a")


def test_a_missing_decoder_is_named(tmp_path, monkeypatch):
    for module in ("hdf5plugin", "flacarray"):
        monkeypatch.setitem(sys.modules, module, None)
    path = written(tmp_path / "o.h5")
    with h5py.File(path, "a") as file:
        del file["signal"]
        file.create_dataset("signal", (3, N), float, compression=511, allow_unknown_filter=True)
    with pytest.raises(InputError, match=r"HDF5 filter 511.*pip install hdf5plugin"):
        opened(path).read("obs", "a")
    with h5py.File(path, "a") as file:
        del file["signal"]
        file.create_group("signal")
    with pytest.raises(InputError, match="pip install flacarray"):
        opened(path).read("obs", "a")


def test_a_later_layout_is_refused(tmp_path):
    with h5py.File(written(tmp_path / "o.h5"), "a") as file:
        file.attrs["_axisman"] = json.dumps({"version": 7})
    with pytest.raises(InputError, match="version 7"):
        opened(tmp_path / "o.h5")


def test_a_sites_keys_are_checked():
    tod = {"file": "o.h5", "site": {"lat_deg": -23, "lon_deg": -68}}
    with pytest.raises(InputError, match=r"data.tod.site.pressure_mbar: this key is required") as caught:
        parse_config({"sky": {"nside": 4}, "data": {"tod": tod}, "detectors": {"a": {}}})
    assert "'so'" not in str(caught.value)


def test_responses_to_q_and_u_stand_for_an_angle_and_an_efficiency(tmp_path):
    plane = {"xi": XI, "eta": ETA, "Q": 0.7 * np.cos(2 * GAMMA), "U": 0.7 * np.sin(2 * GAMMA)}
    source, expected = opened(written(tmp_path / "o.h5", focal_plane=plane)), opened(written(tmp_path / "p.h5"))
    assert source.efficiency("obs", "c") == pytest.approx(0.7)
    assert_same_angles(source.read("obs", "c").psi_deg, expected.read("obs", "c").psi_deg, period=180)


def test_another_site_in_the_file_warns(tmp_path):
    with pytest.warns(InputWarning, match="its weather as vacuum"):
        opened(written(tmp_path / "o.h5", site="so", weather=np.array([b"vacuum"])))


PLANE = {"xi": XI, "eta": ETA, "gamma": GAMMA}


@pytest.mark.parametrize(
    ("manager", "others", "key", "value"),
    [
        ("boresight", HORIZON, "roll", 0.7),
        ("boresight", HORIZON, "el", 1),
        ("boresight_equ", EQUATORIAL, "psi", -0.7),
        *(("focal_plane", PLANE, key, 0.6) for key in ("xi", "gamma", "T", "P", "Q", "U")),
        (None, {}, "hwp_angle", 0.3),
    ],
)
def test_one_number_serves_as_an_array_of_it(tmp_path, manager, others, key, value):
    found = []
    for number, given in enumerate([value, np.full(3 if manager == "focal_plane" else N, value)]):
        fields = {manager: others | {key: given}} if manager else {key: given}
        source = opened(written(tmp_path / f"{number}.h5", **fields))
        found.append(vars(source.read("obs", "c")) | {"efficiency": source.efficiency("obs", "c")})
    np.testing.assert_equal(*found)


def test_a_number_may_have_a_unit_and_none_is_no_roll(tmp_path):
    for number, (roll, expected) in enumerate([(Quantity(np.degrees(0.4), "deg"), 0.4), (None, 0.0)]):
        found = opened(written(tmp_path / f"a{number}.h5", boresight=HORIZON | {"roll": roll}))
        plain = opened(written(tmp_path / f"b{number}.h5", boresight=HORIZON | {"roll": np.full(N, expected)}))
        assert_same_angles(found.read("obs", "c").psi_deg, plain.read("obs", "c").psi_deg)


def test_glitch_flags_at_the_top_serve_if_there_are_none_under_flags(tmp_path):
    source = opened(written(tmp_path / "o.h5", glitch_flags=Ranges(GLITCHES)))
    np.testing.assert_array_equal([source.read("obs", name).flags for name in DETS], GLITCHES)
    both = written(tmp_path / "p.h5", glitch_flags=Ranges(GLITCHES), flags={"glitch_flags": Ranges(TURNS)})
    with pytest.warns(InputWarning, match="and not glitch_flags"):
        np.testing.assert_array_equal(opened(both).read("obs", "a").flags, TURNS)


@pytest.mark.parametrize(
    ("changes", "message", "settled"),
    [
        ({"cuts": Ranges(GLITCHES)}, "and not cuts", {"columns": {"flags": "cuts"}}),
        ({"source_flags": GLITCHES}, "and not source_flags", {"columns": {"flags": []}}),
        ({"preprocess": {"jumps": {"found": Ranges(GLITCHES)}}}, "not preprocess.jumps.found", {"ignore": ["pre*"]}),
        ({"preprocess": {"bad_dets": np.array([0, 1, 0])}}, "not preprocess.bad_dets", {"columns": {"flags": []}}),
        ({"noise": SIGNAL}, "noise is not used.*`signal`", {"columns": {"signal": "signal"}}),
        ({"boresight_offset": {"dx": 0.01}}, "boresight_offset is not applied", {"ignore": ["boresight_offset"]}),
        ({"abscal": {"abscal_cmb": np.ones(3)}}, "abscal is not applied", {"ignore": ["abscal"]}),
        ({"focal_plane": PLANE | {"pol_eff": XI}}, "pol_eff is not applied", {"ignore": ["*.pol_eff"]}),
        ({"preprocess": {"azss_stats": {"rms": XI}}}, "preprocess.azss_stats tells of a filter", {"ignore": ["pre*"]}),
        ({"hwp_angle": 0.0}, "taken to mean no plate", {"columns": {"hwp": []}}),
        (
            {"det_info": {"wafer": {"bandpass": np.array([b"f090", b"f150", b"NC"])}}},
            "f090, f150,",
            {"detectors": "ac"},
        ),
    ],
)
def test_what_is_not_used_warns_until_a_key_settles_it(tmp_path, changes, message, settled):
    path = written(tmp_path / "o.h5", **changes)
    with pytest.warns(InputWarning, match=message):
        opened(path).read("obs", "a")
    opened(path, **settled).read("obs", "a")


def test_what_demodulation_leaves_behind_warns(tmp_path):
    path = written(tmp_path / "o.h5", dsT=SIGNAL, demodQ=SIGNAL, focal_plane=PLANE | {"gamma": 0 * GAMMA})
    with pytest.warns(InputWarning, match="as rotate_demodQU leaves it"):
        opened(path, columns={"signal": "signal"})
    with pytest.warns(InputWarning, match="dsT has been smoothed"):
        opened(path, columns={"signal": "dsT"}, ignore=["*.gamma"])


def test_an_observation_that_lies_too_deep_warns(tmp_path):
    written(tmp_path / "o.h5", group="day/late")
    with pytest.warns(InputWarning, match="day has managers that are not read"):
        opened(written(tmp_path / "o.h5", group="first"))


def test_dark_detectors_and_the_readouts_bands_do_no_harm_to_others(tmp_path):
    info = {"band": np.array([0, 1, 2]), "wafer": {"type": np.array([b"OPTC", b"DARK", b"OPTC"])}}
    assert opened(written(tmp_path / "o.h5", det_info=info), detectors=["a", "c"]).detectors("obs") == ("a", "c")


@pytest.mark.parametrize(
    ("changes", "settings", "expected"),
    [
        ({}, {}, []),
        ({"boresight": HORIZON | {"roll": 0.0}, "focal_plane": PLANE | {"T": 1.0, "P": 0.9, "Q": 0.5}}, {}, []),
        ({"boresight": HORIZON | {"roll": 0.4}}, {"fields": "T"}, ["scalar_angles"]),
        ({"boresight": HORIZON | {"roll": 0.4}, "boresight_equ": EQUATORIAL}, {}, []),
        ({"focal_plane": PLANE | {"U": 0.5}}, {}, ["scalar_angles"]),
        ({"focal_plane": PLANE | {"U": 0.5}, "hwp_angle": 0.3}, {"fields": "T"}, []),
        ({"hwp_angle": 0.3}, {}, ["scalar_angles"]),
        ({"hwp_angle": 0.3}, {"columns": {"hwp": []}}, []),
        ({"focal_plane": PLANE | {"T": 0.8}}, {}, ["scalar_gain"]),
        ({"focal_plane": PLANE | {"T": 0.8}}, {"noise": {"estimate": True}}, ["scalar_gain", "scalar_gain_in_noise"]),
        ({"glitch_flags": Ranges(GLITCHES)}, {}, ["root_flags"]),
        ({"glitch_flags": Ranges(GLITCHES)}, {"columns": {"flags": "glitch_flags"}}, []),
        ({"glitch_flags": Ranges(GLITCHES & False)}, {}, []),
    ],
)
def test_corrections_reach_only_the_runs_that_they_change(tmp_path, changes, settings, expected):
    written(tmp_path / "1.h5", obs_info={"obs_id": "first"}, timestamps=1.5e9 + SECONDS)
    written(tmp_path / "2.h5", **changes)
    config = {
        "sky": {"nside": 4, "fields": settings.get("fields", "TQU"), "spectrum": spectrum_file(tmp_path / "cl.txt")},
        "data": {"tod": {"file": "?.h5", "units": "uK", "site": "so", "columns": settings.get("columns")}},
        "detectors": {"a": {"noise": settings.get("noise")}},
    }
    corrected = request_for(config, tmp_path).corrected
    assert [name.removeprefix("sotodlib_") for name in corrected if name.startswith("sotodlib_")] == expected


def test_the_reference_file_has_the_pointing_that_sotodlib_gives_it(reference):
    """The expected angles are from sotodlib 0.6.24's P.for_tod; the last row is with hwp=True and twice the plate."""
    path, name, rows = reference / "tod/sotodlib.h5", "w25_p000_SAT_f150_B", [0, 500, 999]
    with pytest.warns(InputWarning, match=r"not flags\.turnarounds\. "), pytest.warns(InputWarning, match="demodQ"):
        assert not opened(path).read("obs_12345_sometel", name).flags.any()
    columns = {"signal": "signal", "flags": ["flags.glitch_flags", "flags.turnarounds"]}
    source = opened(path, units="K", columns=columns)
    samples = source.read("obs_12345_sometel", name)
    assert (source.sample_rate_hz, samples.flags.sum()) == (10, 280)
    assert samples.signal[500] == pytest.approx(94.73539)
    found = np.array([samples.lon_deg, samples.lat_deg, samples.psi_deg, samples.psi_deg + 2 * samples.hwp_deg])
    expected = [
        [309.438136, 309.647294, 308.074438],
        [-35.734082, -35.734484, -39.681385],
        [-103.400349, -103.399941, -111.540190],
        [582.519511, 582.519885, 430.379601],
    ]
    assert_same_angles(found[:, rows], expected, atol=1e-5)
