"""Figures of measured bandpowers."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from numpy.typing import NDArray

from cmbmaster.report import style
from cmbmaster.report.panel import Panel, Pen
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.components import dl_factor
from cmbmaster.spectra.nulls import NullBands, NullTest, ranked_among

ORDER = ("TT", "EE", "BB", "TE", "TB", "EB", "ET", "BT", "BE")
_THROUGH = "Theory through the windows"


def error_bars(bands: Bandpowers) -> NDArray:
    """The errors of `bands` in µK², (band,): from the covariance, or the paper's formula when there is none."""
    return bands.error if bands.has_covariance else bands.error_analytic


def by_pair(result: Bandpowers) -> dict[tuple[str, str], Bandpowers]:
    """The constrained bands of each pair of maps that has some in `result`, by the maps' names."""
    pairs = dict.fromkeys(zip(map(str, result.map_a), map(str, result.map_b), strict=True))
    return {pair: part for pair in pairs if len(part := result.select(pairs=[pair]))}


def spectra_in(results: Sequence[Bandpowers]) -> list[str]:
    """The spectra that have a constrained band in any of `results`, in the order of their panels."""
    return [name for name in ORDER if any(name in each.spectrum[each.constrained] for each in results)]


def theory_curve(panel: Panel, cl: Mapping[str, NDArray], spectrum: str, lmax: int, label: str) -> None:
    """Set `panel` up for `spectrum` as far as `lmax`, and draw it from `cl`: C_ell in µK² from ell = 0, by name."""
    values = cl.get(spectrum, cl.get(spectrum[::-1]))
    if values is not None:
        ell = np.arange(2, min(lmax + 1, len(values)))
        panel.line(ell, dl_factor(ell) * values[2 : ell[-1] + 1], Pen("k", 1), label)
    panel.describe(spectrum, style.ELL, style.DL)
    panel.x.limits = 0, lmax


def shifted(bands: Bandpowers, index: int, count: int) -> NDArray:
    """The multipoles of `bands`, (band,), moved aside so that series `index` of `count` can be told apart."""
    step = min(0.12, 0.7 / count)
    return bands.ell_eff + (index - (count - 1) / 2) * step * (bands.ell_max - bands.ell_min + 1)


def spectrum_figure(series: Mapping[str, Bandpowers], theory: Mapping[str, NDArray]) -> Figure:
    """Measured bandpowers against the theory. With one spectrum, the residuals are drawn below it.

    `series` has the bands of one pair of maps for each label. `theory` is C_ell in µK² from ell = 0, by spectrum.
    """
    names = spectra_in(list(series.values()))
    figure, panels = style.panels(len(names), 3, 3.2 if len(names) <= 3 else 2.0)
    residuals = _split_off(figure, panels[0]) if len(names) == 1 else None
    lmax = max(int(each.ell_max.max()) for each in series.values() if len(each)) + 1
    for panel, name in zip(panels, names, strict=True):
        theory_curve(panel, theory, name, lmax, "Theory")
        for index, (label, result) in enumerate(series.items()):
            if not len(bands := result.select(spectra=[name])):
                continue
            if _THROUGH not in panel.entries:
                panel.levels(bands.ell_min - 0.5, bands.ell_max + 0.5, bands.theory, Pen(style.LIGHT_GREY), _THROUGH)
            ell, error = shifted(bands, index, len(series)), error_bars(bands)
            pen = _points_pen(index, 5 if residuals else 3.5)
            panel.points(ell, bands.Dl, pen, label, error=error)
            if residuals:
                residuals.points(ell, pulls(bands.Dl - bands.theory, error), pen)
        _fit_unlike(panel, [result.select(spectra=[name]) for result in series.values()])
    if residuals:
        residuals.describe("", style.ELL, "Residual [σ]")
        residuals.x.limits = 0, lmax
        _sigma_band(residuals)
    style.legend(figure)
    return figure


