"""The maps: the counterpart of the paper's first figure."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cmbmaster.report import style
from cmbmaster.report.panel import Panel, Pen
from cmbmaster.report.projection import Projection


@dataclass(frozen=True, eq=False)
class MapPanel:
    """An `image` from `Projection.image`, in `unit`. Its colours are centred on zero if it is `signed`."""

    title: str
    image: NDArray
    unit: str = "µK"
    signed: bool = True
    scale_of: NDArray | None = None  # another image, whose colour scale this one shares


def maps_figure(shown: Sequence[MapPanel], projection: Projection, window: NDArray, frame: str | None) -> Figure:
    """The panels `shown`, all in one `projection` of the coordinates called `frame`.

    `window` is an image of the weights. It is outlined, and what lies under it sets the colour scales.
    """
    whole_sky = projection.centre_deg is None
    columns = 2 if whole_sky or len(shown) in (2, 4) else 3
    gap = 1.0 if whole_sky else 1.1 if columns == 3 else 1.6
    width = (style.WIDTH_IN - style.LEFT_IN - 0.9 - (columns - 1) * gap) / columns
    height = width / 2 if whole_sky else width * 3 / 4
    right = 0.9 + (width + gap) * max(0, columns - len(shown))
    below = 0.2 if whole_sky else 0.55
    figure, panels = style.panels(len(shown), columns, height, right_in=right, gap_in=gap, below_in=below)
    inside, on_sphere = np.nan_to_num(window) != 0, projection.pixel >= 0
    outline = _outline(inside, on_sphere, both_sides=columns == 3)
    for index, (panel, each) in enumerate(zip(panels, shown, strict=True)):
        limits, scheme = _limits(each, inside), "RdBu_r" if each.signed else "viridis"
        colours = style.coloured(each.image, limits, scheme)
        colours[outline] = style.rgba("k")
        panel.describe(each.title, "East [deg]", "North [deg]")
        panel.x.limits, panel.y.limits = projection.extent_deg[:2], projection.extent_deg[2:]
        panel.y.numbered = index % columns == 0
        if whole_sky:
            colours[~on_sphere] = style.rgba("w")
            _rim(panel)
        panel.picture(colours)
        style.colour_bar(figure, panel, limits, scheme, each.unit)
    where = "Mollweide projection, centred on longitude 0°"
    if projection.centre_deg:
        where = "Equal-area projection about longitude {:.1f}°, latitude {:.1f}°".format(*projection.centre_deg)
    style.heading(figure, f"{where.replace(' -', ' −')} ({frame or 'frame not stated'})")
    return figure


def _limits(panel: MapPanel, inside: NDArray) -> tuple[float, float]:
    scale = panel.image if panel.scale_of is None else panel.scale_of
    values = np.abs(scale[np.isfinite(scale) & (inside | (not panel.signed))])
    limit = float(np.percentile(values, 99.5)) if values.any() else 1.0
    limit = limit or float(values.max())
    return -limit if panel.signed else 0, limit


def _outline(inside: NDArray, on_sphere: NDArray, *, both_sides: bool) -> NDArray:
    """The points of an image along the window's edge. A small panel needs those on both sides for an unbroken line."""
    edge = np.zeros_like(inside)
    for first, second in ((np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])):
        crossed = (inside[first] != inside[second]) & on_sphere[first] & on_sphere[second]
        edge[first] |= crossed
        edge[second] |= crossed & both_sides
    return edge


def _rim(panel: Panel) -> None:
    """Mollweide's ellipse, in place of the frame."""
    turn = np.linspace(0, 2 * np.pi, 200)
    panel.line(180 * np.cos(turn), 90 * np.sin(turn), Pen(style.GREY, 0.8))
    panel.framed = False
