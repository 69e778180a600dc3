"""Text as outlines. It is never read as mathematics, and a string is laid out once however often it is drawn."""

import warnings
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.path import Path
from matplotlib.textpath import text_to_path
from numpy.typing import NDArray

SUBSCRIPT_ELL = "ₗ"  # Unicode has only a subscript l, which is drawn as ℓ
SIZE_PT = 9.5
_SMALLEST_PT = 7.5
_CAPITAL, _ASCENT, _DESCENT = 0.73, 0.78, 0.22  # of the font's size
_UNITS_PER_SIZE = 100
_GLYPHS: dict[str, Any] = {}


@cache
def _font_file() -> str:
    return findfont(FontProperties(family="DejaVu Sans", style="normal", weight="normal", stretch="normal"))


@lru_cache(4096)
def _outline(text: str) -> tuple[NDArray, NDArray, float]:
    """Vertices (count, 2), their path codes, and the width, for a font of size 1."""
    parts: list[tuple[NDArray, Any]] = []
    head, subscript, tail = text.partition(SUBSCRIPT_ELL)
    if subscript:
        x = 0.0
        for piece, scale, drop in ((head, 1, 0), ("ℓ", 0.7, 0.15), (tail, 1, 0)):
            vertices, codes, width = _outline(piece)
            parts.append((vertices * scale + [x, -drop], codes))
            x += scale * width
    else:
        font = get_font(_font_file())
        font.set_size(_UNITS_PER_SIZE, 72)
        printable = "".join(letter if letter.isprintable() else " " for letter in text)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of letters that the font lacks
            placed = text_to_path.get_glyphs_with_font(font, printable, _GLYPHS)[0]
        glyphs = [(*_GLYPHS[name], x, y) for name, x, y, _ in placed]
        parts = [((vertices + np.array([x, y])) / _UNITS_PER_SIZE, codes) for vertices, codes, x, y in glyphs]
    vertices = np.concatenate([np.zeros((0, 2)), *(vertices for vertices, _ in parts)])
    codes = np.concatenate([np.zeros(0, np.uint8), *(codes for _, codes in parts)])
    return vertices, codes, float(vertices[codes != Path.CLOSEPOLY, 0].max(initial=0)) + 0.05


def width_pt(text: str, size_pt: float = SIZE_PT) -> float:
    """The width of `text` in a font of `size_pt`."""
    return _outline(text)[2] * size_pt


def fitted(text: str, size_pt: float, room_pt: float) -> tuple[str, float]:
    """`text` and its size, made smaller and then shortened in the middle until it is no wider than `room_pt`."""
    size_pt = max(min(size_pt, room_pt / width_pt(text, 1)), _SMALLEST_PT)
    shown, kept = text, len(text)
    while kept and (excess := width_pt(shown, size_pt) / room_pt) > 1 + 1e-9:
        kept = min(kept - 1, int(kept / excess))
        shown = f"{text[: kept - kept // 2]}…{text[len(text) - kept // 2 :]}"
    return shown, size_pt


@dataclass(frozen=True)
class Label:
    """A line of text. The middle of its capitals' height, at the fraction `along` of its width, is at (x, y)."""

    text: str
    x_pt: float
    y_pt: float
    along: float = 0.5
    size_pt: float = SIZE_PT
    upward: bool = False

    def _place(self, points: NDArray) -> NDArray:
        points = (points - [self.along * width_pt(self.text, 1), _CAPITAL / 2]) * self.size_pt
        return (points[:, ::-1] * [-1, 1] if self.upward else points) + np.array([self.x_pt, self.y_pt])

    def path(self) -> Path:
        """The outline, in points from the figure's lower left corner."""
        vertices, codes, _ = _outline(self.text)
        return Path(self._place(vertices), codes)

    def box_pt(self) -> NDArray:
        """The lower left and upper right corners of the room that it takes: (2, 2)."""
        return np.sort(self._place(np.array([[0, -_DESCENT], [width_pt(self.text, 1), _ASCENT]])), axis=0)
