"""What the report's figures have in common: colours, margins, legends, and the way to a PNG and a PDF.

Matplotlib spends most of its time on ticks and text. So figures have few ticks, and fixed margins in place of a layout
engine, which would measure all the text twice more.
"""

import io
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import ScaledTranslation
from numpy.typing import NDArray

from cmbmaster.atomic import write_bytes
from cmbmaster.spectra.display import OFF_SCALE

WIDTH_IN = 11.0
LEFT_IN = 0.85
DPI = 130

COLOURS = ("#0b62a4", "#d55e00", "#00875f", "#b0479a", "#c99700", "#3fa7d6", "#6b4c9a", "#7a5230", "#e0607e", "#6a7f1f")
GREY = "#6b7280"
LIGHT_GREY = "#9ca3af"
PALE_GREY = "#e5e7eb"
PALE_BLUE = "#cbd5e1"

ELL = "Multipole ℓ"
DL = "$D_ℓ$ [µK²]"

_FONT_PT = 9.5
_LETTER_IN = 0.6 * _FONT_PT / 72  # a little over the mean width of a letter
_HANDLE_IN = 0.6  # the width of a legend's entry, less its text
_TITLE_IN = 0.3
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SETTINGS: dict[Any, Any] = {
    "font.family": "DejaVu Sans",
    "font.size": _FONT_PT,
    "text.parse_math": False,  # users' names may hold $
    "text.hinting": "no_hinting",  # quicker, and the letters are as wide in the PNG as in the PDF
    "pdf.compression": 1,
    "mathtext.default": "regular",
    "axes.titlesize": _FONT_PT,
    "axes.titley": 1.0,
    "axes.edgecolor": "#4b5563",
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "legend.fontsize": 9,
}


@contextmanager
def settings() -> Iterator[None]:
    """A context in which to make and save figures, so that the user's matplotlibrc changes nothing."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # a box stands for such a letter of a name
        yield


def _png(figure: Figure) -> bytes:
    """`figure` as a PNG, with the quickest compression."""
    stream = io.BytesIO()
    figure.savefig(stream, format="png", pil_kwargs={"compress_level": 1})
    return stream.getvalue()


def render(draw: Callable[[], Figure]) -> bytes:
    """The figure that `draw` returns, as a PNG."""
    with settings():
        return _png(draw())


def save(draw: Callable[[], Figure], path: Path) -> bytes:
    """Write the figure that `draw` returns as the PNG `path` and as a PDF beside it, and return the PNG."""
    pdf = io.BytesIO()
    with settings():
        figure = draw()
        png = _png(figure)
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})  # so that a rerun gives the same bytes
    write_bytes(path, png)
    write_bytes(path.with_suffix(".pdf"), pdf.getvalue())
    return png


def remove(path: Path) -> None:
    """Delete the PNG `path` and the PDF beside it, if they are there."""
    path.unlink(missing_ok=True)
    path.with_suffix(".pdf").unlink(missing_ok=True)


def colour(index: int) -> str:
    """The colour of series number `index`."""
    return COLOURS[index % len(COLOURS)]


def colour_map(name: str, missing: str) -> Colormap:
    """Matplotlib's colour map `name`, with NaN in the colour `missing`."""
    # The bar of a map with 50 levels or more is rasterised, which is slow in a PDF.
    return matplotlib.colormaps[name].resampled(49).with_extremes(bad=missing)


