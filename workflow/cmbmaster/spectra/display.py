"""Bandpowers on matplotlib's axes. `Bandpowers.plot` and the report's figures both draw with these functions.

Matplotlib is imported only when something is drawn.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cmbmaster.errors import InputError
from cmbmaster.spectra.components import dl_factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.container import ErrorbarContainer
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

PANEL_ORDER = ("TT", "EE", "BB", "TE", "TB", "EB", "ET", "BT", "BE")
OFF_SCALE = "off-scale"  # the gid of the triangles that stand for points beyond an axis's limits

_MARKERS = "osDPX*"  # no triangles, which mean a point that is off scale
_USUAL_ERROR = 3.0  # times the median error: up to this a band is in view, even if it holds no signal
_SMALL_ERROR = 0.3  # an error is small beside a band's value, or beside the spectrum's height, below this fraction
_HARMLESS_STRETCH = 2.0  # noisy bands are shown whole if they lengthen the axis by no more than this factor


@dataclass(frozen=True, eq=False)
class Series:
    """The bands of one spectrum of one pair of maps, as they are drawn.

    Each attribute is (band,). `Dl`, `error` and `theory` are in µK², and `theory` is NaN where there is none.
    """

    ell_min: NDArray
    ell_max: NDArray
    ell_eff: NDArray
    Dl: NDArray
    error: NDArray
    theory: NDArray

    def ell_beside(self, index: int, count: int) -> NDArray:
        """The bands' multipoles (band,), moved aside so that series number `index` of `count` can be told apart."""
        step = min(0.12, 0.7 / count)
        return self.ell_eff + (index - (count - 1) / 2) * step * (self.ell_max - self.ell_min + 1)

    def in_view(self) -> NDArray:
        """A mask (band,) of the bands that the vertical axis must show: all but those whose noise would flatten it.

        A band is in view if its error is usual, or small beside the height of the theory and of the other bands in
        view. A band that is clearly detected may have an error as large as that height.
        """
        error = np.nan_to_num(self.error)
        kept = error <= _USUAL_ERROR * np.quantile(error, 0.5, method="lower")

        # Cosmic variance gives the peaks large errors, so each band that is let in may let in a higher one.
        signal = np.abs(self.Dl) - 2 * error
        detected = error <= _SMALL_ERROR * np.abs(self.Dl)
        height = np.abs(np.nan_to_num(self.theory)).max()
        while True:
            height = max(height, signal[kept].max())
            tolerated = np.where(detected, height, _SMALL_ERROR * height)
            added = ~kept & (error <= tolerated)
            if not added.any():
                break
            kept |= added

        bar_ends = np.array([self.Dl - error, self.Dl + error])
        if np.ptp(bar_ends) <= _HARMLESS_STRETCH * np.ptp(bar_ends[:, kept]):
            return np.ones_like(kept)
        return kept


