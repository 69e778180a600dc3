"""The errors from the default fiducial sky against those from the true sky: fiducial.py [SKIES_PER_CASE]

Each sky goes through the workflow's fit and its check. An error is then the scatter of realisations that healpy draws
and measures. The fiducial and the true sky share their random numbers, so few realisations give the ratio of the two.
A `Workspace` with no theory is held against one that is given the true sky.
"""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, islice, product
from typing import NamedTuple

import healpy
import numpy as np

import cmbmaster
from cmbmaster.analysis.fiducial import broad_bins, fitted_sky, likely_skies
from cmbmaster.analysis.protocol import Maps
from cmbmaster.checks.analytic import analytic_accuracy
from cmbmaster.checks.bandpowers import fiducial_distance
from cmbmaster.checks.fiducial import few_modes
from cmbmaster.covariance.kinds import ErrorModel
from cmbmaster.sky.theory import camb_spectra
from cmbmaster.spectra.bins import Bins
from cmbmaster.spectra.components import THEORY, joint_spectra, unfolding

REALISATIONS, TOLERANCE = 32, 0.3
ELL = np.arange(257)  # to the lmax of the finest maps
FLAT = 2 * np.pi * (ELL > 1) / np.maximum(ELL * (ELL + 1), 1)  # the C_ell of Dl = 1
COSMOLOGY = {"H0": 67.4, "ombh2": 0.0224, "omch2": 0.12, "ns": 0.965, "tau": 0.054}
DUST = np.outer([300, 30, 0, 10, 0, 5], FLAT)  # at ell 80, in the order of THEORY
WINDOWS = {
    "sharp cut": lambda lon, lat: 1.0 * (np.abs(lat) > 20),
    "tapered cut": lambda lon, lat: np.sin(np.pi / 2 * np.clip((np.abs(lat) - 15) / 20, 0, 1)) ** 2,
    "sharp patch": lambda lon, lat: 1.0 * (35 + 10 * np.cos(np.radians(2 * lon)) < lat),
    "tapered patch": lambda lon, lat: np.sin(np.pi / 2 * np.clip((lat - 25) / 30, 0, 1)) ** 2,
}


class Outcome(NamedTuple):
    """For one sky, the errors (band,) over the true ones, and whether a check of them failed."""

    ratios: np.ndarray
    failed: bool

    @property
    def worst(self):
        return self.ratios[np.argmax(np.abs(self.ratios - 1))]


