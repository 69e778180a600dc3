"""What a TOAST observation holds is used, or pointed out with the key that settles it."""

import subprocess
from pathlib import Path

import astropy.units as u
import h5py
import numpy as np
import pytest

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.tod import open_tod
from focal_planes import detectors_of
from support import request_for, run_here, spectrum_file
from toast_files import SECONDS, write_toast

pytestmark = pytest.mark.filterwarnings("error::cmbmaster.errors.InputWarning")
MARKED = (np.arange(200) >= 50) & (np.arange(200) < 80)
INTERVAL = SECONDS[[50, 80], None]


def read(path, **options):
    source = open_tod([path], **options)
    return source.read(source.segments[0], source.detectors(source.segments[0])[0])


def bits(value):
    return (value * MARKED).astype(np.uint8)


@pytest.mark.parametrize(
    ("name", "values", "options"),
    [
        ("shared/flags", bits(32), {"flag_masks": {"shared": 47}}),
        ("detdata/flags", bits(8)[None], {"flag_masks": {"detector": 15}}),
        ("detdata/glitch_flags", bits(1)[None], {"columns": {"flags": "glitch_flags"}}),
        ("shared/hwp_flags", bits(1), {"columns": {"flags": "shared/hwp_flags"}}),
        ("intervals/turnaround", INTERVAL, {"columns": {"flags": "intervals/turnaround"}}),
        ("intervals/rain", INTERVAL, {"columns": {"flags": "intervals/rain"}}),
        ("intervals/scanning", SECONDS[[[0, 80], [50, 199]]], {"columns": {"good": "scanning"}}),
    ],
)
def test_cuts_warn_until_they_are_used_or_ignored(tmp_path, name, values, options):
    path = write_toast(tmp_path / "a.h5", fields={name: values})
    with pytest.warns(InputWarning, match=f"{name}.*`{next(iter(options))}"):
        assert not read(path).flags.any()
    assert not read(path, ignore=[name]).flags.any()
    np.testing.assert_array_equal(read(path, **options).flags, MARKED)


def test_cuts_that_are_flagged_already_and_daylight_pass(tmp_path):
    fields = {"shared/flags": bits(4 + 32) | 16, "intervals/turnaround": INTERVAL, "intervals/throw": INTERVAL + 5}
    np.testing.assert_array_equal(read(write_toast(tmp_path / "a.h5", fields=fields)).flags, MARKED)


def test_the_mask_of_whole_detectors_serves_the_focal_plane_too(tmp_path):
    path = write_toast(tmp_path / "a.h5", "ABC", cuts={"B": 8, "C": 1})
    with pytest.warns(InputWarning, match="observation_detector_flags.*`flag_masks.detector`"):
        assert open_tod([path]).detectors("a") == ("A", "B")
    tod = {"file": "a.h5", "flag_masks": {"detector": 8}}
    assert open_tod([path], flag_masks=tod["flag_masks"], ignore=["*"]).detectors("a") == ("A", "C")
    assert list(detectors_of(tmp_path, {"file": "a.h5"}, data={"tod": tod})) == ["A", "C"]


def test_parts_of_the_signal_are_added(tmp_path):
    path = write_toast(tmp_path / "a.h5", fields={"detdata/atmosphere": np.full((1, 200), 5e-6)})
    with pytest.warns(InputWarning, match="detdata/atmosphere is not used.*`signal`"):
        assert read(path).signal == pytest.approx(1)
    assert read(path, columns={"signal": ["signal", "atmosphere"]}).signal == pytest.approx(6)


def test_gains_multiply_or_divide(tmp_path):
    path = write_toast(tmp_path / "a.h5", "AB", columns={"gain": [2.0, 1.0]})
    with pytest.warns(InputWarning, match="gain is not used.*`calibration`"):
        assert read(path).signal == pytest.approx(1)
    assert read(path, columns={"gain": "gain"}).signal == pytest.approx(0.5)
    assert read(path, columns={"calibration": "gain"}).signal == pytest.approx(2)
    with pytest.raises(InputError, match="no numbers called relcal"):
        read(path, columns={"gain": "relcal"})


