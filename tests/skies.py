"""Small skies and masks for the tests of maps."""

import healpy
import numpy as np

NSIDE, LMAX = 32, 64
NPIX = 12 * NSIDE**2
EDGES = [2, 12, 22, 32, 42, 52]
Z = healpy.pix2vec(NSIDE, np.arange(NPIX))[2]
BAND = 1.0 * (np.abs(Z) > 0.35)
PITTED = BAND * (np.random.default_rng(7).random(NPIX) > 0.1)


def flat_dl(lmax=LMAX):
    """C_ell for Dl = 1000 µK²."""
    ell = np.arange(lmax + 1)
    return 2000 * np.pi * (ell > 1) / np.maximum(ell * (ell + 1), 1)


def sky(rng, cl=None, fwhm_arcmin=0):
    cl = flat_dl() if cl is None else cl
    ell, m = healpy.Alm.getlm(len(cl) - 1)
    real, imaginary = rng.normal(size=(2, len(ell)))
    alm = np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2)) * np.sqrt(cl[ell])
    return healpy.alm2map(alm, NSIDE, fwhm=np.radians(fwhm_arcmin / 60))
