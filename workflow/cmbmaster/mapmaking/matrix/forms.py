"""What a series of filters does to one stream, as Z x = x - U a(x): templates U in time, and their amplitudes a.

Every filter has that form, with a sparse U:

- A template filter has its templates, made orthonormal over the good samples.
- A Fourier filter has the splines of `mapmaking.splines`, or single samples where those will not do. Its amplitudes
  are convolved.
- The filling of gaps has two lines across each.
- Demodulation has the samples that it keeps, and leaves out the x.

In a series, each filter's amplitudes are those of x, less those of the templates that earlier filters subtracted.
So a(x) = A Vᵀ x, with a sparse V and a triangular A. The matrix is built by rows, for which Aᵀ is needed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking.arrays.demodulation import Demodulator
from cmbmaster.mapmaking.filters import Custom, Filter, FourierFilter, mode_gain
from cmbmaster.mapmaking.kernels import GAP_ANCHOR
from cmbmaster.mapmaking.matrix import kernels
from cmbmaster.mapmaking.splines import SplineKernel, lowpass_kernel
from cmbmaster.mapmaking.templates import RCOND
from cmbmaster.numerics import fourier
from cmbmaster.numerics.simd import WIDTH

# More knots than the samples' quick path has, for a fifth of its aliasing: a filter may leave little of a map.
_FINER = 1.5

_Convolution = Callable[[NDArray], Any]  # alters amplitudes (rank, lanes) in place


@dataclass(frozen=True, eq=False)
class Chain:
    """Some `filters` in turn on a stream with this `pointing`, whose gaps are first filled if `fills`."""

    filters: tuple[Filter, ...]
    pointing: Pointing
    fills: bool


class Band(NamedTuple):
    """A demodulator's low-pass of a stream times 1, or the real or the imaginary part of its carrier: `part` 0 to 2."""

    demodulator: Demodulator
    part: int


Operations = tuple[Chain | Band, ...]  # a `Band` follows a `Chain` that fills


class Basis:
    """A sparse matrix (samples, rank), as the compiled loops take it.

    Attributes
    ----------
    arrays
        The starts of its rows, their columns, and their float32 values.
    ends
        (samples,): up to where the rows after each have its columns.
    most_entries
        A bound on the number of entries that any `n` runs give, when it is added to `n` times the `width`.
    """

    def __init__(self, matrix: Any) -> None:
        length, self.rank = matrix.shape
        values = np.zeros(matrix.nnz + WIDTH, np.float32)
        values[: matrix.nnz] = matrix.data
        self.arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), values
        self.ends = np.empty(length, np.int32)
        kernels.find_ends(*self.arrays[:2], self.ends)

        widths = np.diff(matrix.indptr)
        self.width = int(widths.max())
        self.most_entries = int(widths[self.ends == np.arange(1, length + 1)].sum())
        self.nbytes = self.ends.nbytes + sum(array.nbytes for array in self.arrays)


class _Stage(NamedTuple):
    """One filter's `rows` among the amplitudes, their `convolution`, and in CSR what they read of earlier ones."""

    rows: slice
    convolution: _Convolution | None
    coupling: tuple[NDArray, NDArray, NDArray]


