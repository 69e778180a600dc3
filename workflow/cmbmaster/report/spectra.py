"""Figures of measured bandpowers: against the theory, and in null tests."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from cmbmaster.report import style
from cmbmaster.spectra import display
from cmbmaster.spectra.bandpowers import Bandpowers, by_pair, series_of
from cmbmaster.spectra.display import PANEL_ORDER, Series
from cmbmaster.spectra.nulls import NullBands, NullTest, ranked_among

_LEAST_SIGMAS = 3.5  # an axis in units of the error reaches at least this far
_MOST_PANELS = 21  # the pairs of six maps
_STRAY_SIGMAS = 6.0  # beyond this a point stretches such an axis only if it is typical of its panel


def points_look(index: int, size_pt: float) -> dict[str, Any]:
    """Matplotlib's keywords for the points of series number `index`."""
    return {
        "color": style.colour(index),
        "marker": display.marker_of(index),
        "markersize": size_pt,
        "markeredgewidth": 0,
        "linestyle": "none",
    }


def pulls(offset: NDArray, error: NDArray) -> NDArray:
    """`offset` over `error`, which has the same shape and units. The result is NaN where there is no error."""
    return offset / np.where(error > 0, error, np.nan)


def _spectra_in(groups: Iterable[Mapping[str, Series]]) -> list[str]:
    """The spectra that any of the `groups` has, in the order of their panels."""
    present = set().union(*groups)
    return [name for name in PANEL_ORDER if name in present]


def spectrum_figure(results: Mapping[str, Bandpowers], theory: Mapping[str, NDArray]) -> Figure:
    """Measured bandpowers against the theory: a panel for each spectrum, with its residuals below it.

    `results` has the bands of one pair of maps for each label. `theory` is C_ell in µK² from ell = 0, by spectrum.
    """
    groups = {label: series_of(bands) for label, bands in results.items()}
    names = _spectra_in(groups.values())
    lmax = max(int(bands.ell_max.max()) for bands in results.values() if len(bands)) + 1
    height_in = 3.4 if len(names) <= 3 else 2.2  # so that the page's checks begin on its first screen
    size_pt = 5.5 if len(names) == 1 else 4
    figure, places = style.grid(len(names), 3, height_in, below_in=0.5)

    entries: dict[str, Any] = {}
    for place, name in zip(places, names, strict=True):
        axes, below = _spectrum_panels(figure, place, name, lmax)
        shown = {label: group.get(name) for label, group in groups.items()}
        first = next(series for series in shown.values() if series is not None)
        entries["Theory"] = display.draw_theory(axes, theory, name, lmax) or entries.get("Theory")
        entries["Theory through the windows"] = display.draw_steps(axes, first, color=style.LIGHT_GREY)
        entries |= _draw_series(axes, below, shown, size_pt)
    style.legend(figure, entries)
    return figure


def rows_figure(pairs: Mapping[tuple[str, str], Bandpowers], theory: Mapping[str, NDArray]) -> Figure:
    """The bandpowers of more `pairs` of maps than there are colours: a row for each map, times every map.

    Only the first ten maps are shown, and only TT, EE, BB and TE. `theory` is C_ell in µK² from ell = 0, by spectrum.
    """
    groups = {pair: series_of(bands) for pair, bands in pairs.items()}
    maps = list(dict.fromkeys(chain(*pairs)))[: len(style.COLOURS)]
    names = [name for name in _spectra_in(groups.values()) if name in PANEL_ORDER[:4]]
    lmax = max(int(bands.ell_max.max()) for bands in pairs.values()) + 1
    columns = len(names) if len(names) > 1 else 3
    figure, places = style.grid(len(maps) * len(names), columns, 2.3)

    entries: dict[str, Any] = {}
    for place, (a, name) in zip(places, product(maps, names), strict=True):
        axes, below = _spectrum_panels(figure, place, f"{name}: {a} ×", lmax)
        shown = {}
        for b in maps:
            if (a, b) in groups:
                shown[f"× {b}"] = groups[a, b].get(name)
            else:  # a's T with b's E is the ET of the pair (b, a)
                shown[f"× {b}"] = groups.get((b, a), {}).get(name[::-1])
        entries["Theory"] = display.draw_theory(axes, theory, name, lmax) or entries.get("Theory")
        entries |= _draw_series(axes, below, shown, 3.5)
    style.legend(figure, entries)
    return figure


