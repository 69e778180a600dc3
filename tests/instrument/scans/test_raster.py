import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord

from cmbmaster.config.scans import RasterScan
from cmbmaster.errors import InputError
from cmbmaster.instrument.scans import make_scan

SMALL = {"width_deg": 40, "height_deg": 20, "row_spacing_arcmin": 120, "speed_deg_s": 2, "sample_rate_hz": 10}


def raster(**keys):
    return make_scan(RasterScan(**SMALL | keys).model_dump(mode="json"), {"d": (0, 0)}, "galactic")


@pytest.mark.parametrize("angle_deg", [0, 30, 90])
def test_rows_are_parallel_and_uniform(angle_deg):
    source = raster(angle_deg=angle_deg, passes=2)
    assert (source.frame, source.segments) == ("galactic", ("raster-000",))
    samples = source.read("raster-000", "d")
    sky = SkyCoord(samples.lon_deg, samples.lat_deg, unit="deg").reshape(20, 200)
    local = sky.transform_to(SkyCoord(85, -45, unit="deg").skyoffset_frame(rotation=-angle_deg * units.deg))
    rows = np.r_[-9:10:2, 9:-10:-2][:, None]
    along = np.linspace(-19.9, 19.9, 200) * (-1) ** np.arange(20)[:, None]
    np.testing.assert_allclose(local.lat.deg - rows, 0, atol=1e-9)
    np.testing.assert_allclose(local.lon.deg * np.cos(local.lat.rad), along, atol=1e-9)
    np.testing.assert_allclose(samples.azimuth_deg, along.ravel(), atol=1e-9)
    np.testing.assert_allclose(sky[:, 1:].separation(sky[:, :-1]).deg, 0.2, rtol=1e-6)


@pytest.mark.parametrize(("length", "expected"), [(1000, [1000] * 2), (900, [900, 1100]), (750, [750, 750, 500])])
def test_segments_continue_one_another(length, expected):
    source = raster(segment_samples=length)
    assert [source.length(segment, "d") for segment in source.segments] == expected
    joined = np.concatenate([source.read(segment, "d").lon_deg for segment in source.segments])
    np.testing.assert_allclose(joined, raster().read("raster-000", "d").lon_deg, atol=1e-9)


@pytest.mark.parametrize(("key", "value"), [("width_deg", 360), ("sample_rate_hz", 1e-3)])
def test_impossible_rasters_are_refused(key, value):
    with pytest.raises(InputError, match=f"scan.{key}"):
        raster(**{key: value})
