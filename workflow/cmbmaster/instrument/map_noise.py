"""Noise in the pixels of maps: correlated between T, Q and U, with a given spectrum, or in splits."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.realisations import SkyModel, unit_alm
from cmbmaster.sky.theory import spectrum_root, stack_spectra
from cmbmaster.spectra.splits import mean_and_differences
from cmbmaster.sphere.pixelisation import Pixelisation
from cmbmaster.sphere.transforms import Patch, alm_degrees

_FLAT = 1e-3  # an amplitude this near the white level needs no transform


def correlation_root(tq: NDArray, tu: NDArray, qu: NDArray) -> tuple[NDArray, NDArray]:
    """Factorise each pixel's correlation matrix of T, Q and U.

    Parameters
    ----------
    tq, tu, qu
        (npix,): the correlation coefficients.

    Returns
    -------
    tuple
        The lower triangular R (3, 3, npix) for which R Rᵀ is the correlation matrix. And (npix,): true where no noise
        could have these coefficients, so that they were cut down.
    """
    # Cholesky's factorisation, with each row kept to a length of 1.
    root = np.zeros((3, 3, len(tq)), np.float32)
    root[0, 0] = 1
    root[1, 0] = np.clip(tq, -1, 1)
    root[2, 0] = np.clip(tu, -1, 1)
    root[1, 1] = np.sqrt(1 - root[1, 0] ** 2)
    rest_of_u = np.sqrt(1 - root[2, 0] ** 2)
    np.divide(qu - root[1, 0] * root[2, 0], root[1, 1], out=root[2, 1], where=root[1, 1] > 0)
    root[2, 1] = np.clip(root[2, 1], -rest_of_u, rest_of_u)
    root[2, 2] = np.sqrt(np.maximum(rest_of_u**2 - root[2, 1] ** 2, 0))

    made_qu = (root[1] * root[2]).sum(axis=0)
    cut = (np.abs(root[1, 0] - tq) > 1e-3) | (np.abs(root[2, 0] - tu) > 1e-3) | (np.abs(made_qu - qu) > 1e-3)
    return root, cut


def continued(
    spectra: Mapping[str, NDArray], nfields: int, pixelisation: Pixelisation, lmax: int
) -> tuple[NDArray, NDArray]:
    """Continue noise spectra past `lmax`, to as many modes as there are pixels.

    A window couples power from past lmax into the bands, so noise must not stop there. A spectrum that does stop goes
    on at its last level, unless that is zero.

    Parameters
    ----------
    spectra
        By names such as "TT": C_ell in µK², from ell 0 to at least `lmax`.
    nfields
        1 for T, or 3 for T, E and B.
    pixelisation, lmax
        The maps' pixels, and the last multipole that is analysed.

    Returns
    -------
    tuple
        The spectra (nspectra, nell) as far as their shape matters, and the white C_ell (nfields,) of all beyond.
    """
    stack_spectra(spectra, nfields, lmax, lmin=0)  # refuses spectra that do not reach lmax
    last_shaped = min(pixelisation.nyquist_ell - 1, 3 * lmax)
    last_ell = math.ceil(math.sqrt(4 * math.pi) / pixelisation.pixel_rad)

    longer = {}
    for name, cl in spectra.items():
        auto_spectrum = spectra.get(2 * name[0], cl)  # TT for TE, whose own last value may be zero by chance
        level = 0.0
        if auto_spectrum[-1]:
            level = _mean_of_modes(cl, int(0.95 * (len(cl) - 1)))
        missing = max(0, last_ell + 1 - len(cl))
        longer[name] = np.concatenate([cl[: last_ell + 1], np.full(missing, level)])

    tt, ee, bb = (
        _mean_of_modes(longer[name], last_shaped + 1) if name in longer else 0.0 for name in ("TT", "EE", "BB")
    )
    polarised = np.mean([ee, bb])  # white noise in Q and U has the same power in E and B
    white = np.array([tt, polarised, polarised])[:nfields]
    return stack_spectra(longer, nfields, last_shaped, lmin=0), white


def _mean_of_modes(cl: NDArray, start: int) -> float:
    """Return the mean of a spectrum over its 2 ell + 1 modes at each ell from `start` on."""
    return float(np.average(cl[start:], weights=2 * np.arange(start, len(cl)) + 1))


class ColouredNoise:
    """Draws noise with given spectra: white noise in the pixels of the whole sky, whose multipoles are then rescaled.

    Parameters
    ----------
    cl, white
        The spectra (nspectra, nell) and the white level (nfields,) beyond them, in µK², as `continued` gives them.
    patch
        The pixels at which the noise is wanted.
    """

    def __init__(self, cl: NDArray, white: NDArray, patch: Patch) -> None:
        self._patch = patch
        self._level = np.sqrt(white).astype(np.float32)[:, None]

        root = spectrum_root(cl)
        white_root = np.diag(np.sqrt(white))[..., None]
        if not cl[:, :2].any():  # a table that starts at ell 2 does not say that there is no monopole
            root[..., :2] = np.minimum(root[..., 2:3], white_root) * (white_root > 0)
        root[1:, :, :2] = white_root[1:]  # E and B have no such multipoles

        change = root - white_root
        shaped_ells = np.flatnonzero((np.abs(change) > _FLAT * self._level[..., None]).any(axis=(0, 1)))
        self._lmax = int(max(shaped_ells[-1], 2)) if shaped_ells.size else None
        self._change = change.astype(np.float32)

    @cached_property
    def _sky(self) -> Patch:
        return Patch.whole(self._patch.pixelisation)

    @cached_property
    def _sides(self) -> NDArray:
        """The root of the area of each pixel that is drawn. White noise needs only those of the patch."""
        drawn = self._sky if self._lmax else self._patch
        return np.sqrt(drawn.areas).astype(np.float32)

    def draw(self, rng: np.random.Generator) -> NDArray:
        """Return one realisation (nfields, npix) in µK at the patch's pixels."""
        unit_noise = rng.standard_normal((len(self._level), len(self._sides)), np.float32)
        unit_noise /= self._sides  # so that C_ell = 1
        if self._lmax is None:
            return self._level * unit_noise

        alm = self._sky.analyse(unit_noise[None], self._lmax)[0]
        degrees = alm_degrees(self._lmax)
        change = np.zeros_like(alm)
        for row, column in np.argwhere(self._change.any(axis=2)):
            change[row] += self._change[row, column][degrees] * alm[column]
        return self._level * unit_noise[:, self._patch.pixels] + self._patch.synthesise(change[None], self._lmax)[0]


