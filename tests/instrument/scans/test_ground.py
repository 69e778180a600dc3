from dataclasses import replace
from datetime import UTC, datetime

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import ICRS, AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

from cmbmaster.config.scans import GroundScan
from cmbmaster.errors import InputError
from cmbmaster.instrument.scans import make_scan
from cmbmaster.instrument.scans.attitude import pointing
from cmbmaster.instrument.scans.earth import ROTATION_S, Site
from cmbmaster.instrument.scans.ground import Observation, Schedule, field_schedule

ATACAMA, TIBET, POLE = Site(-22.958, -67.786), Site(32.31, 80.03), Site(-90, 0)
START = datetime(2024, 4, 2, 3, tzinfo=UTC).timestamp()
SWEEPS = Observation("patch", START, START + 3600, 100, 140, 50)
OFFSETS = {"centre": (0, 0), "near": (0.6, -0.8), "edge": (-12, 9)}


def settings(**keys):
    return GroundScan(**{"field": {}, "sample_rate_hz": 10, **keys}).model_dump(mode="json")


def scan(*observations, site=ATACAMA, **keys):
    return make_scan(settings(**keys), OFFSETS, "equatorial", Schedule(site, observations))


def times(source, segment):
    stretch = source.schedule[segment]
    return stretch.start_s + (np.arange(stretch.length) + 0.5) / source.sample_rate_hz


def against_the_horizon(azimuth_deg, plan, offset_deg):
    """A detector and a point just along its x axis, by astropy's bearings, which run from up to greater azimuth."""
    centre = SkyCoord(azimuth_deg, np.full(len(azimuth_deg), plan.elevation_deg), unit="deg")
    bearing = np.degrees(np.arctan2(offset_deg[1], offset_deg[0]))
    heading, distance = (90 + plan.boresight_deg + bearing) * u.deg, np.hypot(*offset_deg)
    place, beyond = (centre.directional_offset_by(heading, (distance + more) * u.deg) for more in (0, 1))
    return place, place.directional_offset_by(place.position_angle(beyond) - bearing * u.deg, 1 * u.arcmin)


def by_astropy(points, site, time_s, *, measured_ut1):
    """With the table of the Earth's orientation that is installed with astropy."""
    time = Time(time_s, format="unix")
    if not measured_ut1:
        time.delta_ut1_utc = 0.0
    frame = AltAz(obstime=time, location=EarthLocation(site.lon_deg * u.deg, site.lat_deg * u.deg, 5200 * u.m))
    with iers.conf.set_temp("auto_download", False), iers.earth_orientation_table.set(iers.IERS_B.open()):
        return [SkyCoord(each.ra, each.dec, frame=frame).transform_to(ICRS()) for each in points]


def errors_arcsec(site, plan, detector, *, measured_ut1=False):
    """The largest, in position and in psi."""
    source = scan(plan, site=site, sample_rate_hz=0.0137)
    samples = source.read("patch-000", detector)
    points = against_the_horizon(samples.azimuth_deg, plan, OFFSETS[detector])
    place, ahead = by_astropy(points, site, times(source, "patch-000"), measured_ut1=measured_ut1)
    apart = place.separation(SkyCoord(samples.lon_deg, samples.lat_deg, unit="deg")).arcsec
    # Two bearings from north also differ because they are taken at different places.
    convergence = ((samples.lon_deg - place.ra.deg + 180) % 360 - 180) * np.sin(place.dec.rad)
    turned = (samples.psi_deg + convergence + place.position_angle(ahead).deg) % 360 - 180
    return apart.max(), 3600 * np.abs(turned).max()


CASES = [
    (ATACAMA, SWEEPS),
    (ATACAMA, replace(SWEEPS, az_min_deg=340, az_max_deg=400, boresight_deg=135, stop_s=START + 6 * 3600)),
    (TIBET, replace(SWEEPS, start_s=START - 8e8, stop_s=START - 8e8 + 3600, boresight_deg=-20, az_max_deg=300)),
    (POLE, replace(SWEEPS, start_s=START - 1e7, stop_s=START - 1e7 + 3600, elevation_deg=35, boresight_deg=68)),
]


