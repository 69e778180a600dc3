import io
import itertools
import os
import subprocess
import sys
from dataclasses import replace

import healpy as hp
import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats

from cmbmaster.instrument.noise import ParametricNoise
from cmbmaster.report import style
from cmbmaster.report.calibration import PseudoSpectrum, kernel_figure, pseudo_figure, transfer_figure
from cmbmaster.report.ensemble import distributions_figure, ensemble_figure, scaled_chi2_density
from cmbmaster.report.instrument import focal_plane_figure, measured_noise_figure, noise_figure
from cmbmaster.report.sky_images import MapPanel, maps_figure, projection_of
from cmbmaster.report.spectra import null_figure, rows_figure, spectrum_figure
from cmbmaster.spectra.bandpowers import by_pair
from cmbmaster.spectra.display import PANEL_ORDER
from cmbmaster.sphere.healpix import Healpix
from report.made_up import bands_of, marks_in, points_in, tt_bands
from support import ROOT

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


@pytest.fixture(autouse=True)
def as_in_a_job():
    with style.settings():
        yield


def pixels_of(figure):
    """RGB in (row from the bottom, column)."""
    return np.round(255 * imread(io.BytesIO(style.render(lambda: figure))))[::-1, :, :3]


def colour_at(pixels, axes, x, y):
    """At these coordinates of a panel's data."""
    column, row = axes.transData.transform([x, y])
    return pixels[int(row), int(column)]


def test_labels_stay_text_and_estimates_show_their_fit(tmp_path):
    names = ["$\\nonsense{$", "a\\$b$", "_hidden", "<script>'\"", "検出器", "two\nlines", " "]
    frequency, fit = np.geomspace(0.01, 10, 20), ParametricNoise(130, 0.1, 1)
    figure = noise_figure(frequency, dict.fromkeys(names, fit.power(frequency)), {names[0]: fit})
    assert style.save(lambda: figure, tmp_path / "noise.png").startswith(b"\x89PNG")
    (legend,) = figure.legends
    shown = [text.get_text() for text in legend.texts]
    on_one_line = [name.replace("\n", " ") for name in names[1:]]
    assert shown == [f"{names[0]}, estimated", f"{names[0]}, fit: 130 µK√s, 0.1 Hz, slope 1.00", *on_one_line]
    assert not any(text.get_parse_math() for text in legend.texts)


def test_bands_are_drawn_where_their_values_are_with_their_residuals_below():
    bands = tt_bands([10, 24, 27], [1, 2, 3], theory=[10, 20, 30])
    figure = spectrum_figure({"a": bands}, {})
    axes, below = figure.axes
    pixels, blue = pixels_of(figure), np.round(255 * np.array(matplotlib.colors.to_rgb(style.colour(0))))
    for ell, dl, residual in zip(bands.ell_eff, bands.Dl, [0, 2, -1], strict=True):
        np.testing.assert_array_equal(colour_at(pixels, axes, ell, dl), blue)
        np.testing.assert_array_equal(colour_at(pixels, below, ell, residual), blue)
    (bars,) = axes.containers[0].lines[2]
    assert [list(ends[:, 1]) for ends in bars.get_segments()] == [[9, 11], [22, 26], [24, 30]]
    assert "Off scale" not in [text.get_text() for text in figure.legends[0].texts]


def test_every_spectrum_has_its_residuals():
    bands = bands_of([("a", "b")], PANEL_ORDER[:4], 1.0, bins=2)
    panels = spectrum_figure({"a": bands}, {}).axes
    assert [axes.get_title() for axes in panels[::2]] == list(PANEL_ORDER[:4])
    residuals = np.concatenate([below.lines[1].get_ydata() for below in panels[1::2]])  # after the line at zero
    np.testing.assert_allclose(residuals, (bands.Dl - bands.theory) / bands.error)


def test_a_noisy_band_and_a_stray_residual_are_marked_and_flatten_nothing():
    bands = tt_bands([10, 20, 30, 20, -4e5], [1, 1, 0.1, 1, 1e6], theory=[10, 20, 20, 20, 20])
    figure = spectrum_figure({"a": bands}, {})
    axes, below = figure.axes
    assert 0 < axes.get_ylim()[0] < 9 < 30 < axes.get_ylim()[1] < 40
    assert marks_in(axes) == [(bands.ell_eff[4], 0)]
    assert below.get_ylim()[1] < 5
    assert marks_in(below) == [(bands.ell_eff[2], 1)]
    assert figure.legends[0].texts[-1].get_text() == "Off scale"


