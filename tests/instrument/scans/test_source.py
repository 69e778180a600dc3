import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from cmbmaster.config.scans import BalloonScan, RasterScan, SatelliteScan
from cmbmaster.errors import InputError
from cmbmaster.instrument.scans import make_scan
from cmbmaster.sky.convolution import displace


@pytest.fixture(params=[BalloonScan, RasterScan, SatelliteScan])
def source(request):
    settings = request.param(segment_samples=20_000, sample_rate_hz=60).model_dump(mode="json")
    if "duration_days" in settings:
        settings["duration_days"] = 1
    return make_scan(settings, {"centre": (0, 0), "edge": (1.5, -2)}, "equatorial")


def test_x_axis_points_towards_increasing_azimuth(source):
    """Only the sky's own motion, at under 1% of the sweep's, turns the track away from it."""
    samples = source.read(source.segments[1], "centre")
    sky = SkyCoord(samples.lon_deg, samples.lat_deg, unit="deg")
    track = 180 - sky[:-1].position_angle(sky[1:]).deg
    step = (np.diff(samples.azimuth_deg) + 180) % 360 - 180
    moving = np.abs(step) > 0.95 * np.abs(step).max()
    alignment = np.cos(np.radians(track - samples.psi_deg[:-1])) * np.sign(step)
    assert moving.mean() > 0.99
    assert alignment[moving].min() > np.cos(0.02)


def test_an_offset_detector_is_displaced_along_and_across(source):
    segment = source.segments[1]
    assert source.detectors(segment) == ("centre", "edge")
    centre, edge = source.read(segment, "centre"), source.read(segment, "edge")
    expected = displace(centre.lon_deg, centre.lat_deg, centre.psi_deg, 90, -120)
    difference = np.array([edge.lon_deg, edge.lat_deg, edge.psi_deg]) - expected
    np.testing.assert_allclose((difference + 180) % 360, 180, atol=1e-8, rtol=0)
    np.testing.assert_array_equal(edge.azimuth_deg, centre.azimuth_deg)


def test_leaving_out_angles_changes_nothing_else(source):
    full, plain = (source.read(source.segments[0], "edge", angles=angles) for angles in (True, False))
    assert (plain.psi_deg, full.signal, full.flags, full.hwp_deg) == (None,) * 4
    np.testing.assert_array_equal([full.lon_deg, full.lat_deg], [plain.lon_deg, plain.lat_deg])


def test_unknown_kind_is_refused():
    with pytest.raises(InputError, match="no scan called 'drift'"):
        make_scan({"kind": "drift"}, {}, "equatorial")
