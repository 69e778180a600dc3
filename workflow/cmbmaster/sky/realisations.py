"""Gaussian skies, drawn as alm.

Every sky is a sum of *unit fields*, which are independent Gaussian fields with C_ell = 1, each times a function of
ell. Those functions are the sky's *root*: at each ell, the root times its transpose is the matrix of the spectra.
"""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics.draws import Seed, complex_normal
from cmbmaster.sphere.transforms import alm_degrees, alm_size

ALL_ALM = slice(0, None)


def unit_alm(key: int, lmax: int, part: slice = ALL_ALM) -> NDArray:
    """Return the complex64 alm (nalm,) of a real Gaussian field with C_ell = 1.

    Parameters
    ----------
    key
        From `Seed.key`. It fixes the field.
    part
        A slice of the alm, with a start, if only those are wanted. They are the same as in the whole.
    """
    alm = complex_normal(key, _ones(lmax)[part], first=part.start)

    # A real field has real coefficients at m = 0, whose real parts therefore take all the variance.
    zonal = alm[: max(0, lmax + 1 - part.start)]
    zonal[:] = zonal.real * np.float32(np.sqrt(2))
    return alm


@cache
def _ones(lmax: int) -> NDArray:
    """Return an amplitude of 1 for each alm."""
    return np.ones(alm_size(lmax), np.float32)


class SkyModel:
    """Draws one or more Gaussian skies for each realisation, which may be correlated with each other.

    Field X (T, E or B) of sky s has the alm Σ_j root[s, X, j, ell] · u_j, where the u_j are independent fields with
    C_ell = 1. Several skies serve for several frequencies, or for the pure T, E and B skies of `sky.probes`.

    Parameters
    ----------
    root
        (nskies, nfields, nunits, lmax + 1), in µK. The first two sizes and `lmax` become attributes.
    """

    def __init__(self, root: NDArray) -> None:
        self.nskies, self.nfields, self._nunits, nell = root.shape
        self.lmax = nell - 1
        self._root = root

    @classmethod
    def correlated(cls, root: NDArray) -> "SkyModel":
        """Return the model of one sky, from the `theory.spectrum_root` (nfields, nfields, lmax + 1) of its spectra."""
        return cls(root[None])

    def only(self, sky: int) -> "SkyModel":
        """Return the model of one of the skies. A seed draws that sky as it would among the others."""
        return SkyModel(self._root[sky : sky + 1])

    def through(self, bl: NDArray) -> "SkyModel":
        """Return the model of the same skies, smoothed by a beam `bl` (nfields, lmax + 1)."""
        return SkyModel(self._root * bl[:, None])

    def draw(self, seeds: Sequence[Seed], *purpose: str, part: slice = ALL_ALM) -> NDArray:
        """Return complex64 alm (len(seeds) · nskies, nfields, nalm) in µK, with each seed's skies side by side.

        Parameters
        ----------
        seeds
            One for each realisation.
        purpose
            Words such as "sky". Other words give independent draws from the same seeds.
        part
            A slice of the alm, with a start, if only those are wanted. They are the same as in the whole.
        """
        nalm = len(_ones(self.lmax)[part])
        alm = np.zeros((len(seeds), self.nskies, self.nfields, nalm), np.complex64)
        for skies, seed in zip(alm, seeds, strict=True):
            units = [unit_alm(seed.key(*purpose, str(unit)), self.lmax, part) for unit in range(self._nunits)]
            for (sky, field, unit), amplitude in self._amplitudes.items():
                skies[sky, field] += amplitude[part] * units[unit]
        return alm.reshape(-1, *alm.shape[2:])

    @cached_property
    def _amplitudes(self) -> dict[tuple[int, ...], NDArray]:
        """The root at each alm (nalm,), for every (sky, field, unit) at which it is not zero."""
        degrees = alm_degrees(self.lmax)
        amplitudes = {}
        for index in np.ndindex(self._root.shape[:3]):
            if self._root[index].any():
                amplitudes[index] = self._root[index].astype(np.float32)[degrees]
        return amplitudes