@pytest.mark.parametrize("detector", OFFSETS)
@pytest.mark.parametrize(("site", "plan"), CASES)
def test_positions_and_angles_are_astropys(site, plan, detector):
    """Polar motion (0.6″) and diurnal aberration (0.3″) are left out, and how 20.9″ of aberration vary off axis."""
    allowed = 1 + 20.9 * np.radians(np.hypot(*OFFSETS[detector]))
    assert max(errors_arcsec(site, plan, detector)) < allowed


def test_taking_utc_for_ut1_costs_what_the_earth_turns_in_under_a_second():
    start = datetime(2016, 12, 20, tzinfo=UTC).timestamp()  # UT1 was 0.4 s behind, just before a leap second
    position, _ = errors_arcsec(
        ATACAMA, replace(SWEEPS, start_s=start, stop_s=start + 3600), "centre", measured_ut1=True
    )
    assert 3 < position < 1 + 0.4 * 15.04


def test_the_local_attitude_gives_each_detectors_azimuth_and_elevation():
    site, plan = CASES[1]
    attitude = next(scan(plan, site=site).boresight("patch-000"))
    lon, lat = pointing(attitude.local, OFFSETS["edge"], angles=False)
    place, _ = against_the_horizon(attitude.azimuth_deg, plan, OFFSETS["edge"])
    assert place.separation(SkyCoord(-lon, lat, unit="deg")).arcsec.max() < 1e-3


@pytest.mark.parametrize(("on_sky", "speed"), [(False, 1.5), (True, 1.5 / np.cos(np.radians(50)))])
def test_sweeps_are_uniform_between_the_limits_and_turnarounds_are_flagged(on_sky, speed):
    source = scan(SWEEPS, speed_deg_s=1.5, acceleration_deg_s2=0.7, speed_on_sky=on_sky, sample_rate_hz=9.7)
    samples = source.read("patch-000", "edge")
    azimuth, flags = samples.azimuth_deg, samples.flags
    outside = np.abs(azimuth - 120) - 20
    assert np.all(flags[outside > 1e-5])
    assert not np.any(flags[outside < -1e-5])
    velocity, acceleration = np.diff(azimuth) * 9.7, np.diff(azimuth, 2) * 9.7**2
    np.testing.assert_allclose(np.abs(velocity[~flags[1:] & ~flags[:-1]]), speed, rtol=1e-4)
    np.testing.assert_allclose(np.abs(acceleration[flags[2:] & flags[:-2]]), 0.7, rtol=1e-3)
    assert np.abs(acceleration).max() < 0.7 * 1.001
    assert outside.max() == pytest.approx(speed**2 / (2 * 0.7), rel=1e-3)
    assert flags.mean() == pytest.approx(1 / (1 + 40 * 0.7 / (2 * speed**2)), rel=0.01)
    assert azimuth[0] == pytest.approx(100 + speed * 0.5 / 9.7)


def test_azimuth_stays_within_a_turn_when_the_sweep_passes_north():
    samples = scan(replace(SWEEPS, az_min_deg=340, az_max_deg=380)).read("patch-000", "centre")
    counts = np.histogram(samples.azimuth_deg[~samples.flags], [0, 20.001, 339.999, 360.001])[0]
    np.testing.assert_allclose(counts / np.sum(~samples.flags), [0.5, 0, 0.5], atol=0.01)


def test_cutting_an_observation_into_segments_moves_no_sample():
    later = replace(SWEEPS, start_s=START + 5000, stop_s=START + 5600)
    whole, cut = (scan(SWEEPS, later, speed_deg_s=0.9731, segment_samples=length) for length in (50_000, 11_000))
    assert whole.segments == ("patch-000", "patch-001")
    assert [cut.length(name, "edge") for name in cut.segments] == [11_000, 11_000, 14_000, 6000]
    for key in ("lon_deg", "lat_deg", "psi_deg", "azimuth_deg", "flags"):
        a, b = (np.concatenate([getattr(s.read(name, "edge"), key) for name in s.segments]) for s in (whole, cut))
        np.testing.assert_allclose(a, b, atol=1e-5, rtol=0)


