import healpy as hp
import numpy as np

from cmbmaster.config.scans import SatelliteScan
from cmbmaster.instrument.scans import make_scan

SHORT = {"duration_days": 1, "year_days": 1, "precession_period_days": 0.25, "sample_rate_hz": 1.7}


def mission(**keys):
    return make_scan(SatelliteScan(**keys).model_dump(mode="json"), {"d": (0, 0)}, "galactic")


def test_default_is_a_year_of_hourly_segments():
    source = mission()
    assert source.frame == "ecliptic"
    assert (len(source.segments), source.segments[0]) == (8766, "orbit-000")


def test_line_of_sight_circles_the_precessing_axis():
    samples = mission(**SHORT).read("orbit-000", "d")
    time_s = (np.arange(len(samples.lon_deg)) + 0.5) / 1.7
    year, precession, spin = (2 * np.pi * time_s / period_s for period_s in (86400, 21600, 60))
    anti_sun = np.array([np.cos(year), np.sin(year), 0 * year])
    north = np.array([[0], [0], [1]])
    outward = np.cos(precession) * north + np.sin(precession) * np.cross(anti_sun, north, axis=0)
    tilt, opening = np.radians([7.5, 85])
    axis = np.cos(tilt) * anti_sun + np.sin(tilt) * outward
    zero_phase = np.cos(tilt) * outward - np.sin(tilt) * anti_sun
    radial = np.cos(spin) * zero_phase + np.sin(spin) * np.cross(axis, zero_phase, axis=0)
    sight = hp.ang2vec(samples.lon_deg, samples.lat_deg, lonlat=True).T
    np.testing.assert_allclose(sight, np.cos(opening) * axis + np.sin(opening) * radial, atol=1e-10)
    np.testing.assert_allclose(np.exp(1j * np.radians(samples.azimuth_deg)), np.exp(1j * spin), atol=1e-10)


def test_a_short_year_covers_the_sky():
    samples = mission(**SHORT).read("orbit-000", "d", angles=False)
    assert len(np.unique(hp.ang2pix(16, samples.lon_deg, samples.lat_deg, lonlat=True))) == 12 * 16**2
