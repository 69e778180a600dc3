"""Figures of the steps between a map and its bandpowers: the pseudo-spectra, the transfer function and the kernel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cmbmaster.report import style
from cmbmaster.spectra.bandpowers import Bandpowers, own_index
from cmbmaster.spectra.components import dl_factor, ordered_spectra


@dataclass(frozen=True, eq=False)
class PseudoSpectrum:
    """One auto-spectrum at each step, as C_ell (lmax + 1,) in µK². The last three are divided by fsky · w2."""

    name: str
    smoothed: NDArray  # theory · B²
    expected: NDArray  # M F B² theory
    noise: NDArray
    data: NDArray


def pseudo_figure(spectra: Sequence[PseudoSpectrum]) -> Figure:
    """The data's pseudo-spectra beside what is expected: a panel for each of `spectra`, as Dl on a logarithmic axis."""
    figure, panels = style.panels(len(spectra), 3, 2.9)
    entries: dict[str, Any] = {}
    for axes, spectrum in zip(panels, spectra, strict=True):
        ell = np.arange(2, len(spectrum.data))
        cl = np.array([spectrum.data, spectrum.smoothed, spectrum.expected, spectrum.noise])
        curves = dl_factor(ell) * cl[:, 2:]
        data, smoothed, expected, noise = curves
        (entries["Data"],) = axes.plot(ell, data, color=style.LIGHT_GREY, linewidth=0.8)
        (entries["Theory × beam²"],) = axes.plot(ell, smoothed, color=style.colour(1))
        (entries["… filtered and windowed"],) = axes.plot(ell, expected, color=style.colour(0))
        if noise.any():
            (entries["Mean noise"],) = axes.plot(ell, noise, "--", color=style.colour(2))
            (entries["Signal + noise"],) = axes.plot(ell, expected + noise, color="k", linewidth=0.9)

        style.describe(axes, spectrum.name, style.ELL, f"Pseudo-{style.DL}", for_row=True)
        axes.set_xlim(0, ell[-1])
        top = curves.max()
        if top > 0:
            # The few multipoles that the filters empty do not set the range, which is from 1.3 to 6 decades.
            bottom = np.clip(np.percentile(data, 15) / 5, top * 1e-6, top / 20)
            style.logarithmic(axes, "y", (bottom, 2 * top))
    style.legend(figure, entries)
    return figure


def transfer_figure(transfers: Mapping[str, tuple[NDArray, NDArray]], parallel_scan: NDArray | None) -> Figure:
    """The transfer function F through each window, and its Monte Carlo error.

    Parameters
    ----------
    transfers
        F and its error by window, both (sky spectrum, map spectrum, lmax + 1).
    parallel_scan
        The F (lmax + 1,) of straight scans, if the filters have one.
    """
    nspectra, _, nell = next(iter(transfers.values()))[0].shape
    polarised = nspectra > 1
    names = ordered_spectra(3 if polarised else 1)
    shown = [("TT", "TT")]
    if polarised:
        shown += [("EE", "EE"), ("BB", "BB"), ("TE", "TE"), ("EE", "BB")]
    figure, panels = style.panels(len(shown) + 1, 3, 2.3 if polarised else 3.0)
    errors = panels.pop()

    ell = np.arange(2, nell)
    entries: dict[str, Any] = {}
    for index, (window, (mean, error)) in enumerate(transfers.items()):
        colour = style.colour(index)
        for axes, (sky, seen) in zip(panels, shown, strict=True):
            value = mean[names.index(sky), names.index(seen), 2:]
            spread = error[names.index(sky), names.index(seen), 2:]
            (entries[window],) = axes.plot(ell, value, color=colour)
            axes.fill_between(ell, value - spread, value + spread, color=colour, alpha=0.25, linewidth=0)
        errors.plot(ell, 100 * error[0, 0, 2:], color=colour)

    for axes, (sky, seen) in zip(panels, shown, strict=True):
        title = sky if sky == seen else f"Leakage, {sky} to {seen}"
        style.describe(axes, title, style.ELL, "$F_ℓ$", for_row=True)
        axes.set_xlim(0, ell[-1])
        if sky == seen and parallel_scan is not None:
            (entries["Parallel scans"],) = axes.plot(ell, parallel_scan[2:], ":", color="k")

        # The axis takes in the value for no filter, so that rounding errors about it do not fill the panel.
        unfiltered = (0.99, 1.01) if sky == seen else (-1e-6, 1e-6)
        axes.update_datalim([(2, value) for value in unfiltered])
        axes.autoscale_view()

    style.describe(errors, "Monte Carlo error, TT", style.ELL, "100 $δF_ℓ$")
    errors.set_xlim(0, ell[-1])
    errors.set_ylim(bottom=0)
    style.legend(figure, entries)
    return figure


