"""The common mode: at each sample, the weighted fit of a polynomial over the focal plane to the good detectors."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.mapmaking.arrays.channels import Channel, Member
from cmbmaster.mapmaking.chains import FilterChain
from cmbmaster.mapmaking.kernels import is_wide
from cmbmaster.numerics.compiled import kernel
from cmbmaster.numerics.simd import WIDTH, add_scaled, aligned, load, store, zeros

_WEAKEST = 1e-4  # a combination of the terms that the good detectors constrain less, against the best, is not fitted

_FitKey = tuple[int, int]  # a group of detectors, and a slot


@dataclass(frozen=True)
class CommonMode:
    """A filter that removes the common mode, with a polynomial of degree `order`.

    Each of the patterns `groups`, such as a wafer's, has its own fit. A detector is in the first that matches its name.
    """

    order: int = 0
    groups: tuple[str, ...] = ("*",)

    @property
    def terms(self) -> int:
        """The number of coefficients at each sample, in all groups."""
        return len(self.groups) * (self.order + 1) * (self.order + 2) // 2

    def bases(self, members: Sequence[Member]) -> dict[Member, tuple[int, NDArray]]:
        """Return each detector's group, and the values (k,) of that group's orthonormal polynomials at its place."""
        groups = defaultdict(list)
        for member in members:
            groups[member.group_among(self.groups)].append(member)

        bases = {}
        for group, in_group in groups.items():
            for member, values in zip(in_group, self._orthonormal(in_group), strict=True):
                bases[member] = group, values
        return bases

    def _orthonormal(self, members: Sequence[Member]) -> NDArray:
        """Return (member, k): polynomials that are orthonormal over the members. There may be fewer than the terms."""
        places = np.zeros((len(members), 2))
        if self.order > 0:
            for place, member in zip(places, members, strict=True):
                if member.mount is not None:
                    place[:] = member.mount.sight[1:]
        places -= places.mean(axis=0)
        x, y = (places / max(np.abs(places).max(), 1e-3)).T

        terms = [x**a * y**b for a in range(self.order + 1) for b in range(self.order + 1 - a)]
        polynomials, sizes, _ = np.linalg.svd(np.transpose(terms), full_matrices=False)
        return np.ascontiguousarray(polynomials[:, sizes > _WEAKEST * sizes[0]])


class CommonFit:
    """The common mode of one segment. Give every channel to `weigh` and `add`, then `solve`, and then take `negative`.

    In these methods a `slot` is a number for the kind of channel, such as T or one part of the polarisation: each kind
    has its own fit. A `block` names the realisations that are in the lanes.

    Parameters
    ----------
    bases
        From `CommonMode.bases`.
    """

    def __init__(self, bases: dict[Member, tuple[int, NDArray]]) -> None:
        self._bases = bases
        # The last flags, which most channels share, and the edges of their good stretches.
        self._stretches: tuple[NDArray, NDArray] = np.zeros(0), np.zeros(0)
        # The Gram matrices (k, k) are summed over the detectors with the same flags, which the bytes encode.
        self._grams: dict[_FitKey, dict[bytes, NDArray]] = defaultdict(dict)
        self._sums: dict[_FitKey, dict[Hashable, NDArray]] = defaultdict(dict)  # by block: (samples, k, lanes)
        self._chains: dict[_FitKey, FilterChain] = {}  # the first that each fit is sent through
        self._filtered: dict[tuple[_FitKey, Hashable], NDArray] = {}  # what that leaves of each block's coefficients

    def weigh(self, channel: Channel, slot: int) -> NDArray:
        """Add a channel's weight to the fit. Returns the first sample and the end (n, 2) of each good stretch of it."""
        good = channel.pointing.good
        if good is not self._stretches[0]:
            self._stretches = good, np.flatnonzero(np.diff(good, prepend=False, append=False))
        edges = self._stretches[1]

        group, basis = self._bases[channel.member]
        grams = self._grams[group, slot]
        flags = edges.tobytes()
        grams[flags] = grams.get(flags, 0) + channel.weight * np.outer(basis, basis)
        return edges.reshape(-1, 2)

    def add(self, channel: Channel, slot: int, block: Hashable, stretches: NDArray, tod: NDArray) -> None:
        """Add a channel's samples `tod` (samples, lanes) to the fit, in the good `stretches` that `weigh` gave."""
        group, basis = self._bases[channel.member]
        sums = self._sums[group, slot]
        if block not in sums:
            sums[block] = aligned((len(tod), len(basis), tod.shape[1]), tod.dtype.type)
        if is_wide(tod):
            _add(tod, stretches, (channel.weight * basis).astype(np.float32), sums[block])
        else:
            _add_plainly(tod, stretches, channel.weight * basis, sums[block])

    def solve(self) -> None:
        """Turn the sums into the polynomials' coefficients at each sample, in place."""
        for key, grams in self._grams.items():
            starts, inverses = gram_inverses(grams)
            for sums in self._sums[key].values():
                _multiply(starts, inverses, sums)

    def negative(self, channel: Channel, slot: int, block: Hashable) -> NDArray:
        """Return minus the common mode (samples, lanes) in µK at a channel's place."""
        group, basis = self._bases[channel.member]
        return _negative(self._sums[group, slot][block], basis)

    def filtered_negative(self, channel: Channel, slot: int, block: Hashable, chain: FilterChain) -> NDArray:
        """Return what the channel's `chain` leaves of `negative`.

        Filters are linear. So where all channels have the same, the few coefficients are filtered in their place.
        """
        group, basis = self._bases[channel.member]
        key = group, slot
        coefficients = self._sums[key][block]
        if len(self._grams[key]) > 1 or not chain.acts_like(self._chains.setdefault(key, chain)):
            return chain(_negative(coefficients, basis))

        if (key, block) not in self._filtered:
            filtered = aligned(coefficients.shape, coefficients.dtype.type, zeroed=False)
            for term in range(len(basis)):
                filtered[:, term] = chain(coefficients[:, term].copy())
            self._filtered[key, block] = filtered
        return _negative(self._filtered[key, block], basis)


