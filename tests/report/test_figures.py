import io
import itertools
from dataclasses import replace

import healpy as hp
import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats

from cmbmaster.instrument.noise import ParametricNoise
from cmbmaster.report import style
from cmbmaster.report.calibration import PseudoSpectrum, noise_figure, pseudo_figure, transfer_figure
from cmbmaster.report.ensemble import distributions_figure, ensemble_figure, scaled_chi2_density
from cmbmaster.report.kernel import kernel_figure
from cmbmaster.report.panel import Axis, Key, Panel, Pen
from cmbmaster.report.projection import projection_of
from cmbmaster.report.sky_images import MapPanel, maps_figure
from cmbmaster.report.spectra import ORDER, by_pair, null_figure, rows_figure, spectrum_figure
from cmbmaster.spectra.bandpowers import PER_BAND, Bandpowers
from cmbmaster.sphere.healpix import Healpix

NSIDE = 64


@pytest.mark.parametrize(("lon", "lat"), [(0, 20), (85, -45), (200, 90)])
def test_a_patch_is_shown_whole_and_with_its_area(lon, lat):
    pixels = hp.query_disc(NSIDE, hp.ang2vec(lon, lat, lonlat=True), np.radians(25))
    projection = projection_of(Healpix(NSIDE), pixels)
    image = projection.image(pixels, pixels.astype(float))
    left, right, bottom, top = projection.extent_deg
    assert set(image[np.isfinite(image)]) == set(pixels)
    area = np.isfinite(image).mean() * (left - right) * (top - bottom)
    assert area == pytest.approx(len(pixels) * hp.nside2pixarea(NSIDE, degrees=True), rel=0.005)


@pytest.mark.parametrize("radius_deg", [20, 180])
def test_north_is_up_and_east_is_left(radius_deg):
    pixel = projection_of(Healpix(NSIDE), hp.query_disc(NSIDE, [1, 0, 0], np.radians(radius_deg))).pixel
    row, column = np.array(pixel.shape) // 2
    assert hp.pix2vec(NSIDE, pixel[row + 80, column])[2] > 0.1  # images are drawn from the bottom up
    assert hp.pix2vec(NSIDE, pixel[row, column - 80])[1] > 0.1


def test_the_whole_sky_is_mollweides():
    pixel = projection_of(Healpix(NSIDE), np.arange(12 * NSIDE**2)).pixel
    x, y = (2 * (np.arange(size) + 0.5) / size - 1 for size in pixel.shape[::-1])
    rows, columns = np.nonzero(pixel >= 0)
    expected = hp.projector.MollweideProj(flipconv="astro").xy2vec(2 * x[columns], y[rows])
    assert np.mean(hp.vec2pix(NSIDE, *expected) == pixel[rows, columns]) > 0.999


@pytest.mark.parametrize("dof", [1.5, 7.4, 3e5])
def test_the_chi2_curve(dof):
    x, width = np.linspace(-4, 4, 33), np.sqrt(2 * dof)
    expected = stats.chi2(dof, loc=-dof / width, scale=1 / width).pdf(x)
    np.testing.assert_allclose(scaled_chi2_density(x, dof), expected, rtol=1e-6)


def pixels_of(figure):
    """RGB in (row from the bottom, column)."""
    return np.round(255 * imread(io.BytesIO(style.render(lambda: figure))))[::-1]


def colour_at(pixels, panel, across, up):
    """At these fractions of a panel's width and height."""
    column, row = (panel.box.p0 + panel.box.size * [across, up]) * style.DPI / 72
    return pixels[int(row), int(column)].tolist()


def test_labels_stay_text_and_estimates_show_their_fit():
    names = ["$\\nonsense{$", "a\\$b$", "_hidden", "<script>'\"", "検出器", "two\nlines", " "]
    frequency, fit = np.geomspace(0.01, 10, 20), ParametricNoise(130, 0.1, 1)
    figure = noise_figure(frequency, dict.fromkeys(names, fit.power(frequency)), {names[0]: fit})
    assert style.render(lambda: figure).startswith(b"\x89PNG")
    (key,) = (each for each in figure.artists if isinstance(each, Key))
    shown = [label.text for label in key.labels()]
    assert shown == [f"{names[0]}, estimated", f"{names[0]}, fit: 130 µK√s, 0.1 Hz, slope 1.00", *names[1:]]


