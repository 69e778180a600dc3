"""What all figures share: their colours, their fixed layout, and the way to a PNG."""

import struct
import zlib
from collections.abc import Callable, Mapping

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from numpy.typing import NDArray

from cmbmaster.report.lettering import SUBSCRIPT_ELL, Label
from cmbmaster.report.panel import Axis, Caption, Key, Panel, Pen

WIDTH_IN, DPI = 11.0, 130
LEFT_IN = 0.85
COLOURS = ("#0b62a4", "#d55e00", "#00875f", "#b0479a", "#c99700", "#3fa7d6", "#6b4c9a", "#7a5230", "#e0607e", "#6a7f1f")
GREY, LIGHT_GREY, PALE_GREY, PALE_BLUE = "#6b7280", "#9ca3af", "#e5e7eb", "#cbd5e1"
ELL = "Multipole ℓ"
D_ELL, F_ELL = f"D{SUBSCRIPT_ELL}", f"F{SUBSCRIPT_ELL}"
DL = f"{D_ELL} [µK²]"


def render(draw: Callable[[], Figure]) -> bytes:
    """The figure that `draw` returns, as a PNG, whatever the user's matplotlibrc says."""
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        figure = draw()
        renderer = RendererAgg(round(figure.bbox.width), round(figure.bbox.height), figure.dpi)
        figure.draw(renderer)
    return _png(np.asarray(renderer.buffer_rgba()))


def _png(pixels: NDArray) -> bytes:
    """Of opaque (row, column, RGBA). Matplotlib tries five filters on each row: 4 times slower, and no smaller."""
    height, width, _ = pixels.shape
    rows = np.zeros((height, 1 + 3 * width), np.uint8)  # each starts with its filter: none
    for channel in range(3):
        rows[:, 1 + channel :: 3] = pixels[..., channel]
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0),
        b"pHYs" + struct.pack(">IIB", *[round(DPI / 0.0254)] * 2, 1),
        b"IDAT" + zlib.compress(rows.data, 3),
        b"IEND",
    )
    framed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def colour(index: int) -> str:
    """The colour of the series number `index`."""
    return COLOURS[index % len(COLOURS)]


def _figure(height_in: float) -> Figure:
    return Figure(figsize=(WIDTH_IN, round(height_in * DPI) / DPI), dpi=DPI)


def _grow(figure: Figure, height_pt: float) -> float:
    """Add room at the top, and give the height of the new top in points."""
    figure.set_figheight(round((figure.get_figheight() + height_pt / 72) * DPI) / DPI)
    return 72 * figure.get_figheight()


def add_panel(figure: Figure, box_pt: Bbox) -> Panel:
    """A new panel in `figure`, at `box_pt` from its lower left corner."""
    figure.add_artist(panel := Panel(box_pt))
    return panel


def panels(
    count: int, columns: int, height_in: float, *, right_in: float = 0.25, gap_in: float = 0.85, below_in: float = 0.55
) -> tuple[Figure, list[Panel]]:
    """A figure of `count` panels in up to `columns` columns, each `height_in` high.

    There is `right_in` to their right, `gap_in` between columns, and `below_in` under each for its axis.
    """
    columns = min(columns, count)
    rows, pitch = -(-count // columns), height_in + below_in + 0.3
    width = (WIDTH_IN - LEFT_IN - right_in - (columns - 1) * gap_in) / columns
    figure, made = _figure(rows * pitch), []
    for index in range(count):
        row, column = divmod(index, columns)
        x, y = LEFT_IN + column * (width + gap_in), below_in + (rows - 1 - row) * pitch
        made.append(add_panel(figure, Bbox.from_bounds(72 * x, 72 * y, 72 * width, 72 * height_in)))
    return figure, made


def legend(figure: Figure, columns: int = 5) -> None:
    """Make `figure` taller by one legend above its panels, with each label once, in up to `columns` columns."""
    entries = {
        text: entry for each in figure.artists if isinstance(each, Panel) for text, entry in each.entries.items()
    }
    if entries:
        key = Key(entries, 72 * (WIDTH_IN - 0.2), columns)
        key.anchor_pt = 36 * WIDTH_IN, _grow(figure, key.height_pt + 5) - 3
        figure.add_artist(key)


def heading(figure: Figure, text: str) -> None:
    """Make `figure` taller by a grey line of `text` above its panels."""
    figure.add_artist(Caption(Label(text, 36 * WIDTH_IN, _grow(figure, 18) - 9), GREY))


def note(text: str) -> Figure:
    """A line of `text`. It stands in for a figure for which the run turns out to have no material."""
    figure = _figure(0.6)
    figure.add_artist(Caption(Label(text, 36 * WIDTH_IN, 36 * 0.6), GREY))
    return figure


def rgba(name: str) -> NDArray:
    """The colour `name` as four bytes."""
    return np.round(255 * np.array(matplotlib.colors.to_rgba(name))).astype(np.uint8)


def coloured(values: NDArray, limits: tuple[float, float], scheme: str, missing: str = PALE_GREY) -> NDArray:
    """`values` between `limits` in matplotlib's colour map `scheme`, with NaN as `missing`: uint8 (..., RGBA)."""
    table = np.vstack([matplotlib.colormaps[scheme](np.linspace(0, 1, 256), bytes=True), rgba(missing)])
    level = np.clip((values - limits[0]) * (256 / (limits[1] - limits[0])), 0, 255)
    return table.take(np.where(np.isnan(level), 256, level).astype(np.intp), axis=0)


def colour_bar(
    figure: Figure,
    beside: Panel,
    limits: tuple[float, float],
    scheme: str,
    unit: str = "",
    ticks: Mapping[float, str] | None = None,
) -> None:
    """The scale of `coloured`, to the right of the panel `beside`. `ticks` has texts by their values."""
    box = beside.box
    bar = add_panel(figure, Bbox.from_bounds(box.x1 + 0.025 * box.width, box.y0, 0.035 * box.width, box.height))
    bar.is_colour_bar, bar.x, bar.y = True, Axis(ticks={}), Axis(unit, limits, ticks=ticks)
    bar.picture(coloured(np.linspace(*limits, 256)[:, None], limits, scheme))


def reference_band(panel: Panel, middle: float, half_width: float = 0) -> None:
    """A thin line across `panel` at the height `middle`, in a pale strip of ± `half_width`."""
    panel.band(middle, middle, Pen(GREY, 0.7))
    if half_width:
        panel.band(middle - half_width, middle + half_width, Pen(PALE_GREY))
