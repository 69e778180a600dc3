"""Noise realisations from the data themselves, by random signs on groups of segments.

With b and A a group's sums and weights in a pixel, and s its sign, a realisation starts from Σ s (b - A m), where m is
the map. The sky cancels, and so does some noise: with the *imbalance* D = Σ s A, white noise is left with the
covariance ΣA - D (ΣA)⁻¹ D. In the *whitened* basis, where ΣA = 1, the factor (1 - D²)^(-1/2) gives that back.

Each split loses its own map, not the coadd. Splits with independent noise then stay independent, and the sky cancels
even if their beams or gains differ.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cmbmaster.errors import InputError
from cmbmaster.mapmaking.weight_matrices import invert
from cmbmaster.numerics.compiled import inline, kernel

MIN_GROUPS = 4
_CANDIDATES_PER_GROUP = 2  # a stricter choice would leave few distinct realisations
_TIE = 1e-4  # of the imbalance of independent signs
_ONE_SIGN = 1e-3  # 1 - D² below which a direction counts as seen by one sign only
_SINGULAR = 1e-6  # as in `weight_matrices.invert`
_PIXELS_AT_ONCE = 512

# Means over the window are taken at some pixels, or in stretches of pixels. Means over the signs use some realisations.
_PROBED_PIXELS = 4096
_STRETCHES = 128
_STRETCH_PIXELS = 32
_PROBES = 16
_PAIRED_PROBES = 64


class SignFlips:
    """Makes realisations of the noise in binned maps, from the sums of groups of segments.

    The arguments are read a few pixels at a time and never copied whole, so they may be mapped from files.

    Parameters
    ----------
    sums
        (group, nmaps, npix, ncomp): each group's Pᵀ W F d. Noise must be independent between groups.
    weights
        (group, nmaps, npix, ncomp, ncomp): each group's Pᵀ W P.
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
        self._sums = sums
        self._weights = weights
        self._importance = importance

    def signs(self, keys: Sequence[int]) -> NDArray:
        """Return the signs (key, group) of a realisation for each `Seed.key`.

        Half of them are +1 and half -1. Of several such draws, the one that divides the weights most evenly is taken.
        """
        ngroups = len(self._sums)
        halves = np.tile(np.resize([1.0, -1.0], ngroups), (_CANDIDATES_PER_GROUP * ngroups, 1))
        tie = _TIE * np.trace(self._overlap)
        chosen = np.empty((len(keys), ngroups))
        for row, key in zip(chosen, keys, strict=True):
            rng = np.random.default_rng(key)
            candidates = rng.permuted(halves, axis=1) * rng.choice([-1, 1])
            imbalance = np.sum(candidates @ self._overlap * candidates, axis=1)
            row[:] = candidates[np.argmax(imbalance <= imbalance.min() + tie)]  # so that rounding does not choose
        return chosen

    def maps(self, keys: Sequence[int]) -> NDArray:
        """Return a realisation of the noise for each `Seed.key`, as float32 (key, nmaps, ncomp, npix) in µK."""
        return self.leak(self._sums, keys)

    def leak(self, sky_sums: NDArray, keys: Sequence[int]) -> NDArray:
        """Return what the realisations would hold of a sky, as float32 (key, nmaps, ncomp, npix) in µK.

        `sky_sums` (group, nmaps, npix, ncomp) are the sums of that sky's noiseless samples.
        """
        assert sky_sums.shape == self._sums.shape
        _, nmaps, npix, ncomp = sky_sums.shape
        maps = np.zeros((len(keys), nmaps, ncomp, npix), np.float32)
        self._realise(sky_sums, self.signs(keys), maps)
        return maps

    def lost(self) -> NDArray:
        """Return (nmaps,): the fraction of the window's white noise variance that is missing: seen by one sign."""
        return self._fractions[:, 0]

    def restored(self) -> NDArray:
        """Return (nmaps,): the fraction of the window's white noise variance that goes with the sky and is scaled back.

        That is exact for white noise. Noise that is correlated between pixels can be low by up to about this fraction.
        """
        return self._fractions[:, 1]

    def scatter_factor(self) -> NDArray:
        """Return (nmaps,): the variance of (the data's noise power - the realisations' mean) over the realisations'.

        If two realisations have the mean squared correlation c, their power has the variance 1 - c about their mean,
        and that mean has the variance c. For G equal groups, c = 1 / (G - 1) and the factor is G / (G - 2).
        """
        signs = self.signs(range(_PAIRED_PROBES))
        squared = np.empty(len(self._importance))
        for index, importance in enumerate(self._importance):
            squared[index] = _squared_correlation(signs, self._weights[:, index, :, 0, 0], importance)
        return (1 + squared) / np.maximum(1 - squared, _ONE_SIGN)

    @cached_property
    def _fractions(self) -> NDArray:
        """(nmaps, 2): the lost and the restored fraction."""
        no_maps = np.zeros((0, 0, 0, 0), np.float32)
        variances = self._realise(self._sums, self.signs(range(_PROBES)), no_maps)
        whole = variances[:, 2:]
        return np.divide(variances[:, :2], whole, out=np.zeros((len(whole), 2)), where=whole > 0)

    def _realise(self, sums: NDArray, signs: NDArray, maps: NDArray) -> NDArray:
        """Fill `maps`, unless it is empty, with a realisation of the `sums` for each row of `signs` (key, group).

        Returns the lost, the restored and the whole variance (nmaps, 3).
        """
        ngroups, nmaps, npix, _ = sums.shape
        rows = np.vstack([np.ones(ngroups), signs])  # the first gives the map itself
        variances = np.zeros((nmaps, 3))
        for index in range(nmaps):
            for first in range(0, npix, _PIXELS_AT_ONCE):
                pixels = slice(first, first + _PIXELS_AT_ONCE)
                signed = _signed(rows, sums[:, index, pixels])
                weights = _signed(rows, self._weights[:, index, pixels])
                importance = self._importance[index, pixels].astype(float)

                bases = np.zeros(weights.shape[1:])
                _whitening(weights[0], bases)
                mean = np.einsum("pij,pj->pi", bases, np.einsum("pij,pi->pj", bases, signed[0]))
                _rescale(signed[1:], weights[1:], bases, mean, importance, maps, index, first, variances[index])
        return variances

    @cached_property
    def _overlap(self) -> NDArray:
        """Γ (group, group), for which sᵀ Γ s is the window's mean of tr D², summed over the maps."""
        ngroups = len(self._sums)
        overlap = np.zeros((ngroups, ngroups))
        for index in range(len(self._importance)):
            whitened, variance = self._probe(index)
            if variance.any():
                rows = (whitened * np.sqrt(variance / variance.sum())[:, None, None]).reshape(ngroups, -1)
                overlap += rows @ rows.T
        return overlap

    def _probe(self, index: int) -> tuple[NDArray, NDArray]:
        """Return a map's whitened weights (group, pixel, ncomp, ncomp) and windowed variance at some of its pixels."""
        used = np.flatnonzero(self._importance[index] > 0)
        pixels = np.sort(np.random.default_rng(0).choice(used, min(len(used), _PROBED_PIXELS), replace=False))
        weights = self._weights[:, index, pixels].astype(float)
        values, vectors = np.linalg.eigh(weights.sum(axis=0))
        inverse = np.divide(1, values, out=np.zeros_like(values), where=values > _SINGULAR * values[:, -1:])
        basis = vectors * np.sqrt(inverse)[:, None]
        return basis.swapaxes(1, 2) @ weights @ basis, self._importance[index, pixels] * inverse.sum(axis=1)