class CutOutNoise:
    """Draws noise with given spectra on a cut-out, which has no pixels round it for `ColouredNoise` to draw on.

    The noise is white at the lowest level of the spectra, plus a Gaussian sky that has the rest of their power.

    Parameters
    ----------
    cl, white
        The spectra (nspectra, nell) and the white level (nfields,) beyond them, in µK², as `continued` gives them.
    patch
        The pixels at which the noise is wanted.
    """

    def __init__(self, cl: NDArray, white: NDArray, patch: Patch) -> None:
        self._patch = patch
        root = spectrum_root(cl)
        covariance = np.einsum("ikl,jkl->lij", root, root)

        # The largest fraction of the white level that leaves no negative power at any ell.
        levels = np.sqrt(np.maximum(white, 1e-300))
        lowest = np.linalg.eigvalsh(covariance[2:] / np.outer(levels, levels))[:, 0].min()
        fraction = np.clip(lowest, 0, 1)
        self._rms = np.sqrt(fraction * white[:, None] / patch.areas).astype(np.float32)

        values, vectors = np.linalg.eigh(covariance - fraction * np.diag(white))
        shaped_ells = np.flatnonzero(values[:, -1] > _FLAT * white.min())
        self._lmax = int(shaped_ells.max(initial=2))
        root_of_rest = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        self._root = root_of_rest.transpose(1, 2, 0)[..., : self._lmax + 1]

    def draw(self, rng: np.random.Generator) -> NDArray:
        """Return one realisation (nfields, npix) in µK at the patch's pixels."""
        keys = rng.integers(2**63, size=len(self._root))
        unit_alms = np.array([unit_alm(int(key), self._lmax) for key in keys])
        degrees = alm_degrees(self._lmax)
        alm = np.zeros_like(unit_alms)
        for row, column in np.ndindex(self._root.shape[:2]):
            alm[row] += self._root[row, column].astype(np.float32)[degrees] * unit_alms[column]

        white = self._rms * rng.standard_normal(self._rms.shape, np.float32)
        return white + self._patch.synthesise(alm[None], self._lmax)[0]


class SplitNoise:
    """Draws the noise of one instrument's maps in splits: in each split a stationary field, times a map of its rms.

    Parameters
    ----------
    white, root
        The noise of the splits' means, from `measured_noise.stationary_noise`: the white C_ell (n,) of the n fields of
        all maps, and a triangular root (n, n, ell) of the spectra of the rest.
    shapes
        For each map the rms (nfields, npix) at the patch's pixels, in the units that `white` and `root` assume.
    fractions
        (map, split): the fraction of the noise power in a map's mean that comes from each split.
    patch
        The pixels at which the noise is wanted.
    """

    def __init__(
        self, white: NDArray, root: NDArray, shapes: Sequence[NDArray], fractions: NDArray, patch: Patch
    ) -> None:
        nmaps, nsplits = len(shapes), fractions.shape[1]
        self._patch = patch
        self._shapes = shapes
        self._model = SkyModel(root.reshape(nmaps, -1, *root.shape[1:]))
        self._levels = np.sqrt(white).astype(np.float32).reshape(nmaps, -1, 1)
        self._sides = np.sqrt(patch.areas).astype(np.float32)
        self._amplitudes = (nsplits * np.sqrt(fractions)).astype(np.float32)

    def draw(self, seed: Seed, name: str) -> list[NDArray]:
        """Return one realisation: for each map, the `mean_and_differences` (split, nfields, npix) of its splits in µK.

        Each `name` gives independent draws from the same `seed`.
        """
        splits = np.empty((*self._amplitudes.shape, *self._shapes[0].shape), np.float32)
        for split in range(splits.shape[1]):
            purpose = "splits", name, str(split)
            noise = self._patch.synthesise(self._model.draw([seed], *purpose), self._model.lmax)
            noise += seed.rng(*purpose).standard_normal(noise.shape, np.float32) * self._levels / self._sides
            for index, shape in enumerate(self._shapes):
                splits[index, split] = noise[index] * shape * self._amplitudes[index, split]
        return [mean_and_differences(of_map) for of_map in splits]
