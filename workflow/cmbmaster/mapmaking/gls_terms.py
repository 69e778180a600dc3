"""The streams' parts of Pᵀ N⁻¹ P, in chunks that go to a temporary file once a budget of memory is spent."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking import kernels
from cmbmaster.mapmaking.spill import Spill
from cmbmaster.mapmaking.splines import SplineKernel, SplineOperator
from cmbmaster.numerics import fourier

_CHUNKS_PER_BUDGET = 16
_OBJECT_BYTES = 2000  # of a term, apart from its arrays
_GAP_VECTORS = 3


@dataclass(frozen=True, eq=False)
class Weighting:
    """N⁻¹ = weight · (1 - removed), where `removed` is a convolution: exact, through splines, or nothing."""

    weight: float
    removed: NDArray | None = None
    splines: SplineKernel | None = None

    @property
    def nbytes(self) -> int:
        return self.splines.gain.nbytes if self.splines else 0 if self.removed is None else self.removed.nbytes


class Term:
    """One stream's part of Pᵀ N⁻¹ P in some `maps`, less the white part that is diagonal in the pixels.

    Its `ngaps` gap pixels follow the sky's. Every term uses the same rows of a map for them, in turn.
    """

    def __init__(self, pointing: Pointing, weighting: Weighting, maps: tuple[int, ...], ngaps: int, batch: int) -> None:
        self.weighting, self.maps, self.ngaps = weighting, maps, ngaps
        self.gap_weights: NDArray = np.zeros((ngaps, 1), np.float32)
        self.gap_target: NDArray = np.zeros((ngaps, batch), np.float32)
        self.splines = weighting.splines and SplineOperator(pointing, weighting.splines)
        runs = pointing.run_pixels, pointing.run_ends, pointing.response
        self._runs: tuple[NDArray, ...] = runs if weighting.removed is not None else ()

    @property
    def nbytes(self) -> int:
        """Without its `weighting`, which others may share."""
        held = self.gap_weights, self.gap_target, *self._runs
        return _OBJECT_BYTES + sum(each.nbytes for each in held) + (self.splines.nbytes if self.splines else 0)

    def subtract(self, maps: NDArray, sums: NDArray, lanes: int) -> None:
        """Add its product with the first `lanes` of `maps` to `sums`. Both are (pixel, ncomp, WIDTH)."""
        if self.splines:
            self.splines.subtract(self.splines.project(maps), self.weighting.weight, sums)
            return
        for first in range(0, lanes, kernels.LANES):
            tod = np.zeros((self._runs[1][-1], kernels.LANES), np.float32)
            kernels.scan(maps, first, *self._runs, tod)
            self.subtract_exactly(tod, sums, first)

    def subtract_exactly(self, tod: NDArray, sums: NDArray, first: int) -> None:
        """Subtract weight · Pᵀ removed of the samples (samples, lanes) from the lanes of `sums` from `first` on."""
        removed, (pixels, ends, response) = self.weighting.removed, self._runs
        assert removed is not None
        convolved = fourier.convolve(tod, removed / len(tod))
        kernels.bin_samples(convolved, pixels, ends, response, -self.weighting.weight, sums, first)


class Chunk:
    """Some terms, and the solver's vectors on their gap pixels for the map in hand: in memory, or in a `spill`."""

    def __init__(self, terms: list[Term], spill: Spill | None) -> None:
        self.maps = {index for term in terms for index in term.maps}
        self._spill, self._shape = spill, (0, 0)
        self._terms, self._gaps = [] if spill else terms, np.zeros(0, np.float32)
        if spill:
            self._terms_at = spill.append(terms)
            self._gaps_at = spill.reserve(sum(map(_solver_bytes, terms)))

    def terms(self, index: int) -> list[Term]:
        """Those of one map."""
        return [
            term for term in (self._spill.load(self._terms_at) if self._spill else self._terms) if index in term.maps
        ]

    @contextmanager
    def gaps(self, shape: tuple[int, int] | None = None) -> Iterator[tuple[NDArray, ...]]:
        """Weights (ngaps, 1) and three vectors (ngaps, batch), whose changes are kept. With a `shape`, new zeros."""
        ngaps, batch = self._shape = shape or self._shape
        flat = self._gaps
        if shape or self._spill:
            flat = np.zeros(ngaps * (1 + _GAP_VECTORS * batch), np.float32)
        if self._spill and not shape:
            self._spill.read(self._gaps_at, flat)
        yield flat[:ngaps, None], *flat[ngaps:].reshape(_GAP_VECTORS, ngaps, batch)
        if self._spill:
            self._spill.write(self._gaps_at, flat)
        else:
            self._gaps = flat


class Terms:
    """Every stream's term. Those that come after the first `budget_bytes` are spilled."""

    def __init__(self, budget_bytes: int) -> None:
        self._left, self._chunk_bytes = budget_bytes, budget_bytes // _CHUNKS_PER_BUDGET
        self._chunks: list[Chunk] = []
        self._pending: list[Term] = []
        self._weightings: set[Weighting] = set()
        self._pending_bytes = 0
        self._spill: Spill | None = None

    @property
    def spilled_bytes(self) -> int:
        return self._spill.nbytes if self._spill else 0

    def add(self, term: Term) -> None:
        """Take a term that is complete."""
        self._pending.append(term)
        self._pending_bytes += term.nbytes + _solver_bytes(term)
        if term.weighting not in self._weightings:
            self._weightings.add(term.weighting)
            self._pending_bytes += term.weighting.nbytes
        if self._pending_bytes >= self._chunk_bytes:
            self._seal()

    def chunks(self, index: int) -> list[Chunk]:
        """Those with terms of one map."""
        if self._pending:
            self._seal()
        return [chunk for chunk in self._chunks if index in chunk.maps]

    def close(self) -> None:
        """Remove what was spilled."""
        if self._spill:
            self._spill.close()

    def _seal(self) -> None:
        self._left -= self._pending_bytes
        if self._left < 0 and not self._spill:
            self._spill = Spill()
        self._chunks.append(Chunk(self._pending, self._spill))
        self._pending, self._weightings, self._pending_bytes = [], set(), 0


def _solver_bytes(term: Term) -> int:
    return term.gap_weights.nbytes + _GAP_VECTORS * term.gap_target.nbytes
