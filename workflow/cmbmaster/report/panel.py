"""A plot and a legend, as light matplotlib artists.

Matplotlib's own Axes takes 0.15 s to make and draw, nearly all of it on ticks and text, and a report has dozens.
These hand paths straight to the renderer. Positions are in points from the figure's lower left corner.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import to_rgba
from matplotlib.markers import MarkerStyle
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2D, Bbox
from numpy.typing import ArrayLike, NDArray

from cmbmaster.report.lettering import SIZE_PT, Label, fitted, width_pt

DASHED, DOTTED = (3.7, 1.6), (1.0, 1.65)
_TICK_PT, _PAD_PT, _UNIT_ROOM_PT = 3.5, 3.0, 54.0
_LONGEST_NUMBER = 6  # characters, beyond which a power of ten moves to the axis's label
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Pen:
    """How a series is drawn. `dashes` are in widths, and `marker` is one of matplotlib's."""

    colour: str = "k"
    width_pt: float = 1.3
    dashes: tuple[float, float] | None = None
    marker: str | None = None
    marker_pt: float = 5.0
    opacity: float = 1.0


_FRAME = Pen("#4b5563", 0.8)


@dataclass(frozen=True, eq=False)
class _Mark:
    kind: str  # line, points, bars or area
    x: NDArray
    y: NDArray
    pen: Pen


def _mark(kind: str, x: ArrayLike, y: ArrayLike, pen: Pen) -> _Mark:
    x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
    return _Mark(kind, x, y, pen)


def _segments(kind: str, x0: ArrayLike, x1: ArrayLike, y0: ArrayLike, y1: ArrayLike, pen: Pen) -> _Mark:
    """Separate straight lines, as one line with gaps."""
    ends = np.column_stack(np.broadcast_arrays(x0, x1, np.nan, y0, y1, np.nan))
    return _mark(kind, ends[:, :3].ravel(), ends[:, 3:].ravel(), pen)


@cache
def _marker_path(marker: str) -> Path:
    style = MarkerStyle(marker)
    return style.get_path().transformed(style.get_transform())


def _paint(renderer: Any, marks: Sequence[_Mark], labels: Sequence[Label] = (), clip: Bbox | None = None) -> None:
    scale = renderer.points_to_pixels(1.0)
    to_pixels = Affine2D().scale(scale)
    for mark in marks:
        pen, path, context = mark.pen, Path(np.column_stack([mark.x, mark.y])), renderer.new_gc()
        colour = to_rgba(pen.colour, pen.opacity)
        context.set_foreground(colour)
        context.set_linewidth(pen.width_pt if mark.kind in ("line", "bars") else 0)
        if clip is not None:
            context.set_clip_rectangle(clip.transformed(to_pixels))
        if pen.dashes:
            context.set_dashes(0, [length * pen.width_pt for length in pen.dashes])
        if mark.kind in ("points", "bars"):
            context.set_snap(False)  # or a marker would be off its bar's centre
        if mark.kind == "points":
            size = Affine2D().scale(scale * pen.marker_pt)
            renderer.draw_markers(context, _marker_path(pen.marker), size, path, to_pixels, colour)
        else:
            renderer.draw_path(context, path, to_pixels, colour if mark.kind == "area" else None)
        context.restore()
    _write(renderer, labels, "k")


def _write(renderer: Any, labels: Sequence[Label], colour: str) -> None:
    context, to_pixels = renderer.new_gc(), Affine2D().scale(renderer.points_to_pixels(1.0))
    context.set_linewidth(0)
    context.set_snap(False)
    for label in labels:
        renderer.draw_path(context, label.path(), to_pixels, to_rgba(colour))
    context.restore()


def _power(exponent: int) -> str:
    return "10" + str(exponent).translate(_SUPERSCRIPTS)


