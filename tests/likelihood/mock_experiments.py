"""Mock experiments whose gains, efficiencies and beams are drawn from the errors that they declare.

The maps are made with healpy alone. Only their analysis is cmbmaster's.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property

import healpy as hp
import numpy as np

from cmbmaster import Field, InputWarning, Workspace


@dataclass(frozen=True)
class Experiment:
    """Maps of one sky. The first has half the errors of the others, and each has noise of `noise` times its power."""

    maps: int = 2
    polarised: bool = False
    noise: float = 1e-4
    gain: float = 0.02
    efficiency: float = 0.0
    beam: float = 0.0  # the size of each mode
    modes: int = 2
    covariance: str = "analytic"
    realisations: int = 0
    nside: int = 32
    masked: bool = True

    @property
    def lmax(self):
        return 2 * self.nside

    @property
    def edges(self):
        return np.linspace(self.lmax // 4, self.lmax - self.lmax // 8, 5).astype(int)

    @cached_property
    def cl(self):
        ell = np.arange(self.lmax + 1)
        tt = (ell > 1) * 2e4 * (1 + 0.3 * np.sin(12 * ell / self.lmax)) / (ell + 3.0) ** 2
        return {"TT": tt, "EE": tt, "BB": tt / 2, "TE": 0.4 * tt} if self.polarised else {"TT": tt}

    @property
    def rms(self):
        return np.sqrt(self.noise * self.cl["TT"][self.lmax // 2] / hp.nside2pixarea(self.nside))

    def errors(self, index):
        """The keywords of `Field` that declare the errors of a map."""
        x, size = np.arange(self.lmax + 1) / self.lmax, 1 if index else 0.5
        modes = [x**2, *(np.sin((3 + 2 * number) * x) / number for number in range(1, self.modes))]
        return {
            "gain_error": size * self.gain,
            "polarisation_efficiency_error": size * self.efficiency,
            "beam_modes": size * self.beam * np.array(modes) if self.beam else None,
        }

    def observe(self, rng, sigmas=1.0):
        """The maps of a new sky, with errors that are `sigmas` times a draw from those declared."""
        ell, m = hp.Alm.getlm(self.lmax)
        real, imaginary = rng.normal(size=(2, 3, len(ell)))
        t, e, b = np.where(m > 0, (real + 1j * imaginary) / np.sqrt(2), real) * np.sqrt(self.cl["TT"][ell])
        sky = np.array([t, 0.4 * t + np.sqrt(0.84) * e, b / np.sqrt(2)])

        maps = []
        for index in range(self.maps):
            errors, theta = self.errors(index), sigmas * rng.normal(size=2 + self.modes)
            alm = sky * (1 + theta[0] * errors["gain_error"])
            alm[1:] *= 1 + theta[1] * errors["polarisation_efficiency_error"]
            if self.beam:
                alm *= (1 + theta[2:] @ errors["beam_modes"])[ell]
            values = hp.alm2map(alm if self.polarised else alm[0], self.nside)
            noise = self.rms * rng.normal(size=(3, values.shape[-1]))
            noise[1:] *= np.sqrt(2)
            maps.append(values + (noise if self.polarised else noise[0]))
        return maps

    @cached_property
    def workspace(self):
        rng = np.random.default_rng(0)
        height = np.abs(hp.pix2vec(self.nside, np.arange(12 * self.nside**2))[2])
        mask = np.sin(np.pi / 2 * np.clip((height - 0.1) / 0.4, 0, 1)) ** 2 if self.masked else np.ones_like(height)
        fields = [
            Field(values, mask, name=f"m{index}", rms_uk=self.rms or None, pixel_window=False, **self.errors(index))
            for index, values in enumerate(self.observe(rng))
        ]
        perfect = (self.observe(rng, 0.0) for _ in range(self.realisations))
        return Workspace(fields, lmax=self.lmax, theory=self.cl, realisations=perfect)

    def analyse(self, maps):
        """The `BinnedAnalysis` of some maps, which has their null tests and checks as well as their bandpowers."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            return self.workspace._solve(self.edges, maps, self.covariance, "Dl")[1]

    def fit(self, likelihood):
        """The best amplitude of the true spectra and its error, from a parabola in its logarithm, and χ² at 1."""

        def curve(log):
            return likelihood.log_likelihood({name: np.exp(log) * cl for name, cl in self.cl.items()})

        best, error = 0.0, 0.03
        for _ in range(2):
            below, at, above = (curve(best + step) for step in (-error, 0, error))
            curvature = 2 * at - below - above
            best, error = best + error * (above - below) / (2 * curvature), error / np.sqrt(curvature)
        return best, error, *likelihood.chi_squared(self.cl)
