import erfa
import healpy as hp
import numpy as np
import pytest

from cmbmaster.config.scans import BalloonScan
from cmbmaster.errors import InputError
from cmbmaster.instrument.scans import make_scan

GROUND = {"site_lat_deg": -23, "elevations_deg": [50], "reach_deg": 22, "sample_rate_hz": 0.2}


def flight(**keys):
    return make_scan(BalloonScan(**keys).model_dump(mode="json"), {"d": (0, 0)}, "galactic")


def hour_angle(source, segment):
    """Of the target, which transits at the start."""
    time_s = (np.arange(source.length(segment, "d")) + 0.5) / source.sample_rate_hz
    return 2 * np.pi * (source.schedule[segment].start_s + time_s) / 86164.0905


def wrapped(angle_deg):
    return (angle_deg + 180) % 360 - 180


def test_default_is_the_papers_flight():
    source = flight()
    assert source.frame == "equatorial"
    assert source.segments == tuple(f"{part}-{i:03d}" for part in ("1dps", "2dps") for i in range(50))
    assert {source.length(segment, "d") for segment in source.segments} == {500_000}
    assert source.schedule["2dps-049"].start_s == pytest.approx(99 * 500_000 / 60)


@pytest.mark.parametrize(("site_deg", "dec_deg"), [(-79, -45), (-23, -45), (40, 20), (-90, -45)])
def test_geometry_matches_erfa(site_deg, dec_deg):
    source = flight(
        site_lat_deg=site_deg,
        dec_deg=dec_deg,
        elevations_deg=[40, 50],
        sample_rate_hz=1,
        segment_samples=9000,
    )
    site = np.radians(site_deg)
    for segment, elevation_deg, speed in [("1dps-000", 40, 1), ("1dps-007", 50, 1), ("2dps-002", 40, 2)]:
        samples, target = source.read(segment, "d"), hour_angle(source, segment)
        hour, dec = target + np.radians(85 - samples.lon_deg), np.radians(samples.lat_deg)
        azimuth, elevation = np.degrees(erfa.hd2ae(hour, dec, site))
        np.testing.assert_allclose(elevation, elevation_deg, atol=1e-9)
        np.testing.assert_allclose(wrapped(azimuth - samples.azimuth_deg), 0, atol=1e-9)
        # The zenith is at psi = 180° less the parallactic angle, and azimuth grows a right angle further on.
        parallactic = np.degrees(erfa.hd2pa(hour, dec, site))
        np.testing.assert_allclose(wrapped(samples.psi_deg + parallactic - 270), 0, atol=1e-8)
        sweep = wrapped(azimuth - np.degrees(erfa.hd2ae(target, np.radians(dec_deg), site)[0]))
        assert 30 - speed <= min(sweep.max(), -sweep.min()) <= np.abs(sweep).max() <= 30 + 1e-9
        assert np.median(np.abs(np.diff(sweep))) == pytest.approx(speed)
        assert np.abs(np.fft.rfft(sweep)).argmax() / 9000 == pytest.approx(speed / 120)


def test_a_target_that_sets_is_observed_rising_and_setting():
    source = flight(**GROUND, segment_samples=500, parts={"ground": {"segments": 40}})
    hour = np.concatenate([hour_angle(source, segment) for segment in source.segments])
    azimuth, elevation = np.degrees(erfa.hd2ae(hour, np.radians(-45), np.radians(-23)))
    assert np.all(np.diff(hour) > 0)
    assert np.abs(elevation - 50).max() <= 22
    assert 0.3 < np.mean(azimuth < 180) < 0.7


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({"site_lat_deg": 60}, "never rises"),
        ({"site_lat_deg": 30, "elevations_deg": [60]}, "Choose elevations_deg"),
        (GROUND, "Lower segment_samples"),
    ],
)
def test_a_target_out_of_reach_is_explained(keys, remedy):
    with pytest.raises(InputError, match=remedy):
        flight(**keys)


@pytest.mark.parametrize("thinning", [4, pytest.param(1, marks=pytest.mark.slow)])
def test_coverage_is_close_to_the_papers(thinning):
    """The paper has 4.4% of the sky, and 50 or more hits in its ellipse, with a mean of 370."""
    nside = 512 // thinning
    source = flight(sample_rate_hz=60 / thinning**2, segment_samples=500_000 // thinning**2)
    hits = np.zeros(12 * nside**2)
    for segment in source.segments:
        samples = source.read(segment, "d", angles=False)
        hits += np.bincount(hp.ang2pix(nside, samples.lon_deg, samples.lat_deg, lonlat=True), None, len(hits))
    near = hp.query_disc(nside, hp.ang2vec(85, -45, lonlat=True), np.radians(21))
    places = (*np.radians([85, -45]), *np.radians(hp.pix2ang(nside, near, lonlat=True)))
    distance, bearing = np.degrees(erfa.seps(*places)), erfa.pas(*places)
    inside = hits[near[distance * np.hypot(np.sin(bearing) / 20, np.cos(bearing) / 12) <= 1]]
    assert np.mean(hits > 0) == pytest.approx(0.044, rel=0.05)
    assert inside.mean() == pytest.approx(370, rel=0.05)
    assert inside.min() >= 50
