"""The figures of unbinned spectra: pseudo-spectra, the transfer function and the noise in time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cmbmaster.instrument.noise import ParametricNoise
from cmbmaster.report import style
from cmbmaster.report.panel import DASHED, DOTTED, Panel, Pen
from cmbmaster.spectra.components import dl_factor, ordered_spectra

MAX_NAMED_CURVES = 10
SHARED = " (correlated)"  # ends the name of a noise that detectors share


@dataclass(frozen=True, eq=False)
class PseudoSpectrum:
    """C_ell in µK², (lmax + 1,), of one auto-spectrum at each step. Those through the window are over fsky · w2."""

    name: str
    smoothed: NDArray  # theory · B²
    expected: NDArray  # M F B² theory
    noise: NDArray
    data: NDArray


def pseudo_figure(spectra: Sequence[PseudoSpectrum]) -> Figure:
    """A panel for each of `spectra`, as D_ell on a logarithmic axis."""
    figure, panels = style.panels(len(spectra), 3, 2.9)
    for panel, each in zip(panels, spectra, strict=True):
        ell = np.arange(2, len(each.data))
        curves = dl_factor(ell) * np.array([each.data, each.smoothed, each.expected, each.noise])[:, 2:]
        data, smoothed, expected, noise = curves
        panel.line(ell, data, Pen(style.LIGHT_GREY, 0.8), "Data")
        panel.line(ell, smoothed, Pen(style.colour(1)), "Theory × beam²")
        panel.line(ell, expected, Pen(style.colour(0)), "… filtered and windowed")
        if noise.any():
            panel.line(ell, noise, Pen(style.colour(2), dashes=DASHED), "Mean noise")
            panel.line(ell, expected + noise, Pen("k", 0.9), "Signal + noise")
        panel.describe(each.name, style.ELL, f"Pseudo-{style.DL}")
        panel.x.limits = 0, ell[-1]
        if (top := curves.max()) > 0:
            panel.y.log, panel.y.limits = True, (max(top * 1e-6, min(top / 20, np.percentile(data, 15) / 5)), 2 * top)
    style.legend(figure)
    return figure


def transfer_figure(transfers: Mapping[str, tuple[NDArray, NDArray]], parallel_scan: NDArray | None) -> Figure:
    """The transfer functions.

    `transfers` has each window's F and its Monte Carlo error, both (sky spectrum, map spectrum, lmax + 1).
    `parallel_scan` is the F of straight scans, (lmax + 1,), if the filters have one.
    """
    polarised = len(next(iter(transfers.values()))[0]) > 1
    names = ordered_spectra(3 if polarised else 1)
    shown = [("TT", "TT"), *([("EE", "EE"), ("BB", "BB"), ("TE", "TE"), ("EE", "BB")] if polarised else [])]
    figure, panels = style.panels(len(shown) + 1, 3, 2.3 if polarised else 3.0)
    for index, (window, (mean, error)) in enumerate(transfers.items()):
        ell, colour = np.arange(2, mean.shape[-1]), style.colour(index)
        for panel, (source, target) in zip(panels, shown, strict=False):
            value, spread = (each[names.index(source), names.index(target), 2:] for each in (mean, error))
            panel.line(ell, value, Pen(colour), window)
            panel.area(ell, value - spread, value + spread, Pen(colour, opacity=0.25))
        panels[-1].line(ell, 100 * error[0, 0, 2:], Pen(colour))
    for panel, (source, target) in zip(panels, shown, strict=False):
        panel.describe(source if source == target else f"Leakage from {source} to {target}", style.ELL, style.F_ELL)
        if source == target and parallel_scan is not None:
            panel.line(ell, parallel_scan[2:], Pen(dashes=DOTTED), "Parallel scans")
    panels[-1].describe("Monte Carlo error, TT", style.ELL, f"100 δ{style.F_ELL}")
    panels[-1].y.limits = 0, None
    for panel in panels:
        panel.x.limits = 0, ell[-1]
    style.legend(figure)
    return figure


def measured_noise_figure(curves: Mapping[str, NDArray]) -> Figure:
    """For each named map its noise's C_ell in µK², (2, field, ell): as measured, and smoothed."""
    nfields, nell = next(iter(curves.values())).shape[1:]
    figure, panels = style.panels(nfields, 3, 2.9)
    ell = np.arange(2, nell)
    for field, panel in enumerate(panels):
        levels = np.sqrt(np.maximum([each[:, field, 2:] for each in curves.values()], 0)) * 60 * 180 / np.pi
        for index, (name, (measured, smoothed)) in enumerate(zip(curves, levels, strict=True)):
            panel.line(ell, measured, Pen(style.LIGHT_GREY, 0.6), "Measured", behind=True)
            panel.line(ell, smoothed, Pen(style.colour(index)), name if index < MAX_NAMED_CURVES else "")
        panel.describe(2 * "TEB"[field], style.ELL, "Noise [µK arcmin]")
        panel.x.limits = 0, ell[-1]
        low, high = levels[:, 1].min(), levels[:, 1].max()
        if high > 0:
            panel.y.log = bool(high > 5 * low > 0)
            panel.y.limits = (low / 2, 2 * high) if panel.y.log else (0, 1.5 * high)
    style.legend(figure)
    return figure


