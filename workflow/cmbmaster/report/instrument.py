"""Figures of the instrument: its noise, in time or in the splits of maps, and its focal plane."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cmbmaster.instrument.noise import ParametricNoise
from cmbmaster.report import style

MAX_NAMED_CURVES = 10
CORRELATED = " (correlated)"  # ends the name of a noise that detectors have in common


def measured_noise_figure(curves: Mapping[str, NDArray]) -> Figure:
    """The depth of maps against multipole, from the differences of their splits, with a panel for each field.

    `curves` has each map's noise C_ell in µK², (2, field, lmax + 1): as measured, and smoothed.
    """
    _, nfields, nell = next(iter(curves.values())).shape
    figure, panels = style.panels(nfields, 3, 2.9)
    ell = np.arange(2, nell)
    entries: dict[str, Any] = {}
    for field, axes in enumerate(panels):
        power = np.array([cl[:, field, 2:] for cl in curves.values()])
        depths_uk_arcmin = np.sqrt(np.maximum(power, 0)) * 60 * 180 / np.pi
        for index, (name, (measured, smoothed)) in enumerate(zip(curves, depths_uk_arcmin, strict=True)):
            (entries["Measured"],) = axes.plot(ell, measured, color=style.LIGHT_GREY, linewidth=0.6, zorder=1)
            (line,) = axes.plot(ell, smoothed, color=style.colour(index))
            if index < MAX_NAMED_CURVES:
                entries[name] = line

        style.describe(axes, ("TT", "EE", "BB")[field], style.ELL, "Noise [µK arcmin]", for_row=True)
        axes.set_xlim(0, ell[-1])
        low = depths_uk_arcmin[:, 1].min()
        high = depths_uk_arcmin[:, 1].max()
        if high > 5 * low > 0:
            style.logarithmic(axes, "y", (low / 2, 2 * high))
        elif high > 0:
            axes.set_ylim(0, 1.5 * high)
    style.legend(figure, entries)
    return figure


def noise_figure(frequency_hz: NDArray, power: Mapping[str, NDArray], fits: Mapping[str, ParametricNoise]) -> Figure:
    """The spectra of the noise in time. Those of more than ten detectors are shown as their median and spread.

    Parameters
    ----------
    frequency_hz
        The rising frequencies (frequency,).
    power
        Each spectrum (frequency,) in µK² s, by the name of its detector or of its correlated noise.
    fits
        The model fitted to each spectrum that was estimated from the data, by the same names.
    """
    if not power:
        return style.note("No detector has a noise spectrum.")
    figure, (axes,) = style.panels(1, 1, 2.6)
    amplitudes = {name: np.sqrt(values) for name, values in power.items()}

    entries: dict[str, Any] = {}
    of_detectors = [values for name, values in amplitudes.items() if not name.endswith(CORRELATED)]
    if len(of_detectors) > MAX_NAMED_CURVES:
        entries = _draw_spread(axes, frequency_hz, np.array(of_detectors), len(fits))
        amplitudes = {name: values for name, values in amplitudes.items() if name.endswith(CORRELATED)}
        fits = {}

    for index, (name, values) in enumerate(amplitudes.items()):
        if index >= MAX_NAMED_CURVES:
            (entries["Others"],) = axes.plot(frequency_hz, values, color=style.PALE_BLUE, linewidth=0.6, zorder=1)
            continue
        colour = style.colour(index)
        label = f"{name}, estimated" if name in fits else name
        (entries[label],) = axes.plot(frequency_hz, values, color=colour)
        if name in fits:
            fit = fits[name]
            label = f"{name}, fit: {fit.net_uk_sqrt_s:.4g} µK√s, {fit.knee_hz:.3g} Hz, slope {fit.slope:.2f}"
            fitted = np.sqrt(fit.power(frequency_hz))
            (entries[label],) = axes.plot(frequency_hz, fitted, "--", color=colour, linewidth=1)

    style.describe(axes, "Noise in time", "Frequency [Hz]", "Amplitude [µK√s]")
    style.logarithmic(axes, "x", (frequency_hz[0], frequency_hz[-1]))
    if axes.dataLim.y1 > 0:
        low = axes.dataLim.minposy
        style.logarithmic(axes, "y", (low / 1.5, max(1.3 * axes.dataLim.y1, 4 * low)))
    style.legend(figure, entries)
    return figure


def _draw_spread(axes: Axes, frequency_hz: NDArray, amplitudes: NDArray, estimated: int) -> dict[str, Any]:
    """Draw the percentiles of `amplitudes` (detector, frequency), and return the legend's entries.

    `estimated` is the number of these spectra that were estimated from the data.
    """
    lowest, low, median, high, highest = np.percentile(amplitudes, [0, 16, 50, 84, 100], axis=0)
    label = f"Median of {len(amplitudes):,} spectra"
    if estimated:
        label += f", {estimated:,} of them estimated"
    everything = axes.fill_between(frequency_hz, lowest, highest, color=style.PALE_GREY, linewidth=0)
    middle = axes.fill_between(frequency_hz, low, high, color=style.LIGHT_GREY, linewidth=0)
    (line,) = axes.plot(frequency_hz, median, color="k")
    return {label: line, "Middle 68%": middle, "All": everything}


def focal_plane_figure(offsets_deg: NDArray, quantities: Mapping[str, Sequence[float]]) -> Figure:
    """Where the detectors lie, unless all are on the boresight, and a histogram of each of their `quantities`.

    `offsets_deg` is (detector, 2), along and across the scan. `quantities` are by the labels of their axes.
    """
    placed = bool(offsets_deg.any())
    figure, panels = style.panels(int(placed) + len(quantities), 4, 1.9)
    if placed:
        _draw_positions(panels.pop(0), np.unique(offsets_deg, axis=0))
    for axes, (label, values) in zip(panels, quantities.items(), strict=True):
        counts, edges = np.histogram(values, int(np.clip(np.sqrt(len(values)), 8, 30)))
        style.draw_histogram(axes, counts, edges, style.colour(0))
        style.describe(axes, "", label, "Detectors")
        axes.set_ylim(0, 1.1 * counts.max())
    return figure


def _draw_positions(axes: Axes, offsets_deg: NDArray) -> None:
    """Draw a dot at each of `offsets_deg` (position, 2), on one scale in both directions."""
    size_pt = float(np.clip(70 / np.sqrt(len(offsets_deg)), 0.8, 5))
    axes.plot(*offsets_deg.T, "o", color=style.colour(0), markersize=size_pt, markeredgewidth=0)
    style.describe(axes, "", "Along the scan [deg]", "Across the scan [deg]")
    sides = np.array(axes.bbox.size)
    along, across = 1.1 * np.abs(offsets_deg).max() * sides / sides.min()
    axes.set_xlim(-along, along)
    axes.set_ylim(-across, across)
