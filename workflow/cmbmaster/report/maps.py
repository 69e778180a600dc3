"""The maps: the counterpart of the paper's first figure."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmbmaster.arrays import Array
from cmbmaster.report import style
from cmbmaster.report.projection import Projection


@dataclass(frozen=True, eq=False)
class MapPanel:
    title: str
    image: Array
    unit: str = "µK"
    signed: bool = True
    scale_of: Array | None = None  # another image, whose colour scale this one shares


def maps_figure(shown: Sequence[MapPanel], projection: Projection, window: Array, frame: str | None) -> Figure:
    """`window` is an image of the weights. It is outlined, and what lies under it sets the colour scales."""
    whole_sky = projection.centre_deg is None
    columns = 2 if whole_sky or len(shown) in (2, 4) else 3
    gap = 1.0 if whole_sky else 1.1 if columns == 3 else 1.6
    width = (style.WIDTH_IN - 0.85 - 0.9 - (columns - 1) * gap) / columns
    height = width / 2 if whole_sky else width * 3 / 4
    figure, axes = style.panels(len(shown), columns, height, legend_rows=1, right_in=0.9, gap_in=gap)
    inside = np.nan_to_num(window) != 0
    for index, (ax, panel) in enumerate(zip(axes, shown, strict=True)):
        _draw(ax, panel, projection, inside)
        if whole_sky:
            ax.set_axis_off()
        else:
            ax.set(xlabel="East [deg]", ylabel="North [deg]" if index % columns == 0 else "")
            ax.tick_params(labelleft=index % columns == 0)
    where = "Mollweide projection, centred on longitude 0°"
    if projection.centre_deg:
        where = "Equal-area projection about longitude {:.1f}°, latitude {:.1f}°".format(*projection.centre_deg)
    where = f"{where.replace(' -', ' −')} ({frame or 'frame not stated'})"
    figure.suptitle(where, y=1 - 0.06 / figure.get_figheight(), color=style.GREY, size=9.5)
    return figure


def _draw(ax: Axes, panel: MapPanel, projection: Projection, inside: Array) -> None:
    scale = panel.image if panel.scale_of is None else panel.scale_of
    values = np.abs(scale[np.isfinite(scale) & (inside | (not panel.signed))])
    limit = float(np.percentile(values, 99.5)) if values.any() else 1.0
    limit = limit or float(values.max())
    image = ax.imshow(
        panel.image,
        origin="lower",
        extent=projection.extent_deg,
        cmap="RdBu_r" if panel.signed else "viridis",
        vmin=-limit if panel.signed else 0,
        vmax=limit,
    )
    ax.set(title=style.plain(panel.title), facecolor="#e5e7eb")
    if projection.centre_deg is None:
        turn = np.linspace(0, 2 * np.pi, 200)
        ax.fill(180 * np.cos(turn), 90 * np.sin(turn), facecolor="#e5e7eb", edgecolor=style.GREY, zorder=-1)
    if inside.any() and not inside[projection.pixel >= 0].all():
        outline: Array = np.ma.array(inside, mask=projection.pixel < 0, dtype=float)
        ax.contour(outline, [0.5], colors="k", linewidths=0.6, origin="lower", extent=projection.extent_deg)
    style.colour_bar(ax, image, "")
    ax.text(1.02, 1.05, panel.unit, transform=ax.transAxes)
