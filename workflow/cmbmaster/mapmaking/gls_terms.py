"""What generalised least squares must remember of each stream, in memory or in a temporary file.

Every iteration of `gls` applies Pᵀ N⁻¹ P, which is a sum over the streams. A `Term` is one stream's part of it. Terms
are gathered in `Chunk`s, and the chunks that exceed a budget of memory are *spilled* to a file.

*Gap pixels* are the extra pixels at which `gls` points a stream's flagged samples.
"""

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
_OBJECT_BYTES = 2000  # of a term, apart from its numbers
_GAP_VECTORS = 3  # the solver's residual, its direction, and the matrix's product with that


@dataclass(frozen=True, eq=False)
class Weighting:
    """A stream's inverse noise covariance N⁻¹ = weight · (1 - R), where R is a convolution.

    R removes the frequencies at which the noise is above its white level. It is given in one of two forms, or in
    neither if the noise is white.

    Attributes
    ----------
    weight
        One over the variance, in µK², of the white noise in a sample.
    removed
        (length // 2 + 1,): R exactly, as its gain at each Fourier mode.
    splines
        R approximately, through splines.
    """

    weight: float
    removed: NDArray | None = None
    splines: SplineKernel | None = None

    @property
    def is_white(self) -> bool:
        """Whether all frequencies have the same weight, so that there is no R."""
        return self.removed is None and self.splines is None

    @property
    def nbytes(self) -> int:
        """The memory of the convolution's gain."""
        if self.splines is not None:
            return self.splines.gain.nbytes
        if self.removed is not None:
            return self.removed.nbytes
        return 0


class Term:
    """One stream's -weight · Pᵀ R P: its part of Pᵀ N⁻¹ P, without the white part that is diagonal in the pixels.

    Parameters
    ----------
    pointing
        The stream's pointing, with its gap pixels. These are numbered on from the sky's in every term, so the terms
        take turns to use the same rows of a map for them.
    weighting
        The stream's N⁻¹.
    maps
        The indices of the maps that the stream goes into.
    ngaps, batch
        The numbers of gap pixels and of realisations.

    Attributes
    ----------
    gap_weights, gap_target
        At the gap pixels, the white part (ngaps, 1) and Pᵀ N⁻¹ d (ngaps, batch). The map-maker fills them in.
    splines
        Pᵀ R P through splines, if the weighting has that form.
    """

    def __init__(self, pointing: Pointing, weighting: Weighting, maps: tuple[int, ...], ngaps: int, batch: int) -> None:
        self.weighting = weighting
        self.maps = maps
        self.ngaps = ngaps
        self.gap_weights: NDArray = np.zeros((ngaps, 1), np.float32)
        self.gap_target: NDArray = np.zeros((ngaps, batch), np.float32)

        self.splines = None
        if weighting.splines is not None:
            self.splines = SplineOperator(pointing, weighting.splines)
        self._runs: tuple[NDArray, ...] = ()
        if weighting.removed is not None:  # only the exact form needs the pointing again
            self._runs = pointing.runs

    @property
    def nbytes(self) -> int:
        """The term's memory without its `weighting`, which other terms may have too."""
        total = _OBJECT_BYTES + sum(each.nbytes for each in (self.gap_weights, self.gap_target, *self._runs))
        if self.splines is not None:
            total += self.splines.nbytes
        return total

    @property
    def solver_bytes(self) -> int:
        """The memory that the solver will need for the term's gap pixels."""
        return self.gap_weights.nbytes + _GAP_VECTORS * self.gap_target.nbytes

    def subtract(self, maps: NDArray, sums: NDArray, lanes: int) -> None:
        """Subtract weight · Pᵀ R P · maps from `sums`. Both are (pixel, ncomp, WIDTH), with `lanes` lanes in use."""
        if self.splines is not None:
            self.splines.subtract(self.splines.project(maps), self.weighting.weight, sums)
            return
        pixels, ends, response = self._runs
        for first in range(0, lanes, kernels.LANES):
            tod = np.zeros((ends[-1], kernels.LANES), np.float32)
            kernels.scan(maps, first, pixels, ends, response, tod)
            self.subtract_exactly(tod, sums, first)

    def subtract_exactly(self, tod: NDArray, sums: NDArray, first: int) -> None:
        """Subtract weight · Pᵀ R of a stream (samples, lanes), by FFT, from the lanes of `sums` from `first` on."""
        assert self.weighting.removed is not None
        pixels, ends, response = self._runs
        convolved = fourier.convolve(tod, self.weighting.removed / len(tod))
        kernels.bin_samples(convolved, pixels, ends, response, -self.weighting.weight, sums, first)