def fitted_figure(pairs: Mapping[str, Bandpowers], model: str) -> Figure:
    """The bands of some `pairs` of maps, by label, against their `theory`, which the legend calls `model`.

    Each spectrum of each pair has a panel. If those would be too many, the pairs share one for each spectrum.
    """
    groups = {label: series_of(bands) for label, bands in pairs.items()}
    names = _spectra_in(groups.values())
    panels: dict[str, Mapping[str, Series | None]] = {
        f"{name}: {label}": {"Data": group[name]} for name in names for label, group in groups.items() if name in group
    }
    if len(panels) > _MOST_PANELS:
        panels = {name: {label: group.get(name) for label, group in groups.items()} for name in names}
    lmax = max(int(bands.ell_max.max()) for bands in pairs.values()) + 1
    figure, places = style.grid(len(panels), 3, 3.0 if len(panels) <= 3 else 2.0, below_in=0.5)

    entries: dict[str, Any] = {}
    for place, (title, shown) in zip(places, panels.items(), strict=True):
        axes, below = _spectrum_panels(figure, place, title, lmax)
        for series in filter(None, shown.values()):
            entries[model] = display.draw_steps(axes, series, color=style.GREY)
        entries |= _draw_series(axes, below, shown, 4)
    style.legend(figure, entries)
    return figure


def _spectrum_panels(figure: Figure, place: SubplotSpec, title: str, lmax: int) -> tuple[Axes, Axes]:
    """The axes for a spectrum, and those below them for its residuals, both up to `lmax`."""
    parts = place.subgridspec(2, 1, height_ratios=(2.4, 1), hspace=0.1)
    axes = style.add_panel(figure, parts[0])
    below = style.add_panel(figure, parts[1])
    style.describe(axes, title, "", style.DL, for_row=True)
    style.describe(below, "", style.ELL, "Residual [σ]", for_row=True)
    axes.set_xlim(0, lmax)
    below.set_xlim(0, lmax)
    axes.xaxis.set_visible(False)
    return axes, below


def _draw_series(axes: Axes, below: Axes, shown: Mapping[str, Series | None], size_pt: float) -> dict[str, Any]:
    """Draw each labelled series on `axes` and its residuals `below`, and return the legend's entries.

    A series that is None keeps its colour and its place beside the others free.
    """
    entries = {}
    residuals = {}
    drawn = []
    for index, (label, series) in enumerate(shown.items()):
        if series is None:
            continue
        ell = series.ell_beside(index, len(shown))
        entries[label] = display.draw_bands(axes, series, ell, **points_look(index, size_pt))
        residuals[index] = ell, pulls(series.Dl - series.theory, series.error)
        drawn.append(series)

    if _needs_logarithm(drawn):
        # A band that happens to be near zero would add decades to the axis, so it counts as high as its error.
        lowest = min(np.fmax(series.Dl, series.error).min() for series in drawn)
        style.logarithmic(axes, "y", (lowest / 2, 1.5 * axes.dataLim.y1))
    _draw_pulls(below, residuals, size_pt)
    return entries


def _needs_logarithm(drawn: Sequence[Series]) -> bool:
    """True if one series, as of a dusty map, would flatten the others, and all the bands in view are positive."""
    if not drawn:
        return False
    values = [series.Dl[series.in_view()] for series in drawn]
    least = min(each.min() for each in values)
    peaks = [each.max() for each in values]
    return bool(least > 0 and max(peaks) > 5 * min(peaks))