class Form:
    """The `operations` on a stream, as one.

    Attributes
    ----------
    keeps
        Whether the result is x - U a(x), and not -U a(x).
    templates
        U, where the result is not flagged.
    readers
        V, which reads no flagged sample. It may be `templates` itself.
    untouched
        The first of the last amplitudes, which Aᵀ leaves as they are.
    """

    def __init__(self, operations: Operations) -> None:
        assert isinstance(operations[0], Chain)
        self.keeps = True
        self._good = self._first_good = operations[0].pointing.good
        self._templates = sparse.csr_array((len(self._good), 0))  # so far, and in the gaps too
        self._readers: list[Any] = []
        self._stages: list[_Stage] = []
        self._is_symmetric = True
        for operation in operations:
            if isinstance(operation, Band):
                self._add_band(operation)
            else:
                self._add_chain(operation)

        self.templates = self.readers = Basis(_where(self._good, self._templates))
        self.nbytes = self.templates.nbytes
        if not self._is_symmetric:
            self.readers = Basis(_where(self._first_good, sparse.hstack(self._readers, format="csr")))
            self.nbytes += self.readers.nbytes
        self.rank = self.templates.rank
        last = self._stages[-1]
        self.untouched = self.rank if last.convolution else last.rows.start
        del self._templates, self._readers

    def apply_transposed(self, projections: NDArray) -> None:
        """Multiply `projections` (n, rank, LANES), which are Uᵀ y for many y, by Aᵀ in place."""
        for rows, convolution, coupling in reversed(self._stages):
            if convolution:
                for each in projections:
                    convolution(each[rows])
            if len(coupling[1]):
                kernels.couple(rows.start, *coupling, projections)

    def _read(self, readers: Any, convolution: _Convolution | None = None) -> None:
        """Append amplitudes: the `convolution` of the transpose of `readers` times the stream as it is so far."""
        first = self._templates.shape[1]
        coupling = sparse.csr_array(readers.T @ self._templates)
        arrays = coupling.indptr.astype(np.int64), coupling.indices.astype(np.int32), coupling.data.astype(np.float32)
        self._stages.append(_Stage(slice(first, first + readers.shape[1]), convolution, arrays))
        if self.keeps:
            self._readers.append(readers)
        else:
            self._readers.append(sparse.csr_array((len(self._first_good), readers.shape[1])))

    def _subtract(self, templates: Any) -> None:
        """Subtract from the stream some `templates`, with the amplitudes that were appended last."""
        self._templates = sparse.hstack([self._templates, templates], format="csr")

    def _add_chain(self, chain: Chain) -> None:
        pointing = chain.pointing
        self._good = pointing.good
        if chain.fills and pointing.has_gaps:
            lines, anchors = _gap_lines(self._good)
            self._templates = _where(self._good, self._templates)
            self._read(anchors)
            self._subtract(-lines)
            self._is_symmetric = False

        for are_fourier, neighbours in groupby(chain.filters, key=lambda each: isinstance(each, FourierFilter)):
            if are_fourier:
                basis, convolution = _fourier_basis(tuple(neighbours), len(pointing), pointing.sample_rate_hz)
                self._read(basis, convolution)
                self._subtract(basis)
                continue
            for each in neighbours:
                assert not isinstance(each, FourierFilter | Custom)
                basis = _orthonormal(*each.templates(pointing), self._good)
                self._read(_where(self._good, basis))
                self._subtract(basis)

    def _add_band(self, band: Band) -> None:
        templates, readers = _band_bases(band)
        self._read(readers)
        self.keeps = self._is_symmetric = False
        self._good = self._good[band.demodulator.kept]
        self._templates = sparse.csr_array((templates.shape[0], self._templates.shape[1]))
        self._subtract(templates)


def _where(good: NDArray, matrix: Any) -> Any:
    """Return a CSR `matrix` (samples, n) with nothing in the rows where `good` (samples,) is false."""
    widths = np.diff(matrix.indptr)
    kept = np.repeat(good, widths)
    starts = np.append(0, np.cumsum(widths * good)).astype(matrix.indptr.dtype)
    return sparse.csr_array((matrix.data[kept], matrix.indices[kept], starts), shape=matrix.shape)


def _banded(firsts: NDArray, values: NDArray, rank: int) -> Any:
    """Return the CSR matrix (n, rank) whose rows hold `values` (n, k), from their columns `firsts` (n,) on."""
    length, width = values.shape
    columns = np.add.outer(firsts, np.arange(width)).ravel()
    return sparse.csr_array((values.ravel(), columns, np.arange(length + 1) * width), shape=(length, rank))