class Chunk:
    """Some terms, and the solver's state on their gap pixels. With a `spill`, both are kept there and not in memory.

    Attributes
    ----------
    maps
        The indices of the maps that any of the terms goes into.
    """

    def __init__(self, terms: list[Term], spill: Spill | None) -> None:
        self.maps = {index for term in terms for index in term.maps}
        self._spill = spill
        self._terms: list[Term] = []
        self._gaps = np.zeros(0, np.float32)
        self._gap_shape = 0, 0
        if spill is None:
            self._terms = terms
        else:
            self._terms_at = spill.append(terms)
            self._gaps_at = spill.reserve(sum(term.solver_bytes for term in terms))

    def terms(self, index: int) -> list[Term]:
        """Return the terms of the streams that go into the map with this index."""
        terms = self._terms
        if self._spill is not None:
            terms = self._spill.load(self._terms_at)
        return [term for term in terms if index in term.maps]

    @contextmanager
    def gaps(self, new_shape: tuple[int, int] | None = None) -> Iterator[tuple[NDArray, ...]]:
        """Lend the solver's state on the gap pixels, and keep the changes that are made to it.

        The state is the weights (ngaps, 1), and then the residual, the direction and the matrix's product with that,
        each (ngaps, batch). Giving a `new_shape` (ngaps, batch) starts the state of another map, as zeros.
        """
        if new_shape is not None:
            self._gap_shape = new_shape
        ngaps, batch = self._gap_shape

        if new_shape is None and self._spill is None:
            flat = self._gaps
        else:
            flat = np.zeros(ngaps * (1 + _GAP_VECTORS * batch), np.float32)
        if new_shape is None and self._spill is not None:
            self._spill.read(self._gaps_at, flat)

        yield flat[:ngaps, None], *flat[ngaps:].reshape(_GAP_VECTORS, ngaps, batch)

        if self._spill is None:
            self._gaps = flat
        else:
            self._spill.write(self._gaps_at, flat)


class Terms:
    """Every stream's `Term`, in chunks. Those that come after the first `budget_bytes` are spilled to a file."""

    def __init__(self, budget_bytes: int) -> None:
        self._bytes_left = budget_bytes
        self._chunk_bytes = budget_bytes // _CHUNKS_PER_BUDGET
        self._chunks: list[Chunk] = []
        self._spill: Spill | None = None

        # The chunk that is being gathered.
        self._pending: list[Term] = []
        self._pending_weightings: set[Weighting] = set()
        self._pending_bytes = 0

    @property
    def spilled_bytes(self) -> int:
        """The size that the temporary file has reached, or 0 if there is none."""
        return 0 if self._spill is None else self._spill.nbytes

    def add(self, term: Term) -> None:
        """Take a term whose gap pixels have been filled in. It must not be changed afterwards."""
        self._pending.append(term)
        self._pending_bytes += term.nbytes + term.solver_bytes
        if term.weighting not in self._pending_weightings:
            self._pending_weightings.add(term.weighting)
            self._pending_bytes += term.weighting.nbytes
        if self._pending_bytes >= self._chunk_bytes:
            self._seal()

    def chunks(self, index: int) -> list[Chunk]:
        """Return the chunks that hold terms of the map with this index."""
        if self._pending:
            self._seal()
        return [chunk for chunk in self._chunks if index in chunk.maps]

    def close(self) -> None:
        """Remove the temporary file, if there is one."""
        if self._spill is not None:
            self._spill.close()

    def _seal(self) -> None:
        """Make a chunk of the pending terms."""
        self._bytes_left -= self._pending_bytes
        if self._bytes_left < 0 and self._spill is None:
            self._spill = Spill()
        self._chunks.append(Chunk(self._pending, self._spill))
        self._pending = []
        self._pending_weightings = set()
        self._pending_bytes = 0
