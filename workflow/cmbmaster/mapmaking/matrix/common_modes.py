"""What the common modes of one segment take from the sums.

A common mode joins every detector to every other, but only through a few streams, the coefficients of its polynomial.
The matrix is built by rows, so the steps are retraced from the map to the sky, for one strip at a time. The channels
that are binned in a row give it a *series*: how much it takes of each coefficient at each sample. The row is then that
series, summed along every detector that enters the fit. A strip is in the focal plane for only part of the time, and
the rest is passed over.

The filters before and after a common mode add products of low rank. Detectors that have the same flags share those.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.mapmaking.arrays.common_mode import gram_inverses
from cmbmaster.mapmaking.matrix import kernels
from cmbmaster.mapmaking.matrix.forms import Band, Basis, Form, Operations
from cmbmaster.mapmaking.matrix.kernels import CHUNK, LANES
from cmbmaster.mapmaking.matrix.paths import Ending, Mode, Reading
from cmbmaster.mapmaking.matrix.projections import Projection, Runs
from cmbmaster.mapmaking.matrix.tiles import QU, MatrixSums, T
from cmbmaster.numerics.simd import aligned

_Flags = bytes  # the edges of a channel's good stretches
_Rows = tuple[range, tuple[int, ...]]  # a field of some maps


def _keeps(operations: Operations) -> bool:
    """Return whether some operations leave the samples in place, less their templates."""
    return not any(isinstance(each, Band) for each in operations)


def _pieces(runs: Sequence[Runs], factors: Sequence[NDArray], groups: Sequence[NDArray]) -> tuple[NDArray, ...]:
    """Return the pieces, edges, factors and responses of some channels, as the compiled loops take them.

    Each channel has its `runs`, its `factors` (k,), and the `groups` (runs,) that its runs are sorted into.
    """
    nchunks = -(-int(runs[0].ends[-1]) // CHUNK)
    counts = np.zeros((1 + max(0, *(each.max() for each in groups)), nchunks + 1), np.int64)
    for own, in_groups in zip(runs, groups, strict=True):
        kernels.cut_runs(own.places, own.ends, in_groups, 0, counts, np.empty(0, kernels.PIECE))
    edges = np.cumsum(counts).reshape(counts.shape) - counts

    pieces, cursors = np.empty(counts.sum(), kernels.PIECE), edges.copy()
    for channel, (own, in_groups) in enumerate(zip(runs, groups, strict=True)):
        kernels.cut_runs(own.places, own.ends, in_groups, channel, cursors, pieces)
    return pieces, edges, np.array(factors, np.float32), np.array([each.response for each in runs])


class _Series:
    """The `values` (samples, k, LANES) of one strip and one common mode. Only the `active` chunks are not zero."""

    def __init__(self, length: int, size: int) -> None:
        self.values = aligned((length, size, LANES))
        self.active = np.zeros(-(-length // CHUNK), bool)

    def subtract(self, form: Form, projections: NDArray) -> None:
        """Subtract V Aᵀ of a `form` times `projections` (k, rank, LANES), which are overwritten."""
        form.apply_transposed(projections)
        kernels.subtract_templates(*form.readers.arrays, projections, self.values)
        self.active[:] = True

    def projected(self, form: Form) -> NDArray:
        """Return Uᵀ of a `form` times the series, as (k, rank, LANES)."""
        projections = aligned((self.values.shape[1], form.rank, LANES))
        kernels.project_series(*form.templates.arrays, self.values, self.active, projections)
        return projections


class _Binned:
    """The channels that a common mode is binned along, each with its runs and its factors (k,), but for filters."""

    def __init__(self, channels: Sequence[tuple[Runs, NDArray]]) -> None:
        runs, factors = zip(*channels, strict=True)
        strips = [each.places // (LANES // len(each.field)) for each in runs]
        self._pieces, self._edges, *self._channels = _pieces(runs, factors, strips)
        self.strips = np.flatnonzero(self._edges[:, -1] > self._edges[:, 0])

    def add_to(self, series: _Series, strip: int) -> None:
        if strip < len(self._edges):
            kernels.scan_strip(self._pieces, self._edges[strip], *self._channels, series.values, series.active)


class _BinnedTemplates:
    """What the filters of one `form` take from that. Each channel has its projection and its factors (k,)."""

    def __init__(self, channels: Sequence[tuple[Projection, NDArray]], form: Form) -> None:
        parts, factors = zip(*channels, strict=True)
        self._form = form
        self._by_term = Projection.combined(parts, np.array(factors), form.rank)
        self._row_strips = self._by_term[0].strips
        self.strips = np.unique(self._row_strips)

    def add_to(self, series: _Series, strip: int) -> None:
        rows = np.searchsorted(self._row_strips, [[strip, strip + 1]])
        if rows[0, 0] == rows[0, 1]:
            return
        projections = aligned((len(self._by_term), 1, self._form.rank, LANES), zeroed=False)
        for left, out in zip(self._by_term, projections, strict=True):
            kernels.densify(rows, *left, out)
        series.subtract(self._form, projections[:, 0])


class _Read:
    """What enters a fit of one field of the sky, but for filters: runs, each with its factors (k,) and its beam.

    `factors` (beam, term) make each beam of the terms.
    """

    def __init__(self, channels: Sequence[tuple[Runs, NDArray, int]], factors: NDArray, sums: MatrixSums) -> None:
        runs, own_factors, beams = zip(*channels, strict=True)
        distinct, groups = np.unique(beams, return_inverse=True)
        groups_of_runs = [np.full_like(each.places, group) for each, group in zip(runs, groups, strict=True)]
        self._pieces = _pieces(runs, own_factors, groups_of_runs)
        self._factors = factors[distinct]
        self._field = runs[0].field
        self._sums = sums

    def add_rows(self, series: _Series, rows: _Rows, strip: int) -> None:
        if self._field == T:
            kernels.run_on(series.values, series.active)
        weights = self._sums.weights(rows[1], self._factors).astype(np.float32)
        tiles = self._sums.tiles(rows[0], self._field)
        kernels.bin_series(strip, weights, *self._pieces, series.values, series.active, *tiles.waiting, *tiles.arrays)


class _ReadTemplates:
    """What the filters of one `form` take from that: projections, each with its factors (k, term)."""

    def __init__(self, channels: Sequence[tuple[Projection, NDArray]], form: Form, sums: MatrixSums) -> None:
        parts, factors = zip(*channels, strict=True)
        self._rights = Projection.combined(parts, np.reshape(factors, (len(parts), -1)), form.rank)
        self._apart = self._rights[0].set_apart(form)
        self._field = QU if parts[0].values.shape[1] == 2 else T
        self._form = form
        self._sums = sums

    def add_rows(self, series: _Series, rows: _Rows, strip: int) -> None:
        amplitudes = series.projected(self._form)
        self._form.apply_transposed(amplitudes)
        nterms = self._sums.nterms
        weights = self._sums.weights(rows[1], np.eye(nterms)).astype(np.float32)
        tiles = self._sums.tiles(rows[0], self._field)
        everything = np.iinfo(np.uint64).max
        for term in range(nterms):
            # One coefficient at a time, so that its amplitudes stay in the nearest cache.
            for number, (right, own) in enumerate(zip(self._rights[term::nterms], amplitudes, strict=True), 1):
                item = 0, len(right.places), everything, strip, term, 1.0, number == len(amplitudes)
                of_item = np.array([item], kernels.ITEM), weights, own[None]
                kernels.subtract_products(*of_item, *self._apart, *right, *tiles.waiting, *tiles.arrays)


class _Fit:
    """The fit of one common mode, with `size` coefficients at each of `length` samples.

    Its public dictionaries are first filled with its channels, which are summed as far as the filters allow.

    Attributes
    ----------
    grams
        The sum of the Gram matrices (k, k) of the channels with some flags.
    read, read_templates
        For each field, and for its filters: the channels of `_Read` and of `_ReadTemplates`.
    binned, binned_templates
        Likewise for the rows that it reaches: those of `_Binned` and of `_BinnedTemplates`.
    later
        For a later fit, the filters on the way there and some flags: how much (k, its k) it takes of this one.
    """

    def __init__(self, length: int, size: int) -> None:
        self.series = _Series(length, size)
        self.grams: dict[_Flags, Any] = defaultdict(float)
        self.read: dict[range, list[Any]] = defaultdict(list)
        self.read_templates: dict[tuple[range, Operations], list[Any]] = defaultdict(list)
        self.binned: dict[_Rows, list[Any]] = defaultdict(list)
        self.binned_templates: dict[tuple[_Rows, Operations], list[Any]] = defaultdict(list)
        self.later: dict[tuple[_Fit, Operations, _Flags], Any] = defaultdict(float)

    def prepare(self, sums: MatrixSums, factors: NDArray, form_of: Callable[[Operations], Form]) -> None:
        """Make ready for `solve` and `add_rows`, once all channels are there."""
        length = len(self.series.values)
        starts, inverses = gram_inverses(self.grams)
        self._inverses = np.repeat(inverses.astype(np.float32), np.diff(starts, append=length), axis=0)

        self.sources: dict[_Rows, list[_Binned | _BinnedTemplates]] = defaultdict(list)
        for rows, channels in _emptied(self.binned):
            self.sources[rows].append(_Binned(channels))
        for (rows, operations), channels in _emptied(self.binned_templates):
            self.sources[rows].append(_BinnedTemplates(channels, form_of(operations)))

        self._sinks: list[_Read | _ReadTemplates] = []
        for (_, operations), channels in _emptied(self.read_templates):
            self._sinks.append(_ReadTemplates(channels, form_of(operations), sums))
        for field in (QU, T):  # T must be the last, as it overwrites the series
            if field in self.read:
                self._sinks.append(_Read(self.read.pop(field), factors, sums))

        self._mixed: dict[_Fit, NDArray] = {}
        self._filtered = []
        for (fit, operations, flags), matrix in _emptied(self.later):
            if _keeps(operations):
                good = np.searchsorted(np.frombuffer(flags, np.intp), np.arange(length), side="right") % 2
                self._mixed[fit] = self._mixed.get(fit, 0) + np.multiply.outer(good, matrix)
            if operations:
                self._filtered.append((fit, form_of(operations), matrix.astype(np.float32)))
        self._mixed = {fit: matrices.astype(np.float32) for fit, matrices in self._mixed.items()}

    def solve(self, rows: _Rows, strip: int) -> None:
        """Find the series of one `strip` of some `rows`. Later fits must have theirs."""
        series = self.series
        kernels.clear(series.values, series.active)
        for source in self.sources.get(rows, ()):
            source.add_to(series, strip)
        for fit, matrices in self._mixed.items():
            kernels.mix(matrices, fit.series.values, fit.series.active, 1.0, series.values)
            series.active |= fit.series.active
        for fit, form, matrix in self._filtered:
            if fit.series.active.any():
                series.subtract(form, np.tensordot(matrix, fit.series.projected(form), 1))
        kernels.mix(self._inverses, series.values, series.active, 0.0, series.values)

    def add_rows(self, rows: _Rows, strip: int) -> None:
        """Add to the sums what the solved series reads of the sky. That overwrites it."""
        if self.series.active.any():
            for sink in self._sinks:
                sink.add_rows(self.series, rows, strip)


def _emptied(items: dict[Any, Any]) -> Iterator[tuple[Any, Any]]:
    """Yield the items of a dictionary and take them out, so that each is freed once it is used."""
    while items:
        yield items.popitem()


class CommonModes:
    """The common modes of one segment. Give it every ending, and then let it `subtract` them from the `sums`.

    Parameters
    ----------
    factors
        (beam, term): how much each beam has of each term.
    form_of, project
        Give the form of some operations, and the projection of some runs on a basis.
    """

    def __init__(
        self,
        sums: MatrixSums,
        factors: NDArray,
        form_of: Callable[[Operations], Form],
        project: Callable[[Runs, Basis], Projection],
    ) -> None:
        self._sums = sums
        self._factors = factors
        self._form_of = form_of
        self._project = project
        self._fits: dict[Mode, _Fit] = {}

    def _modes_in(self, ending: Ending) -> Iterator[tuple[_Fit, Any, Operations]]:
        """Yield the fit, the factors (k,) and the operations of each path from a common mode to an ending."""
        for source, factors, operations in ending.paths:
            if isinstance(source, Mode):
                yield self._fits[source], factors, operations

    def fit(self, ending: Ending, read: Sequence[tuple[Reading, Runs]]) -> None:
        """Add a channel to the fit that it ends in, with what it has `read` of the sky."""
        assert ending.mode is not None
        assert ending.basis is not None
        if ending.mode not in self._fits:
            self._fits[ending.mode] = _Fit(len(ending.channel.pointing), len(ending.basis))
        fit = self._fits[ending.mode]
        flags = np.flatnonzero(np.diff(ending.channel.pointing.good, prepend=False, append=False)).tobytes()
        weighted = ending.channel.weight * ending.basis
        fit.grams[flags] += np.outer(weighted, ending.basis)

        for (_, _, beam, gain, operations), runs in read:
            if _keeps(operations):
                fit.read[runs.field].append((runs, gain * weighted, beam))
            if operations:
                right = self._project(runs, self._form_of(operations).readers)
                factors = np.outer(gain * weighted, self._factors[beam])
                fit.read_templates[runs.field, operations].append((right, factors))
        for earlier, factors, operations in self._modes_in(ending):
            earlier.later[fit, operations, flags] += np.outer(factors, weighted)

    def bin(self, ending: Ending, runs: Runs) -> None:
        """Note that the channel of an `ending` is binned along some `runs`."""
        rows = runs.field, ending.channel.maps
        for fit, factors, operations in self._modes_in(ending):
            weighted = ending.channel.weight * factors
            if _keeps(operations):
                fit.binned[rows].append((runs, weighted))
            if operations:
                left = self._project(runs, self._form_of(operations).templates)
                fit.binned_templates[rows, operations].append((left, weighted))

    def subtract(self) -> None:
        """Add to the sums all that goes through a common mode."""
        fits = [self._fits[mode] for mode in sorted(self._fits, reverse=True)]
        strips: dict[_Rows, set[int]] = defaultdict(set)
        for fit in fits:
            fit.prepare(self._sums, self._factors, self._form_of)
            for rows, sources in fit.sources.items():
                strips[rows].update(*(source.strips.tolist() for source in sources))

        for rows, of_rows in strips.items():
            for strip in sorted(of_rows):
                for fit in fits:
                    fit.solve(rows, strip)
                for fit in fits:
                    fit.add_rows(rows, strip)