@dataclass
class Axis:
    """One direction of a panel. A limit that is None follows the data, and `ticks` has texts by their positions."""

    label: str = ""
    limits: tuple[float | None, float | None] = (None, None)
    log: bool = False
    ticks: Mapping[float, str] | None = None
    numbered: bool = True
    data: list[NDArray] = field(default_factory=list)

    def _scaled(self, values: ArrayLike) -> NDArray:
        return np.log10(np.maximum(values, 1e-300)) if self.log else np.asarray(values, float)

    def span(self) -> tuple[float, float]:
        """The values at its two ends."""
        values = np.concatenate([np.zeros(0), *self.data])
        values = self._scaled(values[np.isfinite(values) & ((values > 0) | (not self.log))])
        start, stop = (None if each is None else float(self._scaled(each)) for each in self.limits)
        if start is None or stop is None or start == stop:
            values = np.append(values, [each for each in (start, stop) if each is not None])
            low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
            margin = max(0.05 * (high - low), 0.005 * max(abs(low), abs(high))) or 0.055
            start, stop = (None, None) if start == stop else (start, stop)
            start, stop = low - margin if start is None else start, high + margin if stop is None else stop
        return (10**start, 10**stop) if self.log else (start, stop)

    def fraction(self, values: ArrayLike, span: tuple[float, float]) -> NDArray:
        """How far along `values` are, from 0 to 1 within `span`."""
        start, stop = self._scaled(span)
        return (self._scaled(values) - start) / (stop - start)

    def graduation(self, span: tuple[float, float], most: float) -> tuple[Mapping[float, str], list[float], str]:
        """The texts of about `most` ticks within `span` by their positions, the minor ticks, and the label."""
        (low, high), intervals = sorted(span), int(np.clip(most, 2, 9))
        if self.ticks is not None:
            return self.ticks, [], self.label
        if self.log:
            return *_log_ticks(low, high, intervals), self.label
        unit = 10.0 ** math.floor(math.log10(max(abs(low), abs(high))))
        values = np.asarray(MaxNLocator(intervals, steps=[1, 2, 5, 10]).tick_values(low / unit, high / unit)) * unit
        step = values[1] - values[0]
        values = values[(values > low - 1e-6 * step) & (values < high + 1e-6 * step)]
        texts, label = _numbers(values, step), self.label
        if max(map(len, texts), default=0) > _LONGEST_NUMBER and unit != 1:
            texts, power = _numbers(values / unit, step / unit), _power(round(math.log10(unit)))
            label = label.replace("[", f"[{power} ") if "[" in label else f"{label} [{power}]".strip()
        return dict(zip(values, texts, strict=True)), [], label


def _numbers(values: NDArray, step: float) -> list[str]:
    decimals = max(0, -math.floor(math.log10(step) + 1e-6))
    return [f"{value:z.{decimals}f}".replace("-", "−") for value in values]


def _log_ticks(low: float, high: float, intervals: int) -> tuple[dict[float, str], list[float]]:
    """Over a few decades 1, 2 and 5 are numbered, and over many only some powers of ten."""
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    count = math.log10(high / low)
    every = {digit * 10.0**power: (digit, power) for power in decades for digit in range(1, 10)}
    every = {value: each for value, each in every.items() if low * (1 - 1e-9) <= value <= high * (1 + 1e-9)}
    if count < 2.5:
        plain = all(len(f"{value:g}") <= _LONGEST_NUMBER and "e" not in f"{value:g}" for value in every)
        major = {
            value: f"{value:g}" if plain else f"{digit}·{_power(power)}"
            for value, (digit, power) in every.items()
            if digit in (1, 2, 5) or count < 0.7
        }
    else:
        stride = math.ceil(count / intervals)
        major = {value: _power(power) for value, (digit, power) in every.items() if digit == 1 and power % stride == 0}
    return major, [value for value in every if value not in major and count < 6]


