"""Figures of measured bandpowers."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmbmaster.arrays import Array
from cmbmaster.report import style
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.fields import dl_factor
from cmbmaster.spectra.nulls import NullTest

ORDER = ("TT", "EE", "BB", "TE", "TB", "EB", "ET", "BT", "BE")


def error_bars(bands: Bandpowers) -> Array:
    """From the realisations, or analytic when there are none."""
    return bands.error if len(bands.realisations) > 1 else bands.error_analytic


def by_pair(result: Bandpowers) -> dict[tuple[str, str], Bandpowers]:
    """The constrained bands of each pair of maps that has some."""
    pairs = dict.fromkeys(zip(map(str, result.map_a), map(str, result.map_b), strict=True))
    return {pair: part for pair in pairs if len(part := result.select(pairs=[pair]))}


def spectra_in(results: Sequence[Bandpowers]) -> list[str]:
    return [name for name in ORDER if any(name in each.spectrum[each.constrained] for each in results)]


def spectrum_panels(count: int, entries: int) -> tuple[Figure, list[Axes]]:
    return style.panels(count, 3, 3.2 if count <= 3 else 2.0, legend_rows=style.legend_rows(entries))


def theory_curve(ax: Axes, cl: Mapping[str, Array], spectrum: str, lmax: int, label: str) -> None:
    values = cl.get(spectrum, cl.get(spectrum[::-1]))
    if values is not None:
        ell = np.arange(2, min(lmax + 1, len(values)))
        ax.plot(ell, dl_factor(ell) * values[2 : ell[-1] + 1], color="k", lw=1, label=label, zorder=1)
    ax.set(title=spectrum, xlabel=style.ELL, ylabel=style.DL, xlim=(0, lmax))


def shifted(bands: Bandpowers, index: int, count: int) -> Array:
    """The bins' centres, moved aside so that `count` series can be told apart."""
    step = min(0.12, 0.7 / count)
    return bands.ell_eff + (index - (count - 1) / 2) * step * (bands.ell_max - bands.ell_min + 1)


def spectrum_figure(series: Mapping[str, Bandpowers], theory: Mapping[str, Array]) -> Figure:
    """Each series is one pair of maps. With one spectrum, the residuals are drawn below it."""
    names = spectra_in(list(series.values()))
    figure, axes = spectrum_panels(len(names), len(series) + 2)
    residuals = _split_off(figure, axes[0]) if len(names) == 1 else None
    lmax = max(int(each.ell_max.max()) for each in series.values() if len(each)) + 1
    for ax, name in zip(axes, names, strict=True):
        theory_curve(ax, theory, name, lmax, "Theory")
        for index, (label, result) in enumerate(series.items()):
            if not len(bands := result.select(spectra=[name])):
                continue
            ell, error, colour = shifted(bands, index, len(series)), error_bars(bands), style.colour(index)
            marker = "osD^v"[index // len(style.COLOURS) % 5]
            ax.errorbar(
                ell, bands.Dl, error, fmt=marker, ms=4 if residuals else 2.5, c=colour, label=style.plain(label)
            )
            if len(ax.collections) == 1:  # the panel's first series
                edges = bands.ell_min - 0.5, bands.ell_max + 0.5
                ax.hlines(bands.theory, *edges, color="#9ca3af", zorder=0, label="Theory through the windows")
            if residuals:
                residuals.plot(ell, pulls(bands.Dl - bands.theory, error), marker, color=colour)
    if residuals:
        axes[0].set_xlabel("")
        residuals.set(xlabel=style.ELL, ylabel="Residual [σ]")
        sigma_band(residuals)
    style.legend(figure)
    return figure


def pulls(offset: Array, error: Array) -> Array:
    return offset / np.where(error > 0, error, np.nan)


def sigma_band(ax: Axes) -> None:
    limit = max(3.5, *np.abs(ax.get_ylim()))
    ax.axhspan(-1, 1, color="#e5e7eb", zorder=0, lw=0)
    ax.axhline(0, color=style.GREY, lw=0.7, zorder=1)
    ax.set_ylim(-limit, limit)


def _split_off(figure: Figure, ax: Axes) -> Axes:
    """Give the lowest quarter of a panel to a new one."""
    x, y, width, height = ax.get_position().bounds
    ax.set_position((x, y + 0.27 * height, width, 0.73 * height))
    ax.tick_params(labelbottom=False)
    return figure.add_axes((x, y, width, 0.23 * height), sharex=ax)


def null_figure(differences: Bandpowers | None, tests: Sequence[NullTest]) -> Figure:
    """What is left in each difference of maps, against the realisations' mean and scatter."""
    parts = by_pair(differences) if differences is not None else {}
    if not parts:
        return style.note("No difference of maps can be tested.")
    names = spectra_in(list(parts.values()))
    figure, axes = style.panels(len(names), 3, 2.0, legend_rows=style.legend_rows(len(parts)))
    for ax, name in zip(axes, names, strict=True):
        for index, ((a, b), part) in enumerate(parts.items()):
            bands = part.select(spectra=[name])
            expected = bands.realisations.mean(axis=0) if len(bands.realisations) else bands.fiducial
            values, label = pulls(bands.Dl - expected, error_bars(bands)), style.plain(f"({a} − {b}) / 2")
            ax.plot(shifted(bands, index, len(parts)), values, "o", color=style.colour(index), label=label)
        ptes = [test.pte for test in tests if test.spectrum == name]
        title = f"{name}: {'lowest ' if len(ptes) > 1 else ''}PTE {min(ptes):.2g}" if ptes else name
        ax.set(title=title, xlabel=style.ELL, ylabel="Null spectrum [σ]")
        sigma_band(ax)
    style.legend(figure)
    return figure
