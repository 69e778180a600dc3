"""The key `calibration`, and the checks that name it or a half-wave plate, through the workflow."""

import re

import h5py
import healpy
import numpy as np
import pytest
import yaml

import cmbmaster
from cmbmaster.errors import InputError, InputWarning
from cmbmaster.store.stores import Store
from frequency_maps import gaussian_alm, miscalibrated, noisy, seen
from skies import BAND, EDGES, LMAX, NPIX, NSIDE
from support import merged, request_for, result_of, run_here, spectrum_file, to_cl, toy_spectra

THEORY = to_cl(toy_spectra(LMAX, bb=0.2))
ERROR = {"gain": 1.05, "polarisation_efficiency": 0.9, "angle_deg": 2.0}
SKY = seen(gaussian_alm(np.random.default_rng(0), THEORY), NSIDE, 120)


def write(path, values):
    healpy.write_map(path, values, dtype=float, column_units="uK", overwrite=True)
    return path.name


def config_of(folder, **changes):
    healpy.write_map(folder / "mask.fits", BAND, dtype=float, overwrite=True)
    spectrum = spectrum_file(folder / "cl.txt", bb=0.2)
    base = {
        "name": "run",
        "sky": {"nside": NSIDE, "lmax": LMAX, "fields": "TQU", "pixel_window": False, "spectrum": spectrum},
        "windows": {"w": {"file": "mask.fits", "apodise_deg": 10}},
        "binnings": {"b": {"edges": EDGES}},
        "monte_carlo": {"noise": 4, "signal_noise": 8, "fiducial": "theory"},
    }
    return merged(base, changes)


def with_maps(folder, maps, **changes):
    beam = {"beam": {"fwhm_arcmin": 120}}
    return config_of(folder, data={"maps": {name: beam | keys for name, keys in maps.items()}}, **changes)


def failed_checks(config, folder):
    run_here(config, folder, until=("report",))
    checks = Store(folder / "results/run/checks.zarr").attrs["checks"]
    return {check["name"]: check["text"] for check in checks if check["passed"] is False}


def assert_same(one, other):
    for name in ("Dl", "noise", "realisations"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), rtol=1e-4, atol=1e-3)