@dataclass
class Case:
    """Maps with these beams, of a `sky` (theory spectrum, ell) plus each map's amplitude of `dust`."""

    window: str
    fwhm_deg: tuple[float, ...]
    nfields: int
    theory: np.ndarray
    sky: np.ndarray
    rms_uk: float = 0.0
    dust: tuple[float, ...] = (0.0,)
    dust_slope: float = -0.5  # of Dl
    nside: int = 32
    edges: range = range(2, 63, 10)

    @property
    def lmax(self):
        return 2 * self.nside

    @cached_property
    def mask(self):
        return WINDOWS[self.window](*healpy.pix2ang(self.nside, np.arange(12 * self.nside**2), lonlat=True))

    @cached_property
    def pairs(self):
        return list(combinations_with_replacement(range(len(self.dust)), 2))

    @cached_property
    def truth(self):
        """The C_ell (pair, spectrum, ell)."""
        dust = DUST * (np.maximum(ELL, 2) / 80) ** self.dust_slope
        skies = [self.sky + self.dust[a] * self.dust[b] * dust for a, b in self.pairs]
        return np.array([unfolding(self.nfields) @ self.own_rows(sky) for sky in skies])

    def own_rows(self, cl):
        return cl[: len(THEORY) if self.nfields == 3 else 1, : self.lmax + 1]

    @cached_property
    def workspace(self):
        shape = (3, len(self.mask)) if self.nfields == 3 else len(self.mask)
        fields = []
        for number, fwhm in enumerate(self.fwhm_deg):
            values = np.random.default_rng(number).normal(size=shape)
            rms = np.full(shape, self.rms_uk) if self.rms_uk else None
            options = {"fwhm_arcmin": 60 * fwhm, "pixel_window": False, "rms_uk": rms}
            fields.append(cmbmaster.Field(values, self.mask, **options))
        return cmbmaster.Workspace(fields)

    @cached_property
    def analysis(self):
        """What the workspace knows of these maps, with the true sky as its fiducial."""
        return replace(self.workspace._analysis, theory=self.own_rows(self.theory), fiducial=self.truth)

    def draws(self, cl, rng) -> Iterator[np.ndarray]:
        """Maps (map, component, pixel) of skies with the spectra `cl` (pair, spectrum, ell), and of the noise."""
        covariance = joint_spectra(cl, self.pairs, range(len(self.dust))).T
        scale = np.sqrt(np.einsum("lii->li", covariance)) + 1e-100
        values, vectors = np.linalg.eigh(covariance / scale[:, :, None] / scale[:, None])
        root = scale[:, :, None] * (vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.mT)
        ell, m = healpy.Alm.getlm(self.lmax)
        beams = self.analysis.calibration.beams.reshape(-1, self.lmax + 1)
        root = (beams.T[:, :, None] * root)[ell]
        while True:
            real, imaginary = rng.normal(size=(2, len(beams), len(ell)))
            alm = np.einsum("kij,jk->ik", root, np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2)))
            alm = np.ascontiguousarray(alm).reshape(-1, self.nfields, len(ell))
            maps = np.array([np.atleast_2d(healpy.alm2map(each.squeeze(), self.nside)) for each in alm])
            yield maps + self.rms_uk * rng.normal(size=maps.shape) if self.rms_uk else maps

    def realisations(self, cl):
        """Pseudo-spectra (realisation, pair, spectrum, ell) of the sky `cl`, always from the same random numbers."""
        ell, m = healpy.Alm.getlm(self.lmax)
        mean_over_m = (ell[:, None] == ELL[: self.lmax + 1]) * (np.where(m, 2, 1) / (2 * ell + 1))[:, None]
        skies = self.draws(self.analysis.calibration.sky_spectra(cl), np.random.default_rng(0))
        spectra = []
        for _ in range(REALISATIONS):
            windowed = next(skies) * self.mask
            alm = [np.atleast_2d(healpy.map2alm(each.squeeze(), self.lmax, iter=0)) for each in windowed]
            products = [(alm[a][:, None] * alm[b].conj()).real.reshape(-1, len(ell)) for a, b in self.pairs]
            spectra.append(np.array(products) @ mean_over_m)
        return np.array(spectra)

    def data(self, count, rng) -> Iterator[Maps]:
        for maps in islice(self.draws(self.truth, rng), count):
            yield self.under_window(maps)

    def under_window(self, maps):
        return Maps.of_splits([[each[..., self.mask > 0]] for each in maps])

    def solution(self, maps):
        """The estimate that the fiducial is fitted to."""
        return self.analysis.estimator.solve(self.analysis.measure(maps), broad_bins(self.analysis.kernels))

    def workflow(self, count, rng) -> Iterator[Outcome]:
        """What the workflow's fiducial makes of so many skies."""
        analysis, bins = self.analysis, Bins.covering(self.edges, self.lmax)
        sky_of = range(len(self.dust)) if len(self.dust) > 1 else None
        of_truth = self.realisations(self.truth)
        for maps in self.data(count, rng):
            solution = self.solution(maps)
            statistics, fitted = solution.statistics, fitted_sky(solution, analysis.theory, sky_of)
            fiducial = fitted.cl if sky_of is None else fitted.pair_cl
            drawn = replace(statistics, realisations=self.realisations(fiducial))
            fitted_analysis = replace(analysis, fiducial=fiducial)
            binned = fitted_analysis.solve(drawn, bins)
            found = binned.bandpowers.select()
            true = analysis.solve(replace(statistics, realisations=of_truth), bins).bandpowers.select()
            distance = fiducial_distance(found.select(spectra=["TT", "EE", "BB"]))
            modes = few_modes(binned.bandpowers, likely_skies(fitted_analysis, statistics), "")
            yield Outcome(found.error / true.error, not (distance.passed and modes.passed))

    def library(self, count, rng) -> Iterator[Outcome]:
        """What a workspace with no theory makes of them. The formula for the covariance has a check too."""
        analysis, bins = self.analysis, Bins.covering(self.edges, self.lmax)
        without_theory = replace(analysis, theory=None, fiducial=None)
        formula = ErrorModel("analytic", products=self.workspace._products)
        true = None
        for maps in self.data(count, rng):
            statistics = without_theory.measure(maps)
            if true is None:
                true = analysis.solve(replace(statistics, smoothed_sky=None), bins, formula).bandpowers.select()
            binned = without_theory.solve(statistics, bins, formula)
            checks = analytic_accuracy(binned.bandpowers, binned.system, binned.fiducial, analysis.templates, "")
            checks.append(few_modes(binned.bandpowers, likely_skies(without_theory, statistics), ""))
            yield Outcome(binned.bandpowers.select().error / true.error, any(each.passed is False for each in checks))