def kernel_figure(edges: NDArray, kernel: NDArray, inverse: NDArray, bands: Bandpowers) -> Figure:
    """One spectrum's binned kernel, its inverse, some rows of both, and the bandpower windows.

    Parameters
    ----------
    edges
        The multipoles (bin + 1,) at which the bins start and the last one stops, guard bins included.
    kernel, inverse
        The spectrum's blocks (bin, bin) of the kernel and of its inverse.
    bands
        The spectrum's bands, for their windows.
    """
    figure, (forward, backward, rows, windows) = style.panels(4, 2, 2.3, right_in=0.9, gap_in=1.0)
    name = str(bands.spectrum[0])
    _draw_matrix(forward, edges, kernel, f"Kernel K, {name}")
    image = _draw_matrix(backward, edges, inverse, "Its inverse")
    bar = style.colour_bar(backward, image)
    bar.set_ticks([-1, -0.01, 0, 0.01, 1], labels=["−1", "−0.01", "0", "0.01", "1"])
    bar.minorticks_off()

    _draw_rows(rows, edges, kernel, inverse)

    ell = np.arange(2, bands.windows.shape[-1])
    weights = bands.windows[:, own_index(bands, name), 2:] / dl_factor(ell)
    for parity in (0, 1):  # neighbours differ in colour
        curves = [np.column_stack([ell, weight]) for weight in weights[parity::2]]
        windows.add_collection(LineCollection(curves, colors=style.colour(parity), linewidths=0.9))
    windows.autoscale_view()
    style.describe(windows, "Bandpower windows", style.ELL, "Weight of $D_ℓ$")
    windows.set_xlim(0, ell[-1])
    return figure


def _draw_matrix(axes: Axes, edges: NDArray, matrix: NDArray, title: str) -> ScalarMappable:
    """Draw `matrix` over its peak, in colours that are logarithmic on both sides of zero, and return the image."""
    peak = np.abs(matrix).max()
    style.describe(axes, f"{title}, over its peak of {peak:.4g}", f"{style.ELL}′", style.ELL, for_row=True)
    norm = SymLogNorm(1e-4, linscale=0.3, vmin=-1, vmax=1)
    return axes.pcolorfast(edges, edges, matrix / peak, cmap=style.colour_map("RdBu_r", style.PALE_GREY), norm=norm)


def _draw_rows(axes: Axes, edges: NDArray, kernel: NDArray, inverse: NDArray) -> None:
    """Draw the sizes of the diagonal and of two rows of the `kernel` and, dashed, of its `inverse`."""
    centres = (edges[:-1] + edges[1:] - 1) / 2
    rows = sorted({len(centres) // 4, 2 * len(centres) // 3})
    peak = np.abs(kernel).max()
    entries: dict[str, Any] = {}
    for matrix, dashes, name in ((kernel / peak, "-", "K"), (inverse * peak, "--", "inverse")):
        sizes = np.where(matrix != 0, np.abs(matrix), np.nan)
        (entries[f"Diagonal of {name}"],) = axes.plot(centres, np.diag(sizes), dashes, color="k")
        for index, row in enumerate(rows):
            (line,) = axes.plot(centres, sizes[row], dashes, color=style.colour(index), linewidth=1)
            entries.setdefault(f"Row ℓ = {centres[row]:.0f}", line)

    style.describe(axes, "Absolute values, with K scaled to a peak of 1", style.ELL, "Element")
    style.logarithmic(axes, "y", (1e-6, 300 * np.abs(inverse).max() * peak))  # with room for the legend
    axes.legend(entries.values(), entries.keys(), loc="upper center", ncols=2, fontsize=8, borderaxespad=0.1)
