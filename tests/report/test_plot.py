"""`Bandpowers.plot`."""

from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from cmbmaster.errors import InputError
from cmbmaster.spectra.components import dl_factor
from report.made_up import bands_of, marks_in, points_in, tt_bands

PAIRS = bands_of([("_a", "_a"), ("_a", "$b"), ("$b", "$b")], ["TT", "TE"], 1.0, bins=2)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def colours_in(axes):
    return [to_hex(bars.lines[2][0].get_edgecolor()[0]) for bars in axes.containers]


def test_two_results_are_overplotted_in_the_users_axes(ax):
    first, second = tt_bands([1, 2, 3], 1), tt_bands([4, 5, 6], 1)
    before = pyplot.get_fignums(), matplotlib.rcParams.copy()
    assert first.plot(ax=ax, label="first") is ax.figure
    second.plot(ax, label="second", color="red", fmt="s-", capsize=2, ms=7, shift=5)

    assert pyplot.get_fignums() == before[0]
    assert dict.items(matplotlib.rcParams) == dict.items(before[1])
    assert points_in(ax) == [[1, 2, 3], [4, 5, 6]]
    assert [text.get_text() for text in ax.legend().texts] == ["first", "second"]
    assert colours_in(ax) == [to_hex("C0"), to_hex("red")]
    points, caps, _ = ax.containers[1].lines
    assert (points.get_marker(), points.get_linestyle(), points.get_markersize(), len(caps)) == ("s", "-", 7, 2)
    np.testing.assert_array_equal(points.get_xdata(), second.ell_eff + 5)
    assert ax.get_ylim()[0] < 0 < 7 < ax.get_ylim()[1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("keywords", "colour"),
    [({}, "C1"), ({"fmt": "s"}, "C1"), ({"fmt": "none"}, "C1"), ({"fmt": "go"}, "g"), ({"c": "teal"}, "teal")],
)
def test_a_second_result_takes_the_next_colour_unless_it_is_given_one(ax, keywords, colour):
    tt_bands([1, 2], 1).plot(ax)
    tt_bands([1, 2], 1).plot(ax, **keywords)
    assert colours_in(ax) == [to_hex("C0"), to_hex(colour)]


def test_a_figure_of_its_own_takes_a_second_result():
    figure = PAIRS.plot()
    assert PAIRS.plot(figure.axes, pairs=[("_a", "$b")]) is figure
    figure.draw_without_rendering()
    assert [text.get_text() for text in figure.legends[0].texts] == ["_a × _a", r"_a × \$b", r"\$b × \$b"]
    assert [len(axes.containers) for axes in figure.axes] == [4, 4]
    with pytest.raises(InputError, match="TE would be drawn on the axes titled TT"):
        PAIRS.plot(figure.axes, spectra=["TE"])
    pyplot.close(figure)


def test_series_in_one_axes_and_one_colour_can_be_told_apart(ax):
    PAIRS.plot(ax, color="k")
    texts = [text.get_text().strip() for text in ax.legend().texts]
    assert texts[:3] == ["_a × _a, TT", "_a × _a, TE", r"_a × \$b, TT"]
    assert len({bars.lines[0].get_marker() for bars in ax.containers}) == len(set(texts)) == 6


def test_the_theory_is_steps_a_curve_or_nothing():
    bands, panels = tt_bands([1, 2], 1, theory=[3, 4]), Figure().subplots(3)
    for axes, theory in zip(panels, (True, {"tt": np.full(5000, 1e-6)}, False), strict=True):
        bands.plot(axes, theory=theory)
    (steps,), (curve,), nothing = ([line for line in axes.lines if line.get_linestyle() == "-"] for axes in panels)
    np.testing.assert_array_equal(steps.get_ydata(), [3, 3, np.nan, 4, 4, np.nan])
    np.testing.assert_allclose(curve.get_ydata(), 1e-6 * dl_factor(np.arange(2, bands.ell_max[-1] + 1)))
    assert nothing == []


@pytest.mark.parametrize("error", [1e3, 1e5])
def test_a_noisy_band_is_marked_until_the_user_makes_room_for_it(ax, error):
    bands = tt_bands([10, 20, 30, 5e4], [1, 2, 3, error])
    bands.plot(ax)
    tt_bands([40, 50], 1).plot(ax)
    assert 0 < ax.get_ylim()[0] < 9 < 51 < ax.get_ylim()[1] < 60
    assert points_in(ax)[0] == [10, 20, 30, 5e4]
    assert marks_in(ax) == [(bands.ell_eff[3], 1)]
    ax.set_ylim(15, 1e5)
    assert marks_in(ax) == [(bands.ell_eff[0], 0)]


def test_a_peak_with_cosmic_variance_is_not_taken_for_noise(ax):
    dl = np.array([5000, 2000, 500, 100, 30, 10, 5])
    tt_bands(dl, 0.1 * dl).plot(ax)
    assert ax.get_ylim()[1] > 5500
    assert marks_in(ax) == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"spectra": ["BB"]}, "spectra: .* not all among"),
        ({"pairs": ("_a", "_a")}, "pairs: .* not a list"),
        ({"theory": np.ones(9)}, "theory: give True, False"),
        ({"theory": {"BB": np.ones(9)}}, "the theory has none of"),
        ({"ax": []}, "ax: the spectra to draw are"),
        ({"ax": {"TT": None}}, "ax: the spectra to draw are"),
    ],
)
def test_what_cannot_be_drawn_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        PAIRS.plot(**arguments)


def test_a_result_with_no_constrained_band_is_refused():
    with pytest.raises(InputError, match="no constrained band to plot"):
        replace(PAIRS, constrained=np.zeros(len(PAIRS), bool)).plot()
