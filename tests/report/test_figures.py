import re

import healpy as hp
import numpy as np
import pytest
from scipy import stats

from cmbmaster.instrument.noise import ParametricNoise
from cmbmaster.report import style
from cmbmaster.report.calibration import noise_figure
from cmbmaster.report.ensemble import scaled_chi2_density
from cmbmaster.report.projection import projection_of

NSIDE = 64


@pytest.mark.parametrize(("lon", "lat"), [(0, 20), (85, -45), (200, 90)])
def test_a_patch_is_shown_whole_and_with_its_area(lon, lat):
    pixels = hp.query_disc(NSIDE, hp.ang2vec(lon, lat, lonlat=True), np.radians(25))
    projection = projection_of(NSIDE, pixels)
    image = projection.image(pixels, pixels.astype(float))
    left, right, bottom, top = projection.extent_deg
    assert set(image[np.isfinite(image)]) == set(pixels)
    area = np.isfinite(image).mean() * (left - right) * (top - bottom)
    assert area == pytest.approx(len(pixels) * hp.nside2pixarea(NSIDE, degrees=True), rel=0.005)


@pytest.mark.parametrize("radius_deg", [20, 180])
def test_north_is_up_and_east_is_left(radius_deg):
    pixel = projection_of(NSIDE, hp.query_disc(NSIDE, [1, 0, 0], np.radians(radius_deg))).pixel
    row, column = np.array(pixel.shape) // 2
    assert hp.pix2vec(NSIDE, pixel[row + 80, column])[2] > 0.1  # images are drawn from the bottom up
    assert hp.pix2vec(NSIDE, pixel[row, column - 80])[1] > 0.1


def test_the_whole_sky_is_mollweides():
    pixel = projection_of(NSIDE, np.arange(12 * NSIDE**2)).pixel
    x, y = (2 * (np.arange(size) + 0.5) / size - 1 for size in pixel.shape[::-1])
    rows, columns = np.nonzero(pixel >= 0)
    expected = hp.projector.MollweideProj(flipconv="astro").xy2vec(2 * x[columns], y[rows])
    assert np.mean(hp.vec2pix(NSIDE, *expected) == pixel[rows, columns]) > 0.999


@pytest.mark.parametrize("dof", [1.5, 7.4, 3e5])
def test_the_chi2_curve(dof):
    x, width = np.linspace(-4, 4, 33), np.sqrt(2 * dof)
    expected = stats.chi2(dof, loc=-dof / width, scale=1 / width).pdf(x)
    np.testing.assert_allclose(scaled_chi2_density(x, dof), expected, rtol=1e-6)


def test_labels_stay_text_and_estimates_show_their_fit():
    names = ["$\\nonsense{$", "a\\$b$", "_hidden", "<script>'\"", "検出器"]
    frequency, fit, figures = np.geomspace(0.01, 10, 20), ParametricNoise(130, 0.1, 1), []

    def draw():
        figures.append(noise_figure(frequency, dict.fromkeys(names, fit.power(frequency)), {names[0]: fit}))
        return figures[0]

    assert style.render(draw).startswith(b"\x89PNG")
    texts = [text.get_text() for text in figures[0].legends[0].texts]
    assert not any(re.search(r"(?<!\\)\$", text) for text in texts)
    shown = [text.replace("\\$", "$").lstrip("\u200b") for text in texts]
    assert shown == [f"{names[0]}, estimated", f"{names[0]}, fit: 130 µK√s, 0.1 Hz, slope 1.00", *names[1:]]
