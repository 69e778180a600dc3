"""Maps that come in splits, each of which has the whole sky and noise of its own.

The cross-spectrum of two splits holds no noise on average, so the mean over all such products needs no noise model. A
map in n splits is held as their plain mean, and the n - 1 differences of the others from the first. The mean over the
products is then the spectrum of the mean, less the noise that the differences measure.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmbmaster.spectra.components import auto_slice
from cmbmaster.sphere.transforms import cross_spectra

MAX_SPREAD_RATIO = 30.0  # between the `robust_spread` of two splits of a map. A slip of units is 1000
_SAMPLED = 100_000  # pixels, at most, that give a spread

# For the fraction p of a map's noise that one of its n splits brings:
_LEAST_FRACTION = 0.05  # the lowest n p that is believed
_FRACTION_PRIOR = 0.5  # the rms of n p - 1, for data that say nothing about it
_FLAT_BINS = 24  # of ell, within which a spectrum is taken as flat to weigh the multipoles


class Null(NamedTuple):
    """A null spectrum: half the difference of the splits `first` and `second` of a `map`, times the rest of that map.

    Its mean is zero for any sky, unless the two splits see the sky differently. All three are indices from 0.
    """

    map: int
    first: int
    second: int


@dataclass(frozen=True)
class Splits:
    """How a run's maps are split.

    Attributes
    ----------
    counts
        The number of splits of each map. It is 1 for a map that comes whole.
    instruments
        A number for each map, or None if it is whole. Split i of one map may have noise in common with split i of
        another that has the same number, and so the same count.
    """

    counts: tuple[int, ...]
    instruments: tuple[int | None, ...]

    def shares_noise(self, a: int, b: int) -> bool:
        """Return whether maps `a` and `b` are splits of one instrument, so that split i is not crossed with split i."""
        return self.instruments[a] is not None and self.instruments[a] == self.instruments[b]

    @property
    def groups(self) -> list[list[int]]:
        """The indices of the maps of each instrument. Maps that come whole are in no group."""
        maps_of: dict[int, list[int]] = {}
        for index, instrument in enumerate(self.instruments):
            if instrument is not None:
                maps_of.setdefault(instrument, []).append(index)
        return list(maps_of.values())

    def differences(self, index: int) -> range:
        """Return the places of the differences of the map `index`, when those of all maps are laid end to end."""
        start = sum(count - 1 for count in self.counts[:index])
        return range(start, start + self.counts[index] - 1)

    @property
    def nulls(self) -> list[Null]:
        """The null spectra of every map: each split with the next, and with three or more the last with the first."""
        nulls = []
        for index, count in enumerate(self.counts):
            for split in range(count - 1):
                nulls.append(Null(index, split, split + 1))
            if count > 2:
                nulls.append(Null(index, count - 1, 0))
        return nulls


@dataclass(frozen=True, eq=False)
class SplitSpectra:
    """The pseudo-spectra, in µK², of maps in splits.

    Attributes
    ----------
    cross
        (pair, spectrum, ell): the mean over all products of two splits that have no noise in common.
    noise
        (pair, spectrum, ell): the noise of the means of the splits, measured from their differences and not smoothed.
    noise_fractions
        (map, split): the fraction of a map's noise power that each split brings. 0 where there is no such split.
    nulls
        (null, spectrum, ell): the spectra of `Splits.nulls`.
    """

    cross: NDArray
    noise: NDArray
    noise_fractions: NDArray
    nulls: NDArray


def mean_and_differences(splits: NDArray) -> NDArray:
    """Return `splits` (n, ...) as they are held: their mean, and the n - 1 differences of the others from the first."""
    return np.concatenate([splits.mean(axis=0, keepdims=True), splits[1:] - splits[0]])


def _splits_from_held(n: int) -> NDArray:
    """Return the matrix (n, n) that undoes `mean_and_differences`."""
    return np.column_stack([np.ones(n), np.eye(n)[:, 1:] - 1 / n])


def split_spectra(alms: Sequence[NDArray], pairs: Sequence[tuple[int, int]], splits: Splits, lmax: int) -> SplitSpectra:
    """Return the cross-spectra, the noise and the null spectra of maps in splits.

    Parameters
    ----------
    alms
        For each map, the pseudo-alm (n, ncomp, nalm) of its `mean_and_differences`.
    pairs
        The indices of the two maps of each pair. Each map in splits must be paired with itself.
    splits
        How the maps are split.
    """
    ncomp = alms[0].shape[1]
    shape = ncomp**2, lmax + 1
    cross = np.zeros((len(pairs), *shape))
    noise = np.zeros((len(pairs), *shape))
    fractions = np.zeros((len(alms), max(splits.counts)))
    nulls = np.zeros((len(splits.nulls), *shape))

    for pair, (a, b) in enumerate(pairs):
        n = splits.counts[a] if splits.shares_noise(a, b) else 1  # of independent maps only the means are crossed
        left = alms[a][:n].reshape(n * ncomp, -1)
        right = left if a == b else alms[b][:n].reshape(left.shape)
        held = cross_spectra(left, right, lmax).reshape(n, ncomp, n, ncomp, -1)
        held = held.transpose(0, 2, 1, 3, 4).reshape(n, n, *shape)

        to_splits = _splits_from_held(n)
        if n > 1:
            to_residuals = to_splits[:, 1:]  # of the splits from their mean
            noise[pair] = np.tensordot(to_residuals.T @ to_residuals, held[1:, 1:]) / (n * (n - 1))
        cross[pair] = held[0, 0] - noise[pair]

        if a == b and n > 1:
            fractions[a, :n] = _noise_fractions(held[:, :, auto_slice(ncomp), 2:], to_splits)
            for row, null in enumerate(splits.nulls):
                if null.map == a:
                    difference, rest = null_weights(null, fractions[a, :n]) @ to_splits
                    nulls[row] = np.tensordot(np.outer(difference, rest), held)
    return SplitSpectra(cross, noise, fractions, nulls)


def _noise_fractions(held: NDArray, to_splits: NDArray) -> NDArray:
    """Return the fraction (n,) of a map's noise power that each of its splits brings.

    `held` (n, n, field, ell from 2) are the TT, EE and BB between the map's mean and differences.

    With a mean whose noise is N, a split with the fraction p departs from it with the power N (1 + n (n - 2) p). That
    tells nothing for two splits, but the departure also correlates with the mean, by N (n p - 1).
    """
    n = len(to_splits)
    modes = 2.0 * np.arange(2, held.shape[-1] + 2) + 1
    starts = np.unique(np.linspace(0, len(modes), _FLAT_BINS, endpoint=False).astype(int))
    modes_in_bin = np.add.reduceat(modes, starts)
    binned = np.add.reduceat(held * modes, starts, axis=-1) / modes_in_bin

    to_residuals = to_splits[:, 1:]
    departures = np.einsum("ij,ik,jkfl->ifl", to_residuals, to_residuals, binned[1:, 1:])
    noise = departures.sum(axis=0) / (n * (n - 1))

    # Either way `measured` has the mean N (n p - 1), and `scatter` is the power that makes it vary.
    if n > 2:
        measured = (departures - (n - 1) * noise) / (n - 2)
        scatter = noise
    else:
        measured = np.tensordot(to_residuals, binned[1:, 0], 1)
        scatter = binned[0, 0]
    weights = modes_in_bin / np.where(scatter > 0, scatter, np.inf)
    excess = (weights * measured).sum(axis=(1, 2)) / ((weights * noise).sum() + _FRACTION_PRIOR**-2)

    relative = np.maximum(1 + excess, _LEAST_FRACTION)
    return relative / relative.sum()


def null_weights(null: Null, noise_fractions: NDArray) -> NDArray:
    """Return the weights (2, n) on a map's splits of the two maps, with uncorrelated noise, that a `null` crosses.

    The first is half the difference of the two splits. The second is the mean of the other splits or, if there are
    none, the inverse-variance mean of the two, from their `noise_fractions` (n,).
    """
    n = len(noise_fractions)
    weights = np.zeros((2, n))
    weights[0, null.first] = 0.5
    weights[0, null.second] = -0.5
    if n > 2:
        weights[1] = 1 / (n - 2)
        weights[1, [null.first, null.second]] = 0
    else:
        weights[1] = noise_fractions[::-1]
    return weights


def cross_factors(noise_fractions: NDArray, pairs: Sequence[tuple[int, int]], splits: Splits) -> NDArray:
    """Return the factor (pair,) by which not crossing split i with split i multiplies the variance of noise by noise.

    It is n / (n - 1) for n splits of equal noise, and 1 for maps with no noise in common. `noise_fractions`
    (map, split) are those of `SplitSpectra`, and `pairs` has the indices of the two maps of each pair.
    """
    factors = np.ones(len(pairs))
    for pair, (a, b) in enumerate(pairs):
        if splits.shares_noise(a, b):
            n = splits.counts[a]
            factors[pair] = (n / (n - 1)) ** 2 * (1 - noise_fractions[a] @ noise_fractions[b])
    return factors


def nonzero_sample(values: NDArray) -> NDArray:
    """Return an even sample, as float32, of a map's finite and non-zero `values` (npix,), for `robust_spread`."""
    usable = values[np.isfinite(values) & (values != 0)]
    return usable[:: len(usable) // _SAMPLED + 1].astype(np.float32)


def robust_spread(sample: NDArray) -> float:
    """Return how much a `sample` of a map's values varies, to check that its splits are in the same units.

    That is the mean distance from the median, with the largest tenth capped so that sources do not count.
    """
    if len(sample) == 0:
        return 0.0
    distance = np.abs(sample - np.median(sample))
    return float(np.minimum(distance, np.quantile(distance, 0.9)).mean())
