"""Focal planes from TOAST's observations, against TOAST's own pointing and noise."""

import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table
from scipy import signal
from scipy.spatial.transform import Rotation

from cmbmaster.errors import InputError, InputWarning
from cmbmaster.formats.tod import open_tod
from cmbmaster.inputs.streams.detectors import NoiseModels
from cmbmaster.instrument.scans.attitude import Attitude, X, Y, pointing
from focal_planes import detectors_of
from support import jobs_in, run_here, spectrum_file, threshold

pytestmark = pytest.mark.filterwarnings("error::cmbmaster.errors.InputWarning")
A, B = "w25_p000_SAT_f150_A", "w25_p000_SAT_f150_B"


def test_an_observation_gives_beams_and_the_noise_at_its_elevation(reference):
    found = detectors_of(reference, {"file": "tod/toast.h5"})
    assert list(found) == [A, B]
    assert (found[A].beam.fwhm_arcmin, found[A].noise.knee_hz, found[A].noise.plateau_hz) == (17, 0.05, 1e-5)
    # The file has a nominal 255.204 µK√s, which goes as 0.23 / sin(elevation) + 0.7, and a boresight at 60°.
    along, across = np.radians(found[A].offset_deg)
    distance, elevation = np.hypot(along, across), np.radians(60)
    sine = np.sin(elevation) * np.cos(distance) - np.cos(elevation) * np.sin(distance) * across / distance
    assert found[A].noise.net_uk_sqrt_s == pytest.approx(255.204 * (0.23 / sine + 0.7), rel=1e-6)
    assert list(detectors_of(reference, {"file": "tod/toast.h5", "select": {"pol": "B"}})) == [B]
    assert detectors_of(reference, {"file": "tod/toast.h5", "ignore": ["psd_*"]})[A].noise is None


def test_the_same_file_as_data_and_focal_plane_has_the_fingerprints_of_a_list(reference, tmp_path):
    file = str(reference / "tod/toast.h5")
    shutil.copy(file, tmp_path / "a.h5"), shutil.copy(file, tmp_path / "b.h5")
    base = {"sky": {"nside": 16, "fields": "TQU", "spectrum": spectrum_file(tmp_path / "theory.txt")}}
    base["data"] = {"tod": {"file": "*.h5"}}
    read = jobs_in(base | {"focal_plane": {"file": "*.h5"}}, tmp_path)
    assert all(each.angle_deg == 0 and each.offset_deg == (0, 0) for each in read.config.detectors.values())
    listed = jobs_in(base | {"detectors": read.config.model_dump(exclude_defaults=True)["detectors"]}, tmp_path)
    assert [job.fingerprint for job in read] == [job.fingerprint for job in listed]


def test_noise_that_the_model_cannot_hold_warns(reference, tmp_path):
    for name in ("a", "b"):
        shutil.copyfile(reference / "tod/toast.h5", tmp_path / f"{name}.h5")
    with h5py.File(tmp_path / "b.h5", "r+") as file:
        model = file["metadata/noise_model"]
        spectra = next(name for name in model if f"{name}_keys" in model)
        model[spectra][1:] *= 3
    alone = detectors_of(tmp_path, {"file": "a.h5"})[A].noise.net_uk_sqrt_s
    with pytest.warns(InputWarning, match="differ in their noise"):
        assert detectors_of(tmp_path, {"file": "?.h5"})[A].noise.net_uk_sqrt_s == pytest.approx(2**0.5 * alone)
    with h5py.File(tmp_path / "b.h5", "r+") as file:
        stored = file["metadata/noise_model"][spectra]
        stored[1] *= 1 + 0.1 / stored[0]
    with pytest.warns(InputWarning, match=f"spectra of 1 detectors, such as {A}, do not follow"):
        detectors_of(tmp_path, {"file": "b.h5"})


def test_other_hdf5_files_are_refused(reference):
    with pytest.raises(InputError, match="has no focal plane of TOAST 3"):
        detectors_of(reference, {"file": "tod/litebird_sim.h5"})


@pytest.fixture(scope="module")
def folder(tmp_path_factory, toast_python):
    folder = tmp_path_factory.mktemp("toast")
    subprocess.run([toast_python, Path(__file__).with_name("toast_focal_plane.py"), folder], check=True)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("case", ["satellite", "ground"])