def test_series_are_drawn_where_their_values_are():
    figure, (panel,) = style.panels(1, 1, 2)
    panel.x.limits, panel.y.limits, panel.y.log = (10, 0), (1, 1e4), True
    panel.points([2], [10], Pen("#ff0000", marker="o"))
    panel.points([5], np.array([550]), Pen("#0000ff", 2), error=np.array([450]))
    panel.line([0, 3, 4, 6, 20], [3162, 3162, np.nan, 3162, 3162], Pen("#00ff00", 2))
    pixels, white = pixels_of(figure), [255] * 3
    assert colour_at(pixels, panel, 0.8, 0.25) == [255, 0, 0]
    assert [colour_at(pixels, panel, 0.5, up) for up in (0.48, 0.52, 0.73, 0.77)] == [white, *[[0, 0, 255]] * 2, white]
    along = [colour_at(pixels, panel, across, 0.875) for across in (-0.002, 0.1, 0.55, 0.9)]
    assert along == [white, [0, 255, 0], white, [0, 255, 0]]


@pytest.mark.parametrize("edges", [(), (np.array([0, 1, 10]), np.array([0, 8, 10]))])
def test_pictures_are_drawn_from_the_bottom_up(edges):
    figure, (panel,) = style.panels(1, 1, 2)
    panel.picture(style.coloured(np.array([[-9, 9], [np.nan, 9]]), (0, 1), "gray", "#ff0000"), *edges)
    pixels = pixels_of(figure)
    assert [colour_at(pixels, panel, 0.05, up) for up in (0.1, 0.9)] == [[0, 0, 0], [255, 0, 0]]
    assert colour_at(pixels, panel, 0.9, 0.1) == [255] * 3
    assert not edges or colour_at(pixels, panel, 0.15, 0.7) == [255] * 3


@pytest.mark.parametrize(
    ("axis", "ticks", "label"),
    [
        (Axis("D [µK²]", (-0.11, 0.21)), {-0.1: "−0.1", 0: "0.0", 0.1: "0.1", 0.2: "0.2"}, "D [µK²]"),
        (Axis("D [µK²]", (0, 2.5e-7)), {0: "0", 1e-7: "1", 2e-7: "2"}, "D [10⁻⁷ µK²]"),
        (Axis("hits", (3e6, 0)), {0: "0", 1e6: "1", 2e6: "2", 3e6: "3"}, "hits [10⁶]"),
        (Axis("", (15, 120), log=True), {20: "20", 50: "50", 100: "100"}, ""),
        (Axis("", (1e-6, 30), log=True), {1e-6: "10⁻⁶", 1e-4: "10⁻⁴", 1e-2: "10⁻²", 1: "10⁰"}, ""),
    ],
)
def test_ticks_say_their_values(axis, ticks, label):
    found, _, name = axis.graduation(axis.span(), 4)
    assert (list(found.values()), name) == (list(ticks.values()), label)
    np.testing.assert_allclose(list(found), list(ticks), atol=1e-15)


def test_a_users_matplotlibrc_changes_nothing():
    def draw():
        return pseudo_figure([PseudoSpectrum("TT", *np.ones((4, 20)))])

    plain = style.render(draw)
    with matplotlib.rc_context({"figure.facecolor": "k", "figure.dpi": 20, "text.usetex": True, "path.snap": False}):
        assert style.render(draw) == plain


def bands_of(pairs, spectra, scale, bins=5):
    rng, count = np.random.default_rng(0), len(pairs) * len(spectra) * bins
    rows = list(itertools.product(pairs, spectra, 2 + 600 * np.arange(bins)))
    first, power = np.array([row[2] for row in rows]), scale * rng.normal(size=count)
    columns = dict.fromkeys(PER_BAND, np.full(count, scale)) | {
        "map_a": np.array([row[0][0] for row in rows]),
        "map_b": np.array([row[0][1] for row in rows]),
        "spectrum": np.array([row[1] for row in rows]),
        **{"ell_min": first, "ell_max": first + 599, "ell_eff": first + 300.0, "Dl": power, "fiducial": power},
        **{"transfer": np.ones(count), "dof": first * 600.0, "constrained": np.ones(count, bool)},
    }
    windows, realisations = np.ones((count, 1, 600 * bins + 2)), power + scale * rng.normal(size=(20, count))
    return Bandpowers(**columns, windows=windows, theory_spectra=("TT",), realisations=realisations)


