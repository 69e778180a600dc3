"""Noise in the pixels of a map: correlated between T, Q and U, or with a given spectrum."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.sky.realisations import unit_alm
from cmbmaster.sky.theory import spectrum_root, stack_spectra
from cmbmaster.sphere.pixelisation import Pixelisation
from cmbmaster.sphere.transforms import Patch, alm_degrees

_FLAT = 1e-3  # an amplitude this near the white level needs no transform


def correlation_root(tq: NDArray, tu: NDArray, qu: NDArray) -> tuple[NDArray, NDArray]:
    """Triangular R (3, 3, npix) with R Rᵀ the correlation coefficients `tq`, `tu` and `qu` (npix,).

    Also where (npix,) those are impossible and were cut down.
    """
    root = np.zeros((3, 3, len(tq)), np.float32)
    root[0, 0], root[1, 0], root[2, 0] = 1, np.clip(tq, -1, 1), np.clip(tu, -1, 1)
    root[1, 1], left = np.sqrt(1 - root[1, 0] ** 2), np.sqrt(1 - root[2, 0] ** 2)
    np.divide(qu - root[1, 0] * root[2, 0], root[1, 1], out=root[2, 1], where=root[1, 1] > 0)
    root[2, 1] = np.clip(root[2, 1], -left, left)
    root[2, 2] = np.sqrt(np.maximum(left**2 - root[2, 1] ** 2, 0))
    made = root[1, 0], root[2, 0], (root[1] * root[2]).sum(axis=0)
    return root, np.any([np.abs(a - b) > 1e-3 for a, b in zip(made, (tq, tu, qu), strict=True)], axis=0)


def _mean_of_modes(cl: NDArray, start: int) -> float:
    return float(np.average(cl[start:], weights=2 * np.arange(start, len(cl)) + 1))


def continued(
    spectra: Mapping[str, NDArray], nfields: int, pixelisation: Pixelisation, lmax: int
) -> tuple[NDArray, NDArray]:
    """Noise spectra (nspectra, nell) as far as their shape matters, and the white C_ell (nfields,) of all beyond.

    A window couples power from past lmax into the bands, so noise must not stop there. A spectrum that does goes on
    at its last level, unless that is zero.

    `spectra` maps names such as "TT" to C_ell in µK² from ell 0.
    """
    stack_spectra(spectra, nfields, lmax, lmin=0)  # it must reach lmax
    last = min(pixelisation.nyquist_ell - 1, 3 * lmax)
    modes = math.ceil(math.sqrt(4 * math.pi) / pixelisation.pixel_rad)  # as many modes as there are pixels
    longer = {}
    for name, cl in spectra.items():
        level = _mean_of_modes(cl, int(0.95 * (len(cl) - 1))) if spectra.get(2 * name[0], cl)[-1] else 0.0
        longer[name] = np.concatenate([cl[: modes + 1], np.full(max(0, modes + 1 - len(cl)), level)])
    white = [_mean_of_modes(longer[name], last + 1) if name in longer else 0.0 for name in ("TT", "EE", "BB")]
    return stack_spectra(longer, nfields, last, lmin=0), np.array([white[0], *[np.mean(white[1:])] * 2])[:nfields]


class CutOutNoise:
    """As `ColouredNoise`, where there are no pixels to draw on round the patch.

    It is white noise at the lowest level of the spectra, plus a sky that has the rest of them.
    """

    def __init__(self, cl: NDArray, white: NDArray, patch: Patch) -> None:
        root = spectrum_root(cl)
        matrices, levels = np.einsum("ikl,jkl->lij", root, root), np.sqrt(np.maximum(white, 1e-300))
        share = np.clip(np.linalg.eigvalsh(matrices[2:] / np.outer(levels, levels))[:, 0].min(), 0, 1)
        values, vectors = np.linalg.eigh(matrices - share * np.diag(white))
        shaped = np.flatnonzero(values[:, -1] > _FLAT * white.min())
        self._patch, self._lmax = patch, int(shaped.max(initial=2))
        self._root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]).transpose(1, 2, 0)[..., : self._lmax + 1]
        self._rms = np.sqrt(share * white[:, None] / patch.areas).astype(np.float32)

    def draw(self, rng: np.random.Generator) -> NDArray:
        """One realisation (nfields, npix) in µK at the patch's pixels."""
        units = np.array([unit_alm(int(key), self._lmax) for key in rng.integers(2**63, size=len(self._root))])
        degrees, alm = alm_degrees(self._lmax), np.zeros_like(units)
        for row, column in np.ndindex(self._root.shape[:2]):
            alm[row] += self._root[row, column].astype(np.float32)[degrees] * units[column]
        white = self._rms * rng.standard_normal(self._rms.shape, np.float32)
        return white + self._patch.synthesise(alm[None], self._lmax)[0]


class ColouredNoise:
    """White noise in the pixels, with its multipoles rescaled to the spectra as far as these are given.

    `cl` (nspectra, nell) and `white` (nfields,) are in µK², as `continued` gives them.
    """

    def __init__(self, cl: NDArray, white: NDArray, patch: Patch) -> None:
        self._patch, self._level = patch, np.sqrt(white).astype(np.float32)[:, None]
        root, flat = spectrum_root(cl), np.diag(np.sqrt(white))[..., None]
        if not cl[:, :2].any():  # a table that starts at ell 2 does not say that there is no monopole
            root[..., :2] = np.minimum(root[..., 2:3], flat) * (flat > 0)
        root[1:, :, :2] = flat[1:]  # E and B have no such multipoles
        change = root - flat
        shaped = np.flatnonzero((np.abs(change) > _FLAT * self._level[..., None]).any(axis=(0, 1)))
        self._lmax = int(max(shaped[-1], 2)) if shaped.size else None
        self._change = change.astype(np.float32)

    @cached_property
    def _sky(self) -> Patch:
        return Patch.whole(self._patch.pixelisation)

    @cached_property
    def _sides(self) -> NDArray:
        """The root of the area of each pixel that is drawn."""
        return np.sqrt((self._sky if self._lmax else self._patch).areas).astype(np.float32)

    def draw(self, rng: np.random.Generator) -> NDArray:
        """One realisation (nfields, npix) in µK at the patch's pixels."""
        patch, lmax, nfields = self._patch, self._lmax, len(self._level)
        unit = rng.standard_normal((nfields, len(self._sides)), np.float32)
        unit /= self._sides  # so C_ell = 1
        if lmax is None:
            return self._level * unit
        alm, degrees = self._sky.analyse(unit[None], lmax)[0], alm_degrees(lmax)
        changed = np.zeros_like(alm)
        for row, column in zip(*np.nonzero(self._change.any(axis=2)), strict=True):
            changed[row] += self._change[row, column][degrees] * alm[column]
        return self._level * unit[:, patch.pixels] + patch.synthesise(changed[None], lmax)[0]
