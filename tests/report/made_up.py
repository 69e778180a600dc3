"""Made-up bandpowers to draw, and what to read back from the axes."""

import itertools
from dataclasses import replace

import numpy as np

from cmbmaster.spectra.bandpowers import PER_BAND, Bandpowers
from cmbmaster.spectra.display import OFF_SCALE


def bands_of(pairs, spectra, scale, bins=5):
    rng, count = np.random.default_rng(0), len(pairs) * len(spectra) * bins
    rows = list(itertools.product(pairs, spectra, 2 + 600 * np.arange(bins)))
    first, power = np.array([row[2] for row in rows]), scale * rng.normal(size=count)
    columns = dict.fromkeys(PER_BAND, np.full(count, scale)) | {
        "map_a": np.array([row[0][0] for row in rows]),
        "map_b": np.array([row[0][1] for row in rows]),
        "spectrum": np.array([row[1] for row in rows]),
        **{"ell_min": first, "ell_max": first + 599, "ell_eff": first + 300.0, "Dl": power, "fiducial": power},
        **{"transfer": np.ones(count), "dof": first * 600.0, "constrained": np.ones(count, bool)},
    }
    windows, realisations = np.ones((count, 1, 600 * bins + 2)), power + scale * rng.normal(size=(20, count))
    return Bandpowers(**columns, windows=windows, theory_spectra=("TT",), realisations=realisations)


def tt_bands(dl, error, theory=np.nan):
    """The TT of one map, with these values and errors."""
    bands = bands_of([("a", "a")], ["TT"], 1.0, bins=len(dl))
    error, theory = np.full(len(dl), error, float), np.full(len(dl), theory, float)
    return replace(bands, Dl=np.array(dl, float), modelled_covariance=np.diag(error**2), theory=theory)


def points_in(axes):
    """The heights of the points of each series with error bars."""
    return [list(bars.lines[0].get_ydata()) for bars in axes.containers]


def marks_in(axes):
    """The triangles at the edges, each as its multipole and 1 for the top or 0 for the bottom."""
    axes.figure.draw_without_rendering()
    lines = [line for line in axes.lines if line.get_gid() == OFF_SCALE and line.get_visible()]
    return sorted(tuple(point) for line in lines for point in line.get_xydata())