def _noise_bands(panel: Panel, frequency_hz: NDArray, amplitudes: NDArray, estimated: int) -> None:
    """The spread of the `amplitudes` (curve, frequency), of which some were `estimated`."""
    lowest, low, median, high, highest = np.percentile(amplitudes, [0, 16, 50, 84, 100], axis=0)
    label = f"Median of {len(amplitudes):,} spectra" + f", {estimated:,} of them estimated" * bool(estimated)
    panel.line(frequency_hz, median, Pen("k"), label)
    panel.area(frequency_hz, low, high, Pen(style.LIGHT_GREY), "Middle 68%")
    panel.area(frequency_hz, lowest, highest, Pen(style.PALE_GREY), "All")


def noise_figure(frequency_hz: NDArray, power: Mapping[str, NDArray], fits: Mapping[str, ParametricNoise]) -> Figure:
    """Each named `power`, in µK² s at the rising `frequency_hz`. Those in `fits` were estimated from the data.

    Those of many detectors are shown as their median and spread.
    """
    if not power:
        return style.note("No detector has a noise spectrum.")
    figure, (panel,) = style.panels(1, 1, 2.6)
    if len(power) > MAX_NAMED_CURVES:
        own = {name: values for name, values in power.items() if not name.endswith(SHARED)}
        if len(own) > MAX_NAMED_CURVES:
            _noise_bands(panel, frequency_hz, np.sqrt(list(own.values())), len(fits))
            power, fits = {name: values for name, values in power.items() if name not in own}, {}
    for index, (name, values) in enumerate(power.items()):
        if index >= MAX_NAMED_CURVES:
            panel.line(frequency_hz, np.sqrt(values), Pen(style.PALE_BLUE, 0.6), "Others", behind=True)
            continue
        colour = style.colour(index)
        panel.line(frequency_hz, np.sqrt(values), Pen(colour), f"{name}, estimated" if name in fits else name)
        if fit := fits.get(name):
            label = f"{name}, fit: {fit.net_uk_sqrt_s:.4g} µK√s, {fit.knee_hz:.3g} Hz, slope {fit.slope:.2f}"
            panel.line(frequency_hz, np.sqrt(fit.power(frequency_hz)), Pen(colour, 1, DASHED), label)
    panel.describe("Noise in time", "Frequency [Hz]", "Amplitude [µK√s]")
    panel.x.log = panel.y.log = True
    low, high = panel.y.span()
    panel.x.limits, panel.y.limits = (frequency_hz[0], frequency_hz[-1]), (low / 1.3, max(high, 3 * low))
    style.legend(figure, 2 if fits else 5)
    return figure
