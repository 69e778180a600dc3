"""The figures of unbinned spectra: pseudo-spectra, the transfer function and the noise in time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from cmbmaster.arrays import Array
from cmbmaster.instrument.noise import ParametricNoise
from cmbmaster.report import style
from cmbmaster.spectra.fields import dl_factor, ordered_spectra

MAX_NAMED_CURVES = 10


@dataclass(frozen=True, eq=False)
class PseudoSpectrum:
    """C_ell of one auto-spectrum at each step. Those through the window are divided by fsky · w2."""

    name: str
    smoothed: Array  # theory · B²
    expected: Array  # M F B² theory
    noise: Array
    data: Array


def pseudo_figure(spectra: Sequence[PseudoSpectrum]) -> Figure:
    figure, axes = style.panels(len(spectra), 3, 2.9, legend_rows=1)
    for ax, each in zip(axes, spectra, strict=True):
        ell = np.arange(2, len(each.data))
        curves = dl_factor(ell) * np.array([each.data, each.smoothed, each.expected, each.noise])[:, 2:]
        data, smoothed, expected, noise = curves
        ax.plot(ell, data, color="#9ca3af", lw=0.8, label="Data")
        ax.plot(ell, smoothed, color=style.colour(1), label="Theory × beam²")
        ax.plot(ell, expected, color=style.colour(0), label="… filtered and windowed")
        if noise.any():
            ax.plot(ell, noise, color=style.colour(2), ls="--", label="Mean noise")
            ax.plot(ell, expected + noise, color="k", lw=0.9, label="Signal + noise")
        ax.set(title=each.name, xlabel=style.ELL, ylabel=f"Pseudo-{style.DL}", xlim=(0, ell[-1]))
        if (top := curves.max()) > 0:
            style.log_y(ax, max(top * 1e-6, min(top / 20, np.percentile(data, 15) / 5)), 2 * top)
    style.legend(figure)
    return figure


def transfer_figure(transfers: Mapping[str, tuple[Array, Array]], parallel_scan: Array | None) -> Figure:
    """Each window's F and its Monte Carlo error, both (sky spectrum, map spectrum, ell)."""
    polarised = len(next(iter(transfers.values()))[0]) > 1
    names = ordered_spectra(3 if polarised else 1)
    shown = [("TT", "TT"), *([("EE", "EE"), ("BB", "BB"), ("TE", "TE"), ("EE", "BB")] if polarised else [])]
    rows = style.legend_rows(len(transfers) + 1)
    figure, axes = style.panels(len(shown) + 1, 3, 2.3 if polarised else 3.0, legend_rows=rows)
    for index, (window, (mean, error)) in enumerate(transfers.items()):
        ell, colour = np.arange(2, mean.shape[-1]), style.colour(index)
        for ax, (source, target) in zip(axes, shown, strict=False):
            value, spread = (each[names.index(source), names.index(target), 2:] for each in (mean, error))
            ax.plot(ell, value, color=colour, label=style.plain(window))
            ax.fill_between(ell, value - spread, value + spread, color=colour, alpha=0.25, lw=0)
        axes[-1].plot(ell, 100 * error[0, 0, 2:], color=colour)
    for ax, (source, target) in zip(axes, shown, strict=False):
        ax.set(title=source if source == target else f"Leakage from {source} to {target}", ylabel=r"$F_\ell$")
        if source == target and parallel_scan is not None:
            ax.plot(ell, parallel_scan[2:], "k:", label="Parallel scans")
    axes[-1].set(title="Monte Carlo error, TT", ylabel=r"$100\,\delta F_\ell$", ylim=(0, None))
    for ax in axes:
        ax.set(xlabel=style.ELL, xlim=(0, ell[-1]))
    style.legend(figure)
    return figure


def noise_figure(frequency_hz: Array, power: Mapping[str, Array], fits: Mapping[str, ParametricNoise]) -> Figure:
    """Noise spectra in µK² s. Those in `fits` were estimated from the data."""
    if not power:
        return style.note("No detector has a noise spectrum.")
    named = min(len(power), MAX_NAMED_CURVES)
    entries, columns = (
        named + sum(name in fits for name in list(power)[:named]) + (len(power) > named),
        2 if fits else 5,
    )
    figure, (ax,) = style.panels(1, 1, 2.6, legend_rows=style.legend_rows(entries, columns))
    for index, (name, values) in enumerate(power.items()):
        if index >= named:
            ax.plot(frequency_hz, np.sqrt(values), color="#cbd5e1", lw=0.6, zorder=1, label="Others")
            continue
        label, colour = style.plain(name), style.colour(index)
        ax.plot(frequency_hz, np.sqrt(values), color=colour, label=f"{label}, estimated" if name in fits else label)
        if fit := fits.get(name):
            label += f", fit: {fit.net_uk_sqrt_s:.4g} µK√s, {fit.knee_hz:.3g} Hz, slope {fit.slope:.2f}"
            ax.plot(frequency_hz, np.sqrt(fit.power(frequency_hz)), color=colour, ls="--", lw=1, label=label)
    ax.set(xscale="log", yscale="log", xlim=frequency_hz[[0, -1]])
    ax.set(title="Noise in time", xlabel="Frequency [Hz]", ylabel="Amplitude [µK√s]")
    low, high = ax.get_ylim()
    ax.set_ylim(low / 1.3, max(high, 3 * low))
    if high < 300 * low:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(NullLocator())
    style.legend(figure, columns)
    return figure
