"""Noise realisations from the data themselves, by random signs on groups of segments.

With b and A a group's sums and weights in a pixel, and s its sign, a realisation starts from Σ s (b - A m), where m is
the map. The sky cancels, and so does some noise: with D = Σ s A, white noise is left with the covariance
ΣA - D (ΣA)⁻¹ D. In the basis where ΣA = 1, the factor (1 - D²)^(-1/2) gives that back.

Each split loses its own map, not the coadd. Splits with independent noise then stay independent, and the sky cancels
even if their beams or gains differ.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.mapmaking.coverage import invert
from cmbmaster.numerics.compiled import inline, kernel

MIN_GROUPS = 4
_CANDIDATES_PER_GROUP = 2  # a stricter choice would leave few distinct realisations
_TIE = 1e-4  # of the imbalance of independent signs
_ONE_SIGN = 1e-3  # 1 - D² below which a direction counts as seen by one sign only
_SINGULAR = 1e-6  # as in `coverage.invert`
_BLOCK = 512  # pixels
_SAMPLE = 4096  # pixels that stand for the window
_PATCHES, _PATCH = 128, 32  # the same, as stretches of so many pixels
_PROBES, _PAIRED_PROBES = 16, 64  # realisations that stand for all


class SignFlips:
    """Realisations of the noise in binned maps. The arrays are read in blocks and never copied, so they may be mapped.

    Parameters
    ----------
    sums
        (group, nmaps, npix, ncomp): each group's Pᵀ W F d. Noise must be independent between groups.
    weights
        (group, nmaps, npix, ncomp, ncomp): its Pᵀ W P.
    importance
        (nmaps, npix): the square of the window.
    """

    def __init__(self, sums: NDArray, weights: NDArray, importance: NDArray) -> None:
        assert weights.shape == (*sums.shape, sums.shape[-1])
        assert importance.shape == sums.shape[1:3]
        if len(sums) < MIN_GROUPS:
            raise InputError(
                f"random signs need at least {MIN_GROUPS} groups of segments, and there are {len(sums)}. "
                "Cut the data into more segments, or give a noise model."
            )
        self._sums, self._weights, self._importance = sums, weights, importance

    def signs(self, keys: Sequence[int]) -> NDArray:
        """(key, group): half of them +1 and half -1, the draw among several that divides the weights most evenly."""
        ngroups, overlap = len(self._sums), self._overlap
        halves = np.tile(np.resize([1.0, -1.0], ngroups), (_CANDIDATES_PER_GROUP * ngroups, 1))
        chosen = np.empty((len(keys), ngroups))
        for row, key in zip(chosen, keys, strict=True):
            generator = np.random.default_rng(key)
            candidates = generator.permuted(halves, axis=1) * generator.choice([-1, 1])
            imbalance = np.sum(candidates @ overlap * candidates, axis=1)
            row[:] = candidates[np.argmax(imbalance <= imbalance.min() + _TIE * np.trace(overlap))]
        return chosen

    def maps(self, keys: Sequence[int]) -> NDArray:
        """A realisation for each key, as float32 (key, nmaps, ncomp, npix) in µK."""
        return self.leak(self._sums, keys)

    def leak(self, sky_sums: NDArray, keys: Sequence[int]) -> NDArray:
        """What `maps` holds of a sky whose noiseless samples have the sums `sky_sums`, in the same shape."""
        assert sky_sums.shape == self._sums.shape
        _, nmaps, npix, ncomp = sky_sums.shape
        maps = np.zeros((len(keys), nmaps, ncomp, npix), np.float32)
        self._sweep(sky_sums, self.signs(keys), maps)
        return maps

    def lost(self) -> NDArray:
        """(nmaps,): the share of the window's white noise variance that is missing, in pixels seen by one sign."""
        return self._shares[:, 0]

    def restored(self) -> NDArray:
        """(nmaps,): the share that goes with the sky and is scaled back.

        That is exact for white noise. Noise that is correlated between pixels can be low by up to about this share.
        """
        return self._shares[:, 1]

    def scatter_factor(self) -> NDArray:
        """(nmaps,): the variance of (the data's noise power - the realisations' mean) over that of the realisations.

        If two realisations have the mean squared correlation c, their power has the variance 1 - c about their mean,
        and that mean has the variance c. For G equal groups, c = 1 / (G - 1) and the factor is G / (G - 2).
        """
        signs = self.signs(range(_PAIRED_PROBES))
        hits = self._weights[..., 0, 0].swapaxes(0, 1)
        shared = np.array([_squared_correlation(signs, *each) for each in zip(hits, self._importance, strict=True)])
        return (1 + shared) / np.maximum(1 - shared, _ONE_SIGN)

    @cached_property
    def _shares(self) -> NDArray:
        variances = self._sweep(self._sums, self.signs(range(_PROBES)), np.zeros((0, 0, 0, 0), np.float32))
        whole = variances[:, 2:]
        return np.divide(variances[:, :2], whole, out=np.zeros((len(whole), 2)), where=whole > 0)

    def _sweep(self, sums: NDArray, signs: NDArray, maps: NDArray) -> NDArray:
        """Fill `maps`, unless it is empty. Returns the lost, the restored and the whole variance (nmaps, 3)."""
        ngroups, nmaps, npix, _ = sums.shape
        rows, variances = np.vstack([np.ones(ngroups), signs]), np.zeros((nmaps, 3))
        for index in range(nmaps):
            for first in range(0, npix, _BLOCK):
                block = np.s_[first : first + _BLOCK]
                signed, weights = (_signed(rows, each[:, index, block]) for each in (sums, self._weights))
                importance = self._importance[index, block].astype(float)
                _realise(signed, weights, importance, maps, index, first, variances[index])
        return variances

    def _sample(self, index: int) -> tuple[NDArray, NDArray]:
        """In some pixels, the weights (group, pixel, ncomp, ncomp) where ΣA = 1, and the windowed variance."""
        used = np.flatnonzero(self._importance[index] > 0)
        pixels = np.sort(np.random.default_rng(0).choice(used, min(len(used), _SAMPLE), replace=False))
        weights = self._weights[:, index, pixels].astype(float)
        values, vectors = np.linalg.eigh(weights.sum(axis=0))
        inverse = np.divide(1, values, out=np.zeros_like(values), where=values > _SINGULAR * values[:, -1:])
        basis = vectors * np.sqrt(inverse)[:, None]
        return basis.swapaxes(1, 2) @ weights @ basis, self._importance[index, pixels] * inverse.sum(axis=1)

    @cached_property
    def _overlap(self) -> NDArray:
        """Γ (group, group), for which sᵀ Γ s is the window's mean of tr D², summed over the maps."""
        overlap = np.zeros((len(self._sums),) * 2)
        for shares, variance in map(self._sample, range(len(self._importance))):
            if variance.any():
                rows = (shares * np.sqrt(variance / variance.sum())[:, None, None]).reshape(len(shares), -1)
                overlap += rows @ rows.T
        return overlap


