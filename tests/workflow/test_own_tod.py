"""Time-ordered data made with healpy and NumPy alone, from a sky that the config does not know."""

import h5py
import healpy
import numpy as np
import pytest

from support import (
    assert_consistent,
    merged,
    read_csv,
    result_of,
    run_here,
    snakemake,
    spectrum_file,
    to_cl,
    toy_spectra,
)

RATE, NET, KNEE, FWHM_ARCMIN = 20.0, 30.0, 0.1, 120.0
TRUTH = {name: 1.7 * cl for name, cl in to_cl(toy_spectra(tilt=-0.4, bb=4)).items()}
LENGTHS = (40_009, 61_000, 33_333, 52_021, 47_000)


def write_flight(path, *, damaged=False, frame="galactic"):
    """Great circles that step round the sky, sampling a map four times finer than the analysis."""
    rng = np.random.default_rng(5)
    size = healpy.Alm.getsize(90)
    t, e, b = (rng.normal(size=size) + 1j * rng.normal(size=size) for _ in range(3))
    for alm in (t, e, b):
        alm[:91] = alm[:91].real * 2**0.5
    tt, ee, bb, te = (TRUTH[name][:91] / 2 for name in ("TT", "EE", "BB", "TE"))
    shared = te / np.sqrt(np.maximum(tt, 1e-30))
    alm = [healpy.almxfl(t, tt**0.5), healpy.almxfl(t, shared) + healpy.almxfl(e, (ee - shared**2) ** 0.5)]
    sky = healpy.alm2map([*alm, healpy.almxfl(b, bb**0.5)], 256, fwhm=np.radians(FWHM_ARCMIN / 60))
    with h5py.File(path, "w") as file:
        file.attrs.update(sample_rate_hz=RATE, frame=frame, units="mK")
        for index, length in enumerate(LENGTHS):
            time = np.arange(length)
            phase, node = np.radians(0.613 * time), np.pi * time / length + index
            tilt = np.radians(90 - 9 * index)
            x, y, z = np.cos(phase), np.sin(phase) * np.cos(tilt), np.sin(phase) * np.sin(tilt)
            lon, lat = np.degrees(np.arctan2(y, x) + 2 * node) % 360, np.degrees(np.arcsin(z))
            psi = 23.0 * time % 360
            i, q, u = healpy.get_interp_val(sky, lon, lat, lonlat=True)
            frequency = np.maximum(np.fft.rfftfreq(4 * length, 1 / RATE), 1e-5)
            white = rng.normal(0, NET * RATE**0.5, 4 * length)
            noise = np.fft.irfft(np.fft.rfft(white) * np.sqrt(1 + KNEE / frequency))[:length]
            polarised = q * np.cos(np.radians(2 * psi)) + u * np.sin(np.radians(2 * psi))
            columns = {"lon_deg": lon, "lat_deg": lat, "psi_deg": psi, "signal": (i + polarised + noise) / 1e3}
            if damaged:
                columns["flags"] = np.convolve(rng.random(length) < 0.002, np.ones(40), "same").astype(np.uint8)
                columns["signal"][columns["flags"] > 0] += 1e3
                columns["signal"][::997] = np.nan
            for name, values in columns.items():
                file[f"part{index}/bolo/{name}"] = values


def flight_config(folder, **changes):
    base = {
        "name": "flight",
        "sky": {"nside": 32, "lmax": 80, "spectrum": spectrum_file(folder / "theory.txt")},
        "data": {"tod": {"file": "flight.h5"}},
        "detectors": {"bolo": {"beam": {"fwhm_arcmin": FWHM_ARCMIN}, "noise": {"net_uk_sqrt_s": NET, "knee_hz": KNEE}}},
        "filters": [{"kind": "highpass", "cutoff_hz": 0.2}],
        "windows": {"w": {"min_hits": 1}},
        "binnings": {"b": {"edges": [8, 18, 28, 38, 48, 58]}},
        "monte_carlo": {"signal": 16, "noise": 16, "signal_noise": 48},
    }
    return merged(base, changes)


def pulls(result):
    return (result.Dl - result.predict(TRUTH)) / result.error


@pytest.mark.slow
def test_the_sky_in_the_file_comes_back_through_the_workflow(tmp_path):
    write_flight(tmp_path / "flight.h5")
    snakemake(flight_config(tmp_path), tmp_path)
    result = result_of(flight_config(tmp_path), tmp_path)
    rows = read_csv(tmp_path / "results/flight/bandpowers/w/b/bandpowers.csv")
    np.testing.assert_allclose([float(row["Dl"]) for row in rows], result.Dl, rtol=1e-9)
    assert_consistent(pulls(result))
    assert np.all(result.Dl - result.theory > 3 * result.error)
    assert_consistent((result.fiducial - result.predict(TRUTH)) / result.error)
    hits = healpy.read_map(tmp_path / "results/flight/maps/coadd_hits.fits")
    assert 0.99 * sum(LENGTHS) < hits.sum() <= sum(LENGTHS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({}, id="binned"),
        pytest.param({"sky": {"frame": "ecliptic", "fields": "TQU"}}, id="polarised and rotated"),
        pytest.param({"mapmaker": {"kind": "gls"}, "filters": []}, id="gls"),
        pytest.param(
            {"detectors": {"bolo": {"noise": {"net_uk_sqrt_s": None, "knee_hz": None, "estimate": True}}}},
            id="estimated noise",
        ),
        pytest.param(
            {
                "detectors": {
                    "bolo": {
                        "noise": {
                            "net_uk_sqrt_s": None,
                            "knee_hz": None,
                            "file": "psd.txt",
                            "quantity": "asd",
                            "units": "uK",
                        }
                    }
                }
            },
            id="tabulated noise",
        ),
    ],
)
def test_flagged_and_nan_samples_do_no_harm(changes, tmp_path):
    write_flight(tmp_path / "flight.h5", damaged=True)
    frequency = np.geomspace(1e-5, 10, 100)
    np.savetxt(tmp_path / "psd.txt", np.column_stack([frequency, NET * np.sqrt(1 + KNEE / frequency)]))
    assert_consistent(pulls(result_of(flight_config(tmp_path, **changes), tmp_path)))


def test_flags_that_are_left_out_wreck_the_spectrum_and_are_warned_of(tmp_path):
    write_flight(tmp_path / "flight.h5", damaged=True)
    with h5py.File(tmp_path / "flight.h5", "a") as file:
        for index in range(len(LENGTHS)):
            del file[f"part{index}/bolo/flags"]
    assert any("times the power of sky.spectrum" in each for each in run_here(flight_config(tmp_path), tmp_path)[1])
    result = result_of(flight_config(tmp_path), tmp_path)
    assert np.all(result.Dl > 100 * result.predict(TRUTH))