def _signed(signs: NDArray, values: NDArray) -> NDArray:
    """Return Σ s x as float64 (row, ...), for `signs` (row, group) and `values` (group, ...)."""
    flat = values.astype(float, order="C").reshape(len(values), -1)
    return (signs @ flat).reshape(len(signs), *values.shape[1:])


def _squared_correlation(signs: NDArray, hits: NDArray, importance: NDArray) -> float:
    """Return the mean squared correlation between the white noise of two realisations of one map.

    `signs` are (realisation, group), `hits` (group, npix) are the weights of T, and `importance` is (npix,). A band's
    variance pairs each pixel with those about it, so the correlation is averaged in stretches of pixels and then
    squared.
    """
    used = np.flatnonzero(importance > 0)
    starts = np.unique(np.linspace(0, max(len(used) - _STRETCH_PIXELS, 0), _STRETCHES).astype(int))
    squared = np.zeros((len(signs), len(signs)))
    for start in starts:
        pixels = used[start : start + _STRETCH_PIXELS]
        weights = hits[:, pixels].astype(float)
        inverse = invert(weights.sum(axis=0)[:, None, None])[:, 0, 0]
        imbalance = signs @ weights * inverse
        left = 1 - imbalance**2
        scale = np.sqrt(np.divide(importance[pixels], left, out=np.zeros_like(left), where=left > _ONE_SIGN))

        # What each realisation holds of unit noise in each group and pixel.
        response = (signs[..., None] - imbalance[:, None]) * scale[:, None] * np.sqrt(weights) * inverse
        response = response.reshape(len(signs), -1)
        squared += (response @ response.T) ** 2
    if not squared.any():
        return 0.0
    return float(squared[np.triu_indices(len(signs), 1)].mean() / squared.diagonal().mean())


@inline
def _diagonalise(matrix: NDArray, basis: NDArray) -> None:
    """Diagonalise a symmetric 1×1 or 3×3 `matrix` in place, by Jacobi's rotations. The columns of `basis` turn too."""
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
    """Fill zeroed `bases` with B for which Bᵀ A B = 1. The `weights` A (pixel, ncomp, ncomp) are overwritten."""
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
    """Add the realisations of some pixels to `maps`, each scaled so that its white noise has the map's variance.

    Parameters
    ----------
    sums, weights
        Σ s b (key, pixel, ncomp) and Σ s A (key, pixel, ncomp, ncomp).
    bases, mean, importance
        For each pixel the basis from `_whitening`, the map's value (ncomp,) and the squared window.
    maps, index, first
        The realisations (key, nmaps, ncomp, npix), which may be empty, and where in them these pixels start.
    variances
        (3,): the lost, the restored and the whole variance, which are added to.
    """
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
