"""The errors of `estimate` and of a `Workspace` against the scatter of true skies: library_errors.py [REFERENCE]

Skies and noise are drawn with healpy. The truth is the scatter of 2,000 skies, and each method gives its errors for
40 more, from that map alone. With the folder of reference data there is also a case like WMAP's W band.
"""

import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import healpy
import numpy as np

import cmbmaster
from cmbmaster.sky.theory import camb_spectra

NSIDE, LMAX, FOR_TRUTH, FOR_ERRORS = 32, 64, 2000, 40
NPIX, ELL = 12 * NSIDE**2, np.arange(LMAX + 1)
LON, LAT = healpy.pix2ang(NSIDE, np.arange(NPIX), lonlat=True)
FLAT = 2 * np.pi * (ELL > 1) / np.maximum(ELL * (ELL + 1), 1)  # the C_ell of Dl = 1
COSMOLOGY = {"H0": 67.4, "ombh2": 0.0224, "omch2": 0.12, "ns": 0.965, "tau": 0.054}
NAMES = "TT", "EE", "BB", "TE"
METHODS = "estimate", "Workspace", "Workspace with the theory"


@dataclass
class Case:
    name: str
    mask: np.ndarray
    cl: dict
    rms_uk: np.ndarray | float  # of Q and U in each pixel. T has 1/√2 of it
    edges: range = range(2, 65, 8)
    fwhm_arcmin: float = 0.0

    def draw(self, rng):
        ell, m = healpy.Alm.getlm(LMAX)
        real, imaginary = rng.normal(size=(2, 3, len(ell)))
        t, e, b = np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))
        tt, ee, bb, te = (self.cl[name][ell] for name in NAMES)
        shared = te / np.sqrt(np.where(tt > 0, tt, 1))
        alm = [np.sqrt(tt) * t, shared * t + np.sqrt(ee - shared**2) * e, np.sqrt(bb) * b]
        sky = healpy.alm2map(alm, NSIDE, fwhm=np.radians(self.fwhm_arcmin / 60))
        return sky + self.rms * rng.normal(size=sky.shape)

    @property
    def rms(self):
        return self.rms_uk * np.sqrt([[0.5], [1], [1]]) * np.ones(NPIX)

    def errors(self, maps):
        """A function that gives the errors (method, band) for one map, and a workspace for any maps."""
        options = {"fwhm_arcmin": self.fwhm_arcmin, "pixel_window": False}
        plain = cmbmaster.Workspace(cmbmaster.Field(maps, self.mask, **options))
        field = cmbmaster.Field(maps, self.mask, rms_uk=self.rms, **options)
        with_theory = cmbmaster.Workspace(field, theory=self.cl).bandpowers(self.edges).error

        def of(sky):
            papers = cmbmaster.estimate(sky, self.mask, self.edges, lmax=LMAX, **options).error_analytic
            return papers, plain.bandpowers(self.edges, maps=sky).error, with_theory

        return of, plain


def cases(cmb):
    sharp = 1.0 * (np.abs(LAT) > 15 + 10 * np.cos(np.radians(LON)))
    tapered = np.sin(np.pi / 2 * np.clip((np.abs(LAT) - 15) / 20, 0, 1)) ** 2
    patch = np.cos(np.pi / 2 * np.clip((90 - LAT) / 45, 0, 1)) ** 2 * (LAT > 45)
    uneven = np.sqrt(0.1 + np.cos(np.radians(LAT)) ** 2 * (1 + np.sin(np.radians(2 * LON))))
    red = FLAT * (np.maximum(ELL, 2) / 80) ** -0.5
    dust = {name: size * red for name, size in zip(NAMES, (5000, 200, 100, 300), strict=True)}
    yield Case("CMB, tapered cut, noisy", tapered, cmb, 3.0)
    yield Case("CMB, tapered cut, quiet", tapered, cmb, 0.03)
    yield Case("CMB, sharp cut, quiet", sharp, cmb, 0.03)
    yield Case("CMB, sharp cut, uneven noise", sharp, cmb, 3 * uneven)
    yield Case("CMB, 45° patch, 3° beam", patch, cmb, 0.3, range(2, 65, 12), 180)
    yield Case("Dust, sharp cut, no noise", sharp, dust, 1e-3)


def like_wmap(cmb, folder):
    """The W map, and a case with its mask, its white noise, and as much more EE and BB as its first band has."""
    sky = 1000 * healpy.read_map(folder / "wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits", (0, 1, 2), dtype=float)
    mask = healpy.read_map(folder / "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits", dtype=float)
    bands = cmbmaster.estimate(sky, mask, Case.edges, pixel_window=False)
    noisy = bands.select(spectra=["EE", "BB"], lmin=26)
    white = np.mean(noisy.Dl * 2 * np.pi / (noisy.ell_eff * (noisy.ell_eff + 1)))
    red = FLAT / np.maximum(ELL, 2) ** 2
    cl = dict(cmb)
    for name in ("EE", "BB"):
        cl[name] = cmb[name] + red * bands.select(spectra=[name]).Dl[0] / np.mean(red[2:10] / FLAT[2:10])
    return sky, Case("Like WMAP's W band", mask, cl, np.sqrt(white * NPIX / (4 * np.pi)))


def measure(case, rng):
    """The errors over the true scatter (map, method, band), and the function that gives those of another map."""
    errors_of, workspace = case.errors(case.draw(rng))
    skies = (case.draw(rng) for _ in range(FOR_TRUTH))
    truth = np.std([workspace.bandpowers(case.edges, maps=sky, covariance=None).Dl for sky in skies], axis=0, ddof=1)
    ratios = np.array([errors_of(case.draw(rng)) for _ in range(FOR_ERRORS)]) / truth
    return ratios, lambda sky: np.array(errors_of(sky)) / truth


def row(name, ratios):
    """For each method the rms of ln(error / truth), and the range over the bands of that ratio's median."""
    cells = []
    for of_method in ratios.transpose(1, 0, 2):
        typical = np.median(of_method, axis=0)
        cells.append(f"{np.sqrt(np.mean(np.log(of_method) ** 2)):.0%} ({typical.min():.2f}–{typical.max():.2f})")
    return f"| {name} | {' | '.join(cells)} |"


def main(reference=None):
    warnings.simplefilter("ignore", cmbmaster.InputWarning)
    np.set_printoptions(precision=2, suppress=True, linewidth=150)
    cmb = {name: cl[: LMAX + 1] * (ELL > 1) for name, cl in camb_spectra(COSMOLOGY, LMAX).items()}
    rng, medians = np.random.default_rng(0), {}
    print(f"| Case | {' | '.join(METHODS)} |\n{'| --- ' * (1 + len(METHODS))}|")
    for case in cases(cmb):
        ratios, _ = measure(case, rng)
        medians[case.name] = np.median(ratios, axis=0)
        print(row(case.name, ratios), flush=True)
    if reference:
        sky, case = like_wmap(cmb, Path(reference, "wmap7"))
        ratios, ratios_of = measure(case, rng)
        medians[case.name], medians["The W map itself"] = np.median(ratios, axis=0), ratios_of(sky)
        print(row(case.name, ratios), row("The W map itself", ratios_of(sky)[None]), sep="\n")

    print("\nThe median ratio in each bin (columns) of TT, TE, TB, EE, EB and BB (rows):")
    for name, by_method in medians.items():
        for method, ratios in zip(METHODS[:2], by_method, strict=False):
            print(f"{name}: {method}", ratios.reshape(6, -1), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