def _orthonormal(labels: NDArray, basis: NDArray, good: NDArray) -> Any:
    """Return templates (samples, rank) that span a template filter's, and are orthonormal over the `good` samples.

    Those that `Templates` does not fit are zero.
    """
    size = basis.shape[1]
    labels = np.cumsum(np.bincount(labels) > 0)[labels] - 1
    rank = size * (int(labels.max()) + 1)
    plain = _banded(size * labels, basis, rank)
    values, directions = np.linalg.eigh((plain.T @ (basis * good[:, None])).reshape(-1, size, size))
    fitted = values > RCOND * values[:, -1:]
    directions *= (fitted / np.sqrt(np.where(fitted, values, 1)))[:, None]
    return _banded(size * labels, plain @ directions.reshape(rank, size), rank)


def _fourier_basis(filters: tuple[Filter, ...], length: int, sample_rate_hz: float) -> tuple[Any, _Convolution]:
    """Return the B (samples, rank) and the convolution g for which B g Bᵀ is what Fourier `filters` remove."""
    removed = 1 - mode_gain(filters, length, sample_rate_hz)
    coarse = lowpass_kernel(filters, length, sample_rate_hz)
    if coarse is None:
        return sparse.eye_array(length, format="csr"), partial(_convolve, removed / length)

    convolution = SplineKernel.passing(removed, length, fourier.longer_fast_length(int(_FINER * coarse.nknots)))
    knots, rest = np.divmod(np.arange(length) * convolution.nknots, length)
    x = rest / length
    y = 1 - x
    splines = [y**3 / 6, 2 / 3 - x * x * (1 - x / 2), 2 / 3 - y * y * (1 - y / 2), x**3 / 6]
    return _banded(knots, np.stack(splines, axis=1), convolution.nknots + 3), convolution


def _convolve(gain: NDArray, series: NDArray) -> None:
    series[:] = fourier.convolve(series, gain)


def _gap_lines(good: NDArray) -> tuple[Any, Any]:
    """Return the lines and the anchors (samples, 2 gaps) for which `fill_gaps` puts lines · anchorsᵀ x in the gaps."""
    length = len(good)
    starts, stops = np.flatnonzero(np.diff(good, prepend=True, append=True)).reshape(-1, 2).T
    shape = length, 2 * len(starts)

    near = np.add.outer(np.stack([starts - GAP_ANCHOR, stops], axis=1).ravel(), np.arange(GAP_ANCHOR))
    counted = (near >= 0) & (near < length) & good.take(near, mode="clip")
    sides, _ = np.nonzero(counted)
    anchors = sparse.csr_array((1 / counted.sum(axis=1)[sides], (near[counted], sides)), shape=shape)

    samples = np.flatnonzero(~good)
    gap = np.repeat(np.arange(len(starts)), stops - starts)
    along = (samples - starts[gap] + 1) / (stops - starts + 1)[gap]
    along[starts[gap] == 0] = 1  # a gap at either end has only one anchor
    along[stops[gap] == length] = 0
    places = np.tile(samples, 2), np.append(2 * gap, 2 * gap + 1)
    return sparse.csr_array((np.append(1 - along, along), places), shape=shape), anchors


def _band_bases(band: Band) -> tuple[Any, Any]:
    """Return the U (kept, kept + 1) and the V (samples, kept + 1) for which a `band` is -U Vᵀ.

    The last amplitude is the first sample, which the demodulator takes off all the others and gives back to T alone.
    """
    demodulator = band.demodulator
    taps, carrier = demodulator.taps, demodulator.carrier
    nkept = len(demodulator.kept)
    firsts = demodulator.step * np.arange(nkept)
    factor = (np.ones(len(carrier)), carrier.real, carrier.imag)[band.part]
    values = taps * np.lib.stride_tricks.sliding_window_view(factor, len(taps))[firsts]

    first_sample = _banded(np.zeros(1, int), np.ones((1, 1)), len(carrier))
    readers = sparse.vstack([_banded(firsts, values, len(carrier)), first_sample], format="csr").T.tocsr()
    offset = sparse.csr_array(values.sum(axis=1, keepdims=True) * (band.part > 0))
    return sparse.hstack([-sparse.eye_array(nkept, format="csr"), offset], format="csr"), readers
