"""Compiled loops over the samples of WIDTH realisations at once.

A *vector* is WIDTH (16) float32 numbers that the processor handles together. A *stream of vectors* is float32
(samples, WIDTH), so that each sample is one vector. A batch is cut into *blocks* of WIDTH realisations, and the maps of
a block are (npix, ncomp, WIDTH). Long sums are made in short float32 *pieces*, which are added in float64.

`pixels`, `ends` and `response` are the three parts of `Pointing.runs`.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cmbmaster.mapmaking.templates import RCOND
from cmbmaster.numerics.compiled import kernel
from cmbmaster.numerics.simd import WIDTH, add_scaled, add_to_doubles, aligned, load, store, zeros

PIECE = 128  # samples


def to_vectors(maps: NDArray) -> NDArray:
    """Return maps (npix, ncomp, batch) as float32 (blocks, npix, ncomp, WIDTH), padded with zeros."""
    npix, ncomp, batch = maps.shape
    blocks = aligned((math.ceil(batch / WIDTH), npix, ncomp, WIDTH))
    for block, first in zip(blocks, range(0, batch, WIDTH), strict=True):
        block[..., : batch - first] = maps[..., first : first + WIDTH]
    return blocks


def add_blocks(blocks: NDArray, maps: NDArray) -> None:
    """Add `blocks` (blocks, npix, ncomp, WIDTH) to `maps` (npix, ncomp, batch), leaving out the padding."""
    batch = maps.shape[-1]
    for block, first in zip(blocks, range(0, batch, WIDTH), strict=True):
        maps[..., first : first + WIDTH] += block[..., : batch - first]


@kernel
def scan(maps: NDArray, pixels: NDArray, ends: NDArray, response: NDArray, factors: NDArray, tod: NDArray) -> None:
    """Overwrite a stream of vectors with what a detector reads of a sum of k maps, and with 0 where it is flagged.

    `maps` are (npix, ncomp, k, WIDTH), with float32 `factors` (k,). For one map that axis may be left out.
    """
    ncomp, size, start = maps.shape[1], len(factors), 0
    for run in range(len(pixels)):
        t = q = u = zeros()
        for term in range(size if pixels[run] >= 0 else 0):
            offset = (pixels[run] * ncomp * size + term) * WIDTH
            t = add_scaled(t, factors[term], load(maps, offset))
            if ncomp == 3:
                q = add_scaled(q, factors[term], load(maps, offset + size * WIDTH))
                u = add_scaled(u, factors[term], load(maps, offset + 2 * size * WIDTH))
        for sample in range(np.uint32(start), np.uint32(ends[run])):
            value = t
            if ncomp == 3 and pixels[run] >= 0:
                value = add_scaled(add_scaled(t, response[0, sample], q), response[1, sample], u)
            store(tod, sample * WIDTH, value)
        start = ends[run]


@kernel
def bin_samples(tod: NDArray, pixels: NDArray, ends: NDArray, response: NDArray, weight: float, sums: NDArray) -> None:
    """Add weight · Pᵀ of a stream of vectors to the float64 `sums` (npix, ncomp, WIDTH)."""
    ncomp, start = sums.shape[1], 0
    for run in range(len(pixels)):
        while pixels[run] >= 0 and start < ends[run]:
            stop, offset = min(start + PIECE, ends[run]), pixels[run] * ncomp * WIDTH
            t = q = u = zeros()
            for sample in range(np.uint32(start), np.uint32(stop)):
                value = load(tod, sample * WIDTH)
                t = add_scaled(t, np.float32(1), value)
                if ncomp == 3:
                    q, u = add_scaled(q, response[0, sample], value), add_scaled(u, response[1, sample], value)
            add_to_doubles(sums, offset, weight, t)
            if ncomp == 3:
                add_to_doubles(sums, offset + WIDTH, weight, q)
                add_to_doubles(sums, offset + 2 * WIDTH, weight, u)
            start = stop
        start = ends[run]


@kernel
def add_lanes(part: NDArray, first: int, tod: NDArray) -> None:
    """Add a narrower stream `part` (samples, lanes) to the lanes from `first` on of a stream of vectors."""
    if part.shape[1] == 4:  # unrolled
        for sample in range(len(part)):
            for lane in range(4):
                tod[sample, np.uint32(first + lane)] += part[sample, lane]
    else:
        for sample in range(len(part)):
            for lane in range(part.shape[1]):
                tod[sample, first + lane] += part[sample, lane]


@kernel
def interleave(a: NDArray, b: NDArray, c: NDArray, d: NDArray, tod: NDArray) -> None:
    """Overwrite a stream of vectors with four streams (samples, 4) side by side, in one pass over it."""
    for sample in range(len(tod)):
        for lane in range(4):
            tod[sample, lane], tod[sample, 4 + lane] = a[sample, lane], b[sample, lane]
            tod[sample, 8 + lane], tod[sample, 12 + lane] = c[sample, lane], d[sample, lane]


class VectorTemplates:
    """Subtracts the least-squares fit of k templates from a stream of vectors: a quick `templates.Templates`.

    The basis is made orthonormal in float64 first, so float32 loses nothing where few good samples constrain it.

    Parameters
    ----------
    labels
        (samples,): integers from 0 on. The samples of each label have a fit of their own.
    basis
        (samples, k): the templates.
    good
        (samples,): true for the samples that are fitted. The fit is subtracted from all.
    """

    def __init__(self, labels: NDArray, basis: NDArray, good: NDArray) -> None:
        labels = labels.astype(np.int32)
        basis = np.ascontiguousarray(basis)
        self._nfits = int(labels.max()) + 1

        gram = np.zeros((self._nfits, basis.shape[1], basis.shape[1]))
        _add_gram(labels, basis, good, gram)
        values, directions = np.linalg.eigh(gram)
        kept = values > RCOND * values[:, -1:]
        scales = kept / np.sqrt(np.where(kept, values, 1))
        self._basis: NDArray = np.empty(basis.shape, np.float32)
        _mix(labels, basis, directions * scales[:, None], self._basis)

        # A piece has one label, is all good or all flagged, and is short enough to sum in float32.
        begins = np.append(True, (labels[1:] != labels[:-1]) | (good[1:] != good[:-1]))
        begins[::PIECE] = True
        starts = np.flatnonzero(begins)
        stops = np.append(starts[1:], len(good))
        self._pieces = np.column_stack([starts, stops, labels[starts]]).astype(np.uint32)
        self._good_pieces = self._pieces[good[starts]]

    @property
    def nbytes(self) -> int:
        """The memory of the basis and of the lists of pieces."""
        return self._pieces.nbytes + self._good_pieces.nbytes + self._basis.nbytes

    def __call__(self, tod: NDArray) -> NDArray:
        """Subtract the fit from `tod`, float32 (samples, WIDTH), in place, and return that."""
        negative_fit = np.zeros((self._nfits, self._basis.shape[-1], WIDTH))
        _project(tod, self._good_pieces, self._basis, negative_fit)
        _add_fit(negative_fit.astype(np.float32), self._pieces, self._basis, tod)
        return tod


@kernel
def _add_gram(blocks: NDArray, basis: NDArray, good: NDArray, gram: NDArray) -> None:
    """Add the products of the templates at the good samples to `gram` (fit, k, k). `blocks` are the labels."""
    for sample in range(len(blocks)):
        for row in range(basis.shape[1] if good[sample] else 0):
            for column in range(basis.shape[1]):
                gram[blocks[sample], row, column] += basis[sample, row] * basis[sample, column]


@kernel
def _mix(blocks: NDArray, basis: NDArray, mixing: NDArray, mixed: NDArray) -> None:
    """Fill `mixed` (samples, k) with the templates times their fit's `mixing` (fit, k, k). `blocks` are the labels."""
    for sample in range(len(blocks)):
        for column in range(basis.shape[1]):
            total = 0.0
            for row in range(basis.shape[1]):
                total += basis[sample, row] * mixing[blocks[sample], row, column]
            mixed[sample, column] = total