def grid(
    count: int, columns: int, height_in: float, *, right_in: float = 0.25, gap_in: float = 0.85, below_in: float = 0.55
) -> tuple[Figure, list[SubplotSpec]]:
    """An empty figure, and the places in it for `count` panels, row by row.

    Parameters
    ----------
    count, columns
        The number of panels, and the most that go in a row.
    height_in
        The height of a panel, in inches like all that follow.
    right_in, gap_in, below_in
        The room to the right of the last column, between columns, and under each panel for its axis.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    width_in = (WIDTH_IN - LEFT_IN - right_in - (columns - 1) * gap_in) / columns
    total_in = rows * (_TITLE_IN + height_in + below_in)

    figure = Figure(figsize=(WIDTH_IN, total_in), dpi=DPI)
    figure.subplots_adjust(
        left=LEFT_IN / WIDTH_IN,
        right=1 - right_in / WIDTH_IN,
        bottom=below_in / total_in,
        top=1 - _TITLE_IN / total_in,
        wspace=gap_in / width_in,
        hspace=(_TITLE_IN + below_in) / height_in,
    )
    places = figure.add_gridspec(rows, columns)
    return figure, [places[index] for index in range(count)]


def add_panel(figure: Figure, place: SubplotSpec) -> Axes:
    """New axes at a `place` in `figure`, with few ticks. The labels of the first column line up."""
    axes = figure.add_subplot(place)
    width_in = axes.bbox.width / DPI
    height_in = axes.bbox.height / DPI
    axes.xaxis.set_major_locator(_few_ticks(width_in / 0.9))
    axes.yaxis.set_major_locator(_few_ticks(height_in / 0.4))

    inches = figure.dpi_scale_trans
    axes.xaxis.set_label_coords(0.5, 0, axes.transAxes + ScaledTranslation(0, -0.29, inches))
    if _in_first_column(axes):
        axes.yaxis.set_label_coords(0, 0.5, axes.transAxes + ScaledTranslation(-0.64, 0, inches))

    # A power of ten goes above the axis's numbers, clear of them and of the title.
    axes.yaxis.get_offset_text().set_horizontalalignment("right")
    axes.yaxis.OFFSETTEXTPAD = 9
    return axes


def _in_first_column(axes: Axes) -> bool:
    place = axes.get_subplotspec()
    return place is None or place.get_topmost_subplotspec().is_first_col()


def _few_ticks(intervals: float) -> MaxNLocator:
    """Ticks at round numbers, for an axis with room for about this many `intervals`."""
    return MaxNLocator(int(np.clip(intervals, 4, 6)), steps=[1, 2, 5, 10], min_n_ticks=3)


def panels(count: int, columns: int, height_in: float, **margins_in: float) -> tuple[Figure, list[Axes]]:
    """A figure and its `count` panels. The arguments are those of `grid`."""
    figure, places = grid(count, columns, height_in, **margins_in)
    return figure, [add_panel(figure, place) for place in places]


def describe(axes: Axes, title: str, x_label: str, y_label: str, *, for_row: bool = False) -> None:
    """Set the texts above, below and to the left of `axes`.

    Only `y_label` may hold mathematics. If it is meant `for_row`, only the row's first panel shows it.
    """
    axes.set_title(shortened(title, axes.bbox.width / DPI))
    axes.set_xlabel(x_label)
    if not for_row or _in_first_column(axes):
        axes.set_ylabel(y_label, parse_math=True)


def shortened(text: str, room_in: float) -> str:
    """`text` on one line, with an ellipsis for its middle if it is longer than about `room_in` inches."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    most = int(room_in / _LETTER_IN)
    if len(text) <= most:
        return text
    half = (most - 1) // 2
    return f"{text[:half]}…{text[-half:]}"


def logarithmic(axes: Axes, direction: str, limits: tuple[float, float]) -> None:
    """Make the axis "x" or "y" of `axes` logarithmic between `limits`. A short one has ticks within decades."""
    axes.set(**{f"{direction}scale": "log"})
    axes.set(**{f"{direction}lim": limits})
    axis: Axis = getattr(axes, f"{direction}axis")
    if limits[1] < 100 * limits[0]:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=9))
    elif limits[1] < 1000 * limits[0]:
        axis.set_major_locator(LogLocator(subs=(1, 3), numticks=9))
    else:
        axis.set_major_locator(LogLocator(numticks=5))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(_log_number)