def _negative(coefficients: NDArray, basis: NDArray) -> NDArray:
    """Return minus the product (samples, lanes) of `coefficients` (samples, k, lanes) and a `basis` (k,)."""
    if not is_wide(coefficients[:, 0]):
        return np.tensordot(coefficients, -basis, (1, 0))
    tod = aligned((len(coefficients), WIDTH), zeroed=False)
    _evaluate(coefficients, -basis.astype(np.float32), tod)
    return tod


def gram_inverses(grams: dict[bytes, NDArray]) -> tuple[NDArray, NDArray]:
    """Return the samples (n,) from which on the same detectors are good, and their inverse Gram matrices (n, k, k)."""
    all_edges = [np.frombuffer(flags, np.int64) for flags in grams]
    starts = np.unique(np.concatenate([[0], *all_edges]))
    whole = sum(grams.values())

    # Detectors join the fit where a good stretch begins, and leave it where that ends.
    changes = np.zeros((len(starts), *np.shape(whole)))
    for edges, gram in zip(all_edges, grams.values(), strict=True):
        changes[np.searchsorted(starts, edges[::2])] += gram
        changes[np.searchsorted(starts, edges[1::2])] -= gram
    values, directions = np.linalg.eigh(np.cumsum(changes, axis=0))

    rounding = 1e-11 * np.trace(whole)  # what the running sum may hold where no detector is good
    kept = values > np.maximum(_WEAKEST * values[:, -1:], rounding)
    inverse_values = kept / np.where(kept, values, 1)
    return starts, (directions * inverse_values[:, None]) @ directions.transpose(0, 2, 1)


@kernel
def _add(tod: NDArray, stretches: NDArray, factors: NDArray, sums: NDArray) -> None:
    """Add `tod` (samples, WIDTH) times each of the `factors` (k,) to `sums` (samples, k, WIDTH), in the `stretches`."""
    size = len(factors)
    for stretch in range(len(stretches)):
        for sample in range(stretches[stretch, 0], stretches[stretch, 1]):
            value = load(tod, sample * WIDTH)
            for term in range(size):
                offset = (sample * size + term) * WIDTH
                store(sums, offset, add_scaled(load(sums, offset), factors[term], value))


@kernel
def _add_plainly(tod: NDArray, stretches: NDArray, factors: NDArray, sums: NDArray) -> None:
    """Do what `_add` does, for a stream of any width and type."""
    for stretch in range(len(stretches)):
        for term in range(len(factors)):
            for lane in range(tod.shape[1]):
                for sample in range(np.uint32(stretches[stretch, 0]), np.uint32(stretches[stretch, 1])):
                    sums[sample, term, lane] += factors[term] * tod[sample, lane]


@kernel
def _multiply(starts: NDArray, matrices: NDArray, sums: NDArray) -> None:
    """Multiply `sums` (samples, k, lanes) in place by `matrices` (n, k, k), each from its sample in `starts` on."""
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
    """Overwrite `tod` (samples, WIDTH) with the product of `coefficients` (samples, k, WIDTH) and `basis` (k,)."""
    size = len(basis)
    for sample in range(len(tod)):
        value = zeros()
        for term in range(size):
            value = add_scaled(value, basis[term], load(coefficients, (sample * size + term) * WIDTH))
        store(tod, sample * WIDTH, value)