@kernel
def _project(tod: NDArray, pieces: NDArray, basis: NDArray, fit: NDArray) -> None:
    """Subtract the stream's product with each template from `fit` (fit, k, WIDTH).

    Each row of `pieces` is a start, a stop and a label.
    """
    size = basis.shape[1]
    for piece in range(len(pieces)):
        start, stop, offset = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2] * size * WIDTH
        for term in range(0, size - 1, 2):  # two sums at once hide each other's latency
            one = other = zeros()
            for sample in range(start, stop):
                value = load(tod, sample * WIDTH)
                one, other = (
                    add_scaled(one, basis[sample, term], value),
                    add_scaled(other, basis[sample, term + 1], value),
                )
            add_to_doubles(fit, offset + term * WIDTH, -1.0, one)
            add_to_doubles(fit, offset + (term + 1) * WIDTH, -1.0, other)
        if size % 2:
            one = zeros()
            for sample in range(start, stop):
                one = add_scaled(one, basis[sample, np.uint32(size - 1)], load(tod, sample * WIDTH))
            add_to_doubles(fit, offset + (size - 1) * WIDTH, -1.0, one)


@kernel
def _add_fit(fit: NDArray, pieces: NDArray, basis: NDArray, tod: NDArray) -> None:
    """Add the templates, with the amplitudes `fit` (fit, k, WIDTH), to the stream in each of the `pieces`."""
    size = basis.shape[1]
    for piece in range(len(pieces)):
        start, stop, offset = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2] * size * WIDTH
        for term in range(0, size - 1, 2):
            one, other = load(fit, offset + term * WIDTH), load(fit, offset + (term + 1) * WIDTH)
            for sample in range(start, stop):
                value = add_scaled(load(tod, sample * WIDTH), basis[sample, term], one)
                store(tod, sample * WIDTH, add_scaled(value, basis[sample, term + 1], other))
        if size % 2:
            one = load(fit, offset + (size - 1) * WIDTH)
            for sample in range(start, stop):
                store(
                    tod, sample * WIDTH, add_scaled(load(tod, sample * WIDTH), basis[sample, np.uint32(size - 1)], one)
                )
