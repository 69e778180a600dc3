"""Figures of a fit: the triangle of its posterior, its residuals, and the CMB's own bandpowers."""

from dataclasses import replace
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from cmbmaster.likelihood.results import BestFit, Posterior
from cmbmaster.report import style
from cmbmaster.report.spectra import fitted_figure
from cmbmaster.spectra.bandpowers import Bandpowers, by_pair

MOST_IN_TRIANGLE = 10
_CELLS = 48  # along a parameter's axis
_SMOOTHING = 1.7  # in cells. That is 0.25 σ, which widens a Gaussian by 3%
_FILLS = ("#b7d3ea", style.COLOURS[0])  # of the regions that hold 95% and 68%
_MARGINS_IN = (1.1, 1.0, 0.25, 0.2)  # left, below, right and above


def triangle_figure(posterior: Posterior) -> Figure:
    """The posterior of each parameter and of each two. With many parameters, only the first are shown."""
    names = posterior.names[:MOST_IN_TRIANGLE]
    count = len(names)
    left_in, below_in, right_in, above_in = _MARGINS_IN
    side_in = min(style.WIDTH_IN - left_in - right_in, 2.2 * count + 0.8)
    spare_in = (style.WIDTH_IN - left_in - right_in - side_in) / 2
    height_in = side_in + below_in + above_in
    figure = Figure(figsize=(style.WIDTH_IN, height_in), dpi=style.DPI)
    figure.subplots_adjust(
        left=(left_in + spare_in) / style.WIDTH_IN,
        right=1 - (right_in + spare_in) / style.WIDTH_IN,
        bottom=below_in / height_in,
        top=1 - above_in / height_in,
        wspace=0.07,
        hspace=0.07,
    )
    places = figure.add_gridspec(count, count)

    ranges = [_range(posterior, index) for index in range(count)]
    best = posterior.best.point
    for row, column in product(range(count), repeat=2):
        if column > row:
            continue
        axes = figure.add_subplot(places[row, column])
        if row == column:
            _draw_curve(axes, *_density(posterior, [row], ranges), best[row])
        else:
            _draw_regions(axes, *_density(posterior, [column, row], ranges), best[[column, row]])
            axes.set_ylim(ranges[row])
        axes.set_xlim(ranges[column])
        _label(axes, "x", names[column] if row == count - 1 else None, side_in / count)
        _label(axes, "y", names[row] if column == 0 < row else None, side_in / count)
    figure.align_labels()

    entries = {"Best fit": Line2D([], [], color=style.COLOURS[1], marker="+")}
    regions = {"68%": Patch(color=_FILLS[1]), "95%": Patch(color=_FILLS[0])} if count > 1 else {}
    figure.legend([*regions.values(), *entries.values()], [*regions, *entries], loc="upper right", borderaxespad=2)
    return figure


def _range(posterior: Posterior, index: int) -> tuple[float, float]:
    """The ends of a parameter's axis: a little beyond nearly all its samples, or the edges of its prior."""
    low, high = (posterior.quantile(posterior.names[index], probability) for probability in (0.002, 0.998))
    room = 0.12 * (high - low) or 1e-6 * (abs(low) or 1)
    return max(low - room, posterior.lower[index]), min(high + room, posterior.upper[index])


def _density(posterior: Posterior, indices: list[int], ranges: list[tuple[float, float]]) -> tuple[NDArray, list]:
    """The smoothed density of one or two parameters, and its grid, which reaches the ends of their `ranges`."""
    counts, edges = np.histogramdd(
        posterior.samples[:, indices], _CELLS, [ranges[index] for index in indices], weights=posterior.weights
    )
    density = gaussian_filter(counts, _SMOOTHING, mode="reflect")  # so that it does not fall towards a prior's edge
    grid = [np.concatenate([each[:1], (each[1:] + each[:-1]) / 2, each[-1:]]) for each in edges]
    return np.pad(density, 1, mode="edge") / density.max(), grid


def _draw_curve(axes: Axes, density: NDArray, grid: list, best: float) -> None:
    axes.plot(grid[0], density, color=_FILLS[1])
    axes.axvline(best, color=style.COLOURS[1], linewidth=0.8)
    axes.set_ylim(0, 1.08)


def _draw_regions(axes: Axes, density: NDArray, grid: list, best: NDArray) -> None:
    ordered = np.sort(density[1:-1, 1:-1], axis=None)
    outer, inner = ordered[np.searchsorted(np.cumsum(ordered) / ordered.sum(), [0.05, 0.32])]
    axes.contourf(*grid, density.T, levels=[outer * (1 - 1e-9), inner, 2], colors=_FILLS)
    axes.plot(*best, marker="+", color=style.COLOURS[1], markersize=7)


def _label(axes: Axes, direction: str, name: str | None, room_in: float) -> None:
    """Give the axis "x" or "y" ticks and a parameter's `name`, on two lines if it is long. None leaves it bare."""
    axis = getattr(axes, f"{direction}axis")
    if name is None:
        axis.set_visible(False)
        return
    axis.set_major_locator(MaxNLocator(4 if room_in < 1.5 else 6, steps=[1, 2, 5, 10], prune="upper"))
    axis.set_tick_params(labelsize=8, labelrotation=45 if direction == "x" else 0)
    owner, dot, what = name.rpartition(".")
    lines = [name] if style.shortened(name, room_in) == name or not dot else [owner, dot + what]
    axis.set_label_text("\n".join(style.shortened(line, 1.15 * room_in) for line in lines), fontsize=8.5)


def residuals_figure(bands: Bandpowers, best: BestFit) -> Figure:
    """The `bands` that were fitted, against the `best` model."""
    pairs = by_pair(replace(bands, theory=best.expected))
    return fitted_figure({f"{a} × {b}": part for (a, b), part in pairs.items()}, "Best fit")


def cmb_only_figure(bands: Bandpowers) -> Figure:
    """The CMB-only `bands`, against the CMB of the best fit."""
    if not len(bands):
        return style.note("The CMB cannot be told from a foreground in these maps.")
    return fitted_figure({"CMB only": bands}, "CMB of the best fit")