def marker_of(index: int, colours: int = 10) -> str:
    """The marker of series number `index`, which changes whenever the `colours` run out."""
    return _MARKERS[index // colours % len(_MARKERS)]


def draw_bands(axes: "Axes", series: Series, ell: NDArray, **keywords: Any) -> "ErrorbarContainer":
    """Draw `series` at the multipoles `ell` with `axes.errorbar`, which gets the `keywords`, and return its result.

    Only the bands `in_view` move the vertical limits. Any band that falls outside the limits is marked at the edge.
    """
    before = axes.dataLim.get_points().copy()
    bars = axes.errorbar(ell, series.Dl, series.error, **keywords)
    in_view = series.in_view()
    if not in_view.all():
        # Limiting the data, and not the view, leaves autoscaling on for whatever is drawn next.
        axes.dataLim.intervaly = before[:, 1]
        error = np.nan_to_num(series.error)
        for ends in (series.Dl - error, series.Dl + error):
            axes.update_datalim(np.column_stack([ell, ends])[in_view])
        axes.autoscale_view()
    mark_off_scale(axes, ell, series.Dl, _colour_of(bars))
    return bars


def _colour_of(bars: "ErrorbarContainer") -> Any:
    """The colour of the points that `errorbar` drew, or of their bars if it drew no points."""
    points, _, bar_lines = bars.lines
    if points is None:
        return bar_lines[0].get_edgecolor()[0]
    return points.get_color()


def mark_off_scale(axes: "Axes", x: NDArray, y: NDArray, colour: Any) -> None:
    """Put a triangle at the top or the bottom of `axes` for each point beyond its limits, now or when they change."""
    from matplotlib.lines import Line2D
    from matplotlib.markers import CARETDOWN, CARETUP, MarkerStyle

    look: dict[str, Any] = {"linestyle": "none", "color": colour, "markersize": 6, "gid": OFF_SCALE}
    above = Line2D([], [], marker=MarkerStyle(CARETUP), transform=axes.get_xaxis_transform(), **look)
    below = Line2D([], [], marker=MarkerStyle(CARETDOWN), transform=axes.get_xaxis_transform(), **look)
    axes.add_artist(above)
    axes.add_artist(below)

    def update(_: "Axes") -> None:
        bottom, top = axes.get_ybound()
        too_high = x[y > top]
        too_low = x[y < bottom]
        above.set_data(too_high, np.ones(len(too_high)))
        below.set_data(too_low, np.zeros(len(too_low)))
        above.set_visible(len(too_high) > 0)
        below.set_visible(len(too_low) > 0)

    update(axes)
    axes.callbacks.connect("ylim_changed", update)


def draw_steps(axes: "Axes", series: Series, **keywords: Any) -> "Line2D":
    """Draw the theory of `series` as a level across each band, and return that one line. It gets the `keywords`."""
    gaps = np.full(len(series.Dl), np.nan)
    ell = np.column_stack([series.ell_min - 0.5, series.ell_max + 0.5, gaps])
    levels = np.column_stack([series.theory, series.theory, gaps])
    return axes.plot(ell.ravel(), levels.ravel(), solid_capstyle="butt", zorder=1.5, **keywords)[0]


def draw_theory(axes: "Axes", cl: Mapping[str, ArrayLike], spectrum: str, lmax: int) -> "Line2D | None":
    """Draw a `spectrum` of `cl` as a black curve of Dl up to `lmax`. Returns the line, or None if `cl` lacks it.

    `cl` is C_ell in µK² from ell = 0, by name. Its TE also serves for ET.
    """
    given = cl.get(spectrum, cl.get(spectrum[::-1]))
    if given is None:
        return None
    values = np.asarray(given, float)[2 : lmax + 1]
    ell = 2 + np.arange(len(values))
    return axes.plot(ell, dl_factor(ell) * values, color="k", linewidth=1, zorder=1.8)[0]


def new_panels(spectra: Sequence[str]) -> dict[str, "Axes"]:
    """A new pyplot figure's axes, one for each of `spectra`, by name."""
    from matplotlib import pyplot

    columns = min(3, len(spectra))
    rows = math.ceil(len(spectra) / columns)
    figure = pyplot.figure(figsize=(max(6.4, 3.8 * columns), max(4.2, 2.8 * rows + 0.4)), layout="constrained")
    panels = {}
    for place, name in enumerate(spectra, start=1):
        panels[name] = figure.add_subplot(rows, columns, place, title=name)
        panels[name].axhline(0, color="0.8", linewidth=0.8)
    return panels


def given_panels(ax: Any, spectra: Sequence[str]) -> dict[str, "Axes"]:
    """The axes for each of `spectra`, by name, from the argument `ax` of `Bandpowers.plot`."""
    from matplotlib.axes import Axes

    listed: list[Any]
    if isinstance(ax, Axes):
        listed = [ax] * len(spectra)
    elif isinstance(ax, Mapping):
        listed = [ax.get(name) for name in spectra]
    else:
        listed = list(np.ravel(ax))[: len(spectra)]
    if len(listed) < len(spectra) or not all(isinstance(axes, Axes) for axes in listed):
        raise InputError(
            f"ax: the spectra to draw are {list(spectra)}. Give one matplotlib Axes for them all, or a list or a "
            "dictionary with one for each, or choose fewer with spectra."
        )

    panels = dict(zip(spectra, listed, strict=True))
    for name, axes in panels.items():
        if axes.get_title() in PANEL_ORDER and axes.get_title() not in (name, name[::-1]):
            raise InputError(
                f"ax: {name} would be drawn on the axes titled {axes.get_title()}. Give spectra in the order of the "
                "axes, or give ax as a dictionary by spectrum."
            )
    return panels


def draw_result(
    panels: Mapping[str, "Axes"],
    series: Mapping[tuple[str, str], Mapping[str, Series]],
    label: str | None,
    shift: float,
    keywords: Mapping[str, Any],
) -> dict[str, "ErrorbarContainer"]:
    """Draw a result's `series`, by pair of maps and spectrum, with steps for any theory that they have.

    `panels` are the axes by spectrum. `label`, `shift` and `keywords` are as for `Bandpowers.plot`.
    Returns a legend's entries, by their texts.
    """
    drawn_before = max(len(axes.containers) for axes in panels.values())
    spectra_overlap = len(set(panels.values())) < len(panels)
    entries: dict[str, ErrorbarContainer] = {}
    numbers: dict[str, int] = {}
    for index, (pair, by_spectrum) in enumerate(series.items()):
        for name, bands in by_spectrum.items():
            parts = [] if label is None else [label]
            if label is None or len(series) > 1:
                parts.append(" × ".join(pair).replace("$", r"\$"))  # maps' names are not mathematics
            if spectra_overlap:
                parts.append(name)
            text = ", ".join(parts)

            look = _look(drawn_before, numbers.setdefault(text, len(numbers)), keywords)
            # `ax.legend()` leaves out a label that starts with _, which a map's name may.
            look["label"] = f" {text}" if label is None and text.startswith("_") else text
            ell = bands.ell_beside(index, len(series)) + shift
            entries[text] = draw_bands(panels[name], bands, ell, **look)
            if np.isfinite(bands.theory).all():
                draw_steps(panels[name], bands, color=_colour_of(entries[text]), alpha=0.45, linewidth=1.2)

    for axes in panels.values():
        axes.set_xlabel(axes.get_xlabel() or r"$\ell$")
        axes.set_ylabel(axes.get_ylabel() or r"$D_\ell$ [µK²]")
    return entries


def _look(drawn_before: int, number: int, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The user's `keywords` for `errorbar`, with defaults that tell a result's series `number` from the others.

    `drawn_before` is the number of series that other results have left on the axes.
    """
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    given = normalize_kwargs(dict(keywords), Line2D)
    defaults: dict[str, Any] = {"markersize": 3, "linewidth": 1}
    if "color" in given or _names_a_colour(given.get("fmt", "")):
        marker = marker_of(number, colours=1)
    else:
        marker = marker_of(drawn_before + number)
        defaults["color"] = f"C{drawn_before + number}"
    if "fmt" not in given:
        defaults.update(marker=marker, linestyle="none")
    return defaults | given


def _names_a_colour(fmt: str) -> bool:
    """True if one of matplotlib's format strings has a colour, as "ro", "C1s" and "teal" do."""
    from matplotlib.colors import is_color_like

    return fmt != "none" and (is_color_like(fmt) or any(letter in fmt for letter in "bgrcmykwC"))


def figure_of(panels: Mapping[str, "Axes"]) -> "Figure":
    """The whole figure that holds the first of `panels`."""
    figure = next(iter(panels.values())).get_figure(root=True)
    assert figure is not None
    return figure
