"""Figures of the signal+noise realisations: the counterparts of the paper's last two."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import gammaln

from cmbmaster.arrays import Array
from cmbmaster.checks.realisations import error_of_mean
from cmbmaster.report import style
from cmbmaster.report.spectra import pulls, shifted, spectra_in, theory_curve
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.estimator import MIN_TRANSFER


def ensemble_figure(result: Bandpowers, fiducial: Mapping[str, Array]) -> Figure:
    """One pair's mean bandpowers with three kinds of error bar, their bias, errors and correlations."""
    names = spectra_in([result])
    single = len(names) == 1
    figure, axes = style.panels(len(names) + 3, 2 if single else 3, 2.4 if single else 2.0, legend_rows=2, right_in=0.8)
    *means, correlation, bias, ratio = axes
    for index, (ax, name) in enumerate(zip(means, names, strict=True)):
        bands, colour = result.select(spectra=[name]), "k" if single else style.colour(index)
        theory_curve(ax, fiducial, name, int(bands.ell_max.max()) + 1, "Input sky")
        _means(ax, bands)
        ell, offset = shifted(bands, index, len(names)), bands.realisations.mean(axis=0) - bands.fiducial
        bias.errorbar(ell, pulls(offset, bands.error), pulls(error_of_mean(bands), bands.error), fmt=".", color=colour)
        ratio.plot(bands.ell_eff, pulls(bands.error, bands.error_analytic), ".-", color=colour, label=name)
    bias.axhline(0, color=style.GREY, lw=0.7)
    bias.set(title="Bias", xlabel=style.ELL, ylabel="(mean − input) / σ")
    scatter = 1 / np.sqrt(2 * (len(result.realisations) - 1))
    ratio.axhspan(1 - scatter, 1 + scatter, color="#e5e7eb", zorder=0, lw=0)
    ratio.axhline(1, color=style.GREY, lw=0.7)
    ratio.set(title="Error bars", xlabel=style.ELL, ylabel="Monte Carlo / analytic")
    if not single:
        ratio.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1, borderaxespad=0.2)
    for line in ratio.lines:
        line.set_label("_only in the panel's own legend")
    _correlation(correlation, result)
    style.legend(figure, 3)
    return figure


def _means(ax: Axes, bands: Bandpowers) -> None:
    mean = bands.realisations.mean(axis=0)
    unfiltered = bands.error_analytic * np.sqrt(np.maximum(bands.transfer, MIN_TRANSFER))
    ax.hlines(bands.fiducial, bands.ell_min - 0.5, bands.ell_max + 0.5, color="#9ca3af", label="Through the windows")
    for index, (error, marker, label) in enumerate(
        [
            (bands.error_analytic, "none", "Analytic error"),
            (bands.error, ".", "Mean and rms of the realisations"),
            (unfiltered, "none", "Analytic error, ignoring the filters"),
        ]
    ):
        ell = bands.ell_eff + 0.2 * (index - 1) * (bands.ell_max - bands.ell_min + 1)
        ax.errorbar(ell, mean, error, fmt=marker, color=style.colour(index), label=label)
    if bands.noise.any():
        limits = ax.get_ylim()
        ax.plot(bands.ell_eff, bands.noise, "--", color=style.GREY, lw=1, label="Noise on the sky")
        if str(bands.spectrum[0]) == "TT":
            ax.set_ylim(min(0, limits[0]), limits[1])


def _correlation(ax: Axes, bands: Bandpowers) -> None:
    scale = np.where(bands.error > 0, bands.error, np.nan)
    matrix = bands.covariance / np.outer(scale, scale)
    np.fill_diagonal(matrix, np.nan)
    limit = max(0.2, np.nan_to_num(np.abs(matrix)).max())
    names, starts, counts = np.unique(bands.spectrum, return_index=True, return_counts=True)
    if len(names) == 1:
        edges = np.append(bands.ell_min, bands.ell_max[-1] + 1)
        ax.set(xlabel=style.ELL, ylabel=style.ELL)
    else:
        edges = np.arange(len(bands) + 1)
        ax.set_xticks(starts + counts / 2, names)
        ax.set_yticks(starts + counts / 2, names)
        ax.set(xlabel="Band")
    image = ax.pcolormesh(edges, edges, matrix, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.set(title="Correlation", facecolor="#9ca3af")
    x, y, width, height = ax.get_position().bounds
    ax.set_position((x, y, width * (1 if len(names) == 1 else 0.85), height))
    style.colour_bar(ax, image, "")


def distributions_figure(result: Bandpowers) -> Figure:
    """A low, a middle and a high bin of each auto-spectrum of one pair."""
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
    figure, axes = style.panels(sum(map(len, shown)), max(map(len, shown)), 1.9, legend_rows=1, gap_in=0.7)
    for ax, (bands, index) in zip(axes, (each for row in shown for each in row), strict=True):
        _distribution(ax, bands, index)
    style.legend(figure)
    return figure


def scaled_chi2_density(x: Array, dof: float) -> Array:
    """The density of (χ² − ν) / √(2ν)."""
    chi2 = dof + np.sqrt(2 * dof) * x
    half = np.where(chi2 > 0, chi2, np.nan) / 2
    return np.nan_to_num(np.sqrt(dof / 2) * np.exp((dof / 2 - 1) * np.log(half) - half - gammaln(dof / 2)))


def _distribution(ax: Axes, bands: Bandpowers, index: int) -> None:
    values = (bands.realisations[:, index] - bands.fiducial[index]) / bands.error_analytic[index]
    mean, spread, dof = values.mean(), values.std(ddof=1), bands.dof[index]
    limits = min(values.min(), mean - 4 * spread), max(values.max(), mean + 4 * spread)
    x = np.linspace(*limits, 300)
    heights, edges = np.histogram(values, int(np.clip(1.3 * np.sqrt(len(values)), 8, 45)), limits, density=True)
    ax.stairs(heights, edges, fill=True, color="#cbd5e1", label="Realisations")
    ax.plot(x, scaled_chi2_density(x, dof), color=style.colour(0), label="χ² with ν degrees of freedom")
    gaussian = np.exp(-(((x - mean) / spread) ** 2) / 2) / (np.sqrt(2 * np.pi) * spread)
    ax.plot(x, gaussian, "--", color=style.colour(1), label="Gaussian of the same mean and variance")
    title = f"{bands.spectrum[index]}, ℓ = {bands.ell_min[index]}–{bands.ell_max[index]}, ν = {dof:.{int(dof < 10)}f}"
    ax.set(title=title, xlabel="(estimate − input) / analytic error", ylabel="Probability density")