@pytest.mark.parametrize("radius_deg", [20, 180])
def test_a_map_is_drawn_with_north_up_and_east_to_the_left(radius_deg):
    pixels = hp.query_disc(NSIDE, [1, 0, 0], np.radians(radius_deg))
    projection = projection_of(Healpix(NSIDE), pixels)
    _, east, north = hp.pix2vec(NSIDE, pixels)
    image = projection.image(pixels, np.where((east > 0) & (north > 0), 1.0, -1.0))
    figure = maps_figure([MapPanel("T", image)], projection, image, None)
    (axes,), drawn = figure.axes, pixels_of(figure)
    assert axes.xaxis_inverted()
    assert not axes.yaxis_inverted()
    colours = [colour_at(drawn, axes, *place) for place in ((10, 10), (-10, 10), (10, -10))]
    assert [red > blue for red, _, blue in colours] == [True, False, False]


def test_a_kernel_is_drawn_from_the_bottom_up_in_bins_of_their_own_widths():
    kernel = np.array([[1.0, -1], [1, 1]])
    figure = kernel_figure(np.array([2, 10, 100]), kernel, np.linalg.inv(kernel), tt_bands([1, 1], 1))
    pixels = pixels_of(figure)
    colours = [colour_at(pixels, figure.axes[0], *place) for place in ((6, 6), (14, 6), (6, 14), (14, 14))]
    assert [red > blue for red, _, blue in colours] == [True, False, True, True]


@pytest.mark.parametrize(
    ("limits", "texts"),
    [
        ((15, 120), {20: "20", 50: "50", 100: "100"}),
        ((2e3, 5e5), {3e3: "3000", 1e4: "10⁴", 3e4: "3·10⁴", 1e5: "10⁵", 3e5: "3·10⁵"}),
        ((1e-6, 30), {1e-6: "10⁻⁶", 1e-4: "10⁻⁴", 1e-2: "0.01", 1: "1"}),
    ],
)
def test_logarithmic_ticks_say_their_values(limits, texts):
    _, (axes,) = style.panels(1, 1, 2)
    style.logarithmic(axes, "y", limits)
    shown = [text for text in axes.get_yticklabels() if 0.99 * limits[0] < text.get_position()[1] < limits[1]]
    assert [text.get_text() for text in shown] == list(texts.values())
    np.testing.assert_allclose([text.get_position()[1] for text in shown], list(texts))


def simple_figure():
    return pseudo_figure([PseudoSpectrum("TT", *np.ones((4, 20)))])


def saved(path):
    """The PNG and the PDF of a figure that is saved at `path`."""
    style.save(simple_figure, path)
    return path.read_bytes(), path.with_suffix(".pdf").read_bytes()


def test_a_users_matplotlibrc_changes_nothing_and_is_not_changed(tmp_path):
    png, pdf = saved(tmp_path / "plain.png")
    assert pdf.startswith(b"%PDF")
    assert b"Date" not in pdf
    theirs = {"figure.facecolor": "k", "figure.dpi": 20, "text.usetex": True, "path.snap": False}
    with matplotlib.rc_context(theirs | {"savefig.bbox": "tight", "pdf.fonttype": 42}):
        before = matplotlib.rcParams.copy()
        assert saved(tmp_path / "theirs.png") == (png, pdf)
        assert dict.items(matplotlib.rcParams) == dict.items(before)  # without making matplotlib choose a backend


@pytest.mark.slow
def test_another_process_with_a_backend_that_cannot_start_writes_the_same_bytes(tmp_path):
    (tmp_path / "matplotlibrc").write_text("backend: module://missing\ninteractive: True\nfont.size: 30\n")
    code = "import pathlib, report.test_figures as test; test.saved(pathlib.Path('theirs.png'))"
    environment = {**os.environ, "PYTHONPATH": f"{ROOT / 'workflow'}{os.pathsep}{ROOT / 'tests'}"}
    environment.pop("MPLBACKEND", None)
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
    theirs = (tmp_path / "theirs.png").read_bytes(), (tmp_path / "theirs.pdf").read_bytes()
    assert theirs == saved(tmp_path / "ours.png")


