"""Mock experiments at three frequencies. The maps are healpy's alone, and only their analysis is cmbmaster's."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import healpy as hp
import numpy as np

from cmbmaster import Field, Fit, InputWarning, Workspace
from likelihood.whole_skies import CMB, ELL, TENSORS, THEORY, TO_CL, dust

GHZ = {"f095": 95, "f150": 150, "f220": 220}
DEPTH_UK_ARCMIN = {"f095": 3.0, "f150": 2.5, "f220": 8.0}  # in Q and U
DUST = {"TT": 200.0, "EE": 8.0, "BB": 4.0, "TE": 12.0}  # Dl at ell 80 and 353 GHz
SLOPE, BETA = -0.42, 1.59
PERFECT = {"gain": 1.0, "polarisation_efficiency": 1.0, "angle_deg": 0.0}


def gaussian_alm(rng, dl, lmax):
    """(3, alm) of a sky with these spectra."""
    ell, m = hp.Alm.getlm(lmax)
    real, imaginary = rng.normal(size=(2, 3, len(ell)))
    t, e, b = np.where(m > 0, (real + 1j * imaginary) / np.sqrt(2), real) * np.sqrt(TO_CL[ell])
    along = dl["TE"] / np.sqrt(dl["TT"])
    return np.array(
        [t * np.sqrt(dl["TT"])[ell], t * along[ell] + e * np.sqrt(dl["EE"] - along**2)[ell], b * np.sqrt(dl["BB"])[ell]]
    )


def power_laws(amplitudes):
    return {name: amplitude * (np.maximum(ELL, 1) / 80) ** SLOPE for name, amplitude in amplitudes.items()}


@dataclass(frozen=True)
class Experiment:
    """A tapered disc of the sky. Its covariance is that of r = 0 and perfect maps, whatever the mocks hold."""

    nside: int = 64
    edges: tuple = (20, 40, 60, 80, 100, 120)
    radius_deg: float = 35.0
    splits: int = 1
    purify_b: bool = False
    noise: float = 1.0  # a factor on its rms
    covariance: str = "analytic"
    realisations: int = 0

    @property
    def lmax(self):
        return int(2.5 * self.nside)

    @cached_property
    def beam(self):
        return hp.gauss_beam(np.radians(60 / self.nside), self.lmax)

    def rms(self, name):
        return self.noise * DEPTH_UK_ARCMIN[name] / hp.nside2resol(self.nside, arcmin=True) * np.sqrt([0.5, 1, 1])

    def smoothed(self, alm):
        return hp.alm2map(alm * self.beam[hp.Alm.getlm(self.lmax)[0]], self.nside)

    @cached_property
    def mask(self):
        colatitude = np.degrees(hp.pix2ang(self.nside, np.arange(12 * self.nside**2))[0])
        return np.sin(np.pi / 2 * np.clip(2 - 2 * colatitude / self.radius_deg, 0, 1)) ** 2

    def observe(self, rng, r=0.0, calibration=PERFECT, dust_maps=None):
        """The maps of a new sky. f150 has this `calibration`, and the dust is Gaussian unless its maps are given."""
        cmb = self.smoothed(gaussian_alm(rng, CMB | {"BB": CMB["BB"] + r * TENSORS}, self.lmax))
        if dust_maps is None:
            at_353 = self.smoothed(gaussian_alm(rng, power_laws(DUST), self.lmax))
            dust_maps = [dust(ghz, BETA) * at_353 for ghz in GHZ.values()]
        seen = self.mask > 0
        maps = []
        for name, of_dust in zip(GHZ, dust_maps, strict=True):
            t, q, u = cmb + of_dust
            gain, efficiency, angle = (calibration if name == "f150" else PERFECT).values()
            turned = efficiency * (q + 1j * u) * np.exp(2j * np.radians(angle))
            splits = np.tile(gain * np.array([t, turned.real, turned.imag]), (self.splits, 1, 1))
            splits[..., seen] += (
                np.sqrt(self.splits) * self.rms(name)[:, None] * rng.normal(size=(self.splits, 3, seen.sum()))
            )
            maps.append(splits if self.splits > 1 else splits[0])
        return maps

    @cached_property
    def workspace(self):
        rng = np.random.default_rng(0)
        fields = []
        for name, values in zip(GHZ, self.observe(rng), strict=True):
            noise = {"splits": True} if self.splits > 1 else {"rms_uk": self.rms(name)}
            fields.append(
                Field(values, self.mask, name=name, beam=self.beam, pixel_window=False, purify_b=self.purify_b, **noise)
            )
        theory = {}
        for a, b in combinations_with_replacement(GHZ, 2):
            of_dust = dust(GHZ[a], BETA) * dust(GHZ[b], BETA)
            theory[a, b] = {name: (CMB[name] + of_dust * dl) * TO_CL for name, dl in power_laws(DUST).items()}
        others = (self.observe(rng) for _ in range(self.realisations))
        return Workspace(fields, lmax=self.lmax, theory=theory, realisations=others)

    @cached_property
    def result(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            return self.workspace.bandpowers(self.edges, covariance=self.covariance)

    def mocks(self, rng, count, **sky):
        """The Dl (count, band) of new maps."""
        return np.array(
            [
                self.workspace.bandpowers(self.edges, maps=self.observe(rng, **sky), covariance=None).Dl
                for _ in range(count)
            ]
        )

    def fit(self, result=None, **options):
        return Fit(result or self.result, **{"foregrounds": ["dust"], "frequencies": GHZ, **THEORY, **options})


def truth_of(fit, r=0.0, calibration=PERFECT):
    """The true value of each free parameter of a `fit` that has BB."""
    values = {"r": r, "amplitude": 1, "A_lens": 1, "dust.beta": BETA, "dust.decorrelation": 1}
    for name, amplitude in DUST.items():
        suffix = "" if name == "BB" else f"_{name}"
        values |= {f"dust.amplitude{suffix}": amplitude, f"dust.alpha{suffix}": SLOPE}
    values |= {f"f150.{kind}": value for kind, value in calibration.items()}
    return {name: values[name] for name in fit.names}