def rows_figure(pairs: Mapping[tuple[str, str], Bandpowers], theory: Mapping[str, NDArray]) -> Figure:
    """For more pairs than there are colours: a row for each of the first maps, with its products with all of them."""
    maps = list(dict.fromkeys(name for pair in pairs for name in pair))[: len(style.COLOURS)]
    names = [name for name in spectra_in(list(pairs.values())) if name in ORDER[:4]]
    figure, panels = style.panels(len(maps) * len(names), len(names) if len(names) > 1 else 3, 1.5)
    lmax = max(int(each.ell_max.max()) for each in pairs.values()) + 1
    for panel, (a, name) in zip(panels, product(maps, names), strict=True):
        theory_curve(panel, theory, name, lmax, "Theory")
        panel.describe(f"{name}: {a} ×", style.ELL, style.DL)
        row = []
        for index, b in enumerate(maps):
            pair, spectrum = ((a, b), name) if (a, b) in pairs else ((b, a), name[::-1])
            if pair in pairs and len(bands := pairs[pair].select(spectra=[spectrum])):
                row.append(bands)
                pen, error = _points_pen(index, 3), error_bars(bands)
                panel.points(shifted(bands, index, len(maps)), bands.Dl, pen, f"× {b}", error=error)
        _fit_unlike(panel, row)
    style.legend(figure, 6)
    return figure


def _fit_unlike(panel: Panel, series: Sequence[Bandpowers]) -> None:
    """A dusty map would flatten the others, so the axis becomes logarithmic if that hides no band."""
    values = [each.Dl for each in series if len(each)]
    if not values or (least := min(map(np.min, values))) <= 0:
        return
    if max(map(np.max, values)) > 5 * min(map(np.max, values)):
        panel.y.log, panel.y.limits = True, (least / 2, None)


def pulls(offset: NDArray, error: NDArray) -> NDArray:
    """`offset` over `error`, which has the same shape and units. It is NaN where there is no error."""
    return offset / np.where(error > 0, error, np.nan)


def _points_pen(index: int, size_pt: float) -> Pen:
    """The marker changes when the colours run out."""
    return Pen(style.colour(index), marker="osD^v"[index // len(style.COLOURS) % 5], marker_pt=size_pt)


def _sigma_band(panel: Panel) -> None:
    limit = max(3.5, *np.abs(panel.y.span()))
    panel.y.limits = -limit, limit
    style.reference_band(panel, 0, 1)


def _split_off(figure: Figure, panel: Panel) -> Panel:
    """Give the lowest quarter of a panel to a new one."""
    x, y, width, height = panel.box.bounds
    panel.box, panel.x.numbered = Bbox.from_bounds(x, y + 0.28 * height, width, 0.72 * height), False
    return style.add_panel(figure, Bbox.from_bounds(x, y, width, 0.23 * height))


def split_null_figure(nulls: Sequence[NullBands], tests: Sequence[NullTest]) -> Figure:
    """The null spectra between splits over their errors, and the `tests`' PTE."""
    names = [name for name in ORDER if name in nulls[0].spectrum]
    figure, panels = style.panels(len(names), 3, 2.0)
    for panel, name in zip(panels, names, strict=True):
        for index, each in enumerate(nulls):
            kept = (each.spectrum == name) & np.isfinite(each.Dl)
            place = 0.5 + (index - (len(nulls) - 1) / 2) * min(0.12, 0.7 / len(nulls))
            ell, label = each.ell_min + place * (each.ell_max - each.ell_min), f"{each.map_a} − {each.map_b}"
            panel.points(ell[kept], pulls(each.Dl, each.error)[kept], _points_pen(index, 3.5), label)
        _describe_nulls(panel, name, tests)
    style.legend(figure, 4)
    return figure


def _describe_nulls(panel: Panel, name: str, tests: Sequence[NullTest]) -> None:
    ptes = [test.pte for test in tests if test.spectrum == name]
    title = f"{name}: {'lowest ' if len(ptes) > 1 else ''}PTE {min(ptes):.2g}" if ptes else name
    panel.describe(title, style.ELL, "Null spectrum [σ]")
    _sigma_band(panel)


def null_figure(differences: Bandpowers | None, tests: Sequence[NullTest]) -> Figure:
    """What is left in the `differences` of maps, against its expectation and errors, and the `tests`' PTE."""
    parts = by_pair(differences) if differences is not None else {}
    if not parts:
        return style.note("No difference of maps can be tested.")
    names = spectra_in(list(parts.values()))
    figure, panels = style.panels(len(names), 3, 2.0)
    for panel, name in zip(panels, names, strict=True):
        for index, ((a, b), part) in enumerate(parts.items()):
            bands = part.select(spectra=[name])
            expected = bands.realisations.mean(axis=0) if ranked_among(bands) else bands.fiducial
            values = pulls(bands.Dl - expected, error_bars(bands))
            panel.points(shifted(bands, index, len(parts)), values, _points_pen(index, 5), f"({a} − {b}) / 2")
        _describe_nulls(panel, name, tests)
    style.legend(figure)
    return figure