def like_the_theory(cmb):
    """Half of the cases have no noise, and in the others it passes EE near ell 10."""
    for window, fwhm, nfields, rms in product(WINDOWS, (1, 5, 10), (1, 3), (0.0, 1.0)):
        yield f"The theory, {fwhm}° beam", Case(window, (fwhm,), nfields, cmb, cmb, rms)


def unlike_the_theory(cmb, with_tensors):
    tilted = 3 * cmb * (np.maximum(ELL, 2) / 30) ** -0.5
    for window, fwhm in product(("sharp cut", "tapered cut"), (1, 10)):
        yield "Three times the power, tilted by −0.5", Case(window, (fwhm,), 3, cmb, tilted, 0.1)
        yield "Dust", Case(window, (fwhm,), 3, cmb, cmb, 0.1, dust=(1.0,), dust_slope=-0.3)
        yield f"r = 0.1, {fwhm}° beam", Case(window, (fwhm,), 3, cmb, with_tensors, 0.1)
        yield "Two frequencies with dust", Case(window, (fwhm, fwhm / 2), 3, cmb, cmb, 0.1, dust=(0.1, 1.0))
        higher = {"dust": (1.0,), "dust_slope": -0.7, "edges": range(22, 63, 10)}
        yield "Dust, 1° beam, from ℓ = 22", Case(window, (1,), 3, cmb, cmb, 0.1, **higher)


def finer(cmb):
    """Maps of nside 128, whose fiducial is fitted in wider bins."""
    for window, nfields, dust in (("sharp cut", 1, 0), ("tapered patch", 3, 0), ("tapered cut", 3, 1)):
        name = "Dust" if dust else "The theory"
        options = {"dust": (dust,), "dust_slope": -0.3, "nside": 128, "edges": range(2, 243, 20)}
        yield f"{name}, nside 128", Case(window, (1,), nfields, cmb, cmb, 1.0, **options)


def row(name, outcomes):
    worst = np.array([each.worst for each in outcomes])
    failed = np.array([each.failed for each in outcomes])
    missed = np.abs(worst - 1) > TOLERANCE
    bands = np.concatenate([each.ratios for each in outcomes])
    counts = " | ".join(str(np.sum(each)) for each in (len(worst), missed, failed, missed & ~failed))
    return f"| {name} | {counts} | {np.mean(np.abs(bands - 1) > TOLERANCE):.1%} | {worst.min():.2f}–{worst.max():.3g} |"


def spectra(**changes):
    cl = camb_spectra(COSMOLOGY | changes, int(ELL[-1]))
    return np.array([cl[name][: len(ELL)] * (ELL > 1) if name in cl else 0 * FLAT for name in THEORY])


def main(count=10):
    warnings.simplefilter("ignore", cmbmaster.InputWarning)
    cmb = spectra()
    cases = [*like_the_theory(cmb), *unlike_the_theory(cmb, spectra(r=0.1)), *finer(cmb)]
    for method in (Case.workflow, Case.library):
        found = {}
        for seed, (name, case) in enumerate(cases, start=30000):
            skies = int(count) if case.nside == 32 else max(1, int(count) // 3)
            found.setdefault(name, []).extend(method(case, skies, np.random.default_rng(seed)))
        print(
            f"\n| {method.__name__} | Skies | With a band 30% off | Check fails | Off and passes | Bands off | Range |"
        )
        print("| --- " * 7 + "|", *(row(name, outcomes) for name, outcomes in found.items()), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
