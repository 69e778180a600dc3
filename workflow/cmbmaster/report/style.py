"""What all figures share. Margins are fixed in inches, as automatic layout would double the time to draw."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

WIDTH_IN = 11.0
COLOURS = ("#0b62a4", "#d55e00", "#00875f", "#b0479a", "#c99700", "#3fa7d6", "#6b4c9a", "#7a5230", "#e0607e", "#6a7f1f")
GREY = "#6b7280"
ELL = r"Multipole $\ell$"
DL = r"$D_\ell$ [µK²]"

_SETTINGS: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.edgecolor": "#4b5563",
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
}


def render(draw: Callable[[], Figure]) -> bytes:
    """Draw a figure as a PNG, whatever the user's matplotlibrc says."""
    image = io.BytesIO()
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)
        draw().savefig(image, format="png", dpi=130)
    return image.getvalue()


def plain(label: str) -> str:
    """A user's label, kept from being read as mathematics, or hidden from a legend for its leading underscore."""
    return ("\u200b" if label.startswith("_") else "") + label.replace("$", r"\$")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def panels(
    count: int, columns: int, height_in: float, *, legend_rows: int = 0, right_in: float = 0.2, gap_in: float = 0.85
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, each `height_in` high, with room above for `legend`."""
    columns = min(columns, count)
    rows, left, top, bottom, between = -(-count // columns), 0.85, 0.32 + 0.24 * legend_rows, 0.55, 0.85
    height = top + rows * height_in + (rows - 1) * between + bottom
    width = (WIDTH_IN - left - right_in - (columns - 1) * gap_in) / columns
    figure, axes = Figure(figsize=(WIDTH_IN, height)), []
    for index in range(count):
        row, column = divmod(index, columns)
        x, y = left + column * (width + gap_in), height - top - row * (height_in + between) - height_in
        axes.append(figure.add_axes((x / WIDTH_IN, y / height, width / WIDTH_IN, height_in / height)))
    return figure, axes


def legend_rows(entries: int, columns: int = 5) -> int:
    return -(-entries // columns)


def legend(figure: Figure, columns: int = 5) -> None:
    """One legend above the panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if entries:
        figure.legend(entries.values(), entries, loc="upper center", ncols=columns, borderaxespad=0.1)


def colour_bar(axes: Axes, image: Any, label: str, **options: Any) -> None:
    axes.figure.colorbar(image, cax=axes.inset_axes((1.025, 0, 0.035, 1)), label=label, **options)


def log_y(axes: Axes, low: float, high: float) -> None:
    """A logarithmic axis. Over many decades it has no minor ticks, which are slow to draw."""
    axes.set_ylim(low, high)
    axes.set_yscale("log")
    if high > 300 * low:
        axes.minorticks_off()
    else:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="y", which="minor", labelleft=False)


def note(text: str) -> Figure:
    """Stands in for a figure for which the run turns out to have no material."""
    figure = Figure(figsize=(WIDTH_IN, 0.6))
    figure.text(0.5, 0.5, text, ha="center", va="center", color=GREY)
    return figure