def test_detectors_point_where_toasts_do_and_along_is_the_scan(folder, case):
    theirs, found = np.load(folder / case / "toast.npz"), detectors_of(folder / case, {"file": "*.h5"})
    assert set(found) == set(theirs["names"][:-1])  # the last is cut throughout, and the one before it only once
    good = np.flatnonzero(theirs["flags"] == 0)
    boresight = Rotation.from_quat(theirs["boresight"])
    lon, colatitude, psi = boresight[good].as_euler("ZYZ").T
    attitude = Attitude(((X, psi - np.pi), (Y, colatitude - np.pi / 2)), lon, 0 * lon)  # our x axis is their −y
    for name, quaternions in zip(theirs["names"][:-1], theirs["quaternions"], strict=False):
        lon, lat, psi = pointing(attitude, found[name].offset_deg, angles=True)
        ours = Rotation.from_euler("ZYZ", np.transpose([lon, 90 - lat, psi + found[name].angle_deg]), degrees=True)
        difference = (ours.inv() * Rotation.from_quat(quaternions[good])).as_matrix()
        np.testing.assert_allclose(np.abs(difference), np.broadcast_to(np.eye(3), difference.shape), atol=1e-8)
    good = good[good < len(boresight) - 1]
    step = boresight[good].inv().apply(boresight[good + 1].apply([0, 0, 1]))
    if case == "ground":  # as in our balloon scan, azimuth grows along
        with h5py.File(min((folder / case).glob("*.h5"))) as file:
            step *= np.sign(np.diff(file["shared/azimuth"][:]))[good, None]
    turned = 20 if case == "ground" else 0  # by the schedule's boresight angle. The sky's drift adds under 1°
    assert abs(np.degrees(np.median(np.arctan2(step[:, 0], -step[:, 1])))) == pytest.approx(turned, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["satellite", "ground"])
def test_the_noise_is_that_of_toasts_model_and_samples(folder, case):
    theirs, file = np.load(folder / case / "toast.npz"), min((folder / case).glob("*.h5"))
    found, source = detectors_of(folder, {"file": str(file)}), open_tod([file], frame="equatorial")
    above, models, ratios = theirs["frequency"] > 1e-5, NoiseModels(None, None), []
    for index, detector in enumerate(found.values()):
        assert detector.beam.fwhm_arcmin == pytest.approx(30 + 0.6 * index)
        model = models.of_spectrum(detector.noise)
        np.testing.assert_allclose(model.power(theirs["frequency"][above]), 1e12 * theirs["power"][index, above], 1e-5)
        with h5py.File(file) as stored:
            frequency, power = signal.periodogram(1e6 * stored["detdata/signal"][index], source.sample_rate_hz, "hann")
        ratios += list((power / 2 / model.power(frequency))[frequency > 1][:-1:3])  # every third is independent
    assert abs(np.mean(ratios) - 1) < threshold(2) / np.sqrt(len(ratios))


@pytest.mark.slow
def test_observations_run_with_no_detector_listed(folder, tmp_path):
    files = str(folder / "satellite/*.h5")
    config = {
        "sky": {"nside": 16, "fields": "TQU", "spectrum": spectrum_file(tmp_path / "theory.txt")},
        "data": {"tod": {"file": files, "frame": "equatorial"}},
        "focal_plane": {"file": files},
    }
    stages, said = run_here(config, tmp_path, until=("data_maps",))
    assert "data_maps" in stages
    assert not [message for message in said if "detectors." in message]


def test_a_table_of_detectors_may_have_any_name_if_it_is_the_only_one(tmp_path):
    quaternions = [[0, 0, 0, 1], [0, 0, 0.5**0.5, 0.5**0.5]]
    table = Table({"name": ["A", "B"], "quat": quaternions, "fwhm": [1.0, 0.5]}, units={"fwhm": "deg"})
    table.write(tmp_path / "plane.h5", path="hardware/dettable", serialize_meta=True)
    found = detectors_of(tmp_path, {"file": "plane.h5"})
    assert {name: (each.beam.fwhm_arcmin, each.angle_deg) for name, each in found.items()} == {
        "A": (60, 90),
        "B": (30, 0),
    }

    table.write(tmp_path / "plane.h5", path="spare", serialize_meta=True, append=True)
    with pytest.raises(InputError, match=r"several tables of detectors: hardware/dettable, spare.*`focalplane`"):
        detectors_of(tmp_path, {"file": "plane.h5"})
    table[:1].write(tmp_path / "plane.h5", path="focalplane", serialize_meta=True, append=True)
    assert list(detectors_of(tmp_path, {"file": "plane.h5"})) == ["A"]