@pytest.mark.parametrize(
    ("name", "values"), [("tau", [1, 1] * u.ms), ("pol_angle", [0, 90] * u.deg), ("is_good", [True, False])]
)
def test_other_properties_of_detectors_warn(tmp_path, name, values):
    path = write_toast(tmp_path / "a.h5", "AB", columns={name: values})
    with pytest.warns(InputWarning, match=f"{name} .*not used"):
        open_tod([path])
    open_tod([path], ignore=[name])


def test_another_boresight_and_the_frame_in_its_name(tmp_path):
    pole = np.tile([0.0, 0, 0, 1], (200, 1))
    path = write_toast(tmp_path / "a.h5", fields={"shared/boresight_corrected": pole})
    with pytest.warns(InputWarning, match="boresight_corrected is not used.*`boresight`"):
        assert read(path).lat_deg == pytest.approx(20)
    assert read(path, columns={"boresight": "boresight_corrected"}, frame="equatorial").lat_deg == pytest.approx(90)
    with pytest.raises(InputError, match="no quaternions on the sky"):
        read(path, columns={"boresight": "boresight_azel"})

    path = write_toast(tmp_path / "b.h5", fields={"shared/boresight_azel": None, "shared/boresight_radec_E2G": pole})
    assert open_tod([path]).frame == "ecliptic"
    assert open_tod([path], columns={"boresight": "boresight_radec_E2G"}).frame == "galactic"
    with pytest.warns(InputWarning, match="as ecliptic.*`frame` is equatorial"):
        open_tod([path], frame="equatorial")


def test_a_convention_that_does_not_apply_warns(tmp_path):
    with pytest.warns(InputWarning, match="`convention: IAU` is not used"):
        open_tod([write_toast(tmp_path / "a.h5")], convention="IAU")


@pytest.mark.parametrize(
    ("columns", "select"),
    [
        ({"bandcenter": [90, 90, 150] * u.GHz}, {"bandcenter": 90}),
        ({"bandcenter": [9.1e10, 9.4e10, 1.5e11] * u.Hz}, {"name": ["A", "B"]}),
        ({"band": ["f090", "f090", "f150"]}, {"band": "f090"}),
    ],
)
def test_bands_are_not_coadded_unasked(tmp_path, columns, select):
    path = write_toast(tmp_path / "a.h5", "ABC", columns=columns)
    tod, focal_plane = {"file": "a.h5"}, {"file": "a.h5"}
    with pytest.raises(InputError, match=r"in the bands .*150.*`select: \{band"):
        detectors_of(tmp_path, focal_plane, data={"tod": tod})
    assert list(detectors_of(tmp_path, focal_plane | {"select": select}, data={"tod": tod})) == ["A", "B"]
    assert len(detectors_of(tmp_path, focal_plane, data={"tod": tod | {"ignore": "band"}})) == 3
    with pytest.warns(InputWarning, match="in the bands"):
        detectors_of(tmp_path, focal_plane)  # for a mock
    with pytest.warns(InputWarning, match="in the bands"):
        open_tod([path], detectors=["A", "C"])
    open_tod([path], detectors=["A", "B"])


def test_a_beam_that_changes_between_observations_warns(tmp_path):
    for stem, width in (("a", 30), ("b", 33)):
        write_toast(tmp_path / f"{stem}.h5", columns={"fwhm": [width] * u.arcmin})
    with pytest.warns(InputWarning, match="differ in the fwhm of A.*`beam`"):
        detectors_of(tmp_path, {"file": "*.h5"})


def config_for(folder, detectors, fields="T"):
    sky = {"nside": 8, "fields": fields, "spectrum": spectrum_file(folder / "theory.txt")}
    return {"sky": sky, "data": {"tod": {"file": "a.h5"}}, "detectors": detectors}