def _log_number(value: float, _position: float) -> str:
    """A tick's text in Unicode, which is drawn many times faster than matplotlib's mathematics."""
    if 1e-3 <= value < 1e4:
        return f"{value:g}"
    digits, exponent = f"{value:.1e}".split("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    if digits == "1.0":
        return power
    return f"{float(digits):g}·{power}"


def reference_band(axes: Axes, middle: float, half_width: float = 0) -> None:
    """Draw a thin line across `axes` at the height `middle`, in a pale strip of ± `half_width`."""
    axes.axhline(middle, color=GREY, linewidth=0.7, zorder=1)
    if half_width:
        axes.axhspan(middle - half_width, middle + half_width, color=PALE_GREY, linewidth=0, zorder=0)


def draw_histogram(axes: Axes, heights: NDArray, edges: NDArray, fill: str) -> Artist:
    """Draw a histogram in the colour `fill` as one shape, and return it. `edges` has one more entry than `heights`."""
    return axes.fill_between(np.repeat(edges, 2)[1:-1], np.repeat(heights, 2), color=fill, linewidth=0)


def colour_bar(beside: Axes, image: ScalarMappable) -> Colorbar:
    """Draw the colour scale of `image` to the right of the axes `beside`, and return it."""
    bar = beside.figure.colorbar(image, cax=beside.inset_axes((1.025, 0, 0.035, 1)), ticks=_few_ticks(4))
    bar.ax.xaxis.set_visible(False)
    bar.ax.yaxis.set_offset_position("left")
    bar.ax.yaxis.OFFSETTEXTPAD = 9
    return bar


def _add_room_above(figure: Figure, room_in: float) -> None:
    """Make `figure` taller by `room_in` inches at its top, and keep the size of its panels."""
    before_in = figure.get_figheight()
    figure.set_figheight(before_in + room_in)
    shrink = before_in / (before_in + room_in)
    figure.subplots_adjust(bottom=figure.subplotpars.bottom * shrink, top=figure.subplotpars.top * shrink)


def legend(figure: Figure, entries: Mapping[str, Any]) -> None:
    """Make `figure` taller by a legend above its panels.

    `entries` has the artists by their texts, and None for what was not drawn. The triangles of points that are off
    scale get an entry if there are any.
    """
    shown = {text: artist for text, artist in entries.items() if artist is not None}
    if _has_points_off_scale(figure):
        shown["Off scale"] = Line2D([], [], color=GREY, marker="^", linestyle="none")
    if not shown:
        return

    texts = [shortened(text, WIDTH_IN / 2 - 0.7) for text in shown]
    columns = _legend_columns(texts)
    rows = math.ceil(len(texts) / columns)
    _add_room_above(figure, 0.08 + 0.2 * rows)
    figure.legend(shown.values(), texts, loc="upper center", ncols=columns, borderaxespad=0.2)


def _legend_columns(texts: Sequence[str]) -> int:
    """The most columns in which a legend of these `texts` fits across a figure."""
    widths_in = np.array([len(text) * _LETTER_IN + _HANDLE_IN for text in texts])
    for columns in range(len(texts), 1, -1):
        column_widths_in = [column.max() for column in np.array_split(widths_in, columns)]
        if sum(column_widths_in) <= WIDTH_IN:
            return columns
    return 1


def _has_points_off_scale(figure: Figure) -> bool:
    """True if a triangle in any panel of `figure` stands for a point beyond its limits."""
    for axes in figure.axes:
        markers = [line for line in axes.lines if line.get_gid() == OFF_SCALE]
        if markers:
            axes.autoscale_view()  # the markers follow the limits, which matplotlib would only settle as it draws
        if any(np.size(line.get_xdata()) for line in markers):
            return True
    return False


def heading(figure: Figure, text: str) -> None:
    """Make `figure` taller by a grey line of `text` above its panels."""
    _add_room_above(figure, 0.25)
    figure.text(0.5, 1 - 0.14 / figure.get_figheight(), text, color=GREY, ha="center", va="center")


def note(text: str) -> Figure:
    """A figure of one line of `text`, which stands in for one that the run turns out to have no material for."""
    figure = Figure(figsize=(WIDTH_IN, 0.6), dpi=DPI)
    figure.text(0.5, 0.5, text, color=GREY, ha="center", va="center")
    return figure