def test_it_is_undone_in_a_map_and_in_its_declared_noise(tmp_path):
    """A turn by 45° swaps Q and U, so the file's EE and BB of noise are the sky's BB and EE."""
    sky = noisy(np.random.default_rng(1), SKY, 3)
    ell, zero = np.arange(2, 96), np.zeros(94)
    np.savetxt(tmp_path / "nl.txt", np.transpose([ell, zero + 0.01, zero + 0.02, zero]), header="ell TT EE BB")
    noise = {"spectrum": {"file": "nl.txt", "quantity": "Cl", "units": "uK2"}}
    error = {"gain": 2, "polarisation_efficiency": 0.5, "angle_deg": 45}
    plain = {"file": write(tmp_path / "a.fits", sky), "noise": noise}
    turned = {"file": write(tmp_path / "b.fits", miscalibrated(sky, **error)), "noise": noise, "calibration": error}
    before, after = (result_of(with_maps(tmp_path, {"m": keys}), tmp_path) for keys in (plain, turned))

    np.testing.assert_allclose(after.Dl + after.noise, before.Dl + before.noise, atol=1e-6)
    for name, origin, factor in (("TT", "TT", 0.25), ("BB", "EE", 1), ("EE", "BB", 1)):
        expected = factor * before.select(spectra=[origin]).noise
        np.testing.assert_allclose(after.select(spectra=[name]).noise, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("held", [True, None])
def test_it_is_undone_in_simulated_skies_only_if_they_hold_it(tmp_path, held):
    def run(name, error, error_of_skies):
        rng = np.random.default_rng(2)
        for number in range(8):
            write(tmp_path / f"{name}_noise_{number}.fits", miscalibrated(noisy(rng, 0 * SKY, 3), **error))
            write(tmp_path / f"{name}_total_{number}.fits", miscalibrated(noisy(rng, SKY, 3), **error_of_skies))
        keys = {
            "file": write(tmp_path / f"{name}.fits", miscalibrated(noisy(rng, SKY, 3), **error)),
            "calibration": error,
            "simulations": {"noise": f"{name}_noise_*", "signal_noise": f"{name}_total_*", "hold_calibration": held},
        }
        config = with_maps(tmp_path, {"m": keys}, name=name, monte_carlo={"fiducial": None})
        warned = any("hold_calibration" in text for text in run_here(config, tmp_path)[1])
        return cmbmaster.load(tmp_path / "results" / name).bandpowers(), warned

    perfect, warned = run("perfect", {}, {})
    assert not warned
    undone, warned = run("undone", ERROR, ERROR if held else {})
    assert warned == (held is None)
    assert_same(undone, perfect)


@pytest.mark.slow
def test_it_does_not_come_back_through_the_transfer_function(tmp_path):
    rng = np.random.default_rng(3)
    for number in range(8):
        write(tmp_path / f"signal_{number}.fits", 0.9 * seen(gaussian_alm(rng, THEORY), NSIDE, 120)[0])
    simulations = {"signal": "signal_*.fits", "hold_calibration": False}
    keys = {"file": write(tmp_path / "a.fits", SKY[0]), "simulations": simulations}
    changes = {"sky": {"fields": "T"}, "monte_carlo": {"noise": None, "signal_noise": 0}}
    before = result_of(with_maps(tmp_path, {"m": keys}, **changes), tmp_path)

    config = with_maps(tmp_path, {"m": keys | {"calibration": {"gain": 2}}}, **changes)
    stages, warnings = run_here(config, tmp_path)
    assert not any("hold_calibration" in text for text in warnings)
    assert {"coverage", "coupling", "signal", "transfer"}.isdisjoint(stages)
    np.testing.assert_allclose(result_of(config, tmp_path).Dl, before.Dl / 4, rtol=1e-6)


def test_an_angle_without_polarisation_is_refused(tmp_path):
    config = with_maps(tmp_path, {"m": {"file": "a.fits", "calibration": {"angle_deg": 1}}}, sky={"fields": "T"})
    with pytest.raises(InputError, match=r"data\.maps\.m\.calibration: .* need sky\.fields: TQU"):
        request_for(config, tmp_path)


@pytest.mark.slow
def test_the_report_names_the_values_that_make_it_pass(tmp_path):
    rng = np.random.default_rng(4)
    maps = {}
    for name, ghz, error in (("a", 100, {}), ("b", 143, ERROR)):
        splits = [write(tmp_path / f"{name}{n}.fits", miscalibrated(noisy(rng, SKY, 1), **error)) for n in range(2)]
        maps[name] = {"splits": splits, "frequency_ghz": ghz}
    changes = {"monte_carlo": None, "covariance": {"kind": "analytic"}}
    failed = failed_checks(with_maps(tmp_path, maps, **changes), tmp_path)
    assert "data.maps.b.calibration: {angle_deg: " in failed["EB and TB"]
    with pytest.warns(InputWarning) as caught:
        cmbmaster.load(tmp_path / "results/run").rebin(EDGES)
    assert f"Maps against each other: {failed['Maps against each other']}" in [str(each.message) for each in caught]

    values = re.search(r"data\.maps\.b\.calibration: (\{.*?\})", failed["Maps against each other"])[1]
    maps["b"]["calibration"] = yaml.safe_load(values)
    assert list(maps["b"]["calibration"]) == list(ERROR)
    failed = failed_checks(with_maps(tmp_path, maps, **changes), tmp_path)
    assert {"EB and TB", "Maps against each other"}.isdisjoint(failed)


def flight(folder, recorded_plate=1.0, true_angle_deg=0.0, angle_deg=0.0):
    """Samples at the pixels' centres, behind a plate whose angle the file has multiplied by `recorded_plate`."""
    rng = np.random.default_rng(5)
    pixels = np.tile(np.arange(NPIX), 24)
    lon, lat = healpy.pix2ang(NSIDE, pixels, lonlat=True)
    psi, plate = rng.uniform(-5, 5, len(pixels)), rng.uniform(0, 360, len(pixels))
    twice = 2 * np.radians(psi + 2 * plate - true_angle_deg)
    signal = SKY[0, pixels] + SKY[1, pixels] * np.cos(twice) + SKY[2, pixels] * np.sin(twice)
    columns = {
        "lon_deg": lon,
        "lat_deg": lat,
        "psi_deg": psi,
        "hwp_deg": recorded_plate * plate % 360,
        "signal": signal,
    }
    with h5py.File(folder / "flight.h5", "w") as file:
        file.attrs.update(sample_rate_hz=10.0, frame="galactic", units="uK")
        for name, values in columns.items():
            file[f"part/bolo/{name}"] = values
    return config_of(
        folder,
        data={"tod": {"file": "flight.h5"}},
        detectors={"bolo": {"beam": {"fwhm_arcmin": 120}, "angle_deg": angle_deg}},
        windows={"w": {"min_hits": 1}},
        monte_carlo={"signal": 4, "noise": None, "ranges": 0, "tilted": 0},
    )


@pytest.mark.slow
@pytest.mark.parametrize("recorded_plate", [-1, 2])
def test_a_plate_of_the_wrong_sign_or_doubled_is_named(tmp_path, recorded_plate):
    failed = failed_checks(flight(tmp_path, recorded_plate), tmp_path)
    assert "half-wave plate" in failed["E lost or mixed with B"]
    assert "data.tod.columns" in failed["E lost or mixed with B"]
    assert "half-wave plate" in failed.get("Power from beyond lmax", "half-wave plate")


@pytest.mark.slow
def test_the_angle_that_samples_show_mends_their_detectors(tmp_path):
    failed = failed_checks(flight(tmp_path, true_angle_deg=4), tmp_path)
    named = re.search(r"subtract (\S+)° from every detector's angle_deg, or add it behind", failed["EB and TB"])
    failed = failed_checks(flight(tmp_path, true_angle_deg=4, angle_deg=float(named[1])), tmp_path)
    assert {"EB and TB", "E lost or mixed with B"}.isdisjoint(failed)
