"""What the report says that optimal weights would gain, beside what they do gain: python forecast_gain.py.

It prints a table of docs/optimal.md. The sky is lensed, and Q and U have white noise of 2 µK′.
"""

import warnings

import healpy
import numpy as np

from cmbmaster import Field, InputWarning, Workspace
from cmbmaster.checks.optimal import excess_over_bound
from cmbmaster.config.sky import PLANCK_2018
from cmbmaster.sky.theory import camb_spectra
from frequency_maps import gaussian_alm, seen
from user_matrices import applied, patch, ring_filter

COUNT = 200
THEORY = camb_spectra(PLANCK_2018, 200)
DISC = patch(64, 22, lon_deg=0, lat_deg=-55)
AWAY_FROM_THE_PLANE = np.flatnonzero(np.abs(healpy.pix2vec(16, np.arange(3072))[2]) > 0.31)

CASES = {
    "A disc of 22°": (64, DISC, 100, 10, [20, 45, 70, 95, 120], False),
    "The same, less a cubic on each ring": (64, DISC, 100, 10, [20, 45, 70, 95, 120], True),
    "69% of the sky": (16, AWAY_FROM_THE_PLANE, 400, 25, [2, 6, 10, 16, 24], False),
}


def compare(title, nside, pixels, fwhm_arcmin, taper_deg, edges, is_filtered):
    rng, npix = np.random.default_rng(0), 12 * nside**2
    cl = {name: spectrum[: 2 * nside + 1] for name, spectrum in THEORY.items()}
    mask = np.isin(np.arange(npix), pixels).astype(float)
    rms = 2 / healpy.nside2resol(nside, arcmin=True) * np.sqrt([0.5, 1, 1])
    matrix = ring_filter(nside, pixels, 3, degree=3) if is_filtered else None
    keys = {"fwhm_arcmin": fwhm_arcmin, "pixel_window": False, "rms_uk": rms}
    if is_filtered:
        keys["observation_matrix"] = {"matrix": matrix, "ordering": "ring"}

    def draw():
        sky = seen(gaussian_alm(rng, cl), nside, fwhm_arcmin)
        return (applied(matrix, sky) if is_filtered else sky) + rms[:, None] * rng.normal(size=sky.shape)

    def bands(estimator, **window):
        field = Field(maps[0], mask, **keys, **window)
        workspace = Workspace(field, theory=cl, realisations=maps, estimator=estimator, ranges=False)
        return workspace.bandpowers(edges, covariance="monte_carlo").select(spectra=["TT", "EE", "BB"])

    maps = [draw().astype(np.float32) for _ in range(COUNT)]
    pseudo, best = bands("pseudo", apodise_deg=taper_deg, purify_b=True), bands("optimal")
    said = excess_over_bound(pseudo, np.array([cl["TT"], cl["EE"], cl["BB"]]), np.full(3, mask.mean()))
    gained = pseudo.realisations.std(axis=0) / best.realisations.std(axis=0)
    for name in ("TT", "EE", "BB"):
        own = pseudo.spectrum == name
        pairs = [f"{one:.1f}, {other:.1f}" for one, other in zip(said[own], gained[own], strict=True)]
        print(f"| {title} | {name} |", " | ".join(pairs), "|", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", InputWarning)
    for title, case in CASES.items():
        compare(title, *case)