def test_a_beam_that_the_config_lacks_warns_if_it_matters(tmp_path):
    write_toast(tmp_path / "a.h5", "AB", columns={"fwhm": [5, 0.1] * u.deg})
    with pytest.warns(InputWarning, match="A, B: no `beam` is given.* 300 arcmin"):
        request_for(config_for(tmp_path, {"A": {}, "B": {}}), tmp_path)
    request_for(config_for(tmp_path, {"A": {"beam": {"fwhm_arcmin": 300}}, "B": {}}), tmp_path)


def test_of_demodulated_detectors_only_t_is_read(tmp_path):
    path = write_toast(tmp_path / "a.h5", ["demod0_A", "demod4r_A", "demod4i_A"])
    with pytest.raises(InputError, match=r"demod4r_A is demodulated.*demod0_\*"):
        open_tod([path])
    _, said = run_here(config_for(tmp_path, {"demod0_A": {}}), tmp_path, until=["pointing"])
    assert ["smoothed demod0_*" in message for message in said] == [True]
    with pytest.raises(InputError, match="no polarisation left"):
        run_here(config_for(tmp_path, {"demod0_A": {}}, "TQU"), tmp_path, until=["pointing"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory, toast_python):
    folder = tmp_path_factory.mktemp("toast")
    subprocess.run([toast_python, Path(__file__).with_name("toast_variants.py"), folder], check=True)
    return folder


def saved(folder, case):
    return next((folder / case).glob("*.h5"))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["everything", "iau"])
def test_all_that_an_ordinary_simulation_saves_passes_in_silence(folder, case):
    source = open_tod([saved(folder, case)])
    for name in source.detectors(source.segments[0]):
        source.read(source.segments[0], name)


@pytest.mark.slow
def test_intervals_hold_the_samples_that_toasts_do(folder):
    options = {"flag_masks": {"shared": 0}, "columns": {"good": "scanning"}, "ignore": ["*"]}
    np.testing.assert_array_equal(~read(saved(folder, "everything"), **options).flags, np.load(folder / "scanning.npy"))


@pytest.mark.slow
def test_stored_weights_tell_of_a_plate_or_gains_that_differ(folder):
    with pytest.warns(InputWarning, match=r"detdata/weights differs.*`hwp: \[\]`"):
        read(saved(folder, "no_plate"))
    assert read(saved(folder, "no_plate"), columns={"hwp": []}).hwp_deg is None

    with pytest.warns(InputWarning, match="detdata/weights differs"):
        read(saved(folder, "gains"), ignore=["calibration"])
    samples = read(saved(folder, "gains"), columns={"gain": "calibration"})
    assert samples.signal[~samples.flags] == pytest.approx(100)


@pytest.mark.slow
def test_stored_pointing_that_differs_warns(folder):
    with pytest.warns(InputWarning, match="detdata/quats differs"):
        read(saved(folder, "deflected"))


@pytest.mark.slow
def test_what_toast_demodulates_is_refused(folder):
    with pytest.raises(InputError, match="is demodulated"):
        open_tod([saved(folder, "demodulated")], ignore=["*"])


@pytest.mark.slow
def test_the_named_noise_model_is_that_of_the_samples(folder):
    path = saved(folder, "elevation")
    with pytest.warns(InputWarning, match="not from el_weighted_model.*`focal_plane.noise_model`"):
        detectors_of(folder, {"file": str(path)})
    with pytest.raises(InputError, match="no noise model other, only: el_weighted_model, noise_model"):
        detectors_of(folder, {"file": str(path), "noise_model": "other"})

    found = detectors_of(folder, {"file": str(path), "noise_model": "el_weighted_model"})
    with h5py.File(path) as root:
        steps = 1e6 * np.diff(root["detdata/signal"][:])[:, ::2]  # of white noise, these are independent
    measured = np.mean(steps**2) / (2 * 40)
    expected = np.mean([each.noise.net_uk_sqrt_s**2 for each in found.values()])
    assert measured / expected == pytest.approx(1, abs=5 * np.sqrt(2 / steps.size))
    assert expected > 2 * 300**2
