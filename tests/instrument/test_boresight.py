"""A boresight and mounts against each detector's own pointing."""

from dataclasses import replace

import numpy as np
import pytest

from arrays import FIELD
from cmbmaster.config.scans import BalloonScan, GroundScan, RasterScan, SatelliteScan
from cmbmaster.errors import InputError
from cmbmaster.instrument.boresight import Boresight, Mount, Mounting
from cmbmaster.instrument.runs import polarisation_response, to_runs
from cmbmaster.instrument.scans import make_scan
from cmbmaster.instrument.scans.attitude import pointing
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.pixelisation import unit_vectors
from tod_files import assert_same_angles

OFFSETS = {"a": (0.0, 0.0), "b": (7.0, -3.0), "c": (-0.2, 11.0)}
SCANS = {
    "ground": GroundScan(field=FIELD | {"boresight_deg": 25}, sample_rate_hz=2, segment_samples=3000),
    "balloon": BalloonScan(sample_rate_hz=2, segment_samples=3000),
    "raster": RasterScan(sample_rate_hz=2, segment_samples=3000, lat_deg=80, height_deg=10),
    "satellite": SatelliteScan(sample_rate_hz=2, segment_samples=3000, duration_days=0.1),
}


def first_segment(kind, plate=None):
    source = make_scan(SCANS[kind].model_dump(mode="json"), OFFSETS, "equatorial")
    centre = source.centre(segment := source.segments[0])
    position = np.array([centre.lon_deg, centre.lat_deg, centre.psi_deg])
    return source, segment, Boresight(position, centre.azimuth_deg.astype(np.float32), plate)


@pytest.mark.parametrize("kind", SCANS)
@pytest.mark.parametrize("has_plate", [False, True])
def test_a_mount_gives_the_detectors_own_pointing(kind, has_plate):
    plate = 37.3 * np.arange(3000) % 360 if has_plate else None
    source, segment, boresight = first_segment(kind, plate)
    for name, offset in OFFSETS.items():
        own, mount = (
            source.read(segment, name),
            Mount.at(offset, 0.9 * np.exp((-2j if has_plate else 2j) * np.radians(20))),
        )
        np.testing.assert_allclose(boresight.sights(mount), unit_vectors(own.lon_deg, own.lat_deg), atol=1e-11)
        assert_same_angles(boresight.coordinates(mount), [own.lon_deg, own.lat_deg, own.psi_deg], atol=1e-7)
        np.testing.assert_allclose(
            boresight.response(mount), polarisation_response(own.psi_deg, plate, 20, 0.9), atol=3e-7
        )


def test_the_horizon_is_found_from_the_sweeps():
    source, segment, boresight = first_segment("ground")
    (attitude,) = source.boresight(segment)
    sights = np.array([Mount.at(offset, 1).sight for offset in OFFSETS.values()])
    elevations, offsets = boresight.against_horizon(sights, ~attitude.flags)
    for elevation, turned, offset in zip(elevations, offsets, OFFSETS.values(), strict=True):
        lon, lat = pointing(attitude.local, offset, angles=False)
        assert_same_angles(lat, elevation, atol=0.02)  # the Earth turns too, 240 times slower
        assert_same_angles(-lon, attitude.azimuth_deg + turned, atol=0.02)
    assert np.ptp(elevations) > 5 < np.ptp(offsets)


@pytest.mark.parametrize("factor", [-1, 0.5, 0])
def test_an_azimuth_that_is_not_the_pointings_is_refused(factor):
    *_, boresight = first_segment("ground")
    with pytest.raises(InputError, match="north through east"):
        replace(boresight, azimuth_deg=factor * boresight.azimuth_deg).against_horizon(
            np.eye(3)[:1], np.ones(3000, bool)
        )


def spoilt(samples, where):
    """As a file might have it where it is flagged."""
    return replace(samples, lon_deg=np.where(where, 0, samples.lon_deg), hwp_deg=np.where(where, 5, samples.hwp_deg))


def test_a_focal_plane_is_found_in_detectors_pointing_whatever_their_flags():
    source, segment, _ = first_segment("ground")
    plate, time = 37.3 * np.arange(3000), np.arange(3000)
    samples = [replace(source.read(segment, name), hwp_deg=plate + 11 * n) for n, name in enumerate(OFFSETS)]
    goods = [time < 1000, time > 500, time % 7 > 0]
    mounting = Mounting(spoilt(samples[0], ~goods[0]), goods[0], azimuth=True)
    found = [mounting.mount(spoilt(each, ~good), good, 0.8) for each, good in zip(samples, goods, strict=True)]
    for (mount, rigid), own, good in zip(found, samples, goods, strict=True):
        assert rigid
        expected = polarisation_response(own.psi_deg, own.hwp_deg, 0, 0.8)
        np.testing.assert_allclose(mounting.boresight().response(mount)[:, good], expected[:, good], atol=3e-7)
        assert_same_angles(mounting.boresight().coordinates(mount)[0, good], own.lon_deg[good], atol=1e-7)


@pytest.mark.parametrize("column", ["lat_deg", "psi_deg", "azimuth_deg", "hwp_deg"])
def test_a_detector_that_moves_by_an_arcsecond_once_does_not_follow(column):
    source, segment, _ = first_segment("ground")
    first, other = (replace(source.read(segment, name), hwp_deg=np.arange(3000.0)) for name in "ab")
    moved, good = getattr(other, column) + (np.arange(3000) == 1234) / 3600, np.ones(3000, bool)
    assert Mounting(first, good, azimuth=True).mount(other, good, 1)[1]
    assert not Mounting(first, good, azimuth=True).mount(replace(other, **{column: moved}), good, 1)[1]


@pytest.mark.parametrize("nside", [1, 3, 128, 8192])
def test_the_compiled_pixels_are_those_of_the_pixelisation(nside):
    """Anywhere on the sphere, and on the edges of faces, at the poles and where the caps begin."""
    rng = np.random.default_rng(nside)
    special = np.meshgrid(np.arange(0, 360, 22.5), [-90, -89.9999, -30, 0, np.degrees(np.arcsin(2 / 3)), 89.99, 90])
    lon_deg = np.append(rng.uniform(0, 360, 200_000), special[0])
    lat_deg = np.append(np.degrees(np.arcsin(rng.uniform(-1, 1, 200_000))), special[1])
    boresight, grid = Boresight(np.array([lon_deg, lat_deg, 0 * lon_deg])), Healpix(nside)
    for mount in (Mount.at((0, 0), 1), Mount.at((3, -5), 1)):
        expected = grid.pixels_towards(boresight.sights(mount))
        np.testing.assert_array_equal(boresight.pixels(mount, grid), expected)
    expected[:7], expected[100:200] = -1, 5
    runs = boresight.runs(mount, grid, np.array([[0, 100], [7, 200], [-1, 5]]))
    np.testing.assert_equal(runs, to_runs(expected))
