"""Maps that come in splits, each of which has the whole sky and noise of its own.

Such a map is held as the plain mean of its n splits, and the n - 1 differences of the others from the first.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmbmaster.sphere.transforms import cross_spectra

MAX_SPREAD_RATIO = 30.0  # between two splits of a map. A slip of units is 1000
_SAMPLED = 100_000
_LEAST_SHARE = 0.05  # of an equal one
_SHARE_PRIOR = 0.5  # the rms of n · share - 1, for data that say nothing about it
_RANGES = 24  # of ell, within which a spectrum is taken as flat to weigh the multipoles


class Null(NamedTuple):
    """Half the difference of two splits of a map, times the rest of the map. Its mean is zero for any sky."""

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
        A number for each map, or None if it is whole. Split i of one map may share noise with split i of another
        that has the same number, and so the same count.
    """

    counts: tuple[int, ...]
    instruments: tuple[int | None, ...]

    def shares_noise(self, a: int, b: int) -> bool:
        """Whether the spectrum of these two maps leaves out the products of like-numbered splits."""
        return self.instruments[a] is not None and self.instruments[a] == self.instruments[b]

    @property
    def groups(self) -> list[list[int]]:
        """The maps of each instrument."""
        numbers = dict.fromkeys(each for each in self.instruments if each is not None)
        return [[index for index, each in enumerate(self.instruments) if each == number] for number in numbers]

    def differences(self, index: int) -> range:
        """The places of a map's differences among those of all maps."""
        start = sum(self.counts[:index]) - index
        return range(start, start + self.counts[index] - 1)

    @property
    def nulls(self) -> list[Null]:
        """Each split with the next, and the last with the first."""
        return [Null(a, i, (i + 1) % n) for a, n in enumerate(self.counts) for i in range(n if n > 2 else n - 1)]


@dataclass(frozen=True, eq=False)
class SplitSpectra:
    """Pseudo-spectra in µK².

    Attributes
    ----------
    cross
        (pair, spectrum, ell): the mean over all products of two splits that share no noise.
    noise
        (pair, spectrum, ell): that of the means of the splits, measured from their differences and not smoothed.
    shares
        (map, split): the fraction of a map's noise power that each split brings. 0 where there is no such split.
    nulls
        (null, spectrum, ell), for `Splits.nulls`.
    """

    cross: NDArray
    noise: NDArray
    shares: NDArray
    nulls: NDArray


def nonzero_sample(values: NDArray) -> NDArray:
    """Enough of a map's finite values (npix,) to compare it with others, as float32."""
    held = values[np.isfinite(values) & (values != 0)]
    return held[:: len(held) // _SAMPLED + 1].astype(np.float32)


def robust_spread(sample: NDArray) -> float:
    """By how much a map varies, leaving out its sources."""
    away = np.abs(sample - np.median(sample)) if len(sample) else np.zeros(1)
    return float(np.minimum(away, np.quantile(away, 0.9)).mean())


def mean_and_differences(splits: NDArray) -> NDArray:
    """From splits (n, ...), their mean and then the n - 1 differences of the others from the first."""
    return np.concatenate([splits.mean(axis=0, keepdims=True), splits[1:] - splits[0]])


def split_spectra(alms: Sequence[NDArray], pairs: Sequence[tuple[int, int]], splits: Splits, lmax: int) -> SplitSpectra:
    """The spectra of `pairs` of maps, which must include each map in splits with itself.

    `alms` has for each map the pseudo-alm (n, ncomp, nalm) of its `mean_and_differences`.
    """
    ncomp = alms[0].shape[1]
    cross, noise = np.zeros((2, len(pairs), ncomp**2, lmax + 1))
    shares, nulls = np.zeros((len(alms), max(splits.counts))), np.zeros((len(splits.nulls), *cross.shape[1:]))
    for pair, (a, b) in enumerate(pairs):
        n = splits.counts[a] if splits.shares_noise(a, b) else 1
        left = alms[a][:n].reshape(n * ncomp, -1)
        right = left if a == b else alms[b][:n].reshape(left.shape)
        held = cross_spectra(left, right, lmax).reshape(n, ncomp, n, ncomp, -1).transpose(0, 2, 1, 3, 4)
        held, basis = held.reshape(n, n, *cross.shape[1:]), _splits_from_held(n)
        if n > 1:
            residuals = basis[:, 1:]  # of the splits from their mean
            noise[pair] = np.tensordot(residuals.T @ residuals, held[1:, 1:]) / (n * (n - 1))
        cross[pair] = held[0, 0] - noise[pair]
        if a == b and n > 1:
            shares[a, :n] = _shares(held[:, :, :: ncomp + 1, 2:], basis)
            for row, null in enumerate(splits.nulls):
                if null.map == a:
                    difference, rest = null_weights(null, shares[a, :n]) @ basis
                    nulls[row] = np.tensordot(np.outer(difference, rest), held)
    return SplitSpectra(cross, noise, shares, nulls)


def _splits_from_held(n: int) -> NDArray:
    """The matrix (n, n) that undoes `mean_and_differences`."""
    return np.column_stack([np.ones(n), np.eye(n)[:, 1:] - 1 / n])


def _shares(held: NDArray, basis: NDArray) -> NDArray:
    """From the auto-spectra (n, n, field, ell from 2) of a map's mean and differences.

    With a mean whose noise is N, a split with the share p departs from it with the power N (1 + n (n - 2) p). That
    tells nothing for two splits, but the departure also correlates with the mean, by N (n p - 1).
    """
    n, modes = len(basis), 2.0 * np.arange(2, held.shape[-1] + 2) + 1
    starts = np.unique(np.linspace(0, len(modes), _RANGES, endpoint=False).astype(int))
    counted = np.add.reduceat(modes, starts)
    held = np.add.reduceat(held * modes, starts, axis=-1) / counted
    power = np.einsum("ij,ik,jkfl->ifl", basis[:, 1:], basis[:, 1:], held[1:, 1:])
    noise = power.sum(axis=0) / (n * (n - 1))
    if n > 2:
        weights, measured = counted / np.where(noise > 0, noise, np.inf), (power - (n - 1) * noise) / (n - 2)
    else:
        total = held[0, 0]
        weights, measured = counted / np.where(total > 0, total, np.inf), np.tensordot(basis[:, 1:], held[1:, 0], 1)
    excess = (weights * measured).sum(axis=(1, 2)) / ((weights * noise).sum() + _SHARE_PRIOR**-2)
    shares = np.maximum(1 + excess, _LEAST_SHARE)
    return shares / shares.sum()


def null_weights(null: Null, shares: NDArray) -> NDArray:
    """The weights (2, n) on the splits of the two maps that a `null` multiplies, whose noise is uncorrelated.

    The second is the mean of the other splits or, if there are none, the mean of the two by their `shares` (n,).
    """
    n = len(shares)
    weights = np.zeros((2, n))
    weights[1] = 1 / (n - 2) if n > 2 else shares[::-1]
    weights[0, [null.first, null.second]] = 0.5, -0.5
    if n > 2:
        weights[1, [null.first, null.second]] = 0
    return weights


def cross_factors(shares: NDArray, pairs: Sequence[tuple[int, int]], splits: Splits) -> NDArray:
    """(pair,): by what leaving out products multiplies the variance of noise by noise. n / (n - 1) for equal shares."""

    def factors() -> Iterator[float]:
        for a, b in pairs:
            n = splits.counts[a]
            yield (n / (n - 1)) ** 2 * (1 - shares[a] @ shares[b]) if splits.shares_noise(a, b) else 1.0

    return np.array(list(factors()))
