"""Figures of the signal+noise realisations: the counterparts of the paper's last two."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from numpy.typing import NDArray

from cmbmaster.checks.realisations import error_of_mean
from cmbmaster.report import style
from cmbmaster.report.panel import DASHED, Key, Panel, Pen
from cmbmaster.report.spectra import pulls, shifted, spectra_in, theory_curve
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.estimator import MIN_TRANSFER


def ensemble_figure(result: Bandpowers, fiducial: Mapping[str, NDArray]) -> Figure:
    """One pair's mean bandpowers with three kinds of error bar, their bias, errors and correlations.

    `result` has that pair's bands. `fiducial` is the realisations' sky: C_ell in µK² from ell = 0, by spectrum.
    """
    names = spectra_in([result])
    single = len(names) == 1
    figure, panels = style.panels(len(names) + 3, 2 if single else 3, 2.4 if single else 2.0, right_in=0.8)
    *means, correlation, bias, ratio = panels
    for index, (panel, name) in enumerate(zip(means, names, strict=True)):
        bands, pen = result.select(spectra=[name]), Pen("k" if single else style.colour(index), marker="o", marker_pt=3)
        theory_curve(panel, fiducial, name, int(bands.ell_max.max()) + 1, "Input sky")
        _means(panel, bands)
        ell, offset = shifted(bands, index, len(names)), bands.realisations.mean(axis=0) - bands.fiducial
        bias.points(ell, pulls(offset, bands.error), pen, error=pulls(error_of_mean(bands), bands.error))
        ratio.line(bands.ell_eff, pulls(bands.error, bands.error_analytic), pen, name)
    bias.describe("Bias", style.ELL, "(mean − input) / σ")
    style.reference_band(bias, 0)
    ratio.describe("Error bars", style.ELL, "Monte Carlo / analytic")
    style.reference_band(ratio, 1, 1 / np.sqrt(2 * (result.worth - 1)))
    if not single:
        key = Key(ratio.entries, 44, 1)
        key.anchor_pt = ratio.box.x1 + 7 + key.width_pt / 2, ratio.box.y0 + (ratio.box.height + key.height_pt) / 2
        figure.add_artist(key)
    ratio.entries.clear()
    _correlation(figure, correlation, result)
    style.legend(figure, 3)
    return figure


def _means(panel: Panel, bands: Bandpowers) -> None:
    mean = bands.realisations.mean(axis=0)
    unfiltered = bands.error_analytic * np.sqrt(np.maximum(bands.transfer, MIN_TRANSFER))
    panel.levels(bands.ell_min - 0.5, bands.ell_max + 0.5, bands.fiducial, Pen(style.LIGHT_GREY), "Through the windows")
    for index, (error, marker, label) in enumerate(
        [
            (bands.error_analytic, None, "Analytic error"),
            (bands.error, "o", "Mean and rms of the realisations"),
            (unfiltered, None, "Analytic error, ignoring the filters"),
        ]
    ):
        ell = bands.ell_eff + 0.2 * (index - 1) * (bands.ell_max - bands.ell_min + 1)
        panel.points(ell, mean, Pen(style.colour(index), marker=marker, marker_pt=3), label, error=error)
    if bands.noise.any():
        if str(bands.spectrum[0]) == "TT":
            low, high = panel.y.span()
            panel.y.limits = min(0, low), high
        panel.line(bands.ell_eff, bands.noise, Pen(style.GREY, 1, DASHED), "Noise on the sky")


def _correlation(figure: Figure, panel: Panel, bands: Bandpowers) -> None:
    scale = np.where(bands.error > 0, bands.error, np.nan)
    matrix = bands.covariance / np.outer(scale, scale)
    np.fill_diagonal(matrix, np.nan)
    limit = max(0.2, np.nan_to_num(np.abs(matrix)).max())
    names, starts, counts = np.unique(bands.spectrum, return_index=True, return_counts=True)
    if len(names) == 1:
        edges = np.append(bands.ell_min, bands.ell_max[-1] + 1)
        panel.describe("Correlation", style.ELL, style.ELL)
    else:
        edges = np.arange(len(bands) + 1)
        panel.describe("Correlation", "Band", "")
        panel.x.ticks = panel.y.ticks = dict(zip(starts + counts / 2, map(str, names), strict=True))
    x, y, width, height = panel.box.bounds
    panel.box = Bbox.from_bounds(x, y, width - (10 if len(names) == 1 else 40), height)
    panel.picture(style.coloured(matrix, (-limit, limit), "RdBu_r", style.LIGHT_GREY), edges, edges)
    style.colour_bar(figure, panel, (-limit, limit), "RdBu_r")


def distributions_figure(result: Bandpowers) -> Figure:
    """The realisations in a low, a middle and a high bin of each auto-spectrum. `result` has one pair's bands."""
    shown = []
    for name in ("TT", "EE", "BB"):
        bands = result.select(spectra=[name])
        usable = np.flatnonzero((bands.error > 0) & (bands.error_analytic > 0))
        if len(usable):
            shown.append(
                [(bands, usable[at]) for at in sorted({0, -(-len(usable) // 4), 3 * len(usable) // 4} - {len(usable)})]
            )
    if not shown:
        return style.note("No auto-spectrum has any scatter to show.")
    figure, panels = style.panels(sum(map(len, shown)), max(map(len, shown)), 1.9, gap_in=0.8)
    for panel, (bands, index) in zip(panels, (each for row in shown for each in row), strict=True):
        _distribution(panel, bands, index)
    style.legend(figure)
    return figure


def scaled_chi2_density(x: NDArray, dof: float) -> NDArray:
    """The density of (χ² − ν) / √(2ν) at `x`, for ν = `dof`."""
    chi2 = dof + np.sqrt(2 * dof) * x
    half = np.where(chi2 > 0, chi2, np.nan) / 2
    return np.nan_to_num(np.sqrt(dof / 2) * np.exp((dof / 2 - 1) * np.log(half) - half - math.lgamma(dof / 2)))


def _distribution(panel: Panel, bands: Bandpowers, index: int) -> None:
    values = (bands.realisations[:, index] - bands.fiducial[index]) / bands.error_analytic[index]
    mean, spread, dof = values.mean(), values.std(ddof=1), bands.dof[index]
    limits = min(values.min(), mean - 4 * spread), max(values.max(), mean + 4 * spread)
    x = np.linspace(*limits, 300)
    heights, edges = np.histogram(values, int(np.clip(1.3 * np.sqrt(len(values)), 8, 45)), limits, density=True)
    panel.area(np.repeat(edges, 2)[1:-1], 0, np.repeat(heights, 2), Pen(style.PALE_BLUE), "Realisations")
    panel.line(x, scaled_chi2_density(x, dof), Pen(style.colour(0)), "χ² with ν degrees of freedom")
    gaussian = np.exp(-(((x - mean) / spread) ** 2) / 2) / (np.sqrt(2 * np.pi) * spread)
    panel.line(x, gaussian, Pen(style.colour(1), dashes=DASHED), "Gaussian of the same mean and variance")
    title = f"{bands.spectrum[index]}, ℓ = {bands.ell_min[index]}–{bands.ell_max[index]}, ν = {dof:.{int(dof < 10)}f}"
    panel.describe(title, "(estimate − input) / analytic error", "Probability density")
    panel.y.limits = 0, None
