"""The binned kernel, its inverse and the bandpower windows."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from cmbmaster.arrays import Array
from cmbmaster.report import style
from cmbmaster.spectra.bandpowers import Bandpowers
from cmbmaster.spectra.fields import dl_factor


def kernel_figure(edges: Array, kernel: Array, inverse: Array, bands: Bandpowers) -> Figure:
    """One spectrum's block (bin, bin) of each matrix, guard bins included, and that spectrum's bands."""
    figure, axes = style.panels(4, 2, 2.3, right_in=0.9, gap_in=1.5)
    name = str(bands.spectrum[0])
    _matrix(axes[0], edges, kernel, f"Kernel K, {name}")
    _matrix(axes[1], edges, inverse, "Its inverse")
    centres, scale = (edges[:-1] + edges[1:] - 1) / 2, np.abs(kernel).max()
    for matrix, line, label in ((kernel / scale, "-", "K"), (inverse * scale, "--", "inverse")):
        values = np.where(matrix != 0, np.abs(matrix), np.nan)
        axes[2].plot(centres, np.diag(values), line, color="k", label=f"Diagonal of {label}")
        for index, row in enumerate(sorted({len(centres) // 4, 2 * len(centres) // 3})):
            label = f"Row ℓ = {centres[row]:.0f}" if line == "-" else ""
            axes[2].plot(centres, values[row], line, color=style.colour(index), lw=1, label=label)
    style.log_y(axes[2], 1e-6, 300 * np.abs(inverse).max() * scale)
    axes[2].set(title="Absolute values, with K scaled to a peak of 1", xlabel=style.ELL, ylabel="Element")
    axes[2].legend(loc="upper center", ncols=2, fontsize=8, borderaxespad=0.1, labelspacing=0.2)
    ell = np.arange(2, bands.windows.shape[-1])
    own = bands.theory_spectra.index(name if name in bands.theory_spectra else name[::-1])
    for index, window in enumerate(bands.windows[:, own, 2:]):
        axes[3].plot(ell, window / dl_factor(ell), color=style.colour(index % 2), lw=0.9)
    axes[3].set(title="Bandpower windows", xlabel=style.ELL, ylabel=r"Weight of $D_\ell$", xlim=(0, ell[-1]))
    return figure


def _matrix(ax: Axes, edges: Array, matrix: Array, title: str) -> None:
    peak = np.abs(matrix).max()
    norm = SymLogNorm(1e-4, linscale=0.3, vmin=-1, vmax=1)
    image = ax.pcolormesh(edges, edges, matrix / peak, cmap="RdBu_r", norm=norm)
    ax.set(title=f"{title}, over its peak of {peak:.4g}", xlabel=r"Multipole $\ell'$", ylabel=style.ELL)
    style.colour_bar(ax, image, "", ticks=[-1, -0.01, 0, 0.01, 1], format="%g")
    ax.child_axes[-1].minorticks_off()
