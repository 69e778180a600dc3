"""The figure of a focal plane: where its detectors lie, and how their beams and noise are spread."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cmbmaster.report import style
from cmbmaster.report.panel import Panel, Pen

_HEIGHT_IN = 1.9


def focal_plane_figure(offsets_deg: NDArray, quantities: Mapping[str, Sequence[float]]) -> Figure:
    """The offsets (detector, 2) if any is not 0, and a histogram for each of `quantities`, by its axis's label."""
    placed = bool(offsets_deg.any())
    figure, panels = style.panels(placed + len(quantities), 4, _HEIGHT_IN)
    if placed:
        _positions(panels[0], np.unique(offsets_deg, axis=0))
    for panel, (label, values) in zip(panels[placed:], quantities.items(), strict=True):
        counts, edges = np.histogram(values, int(np.clip(np.sqrt(len(values)), 8, 30)))
        panel.area(np.repeat(edges, 2)[1:-1], 0, np.repeat(counts, 2), Pen(style.colour(0), opacity=0.7))
        panel.describe("", label, "Detectors")
        panel.y.limits = 0, 1.1 * counts.max()
    return figure


def _positions(panel: Panel, offsets_deg: NDArray) -> None:
    """On one scale in both directions."""
    size_pt = float(np.clip(70 / np.sqrt(len(offsets_deg)), 0.8, 5))
    panel.points(offsets_deg[:, 0], offsets_deg[:, 1], Pen(style.colour(0), marker="o", marker_pt=size_pt))
    panel.describe("", "Along the scan [deg]", "Across the scan [deg]")
    sides = np.array([panel.box.width, panel.box.height])
    reach = 1.1 * np.abs(offsets_deg).max() * sides / sides.min()
    panel.x.limits, panel.y.limits = (-reach[0], reach[0]), (-reach[1], reach[1])