class Panel(Artist):
    """One plot, whose `box` is in points. Series are drawn in order, but those `behind` first.

    `x` and `y` of a series are in the units of the axes, and broadcast to one dimension. NaN leaves a gap. A series
    with a `label` has an entry in `entries`, for a `Key`.
    """

    def __init__(self, box: Bbox) -> None:
        super().__init__()
        self.box, self.x, self.y, self.title = box, Axis(), Axis(), ""
        self.entries: dict[str, tuple[str, Pen]] = {}
        self.framed = True
        self.is_colour_bar = False  # numbered on the right, and labelled above
        self._marks: list[_Mark] = []
        self._image: tuple[NDArray, NDArray | None, NDArray | None] | None = None

    def describe(self, title: str, x_label: str, y_label: str) -> None:
        """Set the texts above, below and to the left. A `title` that is too long is shrunk, and then shortened."""
        self.title, self.x.label, self.y.label = title, x_label, y_label

    def _add(self, mark: _Mark, label: str, behind: bool) -> None:
        self._marks.insert(0 if behind else len(self._marks), mark)
        self.x.data.append(mark.x)
        self.y.data.append(mark.y)
        if label:
            self.entries.setdefault(label, (mark.kind, mark.pen))

    def line(self, x: ArrayLike, y: ArrayLike, pen: Pen, label: str = "", *, behind: bool = False) -> None:
        """A curve, with the pen's marker if it has one."""
        self._add(_mark("line", x, y, pen), label, behind)
        if pen.marker:
            self.points(x, y, pen)

    def points(self, x: ArrayLike, y: ArrayLike, pen: Pen, label: str = "", *, error: NDArray | None = None) -> None:
        """The pen's marker, if it has one, with bars of ± `error`."""
        if error is not None:
            self._add(_segments("bars", x, x, y - error, y + error, pen), label, False)
        if pen.marker:
            self._add(_mark("points", x, y, pen), label, False)

    def levels(self, start: NDArray, stop: NDArray, y: NDArray, pen: Pen, label: str = "") -> None:
        """Horizontal lines from each `start` to its `stop`, behind the rest."""
        self._add(_segments("line", start, stop, y, y, pen), label, True)

    def area(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, pen: Pen, label: str = "") -> None:
        """Fill between `low` and `high`, behind the rest."""
        columns = np.array(np.broadcast_arrays(x, low, high), float)
        along, below, above = columns[:, np.isfinite(columns).all(axis=0)]
        self._add(_mark("area", np.append(along, along[::-1]), np.append(below, above[::-1]), pen), label, True)

    def band(self, low: float, high: float, pen: Pen) -> None:
        """A strip across the whole width, behind the rest. It is a line if `low` is `high`."""
        x = [-np.inf, np.inf, np.inf, -np.inf]
        mark = _mark("line", x[:2], low, pen) if low == high else _mark("area", x, [low, low, high, high], pen)
        self._add(mark, "", True)

    def picture(self, colours: NDArray, x_edges: NDArray | None = None, y_edges: NDArray | None = None) -> None:
        """Fill the panel with `colours`: uint8 (row, column, RGBA), from the bottom up.

        With edges, each entry is a sharp cell between them, and they set the limits. Without, the picture is smooth.
        """
        self._image = colours, x_edges, y_edges
        if x_edges is not None and y_edges is not None:
            self.x.limits, self.y.limits = (x_edges[0], x_edges[-1]), (y_edges[0], y_edges[-1])

    def _furniture(self, x_span: tuple[float, float], y_span: tuple[float, float]) -> tuple[list[_Mark], list[Label]]:
        """The frame with its ticks, and all text."""
        box, labels = self.box, []
        if self.title:
            title, size = fitted(self.title, 10, box.width)
            labels.append(Label(title, box.x0, box.y1 + 9.5, 0, size))
        if not self.framed:
            return [], labels
        corners = box.corners()[[0, 1, 3, 2, 0]]
        marks = [_mark("line", corners[:, 0], corners[:, 1], _FRAME)]

        ticks, minor, name = self.x.graduation(x_span, box.width / (3.5 * SIZE_PT))
        at = box.x0 + box.width * self.x.fraction([*ticks, *minor], x_span)
        lengths = np.repeat([_TICK_PT, 2], [len(ticks), len(minor)])
        marks.append(_segments("line", at, at, box.y0, box.y0 - lengths, _FRAME))
        if self.x.numbered:
            labels += [Label(text, x, box.y0 - 11) for x, text in zip(at, ticks.values(), strict=False)]
            labels += [Label(name, box.x0 + box.width / 2, box.y0 - 25)] if name else []

        ticks, minor, name = self.y.graduation(y_span, box.height / (2 * SIZE_PT))
        at = box.y0 + box.height * self.y.fraction([*ticks, *minor], y_span)
        lengths = np.repeat([_TICK_PT, 2], [len(ticks), len(minor)])
        edge, out = (box.x1, 1) if self.is_colour_bar else (box.x0, -1)
        marks.append(_segments("line", edge, edge + out * lengths, at, at, _FRAME))
        if self.y.numbered:
            x = edge + out * (_TICK_PT + _PAD_PT)
            labels += [Label(text, x, y, (1 - out) / 2) for y, text in zip(at, ticks.values(), strict=False)]
            if name and self.is_colour_bar:
                name, size = fitted(name, SIZE_PT, _UNIT_ROOM_PT)
                labels.append(Label(name, box.x0, box.y1 + 11, 0, size))
            elif name:
                x -= max(map(width_pt, ticks.values()), default=0) + 10
                labels.append(Label(name, x, box.y0 + box.height / 2, upward=True))
        return marks, labels

    def labels(self) -> list[Label]:
        """All of its text."""
        return self._furniture(self.x.span(), self.y.span())[1]

    def draw(self, renderer: Any) -> None:
        box, x_span, y_span = self.box, self.x.span(), self.y.span()
        if self._image is not None:
            x0, y0, x1, y1 = (round(each) for each in renderer.points_to_pixels(np.array(box.extents)))
            renderer.draw_image(renderer.new_gc(), x0, y0, _resampled(*self._image, y1 - y0, x1 - x0))
        placed = [
            replace(
                mark,
                x=box.x0 + box.width * np.clip(self.x.fraction(mark.x, x_span), -1e3, 1e3),
                y=box.y0 + box.height * self.y.fraction(mark.y, y_span),
            )
            for mark in self._marks
        ]
        _paint(renderer, placed, clip=box if self.framed else None)
        _paint(renderer, *self._furniture(x_span, y_span))


