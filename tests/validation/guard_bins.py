"""The first and last bands of a binning against the same bands with more bins listed: guard_bins.py

Skies are drawn with healpy at nside 64, and measured by a `Workspace`. Each binning is solved with one guard bin at
either end, and with the guards that cmbmaster makes. Two references list the other bins: at the same width, and in
tens. A row of the table gives the worst of TT, EE and BB, two skies and four windows.
"""

import warnings
from collections import defaultdict
from itertools import product

import healpy
import numpy as np

import cmbmaster
from cmbmaster.sky.theory import camb_spectra
from cmbmaster.spectra.bins import Bins, condition
from cmbmaster.spectra.components import BB, EE, TT
from cmbmaster.spectra.estimator import BinnedEstimator
from cmbmaster.spectra.guards import guarded

NSIDE, LMAX, COUNT = 64, 128, 200
ELL = np.arange(LMAX + 1)
LON, LAT = healpy.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)
NAMES = "TT", "EE", "BB"
COSMOLOGY = {"H0": 67.4, "ombh2": 0.0224, "omch2": 0.12, "ns": 0.965, "tau": 0.054}
BINNINGS = {
    "narrow": [range(30, 71, 10), range(25, 86, 10), range(60, 91, 10), range(32, 73, 5), range(100, 111, 10)],
    "wide": [range(30, 91, 30), range(40, 81, 20), range(60, 101, 20), range(40, 81, 40), range(20, 91, 35)],
}


def skies():
    flat = 2 * np.pi * (ELL > 1) / np.maximum(ELL * (ELL + 1), 1)  # the C_ell of Dl = 1
    x = np.maximum(ELL, 2) / 80
    yield {"TT": 3000 * flat * x**-0.8, "EE": 2 * flat * x**-0.5, "BB": flat * x**-0.5}
    cmb = camb_spectra(COSMOLOGY, 300)
    yield {name: cmb[name][: LMAX + 1] for name in NAMES}


def draw(cl, rng):
    """T, Q and U of a sky whose T, E and B are independent."""
    ell, m = healpy.Alm.getlm(LMAX)
    real, imaginary = rng.normal(size=(2, 3, len(ell)))
    alm = np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))
    return healpy.alm2map(alm * np.sqrt([cl[name][ell] for name in NAMES]), NSIDE)


def windows():
    """Each mask, and whether B is purified under it."""

    def taper(x):
        x = np.clip(x, 0, 1)
        return x - np.sin(2 * np.pi * x) / (2 * np.pi)

    yield taper((LAT - 40) / 25), True
    yield taper((LAT - 40) / 25), False
    yield taper((LAT - 68) / 12), False
    yield 1.0 * (np.abs(LAT) > 20 + 10 * np.cos(np.radians(LON))), False


def listed(edges, width):
    """The `edges`, with bins of this `width` on both sides as far as ell 2 and lmax."""
    return sorted({2, *range(edges[0], 2, -width), *edges, *range(edges[-1], LMAX + 2, width)})


def end_bands(statistics, theory, bins, edges):
    """The estimates (realisation, spectrum, end) of the first and last of the bins with `edges`, less their mean."""
    system = BinnedEstimator(statistics.calibration, bins)
    chosen = np.ix_([TT, EE, BB], np.searchsorted(bins.edges, [edges[0], edges[-2]]))
    estimates = system.estimate(statistics.realisations)[:, 0][:, *chosen]
    return estimates, estimates.mean(axis=0) - system.predict(theory)[0][chosen]


def compare(workspace, found):
    """Add to `found` the ratios of errors, the shifts and the changes of bias, in σ of each reference."""
    statistics, analysis = workspace._own_data.statistics, workspace._analysis
    for flat, group in product(("Dl", "Cl"), BINNINGS):
        for edges in BINNINGS[group]:
            lone = Bins.covering(edges, LMAX, flat)
            solved = {"one guard": lone, "guards": guarded(lone, analysis.kernels)}
            for reference in ("same width", "tens"):
                full = Bins.covering(listed(edges, edges.step if reference == "same width" else 10), LMAX, flat)
                if condition(analysis.kernels[0], lone) > 10 or condition(analysis.kernels[0], full) > 20:
                    continue
                expected, expected_bias = end_bands(statistics, analysis.theory, full, edges)
                error = expected.std(axis=0)
                for method, bins in solved.items():
                    estimates, bias = end_bands(statistics, analysis.theory, bins, edges)
                    shift = np.sqrt(np.mean((estimates - expected) ** 2, axis=0))
                    values = np.array([estimates.std(axis=0), shift, np.abs(bias - expected_bias)]) / error
                    for end, name in enumerate(("first", "last")):
                        found[name, flat, group, reference, method] += list(values[..., end].T)


def main():
    warnings.simplefilter("ignore", cmbmaster.InputWarning)
    rng = np.random.default_rng(1)
    found = defaultdict(list)
    for cl in skies():
        maps = [draw(cl, rng) for _ in range(COUNT)]
        for mask, purify_b in windows():
            field = cmbmaster.Field(maps[0], mask, purify_b=purify_b, pixel_window=False)
            compare(cmbmaster.Workspace(field, theory=cl | {"TE": 0.0 * ELL}, realisations=maps), found)

    print("band, flat, bins, reference, method: cases; ratio of errors; rms shift (median, worst); change of bias")
    for key, values in sorted(found.items()):
        ratio, shift, bias = np.transpose(values)
        print(
            f"{', '.join(key):46} {len(ratio):3}; {ratio.min():.2f} to {ratio.max():.2f}; "
            f"{np.median(shift):.2f}, {shift.max():.2f} σ; {bias.max():.2f} σ"
        )


if __name__ == "__main__":
    main()
