"""The HEALPix pixelisation, against healpy."""

import healpy as hp
import numpy as np
import pytest

from cmbmaster.sphere.healpix import Healpix


@pytest.mark.parametrize("nside", [1, 12, 64, 8192])
def test_counts_and_sizes_are_healpys(nside):
    grid = Healpix(nside)
    assert grid.npix == hp.nside2npix(nside)
    assert grid.pixel_arcmin == pytest.approx(hp.nside2resol(nside, arcmin=True), rel=1e-14)
    assert grid.pixel_area == pytest.approx(hp.nside2pixarea(nside), rel=1e-14)
    assert Healpix.with_npix(grid.npix) == grid
    assert Healpix.with_npix(grid.npix - 1) is None


@pytest.mark.parametrize("nside", [1, 6, 16])
def test_positions_and_neighbours_are_healpys(nside):
    grid, rng = Healpix(nside), np.random.default_rng(0)
    pixels, lon, lat = np.arange(grid.npix), rng.uniform(-400, 400, (5, 40)), rng.uniform(-90, 90, (5, 40))
    np.testing.assert_allclose(grid.centres(pixels).T, hp.pix2vec(nside, pixels), atol=1e-14)
    np.testing.assert_array_equal(grid.pixels_at(lon, lat), hp.ang2pix(nside, lon, lat, lonlat=True))
    np.testing.assert_array_equal(grid.pixels_towards(3 * grid.centres(pixels)), pixels)
    np.testing.assert_array_equal(grid.neighbours(pixels).T, hp.get_all_neighbours(nside, pixels))
    np.testing.assert_array_equal(grid.disc(-20, 50, 0.7), hp.query_disc(nside, hp.ang2vec(-20, 50, lonlat=True), 0.7))


@pytest.mark.parametrize("lat", [-80.0, 1.0, 50.0])
def test_a_longitude_that_rounding_left_just_below_zero_has_a_pixel_beside_the_meridian(lat):
    grid = Healpix(32)
    lon = -np.geomspace(1e-20, 1e-11, 400)
    beside = hp.ang2pix(32, [-1e-6, 1e-6], [lat, lat], lonlat=True)
    assert np.isin(grid.pixels_at(lon, np.full(len(lon), lat)), beside).all()

    vectors = hp.ang2vec(np.full(len(lon), np.radians(90 - lat)), np.zeros(len(lon)))
    vectors[:, 1] = vectors[:, 0] * np.radians(lon)
    assert np.isin(grid.pixels_towards(vectors), beside).all()
    assert (vectors[:, 1] < 0).all()
