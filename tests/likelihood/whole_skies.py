"""Bandpowers of whole skies at several frequencies, whose law is exactly that of Wishart."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import constants, stats

from cmbmaster import Bandpowers, Fit

ELL = np.arange(331)
TO_CL = np.where(ELL > 1, 2 * np.pi / np.maximum(ELL * (ELL + 1), 1), 0)
# Smooth likenesses of the CMB's Dl in µK².
LENSING = 0.07 * (ELL / 500) ** 2 / (0.25 + (ELL / 500) ** 2) * 0.9
TENSORS = 0.065 * (ELL / 85) ** 2 * np.exp(1 - (ELL / 85) ** 2) + 0.003
CMB = {"TT": 1000 + 4500 * np.sin(ELL / 140) ** 2, "EE": 0.02 + (ELL / 130) ** 2, "BB": LENSING}
CMB["TE"] = 0.4 * np.sqrt(CMB["TT"] * CMB["EE"]) * np.cos(ELL / 50)
THEORY = {
    "spectrum": {name: dl * TO_CL for name, dl in CMB.items()},
    "templates": {"r": {"BB": TENSORS * TO_CL}, "A_lens": {"BB": LENSING * TO_CL}},
}


def to_cmb(ghz):
    """The factor from Rayleigh-Jeans temperature to the CMB's."""
    x = constants.h * ghz * 1e9 / (constants.k * 2.7255)
    return np.expm1(x) ** 2 / (x**2 * np.exp(x))


def dust(ghz, beta=1.59, kelvin=19.6):
    def law(nu):
        return nu ** (beta + 1) / np.expm1(constants.h * nu * 1e9 / (constants.k * kelvin)) * to_cmb(nu)

    return law(ghz) / law(353)


def synchrotron(ghz, beta=-3.1):
    return (ghz / 23) ** beta * to_cmb(ghz) / to_cmb(23)


@dataclass(frozen=True)
class Sky:
    """BB of some frequencies, with white noise whose Dl at ell 80 is `noise`."""

    ghz: tuple = (95, 150, 220)
    noise: tuple = (3e-3, 2e-3, 3e-2)
    r: float = 0.03
    dust: float = 4.0
    synchrotron: float = 0.0
    edges: tuple = (20, 55, 90, 125, 160, 195)
    fsky: float = 0.02

    @property
    def names(self):
        return [f"f{ghz:03d}" for ghz in self.ghz]

    @property
    def bins(self):
        return np.transpose([self.edges[:-1], np.array(self.edges[1:]) - 1])

    @cached_property
    def tophats(self):
        inside = (self.bins[:, :1] <= ELL) & (self.bins[:, 1:] >= ELL)
        return inside / inside.sum(axis=1, keepdims=True)

    @property
    def modes(self):
        return np.round(self.fsky * np.diff(np.array(self.edges) ** 2))

    @cached_property
    def signal(self):
        """(bin, map, map)."""
        ghz, x = np.array(self.ghz, float), np.maximum(ELL, 1) / 80
        dl = LENSING + self.r * TENSORS + self.dust * np.outer(dust(ghz), dust(ghz))[..., None] * x**-0.42
        dl = dl + self.synchrotron * np.outer(synchrotron(ghz), synchrotron(ghz))[..., None] * x**-0.6
        return np.moveaxis(dl @ self.tophats.T, -1, 0)

    @property
    def noise_power(self):
        return (self.tophats @ (ELL / 80) ** 2)[:, None, None] * np.diag(self.noise)

    def in_bands(self, matrices):
        """(..., band) from (..., bin, map, map)."""
        a, b = np.triu_indices(len(self.ghz))
        return np.swapaxes(matrices[..., a, b], -1, -2).reshape(*matrices.shape[:-3], -1)

    def draw(self, rng, count):
        """The matrices (count, bin, map, map) of the sky and the noise."""
        laws = map(stats.wishart, self.modes, (self.signal + self.noise_power) / self.modes[:, None, None])
        return np.stack([law.rvs(count, rng).reshape(count, *self.signal.shape[1:]) for law in laws], axis=1)

    def mocks(self, rng, count):
        return self.in_bands(self.draw(rng, count) - self.noise_power)

    def bandpowers(self, dl=None):
        """The result that has these bands, or else their expectation."""
        total, count = self.signal + self.noise_power, len(self.modes)
        a, b = np.triu_indices(len(self.ghz))
        by_bin = total[:, a[:, None], a] * total[:, b[:, None], b] + total[:, a[:, None], b] * total[:, b[:, None], a]
        covariance = np.einsum("bij,bc->ibjc", by_bin, np.diag(1 / self.modes)).reshape(len(a) * count, -1)
        return Bandpowers.from_arrays(
            [(one, other, "BB") for one, other in combinations_with_replacement(self.names, 2) for _ in range(count)],
            self.in_bands(self.signal) if dl is None else dl,
            covariance,
            np.tile(self.tophats, (len(a), 1)),
            bins=np.tile(self.bins, (len(a), 1)),
            windows_on="Dl",
            noise=self.in_bands(self.noise_power),
            fiducial=self.in_bands(self.signal),
            dof=np.tile(self.modes, len(a)),
        )

    @property
    def options(self):
        return {
            "cosmology": ["r"],
            "foregrounds": ["dust", "synchrotron"] if self.synchrotron else ["dust"],
            "frequencies": dict(zip(self.names, self.ghz, strict=True)),
            **THEORY,
        }

    def fit(self, dl=None, **options):
        return Fit(self.bandpowers(dl), **(self.options | options))

    @property
    def truth(self):
        return {"r": self.r, "dust.amplitude": self.dust, "dust.alpha": -0.42, "dust.beta": 1.59}


# Like the Simons Observatory's small telescopes.
SIX_BANDS = Sky(
    ghz=(27, 39, 93, 145, 225, 280),
    noise=(0.4, 0.15, 2e-3, 2.5e-3, 1e-2, 6e-2),
    r=0.0,
    dust=14.0,
    synchrotron=2.0,
    edges=tuple(range(30, 301, 30)),
    fsky=0.1,
)