def panels_in(figure):
    return [each for each in figure.artists if isinstance(each, Panel)]


def test_a_maps_row_has_its_t_with_the_e_of_every_map():
    bands = bands_of([("a", "b"), ("b", "c")], ["TE", "ET"], 1.0, bins=1)
    panels = panels_in(rows_figure(by_pair(replace(bands, Dl=np.array([1.0, 2, 3, 4]))), {}))
    points = {panel.title: np.concatenate(panel.y.data[1::2]).tolist() for panel in panels}  # the others are bars
    assert points == {"TE: a ×": [1], "TE: b ×": [2, 3], "TE: c ×": [4]}


@pytest.mark.parametrize(("factor", "least", "log"), [(2, 1, False), (30, 1, True), (30, -1, False)])
def test_a_dusty_map_makes_the_axis_logarithmic_unless_that_hides_a_band(factor, least, log):
    clean = replace(bands_of([("a", "a")], ["TT"], 1.0), Dl=np.array([least, 2.0, 3, 4, 5]))
    panel = panels_in(spectrum_figure({"clean": clean, "dusty": replace(clean, Dl=factor * clean.Dl)}, {}))[0]
    assert panel.y.log == log
    assert panel.y.span()[0] < least


def crowded_figures(spectra, scale):
    """Every figure, with many long names and values of the order of `scale`."""
    names = [f"{index} {'a long name ' * length}" for index, length in enumerate([30, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5])]
    one, theory = bands_of([("a", "a")], spectra[:6], scale), {"TT": scale / np.arange(1, 3003) ** 2}
    yield spectrum_figure(dict.fromkeys(names, bands_of([("a", "b")], spectra, scale)), theory)
    yield rows_figure(by_pair(bands_of(list(itertools.combinations(names[:5], 2)), spectra, scale)), theory)
    yield null_figure(bands_of(list(itertools.pairwise(names)), spectra, scale), [])
    yield ensemble_figure(one, theory)
    yield distributions_figure(one)
    kernel = scale * (np.eye(5) + 1e-3)
    yield kernel_figure(2 + 600 * np.arange(6), kernel, np.linalg.inv(kernel), one.select(spectra=["TT"]))
    yield pseudo_figure([PseudoSpectrum(name, *[theory["TT"]] * 4) for name in spectra[:3]])
    transfer = np.ones((len(spectra), len(spectra), 3002))
    yield transfer_figure(dict.fromkeys(names, (transfer, 1e-9 * scale * transfer)), None)
    yield noise_figure(np.geomspace(1e-5, 100, 9), dict.fromkeys(names, np.full(9, scale)), {})
    for radius_deg, count in ((0.5 if scale < 1 else 30, 7 if len(spectra) > 1 else 2), (180, 3)):
        pixels = hp.query_disc(NSIDE, [1, 0, 0], np.radians(radius_deg), inclusive=True)
        projection = projection_of(Healpix(NSIDE), pixels)
        image = projection.image(pixels, scale * np.cos(pixels))
        yield maps_figure([MapPanel(name, image, "weight") for name in names[:count]], projection, image, None)
    yield style.note("Nothing to show.")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("spectra", "scale"), [(ORDER[:1], 3e-7), (ORDER[:1], 2e4), (ORDER, 4e-3), (ORDER, 5e7)])
def test_no_label_is_clipped_or_overlaps_another_or_a_panel(spectra, scale):
    for figure in crowded_figures(spectra, scale):
        assert pixels_of(figure).min() < 128
        labels = [(label, artist) for artist in figure.artists for label in artist.labels()]
        boxes = np.array([label.box_pt() for label, _ in labels])
        assert boxes.min() >= 0
        assert (boxes[:, 1] <= 72 * figure.get_size_inches()).all()
        frames = [each.box.get_points() for each in figure.artists if hasattr(each, "box")]
        others = np.array([*boxes, *frames])
        for (label, artist), box in zip(labels, boxes, strict=True):
            touched = ((box[0] < others[:, 1]) & (others[:, 0] < box[1])).all(axis=1)
            inset = isinstance(artist, Key) and label.text.startswith(("Diagonal", "Row"))  # the kernel's legend
            assert touched.sum() == 1 + inset, label
