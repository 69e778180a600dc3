"""Figures of the signal+noise realisations: the counterparts of the paper's last two."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cmbmaster.checks.realisations import error_of_mean
from cmbmaster.report import style
from cmbmaster.report.spectra import points_look, pulls
from cmbmaster.spectra import display
from cmbmaster.spectra.bandpowers import Bandpowers, series_of
from cmbmaster.spectra.estimator import MIN_TRANSFER


def ensemble_figure(result: Bandpowers, fiducial: Mapping[str, NDArray]) -> Figure:
    """The realisations' mean bandpowers with three kinds of error bar, and their correlations, bias and errors.

    `result` has the bands of one pair of maps. `fiducial` is the realisations' sky: C_ell in µK² from ell = 0, by name.
    """
    by_spectrum = series_of(result)
    count = len(by_spectrum)
    if count == 1:
        figure, panels = style.panels(4, 2, 2.4, right_in=0.8)
    else:
        figure, panels = style.panels(count + 3, 3, 2.0, right_in=0.8)
    *means, bias, ratio, correlation = panels

    entries: dict[str, Any] = {}
    for index, (axes, (name, series)) in enumerate(zip(means, by_spectrum.items(), strict=True)):
        bands = result.select(spectra=[name])
        lmax = int(bands.ell_max.max()) + 1
        entries["Input sky"] = display.draw_theory(axes, fiducial, name, lmax) or entries.get("Input sky")
        entries |= _draw_means(axes, bands, series)
        style.describe(axes, name, style.ELL, style.DL, for_row=True)
        axes.set_xlim(0, lmax)

        look = points_look(index, 4)
        if count == 1:
            look["color"] = "k"
        offset = pulls(bands.realisations.mean(axis=0) - bands.fiducial, bands.error)
        offset_error = pulls(error_of_mean(bands), bands.error)
        bias.errorbar(series.ell_beside(index, count), offset, offset_error, **look)
        look["linestyle"] = "-"
        ratio.plot(bands.ell_eff, pulls(bands.error, bands.error_analytic), label=name, **look)

    style.describe(bias, "Bias", style.ELL, "(mean − input) / σ")
    style.reference_band(bias, 0)
    style.describe(ratio, "Error bars", style.ELL, "Monte Carlo / analytic")
    style.reference_band(ratio, 1, 1 / np.sqrt(2 * (result.worth - 1)))
    if count > 1:
        ratio.legend(loc="center left", bbox_to_anchor=(1, 0.5), borderaxespad=0, handlelength=0.8, handletextpad=0.4)
    _draw_correlation(correlation, result)
    style.legend(figure, entries)
    return figure


def _draw_means(axes: Axes, bands: Bandpowers, series: display.Series) -> dict[str, Any]:
    """Draw the mean of one spectrum's realisations with each kind of error bar, and return the legend's entries."""
    mean = replace(series, Dl=bands.realisations.mean(axis=0), theory=bands.fiducial)
    entries: dict[str, Any] = {"Through the windows": display.draw_steps(axes, mean, color=style.LIGHT_GREY)}

    unfiltered = bands.error_analytic * np.sqrt(np.maximum(bands.transfer, MIN_TRANSFER))
    kinds = (
        ("Analytic error", bands.error_analytic, "none"),
        ("Mean and rms of the realisations", bands.error, "o"),
        ("Analytic error, ignoring the filters", unfiltered, "none"),
    )
    for index, (label, error, marker) in enumerate(kinds):
        ell = bands.ell_eff + 0.2 * (index - 1) * (bands.ell_max - bands.ell_min + 1)
        look = points_look(index, 4) | {"marker": marker}
        entries[label] = display.draw_bands(axes, replace(mean, error=error), ell, **look)

    if bands.noise.any():
        # The noise grows without bound under the beam, so the limits are fixed before it is drawn.
        bottom, top = axes.get_ylim()
        axes.set_ylim(min(0, bottom), top)
        (entries["Noise on the sky"],) = axes.plot(bands.ell_eff, bands.noise, "--", color=style.GREY, linewidth=1)
        if np.all(bands.noise > top):
            display.mark_off_scale(axes, bands.ell_eff, bands.noise, style.GREY)
    return entries


def _draw_correlation(axes: Axes, bands: Bandpowers) -> None:
    """Draw the correlation matrix of the bands, with its diagonal left grey."""
    error = np.where(bands.error > 0, bands.error, np.nan)
    matrix = bands.covariance / np.outer(error, error)
    np.fill_diagonal(matrix, np.nan)
    limit = max(0.2, np.nan_to_num(np.abs(matrix)).max())

    names, starts, counts = np.unique(bands.spectrum, return_index=True, return_counts=True)
    if len(names) == 1:
        edges = np.append(bands.ell_min, bands.ell_max[-1] + 1)
        style.describe(axes, "Correlation", style.ELL, style.ELL)
    else:
        edges = np.arange(len(bands) + 1)
        style.describe(axes, "Correlation", "Band", "")
        axes.set_xticks(starts + counts / 2, names)
        axes.set_yticks(starts + counts / 2, names)
    colours = style.colour_map("RdBu_r", style.LIGHT_GREY)
    style.colour_bar(axes, axes.pcolorfast(edges, edges, matrix, cmap=colours, vmin=-limit, vmax=limit))


def distributions_figure(result: Bandpowers) -> Figure:
    """Histograms of the realisations in a low, a middle and a high bin of each auto-spectrum of one pair of maps."""
    rows = []
    for name in ("TT", "EE", "BB"):
        bands = result.select(spectra=[name])
        usable = np.flatnonzero((bands.error > 0) & (bands.error_analytic > 0))
        count = len(usable)
        if count:
            places = {0, min(math.ceil(count / 4), count - 1), 3 * count // 4}
            rows.append([(bands, usable[place]) for place in sorted(places)])
    if not rows:
        return style.note("No auto-spectrum has any scatter to show.")

    shown = list(chain(*rows))
    figure, panels = style.panels(len(shown), max(map(len, rows)), 1.9)
    for axes, (bands, index) in zip(panels, shown, strict=True):
        entries = _draw_distribution(axes, bands, index)
    style.legend(figure, entries)
    return figure


def scaled_chi2_density(x: NDArray, dof: float) -> NDArray:
    """The probability density of (χ² − ν) / √(2ν) at `x`, for ν = `dof`."""
    chi2 = dof + np.sqrt(2 * dof) * x
    half = np.where(chi2 > 0, chi2, np.nan) / 2
    log_density = (dof / 2 - 1) * np.log(half) - half - math.lgamma(dof / 2)
    return np.nan_to_num(np.sqrt(dof / 2) * np.exp(log_density))


def _draw_distribution(axes: Axes, bands: Bandpowers, index: int) -> dict[str, Any]:
    """Draw the histogram of band number `index` with its two models, and return the legend's entries."""
    values = (bands.realisations[:, index] - bands.fiducial[index]) / bands.error_analytic[index]
    mean = values.mean()
    spread = values.std(ddof=1)
    limits = min(values.min(), mean - 4 * spread), max(values.max(), mean + 4 * spread)
    bars = int(np.clip(1.3 * np.sqrt(len(values)), 8, 45))
    heights, edges = np.histogram(values, bars, limits, density=True)
    histogram = style.draw_histogram(axes, heights, edges, style.PALE_BLUE)

    dof = bands.dof[index]
    x = np.linspace(*limits, 300)
    normal = np.exp(-(((x - mean) / spread) ** 2) / 2) / (np.sqrt(2 * np.pi) * spread)
    (chi2,) = axes.plot(x, scaled_chi2_density(x, dof), color=style.colour(0))
    (gaussian,) = axes.plot(x, normal, "--", color=style.colour(1))

    modes = f"{dof:.1f}" if dof < 10 else f"{dof:.0f}"
    title = f"{bands.spectrum[index]}, ℓ = {bands.ell_min[index]}–{bands.ell_max[index]}, ν = {modes}"
    style.describe(axes, title, "(estimate − input) / analytic error", "Probability density", for_row=True)
    axes.set_ylim(bottom=0)
    return {
        "Realisations": histogram,
        "χ² with ν degrees of freedom": chi2,
        "Gaussian of the same mean and variance": gaussian,
    }
