"""At each sample, the weighted fit of a polynomial over the focal plane to the detectors that are good."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.mapmaking.arrays.channels import Channel, Member
from cmbmaster.numerics.compiled import kernel
from cmbmaster.numerics.simd import WIDTH, add_scaled, aligned, load, store, zeros

_WEAKEST = 1e-4  # a combination of the terms that the good detectors constrain less, against the best, is not fitted


@dataclass(frozen=True)
class CommonMode:
    """Of degree `order`. A detector belongs to the first of the patterns `groups` that matches its name."""

    order: int = 0
    groups: tuple[str, ...] = ("*",)

    @property
    def terms(self) -> int:
        """The number of coefficients, in all groups."""
        return len(self.groups) * (self.order + 1) * (self.order + 2) // 2

    def bases(self, members: Sequence[Member]) -> dict[Member, tuple[int, NDArray]]:
        """Each detector's group, and the values of that group's orthonormal polynomials at its place."""
        groups = defaultdict(list)
        for each in members:
            groups[each.group_among(self.groups)].append(each)
        return {
            member: (number, row)
            for number, group in groups.items()
            for member, row in zip(group, self._orthonormal(group), strict=True)
        }

    def _orthonormal(self, members: Sequence[Member]) -> NDArray:
        places = np.array([each.mount.sight[1:] if each.mount and self.order else (0.0, 0.0) for each in members])
        places -= places.mean(axis=0)
        x, y = (places / max(np.abs(places).max(), 1e-3)).T
        terms = [x**a * y**b for a in range(self.order + 1) for b in range(self.order + 1 - a)]
        left, sizes, _ = np.linalg.svd(np.transpose(terms), full_matrices=False)
        return np.ascontiguousarray(left[:, sizes > _WEAKEST * sizes[0]])


class CommonFit:
    """One segment's. Its channels are first all given to `weigh` and `add`, and then it is solved.

    A `slot` tells apart the kinds of channel, which have their own fits, and a `block` the sets of realisations.
    """

    def __init__(self, bases: dict[Member, tuple[int, NDArray]], *, vectors: bool) -> None:
        self._bases, self._vectors = bases, vectors
        self._grams: dict[Hashable, dict[bytes, NDArray]] = defaultdict(dict)  # of the detectors with the same flags
        self._sums: dict[tuple[Hashable, Hashable], NDArray] = {}

    def weigh(self, channel: Channel, slot: int) -> NDArray:
        """Count a channel in. Returns the first sample and the end (n, 2) of each of its good stretches."""
        group, basis = self._bases[channel.member]
        good = np.concatenate([[False], channel.pointing.run_pixels >= 0, [False]])
        edges = np.append(0, channel.pointing.run_ends)[np.flatnonzero(good[1:] != good[:-1])].astype(np.int64)
        grams = self._grams[group, slot]
        grams[edges.tobytes()] = grams.get(edges.tobytes(), 0) + channel.weight * np.outer(basis, basis)
        return edges.reshape(-1, 2)

    def add(self, channel: Channel, slot: int, block: Hashable, stretches: NDArray, tod: NDArray) -> None:
        """Add samples (samples, lanes) in the `stretches` that `weigh` gave."""
        group, basis = self._bases[channel.member]
        if (key := ((group, slot), block)) not in self._sums:
            self._sums[key] = aligned((len(tod), len(basis), tod.shape[1]), tod.dtype.type)
        if self._vectors:
            _add(tod, stretches, (channel.weight * basis).astype(np.float32), self._sums[key])
        else:
            _add_plainly(tod, stretches, channel.weight * basis, self._sums[key])

    def solve(self) -> None:
        """Turn the sums into the fit's coefficients."""
        for key, grams in self._grams.items():
            starts, inverses = _inverses(grams)
            for sums in (each for (own, _), each in self._sums.items() if own == key):
                _multiply(starts, inverses, sums)

    def negative(self, channel: Channel, slot: int, block: Hashable) -> NDArray:
        """Minus the fit (samples, lanes) at a channel's place."""
        group, basis = self._bases[channel.member]
        coefficients = self._sums[(group, slot), block]
        if not self._vectors:
            return np.einsum("skl,k->sl", coefficients, -basis)  # type: ignore[no-any-return]
        _evaluate(coefficients, -basis.astype(np.float32), tod := aligned((len(coefficients), WIDTH), zeroed=False))
        return tod


def _inverses(grams: dict[bytes, NDArray]) -> tuple[NDArray, NDArray]:
    """The samples (n,) from which on the same detectors are good, and the inverse (n, k, k) of their Gram matrix."""
    edges = [np.frombuffer(each, np.int64) for each in grams]
    starts, whole = np.unique(np.concatenate([[0], *edges])), sum(grams.values())
    changes = np.zeros((len(starts), *np.shape(whole)))
    for each, gram in zip(edges, grams.values(), strict=True):
        changes[np.searchsorted(starts, each[::2])] += gram
        changes[np.searchsorted(starts, each[1::2])] -= gram
    values, directions = np.linalg.eigh(np.cumsum(changes, axis=0))
    kept = values > np.maximum(_WEAKEST * values[:, -1:], 1e-11 * np.trace(whole))
    return starts, (directions * (kept / np.where(kept, values, 1))[:, None]) @ directions.transpose(0, 2, 1)


@kernel
def _add(tod: NDArray, stretches: NDArray, factors: NDArray, sums: NDArray) -> None:
    size = len(factors)
    for stretch in range(len(stretches)):
        for sample in range(stretches[stretch, 0], stretches[stretch, 1]):
            value = load(tod, sample * WIDTH)
            for term in range(size):
                offset = (sample * size + term) * WIDTH
                store(sums, offset, add_scaled(load(sums, offset), factors[term], value))


@kernel
def _add_plainly(tod: NDArray, stretches: NDArray, factors: NDArray, sums: NDArray) -> None:
    for stretch in range(len(stretches)):
        for sample in range(stretches[stretch, 0], stretches[stretch, 1]):
            for term in range(len(factors)):
                for lane in range(tod.shape[1]):
                    sums[sample, term, lane] += factors[term] * tod[sample, lane]


@kernel
def _multiply(starts: NDArray, matrices: NDArray, sums: NDArray) -> None:
    _, size, lanes = sums.shape
    product, interval = np.empty((size, lanes)), 0
    for sample in range(len(sums)):
        if interval + 1 < len(starts) and starts[interval + 1] == sample:
            interval += 1
        product[:] = 0
        for row in range(size):
            for column in range(size):
                for lane in range(lanes):
                    product[row, lane] += matrices[interval, row, column] * sums[sample, column, lane]
        for row in range(size):
            for lane in range(lanes):
                sums[sample, row, lane] = product[row, lane]


@kernel
def _evaluate(coefficients: NDArray, basis: NDArray, tod: NDArray) -> None:
    size = len(basis)
    for sample in range(len(tod)):
        value = zeros()
        for term in range(size):
            value = add_scaled(value, basis[term], load(coefficients, (sample * size + term) * WIDTH))
        store(tod, sample * WIDTH, value)