def test_an_observation_of_too_few_samples_is_refused():
    with pytest.raises(InputError, match=r"patch at 2024-04-02T03:00:00 lasts 1 s.*sample_rate_hz"):
        scan(replace(SWEEPS, stop_s=START + 1))


FIELDS = [
    {},
    {"ra_deg": 2, "dec_deg": 10, "radius_deg": 15, "elevations_deg": 38, "start_utc": "2061-07-01T12:00:00+02:00"},
    {"ra_deg": 200, "dec_deg": 55, "site_lat_deg": 32.31, "site_lon_deg": 80.03, "elevations_deg": 45},
]


@pytest.mark.parametrize("keys", FIELDS)
def test_each_pass_covers_the_field_and_no_shorter_or_narrower_one_would(keys):
    chosen = settings(field={**keys, "days": 1}, sample_rate_hz=4)
    field, source = chosen["field"], make_scan(chosen, OFFSETS, "galactic")
    centre, radius = hp.ang2vec(field["ra_deg"], field["dec_deg"], lonlat=True), field["radius_deg"]
    assert (source.segments, source.frame) == (("rising-000", "setting-000"), "equatorial")
    for segment, east in zip(source.segments, (True, False), strict=True):
        samples = source.read(segment, "centre")
        lon, lat, azimuth = (each[~samples.flags] for each in (samples.lon_deg, samples.lat_deg, samples.azimuth_deg))
        assert np.all((azimuth < 180) == east)
        assert np.isin(hp.query_disc(64, centre, np.radians(radius)), hp.ang2pix(64, lon, lat, lonlat=True)).all()
        beyond = np.degrees(np.arccos(hp.ang2vec(lon, lat, lonlat=True) @ centre)) - radius
        first, last = slice(4 * 150), slice(-4 * 150, None)  # a sweep or two, while the sky turns by 0.6°
        for edge in (first, last, azimuth < azimuth.min() + 0.3, azimuth > azimuth.max() - 0.3):
            assert abs(beyond[edge].min()) < 0.65


def test_days_follow_the_start_and_cycle_through_elevations_and_rotations():
    for hour in range(0, 24, 2):
        keys = {"start_utc": f"2024-04-02 {hour:02d}:00", "days": 4, "elevations_deg": [45, 55]}
        passes = field_schedule(settings(field={**keys, "boresight_deg": [0, 45, 90]})["field"]).observations
        assert 0 <= passes[0].start_s - (START + 3600 * (hour - 3)) < ROTATION_S
    assert [(each.elevation_deg, each.boresight_deg) for each in passes[1::2]] == [(45, 0), (55, 45), (45, 90), (55, 0)]
    assert np.all(np.diff(np.ravel([[each.start_s, each.stop_s] for each in passes])) > 0)
    assert passes[4].start_s - passes[0].start_s == pytest.approx(2 * 86164.09, abs=1)


def test_later_days_fill_the_gaps_between_the_first_days_sweeps():
    def seen(days):
        source = make_scan(settings(field={"days": days, "radius_deg": 3}, speed_deg_s=0.1), OFFSETS, "equatorial")
        samples = [source.read(name, "centre") for name in source.segments]
        pixels = np.concatenate([hp.ang2pix(1024, each.lon_deg, each.lat_deg, lonlat=True) for each in samples])
        return np.isin(hp.query_disc(1024, hp.ang2vec(85, -45, lonlat=True), np.radians(3)), pixels).mean()

    assert seen(1) < 0.5 < 0.95 < seen(8)


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({"elevations_deg": [50, 60]}, "elevation 60°.* Choose elevations_deg from 0° to 57.958°"),
        ({"dec_deg": 80}, "It never rises"),
        ({"site_lat_deg": -90}, "Near a pole"),
    ],
)
def test_a_field_that_does_not_pass_through_the_elevation_is_refused(keys, remedy):
    with pytest.raises(InputError, match=f"^field.elevations_deg: .*{remedy}"):
        make_scan(settings(field=keys), OFFSETS, "equatorial")