def _signed(signs: NDArray, groups: NDArray) -> NDArray:
    """Σ s x in float64, for signs (row, group) and values (group, ...)."""
    return (signs @ groups.astype(float, order="C").reshape(len(groups), -1)).reshape(len(signs), *groups.shape[1:])


def _squared_correlation(signs: NDArray, hits: NDArray, importance: NDArray) -> float:
    """Between the white noise of two realisations, from T's weights `hits` (group, npix).

    A band's variance pairs each pixel with those about it, so the correlation is averaged in patches and then squared.
    """
    used, squared = np.flatnonzero(importance > 0), np.zeros((len(signs),) * 2)
    for start in np.unique(np.linspace(0, max(len(used) - _PATCH, 0), _PATCHES).astype(int)):
        pixels = used[start : start + _PATCH]
        weights = hits[:, pixels].astype(float)
        inverse = invert(weights.sum(axis=0)[:, None, None])[:, 0, 0]
        imbalance = signs @ weights * inverse
        left = 1 - imbalance**2
        scale = np.sqrt(np.divide(importance[pixels], left, out=np.zeros_like(left), where=left > _ONE_SIGN))
        response = (signs[..., None] - imbalance[:, None]) * scale[:, None] * np.sqrt(weights) * inverse
        response = response.reshape(len(signs), -1)
        squared += (response @ response.T) ** 2
    return float(squared[np.triu_indices(len(signs), 1)].mean() / squared.diagonal().mean()) if squared.any() else 0.0


