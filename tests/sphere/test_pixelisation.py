"""The physics holds on a pixelisation that is not HEALPix, and whose pixels differ in area."""

from dataclasses import dataclass

import ducc0
import numpy as np
import pytest

from cmbmaster.instrument.map_noise import ColouredNoise
from cmbmaster.mapmaking.map_filters import multipole_filter
from cmbmaster.spectra.coupling import coupling_of
from cmbmaster.spectra.pseudo import pseudo_spectra
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.spectra.windows import Window, apodise, ellipse
from cmbmaster.sphere.healpix import Healpix
from cmbmaster.sphere.pixelisation import Pixelisation, Rings
from cmbmaster.sphere.transforms import Patch, alm_degrees, alm_size
from support import assert_consistent

LMAX = 30


@dataclass(frozen=True)
class Rectangles(Pixelisation):
    """Even steps in latitude and longitude, with Fejér's first rule for areas."""

    rows: int
    columns: int

    npix = property(lambda self: self.rows * self.columns)
    pixel_area = property(lambda self: self.rings().area.max())
    max_radius_rad = property(lambda self: np.hypot(np.pi / self.rows / 2, np.pi / self.columns))
    nyquist_ell = property(lambda self: self.rows)

    def rings(self):
        row, nphi = np.arange(self.rows), np.full(self.rows, self.columns, np.uint64)
        area = ducc0.sht.get_gridweights("F1", self.rows) / self.columns
        return Rings((row + 0.5) * np.pi / self.rows, np.zeros(self.rows), nphi, np.cumsum(nphi) - nphi, area)

    def centres(self, pixels):
        theta, phi = self.rings().theta[pixels // self.columns], 2 * np.pi * pixels / self.columns
        return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=-1)

    def neighbours(self, pixels):
        steps = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]).T
        row, column = pixels[:, None] // self.columns + steps[0], (pixels[:, None] + steps[1]) % self.columns
        return np.where((row >= 0) & (row < self.rows), row * self.columns + column, -1)

    def disc(self, lon_deg, lat_deg, radius_rad):
        lon, lat = np.radians([lon_deg, lat_deg])
        centre = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return np.flatnonzero(self.centres(np.arange(self.npix)) @ centre > np.cos(radius_rad))

    pixels_at = pixels_towards = pixel_window = None  # not needed here


GRID = Rectangles(89, 179)
ALM = np.random.default_rng(0).normal(size=(1, 3, alm_size(LMAX), 2)) @ [1, 1j] * (alm_degrees(LMAX) > 1)
ALM[..., : LMAX + 1].imag = 0


def window_on(pixelisation):
    return Window.from_map(ellipse(pixelisation, 10, 55, 60, 45, 20, "cosine") ** 4, pixelisation)


def test_analysis_undoes_synthesis():
    sky = Patch.whole(GRID)
    np.testing.assert_allclose(sky.analyse(sky.synthesise(ALM, LMAX), LMAX), ALM, atol=1e-11)


def test_a_window_has_the_moments_that_it_has_on_healpix():
    ours, healpix = window_on(GRID), window_on(Healpix(64))
    assert ours.fsky == pytest.approx(healpix.fsky, rel=5e-3)
    assert ours.mode_fraction == pytest.approx(healpix.mode_fraction, rel=1e-4)


@pytest.mark.parametrize(("purify", "tolerance"), [(False, 1e-4), (True, 5e-3)])
def test_one_sky_has_the_spectra_and_coupling_that_it_has_on_healpix(purify, tolerance):
    def measured(pixelisation):
        window = window_on(pixelisation)
        filters = [multipole_filter(window, dipole=True)]
        field = WindowedField(window, LMAX, polarised=True, purify_b=purify, filters=filters)
        field = field.with_map(Patch(pixelisation, field.pixels).synthesise(ALM, LMAX)[0])
        return pseudo_spectra(field, field), coupling_of(field, field).blocks

    for ours, healpix in zip(measured(GRID), measured(Healpix(64)), strict=True):
        np.testing.assert_allclose(ours, healpix, rtol=0, atol=tolerance * healpix.max())


@pytest.mark.parametrize("grid", [GRID, Rectangles(40, 45), Rectangles(40, 44)], ids=str)
def test_the_batched_path_weights_each_ring_by_its_area(grid):
    field = WindowedField(window_on(grid), LMAX)
    values = np.random.default_rng(1).normal(size=(8, 1, len(field.pixels))).astype(np.float32)
    single, double = (field.with_map(values.astype(real)).temperature_spectra() for real in (np.float32, float))
    np.testing.assert_allclose(single, double, rtol=0, atol=2e-6 * double.max())


def test_apodise_follows_the_distance_to_the_nearest_zero():
    grid = Rectangles(31, 61)
    mask, vectors = 1 - ellipse(grid, 0, 30, 40, 25), grid.centres(np.arange(grid.npix))
    x = np.minimum(np.degrees(np.arccos(np.minimum((vectors @ vectors[mask == 0].T).max(axis=1), 1))) / 20, 1)
    np.testing.assert_allclose(apodise(grid, mask, 20), mask * (x - np.sin(2 * np.pi * x) / (2 * np.pi)), atol=1e-12)


def test_white_noise_is_louder_in_smaller_pixels():
    sky = Patch.whole(GRID)
    noise = ColouredNoise(np.ones((1, LMAX + 1)), np.ones(1), sky).draw(np.random.default_rng(2))[0]
    bands = np.array_split(noise**2 * sky.areas, 5)
    assert_consistent([(band.mean() - 1) * np.sqrt(len(band) / 2) for band in bands])
