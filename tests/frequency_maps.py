"""Maps of one CMB and its foregrounds at several frequencies, made with healpy and NumPy alone."""

import healpy
import numpy as np

SPECTRA = "TT", "EE", "BB", "TE"


def miscalibrated(sky, gain=1.0, polarisation_efficiency=1.0, angle_deg=0.0):
    polarisation = polarisation_efficiency * (sky[1] + 1j * sky[2]) * np.exp(2j * np.radians(angle_deg))
    return gain * np.array([sky[0], polarisation.real, polarisation.imag])


def gaussian_alm(rng, cl):
    """The alm of T, E and B for the C_ell of SPECTRA, by name."""
    ell, m = healpy.Alm.getlm(len(cl["TT"]) - 1)
    real, imaginary = rng.normal(size=(2, 3, len(ell)))
    t, e, b = np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))
    tt, ee, bb, te = (cl[name][ell] for name in SPECTRA)
    shared = te / np.sqrt(np.maximum(tt, 1e-30))
    return np.array([t * np.sqrt(tt), t * shared + e * np.sqrt(ee - shared**2), b * np.sqrt(bb)])


def galactic_cl(ee, lmax):
    """C_ell like those of dust, whose Dl of EE is `ee` at ell 80."""
    ell = np.maximum(np.arange(lmax + 1), 1)
    shape = ee * (ell > 1) * (ell / 80) ** -0.45 * 2 * np.pi / (ell * (ell + 1))
    return {"TT": 100 * shape, "EE": shape, "BB": shape / 2, "TE": 3 * shape}


def seen(alm, nside, fwhm_arcmin):
    return healpy.alm2map(alm, nside, fwhm=np.radians(fwhm_arcmin / 60))


def noisy(rng, sky, rms):
    """The `sky` with white noise, whose `rms` in T is a number or a map."""
    return sky + rng.normal(size=sky.shape) * rms * np.sqrt([[1], [2], [2]])