@inline
def _diagonalise(matrix: NDArray, basis: NDArray) -> None:
    """Jacobi's rotations of a symmetric 1×1 or 3×3 `matrix`, in place. The columns of `basis` turn with it."""
    for step in range(30 if len(matrix) == 3 else 0):
        diagonal = matrix[0, 0] ** 2 + matrix[1, 1] ** 2 + matrix[2, 2] ** 2
        if matrix[0, 1] ** 2 + matrix[0, 2] ** 2 + matrix[1, 2] ** 2 <= 1e-20 * diagonal:
            break
        p, q, r = step % 3, (step + 1) % 3, (step + 2) % 3
        off, half = matrix[p, q], (matrix[q, q] - matrix[p, p]) / 2
        if off * off > 1e-30 * diagonal:
            tan = off / (half + np.copysign(np.sqrt(half * half + off * off), half))
            cos = 1 / np.sqrt(1 + tan * tan)
            sin, rp, rq = tan * cos, matrix[r, p], matrix[r, q]
            matrix[p, p] -= tan * off
            matrix[q, q] += tan * off
            matrix[p, q] = matrix[q, p] = 0.0
            matrix[r, p] = matrix[p, r] = cos * rp - sin * rq
            matrix[r, q] = matrix[q, r] = sin * rp + cos * rq
            for row in range(3):
                a, b = basis[row, p], basis[row, q]
                basis[row, p], basis[row, q] = cos * a - sin * b, sin * a + cos * b


@kernel
def _whitening(weights: NDArray, bases: NDArray) -> None:
    """Fill `bases` with B for which Bᵀ A B = 1, for `weights` A (pixel, ncomp, ncomp), which are overwritten."""
    ncomp = weights.shape[1]
    for pixel in range(len(weights)):
        largest = 0.0
        for i in range(ncomp):
            bases[pixel, i, i] = 1.0
        _diagonalise(weights[pixel], bases[pixel])
        for i in range(ncomp):
            largest = max(largest, weights[pixel, i, i])
        for j in range(ncomp):
            value = weights[pixel, j, j]
            for i in range(ncomp):
                bases[pixel, i, j] *= 1 / np.sqrt(value) if value > _SINGULAR * largest else 0.0


def _realise(
    sums: NDArray, weights: NDArray, importance: NDArray, maps: NDArray, index: int, first: int, variances: NDArray
) -> None:
    """One block of pixels, from signed sums (row, pixel, ...) whose row 0 has every sign positive."""
    bases = np.zeros(weights.shape[1:])
    _whitening(weights[0], bases)
    mean = np.einsum("pij,pj->pi", bases, np.einsum("pij,pi->pj", bases, sums[0]))
    _rescale(sums[1:], weights[1:], bases, mean, importance, maps, index, first, variances)


@kernel
def _rescale(
    sums: NDArray,
    weights: NDArray,
    bases: NDArray,
    mean: NDArray,
    importance: NDArray,
    maps: NDArray,
    index: int,
    first: int,
    variances: NDArray,
) -> None:
    nkeys, npix, ncomp = sums.shape
    imbalance, basis, product = np.empty((ncomp, ncomp)), np.empty((ncomp, ncomp)), np.empty((ncomp, ncomp))
    residual = np.empty(ncomp)
    for key in range(nkeys):
        for pixel in range(npix):
            for i in range(ncomp):
                residual[i] = sums[key, pixel, i]
                for j in range(ncomp):
                    residual[i] -= weights[key, pixel, i, j] * mean[pixel, j]
                    basis[i, j], total = bases[pixel, i, j], 0.0
                    for k in range(ncomp):
                        total += weights[key, pixel, i, k] * bases[pixel, k, j]
                    product[i, j] = total
            for i in range(ncomp):
                for j in range(i + 1):
                    total = 0.0
                    for k in range(ncomp):
                        total += basis[k, i] * product[k, j]
                    imbalance[i, j] = imbalance[j, i] = total
            _diagonalise(imbalance, basis)
            for j in range(ncomp):
                amplitude = variance = 0.0
                for i in range(ncomp):
                    amplitude += basis[i, j] * residual[i]
                    variance += importance[pixel] * basis[i, j] ** 2
                left = 1 - imbalance[j, j] ** 2
                variances[2] += variance
                if left <= _ONE_SIGN:
                    variances[0] += variance
                    continue
                variances[1] += variance * (1 - left)
                amplitude /= np.sqrt(left)
                for i in range(ncomp if len(maps) else 0):
                    maps[key, index, i, first + pixel] += amplitude * basis[i, j]