def test_a_maps_row_has_its_t_with_the_e_of_every_map():
    bands = bands_of([("a", "b"), ("b", "c")], ["TE", "ET"], 1.0, bins=1)
    panels = rows_figure(by_pair(replace(bands, Dl=np.array([1.0, 2, 3, 4]))), {}).axes[::2]
    points = {axes.get_title(): np.concatenate(points_in(axes)).tolist() for axes in panels}
    assert points == {"TE: a ×": [1], "TE: b ×": [2, 3], "TE: c ×": [4]}


@pytest.mark.parametrize(("factor", "least", "log"), [(2, 1, False), (30, 1, True), (30, -1, False)])
def test_a_dusty_map_makes_the_axis_logarithmic_unless_that_hides_a_band(factor, least, log):
    clean = replace(bands_of([("a", "a")], ["TT"], 1.0), Dl=np.array([least, 2.0, 3, 4, 5]))
    axes = spectrum_figure({"clean": clean, "dusty": replace(clean, Dl=factor * clean.Dl)}, {}).axes[0]
    assert (axes.get_yscale() == "log") == log
    assert axes.get_ylim()[0] < least


def test_a_band_near_zero_adds_no_decades_to_a_logarithmic_axis():
    clean, dusty = tt_bands([1e-6, 2, 3], 1), tt_bands([100, 200, 300], 1)
    axes = spectrum_figure({"clean": clean, "dusty": dusty}, {}).axes[0]
    assert (axes.get_yscale(), axes.get_ylim()[0]) == ("log", 0.5)
    assert [edge for _, edge in marks_in(axes)] == [0]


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
    yield measured_noise_figure(dict.fromkeys(names, np.full((2, min(3, len(spectra)), 3002), scale)))
    quantities = dict.fromkeys(["FWHM [arcmin]", "NET [µK√s]", "Knee [Hz]"], scale * np.arange(1, 9))
    yield focal_plane_figure(np.arange(16.0).reshape(8, 2), quantities)
    for radius_deg, count in ((0.5 if scale < 1 else 30, 7 if len(spectra) > 1 else 2), (180, 3)):
        pixels = hp.query_disc(NSIDE, [1, 0, 0], np.radians(radius_deg), inclusive=True)
        projection = projection_of(Healpix(NSIDE), pixels)
        image = projection.image(pixels, scale * np.cos(pixels))
        yield maps_figure([MapPanel(name, image) for name in names[:count]], projection, image, None)
    yield style.note("Nothing to show.")


def texts_of(axes):
    """The texts that are drawn round a panel."""
    texts = [axes.title]
    for axis in (axes.xaxis, axes.yaxis):
        if axes.axison and axis.get_visible():
            low, high = sorted(axis.get_view_interval())
            ticks = [tick for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
            ticks = ticks[: len(axis.get_majorticklocs())]
            texts += [axis.label, axis.get_offset_text()]
            texts += [label for tick in ticks for label in (tick.label1, tick.label2)]
    return texts


SCALES = [
    (PANEL_ORDER[:1], 3e-7),
    pytest.param(PANEL_ORDER[:1], 2e4, marks=pytest.mark.slow),
    pytest.param(PANEL_ORDER, 4e-3, marks=pytest.mark.slow),
    pytest.param(PANEL_ORDER, 5e7, marks=pytest.mark.slow),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("spectra", "scale"), SCALES)
def test_no_label_is_clipped_or_overlaps_another_or_a_panel(spectra, scale):
    for figure in crowded_figures(spectra, scale):
        assert pixels_of(figure).min() < 128
        panels = [*figure.axes, *(bar for axes in figure.axes for bar in axes.child_axes)]
        legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in panels))]
        texts = itertools.chain(figure.texts, *map(texts_of, panels), *(legend.texts for legend in legends))
        labels = [text for text in texts if text.get_visible() and text.get_text()]
        boxes = np.array([label.get_window_extent().get_points() for label in labels])
        assert boxes.min() >= 0, labels[boxes.min(axis=(1, 2)).argmin()]
        assert (boxes[:, 1] <= figure.bbox.size).all()
        others = np.array([*boxes, *(axes.bbox.get_points() for axes in panels)])
        for label, box in zip(labels, boxes, strict=True):
            touched = ((box[0] < others[:, 1]) & (others[:, 0] < box[1])).all(axis=1)
            inset = label.get_text().startswith(("Diagonal", "Row"))  # the kernel's legend
            assert touched.sum() == 1 + inset, list(itertools.compress([*labels, *panels], touched))