def _resampled(colours: NDArray, x_edges: NDArray | None, y_edges: NDArray | None, rows: int, columns: int) -> NDArray:
    for axis, edges, count in ((0, y_edges, rows), (1, x_edges, columns)):
        centres, size = (np.arange(count) + 0.5) / count, colours.shape[axis]
        if edges is not None:
            colours = colours.take(np.searchsorted(edges, edges[0] + centres * (edges[-1] - edges[0])) - 1, axis)
            continue
        index, part = np.divmod(np.clip(centres * size - 0.5, 0, size - 1), 1)
        first, second = (colours.take(index.astype(int) + step, axis, mode="clip") for step in (0, 1))
        weight = (256 * part).astype(np.uint16).reshape(-1, *[1] * (2 - axis))
        colours = ((first * (256 - weight) + second * weight) >> 8).astype(np.uint8)
    return colours


class Caption(Artist):
    """A `label` that belongs to no panel."""

    def __init__(self, label: Label, colour: str) -> None:
        super().__init__()
        self._label, self._colour = label, colour

    def labels(self) -> list[Label]:
        """All of its text."""
        return [self._label]

    def draw(self, renderer: Any) -> None:
        _write(renderer, [self._label], self._colour)


class Key(Artist):
    """A legend of panels' `entries`, in as few rows as fit in `room_pt` with at most `columns` columns.

    Its top is centred on `anchor_pt`, which may be set once its `width_pt` and `height_pt` are known.
    """

    def __init__(
        self, entries: Mapping[str, tuple[str, Pen]], room_pt: float, columns: int, size_pt: float = 9
    ) -> None:
        super().__init__()
        self.anchor_pt = (0.0, 0.0)
        self._sample, self._gap, self._pitch_pt = min(2 * size_pt, room_pt / 4), 0.7 * size_pt, 1.5 * size_pt
        beside, between = self._sample + self._gap, 2 * size_pt
        self._entries = [(*fitted(text, size_pt, room_pt - beside), *entry) for text, entry in entries.items()]
        widths = [beside + width_pt(text, size) + between for text, size, *_ in self._entries]
        for rows in range(-(-len(widths) // columns), len(widths) + 1):
            starts = np.cumsum([0, *(max(widths[at : at + rows]) for at in range(0, len(widths), rows))])
            if starts[-1] - between <= room_pt:
                break
        self._starts, self._rows = starts, rows
        self.width_pt, self.height_pt = float(starts[-1] - between), rows * self._pitch_pt

    def _corner(self, index: int) -> tuple[float, float]:
        column, row = divmod(index, self._rows)
        return self.anchor_pt[0] - self.width_pt / 2 + self._starts[column], self.anchor_pt[1] - (
            row + 0.5
        ) * self._pitch_pt

    def labels(self) -> list[Label]:
        """All of its text."""
        corners = map(self._corner, range(len(self._entries)))
        return [
            Label(text, x + self._sample + self._gap, y, 0, size)
            for (x, y), (text, size, *_) in zip(corners, self._entries, strict=True)
        ]

    def draw(self, renderer: Any) -> None:
        marks = []
        for index, (_, size, kind, pen) in enumerate(self._entries):
            left, y = self._corner(index)
            middle, right, half = left + self._sample / 2, left + self._sample, 0.4 * size
            if kind == "line":
                marks.append(_mark(kind, [left, right], y, pen))
            elif kind == "bars":
                marks.append(_mark(kind, middle, [y - 1.25 * half, y + 1.25 * half], pen))
            elif kind == "area":
                marks.append(_mark(kind, [left, right, right, left], [y - half, y - half, y + half, y + half], pen))
            if pen.marker:
                marks.append(_mark("points", [middle], y, pen))
        _paint(renderer, marks, self.labels())
