"""Gaussian skies."""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics.draws import Seed, complex_normal
from cmbmaster.sphere.transforms import alm_degrees, alm_size

ALL_ALM = slice(0, None)


@cache
def _ones(lmax: int) -> NDArray:
    return np.ones(alm_size(lmax), np.float32)


def unit_alm(key: int, lmax: int, part: slice = ALL_ALM) -> NDArray:
    """Coefficients (nalm,) or a `part` of them, complex64, of a real field with C_ell = 1. `key` is `Seed.key`'s."""
    alm = complex_normal(key, _ones(lmax)[part], first=part.start)
    zonal = alm[: max(0, lmax + 1 - part.start)]
    zonal[:] = zonal.real * np.float32(np.sqrt(2))
    return alm


class SkyModel:
    """Draws `nskies` skies per realisation: field X of sky s is Σ_j root[s, X, j, ell] · (unit field j).

    `root` is (nskies, nfields, nunits, lmax + 1), in µK.
    """

    def __init__(self, root: NDArray) -> None:
        self.nskies, self.nfields, self._nunits, nell = root.shape
        self.lmax, self._root = nell - 1, root

    @cached_property
    def _terms(self) -> dict[tuple[int, ...], NDArray]:
        root, degrees = self._root, alm_degrees(self.lmax)
        return {
            index: root[index].astype(np.float32)[degrees] for index in np.ndindex(root.shape[:3]) if root[index].any()
        }

    @classmethod
    def correlated(cls, root: NDArray) -> "SkyModel":
        """One sky with the spectra whose `theory.spectrum_root` is `root` (nfields, nfields, lmax + 1)."""
        return cls(root[None])

    def only(self, sky: int) -> "SkyModel":
        """One of its skies, which each seed draws as it would among the others."""
        return SkyModel(self._root[sky : sky + 1])

    def through(self, bl: NDArray) -> "SkyModel":
        """The same skies, smoothed by a response (nfields, lmax + 1)."""
        return SkyModel(self._root * bl[:, None])

    def draw(self, seeds: Sequence[Seed], *purpose: str, part: slice = ALL_ALM) -> NDArray:
        """Complex64 alm (len(seeds) · nskies, nfields, nalm) in µK. Each `purpose` gives independent draws.

        A `part` of the alm is the same as in the whole.
        """
        alm = np.zeros((len(seeds), self.nskies, self.nfields, len(_ones(self.lmax)[part])), np.complex64)
        for skies, seed in zip(alm, seeds, strict=True):
            units = [unit_alm(seed.key(*purpose, str(unit)), self.lmax, part) for unit in range(self._nunits)]
            for (sky, field, unit), amplitude in self._terms.items():
                skies[sky, field] += amplitude[part] * units[unit]
        return alm.reshape(-1, *alm.shape[2:])