def _draw_pulls(axes: Axes, points: Mapping[int, tuple[NDArray, NDArray]], size_pt: float) -> dict[int, Line2D]:
    """Draw values in units of their errors over a strip of ±1, and return the lines by the series' numbers.

    `points` has the multipoles and the values of each series, by its number. Strays are marked at the edge.
    """
    every_value = [values for _, values in points.values()]
    sizes = np.abs(np.concatenate([[0.0], *every_value]))
    sizes = sizes[np.isfinite(sizes)]
    usual = sizes[sizes <= max(_STRAY_SIGMAS, 3 * np.median(sizes))]
    limit = max(_LEAST_SIGMAS, 1.15 * usual.max())
    axes.set_ylim(-limit, limit)
    axes.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 3, 5, 10], min_n_ticks=3))
    style.reference_band(axes, 0, 1)

    lines = {}
    for index, (ell, values) in points.items():
        (lines[index],) = axes.plot(ell, values, **points_look(index, size_pt))
        if np.any(np.abs(values) > limit):
            display.mark_off_scale(axes, ell, values, style.colour(index))
    return lines


def null_figure(differences: Bandpowers | None, tests: Sequence[NullTest]) -> Figure:
    """What is left in the `differences` of maps, less its expectation and over its errors, with the `tests`' PTE."""
    parts = {} if differences is None else by_pair(differences)
    if not parts:
        return style.note("No difference of maps can be tested.")

    points: dict[str, dict[int, tuple[NDArray, NDArray]]] = {}
    for index, part in enumerate(parts.values()):
        for name, series in series_of(part).items():
            bands = part.select(spectra=[name])
            expected = bands.realisations.mean(axis=0) if ranked_among(bands) else bands.fiducial
            values = pulls(series.Dl - expected, series.error)
            points.setdefault(name, {})[index] = series.ell_beside(index, len(parts)), values
    return _nulls_figure(points, [f"({a} − {b}) / 2" for a, b in parts], tests)


def split_null_figure(nulls: Sequence[NullBands], tests: Sequence[NullTest]) -> Figure:
    """The null spectra between the splits of maps, over their errors, with the `tests`' PTE."""
    points: dict[str, dict[int, tuple[NDArray, NDArray]]] = {}
    for index, null in enumerate(nulls):
        centres = (null.ell_min + null.ell_max) / 2
        series = Series(null.ell_min, null.ell_max, centres, null.Dl, null.error, np.zeros(len(centres)))
        ell = series.ell_beside(index, len(nulls))
        values = pulls(null.Dl, null.error)
        for name in np.unique(null.spectrum):
            rows = null.spectrum == name
            points.setdefault(str(name), {})[index] = ell[rows], values[rows]
    return _nulls_figure(points, [f"{null.map_a} − {null.map_b}" for null in nulls], tests)


def _nulls_figure(
    points: Mapping[str, Mapping[int, tuple[NDArray, NDArray]]], labels: Sequence[str], tests: Sequence[NullTest]
) -> Figure:
    """A panel for each spectrum of `points`, which holds multipoles and values by the index of their label."""
    names = [name for name in PANEL_ORDER if name in points]
    figure, panels = style.panels(len(names), 3, 2.0)
    lines: dict[int, Line2D] = {}
    for axes, name in zip(panels, names, strict=True):
        lines |= _draw_pulls(axes, points[name], 4.5)
        style.describe(axes, _null_title(name, tests), style.ELL, "Null spectrum [σ]", for_row=True)
    style.legend(figure, {label: lines.get(index) for index, label in enumerate(labels)})
    return figure


def _null_title(spectrum: str, tests: Sequence[NullTest]) -> str:
    """The name of a `spectrum`, with the lowest probability to exceed among its `tests`."""
    ptes = [test.pte for test in tests if test.spectrum == spectrum]
    if not ptes:
        return spectrum
    if len(ptes) == 1:
        return f"{spectrum}: PTE {ptes[0]:.2g}"
    return f"{spectrum}: lowest PTE {min(ptes):.2g}"
