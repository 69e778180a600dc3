"""The binned kernel, its inverse and the bandpower windows."""

import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cmbmaster.report import style
from cmbmaster.report.panel import DASHED, Key, Panel, Pen
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.components import dl_factor


def kernel_figure(edges: NDArray, kernel: NDArray, inverse: NDArray, bands: Bandpowers) -> Figure:
    """One spectrum's kernel, and the windows of that spectrum's `bands`.

    `kernel` and `inverse` are its blocks (bin, bin), guard bins included. `edges` (bin + 1,) are their multipoles.
    """
    figure, (forward, backward, rows, windows) = style.panels(4, 2, 2.3, right_in=0.9, gap_in=1.5)
    name = str(bands.spectrum[0])
    _matrix(figure, forward, edges, kernel, f"Kernel K, {name}")
    _matrix(figure, backward, edges, inverse, "Its inverse")
    centres, scale = (edges[:-1] + edges[1:] - 1) / 2, np.abs(kernel).max()
    for matrix, dashes, label in ((kernel / scale, None, "K"), (inverse * scale, DASHED, "inverse")):
        values = np.where(matrix != 0, np.abs(matrix), np.nan)
        rows.line(centres, np.diag(values), Pen(dashes=dashes), f"Diagonal of {label}")
        for index, row in enumerate(sorted({len(centres) // 4, 2 * len(centres) // 3})):
            rows.line(centres, values[row], Pen(style.colour(index), 1, dashes), f"Row ℓ = {centres[row]:.0f}")
    rows.describe("Absolute values, with K scaled to a peak of 1", style.ELL, "Element")
    rows.y.log, rows.y.limits = True, (1e-6, 300 * np.abs(inverse).max() * scale)
    figure.add_artist(key := Key(rows.entries, rows.box.width, 2, 8))
    key.anchor_pt = rows.box.x0 + rows.box.width / 2, rows.box.y1 - 2
    ell = np.arange(2, bands.windows.shape[-1])
    own = bands.theory_spectra.index(name if name in bands.theory_spectra else name[::-1])
    for index, window in enumerate(bands.windows[:, own, 2:]):
        windows.line(ell, window / dl_factor(ell), Pen(style.colour(index % 2), 0.9))
    windows.describe("Bandpower windows", style.ELL, f"Weight of {style.D_ELL}")
    windows.x.limits = 0, ell[-1]
    return figure


def _matrix(figure: Figure, panel: Panel, edges: NDArray, matrix: NDArray, title: str) -> None:
    peak, norm = np.abs(matrix).max(), SymLogNorm(1e-4, linscale=0.3, vmin=-1, vmax=1)
    panel.picture(style.coloured(np.asarray(norm(matrix / peak)), (0, 1), "RdBu_r"), edges, edges)
    panel.describe(f"{title}, over its peak of {peak:.4g}", f"{style.ELL}'", style.ELL)
    ticks = {float(norm(value)): f"{value:g}".replace("-", "−") for value in (-1, -0.01, 0, 0.01, 1)}
    style.colour_bar(figure, panel, (0, 1), "RdBu_r", ticks=ticks)
